"""Comparing two groups inside each stratum, and averaging over the strata."""

from dataclasses import dataclass, fields

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.core.estimates.differences import Difference, Sample, may_miss_whales


@dataclass(frozen=True)
class StratifiedSums:
    """Sums over the strata that hold both groups, with w a stratum's weight and d its difference in means."""

    counts: Ints  # of the two groups
    weighted: Floats  # w, w d, and w times the second group's mean
    # Strata with two or more of each group, by group:
    variances: Floats  # w^2 times the variance of its mean
    borrowed: Floats  # the same with the other group's variance
    spreads: Floats  # the terms of `variances`, squared, over their degrees of freedom
    # The others, such as pairs, show their variance only by how their d's differ:
    small: Floats  # their number, w^2, w^2 d and w^2 d^2

    def __add__(self, other: "StratifiedSums") -> "StratifiedSums":
        return StratifiedSums(*(getattr(self, item.name) + getattr(other, item.name) for item in fields(self)))

    @property
    def second_mean(self) -> float:
        return float(self.weighted[2] / self.weighted[0]) if self.weighted[0] else np.nan

    def difference(self, first: Sample, second: Sample) -> Difference:
        """The weighted mean of the strata's differences. The two groups' pooled samples tell how skewed they are."""
        weight, total, _ = map(float, self.weighted)
        count, squared_weights, weighted_sum, weighted_squares = map(float, self.small)
        if not weight or (count == 1 and not self.variances.any()):
            return Difference(total / weight if weight else np.nan, np.nan, np.inf)
        estimate = total / weight
        doubtful = [may_miss_whales(first, second), may_miss_whales(second, first)]
        variances = np.where(doubtful, np.maximum(self.variances, self.borrowed), self.variances)
        freedoms = np.divide(self.variances**2, self.spreads, out=np.ones(2), where=self.spreads > 0)
        between = max(weighted_squares - 2 * estimate * weighted_sum + estimate**2 * squared_weights, 0)
        parts = [*variances.tolist(), between * count / max(count - 1, 1)]
        return Difference.of_parts(estimate, [part / weight**2 for part in parts], [*freedoms.tolist(), count - 1])


def stratified_sums(values: Floats, strata: Ints, groups: tuple[Bools, Bools], weigh_by_first: bool) -> StratifiedSums:
    """One shard's sums. A stratum weighs as much as its units in both groups, or as those in the first."""
    size = int(strata.max(initial=0)) + 1
    moments = []
    for group in groups:
        codes, own = strata[group], values[group]
        count = np.bincount(codes, minlength=size)
        mean = np.bincount(codes, own, size) / np.maximum(count, 1)
        moments.append([count, mean, np.bincount(codes, (own - mean[codes]) ** 2, size) / np.maximum(count - 1, 1)])
    stacked = np.array(moments).transpose(1, 0, 2)
    counts, means, variances = stacked[..., stacked[0].all(axis=0)]
    weights, gaps, small = (
        counts[0] if weigh_by_first else counts.sum(axis=0),
        means[0] - means[1],
        counts.min(axis=0) < 2,
    )
    own, borrowed = (weights**2 * ~small * spread / counts for spread in (variances, variances[::-1]))
    squared = weights**2 * small
    return StratifiedSums(
        counts.sum(axis=1).astype(np.int64),
        np.array([weights.sum(), weights @ gaps, weights @ means[1]]),
        own.sum(axis=1),
        borrowed.sum(axis=1),
        (own**2 / np.maximum(counts - 1, 1)).sum(axis=1),
        np.array([small.sum(), squared.sum(), squared @ gaps, squared @ gaps**2]),
    )
