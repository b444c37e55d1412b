"""How large a drift the test would find, measured on the data's own noise.

Any member of a set could have been its treated unit, so redrawing the roles gives the sums that other ramps on these
units would have had, whales and all. A drift is then planted in each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from statistics import NormalDist

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.draws import bundled, sum_of_choices
from interference_cli.core.horizontal.nulls import Draws, role_table
from interference_cli.core.horizontal.statistics import VARIANCE_FLOOR, Design, Sets, Trend

POWER = 0.8
REDRAWS = 400
_SEARCH = np.geomspace(1e-3, 1e2, 300)  # planted drifts, in standard errors


@dataclass(frozen=True)
class Sensitivity:
    """T is a bundle's term of `trend`, and a is what a drift of 1, lowest allocation to highest, adds to it."""

    noise: Floats  # the sums of T, T^2 and a T, observed and then redrawn
    signal: Floats  # the sums of a and a^2

    def __add__(self, other: "Sensitivity") -> "Sensitivity":
        return Sensitivity(self.noise + other.noise, self.signal + other.signal)

    def detectable(self, alpha: float, with_roles: bool) -> float | None:
        """The least drift that is found four times in five, or None if none is."""
        (total, squares, cross), (signal, signal_squares) = self.noise[1:].T, self.signal
        if signal <= 0 or not squares.any():
            return None
        # Treatment may change the noise too. It has, if the treated units' own is outside all but 1% of the redraws'.
        low, typical, high = np.quantile(squares, [0.005, 0.5, 0.995])
        observed = self.noise[0, 1]
        noisier = 1.0 if low <= observed <= high or not typical * observed else np.sqrt(observed / typical)
        drifts = _SEARCH[:, None] * np.sqrt(squares.mean()) / signal * np.array([1, -1])[:, None, None]
        spread = squares + 2 * drifts * cross + drifts**2 * signal_squares
        planted, critical = (total + drifts * signal) ** 2, NormalDist().inv_cdf(alpha / 2) ** 2
        found = planted > critical * spread
        if with_roles:  # on a skewed metric, that null's tail is longer than the normal one
            floor = VARIANCE_FLOOR * squares.mean()
            longer = np.quantile(total**2 / (squares + floor), 0.95) / NormalDist().inv_cdf(0.975) ** 2
            found &= planted > critical * longer * (spread + floor)
        enough = np.flatnonzero(found.mean(axis=(0, 2)) >= POWER)
        return float(noisier * drifts[0, enough[0], 0]) if len(enough) else None


def sensitivity_of(groups: Sequence[Sets], members: Sequence[Floats], levels: Floats, draws: Draws) -> Sensitivity:
    """One shard's sums, for a drift that follows the allocation. `members` is stages by members by sets."""
    shape = levels if np.ptp(levels) else np.arange(len(levels), dtype=np.float64)
    design, trend = Design(shape / np.ptp(shape), np.empty((0, 0))), Trend(len(levels), with_graph=False)
    tables, signals = [], []
    for sets, outcomes in zip(groups, members, strict=True):
        weights = trend.role_weights(sets, design)
        tables.append(role_table(outcomes, weights, draws.bundle)[..., 0])
        signals.append(bundled(np.full(len(sets), weights.ravel() @ design.shares[sets.stages]), draws.bundle))
    total = sum(signal.sum() for signal in signals)
    present_drift = sum(table[:, 0].sum() for table in tables) / total if total > 0 else 0.0
    parts = []
    for table, signal in zip(tables, signals, strict=True):
        # A drift that is already there is no noise. It raises the treated unit's term, and lowers its controls'.
        controls = table.shape[1] - 1
        table = table - present_drift * np.outer(signal, np.append(1, np.full(controls, -1 / controls)))
        noise = sum_of_choices(np.stack([table, table**2, table * signal[:, None]], axis=2), draws.count, draws.rng)
        parts.append(Sensitivity(noise, np.array([signal.sum(), signal @ signal])))
    return reduce(add, parts)


def cost_of_terms(terms: int, alpha: float) -> float:
    """How many times larger a drift must be for a test that spreads its power over this many terms."""
    if terms == 1:
        return 1.0
    from scipy.special import chdtri, chndtrinc

    several, one = (chndtrinc(chdtri(count, alpha), count, 1 - POWER) for count in (terms, 1))
    return float(np.sqrt(several / one))
