"""Apply what a Delta table's log or pandas's metadata says about a columnar file, beyond the columns that it stores."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from interference_cli.ingest.files.locations import DeltaColumn, DeltaLogEntry, unsupported
from interference_cli.ingest.formats.tables import Chunk, Request, Table, View


class DeltaFile(View):
    """A file of a Delta table, with the table's current columns and without its deleted rows."""

    def __init__(self, table: Table, entry: DeltaLogEntry) -> None:
        super().__init__(table)
        self._columns = {column.name: column for column in entry.columns}
        self._deleted = entry.deleted
        self._partition = entry.partition
        self.columns = list(self._columns)
        if entry.columns and not any(column.stored_as in table.columns for column in entry.columns):
            raise unsupported(table.name, "a Delta table's file whose columns are known by number alone")

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        columns = [self._columns[name] for name in request.columns]
        stored = [column.stored_as for column in columns if column.stored_as in self._table.columns]
        inner = replace(request, columns=tuple(stored or self._table.columns[:1]))
        return (partial(self._chunk, decode, columns) for decode in self._table.chunks(inner))

    def _chunk(self, decode: Callable[[], Chunk], columns: Sequence[DeltaColumn]) -> Chunk:
        chunk = decode()
        constants = [
            pl.lit(self._partition[column.name], pl.String).alias(column.name)
            for column in columns
            if column.name in self._partition
        ]
        frame = _with_current_names(chunk.frame, columns).with_columns(constants)
        # Unpack only this chunk's bits, which may start and end inside a byte. Rows past the last bit are kept.
        first_byte, first_bit = divmod(chunk.first_row, 8)
        packed = np.frombuffer(self._deleted, np.uint8)[first_byte:][: frame.height // 8 + 2]
        bits = np.unpackbits(packed)[first_bit:][: frame.height]
        deleted = np.zeros(frame.height, dtype=bool)
        deleted[: len(bits)] = bits
        if not deleted.any():
            return replace(chunk, frame=frame)
        kept = np.flatnonzero(~deleted)
        return replace(chunk, frame=frame[kept], place=lambda row: chunk.place(int(kept[row])))


def _with_current_names(frame: pl.DataFrame, columns: Sequence[DeltaColumn]) -> pl.DataFrame:
    """Rename stored columns and struct fields as the log says. One that is newer than the file is null."""

    def values(column: DeltaColumn) -> pl.Series:
        if column.stored_as not in frame.columns:
            return pl.repeat(None, frame.height, dtype=pl.String, eager=True)
        stored = frame[column.stored_as]
        # Whatever the file says, Delta's timestamp is an instant, and its timestamp_ntz is a clock time.
        if isinstance(stored.dtype, pl.Datetime) and column.kind == "timestamp_ntz":
            return stored.dt.replace_time_zone(None)
        if isinstance(stored.dtype, pl.Datetime) and column.kind == "timestamp":
            return stored.dt.convert_time_zone("UTC")
        return _with_current_names(stored.struct.unnest(), column.fields).to_struct() if column.fields else stored

    return pl.DataFrame([values(column).alias(column.name) for column in columns])


def with_pandas_metadata(table: Table, schema: Any) -> Table:
    """Restore what pandas keeps only in the metadata of an Arrow `schema`: a named RangeIndex, and time zones."""
    try:
        metadata = json.loads((schema.metadata or {})[b"pandas"])
        ranges = {
            str(index["name"]): range(index["start"], index["stop"], index["step"])
            for index in metadata["index_columns"]
            if isinstance(index, dict) and index["name"] not in (None, *table.columns)
        }
        zones = {
            name: zone
            for column in metadata["columns"]
            if (zone := (column.get("metadata") or {}).get("timezone")) and "/" in zone
            if (name := column.get("field_name")) in table.columns
            and getattr(schema.field(name).type, "tz", "") == "UTC"
        }
    except (KeyError, ValueError, TypeError, AttributeError, RecursionError):
        return table
    # Other tools pass the metadata on with fewer or more rows, and the range then means nothing.
    ranges = {name: values for name, values in ranges.items() if len(values) == table.estimated_rows()}
    return _PandasFile(table, ranges, zones) if ranges or zones else table


class _PandasFile(View):
    """A file with each of `ranges` added as a column, and the UTC columns in `zones` converted to those time zones."""

    def __init__(self, table: Table, ranges: Mapping[str, range], zones: Mapping[str, str]) -> None:
        super().__init__(table)
        self._ranges = ranges
        self._zones = zones
        self.columns = [*ranges, *table.columns]

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        stored = [name for name in request.columns if name not in self._ranges] or self._table.columns[:1]
        inner = replace(request, columns=tuple(stored))
        return (partial(self._chunk, decode, request.columns) for decode in self._table.chunks(inner))

    def _chunk(self, decode: Callable[[], Chunk], names: Sequence[str]) -> Chunk:
        chunk = decode()

        def values(name: str) -> pl.Series:
            if name in self._ranges:
                index = self._ranges[name][chunk.first_row : chunk.first_row + chunk.frame.height]
                return pl.Series(name, np.arange(index.start, index.stop, index.step))
            stored = chunk.frame[name]
            return stored.dt.convert_time_zone(self._zones[name]) if name in self._zones else stored

        return replace(chunk, frame=pl.DataFrame([values(name) for name in names]))
