"""Learning every key and type of a file of JSON lines, without parsing most of it.

A few lines are parsed into a schema. The lines that fit a schema are a regular language, and matching those is ten
times faster than inferring their types. Only lines that do not match are parsed, to widen the schema.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from interference_cli.ingest.formats.nested import TYPED_FIELDS, FieldPath

# Past any of these limits the file has no schema, and each of its blocks is parsed on its own.
_MAX_DEPTH = 8
_MAX_KEYS = 400  # more are likely ids that serve as keys
_MAX_ROUNDS = 8  # of widening, for one block
_PARSED_LINES = 64  # in each round

_CHARACTERS = r'(?:[^"\\\n]|\\.)*"'
_PATTERNS = {
    "boolean": "true|false",
    "integer": r"-?[0-9]{1,15}",  # a float holds these exactly
    "long integer": r"-?[0-9]{16,18}",
    "float": r"-?[0-9]{1,15}(?:\.[0-9]+(?:[eE]-[0-9]+)?|[eE]-[0-9]+)",
    "other number": r"-?[0-9][0-9.eE+-]*",
    "text": rf'"(?:"|(?:[^"\\\n{{\[]|\\.){_CHARACTERS})',
    "json text": rf'"[{{\[]{_CHARACTERS}',
}
_DTYPES: dict[frozenset[str], Any] = {
    frozenset(kinds): dtype
    for dtype, choices in (
        (pl.Null, [[]]),
        (pl.Boolean, [["boolean"]]),
        (pl.Int64, [["integer"], ["long integer"], ["integer", "long integer"]]),
        (pl.Float64, [["float"], ["integer", "float"]]),
        (pl.String, [["text"], ["json text"], ["text", "json text"]]),
    )
    for kinds in choices
}


class NoSchemaError(Exception):
    """The lines are too varied for a schema, or are not plain JSON records."""


class _Number(str):
    """A number as it was written."""


@dataclass
class Schema:
    """The values that one place in the records has had: kinds of plain value, an object's fields, an array's items."""

    kinds: set[str] = field(default_factory=set)
    fields: "dict[str, Schema] | None" = None
    items: "Schema | None" = None

    def widen(self, block: bytes) -> None:
        """Take in all the lines of a block, or raise `NoSchemaError`."""
        try:
            text = pl.Series([block]).cast(pl.String)
            if self.fields and text.str.contains(rf"\A(?:{self._line()}\n)*\z").item():
                return
            lines = text.str.split("\n").explode()
            for _ in range(_MAX_ROUNDS):
                lines = lines.filter(~lines.str.contains(rf"\A{self._line()}\z"))
                if lines.is_empty():
                    return
                for line in lines.gather_every(len(lines) // _PARSED_LINES + 1):
                    if not isinstance(record := json.loads(line, parse_int=_Number, parse_float=_Number), dict):
                        raise NoSchemaError
                    self._add(record, depth=0)
                if self._key_count() > _MAX_KEYS:
                    break
        except (ValueError, RecursionError, pl.exceptions.PolarsError):
            pass
        raise NoSchemaError

    def merge(self, other: "Schema") -> None:
        self.kinds |= other.kinds
        if other.fields is not None:
            self.fields = self.fields or {}
            for key, inner in other.fields.items():
                self.fields.setdefault(key, Schema()).merge(inner)
        if other.items:
            self.items = self.items or Schema()
            self.items.merge(other.items)

    def dtype(self, wanted: Sequence[FieldPath] = ()) -> Any:
        """The type that Polars would infer, with only the `wanted` fields if there are any. None if it is in doubt."""
        if self.items or (self.fields is not None and self.kinds):
            return None
        if self.fields is None:
            return _DTYPES.get(frozenset(self.kinds))
        keys = {path[0] for path in wanted} & self.fields.keys() if all(wanted) else set()
        inner = {
            key: own.dtype([path[1:] for path in wanted if keys and path[0] == key])
            for key, own in self.fields.items()
            if key in keys or not keys
        }
        return pl.Struct(inner) if inner and all(dtype is not None for dtype in inner.values()) else None

    def field_paths(self) -> list[FieldPath] | None:
        """The paths of the records' nested fields, as `nested.field_paths` gives them. None if that takes the rows."""
        leaves = list(self._leaves(()))
        if any(own.items or "json text" in own.kinds or (own.fields and own.kinds) for _, own in leaves):
            return None
        return [path for path, _ in leaves if len(path) > 1]

    def _leaves(self, path: FieldPath) -> "Iterator[tuple[FieldPath, Schema]]":
        if self.fields is None or self.kinds or self.items or (path and self.fields.keys() & TYPED_FIELDS):
            yield path, self
        else:
            for key, inner in self.fields.items():
                yield from inner._leaves((*path, key))

    def _add(self, value: Any, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise NoSchemaError
        if isinstance(value, dict):
            self.fields = self.fields or {}
            for key, inner in value.items():
                self.fields.setdefault(key, Schema())._add(inner, depth + 1)
        elif isinstance(value, list):
            self.items = self.items or Schema()
            for inner in value:
                self.items._add(inner, depth + 1)
        elif isinstance(value, float):  # NaN or Infinity
            raise NoSchemaError
        elif value is not None:
            written = value if isinstance(value, _Number) else json.dumps(value)
            self.kinds.add(next(kind for kind, pattern in _PATTERNS.items() if re.fullmatch(pattern, written)))

    def _key_count(self) -> int:
        inner = [*(self.fields or {}).values(), *([self.items] if self.items else [])]
        return len(inner) + sum(own._key_count() for own in inner)

    def _line(self) -> str:
        return rf"[ \t\r]*(?:{self._object()}[ \t\r]*)?"

    def _object(self) -> str:
        members = []
        for key, inner in (self.fields or {}).items():
            spellings = {pl.escape_regex(json.dumps(key, ensure_ascii=only_ascii)) for only_ascii in (False, True)}
            members.append(f"(?:{'|'.join(sorted(spellings))}) *: *{inner._value()}")
        return rf"\{{ *(?:(?:{'|'.join(members)}) *,? *)*\}}" if members else r"\{ *\}"

    def _value(self) -> str:
        """A pattern for these values. It is lax about commas, which the parser checks when it reads the rows."""
        choices = ["null", *(_PATTERNS[kind] for kind in sorted(self.kinds))]
        if self.fields is not None:
            choices.append(self._object())
        if self.items:
            choices.append(rf"\[ *(?:{self.items._value()} *(?:, *)?)*\]")
        return f"(?:{'|'.join(choices)})"
