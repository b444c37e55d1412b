"""From evidence to result records, with their estimates, diagnostics and verdicts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.effects import Difference, Effects
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import SPILLOVER_SHARE, Evidence, adjusted, merged, rejects, summed
from interference_cli.options import RUN_ONLY, Options, names_for
from interference_cli.report import wording
from interference_cli.report.model import Drift, GraphResult, Histogram, Result, Spread, Stage, Verdict, finite
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import cohort_gaps_of, diagnosed

_BINS = 40

Runs = Sequence[Sequence[Evidence]]  # one outcome's evidence, by repeat and graph


def results_of(
    analysis: Analysis, runs: Sequence[Runs], graph_names: Sequence[str], alpha_each: float, rule: str | None = None
) -> tuple[list[Result], list[Notice]]:
    """One result per outcome, not yet corrected for the others. `alpha_each` is what that correction will leave."""
    results, notices = [], []
    gaps = cohort_gaps_of(analysis)
    for number, (name, repeats, effects) in enumerate(
        zip(analysis.options.outcome, runs, analysis.effects, strict=True)
    ):
        overall = [summed(by_graph) for by_graph in repeats]
        result = _tested(_described(analysis, name, effects), overall, repeats, graph_names, rule)
        smallest_p = merged([1.0 if item.reason else item.smallest_p for item in overall], rule or "")
        found = diagnosed(analysis, result, number, gaps[number], smallest_p)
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


def _tested(
    result: Result, overall: Sequence[Evidence], repeats: Runs, graph_names: Sequence[str], rule: str | None
) -> Result:
    testable = sorted((item for item in overall if item.reason is None), key=lambda item: (item.p_value, -item.z))
    if not testable:
        return replace(result, reason=overall[0].reason, sizes=overall[0].sizes)
    typical = testable[len(testable) // 2]  # of several repeats, the median one is shown
    parts = {
        f"p_{name}": merged(
            [item.p_values.get(name, 1.0) if item.reason is None else 1.0 for item in overall], rule or ""
        )
        for name in typical.distributions
        if name != "auxiliary"
    }
    compared = graph_names if len(graph_names) > 1 else ()
    graphs = [_graph_result(name, [run[place] for run in repeats], rule) for place, name in enumerate(compared)]
    p_values = _p_values(overall)
    return replace(
        result,
        observed=float(typical.main[0]),
        p_value=merged(p_values, rule or ""),
        permutations=len(typical.main) - 1,
        z=typical.z,
        p_time=parts.get("p_time"),
        p_role=parts.get("p_role"),
        p_spillover=parts.get("p_spillover"),
        sizes=typical.sizes,
        histogram=_histogram(typical.main[1:]),
        graphs=tuple(sorted(graphs, key=lambda g: (g.p_value or 2, -(g.z or 0)))),
        spread=spread_of(p_values, rule) if rule else None,
    )


def _p_values(evidence: Sequence[Evidence]) -> list[float]:
    """A repeat that could not be tested counts as no evidence: dropping it would favour small values."""
    return [1.0 if item.reason else item.p_value for item in evidence]


def _graph_result(name: str, repeats: Sequence[Evidence], rule: str | None) -> GraphResult:
    scores = [item.z for item in repeats if item.reason is None]
    if not scores:
        return GraphResult(name=name, p_value=None, z=None)
    return GraphResult(name=name, p_value=merged(_p_values(repeats), rule or ""), z=float(np.mean(scores)))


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
    """From the units that the test really compared, which under the paper's preset are few of the controls."""
    if result.p_value is None or result.test != "horizontal" or effects.drift is None:
        return None
    used = [
        replace(sample, count=min(sample.count, result.sizes[size]))
        for sample, size in zip(effects.changes, ("sets", "controls"), strict=True)
    ]
    return finite(Difference.between(*used).detectable(alpha)) if min(s.count for s in used) > 1 else None


def decided(results: Sequence[Result], alpha: float, correction: str = "holm") -> list[Result]:
    """Correct across all results, and give each its verdict and next step."""
    decisions = []
    for result, p in zip(results, adjusted([result.p_value for result in results], correction), strict=True):
        verdict: Verdict = "not_testable" if p is None else "interference" if rejects(p, alpha) else "no_evidence"
        if verdict == "interference" and _has_other_cause(result, alpha):
            verdict = "drift_other_cause"
        result = replace(result, p_adjusted=p, reject=rejects(p, alpha), verdict=verdict)
        decisions.append(replace(result, next_step=wording.next_step(result)))
    return decisions


def _has_other_cause(result: Result, alpha: float) -> bool:
    if {"absent_rows", "differential_missingness"} <= set(result.diagnostics):
        return bool(result.other_causes)  # treatment decides who has a row, so not even the graph can be believed
    # At the share of alpha that each has in its row's p-value.
    confirmed = rejects(result.p_vertical, alpha / 2) or rejects(result.p_spillover, alpha * SPILLOVER_SHARE)
    return result.test == "horizontal" and bool(result.other_causes) and not confirmed


def resolution_notices(permutations: int, multiple: float, alpha: float) -> list[Notice]:
    """`multiple` is how many times the smallest p-value the corrections can make of it."""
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
        settings["edges"] = options.edge_names
    return settings
