"""A report as Markdown, short enough for a CI job summary."""

import re
from collections.abc import Sequence
from itertools import accumulate

from interference_cli.report.model import ReportRecord, Result
from interference_cli.report.wording import brief, details, number_formats, summaries, tables
from interference_cli.report.wording.tables import Grid
from interference_cli.text import counted, printable

MAX_BYTES = 10**6  # GitHub refuses a job summary of over 1 MiB
# The share of those bytes that each long part may take. The rest is for the paragraphs, which have their own limit.
_RANKING_SHARE = 0.4
_SECTIONS_SHARE = 0.2
_LIST_SHARE = 0.12  # each of the two lists: untested results, and warnings
_MAX_SECTIONS = 10  # results that are shown in detail
_MAX_PARAGRAPH = 6000  # characters, of up to 11 bytes once escaped


def escaped(text: str) -> str:
    """Escape text so that Markdown shows it as it is, with no URL, @name or #123 turned into a link."""
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|~$@#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.)", r"\\\1", text)


def table(grid: Grid) -> str:
    headings, rows = grid
    lines = [[*map(escaped, headings)], ["---"] * len(headings), *([*map(escaped, row)] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def render(report: ReportRecord, command_line: str, run_at: str) -> str:
    """Return the report in at most `MAX_BYTES`. A part that is cut short says how much it left out."""
    featured = summaries.featured(report, _MAX_SECTIONS)
    _, headline = summaries.headline(report)
    heading, rule, *rows = table(tables.ranking_grid(report)).split("\n")
    blocks = [
        f"## {headline}",
        _shortened(" ".join([f"{summaries.subtitle(report)}. Run at {run_at}.", *details.input_lines(report.inputs)])),
        f"{heading}\n{rule}\n" + _truncated(_RANKING_SHARE, rows, "\n", "row"),
        escaped(tables.ranking_key(report)) if len(report.results) > 1 else "",
        _truncated(_SECTIONS_SHARE, [_section(result, report) for result in featured], "\n\n", "section"),
    ]
    untested = [f"{summaries.title(r)}: {r.reason}" for r in report.results if r.reason and r not in featured]
    warnings = [summaries.warning_line(notice) for notice in report.warnings]
    for title, items, noun in (("Not tested", untested, "result"), ("Warnings", warnings, "warning")):
        if items:
            blocks += [f"### {title}", _truncated(_LIST_SHARE, [f"- {escaped(item)}" for item in items], "\n", noun)]
    blocks += ["### Reproduce", command(command_line)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def command(line: str) -> str:
    """A command line as a code block, or as escaped text if a code block could not hold it safely."""
    fits_code_block = "<" not in line and len(line) <= _MAX_PARAGRAPH
    return "    " + printable(line) if fits_code_block else _shortened(line)


def _section(result: Result, report: ReportRecord) -> str:
    """One result in detail: its advice, key figures, stages, checks, effect sizes and method."""
    level = number_formats.confidence(report)
    blocks = [f"### {escaped(summaries.title(result))}", f"**{escaped(result.next_step)}**"]
    blocks += [bullet_list(brief.figures(result, report, with_any_drift=True) + summaries.p_value_lines(result))]
    blocks.append(escaped(summaries.figures_key(result)))
    if result.stages:
        blocks.append(table(tables.stage_grid(result, level)))
    if result.checks:
        blocks.append(table(tables.checklist_grid(result)))
    if result.conclusion:
        blocks += [table(tables.size_grid(result, level)), escaped(tables.size_key(result))]
        blocks.append(f"**{escaped(summaries.conclusion_after_advice(result))}**")
        blocks.append(bullet_list(summaries.size_facts(result)))
    if lines := details.method_lines(result):
        blocks += ["Details:", bullet_list(lines)]
    return "\n\n".join(filter(None, blocks))


def bullet_list(lines: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"- {label or 'Or'}: {escaped(value)}" for label, value in lines)


def _truncated(share: float, parts: Sequence[str], separator: str, noun: str) -> str:
    """Join as many of the first parts as fit in this share of `MAX_BYTES`, and count the rest in a note."""
    sizes = accumulate(len((part + separator).encode()) for part in parts)
    kept = sum(size <= share * MAX_BYTES for size in sizes)
    text = separator.join(parts[:kept])
    if kept < len(parts):
        left_out = counted(len(parts) - kept, f"more {noun}")
        text += f"\n\n*{left_out} did not fit in a job summary. A .json --output has all.*"
    return text


def _shortened(text: str) -> str:
    """One escaped paragraph, cut at `_MAX_PARAGRAPH` characters."""
    cut = len(text) - _MAX_PARAGRAPH
    return escaped(text[:_MAX_PARAGRAPH]) + (f" *({cut:,} more characters did not fit.)*" if cut > 0 else "")
