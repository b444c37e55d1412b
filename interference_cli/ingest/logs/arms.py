"""Imputing each unit's arm in every stage, including the stages in which it made no visit.

A platform logs an arm only when the unit visits. Carrying the last logged arm forward would bias the test: the units
seen to switch are all active, and those left as controls are not. But each row bounds the unit's hash bucket u, which
is uniform between 0 and 1. A treated row at allocation p means u < p, and a control row means u >= p. An arm that the
unit never saw affected nothing, so drawing u uniformly between its bounds gives the panel the distribution that the
true arms would. Where the buckets are known, nothing is drawn.
"""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, child_seed, splitmix64
from interference_cli.ingest.logs.bucket_ranges import TreatedRanges
from interference_cli.ingest.logs.hashes import BUCKET_COUNT
from interference_cli.ingest.logs.histories import (
    CONTROL,
    FIRST_DAY,
    LAST_DAY,
    MIDDLE,
    TREATED,
    WHOLE_STAGE,
    AssignmentHistories,
)
from interference_cli.ingest.logs.rollout import Rollout
from interference_cli.ingest.logs.unit_buckets import NO_BUCKET

_DRAW_BITS = 40  # of a 64-bit hash, for each uniform draw


@dataclass(frozen=True)
class ImputedArms:
    treated: Bools  # (stages, units)
    enrolled_at: Ints  # (stages, units): the time of the unit's first row under that stage's hash
    in_both_arms: Bools  # (units,): no bucket fits all of the unit's rows


def impute_arms(histories: AssignmentHistories, rollout: Rollout, seed: int, ambiguous_step_days: bool) -> ImputedArms:
    """Draw a hash bucket for each unit that fits its rows, and give its arm in each stage.

    With `ambiguous_step_days`, a row on a stage's first day may date from before the step.
    """
    if rollout.treated_ranges:
        return _known_arms(histories, rollout.treated_ranges, seed)
    as_control, as_treated = histories.periods(CONTROL), histories.periods(TREATED)
    if rollout.logs_every_change:  # an arm holds until the next row
        for stage in range(1, len(as_control)):
            has_no_row = (as_control[stage] | as_treated[stage]) == 0
            for periods in (as_control, as_treated):
                periods[stage, has_no_row & (periods[stage - 1] > 0)] = MIDDLE
    treated = np.empty(as_treated.shape, dtype=bool)
    enrolled_at = np.empty_like(histories.first_seen)
    in_both_arms = np.zeros(len(histories.keys), dtype=bool)
    for randomisation in np.unique(rollout.rerandomisations).tolist():
        stages = rollout.rerandomisations == randomisation
        allocations, control, treatment = rollout.allocations[stages], as_control[stages], as_treated[stages]
        low, high = _bucket_bounds(control, treatment, allocations, FIRST_DAY if ambiguous_step_days else 0)
        if len(conflicts := np.flatnonzero(low >= high)):  # try again, allowing for stale rows near a step
            low[conflicts], high[conflicts] = _bucket_bounds(
                control[:, conflicts], treatment[:, conflicts], allocations, FIRST_DAY | LAST_DAY
            )
        in_both_arms |= low >= high
        treated[stages] = draw_buckets(histories.keys, low, high, seed, randomisation) < allocations[:, None]
        enrolled_at[stages] = histories.first_seen[stages].min(axis=0)
    return ImputedArms(treated, enrolled_at, in_both_arms)


def _known_arms(histories: AssignmentHistories, ranges: TreatedRanges, seed: int) -> ImputedArms:
    """The arms that the units' own buckets give, whatever their rows say. A plan's unit in no table gets a draw."""
    assert histories.buckets is not None
    buckets = histories.buckets.of(histories.keys)[ranges.hash]
    unknown = np.flatnonzero(buckets == NO_BUCKET)
    buckets[unknown] = draw_buckets(histories.keys[unknown], np.zeros(1), np.full(1, BUCKET_COUNT), seed, 0)
    enrolled_at = np.broadcast_to(histories.first_seen.min(axis=0), histories.first_seen.shape)
    return ImputedArms(ranges.contain(buckets), enrolled_at, np.zeros(len(buckets), dtype=bool))


def draw_buckets(keys: Ints, low: Floats, high: Floats, seed: int, randomisation: int) -> Floats:
    """A uniform bucket between each unit's bounds.

    It comes from the id and the seed alone, so that neither the rows' order nor the other units change a draw.
    """
    hashes = splitmix64(keys ^ np.uint64(child_seed(seed, Stream.UNSEEN_ARMS, randomisation)))
    return np.asarray(low + (high - low) * ((hashes >> np.uint64(64 - _DRAW_BITS)) + 0.5) / 2**_DRAW_BITS)


def _bucket_bounds(as_control: Ints, as_treated: Ints, allocations: Floats, ambiguous: int) -> tuple[Floats, Floats]:
    """Each unit's lowest and highest possible bucket, from the periods in which it has rows in each arm.

    A row in one of the `ambiguous` periods may belong to the neighbouring stage, so it gives the looser of two bounds.
    """
    low, high = np.zeros(as_control.shape[1]), np.ones(as_control.shape[1])
    for stage, allocation in enumerate(allocations):
        if allocation in (0, 1):  # there is nothing to learn, and a stale row is no reason to lose a unit
            continue
        if ambiguous:
            previous, following = allocations[max(stage - 1, 0)], allocations[min(stage + 1, len(allocations) - 1)]
            neighbours = {FIRST_DAY: previous, MIDDLE: allocation, LAST_DAY: following}
        else:
            neighbours = {WHOLE_STAGE: allocation}
        for period, neighbour in neighbours.items():
            possible = (allocation, neighbour) if period & ambiguous else (allocation,)
            np.maximum(low, min(possible), out=low, where=as_control[stage] & period > 0)
            np.minimum(high, max(possible), out=high, where=as_treated[stage] & period > 0)
    return low, high
