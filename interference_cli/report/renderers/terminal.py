"""Renders all of a report for a terminal, and holds the parts that `brief.py` shares.

The user's text is always wrapped in `Text`, so rich sees no markup in it.
"""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from interference_cli.core.notice import Notice
from interference_cli.report.causes import cause_for
from interference_cli.report.model import Histogram, ReportRecord, Result
from interference_cli.report.wording import brief, details, number_formats, summaries, tables
from interference_cli.report.wording.advice import DESIGN_STEP, competition_caveat
from interference_cli.report.wording.tables import Grid
from interference_cli.text import printable

STYLES = {
    "interference": "red",
    "possible": "red",
    "drift_other_cause": "yellow",
    "no_evidence": "green",
    "inconclusive": "default",
    "not_testable": "magenta",
}
_BAR_HEIGHT = 3  # lines of the histogram
_MAX_MARKER_OVERHANG = 4  # columns by which the observed statistic's marker may lie beyond the histogram
_MAX_SEPARATE_NO_EVIDENCE = 2  # a screen with more rows without evidence gives them all one line of advice
_MAX_LISTED_RANKS = 3  # advice that applies to more rows is labelled with their count


def text(value: str, style: str = "") -> Text:
    """A string that rich prints literally, with its control characters made printable."""
    return Text(printable(value), style)


def grid_table(grid: Grid, tones: Sequence[str] = (), has_rule: bool = True) -> Table:
    """The grid as a rich table. If it has a column of verdicts, `tones` must give each row's `summaries.tone`."""
    headings, rows = grid
    table = Table(box=box.SIMPLE_HEAD if has_rule else None, show_edge=False, pad_edge=False, collapse_padding=has_rule)
    for heading in headings:
        is_text = heading in tables.TEXT_COLUMNS
        no_wrap = not is_text or heading in ("Explanation", "Status")  # long names fold; numbers never do
        table.add_column(text(heading), justify="left" if is_text else "right", no_wrap=no_wrap, overflow="fold")
    for place, row in enumerate(rows):
        cells = zip(headings, row, strict=True)
        table.add_row(*(text(cell, STYLES[tones[place]] if heading == "Verdict" else "") for heading, cell in cells))
    return table


def labelled(lines: Iterable[tuple[str, str]]) -> Table:
    """Pairs of a label and a text, as two columns without headings."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in lines:
        table.add_row(text(label), text(value))
    return table


def _warnings(warnings: Iterable[Notice]) -> Table:
    return labelled(("Warning", summaries.warning_line(notice)) for notice in warnings)


def show_warnings(warnings: Iterable[Notice], console: Console) -> None:
    console.print(_warnings(warnings))


def captured(show: Callable[[Console], None], console: Console) -> str:
    """What `show` prints on this console, as a string without trailing spaces."""
    with console.capture() as capture:
        show(console)
    return "".join(line.rstrip(" ") + "\n" for line in capture.get().splitlines())


def plain_text(show: Callable[[Console], None]) -> str:
    """What `show` prints at 80 columns and without colours, for a file.

    Examples
    --------
    >>> plain_text(lambda console: console.print(text("[bold]revenue", "red")))
    '[bold]revenue\\n'
    """
    return captured(show, Console(file=io.StringIO(), width=80, force_terminal=False, force_jupyter=False))


def show(report: ReportRecord, console: Console, config: str | None = None) -> None:
    """Print a report: first the verdicts and estimates, then the warnings, and last the inputs and methods.

    Parameters
    ----------
    report
        The report. A screen of several ramps is shown as a ranking, without a section for each result.
    console
        Where to print.
    config
        The name of the config file that gave options, if any.
    """
    is_ranking_only = len({result.ramp for result in report.results}) > 1
    shown = () if is_ranking_only else report.results
    parts: list[RenderableType] = []
    if len(report.results) > 1 and report.command != "estimate":
        tone, sentence = summaries.headline(report)
        parts.append(text(sentence + ".", f"bold {STYLES[tone]}"))
        parts.append(grid_table(tables.ranking_grid(report), [summaries.tone(result) for result in report.results]))
        parts.append(text(tables.ranking_key(report), "dim"))
    if is_ranking_only:
        parts.append(labelled(_next_steps(report)))
    for result in shown:
        parts += _result_section(result, report)
    if warnings := summaries.remaining_warnings(report, shown):
        parts.append(_warnings(warnings))
    lines = [summaries.subtitle(report) + "."]
    if config:
        lines.append(f"Options from {config}.")
    lines += details.input_lines(report.inputs)
    parts.append(Group(text("Details", "bold"), *(text(line) for line in lines)))
    for result in shown:
        parts += _method_section(result, report, console.options.ascii_only)
    for place, part in enumerate(parts):
        blank_lines_above = 1 if place else 0
        console.print(Padding(part, (blank_lines_above, 0, 0, 0), expand=False))


def _next_steps(report: ReportRecord) -> Iterator[tuple[str, str]]:
    """Each distinct piece of advice, labelled with the rows of the ranking that it is for."""
    ranks_by_advice: dict[str, list[str]] = {}
    without_evidence = sum(result.verdict == "no_evidence" for result in report.results)
    for result in report.results:
        advice = result.next_step
        if result.verdict == "interference" and result.open_causes:
            advice += f" Not ruled out: {'; '.join(cause_for(code).label.lower() for code in result.open_causes)}."
        if result.verdict == "no_evidence" and without_evidence > _MAX_SEPARATE_NO_EVIDENCE:
            advice = "No evidence of interference. A .csv --output says what each test could have missed."
            if "competition" in result.blind_spots:
                advice += f" {competition_caveat(result)} {DESIGN_STEP}"
        ranks_by_advice.setdefault(advice, []).append(str(result.rank))
    for advice, ranks in ranks_by_advice.items():
        label = "#" + ",".join(ranks) if len(ranks) <= _MAX_LISTED_RANKS else f"{len(ranks)} rows"
        yield label, advice


def _result_section(result: Result, report: ReportRecord) -> Iterator[RenderableType]:
    """One result's verdict, and its tables of estimates, stages and checks."""
    level = number_formats.confidence(report)
    yield Group(text(brief.headline(result, report), f"bold {STYLES[summaries.tone(result)]}"), text(result.next_step))
    if lines := brief.figures(result, report, with_any_drift=True) + summaries.p_value_lines(result):
        yield labelled(lines)
    if key := summaries.figures_key(result):
        yield text(key, "dim")
    if result.conclusion:
        yield text(summaries.conclusion_after_advice(result), "bold")
    if result.conclusion or len(summaries.named_sizes(result)) > 1:
        yield grid_table(tables.size_grid(result, level))
        if key := tables.size_key(result):
            yield text(key, "dim")
        if lines := summaries.size_facts(result):
            yield labelled(lines)
    if result.stages:
        yield grid_table(tables.stage_grid(result, level))
    if result.checks:
        yield grid_table(tables.checklist_grid(result))


def _method_section(result: Result, report: ReportRecord, ascii_only: bool) -> Iterator[RenderableType]:
    """How one result was tested, and the histogram of its permuted statistics."""
    if lines := details.method_lines(result):
        if len(report.results) > 1:
            lines = [("Metric", result.outcome), *lines]
        yield labelled(lines)
    if result.histogram and result.observed is not None:
        yield _histogram(result.histogram, result.observed, ascii_only)


def _histogram(histogram: Histogram, observed: float, ascii_only: bool) -> Text:
    blocks, marker = (" ..::||##", "^") if ascii_only else (" ▁▂▃▄▅▆▇█", "▲")
    counts = histogram.counts
    width = len(counts)
    eighths = [math.ceil(count * 8 * _BAR_HEIGHT / max(counts)) for count in counts]  # each bar, in eighths of a line
    chart = Text(no_wrap=True)
    for level in reversed(range(_BAR_HEIGHT)):
        chart.append("".join(blocks[min(max(height - 8 * level, 0), 8)] for height in eighths).rstrip() + "\n", "cyan")
    place = max(0, int((observed - histogram.low) / (histogram.high - histogram.low) * width))
    beyond = " (off the scale)" if place > width + _MAX_MARKER_OVERHANG else ""
    chart.append(f"{' ' * min(place, width + _MAX_MARKER_OVERHANG)}{marker} observed{beyond}\n", "bold")
    chance = number_formats.interval(histogram.low, histogram.high)
    chart.append(f"What chance alone gives the statistic: {chance}", "dim")
    return chart
