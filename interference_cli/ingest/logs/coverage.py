"""The time that each metric's events cover: where they start, where they end, and their outages.

A day without its events would count as one on which nobody did anything, and shrink that window's effect. Each table
and each kind of event is judged on its own, against the same weekday of the weeks around it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import reduce
from operator import and_

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.core.notice import Notice
from interference_cli.ingest.logs import timeline
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables.rows import SLOT_SECONDS, LogTally
from interference_cli.ingest.logs.timeline import DAY, WEEK, Window, label_of, midnight
from interference_cli.options.metrics import Metric, inputs_of
from interference_cli.text import listing

_MIN_MISSING_EVENTS = 100  # a run of quiet days is a gap if it would usually hold this many
_OUTAGE_SHARE = 0.2  # a day is quiet with less than this share of the usual events
_MIN_STREAM_SHARE = 0.1  # of a metric's events: a smaller table or kind, or one on under half the days, cuts nothing
_MIN_ACTIVE_DAYS = 0.4  # events on a smaller share of the days, such as monthly invoices, have no usual level
_CHANCE_SDS = 3  # Poisson standard deviations by which the other tables may grow without having taken over


@dataclass(frozen=True)
class Coverage:
    """The time for which some events are complete.

    Attributes
    ----------
    start, until
        From when, and up to when.
    outages
        The days in between whose events are missing.
    has_time_of_day
        Whether their times are more than dates.
    """

    start: datetime
    until: datetime
    outages: frozenset[date] = field(default_factory=frozenset)
    has_time_of_day: bool = True

    def __and__(self, other: "Coverage") -> "Coverage":
        return Coverage(
            max(self.start, other.start),
            min(self.until, other.until),
            self.outages | other.outages,
            self.has_time_of_day and other.has_time_of_day,
        )

    def during(self, ramp_start: datetime) -> "Coverage":
        """The part that decides a ramp's windows."""
        outages = frozenset(day for day in self.outages if ramp_start.date() <= day <= self.until.date())
        return Coverage(max(self.start, ramp_start), self.until, outages, self.has_time_of_day)

    def is_whole(self, window: Window) -> bool:
        """Whether no outage touches a window."""
        last = (window.stop - timedelta(seconds=1)).date()
        return not any(window.start.date() <= day <= last for day in self.outages)


def coverage_of(metric: Metric, tallies: Sequence[LogTally], spec: LogSpec) -> Coverage:
    """A metric's coverage. It depends only on the tables and kinds of event that the metric reads."""
    return reduce(and_, (_input_coverage(own.input_name, tallies, spec) for own in inputs_of([metric])))


def complete_until(days: Counter[date], spec: LogSpec) -> datetime:
    """Where a table with these rows on each day stops being complete, or the last look, if that comes first."""
    _, last_day = timeline.covered_days(days)  # which is taken to be unfinished
    until = midnight(last_day, spec.zone) if spec.until is None else timeline.instant_in(spec.until, spec.zone)
    if spec.end is not None:
        until = min(until, timeline.instant_in(spec.end, spec.zone))
    return min(until, midnight(max(days), spec.zone) + DAY)


def gap_notices(coverage: Coverage, metrics: Sequence[str], ramp: Window, is_cut: bool) -> list[Notice]:
    """Warnings for a coverage that falls short of the `ramp`, which ends where the logs as a whole do."""
    events, notices = f"The events of {listing(metrics)}", []
    if coverage.until < ramp.stop - DAY:
        message = (
            f"{events} stop on {label_of(coverage.until)}, while the other logs go on to {label_of(ramp.stop)}. "
            f"{'All metrics are' if is_cut else 'They are'} read up to that day. Check that their export is current."
        )
        notices.append(Notice("stale_events", message))
    if coverage.start > ramp.start + DAY:
        message = f"{events} begin on {label_of(coverage.start)}, after the ramp did, so the time before is left out."
        notices.append(Notice("late_events", message))
    if outages := sorted(coverage.during(ramp.start).outages):
        message = f"{events} are missing on {listing(outages, 5)}, so the windows with those days are left out."
        notices.append(Notice("silent_days", f"{message} Check the export."))
    return notices


def _input_coverage(name: str, tallies: Sequence[LogTally], spec: LogSpec) -> Coverage:
    """The coverage of one `Aggregation.input_name`: that of the tables that have it, less its own gaps."""
    streams = defaultdict(list)  # each of one table and one kind
    for tally in tallies:
        for kind, slots in tally.slots_by_input.get(name, {}).items():
            streams[_table_of(tally.file), kind].append(slots)
    tables = {table for table, _ in streams}
    tallies = [tally for tally in tallies if _table_of(tally.file) in tables]
    days = timeline.rows_by_day((tally.slots for tally in tallies), spec.zone)
    (first, last), until = timeline.covered_days(days), complete_until(days, spec)

    dates = [first + n * DAY for n in range((min(until.date(), last) - first).days)]
    bounds = timeline.seconds(midnight(day, spec.zone) for day in (*dates, first + len(dates) * DAY))
    counts = np.array([_daily_counts(np.hstack(slots), bounds) for slots in streams.values()])
    total = counts.sum(axis=0)
    is_missing = _missing_days(total, np.zeros_like(total))
    for own in counts if len(counts) > 1 else ():
        if own.sum() >= _MIN_STREAM_SHARE * total.sum() and np.count_nonzero(own) > np.count_nonzero(total) / 2:
            is_missing |= _missing_days(own, total - own)
    if len(present := np.flatnonzero(~is_missing)):
        if is_missing[0]:
            first = dates[present[0]]
        if is_missing[-1]:
            until = midnight(dates[present[-1]], spec.zone)  # they stopped at some time of that day
    outages = frozenset(day for day, missing in zip(dates, is_missing, strict=True) if missing and day > first)
    return Coverage(midnight(first, spec.zone), until, outages, any(tally.has_time_of_day for tally in tallies))


def _daily_counts(slots: Ints, bounds: Ints) -> Floats:
    day = np.searchsorted(bounds, slots[0] * SLOT_SECONDS, side="right")
    return np.bincount(day, slots[1], len(bounds) + 1)[1:-1].astype(np.float64)


def _table_of(file: str) -> str:
    """A file's path without its numbers and dates, which the parts of one table then share."""
    return file if file.startswith("table ") else re.sub(r"[^\W_]*\d[^\W_]*", "", file)


def _missing_days(own: Floats, others: Floats) -> Bools:
    """The days on which a stream lacks its usual events, and the `others` have not taken them over.

    One that takes over from another is its continuation, as when a kind of event is renamed.
    """
    active = np.flatnonzero(own)
    if len(active) == 0 or len(active) < _MIN_ACTIVE_DAYS * (active[-1] - active[0] + 1):
        return np.zeros(len(own), dtype=bool)
    before, after = _usual_days(own), (len(own) - 1 - _usual_days(own[::-1]))[::-1]
    has_before, has_after = before >= 0, after < len(own)
    usual_day = np.where(has_before, before, np.where(has_after, after, np.arange(len(own))))
    usual_day = np.where(has_after & (own[after % len(own)] < own[usual_day]), after, usual_day)
    usual = own[usual_day]
    taken_over = np.maximum(others - others[usual_day] - _CHANCE_SDS * np.sqrt(others + others[usual_day]), 0)
    # Few events at the start are no gap, since an export may hold only those of the units enrolled so far.
    is_quiet = ((own == 0) | has_before) & (own + taken_over <= _OUTAGE_SHARE * usual)
    run = np.cumsum(~is_quiet)
    return np.asarray(is_quiet & (np.bincount(run, usual * is_quiet)[run] >= _MIN_MISSING_EVENTS))


def _usual_days(counts: Floats) -> Ints:
    """For each day, an earlier one of its weekday that was not quiet, or -1. Of the last two it is the less busy."""
    usual = np.full(len(counts), -1)
    for weekday in range(WEEK.days):
        recent: list[int] = []
        for day in range(weekday, len(counts), WEEK.days):
            if recent:
                usual[day] = min(recent[-2:], key=counts.__getitem__)
            if counts[day] > (_OUTAGE_SHARE * counts[usual[day]] if recent else 0):
                recent.append(day)
    return usual
