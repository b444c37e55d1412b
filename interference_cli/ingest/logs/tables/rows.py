"""Converting one chunk of a log table into a batch of keys, times, arms and values."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.ingest.formats.row_problems import locating_errors
from interference_cli.ingest.formats.tables import Chunk
from interference_cli.ingest.logs.tables.columns import EventLayout, is_unconverted_money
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
_MAX_LABELS_LISTED = 30  # by one chunk, for a message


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
        By the name of a column of money: some currencies of the events that it was read from.
    has_time_of_day
        Whether any time is more than a date.
    tests, kinds
        For messages: some names of tests, and some kinds of event by the `kind_column` that --metric gave.
    counted_events, null_events
        By `Aggregation.input_name`: the events that count, and those that would but for a null value.
    unlinked_events
        The events without an "item", and those without a "peer", if those were asked for.
    """

    rows: int = 0
    slots: Ints = field(default_factory=lambda: np.empty((2, 0), dtype=np.int64))
    slots_by_input: dict[str, Ints] = field(default_factory=dict)
    currencies: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    has_time_of_day: bool = False
    tests: set[str] = field(default_factory=set)
    kinds: dict[str | None, set[str]] = field(default_factory=lambda: defaultdict(set))
    counted_events: Counter[str] = field(default_factory=Counter)
    null_events: Counter[str] = field(default_factory=Counter)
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
        if test := layout.labels.get("test"):
            tally.tests.update(filter(None, distinct_labels(chunk.frame[test], _MAX_LABELS_LISTED)))
        if len(tally.tests) > 1:
            return None, tally  # `require_one_test` refuses this, more clearly than any error about the arms would
        codes, arms = label_codes(chunk.frame[layout.arm], MAX_ARMS)
        if cluster := layout.labels.get("clusters"):
            columns["cluster"] = label_keys(chunk.frame[cluster], are_ids=True)
    if codes is None:
        raise unclear_arms_error(layout.table.name, [*sorted(map(str, arms))[:8], "..."])
    for code, count in enumerate(np.bincount(codes)):
        tally.cells += Counter({(None, arms[code]): int(count)})
    return Batch.of(Rows(columns | {"arm": codes.astype(np.uint8)}, tuple(arms))), tally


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
    used = np.zeros(chunk.frame.height, dtype=bool)
    for aggregation in inputs:
        name = aggregation.input_name
        with locating_errors(layout.table.name, chunk.place):
            matches = _matching_rows(layout, chunk.frame, aggregation, tally)
        used |= matches
        if matches.any():
            tally.slots_by_input[name] = tally.slots if matches.all() else _slot_counts(columns["time"][matches])
        if aggregation.column is not None:
            columns[name] = _column_values(layout, chunk, aggregation, matches, tally)
            continue
        tally.counted_events[name] += int(np.count_nonzero(matches))
        if aggregation.kind is not None:
            columns[name] = _indicator_values(matches, aggregation.identity)
    if event_id := layout.labels.get("event_id"):
        with locating_errors(layout.table.name, chunk.place):
            columns["id"] = label_keys(chunk.frame[event_id])
    if links:
        columns[IS_COUNTED] = used
    for kind in links:
        with locating_errors(layout.table.name, chunk.place):
            columns[kind] = _link_keys(layout, chunk.frame, kind)
        is_linked = columns[kind] != NO_KEY
        tally.unlinked_events[kind] += int(np.count_nonzero(~is_linked))
        used = used | is_linked
    if not used.all():
        tally.remarks["other_kinds"] += int(np.count_nonzero(~used))
        columns = {name: values[used] for name, values in columns.items()}
    return Batch.of(Rows(columns, None)), tally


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
    if kind_column := layout.kind_columns.get(aggregation.kind_column):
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
        if (currency := layout.labels.get("currency")) and is_unconverted_money(column):
            labels = distinct_labels(matching.frame[currency].filter(np.nan_to_num(numbers) != 0), _MAX_LABELS_LISTED)
            tally.currencies[column].update(label.upper() for label in labels if label)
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
