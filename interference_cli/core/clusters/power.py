"""What a step by cluster will deliver, judged from the units' own past.

The last two stages stand in for the step. They are analysed as the step will be, with the earlier stages as covariates
and an assignment like the plan's, which has had no effect. That gives the variance of the slope between clusters::

    V(m) = lasting + fresh / m        for a step of m stages

`fresh` is what differs between the two stages, and `lasting` the rest: what the covariates miss of each cluster's
level. With g the gap in the treated share, q the containment and r the direct effect (see `effects`)::

    var(launch) = V / (g q)^2 + (1 / q - 1)^2 var(r)        var(spillover) = (V / g^2 + var(r)) / q^2

Here q is `contrast`, which is a little below the containment. Without a direct effect, the spillover is the slope on
the exposure to other clusters, and var(launch) = V / g^2 + (1 - q)^2 var(spillover).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, ranks_within
from interference_cli.core.clusters.effects import ClusterEffects, combination
from interference_cli.core.clusters.experiment import ClusterExperiment
from interference_cli.core.clusters.regression import UNKNOWN
from interference_cli.core.clusters.sums import OUTCOME, ClusterSums
from interference_cli.core.data.selection import Selection
from interference_cli.core.estimates.differences import Difference, t_quantile

_POWER = 0.8
_BLOCK_SIZE = 10  # small enough to balance the arms, and large enough to cost only a tenth of the degrees of freedom
_MIN_CONTRAST = 0.01  # of the exposure; keeps the margin of useless clusters finite


def randomise_in_blocks(totals: Floats, share: float, rng: np.random.Generator) -> tuple[Bools, Ints]:
    """Force this share of the clusters, at random inside blocks of clusters with similar totals.

    Returns
    -------
    forced, blocks : shape (clusters,)

    Examples
    --------
    >>> forced, blocks = randomise_in_blocks(np.arange(20.0), 0.5, np.random.default_rng(0))
    >>> np.bincount(blocks, forced).tolist(), blocks[[0, 19]].tolist()
    ([5.0, 5.0], [0, 1])
    """
    count = len(totals)
    size = max(_BLOCK_SIZE, round(2 / min(share, 1 - share)))  # so that each block has two in each arm
    blocks = np.empty(count, dtype=np.intp)
    blocks[np.argsort(totals, kind="stable")] = np.arange(count) * max(count // size, 1) // count
    sizes = np.bincount(blocks)
    # Rounding the running total keeps the overall share right. The random start gives every cluster the same chance.
    quotas = np.diff(np.floor(np.append(0, sizes.cumsum()) * share + rng.random())).clip(1, sizes - 1)
    order = np.lexsort((rng.random(count), blocks))
    forced = np.empty(count, dtype=bool)
    forced[order] = ranks_within(blocks[order]) < quotas[blocks[order]]
    return forced, blocks


@dataclass(frozen=True)
class StepVariance:
    """A variance that falls with the number of stages, but not to zero."""

    lasting: float
    fresh: float

    @classmethod
    def of(cls, of_mean: float, of_half_difference: float, stages: int) -> "StepVariance":
        """From the variances of the mean of two stages and of half their difference, with this many stages of history.

        Both are fresh / 2, and the first has `lasting` too. That is a difference of two noisy figures, so it gets a
        floor: the covariates are means of `stages` noisy stages, which leaves about fresh / (2 stages) unexplained.
        """
        fresh = 2 * min(of_half_difference, of_mean * stages / (stages + 1))
        return cls(of_mean - fresh / 2, fresh)

    def over(self, stages: float) -> float:
        return self.lasting + self.fresh / stages


class _Variances(NamedTuple):
    between: StepVariance  # of the slope between clusters
    of_unit: StepVariance  # of one unit's residual


@dataclass(frozen=True)
class StepForecast:
    """One outcome's forecast for one plan. Lengths of time are in stages, and may be fractions.

    Attributes
    ----------
    aa_test
        The plan, as an A/A test on the last stages of the past. Its `period` has one or two of them.
    selection
        The outcome, at all stages.
    direct
        The direct effect that the ramp has measured so far, if any.
    exposure_variance
        The sum over the units of the squares of their exposure weights, as shares of a full exposure.
    """

    aa_test: ClusterExperiment
    selection: Selection
    direct: Difference | None
    exposure_variance: float

    @property
    def mean(self) -> float:
        return self._effects.sums.overall_mean(OUTCOME)

    def launch(self, stages: float) -> Difference:
        """The launch effect's expected error, around an estimate of zero."""
        contrast, between = self.contrast, self._between(stages)
        if direct := self._direct(stages):
            return combination((1 / contrast, between), (1 / contrast - 1, direct))
        return combination((1, between), (1 - contrast, self.spillover(stages)))

    def spillover(self, stages: float) -> Difference:
        """The spillover's expected error, around an estimate of zero."""
        if direct := self._direct(stages):
            return combination((1 / self.contrast, self._between(stages)), (1 / self.contrast, direct))
        outside = self.aa_test.outside_exposure
        if outside is None or not outside.any():
            return UNKNOWN
        return Difference(0.0, (self._variances.of_unit.over(stages) / (outside @ outside)) ** 0.5, np.inf)

    def error_without_clusters(self, stages: float, past_information: float) -> float:
        """The launch effect's standard error if the step treated as many units, but one by one.

        `past_information` is the sum over the stages so far of p (1 - p), for a treated share p. A stage's
        precision is proportional to that, so the ramp so far counts as so many more stages of the step.
        """
        share = float(np.average(self.aa_test.exposures, weights=self.aa_test.clusters.sizes))
        information = share * (1 - share)
        variance = self._variances.of_unit.over(stages + past_information / information)
        return float((variance / (information * self.exposure_variance)) ** 0.5) if self.exposure_variance else np.inf

    def can_tell(self, lift: float, stages: float, alpha: float) -> bool:
        """Whether a lift of this size, if it were wholly taken from other units, would be found 80% of the time."""
        error = self.spillover(stages)
        quantiles = (t_quantile(probability, error.degrees_of_freedom) for probability in (1 - alpha / 2, _POWER))
        return abs(lift) >= sum(quantiles) * error.standard_error

    @property
    def contrast(self) -> float:
        """The share of a full exposure by which the forced clusters will exceed the others, per unit of gap."""
        return max(self.aa_test.exposure_contrast, _MIN_CONTRAST)

    @cached_property
    def _effects(self) -> ClusterEffects:
        return ClusterEffects(self.aa_test, self.selection)

    @cached_property
    def _variances(self) -> _Variances:
        effects, period = self._effects, self.aa_test.period
        between, unit = effects.between.standard_error**2, effects.sums.unit_variance
        if len(period) == 1:  # nothing shows how much of it would average out
            return _Variances(StepVariance(between, 0.0), StepVariance(unit, 0.0))
        last: ClusterSums = ClusterEffects(replace(self.aa_test, period=period[-1:]), self.selection).sums
        half_difference = last.means[OUTCOME] - effects.sums.means[OUTCOME]
        fresh = effects.regression.slope(half_difference, self.aa_test.assigned).standard_error ** 2
        history = period[0] + 1  # the events before the ramp, or the other covariates, count as one stage
        return _Variances(
            StepVariance.of(between, fresh, history),
            StepVariance.of(unit, max(last.unit_variance - unit, 0.0), history),
        )

    def _between(self, stages: float) -> Difference:
        error = self._variances.between.over(stages) ** 0.5 / self.aa_test.treated_gap
        return Difference(0.0, error, self._effects.between.degrees_of_freedom)

    def _direct(self, stages: float) -> Difference | None:
        """The more precise of the ramp's estimate and the one that the step will give in the other clusters."""
        step = self.aa_test.clusters.step
        assert step is not None
        estimates = [replace(self.direct, estimate=0.0)] if self.direct else []
        if step.others > 0:
            information = self._effects.sums.counts[~step.forced].sum() * step.others * (1 - step.others)
            estimates.append(Difference(0.0, (self._variances.of_unit.over(stages) / information) ** 0.5, np.inf))
        return min(estimates, key=lambda estimate: estimate.standard_error, default=None)
