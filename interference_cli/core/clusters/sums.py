"""Sums by cluster, from which the regressions between and within clusters are fitted.

A cluster's units are spread over all shards, so each shard adds up its own, and only the sums meet. For p variables
they are each cluster's count and totals, and one p by p matrix of products. The products within clusters follow by
subtraction: sum(v v') - sum over clusters of n mean(v) mean(v)'.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Floats, Ints, whitening_matrix
from interference_cli.core.clusters.regression import UNKNOWN, ClusterRegression, weighted_mean
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.estimates.differences import Difference
from interference_cli.scale.parts import Parts

# Consecutive stages with one assignment, whose outcomes are averaged.
Period: TypeAlias = tuple[int, ...]

OUTCOME, REGRESSOR, FIRST_COVARIATE = range(3)  # the rows of `Variables.values`

# Each covariate that is fitted between clusters adds about 1 / clusters to the variance. With fewer clusters than
# this for each, the covariates are combined into one, by their slopes within clusters.
_CLUSTERS_PER_COVARIATE = 20
# The three terms in the cluster's size cost little from this many clusters, and help only if sizes are this uneven.
_MIN_CLUSTERS_FOR_SIZE = 200
_MIN_SIZE_SPREAD = 0.2
_ROUNDING = 1e-11  # a smaller share of a raw sum of squares is what the subtraction above leaves of a constant


@dataclass(frozen=True)
class Variables:
    """One shard's units in a regression: those that are in a cluster and have the outcome."""

    values: Floats  # variables by units: the outcome, the regressor, then the covariates
    clusters: Ints  # each unit's position among all clusters


def period_mean(values: Floats, period: Period) -> Floats:
    """Each unit's mean over the period's stages in which it has a value, or NaN if there is none."""
    values = values[list(period)]
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(counts, counts, np.nan))


def variables_of(
    panel: Panel,
    clusters: Ints,
    selection: Selection,
    period: Period,
    earlier: Sequence[Period],
    regressor: Floats | None = None,
    extra: Sequence[Floats] = (),
) -> Variables:
    """The variables of one shard.

    Parameters
    ----------
    clusters : shape (units,)
        Each unit's cluster, or -1 to leave it out.
    selection
        One outcome, at all stages.
    period
        Where the outcome is measured.
    earlier
        The periods that give covariates. The first `len(earlier)` covariates are the treatments in them. Then come
        the outcomes in them with indicators of gaps, and the panel's own covariates.
    regressor : shape (units,)
        By default, the unit's treatment in the period.
    extra
        Further covariates, each of shape (units,).
    """
    outcomes = selection.transforms[0](panel.outcomes[selection.outcomes[0]])
    outcome = period_mean(outcomes, period)
    before = np.array([period_mean(outcomes, stages) for stages in earlier]).reshape(len(earlier), panel.units)
    values = np.vstack(
        [
            outcome,
            _treated_in(panel, period) if regressor is None else regressor,
            *(_treated_in(panel, stages) for stages in earlier),
            np.nan_to_num(before),
            np.isnan(before),
            selection.encoding.regressors(panel),
            *extra,
        ]
    )
    units = np.flatnonzero((clusters >= 0) & ~np.isnan(outcome))
    return Variables(values.take(units, axis=1), clusters.take(units))


def _treated_in(panel: Panel, period: Period) -> Bools:
    return np.asarray(panel.treated[list(period)].any(axis=0))


@dataclass(frozen=True)
class ClusterSums(Additive):
    """The sums of `Variables` over all shards."""

    counts: Floats  # by cluster
    totals: Floats  # variables by clusters
    products: Floats  # variables by variables

    @classmethod
    def of(cls, variables: Variables, clusters: int) -> "ClusterSums":
        return cls(
            np.bincount(variables.clusters, minlength=clusters).astype(np.float64),
            np.array([np.bincount(variables.clusters, row, clusters) for row in variables.values], dtype=np.float64),
            np.dot(variables.values, variables.values.T),
        )

    @cached_property
    def means(self) -> Floats:
        """Variables by clusters, with zeros for an empty cluster."""
        return np.asarray(self.totals / np.maximum(self.counts, 1))

    def overall_mean(self, variable: int, among: Bools | slice = slice(None)) -> float:
        """A variable's mean over the units of these clusters."""
        units = self.counts[among].sum()
        return float(self.totals[variable, among].sum() / units) if units else np.nan

    @cached_property
    def within(self) -> Floats:
        """The sums of products of deviations from the clusters' means."""
        return np.asarray(self.products - self.totals @ self.means.T)

    @cached_property
    def varies_within(self) -> Bools:
        return np.asarray(np.diag(self.within) > _ROUNDING * np.diag(self.products))

    def net_of_later(self, variable: int) -> Floats:
        """The combination of the variables that is one's residual, within clusters, on all that come after it."""
        later = slice(variable + 1, None)
        whitening = whitening_matrix(self.within[later, later], _ROUNDING * np.diag(self.products)[later])
        combination = np.zeros(len(self.within))
        combination[variable] = 1
        combination[later] = -whitening.T @ (whitening @ self.within[later, variable])
        return combination

    @cached_property
    def unit_variance(self) -> float:
        """The variance of the outcome's residuals within clusters."""
        combination = self.net_of_later(OUTCOME)
        spare = self.counts.sum() - np.count_nonzero(self.counts) - np.count_nonzero(combination[1:])
        return max(float(combination @ self.within @ combination), 0.0) / spare if spare > 0 else 0.0

    @property
    def predicted(self) -> Floats:
        """Each cluster's mean outcome, up to a constant, as the covariates' slopes within clusters predict it."""
        return np.asarray(-self.net_of_later(OUTCOME)[FIRST_COVARIATE:] @ self.means[FIRST_COVARIATE:])

    def between(self, blocks: Ints, always_fitted: int = 0, assigned: Floats | None = None) -> ClusterRegression:
        """The regression on the clusters' mean covariates.

        Slopes within clusters are too flat for their means, where the covariates' noise has averaged out. So even the
        combined covariate gets a slope of its own.

        Parameters
        ----------
        always_fitted
            How many of the first covariates are never combined with the others.
        assigned : shape (clusters,)
            With it, the effect may differ by the cluster's size. The slope on it is then the effect on the mean unit.
        """
        covariates, varies = self.means[FIRST_COVARIATE:], self.varies_within[FIRST_COVARIATE:]
        is_combined = varies & (np.arange(len(varies)) >= always_fitted)
        spare = np.count_nonzero(self.counts) - len(np.unique(blocks[self.counts > 0]))
        if spare < _CLUSTERS_PER_COVARIATE * np.count_nonzero(is_combined):
            covariates = np.vstack([covariates[~is_combined], self.predicted])
        size = self._centred_size()
        if spare >= _MIN_CLUSTERS_FOR_SIZE and np.average(size**2, weights=self.counts) > _MIN_SIZE_SPREAD**2:
            # The error comes mostly from the largest clusters, so they get a level and a slope that suit them.
            predicted = self.predicted - np.average(self.predicted, weights=self.counts)
            covariates = np.vstack([covariates, size, size * predicted])
            if assigned is not None:
                covariates = np.vstack([covariates, size * assigned])
        return ClusterRegression.of(self.counts, covariates, blocks)

    def _centred_size(self) -> Floats:
        """n / (n + m) less its mean, where m is the size of the median unit's cluster. No giant has much leverage."""
        size = self.counts / (self.counts + np.quantile(self.counts, 0.5, weights=self.counts, method="inverted_cdf"))
        return np.asarray(size - np.average(size, weights=self.counts))


@dataclass(frozen=True)
class SlopesWithin:
    """Each cluster's own slope of the outcome on the regressor, given the covariates.

    With x and y net of the covariates and of the cluster's means, it is sum(x y) / sum(x x). Its weight is sum(x x).
    """

    slopes: Floats
    weights: Floats
    unit_variance: float

    @classmethod
    def of(cls, variables: Parts[Variables], sums: ClusterSums) -> "SlopesWithin":
        x, residual = sums.net_of_later(REGRESSOR), sums.net_of_later(OUTCOME)
        if not x @ sums.within @ x > _ROUNDING * sums.products[REGRESSOR, REGRESSOR]:
            return cls(np.zeros(len(sums.counts)), np.zeros(len(sums.counts)), 0.0)
        squares, products = variables.total(_products_by_cluster, np.array([x, residual]), sums.means)
        squares[squares <= _ROUNDING * squares.sum()] = 0
        deviations = np.divide(products, squares, out=np.zeros(len(squares)), where=squares > 0)
        return cls(deviations - residual[REGRESSOR], squares, sums.unit_variance)

    @cached_property
    def mean(self) -> Difference:
        """The slope of a regression with an intercept for each cluster, with errors by cluster."""
        return weighted_mean(self.slopes, self.weights, self.unit_variance) if self.weights.any() else UNKNOWN

    def trend(self, along: Floats) -> Difference:
        """How the slope changes with a value of the cluster."""
        return ClusterRegression.of(self.weights).slope(self.slopes, along, self.unit_variance)


def _products_by_cluster(variables: Variables, combinations: Floats, means: Floats) -> Floats:
    x, residual = combinations @ variables.values - (combinations @ means).take(variables.clusters, axis=1)
    count = means.shape[1]
    return np.array([np.bincount(variables.clusters, x * other, count) for other in (x, residual)], dtype=np.float64)
