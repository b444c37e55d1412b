"""Reading each unit's hash bucket, from its id under --bucketing or from the attributes under --bucket-col."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Ints
from interference_cli.ingest.formats.row_problems import locating_errors
from interference_cli.ingest.formats.tables import Chunk
from interference_cli.ingest.logs.hashes import BUCKET_COUNT, hash_buckets
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.finder import ColumnFinder
from interference_cli.ingest.ramp.assembly import distinct_keys
from interference_cli.ingest.ramp.rows import ChunkSummary, Layout, kept_rows
from interference_cli.ingest.ramp.scanning import scan_rows
from interference_cli.ingest.values.ids import NO_KEY, canonical_text, id_keys, refuse_first
from interference_cli.ingest.values.numbers import to_numbers
from interference_cli.ingest.values.times import NO_TIME, to_times
from interference_cli.options.bucketing import Bucketing
from interference_cli.scale.batches import Batch, Rows, column_of
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.runner import Held

NO_BUCKET = BUCKET_COUNT
_MAX_ID_BYTES = 512  # ids travel at the width of the longest
_ROUNDING = 1e-6  # keeps a bucket such as 0.29 from falling into the one below


@dataclass(frozen=True)
class UnitBuckets:
    """The buckets of all units of any table, in one range of keys.

    Attributes
    ----------
    keys : (units,)
    buckets : (hashes, units)
        `NO_BUCKET` where the column has none.
    is_active_before, is_listed : (units,)
        Whether the unit has an event before the ramp, and whether it has a row of attributes.
    """

    keys: Ints
    buckets: Ints
    is_active_before: Bools
    is_listed: Bools

    def members(self, population: str) -> Ints:
        """The keys of the units that are "active_before", or else of those that are listed."""
        return self.keys[self.is_active_before if population == "active_before" else self.is_listed]

    def of(self, keys: Ints) -> Ints:
        """The buckets of these units, (hashes, units)."""
        rows = np.searchsorted(self.keys, keys)
        rows[np.append(self.keys, NO_KEY)[rows] != keys] = len(self.keys)
        return np.pad(self.buckets, ((0, 0), (0, 1)), constant_values=NO_BUCKET).take(rows, axis=1)


def read_buckets(
    layouts: Sequence[Sequence[Layout]], ramp_start: int, ranges: Sequence[range], spec: LogSpec, runner: LocalRunner
) -> list[Held[UnitBuckets]]:
    """The buckets in each range of keys. `layouts` are those of the assignments, the events and the attributes."""
    assignments, events, attributes = ([_ids_only(layout) for layout in group] for group in layouts)
    assignments = [replace(layout, stage=None) for layout in assignments] if spec.bucketing else []
    if spec.bucket_col:
        attributes = [_with_bucket_column(layout, spec.bucket_col, spec.decimal, runner) for layout in attributes]
    batches = []
    for group, is_listing in ((assignments + events, False), (attributes, True)):
        if group:
            arguments = spec.zone.key, ramp_start, spec.bucketing is not None, is_listing
            batches += scan_rows(group, runner, _unit_batch, *arguments).batches
    return runner.regroup(batches, ranges, _unit_buckets, [(spec.bucketing,)] * len(ranges), "Hashing")[0]


def _ids_only(layout: Layout) -> Layout:
    return Layout(layout.table, layout.unit, layout.stage, None, {}, {}, layout.filters, time_format=layout.time_format)


def _with_bucket_column(layout: Layout, name: str, decimal: str | None, runner: LocalRunner) -> Layout:
    columns = ColumnFinder(layout.table, runner)
    column = columns.required(repr(name), "--bucket-col", [name])
    marks = {column: decimal} if decimal else {}
    return replace(layout, table=columns.table, numbers={"bucket": column}, decimal_marks=marks)


def _unit_batch(
    layout: Layout, decode: Callable[[], Chunk], zone: str, ramp_start: int, needs_ids: bool, is_listing: bool
) -> tuple[Batch, ChunkSummary]:
    """A row for each unit of a chunk, with its id or its bucket. Only an events table still has its column of times."""
    summary = ChunkSummary(layout.table.name)
    chunk = kept_rows(layout, decode(), summary)
    with locating_errors(layout.table.name, chunk.place):
        row_keys, _ = id_keys(chunk.frame[layout.unit])
        keys, rows, unit = np.unique(row_keys, return_index=True, return_inverse=True)
        columns = {"key": keys, "before": np.zeros(len(keys), dtype=bool), "listed": np.full(len(keys), is_listing)}
        if layout.stage:
            times = to_times(chunk.frame[layout.stage], zone, layout.time_format).seconds
            columns["before"][unit[(times != NO_TIME) & (times < ramp_start)]] = True
        if needs_ids:
            ids = canonical_text(chunk.frame[layout.unit]).fill_null("")
            refuse_first(
                ids.str.len_bytes() > _MAX_ID_BYTES, ids, "bad_id", "an id too long to hash. Use --bucket-col."
            )
            columns["id"] = np.array(ids.gather(rows).cast(pl.Binary).to_list(), dtype=np.bytes_)
        else:
            columns["bucket"] = _column_buckets(layout, chunk.frame).take(rows)
    return Batch.of(Rows({name: values[keys != NO_KEY] for name, values in columns.items()}, None)), summary


def _column_buckets(layout: Layout, frame: pl.DataFrame) -> Ints:
    """Each row's bucket. 100 is the same as 0, so that buckets counted from 1 to 100 are all of one size."""
    if (column := layout.numbers.get("bucket")) is None:
        return np.full(frame.height, NO_BUCKET, dtype=np.uint16)
    percent = to_numbers(frame[column], layout.decimal_marks.get(column))
    problem = "which is no bucket from 0 to 100. Rescale the column, or correct --bucket-col."
    refuse_first(pl.Series((percent < 0) | (percent > 100)), frame[column], "bad_bucket", problem)
    buckets = np.floor(percent * (BUCKET_COUNT / 100) + _ROUNDING) % BUCKET_COUNT
    return np.array(np.nan_to_num(buckets, nan=NO_BUCKET), dtype=np.uint16)


def _unit_buckets(parts: Sequence[Rows], bucketing: Bucketing | None) -> tuple[UnitBuckets, None]:
    keys, unit = distinct_keys(column_of(parts, "key"))
    if bucketing:
        rows = np.empty(len(keys), dtype=np.intp)
        rows[unit] = np.arange(len(unit))
        buckets = hash_buckets([text.decode() for text in column_of(parts, "id")[rows].tolist()], bucketing)
    else:
        buckets = np.full((1, len(keys)), NO_BUCKET, dtype=np.uint16)
        np.minimum.at(buckets[0], unit, column_of(parts, "bucket"))
    is_active_before, is_listed = (
        np.bincount(unit[column_of(parts, name)], minlength=len(keys)) > 0 for name in ("before", "listed")
    )
    return UnitBuckets(keys, buckets, is_active_before, is_listed), None
