"""The rules that lead from p-values and checks to verdicts, and from verdicts to a gate's exit code.

`cause_checks` has given each cause a status, and its record in `report.causes` says which findings it is relevant to.
The verdict is the first of these that applies:

1. `not_testable`, if there is no p-value or a relevant fault was found.
2. `no_evidence`, if the corrected p-value is above alpha.
3. `drift_other_cause`, if a relevant explanation was found.
4. `interference`. A cause that is still open does not prevent it, so the gate fails closed.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from interference_cli.core.evidence import SPILLOVER_SHARE
from interference_cli.core.pvalues import adjusted_p_values, rejects
from interference_cli.report.causes import CAUSES, cause_for
from interference_cli.report.documents import Report
from interference_cli.report.model import Check, Result, Support
from interference_cli.report.wording import advice, cause_details, summaries

# A test has low power if it could miss a drift of half the effect, unless that is small beside the metric itself.
_LOW_POWER_EFFECT_SHARE = 0.5
_LOW_POWER_MEAN_SHARE = 0.01


def with_verdicts(
    results: Sequence[Result], alpha: float, correction: str = "holm", look_cost: int = 1
) -> list[Result]:
    """Correct the results for multiple testing, and give each its verdict and advice.

    Parameters
    ----------
    results
        The whole family of results, with their p-values and checks.
    alpha
        The significance level.
    correction
        "holm", or "bh" for Benjamini and Hochberg's.
    look_cost
        The factor on each p-value that pays for repeated looks at a running ramp.

    Returns
    -------
    The results in the same order. Each keeps only the checks that are relevant to its verdict.

    Examples
    --------
    >>> results = [Result(outcome="y", test="horizontal", p_value=p) for p in (0.01, 0.4, None)]
    >>> [(result.p_adjusted, result.verdict) for result in with_verdicts(results, 0.05)]
    [(0.02, 'interference'), (0.4, 'no_evidence'), (None, 'not_testable')]
    """
    judged = []
    corrected = adjusted_p_values([result.p_value for result in results], correction)
    for result, p in zip(results, corrected, strict=True):
        if p is not None:
            p = min(1.0, p * look_cost)
        result = _with_verdict(replace(result, p_adjusted=p, reject=rejects(p, alpha)), alpha / look_cost)
        step, note = advice.next_step(result, alpha), advice.disagreement(result, alpha)
        judged.append(replace(result, verdict_label=summaries.label(result), next_step=step, note=note))
    return judged


def _with_verdict(result: Result, alpha: float) -> Result:
    if result.p_value is None:
        spots = ("competition",) if result.readout and result.test != "clusters" else ()
        return replace(result, verdict="not_testable", checks=(), blind_spots=spots)
    on_graph = result.reject and _rests_on_graph(result, alpha)
    checks = _relevant_checks(result, on_graph)
    result = replace(result, checks=checks, reason=None, support=None, open_causes=())

    # The other blind spots describe only a test that found nothing. A test by cluster measures competition itself.
    lasting_spots = ("competition",) if "competition" in result.blind_spots and result.test != "clusters" else ()
    fault_checks = tuple(check for check in checks if cause_for(check.cause).role == "voids_test")
    for check in fault_checks:
        if check.status == "found":
            reason = advice.reason_not_testable(check)
            return replace(
                _without_estimates(result),
                verdict="not_testable",
                reason=reason,
                checks=fault_checks,
                blind_spots=lasting_spots,
            )
    if not result.reject:
        return replace(result, verdict="no_evidence")
    open_causes = tuple(check.cause for check in checks if check.status == "open")
    result = replace(result, open_causes=open_causes, blind_spots=lasting_spots)
    if any(check.status == "found" for check in checks):
        return replace(result, verdict="drift_other_cause")
    return replace(result, verdict="interference", support=_support(result, on_graph))


def _without_estimates(result: Result) -> Result:
    """Drop the estimates of a launch, which rest on the same randomisation as the voided test."""
    return replace(
        result,
        direct=None,
        spillover=None,
        launch=None,
        launch_wide=None,
        spillover_on_controls=None,
        gap_at_launch=None,
        untreated_mean=None,
        conclusion=None,
        rests_on=None,
        cautions=(),
        by_exposure=(),
        launch_standard_error=None,
        untreated_mean_margin=None,
        p_launch=None,
    )


def _support(result: Result, on_graph: bool) -> Support:
    """The strongest kind of evidence that a finding of interference has."""
    if result.test == "clusters":
        return "clusters"
    if on_graph:
        return "graph"
    if any(check.cause == "calendar" and check.status == "ruled_out" for check in result.checks):
        return "steps"
    return "drift"


def _rests_on_graph(result: Result, alpha: float) -> bool:
    """Whether outcomes follow neighbours' treatment, at the share of alpha that this test has in the p-value."""
    confirmed = rejects(result.p_vertical, alpha / 2) or rejects(result.p_spillover, alpha * SPILLOVER_SHARE)
    is_large_sample = result.test == "vertical" and not result.permutations
    if is_large_sample and len({stage.reach for stage in result.stages}) > 1:
        return confirmed or rejects(result.p_spillover, alpha)  # this test may have seen a drift alone
    return result.test == "vertical" or confirmed


def _relevant_checks(result: Result, on_graph: bool) -> tuple[Check, ...]:
    """The checklist for this kind of result: no finding, a finding on the graph, or a drift."""
    measured = {check.cause: check for check in result.checks}
    if result.test == "clusters":  # its faults also void the launch effect, which is given whatever the verdict
        return tuple(c for c in result.checks if result.reject or cause_for(c.cause).role == "voids_test")
    if not result.reject:
        return tuple(
            measured[code] for code, cause in CAUSES.items() if cause.matters_without_rejection and code in measured
        )
    rows = {}
    if on_graph:
        # Neighbours' treatment is random, so few causes can mimic its effect.
        for code, cause in CAUSES.items():
            if cause.can_mimic_graph_finding and code in measured:
                rows[code] = measured[code]
            elif cause.can_mimic_graph_finding and cause.always_listed:
                rows[code] = Check(cause=code, status="open", detail=cause_details.NOT_MEASURED)
            elif cause.always_listed:
                rows[code] = Check(cause=code, status="ruled_out", detail=cause_details.CANNOT_MIMIC_GRAPH)
        return tuple(rows.values())
    # Where the allocation never changes, there is no drift with it for the other causes to explain.
    if "same_allocation" not in measured:
        for code, cause in CAUSES.items():
            if cause.always_listed:
                rows[code] = Check(cause=code, status="open", detail=cause_details.NOT_MEASURED)
    rows.update(measured)
    return tuple(check for code, check in rows.items() if cause_for(code).can_mimic_drift)


def blind_spots(result: Result, has_graph: bool, competition_is_ruled_out: bool = False) -> tuple[str, ...]:
    """List what a test could have missed.

    Parameters
    ----------
    result
        A result with its `detectable_drift`, if the test is horizontal.
    has_graph
        Whether a graph was tested too.
    competition_is_ruled_out
        Whether the data show that the lift is not taken from other units.

    Returns
    -------
    Those of "low_power", "competition" and "even_spillover" that apply.

    Examples
    --------
    >>> blind_spots(Result(outcome="y", test="horizontal"), has_graph=False)
    ('low_power', 'competition', 'even_spillover')
    """
    effect = max((abs(stage.difference_in_means or 0) for stage in result.stages), default=0)
    control_mean = max((abs(stage.control_mean or 0) for stage in result.stages), default=0)
    detectable = math.inf if result.detectable_drift is None else result.detectable_drift
    spots = []
    if result.test == "horizontal" and detectable > max(
        effect * _LOW_POWER_EFFECT_SHARE, control_mean * _LOW_POWER_MEAN_SHARE
    ):
        spots.append("low_power")
    if not competition_is_ruled_out:
        spots.append("competition")
    if not has_graph:
        spots.append("even_spillover")
    return tuple(spots)


def raises_alarm(report: Report, strict: bool) -> bool:
    """Whether a gate must exit 5. Only `screen`, and only if not `strict`, lets another cause excuse a rejection."""
    if report.command == "screen" and not strict:
        return any(result.verdict == "interference" for result in report.results)
    return any(result.reject for result in report.results)


def untestable_results(report: Report) -> list[Result]:
    """The untestable results that keep a gate from passing: all of them in `screen`, and elsewhere the voided tests."""
    untestable = [result for result in report.results if result.verdict == "not_testable"]
    if report.command == "screen":
        return untestable
    return [result for result in untestable if result.p_value is not None]


def is_powerless(report: Report) -> bool:
    """Whether a gate must not pass because a test could not have rejected: any test in `screen`, and elsewhere all."""
    if any(notice.code == "too_few_permutations" for notice in report.warnings):
        return True
    cannot_reject = ["cannot_reject" in result.diagnostics for result in report.results if result.p_value is not None]
    return any(cannot_reject) if report.command == "screen" else all(cannot_reject)
