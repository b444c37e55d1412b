"""Redrawing the auxiliary units' treatments, and carrying each redraw through to a statistic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, group_means, ranks_within, shuffled_within, split_by
from interference_cli.core.data.graph import Exposure
from interference_cli.core.draws import BUNDLES, bundled, sum_of_choices
from interference_cli.core.vertical.statistics import Evaluator

RING = 256


@dataclass(frozen=True)
class Auxiliary:
    units: Ints  # sorted by stratum
    strata: Ints | None  # of those units
    rows: Bools  # their treatments, units by stages
    allocation: float | None

    def redrawn(self, count: int, rng: np.random.Generator) -> Bools:
        """Redrawn treatments, permutations by units by stages."""
        if self.allocation is not None:
            return rng.random((count, *self.rows.shape)) < self.allocation
        size = len(self.units)
        if self.strata is None:
            orders = [rng.permutation(size) for _ in range(count)]
        else:
            orders = [np.argsort(self.strata + rng.random(size) / 2) for _ in range(count)]
        return self.rows.take(np.array(orders), axis=0)


class Scorer(Protocol):
    def __call__(self, rows: Bools) -> Floats:
        """Outcomes by permutations, from auxiliary treatments as `Auxiliary.redrawn` gives them."""


class ThroughExposure:
    """Recomputes the focal units' exposures for each redraw and hands them to a statistic."""

    def __init__(self, exposure: Exposure, treated: Bools, focal: Ints, auxiliary: Ints, evaluate: Evaluator) -> None:
        self.evaluate, self.focal, self.auxiliary = evaluate, focal, auxiliary
        self.fixed = treated.copy()
        self.fixed[:, auxiliary] = False
        self.custom = exposure if exposure.function else None
        if self.custom is None:
            self.factors = exposure.links.between(focal, auxiliary)
            self.scale = exposure.scale[focal, None]
            self.base = exposure.of(self.fixed)[:, focal].T[:, :, None]

    def __call__(self, rows: Bools) -> Floats:
        if self.custom is not None:
            return self.evaluate(np.stack([self.custom_exposure(self.custom, redraw) for redraw in rows], axis=2))
        batch, units, stages = rows.shape
        product = np.ascontiguousarray(rows.transpose(1, 2, 0)).reshape(units, -1).astype(self.factors[-1].dtype)
        for factor in reversed(self.factors):
            product = factor @ product
        exposure = (product * self.scale).reshape(-1, stages, batch)
        exposure += self.base
        return self.evaluate(exposure)

    def custom_exposure(self, exposure: Exposure, rows: Bools) -> Floats:
        treated = self.fixed.copy()
        treated[:, self.auxiliary] = rows.T
        return exposure.of(treated)[:, self.focal].T


class LinearScore:
    """The score as a sum over units: with G = F'R, sum R H is sum G W, and no permutation touches an edge."""

    def __init__(
        self,
        exposure: Exposure,
        treated: Bools,
        strata: Ints | None,
        focal: Ints,
        auxiliary: Auxiliary,
        residuals: Sequence[Floats],
    ) -> None:
        # Centres that no redraw changes.
        if auxiliary.allocation is not None:
            centres = np.full(treated.shape, auxiliary.allocation)
        else:
            groups = np.zeros(treated.shape[1], dtype=np.intp) if strata is None else strata
            centres = group_means(treated, groups)[:, groups]
        fixed = treated - centres
        fixed[:, auxiliary.units] = -centres[:, auxiliary.units]
        self.weights, self.constants, self.floors = [], [], []
        heaviest = exposure.links.matrix.data.max(initial=0)
        for left in residuals:
            spread = np.zeros((treated.shape[1], len(treated)))
            spread[focal] = left.T * exposure.scale[focal, None]
            influence = exposure.links.pushed(spread)
            self.weights.append(influence[auxiliary.units])
            self.constants.append(np.einsum("nk,kn->", influence, fixed))
            self.floors.append(1e-10 * (np.linalg.norm(influence) + np.linalg.norm(spread) * heaviest))

    def finished(self, sums: Sequence[Floats]) -> Floats:
        totals = np.abs(np.array(sums) + np.array(self.constants)[:, None])
        return np.where(totals > np.array(self.floors)[:, None], totals, 0.0)

    def __call__(self, rows: Bools) -> Floats:
        flat = rows.reshape(len(rows), -1).astype(np.float64)
        return self.finished([np.dot(flat, weights.ravel()) for weights in self.weights])

    def by_rings(self, auxiliary: Auxiliary, count: int, rng: np.random.Generator) -> Floats:
        """The distribution, outcomes by B + 1, from seating the units in random rings and turning each at random.

        Turns form a subgroup of the permutations within strata, so the test stays exact. One FFT gives a ring's
        contribution at every turn, so B permutations cost as much as a few.
        """
        size = len(auxiliary.units)
        seats = shuffled_within(np.arange(size), auxiliary.strata, rng)
        ranks = np.arange(size) if auxiliary.strata is None else ranks_within(auxiliary.strata)
        starts = np.flatnonzero(ranks % RING == 0)
        lengths = np.diff(starts, append=size)
        bundle = -(-len(starts) // BUNDLES)
        sums = [np.zeros(count + 1) for _ in self.weights]
        for same in split_by(lengths):
            length, turns = int(lengths[same[0]]), int(rng.integers(2**63))
            rings = seats[starts[same, None] + np.arange(length)]
            treatment = np.fft.rfft(auxiliary.rows[rings].astype(np.float64), axis=1)
            for total, weights in zip(sums, self.weights, strict=True):
                spectrum = np.einsum("rfk,rfk->rf", np.fft.rfft(weights[rings], axis=1).conj(), treatment)
                table = np.fft.irfft(bundled(spectrum, bundle), length, axis=1)
                total += sum_of_choices(table[..., None], count, np.random.default_rng(turns))[:, 0]
        return self.finished(sums)
