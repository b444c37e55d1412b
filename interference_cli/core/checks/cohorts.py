"""The carry-over check: inside one stage, do earlier and newly treated units differ?

They face the same allocation, so without carry-over it is chance which of them came first.
"""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import ROUNDING, Bools, Floats, Ints, Stream, generator, orthonormal_rows, residuals
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.selection import Selection
from interference_cli.core.data.shards import Shards
from interference_cli.core.draws import BUNDLES, bundled, sum_of_choices
from interference_cli.core.horizontal.matching import dealt_sets
from interference_cli.core.pvalues import p_value

PERMUTATIONS = 999


@dataclass(frozen=True)
class CohortGap:
    """Earlier minus newly treated."""

    stage: int
    estimate: float
    standard_error: float
    p_above: float
    p_below: float

    @property
    def p_value(self) -> float:
        return min(1.0, 2 * min(self.p_above, self.p_below))


def cohort_gaps(
    shards: Shards, selection: Selection, shares: Floats, seed: int, by_presence: bool
) -> list[CohortGap | None]:
    """Each outcome's gap, in the last stage that adds a fair number of units. `shares` are by selected stage."""
    stage = max((k for k in range(1, len(shares)) if shares[k] > 1.05 * shares[k - 1]), default=len(shares) - 1)
    parts = shards.map(_shard_sums, selection, stage, seed, by_presence, max(64, BUNDLES // 4 // shards.count))
    gaps: list[CohortGap | None] = []
    for outcome in zip(*parts, strict=True):
        sums, weight = np.sum([sums for sums, _ in outcome], axis=0), sum(weight for _, weight in outcome)
        means = sums / (weight or 1)
        gap = CohortGap(stage, float(means[0]), float(means[1:].std()), p_value(means), p_value(-means))
        gaps.append(gap if sums.any() else None)
    return gaps


def _shard_sums(
    panel: Panel, number: int, selection: Selection, stage: int, seed: int, by_presence: bool, bundles: int
) -> list[tuple[Floats, float]]:
    panel = panel.at_stages(selection.stages)
    strata, regressors = panel.stratum_codes(by_presence), selection.encoding.regressors(panel)
    seen_before = np.any(panel.treated[:stage], axis=0)

    def prepare(complete: Bools) -> tuple[Ints, list[Ints], int, Floats]:
        units = np.flatnonzero(complete & panel.treated[stage])
        earlier, new = np.flatnonzero(seen_before[units]), np.flatnonzero(~seen_before[units])
        if len(earlier) == 0 or len(new) == 0:
            return units, [], 1, regressors
        sign = 1 if len(earlier) <= len(new) else -1  # the smaller cohort gives each set its first member
        single, others = (earlier, new)[::sign]
        rng = generator(seed, Stream.COHORT, number, 0)
        sets = dealt_sets(single, others, None if strata is None else strata[units], None, rng)
        return units, sets, sign, orthonormal_rows(regressors[:, units])

    results = []
    for outcome, (units, groups, sign, basis) in selection.each_outcome(panel, prepare):
        sums, weight = np.zeros(PERMUTATIONS + 1), 0.0
        raw = outcome[stage].take(units)
        values = residuals(raw[None], basis)[0] if groups else raw
        if groups and np.abs(values).max() > ROUNDING * np.abs(raw).max():
            rng = generator(seed, Stream.COHORT, number, 1)
            bundle = -(-sum(members.shape[1] for members in groups) // bundles)
            for members in groups:
                table = bundled(values.take(members).T, bundle)
                table = table - table.mean(axis=1, keepdims=True)
                sums += sign * sum_of_choices(table[..., None], PERMUTATIONS, rng)[:, 0]
                weight += members.shape[1] * (1 - 1 / len(members))
        results.append((sums, weight))
    return results
