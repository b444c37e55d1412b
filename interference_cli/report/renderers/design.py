"""Renders a design for a terminal, a notebook, Markdown and a page. `next_command` is the step's analysis, in words."""

import shlex
from collections.abc import Sequence

from rich.console import Console

from interference_cli.report.design_model import DesignRecord
from interference_cli.report.renderers import brief, markdown, terminal
from interference_cli.report.renderers.terminal import text
from interference_cli.report.wording import design as words
from interference_cli.report.wording import details, summaries


def show(report: DesignRecord, next_command: Sequence[str], console: Console, verbose: bool = True) -> None:
    console.print(text(words.headline(report), "bold" if report.worthwhile else "bold yellow"))
    console.print(text(words.advice(report)), end="\n\n")
    has_grid = verbose or len(report.results) > 1
    console.print(terminal.labelled([*words.figures(report), *([] if has_grid else [words.margin_line(report)])]))
    console.print()
    if has_grid:
        console.print(terminal.grid_table(words.forecast_grid(report), has_rule=False))
        console.print(text(words.forecast_key(report), "dim"), end="\n\n")
    if verbose:
        console.print(text(" ".join(details.input_lines(report.inputs)), "dim"))
    else:
        brief.show_footer(report.warnings, report.inputs, console)
    brief.show_warnings(report.warnings, report.inputs, verbose, console)
    console.print()
    console.print(text(f"Next: {words.next_step(report, has_plan=bool(next_command))}"))
    if next_command:
        brief.show_command(next_command, console)


def in_format(report: DesignRecord, suffix: str, next_command: Sequence[str], command_line: str, run_at: str) -> str:
    """The content of a ".html", ".md" or ".txt" file."""
    if suffix == ".txt":
        return terminal.plain_text(lambda console: show(report, next_command, console))
    render = _page if suffix == ".html" else _markdown
    return render(report, shlex.join(next_command), command_line, run_at)


def for_notebook(report: DesignRecord) -> str:
    from interference_cli.report.renderers.page import fragment

    return fragment(
        tone="",
        headline=words.headline(report),
        sentences=[words.advice(report), f"Next, {words.next_step(report)}"],
        figures=words.figures(report),
        grids=[words.forecast_grid(report)],
        warnings=report.warnings,
        notes=[words.forecast_key(report), *details.input_lines(report.inputs)],
    )


def _page(report: DesignRecord, next_command: str, command_line: str, run_at: str) -> str:
    from markupsafe import Markup

    from interference_cli.report.renderers.design_plots import margin_figures
    from interference_cli.report.renderers.page import filled

    figures = [Markup(svg) for svg in margin_figures(report)]
    return filled("design.html", report, command_line, run_at, words=words, figures=figures, next_command=next_command)


def _markdown(report: DesignRecord, next_command: str, command_line: str, run_at: str) -> str:
    blocks = [
        f"## {markdown.escaped(words.headline(report))}",
        markdown.escaped(words.advice(report)),
        markdown.bullet_list(words.figures(report)),
        markdown.table(words.forecast_grid(report)),
        markdown.escaped(
            " ".join([words.forecast_key(report), f"Run at {run_at}.", *details.input_lines(report.inputs)])
        ),
        "\n".join(f"- Warning: {markdown.escaped(summaries.warning_line(notice))}" for notice in report.warnings),
        "### Next",
        markdown.escaped(f"Next, {words.next_step(report)}"),
        next_command and markdown.command(next_command),
        "### Reproduce",
        markdown.command(command_line),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"
