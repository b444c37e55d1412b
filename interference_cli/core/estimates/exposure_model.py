"""The exposure model: an instrumental-variables regression, fitted by GLS, with a design-based sandwich variance.

A unit's outcome in each stage is modelled from its own treatment W, its exposure H on each graph and its moderators m:

    Y = (direct + d'm) W + b H + c W H + controls + error.

Where effects may be percentages, each of the three effects also has a slope on the unit's level (see `levels`).

The controls are partialled out first (see `moments`). Each regressor in X is instrumented by its randomised part in Z
(see `design`), so that nothing else about a unit, such as its number of neighbours, can be mistaken for an effect.
With C the covariance of the residuals between stages, and products summed over units,

    G = Z' C^-1 X,    coefficients = G^-1 Z' C^-1 Y,    Var(coefficients) = G^-1 V G^-T.

This is two-step feasible generalised least squares (GLS): a first fit with C = I estimates C. V is the covariance of
the scores Z' C^-1 (Y - X coefficients) over assignments (see `scores`). An instrument that the fit did not use has a
score that need not be zero, which gives a score test for the omitted term.

References
----------
`linearmodels.iv.covariance.HeteroskedasticCovariance` documents the sandwich for independent observations. The section
"With a graph" of docs/estimates.md gives this model's assumptions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from interference_cli.core.arrays import Bools, Floats
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards
from interference_cli.core.estimates.design import DesignMatrices, ModelTerm, Moderators, RampExposures
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.levels import relative_levels
from interference_cli.core.estimates.moments import (
    Moments,
    partial_out_controls,
    precision_weighted,
    zero_rounding_errors,
)
from interference_cli.core.estimates.scores import ScoreVariance, contributions_to
from interference_cli.scale.parts import Parts

# G counts as singular if it has a singular value this small, once each entry is divided by the largest it could be.
_MIN_SINGULAR_VALUE = 1e-7
# An instrument counts as collinear with the fitted ones if they leave only this share of its score's standard error.
_MIN_RELATIVE_ERROR = 1e-6
# The sum over pairs of neighbours is noisy in small graphs, so it may reduce a variance to this share and no further.
_MIN_VARIANCE_SHARE = 0.5
_NORMAL_KURTOSIS = 3


@dataclass(frozen=True)
class Residuals:
    """One shard's residuals, with shape (stages, units). They are zero where there is no outcome."""

    raw: Floats
    weighted: Floats  # C^-1 times the raw ones


@dataclass(frozen=True)
class Fit:
    """A fitted exposure model.

    Attributes
    ----------
    instruments
        First those of the fitted terms, and then those that are only tested.
    coefficients : shape (fitted terms,)
    jacobian : shape (instruments, fitted terms)
        G: how fast each score falls as each coefficient rises.
    scores : shape (instruments,)
        They are zero for the fitted terms.
    residuals, score_variance
        Each shard's residuals, and the scores' covariance V.
    max_degrees_of_freedom
        About how many independent exposures there are, on the graph with the fewest.
    stage_covariance : shape (stages, stages)
        C.
    """

    instruments: Sequence[ModelTerm]
    coefficients: Floats
    jacobian: Floats
    scores: Floats
    residuals: Parts[Residuals]
    score_variance: ScoreVariance
    max_degrees_of_freedom: float
    stage_covariance: Floats

    @property
    def terms(self) -> Sequence[ModelTerm]:
        """The fitted terms."""
        return self.instruments[: len(self.coefficients)]

    def linear_combinations(self, *combinations: Floats) -> list[Difference]:
        """The estimate of c . coefficients, with its sandwich standard error, for each vector c."""
        weights = [self.sandwich_weights(combination) for combination in combinations]
        return self._with_standard_errors(np.dot(combinations, self.coefficients), weights)

    def sandwich_weights(self, combination: Floats) -> Floats:
        """The weights w = G^-T c, padded to shape (instruments,), for which Var(c . coefficients) = w' V w."""
        fitted = len(self.coefficients)
        return np.append(np.linalg.solve(self.jacobian[:fitted].T, combination), np.zeros(len(self.scores) - fitted))

    def score_weights(self, instrument: ModelTerm) -> Floats:
        """The weights w for which a tested instrument's score has variance w' V w, allowing for the fitted terms."""
        index = self.instruments.index(instrument)
        return np.asarray(np.eye(len(self.scores))[index] - self.sandwich_weights(self.jacobian[index]))

    def scores_of(self, *instruments: ModelTerm) -> list[Difference]:
        """The scores of tested instruments. The standard error is NaN for one that is collinear with the fit's."""
        indices = [self.instruments.index(instrument) for instrument in instruments]
        weights = [self.score_weights(instrument) for instrument in instruments]
        scores = []
        for index, score in zip(indices, self._with_standard_errors(self.scores[indices], weights), strict=True):
            unadjusted_error = self.score_variance.independent_covariance[index, index] ** 0.5
            if score.standard_error > _MIN_RELATIVE_ERROR * unadjusted_error:
                scores.append(score)
            else:
                scores.append(Difference(0.0, np.nan, np.inf))
        return scores

    def _with_standard_errors(self, estimates: Floats, weights: Sequence[Floats]) -> list[Difference]:
        """Gives each estimate the variance w' V w, for its own weights w, and degrees of freedom."""
        by_shard = np.array(
            self.score_variance.combined_contributions(np.array(weights)).fetch(_squares_and_concentration)
        )
        by_estimate = by_shard.transpose(2, 1, 0)  # (estimates, 2, shards)
        results = []
        for estimate, weight, (squares, concentrations) in zip(estimates.tolist(), weights, by_estimate, strict=True):
            independent_variance = float(squares.sum())
            if not independent_variance > 0:
                results.append(Difference(estimate, np.nan, np.inf))
                continue
            variance = max(
                float(weight @ self.score_variance.covariance @ weight), _MIN_VARIANCE_SHARE * independent_variance
            )
            results.append(Difference(estimate, variance**0.5, self.degrees_of_freedom(squares, concentrations)))
        return results

    def degrees_of_freedom(self, squares: Floats, concentrations: Floats) -> float:
        """The degrees of freedom of an estimate, from each shard's `_squares_and_concentration` of contributions."""
        # For n normal contributions the concentration is about 3 / n. Solving for n gives fewer degrees of freedom
        # where a few units dominate.
        concentration = float(np.dot((squares / squares.sum()) ** 2, concentrations))
        return max(min(_NORMAL_KURTOSIS / concentration, self.max_degrees_of_freedom), 1.0)


def _squares_and_concentration(contributions: Floats) -> Floats:
    """For each row u, sum(u^2) and the concentration sum(u^4) / sum(u^2)^2. The result has shape (2, rows)."""
    squares = contributions**2
    totals = squares.sum(axis=1)
    squares /= np.where(totals > 0, totals, 1)[:, None]
    return np.array([totals, np.einsum("cn,cn->c", squares, squares)])


class ExposureModel:
    """One outcome's exposure model. Building it takes the sums from which any subset of its terms can be fitted.

    Parameters
    ----------
    ramp
        The treatments and exposures.
    shards, selection
        The data, and the stages and the single outcome to use.
    levels : shape (stages,)
        Each stage's allocation.

    Attributes
    ----------
    direct_terms
        The terms of the direct effect: the treatment, and those moderators that the data can identify.
    level_terms
        The slopes on the unit's level: of W, and then of H and W H on each graph. Empty if they are not needed.
    """

    def __init__(self, ramp: RampExposures, shards: Shards, selection: Selection, levels: Floats) -> None:
        self.ramp = ramp
        self.outcomes = shards.panels.then(_transformed_outcome, selection)
        self._covariates = shards.panels.then(selection.encoding.regressors)
        usable = shards.panels.then(_usable, selection).kept()
        plain = ramp.assignments.then(DesignMatrices, ramp.exposure_values, usable, levels)
        moderators = Moderators.of(plain)
        # A calibrated exposure grows with a unit's activity already.
        unit_levels = None if ramp.calibrations else relative_levels(plain, self.outcomes, self._covariates)
        self.designs = ramp.assignments.then(
            DesignMatrices, ramp.exposure_values, usable, levels, moderators, ramp.ring_values, unit_levels
        )
        self.level_terms = []
        if unit_levels is not None:
            self.level_terms = [term._replace(by_level=True) for term in (ModelTerm("treatment"), *self.graph_terms())]
        self._ring_terms = [
            ModelTerm(kind, graph) for graph in range(len(ramp.exposures)) for kind in ("reflection", "ring")
        ]

        moderator_terms = [ModelTerm("moderator", number) for number in range(len(moderators.loadings))]
        self._regressors = [ModelTerm("treatment"), *moderator_terms, *self.graph_terms()]
        self._regressors += [*self.level_terms, *self._ring_terms]
        diagnostic_terms = [ModelTerm("quadratic"), ModelTerm("quadratic", reweighted=True), ModelTerm("allocation")]
        self._instruments = [*self._regressors, *self.graph_terms(reweighted=True), *diagnostic_terms]
        self.moments = self.designs.total(
            Moments.of, self.outcomes, self._covariates, self._regressors, self._instruments, label="Fitting"
        )
        # A moderator may be collinear with the rest, as when no unit without neighbours is treated.
        self.direct_terms = self.extended([ModelTerm("treatment")], moderator_terms)

    def extended(self, terms: Sequence[ModelTerm], candidates: Sequence[ModelTerm]) -> list[ModelTerm]:
        """The terms, and then each candidate in turn that is not collinear with those before it."""
        chosen = list(terms)
        for candidate in candidates:
            if self._solve([*chosen, candidate], np.eye(self.ramp.stages)) is not None:
                chosen.append(candidate)
        return chosen

    def graph_terms(self, reweighted: bool = False) -> list[ModelTerm]:
        """H and then W H, for each graph in turn.

        Unweighted instruments are more precise. Reweighted ones give the units' average slope, however the slope varies
        with the number of neighbours.
        """
        terms = []
        for graph in range(len(self.ramp.exposures)):
            terms += [ModelTerm("exposure", graph, reweighted), ModelTerm("interaction", graph, reweighted)]
        return terms

    @property
    def treatment_products(self) -> Floats:
        """The sums over units of the centred treatments' products, with shape (stages, stages)."""
        return np.asarray(self.moments.instrument_products[self._instruments.index(ModelTerm("treatment"))])

    def fit(self, terms: Sequence[ModelTerm], tested: Sequence[ModelTerm], across_stages: bool) -> Fit | None:
        """Fits the model by two-step GLS.

        Parameters
        ----------
        terms
            The terms that get coefficients.
        tested
            The terms that are left out of the fit, and get scores.
        across_stages
            Whether C includes the correlations between stages. Otherwise it is diagonal.

        Returns
        -------
        The fit, or None if the terms are collinear or the controls explain the whole outcome.
        """
        if not self.moments.outcome_varies:
            return None
        if (first_step := self._solve(terms, np.eye(self.ramp.stages))) is None:
            return None
        covariance = self.moments.stage_covariance(self._residual_combination(terms, first_step), across_stages)
        if (coefficients := self._solve(terms, covariance)) is None:
            return None
        instruments = [*terms, *tested]
        products = self.moments.cross_products(covariance)[self._instrument_indices(instruments)]
        residuals = self.designs.then(
            _residuals, self.outcomes, self._covariates, terms, coefficients, covariance
        ).kept()
        return Fit(
            instruments=instruments,
            coefficients=coefficients,
            jacobian=products[:, self._regressor_indices(terms)],
            scores=products @ self._residual_combination(terms, coefficients),
            residuals=residuals,
            score_variance=ScoreVariance.of(
                self.ramp, self.designs, instruments, residuals.then(attrgetter("weighted"))
            ),
            max_degrees_of_freedom=float(self.moments.effective_exposures.min()),
            stage_covariance=covariance,
        )

    def with_rings(self, terms: Sequence[ModelTerm]) -> list[ModelTerm] | None:
        """The terms with those of the second rings. None if the rings add nothing, as among groups of one size."""
        wide = self.extended(terms, self._ring_terms)
        return wide if any(term.kind == "ring" for term in wide) else None

    def refitted(self, fit: Fit, terms: Sequence[ModelTerm], combination: Floats) -> tuple[Floats, Difference] | None:
        """Fits a model with more terms, for the sake of one linear combination of its coefficients.

        It reuses the weights and residuals of `fit`, so it needs no new sums. The variance is only the first sum of
        `scores`, that over units.

        Returns
        -------
        The coefficients and the combination, or None if the terms are collinear or nothing is left to vary.
        """
        if (coefficients := self._solve(terms, fit.stage_covariance)) is None:
            return None
        products = self.moments.cross_products(fit.stage_covariance)
        jacobian = products[np.ix_(self._instrument_indices(terms), self._regressor_indices(terms))]
        weights = dict(zip(terms, np.linalg.solve(jacobian.T, combination).tolist(), strict=True))
        residuals = fit.residuals.then(attrgetter("weighted"))
        contributions = contributions_to(weights, self.ramp, self.designs, residuals, fit.score_variance.residual_sums)
        squares, concentrations = np.hstack(contributions.fetch(_squares_and_concentration))
        if not squares.sum() > 0:
            return None
        degrees_of_freedom = fit.degrees_of_freedom(squares, concentrations)
        return coefficients, Difference(float(combination @ coefficients), squares.sum() ** 0.5, degrees_of_freedom)

    def _instrument_indices(self, terms: Sequence[ModelTerm]) -> list[int]:
        return [self._instruments.index(term) for term in terms]

    def _regressor_indices(self, terms: Sequence[ModelTerm]) -> list[int]:
        """Reweighting changes only a term's instrument, so both versions of a term have the same regressor."""
        return [self._regressors.index(term._replace(reweighted=False)) for term in terms]

    def _solve(self, terms: Sequence[ModelTerm], covariance: Floats) -> Floats | None:
        """The coefficients G^-1 Z' C^-1 Y for this covariance C, or None if G is singular."""
        rows, columns = self._instrument_indices(terms), self._regressor_indices(terms)
        products = self.moments.cross_products(covariance)[rows]
        jacobian, with_outcome = products[:, columns], products[:, -1]
        bounds = self.moments.cross_product_bounds(covariance)[np.ix_(rows, columns)]
        if not bounds.all() or np.linalg.svd(jacobian / bounds, compute_uv=False).min() <= _MIN_SINGULAR_VALUE:
            return None
        return np.asarray(np.linalg.solve(jacobian, with_outcome))

    def _residual_combination(self, terms: Sequence[ModelTerm], coefficients: Floats) -> Floats:
        """The vector v for which [X Y] v is the residuals, Y - X coefficients."""
        combination = np.append(np.zeros(len(self._regressors)), 1)
        combination[self._regressor_indices(terms)] = -coefficients
        return combination


def _transformed_outcome(panel: Panel, selection: Selection) -> Floats:
    raw_outcome = selection.raw_outcome(panel.at_stages(selection.stages), selection.outcomes[0])
    return selection.transforms[0](raw_outcome)


def _usable(panel: Panel, selection: Selection) -> Bools:
    """Where the outcome enters the fit, with shape (stages, units)."""
    panel = panel.at_stages(selection.stages)
    return np.asarray(panel.present & selection.complete(panel, selection.outcomes[0]))


def fitted_effects(design: DesignMatrices, terms: Sequence[ModelTerm], coefficients: Floats) -> Floats:
    """X coefficients: the part of each outcome that treatments explain, with shape (stages, units)."""
    effects = np.zeros(design.usable.shape)
    for term, value in zip(terms, coefficients, strict=True):
        effects += value * design.regressor(term)
    return effects


def _residuals(
    design: DesignMatrices,
    outcome: Floats,
    covariates: Floats,
    terms: Sequence[ModelTerm],
    coefficients: Floats,
    covariance: Floats,
) -> Residuals:
    residuals = outcome - fitted_effects(design, terms, coefficients)
    partial_out_controls(residuals[None], design, covariates)
    zero_rounding_errors(residuals, np.where(design.usable, outcome, 0))
    return Residuals(residuals, precision_weighted(residuals, design, covariance))
