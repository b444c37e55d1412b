"""The horizontal statistics that are functions of sums, which is what lets them be tabulated and sharded.

Each gives weights Z (sets by stages by terms). The engine sums Z times D under every permutation, and `finish`
turns those sums into the statistic.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import numpy as np

from interference_cli.core.arrays import Floats, Ints, whitener
from interference_cli.core.pvalues import is_constant

MAX_PAIRWISE_STAGES = 12  # did, adjusted-did and correlation have a term for every pair of stages
VARIANCE_FLOOR = 0.02


@dataclass(frozen=True)
class Sets:
    """Sets of one size whose treated units share a history."""

    stages: Ints  # those in which the treated unit is treated and its controls are not
    members: Ints  # members by sets, the treated unit first
    weight: float = 1.0  # in `trend`

    def __len__(self) -> int:
        return int(self.members.shape[1])

    def sides(self, values: Floats) -> tuple[Floats, Floats]:
        """The treated units' values and the means of their controls'. Units run along the last axis."""
        return values.take(self.members[0], axis=-1), values.take(self.members[1:], axis=-1).mean(axis=-2)

    def gaps(self, values: Floats) -> Floats:
        treated, controls = self.sides(values)
        return treated - controls


@dataclass(frozen=True)
class Design:
    """What weights may depend on. There is no outcome in it."""

    shares: Floats
    regressors: Floats
    exposure: Floats | None = None  # stages by units
    degree: Floats | None = None


@dataclass(frozen=True)
class Sums:
    redrawn: Floats  # B + 1 by terms
    gram: Floats  # Z'Z
    squares: float  # of D, the same in every permutation
    freedom: int

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.redrawn + other.redrawn,
            self.gram + other.gram,
            self.squares + other.squares,
            self.freedom + other.freedom,
        )

    def explained(self, terms: slice = slice(None)) -> tuple[Floats, int]:
        """The sum of squares of D that these terms explain, and their rank."""
        whiten = whitener(self.gram[terms, terms], 1e-18)
        return ((self.redrawn[:, terms] @ whiten.T) ** 2).sum(axis=1), len(whiten)

    def noise(self, explained: Floats, rank: int) -> Floats:
        """The residual variance. A perfect fit gives a large ratio, not an infinite one."""
        residual: Floats = np.maximum(self.squares - explained, 1e-10 * self.squares)
        return residual / max(self.freedom - rank, 1)


@dataclass(frozen=True)
class RoleSums:
    """The role null's sums, with the sums of their terms' squares.

    Dividing by those makes the null hold, in large samples, also where treatment changes the level or the noise of an
    outcome and only its drift is nil. It stays exact where treatment does nothing.
    """

    redrawn: Floats  # B + 1 by terms
    squares: Floats  # the same shape
    mean_squares: Floats  # by term, over all choices of roles
    gram: Floats

    def __add__(self, other: "RoleSums") -> "RoleSums":
        return RoleSums(
            self.redrawn + other.redrawn,
            self.squares + other.squares,
            self.mean_squares + other.mean_squares,
            self.gram + other.gram,
        )

    @property
    def variances(self) -> Floats:
        # Where only treated units move, as with rare events, a redraw of controls alone would be a scaled copy of the
        # observed terms, and tie with them. A floor that no redraw changes keeps such a copy small.
        return np.asarray(self.squares + VARIANCE_FLOOR * self.mean_squares)

    @property
    def studentised(self) -> Floats:
        return _ratio(self.redrawn, np.sqrt(self.variances))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


@dataclass(frozen=True)
class Statistic(ABC):
    stages: int
    with_graph: bool

    # Where weights sum to zero over a set's stages, D is centred there first: same sums, less rounding.
    within_sets: ClassVar[bool] = True

    @abstractmethod
    def weights(self, sets: Sets, design: Design) -> Floats:
        """Sets (or 1, if all alike) by the sets' stages by terms."""

    @abstractmethod
    def finish(self, sums: Sums) -> Floats: ...

    @abstractmethod
    def role_weights(self, sets: Sets, design: Design) -> Floats:
        """The weights of each member, were it the treated one: members (or 1) by sets (or 1) by stages by terms."""

    @abstractmethod
    def finish_roles(self, sums: RoleSums) -> Floats:
        """The role null's distribution, studentised."""

    def centred_indicators(self, sets: Sets) -> Floats:
        indicators = np.eye(self.stages)[sets.stages]
        centred: Floats = indicators - indicators.mean(axis=0)
        return centred


def _crossed(by_stage: Floats, by_set: Floats) -> Floats:
    """Every product of a stage's term and a set's value, as sets by stages by terms."""
    product: Floats = by_stage[None, :, :, None] * by_set.T[:, None, None, :]
    return product.reshape(by_set.shape[1], len(by_stage), -1)


def _stacked(*weights: Floats) -> Floats:
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in weights))
    return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in weights], axis=-1)


class Trend(Statistic):
    """|sum of c D|, where c is the stage's treated share, centred within the set.

    With covariates it is that sum's t ratio, once their effect in each stage is regressed out. With a graph the
    treated unit's own exposure is tried as c too, and the stronger of the two counts.
    """

    def directions(self, sets: Sets, design: Design, members: Ints) -> Floats:
        shares = design.shares[sets.stages]
        if np.ptp(shares) == 0:  # no allocation to follow, so follow time, too faintly to matter beside other sets
            shares = 1e-6 * sets.stages
        along_share: Floats = sets.weight * (shares - shares.mean()).reshape(1, 1, -1, 1)
        if design.exposure is None:
            return along_share
        exposure = np.moveaxis(design.exposure[sets.stages].take(members, axis=1), 0, -1)
        change = exposure - exposure.mean(axis=-1, keepdims=True)
        change[np.abs(change) <= 1e-12 * np.abs(exposure).max()] = 0
        return _stacked(along_share, sets.weight * change[..., None])

    def weights(self, sets: Sets, design: Design) -> Floats:
        directions: Floats = self.directions(sets, design, sets.members[:1])[0]
        if len(design.regressors) == 0:
            return directions
        return _stacked(directions, _crossed(self.centred_indicators(sets)[:, 1:], sets.gaps(design.regressors)))

    def role_weights(self, sets: Sets, design: Design) -> Floats:
        return self.directions(sets, design, sets.members)

    def finish(self, sums: Sums) -> Floats:
        count = 2 if self.with_graph else 1
        return self.stronger([self.adjusted(sums, term, slice(count, None)) for term in range(count)])

    def finish_roles(self, sums: RoleSums) -> Floats:
        return self.stronger(list(sums.studentised.T))

    @staticmethod
    def stronger(signed: list[Floats]) -> Floats:
        if len(signed) == 1:
            return np.abs(signed[0])
        scores = [0 * values if is_constant(values) else (values - values.mean()) / values.std() for values in signed]
        return np.asarray(np.abs(scores).max(axis=0))

    @staticmethod
    def adjusted(sums: Sums, term: int, covariates: slice) -> Floats:
        plain, length = sums.redrawn[:, term], sums.gram[term, term]
        whiten = whitener(sums.gram[covariates, covariates], 1e-18)
        overlap = whiten @ sums.gram[covariates, term]
        remaining = length - overlap @ overlap
        if not 0 < len(whiten) <= sums.freedom / 4 or remaining <= 1e-6 * length:
            return plain  # nothing to adjust for, or too few sets to afford it
        fitted = sums.redrawn[:, covariates] @ whiten.T
        score = (plain - fitted @ overlap) / np.sqrt(remaining)
        return np.asarray(score / np.sqrt(sums.noise((fitted**2).sum(axis=1) + score**2, len(whiten) + 1)))


class DifferenceInDifferences(Statistic):
    """|mean D in the later stage - mean D in the earlier|, summed over pairs of stages."""

    def contrasts(self, sets: Sets) -> Floats:
        contrasts = np.zeros((self.stages, self.stages * (self.stages - 1) // 2))
        for term, pair in enumerate(combinations(range(self.stages), 2)):
            if set(pair) <= set(sets.stages.tolist()):
                contrasts[pair, term] = -1, 1
        return np.asarray(contrasts[sets.stages])

    def weights(self, sets: Sets, design: Design) -> Floats:
        return self.contrasts(sets)[None]

    def role_weights(self, sets: Sets, design: Design) -> Floats:
        return self.contrasts(sets)[None, None]

    def finish(self, sums: Sums) -> Floats:
        return np.asarray(np.abs(sums.redrawn / np.maximum(np.diag(sums.gram) / 2, 1)).sum(axis=1))

    def finish_roles(self, sums: RoleSums) -> Floats:
        return np.asarray(np.abs(sums.studentised).sum(axis=1))


class AdjustedDifferenceInDifferences(DifferenceInDifferences):
    """The same with intercepts for means, after regressing on both sides' covariates, centred over all units."""

    def weights(self, sets: Sets, design: Design) -> Floats:
        return _crossed(self.contrasts(sets), np.vstack([np.ones(len(sets)), *sets.sides(design.regressors)]))

    def finish(self, sums: Sums) -> Floats:
        width = len(sums.gram) // (self.stages * (self.stages - 1) // 2)
        total = np.zeros(len(sums.redrawn))
        for start in range(0, len(sums.gram), width):
            terms = slice(start, start + width)
            gram, products = sums.gram[terms, terms] / 2, sums.redrawn[:, terms]
            if (count := gram[0, 0]) > 0:
                means = gram[0, 1:] / count
                whiten = whitener(gram[1:, 1:] - count * np.outer(means, means), 1e-10 * np.diag(gram)[1:])
                slopes = (products[:, 1:] - np.outer(products[:, 0], means)) @ whiten.T @ whiten
                total += np.abs(products[:, 0] / count - slopes @ means)
        return total


class Anova(Statistic):
    """The F ratio for the stages and both sides' exposures, given both sides' covariates and degrees."""

    within_sets = False

    def weights(self, sets: Sets, design: Design) -> Floats:
        fixed = [np.ones((1, len(sets))), *sets.sides(design.regressors)]
        tested = [np.eye(self.stages)[None, sets.stages, 1:]]
        if design.exposure is not None and design.degree is not None:
            fixed += sets.sides(design.degree[None])
            tested += [side.T[..., None] for side in sets.sides(design.exposure[sets.stages])]
        return _stacked(*tested, np.vstack(fixed).T[:, None])

    def finish(self, sums: Sums) -> Floats:
        full, full_rank = sums.explained()
        reduced, reduced_rank = sums.explained(slice(self.stages - 1 + 2 * self.with_graph, None))
        if not reduced_rank < full_rank < sums.freedom:
            return np.full(len(full), np.nan)
        gained = np.where(full - reduced > 1e-13 * sums.squares, full - reduced, 0.0)
        return gained / (full_rank - reduced_rank) / sums.noise(full, full_rank)

    def role_weights(self, sets: Sets, design: Design) -> Floats:
        return self.centred_indicators(sets)[None, None]

    def finish_roles(self, sums: RoleSums) -> Floats:
        explained = ((sums.redrawn @ whitener(sums.gram, 1e-18).T) ** 2).sum(axis=1)
        return _ratio(explained, sums.variances.sum(axis=1))


STATISTICS: dict[str, type[Statistic]] = {
    "trend": Trend,
    "did": DifferenceInDifferences,
    "adjusted-did": AdjustedDifferenceInDifferences,
    "anova": Anova,
}
