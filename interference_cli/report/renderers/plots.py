"""The figures, drawn without pyplot so that nothing needs a display or global state."""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from interference_cli.report.model import Result
from interference_cli.report.wording.number_formats import number
from interference_cli.report.wording.summaries import named_sizes
from interference_cli.text import printable

BLUE, RED, GREY = "#2563a8", "#c0392b", "#9aa5b1"
_SERIES_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_SERIES_MARKERS = "os^Dv<>p"
_MIN_STEP = 0.1  # a change in the treated share is drawn as a step if it is over this fraction of the smaller arm
_MAX_STEP_LABELS = 9  # an allocation is labelled if it takes at least 1/9 of the axis; narrower labels would overlap
_MAX_TICKS = 6
_MAX_TICK_LENGTH = 11  # characters, enough for "03-02 14:00"
_MAX_OBSERVED_DISTANCE = 6  # in widths of the histogram; a statistic that is further to its right becomes an arrow
_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 11,
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "ifx",  # the same report gives the same bytes
    "text.parse_math": False,  # a dollar in a label is a dollar
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply this module's Matplotlib settings for the length of a ``with`` block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text, not ours
        yield


def image_bytes(figure: Figure, kind: str) -> bytes:
    """Return a figure as "png" or "svg", without the date and version that would make equal figures differ."""
    buffer = io.BytesIO()
    metadata = dict.fromkeys(("Date", "Creator", "Format", "Type")) if kind == "svg" else {"Software": None}
    figure.savefig(buffer, format=kind, dpi=130, metadata=metadata)
    return buffer.getvalue()


def inline_figures(result: Result, level: str) -> list[str]:
    """Return an SVG element for each figure that the result has data for. `level` is the intervals', such as "95%"."""
    drawings: list[Callable[[Axes], None]] = []
    if any(stage.difference_in_means is not None for stage in result.stages):
        draw_stages = draw_windows if _has_windows(result) else draw_effects
        drawings.append(lambda axes: draw_stages(axes, result, level))
    if result.histogram and result.observed is not None:
        drawings.append(lambda axes: draw_distribution(axes, result))
    if result.by_exposure:
        drawings.append(lambda axes: draw_exposure(axes, result))
    if result.launch:
        drawings.append(lambda axes: draw_sizes(axes, result, level))
    return inline_svgs(drawings)


def inline_svgs(drawings: Sequence[Callable[[Axes], None]]) -> list[str]:
    """Draw each figure, and return it as an SVG element for a page."""
    elements = []
    with styled():
        for draw in drawings:
            figure = Figure((4.6, 3.0), layout="constrained")
            draw(figure.subplots())
            svg = image_bytes(figure, "svg").decode()
            # A page needs no prologue or namespaces, and the groups' ids would repeat from figure to figure.
            elements.append(re.sub(r' xmlns(:\w+)?="[^"]*"|(?<=<g) id="[^"]*"', "", svg[svg.index("<svg") :]))
    return elements


def draw_effects(axes: Axes, result: Result, level: str) -> None:
    """Plot each stage's difference in means against the share of units treated."""
    stages = [stage for stage in result.stages if stage.difference_in_means is not None]
    shares = np.array([stage.allocation if stage.reach is None else stage.reach for stage in stages], dtype=float)
    effects = np.array([stage.difference_in_means for stage in stages], dtype=float)
    margins = np.array([stage.high for stage in stages], dtype=float) - effects
    axes.errorbar(shares, effects, np.abs(margins), color=BLUE, marker="o", capsize=4)
    axes.xaxis.set_major_formatter(PercentFormatter(1, None))
    axes.locator_params("x", nbins=5, steps=[1, 2, 5, 10])
    axes.margins(0.12)
    axes.grid(axis="y", alpha=0.25)
    axes.set(
        title=f"Effect by stage, with {level} CIs",
        xlabel="Share of all units treated",
        ylabel="Treatment minus control",
    )


def _step_indices(result: Result) -> list[int]:
    """The indices of the stages that begin a new allocation, starting with 0."""
    reach = [stage.reach or 0 for stage in result.stages]
    return [
        index
        for index, share in enumerate(reach)
        if index == 0 or abs(share - reach[index - 1]) > _MIN_STEP * min(share, 1 - share)
    ]


def _has_windows(result: Result) -> bool:
    """Whether the stages are windows of time: their labels are dates, or several share an allocation."""
    if any(stage.reach is None for stage in result.stages):
        return False
    are_dates = all(re.match(r"\d{4}-\d\d-\d\d", stage.label) for stage in result.stages)
    return are_dates or len(_step_indices(result)) < len(result.stages)


def draw_windows(axes: Axes, result: Result, level: str) -> None:
    """Plot the difference in means in order of time, with a vertical line at each step of the ramp."""
    stages = result.stages
    steps = _step_indices(result)
    effects = np.array([stage.difference_in_means for stage in stages], dtype=float)
    highs = np.array([stage.high for stage in stages], dtype=float)
    for start, stop in pairwise([*steps, len(stages)]):
        same_allocation = slice(start, stop)
        axes.errorbar(
            range(start, stop),
            effects[same_allocation],
            np.abs(highs - effects)[same_allocation],
            color=BLUE,
            marker="o",
            markersize=4,
            capsize=3,
        )
        if start:
            axes.axvline(start - 0.5, color=GREY, linestyle="--", linewidth=1)
        if stop - start >= len(stages) / _MAX_STEP_LABELS:
            share = np.mean([stage.reach or 0 for stage in stages[same_allocation]])
            axes.text(
                (start + stop - 1) / 2,
                0.97,
                f"{share:.0%}" if share >= 0.01 else f"{share:.1%}",
                transform=axes.get_xaxis_transform(),
                ha="center",
                va="top",
            )
    ticks = range(0, len(stages), math.ceil(len(stages) / _MAX_TICKS))
    axes.set_xticks(ticks, [_tick_label(stages[index].label) for index in ticks])
    axes.margins(y=0.2)
    axes.grid(axis="y", alpha=0.25)
    axes.set(
        xlim=(-0.5, len(stages) - 0.5),
        title=f"Effect by window, with {level} CIs",
        xlabel="Window (on top: the share treated)",
        ylabel="Treatment minus control",
    )


def _tick_label(label: str) -> str:
    """A stage's label without its year, and with any time of day on a second line."""
    without_year = re.sub(r"^\d{4}-(?=\d\d-)", "", label)
    return printable(without_year)[:_MAX_TICK_LENGTH].replace(" ", "\n")


def draw_exposure(axes: Axes, result: Result) -> None:
    """Plot each arm's mean outcome against its exposure to treated neighbours."""
    for arm, name, colour, marker in ((True, "Treated", RED, "o"), (False, "Control", BLUE, "s")):
        points = [point for point in result.by_exposure if point.treated == arm]
        exposures = np.array([point.exposure for point in points])
        means = np.array([point.mean for point in points])
        errors = np.array([point.standard_error for point in points])
        axes.errorbar(exposures, means, errors, color=colour, marker=marker, markersize=4, capsize=2, label=name)
    axes.margins(y=0.25)
    axes.legend(loc="upper center", ncols=2, borderaxespad=0)
    axes.grid(axis="y", alpha=0.25)
    axes.set(
        title="Outcome by exposure, with standard errors",
        xlabel="Exposure to treated neighbours",
        ylabel="Outcome, net of stage",
    )


def draw_sizes(axes: Axes, result: Result, level: str) -> None:
    """Plot each effect size with its confidence interval, one to a row."""
    sizes = named_sizes(result)
    for index, (name, size) in enumerate(sizes.items()):
        margin = None if size.high is None else size.high - size.estimate
        colour = {"A/B lift": BLUE, "Launch": RED, "Launch, two hops": RED}.get(name, GREY)
        axes.errorbar(size.estimate, index, xerr=margin, color=colour, marker="o", capsize=4)
    axes.axvline(0, color=GREY, linewidth=1)
    axes.set_yticks(range(len(sizes)), list(sizes))
    axes.locator_params("x", nbins=5)
    axes.grid(axis="x", alpha=0.25)
    axes.set(
        ylim=(len(sizes) - 0.5, -0.5),
        title=f"A/B lift and launch effect, with {level} CIs",
        xlabel="Effect on the metric",
    )


def draw_distribution(axes: Axes, result: Result) -> None:
    """Plot the histogram of the permuted statistics, and mark the observed one."""
    histogram, observed = result.histogram, result.observed
    assert histogram is not None and observed is not None
    axes.stairs(
        histogram.counts, np.linspace(histogram.low, histogram.high, len(histogram.counts) + 1), fill=True, color=GREY
    )
    limit = histogram.high + _MAX_OBSERVED_DISTANCE * (histogram.high - histogram.low)
    label = f"Observed, {number(observed)}"
    if observed <= limit:
        axes.axvline(observed, color=RED, linewidth=2, ymax=0.84, label=label)
    else:  # drawn to scale, it would leave the distribution a sliver
        axes.plot(1.2 * histogram.high, max(histogram.counts) / 2, ">", color=RED, label=f"{label}, far to the right")
    axes.set_ylim(0, 1.25 * max(histogram.counts))
    axes.legend(loc="upper right", borderaxespad=0)
    name = printable(result.statistic or "")
    axes.set(
        title="What chance alone would give",
        xlabel=f"The test's statistic ({name}), with shuffled data",
        ylabel="Permutations",
    )


def power_curves(points: Sequence[Mapping[str, Any]], model: str, alpha: float, kind: str) -> bytes:
    """Plot power against signal, with one panel per common variance and one curve per test.

    Parameters
    ----------
    points
        The `results` of a `PowerReport`.
    model
        The outcome model's name, for the title.
    alpha
        The significance level, which is drawn as a dotted line.
    kind
        "png" or "svg".

    Returns
    -------
    bytes
        The content of the image file.
    """
    variances, tests = (list(dict.fromkeys(point[key] for point in points)) for key in ("common_variance", "test"))
    with styled():
        figure = Figure((max(6.0, 3.3 * len(variances)), 3.9), layout="constrained")
        panels = figure.subplots(1, len(variances), sharey=True, squeeze=False)[0]
        for axes, variance in zip(panels, variances, strict=True):
            for index, test in enumerate(tests):
                curve = [point for point in points if (point["test"], point["common_variance"]) == (test, variance)]
                signal, power, low, high = (
                    [point[key] for point in curve] for key in ("signal", "power", "low", "high")
                )
                colour = _SERIES_COLOURS[index % len(_SERIES_COLOURS)]
                marker = _SERIES_MARKERS[index % len(_SERIES_MARKERS)]
                axes.plot(signal, power, color=colour, marker=marker, markersize=4, label=test)
                axes.fill_between(signal, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.axhline(alpha, color=GREY, linestyle=":", linewidth=1)
            axes.grid(alpha=0.25)
            axes.set(title=f"Common variance {variance:g}", xlabel="Signal", ylim=(0, 1.02))
        panels[0].set_ylabel("Power")
        figure.suptitle(f"Power under the {model} model")
        figure.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside lower center",
            ncols=min(len(tests), 2 + 2 * len(variances)),
        )
        return image_bytes(figure, kind)
