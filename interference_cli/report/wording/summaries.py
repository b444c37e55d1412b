"""The words for a verdict and its key figures, which all renderers share.

A function whose name ends in `_key` gives the legend that goes under some figures. Labelled lines are pairs of a label
and a text.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from interference_cli.core.data.summaries import LogSummary
from interference_cli.core.notice import Notice
from interference_cli.report.model import VERDICTS_BY_SEVERITY, RampSummary, ReportRecord, Result, Size
from interference_cli.report.wording.number_formats import number, probability
from interference_cli.text import counted

# The label of each `tone`, from the most serious to the least.
LABELS = {
    "interference": "evidence of interference",
    "possible": "possible interference",
    "drift_other_cause": "drift with another cause",
    "inconclusive": "cannot tell",
    "no_evidence": "no evidence of interference",
    "not_testable": "not testable",
}
_LARGE_SPILLOVER_SHARE = 0.5  # of the A/B lift: a result that leaves room for more is not shown in green
_TRANSFORM_NOTES = {
    "log1p": "Sizes are in log(1 + value), so they are not those that a platform reports.",
    "winsorize": "Sizes are of capped values, so they may be far from those that a platform reports.",
    "relative": "Sizes are in multiples of each stage's never-treated mean.",
}


def tone(result: Result) -> str:
    """Choose the key of a result's label and colour.

    Parameters
    ----------
    result
        A result that has its verdict.

    Returns
    -------
    The verdict, with two weak cases set apart: "possible" for interference that rests on a drift alone or on
    clusters with an explanation left open, and
    "inconclusive" for no evidence from a test with little or unknown power.

    Examples
    --------
    >>> tone(Result(outcome="y", test="horizontal", verdict="interference", support="drift"))
    'possible'
    """
    is_unconfirmed = result.support == "drift" or (result.support == "clusters" and result.open_causes)
    if result.verdict == "interference" and is_unconfirmed:
        return "possible"
    has_unknown_power = result.detectable_drift is None and result.test != "clusters"
    is_weak = has_unknown_power or {"low_power", "competition"} & set(result.blind_spots) or _may_spill_over(result)
    return "inconclusive" if result.verdict == "no_evidence" and is_weak else result.verdict


def label(result: Result) -> str:
    """The verdict as it is shown."""
    return LABELS[tone(result)]


def _may_spill_over(result: Result) -> bool:
    """Whether the interval of a spillover on a graph reaches a large share of the A/B lift."""
    spillover, lift = result.spillover, result.readout
    if result.clusters or spillover is None or lift is None or spillover.low is None or spillover.high is None:
        return False
    return max(-spillover.low, spillover.high) > _LARGE_SPILLOVER_SHARE * abs(lift.estimate)


def conclusion_after_advice(result: Result) -> str:
    """The result's conclusion without the sentences that its next step, which is shown above it, has too."""
    sentences = re.split(r"(?<=\.) ", result.conclusion or "")
    return " ".join(sentence for sentence in sentences if sentence not in result.next_step)


def headline(report: ReportRecord) -> tuple[str, str]:
    """The tone of the report's most serious verdict, and one sentence for it."""
    counts: Counter[str] = Counter(result.verdict for result in report.results)
    total = len(report.results)
    verdict = next(verdict for verdict in VERDICTS_BY_SEVERITY if counts[verdict])
    tones = {tone(result) for result in report.results if result.verdict == verdict}
    if verdict == "no_evidence" and counts["not_testable"]:
        tones.add("inconclusive")
    most_serious = next(key for key in LABELS if key in tones)
    sentence = "Nothing could be tested" if verdict == "not_testable" else LABELS[most_serious].capitalize()
    if most_serious == "inconclusive":
        sentence += " whether there is interference"
        counts[verdict] = sum(tone(result) == most_serious for result in report.results)
    if total > 1 and verdict != "not_testable":
        if tones == {"interference", "possible"}:
            sentence = "Evident or possible interference"
        sentence += f" in {counts[verdict]} of {total} results"
        if counts["not_testable"]:
            sentence += f"; {counts['not_testable']} could not be tested"
    return most_serious, sentence


def metric_name(outcome: str, settings: Mapping[str, Any], inputs: Sequence[RampSummary]) -> str:
    """The metric's name. The default one of logs has none of its own, so it is described."""
    definitions = {"outcome=count": "count of events", "outcome=sum:value": "sum of value"}
    if inputs and inputs[0].logs and not settings.get("metric"):
        return definitions.get(inputs[0].logs.metrics[0], outcome)
    return outcome


def title(result: Result) -> str:
    """The outcome's name, after the ramp's if it has one."""
    return result.outcome if result.ramp is None else f"{result.ramp}: {result.outcome}"


def subtitle(report: ReportRecord) -> str:
    """The command and its main settings, in one line."""
    settings = report.settings
    parts = [f"ifx {report.command}"]
    if "preset" in settings:
        parts.append(f"{settings['preset']} preset")
    elif "results" in settings:
        parts.append("saved results")
    if settings.get("transform", "none") != "none":
        parts.append(f"{settings['transform']} scale")
    if "seed" in settings:
        parts.append(f"seed {settings['seed']}")
    alpha = f"alpha {settings['alpha']:g}"
    if settings.get("look"):
        _, planned_looks = settings["look"]
        alpha += f" over {planned_looks} looks"
    return ", ".join([*parts, alpha])


def named_sizes(result: Result) -> dict[str, Size]:
    """The effects that the result has estimates of, by their labels."""
    sizes = {
        "A/B lift": result.readout,
        "Direct effect": result.direct,
        "Spillover": result.spillover,
        "Launch": result.launch,
        "Launch, two hops": result.launch_wide,
        "On controls": result.spillover_on_controls,
    }
    return {name: size for name, size in sizes.items() if size}


def size_facts(result: Result) -> list[tuple[str, str]]:
    """The estimates' assumptions and cautions, as labelled lines."""
    lines = []
    if result.rests_on:
        lines.append(("Assumes", result.rests_on))
    return lines + [("Caution", caution.message) for caution in result.cautions]


def remaining_warnings(report: ReportRecord, shown: Sequence[Result]) -> list[Notice]:
    """The report's warnings, without those that repeat a check or a caution of the `shown` results word for word."""
    printed = {(result.outcome, check.detail) for result in shown for check in result.checks}
    printed |= {(result.outcome, caution.message) for result in shown for caution in result.cautions}
    return [notice for notice in report.warnings if (notice.outcome, notice.message) not in printed]


def p_value_lines(result: Result) -> list[tuple[str, str]]:
    """Labelled lines for what the figures under a headline leave out: the p-values and any note.

    Examples
    --------
    >>> p_value_lines(Result(outcome="y", test="horizontal", p_value=0.02, p_adjusted=0.04))
    [('p-value', '0.020; adjusted 0.040')]
    """
    lines = []
    if result.p_value is not None:
        adjusted = "" if result.p_adjusted == result.p_value else f"; adjusted {probability(result.p_adjusted)}"
        lines.append(("p-value", probability(result.p_value) + adjusted))
    if result.p_clusters is not None:
        lines.append(("Exact test", f"p = {probability(result.p_clusters)}, from the units that were treated already"))
    if result.note:
        lines.append(("Note", result.note))
    return lines


def figures_key(result: Result) -> str:
    """The legend that says what the figures under a headline mean."""
    parts = []
    if result.readout:
        parts.append("The A/B lift and each difference are treatment minus control.")
    if result.percent_of and not result.clusters:
        parts.append(f"Percentages are of the control mean, {number(result.percent_of)}.")
    if result.drift:
        parts.append("Drift is how far the difference moved, among the units treated throughout.")
    return " ".join(parts)


def window_length(logs: LogSummary) -> str:
    days = logs.window_days
    return counted(int(days), "day") if days.is_integer() else counted(round(24 * days), "hour")


def scale_notes(report: ReportRecord) -> list[str]:
    """A sentence for each option that makes the estimates differ from those that an A/B platform reports."""
    notes = []
    if note := _TRANSFORM_NOTES.get(report.settings.get("transform", "none")):
        notes.append(note)
    if any(warning.code == "clusters" for warning in report.warnings):
        notes.append("In the A/B lift each cluster counts once, whatever its size, so one by unit may differ.")
    return notes


def warning_line(notice: Notice) -> str:
    """A warning as one line, which names its ramp and outcome if it has them.

    Examples
    --------
    >>> warning_line(Notice("few_units", "Only 12 units.", outcome="revenue"))
    'few_units (revenue): Only 12 units.'
    """
    about = ", ".join(name for name in (notice.ramp, notice.outcome) if name is not None)
    heading = f"{notice.code} ({about})" if about else notice.code
    return f"{heading}: {notice.message}"


def featured(report: ReportRecord, most: int) -> list[Result]:
    """The results that get a section of their own: all of them, or a screen's `most` highest-ranked tested ones."""
    if report.command != "screen":
        return list(report.results)
    return [result for result in report.results if result.p_value is not None][:most]
