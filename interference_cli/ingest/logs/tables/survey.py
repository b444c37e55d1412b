"""Reading the candidates for a role in all rows of a log, so that their contents can decide between them.

Each survey is one pass over a few columns, and is made only where names leave a choice. Its result is small: counts,
the combinations of labels, and a sample of ids. That is of the smallest hashes, so every chunk draws the same ids.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Ints, splitmix64
from interference_cli.ingest.formats.nested import is_filled, is_plain
from interference_cli.ingest.formats.tables import Chunk
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.finder import ColumnFinder
from interference_cli.ingest.ramp.layouts import scan_jobs
from interference_cli.ingest.ramp.rows import ChunkSummary, Layout, kept_rows
from interference_cli.ingest.values.ids import NO_KEY, BadValueError, canonical_text, label_keys
from interference_cli.ingest.values.numbers import NULL_WORDS
from interference_cli.ingest.values.times import NO_TIME, to_times

Note = TypeVar("Note")
Filters: TypeAlias = Mapping[ColumnFinder, Mapping[str, frozenset[str]]]  # each table's --where
Labels: TypeAlias = tuple[str | None, ...]

_SAMPLED_IDS = 4096
_SAMPLED_ROWS = 4096  # of a chunk, for what needs no exact count
_MAX_COMBINATIONS = 1000  # of labels, the commonest in each chunk
_BLANK_WORDS = [*(word for word in NULL_WORDS if word not in ("none", "nil")), "(not set)"]  # "none" may be an arm
# An id stands for nobody, as 0 or "guest" may, if it has this share of the rows and this many ids of another column.
_PLACEHOLDER_SHARE = 0.05
_PLACEHOLDER_IDS = 100
_SAME_TIME_SECONDS = 2 * 86400  # allows for a date in another zone, or for a late delivery


def survey(
    columns: Mapping[ColumnFinder, Mapping[str, str]], filters: Filters, function: Callable[..., Note], *arguments: Any
) -> list[Note]:
    """Call `function(frame, *arguments)` on every chunk of the tables. `columns` maps the frame's names to theirs."""
    layouts = [
        Layout(finder.table, next(iter(own.values())), None, None, {}, own, filters.get(finder, {}))
        for finder, own in columns.items()
    ]
    runner = next(iter(columns)).runner
    _, notes = runner.scan(scan_jobs(layouts, _survey_chunk, function, arguments), "Comparing columns")
    return [note for note in notes if note is not None]


def _survey_chunk(
    layout: Layout, decode: Callable[[], Chunk], function: Callable[..., Note], arguments: Sequence[Any]
) -> tuple[None, Note | None]:
    frame = kept_rows(layout, decode(), ChunkSummary("")).frame
    frame = pl.DataFrame({name: frame[column] for name, column in layout.labels.items()})
    if "arm" in frame.columns:  # the other rows are no assignments
        frame = frame.filter(is_filled(frame["arm"]))
    return None, function(frame, *arguments) if frame.height else None


def label_counts(frame: pl.DataFrame) -> Counter[Labels]:
    """The number of rows with each combination of labels. A blank, and a value that is no label, is None."""
    plain = frame.with_columns(pl.lit(None, pl.String).alias(column.name) for column in frame if not is_plain(column))
    counts = plain.group_by(pl.all()).len("ifx_rows").top_k(_MAX_COMBINATIONS, by="ifx_rows")
    labels = [canonical_text(counts[name]) for name in frame.columns]
    labels = [text.set(text.str.to_lowercase().is_in(_BLANK_WORDS).fill_null(False), None) for text in labels]
    found: Counter[Labels] = Counter()
    for *combination, rows in zip(*labels, counts["ifx_rows"], strict=True):
        found[tuple(combination)] += rows
    return found


def _seconds(values: pl.Series, reading: "TimeReading") -> Ints:
    """The times, or none at all if they cannot be read."""
    with suppress(BadValueError):
        return to_times(values, reading.zone, reading.time_format).seconds.astype(np.int64)
    return np.full(len(values), NO_TIME, dtype=np.int64)


@dataclass(frozen=True)
class TimeReading:
    """The options for times. A `LogSpec` is not sent to workers, since it may hold whole data frames."""

    zone: str
    time_format: str | None

    @classmethod
    def of(cls, spec: LogSpec) -> "TimeReading":
        return cls(spec.zone.key, spec.time_format)


def time_counts(frame: pl.DataFrame, names: Sequence[str], reading: TimeReading) -> Counter[tuple[str, str]]:
    """For each column, its "filled" rows, and the sampled rows in which it "agrees" with the first or "differs"."""
    counts: Counter[tuple[str, str]] = Counter()
    sample = frame.gather_every(frame.height // _SAMPLED_ROWS + 1)
    first = _seconds(sample[names[0]], reading)
    for name in names:
        seconds = first if name == names[0] else _seconds(sample[name], reading)
        if name == names[0] or seconds.any():
            counts[name, "filled"] = int(is_filled(frame[name]).sum())
        gaps = np.abs(seconds - first)[(seconds != NO_TIME) & (first != NO_TIME)]
        counts[name, "agrees"] = int(np.count_nonzero(gaps <= _SAME_TIME_SECONDS))
        counts[name, "differs"] = len(gaps) - counts[name, "agrees"]
    return counts


def _keys(values: pl.Series) -> Ints:
    with suppress(BadValueError):
        return label_keys(values)
    return np.full(len(values), NO_KEY)


def _id_keys(frame: pl.DataFrame, names: Sequence[str]) -> dict[str, Ints]:
    """The keys of those columns that the frame has, with `NO_KEY` for a placeholder too."""
    keys = {name: _keys(frame[name]) for name in names if name in frame.columns}
    sample = {name: values[:: frame.height // _SAMPLED_ROWS + 1] for name, values in keys.items()}
    for name, values in sample.items():
        distinct, counts = np.unique(values, return_counts=True)
        for key in distinct[(counts >= _PLACEHOLDER_SHARE * len(values)) & (distinct != NO_KEY)]:
            if any(len(np.unique(other[values == key])) >= _PLACEHOLDER_IDS for other in sample.values()):
                keys[name] = np.where(keys[name] == key, NO_KEY, keys[name])
    return keys


def _smallest(keys: Ints) -> Ints:
    ordered = np.sort(keys[keys != NO_KEY])
    return np.array(ordered[np.diff(ordered, prepend=NO_KEY) != 0][:_SAMPLED_IDS])


def _is_sampled(keys: Ints) -> Bools:
    return np.asarray((keys != NO_KEY) & (keys <= _smallest(keys).max(initial=NO_KEY)))


@dataclass(frozen=True)
class IdSurvey:
    """What some rows hold in the candidates for the unit.

    Attributes
    ----------
    filled, samples
        By column: the number of rows with an id, and the smallest keys.
    members
        For assignments, by a pair of columns: for each sampled id of the first, the rows with the lowest and the
        highest key in the second, as `owner`, `member`, `time` and `arm`.
    """

    filled: Counter[str]
    samples: dict[str, Ints]
    members: dict[tuple[str, str], pl.DataFrame]

    @classmethod
    def of(cls, frame: pl.DataFrame, names: Sequence[str], reading: TimeReading) -> "IdSurvey":
        keys = _id_keys(frame, names)
        members = {}
        for name, own in keys.items() if "arm" in frame.columns and len(keys) > 1 else ():
            is_sampled = _is_sampled(own)
            rows = frame.filter(is_sampled)
            if rows.is_empty():
                continue
            # In a log of several tests, a unit has an arm in each.
            owners = own[is_sampled] ^ (splitmix64(_keys(rows["test"])) >> np.uint64(32) if "test" in rows else NO_KEY)
            shared = {"owner": owners, "time": _seconds(rows["time"], reading), "arm": _keys(rows["arm"])}
            for other in keys.keys() - {name}:
                pairs = pl.DataFrame(shared | {"member": keys[other][is_sampled]})
                members[name, other] = _outer_members(pairs.filter(pl.col("member") != 0))
        filled = Counter({name: int(np.count_nonzero(own)) for name, own in keys.items()})
        return cls(filled, {name: _smallest(own) for name, own in keys.items()}, members)

    @classmethod
    def joined(cls, parts: Sequence["IdSurvey"]) -> "IdSurvey":
        samples = {
            name: _smallest(np.concatenate([part.samples[name] for part in parts if name in part.samples]))
            for name in {name for part in parts for name in part.samples}
        }
        members = {
            pair: _outer_members(pl.concat(part.members[pair] for part in parts if pair in part.members))
            for pair in {pair for part in parts for pair in part.members}
        }
        return cls(sum((part.filled for part in parts), Counter()), samples, members)

    def share(self, name: str) -> float:
        """A column's filled rows, as a share of the fullest column's."""
        return self.filled[name] / max(self.filled.values(), default=1)


def _outer_members(rows: pl.DataFrame) -> pl.DataFrame:
    """Each sampled owner's first and last row, in the order of its members' keys."""
    rows = rows.filter(_is_sampled(rows["owner"].to_numpy())).sort("owner", "member", "time", "arm")
    return rows.filter(pl.col("owner").is_first_distinct() | pl.col("owner").is_last_distinct())


def known_ids(frame: pl.DataFrame, known: Ints) -> dict[str, Ints]:
    """For each column, those of the `known` keys that it holds."""
    keys = {column.name: _keys(column) for column in frame}
    return {name: np.intersect1d(own[own <= known.max(initial=NO_KEY)], known) for name, own in keys.items()}
