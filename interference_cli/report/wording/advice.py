"""A verdict in words: what was found, what it rests on, and what to do next."""

from interference_cli.core.pvalues import rejects
from interference_cli.report.causes import Cause, cause_for
from interference_cli.report.model import Check, Result, intervals_are_disjoint
from interference_cli.report.wording import cluster_results, summaries
from interference_cli.report.wording.number_formats import number, percentage, relative_interval

DESIGN_STEP = (
    "To measure the launch, run `ifx design`: it plans a step in which half of the clusters go to 100%. It finds them "
    "from --item-col, --peer-col, --edges or --group-col."
)
_MIN_FALL = 0.02  # of the control mean; a smaller fall is not worth a sentence
_SAMPLE_RATIO = "the sample ratio mismatch"


def next_step(result: Result, alpha: float) -> str:
    """Word a verdict and the advice that follows from it.

    Parameters
    ----------
    result
        A result that has its verdict.
    alpha
        The significance level, to tell whether only the correction prevented a finding.

    Returns
    -------
    A few sentences.

    Examples
    --------
    >>> next_step(Result(outcome="y", test="horizontal", reason="the outcome is constant"), 0.05)
    'Not testable: the outcome is constant.'
    """
    if result.verdict == "not_testable":
        advice = f"Not testable: {(result.reason or '').rstrip('.')}."
        if result.p_value is not None:  # the test is void, and the fault must be fixed before anything else
            return advice
    elif result.test == "clusters":
        return f"{_opened(result, alpha)} Decide on the launch effect, and not on the A/B lift."
    elif result.verdict == "drift_other_cause":
        advice = f"{finding(result, alpha)[:-1]}: {_found_causes(result)[0].advice}."
    elif result.verdict == "interference":
        advice = _opened(result, alpha) + _interference_advice(result)
    else:
        advice = finding(result, alpha) + _no_evidence_advice(result)
    may_compete = "competition" in result.blind_spots
    if may_compete:
        advice += f" {competition_caveat(result)}"
    if (may_compete or result.verdict == "interference") and not result.clusters:
        advice += f" {DESIGN_STEP}"
    return advice


def finding(result: Result, alpha: float) -> str:
    """What was found, in a sentence or two that go under the verdict."""
    if result.verdict == "not_testable":
        reason = (result.reason or "").rstrip(".")
        return f"{reason if ': ' in reason else reason[:1].upper() + reason[1:]}."  # it may begin with a file's name
    if result.test == "clusters":
        return cluster_results.finding(result)
    if has_faded(result):
        return "The effect wears off the longer a unit is treated. That novelty effect accounts for its change."
    if result.verdict == "drift_other_cause":
        names = " or ".join(cause.phrase or cause.label.lower() for cause in _found_causes(result))
        return f"The effect changed between stages, but {names} accounts for it."
    if result.verdict == "no_evidence":
        return _no_evidence_finding(result, alpha)
    if result.support == "graph":
        verb, lift, launch = "may misjudge", result.readout, result.launch
        if lift and launch and lift.estimate > 0 and intervals_are_disjoint(lift, launch):
            verb = "understates" if launch.estimate > lift.estimate else "overstates"
        return f"Outcomes depend on neighbours' treatment, so the A/B lift {verb} the launch."
    if fall := fall_of_controls(result):
        also = " and the absolute difference shrank, even if the percent lift did not" if _has_shrunk(result) else ""
        return (
            f"As the ramp grew, the control mean fell by {fall:.0%}{also}. The treated may be taking from the controls."
        )
    if result.support == "steps":
        return "The effect jumps when more units are treated, so the A/B lift may misjudge the launch."
    return "The effect changed between stages, so the A/B lift may misjudge the launch."


def has_faded(result: Result) -> bool:
    """Whether a novelty effect alone explains why a positive effect shrank."""
    is_novelty = result.verdict == "drift_other_cause" and [own.code for own in _found_causes(result)] == ["carryover"]
    return is_novelty and _has_shrunk(result)


def _has_shrunk(result: Result) -> bool:
    return bool(result.drift and result.readout and result.drift.estimate < 0 < result.readout.estimate)


def fall_of_controls(result: Result) -> float | None:
    """The share by which the control mean fell over the ramp, if it did so clearly under a positive lift."""
    means = [stage.control_mean for stage in result.allocations or result.stages if stage.control_mean is not None]
    reaches = [stage.reach or 0 for stage in result.stages]
    is_positive = result.readout and result.readout.estimate > 0
    if not (is_positive and result.percent_of and means and means[0] > 0 and reaches[0] < reaches[-1]):
        return None
    fall = 1 - means[-1] / means[0]
    return fall if fall > max(_MIN_FALL, 2 * (result.percent_of_margin or 0) / result.percent_of) else None


def _opened(result: Result, alpha: float) -> str:
    """The finding, after its verdict if it does not name that itself."""
    sentence = finding(result, alpha)
    if result.verdict != "interference":
        return sentence
    return f"{summaries.label(result).capitalize()}: {sentence[:1].lower()}{sentence[1:]}"


def _found_causes(result: Result) -> list[Cause]:
    return [cause_for(check.cause) for check in result.checks if check.status == "found"]


def competition_caveat(result: Result) -> str:
    """What the blind spot `competition` means for the launch, given what the result's own launch effect allows for."""
    if result.launch is None:
        where = "If units compete"
    elif result.clusters:
        where = "If units compete across clusters"
    elif result.spillover:
        where = "If units compete outside this graph"
    else:
        where = "If something else moved the metric and units compete"
    return (
        f"{where}, which these data cannot rule out, the launch may be anywhere between zero and the A/B lift. "
        "Congestion could even reverse it."
    )


def _interference_advice(result: Result) -> str:
    advice = ""
    if result.support == "drift":
        graph = "another graph" if result.p_spillover is not None or result.p_vertical is not None else "a graph"
        advice = f" That alone is no proof: test with {graph}, or over more periods of each allocation."
    if caveats := _caveats(result):
        advice += f" But first look into {' and '.join(caveats)}."
    return advice


def _caveats(result: Result) -> list[str]:
    """What the reader should look into before acting on a finding."""
    caveats = []
    if "sample_ratio" in result.diagnostics:
        caveats.append(_SAMPLE_RATIO)
    if "arms_swapped" in result.diagnostics:
        caveats.append("the arms, which look swapped")
    caveats += [cause.caveat for cause in map(cause_for, result.open_causes) if cause.caveat]
    if "heavy_tail" in result.diagnostics and result.support != "graph":
        caveats.append("the outliers")
    if result.support == "steps" and "scale_shift" in result.open_causes:
        caveats.append("whether demand stepped on the same dates")
    return caveats


def _no_evidence_finding(result: Result, alpha: float) -> str:
    if "cannot_reject" in result.diagnostics:
        return "No evidence of interference: with these data and permutations, the test could not have given any."
    if rejects(min(filter(None, (result.p_value, result.p_horizontal, result.p_vertical))), alpha):
        return "No evidence of interference, once the p-value is corrected for several tests or looks."
    if "low_power" in result.blind_spots and result.detectable_drift is not None:
        return f"No evidence of interference, but the test had little power: {_minimum_detectable(result)}."
    if result.test == "vertical" and result.p_horizontal is None:
        seen = "the test found no spillover from neighbours"
    elif "even_spillover" in result.blind_spots:
        seen = "no change in the effect was seen"
        if result.detectable_drift is not None and "competition" not in result.blind_spots:
            seen += f", and {_minimum_detectable(result)}"
    else:
        seen = "no drift or spillover was seen"
    if "competition" in result.blind_spots:
        return f"No evidence of interference: {seen}. But competition between units need not show in a ramp like this."
    if summaries.tone(result) == "inconclusive" and result.spillover and result.spillover.low is not None:
        return f"No evidence of interference, but the spillover could be {relative_interval(result.spillover, result)}."
    return f"No evidence of interference: {seen}."


def _minimum_detectable(result: Result) -> str:
    if result.percent_of:
        points = percentage(result.detectable_drift, result.percent_of).strip("+%")
        return f"the minimum detectable change in the lift is {points} percentage points"
    return f"the minimum detectable change in the effect is {number(result.detectable_drift)}"


def _no_evidence_advice(result: Result) -> str:
    if "cannot_reject" in result.diagnostics:
        return ""
    advice = f" It would likely have missed {'; or '.join(_missable(result))}."
    if result.spillover and result.spillover.low is not None:
        advice += f" The spillover on this graph may be {relative_interval(result.spillover, result)}."
        if result.spillover.low * (result.spillover.high or 0) > 0:
            advice += " That leaves out zero, but it is a model's estimate, which the test does not confirm."
    if "sample_ratio" in result.diagnostics:
        advice += f" Look into {_SAMPLE_RATIO} before reading the test."
    return advice


def _missable(result: Result) -> list[str]:
    """The kinds of interference that the test would probably not have detected."""
    kinds = []
    if result.detectable_drift is not None and "low_power" not in result.blind_spots:  # or the finding says it
        drift = f"a drift under about {number(result.detectable_drift)}"
        if result.percent_of:
            drift += f" ({percentage(result.detectable_drift, result.percent_of).lstrip('+')} of the control mean)"
        kinds.append(drift)
    if "even_spillover" in result.blind_spots:
        kinds.append("a spillover that reaches both arms alike (that takes a graph)")
    elif result.spillover and result.spillover.low is not None:
        kinds.append("a spillover that follows other links")
    else:
        kinds.append("a spillover that follows other links, and may have missed a large one along this graph")
    return kinds


def reason_not_testable(check: Check) -> str:
    """A found fault's detail and its cause's advice, worded to follow "Not testable: "."""
    reason = check.detail[:1].lower() + check.detail[1:]
    if advice := cause_for(check.cause).advice:
        reason += f" {advice[:1].upper()}{advice[1:]}."
    return reason


def disagreement(result: Result, alpha: float) -> str | None:
    """A sentence on why the drift's interval and the test disagree, if they do."""
    drift = result.drift
    if result.p_value is None or drift is None or drift.low is None or drift.high is None:
        return None
    excludes_zero = not drift.low <= 0 <= drift.high
    if excludes_zero == result.reject:
        return None
    if result.reject and (result.support == "graph" or result.test == "vertical"):
        why = "the test found its evidence on the graph, which needs no drift"
    elif not result.reject and rejects(result.p_value, alpha):
        why = "only the p-value is corrected for the other results or looks"
    elif not result.reject and (result.test == "vertical" and result.p_horizontal is None):
        why = "the vertical test asks about neighbours, and not about a drift"
    elif not result.reject and rejects(result.p_horizontal, alpha):
        why = "the p-value pays for having run two tests"
    elif "heavy_tail" in result.diagnostics:
        why = "outliers make the interval unreliable, so go by the p-value"
    elif not result.reject and result.spread:
        why = "merging the repeats' p-values is cautious"
    elif not result.reject and result.preset == "paper":
        why = "the paper's test uses only some of the controls, and the interval all of them"
    elif len(result.stages) > 2:
        why = f"the test weighs all {len(result.stages)} stages, and the interval only the first and the last"
    else:
        why = "the interval is approximate and uses no covariates or graph, so go by the exact p-value"
    sides = "leaves out zero, yet the test does not reject" if excludes_zero else "covers zero, yet the test rejects"
    return f"The drift's interval {sides}: {why}."
