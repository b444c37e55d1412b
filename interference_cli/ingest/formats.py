"""Recognising a file's format by its content, and the readers of the formats that carry their own types."""

import copy
import csv
import io
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from typing import Any

import polars as pl

from interference_cli.errors import InputError, UsageError, listing
from interference_cli.ingest.delimited import DelimitedTable, HeaderFinder
from interference_cli.ingest.locations import Location, is_path, locate, reading
from interference_cli.ingest.streams import HEAD_BYTES, read_bytes, text_blocks
from interference_cli.ingest.tables import Chunk, FrameTable, Request, Table, numbered_from
from interference_cli.paths import is_writers_own
from interference_cli.scale.local import LocalRunner

_SPLIT_ROWS = 2**22
_SMALL_PARQUET_BYTES = 2**20  # read in one go by Polars, which spares a small run the import of PyArrow


def open_tables(sources: Sequence[Any], find_header: HeaderFinder, runner: LocalRunner) -> list[Table]:
    """Every table behind the sources. Empty parts are passed over, and a file named twice is read once."""
    paths = [source for source in sources if is_path(source)]
    paths = [path for path in paths if not is_writers_own(os.fspath(path))] or paths
    locations = {location.path: location for path in paths for location in locate(path, runner)}
    tables = [table for location in locations.values() if (table := open_table(location, find_header))]
    tables += [table_in_memory(source) for source in sources if not is_path(source)]
    if not tables:
        raise InputError("empty", f"{', '.join(map(str, paths[:3]))}: empty. Check that the export finished.")
    return tables


def table_in_memory(source: Any) -> Table:
    if isinstance(source, Table):
        return source
    if type(source).__module__.partition(".")[0] == "pandas":
        return FrameTable("the table", _from_pandas(source))
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if isinstance(source, pl.DataFrame) or hasattr(source, "__arrow_c_stream__"):
        return FrameTable("the table", source if isinstance(source, pl.DataFrame) else pl.DataFrame(source))
    raise UsageError("bad_data", f"Expected a path or a Polars, Arrow or pandas table; got {type(source).__name__}.")


def _from_pandas(frame: Any) -> pl.DataFrame:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    if frame.columns.has_duplicates:
        raise InputError("ambiguous_column", f"the table: some columns share a name ({listing(frame.columns)}).")

    def converted(column: Any) -> pl.Series:
        try:
            return pl.Series(pl.from_pandas(column))
        except (TypeError, ValueError, OverflowError):  # Python objects of mixed types
            return pl.Series([None if gap else str(value) for value, gap in zip(column, column.isna(), strict=True)])

    return pl.DataFrame({str(name): converted(column) for name, column in frame.items()})


def open_table(location: Location, find_header: HeaderFinder) -> Table | None:
    """None for a file with nothing in it."""
    head = read_bytes(location, HEAD_BYTES)
    table: Table | None
    if head.startswith(b"PAR1"):
        table = _parquet(location)
    elif head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        table = ArrowTable(location, is_stream=not head.startswith(b"ARROW1"))
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = _workbook(location, find_header)
    else:
        table = _text(location, find_header)
    if table is None or not table.columns:
        return None
    table.partition = location.partition
    return table


def _text(location: Location, find_header: HeaderFinder) -> Table | None:
    sample = b""
    for block, _ in text_blocks(location, HEAD_BYTES, quoted=False):
        sample += block
        if len(sample) >= HEAD_BYTES // 2 and sample.count(b"\n") > 2:
            break
    if not sample.strip():
        return None
    if re.match(rb'\s*\{\s*"', sample):
        return JsonLinesTable(location, sample)
    if re.match(rb"\s*\[\s*\{", sample):
        with reading(location.name):
            return FrameTable(location.name, pl.read_json(read_bytes(location), infer_schema_length=None))
    return DelimitedTable(location, sample.decode(), find_header)


def _seekable(location: Location, magic: bytes) -> Location:
    """Columnar files need random access, which a compressed wrapper does not give."""
    with reading(location.name), location.open() as raw:
        return location if raw.read(len(magic)) == magic else replace(location, content=read_bytes(location))


def _parquet(location: Location) -> Table:
    return ParquetTable(_seekable(location, b"PAR1"))


class ParquetTable(Table):
    def __init__(self, location: Location) -> None:
        self.location, self.name, self.size = location, location.name, location.size
        self.groups: list[tuple[int, int, int]] = []  # number, first row and rows; none for a small file
        with reading(self.name):
            if location.size <= _SMALL_PARQUET_BYTES:
                self.columns = list(pl.read_parquet_schema(self._content()))
                return
            from pyarrow import parquet

            with location.open() as file:
                metadata = parquet.read_metadata(file)
            self.columns = metadata.schema.to_arrow_schema().names
        first = 0
        for number in range(metadata.num_row_groups):
            self.groups.append((number, first, metadata.row_group(number).num_rows))
            first += self.groups[-1][2]

    def _content(self) -> io.BytesIO:
        with self.location.open() as file:
            return io.BytesIO(file.read())

    def _runs(self, rows: int) -> list[list[tuple[int, int, int]]]:
        runs: list[list[tuple[int, int, int]]] = []
        for group in self.groups:
            if not runs or group[1] + group[2] - runs[-1][0][1] > rows:
                runs.append([])
            runs[-1].append(group)
        return runs

    def splits(self) -> list[Table]:
        parts = []
        for run in self._runs(_SPLIT_ROWS):
            parts.append(copy.copy(self))
            parts[-1].groups = run
        return [*parts] or [self]

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        if not self.groups:
            yield partial(self._whole, request.columns)
        for run in self._runs(request.rows):
            if run[0][2] > 2 * request.rows:
                yield from self._streamed(run[0], request)
            else:
                yield partial(self._run, run, request.columns)

    def _whole(self, columns: tuple[str, ...]) -> Chunk:
        with reading(self.name):
            return Chunk(
                pl.read_parquet(self._content(), columns=[*map(self.columns.index, columns)]), numbered_from(0)
            )

    def _run(self, run: list[tuple[int, int, int]], columns: tuple[str, ...]) -> Chunk:
        first, rows = run[0][1], sum(group[2] for group in run)
        with reading(self.name):
            if self.location.is_remote or self.location.content is not None:
                from pyarrow import parquet

                with self.location.open() as file:
                    frame = pl.DataFrame(parquet.ParquetFile(file).read_row_groups([g[0] for g in run], list(columns)))
            else:
                scan = pl.scan_parquet(self.location.path, glob=False, hive_partitioning=False).slice(first, rows)
                frame = scan.select(pl.nth(self.columns.index(name)) for name in columns).collect()
        return Chunk(frame, numbered_from(first))

    def _streamed(self, group: tuple[int, int, int], request: Request) -> Iterator[Callable[[], Chunk]]:
        """A row group too large to decode at once."""
        from pyarrow import parquet

        number, first, _ = group
        with reading(self.name), self.location.open() as file:
            reader = parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
            for batch in reader.iter_batches(request.rows, [number], list(request.columns)):
                yield partial(_from_arrow, self.name, batch, first)
                first += batch.num_rows


def _from_arrow(name: str, batch: Any, first: int) -> Chunk:
    with reading(name):
        batch.validate(full=True)
        return Chunk(pl.DataFrame(batch), numbered_from(first))


class ArrowTable(Table):
    def __init__(self, location: Location, is_stream: bool) -> None:
        self.location = _seekable(location, b"\xff\xff\xff\xff" if is_stream else b"ARROW1")
        self.name, self.size, self.is_stream = location.name, location.size, is_stream
        with reading(self.name), self.location.open() as file:
            self.columns = self._reader(file).schema.names

    def _reader(self, file: Any) -> Any:
        from pyarrow import ipc

        return ipc.open_stream(file) if self.is_stream else ipc.open_file(file)

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        first = 0
        with reading(self.name), self.location.open() as file:
            reader = self._reader(file)
            for batch in reader if self.is_stream else map(reader.get_batch, range(reader.num_record_batches)):
                for start in range(0, batch.num_rows, request.rows):
                    part = batch.select(list(request.columns)).slice(start, request.rows)
                    yield partial(_from_arrow, self.name, part, first + start)
                first += batch.num_rows


class JsonLinesTable(Table):
    def __init__(self, location: Location, sample: bytes) -> None:
        self.location, self.name, self.size = location, location.name, location.size
        self.columns = self._parsed(sample).columns

    def _parsed(self, block: bytes) -> pl.DataFrame:
        with reading(self.name):
            return pl.read_ndjson(block, infer_schema_length=None)

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        def decode(block: bytes, first: int) -> Chunk:
            frame = self._parsed(block)
            # Writers leave out a key whose value is null, perhaps for a whole block.
            absent = pl.Series([None] * frame.height, dtype=pl.String)
            columns = {name: frame.get_column(name, default=absent) for name in request.columns}
            return Chunk(pl.DataFrame(columns), numbered_from(first))

        first = 0
        for block, _ in text_blocks(self.location, request.rows * 16, quoted=False):
            if block.strip():
                yield partial(decode, block, first)
            first += block.count(b"\n")


def _workbook(location: Location, find_header: HeaderFinder) -> Table | None:
    """A sheet becomes CSV, so that titles, blank rows and numbers kept as text follow the same rules."""
    from python_calamine import CalamineWorkbook

    content = read_bytes(location)
    if content.startswith(b"PK") and b"PK\x05\x06" in content and not re.search(rb"xl/|mimetype", content):
        raise InputError(
            "unsupported", f"{location.name}: a zip archive of several files. Unpack it and name the folder."
        )
    sheets = {}
    with reading(location.name):
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in workbook.sheet_names:
            text = io.StringIO()
            rows = workbook.get_sheet_by_name(name).to_python()
            csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
            if data := text.getvalue().encode():
                sheets[name] = _text(Location(location.name, location.path, len(data), data), find_header)
    tables = {name: table for name, table in sheets.items() if isinstance(table, DelimitedTable)}
    best = max((table.header.known for table in tables.values()), default=0)
    fitting = [name for name, table in tables.items() if table.header.known == best]
    if len(fitting) > 1:
        raise InputError(
            "ambiguous_sheet",
            f"{location.name}: the sheets {listing(fitting)} could each be the data. Save each as its own file, and "
            "name those to use.",
        )
    return tables[fitting[0]] if fitting else None


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # Past 15 digits a spreadsheet has already rounded a number. This spelling gets such an id refused.
        return f"{value:.16E}" if abs(value) >= 1e15 else repr(value).removesuffix(".0")
    return value.isoformat(" ") if isinstance(value, datetime) else str(value)
