"""The results of an experiment by cluster: the launch effect per unit, and where the design allows, a verdict."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np
from scipy.special import stdtr

from interference_cli.core.arrays import Ints
from interference_cli.core.clusters.effects import ClusterEffects, combination
from interference_cli.core.clusters.experiment import ClusterExperiment
from interference_cli.core.data.census import take_census
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import select
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import p_value
from interference_cli.errors import NotTestableError
from interference_cli.options.declarations import Options
from interference_cli.report.model import Check, Result, finite, size_of
from interference_cli.report.wording import cluster_results as words
from interference_cli.scale.parts import Parts
from interference_cli.workflows.ab_lift import with_ab_lifts
from interference_cli.workflows.allocation_lifts import with_allocation_lifts
from interference_cli.workflows.cause_checks import BROKEN_RANDOMISATION_LEVEL
from interference_cli.workflows.loading import LoadedRamp
from interference_cli.workflows.results import analysis_of, descriptive_result

_RETENTION_LEVEL = 0.001  # small, because this check runs on every experiment and voids its test
_FEW_DEGREES_OF_FREEDOM = 4  # with fewer, simulated intervals covered least when effects differed by cluster
_MAX_CHANCE_SHARE = 0.25  # of the variance of the clusters' treated shares, before it is worth a caution
_GOOD_COMPLIANCE = 0.95  # caches and clocks alone cost a few percent
_CHANGE_LEVEL = 0.1  # one-sided; lenient, since a change in the direct effect that is missed passes for spillover
_GOOD_CONTAINMENT = 0.6  # with less, the correction for the leak is over two thirds of the spillover that was seen
_SMALLEST_P = 1e-12  # the t distribution means little farther out


def with_cluster_launches(results: Sequence[Result], loaded: LoadedRamp) -> list[Result]:
    """Give the results of a ramp whose clusters were treated whole their launch effect per unit.

    On a graph of the clusters themselves, the results keep the launch effect that the exposure model gave them.
    """
    options = loaded.options
    if options.focal_col or (loaded.exposures and not loaded.unit_exposure):
        return list(results)
    all_effects = _effects_by_outcome(loaded)
    launches = []
    for result, effects in zip(results, all_effects, strict=True):
        if result.readout is not None:
            result = _with_launch(replace(result, gap_at_launch=None, by_exposure=()), effects, options)
        launches.append(result)
    return launches


def cluster_results(loaded: LoadedRamp) -> list[Result]:
    """The results of a design that randomised both clusters and units, not yet corrected for multiple testing."""
    results = []
    for result, effects in zip(_ab_lifts(loaded), _effects_by_outcome(loaded), strict=True):
        result = replace(result, test="clusters", statistic=None, permutations=0, drift=None, method=None)
        if reason := effects.selection.transforms[0].reason:
            results.append(replace(result, reason=reason))
        else:
            results.append(_with_test(_with_launch(result, effects, loaded.options), effects, loaded.options))
    return results


def _ab_lifts(loaded: LoadedRamp) -> list[Result]:
    """Each outcome's stages and A/B lift. Under a plan, as on a platform, they leave out the forced units."""
    ramp, names = loaded.ramp, loaded.options.outcome
    assert ramp.clusters is not None
    if step := ramp.clusters.step:
        pieces = Parts(ramp.shards.runner, ramp.shards.pieces).then(_unforced, ramp.clusters.keys[step.forced]).kept()
        shards = replace(ramp.shards, pieces=list(pieces.held), units=pieces.total(attrgetter("units")))
        ramp = replace(ramp, shards=shards, census=take_census(shards), listed=None)
    try:
        analysis = analysis_of("vertical", replace(loaded, ramp=ramp, exposures=None)).prepare()
    except NotTestableError:  # the step is the first to treat anyone
        return [Result(outcome=name, test="clusters", units=loaded.ramp.shards.units) for name in names]
    described = [descriptive_result(analysis, *outcome) for outcome in zip(names, analysis.effects, strict=True)]
    described = with_allocation_lifts(with_ab_lifts(described, analysis), analysis)
    return [replace(result, units=loaded.ramp.shards.units) for result in described]


def _unforced(panel: Panel, forced_clusters: Ints) -> Panel:
    """The units outside these clusters, with outcomes only where they have an arm."""
    assert panel.clusters is not None
    panel = panel.take(np.flatnonzero(~np.isin(panel.clusters, forced_clusters) & panel.present.any(axis=0)))
    return replace(panel, outcomes=np.where(panel.present, panel.outcomes, np.nan))


def _effects_by_outcome(loaded: LoadedRamp) -> list[ClusterEffects]:
    ramp = loaded.ramp
    assert ramp.clusters is not None
    units, census = ramp.members or ramp.shards, ramp.member_census or ramp.census
    exposure = loaded.unit_exposure() if loaded.unit_exposure else None
    if exposure and exposure.function:  # a custom exposure does not add up, so it has no containment
        exposure = None
    experiment = ClusterExperiment.of(units, census, ramp.clusters, exposure)
    selection = select(units, census, range(len(ramp.stages)), loaded.options.transform, "uneven")
    return [ClusterEffects(experiment, selection.only([number])) for number in selection.outcomes]


def _with_launch(result: Result, effects: ClusterEffects, options: Options) -> Result:
    """Add the launch effect and its parts, with the conclusion, the assumptions and the cautions."""
    experiment, alpha = effects.experiment, options.alpha
    result = replace(result, launch_wide=None, spillover_on_controls=None)  # they come from the model over units
    if not effects.sums.counts.any() or np.isnan(effects.between.estimate):
        return replace(result, direct=None, spillover=None, launch=None, conclusion=words.NOT_IDENTIFIED, cautions=())
    parts, untreated, step = effects.parts, effects.untreated_mean, experiment.clusters.step
    if result.readout is None and options.transform != "log1p" and untreated.is_positive(alpha):
        result = replace(result, percent_of=untreated.estimate)
    is_extrapolated = experiment.clusters.is_mixed_in(experiment.period) or experiment.exposure_gap < 1
    result = replace(
        result,
        direct=size_of(parts.direct, alpha),
        spillover=size_of(parts.spillover, alpha),
        launch=size_of(parts.launch, alpha),
        launch_standard_error=finite(parts.launch.standard_error),
        p_launch=p_value(effects.launch_distribution(options.permutations, options.seed)),
        clusters=int(np.count_nonzero(effects.sums.counts)),
        containment=experiment.containment,
        compliance=step.compliance if step else None,
        untreated_mean=finite(untreated.estimate),
        untreated_mean_margin=finite(untreated.interval(alpha)[1] - untreated.estimate),
        rests_on=words.assumptions(experiment.containment, is_extrapolated, step.compliance if step else None),
    )
    cautions = tuple(Notice(code, message, result.outcome) for code, message in _cautions(result, effects, alpha))
    return replace(result, conclusion=words.conclusion(result), cautions=cautions)


def _cautions(result: Result, effects: ClusterEffects, alpha: float) -> Iterator[tuple[str, str]]:
    """The code and the message of each reason to doubt the launch effect."""
    experiment = effects.experiment
    if effects.retention.is_nonzero(_RETENTION_LEVEL):
        yield "differential_missingness", words.UNEVEN_RETENTION
    if effects.imbalance.is_nonzero(BROKEN_RANDOMISATION_LEVEL):
        yield "randomisation", words.UNBALANCED
    if (step := experiment.clusters.step) and step.compliance is None:
        yield "unknown_compliance", words.UNKNOWN_COMPLIANCE
    elif step and step.compliance is not None and step.compliance < _GOOD_COMPLIANCE:
        yield "partial_compliance", words.partial_compliance(step.compliance)
    now, first = effects.concurrent_direct_effect, effects.earlier_direct_effect
    if now and first and combination((1, now), (-1, first)).is_nonzero(alpha):
        yield "changing_effect", words.changing_effect(result, first.estimate, now.estimate)
    if effects.leaves_leak_uncorrected:
        yield "uncorrected_leak", words.UNCORRECTED_LEAK
    elif experiment.containment is not None and experiment.containment < _GOOD_CONTAINMENT:
        uncorrected = effects.between.estimate / experiment.treated_gap
        yield "low_containment", words.low_containment(result, experiment.containment, uncorrected)
    if experiment.strata_are_arms:
        yield "strata_as_arms", words.STRATA_ARE_ARMS
    if experiment.chance_share > _MAX_CHANCE_SHARE:
        yield "chance_percentages", words.CHANCE_PERCENTAGES
    if effects.between.degrees_of_freedom < _FEW_DEGREES_OF_FREEDOM:
        yield "carried_by_few", words.few_clusters(effects.between.degrees_of_freedom)


def _with_test(result: Result, effects: ClusterEffects, options: Options) -> Result:
    """Add the test of interference: whether the spillover is zero."""
    if result.launch is None or result.spillover is None or result.spillover.low is None:
        return replace(result, reason=words.NOTHING_TO_COMPARE)
    spillover = effects.spillover_tests[0]
    exact = effects.spillover_distribution(options.permutations, options.seed)
    return replace(
        result,
        method="clusters against units, with errors by cluster",
        p_value=max(2 * _one_sided_p(spillover, np.sign(spillover.estimate)), _SMALLEST_P),
        p_clusters=None if exact is None else p_value(exact),
        z=abs(spillover.estimate) / spillover.standard_error,
        checks=(*_explanation_checks(result, effects, options.alpha), *_fault_checks(result, effects)),
        blind_spots=_blind_spots(effects, options.alpha),
    )


def _one_sided_p(value: Difference, sign: float) -> float:
    return float(stdtr(value.degrees_of_freedom, -sign * value.estimate / value.standard_error))


def _explanation_checks(result: Result, effects: ClusterEffects, alpha: float) -> Iterator[Check]:
    """Whether a direct effect that changes with time could pass for the spillover.

    The concurrent direct effect rules out a change with the date, and that on newly treated units rules out novelty.
    The test used the more precise of the two. The other rules out its own cause if it confirms the spillover.
    """
    now, first = effects.concurrent_direct_effect, effects.earlier_direct_effect
    checks = {"calendar": Check(cause="calendar", status="ruled_out", detail=words.SAME_PERIOD)}
    if first and not now:
        checks["calendar"] = Check(cause="calendar", status="open", detail=words.OTHER_PERIOD)
    if first:
        checks["carryover"] = Check(cause="carryover", status="ruled_out", detail=words.SAME_TENURE)
    elif effects.experiment.earlier != effects.experiment.untreated_periods:
        checks["carryover"] = Check(cause="carryover", status="open", detail=words.OTHER_TENURE)
    if now and first:
        tested, other = effects.spillover_tests
        sign = float(np.sign(tested.estimate))
        if _one_sided_p(other, sign) > alpha:
            cause, used, unused = ("calendar", first, now)
            if now.standard_error < first.standard_error:
                cause, used, unused = ("carryover", now, first)
            is_explained = _one_sided_p(combination((1, unused), (-1, used)), sign) < _CHANGE_LEVEL
            detail = words.unconfirmed(result, size_of(other, alpha), first.estimate, now.estimate)
            checks[cause] = Check(cause=cause, status="found" if is_explained else "open", detail=detail)
    yield from checks.values()


def _fault_checks(result: Result, effects: ClusterEffects) -> Iterator[Check]:
    faults = {caution.code: caution.message for caution in result.cautions}
    for cause, if_sound in (("randomisation", words.BALANCED), ("differential_missingness", words.EVEN_RETENTION)):
        if cause in faults:
            yield Check(cause=cause, status="found", detail=faults[cause])
        elif cause != "randomisation" or not np.isnan(effects.imbalance.estimate):
            yield Check(cause=cause, status="ruled_out", detail=if_sound)


def _blind_spots(effects: ClusterEffects, alpha: float) -> tuple[str, ...]:
    """What the test could have missed, should it find nothing."""
    parts = effects.parts
    low, high = parts.spillover.interval(alpha)
    spots = []
    if (high - low) / 2 > abs(parts.direct.estimate) / 2:
        spots.append("low_power")
    if not parts.launch.times(np.sign(parts.direct.estimate)).is_positive(alpha / 2):
        spots.append("competition")
    return tuple(spots)
