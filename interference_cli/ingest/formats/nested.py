"""Read the fields inside a JSON, struct or map column as if they were columns."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.formats.tables import Chunk, Request, Table, View
from interference_cli.options.nesting import MAX_NESTING, is_json_too_deep, too_deep

FieldPath = tuple[str, ...]  # a column and then the keys that lead to a field in it, such as ("properties", "price")

_SAMPLE_ROWS = 4096  # how many rows are searched for the names of fields


class NestedTable(View):
    """A table with extra columns that are taken from inside its nested columns.

    Parameters
    ----------
    table
        The table with the nested columns.
    paths
        For the name of each extra column, the path to its field.
    """

    def __init__(self, table: Table, paths: Mapping[str, FieldPath]) -> None:
        super().__init__(table)
        self._paths = dict(paths)
        self.columns = [*table.columns, *paths]

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        stored = tuple(dict.fromkeys(self._paths.get(name, (name,))[0] for name in request.columns))
        inner = replace(request, columns=stored, numeric=request.numeric - self._paths.keys())
        return (partial(self._chunk, decode, request.columns) for decode in self._table.chunks(inner))

    def _chunk(self, decode: Callable[[], Chunk], names: Sequence[str]) -> Chunk:
        chunk = decode()
        paths = (self._paths.get(name, (name,)) for name in names)
        columns = [
            self._field(chunk, chunk.frame[column], keys).alias(name)
            for name, (column, *keys) in zip(names, paths, strict=True)
        ]
        return replace(chunk, frame=pl.DataFrame(columns))

    def _field(self, chunk: Chunk, values: pl.Series, keys: Sequence[str]) -> pl.Series:
        """Follow `keys` into a column of JSON text, structs or maps. A row that lacks the field gives null."""
        if not keys:
            return values
        if values.dtype == pl.String:
            self._require_json(chunk, values)
            return values.str.json_path_match("$" + "".join(f"[{json.dumps(key, ensure_ascii=False)}]" for key in keys))
        if isinstance(values.dtype, pl.Struct) and keys[0] in values.struct.fields:
            return self._field(chunk, values.struct.field(keys[0]), keys[1:])
        if (pairs := _as_pairs(values)) is not None:
            entry = pl.element().struct
            at_key = pairs.list.eval(entry.field("value").filter(entry.field("key") == keys[0])).list.first()
            return self._field(chunk, at_key, keys[1:])
        return pl.repeat(None, len(values), dtype=pl.String, eager=True)

    def _require_json(self, chunk: Chunk, values: pl.Series) -> None:
        """Refuse a damaged object, whose fields would otherwise pass for missing."""
        for row in (values.str.count_matches(r"[\[{]") > MAX_NESTING).arg_true():
            if is_json_too_deep(values[row].encode()):
                raise too_deep(f"{self.name}, {chunk.place(row)}, {values.name!r}")
        damaged = values.str.starts_with("{") & values.str.json_path_match("$").is_null()
        if damaged.any():
            place = chunk.place(int(damaged.arg_true()[0]))
            raise InputError(
                "bad_json", f"{self.name}, {place}: {values.name!r} is not valid JSON. Export it again, whole."
            )


def _as_pairs(values: pl.Series) -> pl.Series | None:
    """Return a map column as lists of (key, value) structs, or None if the column is not a map."""
    pairs = values.to_physical() if values.dtype.is_nested() else values
    is_map = isinstance(pairs.dtype, pl.List) and isinstance(pairs.dtype.inner, pl.Struct)
    return pairs if is_map and pairs.explode().struct.fields == ["key", "value"] else None


def sampled_paths(table: Table) -> list[FieldPath]:
    """Discover the nested fields in a table's first rows.

    Parameters
    ----------
    table
        The table to search.

    Returns
    -------
    list of tuple of str
        The path to each innermost field, in order of first appearance.

    Examples
    --------
    >>> from interference_cli.ingest.formats.in_memory import table_in_memory
    >>> sampled_paths(table_in_memory(pl.DataFrame({"properties": ['{"cart": {"price": 4.2}}']})))
    [('properties', 'cart', 'price')]
    """
    named_columns = tuple(dict.fromkeys(name for name in table.columns if name))
    decode = next(table.chunks(Request(named_columns, rows=_SAMPLE_ROWS)), None)
    if decode is None:
        return []
    paths: dict[FieldPath, None] = {}  # an ordered set
    for column in decode().frame.head(_SAMPLE_ROWS):
        if column.dtype.is_nested() or (column.dtype == pl.String and column.str.starts_with("{").any()):
            for value in column.to_list():
                paths |= dict.fromkeys(_paths_in(value, (column.name,)))
    return list(paths)


def _paths_in(value: Any, path: FieldPath) -> Iterator[FieldPath]:
    """Yield the path to each innermost field of `value`, which itself is at `path`."""
    if isinstance(value, str) and value.startswith("{"):
        with suppress(ValueError, RecursionError):
            value = json.loads(value)
    if isinstance(value, list) and all(isinstance(item, dict) and item.keys() == {"key", "value"} for item in value):
        value = {item["key"]: item["value"] for item in value}
    if isinstance(value, dict) and len(path) <= MAX_NESTING:
        for key, inner in value.items():
            yield from _paths_in(inner, (*path, str(key)))
    elif len(path) > 1:
        yield path
