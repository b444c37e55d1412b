"""Each unit's assignment history: in which stages the log has a row for it, in which arm, and when first.

Platforms call these rows exposures. This package keeps that word for exposure to neighbours' treatment.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Ints, distinct, run_starts
from interference_cli.ingest.logs.timeline import DAY, DAY_SECONDS, ScheduledStage, intervals_of, seconds
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.assembly import distinct_keys
from interference_cli.ingest.values.ids import NO_KEY
from interference_cli.scale.batches import Rows, column_of

if TYPE_CHECKING:
    from interference_cli.ingest.logs.unit_buckets import UnitBuckets

NEVER = np.iinfo(np.uint32).max
STEP_DAYS = 2  # new units are counted over this many days on each side of a step

# Indices along an axis of arms. Every arm other than the two that are compared is OTHER.
CONTROL, TREATED, OTHER = range(3)
TWO_ARMS = slice(OTHER)

# A stage has three periods, each with a bit. On its first or last day, a cache or a wrong clock may make a row show the
# arm of the neighbouring stage.
FIRST_DAY, MIDDLE, LAST_DAY = 1, 2, 4
WHOLE_STAGE = FIRST_DAY | MIDDLE | LAST_DAY
_PERIODS = 3
_OTHER_ARM_BIT = _PERIODS * OTHER
_REPEAT_ROWS_ONE_IN = 1000  # a log has no repeat rows if at most 1 unit in this many is seen again in the same arm


@dataclass(frozen=True)
class AssignmentHistories:
    """What the log shows of the units in one range of keys.

    Attributes
    ----------
    keys : (units,)
    flags : (stages, units)
        Bits 0 to 2 are the periods in which the unit has a row as a control, and bits 3 to 5 those in which it has one
        as treated. Bit 6 is a row in any other arm.
    first_seen : (stages, units)
        The time of the unit's first row in the stage, or `NEVER`.
    ends_treated : (2, stages, units)
        Whether its first row in the stage is treated, and whether its last is.
    in_other_arm : (units,)
    clusters : (units,)
        The key of the cluster in the unit's first row that has one, if the log has such a column.
    buckets
        The hash buckets of these units and others, if they are known.
    """

    keys: Ints
    flags: Ints
    first_seen: Ints
    ends_treated: Bools
    in_other_arm: Bools
    clusters: Ints | None = None
    buckets: "UnitBuckets | None" = None

    @classmethod
    def unseen(cls, keys: Ints, stages: int) -> "AssignmentHistories":
        """The histories of units without any row."""
        shape = (stages, len(keys))
        flags, first_seen = np.zeros(shape, np.uint8), np.full(shape, NEVER, np.uint32)
        return cls(keys, flags, first_seen, np.zeros((2, *shape), bool), np.zeros(len(keys), bool))

    def with_units(self, keys: Ints) -> "AssignmentHistories":
        """These histories, and an empty one for each of these keys that has none."""
        all_keys = distinct(np.concatenate([self.keys, keys]))
        histories, own = AssignmentHistories.unseen(all_keys, len(self.flags)), np.searchsorted(all_keys, self.keys)
        histories.flags[:, own] = self.flags
        histories.first_seen[:, own] = self.first_seen
        histories.ends_treated[..., own] = self.ends_treated
        histories.in_other_arm[own] = self.in_other_arm
        clusters = None
        if self.clusters is not None:
            clusters = np.full(len(all_keys), NO_KEY)
            clusters[own] = self.clusters
        return replace(histories, clusters=clusters, buckets=self.buckets)

    @staticmethod
    def flags_of(is_treated: Bools) -> Ints:
        """The flags of a row in the middle of a stage, in these arms."""
        return np.where(is_treated, MIDDLE << _PERIODS, MIDDLE).astype(np.uint8)

    def periods(self, arm: int) -> Ints:
        """The bits of the periods in which each unit has a row in this arm, as a new array (stages, units)."""
        return np.asarray(self.flags >> np.uint8(_PERIODS * arm) & np.uint8(WHOLE_STAGE))

    def arms(self) -> Bools:
        """The one arm that each unit counts in, in each stage that saw it, as (stages, 2 arms, units).

        If it has rows in both, those in the middle of the stage decide, since one near a step may be stale. Failing
        that its first row does, which is as likely to be treated however often the unit came back.
        """
        control, treated = self.periods(CONTROL), self.periods(TREATED)
        is_treated = np.where((control ^ treated) & MIDDLE, treated & MIDDLE > 0, self.ends_treated[0])
        return np.stack([(control > 0) & ~is_treated, is_treated], axis=1)

    def first_and_last_rows(self) -> Ints:
        """The stage and arm of each unit's first row and of its last, as 2 * stage + arm. Without any, 2 * stages."""
        stages = len(self.flags)
        cells = np.full((2, len(self.keys)), 2 * stages, dtype=np.int16)
        for end, order in enumerate((reversed(range(stages)), range(stages))):
            for stage in order:
                is_seen = self.flags[stage] & (2**_OTHER_ARM_BIT - 1) > 0
                np.copyto(cells[end], np.int16(2 * stage) + self.ends_treated[end, stage], where=is_seen)
        return cells


@dataclass(frozen=True)
class AssignmentCounts(Additive):
    """Counts over all units, from which `rollout.py` infers how the ramp was run.

    A unit counts in one of the two arms in a stage, by `AssignmentHistories.arms`. `transitions` and the five counts
    after it skip the stages that treat nobody or everybody.

    Attributes
    ----------
    units, new_units : (stages, 3 arms)
        The units seen in each stage, and those of them that no earlier stage saw.
    transitions : (stages, 2 arms, 2 arms)
        Units by their arm in the previous stage and their arm in this one.
    returns : (stages, 2 arms, 2, 2)
        The same units by that earlier arm, by whether they have a row on this stage's first day, and by whether they
        switched. Those seen on the day before are left out, so that de-duplication within a day does not show.
    seen_before : (stages, 2 arms)
        Units by the arm in which they were last seen before this stage, however long before.
    stayed, switched, switched_on_first_day : (stages, 2 arms)
        Those of them that this stage saw in the same arm, in the other, and in the other on its first day only.
    new_before_step, new_after_step : (stages,)
        The units first seen in the `STEP_DAYS` before a stage began, and in those after.
    new_by_day : (days,)
        The units first seen on each day of the ramp.
    rows_not_enrolled, rows_outside_ramp
        The rows that were left out.
    treated_early
        The units that were treated before the ramp.
    controls_in_other_arm
        The units seen both as controls and in another arm.
    """

    units: Ints
    new_units: Ints
    transitions: Ints
    returns: Ints
    seen_before: Ints
    stayed: Ints
    switched: Ints
    switched_on_first_day: Ints
    new_before_step: Ints
    new_after_step: Ints
    new_by_day: Ints
    rows_not_enrolled: int
    rows_outside_ramp: int
    treated_early: int
    controls_in_other_arm: int

    def lacks_repeat_rows(self, stage: int, arm: int) -> bool:
        """Whether the log leaves out the units that come back in this stage and are still in this arm."""
        return bool(self.stayed[stage, arm] <= self.seen_before[stage, arm] / _REPEAT_ROWS_ONE_IN)


def decode_assignments(parts: Sequence[Rows], arms: Mapping[str | None, Arm]) -> tuple[Ints, Ints, Ints]:
    """The keys, times and arms of all rows. Each part has its own codes for the arms' labels."""
    arm_of_code = {
        labels: np.array([arms.get(label, Arm.UNKNOWN) for label in labels], dtype=np.uint8)
        for labels in {part.labels for part in parts}
    }
    keys, times = (np.concatenate([part.columns[name] for part in parts]) for name in ("key", "time"))
    return keys, times, np.concatenate([arm_of_code[part.labels].take(part.columns["arm"]) for part in parts])


def collect_histories(
    parts: Sequence[Rows], arms: Mapping[str | None, Arm], stages: Sequence[ScheduledStage]
) -> tuple[AssignmentHistories, AssignmentCounts]:
    """The histories of the units in one range of keys, and their counts."""
    keys, times, arm = decode_assignments(parts, arms)
    bounds = _period_bounds(stages)
    interval = intervals_of(times, bounds)
    is_early = interval == 0
    is_enrolled = arm != Arm.UNKNOWN
    is_kept = is_enrolled & ~is_early & (interval != len(bounds))
    left_out = {
        "rows_not_enrolled": _count(~is_enrolled),
        "rows_outside_ramp": _count(is_enrolled) - _count(is_kept),
        "treated_early": len(np.unique(keys[is_early & (arm == Arm.TREATED)])),
    }
    clusters = column_of(parts, "cluster")[is_kept] if "cluster" in parts[0].columns else None
    if not is_kept.all():
        kept = np.flatnonzero(is_kept)
        keys, times, arm, interval = (values.take(kept) for values in (keys, times, arm, interval))
    keys, unit = distinct_keys(keys)
    stage, period = np.divmod(interval - np.uint8(1), np.uint8(_PERIODS))
    shape = (len(stages), len(keys))
    cell = stage * np.intp(len(keys)) + unit
    # Eight booleans for each cell, packed into a byte afterwards: far faster than an OR into scattered places.
    bits = np.zeros((len(stages) * len(keys), 8), dtype=bool)
    bits.ravel()[8 * cell + np.where(arm > Arm.TREATED, _OTHER_ARM_BIT, _PERIODS * arm + period)] = True
    flags = np.packbits(bits.ravel(), bitorder="little").reshape(shape)
    first_seen = np.full(len(bits), NEVER, dtype=np.uint32)
    np.minimum.at(first_seen, cell, times)
    in_other_arm = np.any(flags >= 1 << _OTHER_ARM_BIT, axis=0)
    if clusters is not None:
        clusters = _first_clusters(unit, times, clusters)
    ends_treated = _ends_treated(flags.ravel(), cell, times, arm).reshape(2, *shape)
    histories = AssignmentHistories(keys, flags, first_seen.reshape(shape), ends_treated, in_other_arm, clusters)
    return histories, _count_histories(histories, stages, left_out)


def _ends_treated(flags: Ints, cell: Ints, times: Ints, arm: Ints) -> Bools:
    """Whether the first row of each cell is treated, and whether its last is. Only cells with both arms are sorted."""
    has_control, has_treated = (flags >> _PERIODS * own & WHOLE_STAGE > 0 for own in (CONTROL, TREATED))
    ends = np.array([has_treated, has_treated])
    if (has_both := has_control & has_treated).any():
        rows = np.flatnonzero(has_both.take(cell) & (arm <= Arm.TREATED))
        rows = rows[np.lexsort((arm[rows], times[rows], cell[rows]))]
        for end, ordered in zip(ends, (rows, rows[::-1]), strict=True):
            outermost = ordered[run_starts(cell[ordered])]
            end[cell[outermost]] = arm[outermost] == Arm.TREATED
    return ends


def _first_clusters(unit: Ints, times: Ints, clusters: Ints) -> Ints:
    """Each unit's earliest cluster. A later one could be an effect of the treatment."""
    order = np.lexsort((clusters, times, clusters == NO_KEY, unit))
    return np.asarray(clusters[order[run_starts(unit[order])]])


def _period_bounds(stages: Sequence[ScheduledStage]) -> Ints:
    """The times at which each stage's three periods begin, and then the end of the last stage."""
    moments = []
    for stage in stages:
        margin = min(DAY, (stage.stop - stage.start) / 2)
        moments += [stage.start, stage.start + margin, stage.stop - margin]
    return seconds([*moments, stages[-1].stop])


def _count(mask: Any) -> int:
    return int(np.count_nonzero(mask))


def _count_by_arm(masks: Bools) -> list[int]:
    return [_count(mask) for mask in masks]


def _count_histories(
    histories: AssignmentHistories, stages: Sequence[ScheduledStage], left_out: Mapping[str, int]
) -> AssignmentCounts:
    # These arrays are (stages, arms, units).
    periods = np.stack([histories.periods(arm) for arm in (CONTROL, TREATED, OTHER)], axis=1)
    in_arm = periods > 0
    swapped = slice(TREATED, None, -1)  # the two arms in the opposite order
    counted_in = histories.arms()
    members = np.concatenate([counted_in, in_arm[:, OTHER:]], axis=1)

    transitions = np.zeros((len(stages), 2, 2), dtype=np.int64)
    seen_before, stayed, switched, switched_on_first_day = np.zeros((4, len(stages), 2), dtype=np.int64)
    returns = np.zeros((len(stages), 2, 2, 2), dtype=np.int64)
    last_arm = np.zeros_like(counted_in[0])
    for earlier, later in pairwise(number for number, stage in enumerate(stages) if stage.has_both_arms):
        transitions[later] = [_count_by_arm(was & counted_in[later]) for was in counted_in[earlier]]
        is_early = (periods[later, CONTROL] | periods[later, TREATED]) & FIRST_DAY > 0
        for arm, was in enumerate(counted_in[earlier] & (periods[earlier, TWO_ARMS] & LAST_DAY == 0)):
            stays_and_switches = was & counted_in[later, [arm, 1 - arm]]
            returns[later, arm] = [_count_by_arm(stays_and_switches & when) for when in (~is_early, is_early)]
        last_arm = np.where(histories.flags[earlier] > 0, counted_in[earlier], last_arm)
        has_switched = last_arm & counted_in[later, swapped]
        seen_before[later] = _count_by_arm(last_arm)
        stayed[later] = _count_by_arm(last_arm & counted_in[later])
        switched[later] = _count_by_arm(has_switched)
        switched_on_first_day[later] = _count_by_arm(has_switched & (periods[later, swapped] == FIRST_DAY))

    entry = histories.first_seen.min(axis=0)
    starts = seconds(stage.start for stage in stages).astype(np.int64)
    margin = STEP_DAYS * DAY_SECONDS
    until_before, until_step, until_after = (
        np.array([_count(entry < start + shift) for start in starts.tolist()]) for shift in (-margin, 0, margin)
    )
    days = (stages[-1].stop - stages[0].start).days + 2  # with room for a part day and a change of the clocks
    return AssignmentCounts(
        units=np.array([_count_by_arm(stage) for stage in members]),
        new_units=np.array(
            [_count_by_arm(stage & (entry >= start)) for start, stage in zip(starts, members, strict=True)]
        ),
        transitions=transitions,
        returns=returns,
        seen_before=seen_before,
        stayed=stayed,
        switched=switched,
        switched_on_first_day=switched_on_first_day,
        new_before_step=until_step - until_before,
        new_after_step=until_after - until_step,
        new_by_day=np.bincount((entry - starts[0]) // DAY_SECONDS, minlength=days),
        controls_in_other_arm=_count(histories.in_other_arm & in_arm[:, CONTROL].any(axis=0)),
        **left_out,
    )
