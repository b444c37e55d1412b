"""From evidence to result records, with their estimates, diagnostics and verdicts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.estimates.differences import Difference
from interference_cli.core.estimates.effects import Effects
from interference_cli.core.evidence import Repeats
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import rejects
from interference_cli.options.declarations import RUN_ONLY, Options, edge_names, names_for
from interference_cli.report.model import Drift, GraphResult, Histogram, Result, Spread, Stage, finite
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import cohort_gaps_of, diagnostics_of

_BINS = 40


def results_of(
    analysis: Analysis, evidence: Sequence[Repeats], graph_names: Sequence[str], alpha_each: float
) -> tuple[list[Result], list[Notice]]:
    """One result per outcome, not yet corrected for the others. `alpha_each` is what that correction will leave."""
    results, notices = [], []
    gaps = cohort_gaps_of(analysis)
    for number, (name, repeats, effects) in enumerate(
        zip(analysis.options.outcome, evidence, analysis.effects, strict=True)
    ):
        result = _tested(_described(analysis, name, effects), repeats, graph_names)
        found = diagnostics_of(analysis, result, number, gaps[number], repeats.smallest_p)
        can_reject = all(item.code != "cannot_reject" for item in found)
        notices += [Notice(item.code, item.message, name) for item in found]
        results.append(
            replace(
                result,
                diagnostics=tuple(item.code for item in found),
                other_causes=tuple(item.code for item in found if item.explains_drift),
                detectable_drift=_detectable(effects, result, alpha_each) if can_reject else None,
            )
        )
    return results, notices


def name_of(choice: Any) -> str:
    """The name of a built-in choice, or of the user's function."""
    return choice if isinstance(choice, str) else str(getattr(choice, "__name__", "custom"))


def _described(analysis: Analysis, name: str, effects: Effects) -> Result:
    alpha, labels = analysis.options.alpha, [analysis.labels[stage] for stage in analysis.stages]
    stages = []
    for stage, label in enumerate(labels):
        treated, control, difference = effects.treated[stage], effects.control[stage], effects.in_stage(stage)
        units = treated.count + control.count
        low, high = map(finite, difference.interval(alpha))
        stages.append(
            Stage(
                label=label,
                units=units,
                treated=treated.count,
                allocation=treated.count / units if units else None,
                difference_in_means=finite(difference.estimate),
                low=low,
                high=high,
                control_mean=control.mean if control.count else None,
            )
        )
    drift = None
    if effects.drift and effects.ends:
        (first, last), (low, high) = effects.ends, map(finite, effects.drift.interval(alpha))
        estimate, units = effects.drift.estimate, effects.changes[0].count
        drift = Drift(first=labels[first], last=labels[last], estimate=estimate, low=low, high=high, units=units)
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


def _tested(result: Result, repeats: Repeats, graph_names: Sequence[str]) -> Result:
    """The result with the test's own figures. Of several repeats, the median one's statistic is shown."""
    typical = repeats.typical
    if typical.reason:
        return replace(result, reason=typical.reason, sizes=typical.sizes)
    compared = graph_names if len(graph_names) > 1 else ()
    graphs = [_graph_result(name, repeats.on_graph(place)) for place, name in enumerate(compared)]
    return replace(
        result,
        observed=float(typical.main[0]),
        p_value=repeats.p_value,
        permutations=len(typical.main) - 1,
        z=typical.z,
        p_time=repeats.p_value_under("time"),
        p_role=repeats.p_value_under("role"),
        p_spillover=repeats.p_value_under("spillover"),
        sizes=typical.sizes,
        histogram=_histogram(typical.main[1:]),
        graphs=tuple(sorted(graphs, key=lambda g: (g.p_value or 2, -(g.z or 0)))),
        spread=spread_of(repeats.each(lambda item: item.p_value), repeats.rule) if repeats.rule else None,
    )


def _graph_result(name: str, repeats: Repeats) -> GraphResult:
    scores = [run.overall.z for run in repeats.runs if run.overall.reason is None]
    if not scores:
        return GraphResult(name=name, p_value=None, z=None)
    return GraphResult(name=name, p_value=repeats.p_value, z=float(np.mean(scores)))


def spread_of(p_values: Sequence[float], rule: str) -> Spread:
    median = float(np.median(p_values))
    return Spread(rule=rule, p_values=tuple(p_values), min=min(p_values), median=median, max=max(p_values))


def _histogram(null: Floats) -> Histogram | None:
    null = null[np.isfinite(null)]
    if len(null) == 0 or np.ptp(null) <= 1e-9 * np.abs(null).max():
        return None
    counts, edges = np.histogram(null, _BINS)
    return Histogram(low=float(edges[0]), high=float(edges[-1]), counts=tuple(counts.tolist()))


def _detectable(effects: Effects, result: Result, alpha: float) -> float | None:
    """The detectable drift, from the units really compared, which under the paper's preset are few of the controls."""
    if result.p_value is None or result.test != "horizontal" or effects.drift is None:
        return None
    used = [
        replace(sample, count=min(sample.count, result.sizes[size]))
        for sample, size in zip(effects.changes, ("sets", "controls"), strict=True)
    ]
    return finite(Difference.between(*used).detectable(alpha)) if min(s.count for s in used) > 1 else None


def resolution_notices(permutations: int, multiple: float, alpha: float) -> list[Notice]:
    """A notice if B is too small to reject, when corrections can multiply the smallest p-value by `multiple`."""
    if rejects(multiple / (permutations + 1), alpha):
        return []
    return [
        Notice(
            "too_few_permutations",
            f"With {permutations:,} permutations even the strongest single result cannot reach alpha {alpha:g} after "
            f"correction. Use -B {int(np.ceil(10 * multiple / alpha)) - 1}.",
        )
    ]


def settings_of(command: str, options: Options) -> dict[str, Any]:
    """The options that shape a result. Where it ran is left out: the document is the same everywhere."""
    settings = {name: getattr(options, name) for name in names_for(command) if name not in RUN_ONLY}
    for name in settings.keys() & {"statistic", "exposure"}:
        settings[name] = settings[name] and name_of(settings[name])
    if "where" in settings:
        settings["where"] = [f"{column}={value}" for column, value in options.where]
    if "edges" in settings:
        settings["edges"] = edge_names(options.edges)
    return settings
