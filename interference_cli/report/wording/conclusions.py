"""The estimated effects in words: the conclusion, its assumptions, and the cautions that go with it."""

from collections.abc import Sequence

from interference_cli.report.causes import cause_for
from interference_cli.report.model import Result, Size
from interference_cli.report.wording.advice import DESIGN_STEP, competition_caveat
from interference_cli.report.wording.number_formats import relative_size, sized

NOT_IDENTIFIED = (
    f"These exposures cannot be told from a unit's own treatment, so the launch effect is unknown. {DESIGN_STEP}"
)
UNINFORMATIVE = "The launch effect's interval is wider than the metric's whole range, so these data say nothing of it."
LINKS_DO_NOT_RECUR = (
    "The links from before the ramp do not clearly recur during it, so they say too little about who is exposed, and "
    "the launch effect is unknown. Export more weeks before the ramp, or link by a column that lasts, such as the "
    f"seller and not the listing. {DESIGN_STEP}"
)
TWO_HOP_ON_A_SAMPLE = (
    "A graph from events is a sample, and a two-hop exposure cannot be corrected for that, so the launch effect is "
    f"unknown. Use --exposure fraction. {DESIGN_STEP}"
)
CARRIED_BY_FEW = (
    "A few hubs, groups or outliers dominate the result, so its interval may be too narrow. For outliers, "
    "unless it is a ratio metric, try --transform winsorize."
)
UNKNOWN_TRAFFIC = (
    "The launch is taken to reach only the units in the data. If the last stage did not enrol everyone, the spillover "
    "is too small: give --traffic."
)
ABSENT_NEIGHBOURS = (
    "Many units have no row in a stage, so their neighbours' exposure is uncertain and the spillover is probably too "
    "small. Export a row for every assigned unit."
)
_NEARLY_FULL_REACH = 0.95  # from this share of a launch's exposure, the extrapolation is not worth a mention


def launch_comparison(result: Result, differs: bool) -> str:
    """Compare the A/B lift with the launch effect.

    Parameters
    ----------
    result
        A result that has both `readout` and `launch`.
    differs
        Whether the two differ significantly. That is said only if the figures, as they are printed, bear it out.

    Returns
    -------
    One sentence.

    Examples
    --------
    >>> lift, launch = Size(estimate=4, low=3, high=5), Size(estimate=1.5, low=1, high=2)
    >>> launch_comparison(Result(outcome="y", test="vertical", readout=lift, launch=launch), differs=True)
    'The A/B lift of +4.00 overstates the launch: expect +1.50 (1.00 to 2.00).'
    """
    assert result.readout is not None and result.launch is not None
    opening = f"The A/B lift of {relative_size(result.readout, result)}"
    expected = sized(result.launch, result)
    readout, launch = result.readout, result.launch
    if relative_size(readout, result) == relative_size(launch, result) or not differs or _covers(launch, readout):
        return f"{opening} is consistent with the launch effect: expect {expected}."
    if _covers_zero(readout):
        return f"{opening} misses the spillover: expect {expected} at launch."
    if launch.estimate * readout.estimate < 0 and not _covers_zero(launch):
        return f"{opening} has the wrong sign: expect {expected} at launch."
    verb = "overstates" if (launch.estimate - readout.estimate) * readout.estimate < 0 else "understates"
    return f"{opening} {verb} the {'launch' if readout.estimate > 0 else 'fall at launch'}: expect {expected}."


def on_a_graph(result: Result, differs: bool) -> str:
    """Like `launch_comparison`, and says how far each launch effect lets a spillover travel."""
    launch, wide = result.launch, result.launch_wide
    assert launch is not None
    parts = [launch_comparison(result, differs), "That counts only effects through direct neighbours on this graph."]
    if wide and wide != launch:
        parts.append(
            f"Allowing for their neighbours too, it is {sized(wide, result)}: the safer figure, if the graph is right."
        )
    if "competition" in result.blind_spots:
        parts.append(competition_caveat(result))
    if "competition" in result.blind_spots or _covers_zero(wide or launch):
        parts.append(DESIGN_STEP)
    return " ".join(parts)


def short_of_a_launch(result: Result) -> str:
    """The conclusion for a design that varied the exposure among the controls only."""
    if result.direct:
        why = "Treated units hardly ever have a treated neighbour"
    else:
        why = "The design fixes how exposed a treated unit is"
    parts = [f"{why}, so these data cannot say what treating everyone would do."]
    if result.spillover_on_controls:
        parts.append(
            f"The spillover on a control with a treated neighbour is {sized(result.spillover_on_controls, result)}."
        )
    return " ".join([*parts, DESIGN_STEP])


def _covers(size: Size, other: Size) -> bool:
    return size.low is not None and size.high is not None and size.low <= other.estimate <= size.high


def _covers_zero(size: Size) -> bool:
    return size.low is not None and size.high is not None and size.low <= 0 <= size.high


def without_a_graph(result: Result, wanted_steady: bool) -> str:
    """The conclusion when the launch effect is unknown. `wanted_steady` says whether --steady was given."""
    assert result.readout is not None
    if wanted_steady:
        need = "--steady needs two allocations, such as 0% and one more"
    else:
        need = "that takes a graph, or --steady"
    parts = [f"The A/B lift is {relative_size(result.readout, result)}, and the launch effect is unknown: {need}."]
    if "competition" in result.blind_spots:
        parts.append(competition_caveat(result))
    elif result.p_value is not None:
        parts.append("The control mean did not fall as it would if units competed, unless rising demand hid that.")
    return " ".join([*parts, DESIGN_STEP])


def graph_assumptions(
    reached: float,
    has_steps: bool,
    slope_varies_by_degree: bool,
    corrections: Sequence[float] = (),
    varies_with_level: bool = False,
) -> str:
    """State what a launch effect that was estimated on a graph assumes.

    Parameters
    ----------
    reached
        The exposure that the data cover, as a share of that at launch.
    has_steps
        Whether the allocation changes between stages.
    slope_varies_by_degree
        Whether the estimate allows for a slope that depends on the number of neighbours.
    corrections
        The factor by which the spillover was scaled on each graph that is a sample of events.
    varies_with_level
        Whether the estimate allows for a slope that depends on the unit's expected level.

    Returns
    -------
    One to four sentences.
    """
    if corrections:
        factors = " and ".join(f"{factor:.2f}" for factor in corrections)
        parts = [
            "Effects travel only along links like these, grow with a unit's events, and follow a line in the exposure.",
            f"The graph is a sample, so the spillover was scaled by {factors}, going by how far its links recur "
            "during the ramp.",
        ]
    else:
        slope = "" if slope_varies_by_degree else ", with one slope for any number of neighbours"
        if varies_with_level:
            slope = ", whose slope may grow with a unit's expected level"
        parts = [
            f"Effects travel only along this graph, and follow a line in the exposure{slope}.",
            "Links that the graph lacks shrink the spillover.",
        ]
    if reached < _NEARLY_FULL_REACH:
        parts.append(f"Few units had over {reached:.0%} of the exposure at launch.")
    if has_steps:
        parts.append("The effect changes between stages only through the exposure.")
    return " ".join(parts)


def nonlinearity_caution(levels_off: bool) -> str:
    """The caution that the outcome is not linear in the exposure."""
    shape = "levels off" if levels_off else "steepens"
    bias = "overstates" if levels_off else "understates"
    return (
        f"The exposure's effect {shape}, or differs between kinds of units. If it bends, a line {bias} the spillover."
    )


def extrapolation_caution(reached: float) -> str:
    """The caution that the launch effect is extrapolated from this share of a launch's exposure."""
    return (
        f"The data reach only about {reached:.0%} of the exposure at launch. The rest is extrapolated, and the "
        "interval assumes a straight line."
    )


def unexplained_drift(codes: Sequence[str]) -> str:
    """The caution that the graph does not explain the drift, naming the causes with these codes as likelier."""
    labels = "; ".join(cause_for(code).label.lower() for code in codes)
    cause = f" The data point to: {labels}." if codes else ""
    return (
        "The effect moves between stages in a way that the graph does not account for, and the estimate takes that "
        f"for spillover.{cause} Try the last stage alone, with --exp."
    )
