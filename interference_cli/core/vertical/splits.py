"""Splitting units into focal ones, whose outcomes are read, and auxiliary ones, whose treatments are permuted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from interference_cli.core.arrays import Bools, Floats

if TYPE_CHECKING:
    from interference_cli.core.data.graph import Exposure

_MOVING_SHARES = (0.15,) * 30 + (0.05,) * 6  # of the units, per round; the last rounds let the split settle


def random_split(treated: Bools, rng: np.random.Generator) -> Bools:
    """The paper's split: half of all units, drawn from those whose treatment never changes.

    Where those are too few, half of them. Taking them all would leave auxiliary rows that are all alike.
    """
    units = treated.shape[1]
    steady = np.flatnonzero((treated == treated[0]).all(axis=0))
    focal = np.zeros(units, dtype=bool)
    focal[rng.permutation(steady)[: units // 2 if len(steady) > units / 2 else len(steady) // 2]] = True
    return focal


def designed_split(exposures: Sequence["Exposure"], rng: np.random.Generator) -> Bools:
    """Which units are focal, once local moves from a random half have raised the exposure between the sides.

    The aim is the sum of squared exposure weights from auxiliary to focal units. It sees the graph and the seed alone,
    so the auxiliary units' treatments stay exchangeable.
    """
    squares = []
    for exposure in exposures:
        links, scale = exposure.links.squared(), exposure.scale**2
        squares.append((links, scale / max(float(scale @ links.totals), 1e-300)))  # each graph has an equal say

    def loss_from(joining: Floats) -> Floats:
        """How much less each unit gains by being focal once these units are."""
        return np.asarray(
            sum(scale * links.pulled(joining) + links.pushed(scale * joining) for links, scale in squares)
        )

    units = exposures[0].links.units
    focal: Bools = rng.permutation(units) < units // 2
    gain = sum(scale * links.totals for links, scale in squares) - loss_from(focal.astype(np.float64))
    worthwhile = 1e-9 / units
    for share in _MOVING_SHARES:
        moving = (rng.random(units) < share) & np.where(focal, gain < -worthwhile, gain > worthwhile)
        gain -= loss_from(moving * np.where(focal, -1.0, 1.0))
        focal ^= moving
    return focal
