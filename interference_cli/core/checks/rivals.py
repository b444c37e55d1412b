"""How much of a drift each rival cause accounts for, and how much it leaves.

Every figure is a drift from the lowest allocation to the highest. `workflows.verdicts` judges them.
"""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.checks.cohort_model import Coefficient, CohortModel, indicators
from interference_cli.core.checks.growth import Growth
from interference_cli.core.estimates.differences import Difference


@dataclass(frozen=True)
class Account:
    """One rival's account of the drift. A part is None if this ramp cannot show it."""

    own: Difference | None  # the drift that the rival causes, measured where the allocation is the same
    leftover: Difference | None  # the drift once the rival is allowed for


@dataclass(frozen=True)
class CalendarAccount(Account):
    spare_periods: int  # beyond those that the steps and a trend use up
    wobbles: bool  # the effect moves between periods of one allocation by more than noise and a trend


@dataclass(frozen=True)
class ScaleAccount:
    """What a steady relative lift would do. The growths are logs of ratios."""

    share: float  # of the drift that it accounts for
    leftover: Difference | None
    growth: Difference | None  # of the controls' mean; None unless that is positive
    swing: float  # between the allocations in which that mean is lowest and highest
    spread_growth: float
    competition: float  # the growth that full competition for a fixed budget would cause


@dataclass(frozen=True)
class Drift:
    """The drift within cohorts, by which the rivals are measured."""

    model: CohortModel
    allocation: Floats  # by cell, from 0 at the lowest to 1 at the highest
    fit: Coefficient

    @classmethod
    def of(cls, model: CohortModel, levels: Floats) -> "Drift | None":
        """None if no cohort is treated under two allocations."""
        allocation = (levels[model.stage] - levels.min()) / (np.ptp(levels) or 1)
        fit = model.coefficient(allocation, indicators(model.cohort))
        return cls(model, allocation, fit) if fit else None

    @property
    def sign(self) -> float:
        return math.copysign(1, self.fit.value.estimate)

    def caused_by(self, effect: Floats) -> float:
        """The drift that would be measured if the effect in each cell were this."""
        return float(self.fit.weights @ (effect * (self.model.tenure >= 0)))

    def through(self, regressor: Floats, *given: Floats) -> Difference | None:
        """The drift that a regressor causes, by its coefficient beside those `given`."""
        found = self.model.coefficient(regressor, *given)
        return found.value.times(self.caused_by(regressor)) if found else None

    def beside(self, *given: Floats, lift: float = 0.0) -> Difference | None:
        found = self.model.coefficient(self.allocation, *given, lift=lift)
        return found.value if found else None


def time_in_treatment(drift: Drift) -> Account:
    """Novelty or learning. It shows between cohorts in one stage, and cancels between cohorts of equal tenure."""
    model = drift.model
    # Most of a novelty wears off early. The shape matters only for the power to see one, not for what it leaves.
    fading = np.log1p(np.maximum(model.tenure, 0))
    return Account(drift.through(fading, indicators(model.stage)), drift.beside(indicators(model.tenure)))


def calendar(drift: Drift) -> CalendarAccount:
    """An effect that moves with the date. It shows between periods of one allocation, and makes no step."""
    model = drift.model
    fixed, allocations, time = indicators(model.cohort), indicators(drift.allocation), model.stage.astype(np.float64)
    # Periods may be days. A weekend at the end of each allocation would pass for a trend.
    weekdays = indicators(model.stage % 7)
    if model.stage.max() > 7 and _is_beyond_chance(*model.chi_square(weekdays, fixed, allocations, time)):
        fixed = np.hstack([fixed, weekdays])
    trend = drift.through(time, fixed, allocations)
    if trend is None:
        return CalendarAccount(None, None, 0, False)
    misfit, spare = model.chi_square(indicators(model.stage), fixed, allocations, time)

    def allowing_for_wobble(value: Difference | None) -> Difference | None:
        """Where the effect moves from period to period anyway, that movement is the yardstick."""
        if value is None or misfit <= spare or not spare:
            return value
        freedom = spare if _is_beyond_chance(misfit, spare, 0.1) else value.freedom
        return Difference(value.estimate, value.standard_error * math.sqrt(misfit / spare), freedom)

    steps = allowing_for_wobble(drift.beside(fixed, time))
    return CalendarAccount(allowing_for_wobble(trend), steps, spare, _is_beyond_chance(misfit, spare))


def change_of_scale(drift: Drift, growth: Growth, lift: float, levels: Floats) -> ScaleAccount:
    """Longer stages or a season. All outcomes scale, the controls' too, and the relative lift holds still."""
    model = drift.model
    is_positive = bool(np.isfinite(growth.level).all()) and lift > -1
    spread = np.append(0, np.cumsum(np.nan_to_num(growth.spread)))[model.stage]
    # Where the mean is no scale, as of a score centred on zero, the spread stands in for it.
    log_scale = np.append(0, np.cumsum(growth.level))[model.stage] if is_positive else spread
    scale = np.exp(log_scale - log_scale.max())
    steady = drift.through(scale)
    share = steady.estimate / drift.fit.value.estimate if steady and drift.fit.value.estimate else 0.0
    leftover = drift.beside(indicators(model.cohort) * scale[:, None], lift=lift if is_positive else 0.0)
    if not is_positive:
        return ScaleAccount(share, leftover, None, 0.0, drift.caused_by(spread), 0.0)
    by_step = np.array([drift.caused_by(model.stage > step) for step in range(len(growth.level))])
    level = Difference(drift.caused_by(log_scale), math.sqrt(by_step**2 @ growth.level_variance), np.inf)
    competition = drift.caused_by(-np.log1p(lift * levels)[model.stage])
    swing = float(np.ptp([log_scale[drift.allocation == own].mean() for own in np.unique(drift.allocation)]))
    return ScaleAccount(share, leftover, level, swing, drift.caused_by(spread), competition)


def _is_beyond_chance(chi_square: float, freedom: int, level: float = 0.01) -> bool:
    """Whether it is significant, by Wilson and Hilferty's approximation, which spares the import of SciPy."""
    spread = 2 / (9 * max(freedom, 1))
    return chi_square > freedom * (1 - spread - NormalDist().inv_cdf(level) * math.sqrt(spread)) ** 3
