"""The words for a launch effect that assumes nothing but the ramp moved the metric."""

from collections.abc import Sequence

from interference_cli.report.model import Result, intervals_are_disjoint
from interference_cli.report.wording.conclusions import launch_comparison
from interference_cli.report.wording.number_formats import relative_size
from interference_cli.text import counted

STEADY_BEND = "The stages' means are not on a line, so either the effect bends or something else moved the metric."


def steady_assumptions(cycles: Sequence[int], earlier_windows: int) -> str:
    """What the launch effect rests on, given the lengths of the fitted cycles and the windows before the ramp."""
    parts = ["Nothing but the ramp moved the metric, and its mean follows a line in the share treated."]
    parts += [f"A cycle of {length} periods is allowed for." for length in cycles]
    if earlier_windows:
        parts.append(f"The interval also draws on the metric in {counted(earlier_windows, 'window')} before the ramp.")
    return " ".join(parts)


def stages_thinned(used: int, stages: int) -> str:
    return (
        f"The test and the stage table use {used} evenly spread stages of the {stages:,} that have both arms. The "
        "launch effect uses all stages, and the A/B lift all those of the last allocation."
    )


def steady_launch_comparison(result: Result) -> str:
    """Like `launch_comparison`, for a launch effect that assumes nothing but the ramp moved the metric."""
    readout, launch = result.readout, result.launch
    assert readout is not None and launch is not None
    if launch.low is None or launch.high is None:
        return (
            f"The A/B lift is {relative_size(readout, result)}, and if nothing else moved the metric, the launch "
            f"gives about {relative_size(launch, result)}. There is no interval: how much the metric moves between "
            "periods is unknown until there are four, or one allocation has several."
        )
    sentence = launch_comparison(result, differs=intervals_are_disjoint(launch, readout))
    return f"If nothing else moved the metric, t{sentence[1:]}"
