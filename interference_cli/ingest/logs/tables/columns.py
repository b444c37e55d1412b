"""Opening the logs, and finding which of each table's columns play which part."""

import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from interference_cli.core.arrays import Bools
from interference_cli.core.notice import Notice
from interference_cli.errors import UsageError
from interference_cli.ingest.formats.columns import header_finder, matching_columns, plain_name
from interference_cli.ingest.formats.detection import open_tables
from interference_cli.ingest.formats.tables import Request, Table
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables import names as usual
from interference_cli.ingest.logs.tables.choices import choose_arms, choose_times
from interference_cli.ingest.logs.tables.exposures import LoggedExposures, logged_exposures
from interference_cli.ingest.logs.tables.finder import ColumnFinder, alternative_names, parent_of
from interference_cli.ingest.logs.tables.units import choose_units, unit_candidates
from interference_cli.ingest.ramp.layouts import named_columns
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.values.labels import comparable_label
from interference_cli.options.aggregations import Count, Sum
from interference_cli.options.metrics import Metric, aggregations_of, ratio_hint
from interference_cli.scale.local import LocalRunner
from interference_cli.text import listing

_MAX_KIND_COLUMNS = 2  # Snowplow has "unstruct" in `event`, and the kind in `event_name`
_NOT_A_MEASURE = {"id", "ids", "key", "uuid", "index", "idx", "code", "zip", "version", "variant", "variation"}


@dataclass(frozen=True)
class EventLayout(Layout):
    """An events table's layout. Its `numbers` are the aggregated columns, and its `labels` all others that are read.

    Attributes
    ----------
    kind_columns
        The column behind each `Aggregation.kind_column` that this table has. None stands for the usual column.
    default_kind
        The kind of all its events, if it has no column for that.
    usual_kinds
        The columns in which a kind of exposure may be named.
    exposures
        The rows that the assignments are read from, if those are no outcomes.
    reads_exposures
        The `Aggregation.input_name`s that count exposures, for want of any other event.
    currencies
        For each column of money, those that may name its currency, the likeliest first.
    contents, shared_ids
        The columns that tell apart rows with one event id, and the ids for which to read them. See `repeats.py`.
    """

    kind_columns: Mapping[str | None, str] = field(default_factory=dict)
    default_kind: str = ""
    usual_kinds: tuple[str, ...] = ()
    exposures: LoggedExposures | None = None
    reads_exposures: frozenset[str] = frozenset()
    currencies: Mapping[str, Sequence[str]] = field(default_factory=dict)
    contents: tuple[str, ...] = ()
    shared_ids: Bools | None = None

    def request(self, as_text: bool = False) -> Request:
        contents = {} if self.shared_ids is None else {f"content {name}": name for name in self.contents}
        return Layout.request(replace(self, labels={**self.labels, **contents}), as_text)


@dataclass(frozen=True)
class LogTables:
    """The opened tables of --assignments, --events and --attributes."""

    assignments: list[Table]
    events: list[Table]
    attributes: list[Table]
    finders: tuple[list[ColumnFinder], ...]  # for assignments, attributes and events; they keep what they have read


@dataclass(frozen=True)
class LogLayouts:
    assignments: list[Layout]  # `stage` is the time, and `labels` may hold the tests and the holdback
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
    expected = [*given, *usual.UNITS, *usual.TIMES, *usual.ARMS, *(name for _, name in named_columns(spec).values())]
    sources = {"assignments": spec.assignments, "events": spec.events, "attributes": spec.attributes}
    opened = {
        kind: open_tables(source, header_finder(expected, dict(spec.columns).get(kind)), runner) if source else []
        for kind, source in sources.items()
    }
    finders = (
        [ColumnFinder(table, runner) for table in opened[kind]] for kind in ("assignments", "attributes", "events")
    )
    return LogTables(**opened, finders=tuple(finders))


def looks_like_a_log(table: Table) -> bool:
    """Whether a table has a column with one of the usual names for a time, as a raw log does."""
    return any(matching_columns(table.all_columns, name) for name in usual.TIMES)


def log_layouts(tables: LogTables, spec: LogSpec) -> LogLayouts:
    """Every table's layout, and the metrics to compute."""
    assignments, attributes, events = tables.finders
    _require_named_columns(spec, [*assignments, *attributes, *events])
    filters = _filters(spec, assignments, attributes, events)
    metrics = _metrics(spec, events)
    logged_cluster = None  # the column of clusters, if it is the assignment log's
    if spec.cluster_col and assignments and not any(columns.find(spec.cluster_col) for columns in attributes):
        logged_cluster, spec = spec.cluster_col, replace(spec, cluster_col=None)
    notices = [
        notice
        for group in (tables.assignments, tables.events, tables.attributes)
        for table in group
        for notice in table.notices
    ]
    for columns in (*assignments, *events):
        unit_candidates(columns, spec)  # a missing unit is the first thing to report
    arms = choose_arms(assignments, spec, filters, notices)
    times = choose_times(assignments, arms, spec, filters, notices) | choose_times(events, {}, spec, filters, notices)
    tests = {columns: _test_columns(columns, arm) for columns, arm in arms.items()}
    roles = {columns: {"arm": arm, "time": times[columns]} for columns, arm in arms.items()}
    for columns, found in tests.items():
        if test := found.get("flag") or found.get("test"):
            roles[columns] |= {} if test in filters[columns] else {"test": test}
    units = choose_units(roles, events, attributes, spec, filters, notices)
    exposures = _logged_exposures(events, arms, metrics)
    assignment_layouts = []
    for columns, arm in arms.items():
        labels = tests[columns] | _other_labels(columns, logged_cluster)
        own = units[columns], times[columns], arm
        assignment_layouts.append(
            Layout(columns.table, *own, {}, labels, filters[columns], time_format=spec.time_format)
        )
    event_layouts = [
        _event_layout(columns, spec, filters[columns], metrics, units[columns], times[columns], exposures.get(columns))
        for columns in events
    ]
    if not spec.metric and metrics[0].numerator.column is None:
        notices += _default_metric_notices(events, event_layouts, arms)
    layouts = LogLayouts(
        assignment_layouts,
        list(event_layouts),
        [_attribute_layout(columns, spec, filters[columns], units[columns]) for columns in attributes],
        metrics,
        list(dict.fromkeys(notices)),
    )
    _require_sources(layouts, spec, events)
    return layouts


def _require_named_columns(spec: LogSpec, tables: Sequence[ColumnFinder]) -> None:
    """A table that lacks a named column falls back on the usual names, but some table must have it."""
    for flag, option in (("--unit-col", spec.unit_col), ("--time-col", spec.time_col)):
        if option and not any(columns.find(*alternative_names(option)) for columns in tables):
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
    assignments, *others = groups
    if usual.is_currency(name) and any(own.is_same_table(other) for own in assignments for other in groups[-1]):
        groups = (*others, assignments)  # a table that is both has a currency in its events alone
    for find in (ColumnFinder.top_level, lambda columns, name: name in columns.fields, ColumnFinder.find):
        for group in groups:
            if any(find(columns, name) for columns in group):
                return group
    return assignments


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
    filters = _filters(spec, *tables.finders)
    owners = _tables_having(name, tables.finders)
    names = [columns.required(repr(name), "--by", [name]) for columns in owners]
    where = tuple((column, value) for column, values in filters[owners[0]].items() for value in values)
    return [columns.table for columns in owners], names[0], where


def _metrics(spec: LogSpec, events: Sequence[ColumnFinder]) -> tuple[Metric, ...]:
    """The metrics that --outcome chooses, from those of --metric or else the default one."""
    if spec.metric:
        metrics = {metric.name: metric for metric in spec.metric}
    elif any(columns.top_level("value") and not _is_launchdarkly(columns) for columns in events):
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


def _is_launchdarkly(columns: ColumnFinder) -> bool:
    """Whether a table has the layout of LaunchDarkly's events, whose `key` and `value` are those of a flag."""
    return {"kind", "key", "variation"} <= set(columns.columns)


def _default_metric_notices(
    tables: Sequence[ColumnFinder], layouts: Sequence[EventLayout], arms: Mapping[ColumnFinder, str]
) -> list[Notice]:
    """A notice if the default metric counts events that have numbers, which the user may take it to add up."""
    unused: dict[str, None] = {}
    for columns, layout in zip(tables, layouts, strict=True):
        used = {layout.unit, layout.stage, *layout.labels.values(), *layout.filters, *arms.values()}
        used |= {"value"}  # which is a flag's, or it would be the default metric
        numeric = [name for name, values in columns.sample.items() if _holds_numbers(values)]
        for name in (*numeric, *filter(usual.is_money, (*columns.sample, *columns.fields))):
            words = usual.words_of(name)
            if not (name in used or usual.is_delivery_metadata(name) or _NOT_A_MEASURE.intersection(words[-1:])):
                unused[name] = None
    if not unused:
        return []
    names = sorted(unused, key=lambda name: not usual.is_money(name))
    definition = f"{'_'.join(usual.words_of(names[0].rpartition('.')[2]))}=sum:{names[0]}"
    message = (
        f"The metric 'outcome' is the count of events, and does not use {listing(names, 5)}. To add up a column, give "
        f"--metric {shlex.quote(definition)}."
    )
    return [Notice("default_metric", message)]


def _holds_numbers(values: pl.Series) -> bool:
    if values.dtype != pl.String:
        return values.dtype.is_numeric()
    return values.str.contains(r"^\s*[-+$€£]?\d[\d.,]*\s*$").sum() > values.count() / 2


def _test_columns(columns: ColumnFinder, arm: str) -> dict[str, str]:
    """The columns that may name a row's experiment, as "test", "test 1" and so on, and likewise its "flag"."""
    if arm.endswith(usual.POSTHOG_ARM):
        flag = columns.find(arm.removesuffix("_response"))
        return {"flag": flag} if flag else {}
    found = {"test": list(columns.candidates(usual.EXPERIMENTS)), "flag": list(columns.candidates(usual.FLAGS))}
    # Statsig's `name` and LaunchDarkly's `key` are the test's only in their own layouts.
    if plain_name(arm) == "experimentgroup" and (name := columns.top_level("name")):
        found["test"].append(name)
    if _is_launchdarkly(columns):
        found["flag"].append("key")
    # A field far from the arm, such as a user's trait, may be about another test.
    near = {name for names in found.values() for name in names if parent_of(name) in ("", parent_of(arm))}
    labels: dict[str, str] = {}
    for role, names in found.items():
        kept = [name for name in names if name != arm and (name in near or not near)]
        labels |= {f"{role} {number}" if number else role: name for number, name in enumerate(kept)}
    return labels


def _other_labels(columns: ColumnFinder, cluster: str | None) -> dict[str, str]:
    labels = {}
    if holdback := next(iter(columns.candidates(usual.HOLDBACKS)), None):
        labels["holdback"] = holdback
    if cluster:
        labels["clusters"] = columns.required(f"{cluster!r}, which --attributes lacks too", "--cluster-col", [cluster])
    return labels


def _kind_columns(columns: ColumnFinder) -> list[str]:
    """The columns that may hold the kind of event. Inside an object, `type` or `name` is that of something else."""
    found = columns.candidates(usual.KINDS)
    return [column for column, name in found.items() if column in columns.columns or name in usual.EVENT_KINDS]


def _logged_exposures(
    events: Sequence[ColumnFinder], arms: Mapping[ColumnFinder, str], metrics: Sequence[Metric]
) -> dict[ColumnFinder, LoggedExposures]:
    """The exposures among the events that are also the assignments, if any metric would count them."""
    if not (of_any_kind := [aggregation for aggregation in aggregations_of(metrics) if aggregation.kind is None]):
        return {}
    tables = {}
    for columns in events:
        arm = next((arm for other, arm in arms.items() if columns.is_same_table(other)), None)
        if arm and (arm := columns.find(arm)):
            tables[columns] = arm, _kind_columns(columns)
    return logged_exposures(tables, counts_rows=any(aggregation.column is None for aggregation in of_any_kind))


def _currency_columns(columns: ColumnFinder, amount: str) -> list[str]:
    """The columns that may name an amount's currency: first its own, as in `price_currency`, then those beside it."""
    found = [name for name in (*columns.columns, *columns.fields) if usual.is_currency(name)]
    words = set(usual.words_of(amount))
    # `fee_currency` is not the currency of `price`.
    found = [name for name in found if not usual.is_money(name) or set(usual.words_of(name.rpartition(".")[2])) & words]
    found.sort(key=lambda name: (not name.startswith(amount), parent_of(name) != parent_of(amount), len(name)))
    return list(map(columns.use, found))


def _event_layout(
    columns: ColumnFinder,
    spec: LogSpec,
    filters: Mapping[str, frozenset[str]],
    metrics: Sequence[Metric],
    unit: str,
    time: str,
    exposures: LoggedExposures | None,
) -> EventLayout:
    aggregations = aggregations_of(metrics)
    numbers = {}
    for aggregation in aggregations:
        if aggregation.column and (column := columns.find(aggregation.column)):
            numbers[aggregation.column] = column
    kinds, kind_columns = _kind_columns(columns), {}
    for name in (aggregation.kind_column for aggregation in aggregations if aggregation.kind):
        if column := columns.find(name) if name else next(iter(kinds), None):
            kind_columns[name] = column
    usual_kinds = () if all(aggregation.kind for aggregation in aggregations) else tuple(kinds[:_MAX_KIND_COLUMNS])
    currencies = {
        name: _currency_columns(columns, name) for name in filter(usual.is_unconverted_money, numbers.values())
    }
    labels = {f"kind {column}": column for column in (*kind_columns.values(), *usual_kinds)}
    labels |= {f"currency {column}": column for names in currencies.values() for column in names}
    if exposures and exposures.arm:
        labels["arm"] = exposures.arm
    contents: tuple[str, ...] = ()
    if event_ids := list(columns.candidates(usual.EVENT_IDS)):
        labels |= {f"event_id {number}" if number else "event_id": name for number, name in enumerate(event_ids)}
        readable = (*columns.sample, *columns.source.partition)
        ignored = (unit, time, *event_ids)  # a pipeline may give each copy an id of its own too
        contents = tuple(
            name for name in dict.fromkeys(readable) if name not in ignored and not usual.is_delivery_metadata(name)
        )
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
        columns.default_kind,
        usual_kinds,
        exposures,
        currencies=currencies,
        contents=contents,
        time_format=spec.time_format,
    )


def attribute_columns(spec: LogSpec) -> dict[str, tuple[str, str]]:
    """The flag and the column behind each field that comes from --attributes."""
    return named_columns(replace(spec, outcome=()))


def _attribute_layout(columns: ColumnFinder, spec: LogSpec, filters: Mapping[str, frozenset[str]], unit: str) -> Layout:
    fields = {
        name: columns.required(repr(column), flag, [column]) for name, (flag, column) in attribute_columns(spec).items()
    }
    labels: dict[str, str] = {name: fields.pop(name) for name in ("strata", "groups", "clusters") if name in fields}
    marks = dict.fromkeys(fields.values(), spec.decimal) if spec.decimal else {}
    return Layout(columns.table, unit, None, None, fields, labels, filters, marks)


def _require_sources(layouts: LogLayouts, spec: LogSpec, finders: Sequence[ColumnFinder]) -> None:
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
            finders[0].required(repr(name), f"--{kind}-col", [name])
    for aggregation in aggregations_of(layouts.metrics):
        if aggregation.column and not any(aggregation.column in layout.numbers for layout in events):
            missing = aggregation.column
        elif aggregation.kind_column and not any(aggregation.kind_column in layout.kind_columns for layout in events):
            missing = aggregation.kind_column
        else:
            continue
        finders[0].required(repr(missing), "--metric", [missing], hint=ratio_hint(missing))
