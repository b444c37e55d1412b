"""The words for an experiment by cluster: its conclusion, its assumptions, its cautions and its verdict."""

from interference_cli.report.model import Result, Size
from interference_cli.report.wording.number_formats import probability, relative_size, sized
from interference_cli.text import counted

NOT_IDENTIFIED = (
    "The launch effect is unknown: the strata and covariates account for which clusters were treated. Leave out any "
    "that differ only between the arms."
)
NOTHING_TO_COMPARE = (
    "no unit was randomised inside a cluster and no exposure crosses clusters, so the direct effect and the spillover "
    "cannot be told apart"
)
UNCORRECTED_LEAK = (
    "Some exposure crosses clusters, and these data cannot correct for it. The launch effect misses that share of the "
    "spillover."
)
STRATA_ARE_ARMS = (
    "The percentages differ between the strata and hardly inside them, so the strata are taken as arms to which the "
    "clusters were assigned at random. If they are segments, such as regions, only the direct effect is valid."
)
CHANCE_PERCENTAGES = (
    "Small clusters' treated shares vary by chance, which gives them too much say in the spillover. Name the assigned "
    "percentages with --saturation-col."
)
UNKNOWN_COMPLIANCE = (
    "The data show no controls in the step, so they cannot confirm that the platform followed the plan."
)
UNEVEN_RETENTION = (
    "The share of units that have an outcome depends on the cluster's arm, which biases the comparison. Export a row "
    "for every assigned unit, and use --missing zero if a null means no activity."
)
EVEN_RETENTION = "The share of units that have an outcome does not depend on the cluster's arm."
UNBALANCED = (
    "The clusters differed by arm before any treatment, far beyond chance. Name what they were randomised within with "
    "--strata, and give --covariates only columns from before the ramp."
)
BALANCED = "What came before treatment does not depend on the cluster's arm."
SAME_PERIOD = "The clusters are compared in the same period."
SAME_TENURE = "The direct effect is also measured on units in their first period of treatment."
OTHER_PERIOD = "The direct effect comes from earlier stages, so an effect that changed with the date looks the same."
OTHER_TENURE = "Units have been treated for different lengths of time, which these data cannot allow for."


def partial_compliance(compliance: float) -> str:
    return (
        f"The platform switched on only {compliance:.0%} of the controls that the plan forces. The estimates are "
        "scaled up for that, which is right if the others would have responded alike. Check that the whole list was "
        "loaded, and that the step began on its date."
    )


def _effect(value: float, result: Result) -> str:
    return relative_size(Size(estimate=value, low=None, high=None), result)


def _two_direct_effects(result: Result, first: float, now: float) -> str:
    return (
        f"The direct effect was {_effect(first, result)} on newly treated units in earlier stages, and is "
        f"{_effect(now, result)} on the same units now."
    )


def changing_effect(result: Result, first: float, now: float) -> str:
    return (
        f"{_two_direct_effects(result, first, now)} The launch effect is that of the first weeks of treatment, and "
        "may not last. Run the step for longer."
    )


def unconfirmed(result: Result, spillover: Size | None, first: float, now: float) -> str:
    assert spillover is not None
    return (
        f"{_two_direct_effects(result, first, now)} By the less precise, the spillover is {sized(spillover, result)}."
    )


def low_containment(result: Result, containment: float, uncorrected: float) -> str:
    return (
        f"Only {containment:.0%} of the exposure stays inside clusters. The interval holds only if the rest acts "
        f"alike, which a few popular items or hubs may not. If it does nothing, expect {_effect(uncorrected, result)}."
    )


def few_clusters(degrees_of_freedom: float) -> str:
    return (
        f"A few large clusters carry the result, which has only {degrees_of_freedom:.1f} degrees of freedom. The "
        "interval allows for that, but not for clusters that respond very differently from each other."
    )


def conclusion(result: Result) -> str:
    """The launch effect in a sentence or two."""
    assert result.launch is not None and result.clusters is not None
    opening = f"Expect {sized(result.launch, result)} per unit at launch, from {counted(result.clusters, 'cluster')}"
    if result.launch.low is None:
        return f"{opening}. There is no interval: that takes at least two clusters in each arm, beyond the covariates."
    direct, spillover = result.direct, result.spillover
    if direct is None or spillover is None:  # only then is the launch effect just the contrast that is permuted
        return f"{opening} (randomisation p = {probability(result.p_launch)} for no effect)."
    opening += "."
    if _covers_zero(spillover):
        return opening
    parts = (
        f"A unit's own treatment gives {relative_size(direct, result)} and everyone else's "
        f"{relative_size(spillover, result)}, which a test by unit misses."
    )
    return f"{opening} {parts}"


def _covers_zero(size: Size) -> bool:
    return size.low is None or size.high is None or size.low <= 0 <= size.high


def assumptions(containment: float | None, is_extrapolated: bool, compliance: float | None) -> str:
    """What the launch effect rests on. `is_extrapolated` says that it compares percentages other than 0 and 100."""
    if containment is None:
        parts = ["No spillover between clusters."]
    else:
        parts = [
            f"{containment:.0%} of the exposure stays inside clusters (the containment), and the rest has the same "
            "effect. No spillover between clusters beyond that graph."
        ]
    if is_extrapolated:
        parts.append("The metric follows a line in the share of a cluster that is treated.")
    if compliance is not None:
        parts.append(f"Compliance with the plan is {compliance:.0%}.")
    return " ".join(parts)


def finding(result: Result) -> str:
    """What a test by cluster found, if it could be run."""
    assert result.spillover is not None
    spillover = f"the spillover is {sized(result.spillover, result)}"
    if result.verdict == "drift_other_cause":
        return f"T{spillover[1:]}, but the direct effect changed over time, which may account for it."
    if result.verdict == "interference" and result.open_causes:
        return f"T{spillover[1:]}, unless the direct effect changed over time. The launch effect holds either way."
    if result.verdict == "interference":
        return f"Outcomes depend on how much of a unit's cluster is treated: {spillover}."
    if not _covers_zero(result.spillover):
        return f"No evidence of interference: {spillover}, but not once it is corrected for other tests or looks."
    if "competition" in result.blind_spots:
        return f"No evidence of interference: {spillover}. That does not rule out a lift wholly taken from other units."
    return f"No evidence of interference: {spillover}."
