"""Finding a log table's columns, by the names that the user gave or those that experiment platforms use."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import PurePath

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.formats.columns import matching_columns, plain_name
from interference_cli.ingest.formats.nested import FieldPath, NestedTable, field_paths, first_rows, is_filled, is_nested
from interference_cli.ingest.formats.tables import Chunk, Table
from interference_cli.ingest.logs.tables import names as usual
from interference_cli.ingest.ramp.layouts import scan_jobs
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.scale.local import LocalRunner
from interference_cli.text import listing

# The start of the name that a warehouse gives to a field when it makes a column of it.
_FLATTENED = re.compile(r"(?i)((event_)?(properties|params)|context(_traits)?)_")
# As the key of a field, each of these usually means something else: "kg", an email's subject, a test account.
_VAGUE_KEYS = ("unit", "subject", "test", "flag", "feature", "day", "date", "enabled")
_ROLE_NAMES = (
    *(*usual.UNITS, *usual.TIMES, *usual.ARMS, *usual.EXPERIMENTS, *usual.FLAGS, *usual.HOLDBACKS),
    *(*usual.EVENT_KINDS, *usual.EVENT_IDS, *usual.CURRENCIES, "value", "revenue", "amount", "price", "total"),
)
_SOUGHT_KEYS = tuple({name.lstrip("$").replace("_", gap) for name in _ROLE_NAMES for gap in ("_", "", " ")})


def alternative_names(option: str | None) -> list[str]:
    """A column option's names. Tables may name a column differently, so it can list several."""
    return [] if option is None else list(dict.fromkeys([option, *map(str.strip, option.split(","))]))


def parent_of(column: str) -> str:
    """The path of the object that holds a field, or nothing for a column."""
    return column.rpartition(".")[0]


def _chunk_paths(layout: Layout, decode: Callable[[], Chunk]) -> tuple[None, list[FieldPath]]:
    return None, [path for column in decode().frame for path in field_paths(column, _SOUGHT_KEYS)]


class ColumnFinder:
    """Finds one table's columns, and remembers which of them are fields inside another."""

    def __init__(self, table: Table, runner: LocalRunner) -> None:
        self.source = table
        self.runner = runner
        self._paths: dict[str, FieldPath] = {}

    @property
    def table(self) -> Table:
        """The table, with each field that has been found as a column of its own."""
        return NestedTable(self.source, self._paths) if self._paths else self.source

    @cached_property
    def columns(self) -> list[str]:
        self.source.scan_all_columns()  # a holdback or an event's id may be left out of the first rows
        return self.source.all_columns

    @cached_property
    def sample(self) -> dict[str, pl.Series]:
        """The first rows of each column."""
        self.source.scan_all_columns()
        return {column.name: column for column in first_rows(self.source)}

    @cached_property
    def fields(self) -> dict[str, FieldPath]:
        """The nested fields, by dotted name. All rows are searched, since the first may be of other kinds of event."""
        nested = [
            name
            for name, values in self.sample.items()
            if is_nested(values) or (values.dtype in (pl.String, pl.Null) and not is_filled(values).any())
        ]
        if not nested:
            return {}
        if (known := self.source.known_fields()) is not None:
            return {".".join(path): path for path in known}
        layout = Layout(self.source, nested[0], None, None, {}, {name: name for name in nested}, {})
        _, found = self.runner.scan(scan_jobs([layout], _chunk_paths), "Finding fields")
        return {".".join(path): path for paths in found for path in paths}

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        """The fields, nested or flattened, by their last key and by their last two: `user.id` is a `user_id` too."""
        paths = {name: _FLATTENED.sub(r"\1.", name, count=1).split(".") for name in self.columns}
        found: dict[str, list[str]] = {}
        for name, path in sorted((paths | self.fields).items(), key=lambda item: len(item[1])):
            for start in (-1, -2) if len(path) > 1 else ():
                found.setdefault(plain_name("".join(path[start:])), []).append(name)
        return found

    def top_level(self, *names: str) -> str | None:
        """The first of the names that is a column, and not a field inside one."""
        for name in names:
            if len(matches := matching_columns(self.columns, name)) > 1:
                raise InputError(
                    "ambiguous_column",
                    f"{self.source.name}: {listing(matches)} could each be {name!r}. Rename all but one.",
                )
            if matches:
                return matches[0]
        return None

    def candidates(self, names: Sequence[str]) -> dict[str, str]:
        """Every column, and then every field, that has one of a role's usual names. Each maps to that name."""
        containers = {path[0] for path in self.fields.values()}
        found: dict[str, str] = {}
        for name in names:
            matches = matching_columns(self.columns, name)
            if len(matches) > 1 and not found:
                self.top_level(name)  # which refuses them
            if len(matches) == 1 and matches[0] not in containers:
                found.setdefault(matches[0], name)
        for name in names:
            if not (found and name in _VAGUE_KEYS):
                for field in self._by_key.get(plain_name(name), ()):
                    found.setdefault(self.use(field), name)
        return found

    def use(self, name: str) -> str:
        """Make sure that `table` has this column or field."""
        if name in self.fields and name not in self.columns:
            self._field(self.fields[name])
        return name

    def find(self, *names: str) -> str | None:
        """The first of the names that is a column; failing that a field, by its dotted path or its last key."""
        if column := self.top_level(*names):
            return column
        for name in names:
            head, *keys = name.split(".")
            if name in self.fields:
                return self.use(name)
            if keys and (column := self.top_level(head)):
                return self._field((column, *keys))
            if name.startswith("$") and (column := self.top_level("properties")) and self.top_level("distinct_id"):
                return self._field((column, name))  # PostHog
        early = (path for values in self.sample.values() for path in field_paths(values, list(map(str.lower, names))))
        for fields in (list(early), self.fields.values()):
            for name in names:
                paths = [path for path in fields if plain_name(path[-1]) == plain_name(name)]
                if len(paths) > 1:
                    dotted = listing(map(".".join, paths))
                    raise InputError(
                        "ambiguous_column", f"{self.source.name}: {dotted} could each be {name!r}. Name one in full."
                    )
                if paths:
                    return self._field(paths[0])
        late = self.source.complete_columns()
        return next((column for name in names for column in matching_columns(late, name)), None)

    def _field(self, path: FieldPath) -> str:
        """Remember a nested field, and give the name of its column."""
        self._paths[".".join(path)] = path
        return ".".join(path)

    def required(self, what: str, flag: str, names: Sequence[str], hint: str = "") -> str:
        """The column with one of the names. Otherwise it asks for the flag."""
        if column := self.find(*names):
            return column
        raise InputError(
            "missing_column",
            f"{self.source.name}: no column for {what}. It has {listing(self.columns, 40)}. Name it with "
            f"{flag}; a field inside a column is named like properties.amount.{hint}",
        )

    def role(self, what: str, flag: str, given: Sequence[str], names: Sequence[str]) -> dict[str, str]:
        """The `candidates` for a role that the table must have. A column that the user named is the only one."""
        if given and (column := self.find(*given)):
            return {column: column}
        if found := self.candidates(names):
            return found
        column = self.required(what, flag, names)
        return {column: column}

    def times(self, given: Sequence[str]) -> list[str]:
        """The candidates for the time: columns with usual names, else the only one named like a time, else fields."""
        alike = [name for name in self.columns if re.search(r"(?i)(time(stamp)?|date|_at|_ts|_utc)$", name)]
        has_usual_name = any(matching_columns(self.columns, name) for name in usual.TIMES)
        last_resort = alike if len(alike) == 1 and not has_usual_name else []
        found = list(self.role("the time", "--time-col", given, [*usual.TIMES, *last_resort]))
        return [name for name in found if name in self.columns] or found

    @cached_property
    def default_kind(self) -> str:
        """The file's name; for a numbered part, that of its folder above any partitions."""
        *folders, name = PurePath(self.source.name).parts
        if re.match(r"(part|data|chunk)?[-_.]?\d|[0-9a-f]{8}-", name):
            name = next((folder for folder in reversed(folders) if "=" not in folder), name)
        return name.partition(".")[0]

    def is_same_table(self, other: "ColumnFinder") -> bool:
        """Whether the two were opened from one file or data frame."""
        is_alike = self.source.name == other.source.name and self.columns == other.columns
        return is_alike and self.source.estimated_rows() == other.source.estimated_rows()
