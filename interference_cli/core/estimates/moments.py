"""The cross-products from which `exposure_model` is fitted, summed over shards in one pass.

The *variables* are the regressors X and then the outcome Y, each with the controls partialled out inside its shard.
With Z the instruments and C the covariance between stages, a fit needs

    Z' C^-1 [X Y] = the sum over stages k and l of C^-1[k, l] * (the sum over units of Z[k] [X Y][l]).

The inner sums are stored, so any C can be applied without another pass. A unit that lacks some stages needs the inverse
of a submatrix of C, so they are stored for each *pattern*: a set of observed stages, as a bit mask.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Floats, Ints, dense_codes, orthonormal_rows, residuals, split_by
from interference_cli.core.data.panel import histories, stages_in
from interference_cli.core.estimates.design import RELATIVE_TOLERANCE, DesignMatrices, ModelTerm

_MAX_PATTERNS = 64  # only a shard's commonest patterns get sums of their own, which bounds their size
_RARE_PATTERNS = -1  # the key of all other units, whose stages are weighted as if they were uncorrelated
_INSTRUMENTS_AT_ONCE = 4  # each batch reads all the variables once, and must itself fit in memory
_MIN_RELATIVE_VARIANCE = 1e-6  # a floor for the stages' variances and eigenvalues, which keeps C invertible


@dataclass(frozen=True)
class Moments:
    """Sums over units, which add up across shards."""

    by_pattern: dict[int, Floats]  # instruments times variables: (instruments, stages, variables, stages)
    variable_products: Floats  # (variables, stages, variables, stages)
    instrument_products: Floats  # each instrument times itself: (instruments, stages, stages)
    counts: Floats  # the units with an outcome in both stages: (stages, stages)
    units: int  # with an outcome in any stage
    effective_exposures: Floats  # about how many independent exposures each graph gives: (graphs,)

    @classmethod
    def of(
        cls,
        design: DesignMatrices,
        outcome: Floats,
        covariates: Floats,
        regressors: Sequence[ModelTerm],
        instruments: Sequence[ModelTerm],
    ) -> "Moments":
        """One shard's sums, from an outcome of shape (stages, units) and covariates of shape (covariates, units)."""
        stages, units = outcome.shape
        variables = np.empty((len(regressors) + 1, stages, units))
        for index, term in enumerate(regressors):
            variables[index] = design.regressor(term)
        variables[-1] = outcome
        partial_out_controls(variables, design, covariates)
        flat = variables.reshape(-1, units)
        shape = (stages, len(variables), stages)

        patterns = _units_by_pattern(design)
        pattern_variables = {pattern: flat[:, members] for pattern, members in patterns.items()}
        by_pattern = {pattern: np.empty((len(instruments), *shape)) for pattern in patterns}
        instrument_products = np.empty((len(instruments), stages, stages))
        buffer = np.empty((_INSTRUMENTS_AT_ONCE, stages, units))
        for first in range(0, len(instruments), _INSTRUMENTS_AT_ONCE):
            batch = slice(first, first + _INSTRUMENTS_AT_ONCE)
            values = buffer[: len(instruments[batch])]
            for index, term in enumerate(instruments[batch]):
                values[index] = design.instrument(term)
            instrument_products[batch] = [np.dot(one, one.T) for one in values]
            rows = values.reshape(len(values) * stages, units)
            for pattern, members in patterns.items():
                by_pattern[pattern][batch] = np.dot(rows[:, members], pattern_variables[pattern].T).reshape(-1, *shape)

        usable = design.usable.astype(np.float64)
        # A unit with d neighbours counts as 1 / d of an independent exposure, so a whole group counts as about one.
        degrees = (exposure.weights.degree[design.has_outcome] for exposure in design.exposures)
        return cls(
            by_pattern=by_pattern,
            variable_products=np.dot(flat, flat.T).reshape(len(variables), *shape),
            instrument_products=instrument_products,
            counts=np.dot(usable, usable.T),
            units=int(np.count_nonzero(design.has_outcome)),
            effective_exposures=np.array([(1 / degree[degree > 0]).sum() for degree in degrees]),
        )

    def __add__(self, other: "Moments") -> "Moments":
        added = {pattern: sums + self.by_pattern.get(pattern, 0) for pattern, sums in other.by_pattern.items()}
        return Moments(
            self.by_pattern | added,
            self.variable_products + other.variable_products,
            self.instrument_products + other.instrument_products,
            self.counts + other.counts,
            self.units + other.units,
            self.effective_exposures + other.effective_exposures,
        )

    @property
    def outcome_varies(self) -> bool:
        """Whether anything is left of the outcome, the last variable, once the controls are partialled out."""
        return bool(self.variable_products[-1, :, -1].any())

    def cross_products(self, covariance: Floats) -> Floats:
        """Z' C^-1 [X Y] for this covariance C, with shape (instruments, variables)."""
        weighted = (
            np.einsum("ikvl,kl->iv", sums, _precision_matrix(covariance, pattern))
            for pattern, sums in self.by_pattern.items()
        )
        return np.asarray(sum(weighted))

    def cross_product_bounds(self, covariance: Floats) -> Floats:
        """About the largest that each of the `cross_products` could be, by the Cauchy-Schwarz inequality."""
        precision = np.linalg.inv(covariance)
        instrument_squares = np.einsum("ikl,kl->i", self.instrument_products, precision @ precision)
        variable_squares = np.einsum("vkvk->v", self.variable_products)
        return np.asarray(np.sqrt(np.outer(np.abs(instrument_squares), variable_squares)))

    def stage_covariance(self, combination: Floats, across_stages: bool) -> Floats:
        """The covariance between stages of a linear combination of the variables, such as the residuals.

        The result has shape (stages, stages) and is positive definite. Without `across_stages` it is diagonal.
        """
        counts = np.maximum(self.counts, 1)
        stages = len(counts)
        covariance = np.einsum("vkwl,v,w->kl", self.variable_products, combination, combination) / counts
        variances = np.diag(covariance)
        if variances.max() > 0:
            scale = np.sqrt(np.maximum(variances, _MIN_RELATIVE_VARIANCE * variances.max()))
        else:
            scale = np.ones(stages)
        correlation = covariance / scale / scale[:, None] if across_stages else np.eye(stages)
        eigenvalues, vectors = np.linalg.eigh(correlation)
        # The floor prevents extreme weights where there are few units for so many stages, or one stage copies another.
        eigenvalues = np.maximum(eigenvalues, _MIN_RELATIVE_VARIANCE + stages / counts.max())
        return np.asarray((vectors * eigenvalues) @ vectors.T * scale * scale[:, None])


def _units_by_pattern(design: DesignMatrices) -> dict[int, Ints | slice]:
    """The positions of the units, grouped by the stages in which they have an outcome."""
    if design.usable.all():
        all_stages = 2 ** len(design.usable) - 1
        return {all_stages: slice(None)}
    unit_patterns = histories(design.usable)
    groups = sorted(split_by(unit_patterns), key=len, reverse=True)
    patterns: dict[int, Ints | slice] = {int(unit_patterns[units[0]]): units for units in groups[:_MAX_PATTERNS]}
    if len(groups) > _MAX_PATTERNS:
        patterns[_RARE_PATTERNS] = np.concatenate(groups[_MAX_PATTERNS:])
    return patterns


def _precision_matrix(covariance: Floats, pattern: int) -> Floats:
    """The inverse of the covariance among the pattern's stages, with zeros for the other stages."""
    if pattern == _RARE_PATTERNS:
        return np.diag(1 / np.diag(covariance))
    observed = np.ix_(stages_in(pattern), stages_in(pattern))
    precision = np.zeros_like(covariance)
    precision[observed] = np.linalg.inv(covariance[observed])
    return precision


def precision_weighted(values: Floats, design: DesignMatrices, covariance: Floats) -> Floats:
    """C^-1 times values of shape (stages, units), with each unit's inverse as in `Moments.cross_products`."""
    weighted = np.empty_like(values)
    for pattern, members in _units_by_pattern(design).items():
        weighted[:, members] = np.dot(_precision_matrix(covariance, pattern), values[:, members])
    return weighted


def partial_out_controls(variables: Floats, design: DesignMatrices, covariates: Floats) -> None:
    """Replaces `variables`, of shape (variables, stages, units), by their least-squares residuals in each stage.

    The controls are the covariates, each graph's degree and expected exposure, and an intercept per stratum. The
    variables become zero where there is no outcome, and in any stage where only rounding error is left.
    """
    strata = design.assignment.strata
    degrees = [exposure.weights.degree for exposure in design.exposures]
    for stage, usable in enumerate(design.usable):
        variables[:, stage, np.flatnonzero(~usable)] = 0
        if not usable.any():
            continue
        units: Ints | slice = slice(None) if usable.all() else np.flatnonzero(usable)
        groups = strata if strata is None or usable.all() else dense_codes(strata[units])
        expected_exposures = [expected[stage] for expected in design.expected_exposures]
        controls = np.vstack([covariates, *degrees, *expected_exposures])[:, units]
        values = variables[:, stage, units]
        unexplained = residuals(values, orthonormal_rows(controls, groups), groups)
        zero_rounding_errors(unexplained, values)
        variables[:, stage, units] = unexplained


def zero_rounding_errors(unexplained: Floats, original: Floats) -> None:
    """Sets to zero each row of residuals that is negligible beside its `original` row, as after a perfect fit."""
    unexplained[_largest_magnitudes(unexplained) <= RELATIVE_TOLERANCE * _largest_magnitudes(original)] = 0


def _largest_magnitudes(rows: Floats) -> Floats:
    return np.asarray(np.maximum(rows.max(axis=1), -rows.min(axis=1)))
