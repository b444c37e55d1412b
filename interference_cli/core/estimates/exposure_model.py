"""Each stage's outcome as a line in own treatment W, exposure H and W H, with covariates and a level per stratum.

It is fitted with the randomised part of each regressor as its instrument, so that nothing else about a unit, such as
its number of neighbours, can pass for an effect. Arrays are stages by units.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import (
    ROUNDING,
    Bools,
    Floats,
    Ints,
    dense_codes,
    orthonormal_rows,
    residuals,
    split_by,
)
from interference_cli.core.data.graph import Exposure
from interference_cli.core.data.panel import Panel, histories
from interference_cli.core.data.selection import Selection
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.scores import Assignment, Instrument, ScoreErrors

_MOST_PATTERNS = 64  # of stages with rows, the commonest, that get weights across stages


@dataclass(frozen=True)
class Exposed:
    """One graph's exposures."""

    actual: Floats
    expected: Floats  # given the strata's treated shares
    full: Floats  # by unit, were everyone treated
    evening: Floats  # by unit: the weight that makes it count in the fit as much as it does in a launch


@dataclass(frozen=True)
class Fit:
    coefficients: Floats
    residuals: Floats  # unweighted; zero where there is no outcome
    weighted_residuals: Floats
    slopes: Floats  # instruments by regressors: how each score falls with each coefficient
    scores: Floats  # by instrument; zero for those that the fit used
    errors: ScoreErrors
    independent: float  # about how many independent exposures the graph gives

    def _combined(self, estimate: float, weights: Floats) -> Difference:
        """An estimate whose error is this combination of the scores."""
        squares = np.dot(weights, self.errors.terms) ** 2
        if not (plain := float(squares.sum())) > 0:
            return Difference(estimate, np.nan, np.inf)
        # The pairs' part is noisy in small graphs, and cannot really cancel more than this.
        variance = max(float(weights @ self.errors.covariance @ weights), plain / 2)
        # As many degrees of freedom as normal terms would need for their sum of squares to be this uneven.
        freedom = min(3 / float(np.dot(squares / plain, squares / plain)), self.independent)
        return Difference(estimate, variance**0.5, max(freedom, 1.0))

    def weights_of(self, combination: Floats) -> Floats:
        """The combination of the scores that is the error of a combination of the coefficients."""
        used = len(self.coefficients)
        return np.append(np.linalg.solve(self.slopes[:used].T, combination), np.zeros(len(self.scores) - used))

    def value(self, combination: Floats) -> Difference:
        return self._combined(float(combination @ self.coefficients), self.weights_of(combination))

    def score_weights(self, instrument: int) -> Floats:
        """The combination of the scores that is an unused one's error, once the coefficients have been fitted."""
        return np.asarray(np.eye(len(self.scores))[instrument] - self.weights_of(self.slopes[instrument]))

    def score(self, instrument: int) -> Difference:
        """An unused instrument's score. Its error is NaN if the used ones leave nothing of it."""
        found = self._combined(float(self.scores[instrument]), self.score_weights(instrument))
        is_left = found.standard_error > 1e-6 * np.linalg.norm(self.errors.terms[instrument])
        return found if is_left else Difference(0.0, np.nan, np.inf)


class ExposureModel:
    """The regressors and instruments of one ramp, which outcomes with the same gaps share.

    They come in this order: those for a unit's own treatment, `own_terms` of them, and then H and W H for each graph.
    """

    def __init__(self, panel: Panel, covariates: Floats, exposures: Sequence[Exposure], complete: Bools) -> None:
        self.treated, self.usable = panel.treated, panel.present & complete
        self.assignment = Assignment.of(panel.treated, panel.stratum_codes(by_presence=True), exposures)
        centred, shares = self.assignment.centred, panel.treated - self.assignment.centred
        self.exposed = [_exposed(exposure, panel.treated, shares, self.assignment.strata) for exposure in exposures]
        self._stages = [self._nuisance(stage, covariates) for stage in range(len(centred))]
        self.regressors, self.instruments = [panel.treated.astype(np.float64)], [Instrument(centred, own=1.0)]
        # A unit's own effect may go with its usual exposure, as with its number of neighbours. That is no spillover.
        units = self.usable.any(axis=0)
        for usual in orthonormal_rows(np.array([exposed.expected.mean(axis=0)[units] for exposed in self.exposed])):
            trait = np.zeros(panel.units)
            trait[units] = usual * len(usual) ** 0.5
            self._add_if_separable(panel.treated * trait, Instrument(centred * trait, own=trait))
        self.own_terms = len(self.regressors)
        for graph, exposed in enumerate(self.exposed):
            self.regressors += [exposed.actual, panel.treated * exposed.actual]
            self.instruments += self.exposure_instruments(graph, 1.0)
        self._partial_regressors = [self._partial(regressor) for regressor in self.regressors]
        self._patterns = sorted(split_by(histories(self.usable)), key=len, reverse=True)[:_MOST_PATTERNS]
        # A group of m gives one, and a unit with d neighbours of its own 1 / d.
        self.independent = min(float((1 / graph.degree[units & (graph.degree > 0)]).sum()) for graph in exposures)

    def exposure_instruments(self, graph: int, weight: Floats | float) -> list[Instrument]:
        """Those of H and W H, with a weight on each unit's randomised exposure."""
        exposed, centred = self.exposed[graph], self.assignment.centred
        chance = weight * (exposed.actual - exposed.expected)
        return [
            Instrument(chance, graph=graph, factor=weight),
            Instrument(
                centred * (exposed.expected + chance), own=exposed.expected, graph=graph, factor=weight * centred
            ),
        ]

    def evened(self) -> "ExposureModel":
        """The model that gives the units' average slope, however it varies with their number of neighbours.

        The plain one is more precise, because it leans on the units whose exposure varies most.
        """
        model = copy(self)
        model.instruments = self.instruments[: self.own_terms]
        for graph, exposed in enumerate(self.exposed):
            model.instruments += self.exposure_instruments(graph, exposed.evening)
        return model

    def _add_if_separable(self, regressor: Floats, instrument: Instrument) -> None:
        """Adds a term, unless the ramp cannot tell it from the rest, as when no unit without neighbours is treated."""
        regressors = [self._partial(own) for own in (*self.regressors, regressor)]
        values = [own.values for own in (*self.instruments, instrument)]
        if _is_solvable(_slopes(values, regressors), values, regressors):
            self.regressors.append(regressor)
            self.instruments.append(instrument)

    def _nuisance(self, stage: int, covariates: Floats) -> tuple[Ints, Floats, Ints | None]:
        """A stage's units with an outcome, the basis of what is fitted to them besides, and their strata."""
        units, strata = np.flatnonzero(self.usable[stage]), self.assignment.strata
        if len(units) == 0:
            return units, np.empty((0, 0)), None
        groups = None if strata is None else dense_codes(strata[units])
        degrees = (graph.degree for graph in self.assignment.exposures)
        fixed = np.vstack([covariates, *degrees, *(exposed.expected[stage] for exposed in self.exposed)])
        return units, orthonormal_rows(fixed.take(units, axis=1), groups), groups

    def _partial(self, values: Floats) -> Floats:
        left = np.zeros(values.shape)
        for stage, (units, basis, groups) in enumerate(self._stages):
            if len(units):
                own = values[stage].take(units)
                rest = residuals(own[None], basis, groups)[0]
                left[stage, units] = rest if np.abs(rest).max() > 100 * ROUNDING * np.abs(own).max() else 0
        return left

    def fit(
        self, outcome: Floats, terms: int, further: Sequence[Instrument] = (), across_stages: bool = True
    ) -> Fit | None:
        """The fit on the first `terms` regressors, or None if the ramp cannot tell them apart.

        The other instruments, and the `further` ones, get scores. Stages are weighted by the inverse of the residuals'
        covariance; without `across_stages`, of their variances alone.
        """
        outcome, regressors = self._partial(outcome), self._partial_regressors[:terms]
        instruments = [*self.instruments, *further]
        weighted = [instrument.values for instrument in instruments[:terms]]
        for is_final in (False, True):
            slopes = _slopes(weighted, regressors)
            if not outcome.any() or not _is_solvable(slopes[:terms], weighted[:terms], regressors):
                return None
            coefficients = np.linalg.solve(
                slopes[:terms], [np.vdot(instrument, outcome) for instrument in weighted[:terms]]
            )
            left = outcome - sum(value * regressor for value, regressor in zip(coefficients, regressors, strict=True))
            if not is_final:
                covariance = self._covariance(left, across_stages)
                weighted = [self._weighted(instrument.values, covariance) for instrument in instruments]
        scores = np.array([np.vdot(instrument, left) for instrument in weighted])
        weighted_left = self._weighted(left, covariance)
        errors = self.assignment.errors(instruments, weighted_left)
        return Fit(coefficients, left, weighted_left, slopes, scores, errors, self.independent)

    def _covariance(self, left: Floats, across_stages: bool) -> Floats:
        usable = self.usable.astype(np.float64)
        counts = np.maximum(np.dot(usable, usable.T), 1)
        covariance = np.dot(left, left.T) / counts
        variances = np.diag(covariance)
        scale = np.sqrt(np.maximum(variances, 1e-6 * variances.max()) if variances.max() > 0 else np.ones(len(left)))
        values, vectors = np.linalg.eigh(covariance / scale / scale[:, None] if across_stages else np.eye(len(left)))
        # The floor keeps the weights sober where there are few units for so many stages, or one stage copies another.
        return np.asarray(
            (vectors * np.maximum(values, 1e-6 + len(left) / counts.max())) @ vectors.T * scale * scale[:, None]
        )

    def _weighted(self, values: Floats, covariance: Floats) -> Floats:
        if self.usable.all():
            return np.asarray(np.dot(np.linalg.inv(covariance), values))
        weighted: Floats = values * self.usable / np.diag(covariance)[:, None]
        for units in self._patterns:
            stages = np.flatnonzero(self.usable[:, units[0]])
            weighted[np.ix_(stages, units)] = np.linalg.solve(
                covariance[np.ix_(stages, stages)], values[np.ix_(stages, units)]
            )
        return weighted


def outcomes_with_models(
    panel: Panel, selection: Selection, exposures: Sequence[Exposure]
) -> Iterator[tuple[Floats, ExposureModel | None]]:
    """Each outcome on its scale, with the model for its units; None if it has none."""
    panel = panel.at_stages(selection.stages)
    covariates = selection.encoding.regressors(panel)
    return selection.each_outcome(
        panel, lambda complete: ExposureModel(panel, covariates, exposures, complete) if complete.any() else None
    )


def _exposed(exposure: Exposure, treated: Bools, shares: Floats, strata: Ints | None) -> Exposed:
    full = exposure.links.totals * exposure.scale
    variance = exposure.links.squared().totals * exposure.scale**2
    evening = (
        np.divide(full, variance, out=np.zeros(len(full)), where=variance > 0) * variance.sum() / (full.sum() or 1)
    )
    expected = shares[:, :1] * full if strata is None else exposure.of(shares)
    return Exposed(exposure.of(treated), expected, full, evening)


def _slopes(instruments: Sequence[Floats], regressors: Sequence[Floats]) -> Floats:
    return np.array([[np.vdot(instrument, regressor) for regressor in regressors] for instrument in instruments])


def _is_solvable(slopes: Floats, instruments: Sequence[Floats], regressors: Sequence[Floats]) -> bool:
    sizes = np.outer([np.linalg.norm(part) for part in instruments], [np.linalg.norm(part) for part in regressors])
    return bool(sizes.all() and np.linalg.svd(slopes / sizes, compute_uv=False).min() > 1e-7)
