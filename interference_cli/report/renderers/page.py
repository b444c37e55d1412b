"""One self-contained HTML page, and its short form for a notebook.

The templates escape everything; only our own SVG is marked safe.
"""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from interference_cli.core.notice import Notice
from interference_cli.options.keywords import with_keywords
from interference_cli.report.model import Document, ReportRecord, Result, StudyRecord
from interference_cli.report.wording import brief, details, number_formats, summaries, tables
from interference_cli.text import printable
from interference_cli.version import __version__

_MAX_PLOTTED_RESULTS = 12  # later results of a screen get a section only if they are flagged, and no figures
_MAX_NOTEBOOK_ROWS = 20
_MAX_UNBROKEN_NAME = 24  # characters; a longer name may wrap inside a table's cell


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("interference_cli.report.renderers", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(str(value)),
    )
    environment.globals.update(brief=brief, summaries=summaries, tables=tables, details=details)
    return environment


def render(report: ReportRecord, command_line: str, run_at: str) -> str:
    """Return the report as a whole HTML page, which shows `command_line` and the time `run_at`."""
    from interference_cli.report.renderers.plots import inline_figures

    level = number_formats.confidence(report)
    plotted = {id(result) for result in summaries.featured(report, _MAX_PLOTTED_RESULTS)}
    numbered = list(enumerate(report.results, 1))
    sections = []
    for number, result in numbered:
        if id(result) in plotted:
            sections.append((number, result, [Markup(svg) for svg in inline_figures(result, level)]))
        elif _is_flagged(result):
            sections.append((number, result, []))
    detailed = {number for number, _, _ in sections}
    untested = [(number, result) for number, result in numbered if result.reason and number not in detailed]
    return filled(
        "page.html",
        report,
        command_line,
        run_at,
        level=level,
        tones=[summaries.tone(result) for result in report.results],
        sections=sections,
        untested=untested,
        breakable=_breakable,
        linked=detailed | {number for number, _ in untested},
    )


def filled(template: str, report: Document, command_line: str, run_at: str, **values: Any) -> str:
    """Fill in a page's template. Every page ends with the report's warnings, its settings and its command line."""
    settings = {
        name: ", ".join(map(str, value)) if isinstance(value, list) else value
        for name, value in report.to_dict()["settings"].items()
        if value is not None and value is not False and value != []
    }
    page = _templates().get_template(template)
    return page.render(
        report=report, settings=settings, command_line=command_line, run_at=run_at, version=__version__, **values
    )


def _breakable(name: str) -> Markup:
    """A name as HTML. A long one may wrap after its punctuation, and not just anywhere."""
    if len(name) <= _MAX_UNBROKEN_NAME:
        return Markup.escape(printable(name))
    return Markup("<wbr>").join(re.split(r"(?<=[_/=.])(?![_/=.])", printable(name)))


def _is_flagged(result: Result) -> bool:
    return result.p_value is not None and result.verdict != "no_evidence"


def for_notebook(report: ReportRecord) -> str:
    """Return the report as an HTML fragment. Its styles are inline, so it neither disturbs nor needs a theme."""
    tone, headline = summaries.headline(report)
    sentences: list[str | None] = []
    grids = []
    notes = []
    if len(report.results) > 1:
        headings, rows = tables.ranking_grid(report)
        grids.append((headings, rows[:_MAX_NOTEBOOK_ROWS]))
        shown = report.results[:_MAX_NOTEBOOK_ROWS]
        figures = [(summaries.title(result), result.next_step) for result in shown if result.reason]
        if len(rows) > _MAX_NOTEBOOK_ROWS:
            notes.append(f"And {len(rows) - _MAX_NOTEBOOK_ROWS:,} more; to_polars() has them all.")
        notes.append(tables.ranking_key(report))
    else:
        (result,) = report.results
        level = number_formats.confidence(report)
        headline = brief.headline(result, report)
        sentences = [result.next_step, summaries.conclusion_after_advice(result)]
        figures = brief.figures(result, report) + summaries.p_value_lines(result) + summaries.size_facts(result)
        if result.stages:
            grids.append(tables.stage_grid(result, level))
        if result.checks:
            grids.append(tables.checklist_grid(result))
        notes = [summaries.figures_key(result), tables.size_key(result)]
    warnings = summaries.remaining_warnings(report, report.results[:1] if len(report.results) == 1 else ())
    notes += [f"{summaries.subtitle(report)}.", *details.input_lines(report.inputs)]
    return fragment(tone, headline, sentences, figures, grids, warnings, notes)


def study_for_notebook(study: StudyRecord) -> str:
    """Return a simulation study as an HTML fragment for a notebook."""
    from interference_cli.report.renderers import studies

    title, size = studies.heading(study)
    headline, _ = studies.conclusion(study)
    return fragment(
        tone="",
        headline=headline,
        sentences=[],
        figures=[],
        grids=studies.grids(study),
        warnings=study.warnings,
        notes=[f"{title}.", size],
    )


def fragment(
    tone: str,
    headline: str,
    sentences: Sequence[str | None],
    figures: Sequence[tuple[str, str]],
    grids: Sequence[tables.Grid],
    warnings: Sequence[Notice],
    notes: Sequence[str],
) -> str:
    """Fill in the notebook template. Its readers use Python, so flags in the text become keywords."""
    lines = [summaries.warning_line(notice) for notice in warnings[:_MAX_NOTEBOOK_ROWS]]
    if len(warnings) > len(lines):
        lines.append(f"And {len(warnings) - len(lines):,} more, in the report's warnings.")
    return (
        _templates()
        .get_template("notebook.html")
        .render(
            tone=tone,
            headline=headline,
            sentences=[with_keywords(sentence) for sentence in sentences if sentence],
            figures=figures,
            grids=grids,
            warnings=map(with_keywords, lines),
            notes=with_keywords(" ".join(notes)),
        )
    )
