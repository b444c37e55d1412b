"""Running `prepare`."""

import shlex
from functools import partial
from pathlib import Path

from rich.console import Console

from interference_cli.cli.console import computing, print_result
from interference_cli.cli.flags import Invocation
from interference_cli.cli.outputs import checked_outputs
from interference_cli.errors import UsageError
from interference_cli.options.validation import options_for
from interference_cli.report.model import Preparation
from interference_cli.text import counted


def run_prepare(invocation: Invocation) -> int:
    """Write the long file and any graph, say how to analyse them, and return the exit code."""
    with computing(invocation):
        options = options_for("prepare", invocation.options)
        if len(invocation.output) != 1:
            raise UsageError("bad_option", "prepare needs one --output FILE, a .parquet or .csv.")
        names = list(invocation.output)
        if invocation.edges_output:
            names.append(invocation.edges_output)
        paths = checked_outputs(invocation, names)
        edges_path = paths[1] if invocation.edges_output else None
        from interference_cli.report.frames import write_frames
        from interference_cli.workflows.prepare import prepared

        with prepared(options, edges_path) as (frames, edges, report):
            write_frames(paths[0], frames)
            if edges_path:
                write_frames(edges_path, edges)
    print_result(
        invocation, report.to_json(), report.warnings, partial(_show, report, paths[0], edges_path, invocation.verbose)
    )
    return 0


def _show(report: Preparation, path: Path, edges_path: Path | None, verbose: bool, console: Console) -> None:
    from interference_cli.report.renderers import brief
    from interference_cli.report.renderers.terminal import text
    from interference_cli.report.wording.details import input_lines

    console.print(text(f"Wrote {counted(report.rows, 'row')} in {counted(len(report.stages), 'window')} to {path}."))
    if edges_path:
        console.print(text(f"Wrote the graph to {edges_path}."))
    brief.show_warnings(report.warnings, report.inputs, verbose, console)
    if verbose:
        console.print(text(" ".join(input_lines(report.inputs)), "dim"))
    else:
        brief.show_footer(report.warnings, report.inputs, console)
    console.print(text(f"Next: {shlex.join(['ifx', 'screen', str(path), *report.options])}", "bold"), soft_wrap=True)
