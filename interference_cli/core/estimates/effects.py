"""Descriptive estimates: each stage's difference in means, and how far it drifted. No p-value rests on them."""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, pooled_moments
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards
from interference_cli.core.estimates.differences import Difference, Sample

HANDFUL = 5


@dataclass(frozen=True)
class Cohort:
    """The same units in two stages."""

    first: Sample
    last: Sample
    change: Sample

    @property
    def covariance(self) -> float:
        return (self.first.variance + self.last.variance - self.change.variance) / 2

    def log_growth(self) -> tuple[float, float]:
        """The log of the ratio of the two means, and its variance by the delta method. Both must be positive."""
        first, last = self.first, self.last
        variance = first.variance / first.mean**2 + last.variance / last.mean**2
        variance -= 2 * self.covariance / (first.mean * last.mean)
        return float(np.log(last.mean / first.mean)), max(variance, 0.0) / first.count


@dataclass(frozen=True)
class Effects:
    """One outcome, over the units that have it in every stage."""

    treated: tuple[Sample, ...]  # by stage
    control: tuple[Sample, ...]
    ends: tuple[int, int] | None  # the stages that the cohorts compare
    always: Cohort  # treated at both ends
    never: Cohort
    everyone: Cohort
    changes: tuple[Sample, Sample]  # of `always` and `never`; with strata, compared inside each
    handful_share: float  # of the drift's variance, carried by the few largest changes

    @property
    def units(self) -> int:
        return self.everyone.first.count

    @property
    def shares(self) -> Floats:
        return np.array([t.count / max(t.count + c.count, 1) for t, c in zip(self.treated, self.control, strict=True)])

    def in_stage(self, stage: int) -> Difference:
        return Difference.between(self.treated[stage], self.control[stage])

    @property
    def drift(self) -> Difference | None:
        """The last stage's effect minus the first's, within units, so that lasting differences cancel."""
        if self.ends is None or not all(sample.count for sample in self.changes):
            return None
        return Difference.between(*self.changes)


def estimate_effects(shards: Shards, selection: Selection, ends: tuple[int, int] | None) -> list[Effects]:
    """Each outcome's effects, with the drift between the two stages in `ends`."""
    parts = shards.map(_shard_moments, selection, ends or (0, 0))
    return [_effects(outcome, len(selection.stages), ends) for outcome in zip(*parts, strict=True)]


@dataclass(frozen=True)
class _Moments:
    groups: Floats  # count, mean and squared deviations, by group, of each stage's outcome and of the change
    extremes: list[Floats]  # each cohort's most extreme changes
    within_strata: Floats | None


def _shard_moments(panel: Panel, _number: int, selection: Selection, ends: tuple[int, int]) -> list[_Moments]:
    panel = panel.at_stages(selection.stages)
    first, last = ends
    always = panel.treated[first] & panel.treated[last]
    never = ~np.any(panel.treated[first : last + 1], axis=0) & panel.present[first] & panel.present[last]
    groups = np.vstack([panel.treated, ~panel.treated & panel.present, always, never, np.ones_like(never)])

    strata = panel.stratum_codes(by_presence=False)

    def prepare(complete: Bools) -> tuple[Ints | slice, Floats, Floats, list[Ints]]:
        kept = slice(None) if complete.all() else np.flatnonzero(complete)
        members = groups[:, kept]
        counts = np.array([[np.count_nonzero(group)] for group in members])
        return kept, members.astype(np.float64), counts, [np.flatnonzero(members[row]) for row in (-3, -2)]

    results = []
    for outcome, (kept, members, counts, cohorts) in selection.each_outcome(panel, prepare):
        values = np.empty((len(outcome) + 1, members.shape[1]))
        values[:-1] = outcome[:, kept]
        np.subtract(values[last], values[first], out=values[-1])
        extremes = [_extremes(values[-1].take(cohort)) for cohort in cohorts]
        within = None if strata is None else _within_strata(values[-1], strata[kept], *cohorts)
        origin = values[:, :1].sum(axis=1)  # any one unit's values: squares about them do not cancel
        values -= origin[:, None]
        # np.dot, because `@` keeps the interpreter's lock when its result is small.
        means = np.dot(members, values.T) / np.maximum(counts, 1)
        squares = np.maximum(np.dot(members, np.square(values, out=values).T) - counts * means**2, 0)
        moments = np.array([np.broadcast_to(counts, means.shape), means + origin, squares])
        results.append(_Moments(moments, extremes, within))
    return results


def _within_strata(change: Floats, strata: Ints, always: Ints, never: Ints) -> Floats:
    """Sums for comparing each treated unit's change with the mean of its own stratum's controls."""
    size = int(strata.max(initial=0)) + 1
    controls = np.bincount(strata[never], minlength=size)
    means = np.bincount(strata[never], change[never], size) / np.maximum(controls, 1)
    always = always[controls[strata[always]] > 0]
    gaps, spread = (change[cohort] - means[strata[cohort]] for cohort in (always, never))
    reuse = (np.bincount(strata[always], minlength=size) ** 2 / np.maximum(controls, 1)).sum()
    return np.array(
        [len(gaps), gaps.sum(), gaps @ gaps, reuse, spread @ spread, len(never) - np.count_nonzero(controls)]
    )


def _stratified(sums: Floats) -> tuple[Sample, Sample]:
    """The treated units' and the controls' changes, from the sums of `_within_strata`.

    The controls count for as many as a plain mean with their weighted mean's variance would need.
    """
    count, total, squares, reuse, control_squares, freedom = map(float, sums)
    if not count:
        return Sample(0, 0.0, np.nan), Sample(0, 0.0, np.nan)
    variance = max(squares - total**2 / count, 0) / (count - 1) if count > 1 else np.nan
    controls = max(2, round(count**2 / reuse))
    return Sample(int(count), total / count, variance), Sample(controls, 0.0, control_squares / max(freedom, 1))


def _extremes(values: Floats) -> Floats:
    """A few values, among them those farthest from the mean."""
    if len(values) <= 2 * HANDFUL:
        return values
    # The first few hundred values bound the extremes, which leaves little to sort.
    head = np.sort(values[:1024])
    low, high = np.sort(values[values < head[HANDFUL]]), np.sort(values[values > head[-HANDFUL - 1]])
    return np.concatenate([low[:HANDFUL], high[-HANDFUL:]])


def _effects(parts: tuple[_Moments, ...], stages: int, ends: tuple[int, int] | None) -> Effects:
    counts, means, squares = pooled_moments([part.groups for part in parts])

    def sample(group: int, column: int) -> Sample:
        count = int(counts[group, column])
        return Sample(
            count, float(means[group, column]), float(squares[group, column] / (count - 1)) if count > 1 else np.nan
        )

    first, last = ends or (0, 0)
    always, never, everyone = (Cohort(sample(g, first), sample(g, last), sample(g, -1)) for g in (-3, -2, -1))
    largest = np.concatenate(
        [
            ((part.extremes[side] - cohort.change.mean) / max(cohort.change.count, 1)) ** 2
            for part in parts
            for side, cohort in enumerate((always, never))
        ]
    )
    variance = always.change.error_variance + never.change.error_variance
    within = [part.within_strata for part in parts if part.within_strata is not None]
    return Effects(
        treated=tuple(sample(stage, stage) for stage in range(stages)),
        control=tuple(sample(stages + stage, stage) for stage in range(stages)),
        ends=ends,
        always=always,
        never=never,
        everyone=everyone,
        changes=_stratified(np.sum(within, axis=0)) if within else (always.change, never.change),
        handful_share=min(1.0, float(np.sort(largest)[-HANDFUL:].sum() / variance)) if variance > 0 else 0.0,
    )
