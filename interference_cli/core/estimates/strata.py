"""The stratified difference in means: two groups are compared inside each stratum, and the strata are averaged.

With w a stratum's weight, d its difference in means, and s^2 and n each group's variance and size in it,

    estimate = sum(w d) / sum(w),    variance = sum(w^2 (s_1^2 / n_1 + s_2^2 / n_2)) / sum(w)^2.

A small stratum, in which a group has a single unit, has no s^2. The m small strata instead add
m / (m - 1) * sum(w^2 (d - estimate)^2) to the variance's numerator.

References
----------
`difference_in_means` in the R package estimatr, a design-based estimator for blocked and matched-pair designs.
"""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Floats, Ints
from interference_cli.core.estimates.differences import Difference, Sample, may_understate_variance


@dataclass(frozen=True)
class StratifiedSums(Additive):
    """Sums over the strata that hold both groups, which add up across shards. Arrays have an entry per group."""

    counts: Ints
    weight: float  # w
    weighted_difference: float  # w d
    weighted_second_mean: float  # w times the second group's mean
    # Over the strata with two or more units in each group:
    variances: Floats  # w^2 s^2 / n
    swapped_variances: Floats  # the same, with the other group's s^2
    satterthwaite_terms: Floats  # (w^2 s^2 / n)^2 / (n - 1)
    # Over the small strata:
    small_strata: int
    small_moments: Floats  # not by group: w^2, w^2 d and w^2 d^2

    @property
    def second_mean(self) -> float:
        """The second group's mean, with the strata weighted as they are in the difference."""
        return self.weighted_second_mean / self.weight if self.weight else np.nan

    def difference(self, first: Sample, second: Sample) -> Difference:
        """The stratified difference. The two samples, pooled over strata, serve only to judge the metric's skew."""
        if not self.weight:
            return Difference(np.nan, np.nan, np.inf)
        estimate = self.weighted_difference / self.weight
        if self.small_strata == 1 and not self.variances.any():
            return Difference(estimate, np.nan, np.inf)
        is_understated = [may_understate_variance(first, second), may_understate_variance(second, first)]
        variances = np.where(is_understated, np.maximum(self.variances, self.swapped_variances), self.variances)
        degrees = np.divide(
            self.variances**2, self.satterthwaite_terms, out=np.ones(2), where=self.satterthwaite_terms > 0
        )
        components = [*variances.tolist(), self._variance_between_small_strata(estimate)]
        return Difference.of_components(
            estimate,
            [component / self.weight**2 for component in components],
            [*degrees.tolist(), self.small_strata - 1],
        )

    def _variance_between_small_strata(self, estimate: float) -> float:
        squared_weights, weighted_sum, weighted_squares = map(float, self.small_moments)
        squared_deviations = max(weighted_squares - 2 * estimate * weighted_sum + estimate**2 * squared_weights, 0)
        return squared_deviations * self.small_strata / max(self.small_strata - 1, 1)


def stratified_sums(values: Floats, strata: Ints, groups: tuple[Bools, Bools], weigh_by_first: bool) -> StratifiedSums:
    """One shard's sums, from arrays of shape (units,).

    A stratum's weight is its number of units in both groups or, with `weigh_by_first`, in the first group.
    """
    stratum_count = int(strata.max(initial=0)) + 1
    by_group = np.array([_stratum_moments(values[group], strata[group], stratum_count) for group in groups])
    moments = by_group.transpose(1, 0, 2)
    all_counts, _, _ = moments
    counts, means, variances = moments[..., all_counts.all(axis=0)]  # each is (2, strata that hold both groups)
    weights = counts[0] if weigh_by_first else counts.sum(axis=0)
    differences = means[0] - means[1]
    is_small = counts.min(axis=0) < 2
    large_squared_weights = np.where(is_small, 0, weights**2)
    small_squared_weights = np.where(is_small, weights**2, 0)
    variance_terms = large_squared_weights * variances / counts
    return StratifiedSums(
        counts=counts.sum(axis=1).astype(np.int64),
        weight=float(weights.sum()),
        weighted_difference=float(weights @ differences),
        weighted_second_mean=float(weights @ means[1]),
        variances=variance_terms.sum(axis=1),
        swapped_variances=(large_squared_weights * variances[::-1] / counts).sum(axis=1),
        satterthwaite_terms=(variance_terms**2 / np.maximum(counts - 1, 1)).sum(axis=1),
        small_strata=int(is_small.sum()),
        small_moments=np.array(
            [small_squared_weights.sum(), small_squared_weights @ differences, small_squared_weights @ differences**2]
        ),
    )


def _stratum_moments(values: Floats, strata: Ints, stratum_count: int) -> list[Floats]:
    """Each stratum's count, mean and sample variance."""
    counts = np.bincount(strata, minlength=stratum_count)
    means = np.bincount(strata, values, stratum_count) / np.maximum(counts, 1)
    squares = np.bincount(strata, (values - means[strata]) ** 2, stratum_count)
    return [counts, means, squares / np.maximum(counts - 1, 1)]
