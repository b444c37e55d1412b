"""The lift at each allocation, for a ramp that has several periods of one."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from interference_cli.core.estimates.effects import Contrast
from interference_cli.core.estimates.lifts import estimate_lifts
from interference_cli.report.model import Result, Stage, stage_of
from interference_cli.workflows.analysis import Analysis


def with_allocation_lifts(results: Sequence[Result], analysis: Analysis) -> list[Result]:
    """Add each allocation's comparison over all its periods, adjusted as the A/B lift is. Nothing else changes."""
    levels = analysis.allocations.levels[analysis.stages]
    pools = [list(run) for _, run in groupby(range(len(levels)), key=levels.__getitem__)]
    if analysis.is_paper or len(pools) == len(levels):
        return list(results)
    before_ramp = int((analysis.census.treated > 0).argmax())
    found = estimate_lifts(analysis.shards_with_whole_strata, analysis.selection, pools, before_ramp)
    alpha = analysis.options.alpha
    return [
        replace(result, allocations=tuple(_pooled(result, *pair, alpha) for pair in zip(pools, contrasts, strict=True)))
        if result.readout
        else result
        for result, contrasts in zip(results, found, strict=True)
    ]


def _pooled(result: Result, pool: Sequence[int], contrast: Contrast, alpha: float) -> Stage:
    reach = float(np.mean([result.stages[place].reach or 0 for place in pool]))
    return stage_of(contrast, alpha, result.stages[pool[0]].label, reach)
