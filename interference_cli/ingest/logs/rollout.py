"""Inferring each stage's allocation and traffic from the log's treated shares.

A platform hashes each unit to a bucket between 0 and 1, and treats the enrolled units whose bucket is below the stage's
allocation. The schedule gives only the reach, which is the allocation times the enrolled share of traffic. So:

1. A stage whose treated share is its reach has all the traffic.
2. Any other stage has the allocation that the log shows, and its traffic is the reach over that.
3. Traffic rises where a wave of new units arrives, and nowhere else.

A schedule that breaks these is refused. `requirements.py` checks the rest of what a log must satisfy.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.ingest.logs.bucket_ranges import TreatedRanges
from interference_cli.ingest.logs.histories import CONTROL, OTHER, STEP_DAYS, TREATED, TWO_ARMS, AssignmentCounts
from interference_cli.ingest.logs.jumps import enrolment_spikes
from interference_cli.ingest.logs.timeline import DAY, ScheduledStage, label_of

# When a count fits a share. The tolerances add up.
CHANCE_SDS = 4  # binomial standard deviations, for chance
RETURN_TOLERANCE = 0.08  # of the smaller arm's share, since treatment may change a little who comes back
_STALE_CACHE_TOLERANCE = 0.25  # a whole stage at 0% or 100% may be off by this much, as caches take a while to follow
_MIN_NEW_TREATED = 30  # from this many, the new units alone confirm an allocation
_EVEN_TOLERANCE = 0.02  # how far from even an allocation may be, and still be taken for 50/50
_FULL_TRAFFIC = (0.985, 1.05)  # estimates of traffic in this range are taken to be 100%
_EPSILON = 1e-9  # keeps rounding out of a comparison of shares, and zero out of a logarithm

_MIN_RERANDOMISED = 5  # fewer units that move against a step are never taken for a re-randomisation
_MIN_PROMPT = 0.99  # the share of switches that a log of changes must show on the step's own day

_MIN_TRAFFIC_RISE = 1.2  # a smaller rise need not bring new units
_MIN_WAVE = 1.5  # the rise in new units that shows more traffic, at a step that changes the allocation too
_NEW_UNITS_SDS = 3  # Poisson standard deviations by which their count may fall short by chance
_NEW_UNITS_SHORTFALL = 5  # they are missing if they are this many times fewer than expected
# A spike in new units shows an unscheduled step if it has this many units, and this many times the rise in events.
_MIN_SPIKE_UNITS = 50
_MIN_SPIKE_RISE = 3


class ScheduleMismatchError(Exception):
    """The log does not fit the schedule. `schedule_advice.py` catches this, and looks for one that does."""


@dataclass(frozen=True)
class Rollout:
    """How the platform ran the ramp.

    Attributes
    ----------
    allocations : (stages,)
        The treated share of the enrolled units.
    traffic : (stages,)
        The enrolled share of all units.
    rerandomisations : (stages,)
        How many times the units had been hashed afresh by the start of each stage.
    logs_every_change
        Whether every unit has a row when its arm changes, even if it makes no visit.
    treated_ranges
        The treated buckets, if each unit's bucket is known.
    """

    allocations: Floats
    traffic: Floats
    rerandomisations: Ints
    logs_every_change: bool = False
    treated_ranges: TreatedRanges | None = None

    @classmethod
    def as_scheduled(cls, stages: Sequence[ScheduledStage]) -> "Rollout":
        """A percentage rollout with everyone enrolled."""
        reach = np.array([stage.reach for stage in stages])
        return cls(reach, np.ones(len(stages)), np.zeros(len(stages), dtype=np.intp))

    @property
    def ramps_traffic(self) -> bool:
        return bool((self.traffic[self.allocations > 0] < 1).any())

    @property
    def imputes_arms(self) -> bool:
        """Whether arms change, and only a unit's visits show it. Then the log must have those visits."""
        return bool(np.ptp(self.allocations)) and not self.logs_every_change and self.treated_ranges is None

    @property
    def steps(self) -> list[tuple[int, int]]:
        """The pairs of successive stages that have both arms."""
        return list(pairwise(np.flatnonzero((self.allocations > 0) & (self.allocations < 1)).tolist()))

    def is_rerandomised_at(self, stage: int) -> bool:
        return stage > 0 and bool(self.rerandomisations[stage] > self.rerandomisations[stage - 1])

    def switching(self, earlier: int, later: int) -> tuple[int, float]:
        """The arm that shrinks between two stages, and the share of its units that move to the other."""
        before, after = self.allocations[earlier], self.allocations[later]
        if after < before:
            return TREATED, (before - after) / before
        return CONTROL, (after - before) / (1 - before)


def infer_rollout(counts: AssignmentCounts, stages: Sequence[ScheduledStage], daily_events: Ints) -> Rollout:
    """The rollout that fits both the log and the schedule, or else a ScheduleMismatchError.

    `daily_events` counts the events on each day of the ramp.
    """
    allocations, traffic = _allocations_and_traffic(counts, stages)
    _require_steps_at_spikes(counts, stages, allocations, daily_events)
    rerandomisations = np.zeros(len(stages), dtype=np.intp)
    rollout = Rollout(allocations, traffic, rerandomisations)
    _require_new_units_at_steps(counts, stages, rollout, daily_events)
    lists_changes = []
    for earlier, later in rollout.steps:
        arm, share = rollout.switching(earlier, later)
        if _is_rerandomised(counts.transitions[later], 1 - arm, allocations[later]):
            rerandomisations[later:] += 1
        elif share:
            lists_changes.append(_lists_every_change(counts, later, arm, share))
    return Rollout(allocations, traffic, rerandomisations, bool(lists_changes) and all(lists_changes))


def fits_share(count: int, units: int, share: float, tolerance: float = RETURN_TOLERANCE) -> bool:
    """Whether `count` out of `units` is an expected share, but for chance and a `tolerance` of the smaller arm."""
    chance = (CHANCE_SDS * math.sqrt(units * share * (1 - share)) + 1) / max(units, 1)
    return units > 0 and abs(count / units - share) <= chance + tolerance * min(share, 1 - share)


def describe_shares(counts: AssignmentCounts, stages: Sequence[ScheduledStage]) -> str:
    """For a message: each stage's treated share in the log, beside the scheduled one."""

    def observed(units: Ints) -> str:
        return f"{units[TREATED] / units.sum():.1%} of {units.sum():,} units" if units.sum() else "no rows"

    return "it has " + "; ".join(
        f"{observed(units)} from {label_of(stage.start)}, against {100 * stage.reach:g}%"
        for stage, units in zip(stages, counts.units, strict=True)
    )


def _is_rerandomised(transitions: Ints, growing_arm: int, allocation: float) -> bool:
    """Whether the units were hashed afresh at a step to this allocation.

    With the same hash, no unit leaves the arm that grows. With a new one, the share that leaves it is the other arm's
    share of all units. The line is drawn halfway between the two.
    """
    stayed, left = transitions[growing_arm, growing_arm], transitions[growing_arm, 1 - growing_arm]
    share_if_rerandomised = 1 - allocation if growing_arm == TREATED else allocation
    return bool(stayed and left >= _MIN_RERANDOMISED and left / (stayed + left) > share_if_rerandomised / 2)


def _lists_every_change(counts: AssignmentCounts, stage: int, arm: int, share: float) -> bool:
    """Whether all that switched at a step have a row on its day, while those that stayed in `arm` need have none."""
    switched, stayed = counts.switched[stage, arm], counts.stayed[stage, arm]
    is_prompt = counts.switched_on_first_day[stage, arm] >= _MIN_PROMPT * switched > 0
    lacks_stays = counts.lacks_repeat_rows(stage, arm) or not fits_share(switched, switched + stayed, share)
    return bool(is_prompt and lacks_stays and fits_share(switched, counts.seen_before[stage, arm], share))


def _fits_allocation(counts: AssignmentCounts, stage: int, allocation: float, arms: slice = TWO_ARMS) -> bool:
    """Whether a stage's units in these arms fit an allocation.

    Its new units decide if they can, since neither an arm nor de-duplication changes whether a first visit is logged.
    """
    units, new_units = counts.units[stage, arms], counts.new_units[stage, arms]
    if allocation in (0, 1):
        return not units.sum() or abs(units[TREATED] / units.sum() - allocation) < _STALE_CACHE_TOLERANCE
    if new_units[TREATED] >= _MIN_NEW_TREATED and fits_share(new_units[TREATED], new_units.sum(), allocation):
        return True
    return fits_share(units[TREATED], units.sum(), allocation)


def _allocations_and_traffic(counts: AssignmentCounts, stages: Sequence[ScheduledStage]) -> tuple[Floats, Floats]:
    """Each stage's allocation and traffic, by the first two rules above."""
    reach = np.array([stage.reach for stage in stages])
    allocations, traffic = reach.copy(), np.ones(len(stages))
    # De-duplication distorts the share of all units, and that of the new ones then differs from it.
    pairs = zip(counts.units, counts.new_units, strict=True)
    telling = np.array([own if _is_alike(own, new) or not new[TWO_ARMS].any() else new for own, new in pairs])
    runs: list[list[int]] = []  # of stages with partial traffic that share an allocation
    for number, share in enumerate(reach):
        new = counts.new_units[number, TWO_ARMS]
        lists_changes_only = counts.switched[number].any() and not counts.stayed[number].any()
        lists_changes_only &= not new.any() or fits_share(new[TREATED], new.sum(), share)
        # Under a plan the other units may have no change to list.
        is_silent = number > 0 and share == reach[number - 1] and not counts.units[number].any()
        if _fits_allocation(counts, number, share) or lists_changes_only or (is_silent and stages[number].follows_plan):
            continue
        units = counts.units[number]
        if units[OTHER] and _fits_allocation(counts, number, share, arms=slice(None)):
            allocations[number] = share * units.sum() / units[TWO_ARMS].sum()  # a third arm takes part of the traffic
        elif runs and _is_alike(telling[runs[-1]].sum(axis=0), telling[number]):
            runs[-1].append(number)
        else:
            runs.append([number])

    for run in reversed(runs):
        allocation = _pooled_allocation(telling[run])
        partial = [
            n for n in range(len(stages)) if n in run or _goes_with(telling[n], n, allocations[n], run, allocation)
        ]
        pooled, allocation = telling[partial].sum(axis=0), _pooled_allocation(telling[partial])
        following = next((n for n in range(partial[-1] + 1, len(stages)) if stages[n].has_both_arms), None)
        if following is not None and fits_share(pooled[TREATED], pooled[TWO_ARMS].sum(), allocations[following]):
            allocation = allocations[following]
        treated_share = allocation * pooled[TWO_ARMS].sum() / max(pooled.sum(), 1)  # other arms are enrolled too
        allocations[partial], traffic[partial] = allocation, reach[partial] / (treated_share or 1)
        traffic[(traffic > _FULL_TRAFFIC[0]) & (traffic < _FULL_TRAFFIC[1])] = 1
        if not all(
            0 < allocation < 1 and _fits_allocation(counts, n, allocation) and 0 < traffic[n] <= 1 for n in partial
        ):
            raise ScheduleMismatchError(describe_shares(counts, stages))
    return allocations, traffic


def _is_alike(units: Ints, others: Ints) -> bool:
    """Whether two counts by arm have the same treated share. The larger is taken as exact."""
    smaller, larger = sorted((units[TWO_ARMS], others[TWO_ARMS]), key=sum)
    return fits_share(smaller[TREATED], smaller.sum(), larger[TREATED] / max(larger.sum(), 1))


def _goes_with(units: Ints, stage: int, own: float, run: list[int], allocation: float) -> bool:
    """Whether a stage that fits its `own` allocation is better explained by that of a run of partial traffic."""
    is_likelier = _log_likelihood(units, allocation) > _log_likelihood(units, own)
    came_before = stage < run[0] and fits_share(
        units[TREATED], units[TWO_ARMS].sum(), allocation
    )  # traffic starts small
    return bool(0 < own < allocation - _EPSILON and (is_likelier or came_before))


def _pooled_allocation(units: Ints) -> float:
    """The treated share over several stages' counts, (stages, arms). It is exactly one half if it is near that."""
    control, treated = units[:, TWO_ARMS].sum(axis=0)
    total = treated + control
    is_even = abs(treated - control) <= CHANCE_SDS * math.sqrt(total) + _EVEN_TOLERANCE * total
    return 0.5 if is_even else float(treated / total)


def _log_likelihood(units: Ints, allocation: float) -> float:
    """The binomial log-likelihood of a stage's counts by arm, without its constant."""
    treated = units[TREATED] * math.log(max(allocation, _EPSILON))
    return float(treated + units[CONTROL] * math.log(max(1 - allocation, _EPSILON)))


def _require_new_units_at_steps(
    counts: AssignmentCounts, stages: Sequence[ScheduledStage], rollout: Rollout, daily_events: Ints
) -> None:
    """Refuse changes of traffic that the log does not show.

    A wrong percentage looks like partial traffic. So where the allocation changes too, traffic must stay, or rise with
    a wave of new units. Elsewhere one wave is enough, which tells the log from that of a steady test.
    """
    traffic = rollout.traffic

    def lacks_new_units(number: int) -> bool:
        # Expect what the ramp's start brought, scaled by the added traffic, and less if these days were quieter.
        day = (stages[number].start - stages[0].start).days
        activity = min(1, daily_events[day : day + STEP_DAYS].sum() / max(daily_events[:STEP_DAYS].sum(), 1))
        expected = counts.new_after_step[0] * (traffic[number] - traffic[number - 1]) / traffic[0] * activity
        before, after = counts.new_before_step[number], counts.new_after_step[number]
        return bool(after - before + _NEW_UNITS_SDS * math.sqrt(before + after) < expected / _NEW_UNITS_SHORTFALL)

    for earlier, later in rollout.steps:
        if rollout.allocations[earlier] == rollout.allocations[later]:
            continue
        units, allocation_at_same_traffic = counts.units[earlier], min(stages[earlier].reach / traffic[later], 1)
        has_wave = counts.new_after_step[later] > _MIN_WAVE * counts.new_before_step[later]
        if max(traffic[[earlier, later]]) < 1 and fits_share(units[TREATED], units.sum(), allocation_at_same_traffic):
            traffic[later:][traffic[later:] == traffic[later]] = traffic[earlier]  # only noise made them differ
        elif traffic[later] < traffic[earlier] or (traffic[later] > traffic[earlier] and not has_wave):
            raise ScheduleMismatchError(describe_shares(counts, stages))
    rises = [number for number in range(1, len(traffic)) if traffic[number] > _MIN_TRAFFIC_RISE * traffic[number - 1]]
    if rises and all(map(lacks_new_units, rises)):
        treated = counts.units[:, TREATED].sum() / counts.units.sum()
        raise ScheduleMismatchError(f"it has {treated:.1%} treated throughout, and no wave of new units at the steps")


def _require_steps_at_spikes(
    counts: AssignmentCounts, stages: Sequence[ScheduledStage], allocations: Floats, daily_events: Ints
) -> None:
    """Refuse a schedule that omits a rise in traffic: a 50/50 stage with a spike in new units but none in events."""
    step_days = np.array([(stage.start - stages[0].start).days for stage in stages])
    new_units = counts.new_by_day
    for day in enrolment_spikes(new_units[: len(daily_events)]):
        before, after = slice(max(day - STEP_DAYS, 0), day), slice(day, day + STEP_DAYS)
        unit_rise, event_rise = (
            daily[after].mean() / max(daily[before].mean(), 1) for daily in (new_units, daily_events)
        )
        is_large = new_units[after].sum() > max(_MIN_SPIKE_UNITS, new_units[:STEP_DAYS].sum() / 2)
        is_sudden = unit_rise > _MIN_SPIKE_RISE * max(event_rise, 1)
        is_even = abs(allocations[np.searchsorted(step_days, day, side="right") - 1] - 0.5) < _EVEN_TOLERANCE
        is_unscheduled = day > STEP_DAYS and np.abs(step_days - day).min() > 1
        if is_large and is_sudden and is_even and is_unscheduled:
            when = label_of(stages[0].start + day * DAY)
            shares = describe_shares(counts, stages)
            raise ScheduleMismatchError(
                f"a wave of new units arrives around {when}, where it has no step, and {shares}"
            )
