"""How far the treatment reached in each stage. That share of all units, enrolled or not, is what others feel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from interference_cli.core.arrays import Bools, Floats, Ints, group_means
from interference_cli.core.data.census import Census, Moves

_MATERIAL = 0.05  # a smaller change, relative to the smaller arm, is no step of a ramp
_TRAFFIC_RISE = 1.1
_TRAFFIC_FALL = 2 / 3  # farther from 1, since units also drop out of ramps whose traffic is steady


@dataclass(frozen=True)
class Listed:
    """All that the file lists, including the units of other arms and the rows with no arm."""

    units: int
    present: Ints  # per stage
    treated: Ints

    def __add__(self, other: "Listed") -> "Listed":
        return Listed(self.units + other.units, self.present + other.present, self.treated + other.treated)


@dataclass(frozen=True)
class Allocations:
    reach: Floats  # per stage
    levels: Floats  # the same, but equal in neighbouring stages that differ only by noise
    traffic: Floats  # the enrolled share of all units
    traffic_source: Literal["declared", "inferred"] | None
    shows_in_rows: bool  # whether the treated share among the two arms' rows makes every step too

    @property
    def creeps(self) -> bool:
        """Whether the reach goes on moving inside what count as single allocations, at much of the ramp's own pace."""
        inside = np.diff(self.reach)[np.diff(self.levels) == 0]
        return len(inside) > 0 and bool(abs(inside.mean()) > np.ptp(self.reach) / (len(self.reach) - 1) / 3)

    def as_seen_in(self, shares: Floats, stages: Sequence[int]) -> Floats:
        """The levels of these stages, from the treated `shares` of the units that a test uses if those can tell."""
        levels = self.levels[list(stages)]
        return _averaged_between(shares, np.diff(levels) != 0) if self.shows_in_rows else levels


def allocations_of(census: Census, listed: Listed | None = None, traffic: Sequence[float] | None = None) -> Allocations:
    """The reach of each stage. `traffic` is the enrolled shares, if the user gave them."""
    listed = listed or Listed(census.units, census.present, census.treated)
    source: Literal["declared", "inferred"] | None
    if traffic is not None:
        source, enrolled, shares, rows = "declared", np.array(traffic), census.shares, census.present
    elif (steps := _traffic_steps(census)).any():
        source, shares, rows = "inferred", census.shares, census.present
        enrolled = _averaged_between(census.present / listed.units, steps)
    else:
        source, enrolled, rows = None, np.ones(len(census.present)), listed.present
        shares = listed.treated / np.maximum(rows, 1)
    reach = enrolled * shares
    steps, first = np.zeros(len(reach) - 1, dtype=bool), 0
    for stage in range(1, len(reach)):
        # Against the allocation's first stage, so that many small steps add up to one.
        pair = [first, stage]
        if _is_material(reach[pair]) and (
            np.ptp(enrolled[pair]) > 0
            or _beyond_noise(shares[pair], rows[pair])
            or _switched_one_way(census, first, stage)
        ):
            steps[stage - 1], first = True, stage
    shows_in_rows = source is None and all(_is_material(census.shares[k : k + 2]) for k in np.flatnonzero(steps))
    return Allocations(reach, _averaged_between(reach, steps), enrolled, source, shows_in_rows)


def _averaged_between(values: Floats, steps: Bools) -> Floats:
    runs = np.append(0, np.cumsum(steps)).astype(np.intp)
    return np.asarray(group_means(values[None], runs)[0, runs])


def _traffic_steps(census: Census) -> Bools:
    """Where the number of enrolled units steps."""
    present, shares, moves = census.present, census.shares, census.moves
    overall = census.treated.sum() / max(present.sum(), 1)
    errors = np.sqrt(overall * (1 - overall) / np.maximum(present, 1))
    if (np.abs(shares - overall) <= np.maximum(4 * errors, _MATERIAL / 2 * min(overall, 1 - overall))).all():
        return _steps_in_rows(census)
    # The split ramps, so rows that come and go are more likely visits. It takes a jump, beyond the usual churn.
    before, after = present[:-1], present[1:]
    same_split = [not _beyond_noise(shares[k : k + 2], present[k : k + 2]) for k in range(len(before))]
    rises = (after >= _TRAFFIC_RISE * before) & (moves.new > (after - before) / 2)
    falls = (after <= _TRAFFIC_FALL * before) & np.array(same_split, dtype=bool) & ~_recovers(moves)
    net = np.abs(after - before)
    is_beyond_churn = (net > np.minimum(moves.joined, moves.gone)) & (net > 3 * np.sqrt(moves.joined + moves.gone))
    return np.asarray((rises | falls) & is_beyond_churn)


def _recovers(moves: Moves) -> Bools:
    """For each step, whether most of the units that went come back later, as after a weekend."""
    returning = moves.joined - moves.new
    return np.asarray(returning[::-1].cumsum()[::-1] - returning > moves.gone / 2)


def _steps_in_rows(census: Census) -> Bools:
    """Every real change in the number of rows. Under a steady split there is no other sign of a ramp to go by."""
    present, changes = census.present, census.moves.joined + census.moves.gone
    steps, first = np.zeros(len(present) - 1, dtype=bool), 0
    if present.max() >= _TRAFFIC_RISE * present.min():
        for stage in range(1, len(present)):
            net = abs(present[stage] - present[first])
            if net > max(_MATERIAL * present[first], 3 * changes[first:stage].sum() ** 0.5):
                steps[stage - 1], first = True, stage
    return steps


def _is_material(pair: Floats) -> bool:
    return bool(np.ptp(pair) > _MATERIAL * min(pair.max(), 1 - pair.min()))


def _beyond_noise(shares: Floats, rows: Ints) -> bool:
    """Whether two shares differ by over three standard errors of independent draws."""
    pooled = shares @ rows / max(rows.sum(), 1)
    return bool(np.ptp(shares) ** 2 > 9 * pooled * (1 - pooled) * (1 / np.maximum(rows, 1)).sum())


def _switched_one_way(census: Census, first: int, last: int) -> bool:
    """Whether the same units changed arm, nearly all one way. A platform does that on purpose, however few they are."""
    fewer, more = sorted((census.moves.started[first:last].sum(), census.moves.stopped[first:last].sum()))
    change = abs(census.shares[last] - census.shares[first]) * census.present[[first, last]].min()
    return bool(more > 0 and fewer <= more / 10 and more - fewer >= change / 2)
