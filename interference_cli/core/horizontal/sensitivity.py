"""The horizontal test's minimum detectable drift, simulated from the data's own noise. It is not in the paper.

Any member of a set could have been its treated unit, so redrawing the roles gives the sums that other ramps on these
units would have had, outliers included. Let T be a bundle's contribution to `Trend`, and a what a drift of 1, from the
lowest allocation to the highest, adds to T. A drift d counts as detected in a redraw if

    (sum of (T + d a))^2 > z^2 * sum of (T + d a)^2,

where z is the two-sided normal critical value. The result is the smallest d that is detected in 80% of the redraws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from statistics import NormalDist

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Floats
from interference_cli.core.draws import bundled, sum_of_choices
from interference_cli.core.horizontal.nulls import DrawSettings, role_table
from interference_cli.core.horizontal.statistics import VARIANCE_FLOOR, Sets, Trend, WeightInputs

POWER = 0.8
SENSITIVITY_REDRAWS = 400  # the simulated ramps over which power is measured
_DRIFT_GRID = np.geomspace(1e-3, 1e2, 300)  # the drifts that are tried, in standard errors
_VARIANCE_QUANTILES = (0.005, 0.5, 0.995)  # the redraws' median variance, and the bounds of their central 99%
_TAIL_ALPHA = 0.05  # the level at which the role null's tail is compared with the normal one


@dataclass(frozen=True)
class Sensitivity(Additive):
    """The sums that the minimum detectable drift needs. They add up over sets and shards."""

    noise: Floats  # (redraws + 1, 3): the sums of T, T^2 and a T, with the observed ones first
    signal: Floats  # (2,): the sums of a and a^2

    def detectable_drift(self, alpha: float, with_role_null: bool) -> float | None:
        """The smallest drift that is detected with 80% power, averaged over both signs, or None if none is."""
        total, squares, cross = self.noise[1:].T
        _, observed_squares, _ = self.noise[0]
        signal, signal_squares = self.signal
        if signal <= 0 or not squares.any():
            return None
        # Treatment may change the variance too. Rescale if the treated units' variance is unusual among the redraws.
        low, median, high = np.quantile(squares, _VARIANCE_QUANTILES)
        noise_scale = 1.0
        if not low <= observed_squares <= high and median * observed_squares != 0:
            noise_scale = np.sqrt(observed_squares / median)
        sizes = _DRIFT_GRID * np.sqrt(squares.mean()) / signal
        drifts = np.array([sizes, -sizes])[:, :, None]  # the axes are sign, size and redraw
        variance = squares + 2 * drifts * cross + drifts**2 * signal_squares
        squared_total = (total + drifts * signal) ** 2
        critical = NormalDist().inv_cdf(alpha / 2) ** 2
        detected = squared_total > critical * variance
        if with_role_null:  # on a skewed metric, that null's tail is longer than the normal one
            floor = VARIANCE_FLOOR * squares.mean()
            null_quantile = np.quantile(total**2 / (squares + floor), 1 - _TAIL_ALPHA)
            tail_ratio = null_quantile / NormalDist().inv_cdf(1 - _TAIL_ALPHA / 2) ** 2
            detected &= squared_total > critical * tail_ratio * (variance + floor)
        detectable = sizes[detected.mean(axis=(0, 2)) >= POWER]
        return float(noise_scale * detectable[0]) if len(detectable) else None


def sensitivity_sums(
    groups: Sequence[Sets], members: Sequence[Floats], levels: Floats, draws: DrawSettings
) -> Sensitivity:
    """Compute one shard's sums, for a drift that follows the allocations `levels`, or time if they are all equal.

    `members` has each group's outcomes, (stages, members, sets).
    """
    profile = levels if np.ptp(levels) else np.arange(len(levels), dtype=np.float64)
    inputs = WeightInputs(profile / np.ptp(profile), np.empty((0, 0)))
    trend = Trend(len(levels), with_graph=False)
    tables, signals = [], []
    for sets, outcomes in zip(groups, members, strict=True):
        weights = trend.role_weights(sets, inputs)
        tables.append(role_table(outcomes, weights, draws.bundle_size)[..., 0])
        signals.append(bundled(np.full(len(sets), weights.ravel() @ inputs.shares[sets.stages]), draws.bundle_size))
    total = sum(signal.sum() for signal in signals)
    observed_drift = sum(table[:, 0].sum() for table in tables) / total if total > 0 else 0.0
    parts = []
    for table, signal in zip(tables, signals, strict=True):
        # Remove the observed drift, which is not noise. It raises the treated unit's term and lowers its controls'.
        controls = table.shape[1] - 1
        table = table - observed_drift * np.outer(signal, np.append(1, np.full(controls, -1 / controls)))
        noise = sum_of_choices(np.stack([table, table**2, table * signal[:, None]], axis=2), draws.count, draws.rng)
        parts.append(Sensitivity(noise, np.array([signal.sum(), signal @ signal])))
    return reduce(add, parts)


def detectable_drift_ratio(terms: int, alpha: float) -> float:
    """Compare the minimum detectable drift of a chi-square test of several terms with that of a test of one.

    Parameters
    ----------
    terms, alpha
        The test's degrees of freedom, and its significance level.

    Returns
    -------
    How many times larger the drift must be: the root of the ratio of the noncentralities that give 80% power.

    Examples
    --------
    >>> round(detectable_drift_ratio(2, 0.05), 2)
    1.11
    """
    if terms == 1:
        return 1.0
    from scipy.special import chdtri, chndtrinc

    several, one = (chndtrinc(chdtri(count, alpha), count, 1 - POWER) for count in (terms, 1))
    return float(np.sqrt(several / one))
