"""Choosing the clusters for a step, by A/A tests on the units' past with several numbers of them.

More clusters give more degrees of freedom and average out local shocks, but contain less of the exposure. The launch
effect's estimate corrects for what leaks, along a line that may be wrong. So with q the containment, L the lift and
d the degrees of freedom, the choice minimises::

    (margin / z)^2 (1 + 2 sqrt(2 / d))  +  (_DOUBT * L * (1 - q) / q)^2

The factor in d is two standard errors of the variance's own estimate, so that no candidate wins by luck.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, generator
from interference_cli.core.clusters.effects import ClusterEffects
from interference_cli.core.clusters.experiment import ClusterExperiment
from interference_cli.core.clusters.membership import Clusters, PlannedStep, periods_of
from interference_cli.core.clusters.power import StepForecast, randomise_in_blocks
from interference_cli.core.clusters.sums import Period
from interference_cli.core.data.census import Census
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards
from interference_cli.core.estimates.calibration import calibration_of
from interference_cli.core.estimates.differences import Difference, t_quantile
from interference_cli.core.graphs.sharded import ExposureWeights, ShardedExposure

# Fewer than 20 leave too few degrees of freedom, and past 500 there are none to gain.
_CANDIDATE_COUNTS = (20, 35, 50, 100, 140, 200, 500)
_MIN_UNITS_PER_CLUSTER = 10
_DOUBT = 0.5  # the share by which the correction for the leak is taken to be wrong


class Draw(IntEnum):
    """The independent random draws of a design."""

    PLAN = 0
    AA_TEST = 1
    UNITS_WITHOUT_CLUSTER = 2


def fewest_clusters(force: float) -> int:
    """How many clusters it takes to have two in each arm, if this share of them is forced."""
    return math.ceil(round(2 / min(force, 1 - force), 6))


def candidate_counts(units: int, fewest: int, most: int) -> list[int]:
    """The numbers of clusters to try, between these limits.

    Examples
    --------
    >>> candidate_counts(units=40_000, fewest=4, most=60)
    [20, 35, 50, 60]
    """
    limit = min(most, max(units // _MIN_UNITS_PER_CLUSTER, fewest))
    return sorted({min(max(count, fewest), limit) for count in _CANDIDATE_COUNTS})


@dataclass(frozen=True)
class Planner:
    """Randomises clusters, and forecasts what a step on them will deliver.

    Attributes
    ----------
    selection
        All outcomes at all stages. The first outcome forms the blocks.
    exposure
        The graph on which the step will be analysed, if any.
    force, others
        The share of the clusters to switch on, and the treated share in the rest.
    """

    units: Shards
    census: Census
    selection: Selection
    exposure: ShardedExposure | None
    force: float
    others: float
    seed: int

    def randomise(self, labels: Ints) -> tuple[Bools, Ints]:
        """Which clusters the plan forces, and their blocks. `labels` has each unit's cluster, as dense codes."""
        return self._randomise(labels, self._levels, Draw.PLAN)

    def run_aa_test(self, labels: Ints) -> ClusterExperiment:
        """Lay a step on these clusters over the last stages, with a draw of its own.

        Its blocks must not see those stages, as the plan's cannot see the step. They would hide the noise.
        """
        forced, blocks = self._randomise(labels, self._levels_before_aa_test, Draw.AA_TEST)
        step = PlannedStep(self._aa_stages, forced, self.others, compliance=None, containment=None)
        clusters = replace(Clusters.labelled(self.units, labels, blocks), step=step)
        return ClusterExperiment.of(self.units, self.census, clusters, self.exposure)

    def direct_effect(self, aa_test: ClusterExperiment, outcome: int) -> Difference | None:
        """What the ramp so far has measured, if it has treated anyone."""
        transitions = self.census.transitions
        periods = periods_of(transitions.started + transitions.stopped, self.census.treated)
        ramp = replace(aa_test, clusters=replace(aa_test.clusters, step=None), earlier=periods, exposure=None)
        return ClusterEffects(ramp, self.selection.only([outcome])).earlier_direct_effect

    def forecast(self, aa_test: ClusterExperiment, outcome: int, direct: Difference | None) -> StepForecast:
        # Without a graph, each unit's neighbours are the rest of its cluster.
        variance = self._exposure_variance if self.exposure else float(aa_test.clusters.count)
        return StepForecast(aa_test, self.selection.only([outcome]), direct, variance)

    @property
    def past_information(self) -> float:
        """The sum over the stages of p (1 - p), for the share p of all units that each treated."""
        shares = self.census.treated / self.census.units
        return float(shares @ (1 - shares))

    @property
    def has_history(self) -> bool:
        """Whether the A/A test has covariates, as the step will. If not, its margin is too wide."""
        return self._aa_stages[0] > 0 or self.census.encoding.width > 0

    @property
    def _aa_stages(self) -> Period:
        """The last two stages, or the last alone if nothing else would be left as a covariate."""
        count = len(self.census.present)
        usable = count if self.census.encoding.width else count - 1
        return tuple(range(count - (2 if usable >= 2 else 1), count))

    def _randomise(self, labels: Ints, levels: Floats, draw: Draw) -> tuple[Bools, Ints]:
        return randomise_in_blocks(np.bincount(labels, levels), self.force, generator(self.seed, Stream.CLUSTERS, draw))

    @property
    def _levels(self) -> Floats:
        return np.concatenate(self.units.panels.fetch(_outcome_sums, self.selection, len(self.census.present)))

    @cached_property
    def _levels_before_aa_test(self) -> Floats:
        if not (stages := self._aa_stages[0]):
            return np.ones(self.units.units)
        return np.concatenate(self.units.panels.fetch(_outcome_sums, self.selection, stages))

    @cached_property
    def _exposure_variance(self) -> float:
        """As `StepForecast` defines it. A graph that is a sample varies more than the exposure that it predicts."""
        assert self.exposure is not None
        squares, full = self.exposure.weights.total(_weight_sums)
        calibration = calibration_of(self.exposure)
        slope = calibration.slope.estimate if calibration else 1.0
        return float(squares * (slope * self.units.units / full) ** 2) if full else 0.0


def expected_error(forecast: StepForecast, stages: float, lift: float, alpha: float) -> float:
    """The root of the module's objective, or infinity if the clusters give no interval."""
    error = forecast.launch(stages)
    if np.isnan(error.standard_error):
        return np.inf
    degrees = error.degrees_of_freedom
    widening = t_quantile(1 - alpha / 2, degrees) / t_quantile(1 - alpha / 2, np.inf)
    contained = forecast.contrast
    variance = (widening * error.standard_error) ** 2 * (1 + 2 * (2 / degrees) ** 0.5)
    return float((variance + (_DOUBT * lift * (1 - contained) / contained) ** 2) ** 0.5)


def _outcome_sums(panel: Panel, selection: Selection, stages: int) -> Floats:
    """Each unit's total of the first outcome over the first `stages`."""
    return np.asarray(np.nansum(selection.transforms[0](panel.outcomes[0, :stages]), axis=0))


def _weight_sums(weights: ExposureWeights) -> Floats:
    return np.array([weights.sum_of_squares.sum(), weights.full_exposure.sum()])
