"""Chooses an edge list's ends by their contents, where it has more columns than ends and the names do not say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.formats.columns import USUAL_NAMES, plain_name
from interference_cli.ingest.formats.nested import is_plain
from interference_cli.ingest.formats.tables import Request, Table
from interference_cli.ingest.graph.spec import AreUnits
from interference_cli.ingest.values.ids import canonical_text
from interference_cli.text import listing

_SAMPLE_ROWS = 2**16
_SAMPLE_IDS = 256  # of each column, evenly spaced, that are looked up among the units
_MIN_ROWS_FOR_A_KEY = 20  # in fewer, an end may well have no id twice
_MAX_CATEGORIES = 20  # a column with no more values than this holds a type or a small count
_FEW_UNITS = 0.1  # a column with this share of another's units, or fewer, matches them only by chance
_MANY_UNITS = 0.75  # the two ends have about the same share of units, so each has this much of the other's

_KEY_NAME = re.compile(r"(edge|row|link|record)?(id|no|nr|num|number|key|pk|idx|index|uuid)")  # as a plain name
_TIME_NAME = re.compile(r"(?i:(^|[\W_])(at|on|ts|time|timestamp|date|since|year))$|[a-z](At|Time|Date)$")
_MEASURE_NAME = re.compile(r"(?i)(^|[\W_])(n|num|count|score|rating|rank|type|status|days|total|amount)($|[\W_])")
_DATE_OR_FRACTION = r"^\d{4}-\d\d-\d\d($|[ T])|^\d\d?[/.]\d\d?[/.]\d{4}|^-?\d{1,6}\.\d+$"


def is_named_like_a_time(name: str) -> bool:
    return bool(_TIME_NAME.search(name))


@dataclass(frozen=True)
class _Column:
    """What the first rows of a column hold."""

    name: str
    could_be_ids: bool
    unit_share: float  # of its values; 1 if the units are unknown
    is_varied: bool
    is_unique: bool
    counts_rows: bool  # it is unique, and goes up by one in most rows

    @classmethod
    def of(cls, values: pl.Series, are_units: AreUnits | None) -> "_Column":
        if not is_plain(values) or (text := canonical_text(values)).is_null().all():
            return cls(values.name, False, 0.0, False, False, False)
        text = text.drop_nulls()
        sample = text.gather_every(len(text) // _SAMPLE_IDS + 1)
        share = sum(are_units(sample.to_list())) / len(sample) if are_units else 1.0
        looks_like_values = text.str.contains(_DATE_OR_FRACTION).sum() > len(text) / 2
        could_be_ids = not is_named_like_a_time(values.name) and (not looks_like_values or bool(are_units and share))
        is_unique = len(text) >= _MIN_ROWS_FOR_A_KEY and text.n_unique() == len(text)
        counts_rows = is_unique and (text.cast(pl.Int64, strict=False).diff() == 1).sum() > len(text) / 2
        return cls(values.name, could_be_ids, share, text.n_unique() > _MAX_CATEGORIES, is_unique, counts_rows)

    @property
    def is_like_an_end(self) -> bool:
        return self.is_varied and not _MEASURE_NAME.search(self.name)

    @property
    def is_named_like_a_unit(self) -> bool:
        return plain_name(self.name) in map(plain_name, ("unit", *USUAL_NAMES["unit"]))


def _sampled(table: Table, names: Sequence[str], are_units: AreUnits | None) -> list[_Column]:
    decode = next(table.read(Request(tuple(dict.fromkeys(names)), rows=_SAMPLE_ROWS)), None)
    return [_Column.of(values, are_units) for values in decode().frame] if decode else []


def _unclear(table: Table) -> InputError:
    advice = "Name them with" if table.has_header else "Name the columns with --columns, and the ends with"
    return InputError(
        "ambiguous_column",
        f"{table.name}: it is unclear which of {listing(table.columns)} are an edge's ends. {advice} --source-col and "
        "--target-col.",
    )


def unnamed_ends(table: Table, names: Sequence[str], count: int, are_units: AreUnits | None) -> list[str]:
    """Choose the ends that no name marks: the first columns that hold ids, and are not the table's own key.

    Parameters
    ----------
    table, names
        The edge list, and the columns to choose from.
    count
        How many ends are wanted, 1 or 2.
    are_units
        None if the ends need not be units, or those are unknown.

    Returns
    -------
    The names of the ends. If a column could be either a key or an end, it raises an `InputError`.
    """
    columns = [column for column in _sampled(table, names, are_units) if column.could_be_ids]
    most = max((column.unit_share for column in columns if column.is_like_an_end and not column.is_unique), default=0)
    columns = [column for column in columns if column.unit_share >= _FEW_UNITS * most]
    if len(columns) < count:
        return list(names[:count])  # the error about their ids will be the clearest
    while len(columns) > count:
        first = [column for column in columns[:count] if not column.is_named_like_a_unit]
        key = next((column for column in first if column.is_unique), None)
        rest = [column for column in columns if column is not key and column.is_like_an_end][:count]
        if key is None or len(rest) < count:
            break
        is_numbered = key.counts_rows and not any(column.is_unique for column in rest)
        has_few_units = key.unit_share < _MANY_UNITS * min(column.unit_share for column in rest)
        if not (is_numbered or has_few_units or _KEY_NAME.fullmatch(plain_name(key.name))):
            if key is columns[0] or are_units:
                raise _unclear(table)  # in a tree of referrals, one end is unique too
            break
        columns = rest
    ends, others = columns[:count], columns[count:]
    is_doubtful = any(not end.is_like_an_end and not end.is_named_like_a_unit for end in ends)
    if others and _KEY_NAME.fullmatch(plain_name(ends[0].name)):
        raise _unclear(table)
    if is_doubtful and are_units and any(other.is_like_an_end and not other.is_unique for other in others):
        raise _unclear(table)
    return [end.name for end in ends]


def require_no_key_first(table: Table, are_units: AreUnits | None) -> None:
    """Refuse a list without a header whose first column numbers the rows, while the next two could be the ends."""
    if len(table.columns) > 2 and (columns := _sampled(table, table.columns[:3], None)) and columns[0].counts_rows:
        _, *others = _sampled(table, table.columns[:3], are_units)
        shares = [column.unit_share for column in others]
        if all(column.could_be_ids and column.is_varied for column in others) and shares[1] > _MANY_UNITS * shares[0]:
            raise _unclear(table)
