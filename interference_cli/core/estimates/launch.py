"""The effect of treating everyone, extrapolated from the exposure model, and the diagnostics of that extrapolation.

In the model Y = direct W + b H + c W H + ... of `exposure_model`, let f be the units' mean exposure when everyone is
treated, and h their mean exposure in the stage of the A/B lift. Summing over graphs,

    spillover = (b + c) f,    launch = direct + spillover,    A/B lift = direct + c h.

The spillover on controls is b times the mean exposure, in that stage, of the controls that have a treated neighbour.
With slopes on the level, each of these means is also taken of the exposure times the level. The wide launch effect
comes from a second fit, which adds the exposure to neighbours' neighbours (see `graphs.rings`).

Each is a linear combination of the coefficients, so it has a sandwich standard error. docs/estimates.md lists the
cautions that the diagnostics lead to. On a graph from events, H is the calibrated exposure of `calibration`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from interference_cli.core.arrays import ROUNDING, Bools, Floats
from interference_cli.core.estimates.calibration import Calibration
from interference_cli.core.estimates.design import DesignMatrices, ModelTerm
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.effects import OUTLIER_COUNT
from interference_cli.core.estimates.exposure_model import ExposureModel, Fit, Residuals, fitted_effects
from interference_cli.core.estimates.support import Support, support_of

_DIAGNOSTIC_LEVEL = 0.01  # of the score tests for curvature, for a drift, and for a slope that varies with degree
_COVERAGE_QUANTILE = 0.95  # the data count as covering exposures up to this quantile of the units'
_MIN_UNITS_FOR_OUTLIERS = 20 * OUTLIER_COUNT  # among fewer units, the largest few always carry much of the variance
# The exposure's quantile and the plotted curve come from a sample of about this size, shared among the shards.
_SAMPLE_SIZE = 200_000
_MIN_SAMPLE_PER_SHARD = 1000
_BINS = 8  # of the plotted curve, in each arm
_MIN_BIN_SIZE = 3  # smaller bins are not plotted
_BIN_EDGE_TOLERANCE = 1e-12  # relative; it keeps exposures that differ only by rounding in one bin


@dataclass(frozen=True)
class LaunchSpec:
    """The settings of `estimate_launch`."""

    read_out: int  # the position of the stage that gives the A/B lift
    enrolled: float  # the share of all units that the data hold
    across_stages: bool  # whether the GLS weights use the correlations between stages


@dataclass(frozen=True)
class Bin:
    """One point of the plot of outcome against exposure."""

    treated: bool
    exposure: float
    mean: float  # adjusted for covariates, and shifted to the level of the A/B lift's stage
    standard_error: float


@dataclass(frozen=True)
class Launch:
    """The estimated effects of a full launch, and their diagnostics.

    Attributes
    ----------
    direct
        The effect of a unit's own treatment, when nobody else is treated.
    spillover
        The effect on a treated unit of treating everyone else.
    launch, launch_minus_read_out
        The sum of those two, and that sum minus the A/B lift.
    launch_wide
        The launch effect if spillover may also reach neighbours' neighbours. It is `launch` where those are all
        neighbours too.
    spillover_on_controls
        The effect of others' treatment on a control that has a treated neighbour, in the A/B lift's stage.
    outcome_range
        The largest outcome minus the smallest.
    untreated_mean
        The mean outcome in the A/B lift's stage, had nobody been treated.
    exposure_coverage
        The share of a full exposure that the most exposed twentieth of the units got. Beyond it, the line extrapolates.
    curvature_sign
        The sign of a quadratic term in the exposure, or zero if it is not significant.
    has_unexplained_drift
        Whether the effect changes with the allocation by more than the model explains.
    is_reweighted
        Whether the instruments were reweighted, which lets the slope vary with the number of neighbours.
    varies_with_level
        Whether the effects have slopes on the units' expected level.
    outlier_share
        The share of the launch effect's variance, or of the residuals' if that is larger, that a few units carry.
    curve
        The mean outcome by arm and by exposure on the first graph.
    """

    direct: Difference
    spillover: Difference
    launch: Difference
    launch_minus_read_out: Difference
    launch_wide: Difference | None
    spillover_on_controls: Difference
    outcome_range: float
    untreated_mean: float
    exposure_coverage: float
    curvature_sign: float
    has_unexplained_drift: bool
    is_reweighted: bool
    varies_with_level: bool
    outlier_share: float
    curve: tuple[Bin, ...]


@dataclass(frozen=True)
class EffectsShortOfLaunch:
    """What a design can estimate if it varied the exposure among the controls only. The fields are as in `Launch`."""

    direct: Difference | None  # None unless next to no treated unit has a treated neighbour
    spillover_on_controls: Difference


@dataclass(frozen=True)
class _CheckedFit:
    """A fit, with the scores that test it for curvature and for a drift."""

    fit: Fit
    curvature: Difference | None
    drift: Difference
    is_reweighted: bool


@dataclass(frozen=True)
class _FitSummary:
    """The sums and samples that one shard gives about a fit."""

    untreated_outcome: float  # the outcome minus its fitted effects, summed over the units in the A/B lift's stage
    outcome_limits: tuple[float, float]
    peak_exposures: list[Floats]  # by graph: each sampled unit's largest exposure, as a share of its full exposure
    points: list[Floats]  # by arm, (2, sample): the first graph's exposure, and the fitted effects plus the residual
    squared_residuals: tuple[Floats, float]  # the units' largest few, and the sum of all


def estimate_launch(model: ExposureModel, spec: LaunchSpec) -> Launch | EffectsShortOfLaunch | None:
    """Estimates what treating every unit would do, compared with treating none.

    Parameters
    ----------
    model
        One outcome's exposure model.
    spec
        The A/B lift's stage, the enrolled share and the weighting of stages.

    Returns
    -------
    The effects and their diagnostics; only some effects, if the design cannot show what treated neighbours do to a
    treated unit; or None if these data cannot identify the model.
    """
    support = support_of(model.designs)
    if not support.varies_among_controls.all():
        return None
    if not support.varies_among_treated.all():
        return _effects_short_of_launch(model, spec, support)
    checked = _choose_fit(model, spec)
    if checked is None:
        return None
    fit = checked.fit
    summaries = _fit_summaries(model, fit, spec.read_out)
    read_out_units = model.moments.counts[spec.read_out, spec.read_out]
    untreated_mean = sum(summary.untreated_outcome for summary in summaries) / read_out_units
    lowest, highest = zip(*(summary.outcome_limits for summary in summaries), strict=True)

    # Each effect's weights on the coefficients, as in the module's formulas.
    launch_weights = _launch_weights(model, fit.terms, spec)
    spillover_weights = launch_weights * [term.involves_exposure for term in fit.terms]
    read_out_spillover_weights, control_weights = _read_out_weights(model, fit.terms, spec)
    combinations = (
        launch_weights - spillover_weights,
        spillover_weights,
        launch_weights,
        spillover_weights - read_out_spillover_weights,
        control_weights,
    )
    direct, spillover, launch, launch_minus_read_out, spillover_on_controls = (
        _with_calibration_error(effect, fit.terms, weights * fit.coefficients, model.ramp.calibrations)
        for effect, weights in zip(fit.linear_combinations(*combinations), combinations, strict=True)
    )

    contributions = fit.score_variance.combined_contributions(fit.sandwich_weights(launch_weights)[None])
    all_units = model.ramp.exposures[0].links.partition.units
    outlier_share = max(
        _outlier_share(contributions.then(np.square).fetch(_largest_and_sum), all_units),
        _outlier_share([summary.squared_residuals for summary in summaries], model.moments.units),
    )
    curvature = checked.curvature
    return Launch(
        direct=direct,
        spillover=spillover,
        launch=launch,
        launch_minus_read_out=launch_minus_read_out,
        launch_wide=_wide_launch(model, fit, spec, launch, launch_weights),
        spillover_on_controls=spillover_on_controls,
        outcome_range=max(highest) - min(lowest),
        untreated_mean=float(untreated_mean),
        exposure_coverage=_exposure_coverage(summaries) * spec.enrolled,
        curvature_sign=float(np.sign(curvature.estimate))
        if curvature and curvature.is_nonzero(_DIAGNOSTIC_LEVEL)
        else 0.0,
        has_unexplained_drift=checked.drift.is_nonzero(_DIAGNOSTIC_LEVEL),
        is_reweighted=checked.is_reweighted,
        varies_with_level=any(term.by_level for term in fit.terms),
        outlier_share=outlier_share,
        curve=_binned_curve(summaries, untreated_mean),
    )


def _effects_short_of_launch(model: ExposureModel, spec: LaunchSpec, support: Support) -> EffectsShortOfLaunch | None:
    """Fits the model without W H on the graphs where the treated units' exposure does not vary."""
    graph_terms = [
        term for term in model.graph_terms() if term.kind == "exposure" or support.varies_among_treated[term.number]
    ]
    if (fit := model.fit([*model.direct_terms, *graph_terms], [], spec.across_stages)) is None:
        return None
    direct_weights = np.array([term.kind == "treatment" for term in fit.terms], dtype=np.float64)
    _, control_weights = _read_out_weights(model, fit.terms, spec)
    direct, on_controls = fit.linear_combinations(direct_weights, control_weights)
    on_controls = _with_calibration_error(
        on_controls, fit.terms, control_weights * fit.coefficients, model.ramp.calibrations
    )
    # A fixed exposure of the treated would be a part of their effect.
    is_confounded = (support.reaches_treated & ~support.varies_among_treated).any()
    return EffectsShortOfLaunch(None if is_confounded else direct, on_controls)


def _launch_weights(model: ExposureModel, terms: Sequence[ModelTerm], spec: LaunchSpec) -> Floats:
    """The mean rise of each term's regressor in a launch."""
    rises = model.designs.total(_launch_sums, terms) / model.moments.units
    # Neighbours that were never enrolled are not in the data, and a launch treats them too. A path to the second ring
    # is seen only if both of its units are enrolled.
    steps = [2 if term.kind == "ring" else int(term.involves_exposure) for term in terms]
    return np.asarray(rises / spec.enrolled ** np.array(steps))


def _launch_sums(design: DesignMatrices, terms: Sequence[ModelTerm]) -> Floats:
    return np.array([design.at_launch(term).sum(where=design.has_outcome) for term in terms])


def _read_out_weights(model: ExposureModel, terms: Sequence[ModelTerm], spec: LaunchSpec) -> tuple[Floats, Floats]:
    """The weights on the coefficients of the A/B lift's part c h, and of the spillover on controls."""
    sums = model.designs.total(_read_out_sums, terms, spec.read_out)
    over_all, over_exposed_controls = sums[:, 1:] / np.maximum(sums[:, :1], 1)
    return (
        over_all * [term.kind == "interaction" for term in terms],
        over_exposed_controls * [term.kind == "exposure" for term in terms],
    )


def _read_out_sums(design: DesignMatrices, terms: Sequence[ModelTerm], stage: int) -> Floats:
    """Shape (2, 1 + terms): the count, and each term's exposure, summed over all units and over exposed controls."""
    is_exposed = np.any(
        [own.observed[stage] > ROUNDING * own.weights.full_exposure for own in design.exposures], axis=0
    )
    groups = np.array([design.usable[stage], design.usable[stage] & is_exposed & ~design.assignment.treated[stage]])
    sums = np.zeros((2, 1 + len(terms)))
    sums[:, 0] = groups.sum(axis=1)
    for index, term in enumerate(terms, 1):
        if term.involves_exposure:
            sums[:, index] = np.dot(groups, design.regressor(term._replace(kind="exposure"))[stage])
    return sums


def _wide_launch(
    model: ExposureModel, fit: Fit, spec: LaunchSpec, launch: Difference, launch_weights: Floats
) -> Difference | None:
    """The launch effect from a fit with the second rings too."""
    if (terms := model.with_rings(fit.terms)) is None:
        return launch
    weights = _launch_weights(model, terms, spec)
    calibrations = model.ramp.calibrations
    for index, term in enumerate(terms):
        if calibrations and term.kind in ("exposure", "ring") and (calibration := calibrations[term.number]):
            # The first ring is fitted as H*, so its own correction is undone before that of both rings is made.
            weights[index] *= calibration.wide_factor / (calibration.factor if term.kind == "exposure" else 1)
    if not np.isfinite(weights).all() or (refitted := model.refitted(fit, terms, weights)) is None:
        return None
    coefficients, wide = refitted
    # The pairs of the second ring are too many to sum over. They are taken to add the same share as those of the first.
    narrow = fit.sandwich_weights(launch_weights)
    over_units = narrow @ fit.score_variance.independent_covariance @ narrow
    with_pairs = narrow @ fit.score_variance.covariance @ narrow
    if with_pairs > over_units > 0:
        wide = replace(wide, standard_error=wide.standard_error * float(with_pairs / over_units) ** 0.5)
    return _with_calibration_error(wide, terms, weights * coefficients, calibrations)


def _with_calibration_error(
    effect: Difference, terms: Sequence[ModelTerm], parts: Floats, calibrations: Sequence[Calibration | None]
) -> Difference:
    """Adds each calibration slope's error by the delta method, taking its graph's `parts` to go as 1 / slope."""
    if not calibrations:
        return effect
    variances, degrees = [effect.standard_error**2], [effect.degrees_of_freedom]
    for graph, calibration in enumerate(calibrations):
        if calibration is not None:
            part = parts @ [term.number == graph and (term.involves_exposure or term.kind == "ring") for term in terms]
            variances.append((part * calibration.slope.standard_error / calibration.slope.estimate) ** 2)
            degrees.append(calibration.slope.degrees_of_freedom)
    return Difference.of_components(effect.estimate, variances, degrees)


def _choose_fit(model: ExposureModel, spec: LaunchSpec) -> _CheckedFit | None:
    """The unweighted fit, which is more precise, or the reweighted one where the slope may vary with degree."""
    if model.ramp.calibrations:
        # A sampled graph is noisier for units with few events, which would pass for a bend or for a slope that varies.
        fit = model.fit([*model.direct_terms, *model.graph_terms()], [ModelTerm("allocation")], spec.across_stages)
        if fit is None:
            return None
        return _CheckedFit(fit, None, fit.scores_of(ModelTerm("allocation"))[0], is_reweighted=False)
    reweighted_terms = model.graph_terms(reweighted=True)
    reweighted_exposures = [term for term in reweighted_terms if term.kind == "exposure"]
    tested = [ModelTerm("quadratic"), ModelTerm("allocation"), *reweighted_exposures]
    terms = model.extended([*model.direct_terms, *model.graph_terms()], model.level_terms)
    fit = model.fit(terms, tested, spec.across_stages)
    if fit is None:
        return None
    curvature, drift, *heterogeneity = fit.scores_of(*tested)
    # Where only some units are enrolled, each one's slope depends on how many of its neighbours happen to be.
    if spec.enrolled < 1 or any(score.is_nonzero(_DIAGNOSTIC_LEVEL) for score in heterogeneity):
        tested = [ModelTerm("quadratic", reweighted=True), ModelTerm("allocation")]
        reweighted_fit = model.fit([*model.direct_terms, *reweighted_terms], tested, spec.across_stages)
        if reweighted_fit is not None:
            curvature, drift = reweighted_fit.scores_of(*tested)
            return _CheckedFit(reweighted_fit, curvature, drift, is_reweighted=True)
    return _CheckedFit(fit, curvature, drift, is_reweighted=False)


def _fit_summaries(model: ExposureModel, fit: Fit, read_out: int) -> list[_FitSummary]:
    has_both_arms = np.diag(model.treatment_products) > 0
    sample_size = max(_MIN_SAMPLE_PER_SHARD, _SAMPLE_SIZE // len(model.designs))
    effects = model.designs.then(fitted_effects, fit.terms, fit.coefficients)
    return model.designs.fetch(
        _shard_summary, model.outcomes, effects, fit.residuals, read_out, has_both_arms, sample_size
    )


def _shard_summary(
    design: DesignMatrices,
    outcome: Floats,
    effects: Floats,
    residuals: Residuals,
    read_out: int,
    has_both_arms: Bools,
    sample_size: int,
) -> _FitSummary:
    """One shard's summary. Only stages with both arms count towards a unit's peak exposure."""
    exposures = design.exposures
    peak_exposures = []
    for exposure in exposures:
        full_exposure = exposure.weights.full_exposure
        sample = np.flatnonzero(full_exposure > 0)[:sample_size]
        peak_exposures.append(exposure.observed[:, sample][has_both_arms].max(axis=0) / full_exposure[sample])
    points = []
    for arm in (False, True):
        cells = np.flatnonzero(design.usable & (design.assignment.treated == arm))
        sample = cells[:: max(1, len(cells) // sample_size)]
        points.append(np.array([exposures[0].observed.take(sample), residuals.raw.take(sample) + effects.take(sample)]))
    in_read_out = design.usable[read_out]
    return _FitSummary(
        untreated_outcome=float((outcome[read_out] - effects[read_out]).sum(where=in_read_out)),
        outcome_limits=(
            float(outcome.min(where=design.usable, initial=np.inf)),
            float(outcome.max(where=design.usable, initial=-np.inf)),
        ),
        peak_exposures=peak_exposures,
        points=points,
        squared_residuals=_largest_and_sum(np.einsum("kn,kn->n", residuals.raw, residuals.raw)),
    )


def _exposure_coverage(summaries: Sequence[_FitSummary]) -> float:
    """A high quantile of the units' peak exposures, on the graph where it is lowest."""
    by_graph = zip(*(summary.peak_exposures for summary in summaries), strict=True)
    return float(min(np.quantile(np.concatenate(peaks), _COVERAGE_QUANTILE) for peaks in by_graph))


def _largest_and_sum(squares: Floats) -> tuple[Floats, float]:
    count = min(OUTLIER_COUNT, squares.size)
    return np.partition(squares, -count, axis=None)[-count:].copy(), float(squares.sum())


def _outlier_share(parts: Sequence[tuple[Floats, float]], units: int) -> float:
    """The share of a sum of squares that its largest few terms make up, from each shard's `_largest_and_sum`."""
    largest, totals = zip(*parts, strict=True)
    if units < _MIN_UNITS_FOR_OUTLIERS or not any(totals):
        return 0.0
    return float(np.sort(np.concatenate(largest))[-OUTLIER_COUNT:].sum() / sum(totals))


def _binned_curve(summaries: Sequence[_FitSummary], untreated_mean: float) -> tuple[Bin, ...]:
    """The mean outcome in each arm and each quantile bin of the first graph's exposure, over all stages."""
    bins = []
    for arm in (False, True):
        exposure, values = np.hstack([summary.points[arm] for summary in summaries])
        if len(values) == 0:
            continue
        edges = np.unique(np.quantile(exposure, np.arange(1, _BINS) / _BINS))
        bin_numbers = np.searchsorted(edges, exposure + _BIN_EDGE_TOLERANCE * exposure.max())
        for number in np.unique(bin_numbers):
            inside = bin_numbers == number
            count = np.count_nonzero(inside)
            if count >= _MIN_BIN_SIZE:
                mean = float(values[inside].mean() + untreated_mean)
                standard_error = float(values[inside].std(ddof=1) / count**0.5)
                bins.append(Bin(arm, float(exposure[inside].mean()), mean, standard_error))
    return tuple(bins)
