"""The rules that turn a p-value into a verdict, and verdicts into a gate's decision.

`report.wording` only puts them into words.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

from interference_cli.core.checks.cohorts import CohortGap
from interference_cli.core.checks.diagnostics import Diagnostic
from interference_cli.core.estimates.effects import Effects
from interference_cli.core.evidence import SPILLOVER_SHARE
from interference_cli.core.pvalues import adjusted_p_values, rejects
from interference_cli.report import wording
from interference_cli.report.model import Report, Result, Verdict


def with_verdicts(results: Sequence[Result], alpha: float, correction: str = "holm") -> list[Result]:
    """The results corrected for each other, each with its verdict and next step."""
    decisions = []
    for result, p in zip(results, adjusted_p_values([result.p_value for result in results], correction), strict=True):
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


def raises_alarm(report: Report, strict: bool) -> bool:
    """Whether a gate must fail. Only `screen` excuses a drift with another cause."""
    excuses = report.command == "screen" and not strict
    alarms = ("interference",) if excuses else ("interference", "drift_other_cause")
    return any(result.verdict in alarms for result in report.results)


def is_powerless(report: Report) -> bool:
    """Whether a gate could not have failed, and so must not pass."""
    unable = ["cannot_reject" in result.diagnostics for result in report.results if result.p_value is not None]
    too_few = any(notice.code == "too_few_permutations" for notice in report.warnings)
    return too_few or (any(unable) if report.command == "screen" else all(unable))


def carryover(effects: Effects, gap: CohortGap | None, drifted: bool, labels: Sequence[str]) -> Diagnostic | None:
    """If wearing off (or building up) is the whole drift, the cohorts' gap equals the drift."""
    if gap is None:
        return None
    drift = effects.drift.estimate if effects.drift else 0.0
    along = gap.p_above if drift > 0 else gap.p_below
    large_enough = abs(gap.estimate) + 2 * gap.standard_error >= abs(drift) / 2
    explains = drifted and drift != 0 and along <= 0.05 and large_enough
    if not explains and gap.p_value > 0.01:
        return None
    meaning = "Novelty or learning may explain the drift." if explains else "The effect depends on time in treatment."
    return Diagnostic(
        "carryover",
        f"In stage {labels[gap.stage]}, units treated earlier differ from newly treated ones by {gap.estimate:+.3g} "
        f"({f'one-sided p = {along:.3g}' if explains else f'p = {gap.p_value:.3g}'}). {meaning}",
        explains,
    )


def scale_shift(steps: Sequence[Effects], labels: Sequence[str]) -> Diagnostic | None:
    """`steps` compare pairs of stages. Some pair must change scale, and none may drift on the relative scale."""
    usable = [step for step in steps if _is_positive(step)]
    shifted = next((step for step in usable if _changes_scale(step)), None)
    if shifted is None or shifted.ends is None or any(map(_drifts_relatively, usable)):
        return None
    first, last = (labels[stage] for stage in shifted.ends)
    return Diagnostic(
        "scale_shift",
        f"Never-treated outcomes scale by {math.exp(shifted.never.log_growth()[0]):.3g} from stage {first} to {last}, "
        "more than competition for a fixed budget explains, and the relative lift holds still. Stages of different "
        "length do this. Compare equal windows, or use --transform relative.",
        explains_drift=True,
    )


def _is_positive(step: Effects) -> bool:
    cohorts = step.always, step.never, step.everyone
    return all(sample.mean > 0 and sample.variance > 0 for cohort in cohorts for sample in (cohort.first, cohort.last))


def _changes_scale(step: Effects) -> bool:
    """Competition for a fixed budget moves the never-treated mean one way and the overall mean the other, or not at
    all. A change of scale moves both the same way, and the spread with them."""
    (level, level_variance), (overall, overall_variance) = step.never.log_growth(), step.everyone.log_growth()
    both_moved = level * overall > 0 and level**2 > 9 * level_variance and overall**2 > 9 * overall_variance
    if not both_moved or step.drift is None or step.ends is None:
        return False
    # Counts spread as the root of their mean, and rates more slowly still. An added constant changes nothing.
    spread_follows = math.log(step.never.last.variance / step.never.first.variance) / 2 / level >= 0.2
    lifts = [step.in_stage(k).estimate / (step.control[k].mean or math.nan) for k in step.ends]
    weights = [step.treated[k].count for k in step.ends]
    lift = sum(value * weight for value, weight in zip(lifts, weights, strict=True)) / sum(weights)
    # A steady lift must account for a good part of the drift, or any small shift would excuse any drift.
    return spread_follows and step.drift.estimate != 0 and lift * step.never.change.mean / step.drift.estimate >= 0.4


def _drifts_relatively(step: Effects) -> bool:
    (treated, treated_variance), (never, never_variance) = step.always.log_growth(), step.never.log_growth()
    return (treated - never) ** 2 > NormalDist().inv_cdf(0.995) ** 2 * (treated_variance + never_variance)


def same_allocation(sets_across_allocations: int) -> Diagnostic | None:
    if sets_across_allocations:
        return None
    message = "The compared units are treated only in stages of one allocation, so any drift is one over time."
    return Diagnostic("same_allocation", message, explains_drift=True)
