"""A report for a CI job summary."""

import re

from interference_cli.errors import printable
from interference_cli.report import wording
from interference_cli.report.model import Report
from interference_cli.report.wording import Grid

_SECTIONS = 10


def escaped(text: str) -> str:
    """Text that Markdown shows as it is, with no URL, @name or #123 turned into a link."""
    text = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*\[\]|~$@#]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.)", r"\\\1", text)


def _table(grid: Grid) -> str:
    headings, rows = grid
    lines = [[*map(escaped, headings)], ["---"] * len(headings), *([*map(escaped, row)] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def render(report: Report, command_line: str) -> str:
    level = wording.confidence(report)
    blocks = [
        f"## {wording.headline(report)[1]}",
        escaped(" ".join([wording.subtitle(report) + ".", *wording.input_lines(report.inputs)])),
        _table(wording.ranking_grid(report)),
    ]
    featured = wording.featured(report, _SECTIONS)
    for result in featured:
        blocks += [f"### {escaped(wording.title(result))}", f"**{escaped(result.next_step)}**"]
        blocks += [_table(wording.stage_grid(result, level))] if result.stages else []
        blocks.append("\n".join(f"- {label}: {escaped(value)}" for label, value in wording.facts(result, level)))
        blocks += [_table(wording.checklist_grid(result))] if result.checks else []
        if result.conclusion or result.gap_at_launch:
            blocks += [
                _table(wording.size_grid(result, level)),
                f"**{escaped(result.conclusion)}**" if result.conclusion else "",
            ]
            blocks.append("\n".join(f"- {label}: {escaped(value)}" for label, value in wording.size_facts(result)))
    lists = {
        "Not tested": [f"{wording.title(r)}: {r.reason}" for r in report.results if r.reason and r not in featured],
        "Warnings": [wording.warning_line(notice) for notice in report.warnings],
    }
    for heading, items in lists.items():
        blocks += [f"### {heading}", "\n".join(f"- {escaped(item)}" for item in items)] if items else []
    blocks += ["### Reproduce", escaped(command_line) if "<" in command_line else "    " + printable(command_line)]
    return "\n\n".join(filter(None, blocks)) + "\n"
