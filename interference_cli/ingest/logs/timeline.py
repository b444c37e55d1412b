"""The ramp in time: its stages, and the days that the logs cover.

Times are aware datetimes in the run's zone, so adding a day keeps the time on the clock across daylight saving.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from interference_cli.core.arrays import Ints
from interference_cli.errors import UsageError
from interference_cli.ingest.logs.tables.rows import SLOT_SECONDS
from interference_cli.options.times import ScheduleStep

DAY = timedelta(days=1)
WEEK = timedelta(days=7)
DAY_SECONDS = 86_400

_MAX_LINEAR_BOUNDS = 40  # with more bounds than this, `intervals_of` uses a binary search
_STRAY_DAY_FACTOR = 100  # a day with this many times fewer rows than usual is put down to wrong clocks


@dataclass(frozen=True)
class ScheduledStage:
    """The time from one step of --schedule to the next, or to the end of the logs."""

    start: datetime
    stop: datetime
    reach: float  # the treated share of all units, enrolled or not; under a plan, of those that it does not force
    follows_plan: bool = False

    @property
    def has_both_arms(self) -> bool:
        return 0 < self.reach < 1


@dataclass(frozen=True)
class Window:
    """A span of time over which each unit's events are aggregated. It becomes one stage of the panel."""

    start: datetime
    stop: datetime
    stage: int  # the index of the scheduled stage that it lies in, or -1 before the ramp


def instant_in(written: str, zone: ZoneInfo) -> datetime:
    """An ISO date or time as a time in the zone. Without an offset, it is read as that zone's."""
    moment = datetime.fromisoformat(written)
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def midnight(day: date, zone: ZoneInfo) -> datetime:
    return datetime.combine(day, time(), zone)


def day_start(moment: datetime) -> datetime:
    return moment.replace(hour=0, minute=0, second=0, microsecond=0)


def ramp_start(stages: Sequence[ScheduledStage], dates_only: bool) -> datetime:
    """The time before which treatment cannot have touched an event. A date alone may be from any hour of its day."""
    return day_start(stages[0].start) if dates_only else stages[0].start


def midnights_between(start: datetime, stop: datetime, zone: ZoneInfo) -> Ints:
    """The times, in seconds, at which the days after that of `start` begin, up to the day of `stop`."""
    days = (stop.date() - start.date()).days
    return seconds(midnight(start.date() + n * DAY, zone) for n in range(1, days + 1))


def label_of(moment: datetime) -> str:
    """The date, with the time of day unless that is midnight."""
    return f"{moment:%Y-%m-%d}" if moment == day_start(moment) else f"{moment:%Y-%m-%d %H:%M}"


def seconds(moments: Iterable[datetime]) -> Ints:
    """The moments as seconds since 1970, which is how batches hold times."""
    return np.array([int(moment.timestamp()) for moment in moments], dtype=np.uint32)


def intervals_of(times: Ints, bounds: Ints) -> Ints:
    """How many of the sorted bounds each time has reached.

    Examples
    --------
    >>> intervals_of(np.array([5, 10, 25]), np.array([10, 20])).tolist()
    [0, 1, 2]
    """
    if len(bounds) > _MAX_LINEAR_BOUNDS:
        return np.searchsorted(bounds, times, side="right")
    reached = np.zeros(len(times), dtype=np.uint8)
    for bound in bounds:  # a few passes of comparisons beat a binary search's mispredicted branches
        reached += (times >= bound).view(np.uint8)
    return reached


def rows_by_day(slot_counts: Iterable[Ints], zone: ZoneInfo) -> Counter[date]:
    """The number of rows on each calendar day of the zone, from each chunk's `LogTally.slots`."""
    slots, counts = np.hstack([np.empty((2, 0), dtype=np.int64), *slot_counts])
    distinct, inverse = np.unique(slots, return_inverse=True)
    totals = np.append(0, np.bincount(inverse, counts).cumsum())
    days: Counter[date] = Counter()
    start = 0
    while start < len(distinct):
        day = datetime.fromtimestamp(int(distinct[start]) * SLOT_SECONDS, zone).date()
        stop = max(start + 1, int(np.searchsorted(distinct, midnight(day + DAY, zone).timestamp() / SLOT_SECONDS)))
        days[day] += int(totals[stop] - totals[start])
        start = stop
    return days


def covered_days(days: Counter[date]) -> tuple[date, date]:
    """A log's first and last day, without the few rows that wrong clocks put far before or after."""
    counts = sorted(days.values())
    usual = counts[int(np.searchsorted(np.cumsum(counts), sum(counts) / 2))]  # the rows on the median row's day
    busy = sorted(day for day, count in days.items() if count >= usual / _STRAY_DAY_FACTOR)
    first, last = busy[0], busy[-1]
    if last + DAY in days:  # a few rows on the very next day are its unfinished start
        last += DAY
    return first, last


def days_in(windows: Sequence[Window]) -> set[date]:
    return {(window.start + n * DAY).date() for window in windows for n in range((window.stop - window.start).days)}


def stages_of(
    schedule: Sequence[ScheduleStep], zone: ZoneInfo, until: datetime, keeps_repeats: bool = False
) -> list[ScheduledStage]:
    """The stages that began before `until`, from the first that treats anyone.

    A step that repeats the percentage before it begins no stage, unless `keeps_repeats`.
    """
    steps = {instant_in(step.start, zone): step for step in schedule}
    if len(steps) < len(schedule):
        raise UsageError("bad_option", "--schedule has two percentages for one date. Give each step its own.")
    starts = sorted(start for start in steps if start < until)
    stages: list[ScheduledStage] = []
    reach = 0.0
    for start, stop in pairwise([*starts, until]):
        step = steps[start]
        if step.percent is not None:
            reach = step.percent / 100
        if stages and stages[-1].reach == reach and not (keeps_repeats or step.follows_plan or stages[-1].follows_plan):
            stages[-1] = replace(stages[-1], stop=stop)
        elif stages or reach or step.follows_plan:
            stages.append(ScheduledStage(start, stop, reach, step.follows_plan))
    return stages
