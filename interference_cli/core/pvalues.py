"""From permutation distributions to p-values, and from many p-values to one decision.

A distribution is an array whose first element is the observed statistic and whose others are its B redraws.
"""

from collections.abc import Sequence

import numpy as np

from interference_cli.core.arrays import Floats

# Closer than this share of the distribution's size is a tie. It is far above the rounding of a long sum and far
# below any gap that matters, and counting a near miss as a tie can only raise p.
TIE = 1e-7


def _tolerance(distribution: Floats) -> float:
    return TIE * max(abs(float(distribution[0])), float(np.abs(distribution[np.isfinite(distribution)]).mean()))


def p_value(distribution: Floats) -> float:
    """(1 + #{T_b >= T_0}) / (B + 1). An undefined redraw counts against the evidence."""
    if not np.isfinite(distribution[0]):
        raise ValueError("a non-finite statistic has no p-value")
    smaller = np.isfinite(distribution) & (distribution < distribution[0] - _tolerance(distribution))
    return int(np.count_nonzero(~smaller)) / len(distribution)


def is_constant(distribution: Floats) -> bool:
    return bool(np.ptp(distribution[np.isfinite(distribution)]) <= _tolerance(distribution))


def z_score(distribution: Floats) -> float:
    """How many null standard deviations the observed statistic lies above the null mean."""
    null = distribution[1:][np.isfinite(distribution[1:])]
    if len(null) < 2 or is_constant(null):
        return 0.0
    return float((distribution[0] - null.mean()) / null.std())


def standardised(distribution: Floats) -> Floats:
    """The distribution over its own spread. The observed value counts in that, which keeps it exchangeable."""
    if is_constant(distribution):
        return np.zeros_like(distribution)
    scaled: Floats = distribution / distribution[np.isfinite(distribution)].std()
    return scaled


def merged_p_value(p_values: Sequence[float], rule: str) -> float:
    """One p-value from many for one hypothesis, valid under any dependence (Vovk and Wang 2020)."""
    if len(p_values) == 1:
        return p_values[0]
    bounds = {
        "mean": 2 * np.mean(p_values),
        "median": 2 * np.median(p_values),
        "bonferroni": len(p_values) * min(p_values),
    }
    return min(1.0, float(bounds[rule]))


def merging_cost(count: int, rule: str) -> int:
    """What `merged_p_value` multiplies equal p-values by."""
    return count if rule == "bonferroni" else min(count, 2)


def adjusted_p_values(p_values: Sequence[float | None], correction: str = "holm") -> list[float | None]:
    """Holm's or Benjamini and Hochberg's adjustment. Untested entries stay None and are not counted."""
    ranked = sorted((p, place) for place, p in enumerate(p_values) if p is not None)
    values, ranks = np.array([p for p, _ in ranked]), np.arange(len(ranked))
    if correction == "holm":
        values = np.maximum.accumulate(values * (len(ranked) - ranks))
    else:
        values = np.minimum.accumulate((values * len(ranked) / (ranks + 1))[::-1])[::-1]
    by_place = {place: min(1.0, float(value)) for (_, place), value in zip(ranked, values, strict=True)}
    return [by_place.get(place) for place in range(len(p_values))]


def rejects(p: float | None, alpha: float) -> bool:
    """Whether p <= alpha, also where rounding in an adjustment left p a hair above it."""
    return p is not None and p <= alpha * (1 + 1e-12)
