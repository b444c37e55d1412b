"""Read the columnar formats, Parquet and Arrow IPC, a few row groups or record batches at a time."""

import base64
import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import BINARY_GROWTH, read_bytes
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.formats.arrow_types import from_arrow
from interference_cli.ingest.formats.in_memory import FrameTable
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.ingest.formats.views import DeltaFile, with_pandas_metadata

_SPLIT_ROWS = 2**22  # a larger Parquet file is divided among workers, in splits of about this many rows
_READ_BUFFER_BYTES = 2**20
_MAX_CHUNKS_PER_READ = 2  # a row group that is larger than this many chunks is streamed, and not read at once


class _RowGroup(NamedTuple):
    number: int
    first_row: int
    rows: int


def _seekable(location: Location, magic: bytes) -> Location:
    """Return the file in a form that allows random access. If it does not start with `magic`, unpack it to memory."""
    with explaining_read_errors(location.name), location.open() as raw:
        if raw.read(len(magic)) == magic:
            return location
    return replace(location, content=read_bytes(location, growth=BINARY_GROWTH))


def _batch_to_chunk(name: str, batch: Any, first_row: int) -> Chunk:
    with explaining_read_errors(name):
        batch.validate(full=True)
    return Chunk.from_row(first_row, from_arrow(batch, name))


def _parquet_file(file: Any, **options: Any) -> Any:
    from pyarrow import parquet

    # In nanoseconds, a placeholder such as 9999-12-31 would wrap around to another date.
    return parquet.ParquetFile(file, coerce_int96_timestamp_unit="us", **options)


def _int96_instants(metadata: Any) -> set[str]:
    """List the columns that hold INT96 timestamps, as Spark and Hive write them. They are in UTC, but do not say so.

    PyArrow can write clock times in that type too, and then records that they have no zone.
    """
    import pyarrow

    paths = [column.path for column in metadata.schema if column.physical_type == "INT96"]
    schema = metadata.schema.to_arrow_schema() if paths else []
    names = [field.name for field in schema if any(f"{path}.".startswith(f"{field.name}.") for path in paths)]
    if names and (stored := (metadata.metadata or {}).get(b"ARROW:schema")):
        written = pyarrow.ipc.read_schema(pyarrow.py_buffer(base64.b64decode(stored)))
        return {field.name for field in written if field.name in names and "tz=" in str(field.type)}
    return set(names)


def _in_utc(values: pl.Series) -> pl.Series:
    """Mark a column's timestamps as being in UTC, those in its structs too."""
    if isinstance(values.dtype, pl.Struct):
        return pl.DataFrame([_in_utc(field) for field in values.struct.unnest()]).to_struct(values.name)
    is_naive = isinstance(values.dtype, pl.Datetime) and not values.dtype.time_zone
    return values.dt.replace_time_zone("UTC") if is_naive else values


class ParquetTable(Table):
    """A Parquet file, or the split of one that consists of the row groups in `groups`."""

    def __init__(self, location: Location) -> None:
        self.location = _seekable(location, b"PAR1")
        self.name = location.name
        self.groups: list[_RowGroup] = []
        with explaining_read_errors(self.name), self.location.open() as file:
            reader = _parquet_file(file)
            self.schema = reader.schema_arrow
            self.instants = _int96_instants(reader.metadata)
            self.metadata = reader.metadata
            self.columns = self.schema.names
            first_row = 0
            for number in range(self.metadata.num_row_groups):
                self.groups.append(_RowGroup(number, first_row, self.metadata.row_group(number).num_rows))
                first_row += self.groups[-1].rows

    def _consecutive_groups(self, rows: int) -> list[list[_RowGroup]]:
        """Divide the row groups into runs of at most `rows` rows. A larger row group is a run of its own."""
        runs: list[list[_RowGroup]] = []
        for group in self.groups:
            if not runs or group.first_row + group.rows - runs[-1][0].first_row > rows:
                runs.append([])
            runs[-1].append(group)
        return runs

    def estimated_rows(self) -> int:
        return sum(group.rows for group in self.groups)

    def splits(self) -> list[Table]:
        parts: list[Table] = []
        for run in self._consecutive_groups(_SPLIT_ROWS):
            part = copy.copy(self)
            part.groups = run
            part.metadata = None  # a large footer is cheaper to read again than to send
            parts.append(part)
        return parts if len(parts) > 1 else [self]

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        with explaining_read_errors(self.name), self.location.open() as file:
            # Unbuffered, a row group too large to decode at once would still be read at once.
            reader = _parquet_file(file, metadata=self.metadata, buffer_size=_READ_BUFFER_BYTES, pre_buffer=False)
            for run in self._consecutive_groups(request.rows):
                number, first_row, rows = run[0]
                if rows <= _MAX_CHUNKS_PER_READ * request.rows:
                    yield partial(self._read_groups, reader.metadata, run, request.columns)
                    continue
                for batch in reader.iter_batches(request.rows, [number], list(request.columns)):
                    yield partial(self._to_chunk, batch, first_row)
                    first_row += batch.num_rows

    def _read_groups(self, metadata: Any, run: list[_RowGroup], columns: tuple[str, ...]) -> Chunk:
        with explaining_read_errors(self.name), self.location.open() as file:
            reader = _parquet_file(file, metadata=metadata, pre_buffer=False, page_checksum_verification=True)
            table = reader.read_row_groups([group.number for group in run], list(columns), use_threads=False)
        return self._to_chunk(table, run[0].first_row)

    def _to_chunk(self, batch: Any, first_row: int) -> Chunk:
        chunk = _batch_to_chunk(self.name, batch, first_row)
        marked = [_in_utc(column) for column in chunk.frame if column.name in self.instants]
        return replace(chunk, frame=chunk.frame.with_columns(marked)) if marked else chunk


class ArrowIpcTable(Table):
    """An Arrow IPC file, in either the streaming format or the random-access one."""

    def __init__(self, location: Location, is_stream: bool) -> None:
        self.location = _seekable(location, b"\xff\xff\xff\xff" if is_stream else b"ARROW1")
        self.name = location.name
        self.is_stream = is_stream
        with explaining_read_errors(self.name), self.location.open() as file:
            self.schema = self._reader(file).schema
        self.columns = self.schema.names

    def estimated_rows(self) -> int:
        with explaining_read_errors(self.name), self.location.open_for_streaming() as file:
            return sum(batch.num_rows for batch in self._batches(file))

    def _batches(self, file: Any) -> Iterator[Any]:
        reader = self._reader(file)
        return iter(reader) if self.is_stream else map(reader.get_batch, range(reader.num_record_batches))

    def _reader(self, file: Any) -> Any:
        from pyarrow import ipc

        return ipc.open_stream(file) if self.is_stream else ipc.open_file(file)

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        first_row = 0
        with explaining_read_errors(self.name), self.location.open_for_streaming() as file:
            for batch in self._batches(file):
                for start in range(0, batch.num_rows, request.rows):
                    part = batch.select(list(request.columns)).slice(start, request.rows)
                    yield partial(_batch_to_chunk, self.name, part, first_row + start)
                first_row += batch.num_rows


def columnar_table(location: Location, head: bytes) -> Table:
    """Open a Parquet or Arrow file that starts with `head`, and apply its Delta log entry or its pandas metadata."""
    is_parquet = head.startswith(b"PAR1")
    is_stream = not head.startswith(b"ARROW1")
    try:
        table = ParquetTable(location) if is_parquet else ArrowIpcTable(location, is_stream)
    except InputError as error:
        if "more than 64 bits" not in error.message:
            raise
        # Polars writes integers of 128 bits, which PyArrow cannot even list.
        read: Callable[[bytes], pl.DataFrame]
        if is_parquet:
            read = pl.read_parquet
        elif is_stream:
            read = pl.read_ipc_stream
        else:
            read = pl.read_ipc
        with explaining_read_errors(location.name):
            return FrameTable(location.name, read(read_bytes(location, growth=BINARY_GROWTH)))
    return DeltaFile(table, location.entry) if location.entry else with_pandas_metadata(table, table.schema)
