"""The assignment log as a whole: reading it, and checking it against the schedule."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import reduce
from operator import add
from statistics import median

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.logs import timeline
from interference_cli.ingest.logs.bucket_ranges import BucketCounts, count_buckets
from interference_cli.ingest.logs.histories import (
    TREATED,
    AssignmentCounts,
    AssignmentHistories,
    collect_histories,
)
from interference_cli.ingest.logs.jumps import SuggestedSchedule, daily_counts, suggest_schedules
from interference_cli.ingest.logs.known_arms import known_rollout
from interference_cli.ingest.logs.planned import part_of, without_forced_rows
from interference_cli.ingest.logs.requirements import USE_BUCKETS
from interference_cli.ingest.logs.rollout import Rollout, ScheduleMismatchError, infer_rollout
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.logs.tables import accounting
from interference_cli.ingest.logs.tables.labels import arm_labels
from interference_cli.ingest.logs.tables.rows import SLOT_SECONDS, LogTally, assignment_batch
from interference_cli.ingest.logs.timeline import DAY, DAY_SECONDS, ScheduledStage, Window, day_start, midnight
from interference_cli.ingest.logs.unit_buckets import UnitBuckets
from interference_cli.ingest.plans.format import Plan
from interference_cli.ingest.ramp.accounting import no_rows_error
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.loading import key_ranges_for, source_name
from interference_cli.ingest.ramp.rows import Layout
from interference_cli.ingest.ramp.scanning import Scan, scan_rows
from interference_cli.scale.batches import Rows
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.runner import Held
from interference_cli.text import listing

_MAX_SUGGESTION_DAYS = 366  # a schedule is suggested from at most this many of the log's last days
# Units treated before the schedule begins contradict it if they exceed both this number and 1 in this many treated.
_MAX_TREATED_EARLY = 20
_TREATED_EARLY_ONE_IN = 20
_MIN_FIRST_DAY = 0.05  # of a day: a shorter start is not scaled up any further
# A log is daily if it has rows on more than 1 in this many days, on more days than this per stage, and this many on
# the median one. Other logs, such as a snapshot for each stage, are expected to have gaps.
_DAILY_ONE_IN = 3
_DAILY_DAYS_PER_STAGE = 2
_DAILY_MIN_ROWS = 20
_MAX_MISSING_DAYS = 0.25  # the share of a stage's days that a daily log may lack, with only a warning


def days_with_rows(scan: Scan[LogTally], source: str, needed: str, spec: LogSpec) -> Counter[date]:
    """The number of usable rows on each day. If there are none, the error says that no row has what is `needed`."""
    if days := timeline.rows_by_day((tally.slots for tally in scan.summaries), spec.zone):
        return days
    remarks = accounting.remarks_of(scan.summaries)
    if remarks["no_unit_or_time"] or remarks["not_enrolled"]:
        raise InputError(
            "empty", f"{source}: no row has {needed}. Check the export, and the options that name its columns."
        )
    raise no_rows_error(source, spec, scan.summaries, remarks)


@dataclass(frozen=True)
class ObservedAssignments:
    """What the log shows, stage by stage."""

    histories: list[Held[AssignmentHistories]]  # one for each range of keys
    counts: AssignmentCounts
    rollout: Rollout
    ambiguous_step_days: bool  # the log has only dates, and a step fell within a day, whose rows may be on either side
    plan_rows: Floats | None  # the control rows that `logged_compliance` needs
    notices: list[Notice]


@dataclass(frozen=True)
class AssignmentLog:
    """The scanned rows of --assignments, with the arm behind each label and the number of rows on each day."""

    source: str
    scan: Scan[LogTally]
    arms: Mapping[str | None, Arm]
    days: Counter[date]
    spec: LogSpec
    runner: LocalRunner

    @classmethod
    def read(cls, layouts: list[Layout], spec: LogSpec, runner: LocalRunner) -> "AssignmentLog":
        source = source_name([layout.table for layout in layouts])
        scan = scan_rows(layouts, runner, assignment_batch, spec.zone.key)
        accounting.require_one_test(layouts[0], scan.summaries)
        days = days_with_rows(scan, source, "a unit, a time and an arm", spec)
        return cls(source, scan, arm_labels(scan.summaries, spec, source), days, spec, runner)

    @property
    def has_time_of_day(self) -> bool:
        return any(tally.has_time_of_day for tally in self.scan.summaries)

    def observe(
        self,
        stages: Sequence[ScheduledStage],
        ranges: Sequence[range],
        event_days: Counter[date],
        plan: Plan | None,
        buckets: Sequence[Held[UnitBuckets]] | None,
    ) -> ObservedAssignments:
        """Each unit's history, and the rollout that fits them, or a ScheduleMismatchError. It uses up the batches."""
        ambiguous = not self.has_time_of_day and any(stage.start != day_start(stage.start) for stage in stages)
        if ambiguous:  # all of a day's rows are at its midnight, so a stage's rows begin there
            stages = [replace(stage, start=day_start(stage.start), stop=day_start(stage.stop)) for stage in stages]
        calls = [
            (self.arms, stages, plan and part_of(plan, own), buckets and buckets[number])
            for number, own in enumerate(ranges)
        ]
        histories, by_range = self.runner.regroup(self.scan.batches, ranges, _histories_and_counts, calls)
        counts, plan_rows, bucket_counts = (
            None if own[0] is None else reduce(add, own) for own in zip(*by_range, strict=True)
        )
        assert counts is not None
        rollout, notices = self._rollout(counts, bucket_counts, stages, event_days)
        return ObservedAssignments(histories, counts, rollout, ambiguous, plan_rows, notices)

    def _rollout(
        self,
        counts: AssignmentCounts,
        buckets: BucketCounts | None,
        stages: Sequence[ScheduledStage],
        event_days: Counter[date],
    ) -> tuple[Rollout, list[Notice]]:
        if counts.treated_early > max(_MAX_TREATED_EARLY, counts.units[0, TREATED] / _TREATED_EARLY_ONE_IN):
            raise ScheduleMismatchError(f"{counts.treated_early:,} units were treated before its first date")
        if self.spec.is_by_cluster:  # the other checks count on independent units. `cluster_arms.py` has its own
            return Rollout.as_scheduled(stages), []
        days = (stages[-1].stop - stages[0].start).days
        daily_events = np.array([event_days[stages[0].start.date() + n * DAY] for n in range(days)])
        if buckets is None:
            self.require_controls()
            return infer_rollout(counts, stages, daily_events), []
        inferred = None
        with suppress(ScheduleMismatchError):
            inferred = infer_rollout(counts, stages, daily_events)
        return known_rollout(buckets, counts, stages, inferred, self.spec, self.source)

    def labels_of(self, arm: Arm) -> tuple[str, ...]:
        return tuple(sorted(label for label, own in self.arms.items() if label and own == arm))

    @property
    def has_controls(self) -> bool:
        return Arm.CONTROL in self.arms.values()

    def require_controls(self) -> None:
        if not self.has_controls:
            raise InputError(
                "treated_only",
                f"{self.source}: has only treated units, so it does not say who the controls are. {USE_BUCKETS}, and "
                "export the events of the weeks before the ramp too.",
            )

    def suggested_schedules(self) -> list[SuggestedSchedule]:
        """The schedules that the log itself suggests. The log is read again, since only a message needs this."""
        if not self.has_controls:
            return []
        zone = self.spec.zone
        first, last = timeline.covered_days(self.days)
        first = max(first, last - _MAX_SUGGESTION_DAYS * DAY)
        days = [first + n * DAY for n in range((last - first).days + 2)]
        midnights = timeline.seconds(midnight(day, zone) for day in days)
        batches = scan_rows(self.scan.layouts, self.runner, assignment_batch, zone.key).batches
        ranges = key_ranges_for(3 * self.days.total())  # a key, a time and an arm for each row
        _, counts_by_range = self.runner.regroup(batches, ranges, daily_counts, [(self.arms, midnights)] * len(ranges))
        return suggest_schedules(days[:-1], np.sum(counts_by_range, axis=0), self._first_day_share(midnights))

    def _first_day_share(self, midnights: Ints) -> float:
        """The part of its first day that the log covers: the share of a usual day's rows that are as late in theirs."""
        slots, rows = np.hstack([tally.slots for tally in self.scan.summaries])
        times = slots * SLOT_SECONDS - int(midnights[0])
        is_as_late = times % DAY_SECONDS >= times[times >= 0].min()
        is_later_day = times >= DAY_SECONDS
        return float(max(rows[is_as_late & is_later_day].sum() / max(rows[is_later_day].sum(), 1), _MIN_FIRST_DAY))

    def gap_notices(self, windows: Sequence[Window], rollout: Rollout, event_days: Counter[date]) -> list[Notice]:
        """A notice for days that have events but are missing from a daily log, or an error if there are many.

        The arms of the visits on those days would be imputed, as if the units had never seen them.
        """
        if not rollout.imputes_arms:
            return []
        by_stage: dict[int, set[date]] = defaultdict(set)
        for window in windows:
            by_stage[window.stage] |= timeline.days_in([window]) & event_days.keys()
        days = set().union(*by_stage.values())
        daily_rows = [self.days[day] for day in days if day in self.days]
        has_many_days = len(daily_rows) > max(len(days) / _DAILY_ONE_IN, _DAILY_DAYS_PER_STAGE * len(by_stage))
        is_daily = has_many_days and median(daily_rows) >= _DAILY_MIN_ROWS
        gaps = sorted(days - self.days.keys())
        if not (is_daily and gaps):
            return []
        finding = f"{self.source} has no row on {listing(gaps, 5)}, though there are events."
        if any(len(in_stage - self.days.keys()) > _MAX_MISSING_DAYS * len(in_stage) for in_stage in by_stage.values()):
            raise InputError(
                "missing_days",
                f"{finding} The arms of those visits are unknown, which would shrink the effect. Export the missing "
                "days, or leave out their stage with --exp or --until.",
            )
        return [Notice("silent_days", f"{finding} Check the export.")]


def _histories_and_counts(
    parts: Sequence[Rows],
    arms: Mapping[str | None, Arm],
    stages: Sequence[ScheduledStage],
    plan: Plan | None,
    buckets: UnitBuckets | None,
) -> tuple[AssignmentHistories, tuple[AssignmentCounts, Floats | None, BucketCounts | None]]:
    plan_rows = None
    if plan:
        parts, plan_rows = without_forced_rows(parts, arms, plan, stages[-1])
    histories, counts = collect_histories(parts, arms, stages)
    bucket_counts = None if buckets is None else count_buckets(histories, buckets)
    return replace(histories, buckets=buckets), (counts, plan_rows, bucket_counts)
