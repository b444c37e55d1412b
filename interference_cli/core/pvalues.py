"""From permutation distributions to p-values, and from many p-values to one decision.

A distribution is an array whose first element is the observed statistic and whose others are its B redraws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from interference_cli.core.arrays import Floats

# Closer than this share of the distribution's size is a tie. It is far above the rounding of a long sum and far
# below any gap that matters, and counting a near miss as a tie can only raise p.
TIE = 1e-7

# With a graph, the share of alpha that the default horizontal test spends on spillover that reaches both arms.
SPILLOVER_SHARE = 0.2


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
    """In units of its own spread. The observed value is pooled with the redraws, which keeps them exchangeable."""
    if is_constant(distribution):
        return np.zeros_like(distribution)
    scaled: Floats = distribution / distribution[np.isfinite(distribution)].std()
    return scaled


@dataclass(frozen=True)
class Evidence:
    """What one test found for one outcome: its named distributions, or why there are none."""

    distributions: Mapping[str, Floats] = field(default_factory=dict)
    reason: str | None = None
    sizes: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def checked(cls, distributions: Mapping[str, Floats], sizes: Mapping[str, int]) -> "Evidence":
        if not all(np.isfinite(distribution[0]) for distribution in distributions.values()):
            return cls(reason="the statistic is not finite on these data", sizes=sizes)
        return cls(distributions, None, sizes)

    @property
    def main(self) -> Floats:
        return next(iter(self.distributions.values()))

    @property
    def p_values(self) -> dict[str, float]:
        return {name: p_value(distribution) for name, distribution in self.distributions.items()}

    @property
    def p_value(self) -> float:
        """The largest over the null distributions, which is valid if any one of them is."""
        parts = self.p_values
        spillover = parts.pop("spillover", None)
        if spillover is None:
            return max(parts.values())
        return min(1.0, max(parts.values()) / (1 - SPILLOVER_SHARE), spillover / SPILLOVER_SHARE)

    @property
    def smallest_p(self) -> float:
        """What the most extreme of these permutations would have given. Few units or few draws keep it high."""
        extremes = {
            name: np.roll(values, -np.argmax(np.nan_to_num(values, posinf=0)))
            for name, values in self.distributions.items()
        }
        return Evidence(extremes).p_value

    @property
    def z(self) -> float:
        scores = {name: z_score(distribution) for name, distribution in self.distributions.items()}
        spillover = scores.pop("spillover", -np.inf)
        return max(min(scores.values()), spillover)


def summed(evidence: Sequence[Evidence]) -> Evidence:
    """Several graphs' statistics as one. They must come from one split and the same permutations."""
    testable = [item for item in evidence if item.reason is None]
    if len(evidence) == 1 or not testable:
        return evidence[0]
    names = dict.fromkeys(name for item in testable for name in item.distributions)
    totals = {
        name: np.sum([standardised(item.distributions[name]) for item in testable if name in item.distributions], 0)
        for name in names
    }
    return Evidence.checked(totals, testable[0].sizes)


def merged(p_values: Sequence[float], rule: str) -> float:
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
    """What `merged` multiplies equal p-values by."""
    return count if rule == "bonferroni" else min(count, 2)


def adjusted(p_values: Sequence[float | None], correction: str = "holm") -> list[float | None]:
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
    """p <= alpha, also where rounding in an adjustment left p a hair above it."""
    return p is not None and p <= alpha * (1 + 1e-12)
