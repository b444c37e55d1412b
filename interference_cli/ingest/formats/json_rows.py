"""JSON Lines, and a JSON array of records."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import polars as pl

from interference_cli.ingest.files.decoding import read_bytes, text_blocks
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.formats.in_memory import FrameTable
from interference_cli.ingest.formats.tables import Chunk, Request, Table, numbered_from

# Numbers keep their digits, as in a CSV. Python's own NaN is accepted too.
_parse = partial(json.loads, parse_float=str, parse_int=str, parse_constant=str)


def _records(block: bytes) -> list[dict[str, Any]]:
    return [_parse(line) for line in block.splitlines() if line.strip()]


def _keys(records: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record.keys()))  # noqa: SIM118 - a list must fail


def _frame(records: Sequence[dict[str, Any]], columns: Sequence[str]) -> pl.DataFrame:
    """The records as text columns. Writers leave out a key whose value is null."""

    def text(value: Any) -> str | None:
        return value if value is None or isinstance(value, str) else json.dumps(value)

    return pl.DataFrame(
        [pl.Series(name, [text(record.get(name)) for record in records], pl.String) for name in columns]
    )


def json_array(location: Location) -> Table:
    with explaining_read_errors(location.name):
        records = _parse(read_bytes(location))
        return FrameTable(location.name, _frame(records, _keys(records)))


class JsonLinesTable(Table):
    def __init__(self, location: Location, sample: bytes) -> None:
        self.location, self.name = location, location.name
        with explaining_read_errors(self.name):
            self.columns = _keys(_records(sample))

    def late_columns(self) -> list[str]:
        for block, _ in text_blocks(self.location, 2**22, quoted=False):
            with explaining_read_errors(self.name):
                self.columns += [key for key in _keys(_records(block)) if key not in self.columns]
        return self.columns

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        first = 0
        for block, _ in text_blocks(self.location, request.text_bytes, quoted=False):
            if block.strip():
                yield partial(self._chunk, block, first, request.columns)
            first += block.count(b"\n")

    def _chunk(self, block: bytes, first: int, columns: Sequence[str]) -> Chunk:
        try:
            return Chunk(pl.read_ndjson(block, infer_schema_length=None)[list(columns)], numbered_from(first))
        except pl.exceptions.PolarsError:  # NaN, a key of mixed types, or one that this block lacks
            with explaining_read_errors(self.name):
                return Chunk(_frame(_records(block), columns), numbered_from(first))
