"""Which warnings could change a decision, and the one line that counts what the others left out."""

from collections.abc import Sequence

from interference_cli.core.notice import Notice
from interference_cli.report.model import RampSummary
from interference_cli.text import counted

# These describe how the data were read, or rows that every export has. A code that is not listed is always shown.
_ROUTINE = {
    *("outside_ramp", "outside_windows", "outside_where", "other_kinds", "not_enrolled", "seen_late", "exposure_rows"),
    *("enrolling_window", "whole_stage", "known_buckets", "reshuffled", "planned_step", "clusters", "unseen_members"),
    *("one_stage", "stages_thinned", "encoding", "skipped_lines", "outside_population", "self_links"),
}
# These are routine up to a share of the rows or units. Beyond it they are a sign of a faulty export.
_ROUTINE_UP_TO = {
    **dict.fromkeys(("unidentified_rows", "repeated_events", "null_values", "missing_rows", "missing_treatment"), 0.02),
    **dict.fromkeys(("both_arms", "multiple_arms", "other_arms", "unmatched_units", "no_bucket"), 0.02),
    **dict.fromkeys(("unknown_units", "unmatched_edges", "unknown_peers", "unlinked_events"), 0.25),
    "outside_plan": 0.1,
}


# The rows of these are left out of a graph only, and still count in the metrics.
_OF_A_GRAPH = ("unmatched_edges", "unknown_peers", "unlinked_events", "self_links")


def important(warnings: Sequence[Notice], inputs: Sequence[RampSummary]) -> list[Notice]:
    """The warnings that are shown without --verbose."""
    by_ramp = {summary.ramp: summary for summary in inputs}
    only = inputs[0] if len(inputs) == 1 else None
    return [notice for notice in warnings if not _is_routine(notice, only or by_ramp.get(notice.ramp))]


def _is_routine(notice: Notice, read: RampSummary | None) -> bool:
    if notice.code in _ROUTINE:
        return True
    if notice.code not in _ROUTINE_UP_TO or read is None or not (notice.rows_left_out or notice.units_left_out):
        return False
    if notice.code == "unknown_units" and read.logs and read.logs.kind == "traffic":  # most were never enrolled
        return True
    return (
        max(notice.rows_left_out / max(read.rows, 1), notice.units_left_out / max(read.units, 1))
        <= _ROUTINE_UP_TO[notice.code]
    )


def left_out_line(warnings: Sequence[Notice], inputs: Sequence[RampSummary]) -> str:
    """How many rows and units were left out in all. One that several metrics leave out counts once."""
    by_kind: dict[tuple[str | None, str, str | None], list[Notice]] = {}
    for notice in (own for own in warnings if own.code not in _OF_A_GRAPH):
        by_kind.setdefault((notice.ramp, notice.code, None if notice.outcome else notice.message), []).append(notice)
    rows = sum(max(notice.rows_left_out for notice in own) for own in by_kind.values())
    units = sum(max(notice.units_left_out for notice in own) for own in by_kind.values())
    parts = []
    if len(inputs) == 1:  # among many ramps, each one's rows are outside the others' --where
        rows += inputs[0].rows_outside_where + inputs[0].rows_outside_exp
    if rows:
        parts.append(f"{rows:,} of {counted(inputs[0].rows, 'row')}" if len(inputs) == 1 else counted(rows, "row"))
    if units:
        parts.append(counted(units, "unit"))
    if not parts:
        return "--verbose shows every check."
    return f"Left out {' and '.join(parts)}. --verbose shows why, and every check."
