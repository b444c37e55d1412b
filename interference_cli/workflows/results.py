"""Turning a test's evidence into `Result` records, with their estimates and diagnostics. Verdicts come later."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.estimates.effects import Effects
from interference_cli.core.evidence import Repeats
from interference_cli.core.horizontal.sensitivity import detectable_drift_ratio
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import merging_factor, rejects
from interference_cli.options.declarations import MAX_PERMUTATIONS, RUN_ONLY, Options, Test, names_for, source_names
from interference_cli.report.model import Drift, GraphResult, Histogram, Result, Spread, finite, stage_of
from interference_cli.workflows.ab_lift import with_ab_lifts
from interference_cli.workflows.allocation_lifts import with_allocation_lifts
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import Diagnosis, RampChecks
from interference_cli.workflows.loading import LoadedRamp
from interference_cli.workflows.sizes import with_effect_sizes
from interference_cli.workflows.verdicts import blind_spots

_HISTOGRAM_BINS = 40
_MIN_HISTOGRAM_RANGE = 1e-9  # relative to the values; statistics that are closer together differ only by rounding
# How many times smaller than the corrected alpha the smallest possible p-value should be, so that a result can reject
# without beating every single permutation. The first is used when ifx raises B itself, and the second in its advice.
_HEADROOM = 4
_ADVISED_HEADROOM = 10
_NO_P_VALUE = 2  # as a sort key, it comes after every p-value


def analysis_of(test: Test, loaded: LoadedRamp) -> Analysis:
    """Set up one test on a loaded ramp. Nothing is computed yet."""
    ramp = loaded.ramp
    return Analysis(
        test,
        loaded.options,
        ramp.shards,
        ramp.census,
        ramp.stages,
        loaded.exposures,
        ramp.uneven_presence,
        ramp.listed,
        ramp.traffic is not None,
        ramp.whole_stage,
    )


def results_of(
    analysis: Analysis, evidence: Sequence[Repeats], checks: RampChecks, alpha_each: float, with_sizes: bool
) -> tuple[list[Result], list[Notice]]:
    """Build one result per outcome. The p-values are not yet corrected for multiple testing.

    Parameters
    ----------
    analysis
        The test and its ramp.
    evidence
        Each outcome's runs of the test.
    checks
        The checks that all outcomes of the ramp share.
    alpha_each
        The level that one result must reach after correction. The detectable drift is computed at this level.
    with_sizes
        Whether to estimate all effect sizes, and not just the A/B lift.

    Returns
    -------
    results, notices
        The results in the order of the outcomes, and the warnings from their diagnostics.
    """
    diagnosis = Diagnosis(analysis, checks)
    results, notices = [], []
    for number, (name, repeats) in enumerate(zip(analysis.options.outcome, evidence, strict=True)):
        effects = analysis.effects[number]
        result = _with_test_figures(descriptive_result(analysis, name, effects), repeats, checks.graph_names)
        result, warnings = diagnosis.applied_to(result, number, repeats.smallest_p)
        if analysis.test == "horizontal" and result.p_value is not None:
            if "cannot_reject" not in result.diagnostics:
                result = replace(result, detectable_drift=_detectable_drift(analysis, repeats, alpha_each))
            result = replace(result, competition_drift=_competition_drift(analysis, effects))
        if result.p_value is not None:
            spots = blind_spots(result, analysis.exposures is not None, diagnosis.rules_out_competition(number))
            result = replace(result, blind_spots=spots)
        results.append(result)
        notices += warnings
    results = with_effect_sizes(results, diagnosis) if with_sizes else with_ab_lifts(results, analysis)
    return with_allocation_lifts(results, analysis), notices


def strongest_first(result: Result | GraphResult) -> tuple[float, float]:
    """A sort key that orders by p-value, breaks ties by the larger z, and puts what was not tested last."""
    return result.p_value or _NO_P_VALUE, -(result.z or 0)


def name_of(choice: Any) -> str:
    """Return the name of a built-in statistic or exposure, or of the user's function."""
    return choice if isinstance(choice, str) else str(getattr(choice, "__name__", "custom"))


def descriptive_result(analysis: Analysis, name: str, effects: Effects) -> Result:
    """Start an outcome's result with what needs no test: each stage's difference in means, and the drift."""
    alpha = analysis.options.alpha
    labels = [analysis.labels[stage] for stage in analysis.stages]
    reaches = analysis.allocations.reach[analysis.stages].tolist()
    stages = [
        stage_of(contrast, alpha, label, reach)
        for label, contrast, reach in zip(labels, effects.stages, reaches, strict=True)
    ]
    drift = None
    if effects.drift and effects.drift_stages:
        first, last = effects.drift_stages
        change = effects.drift.difference
        low, high = map(finite, change.interval(alpha))
        units, _ = effects.drift.compared_counts
        drift = Drift(first=labels[first], last=labels[last], estimate=change.estimate, low=low, high=high, units=units)
    return Result(
        outcome=name,
        test=analysis.test,
        statistic=name_of(analysis.statistic),
        preset=analysis.options.preset,
        method=analysis.method,
        permutations=analysis.options.permutations,
        units=effects.units if analysis.test == "horizontal" else analysis.shards.units,
        stages=tuple(stages),
        drift=drift,
    )


def _with_test_figures(result: Result, repeats: Repeats, graph_names: Sequence[str]) -> Result:
    """Add the test's statistic and p-values to a result. Of several repeats, the median one's statistic is shown."""
    typical = repeats.median_run
    if typical.reason:
        return replace(result, reason=typical.reason, sizes=typical.sizes)
    graphs = []
    if len(graph_names) > 1:
        graphs = [_graph_result(name, repeats.on_graph(index)) for index, name in enumerate(graph_names)]
    observed, permuted = typical.main[0], typical.main[1:]
    return replace(
        result,
        observed=float(observed),
        p_value=repeats.p_value,
        permutations=len(permuted),
        z=typical.z,
        p_time=repeats.p_value_under("time"),
        p_role=repeats.p_value_under("role"),
        p_spillover=repeats.p_value_under("spillover"),
        sizes=typical.sizes,
        histogram=_histogram(permuted),
        graphs=tuple(sorted(graphs, key=strongest_first)),
        spread=spread_of(repeats.p_values_by_run(lambda item: item.p_value), repeats.rule) if repeats.rule else None,
    )


def _graph_result(name: str, repeats: Repeats) -> GraphResult:
    """One graph's own p-value, and its mean z over the repeats that could be tested."""
    scores = [run.overall.z for run in repeats.runs if run.overall.reason is None]
    if not scores:
        return GraphResult(name=name, p_value=None, z=None)
    return GraphResult(name=name, p_value=repeats.p_value, z=float(np.mean(scores)))


def spread_of(p_values: Sequence[float], rule: str) -> Spread:
    """Summarise the p-values that `rule` merges into one.

    Examples
    --------
    >>> spread_of([0.3, 0.1, 0.2], "mean")
    Spread(rule='mean', p_values=(0.3, 0.1, 0.2), min=0.1, median=0.2, max=0.3)
    """
    median = float(np.median(p_values))
    return Spread(rule=rule, p_values=tuple(p_values), min=min(p_values), median=median, max=max(p_values))


def _histogram(null: Floats) -> Histogram | None:
    """The histogram of the permuted statistics, or None if they do not vary."""
    null = null[np.isfinite(null)]
    if len(null) == 0 or np.ptp(null) <= _MIN_HISTOGRAM_RANGE * np.abs(null).max():
        return None
    counts, edges = np.histogram(null, _HISTOGRAM_BINS)
    return Histogram(low=float(edges[0]), high=float(edges[-1]), counts=tuple(counts.tolist()))


def _detectable_drift(analysis: Analysis, repeats: Repeats, alpha: float) -> float | None:
    """The minimum detectable drift at 80% power, or None if the statistic's power does not follow from `trend`'s."""
    stage_count = len(analysis.stages)
    drift_at = repeats.runs[0].detectable
    like_trend = analysis.statistic == "trend" or (analysis.statistic in ("did", "adjusted-did") and stage_count == 2)
    if drift_at is None or not (like_trend or analysis.statistic == "anova"):
        return None
    alpha /= merging_factor(len(repeats.runs), repeats.rule or "")
    if analysis.statistic == "anova":
        terms = stage_count - 1
        if analysis.exposures is not None:
            terms += 2  # the exposures of the treated unit and of its controls
        drift = drift_at(alpha)
        return drift * detectable_drift_ratio(terms, alpha) if drift else drift
    if analysis.exposures and analysis.statistic == "trend":
        alpha /= 2  # with a graph, `trend` tries both the allocation and the exposure
    return drift_at(alpha)


def _competition_drift(analysis: Analysis, effects: Effects) -> float | None:
    """The drift that there would be if the whole lift were taken from other units. None without a relative lift.

    Suppose that units share a fixed total, and a treated unit gets 1 + lift times a control's share. At allocation a,
    the control mean is then in proportion to 1 / (1 + lift * a), and the effect is lift times that mean. The drift is
    the effect at the highest allocation minus that at the lowest.
    """
    if analysis.options.transform in ("relative", "log1p"):
        return 0.0  # competition leaves the relative lift alone
    lift = effects.lift
    levels = analysis.levels
    if not lift > -1 or not np.ptp(levels):
        return None
    control_mean_at_lowest = effects.stages[int(levels.argmin())].control_mean
    return finite(lift * control_mean_at_lowest * ((1 + lift * levels.min()) / (1 + lift * levels.max()) - 1))


def enough_permutations(correction_factor: float, alpha: float) -> int:
    """Return a number of permutations whose smallest p-value, times `correction_factor`, is well under `alpha`.

    Examples
    --------
    >>> enough_permutations(500, 0.05)
    39999
    """
    return min(MAX_PERMUTATIONS, math.ceil(_HEADROOM * correction_factor / alpha) - 1)


def resolution_notices(permutations: int, correction_factor: float, alpha: float) -> list[Notice]:
    """Warn if there are too few permutations for any result to be significant.

    Parameters
    ----------
    permutations
        Their number B. The smallest possible p-value is 1 / (B + 1).
    correction_factor
        What the corrections for outcomes, repeats and looks multiply the smallest p-value by.
    alpha
        The significance level.

    Returns
    -------
    list of Notice
        One warning that says how many permutations to use, or none.

    Examples
    --------
    >>> [notice.code for notice in resolution_notices(19, 2, 0.05)]
    ['too_few_permutations']
    """
    if rejects(correction_factor / (permutations + 1), alpha):
        return []
    return [
        Notice(
            "too_few_permutations",
            f"With {permutations:,} permutations even the strongest single result cannot reach alpha {alpha:g} after "
            f"correction. Use -B {int(np.ceil(_ADVISED_HEADROOM * correction_factor / alpha)) - 1}.",
        )
    ]


def settings_of(command: str, options: Options) -> dict[str, Any]:
    """Return the options that shape a command's result, by name and in a form that JSON can hold.

    Options about where the work runs are left out, so that the document is the same on every machine. Tables and
    functions are replaced by their names.
    """
    settings = {name: getattr(options, name) for name in names_for(command) if name not in RUN_ONLY}
    for name in settings.keys() & {"statistic", "exposure"}:
        if settings[name]:
            settings[name] = name_of(settings[name])
    for name in settings.keys() & {"treated", "control"}:
        if settings[name] and len(settings[name]) == 1:  # a single label is written without a list
            settings[name] = settings[name][0]
    if "where" in settings:
        settings["columns"] = [f"{table}={','.join(names)}" for table, names in options.columns]
        settings["where"] = [f"{column}={value}" for column, value in options.where]
    if "assignments" in settings:
        settings |= {name: source_names(settings[name], "table") for name in ("assignments", "events", "attributes")}
        settings["metric"] = [str(metric) for metric in options.metric]
        settings["bucketing"] = options.bucketing and str(options.bucketing)
        if options.schedule:
            settings["schedule"] = [str(step) for step in options.schedule]
    if settings.get("plan") is not None:
        (settings["plan"],) = source_names([options.plan], "table")
    if "edges" in settings:
        settings["edges"] = source_names(options.edges)
    return settings
