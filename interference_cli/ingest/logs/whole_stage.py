"""The panel for the A/B lift: everyone in the last allocation, with all their events in it.

The tests' windows skip the days that are left over, and in a traffic ramp the window that enrols a unit. A platform
skips neither. Here each metric is a ratio of totals over the allocation, which `core/data/ratios.py` linearises:

- A sum, a count or a number of days is divided by the time for which the units were enrolled, in windows.
- Any other aggregation, such as `any`, is not in proportion to time. It is added up over the whole windows alone, and
  divided by their number.
- A ratio metric is its numerator's total over its denominator's.

So every metric keeps the scale of one window.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise

import numpy as np

from interference_cli.core.data.panel import Panel
from interference_cli.core.data.ratios import RatioSums, linearise_ratios, ratio_sums
from interference_cli.ingest.logs.histories import AssignmentHistories
from interference_cli.ingest.logs.panels import PanelSpec, panel_with_enrolment
from interference_cli.ingest.logs.timeline import Window, seconds
from interference_cli.ingest.plans.format import Plan
from interference_cli.options.aggregations import Count, Days, Sum
from interference_cli.scale.batches import Rows

_GROWS_WITH_TIME = (Sum, Count, Days)


@dataclass(frozen=True)
class WholeStageTally:
    units: int
    ratio_sums: RatioSums


def periods_of(span: Window, windows: Sequence[Window]) -> tuple[Window, ...]:
    """The windows inside a span and the gaps around them, in order."""
    inside = [window for window in windows if span.start <= window.start < span.stop]
    bounds = sorted({span.start, span.stop, *(end for window in inside for end in (window.start, window.stop))})
    return tuple(Window(start, stop, span.stage) for start, stop in pairwise(bounds))


def assemble_whole_stage(
    events: Sequence[Rows],
    histories: AssignmentHistories,
    attributes: Panel | None,
    plan: Plan | None,
    spec: PanelSpec,
    span: Window,
    dates_only: bool,
) -> tuple[Panel, WholeStageTally]:
    """One range's panel of a single stage, with all numerators and then all denominators as its outcomes.

    `spec` is that of the tests' panel. Under a plan, the forced units are left out.
    """
    periods = periods_of(span, spec.windows)
    own_spec = replace(spec, windows=periods, counts_from="day" if dates_only else "instant", earlier=())
    panel, enrolled_at, _, _ = panel_with_enrolment(events, histories, attributes, plan, own_spec)
    starts, stops = (seconds(ends).astype(np.int64)[:, None] for ends in zip(*_ends(periods), strict=True))
    # Lengths are by the clock, so that a window counts as one across a change to daylight saving.
    length = spec.windows[0].stop - spec.windows[0].start
    lengths = np.array([(stop - start) / length for start, stop in _ends(periods)])
    time_enrolled = lengths @ np.clip((stops - enrolled_at) / (stops - starts), 0, 1)
    is_window = np.array([ends in _ends(spec.windows) for ends in _ends(periods)])
    windows_enrolled = np.count_nonzero(panel.present[is_window], axis=0)

    numerators, denominators = [], []
    further = iter(panel.outcomes[len(spec.metrics) :])
    for metric, outcome in zip(spec.metrics, panel.outcomes, strict=False):
        sides = [side for side in (metric.numerator, metric.denominator) if side]
        grows = all(isinstance(side, _GROWS_WITH_TIME) for side in sides)
        counted = slice(None) if grows else is_window
        numerators.append(np.nansum(outcome[counted], axis=0))
        if metric.denominator:
            denominators.append(np.nansum(next(further)[counted], axis=0))
        else:
            denominators.append(time_enrolled if grows else windows_enrolled)
    covariates = panel.covariates
    if spec.baseline:  # `linearise_ratios` expects one for every outcome; a denominator of time has none
        others, of_ratios = np.split(covariates, [len(covariates) - len(spec.ratios)])
        of_denominators = np.zeros((len(spec.metrics), panel.units))
        of_denominators[spec.ratios] = of_ratios
        covariates = np.vstack([others, of_denominators])
    is_kept = panel.present[-1] if plan is None else panel.present[-1] & ~plan.is_forced(plan.clusters_of(panel.keys))
    panel = replace(
        panel,
        treated=panel.treated[-1:],
        present=panel.present[-1:],
        outcomes=np.array([*numerators, *denominators], dtype=np.float64)[:, None],
        covariates=covariates,
    ).take(np.flatnonzero(is_kept))
    return panel, WholeStageTally(panel.units, ratio_sums(panel, range(len(spec.metrics))))


def as_means(panel: Panel, spec: PanelSpec, sums: RatioSums) -> Panel:
    """The panel with one value for each unit and metric, from the `ratio_sums` of all ranges."""
    return linearise_ratios(panel, range(len(spec.metrics)), bool(spec.baseline), sums)


def _ends(windows: Sequence[Window]) -> list[tuple[datetime, datetime]]:
    return [(window.start, window.stop) for window in windows]
