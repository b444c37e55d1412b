"""How the untreated units' outcomes grew or shrank from stage to stage."""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Floats, pooled_moments
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards


@dataclass(frozen=True)
class Growth:
    """Logs of ratios for each step between stages, each among the units that are untreated on both sides of it."""

    level: Floats  # NaN unless both means are clearly positive
    level_variance: Floats
    spread: Floats  # of the standard deviation; NaN unless both are positive


def growth_of(shards: Shards, selection: Selection) -> list[Growth]:
    """Each outcome's growth."""
    return [_growth(pooled_moments(parts)) for parts in zip(*shards.map(_shard_moments, selection), strict=True)]


def _shard_moments(panel: Panel, _number: int, selection: Selection) -> list[Floats]:
    """For each outcome: count, mean and squared deviations, by earlier stage, later stage and change, by step."""
    panel = panel.at_stages(selection.stages)
    untreated = panel.present & ~panel.treated
    both = untreated[:-1] & untreated[1:]
    results = []
    for outcome, controls in selection.each_outcome(
        panel, lambda complete: [np.flatnonzero(row & complete) for row in both]
    ):
        moments = np.zeros((3, 3, len(controls)))
        for step, units in enumerate(controls):
            earlier, later = outcome[step].take(units), outcome[step + 1].take(units)
            for place, values in enumerate((earlier, later, later - earlier) if len(units) else ()):
                moments[:, place, step] = len(units), values.mean(), values.var() * len(units)
        results.append(moments)
    return results


def _growth(moments: Floats) -> Growth:
    count = np.maximum(moments[0, 0], 1)
    is_clear = moments[1, :2] > 4 * np.sqrt(moments[2, :2]) / count
    (earlier, later), variances = np.where(is_clear, moments[1, :2], np.nan), moments[2] / count
    covariance = (variances[0] + variances[1] - variances[2]) / 2
    by_delta_method = variances[0] / earlier**2 + variances[1] / later**2 - 2 * covariance / (earlier * later)
    positive = np.where(variances > 0, variances, np.nan)
    return Growth(
        np.log(later / earlier), np.maximum(by_delta_method, 0) / count, np.log(positive[1] / positive[0]) / 2
    )
