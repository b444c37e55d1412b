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
from interference_cli.ingest.logs.jumps import waves_in
from interference_cli.ingest.logs.sightings import SightingCounts
from interference_cli.ingest.logs.timeline import DAY, Stage, label_of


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


def design_of(counts: SightingCounts, stages: Sequence[Stage], activity: Ints, source: str) -> Design:
    """The design that fits the log. `activity` is the number of events on each day of the ramp."""
    if counts.treated_early > max(20, counts.units[0, 1] / 20):
        raise ContradictionError(f"{int(counts.treated_early):,} units were treated before its first date")
    splits, traffic = _splits_and_traffic(counts, stages)
    _require_influx(counts, stages, traffic, activity)
    _require_waves_scheduled(counts, stages, splits, activity)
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
    splits, traffic, unexplained = shares.copy(), np.ones(len(stages)), []
    for number, share in enumerate(shares):
        lists_changes_only = counts.switched[number].any() and not counts.stayed[number].any()
        if _has_split(counts, number, share) or lists_changes_only:
            continue
        units = counts.units[number]
        if units[2] and _has_split(counts, number, share, arms=3):
            splits[number] = share * units.sum() / units[:2].sum()  # a third arm has its part of all
        else:
            unexplained.append(number)
    if not unexplained:
        return splits, traffic
    # Those must be stages of partial traffic. A platform keeps one split through all such stages, which the first at
    # full traffic usually has too. A stage that fits both that split and its own share goes with the likelier.
    split = _pooled_split(counts.units[unexplained])

    def is_partial(number: int) -> bool:
        units = counts.units[number]
        is_likelier = _likelihood(units, split) > _likelihood(units, splits[number])
        came_before = number < unexplained[0] and _has_split(counts, number, split)  # traffic starts small
        return bool(0 < shares[number] < split - 1e-9 and (is_likelier or came_before))

    partial = [number for number in range(len(stages)) if number in unexplained or is_partial(number)]
    following = next((n for n in range(partial[-1] + 1, len(stages)) if 0 < shares[n] < 1), None)
    seen = counts.units[partial].sum(axis=0)
    is_continued = following is None or _fits(seen[1], seen[:2].sum(), splits[following])
    split = splits[following] if following and is_continued else _pooled_split(counts.units[partial])
    traffic[partial] = shares[partial] / (split * seen[:2].sum() / max(seen.sum(), 1) or 1)
    traffic[(traffic > 0.985) & (traffic < 1.05)] = 1
    is_shown = is_continued or counts.influx[following][1] > 1.5 * counts.influx[following][0]
    if not (is_shown and 0 < split < 1 and all(_has_split(counts, n, split) and 0 < traffic[n] <= 1 for n in partial)):
        raise ContradictionError(shares_found(counts, stages))
    splits[partial] = split
    return splits, traffic


def _pooled_split(units: Ints) -> float:
    control, treated = units[:, :2].sum(axis=0)
    is_even = abs(treated - control) <= 4 * math.sqrt(treated + control) + 0.02 * (treated + control)
    return 0.5 if is_even else float(treated / (treated + control))


def _likelihood(units: Ints, split: float) -> float:
    return float(units[1] * math.log(max(split, 1e-9)) + units[0] * math.log(max(1 - split, 1e-9)))


def shares_found(counts: SightingCounts, stages: Sequence[Stage]) -> str:
    def found(units: Ints) -> str:
        return f"{units[1] / units.sum():.1%} of {units.sum():,} units" if units.sum() else "no rows"

    return "it has " + "; ".join(
        f"{found(units)} from {label_of(stage.start)}, against {100 * stage.share:g}%"
        for stage, units in zip(stages, counts.units, strict=True)
    )


def _require_influx(counts: SightingCounts, stages: Sequence[Stage], traffic: Floats, activity: Ints) -> None:
    """Refuse a ramp of traffic that brings no new units at any step: its log could be a steady test's."""
    rises = [number for number in range(1, len(traffic)) if traffic[number] > 1.2 * traffic[number - 1]]
    short = []
    for number in rises:
        (before, after), day = counts.influx[number], (stages[number].start - stages[0].start).days
        expected = (
            counts.influx[0, 1]
            * (traffic[number] - traffic[number - 1])
            / traffic[0]
            * min(1, activity[day : day + 2].sum() / max(activity[:2].sum(), 1))
        )
        short.append(after - before + 3 * math.sqrt(before + after) < expected / 5)
    if short and all(short):
        treated = counts.units[:, 1].sum() / counts.units.sum()
        raise ContradictionError(f"it has {treated:.1%} treated throughout, and no wave of new units at the steps")


def _require_waves_scheduled(counts: SightingCounts, stages: Sequence[Stage], splits: Floats, activity: Ints) -> None:
    """Refuse a schedule that lacks a rise in traffic: a large wave of new units, without a like wave of events."""
    steps = np.array([(stage.start - stages[0].start).days for stage in stages])
    for day in waves_in(counts.by_day[: len(activity)]):
        before, after = (slice(max(day - 2, 0), day), slice(day, day + 2))
        surge, busier = (values[after].mean() / max(values[before].mean(), 1) for values in (counts.by_day, activity))
        is_large = counts.by_day[after].sum() > max(50, counts.by_day[:2].sum() / 2) and surge > 3 * max(busier, 1)
        is_even = abs(splits[np.searchsorted(steps, day, side="right") - 1] - 0.5) < 0.02
        if day > 2 and is_large and is_even and np.abs(steps - day).min() > 1:
            when = label_of(stages[0].start + day * DAY)
            raise ContradictionError(
                f"a wave of new units arrives around {when}, where it has no step, and {shares_found(counts, stages)}"
            )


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
