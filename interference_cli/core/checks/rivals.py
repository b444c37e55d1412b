"""How much of a drift each rival cause accounts for, and how much it leaves.

Every figure is a drift from the lowest allocation to the highest. `workflows.verdicts` judges them.
"""

import math
from collections.abc import Callable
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
class Move:
    """How the controls' mean moved, as the log of a ratio."""

    seen: Difference
    competition: float  # what full competition for a fixed budget would cause


@dataclass(frozen=True)
class ScaleAccount:
    """What a steady relative lift would do."""

    share: float  # of the drift that it accounts for
    leftover: Difference | None
    leftover_with_novelty: Difference | None  # were that lift to depend on time in treatment
    move: Move | None  # weighted as the drift is; None unless the mean is positive
    between_ends: Move | None  # from the lowest allocation to the highest alone
    at_steps: Move | None  # at the ramp's steps, net of its trend between periods of one allocation, if there are any
    swing: float  # between the allocations in which the mean is lowest and highest
    spread_growth: float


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
        return float(self.fit.weights @ (effect * self.model.size))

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
    return Account(drift.through(_fading(model), indicators(model.stage)), drift.beside(indicators(model.tenure)))


def _fading(model: CohortModel) -> Floats:
    """A novelty's likely shape, by cell: most of it wears off early. What it leaves is judged for any shape."""
    return np.asarray(1 - 1 / (1 + np.maximum(model.tenure, 0)) ** 0.5)


def calendar(drift: Drift, has_novelty: bool = False) -> CalendarAccount:
    """An effect that moves with the date. It shows between periods of one allocation, and makes no step."""
    model = drift.model
    fixed, allocations, time = indicators(model.cohort), indicators(drift.allocation), model.stage.astype(np.float64)
    if has_novelty:  # which moves the effect between periods too, and is no trend
        fixed = np.column_stack([fixed, _fading(model)])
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
    leftover, with_novelty = (
        drift.beside(indicators(groups) * scale[:, None], lift=lift if is_positive else 0.0)
        for groups in (model.cohort, model.tenure)
    )
    if not is_positive:
        return ScaleAccount(share, leftover, with_novelty, None, None, None, 0.0, drift.caused_by(spread))

    def move(measure: Callable[[Floats], float]) -> Move:
        by_step = np.array([measure(model.stage > step) for step in range(len(growth.level))])
        seen = Difference(measure(log_scale), math.sqrt(by_step**2 @ growth.level_variance), np.inf)
        return Move(seen, measure(-np.log1p(lift * levels)[model.stage]))

    def by_allocation(values: Floats) -> list[float]:
        return [float(values[drift.allocation == own].mean()) for own in np.unique(drift.allocation)]

    between_ends = move(lambda values: by_allocation(values)[-1] - by_allocation(values)[0])
    swing = float(np.ptp(by_allocation(log_scale)))
    return ScaleAccount(
        share,
        leftover,
        with_novelty,
        move(drift.caused_by),
        between_ends,
        _at_steps(growth, lift, levels),
        swing,
        drift.caused_by(spread),
    )


def _at_steps(growth: Growth, lift: float, levels: Floats) -> Move | None:
    """Competition moves the controls when the allocation steps. Demand has no reason to wait for that."""
    steps = np.sign(np.diff(levels))
    between = growth.level[steps == 0]
    if len(between) < 2:
        return None
    weights = np.where(steps == 0, -steps.sum() / len(between), steps)
    # A step may fall on a Monday, so the largest move between periods is the yardstick, and not the usual one.
    noise = np.maximum(growth.level_variance, ((between - between.mean()) ** 2).max())
    seen = Difference(float(weights @ growth.level), math.sqrt(weights**2 @ noise), np.inf)
    return Move(seen, float(steps @ -np.diff(np.log1p(lift * levels))))


def _is_beyond_chance(chi_square: float, freedom: int, level: float = 0.01) -> bool:
    """Whether it is significant, by Wilson and Hilferty's approximation, which spares the import of SciPy."""
    spread = 2 / (9 * max(freedom, 1))
    return chi_square > freedom * (1 - spread - NormalDist().inv_cdf(level) * math.sqrt(spread)) ** 3
