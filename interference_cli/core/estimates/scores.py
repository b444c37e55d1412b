"""The design-based covariance of the exposure model's scores: the middle of its sandwich variance.

An instrument's score is the sum of Z R over stages and units, with R the weighted residuals. Here R is held fixed and
only the assignment is random, so outcomes may be correlated along the graph in any way. Let W be the centred
treatments, and write Z = a W + b F W as in `design`. Collecting what multiplies each unit's treatment gives

    score = sum_j u_j,    u_j = W_j . M_j,    M = a R + F'(b R),

where a dot sums over stages. M holds the *multipliers*, and u the units' *contributions*. Two contributions are
uncorrelated unless each involves the other unit's treatment, as when neighbours share an effect. So, with Q = b R,

    Var(score) = sum_j u_j^2 + sum_{i != j} F_ij F_ji (Q_i . W_j) (Q_j . W_i),

and likewise for covariances. W, R, M and Q have shape (stages, units). `launch_fit` in tests/reference.py computes the
same with dense matrices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from operator import attrgetter

import numpy as np

from interference_cli.core.arrays import Floats, demeaned
from interference_cli.core.estimates.design import DesignMatrices, ModelTerm, RampExposures
from interference_cli.core.estimates.differences import is_too_few_for_skew
from interference_cli.core.graphs.pairs import MutualPairs
from interference_cli.core.graphs.sharded import ShardedLinks
from interference_cli.scale.parts import Parts
from interference_cli.scale.threads import parallel_map


@dataclass(frozen=True)
class MultiplierMoments:
    """Sums over units of one score's multipliers M, which add up across shards."""

    units: int
    products: Floats  # M M': (stages, stages)
    cubes: Floats  # M^3: (stages,)
    squared_contributions: float  # u^2

    def __add__(self, other: "MultiplierMoments") -> "MultiplierMoments":
        return MultiplierMoments(
            self.units + other.units,
            self.products + other.products,
            self.cubes + other.cubes,
            self.squared_contributions + other.squared_contributions,
        )

    def variance_shortfall(self, treatment_products: Floats) -> float:
        """What to add to the score's variance when none of the few treated units happens to be next to an outlier.

        It is how far sum(u^2) falls short of its mean over assignments, and zero unless the treated units are too few
        for the multipliers' skew. `treatment_products` is W W', with shape (stages, stages).
        """
        squares = np.diag(self.products)
        skews = self.cubes * np.sqrt(self.units) / np.where(squares, squares, 1) ** 1.5
        effective_counts = np.diag(treatment_products)  # n p (1 - p), which is about the size of a small arm
        if not any(map(is_too_few_for_skew, effective_counts, skews)):
            return 0.0
        mean_over_assignments = np.vdot(treatment_products, self.products) / self.units
        return max(0.0, float(mean_over_assignments - self.squared_contributions))


@dataclass(frozen=True)
class _Contributions:
    """One shard's part of one score."""

    values: Floats  # u: (units,)
    multipliers: MultiplierMoments


@dataclass(frozen=True)
class ScoreVariance:
    """The covariance of several instruments' scores. The matrices have shape (instruments, instruments)."""

    contributions: list[Parts[_Contributions]]  # by instrument
    independent_covariance: Floats  # the formula's first sum alone
    covariance: Floats  # both sums
    residual_sums: Mapping[int, Parts[Floats]]  # F'R, for each graph on which an instrument needed it

    @classmethod
    def of(
        cls,
        ramp: RampExposures,
        designs: Parts[DesignMatrices],
        instruments: Sequence[ModelTerm],
        residuals: Parts[Floats],
    ) -> "ScoreVariance":
        """Computes it from weighted residuals. Each instrument that involves an exposure costs one graph product."""
        by_term = {
            term: designs.then(_contributions, term, residuals).kept()
            for term in instruments
            if not term.involves_exposure
        }
        pair_covariance = np.zeros((len(instruments), len(instruments)))
        residual_sums = {}
        for graph, exposure in enumerate(ramp.exposures):
            terms = [term for term in instruments if term.involves_exposure and term.number == graph]
            scaled_residuals = [designs.then(_scaled_residuals, term, residuals).kept() for term in terms]
            for term, scaled in zip(terms, scaled_residuals, strict=True):
                neighbour_sums = exposure.links.transpose_times(scaled, ramp.stages)
                if term == ModelTerm("exposure", graph) and not ramp.calibrations:
                    neighbour_sums = residual_sums[graph] = neighbour_sums.kept()
                by_term[term] = designs.then(_contributions, term, residuals, neighbour_sums).kept("Estimating")
                del neighbour_sums  # it holds a vector over all units, which must be freed before the next is made
            indices = [instruments.index(term) for term in terms]
            pair_covariance[np.ix_(indices, indices)] = _pair_covariance(ramp, graph, scaled_residuals)
        contributions = [by_term[term] for term in instruments]
        independent_covariance = contributions[0].total(_gram_matrix, *contributions[1:])
        return cls(contributions, independent_covariance, independent_covariance + pair_covariance, residual_sums)

    def combined_contributions(self, weights: Floats) -> Parts[Floats]:
        """Each unit's contribution to linear combinations of the scores.

        `weights` has shape (combinations, instruments), and each shard's result (combinations, units).
        """
        return self.contributions[0].then(_linear_combinations, self.contributions[1:], weights)

    def multiplier_moments(self, instrument: int) -> MultiplierMoments:
        """The moments of the multipliers, over all shards, of the instrument at this position."""
        moments: MultiplierMoments = self.contributions[instrument].total(attrgetter("multipliers"))
        return moments


def contributions_to(
    weights: Mapping[ModelTerm, float],
    ramp: RampExposures,
    designs: Parts[DesignMatrices],
    residuals: Parts[Floats],
    residual_sums: Mapping[int, Parts[Floats]],
) -> Parts[Floats]:
    """Each unit's contribution u to one linear combination of scores, which may include those of second rings.

    The terms are combined before they are multiplied by the graph, so each graph costs at most two products.
    `weights` maps each instrument to its weight, `residual_sums` is as in `ScoreVariance`, and each shard's result has
    shape (1, units).
    """
    multipliers = designs.then(_own_multipliers, weights, residuals)
    for graph, ring in enumerate(ramp.rings):
        scaled = designs.then(_combined_scaled_residuals, weights, graph, residuals)
        if ring_weight := weights.get(ModelTerm("ring", graph)):
            pulled_back = ring.pulled_back(residuals, ramp.stages, residual_sums.get(graph))
            scaled = scaled.then(np.add, pulled_back.then(np.multiply, ring_weight))
        multipliers = multipliers.then(np.add, ring.exposure.links.transpose_times(scaled, ramp.stages)).kept()
    return designs.then(_contributions_from, multipliers).then(_linear_combinations, [], np.ones((1, 1)))


def _own_multipliers(design: DesignMatrices, weights: Mapping[ModelTerm, float], residuals: Floats) -> Floats:
    return np.asarray(sum(weight * design.treatment_factor(term) for term, weight in weights.items()) * residuals)


def _combined_scaled_residuals(
    design: DesignMatrices, weights: Mapping[ModelTerm, float], graph: int, residuals: Floats
) -> Floats:
    terms = [term for term in weights if term.involves_exposure and term.number == graph]
    factor = sum(weights[term] * design.exposure_factor(term) for term in terms)
    return np.asarray(factor * design.exposures[graph].weights.scale * residuals)


def _scaled_residuals(design: DesignMatrices, term: ModelTerm, residuals: Floats) -> Floats:
    """Q times the exposure's scale. As F = diag(scale) L, formulas in F and Q become formulas in the links L."""
    return np.asarray(design.exposure_factor(term) * design.exposures[term.number].weights.scale * residuals)


def _contributions(
    design: DesignMatrices, term: ModelTerm, residuals: Floats, neighbour_sums: Floats | None = None
) -> _Contributions:
    """One shard's contributions u to a term's score. `neighbour_sums` is F'Q, for a term that involves an exposure."""
    if neighbour_sums is not None and term.kind != "interaction":  # the others have no `treatment_factor`
        return _contributions_from(design, neighbour_sums)
    multipliers = design.treatment_factor(term) * residuals
    if neighbour_sums is not None:
        multipliers += neighbour_sums
    return _contributions_from(design, multipliers)


def _contributions_from(design: DesignMatrices, multipliers: Floats) -> _Contributions:
    strata = design.assignment.strata
    units = multipliers.shape[1]
    multipliers = demeaned(multipliers, strata)
    values = np.einsum("kn,kn->n", design.centred, multipliers)
    moments = MultiplierMoments(
        units=units,
        products=np.dot(multipliers, multipliers.T),
        cubes=np.einsum("kn,kn,kn->k", multipliers, multipliers, multipliers),
        squared_contributions=float(np.dot(values, values)),
    )
    # A stratum's treatments add up to its total, which takes one degree of freedom from it.
    stratum_sizes = units if strata is None else np.bincount(strata)[strata]
    return _Contributions(values * (stratum_sizes / np.maximum(stratum_sizes - 1, 1)), moments)


def _gram_matrix(*scores: _Contributions) -> Floats:
    values = np.array([score.values for score in scores])
    return np.asarray(np.dot(values, values.T))


def _linear_combinations(first: _Contributions, rest: Sequence[_Contributions], weights: Floats) -> Floats:
    return np.asarray(np.dot(weights, np.array([score.values for score in (first, *rest)])))


def _pair_covariance(ramp: RampExposures, graph: int, scaled_residuals: Sequence[Parts[Floats]]) -> Floats:
    """The formula's second sum, over pairs of neighbours, for each two of one graph's instruments."""
    centred = ramp.assignments.then(attrgetter("centred"))
    pairs = ramp.pairs[graph]
    if pairs is None:
        total = _sum_over_memberships(ramp.exposures[graph].links, scaled_residuals, centred.kept(), ramp.stages)
    else:
        total = _sum_over_pairs(pairs, scaled_residuals, centred)
    return np.asarray((total + total.T) / 2)


def _sum_over_pairs(pairs: MutualPairs, scaled_residuals: Sequence[Parts[Floats]], centred: Parts[Floats]) -> Floats:
    """The second sum for a graph whose pairs (i, j) are listed."""
    centred_i, centred_j = pairs.values_at_ends(centred)

    def dot_products(residuals: Parts[Floats]) -> tuple[Floats, Floats]:
        residuals_i, residuals_j = pairs.values_at_ends(residuals)
        return np.einsum("ke,ke->e", residuals_i, centred_j), np.einsum("ke,ke->e", residuals_j, centred_i)

    i_with_j, j_with_i = map(np.array, zip(*parallel_map(dot_products, scaled_residuals), strict=True))
    return np.asarray(np.dot(i_with_j * pairs.weights, j_with_i.T))


def _sum_over_memberships(
    links: ShardedLinks, scaled_residuals: Sequence[Parts[Floats]], centred: Parts[Floats], stages: int
) -> Floats:
    """The second sum without listing pairs: over stages k and l, it adds up (Q[k] W[l])' L^2 (Q[l] W[k]).

    L^2 holds the squared weights, and in a graph of groups it is L. With weighted memberships it cannot be formed, but
    it is the mean of diag(L z) L diag(z) over random signs z. Each term takes one z, whose noise averages out.
    """
    instruments = len(scaled_residuals)
    total = np.zeros((instruments, instruments))
    for number, (first, second) in enumerate(combinations_with_replacement(range(stages), 2)):
        left = centred.then(_residuals_times_treatment, list(scaled_residuals), first, second)
        right = centred.then(_residuals_times_treatment, list(scaled_residuals), second, first)
        if links.max_weight is not None:
            signs = links.random_signs([number])
            left, right = left.then(np.multiply, links.times(signs, 1)), right.then(np.multiply, signs)
        # The stages' other order gives the transpose. The caller symmetrises the total, so this one can count twice.
        orders = 1 if first == second else 2
        total += orders * left.total(np.inner, links.times(right, instruments))
    return total


def _residuals_times_treatment(
    centred: Floats, scaled_residuals: Sequence[Floats], residual_stage: int, treatment_stage: int
) -> Floats:
    return np.array([residuals[residual_stage] * centred[treatment_stage] for residuals in scaled_residuals])
