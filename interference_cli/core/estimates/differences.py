"""Comparing two means."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np


@dataclass(frozen=True)
class Sample:
    count: int
    mean: float
    variance: float  # NaN for fewer than two values
    skew: float = 0.0

    @property
    def error_variance(self) -> float:
        return self.variance / max(self.count, 1)


def may_miss_whales(sample: Sample, other: Sample) -> bool:
    """Whether a sample is too small to show its own variance, on a metric as skewed as the larger sample says.

    Such a sample usually lacks the few large values, so its mean and its variance are too low together.
    """
    skew = max(sample, other, key=lambda candidate: candidate.count).skew
    return is_too_few_for_skew(sample.count, skew)


def is_too_few_for_skew(count: float, skew: float) -> bool:
    """Cochran's rule for the normal approximation."""
    return abs(skew) > 1 and count < 25 * skew**2


@dataclass(frozen=True)
class Difference:
    estimate: float
    standard_error: float
    freedom: float

    @classmethod
    def between(cls, first: Sample, second: Sample) -> "Difference":
        """Welch's comparison. The estimate is NaN if either sample is empty.

        A sample that may have missed the whales takes the other's variance, where that is larger.
        """
        parts = [
            (max(own.variance, other.variance) if may_miss_whales(own, other) else own.variance) / max(own.count, 1)
            for own, other in ((first, second), (second, first))
        ]
        estimate = first.mean - second.mean if first.count and second.count else np.nan
        return cls.of_parts(estimate, parts, [first.count - 1, second.count - 1])

    @classmethod
    def of_parts(cls, estimate: float, variances: Sequence[float], freedoms: Sequence[float]) -> "Difference":
        """An estimate whose variance is a sum of independent parts, with Satterthwaite's degrees of freedom."""
        variance = float(sum(variances))
        if not variance > 0:
            return cls(estimate, variance, np.inf)
        spread = sum(
            (part / variance) ** 2 / max(freedom, 1) for part, freedom in zip(variances, freedoms, strict=True)
        )
        return cls(estimate, variance**0.5, 1 / spread)

    def times(self, factor: float) -> "Difference":
        return Difference(factor * self.estimate, abs(factor) * self.standard_error, self.freedom)

    def is_positive(self, level: float) -> bool:
        """Whether it is above zero by a one-sided test at this level."""
        return self.estimate > t_quantile(1 - level, self.freedom) * self.standard_error

    def is_nonzero(self, level: float) -> bool:
        return self.is_positive(level / 2) or self.times(-1).is_positive(level / 2)

    def interval(self, alpha: float) -> tuple[float, float]:
        margin = t_quantile(1 - alpha / 2, self.freedom) * self.standard_error
        return self.estimate - margin, self.estimate + margin


def t_quantile(probability: float, freedom: float) -> float:
    if freedom < 50:
        from scipy.special import stdtrit

        return float(stdtrit(freedom, probability))
    # Fisher's expansion is good to six digits from here, and spares small runs the import of SciPy.
    z = NormalDist().inv_cdf(min(probability, 1 - 1e-16))
    terms = ((z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384)
    return z + sum(term / freedom**power for power, term in enumerate(terms, 1))
