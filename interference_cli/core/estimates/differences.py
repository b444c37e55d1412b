"""Comparing two means."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np


@dataclass(frozen=True)
class Sample:
    count: int
    mean: float
    variance: float  # NaN for fewer than two values

    @property
    def error_variance(self) -> float:
        return self.variance / max(self.count, 1)


@dataclass(frozen=True)
class Difference:
    estimate: float
    standard_error: float
    freedom: float

    @classmethod
    def between(cls, first: Sample, second: Sample) -> "Difference":
        """Welch's comparison. The estimate is NaN if either sample is empty."""
        variance = first.error_variance + second.error_variance
        spread = sum((s.error_variance / variance) ** 2 / (s.count - 1) for s in (first, second)) if variance > 0 else 0
        estimate = first.mean - second.mean if first.count and second.count else np.nan
        return cls(estimate, variance**0.5, 1 / spread if spread else np.inf)

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = t_quantile(1 - alpha / 2, self.freedom) * self.standard_error
        return self.estimate - margin, self.estimate + margin

    def detectable(self, alpha: float, power: float = 0.8) -> float:
        """The smallest true difference that a two-sided test would find with this power."""
        return (t_quantile(1 - alpha / 2, self.freedom) + t_quantile(power, self.freedom)) * self.standard_error


def t_quantile(probability: float, freedom: float) -> float:
    if freedom < 50:
        from scipy.special import stdtrit

        return float(stdtrit(freedom, probability))
    # Fisher's expansion is good to six digits from here, and spares small runs the import of SciPy.
    z = NormalDist().inv_cdf(min(probability, 1 - 1e-16))
    terms = ((z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384)
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))
