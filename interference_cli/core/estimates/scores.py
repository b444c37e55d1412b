"""Scores whose error comes from the randomisation, so that outcomes may be correlated along the graph in any way.

A score is the sum, over units and stages, of an instrument times a weighted residual R. With W the centred treatments
and F the exposure weights, an instrument is W times `own` plus (F W) times `factor`. Either part is a sum of terms that
each multiply one unit's treatment, and those are independent, except where two units' terms hold each other's.
Arrays are stages by units.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, demeaned
from interference_cli.core.data.graph import Exposure
from interference_cli.core.estimates.differences import is_too_few_for_skew

_MOST_PAIRS = 500_000  # of neighbours, whose covariances are summed; past that, an even sample of them


@dataclass(frozen=True)
class Instrument:
    values: Floats
    own: Floats | float | None = None
    graph: int = 0
    factor: Floats | float | None = None


@dataclass(frozen=True)
class ScoreErrors:
    terms: Floats  # by instrument and unit: what that unit's treatment adds to the score
    covariance: Floats


@dataclass(frozen=True)
class Assignment:
    centred: Floats  # each treatment less its stratum's share
    strata: Ints | None
    exposures: Sequence[Exposure]

    @classmethod
    def of(cls, treated: Bools, strata: Ints | None, exposures: Sequence[Exposure]) -> "Assignment":
        return cls(demeaned(treated.astype(np.float64), strata), strata, exposures)

    def errors(self, instruments: Sequence[Instrument], residuals: Floats) -> ScoreErrors:
        """The covariance of the instruments' scores on these weighted residuals."""
        # A stratum's treatments add up to its total, which takes one degree of freedom from it.
        sizes = len(residuals.T) if self.strata is None else np.bincount(self.strata)[self.strata]
        terms = np.array([self._terms(instrument, residuals) for instrument in instruments]) * (
            sizes / np.maximum(sizes - 1, 1)
        )
        covariance = np.dot(terms, terms.T)
        for graph, exposure in enumerate(self.exposures):
            places = [place for place, one in enumerate(instruments) if one.graph == graph and one.factor is not None]
            weighted = [np.asarray(instruments[place].factor) * residuals for place in places]
            covariance[np.ix_(np.array(places), np.array(places))] += self._between_neighbours(exposure, weighted)
        return ScoreErrors(terms, covariance)

    def unseen_variance(self, instrument: Instrument, residuals: Floats) -> float:
        """What a score's variance lacks because none of the few treated units happens to be next to a whale.

        It is the squared terms' shortfall from their mean over assignments, where Cochran's rule expects one.
        """
        pull, spread = self._pull(instrument, residuals), np.dot(self.centred, self.centred.T)
        squares = np.einsum("kn,kn->k", pull, pull)
        skews = (
            np.einsum("kn,kn,kn->k", pull, pull, pull) * np.sqrt(pull.shape[1]) / np.where(squares, squares, 1) ** 1.5
        )
        if not any(map(is_too_few_for_skew, np.diag(spread), skews)):
            return 0.0
        usual = np.vdot(spread, np.dot(pull, pull.T)) / pull.shape[1]
        return max(0.0, float(usual - (np.einsum("kn,kn->n", self.centred, pull) ** 2).sum()))

    def _terms(self, instrument: Instrument, residuals: Floats) -> Floats:
        return np.asarray(np.einsum("kn,kn->n", self.centred, self._pull(instrument, residuals)))

    def _pull(self, instrument: Instrument, residuals: Floats) -> Floats:
        """What each unit's treatment is multiplied by in the score."""
        pull = np.zeros_like(residuals) if instrument.own is None else instrument.own * residuals
        if instrument.factor is not None:
            exposure = self.exposures[instrument.graph]
            links, felt = exposure.links, np.ascontiguousarray((instrument.factor * residuals * exposure.scale).T)
            pull = pull + (links @ felt if links.symmetric else links.matrix.T @ felt).T
        return demeaned(pull, self.strata)

    def _between_neighbours(self, exposure: Exposure, weighted: Sequence[Floats]) -> Floats:
        """For each two of the `weighted` residuals Q and Q', the sum over i and j of F_ij F_ji (Q_i . W_j)(Q'_j . W_i).

        It matters where neighbours share an effect: i's residual then holds W_i, and j's holds W_j.
        """
        links, scale, centred = exposure.links, exposure.scale, self.centred
        if links.shared:
            total = np.zeros((len(weighted), len(weighted)))
            for first, second in product(range(len(centred)), repeat=2):
                near = np.array([own[first] * centred[second] * scale for own in weighted])
                far = np.array([own[second] * centred[first] * scale for own in weighted])
                total += np.dot(near, links @ far.T)
        else:
            mutual = links.matrix if links.symmetric else links.matrix.multiply(links.matrix.T).tocsr()
            stride = max(1, -(-mutual.nnz // _MOST_PAIRS))
            entries = np.arange(0, mutual.nnz, stride)
            i, j = np.searchsorted(mutual.indptr, entries, side="right") - 1, mutual.indices[entries]
            both_ways = mutual.data[entries] ** (2 if links.symmetric else 1) * scale[i] * scale[j] * stride
            near, far = (
                np.array(
                    [np.einsum("ke,ke->e", own.take(here, axis=1), centred.take(there, axis=1)) for own in weighted]
                )
                for here, there in ((i, j), (j, i))
            )
            total = np.dot(near * both_ways, far.T)
        return (total + total.T) / 2
