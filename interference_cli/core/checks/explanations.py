"""Measures how much of a drift each alternative explanation accounts for, and how much remains after allowing for it.

The drift is the slope of the treatment effect on the allocation, within cohorts. The allocation is rescaled to run from
0 to 1, so every figure is a change in the effect from the lowest allocation to the highest. An explanation is a
regressor x of the shape (cells,) in the `CohortModel`, and gives two estimates:

    explained = (the coefficient of x) * (the drift that an effect equal to x would show)
    residual  = the slope on the allocation, adjusted for x

These are large-sample estimates. They qualify a finding and never make one. The section "Alternative explanations" of
docs/methods.md lists the regressors, and `workflows.cause_checks` turns the estimates into statuses.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.checks.cohort_model import Coefficient, CohortModel, indicators
from interference_cli.core.checks.growth import Growth
from interference_cli.core.estimates.differences import Difference

_DAYS_IN_A_WEEK = 7
_WALD_LEVEL = 0.01  # at which days of the week get their own effects, or a trend is said to fit badly
_OVERDISPERSION_LEVEL = 0.1  # at which intervals take their degrees of freedom from the periods and not the units


@dataclass(frozen=True)
class Decomposition:
    """A drift, split by one explanation. A part is None if this ramp cannot identify it."""

    explained: Difference | None  # the drift that the explanation causes, measured where the allocation is the same
    residual: Difference | None  # the drift that remains after adjusting for it


@dataclass(frozen=True)
class TrendDecomposition(Decomposition):
    """A drift, split by a linear trend over time."""

    spare_periods: int  # the degrees of freedom that the steps and the trend leave
    has_lack_of_fit: bool  # whether the effect moves between periods of one allocation by more than noise and the trend


@dataclass(frozen=True)
class ControlChange:
    """A change in the controls' mean, as the log of a ratio."""

    observed: Difference
    under_competition: float  # what it would be if the whole lift were taken from other units


@dataclass(frozen=True)
class ScaleDecomposition:
    """A drift, split by a constant relative lift on a metric whose scale changes.

    Attributes
    ----------
    explained_share
        The share of the drift that such a lift accounts for.
    residual, residual_with_novelty
        The drift that remains if the lift may differ between cohorts, or with time in treatment.
    control_change
        The change in the controls' mean, with the stages weighted as in the drift. This and the next two are None
        unless that mean is positive.
    between_ends
        The same, from the lowest allocation to the highest alone.
    at_steps
        The same, at the ramp's steps and net of the trend between them. It needs several periods of one allocation.
    log_mean_range
        The range of the controls' log mean over the allocations.
    log_sd_change
        The change in the controls' log standard deviation, weighted as in the drift.
    largest_jump
        The largest change in the controls' log scale from one stage to the next.
    """

    explained_share: float
    residual: Difference | None
    residual_with_novelty: Difference | None
    log_sd_change: float
    control_change: ControlChange | None = None
    between_ends: ControlChange | None = None
    at_steps: ControlChange | None = None
    log_mean_range: float = 0.0
    largest_jump: float = 0.0


@dataclass(frozen=True)
class DriftFit:
    """The slope of the effect on the allocation, within cohorts."""

    model: CohortModel
    allocation: Floats  # shape (cells,), from 0 at the lowest to 1 at the highest
    slope: Coefficient

    @classmethod
    def of(cls, model: CohortModel, levels: Floats) -> "DriftFit | None":
        """Fit the drift, given each stage's allocation. None if no cohort is treated under two allocations."""
        allocation = (levels[model.stage] - levels.min()) / (np.ptp(levels) or 1)
        slope = model.coefficient(allocation, indicators(model.cohort))
        return cls(model, allocation, slope) if slope else None

    @property
    def sign(self) -> float:
        return math.copysign(1, self.slope.value.estimate)

    def implied_by(self, effect: Floats) -> float:
        """The drift that would be measured if each cell had this effect."""
        return float(self.slope.weights @ (effect * self.model.multiplier))

    def explained_by(self, regressor: Floats, *given: Floats) -> Difference | None:
        """The part of the drift that is due to a regressor, whose coefficient is adjusted for those `given`."""
        coefficient = self.model.coefficient(regressor, *given)
        return coefficient.value.times(self.implied_by(regressor)) if coefficient else None

    def adjusted_for(self, *given: Floats, lift: float = 0.0) -> Difference | None:
        """The drift that remains with these regressors in the model, in place of the cohorts' indicators."""
        coefficient = self.model.coefficient(self.allocation, *given, lift=lift)
        return coefficient.value if coefficient else None


def time_in_treatment(drift: DriftFit) -> Decomposition:
    """Measure a novelty or learning effect.

    Parameters
    ----------
    drift
        The drift to explain.

    Returns
    -------
    The part that shows between older and newer cohorts in the same stage, and the drift that remains among cohorts
    that have been treated equally long.
    """
    model = drift.model
    return Decomposition(
        explained=drift.explained_by(_novelty_curve(model), indicators(model.stage)),
        residual=drift.adjusted_for(indicators(model.tenure)),
    )


def _novelty_curve(model: CohortModel) -> Floats:
    """The assumed shape of a novelty effect, by cell: most of it wears off early. The residual allows any shape."""
    return np.asarray(1 - 1 / (1 + np.maximum(model.tenure, 0)) ** 0.5)


def time_trend(drift: DriftFit, has_novelty: bool = False) -> TrendDecomposition:
    """Measure an effect that changes with the date, and so makes no step when the allocation does.

    Parameters
    ----------
    drift
        The drift to explain.
    has_novelty
        Whether to adjust for a novelty effect, which also moves the effect between periods.

    Returns
    -------
    The part due to a linear trend between periods of one allocation, and the steps that remain. Both are None unless
    an allocation has several periods.
    """
    model = drift.model
    covariates = indicators(model.cohort)
    allocations = indicators(drift.allocation)
    time = model.stage.astype(np.float64)
    if has_novelty:
        covariates = np.column_stack([covariates, _novelty_curve(model)])
    # Periods may be days. A weekend at the end of each allocation would pass for a trend.
    if model.stage.max() > _DAYS_IN_A_WEEK:
        weekdays = indicators(model.stage % _DAYS_IN_A_WEEK)
        if _is_significant(*model.wald_test(weekdays, covariates, allocations, time)):
            covariates = np.hstack([covariates, weekdays])
    trend = drift.explained_by(time, covariates, allocations)
    if trend is None:
        return TrendDecomposition(None, None, spare_periods=0, has_lack_of_fit=False)
    lack_of_fit, spare_periods = model.wald_test(indicators(model.stage), covariates, allocations, time)
    return TrendDecomposition(
        explained=_with_overdispersion(trend, lack_of_fit, spare_periods),
        residual=_with_overdispersion(drift.adjusted_for(covariates, time), lack_of_fit, spare_periods),
        spare_periods=spare_periods,
        has_lack_of_fit=_is_significant(lack_of_fit, spare_periods),
    )


def _with_overdispersion(value: Difference | None, chi_square: float, spare_periods: int) -> Difference | None:
    """The estimate with a larger standard error, if the effect varies between periods by more than sampling noise."""
    if value is None or chi_square <= spare_periods or not spare_periods:
        return value
    degrees_of_freedom = value.degrees_of_freedom
    if _is_significant(chi_square, spare_periods, _OVERDISPERSION_LEVEL):
        degrees_of_freedom = spare_periods
    return Difference(value.estimate, value.standard_error * math.sqrt(chi_square / spare_periods), degrees_of_freedom)


def _is_significant(chi_square: float, degrees_of_freedom: int, level: float = _WALD_LEVEL) -> bool:
    # A statistic at or below its mean has p > 0.3. Returning here spares such runs the slow import of SciPy.
    if chi_square <= degrees_of_freedom:
        return False
    from scipy.special import chdtrc

    return bool(chdtrc(degrees_of_freedom, chi_square) < level)


def change_of_scale(drift: DriftFit, growth: Growth, lift: float, levels: Floats) -> ScaleDecomposition:
    """Measure the effect of longer stages or a season, which scale all outcomes and leave the relative lift constant.

    Parameters
    ----------
    drift
        The drift to explain.
    growth
        How the controls' outcomes change from stage to stage.
    lift
        The effect as a share of the control mean, over all stages.
    levels : shape (stages,)
        Each stage's allocation.

    Returns
    -------
    What a constant relative lift explains, and how the controls' change compares with that under competition.
    """
    model = drift.model
    has_positive_mean = bool(np.isfinite(growth.log_mean_ratio).all()) and lift > -1
    log_sd = np.append(0, np.cumsum(np.nan_to_num(growth.log_sd_ratio)))[model.stage]
    if has_positive_mean:
        log_scale = np.append(0, np.cumsum(growth.log_mean_ratio))[model.stage]
    else:  # the mean is no measure of scale, as for a score centred on zero, so the standard deviation stands in
        log_scale = log_sd
        lift = 0.0
    scale = np.exp(log_scale - log_scale.max())
    explained = drift.explained_by(scale)
    total = drift.slope.value.estimate
    decomposition = ScaleDecomposition(
        explained_share=explained.estimate / total if explained and total else 0.0,
        residual=drift.adjusted_for(indicators(model.cohort) * scale[:, None], lift=lift),
        residual_with_novelty=drift.adjusted_for(indicators(model.tenure) * scale[:, None], lift=lift),
        log_sd_change=drift.implied_by(log_sd),
    )
    if not has_positive_mean:
        return decomposition

    def control_change(contrast: Callable[[Floats], float]) -> ControlChange:
        """The change that a linear contrast of the cells measures. The steps' errors are taken as independent."""
        step_weights = np.array([contrast(model.stage > step) for step in range(len(growth.log_mean_ratio))])
        standard_error = math.sqrt(step_weights**2 @ growth.log_mean_ratio_variance)
        # If the total is fixed, the controls' mean is proportional to 1 / (1 + lift * allocation).
        under_competition = contrast(-np.log1p(lift * levels)[model.stage])
        return ControlChange(Difference(contrast(log_scale), standard_error, np.inf), under_competition)

    def means_by_allocation(values: Floats) -> list[float]:
        return [float(values[drift.allocation == level].mean()) for level in np.unique(drift.allocation)]

    def highest_minus_lowest(values: Floats) -> float:
        means = means_by_allocation(values)
        return means[-1] - means[0]

    return replace(
        decomposition,
        control_change=control_change(drift.implied_by),
        between_ends=control_change(highest_minus_lowest),
        at_steps=change_at_steps(growth, lift, levels),
        log_mean_range=float(np.ptp(means_by_allocation(log_scale))),
        largest_jump=float(np.abs(growth.log_mean_ratio).max()),
    )


def change_at_steps(growth: Growth, lift: float, levels: Floats) -> ControlChange | None:
    """The controls' growth where the allocation steps, net of their mean growth where it does not.

    Competition moves the controls at the steps, whereas demand has no reason to change just then.
    """
    steps = np.sign(np.diff(levels))
    between_steps = growth.log_mean_ratio[steps == 0]
    if len(between_steps) < 2:
        return None
    weights = np.where(steps == 0, -steps.sum() / len(between_steps), steps)
    # A step may fall on a Monday, so the error comes from the largest change between periods and not the typical one.
    variances = np.maximum(growth.log_mean_ratio_variance, ((between_steps - between_steps.mean()) ** 2).max())
    observed = Difference(float(weights @ growth.log_mean_ratio), math.sqrt(weights**2 @ variances), np.inf)
    return ControlChange(observed, float(steps @ -np.diff(np.log1p(lift * levels))))
