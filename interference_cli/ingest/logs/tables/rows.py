"""One chunk of a log, from whatever it holds to keys, times, arms and values."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.ingest.formats.blemishes import placing_errors
from interference_cli.ingest.formats.tables import Chunk
from interference_cli.ingest.logs.tables.columns import EventLayout
from interference_cli.ingest.ramp.arms import unclear_arms
from interference_cli.ingest.ramp.rows import MAX_ARMS, Layout, Tally, kept_rows, only_rows
from interference_cli.ingest.values.ids import NO_KEY, as_text, id_keys, label_keys
from interference_cli.ingest.values.labels import comparable_label, distinct_labels, label_codes, rows_with_labels
from interference_cli.ingest.values.numbers import TRUE_WORDS, to_numbers
from interference_cli.ingest.values.times import NO_TIME, to_times
from interference_cli.options.metrics import Total
from interference_cli.scale.batches import Batch, Rows

SLOT = 900  # seconds; every zone's days begin on a quarter of an hour
_MOST_TESTS = 30


@dataclass
class LogTally(Tally):
    """`cells` counts the usable rows by arm. Of the `remarks`, a `Total`'s place says how many events it took."""

    rows: int = 0
    slots: Ints = field(default_factory=lambda: np.empty((2, 0), dtype=np.int64))  # the slots with rows, and how many
    has_clock: bool = False  # some time is more than a date
    found: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))  # a few tests, and kinds of event


def _identified(layout: Layout, chunk: Chunk, zone: str, tally: LogTally) -> tuple[Chunk, dict[str, Any]]:
    """The rows that have a unit and a time, and those two columns."""
    assert layout.stage is not None
    with placing_errors(layout.table.name, chunk.place):
        keys, times = id_keys(chunk.frame[layout.unit])[0], to_times(chunk.frame[layout.stage], zone)
    columns = {"key": keys, "time": times.seconds}
    if not (keys.all() and times.seconds.all()):
        usable = (keys != NO_KEY) & (times.seconds != NO_TIME)
        blank = int(np.count_nonzero((keys == NO_KEY) & (times.seconds == NO_TIME)))
        tally.remarks.update(blank=blank, timeless=int(np.count_nonzero(~usable)) - blank)
        chunk, columns = only_rows(chunk, pl.Series(usable)), {name: values[usable] for name, values in columns.items()}
    if len(slots := columns["time"] // np.uint32(SLOT)):
        counts = np.bincount(slots - (first := slots.min()))
        tally.slots, tally.has_clock = (
            np.array([np.flatnonzero(counts) + first, counts[counts > 0]]),
            not times.are_dates,
        )
    return chunk, columns


def assignment_batch(layout: Layout, decode: Callable[[], Chunk], zone: str) -> tuple[Batch | None, LogTally]:
    """One chunk's sightings, each with the code of its arm's label."""
    chunk = decode()
    tally = LogTally(layout.table.name, rows=chunk.frame.height)
    chunk = kept_rows(layout, chunk, tally)
    assert layout.arm is not None
    with placing_errors(layout.table.name, chunk.place):
        is_sighting = chunk.frame[layout.arm].is_not_null()
        if holdback := layout.labels.get("holdback"):
            is_sighting &= ~as_text(chunk.frame[holdback]).str.to_lowercase().is_in(["1", *TRUE_WORDS]).fill_null(False)
    if not is_sighting.all():
        tally.remarks["not_enrolled"] += int((~is_sighting).sum())
        chunk = only_rows(chunk, is_sighting)
    chunk, columns = _identified(layout, chunk, zone, tally)
    if chunk.frame.is_empty():
        return None, tally
    with placing_errors(layout.table.name, chunk.place):
        if test := layout.labels.get("test"):
            tally.found["tests"].update(filter(None, distinct_labels(chunk.frame[test], _MOST_TESTS)))
        if len(tally.found["tests"]) > 1:
            return None, tally  # which is an error, and a clearer one than any about their arms
        codes, arms = label_codes(chunk.frame[layout.arm], MAX_ARMS)
    if codes is None:
        raise unclear_arms(layout.table.name, [*sorted(map(str, arms))[:8], "..."])
    for code, count in enumerate(np.bincount(codes)):
        tally.cells += Counter({(None, arms[code]): int(count)})
    return Batch.of(Rows(columns | {"arm": codes.astype(np.uint8)}, tuple(arms))), tally


def event_batch(
    layout: EventLayout, decode: Callable[[], Chunk], zone: str, totals: Sequence[Total]
) -> tuple[Batch | None, LogTally]:
    """One chunk's events, with what each adds to each total. A plain count needs no column."""
    chunk = decode()
    tally = LogTally(layout.table.name, rows=chunk.frame.height)
    chunk, columns = _identified(layout, kept_rows(layout, chunk, tally), zone, tally)
    if chunk.frame.is_empty():
        return None, tally
    used = np.zeros(chunk.frame.height, dtype=bool)
    for place, total in enumerate(totals):
        with placing_errors(layout.table.name, chunk.place):
            counted = _counted_rows(layout, chunk.frame, total, tally)
        used |= counted
        if total.column is None:
            tally.remarks[str(place)] += int(np.count_nonzero(counted))
            columns |= {str(place): counted.view(np.uint8)} if total.kind else {}
        elif counted.any():
            columns[str(place)] = _values(layout, chunk, total.column, counted, str(place), tally)
        else:
            columns[str(place)] = np.zeros(len(counted))
    if event_id := layout.labels.get("event_id"):
        with placing_errors(layout.table.name, chunk.place):
            columns["id"] = label_keys(chunk.frame[event_id])
    if not used.all():
        tally.remarks["other_kinds"] += int(np.count_nonzero(~used))
        columns = {name: values[used] for name, values in columns.items()}
    return Batch.of(Rows(columns, None)), tally


def _counted_rows(layout: EventLayout, frame: pl.DataFrame, total: Total, tally: LogTally) -> Any:
    """Which rows are events that the total takes."""
    if total.column is not None and total.column not in layout.numbers:
        return np.zeros(frame.height, dtype=bool)
    if total.kind is None:
        return np.ones(frame.height, dtype=bool)
    if total in layout.kinds:
        rows, kinds = rows_with_labels(frame[layout.kinds[total]], [comparable_label(total.kind)])
    else:
        kinds = [] if total.kind_column else [layout.own_kind]
        rows = pl.repeat(total.kind in kinds, frame.height, eager=True)
    tally.found[f"kinds {total.kind_column}"].update(kinds)
    return rows.to_numpy()


def _values(layout: EventLayout, chunk: Chunk, column: str, counted: Any, place: str, tally: LogTally) -> Any:
    """The counted rows' values, and zero elsewhere. Other kinds of event may keep anything in that column."""
    name, everywhere = layout.numbers[column], bool(counted.all())
    own = chunk if everywhere else only_rows(chunk, pl.Series(counted))
    with placing_errors(layout.table.name, own.place):
        numbers = to_numbers(own.frame[name], layout.marks.get(name))
    gaps = int(np.count_nonzero(np.isnan(numbers)))
    tally.remarks.update({place: len(numbers) - gaps, f"null {place}": gaps})
    if everywhere and not gaps:
        return numbers
    values = np.zeros(len(counted))
    values[counted] = np.nan_to_num(numbers)
    return values
