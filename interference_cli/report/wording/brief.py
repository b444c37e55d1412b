"""The few lines that a reader needs: the verdict, why, the lift, the launch, and what to do next."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from interference_cli.report.causes import cause_for
from interference_cli.report.model import Drift, RampSummary, ReportRecord, Result, SingleTest, Size, Stage
from interference_cli.report.wording import advice, summaries
from interference_cli.report.wording.number_formats import (
    confidence,
    interval,
    number,
    probability,
    relative_interval,
    relative_size,
    sized,
)
from interference_cli.report.wording.tables import Grid
from interference_cli.text import counted, listing

_MAX_STAGES = 5  # rows of the table; a longer ramp shows its first and its last
_PEOPLE = re.compile(r"(?i)user|member|visitor|customer|buyer|distinct|anonymous|subject")
_QUESTIONS = {
    "horizontal": "Does the difference vary by stage?",
    "vertical": "Does neighbours' treatment matter?",
    "clusters": "Does the cluster's treatment matter?",
}


@dataclass(frozen=True)
class NextStep:
    """What to do, and the command to run on the same data, if there is one."""

    sentence: str
    command: Literal["design", "estimate"] | None = None


def _read(result: Result, report: ReportRecord) -> RampSummary | None:
    return next((own for own in report.inputs if own.ramp == result.ramp), None)


def _units(result: Result, report: ReportRecord) -> str:
    """What to call the units: users, if their ids are named like people's."""
    read = _read(result, report)
    return "users" if read and _PEOPLE.search(read.unit_column or "") else "units"


def _sign(size: Size | Drift | None) -> int:
    """1 or -1 if the interval is wholly on that side of zero, and otherwise 0."""
    if size is None or size.low is None or size.high is None:
        return 0
    return 1 if size.low > 0 else -1 if size.high < 0 else 0


def _may_be_taken(result: Result) -> bool:
    """Whether a real lift may have been taken from other units, as far as the data show."""
    is_measured = result.clusters is not None and _sign(result.launch) != 0
    return "competition" in result.blind_spots and _sign(result.readout) > 0 and not is_measured


def _has_grown(result: Result) -> bool:
    """Whether interference seems to raise a positive lift as the ramp grows, and not by lowering the controls."""
    is_rising = result.verdict == "interference" and _sign(result.drift) == _sign(result.readout) == 1
    return is_rising and not advice.fall_of_controls(result)


def headline(result: Result, report: ReportRecord) -> str:
    """The metric and its verdict, with the launch effect if that is what was asked for."""
    name = summaries.metric_name(result.outcome, report.settings, report.inputs)
    label, units = summaries.label(result), _units(result, report)
    if result.launch and (report.command == "estimate" or result.clusters):
        if summaries.is_launch_unclear(result):
            verdict = "" if summaries.tone(result) == "inconclusive" else f"{label}; "
            return f"{name}: {verdict}cannot tell what the launch will do"
        if summaries.tone(result) in ("inconclusive", "not_testable"):
            label += " whether there is interference" if result.p_value is not None else " for interference"
        assumed = " if nothing else moved the metric" if report.settings.get("steady") else ""
        return f"{name}: {label}; at launch {sized(result.launch, result)}{assumed}"
    if summaries.tone(result) != "inconclusive":
        return f"{name}: {label}"
    if _may_be_taken(result):
        return f"{name}: {label} whether the lift is real or taken from other {units}"
    return f"{name}: {label} whether {units} affect each other"


def figures(result: Result, report: ReportRecord, with_any_drift: bool = False) -> list[tuple[str, str]]:
    """Labelled lines for the A/B lift, what is known of the launch, and what a finding leaves open."""
    level, units = confidence(report), _units(result, report)
    lines = []
    if result.readout:
        stage = next((stage for stage in reversed(result.stages) if stage.difference_in_means is not None), None)
        share = stage and (stage.reach or stage.allocation)
        where = f" with {_percent(share)} treated" if share else ""
        if follows_plan(result, report):
            where = " in the clusters not switched on"
        lines.append(("A/B lift", _estimate(result.readout, result, level) + where))
    if launch := _launch_lines(result, level, units) if result.launch else _unknown_launch(result, units):
        lines += [("At launch", launch[0]), *(("", line) for line in launch[1:])]
    if (spillover := result.spillover_on_controls) and not result.launch:
        lines.append(("Spillover", f"{_estimate(spillover, result, level)} on controls with a treated neighbour"))
    rests_on_drift = result.reject and result.verdict != "not_testable" and result.support not in ("graph", "clusters")
    if result.drift and (rests_on_drift or with_any_drift):
        lines.append(("Drift", _drift(result.drift, result, level, units)))
    if result.verdict == "interference" and result.open_causes:
        lines.append(
            (
                "Other causes",
                f"not ruled out: {'; '.join(cause_for(code).label.lower() for code in result.open_causes)}",
            )
        )
    return lines + [("Scale", note) for note in summaries.scale_notes(report) if result.readout]


def follows_plan(result: Result, report: ReportRecord) -> bool:
    return bool(result.clusters and report.settings.get("plan"))


def _estimate(size: Size, result: Result, level: str) -> str:
    ends = "no interval" if size.low is None else f"{level} CI {relative_interval(size, result)}"
    return f"{relative_size(size, result)} ({ends})"


def _launch_lines(result: Result, level: str, units: str) -> list[str]:
    """The launch effect, and what it rests on."""
    launch, wide = result.launch, result.launch_wide
    assert launch is not None
    if result.clusters:
        lines = [f"{_estimate(launch, result, level)} from {counted(result.clusters, 'cluster')}"]
        return (
            [*lines, f"That holds only if {units} do not compete across clusters."] if _may_be_taken(result) else lines
        )
    if not result.spillover:
        return [f"{_estimate(launch, result, level)} if nothing else moved the metric"]
    if launch.low is not None and summaries.is_launch_unclear(result):
        return [f"unknown: the {level} CI from this graph is {relative_interval(wide or launch, result)}"]
    lines = [f"{_estimate(launch, result, level)} through direct neighbours"]
    if wide and wide != launch:
        lines.append(f"{_estimate(wide, result, level)} counting neighbours' neighbours too")
    return (
        [*lines, f"These hold only if {units} do not compete outside this graph."] if _may_be_taken(result) else lines
    )


def _unknown_launch(result: Result, units: str) -> list[str]:
    """What can be said of the launch without an estimate of it."""
    if result.readout is None:
        return []
    lift = relative_size(result.readout, result)
    if result.verdict == "not_testable" and result.p_value is not None:
        return ["unknown, and the A/B lift may be biased too"]
    if _has_grown(result):
        return [f"unknown. The effect grew with the ramp, so it may be above {lift}. Competition could still lower it."]
    if advice.has_faded(result):
        return [f"unknown, and likely to fall below {lift} as the effect wears off"]
    if _may_be_taken(result):
        competition = f"between 0 and {lift} if {units} compete for the same supply"
        return [f"unknown: {competition}. Other spillover could raise it or reverse it."]
    if result.reject:
        return ["unknown, since the effect is not the same at every stage"]
    return [f"not measured. It is {lift} only if {units} do not affect each other."]


def _drift(drift: Drift, result: Result, level: str, units: str) -> str:
    """The drift is among the same units, so it need not match the table, which has newly treated ones too."""
    change = f"{number(drift.estimate, signed=True)}, {level} CI {interval(drift.low, drift.high)}"
    first = next((stage.difference_in_means for stage in result.stages if stage.label == drift.first), None)
    if first is None:
        return f"{change}, in the difference for the {units} treated from the start"
    ends = f"from {number(first, signed=True)} to {number(first + drift.estimate, signed=True)}"
    return f"among only the {units} treated from the start, the difference went {ends} (a change of {change})"


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.05 <= share <= 0.99 else f"{100 * share:.3g}%"


def stage_grid(result: Result, report: ReportRecord) -> Grid:
    """A row for each allocation that has both arms, with its difference in means, and that in percent."""
    stages = [stage for stage in result.allocations or result.stages if stage.difference_in_means is not None]
    headings = [
        "Stage",
        "Treated",
        "Control mean",
        "Difference",
        *(["Lift"] if result.percent_of else []),
        f"{confidence(report)} CI",
    ]
    rows = []
    for stage in stages:
        own = _as_lift(stage, stages[-1], result)
        assert own.readout is not None
        row = [stage.label, _percent(stage.reach or stage.allocation or 0)]
        row += [number(own.percent_of or stage.control_mean), number(own.readout.estimate, signed=True)]
        if result.percent_of:
            row.append(relative_size(own.readout, own) if own.percent_of else "-")
        rows.append([*row, relative_interval(own.readout, own)])
    if len(rows) > _MAX_STAGES:
        rows[1 : 2 - _MAX_STAGES] = [[f"({len(rows) - _MAX_STAGES + 1} more)", *[""] * (len(headings) - 1)]]
    return headings, rows


def _as_lift(stage: Stage, last: Stage, result: Result) -> Result:
    """The result with this stage's difference as its A/B lift, so that both are written alike.

    A stage's control mean is taken to be as noisy, for each control, as the last one's.
    """
    if stage is last and result.allocations and result.readout:
        return result
    assert stage.difference_in_means is not None
    size = Size(estimate=stage.difference_in_means, low=stage.low, high=stage.high)
    if not (result.percent_of and stage.control_mean and stage.control_mean > 0):
        return replace(result, readout=size, percent_of=None)
    controls = (last.units - last.treated) / (stage.units - stage.treated)
    margin = (result.percent_of_margin or 0) / result.percent_of * stage.control_mean * controls**0.5
    return replace(result, readout=size, percent_of=stage.control_mean, percent_of_margin=margin)


def p_value_grid(result: Result) -> Grid:
    """A row for each test that ran, and one for their corrected p-value if that differs."""
    tests: Sequence[SingleTest | Result] = result.tests if result.tests and result.test != "clusters" else [result]
    rows = [
        [
            test.test,
            _QUESTIONS.get(test.test, ""),
            _statistic(test, result),
            probability(test.p_value),
        ]
        for test in tests
        if test.p_value is not None
    ]
    if rows and (len(rows) > 1 or probability(result.p_adjusted) != rows[0][-1]):
        rows.append(["overall", "Adjusted for multiple tests and looks", "", probability(result.p_adjusted)])
    return ["Test", "Question", "Statistic", "p-value"], rows


def _statistic(test: SingleTest | Result, result: Result) -> str:
    """A statistic's name and value. A large-sample test has only its z."""
    if test.observed is None or (test.test == result.test and not result.permutations):
        return f"z {number(result.z)}"
    return f"{test.statistic or ''} {number(test.observed)}".strip()


def adjusted_p_value(result: Result) -> str:
    return f"{probability(result.p_adjusted)}, adjusted for multiple tests"


def next_step(result: Result, report: ReportRecord) -> NextStep:
    """What to do about a result."""
    has_graph = any(read.graphs for read in report.inputs)
    measure = "make the next step a cluster experiment, which measures the launch"
    if report.command != "estimate" and report.settings.get("cluster_col") and result.p_value is None:
        return NextStep("estimate the launch effect from the clusters, which needs only one stage.", "estimate")
    if result.verdict == "not_testable" and (result.p_value is not None or not result.readout):
        if "too_few_stages" in result.diagnostics:
            return NextStep(
                "run this again after another stage. With --edges or --group-col, one that has both arms is enough."
            )
        return NextStep("fix the cause above, and run this again. Do not decide on this run.")
    if result.clusters and result.launch:
        return NextStep(_decision(result))
    if result.verdict == "drift_other_cause":
        cause = next(cause_for(check.cause) for check in result.checks if check.status == "found")
        if not _may_be_taken(result):
            return NextStep(f"{cause.advice}.")
        return NextStep(f"{cause.advice}. If a lift remains, ifx design can plan a step that measures the launch.")
    if has_graph and report.command in ("horizontal", "aggregate"):
        return NextStep("estimate the launch effect on this graph.", "estimate")
    if summaries.tone(result) == "no_evidence":
        return NextStep(
            "if units share no supply, budget or contacts, decide on the A/B lift. If they do, a ramp can miss it, and "
            "ifx design can plan a step that measures the launch."
        )
    if result.launch and (_sign(result.launch_wide or result.launch) or not summaries.is_launch_unclear(result)):
        trust = "that the graph has the links that matter" if result.spillover else "that nothing else moved the metric"
        return NextStep(f"decide on the launch effect if you trust {trust}. If not, {measure}.", "design")
    if _has_grown(result):
        return NextStep(
            f"do not forecast from the A/B lift. If its size matters, or units compete, {measure}.", "design"
        )
    if result.verdict == "interference":
        return NextStep(f"do not launch on the A/B lift alone. {measure.capitalize()}.", "design")
    return NextStep(f"{measure}.", "design")


def _decision(result: Result) -> str:
    assert result.launch is not None
    if result.launch.low is None:
        return "rerun with more clusters in each arm, since these give no interval."
    outlook = {
        1: "Launching would raise this metric.",
        -1: "Launching would lower this metric.",
        0: "Its interval includes zero. If it is too wide to decide on, extend the step once, to a fixed date.",
    }
    return f"decide on the launch effect, not on the A/B lift. {outlook[_sign(result.launch)]}"


def why(result: Result, report: ReportRecord) -> str:
    """A sentence or two under the headline."""
    sentence = advice.finding(result, report.settings["alpha"])
    if summaries.tone(result) == "no_evidence":  # which the headline has just said
        sentence = sentence.removeprefix("No evidence of interference: ")
    return sentence if result.reason else sentence[:1].upper() + sentence[1:]


def reading_line(inputs: Sequence[RampSummary]) -> str:
    """Which columns and labels were used, so that a wrong guess shows."""
    if not inputs:
        return ""
    read, parts = inputs[0], []
    if read.unit_column:
        parts.append(f"Unit: {read.unit_column}.")
    if labels := sorted({label for own in inputs for label in own.treated_labels}):
        parts.append(f"Treated label: {listing(labels)}.")
    if read.logs:
        definitions = [
            metric.partition("=")[2] if len(read.logs.metrics) == 1 else metric for metric in read.logs.metrics
        ]
        parts.append(f"Metric: {', '.join(definitions)} per {summaries.window_length(read.logs)}.")
        if read.logs.looks:
            parts.append(f"This is look {read.logs.looks[0]} of {read.logs.looks[1]}.")
    return " ".join(parts)
