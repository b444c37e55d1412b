"""The tables that all renderers share, as headings and rows of text, and the legends (keys) that go under them."""

from interference_cli.report.causes import cause_for
from interference_cli.report.model import Check, ReportRecord, Result, Size, intervals_are_disjoint
from interference_cli.report.wording.number_formats import (
    interval,
    number,
    percentage,
    probability,
    relative_interval,
    relative_size,
)
from interference_cli.report.wording.summaries import is_launch_unclear, label, named_sizes, scale_notes

# The columns that are aligned to the left.
TEXT_COLUMNS = ("Effect", "Explanation", "Status", "Why", "Stage", "Ramp", "Metric", "Verdict", "Test", "Question")
# A control mean this far from the untreated one changes the launch's percentage enough to say so.
_MIN_CONTROL_SHIFT = 0.05
_MIN_REACH_GAP = 0.1  # the reach gets a column if it differs from a stage's allocation by over this share

Grid = tuple[list[str], list[list[str]]]  # headings and rows


def stage_grid(result: Result, level: str) -> Grid:
    """A row for each stage, with its counts and its difference in means. `level` is the intervals', such as "95%"."""
    with_reach = any(
        abs(stage.reach / stage.allocation - 1) > _MIN_REACH_GAP
        for stage in result.stages
        if stage.reach and stage.allocation
    )
    headings = ["Stage", "Allocation"]
    if with_reach:
        headings.append("Reach")
    headings += ["Units", "Treated", "Difference", f"{level} CI"]
    rows = []
    for stage in result.stages:
        row = [stage.label, _share(stage.allocation)]
        if with_reach:
            row.append(_share(stage.reach))
        row += [f"{stage.units:,}", f"{stage.treated:,}"]
        row += [number(stage.difference_in_means), interval(stage.low, stage.high)]
        rows.append(row)
    return headings, rows


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def size_grid(result: Result, level: str) -> Grid:
    """A row for each estimated effect, in the metric's units and, where that is possible, in percent."""
    headings = ["Effect", "Estimate", f"{level} CI"]
    if result.percent_of:
        headings += ["Relative", f"{level} CI"]
    rows = []
    for name, size in named_sizes(result).items():
        row = [name, number(size.estimate, signed=True), interval(size.low, size.high)]
        if result.percent_of:
            row += [relative_size(size, result), relative_interval(size, result)]
        rows.append(row)
    return headings, rows


def size_key(result: Result) -> str:
    """The legend of `size_grid`. It is empty if no row needs explaining."""
    meanings = {
        "Direct effect": "The direct effect is that of a unit's own treatment, and the spillover everyone else's.",
        "Launch, two hops": "The launch counts direct neighbours only, and two hops their neighbours too.",
        "On controls": "On controls is the spillover that a control with a treated neighbour gets in the last stage.",
    }
    parts = [meaning for name, meaning in meanings.items() if name in named_sizes(result)]
    base = result.percent_of
    start = result.untreated_mean
    if result.clusters and base and start and start > 0:
        parts.append(
            f"Except in the A/B lift, percentages are of the units' mean with nobody treated, {number(start)}."
        )
    elif result.launch and base and start and start > 0 and _has_moved_controls(result, start / base - 1):
        parts.append(
            f"The treatment has moved the control mean too: with nobody treated it would be about {number(start)}, "
            f"and the launch is {percentage(result.launch.estimate, start)} of that."
        )
    return " ".join(parts)


def _has_moved_controls(result: Result, change: float) -> bool:
    """Whether the treatment's relative effect on the controls is both large enough to mention and significant."""
    if abs(change) <= _MIN_CONTROL_SHIFT:
        return False
    if result.spillover:
        return intervals_are_disjoint(result.spillover, Size(estimate=0, low=0, high=0))
    return bool(result.launch and result.readout and intervals_are_disjoint(result.launch, result.readout))


def _short_detail(check: Check, result: Result) -> str:
    """A check's detail, or only its first sentence if the result's `reason` repeats all of it."""
    if check.detail[1:] == (result.reason or "")[1:]:  # the reason starts in lower case
        first_sentence, _, _ = check.detail.partition(". ")
        return first_sentence + "."
    return check.detail


def checklist_grid(result: Result) -> Grid:
    """A row for each checked cause.

    Examples
    --------
    >>> check = Check(cause="scale_shift", status="ruled_out", detail="The scale is constant.")
    >>> checklist_grid(Result(outcome="y", test="horizontal", checks=(check,)))
    (['Explanation', 'Status', 'Why'], [['Change in demand', 'ruled out', 'The scale is constant.']])
    """
    rows = [
        [cause_for(check.cause).label, check.status.replace("_", " "), _short_detail(check, result)]
        for check in result.checks
    ]
    return ["Explanation", "Status", "Why"], rows


def ranking_grid(report: ReportRecord) -> Grid:
    """A row for each result, with the launch effect if any result has one."""
    with_ramp = len({result.ramp for result in report.results}) > 1
    with_launch = any(result.launch for result in report.results)
    headings = ["#"]
    if with_ramp:
        headings.append("Ramp")
    headings += ["Metric", "Verdict", "p-value", "A/B lift", *(["Launch"] if with_launch else [])]
    rows = []
    for place, result in enumerate(report.results, 1):
        row = [str(result.rank or place)]
        if with_ramp:
            row.append(result.ramp or "")
        row += [result.outcome, label(result), probability(result.p_adjusted)]
        row.append(relative_size(result.readout, result))
        if with_launch:
            row.append(
                "unclear" if result.launch and is_launch_unclear(result) else relative_size(result.launch, result)
            )
        rows.append(row)
    return headings, rows


def ranking_key(report: ReportRecord) -> str:
    """The legend of `ranking_grid`."""
    columns = "The p-values are for interference, adjusted for the number of tests. A large one is no proof of none."
    if any(result.launch for result in report.results):
        columns += " Launch is the effect with everyone treated."
    if any(result.launch_wide for result in report.results):
        columns += " It counts direct neighbours only."
    return " ".join([columns, *scale_notes(report)])
