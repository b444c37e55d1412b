"""Renders a report on one screen. `terminal.py` renders all of it, for --verbose."""

import shlex
from collections.abc import Callable, Iterator, Sequence

from rich.console import Console, Group, RenderableType
from rich.text import Text

from interference_cli.core.notice import Notice
from interference_cli.report.model import RampSummary, ReportRecord, Result
from interference_cli.report.renderers.terminal import STYLES, grid_table, labelled, text
from interference_cli.report.wording import brief, routine, summaries, tables
from interference_cli.text import counted

# Gives the words of the command that runs "design" or "estimate" on a result's data.
CommandFor = Callable[[str, Result], Sequence[str]]

_MAX_SECTIONS = 3  # results of one ramp that each get their figures; more are shown as a ranking
_MAX_WARNINGS = 4  # and as many reasons why a result could not be tested
_PLACEHOLDERS = {
    "COLUMN": "COLUMN: the events' column for what users compete for, such as a seller.",
    "EDGES.csv": "EDGES.csv: the pairs of units that affect each other. Or use --group-col.",
}


def show(
    report: ReportRecord, console: Console, config: str | None = None, command_for: CommandFor | None = None
) -> None:
    """Print the verdict, the lift, what is known of the launch, the tests, and the next step.

    Parameters
    ----------
    report
        The report. With many results, it is shown as a ranking, and the next step is that of the most serious.
    console
        Where to print.
    config
        The name of the config file that gave options, if any.
    command_for
        Gives the next step's command. Without it, only the command's name is shown.
    """
    results = report.results
    is_ranking = len(results) > _MAX_SECTIONS or len({result.ramp for result in results}) > 1
    parts = list(_ranking(report) if is_ranking else _sections(report))
    if lines := _warning_lines(report.warnings if is_ranking else _with_cautions(report), report.inputs):
        parts.append(labelled(lines))
    for part in parts:
        console.print(part)
        console.print()
    show_next_step(report, console, command_for)
    console.print()
    show_footer(report.warnings, report.inputs, console, config)


def show_footer(
    warnings: Sequence[Notice], inputs: Sequence[RampSummary], console: Console, config: str | None = None
) -> None:
    """Print what was read, and how much was left out."""
    read = " ".join(filter(None, [brief.reading_line(inputs), config and f"Options from {config}."]))
    for line in filter(None, (read, routine.left_out_line(warnings, inputs))):
        console.print(text(line, "dim"))


def show_warnings(warnings: Sequence[Notice], inputs: Sequence[RampSummary], verbose: bool, console: Console) -> None:
    """Print the warnings, or without `verbose` those that could change a decision."""
    lines = (
        [("Warning", summaries.warning_line(own)) for own in warnings] if verbose else _warning_lines(warnings, inputs)
    )
    if lines:
        console.print(labelled(lines))


def show_next_step(report: ReportRecord, console: Console, command_for: CommandFor | None) -> None:
    """Print what to do about the most serious result, and its command."""
    result = min(report.results, key=lambda own: list(summaries.LABELS).index(summaries.tone(own)))
    step = brief.next_step(result, report)
    about = f" for {_name(result, report)}" if len(report.results) > 1 else ""
    console.print(text(f"Next{about}: {step.sentence}"))
    if step.command:
        words = command_for(step.command, result) if command_for else ["ifx", step.command]
        show_command(words, console)
        for placeholder in _PLACEHOLDERS.keys() & set(words):
            console.print(text(f"  {_PLACEHOLDERS[placeholder]}", "dim"))


def show_command(words: Sequence[str], console: Console) -> None:
    """Print a command so that it can be pasted. A long one is continued with backslashes."""
    pieces: list[str] = []
    for word in words:
        if pieces and pieces[-1].startswith("--") and " " not in pieces[-1] and not word.startswith("--"):
            pieces[-1] += f" {shlex.quote(word)}"  # a flag's value stays on its line
        else:
            pieces.append(shlex.quote(word))
    lines = [f"  {pieces[0]}"]
    for piece in pieces[1:]:
        if len(f"{lines[-1]} {piece} \\") > console.width:
            lines[-1] += " \\"
            lines.append(f"    {piece}")
        else:
            lines[-1] += f" {piece}"
    for line in lines:
        console.print(text(line, "bold"), soft_wrap=True)


def _warning_lines(warnings: Sequence[Notice], inputs: Sequence[RampSummary]) -> list[tuple[str, str]]:
    """The warnings that could change a decision. One that several results share is given once."""
    about: dict[str, list[str]] = {}
    has_many = len(inputs) > 1 or any(len(summary.fingerprints) > 1 for summary in inputs)
    for notice in routine.important(warnings, inputs):
        name = ", ".join(filter(None, (notice.ramp if len(inputs) > 1 else None, notice.outcome)))
        about.setdefault(notice.message, []).append(name if has_many else "")
    lines = [("Warning", f"{_names(names)}: {message}" if all(names) else message) for message, names in about.items()]
    if has_many and len(lines) > _MAX_WARNINGS + 1:
        lines[_MAX_WARNINGS:] = [("", f"And {counted(len(lines) - _MAX_WARNINGS, 'more warning')}, under --verbose.")]
    return lines


def _names(names: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return "; ".join(distinct) if len(distinct) <= _MAX_SECTIONS else counted(len(distinct), "result")


def _with_cautions(report: ReportRecord) -> list[Notice]:
    """The warnings, with the estimates' cautions, and without any that the reason of a verdict repeats."""
    reasons = " ".join(result.reason or "" for result in report.results).lower()
    notices = dict.fromkeys([*report.warnings, *(caution for result in report.results for caution in result.cautions)])
    return [notice for notice in notices if notice.message.lower().rstrip(".") not in reasons]


def _name(result: Result, report: ReportRecord) -> str:
    has_many_ramps = len({own.ramp for own in report.results}) > 1
    return summaries.title(result) if has_many_ramps else result.outcome


def _sections(report: ReportRecord) -> Iterator[RenderableType]:
    for result in report.results:
        headline = text(brief.headline(result, report), f"bold {STYLES[summaries.tone(result)]}")
        opening: list[RenderableType] = [headline, text(brief.why(result, report))]
        lines = brief.figures(result, report)
        if len(report.results) > 1:
            if result.p_adjusted is not None:
                lines.append(("p-value", brief.adjusted_p_value(result)))
            yield Group(*opening, labelled(lines))
            continue
        yield Group(*opening)
        if lines:
            yield labelled(lines)
        for grid in (brief.stage_grid(result, report), brief.p_value_grid(result)):
            if grid[1]:
                yield grid_table(grid, has_rule=False)


def _ranking(report: ReportRecord) -> Iterator[RenderableType]:
    tone, sentence = summaries.headline(report)
    yield text(sentence, f"bold {STYLES[tone]}")
    table = grid_table(
        tables.ranking_grid(report), [summaries.tone(result) for result in report.results], has_rule=False
    )
    yield Group(table, Text(tables.ranking_key(report), "dim"))
    untested = [
        (f"#{result.rank or place}", result.next_step)
        for place, result in enumerate(report.results, 1)
        if result.reason
    ]
    if len(untested) > _MAX_WARNINGS + 1:
        untested[_MAX_WARNINGS:] = [("", f"And {len(untested) - _MAX_WARNINGS:,} more, under --verbose.")]
    if untested:
        yield labelled(untested)
