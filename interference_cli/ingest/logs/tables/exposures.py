"""Telling exposures from outcomes, in a table that is given as both --assignments and --events.

Such a table either has rows that only record an exposure, or has the arm written on its ordinary events.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from interference_cli.ingest.formats.nested import is_filled
from interference_cli.ingest.logs.tables.finder import ColumnFinder
from interference_cli.ingest.logs.tables.survey import label_counts, survey
from interference_cli.ingest.values.labels import comparable_label


@dataclass(frozen=True)
class LoggedExposures:
    """The rows that a table's assignments are read from: those of one `kind`, or else those with a value in `arm`."""

    kind: str | None = None
    arm: str | None = None


def logged_exposures(
    tables: Mapping[ColumnFinder, tuple[str, Sequence[str]]], counts_rows: bool
) -> dict[ColumnFinder, LoggedExposures]:
    """Find the rows that are only exposures, from each table's column of arms and its columns of kinds.

    Those that only their arm marks have no value to add up, so they are sought only if some metric `counts_rows`.
    """
    found: dict[ColumnFinder, LoggedExposures] = {}
    by_kind = {table: {"has_arm": arm, "kind": kinds[0]} for table, (arm, kinds) in tables.items() if kinds}
    pairs = set().union(*survey(by_kind, {}, _kinds_by_arm)) if by_kind else set()
    if len({kind for kind, _ in pairs}) < 2:
        by_kind = {}  # the kind tells no rows apart
    elif len(kinds := [kind for kind, has_arm in pairs if has_arm]) == 1:  # with more, ordinary events have the arm
        found |= dict.fromkeys(by_kind, LoggedExposures(kind=comparable_label(kinds[0])))
    without_kinds = {
        table: {f"column {name}": table.use(name) for name in (*table.sample, *table.fields)} | {"has_arm": arm}
        for table, (arm, _) in tables.items()
        if table not in by_kind and counts_rows
    }
    if without_kinds:
        counts = sum(survey(without_kinds, {}, _filled_by_arm), Counter[tuple[str, bool]]())
        of_events = {name for name, has_arm in counts if not has_arm}
        # An ordinary event without an arm has nothing that one with an arm lacks.
        if not of_events or of_events - {name for name, has_arm in counts if has_arm}:
            found |= {table: LoggedExposures(arm=own["has_arm"]) for table, own in without_kinds.items()}
    return found


def _kinds_by_arm(frame: pl.DataFrame) -> set[tuple[str | None, bool]]:
    """Each kind, with whether its rows have an arm. It is listed twice if only some do."""
    counts = label_counts(frame.with_columns(is_filled(frame["has_arm"])).select("kind", "has_arm"))
    return {(kind, has_arm == "true") for kind, has_arm in counts}


def _filled_by_arm(frame: pl.DataFrame) -> Counter[tuple[str, bool]]:
    """The filled rows of each column, among those with an arm and among those without."""
    has_arm = is_filled(frame["has_arm"])
    return Counter(
        {
            (column.name, wanted): int((is_filled(column) & (has_arm == wanted)).sum())
            for column in frame
            for wanted in (True, False)
        }
    )
