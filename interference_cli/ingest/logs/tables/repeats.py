"""Events that were delivered more than once.

Two rows are one event if they agree on the unit, the time, the event's id and every other column that is no delivery
metadata. The line items of one order therefore stay apart, whichever columns the metrics read.

The other columns are read only if some rows share a unit, a time and an id. Those rows then get an id that also
covers their contents, from `with_contents`.
"""

import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Ints, splitmix64
from interference_cli.ingest.formats.columns import plain_name
from interference_cli.ingest.formats.nested import fields_in, is_nested, is_plain
from interference_cli.ingest.logs.tables.names import is_delivery_metadata
from interference_cli.ingest.values.ids import NO_KEY, canonical_text, label_keys
from interference_cli.scale.batches import Rows, column_of

# Shared ids are marked in a table of this fixed size. An id that is marked by chance only costs time.
ID_SLOTS = 2**20
_TRAILING_ZEROS = r"^(-?\d+\.\d*[1-9])0+$"  # a CSV's 4.20 is Parquet's 4.2


def distinct_events(parts: Sequence[Rows]) -> tuple[dict[str, Any], int]:
    """The columns of all parts without the repeated events, and the number of those.

    Every part has the same columns, except that only some tables may have ids for their events.
    """
    columns = {name: column_of(parts, name) for name in parts[0].columns if name != "id"}
    repeats, originals = _repeats(parts, _ids(parts))
    if not len(repeats):
        return columns, 0
    # Copies in two files are of both files' kinds, so the one that stays takes any value that only the other has.
    for values in columns.values():
        is_better = _information(values[repeats]) > _information(values[originals])
        values[originals[is_better]] = values[repeats[is_better]]
    return {name: np.delete(values, repeats) for name, values in columns.items()}, len(repeats)


def _information(values: Any) -> Ints:
    """Rank values above the identities of the aggregations, which are NaN, an infinity or 0."""
    return np.asarray(np.isfinite(values) * (1 + (values != 0)))


def shared_ids(parts: Sequence[Rows]) -> tuple[None, tuple[Bools, int]]:
    """The slots of the ids in which rows agree, as well as in unit and time, in packed bits; and the extra rows."""
    ids, is_shared = _ids(parts), np.zeros(ID_SLOTS, dtype=bool)
    repeats, _ = _repeats(parts, ids)
    is_shared[ids[repeats] % np.uint64(ID_SLOTS)] = True
    return None, (np.packbits(is_shared), len(repeats))


def _ids(parts: Sequence[Rows]) -> Ints:
    """The events' ids, or none if no table has any."""
    if not any("id" in part.columns for part in parts):
        return np.empty(0, np.uint64)
    return np.concatenate([part.columns.get("id", np.zeros_like(part.columns["key"])) for part in parts])


def _repeats(parts: Sequence[Rows], ids: Ints) -> tuple[Ints, Ints]:
    """The rows that repeat an earlier one's id, unit and time, and those earlier rows."""
    rows = np.flatnonzero(ids != NO_KEY)
    if len(rows):
        hashes = (splitmix64(splitmix64(ids) ^ column_of(parts, "key")) ^ column_of(parts, "time"))[rows]
        if not np.diff(np.sort(hashes)).all():  # much quicker than finding out which rows they are
            _, first, inverse = np.unique(hashes, return_index=True, return_inverse=True)
            originals = rows[first[inverse]]
            return rows[originals != rows], originals[originals != rows]
    return rows[:0], rows[:0]


def with_contents(ids: Ints, frame: pl.DataFrame, shared: Bools) -> Ints:
    """Mix the frame's values into the ids that `shared` marks, in the form that `shared_ids` gives.

    The hash is a sum over the filled fields. So it is the same in a file that has its columns in another order, lacks
    an empty one, or holds as JSON text what another holds as a struct.
    """
    rows = np.flatnonzero(np.unpackbits(shared)[ids % np.uint64(ID_SLOTS)] & (ids != NO_KEY))
    ids = ids.copy()
    for column in frame[rows] if len(rows) and frame.width else ():
        if is_nested(column) or not is_plain(column):
            fields = [
                (row, ".".join(path), _as_text(value))
                for row, cell in enumerate(column.to_list())
                for path, value in fields_in(cell, (column.name,))
                if value is not None and not any(map(is_delivery_metadata, path))
            ]
            found = pl.DataFrame(fields, {"row": pl.Int64, "name": pl.String, "text": pl.String}, orient="row")
            for (name,), own in found.group_by("name"):
                ids[rows[own["row"].to_numpy()]] += _field_hashes(str(name), own["text"])
        else:
            ids[rows] += _field_hashes(column.name, column)
    return ids


def _as_text(value: Any) -> str:
    if isinstance(value, list):  # readers differ in whether they quote its numbers, and list its absent keys
        return re.sub(r'"[^"]*": null|\.0\b|[", ]', "", json.dumps(value, default=str, sort_keys=True))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _field_hashes(name: str, values: pl.Series) -> Ints:
    """A hash of the field's name and each value, or 0 where it is blank."""
    if not values.dtype.is_integer():
        values = canonical_text(values).str.replace(_TRAILING_ZEROS, "$1")
    keys = label_keys(values)
    return np.where(keys == NO_KEY, NO_KEY, splitmix64(keys ^ label_keys(pl.Series([f"field {plain_name(name)}"]))))
