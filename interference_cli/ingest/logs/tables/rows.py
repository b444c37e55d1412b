"""Converting one chunk of a log table into a batch of keys, times, arms and values."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.ingest.formats.nested import is_filled, is_plain
from interference_cli.ingest.formats.row_problems import locating_errors
from interference_cli.ingest.formats.tables import Chunk
from interference_cli.ingest.logs.tables.columns import EventLayout
from interference_cli.ingest.logs.tables.exposures import LoggedExposures
from interference_cli.ingest.logs.tables.names import is_exposure_kind
from interference_cli.ingest.logs.tables.repeats import with_contents
from interference_cli.ingest.logs.tables.survey import label_counts
from interference_cli.ingest.ramp.arms import unclear_arms_error
from interference_cli.ingest.ramp.rows import MAX_ARMS, ChunkSummary, Layout, filter_chunk, kept_rows
from interference_cli.ingest.values.ids import NO_KEY, as_text, id_keys, label_keys
from interference_cli.ingest.values.labels import comparable_label, distinct_labels, label_codes, rows_with_labels
from interference_cli.ingest.values.numbers import TRUE_WORDS, to_numbers
from interference_cli.ingest.values.times import NO_TIME, to_times
from interference_cli.options.aggregations import Aggregation
from interference_cli.scale.batches import Batch, Rows

SLOT_SECONDS = 900  # rows are counted by quarters of an hour, because every zone's days begin on one
IS_COUNTED = "is_counted"  # a column of the events' batches; see `event_batch`
_MAX_KINDS = 10_000  # of one chunk that are checked for exposures; a column with more holds something else
_MAX_LABELS_LISTED = 30  # by one chunk, for a message


class NamedTest(NamedTuple):
    """What one column of an assignment row says about its test. `role` is "test", for an experiment, or "flag"."""

    role: str
    column: str
    value: str


@dataclass
class LogTally(ChunkSummary):
    """What one chunk of a log held. The inherited `cells` counts the usable rows by arm.

    Attributes
    ----------
    rows
        The number of rows, usable or not.
    slots : (2, slots)
        The numbers of the slots of `SLOT_SECONDS` that have rows, and how many each has.
    slots_by_input
        The same for the events that each `Aggregation.input_name` reads.
    currencies
        By a column of money: some currencies of the events that it was read from, each with the column that names it.
    has_time_of_day
        Whether any time is more than a date.
    tests, kinds
        For messages: some names of tests, and some kinds of event by the `kind_column` that --metric gave.
    arms_by_test
        The arms' labels, for each combination of values in the columns that name tests.
    counted_events, null_events, skipped_exposures
        By `Aggregation.input_name`: the events that count, and those that would but for a null value or for being
        exposures.
    unlinked_events
        The events without an "item", and those without a "peer", if those were asked for.
    """

    rows: int = 0
    slots: Ints = field(default_factory=lambda: np.empty((2, 0), dtype=np.int64))
    slots_by_input: dict[str, Ints] = field(default_factory=dict)
    currencies: dict[str, dict[str, str]] = field(default_factory=lambda: defaultdict(dict))
    has_time_of_day: bool = False
    tests: set[str] = field(default_factory=set)
    arms_by_test: dict[tuple[NamedTest, ...], set[str]] = field(default_factory=lambda: defaultdict(set))
    kinds: dict[str | None, set[str]] = field(default_factory=lambda: defaultdict(set))
    counted_events: Counter[str] = field(default_factory=Counter)
    null_events: Counter[str] = field(default_factory=Counter)
    skipped_exposures: Counter[str] = field(default_factory=Counter)
    unlinked_events: Counter[str] = field(default_factory=Counter)


def _keys_and_times(layout: Layout, chunk: Chunk, zone: str, tally: LogTally) -> tuple[Chunk, dict[str, Any]]:
    """The rows that have a unit and a time, and those two columns. It tallies the rows by time."""
    assert layout.stage is not None
    with locating_errors(layout.table.name, chunk.place):
        keys, _ = id_keys(chunk.frame[layout.unit])
        times = to_times(chunk.frame[layout.stage], zone, layout.time_format)
    columns = {"key": keys, "time": times.seconds}
    if not (keys.all() and times.seconds.all()):
        usable = (keys != NO_KEY) & (times.seconds != NO_TIME)
        blank = int(np.count_nonzero((keys == NO_KEY) & (times.seconds == NO_TIME)))
        tally.remarks.update(blank=blank, no_unit_or_time=int(np.count_nonzero(~usable)) - blank)
        chunk = filter_chunk(chunk, pl.Series(usable))
        columns = {name: values[usable] for name, values in columns.items()}
    if len(columns["time"]):
        tally.slots = _slot_counts(columns["time"])
        tally.has_time_of_day = not times.are_dates
    return chunk, columns


def _slot_counts(times: Ints) -> Ints:
    """These times, of which there must be some, in the form of `LogTally.slots`."""
    slots = times // np.uint32(SLOT_SECONDS)
    first = slots.min()
    counts = np.bincount(slots - first)
    return np.array([np.flatnonzero(counts) + first, counts[counts > 0]])


def assignment_batch(layout: Layout, decode: Callable[[], Chunk], zone: str) -> tuple[Batch | None, LogTally]:
    """One chunk's assignment rows, each with the code of its arm's label, and their tally."""
    chunk = decode()
    tally = LogTally(layout.table.name, rows=chunk.frame.height)
    chunk = kept_rows(layout, chunk, tally)
    assert layout.arm is not None
    with locating_errors(layout.table.name, chunk.place):
        is_enrolled = chunk.frame[layout.arm].is_not_null()
        if holdback := layout.labels.get("holdback"):
            is_enrolled &= ~as_text(chunk.frame[holdback]).str.to_lowercase().is_in(["1", *TRUE_WORDS]).fill_null(False)
    if not is_enrolled.all():
        tally.remarks["not_enrolled"] += int((~is_enrolled).sum())
        chunk = filter_chunk(chunk, is_enrolled)
    chunk, columns = _keys_and_times(layout, chunk, zone, tally)
    if chunk.frame.is_empty():
        return None, tally
    with locating_errors(layout.table.name, chunk.place):
        _tally_tests(layout, chunk.frame, tally)
        codes, arms = label_codes(chunk.frame[layout.arm], MAX_ARMS)
        if cluster := layout.labels.get("clusters"):
            columns["cluster"] = label_keys(chunk.frame[cluster], are_ids=True)
    if codes is None and len(tally.arms_by_test) > 1:
        tally.remarks["too_many_arms"] += 1  # `require_one_test` refuses this, and names the tests if they are why
        return None, tally
    if codes is None:
        raise unclear_arms_error(layout.table.name, [*sorted(map(str, arms))[:8], "..."])
    for code, count in enumerate(np.bincount(codes)):
        tally.cells += Counter({(None, arms[code]): int(count)})
    return Batch.of(Rows(columns | {"arm": codes.astype(np.uint8)}, tuple(arms))), tally


def _tally_tests(layout: Layout, frame: pl.DataFrame, tally: LogTally) -> None:
    assert layout.arm is not None
    columns = {name: column for name, column in layout.labels.items() if name.startswith(("test", "flag"))}
    if not columns:
        return
    labels = pl.DataFrame({name: frame[column] for name, column in {"arm": layout.arm, **columns}.items()})
    for arm, *values in label_counts(labels):
        found = zip(columns.items(), values, strict=True)
        test = tuple(NamedTest(name.split()[0], column, value) for (name, column), value in found if value)
        if arm is not None:
            tally.arms_by_test[test].add(arm)
            tally.tests.update(label.value for label in test)


def event_batch(
    layout: EventLayout, decode: Callable[[], Chunk], zone: str, inputs: Sequence[Aggregation], links: Sequence[str]
) -> tuple[Batch | None, LogTally]:
    """One chunk's events and their tally. Events that no aggregation counts and that link nobody are dropped.

    The batch has a column for each of the `inputs`, under its `input_name`, even if this table lacks what it reads. An
    aggregation with neither a column nor a kind gets none, since every value would be 1.

    It also has a column of keys for each of the `links`, "item" or "peer". With any, `IS_COUNTED` marks the events
    that the metrics read.
    """
    chunk = decode()
    tally = LogTally(layout.table.name, rows=chunk.frame.height)
    chunk, columns = _keys_and_times(layout, kept_rows(layout, chunk, tally), zone, tally)
    if chunk.frame.is_empty():
        return None, tally
    used, skipped = np.zeros((2, chunk.frame.height), dtype=bool)
    with locating_errors(layout.table.name, chunk.place):
        is_of_exposure_kind, is_exposure = _exposure_rows(layout, chunk.frame)
    for aggregation in inputs:
        name = aggregation.input_name
        with locating_errors(layout.table.name, chunk.place):
            matches = _matching_rows(layout, chunk.frame, aggregation, tally)
        if aggregation.kind is None:
            # Where no kind marks the exposures, a row that has both an arm and a value is an outcome.
            exposures = matches & (is_exposure if aggregation.column is None else is_of_exposure_kind)
            if name in layout.reads_exposures:
                tally.remarks["counted_exposures"] += int(np.count_nonzero(exposures))
            elif exposures.any():
                tally.skipped_exposures[name] += int(np.count_nonzero(exposures))
                matches, skipped = matches & ~exposures, skipped | exposures
        used |= matches
        if matches.any():
            tally.slots_by_input[name] = tally.slots if matches.all() else _slot_counts(columns["time"][matches])
        if aggregation.column is not None:
            columns[name] = _column_values(layout, chunk, aggregation, matches, tally)
            continue
        tally.counted_events[name] += int(np.count_nonzero(matches))
        if aggregation.kind is not None:
            columns[name] = _indicator_values(matches, aggregation.identity)
    if "event_id" in layout.labels:
        with locating_errors(layout.table.name, chunk.place):
            columns["id"] = _event_ids(layout, chunk.frame)
    if links:
        columns[IS_COUNTED] = used
    for kind in links:
        with locating_errors(layout.table.name, chunk.place):
            columns[kind] = _link_keys(layout, chunk.frame, kind)
        is_linked = columns[kind] != NO_KEY
        tally.unlinked_events[kind] += int(np.count_nonzero(~is_linked))
        used = used | is_linked
    tally.remarks["exposures"] += int(np.count_nonzero(skipped))
    if not used.all():
        tally.remarks["other_kinds"] += int(np.count_nonzero(~used & ~skipped))
        columns = {name: values[used] for name, values in columns.items()}
    return Batch.of(Rows(columns, None)), tally


def _exposure_rows(layout: EventLayout, frame: pl.DataFrame) -> tuple[Bools, Bools]:
    """The rows of a kind of exposure, and those together with the rows that only their arm marks as exposures."""
    logged = layout.exposures or LoggedExposures()
    of_kind = np.full(frame.height, not layout.usual_kinds and is_exposure_kind(layout.default_kind))
    for values in filter(is_plain, map(frame.get_column, layout.usual_kinds)):
        labels = distinct_labels(values, _MAX_KINDS)
        if kinds := [kind for kind in labels if kind == logged.kind or is_exposure_kind(kind)]:
            of_kind |= rows_with_labels(values, kinds)[0].to_numpy()
    return of_kind, of_kind | is_filled(frame[logged.arm]).to_numpy() if logged.arm else of_kind


def _event_ids(layout: EventLayout, frame: pl.DataFrame) -> Ints:
    """The key of each event's first id that is filled, mixed with its contents if other rows may share it."""
    ids = np.full(frame.height, NO_KEY)
    for name, column in layout.labels.items():
        if name.startswith("event_id") and not ids.all() and is_plain(frame[column]):
            ids = np.where(ids == NO_KEY, label_keys(frame[column]), ids)
    if layout.shared_ids is None:
        return ids
    return with_contents(ids, pl.DataFrame([frame[name] for name in layout.contents]), layout.shared_ids)


def _link_keys(layout: EventLayout, frame: pl.DataFrame, kind: str) -> Ints:
    """The keys of the events' items or peers. A peer is a unit, so it gets the key that its id does."""
    if kind not in layout.labels:
        return np.full(frame.height, NO_KEY)
    values = frame[layout.labels[kind]]
    return id_keys(values)[0] if kind == "peer" else label_keys(values, are_ids=True)


def _matching_rows(layout: EventLayout, frame: pl.DataFrame, aggregation: Aggregation, tally: LogTally) -> Bools:
    """Which rows are of the aggregation's kind. None is, in a table that lacks its column."""
    if aggregation.column is not None and aggregation.column not in layout.numbers:
        return np.zeros(frame.height, dtype=bool)
    if aggregation.kind is None:
        return np.ones(frame.height, dtype=bool)
    kind_column = layout.kind_columns.get(aggregation.kind_column)
    if aggregation.kind == layout.default_kind and not aggregation.kind_column and "." in (kind_column or ""):
        kind_column = None  # a field such as properties.event_type divides the file's kind further
    if kind_column:
        rows, kinds = rows_with_labels(frame[kind_column], [comparable_label(aggregation.kind)])
    else:
        kinds = [] if aggregation.kind_column else [layout.default_kind]
        rows = pl.repeat(aggregation.kind in kinds, frame.height, eager=True)
    tally.kinds[aggregation.kind_column].update(kinds)
    return rows.to_numpy()


def _indicator_values(matches: Bools, identity: float) -> Floats:
    """1 for the matching rows, and the identity for the others."""
    if identity == 0:
        return matches.view(np.uint8)  # an eighth of the memory
    return np.where(matches, 1.0, identity)


def _column_values(
    layout: EventLayout, chunk: Chunk, aggregation: Aggregation, matches: Bools, tally: LogTally
) -> Floats:
    """The matching rows' values, and the identity for nulls and for other rows.

    Only the matching rows are parsed, because other kinds of event may keep anything in that column.
    """
    assert aggregation.column is not None
    if not matches.any():
        return np.full(len(matches), aggregation.identity, dtype=np.float64)
    column = layout.numbers[aggregation.column]
    all_match = bool(matches.all())
    matching = chunk if all_match else filter_chunk(chunk, pl.Series(matches))
    with locating_errors(layout.table.name, matching.place):
        numbers = to_numbers(matching.frame[column], layout.decimal_marks.get(column))
        lacks_currency = pl.Series(np.nan_to_num(numbers) != 0) if layout.currencies.get(column) else pl.Series()
        for currency in layout.currencies.get(column, ()):
            if is_plain(named := matching.frame[currency]):
                labels = distinct_labels(named.filter(lacks_currency), _MAX_LABELS_LISTED)
                tally.currencies[column] |= {label.upper(): currency for label in labels if label}
                lacks_currency &= ~is_filled(named)
    is_null = np.isnan(numbers)
    nulls = int(np.count_nonzero(is_null))
    tally.counted_events[aggregation.input_name] += len(numbers) - nulls
    tally.null_events[aggregation.input_name] += nulls
    if nulls:
        numbers = np.where(is_null, aggregation.identity, numbers)
    if all_match:
        return numbers
    values = np.full(len(matches), aggregation.identity, dtype=np.float64)
    values[matches] = numbers
    return values
