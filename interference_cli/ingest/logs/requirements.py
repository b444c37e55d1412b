"""What a log must satisfy before its panel can be trusted. Each refusal names the cause.

Where the arms are imputed, a visit must be logged whichever arm it finds:

- A unit that comes back after a step has not yet seen its new arm. So those that switch are a known share of those
  that come back, however early their row, and whether or not they had an event before it. De-duplication raises the
  share, as it logs every switch at once but not every stay. Sticky bucketing lowers it, and so do units that
  leave the test.
- No controls move to a third arm.

In every log, the units that are left out must be the same share of both arms.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, NotTestableError
from interference_cli.ingest.logs.histories import (
    CONTROL,
    LAST_DAY,
    NEVER,
    TREATED,
    AssignmentCounts,
    AssignmentHistories,
)
from interference_cli.ingest.logs.rollout import (
    CHANCE_SDS,
    Rollout,
    ScheduleMismatchError,
    describe_shares,
)
from interference_cli.ingest.logs.timeline import ScheduledStage, label_of
from interference_cli.text import counted

USE_BUCKETS = "Give each unit's hash bucket with --bucketing or --bucket-col"

_DEDUPLICATION_SDS = 3.5  # the sign's evidence over all steps; its harm is then measured on the events
_STALE_SWITCHES = 0.06  # of the switches may be missed, since a cache shows the old arm for a while
_SCHEDULE_ROUNDING = 0.005  # a percentage may have been rounded to a whole one
_CLOCK_SECONDS = 3600  # an event may precede its own visit's row by this much
_MAX_BIAS = 0.005  # of the control mean: what unlogged visits may add to the lift
_THIRD_ARM_ONE_IN = 50  # a rollout is refused if more than 1 control in this many moves to a third arm
_MAX_EXCLUSION_GAP = 0.01  # between the arms' shares of units left out. A smaller gap gives a warning
_MAX_IN_BOTH_ARMS = 0.1  # of all units, even if the arms lose them alike
_MAX_UNLOGGED = 0.05  # of the events; more of units without a row in their stage are worth a warning
_MIN_LATER_EVENTS = 0.4  # of the enrolled units' events: those in the windows that count the unit
# Why units are left out, and what to do if that depends on their arm.
_EXCLUSIONS = {
    "both_arms": (
        "were seen in both arms",
        "Look at a few of their rows. If a control row comes just before a treated one, the SDK logs its default "
        "before the flags load: drop those rows, and keep their other rows. If the old arm lingers for days, leave "
        "out that SDK with --where. If the arms alternate, they are drawn anew on each visit: rerun with a fixed id",
    ),
    "other_arms": ("were also seen in another arm", "Pool that arm with one of the two by --treated or --control"),
    "outside_where": ("are outside --where", "Filter only on what was fixed before the ramp"),
    "no_bucket": ("have no bucket", "Give every unit's bucket in --attributes"),
}
EXCLUSIONS = tuple(_EXCLUSIONS)


@dataclass(frozen=True)
class Activity:
    """Each unit's number of events in each window, and the time of its first or `NEVER`. Both are (windows, units)."""

    events: Ints
    first: Ints


@dataclass(frozen=True)
class PanelCounts(Additive):
    """What the requirements need to know of the events and of the units left out.

    Attributes
    ----------
    events : (stages,)
        The events of the panel's units in each stage's windows.
    active, unlogged, unlogged_events : (stages, 2 arms)
        By the arm in which they were last seen: the units with such an event, those of them that have no assignment
        row in the stage, and the events of those.
    delays : (stages, 2 arms, 2, 2)
        By that arm too, the units with a row in the stage: by whether they had an event well before it, and by whether
        they stayed. Those seen on the day before the stage are left out, as in `AssignmentCounts.returns`.
    by_row : (2, exclusions + 1, stages, 2 arms)
        Units by the stage and arm of their first row, and of their last: those left out for each reason, and then all.
    """

    events: Ints
    active: Ints
    unlogged: Ints
    unlogged_events: Ints
    delays: Ints
    by_row: Ints


def count_panel(
    histories: AssignmentHistories,
    excluded: Mapping[str, Bools],
    units: Ints,
    activity: Activity,
    stages: Sequence[int],
) -> PanelCounts:
    """The counts of one range of keys. `activity` is that of the kept `units`, in windows of these `stages`."""
    count = len(histories.flags)
    totals, (active, unlogged, unlogged_events) = np.zeros(count, np.int64), np.zeros((3, count, 2), np.int64)
    delays = np.zeros((count, 2, 2, 2), np.int64)
    arms = histories.arms().take(units, axis=-1)
    is_recent = (histories.periods(CONTROL) | histories.periods(TREATED)).take(units, axis=-1) & LAST_DAY > 0
    last_arm = arms[0]
    for stage in range(1, count):
        windows = np.equal(stages, stage)
        events, first_event = activity.events[windows].sum(axis=0), activity.first[windows].min(axis=0, initial=NEVER)
        has_row, is_active = arms[stage].any(axis=0), last_arm & (events > 0)
        is_unlogged = is_active & ~has_row
        totals[stage], active[stage], unlogged[stage] = events.sum(), is_active.sum(axis=1), is_unlogged.sum(axis=1)
        unlogged_events[stage] = [events[mask].sum() for mask in is_unlogged]
        is_delayed = first_event < histories.first_seen[stage].take(units) - _CLOCK_SECONDS
        for arm, was in enumerate(last_arm & has_row & ~is_recent[stage - 1]):
            delays[stage, arm] = np.bincount(2 * is_delayed[was] + arms[stage, arm, was], minlength=4).reshape(2, 2)
        last_arm = np.where(has_row, arms[stage], last_arm)
    by_row = np.zeros((2, len(EXCLUSIONS) + 1, 2 * count + 1), np.int64)
    for end, cells in enumerate(histories.first_and_last_rows()):
        by_row[end, -1] = np.bincount(cells, minlength=2 * count + 1)
        for reason in excluded.keys() & EXCLUSIONS:
            by_row[end, EXCLUSIONS.index(reason)] = np.bincount(cells[excluded[reason]], minlength=2 * count + 1)
    return PanelCounts(totals, active, unlogged, unlogged_events, delays, by_row[..., :-1].reshape(2, -1, count, 2))


def trust_notices(
    counts: AssignmentCounts,
    panel: PanelCounts,
    tally: Counter[str],
    rollout: Rollout,
    stages: Sequence[ScheduledStage],
    source: str,
) -> list[Notice]:
    """Refuse a panel that cannot be trusted, and warn of what weakens one. `tally` says where the events fell."""
    notices = _exclusion_notices(panel, source)
    if rollout.imputes_arms:
        _require_logged_visits(counts, panel, rollout, stages, source)
        if (unlogged := panel.unlogged_events.sum() / max(panel.events.sum(), 1)) > _MAX_UNLOGGED:
            message = (
                f"{unlogged:.0%} of the later events are of units with no exposure in that stage. That is fine if the "
                "flag is on only some pages. If exposures are sampled or partly de-duplicated, the lift is biased: use "
                "--bucketing or --bucket-col."
            )
            notices.append(Notice("unlogged_activity", message))
    of_enrolled = tally["in_windows"] + tally["before_enrolled"]
    _require_unenrolled_events(of_enrolled / (of_enrolled + tally["unknown_in_windows"]), counts, rollout, stages)
    share = tally["in_windows"] / (of_enrolled + tally["unknown_in_windows"])
    if tally["in_windows"] < _MIN_LATER_EVENTS * of_enrolled:
        message = (
            "The drift test has little to go on. It follows units from the window after their first visit, and only "
            f"{share:.0%} of the events come that late. The A/B lift's percentage counts them all, but its size, the "
            "control mean and the stage table are on the scale of those later windows."
        )
        notices.append(Notice("few_later_events", message))
    return notices


def _require_logged_visits(
    counts: AssignmentCounts, panel: PanelCounts, rollout: Rollout, stages: Sequence[ScheduledStage], source: str
) -> None:
    """Refuse a log from which the arms that nobody saw cannot be imputed without bias."""
    if counts.controls_in_other_arm > counts.units[:, CONTROL].max() / _THIRD_ARM_ONE_IN:
        raise InputError(
            "other_arm_ramps",
            f"{source}: {counts.controls_in_other_arm:,} controls moved to a third arm. Those that made no visit after "
            "moving cannot be told from true controls. Relabel that arm as treated, or export a long file with every "
            "unit's arm.",
        )
    steps = [
        _Step(counts, panel, rollout, earlier, later)
        for earlier, later in rollout.steps
        if rollout.allocations[earlier] != rollout.allocations[later] and not rollout.is_rerandomised_at(later)
    ]
    switch_early = _standard_score([step.returns for step in steps]) > _DEDUPLICATION_SDS
    surplus = sum(step.switched - step.returned * step.share * (1 + _SCHEDULE_ROUNDING / step.change) for step in steps)
    too_many_switch = surplus > _DEDUPLICATION_SDS * math.sqrt(sum(step.variance for step in steps)) + 1
    # Treatment could change the events before a late row too, but would not all but remove them.
    prompt, delayed = sum((step.delays for step in steps), np.zeros((2, 2)))
    stay_late = _standard_score([step.delays for step in steps]) > _DEDUPLICATION_SDS
    stay_late &= 2 * delayed[0] * prompt[1] < delayed[1] * prompt[0]
    for step in steps:
        has_sign = step.lacks_stays or step.excess() > 0 or too_many_switch or switch_early or stay_late
        if has_sign and step.largest_bias > _MAX_BIAS:
            raise _deduplication_error(step, stages[step.later], source)
    for step in steps:
        if step.excess(is_lenient=False) < 0 and step.unlogged_excess > CHANCE_SDS:
            raise _leaving_error(step, stages[step.later], source)
    for step in steps:
        if step.excess() < 0:
            raise _sticky_error(step, stages[step.later], source)
        if step.excess() > 0 and not step.lacks_stays:
            raise ScheduleMismatchError(describe_shares(counts, stages))


def _require_unenrolled_events(
    enrolled_share: float, counts: AssignmentCounts, rollout: Rollout, stages: Sequence[ScheduledStage]
) -> None:
    """Refuse partial traffic that nothing shows, since percentages that are all too small would look just like it.

    If the allocation changes and the traffic does not, there is no wave of new units. Then a part of the events must be
    of units that were never enrolled. `enrolled_share` is that of the events in the windows.
    """
    traffic = rollout.traffic[rollout.allocations > 0]
    if not rollout.ramps_traffic or np.ptp(traffic) or not np.ptp(rollout.allocations[rollout.allocations > 0]):
        return
    if enrolled_share > (1 + traffic[0]) / 2:
        raise ScheduleMismatchError(describe_shares(counts, stages))


def _exclusion_notices(panel: PanelCounts, source: str) -> list[Notice]:
    """A warning for each reason that leaves out more of one arm. If that could matter, the ramp is not testable.

    Nothing that a unit does can change the arm of its first row. Units in both arms are compared by their last row too,
    which is the true one after a late switch.
    """
    notices = []
    for number, (reason, (why, fix)) in enumerate(_EXCLUSIONS.items()):
        total = int(panel.by_row[0, number].sum())
        ends = panel.by_row if reason == "both_arms" else panel.by_row[:1]
        tables = [np.stack([end[-1] - end[number], end[number]], axis=-1) for end in ends]
        gap = max(
            (_risk_difference(own) for own in tables if abs(_standard_score(own)) > CHANCE_SDS), key=abs, default=0
        )
        finding = f"{counted(total, 'unit')} {why}"
        if gap:
            arm, other = ("treated units", "controls") if gap > 0 else ("controls", "treated units")
            finding += f", more of the {arm} than of the {other} by {100 * abs(gap):.1f} percentage points"
            finding += ", so leaving them out biases the lift"
        are_many = reason == "both_arms" and total > _MAX_IN_BOTH_ARMS * panel.by_row[0, -1].sum()
        if abs(gap) > _MAX_EXCLUSION_GAP or are_many:
            code = "unstable_assignment" if reason == "both_arms" else "exclusion_by_arm"
            raise NotTestableError(code, f"{source}: {finding}. {fix}.")
        if gap:
            notices.append(Notice("exclusion_by_arm", f"{finding} a little. {fix}."))
    return notices


class _Step:
    """The units that came back after a change of allocation, among those last seen in the arm that shrinks."""

    def __init__(
        self, counts: AssignmentCounts, panel: PanelCounts, rollout: Rollout, earlier: int, later: int
    ) -> None:
        self.later, self.panel, self.allocation = later, panel, float(rollout.allocations[later])
        self.arm, self.share = rollout.switching(earlier, later)
        self.change = abs(self.allocation - rollout.allocations[earlier])
        self.stayed, self.switched = (int(counts.transitions[later, self.arm, arm]) for arm in (self.arm, 1 - self.arm))
        self.returned = self.stayed + self.switched
        self.variance = self.returned * self.share * (1 - self.share)  # of the number that switched
        self.returns, self.delays = counts.returns[later, self.arm], panel.delays[later, self.arm]
        self.lacks_stays = counts.lacks_repeat_rows(later, self.arm)

    def excess(self, is_lenient: bool = True) -> int:
        """Whether too many switched (1), too few (-1) or neither. Chance is always allowed for."""
        margin = CHANCE_SDS * math.sqrt(self.variance) + 1
        if is_lenient:
            margin += self.returned * self.share * (_STALE_SWITCHES + _SCHEDULE_ROUNDING / self.change)
        difference = self.switched - self.returned * self.share
        return 0 if abs(difference) <= margin else 1 if difference > 0 else -1

    @property
    def largest_bias(self) -> float:
        """The relative bias in the lift, if all active units without a row stayed. A share is imputed to switch."""
        misplaced = (
            self.share * self.panel.unlogged_events[self.later, self.arm] / max(self.panel.events[self.later], 1)
        )
        return float(misplaced / (self.allocation * (1 - self.allocation)))

    @property
    def unlogged_shares(self) -> Floats:
        """By arm, the share of the active units that have no row."""
        return np.asarray(self.panel.unlogged[self.later] / np.maximum(self.panel.active[self.later], 1))

    @property
    def unlogged_excess(self) -> float:
        """How many standard errors apart those shares are."""
        unlogged, active = self.panel.unlogged[self.later], self.panel.active[self.later]
        return abs(_standard_score([np.column_stack([active - unlogged, unlogged])]))


def _deduplication_error(step: _Step, stage: ScheduledStage, source: str) -> InputError:
    if step.lacks_stays:
        code, finding = "first_exposures_only", "the log has only first exposures, as de-duplication leaves it"
    else:
        code, finding = "deduplicated_exposures", "the exposures are de-duplicated, as most SDKs do by default"
    units = counted(int(step.panel.unlogged[step.later].sum()), "unit")
    return InputError(
        code,
        f"{source}: {finding}. From {label_of(stage.start)}, {units} seen earlier have events but no row. A unit that "
        "changes arm is always logged and one that stays is not, so any panel from this log would show a false effect. "
        f"{USE_BUCKETS}, or export a row for each unit and stage in which it visits.",
    )


def _leaving_error(step: _Step, stage: ScheduledStage, source: str) -> InputError:
    shares = step.unlogged_shares
    return InputError(
        "units_leave_test",
        f"{source}: {'treated units' if shares[TREATED] > shares[CONTROL] else 'controls'} leave the test at "
        f"{label_of(stage.start)}. Of the units with events after that, {shares[TREATED]:.0%} of the treated and "
        f"{shares[CONTROL]:.0%} of the controls have no row. That happens when the weights change while only a part of "
        f"the traffic is enrolled. {USE_BUCKETS}, with the treated percentages of all units in --schedule.",
    )


def _sticky_error(step: _Step, stage: ScheduledStage, source: str) -> InputError:
    return InputError(
        "sticky_assignment",
        f"{source}: units keep their arm at {label_of(stage.start)}, as under sticky bucketing: "
        f"{step.switched / step.returned:.1%} of those that came back switched, where the step should "
        f"move {step.share:.1%}. The arms then differ in when their units arrived, and cannot be compared. Only the "
        "first stage is an A/B test: give its step alone in --schedule, and its end as --until.",
    )


def _mantel_haenszel(tables: "Sequence[Ints] | Ints") -> tuple[float, float, float]:
    """Over 2 by 2 tables: the last cell's excess over independence, its variance, and the rows' total weight."""
    counts = np.asarray(tables, dtype=np.float64).reshape(-1, 2, 2)
    counts = counts[counts.sum(axis=(1, 2)) > 1]
    rows, columns, units = counts.sum(axis=2), counts.sum(axis=1), counts.sum(axis=(1, 2))
    excess = counts[:, 1, 1] - rows[:, 1] * columns[:, 1] / units
    weights = rows.prod(axis=1) / units
    return excess.sum(), (weights * columns.prod(axis=1) / (units * (units - 1))).sum(), weights.sum()


def _standard_score(tables: "Sequence[Ints] | Ints") -> float:
    """How much likelier the second column is in the second row, in standard errors, with a continuity correction."""
    excess, variance, _ = _mantel_haenszel(tables)
    return math.copysign(max(abs(excess) - 1, 0), excess) / math.sqrt(variance) if variance else 0.0


def _risk_difference(tables: Ints) -> float:
    excess, _, weight = _mantel_haenszel(tables)
    return excess / weight
