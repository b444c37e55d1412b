"""The second ring of a graph: exposure to neighbours' neighbours, without listing those pairs.

With L the links, A = L with its rows scaled to sum to 1, and H = F W the exposure, the second ring's exposure is the
mean of the neighbours' exposures, A H = A F W. It costs one more product with the graph.

A F has a diagonal, since a unit is its neighbours' neighbour. A model with this exposure must therefore let the effect
of a unit's own treatment vary with that diagonal, or the one could pass for the other.
"""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import ROUNDING, Floats
from interference_cli.core.graphs.sharded import ExposureWeights, ShardedExposure
from interference_cli.scale.parts import Parts


@dataclass(frozen=True)
class RingWeights:
    """Summaries of one shard's rows of A F. Each has shape (units,).

    Attributes
    ----------
    outer_scale, inner_scale
        The factors in A F = diag(outer_scale) L diag(inner_scale) L.
    full_exposure
        The row's sum, which is the exposure when everyone is treated.
    diagonal
        The diagonal. It is exact for a list of undirected edges and for groups, and otherwise approximate.
    """

    outer_scale: Floats
    inner_scale: Floats
    full_exposure: Floats
    diagonal: Floats


@dataclass(frozen=True)
class SecondRing:
    """The map from a linear exposure to its mean over each unit's neighbours."""

    exposure: ShardedExposure
    weights: Parts[RingWeights]

    @classmethod
    def of(cls, exposure: ShardedExposure) -> "SecondRing":
        """Sums the ring's weights, in products with one vector."""
        links, weights = exposure.links, exposure.weights
        if links.symmetric and all(weights.fetch(_is_fraction)):
            full = links.totals  # every neighbour has a neighbour, and so a full exposure of 1
        else:
            full = links.times(weights.then(_as_row, "full_exposure"), 1)
        diagonal = links.squared().times(weights.then(_as_row, "scale"), 1)
        return cls(exposure, exposure.weights.then(_ring_weights, full, diagonal).kept())

    def compute(self, exposures: Parts[Floats], vectors: int) -> Parts[Floats]:
        """Computes A H from H. Both have shape (vectors, units) in each shard."""
        return self.exposure.links.times(exposures, vectors).then(_times_outer_scale, self.weights).kept()

    def pulled_back(self, values: Parts[Floats], vectors: int, sums: Parts[Floats] | None = None) -> Parts[Floats]:
        """Computes diag(inner_scale) A' v, so that one more product with L' gives (A F)' v.

        `sums` is F' v, if the caller has it. That saves the product where the exposure is a fraction, as A is then F.
        """
        if sums is None or not all(self.weights.fetch(_has_equal_scales)):
            sums = self.exposure.links.transpose_times(values.then(_times_outer_scale, self.weights), vectors)
        return sums.then(_times_inner_scale, self.weights)


def _is_fraction(weights: ExposureWeights) -> bool:
    return bool(np.allclose(weights.full_exposure, weights.full_exposure > 0))


def _has_equal_scales(weights: RingWeights) -> bool:
    outer, inner = weights.outer_scale, weights.inner_scale
    return bool(((outer == 0) | (np.abs(outer - inner) <= ROUNDING * outer)).all())  # an empty row's scale is moot


def _as_row(weights: ExposureWeights, name: str) -> Floats:
    return np.asarray(getattr(weights, name)[None])


def _ring_weights(weights: ExposureWeights, full: Floats, diagonal: Floats) -> RingWeights:
    totals = weights.full_exposure / weights.scale
    outer_scale = np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)
    return RingWeights(outer_scale, weights.scale, outer_scale * full[0], outer_scale * diagonal[0])


def _times_outer_scale(values: Floats, weights: RingWeights) -> Floats:
    return np.asarray(values * weights.outer_scale)


def _times_inner_scale(values: Floats, weights: RingWeights) -> Floats:
    return np.asarray(values * weights.inner_scale)
