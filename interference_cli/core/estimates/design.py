"""The exposure model's regressors and instruments in one shard. Arrays have shape (stages, units).

W is the treatment, p its probability, F the matrix of exposure weights and H = F W the exposure. A regressor's
instrument is its randomised part, which has a mean of zero over assignments whatever a unit's place in the graph.

    kind          regressor   instrument
    treatment     W           W - p
    moderator     W m         (W - p) m, for one of the `Moderators` m
    exposure      H           H - E[H]
    interaction   W H         (W - p) H
    quadratic     none        H^2 - E[H^2], on the first graph; it tests for curvature
    allocation    none        (W - p) times the stage's allocation; it tests for a drift that the model leaves
    ring          A (H - E[H])  the same; with A as in `graphs.rings`, it is the exposure to neighbours' neighbours
    reflection    W q         (W - p) q, with q the weight of a unit's own treatment in that exposure

A term `by_level` has its regressor and its instrument multiplied by the unit's relative level (see `levels`).

For its variance, `scores` writes each instrument as a (W - p) + b F (W - p), with a the `treatment_factor` and b the
`exposure_factor`.

References
----------
Borusyak and Hull (2020), "Non-random exposure to exogenous shocks", NBER working paper 27845, on recentring an
instrument by its mean over the assignments that could have been drawn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np

from interference_cli.core.arrays import ROUNDING, Bools, Floats, Ints, group_means, whitening_matrix
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.shards import Shards
from interference_cli.core.estimates.calibration import Calibration
from interference_cli.core.graphs.pairs import MutualPairs
from interference_cli.core.graphs.rings import RingWeights, SecondRing
from interference_cli.core.graphs.sharded import ExposureWeights, ShardedExposure
from interference_cli.scale.parts import Parts

# A computed value below this share of the inputs' size is rounding error, and is treated as zero.
RELATIVE_TOLERANCE = 100 * ROUNDING


class ModelTerm(NamedTuple):
    """The name of a regressor and of its instrument.

    Attributes
    ----------
    kind
        A row of the module's table.
    number
        Which moderator, or which graph.
    reweighted
        Whether the instrument gives each unit the weight that it has in a launch. Otherwise units with few neighbours
        weigh most, because their exposure varies most.
    by_level
        Whether the term is multiplied by the unit's relative level.
    """

    kind: Literal["treatment", "moderator", "exposure", "interaction", "quadratic", "allocation", "ring", "reflection"]
    number: int = 0
    reweighted: bool = False
    by_level: bool = False

    @property
    def involves_exposure(self) -> bool:
        return self.kind in ("exposure", "interaction", "quadratic")


@dataclass(frozen=True)
class Assignment:
    """Who was treated in one shard, and with what probability."""

    treated: Bools
    strata: Ints | None  # (units,)
    stratum_shares: Floats  # (stages, strata): the treated shares

    @property
    def probabilities(self) -> Floats:
        """Each unit's probability of treatment, p. Without strata, one column serves all units."""
        return self.stratum_shares if self.strata is None else self.stratum_shares.take(self.strata, axis=1)

    @property
    def centred(self) -> Floats:
        """W - p."""
        centred = self.treated.astype(np.float64)  # faster than a subtraction of mixed types
        centred -= self.probabilities
        return centred


@dataclass(frozen=True)
class ExposureValues:
    """One shard's exposures on one graph."""

    weights: ExposureWeights
    observed: Floats
    # E[H] and Var[H] over assignments. Without strata they are None, because they follow cheaply from the weights.
    expected: Floats | None = None
    variance: Floats | None = None


@dataclass(frozen=True)
class RingValues:
    """One shard's exposures to the second ring of one graph."""

    weights: RingWeights
    centred: Floats  # A (H - E[H])


@dataclass(frozen=True)
class RampExposures:
    """A ramp's treatments and exposures, which the models of all outcomes share. The lists have an entry per graph."""

    assignments: Parts[Assignment]
    exposures: Sequence[ShardedExposure]
    exposure_values: list[Parts[ExposureValues]]
    pairs: list[MutualPairs | None]  # None for a graph that is stored as memberships
    stages: int
    rings: list[SecondRing]
    ring_values: list[Parts[RingValues]]
    calibrations: Sequence[Calibration | None] = ()  # empty unless `calibrated` has replaced some exposures

    @classmethod
    def of(cls, shards: Shards, stages: Sequence[int], exposures: Sequence[ShardedExposure]) -> "RampExposures":
        """Computes the exposures in these `stages` on each graph, with their means and variances over assignments.

        With strata, each shard uses its own strata's treated shares. That is valid because, given how many of a
        shard's units are treated, which ones are is still random.
        """
        *treated_counts, stratified_shards = shards.panels.total(_treated_counts_and_strata_flag, stages)
        overall_shares = None if stratified_shards else np.array(treated_counts)[:, None] / shards.units
        assignments = shards.panels.then(_assignment, stages, overall_shares).kept()
        values, pairs = [], []
        for exposure in exposures:
            observed = exposure.observed(assignments.then(attrgetter("treated")), len(stages))
            if stratified_shards:
                expected = exposure.compute(assignments.then(attrgetter("probabilities")), len(stages))
                unscaled = exposure.links.squared().times(assignments.then(_treatment_variance), len(stages))
                variance = unscaled.then(_exposure_variance, exposure.weights).kept()
                values.append(exposure.weights.then(ExposureValues, observed, expected, variance))
            else:
                values.append(exposure.weights.then(ExposureValues, observed))
            pairs.append(None if exposure.links.shared else MutualPairs.of(exposure.links))
        rings = [SecondRing.of(exposure) for exposure in exposures]
        ring_values = [
            ring.weights.then(RingValues, ring.compute(own.then(_centred_exposure, assignments), len(stages)))
            for ring, own in zip(rings, values, strict=True)
        ]
        return cls(assignments, exposures, values, pairs, len(stages), rings, ring_values)

    def calibrated(self, calibrations: Sequence[Calibration | None]) -> "RampExposures":
        """The same ramp with H* in place of H, on each graph that has a calibration. See `calibration`."""
        treated = self.assignments.then(attrgetter("treated")).total(np.sum, 1)
        shares = treated[:, None] / self.exposures[0].links.partition.units
        values = [
            own if calibration is None else own.then(_calibrated_values, calibration.slope.estimate, shares).kept()
            for own, calibration in zip(self.exposure_values, calibrations, strict=True)
        ]
        return replace(self, exposure_values=values, calibrations=calibrations)


def _expected_exposure(values: ExposureValues, assignment: Assignment) -> Floats:
    if values.expected is None:
        return np.asarray(assignment.stratum_shares * values.weights.full_exposure)
    return values.expected


def _centred_exposure(values: ExposureValues, assignment: Assignment) -> Floats:
    return np.asarray(values.observed - _expected_exposure(values, assignment))


def _calibrated_values(values: ExposureValues, slope: float, shares: Floats) -> ExposureValues:
    """H* = slope H + (1 - slope F 1) p: the links that the graph does not show are taken to reach random units."""
    weights = values.weights
    unseen = (1 - slope * weights.full_exposure) * shares
    return ExposureValues(
        ExposureWeights(
            weights.degree, slope * weights.scale, np.ones(len(weights.scale)), slope**2 * weights.sum_of_squares
        ),
        slope * values.observed + unseen,
        None if values.expected is None else slope * values.expected + unseen,
        None if values.variance is None else slope**2 * values.variance,
    )


def _treated_counts_and_strata_flag(panel: Panel, stages: Sequence[int]) -> Ints:
    """The number treated in each stage, and then 1 if there are strata. Units with absent rows form strata too."""
    has_strata = panel.strata is not None or not panel.present[list(stages)].all()
    return np.array([*(np.count_nonzero(panel.treated[stage]) for stage in stages), has_strata])


def _assignment(panel: Panel, stages: Sequence[int], overall_shares: Floats | None) -> Assignment:
    panel = panel.at_stages(stages)
    if overall_shares is not None:
        return Assignment(panel.treated, None, overall_shares)
    strata = panel.stratum_codes(by_presence=True)
    if strata is None:
        strata = np.zeros(panel.units, dtype=np.intp)
    return Assignment(panel.treated, strata, group_means(panel.treated, strata))


def _treatment_variance(assignment: Assignment) -> Floats:
    probabilities = assignment.probabilities
    return np.asarray(probabilities * (1 - probabilities))


def _exposure_variance(unscaled_variance: Floats, weights: ExposureWeights) -> Floats:
    return np.asarray(unscaled_variance * weights.scale**2)


@dataclass(frozen=True)
class Moderators:
    """The transform that whitens the units' mean expected exposures: to uncorrelated variables of mean 0, variance 1.

    The direct effect may vary with these, for example with a unit's number of neighbours. The model allows for that,
    so that it is not mistaken for a spillover.
    """

    means: Floats  # (graphs, 1)
    loadings: Floats  # (moderators, graphs)

    @classmethod
    def of(cls, designs: Parts["DesignMatrices"]) -> "Moderators":
        counts, means, scatters = map(np.array, zip(*designs.fetch(_expected_exposure_moments), strict=True))
        units = max(counts.sum(), 1)
        mean = counts @ means / units
        scatter = scatters.sum(axis=0) + (means - mean).T * counts @ (means - mean)
        rounding_floor = RELATIVE_TOLERANCE**2 * (np.diag(scatter) + units * mean**2)
        return cls(mean[:, None], whitening_matrix(scatter, rounding_floor) * units**0.5)


def _expected_exposure_moments(design: "DesignMatrices") -> tuple[int, Floats, Floats]:
    """The count, mean and scatter matrix of the mean expected exposures, over the units with an outcome."""
    values = design.mean_expected_exposures.compress(design.has_outcome, axis=1)
    count = values.shape[1]
    mean = values.sum(axis=1) / max(count, 1)
    values -= mean[:, None]
    return count, mean, np.dot(values, values.T)


@dataclass(frozen=True)
class DesignMatrices:
    """One shard's regressors and instruments. It is rebuilt in each pass, and computes only what that pass asks for."""

    assignment: Assignment
    exposures: Sequence[ExposureValues]  # by graph
    usable: Bools  # where there is an outcome
    allocations: Floats  # (stages,)
    moderators: Moderators | None = None
    rings: Sequence[RingValues] = ()  # by graph
    relative_levels: Floats | None = None  # (units,)

    @cached_property
    def centred(self) -> Floats:
        """W - p."""
        return self.assignment.centred

    @cached_property
    def has_outcome(self) -> Bools:
        """Whether each unit has an outcome in any stage."""
        return np.asarray(self.usable.any(axis=0))

    @cached_property
    def expected_exposures(self) -> list[Floats]:
        """E[H] on each graph."""
        return [_expected_exposure(exposure, self.assignment) for exposure in self.exposures]

    @cached_property
    def mean_expected_exposures(self) -> Floats:
        """E[H] averaged over the stages, with shape (graphs, units)."""
        return np.array([expected.mean(axis=0) for expected in self.expected_exposures])

    def exposure_variance(self, graph: int) -> Floats:
        """Var[H] on one graph."""
        exposure = self.exposures[graph]
        if exposure.variance is None:
            return np.asarray(_treatment_variance(self.assignment) * exposure.weights.sum_of_squares)
        return exposure.variance

    def regressor(self, term: ModelTerm) -> Floats:
        """The term's regressor, as in the module's table."""
        if term.kind == "ring":
            return self.rings[term.number].centred
        if not term.involves_exposure:
            return np.asarray(self.assignment.treated * self.treatment_factor(term))
        exposure = self._times_level(self.exposures[term.number].observed, term)
        return exposure if term.kind == "exposure" else np.asarray(self.assignment.treated * exposure)

    def at_launch(self, term: ModelTerm) -> Floats:
        """How far the term's regressor rises from nobody treated to everyone, with shape (units,)."""
        if term.kind == "ring":
            return self.rings[term.number].weights.full_exposure
        if term.involves_exposure:
            return self._times_level(self.exposures[term.number].weights.full_exposure, term)
        return np.broadcast_to(self.treatment_factor(term), self.has_outcome.shape)

    def instrument(self, term: ModelTerm) -> Floats:
        """The term's instrument, as in the module's table. Reweighting applies to the random part of the exposure."""
        if term.kind == "ring":
            return self.regressor(term)
        if not term.involves_exposure:
            return np.asarray(self.centred * self.treatment_factor(term))
        exposure = self.exposures[term.number]
        expected = self.expected_exposures[term.number]
        deviation = exposure.observed - expected
        if term.kind == "quadratic":
            deviation *= expected + exposure.observed
            deviation -= self.exposure_variance(term.number)
        if term.by_level or term.reweighted:
            deviation *= self._unit_weights(term)
        if term.kind == "interaction":
            deviation += self._times_level(expected, term)
            deviation *= self.centred
        return np.asarray(deviation)

    def treatment_factor(self, term: ModelTerm) -> Floats | float:
        """What multiplies the unit's own centred treatment, W - p, in the term's instrument."""
        if term.kind == "treatment":
            return self._unit_weights(term)
        if term.kind == "reflection":
            return self.rings[term.number].weights.diagonal
        if term.kind == "moderator":
            assert self.moderators is not None
            centred_exposures = self.mean_expected_exposures - self.moderators.means
            return np.asarray(np.dot(self.moderators.loadings[term.number], centred_exposures) * self.has_outcome)
        if term.kind == "interaction":
            return self._times_level(self.expected_exposures[term.number], term)
        if term.kind == "allocation":
            return self.allocations[:, None]
        return 0.0

    def exposure_factor(self, term: ModelTerm) -> Floats | float:
        """What multiplies the centred exposure, H - E[H], in the instrument of a term that involves the exposure."""
        weights = self._unit_weights(term)
        if term.kind == "quadratic":
            # With D = H - E[H], the random part is (2 E[H] + D) D. The variance counts each product of two treatments
            # in D^2 as two independent halves, so this uses 2 E[H] + sqrt(2) D to restore the whole.
            expected, observed = self.expected_exposures[0], self.exposures[0].observed
            return np.asarray(weights * ((2 - 2**0.5) * expected + 2**0.5 * observed))
        if term.kind == "interaction":
            return weights * self.centred
        return weights

    def _times_level(self, values: Floats, term: ModelTerm) -> Floats:
        return np.asarray(values * self.relative_levels) if term.by_level else values

    def _unit_weights(self, term: ModelTerm) -> Floats | float:
        """1, the level or, for a reweighted term, weights that make a unit count by its full exposure, not Var[H]."""
        if term.by_level:
            assert self.relative_levels is not None
            return self.relative_levels
        if not term.reweighted:
            return 1.0
        weights = self.exposures[term.number].weights
        full, squares = weights.full_exposure, weights.sum_of_squares
        ratios = np.divide(full, squares, out=np.zeros(len(full)), where=squares > 0)
        return np.asarray(ratios * (squares.sum() / (full.sum() or 1)))
