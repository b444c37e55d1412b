"""How the platform ran the ramp, from the log's counts and the schedule.

A platform hashes each unit to a position u between 0 and 1, and treats the enrolled units whose u is under the stage's
split. In a pass-or-fail ramp all are enrolled and the split grows. In a traffic ramp the enrolled share does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.errors import InputError
from interference_cli.ingest.logs.sightings import SightingCounts
from interference_cli.ingest.logs.timeline import Stage, label_of


class ContradictionError(Exception):
    """The log does not fit the schedule. Whoever can still read the log adds what it does show."""


@dataclass(frozen=True)
class Design:
    splits: Floats  # by stage
    traffic: Floats  # the enrolled share of all units
    epochs: Ints  # how many reshuffles came before each stage
    logs_changes: bool  # every unit has a row when its arm changes, and none otherwise

    @property
    def ramps_traffic(self) -> bool:
        return bool((self.traffic[self.splits > 0] < 1).any())


def design_of(counts: SightingCounts, stages: Sequence[Stage], activity: Sequence[float], source: str) -> Design:
    """The design that fits the log. `activity` is the number of events around the start of each stage."""
    if counts.treated_early > max(20, counts.units[0, 1] / 20):
        raise ContradictionError(f"{int(counts.treated_early):,} units were treated before its first date")
    splits, traffic = _splits_and_traffic(counts, stages)
    _require_influx(counts, traffic, activity)
    epochs, logs_changes = np.zeros(len(stages), dtype=np.intp), False
    for earlier, later in pairwise(number for number, stage in enumerate(stages) if 0 < stage.share < 1):
        # The arm that no unit should leave at this step, and the one that some do.
        grows = int(splits[later] >= splits[earlier])
        stayed, left = counts.returns[later, grows, grows], counts.returns[later, grows, 1 - grows]
        if stayed and left >= 5 and left / (stayed + left) > abs(grows - splits[later]) / 2:
            epochs[later:] += 1
        if (
            splits[later] != splits[earlier]
            and counts.stayed[later, 1 - grows] <= counts.known[later, 1 - grows] / 1000
        ):
            _require_every_change(counts, splits, (earlier, later), source)
            logs_changes = True
    if np.ptp(splits) and counts.controls_lost > counts.units[:, 0].max() / 50:
        raise InputError(
            "other_arm_ramps",
            f"{source}: {int(counts.controls_lost):,} controls moved to a third arm. Those that made no visit after "
            "moving cannot be told from true controls. Relabel that arm as treated, or export a long file with every "
            "unit's arm.",
        )
    return Design(splits, traffic, epochs, logs_changes)


def _fits(treated: int, units: int, share: float) -> bool:
    """Whether a count fits a share, allowing for chance and for treatment changing a little who comes back."""
    slack = (
        0.08 * min(share, 1 - share)
        + 0.003 * (share in (0, 1))
        + (4 * math.sqrt(units * share * (1 - share)) + 1) / max(units, 1)
    )
    return units > 0 and abs(treated / units - share) <= slack


def _has_split(counts: SightingCounts, stage: int, split: float, arms: int = 2) -> bool:
    """Whether the stage's units fit a split. Newcomers count too, if there are enough: no arm has touched them yet."""
    units, newcomers = counts.units[stage, :arms], counts.newcomers[stage, :arms]
    if split in (0, 1):  # caches take a while to follow, and only a gross mismatch matters
        return not units.sum() or abs(units[1] / units.sum() - split) < 0.25
    is_close = units.sum() and 0.7 < units[1] / units.sum() / split < 1.4 and newcomers[1] >= 30
    return _fits(units[1], units.sum(), split) or bool(is_close and _fits(newcomers[1], newcomers.sum(), split))


def _splits_and_traffic(counts: SightingCounts, stages: Sequence[Stage]) -> tuple[Floats, Floats]:
    shares = np.array([stage.share for stage in stages])
    splits, pairs = shares.copy(), counts.units[:, :2]
    partial = []
    for number, share in enumerate(shares):
        lists_changes_only = counts.switched[number].any() and not counts.stayed[number].any()
        if _has_split(counts, number, share) or lists_changes_only:
            continue
        if counts.units[number, 2] and _has_split(counts, number, share, arms=3):
            splits[number] = share * counts.units[number].sum() / pairs[number].sum()  # a third arm has its part of all
        else:
            partial.append(number)
    traffic = np.ones(len(stages))
    if not partial:
        return splits, traffic
    # A platform ramps traffic at one split, which the first stage at full traffic still has.
    following = next((n for n in range(partial[-1] + 1, len(stages)) if 0 < shares[n] < 1), None)
    seen = counts.units[partial].sum(axis=0)
    split = (
        splits[following]
        if following
        else 0.5
        if _fits(seen[1], seen[:2].sum(), 0.5)
        else seen[1] / max(seen[:2].sum(), 1)
    )
    traffic[partial] = shares[partial] / (split * seen[:2].sum() / max(seen.sum(), 1) or 1)
    if not all(_has_split(counts, n, split) and 0 < traffic[n] < 1 and 0 < split < 1 for n in partial):
        raise ContradictionError(shares_found(counts, stages))
    splits[partial] = split
    return splits, traffic


def shares_found(counts: SightingCounts, stages: Sequence[Stage]) -> str:
    def found(units: Ints) -> str:
        return f"{units[1] / units.sum():.1%} of {units.sum():,} units" if units.sum() else "no rows"

    return "it has " + "; ".join(
        f"{found(units)} from {label_of(stage.start)}, against {100 * stage.share:g}%"
        for stage, units in zip(stages, counts.units, strict=True)
    )


def _require_influx(counts: SightingCounts, traffic: Floats, activity: Sequence[float]) -> None:
    """Refuse a ramp of traffic that brings no new units at any step: its log could be a steady test's."""
    rises = [number for number in range(1, len(traffic)) if traffic[number] > 1.2 * traffic[number - 1]]
    short = []
    for number in rises:
        before, after = counts.influx[number]
        expected = (
            counts.influx[0, 1]
            * (traffic[number] - traffic[number - 1])
            / traffic[0]
            * min(1, activity[number] / max(activity[0], 1))
        )
        short.append(after - before + 3 * math.sqrt(before + after) < expected / 5)
    if short and all(short):
        treated = counts.units[:, 1].sum() / counts.units.sum()
        raise ContradictionError(f"it has {treated:.1%} treated throughout, and no wave of new units at the steps")


def _require_every_change(counts: SightingCounts, splits: Floats, pair: tuple[int, int], source: str) -> None:
    """Refuse a log that does not show who came back in the same arm, unless it lists every change as it was made."""
    earlier, later = pair
    shrinks = int(splits[later] < splits[earlier])
    switched, before = counts.switched[later, shrinks], counts.known[later, shrinks]
    expected = abs(splits[later] - splits[earlier]) / (splits[earlier] if shrinks else 1 - splits[earlier])
    if not (
        switched and counts.switched_at_once[later, shrinks] >= 0.99 * switched and _fits(switched, before, expected)
    ):
        raise InputError(
            "first_exposures_only",
            f"{source}: the treated share changes, but the log has only first exposures, so it does not show who came "
            "back and stayed in their arm. Any panel from it would be biased. Export every exposure, or at least one "
            "for each unit and stage, or a long file with every unit's arm in every stage.",
        )
