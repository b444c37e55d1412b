"""Running `design`."""

from functools import partial
from pathlib import Path

from rich.console import Console

from interference_cli import api
from interference_cli.cli.console import computing, print_result
from interference_cli.cli.flags import Invocation
from interference_cli.cli.next_commands import same_data
from interference_cli.cli.outputs import checked_outputs, command_line
from interference_cli.report.design_report import PLAN_SUFFIXES, DesignReport, refuse_another_plan, write_design
from interference_cli.report.renderers import design as renderers
from interference_cli.report.renderers.terminal import text

# These describe the data up to the design, or its own clusters, and so do not carry over to the step's analysis.
_NOT_CARRIED_OVER = ("schedule", "until", "exp", "cluster_col", "traffic")


def run_design(invocation: Invocation) -> int:
    """Write the plan and the reports, say how to run the step, and return the exit code."""
    with computing(invocation):
        outputs = checked_outputs(invocation, invocation.output)
        report: DesignReport = api.cli_function("design")(invocation.data, **invocation.options)
        plans = [path for path in outputs if path.suffix.lower() in PLAN_SUFFIXES]
        if not invocation.overwrite:
            for path in plans:  # before any file is written, so that no page describes a plan that was refused
                refuse_another_plan(report, path, "--overwrite")
        next_command = _analysis_command(invocation, report, plans[0]) if plans else ()
        for path in outputs:
            write_design(report, path, command_line(invocation), next_command)
    print_result(
        invocation, report.to_json(), report.warnings, partial(_show, report, plans, next_command, invocation.verbose)
    )
    return 0


def _show(
    report: DesignReport, plans: list[Path], next_command: tuple[str, ...], verbose: bool, console: Console
) -> None:
    renderers.show(report, next_command, console, verbose)
    if not plans:
        console.print(text("No plan was written. Add --output plan.csv.", "bold"))


def _analysis_command(invocation: Invocation, report: DesignReport, plan: Path) -> tuple[str, ...]:
    """This command line, turned into the one that analyses the step."""
    words = same_data(invocation, "estimate", without=_NOT_CARRIED_OVER)
    if report.schedule and "assignments" not in invocation.options:
        words += ["--assignments", "ASSIGNMENTS"]
    words += ["--plan", str(plan)]
    if report.schedule:
        words += ["--schedule", report.schedule]
    return tuple(words)
