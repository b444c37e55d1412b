"""Read JSON records. JSON Lines is read in chunks, and any other layout is loaded whole."""

import copy
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import polars as pl

from interference_cli.ingest.files.decoding import count_lines, read_bytes, require_room, wide_encoding
from interference_cli.ingest.files.locations import Location, explaining_read_errors, unsupported
from interference_cli.ingest.formats.in_memory import FrameTable
from interference_cli.ingest.formats.json_schemas import NoSchemaError, Schema
from interference_cli.ingest.formats.nested import FieldPath
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.ingest.formats.text_parts import TextTable
from interference_cli.options.nesting import MAX_NESTING, deep_lines, is_json_too_deep, too_deep
from interference_cli.scale.threads import parallel_map

# Numbers keep their digits, as in a CSV. Python's own NaN is accepted too.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_NOT_BLANK = re.compile(r"\S")
_KEY_SCAN_BYTES = 2**23  # the size of a block when a whole file is searched for keys
_MAX_POLARS_NESTING = 32  # its time grows with the cube of the depth, and in the end its stack overflows
_EXACT_FLOAT_LIMIT = 2**53  # from here on a float cannot hold every integer, so an id may have been rounded


def _parse_lines(block: bytes) -> list[dict[str, Any]]:
    return [_DECODER.decode(line.decode()) for line in block.splitlines() if line.strip()]


def _keys(records: Sequence[dict[str, Any]]) -> list[str]:
    """List the records' keys in order of first appearance. A record that is no object raises AttributeError."""
    return list(dict.fromkeys(key for record in records for key in record.keys()))  # noqa: SIM118 - a list must fail


def _text_frame(records: Sequence[dict[str, Any]], columns: Sequence[str]) -> pl.DataFrame:
    """Arrange records as columns of text. An absent key gives null, since writers often leave nulls out."""

    def text(value: Any) -> str | None:
        return value if value is None or isinstance(value, str) else json.dumps(value)

    return pl.DataFrame(
        [pl.Series(name, [text(record.get(name)) for record in records], pl.String) for name in columns]
    )


def json_table(location: Location, sample: bytes) -> Table:
    """Open a JSON file, as JSON Lines if each line of `sample`, its start, is a record. Otherwise parse all of it."""
    with suppress(ValueError, AttributeError, RecursionError):
        first, *rest = _parse_lines(sample)
        if first.keys() and (rest or not _is_envelope(first)):
            return JsonLinesTable(location, _keys([first, *rest]))
    with explaining_read_errors(location.name):
        text = _read_text(location)
        documents = []
        end = 0
        while start := _NOT_BLANK.search(text, end):
            document, end = _DECODER.raw_decode(text, start.start())
            documents.append(document)
        records = [record for document in documents for record in _records_in(document)]
        if not all(isinstance(record, dict) for record in records):
            raise unsupported(location.name, "JSON that is no list of records")
        keys = _keys(records)
        require_room(location, len(records) * len(keys))  # each key costs a cell in every record
        return _JsonDocument(location.name, _text_frame(records, keys))


def _is_shallow(name: str, block: bytes, first_row: int | None) -> bool:
    """Whether Polars can parse these lines quickly. One that is past the limit on nesting is refused."""
    if not deep_lines(block, _MAX_POLARS_NESTING):
        return True
    if rows := deep_lines(block, MAX_NESTING):
        raise too_deep(name if first_row is None else f"{name}, row {first_row + rows[0] + 1}")
    return False


def _is_envelope(document: Any) -> bool:
    """Whether the records are under `data`, as ClickHouse and pandas put them beside a schema."""
    return (
        isinstance(document, dict)
        and isinstance(document.get("data"), list)
        and bool({"meta", "schema", "columns"} & {*document})
    )


def _records_in(document: Any) -> list[Any]:
    """List the records of an array, an envelope or a single object. An envelope's rows may be arrays of values."""
    if not _is_envelope(document):
        return document if isinstance(document, list) else [document]
    names = document.get("columns") or [column.get("name") for column in document.get("meta", ())]
    return [dict(zip(names, row, strict=False)) if isinstance(row, list) else row for row in document["data"]]


class _JsonDocument(FrameTable):
    """JSON records that were loaded whole."""

    def complete_columns(self) -> list[str]:
        if absent := [name for name in self.other_parts_columns if name not in self.columns]:
            self.frame = self.frame.with_columns(pl.lit(None, pl.String).alias(name) for name in absent)
            self.columns += absent
        return self.columns


def _read_text(location: Location) -> str:
    content = read_bytes(location)
    encoding = wide_encoding(content)
    text = content.decode(encoding or "utf-8-sig")
    if is_json_too_deep(text.encode() if encoding else content):
        raise too_deep(location.name)
    return text


class JsonLinesTable(TextTable):
    """A file with one JSON record per line. Until `scan_all_columns` is called, `columns` has only the early keys."""

    def __init__(self, location: Location, columns: list[str]) -> None:
        self.location = location
        self.name = location.name
        self.columns = columns
        self._is_complete = False
        self._schema: Schema | None = None  # of all lines, if they have one

    def scan_all_columns(self) -> None:
        if self._is_complete:
            return
        try:
            self._schema = self._learn_schema()
            found = [list(self._schema.fields or ())]
        except NoSchemaError:
            found = list(parallel_map(self._keys_in, self.blocks(_KEY_SCAN_BYTES)))
        self.columns += [key for key in dict.fromkeys(key for keys in found for key in keys) if key not in self.columns]
        self._is_complete = True

    def _learn_schema(self) -> Schema:
        schema = Schema()

        def widened(task: tuple[Schema, bytes]) -> Schema:
            own, block = task
            own.widen(block)
            return own

        # Each block starts from a copy of what is known so far, so that threads share nothing.
        for own in parallel_map(widened, ((copy.deepcopy(schema), block) for block, _ in self.blocks(_KEY_SCAN_BYTES))):
            schema.merge(own)
        return schema

    def known_fields(self) -> list[FieldPath] | None:
        return self._schema.field_paths() if self._schema else None

    def _keys_in(self, text_block: tuple[bytes, bool]) -> list[str]:
        block, _ = text_block
        if _is_shallow(self.name, block, None):
            with suppress(pl.exceptions.PolarsError):
                return pl.scan_ndjson(block, infer_schema_length=None).collect_schema().names()
        with explaining_read_errors(self.name):
            return _keys(_parse_lines(block))

    def complete_columns(self) -> list[str]:
        self.scan_all_columns()
        self.columns += [key for key in self.other_parts_columns if key not in self.columns]
        return self.columns

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        first_row, dtypes = 0, self._dtypes(request)
        for block, _ in self.blocks(request.text_bytes):
            if not block.isspace():
                yield self.decoder(partial(self._chunk, block, columns=request.columns, dtypes=dtypes), first_row)
            first_row += count_lines(block)

    def _dtypes(self, request: Request) -> dict[str, Any] | None:
        """The types of the requested columns, if the schema settles them all."""
        fields = self._schema and self._schema.fields
        if not fields or not fields.keys() >= set(request.columns):
            return None
        dtypes = {
            name: fields[name].dtype([path[1:] for path in request.paths if path[0] == name])
            for name in request.columns
        }
        return None if any(dtype is None for dtype in dtypes.values()) else dtypes

    def _chunk(self, block: bytes, first_row: int, columns: Sequence[str], dtypes: dict[str, Any] | None) -> Chunk:
        """Parse a block with Polars, and fall back on Python's slower parser where Polars cannot be trusted."""
        if dtypes:
            with suppress(pl.exceptions.PolarsError):
                return Chunk.from_row(first_row, pl.read_ndjson(block, schema=dtypes))
        # Polars fails on NaN, on a key of mixed types and on one that this block lacks, and rounds wide integers.
        if _is_shallow(self.name, block, first_row):
            with suppress(pl.exceptions.PolarsError):
                frame = pl.read_ndjson(block, infer_schema_length=None)[list(columns)]
                if not any(column.dtype.is_float() and (column.abs() >= _EXACT_FLOAT_LIMIT).any() for column in frame):
                    return Chunk.from_row(first_row, frame)
        with explaining_read_errors(self.name):
            return Chunk.from_row(first_row, _text_frame(_parse_lines(block), columns))
