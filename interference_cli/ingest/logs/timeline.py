"""The ramp in time: its stages, and the days that the logs cover.

Times are aware datetimes in the run's zone, so adding a day keeps the time on the clock across daylight saving.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from statistics import median
from zoneinfo import ZoneInfo

import numpy as np

from interference_cli.core.arrays import Ints
from interference_cli.errors import UsageError
from interference_cli.ingest.logs.tables.rows import SLOT, LogTally

DAY, WEEK = timedelta(days=1), timedelta(days=7)


@dataclass(frozen=True)
class Stage:
    start: datetime
    stop: datetime
    share: float  # of all units


@dataclass(frozen=True)
class Window:
    start: datetime
    stop: datetime
    stage: int


def instant_in(written: str, zone: ZoneInfo) -> datetime:
    moment = datetime.fromisoformat(written)
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone)


def day_start(moment: datetime) -> datetime:
    return moment.replace(hour=0, minute=0, second=0, microsecond=0)


def label_of(moment: datetime, with_clock: bool = False) -> str:
    return f"{moment:%Y-%m-%d %H:%M}" if with_clock or moment != day_start(moment) else f"{moment:%Y-%m-%d}"


def seconds(moments: Iterable[datetime]) -> Ints:
    return np.array([int(moment.timestamp()) for moment in moments], dtype=np.uint32)


def intervals_of(times: Ints, bounds: Ints) -> Ints:
    """How many of the sorted bounds each time has reached."""
    if len(bounds) > 40:
        return np.searchsorted(bounds, times, side="right")
    reached = np.zeros(len(times), dtype=np.uint8)
    for bound in bounds:  # a few passes of comparisons beat a binary search's mispredicted branches
        reached += (times >= bound).view(np.uint8)
    return reached


def rows_by_day(tallies: Sequence[LogTally], zone: ZoneInfo) -> Counter[date]:
    slots, counts = np.hstack([np.empty((2, 0), dtype=np.int64), *(tally.slots for tally in tallies)])
    distinct, places = np.unique(slots, return_inverse=True)
    days: Counter[date] = Counter()
    for slot, count in zip(distinct.tolist(), np.bincount(places, counts).tolist(), strict=True):
        days[datetime.fromtimestamp(slot * SLOT, zone).date()] += int(count)
    return days


def covered_days(days: Counter[date]) -> tuple[date, date]:
    """A log's first and last day, without the few rows that wrong clocks put far before or after."""
    counts = sorted(days.values())
    usual = counts[int(np.searchsorted(np.cumsum(counts), sum(counts) / 2))]  # the day of the median row
    busy = sorted(day for day, count in days.items() if count >= usual / 100)
    return busy[0], busy[-1] + DAY if busy[-1] + DAY in days else busy[-1]


def days_in(windows: Sequence[Window]) -> set[date]:
    return {(window.start + n * DAY).date() for window in windows for n in range((window.stop - window.start).days)}


def silent_days(days: Counter[date], windows: Sequence[Window]) -> list[date]:
    """The days inside the windows on which a busy log has no row at all."""
    inside = days_in(windows)
    return sorted(inside - days.keys()) if inside and median(days[day] for day in inside) >= 100 else []


def stages_of(schedule: Sequence[tuple[str, float]], zone: ZoneInfo, until: datetime) -> list[Stage]:
    """The stages that began before `until`, from the first that treats anyone."""
    steps = sorted((instant_in(start, zone), percent / 100) for start, percent in schedule)
    if any(first[0] == second[0] for first, second in pairwise(steps)):
        raise UsageError("bad_option", "--schedule has two percentages for one date. Give each step its own.")
    stages: list[Stage] = []
    for (start, share), (stop, _) in pairwise([*steps, (max(until, steps[-1][0]), 0)]):
        if start < until and (stages or share):
            stages.append(Stage(start, min(stop, until), share))
    return stages
