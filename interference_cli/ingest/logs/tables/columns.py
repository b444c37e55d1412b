"""Opening the logs, and finding which of each table's columns play which part."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath

from interference_cli.core.notice import Notice
from interference_cli.errors import UsageError
from interference_cli.ingest.formats.columns import header_finder, matching_columns, plain_name
from interference_cli.ingest.formats.detection import open_tables
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.finder import (
    ARMS,
    EVENT_IDS,
    KINDS,
    TESTS,
    TIMES,
    UNITS,
    ColumnFinder,
    alternative_names,
)
from interference_cli.ingest.ramp.layouts import named_columns
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.values.labels import comparable_label
from interference_cli.options.aggregations import Count, Sum
from interference_cli.options.metrics import Metric, aggregations_of, ratio_hint
from interference_cli.scale.local import LocalRunner

_CURRENCIES = ("currency", "currency_code")
_MONEY = re.compile(r"(order|event|purchase|total|gross|net|unit)?(value|amount|revenue|price|total|spend|cost|sales)")


@dataclass(frozen=True)
class EventLayout(Layout):
    """An events table's layout. Its `numbers` are the aggregated columns, and its `labels` the kinds, id and links."""

    # The column behind each `Aggregation.kind_column` that this table has. None stands for the usual column.
    kind_columns: Mapping[str | None, str] = field(default_factory=dict)
    default_kind: str = ""  # the kind of all its events, if it has no column for that


@dataclass(frozen=True)
class LogTables:
    """The opened tables of --assignments, --events and --attributes."""

    assignments: list[Table]
    events: list[Table]
    attributes: list[Table]


@dataclass(frozen=True)
class LogLayouts:
    assignments: list[Layout]  # `stage` is the time, and `labels` may hold the test and the holdback
    events: list[Layout]
    attributes: list[Layout]
    metrics: tuple[Metric, ...]
    notices: list[Notice]


def open_logs(spec: LogSpec, runner: LocalRunner) -> LogTables:
    """Open the log tables and find their headers, without reading their rows.

    Parameters
    ----------
    spec
        The sources, and the names of the columns by which a header is recognised.
    runner
        The runner that will read them.

    Returns
    -------
    tables
        The input of `load_logs`. A list is empty if its option was not given.
    """
    given = [
        name for option in (spec.unit_col, spec.time_col, spec.treatment_col) for name in alternative_names(option)
    ]
    given += spec.link_columns.values()
    expected = [*given, *UNITS, *TIMES, *ARMS, *(name for _, name in named_columns(spec).values())]
    sources = {"assignments": spec.assignments, "events": spec.events, "attributes": spec.attributes}
    return LogTables(
        **{
            kind: open_tables(source, header_finder(expected, dict(spec.columns).get(kind)), runner) if source else []
            for kind, source in sources.items()
        }
    )


def looks_like_a_log(table: Table) -> bool:
    """Whether a table has a column with one of the usual names for a time, as a raw log does."""
    return any(matching_columns(table.all_columns, name) for name in TIMES)


def log_layouts(tables: LogTables, spec: LogSpec) -> LogLayouts:
    """Every table's layout, and the metrics to compute."""
    assignments, attributes, events = (
        list(map(ColumnFinder, group)) for group in (tables.assignments, tables.attributes, tables.events)
    )
    _require_named_columns(spec, [*assignments, *attributes, *events])
    filters = _filters(spec, assignments, attributes, events)
    metrics = _metrics(spec, events)
    logged_cluster = None  # the column of clusters, if it is the assignment log's
    if spec.cluster_col and assignments and not any(columns.find(spec.cluster_col) for columns in attributes):
        logged_cluster, spec = spec.cluster_col, replace(spec, cluster_col=None)
    assignment_layouts = [
        _assignment_layout(columns, spec, filters[columns], logged_cluster) for columns in assignments
    ]
    unit = assignment_layouts[0].unit if assignments else events[0].unit(spec)
    layouts = LogLayouts(
        assignment_layouts,
        [_event_layout(columns, spec, filters[columns], metrics, unit) for columns in events],
        [_attribute_layout(columns, spec, filters[columns], unit) for columns in attributes],
        metrics,
        [
            notice
            for group in (tables.assignments, tables.events, tables.attributes)
            for table in group
            for notice in table.notices
        ],
    )
    _require_sources(layouts, spec)
    return layouts


def _require_named_columns(spec: LogSpec, tables: Sequence[ColumnFinder]) -> None:
    """A table that lacks a named column falls back on the usual names, but some table must have it."""
    for flag, option in (("--unit-col", spec.unit_col), ("--time-col", spec.time_col)):
        if option and not any(ColumnFinder(columns.source).find(*alternative_names(option)) for columns in tables):
            tables[0].required(repr(option), flag, [option])


def _filters(spec: LogSpec, *groups: Sequence[ColumnFinder]) -> dict[ColumnFinder, dict[str, frozenset[str]]]:
    """Each table's --where. A condition applies to the first kind of table that has its column."""
    filters: dict[ColumnFinder, dict[str, frozenset[str]]] = defaultdict(dict)
    for name, value in spec.where:
        for columns in _tables_having(name, groups):
            column = columns.required(repr(name), "--where", [name])
            filters[columns][column] = filters[columns].get(column, frozenset()) | {comparable_label(value)}
    return filters


def _tables_having(name: str, groups: Sequence[Sequence[ColumnFinder]]) -> Sequence[ColumnFinder]:
    """The first group of tables with a column of this name, or else with such a field, or else the first group."""
    for find in (ColumnFinder.top_level, ColumnFinder.find):
        for group in groups:
            if any(find(columns, name) for columns in group):
                return group
    return groups[0]


def tables_with(name: str, tables: LogTables, spec: LogSpec) -> tuple[list[Table], str, tuple[tuple[str, str], ...]]:
    """Find the column of --by among the log tables.

    Parameters
    ----------
    name
        The column or nested field, as the user wrote it.
    tables, spec
        The opened logs and their options.

    Returns
    -------
    tables
        The first of assignments, attributes and events that has the column.
    column
        Its name in those tables.
    where
        The conditions of --where that apply to them, as pairs of a column and a value.
    """
    groups = [list(map(ColumnFinder, group)) for group in (tables.assignments, tables.attributes, tables.events)]
    filters = _filters(spec, *groups)
    owners = _tables_having(name, groups)
    names = [columns.required(repr(name), "--by", [name]) for columns in owners]
    where = tuple((column, value) for column, values in filters[owners[0]].items() for value in values)
    return [columns.table for columns in owners], names[0], where


def _metrics(spec: LogSpec, events: Sequence[ColumnFinder]) -> tuple[Metric, ...]:
    """The metrics that --outcome chooses, from those of --metric or else the default one."""
    if spec.metric:
        metrics = {metric.name: metric for metric in spec.metric}
    elif any(columns.top_level("value") for columns in events):
        metrics = {"outcome": Metric("outcome", "sum:value", Sum("value"))}
    else:
        metrics = {"outcome": Metric("outcome", "count", Count())}
    if unknown := [name for name in spec.outcome if name not in metrics]:
        raise UsageError(
            "bad_option",
            f"With logs, --outcome chooses among the metrics, and {unknown[0]!r} is none. Define it, as in --metric "
            f"{unknown[0]}=sum:{unknown[0]}.",
        )
    return tuple(metrics[name] for name in spec.outcome)


def _assignment_layout(
    columns: ColumnFinder, spec: LogSpec, filters: Mapping[str, frozenset[str]], cluster: str | None
) -> Layout:
    unit, time = columns.unit(spec), columns.time(spec)
    given = alternative_names(spec.treatment_col)
    arm = columns.required("the arm", "--treatment-col", given, () if given else ARMS)
    if arm.endswith("$feature_flag_response"):
        test = columns.find(arm.removesuffix("_response"))
    elif plain_name(arm) == "experimentgroup":  # only in Statsig's layout is `name` sure to be the test's
        test = columns.top_level(*TESTS, "name")
    else:
        test = columns.top_level(*TESTS)
    labels = {"test": test, "holdback": columns.top_level("is_holdback", "is_holdout", "in_holdout")}
    if cluster:
        labels["clusters"] = columns.required(f"{cluster!r}, which --attributes lacks too", "--cluster-col", [cluster])
    return Layout(
        columns.table,
        unit,
        time,
        arm,
        {},
        {part: name for part, name in labels.items() if name and name != arm},
        filters,
        time_format=spec.time_format,
    )


def _event_layout(
    columns: ColumnFinder,
    spec: LogSpec,
    filters: Mapping[str, frozenset[str]],
    metrics: Sequence[Metric],
    assignment_unit: str,
) -> EventLayout:
    unit, time = columns.unit(spec, [assignment_unit]), columns.time(spec)
    aggregations = aggregations_of(metrics)
    numbers = {}
    for aggregation in aggregations:
        if aggregation.column and (column := columns.find(aggregation.column)):
            numbers[aggregation.column] = column
    kind_columns = {}
    for name in (aggregation.kind_column for aggregation in aggregations if aggregation.kind):
        if column := columns.find(name) if name else columns.top_level(*KINDS):
            kind_columns[name] = column
    labels = {f"kind {column}": column for column in kind_columns.values()}
    if event_id := columns.top_level(*EVENT_IDS):
        labels["event_id"] = event_id
    if any(map(is_unconverted_money, numbers.values())) and (currency := columns.top_level(*_CURRENCIES)):
        labels["currency"] = currency
    for kind, name in spec.link_columns.items():
        if column := columns.find(name):
            if column in (unit, time):
                raise UsageError(
                    "bad_option",
                    f"{columns.source.name}: {column!r} is read as the event's {'unit' if column == unit else 'time'}, "
                    f"so it cannot be --{kind}-col too. Name another column, or correct --unit-col or --time-col.",
                )
            labels[kind] = column
    marks = dict.fromkeys(numbers.values(), spec.decimal) if spec.decimal else {}
    default_kind = _kind_from_path(columns.source.name)
    return EventLayout(
        columns.table,
        unit,
        time,
        None,
        numbers,
        labels,
        filters,
        marks,
        kind_columns,
        default_kind,
        time_format=spec.time_format,
    )


def is_unconverted_money(column: str) -> bool:
    """Whether a column's name is that of an amount in the event's own currency, as `price` is and `price_usd` not."""
    return bool(_MONEY.fullmatch(plain_name(column)))


def _kind_from_path(path: str) -> str:
    """The file's name; for a numbered part, that of its folder above any partitions."""
    *folders, name = PurePath(path).parts
    if re.match(r"(part|data|chunk)?[-_.]?\d|[0-9a-f]{8}-", name):
        name = next((folder for folder in reversed(folders) if "=" not in folder), name)
    return name.partition(".")[0]


def attribute_columns(spec: LogSpec) -> dict[str, tuple[str, str]]:
    """The flag and the column behind each field that comes from --attributes."""
    return named_columns(replace(spec, outcome=()))


def _attribute_layout(
    columns: ColumnFinder, spec: LogSpec, filters: Mapping[str, frozenset[str]], assignment_unit: str
) -> Layout:
    unit = columns.unit(spec, [assignment_unit])
    fields = {
        name: columns.required(repr(column), flag, [column]) for name, (flag, column) in attribute_columns(spec).items()
    }
    labels: dict[str, str] = {name: fields.pop(name) for name in ("strata", "groups", "clusters") if name in fields}
    marks = dict.fromkeys(fields.values(), spec.decimal) if spec.decimal else {}
    return Layout(columns.table, unit, None, None, fields, labels, filters, marks)


def _require_sources(layouts: LogLayouts, spec: LogSpec) -> None:
    """Refuse an option that names a column which no table has."""
    for flag, column in attribute_columns(spec).values():
        if not layouts.attributes:
            raise UsageError(
                "bad_option", f"With logs, {flag} {column} is read from --attributes, a table with a row per unit."
            )
        if column in (metric.name for metric in layouts.metrics):
            raise UsageError("bad_option", f"{column!r} is named by both --metric and {flag}. Rename the metric.")
    events = [layout for layout in layouts.events if isinstance(layout, EventLayout)]
    for kind, name in spec.link_columns.items():
        if not any(kind in layout.labels for layout in events):
            ColumnFinder(events[0].table).required(repr(name), f"--{kind}-col", [name])
    for aggregation in aggregations_of(layouts.metrics):
        if aggregation.column and not any(aggregation.column in layout.numbers for layout in events):
            missing = aggregation.column
        elif aggregation.kind_column and not any(aggregation.kind_column in layout.kind_columns for layout in events):
            missing = aggregation.kind_column
        else:
            continue
        ColumnFinder(events[0].table).required(repr(missing), "--metric", [missing], hint=ratio_hint(missing))
