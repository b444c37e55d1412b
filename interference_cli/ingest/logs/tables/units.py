"""Choosing the unit by contents, where the logs have several columns of ids, such as `user_id` and `anonymous_id`.

The unit must be filled in all tables, and be what was randomised. The arms show the latter: the devices of one user
share an arm if users were randomised, and have independent arms if devices were.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import Enum, auto

import numpy as np
import polars as pl

from interference_cli.core.notice import Notice
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.choices import ambiguous
from interference_cli.ingest.logs.tables.finder import ColumnFinder, alternative_names
from interference_cli.ingest.logs.tables.names import DECLARED_UNITS, UNITS
from interference_cli.ingest.logs.tables.survey import Filters, IdSurvey, TimeReading, known_ids, survey

_FULL = 0.99  # a column with this share of another's rows is as full: a few blanks are in any export
_USABLE = 0.9  # with fewer of the assignments than this, the units that have the id are a biased few
_MIN_EXPECTED_CHANGES = 8  # with fewer, chance alone could make independent arms look shared
_INDEPENDENT = 0.5  # halfway between shared arms (0) and independent ones (1)
_CLEARLY_MORE = 2  # ids that are numbers also match by chance, so a later name needs this many times the matches


class _Members(Enum):
    """What the ids of one column have, in another column."""

    SINGLE = auto()  # one id each
    SHARE_ARMS = auto()
    HAVE_OWN_ARMS = auto()
    UNCLEAR = auto()  # some have several, but too few to tell


def choose_units(
    assignments: Mapping[ColumnFinder, Mapping[str, str]],
    events: Sequence[ColumnFinder],
    attributes: Sequence[ColumnFinder],
    spec: LogSpec,
    filters: Filters,
    notices: list[Notice],
) -> dict[ColumnFinder, str]:
    """Find every table's column of units.

    Parameters
    ----------
    assignments
        For each table, its columns for the "arm", the "time" and, if it has one, the "test". Without any, the events
        decide.
    events, attributes
        The other tables, which must use the same kind of id.
    spec, filters
        The options, and each table's --where.
    notices
        It adds one if another column could have been the unit.

    Returns
    -------
    The column of each table.
    """
    leading = assignments or {table: {} for table in events}
    others = [table for table in (*events, *attributes) if table not in leading]
    ids = {table: unit_candidates(table, spec) for table in leading}
    ids |= {table: unit_candidates(table, spec) for table in others}
    names = list(dict.fromkeys(name for table in leading for name in ids[table]))

    def surveyed(tables: Sequence[ColumnFinder]) -> IdSurvey:
        columns = {
            table: {f"id {name}": column for name, column in ids[table].items()} | dict(leading.get(table, {}))
            for table in tables
        }
        return IdSurvey.joined(survey(columns, filters, IdSurvey.of, keys, TimeReading.of(spec)))

    keys = [f"id {name}" for name in names]
    unit, log = names[0], None
    if any(len(ids[table]) > 1 for table in leading):
        log = surveyed(list(leading))
        fits = {name: log.share(f"id {name}") for name in names}
        by_kind = defaultdict(list)
        for table in others:
            if len(shared := ids[table].keys() & set(names)) > 1 and table in events:
                by_kind[table.default_kind].append(table)
            elif shared:
                fits = {name: fit if name in shared else 0.0 for name, fit in fits.items()}
        for found in map(surveyed, by_kind.values()):
            fits = {name: min(fit, found.share(f"id {name}")) if found.filled else fit for name, fit in fits.items()}
        columns = {name: column for table in reversed(list(leading)) for name, column in ids[table].items()}
        unit = _unit(columns, log, fits, spec, next(iter(leading)).source.name, notices)

    chosen = {table: own.get(unit) or next(iter(own.values())) for table, own in ids.items()}
    unclear = defaultdict(list)
    for table in others:
        if unit not in ids[table] and len(ids[table]) > 1:
            unclear[table.default_kind, tuple(ids[table].values())].append(table)
    for (_, candidates), tables in unclear.items():
        log = log or surveyed(list(leading))
        known = log.samples.get(f"id {unit}", np.empty(0, np.uint64))
        parts = survey({table: {name: name for name in candidates} for table in tables}, filters, known_ids, known)
        matches = {name: len({key for part in parts for key in part[name].tolist()}) for name in candidates}
        column = next(name for name in candidates if _CLEARLY_MORE * matches[name] >= max(matches.values()))
        chosen |= dict.fromkeys(tables, column)
    return chosen


def unit_candidates(table: ColumnFinder, spec: LogSpec) -> dict[str, str]:
    """A table's columns of ids, by their usual names, or else the one that --unit-col names."""
    found: dict[str, str] = {}
    for column, name in table.role("the unit", "--unit-col", alternative_names(spec.unit_col), UNITS).items():
        found.setdefault(name, column)
    return found


def _unit(
    columns: Mapping[str, str],
    log: IdSurvey,
    fits: Mapping[str, float],
    spec: LogSpec,
    source: str,
    notices: list[Notice],
) -> str:
    """The usual name of the unit. `fits` has the lowest share of rows that each candidate fills in any table."""

    def members(owner: str, member: str) -> _Members:
        return _members(log.members.get((f"id {owner}", f"id {member}")))

    shares = {name: log.share(f"id {name}") for name in fits}
    first, *rivals = [name for name in fits if shares[name]] or list(fits)[:1]
    if not rivals or (first in DECLARED_UNITS and shares[first] >= _FULL):
        return first
    unit = next(name for name in (first, *rivals) if fits[name] >= _FULL * max(fits.values()))
    was_randomised = members(first, unit) == _Members.SHARE_ARMS
    if unit != first and shares[first] >= _USABLE and fits[first] and (was_randomised or fits[unit] < _USABLE):
        unit = first
    if shares[unit] < _USABLE or not fits[unit]:
        other = max((name for name in fits if name != unit), key=shares.__getitem__)
        why = "neither is filled in all the tables"
        raise ambiguous(source, columns[unit], columns[other], "the unit", why, "--unit-col")
    doubts = [] if unit == first else [f"{columns[first]!r} is often blank, or not in all the tables"]
    for other in (name for name in (first, *rivals) if name != unit):
        own, theirs = members(unit, other), members(other, unit)
        why = ""
        if own == _Members.HAVE_OWN_ARMS:
            why = "the arm follows the second, of which one id of the first can have several"
        elif theirs == _Members.SHARE_ARMS and not spec.cluster_col:
            why = "the ids of the first that share an id of the second also share an arm"
        if why:
            raise ambiguous(source, columns[unit], columns[other], "the unit", why, "--unit-col")
        if unit == first and (own != _Members.SINGLE or theirs == _Members.UNCLEAR or fits[unit] < _FULL * fits[other]):
            doubts.append(f"{columns[other]!r} would give other units")
    if doubts:
        message = f"The unit is {columns[unit]!r}, and {doubts[0]}. If another id was randomised, use --unit-col."
        notices.append(Notice("column_guessed", message))
    return unit


def _members(rows: pl.DataFrame | None) -> _Members:
    """Judge two members of each owner, from `IdSurvey.members`.

    A ramp moves units between arms in one direction, so the earlier and the later of two members that share an arm
    differ in that direction only. If their arms are independent, both directions are as common as the margins imply.
    """
    if rows is None:
        return _Members.SINGLE
    rows = rows.filter(pl.col("member").n_unique().over("owner") > 1).sort("owner", "time", "member")
    if rows.is_empty():
        return _Members.SINGLE
    earlier, later = (rows["arm"] == rows["arm"].mode().min()).to_numpy().reshape(-1, 2).T
    directions = ((earlier, ~later), (~earlier, later))
    expected = [float(before.mean() * after.sum()) for before, after in directions]
    if min(expected) < _MIN_EXPECTED_CHANGES:
        return _Members.UNCLEAR
    ratio = min(np.sum(before & after) / count for (before, after), count in zip(directions, expected, strict=True))
    return _Members.HAVE_OWN_ARMS if ratio > _INDEPENDENT else _Members.SHARE_ARMS
