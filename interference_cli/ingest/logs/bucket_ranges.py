"""Learning from the log which range of hash buckets each stage treated.

The schedule gives the range's width, and the log where it lies: platforms treat the lowest buckets, the highest, or a
range in between. Its place is the one that the fewest logged units contradict. Then every unit's arm is known in every
stage, whatever rows the log lacks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.ingest.logs.hashes import BUCKET_COUNT
from interference_cli.ingest.logs.histories import CONTROL, FIRST_DAY, MIDDLE, TREATED, AssignmentHistories
from interference_cli.ingest.logs.unit_buckets import UnitBuckets

# Who is analysed: the units in the log, those with an event before the ramp, or those with a row of attributes.
Population = Literal["logged", "active_before", "listed"]

_PERCENT = BUCKET_COUNT // 100
_MAX_CONTRADICTED = 0.1  # of a stage's treated units, for stale caches and defaults logged before the flags load
_WIDTH_TOLERANCE = 0.005  # of the treated units: a range of another width may explain this many more
_MAX_TREATED_OUTSIDE = 0.01  # of the treated units. A default or a stale flag does not treat a control
_MAX_LATE_SWITCHES = 0.03  # how many more of the newly treated may have a control's row than of the others
_MIN_ON_FIRST_DAY = 0.2  # of the newly treated units that a step's first day should have, going by the other units
_CHANCE_UNITS = 4  # so few contradictions are never held against a range
_EXTRA_BUCKETS = (0, 1, 10)  # a rule may include its upper bound, which on some platforms is ten of our buckets
_UNITS_TO_FILL = 15  # where each percent of a range should have this many units, chance leaves none of them empty
_MAX_KS = 2.2  # a Kolmogorov-Smirnov statistic that uniform buckets exceed about once in 10,000 stages


@dataclass(frozen=True)
class BucketCounts(Additive):
    """The numbers of units in each bucket, under each of the platform's hashes.

    Attributes
    ----------
    controls, treated, new_units : (hashes, stages, buckets)
        The units that count in each arm, and those of any arm that no earlier stage saw.
    ever_control, ever_treated : (hashes, stages, buckets)
        The units with any row in each arm, away from the stage's first and last day.
    on_first_day : (hashes, stages, buckets)
        The units with any row on that first day.
    active_before, listed : (hashes, buckets)
        The units of the two populations that do not come from the log.
    """

    controls: Ints
    treated: Ints
    new_units: Ints
    ever_control: Ints
    ever_treated: Ints
    on_first_day: Ints
    active_before: Ints
    listed: Ints


@dataclass(frozen=True)
class TreatedRanges:
    """In each stage, the treated buckets of one hash: `widths` of them from `starts`, going round after the last."""

    hash: int
    starts: Ints
    widths: Ints
    population: Population = "logged"

    def contain(self, buckets: Ints) -> Bools:
        """Whether each of these buckets is treated in each stage, as (stages, buckets)."""
        return np.asarray((buckets.astype(np.int32) - self.starts[:, None]) % BUCKET_COUNT < self.widths[:, None])

    @property
    def mask(self) -> Bools:
        return self.contain(np.arange(BUCKET_COUNT))


def count_buckets(histories: AssignmentHistories, units: UnitBuckets) -> BucketCounts:
    """The counts of one range of keys."""

    def histograms(buckets: Ints, masks: Bools) -> Ints:
        counts = [[np.bincount(row[mask], minlength=BUCKET_COUNT + 1) for mask in masks] for row in buckets]
        return np.array(counts, dtype=np.int32)[..., :BUCKET_COUNT]  # without the units that have no bucket

    logged, is_seen = units.of(histories.keys), histories.flags > 0
    controls, treated = histories.arms().swapaxes(0, 1)
    by_arm = histories.periods(CONTROL), histories.periods(TREATED)
    populations = histograms(units.buckets, np.array([units.is_active_before, units.is_listed]))
    return BucketCounts(
        histograms(logged, controls),
        histograms(logged, treated),
        histograms(logged, is_seen & (is_seen.cumsum(axis=0) == 1)),
        histograms(logged, by_arm[CONTROL] & MIDDLE > 0),
        histograms(logged, by_arm[TREATED] & MIDDLE > 0),
        histograms(logged, (by_arm[CONTROL] | by_arm[TREATED]) & FIRST_DAY > 0),
        *populations.swapaxes(0, 1),
    )


def fit_ranges(counts: BucketCounts, shares: Floats) -> TreatedRanges | None:
    """The ranges that treat these shares of the buckets and fit the log, under the first hash that has any."""
    for number, (controls, treated) in enumerate(zip(counts.controls, counts.treated, strict=True)):
        ranges: list[tuple[int, int]] = []
        for stage, share in enumerate(shares):
            earlier = [own for own in ranges if 0 < own[1] < BUCKET_COUNT]
            ranges.append(_best_range(controls[stage], treated[stage], round(share * BUCKET_COUNT), earlier[-1:]))
        fitted = TreatedRanges(number, *np.array(ranges, dtype=np.int32).T)
        mixed = np.flatnonzero((shares > 0) & (shares < 1)).tolist()  # the other stages say nothing about a hash
        mask = fitted.mask
        if treated[mixed].any() and all(
            _fits(controls[n], treated[n], mask[: n + 1]) and _is_on_time(counts, number, n, mask) for n in mixed
        ):
            return fitted
    return None


def observed_widths(counts: BucketCounts) -> Iterator[Floats]:
    """Under each hash, the whole percentage of the buckets that each stage's treated units span, as a share."""
    for controls, treated in zip(counts.controls, counts.treated, strict=True):
        ranges = map(_free_range, controls, treated)
        yield np.array([round((stop - start) / _PERCENT) / 100 for start, stop, _ in ranges])


def logs_every_bucket(counts: BucketCounts, ranges: TreatedRanges) -> bool:
    """Whether a unit's first visit is logged whatever its bucket, so that no arm affects who is in the log."""
    for new_units in counts.new_units[ranges.hash]:
        if total := int(new_units.sum()):
            shares = new_units.reshape(100, _PERCENT).sum(axis=1).cumsum() / total
            if np.abs(shares - np.arange(1, 101) / 100).max() > _MAX_KS / total**0.5:
                return False
    return True


def keeps_arms(counts: BucketCounts, ranges: TreatedRanges) -> bool:
    """Whether the log has both arms, and no bucket ever leaves its arm: that is a ramp of traffic."""
    mask = ranges.mask[(ranges.widths > 0) & (ranges.widths < BUCKET_COUNT)]
    controls, treated = counts.controls[ranges.hash].sum(axis=0), counts.treated[ranges.hash].sum()
    has_controls = controls.sum() > _MAX_CONTRADICTED * treated
    controls_stay = controls[mask.any(axis=0)].sum() <= _MAX_CONTRADICTED / 2 * controls.sum()
    return bool(has_controls and controls_stay and (mask[1:] >= mask[:-1]).all())


def observed_ranges(counts: BucketCounts, stages: Ints) -> list[tuple[int, float, float]]:
    """For a message: each of these stages in which one range of any width holds the treated, and its percentiles.

    It is empty if the hash has nothing to do with the arms.
    """
    for controls, treated in zip(counts.controls, counts.treated, strict=True):
        found = []
        for stage in stages.tolist():
            start, stop, gain = _free_range(controls[stage], treated[stage])
            if gain > treated[stage].sum() / 2 + 5 * _CHANCE_UNITS and stop - start < 0.95 * BUCKET_COUNT:
                found.append((stage, start / _PERCENT, stop / _PERCENT))
        if found:
            return found
    return []


def _best_range(controls: Ints, treated: Ints, width: int, previous: list[tuple[int, int]]) -> tuple[int, int]:
    """The start and width of the range that holds the most treated units and the fewest controls.

    Rows may be few, or absent, so a usual place is preferred to one that is only a little better: at an end of the
    previous stage's range, or at an end of all buckets.
    """
    if width in (0, BUCKET_COUNT):
        return 0, width
    totals = np.append(0, np.tile(treated - controls, 3).cumsum())
    gains = {own: (totals[own:] - totals[:-own])[:BUCKET_COUNT] for own in (width + n for n in _EXTRA_BUCKETS)}
    best = max(gain.max() for gain in gains.values())
    usual = [own for start, size in previous for own in (start, start + size - width)] + [0, BUCKET_COUNT - width]
    for own, gain in gains.items():
        for start in usual:
            if 0 <= start <= BUCKET_COUNT + _PERCENT - width and gain[start] >= best - _CHANCE_UNITS / 2:
                return start, own
    starts = np.flatnonzero(gains[width] == gains[width].max())
    return int(max(starts, key=lambda start: np.gcd(start, BUCKET_COUNT))), width  # the roundest


def _free_range(controls: Ints, treated: Ints) -> tuple[int, int, int]:
    """The narrowest range of any width with the most treated units less controls: its start, its stop and that gain."""
    totals = np.append(0, (treated - controls).cumsum())
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    start = stop - int(np.argmin(totals[stop::-1]))
    return start, stop, int(totals[stop] - totals[start])


def _fits(controls: Ints, treated: Ints, is_treated: Bools) -> bool:
    """Whether a stage's rows confirm its range: few contradict it, no other width is better, and no part is empty.

    `is_treated` is (stages, buckets), up to this stage.
    """
    units = int(treated.sum())
    gain = int((treated - controls)[is_treated[-1]].sum())
    if units - gain > _MAX_CONTRADICTED * units + _CHANCE_UNITS:
        return False
    if _free_range(controls, treated)[2] - gain > _WIDTH_TOLERANCE * units + _CHANCE_UNITS:
        return False
    # A de-duplicated log has more rows of the newly treated, so buckets are compared with those of the same history.
    by_percent = treated.reshape(100, _PERCENT).sum(axis=1)
    was_treated = np.asarray(is_treated.reshape(-1, 100, _PERCENT).all(axis=2))
    if units >= _UNITS_TO_FILL and was_treated[-1].any() and not by_percent[was_treated[-1]].any():
        return False
    history = np.unique(was_treated, axis=1, return_inverse=True)[1].ravel()
    groups = [by_percent[history == own] for own in np.unique(history[was_treated[-1]])]
    return all(group.mean() < _UNITS_TO_FILL or group.all() for group in groups)


def _is_on_time(counts: BucketCounts, number: int, stage: int, is_treated: Bools) -> bool:
    """Whether a stage's range held from its first day to its last, under the hash of this `number`.

    After a step that the schedule lacks or dates too late, units outside the range are treated. If it dates one too
    early, the buckets that it adds still have controls' rows, or in a log of the treated alone have none at first.
    """
    seen = (counts.controls + counts.treated)[number, stage]
    inside = is_treated[stage]
    if counts.ever_treated[number, stage, ~inside].sum() > _MAX_TREATED_OUTSIDE * seen[inside].sum() + _CHANCE_UNITS:
        return False
    if stage == 0:
        return True
    added, kept = inside & ~is_treated[stage - 1], inside & is_treated[stage - 1]

    def observed_and_expected(units: Ints, others: Bools) -> tuple[float, float]:
        return units[added].sum(), seen[added].sum() * units[others].sum() / max(seen[others].sum(), 1)

    late, expected = observed_and_expected(counts.ever_control[number, stage], kept)
    if late > expected + _CHANCE_UNITS * (1 + 2 * expected) ** 0.5 + _MAX_LATE_SWITCHES * seen[added].sum():
        return False
    prompt, expected = observed_and_expected(counts.on_first_day[number, stage], ~added)
    return bool(expected < _UNITS_TO_FILL or prompt >= _MIN_ON_FIRST_DAY * expected)
