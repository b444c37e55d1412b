"""Read the fields inside a JSON, struct or map column as if they were columns."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.formats.tables import Chunk, Request, Table, View
from interference_cli.options.nesting import MAX_NESTING, is_json_too_deep, too_deep

FieldPath = tuple[str, ...]  # a column and then the keys that lead to a field in it, such as ("properties", "price")

_SAMPLE_ROWS = 4096  # how many of a table's first rows are searched for the names of fields
_PARSED_ROWS = 256  # how many evenly spaced rows of a chunk's JSON text are parsed for the names of fields
# GA4 stores each parameter in whichever of these fits it, so a price of 20 and one of 19.99 are in different fields.
TYPED_FIELDS = ("int_value", "double_value", "float_value", "string_value")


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
        paths = tuple(self._paths.get(name, (name,)) for name in request.columns)
        inner = replace(request, columns=stored, numeric=request.numeric - self._paths.keys(), paths=paths)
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
            return _as_one_value(values)
        if values.dtype == pl.String:
            self._require_json(chunk, values)
            return _as_one_value(_json_field(values, keys))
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


def _json_field(text: pl.Series, keys: Sequence[str]) -> pl.Series:
    """Follow `keys` into JSON text. An array of {"key": ..., "value": ...} is a map, and a string may be JSON too."""
    for key in keys:
        quoted = json.dumps(key, ensure_ascii=False)
        field = text.str.json_path_match(f"$[{quoted}]")
        if (is_array := text.str.starts_with("[").fill_null(False)).any():
            field = text.str.json_path_match(f"$[?(@.key == {quoted})].value").zip_with(is_array, field)
        text = field
    return text


def _as_one_value(values: pl.Series) -> pl.Series:
    """Merge the `TYPED_FIELDS` of a struct or a JSON object into one column. Other columns are left as they are."""
    if isinstance(values.dtype, pl.Struct):
        fields = [values.struct.field(name) for name in TYPED_FIELDS if name in values.struct.fields]
    elif values.dtype == pl.String and values.str.starts_with("{").any():
        fields = [_json_field(values, [name]) for name in TYPED_FIELDS]
        fields = fields if any(field.count() for field in fields) else []
    else:
        fields = []
    if not fields:
        return values
    filled = [field for field in fields if field.count()] or fields[:1]
    if len(filled) > 1:
        dtype = pl.Float64 if all(field.dtype.is_numeric() for field in filled) else pl.String
        filled = [field.cast(dtype) for field in filled]
    return pl.select(pl.coalesce(filled)).to_series()


def _as_pairs(values: pl.Series) -> pl.Series | None:
    """Return a map column as lists of (key, value) structs, or None if the column is not a map."""
    pairs = values.to_physical() if values.dtype.is_nested() else values
    if not (isinstance(pairs.dtype, pl.List) and isinstance(pairs.dtype.inner, pl.Struct)):
        return None
    return pairs if {field.name for field in pairs.dtype.inner.fields} == {"key", "value"} else None


def is_nested(values: pl.Series) -> bool:
    """Whether a column holds structs, maps or lists, or JSON text for objects or maps."""
    if values.dtype == pl.String:
        return bool((values.str.starts_with("{") | values.str.starts_with("[{")).any())
    return values.dtype.is_nested()


def is_filled(values: pl.Series) -> pl.Series:
    """Which cells hold a value, and not a null or a database's mark for one."""
    if values.dtype == pl.String:
        return values.is_not_null() & ~values.is_in(["", "\\N", "NULL", "null", "NA", "NaN"]).fill_null(False)
    return values.fill_nan(None).is_not_null() if values.dtype.is_float() else values.is_not_null()


def is_plain(values: pl.Series) -> bool:
    """Whether a column's type is one that can be read as text."""
    return not (values.dtype.is_nested() or values.dtype == pl.Object or isinstance(values.dtype, pl.BaseExtension))


def first_rows(table: Table) -> list[pl.Series]:
    """The first `_SAMPLE_ROWS` rows of each named column, except those that cannot be read, which no run may need."""

    def read(*names: str) -> list[pl.Series]:
        decode = next(table.chunks(Request(names, rows=_SAMPLE_ROWS)), None)
        return decode().frame.head(_SAMPLE_ROWS).get_columns() if decode else []

    names = list(dict.fromkeys(name for name in table.columns if name))
    with suppress(InputError):
        return read(*names) if names else []
    columns = []
    for name in names:
        with suppress(InputError):
            columns += read(name)
    return columns


def field_paths(values: pl.Series, sought: Collection[str] = ()) -> list[FieldPath]:
    """Discover the fields in a nested column.

    Parameters
    ----------
    values : shape (rows,)
        The column.
    sought
        Keys that must not be missed, in lower case. Of JSON text, only some rows are parsed for the others.

    Returns
    -------
    list of tuple of str
        The path to each innermost field.

    Examples
    --------
    >>> field_paths(pl.Series("properties", ['{"cart": {"price": 4.2}}']))
    [('properties', 'cart', 'price')]
    """
    return list(dict.fromkeys(_paths_in_column(values, (values.name,), sought)))


def _paths_in_column(values: pl.Series, path: FieldPath, sought: Collection[str]) -> Iterator[FieldPath]:
    if isinstance(values.dtype, pl.Struct) and not set(values.struct.fields) & set(TYPED_FIELDS):
        for field in values.struct.unnest():
            yield from _paths_in_column(field, (*path, field.name), sought)
    elif (pairs := _as_pairs(values)) is not None:
        entries = pairs.explode().struct.unnest().drop_nulls("key")
        for (key,), group in entries.group_by("key", maintain_order=True):
            yield from _paths_in_column(group["value"], (*path, str(key)), sought)
    elif values.dtype == pl.String and is_nested(values):
        for text in _rows_to_parse(values.drop_nulls(), sought):
            yield from (found for found, _ in fields_in(text, path) if len(found) > 1)
    elif len(path) > 1:
        yield path


def _rows_to_parse(text: pl.Series, sought: Collection[str]) -> Iterator[str]:
    """Some evenly spaced rows, and the first that mentions each of the sought keys."""
    yield from text.gather_every(len(text) // _PARSED_ROWS + 1)
    missing = [f'{start}{key}"' for key in sought for start in ('"', '"$')]
    while missing and len(text):
        row = text.head(1).item()  # a key that one row has is usually in all, so it leaves the search at once
        yield row
        missing = [key for key in missing if key not in row.lower()]
        text = text.slice(1)
        text = text.filter(text.str.contains_any(missing, ascii_case_insensitive=True))


def fields_in(value: Any, path: FieldPath) -> Iterator[tuple[FieldPath, Any]]:
    """Yield the path and the value of each innermost field of one cell, which itself is at `path`."""
    pending = [(path, value)]
    while pending:
        path, value = pending.pop()
        if isinstance(value, str) and value.startswith(("{", "[")):
            with suppress(ValueError, RecursionError):
                value = json.loads(value)
        if isinstance(value, list) and all(
            isinstance(item, dict) and item.keys() == {"key", "value"} for item in value
        ):
            value = {str(item["key"]): item["value"] for item in value}
        if not isinstance(value, dict) or len(path) > MAX_NESTING:
            yield path, value
        elif typed := [value[name] for name in TYPED_FIELDS if name in value]:
            yield path, next((inner for inner in typed if inner is not None), None)
        else:
            pending += [((*path, str(key)), inner) for key, inner in reversed(value.items())]
