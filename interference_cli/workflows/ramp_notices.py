"""Warnings about a ramp as a whole: its stages, its arms, and the units that a test cannot use."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from interference_cli.core.arrays import Floats
from interference_cli.core.checks import diagnostics
from interference_cli.core.notice import Notice
from interference_cli.report.wording import diagnostic_notices
from interference_cli.text import counted, listing
from interference_cli.workflows.analysis import Analysis

# A treated share matches an intended one if it is within this share of the smaller arm, plus so many standard errors.
_SHARE_TOLERANCE = 0.1
_SHARE_STANDARD_ERRORS = 4
_MAJORITY_TREATED = 0.55  # a falling ramp that starts above this share may be a rising one with its arms swapped
_FRACTION_RATIO = 10  # a plan below 1 is read as fractions if the observed percentages are this many times larger


def ramp_notices(from_readers: Sequence[Notice], analyses: Sequence[Analysis]) -> list[Notice]:
    """Collect the warnings about a ramp.

    Parameters
    ----------
    from_readers
        The warnings from reading the data.
    analyses
        The tests that ran on the ramp.

    Returns
    -------
    Those warnings, followed by any on stages that a test left out, on inferred traffic and on the arms.
    """
    if not analyses:
        return list(from_readers)
    first = analyses[0]
    if first.selection.presence == "enrolled":  # such units had no arm yet, so none is unknown
        from_readers = [notice for notice in from_readers if notice.code != "unknown_arm"]
    notices = _with_units_left_out(list(from_readers), first)
    for analysis in analyses:
        notices += [
            Notice("stage_left_out", _stage_left_out(analysis, stage))
            for stage in range(len(analysis.labels))
            if stage not in analysis.stages
        ]
    if first.allocations.traffic_source == "inferred":
        traffic = ", ".join(f"{100 * share:.3g}%" for share, _ in groupby(first.allocations.traffic))
        message = (
            f"The number of units changes between stages, which is read as a ramp of traffic: {traffic} of all units "
            "enrolled. Arrivals or visits at steady traffic look alike, and --traffic settles it."
        )
        notices.append(Notice("traffic_inferred", message))
    return notices + _arm_notices(first)


def _stage_left_out(analysis: Analysis, stage: int) -> str:
    share = f"Stage {analysis.labels[stage]} is {analysis.census.shares[stage]:.0%} treated"
    is_baseline = not analysis.census.treated[: stage + 1].any()
    use = " The checks use it as a baseline." if is_baseline else ""
    return f"{share}, so the {analysis.test} test leaves it out.{use}"


def _with_units_left_out(notices: list[Notice], analysis: Analysis) -> list[Notice]:
    """Add to the last warning about missing rows how many units the test loses because of them."""
    places = [place for place, notice in enumerate(notices) if notice.code == "missing_rows"]
    if not places or analysis.options.missing == "zero":
        return notices
    lost = {
        name: analysis.shards.units - effects.units
        for name, effects in zip(analysis.options.outcome, analysis.effects, strict=True)
    }
    costs = []
    for name, count in lost.items():
        if count:
            for_outcome = f" for {name!r}" if len(lost) > 1 else ""
            costs.append(counted(count, "unit") + for_outcome)
    cost = f"The test leaves out the outcomes of {', '.join(costs)}." if costs else "The test loses no unit by that."
    last = notices[places[-1]]
    notices[places[-1]] = replace(last, message=f"{last.message} {cost}", units_left_out=max(lost.values()))
    return notices


def _arm_notices(analysis: Analysis) -> list[Notice]:
    """A warning if the arms look swapped, or else if any units left treatment."""
    census = analysis.census
    if looks_swapped(analysis):
        shares = ", ".join(f"{share:.0%}" for share in census.shares)
        message = (
            f"The arms look swapped: the stages {listing(analysis.labels)} have {shares} treated, so the ramp runs in "
            "the other arm. Name the arms with --treated and --control, or check --treatment-col."
        )
        return [Notice("arms_swapped", message)]
    if not census.leavers:
        return []
    cause = "a platform reshuffles its arms"
    if not census.transitions.started.any():
        cause = "a ramp is turned down"
        if census.shares[0] > _MAJORITY_TREATED:
            cause += " or its arms are swapped"
    elif not (np.minimum(census.transitions.started, census.transitions.stopped) > 0).any():
        cause = "a ramp is turned down for a while"
    return [
        Notice(
            "left_treatment",
            f"{counted(census.leavers, 'unit')} left treatment, as when {cause}. The test allows for it.",
        )
    ]


def looks_swapped(analysis: Analysis) -> bool:
    """Whether the controls' share, and not the treated one, follows --planned or the numbers in the labels."""
    planned = _planned_percentages(analysis)
    if planned is None:
        planned = _percentages_in_labels(analysis.labels)
    if planned is None:
        return False
    intended = planned / 100
    if intended.max() > 1:
        return False
    standard_errors = np.sqrt(intended * (1 - intended) / np.maximum(analysis.census.present, 1))
    tolerance = _SHARE_TOLERANCE * np.minimum(intended, 1 - intended) + _SHARE_STANDARD_ERRORS * standard_errors
    shares = analysis.census.shares
    controls_match = (np.abs(1 - shares - intended) <= tolerance).all()
    treated_match = (np.abs(shares - intended) <= tolerance).all()
    return bool(controls_match and not treated_match)


def _percentages_in_labels(labels: Sequence[str]) -> Floats | None:
    """The number in each stage's label as a percentage, or None unless each label has exactly one."""
    matches = [re.findall(r"\d+(?:\.\d+)?", label) for label in labels]
    if any(len(numbers) != 1 for numbers in matches):
        return None
    percentages = np.array([float(number) for (number,) in matches])
    if percentages.max() <= 1 and percentages.min() > 0:  # they are fractions
        percentages *= 100
    return percentages


def _planned_percentages(analysis: Analysis) -> Floats | None:
    """The treated percentage that --planned expects among each stage's rows."""
    if (given := analysis.per_stage("planned")) is None:
        return None
    planned = np.array(given)
    shares = 100 * analysis.census.shares
    if planned.max() < 1 and shares.max() > _FRACTION_RATIO * planned.max():
        planned *= 100
    if analysis.allocations.traffic_source != "declared":
        return planned
    # Where traffic ramps, a plan may give the split of the enrolled units or the share of all.
    of_enrolled = np.minimum(planned / analysis.allocations.traffic, 100)
    return min(planned, of_enrolled, key=lambda reading: float(np.abs(reading - shares).sum()))


def sample_ratio_notices(analysis: Analysis) -> list[Notice]:
    """A warning for each stage with a sample ratio mismatch: a treated share that is not the one in --planned."""
    if (planned := _planned_percentages(analysis)) is None:
        return []
    census = analysis.census
    mismatches = diagnostics.sample_ratio_mismatches(analysis.labels, census.present, census.treated, planned)
    if mismatches and analysis.allocations.traffic_source == "inferred":
        # The plan may give shares of all units, enrolled or not. The reading with fewer mismatches counts.
        all_units = np.full(len(planned), census.units)
        of_all = diagnostics.sample_ratio_mismatches(analysis.labels, all_units, census.treated, planned)
        mismatches = min(mismatches, of_all, key=len)
    return [diagnostic_notices.sample_ratio(mismatch) for mismatch in mismatches]
