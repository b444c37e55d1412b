"""Events that were delivered more than once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from interference_cli.core.arrays import Bools, Ints, splitmix64
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.scale.batches import Rows, column_of


def distinct_events(parts: Sequence[Rows]) -> tuple[dict[str, Any], int]:
    """The columns of all parts without the repeated events, and the number of those.

    Every part has the same columns, except that only some tables may have ids for their events.
    """
    columns = {name: column_of(parts, name) for name in parts[0].columns if name != "id"}
    if not any("id" in part.columns for part in parts):
        return columns, 0
    ids = np.concatenate(
        [
            part.columns["id"] if "id" in part.columns else np.full(len(part.columns["key"]), NO_KEY, np.uint64)
            for part in parts
        ]
    )
    repeated = _is_repeat(ids, columns)
    return {name: values[~repeated] for name, values in columns.items()}, int(np.count_nonzero(repeated))


def _is_repeat(ids: Ints, columns: dict[str, Any]) -> Bools:
    """Which rows repeat an earlier one's id, unit, time and values. An id alone could name a type of event."""
    hashes = ids
    for values in columns.values():
        hashes = splitmix64(hashes) ^ (values.view(np.uint64) if values.itemsize == 8 else values)
    repeated = np.ones(len(hashes), dtype=bool)
    _, first_rows = np.unique(hashes, return_index=True)
    repeated[first_rows] = False
    return np.asarray(repeated & (ids != NO_KEY))
