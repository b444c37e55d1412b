"""The A/B lift: treatment minus control, as a platform reports it.

Under the default preset it is over the whole of the last allocation, and adjusted for covariates. Under the paper
preset it is the plain difference in the last stage, among the units that the test uses.
"""

from collections.abc import Sequence
from dataclasses import replace

from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.effects import Contrast
from interference_cli.core.estimates.lifts import estimate_lifts
from interference_cli.report.model import Result, finite, size_of, stage_of
from interference_cli.workflows.analysis import Analysis

# Percentages are given only if the control mean is this many standard errors above zero.
_MIN_CONTROL_MEAN_Z = 4
# Periods are pooled while the units that changed arm in them are at most this share of the smaller arm.
_MAX_SWITCHED_SHARE = 0.01


def with_ab_lifts(results: Sequence[Result], analysis: Analysis) -> list[Result]:
    """Add the A/B lift to each outcome's result, and estimate its stages' differences in the same way."""
    if analysis.is_paper:
        by_stage: Sequence[Sequence[Contrast]] = [effects.stages for effects in analysis.effects]
        lifts = [stages[lift_stage_of(analysis)] for stages in by_stage]
    else:
        by_stage, lifts = _adjusted_contrasts(analysis)
    return [
        _with_ab_lift(result, stages, lift, analysis)
        for result, stages, lift in zip(results, by_stage, lifts, strict=True)
    ]


def lift_stage_of(analysis: Analysis) -> int:
    """The position, among the analysed stages, of the last one that has both arms."""
    return max(index for index, stage in enumerate(analysis.stages) if 0 < analysis.census.shares[stage] < 1)


def _last_allocation(analysis: Analysis) -> range:
    """The stages of the last allocation that has both arms, since its arms were last drawn."""
    census, levels = analysis.census, analysis.allocations.levels
    first = last = analysis.stages[lift_stage_of(analysis)]
    switched = census.transitions.started + census.transitions.stopped
    allowed = _MAX_SWITCHED_SHARE * min(census.treated[last], census.present[last] - census.treated[last])
    while first and levels[first - 1] == levels[last] and 0 < census.shares[first - 1] < 1:
        if switched[first - 1 : last].sum() > allowed:
            break
        first -= 1
    return range(first, last + 1)


def _adjusted_contrasts(analysis: Analysis) -> tuple[Sequence[Sequence[Contrast]], list[Contrast]]:
    """Each outcome's comparison in every analysed stage, and its comparison over the last allocation."""
    census, periods = analysis.census, _last_allocation(analysis)
    stages = sorted({*analysis.stages, *periods})
    before_ramp = int((census.treated > 0).argmax())
    # The test's own comparisons will do if they lack no unit, and there is nothing to adjust for.
    is_plain = not (census.encoding.width or before_ramp) and all(own.units == census.units for own in analysis.effects)
    pools = [] if is_plain else [[stages.index(stage)] for stage in analysis.stages]
    if len(periods) > 1:
        pools.append([stages.index(stage) for stage in periods])
    selection = replace(analysis.selection, stages=tuple(stages))
    found = estimate_lifts(analysis.shards_with_whole_strata, selection, pools, before_ramp) if pools else []
    by_stage = [own.stages for own in analysis.effects] if is_plain else [own[: len(analysis.stages)] for own in found]
    lifts = [own[-1] for own in found] if len(periods) > 1 else [own[lift_stage_of(analysis)] for own in by_stage]
    return by_stage, _over_whole_stage(lifts, analysis)


def _over_whole_stage(in_windows: list[Contrast], analysis: Analysis) -> list[Contrast]:
    """Each outcome's comparison on all the events of the last allocation, if logs hold some that the windows skip."""
    if analysis.whole_stage is None:
        return in_windows
    shards = analysis.census.keeping_strata_whole(analysis.whole_stage)
    lifts = [lift for (lift,) in estimate_lifts(shards, replace(analysis.selection, stages=(0,)), [[0]], 0)]
    if not analysis.enrols_late:
        return lifts
    # A unit is unusually active on the visit that enrols it. The other effects, which share the lift's control mean,
    # skip that visit. So the lift keeps its percentage and takes their scale. A ratio has the same scale either way.
    ratios = {metric.name for metric in analysis.options.metric if metric.denominator}
    for number, (name, lift, windows) in enumerate(zip(analysis.options.outcome, lifts, in_windows, strict=True)):
        if name not in ratios and _has_positive_base(lift) and _has_positive_base(windows):
            lifts[number] = lift.times(windows.control_mean / lift.control_mean)
    return lifts


def _has_positive_base(lift: Contrast) -> bool:
    return bool(lift.control_mean > _MIN_CONTROL_MEAN_Z * lift.control.variance_of_mean**0.5)


def _with_ab_lift(result: Result, stages: Sequence[Contrast], lift: Contrast, analysis: Analysis) -> Result:
    """Add the A/B lift, and the control mean as the base of percentages if it is clearly positive."""
    options = analysis.options
    if analysis.selection.transforms[options.outcome.index(result.outcome)].reason:
        return result
    result = replace(
        result,
        readout=size_of(lift.difference, options.alpha),
        stages=tuple(
            stage_of(contrast, options.alpha, own.label, own.reach)
            for own, contrast in zip(result.stages, stages, strict=True)
        ),
    )
    if options.transform == "log1p" or not _has_positive_base(lift):
        return result
    _, margin = Difference(0, lift.control_standard_error, lift.difference.degrees_of_freedom).interval(options.alpha)
    return replace(result, percent_of=lift.control_mean, percent_of_margin=finite(margin))
