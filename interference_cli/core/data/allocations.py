"""Works out each stage's reach, and which neighbouring stages are periods of the same allocation.

Interference depends on how much of the whole population is treated, enrolled or not. For stage k that is

    reach[k] = traffic[k] * (treated rows / all rows)[k]

where traffic is the enrolled share of all units. Reach varies a little from stage to stage by chance, so a change
counts as a step of the ramp only if it is large enough to matter and is not sampling noise. The rules for that are
heuristics; "Traffic ramps" in docs/input.md gives the user's view of them.

Arrays have shape (stages,). Those that describe the change from each stage to the next have shape (stages - 1,).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from interference_cli.core.additive import Additive
from interference_cli.core.arrays import Bools, Floats, Ints, group_means
from interference_cli.core.data.census import Census, Transitions

_MIN_RELATIVE_STEP = 0.05  # a smaller change, relative to the smaller arm, is not a step of the ramp
_TRAFFIC_RISE = 1.1  # the number of rows must grow by this factor to count as more traffic
_TRAFFIC_FALL = 2 / 3  # farther from 1, since units also drop out of ramps whose traffic is steady
_NOISE_Z = 3  # a change of more standard errors than this is not put down to chance
_STEADY_SPLIT_Z = 4  # a stage's treated share within this many standard errors of the overall one is steady
_ONE_WAY_RATIO = 10  # switches of arm are one-way if those in one direction outnumber the others by this factor
_GRADUAL_PACE_RATIO = 3  # a ramp is gradual if its average pace is under this multiple of its pace within allocations


@dataclass(frozen=True)
class ListedCounts(Additive):
    """Counts of everything in the file, including the units of other arms and the rows with no arm."""

    units: int
    present: Ints  # per stage
    treated: Ints  # per stage


@dataclass(frozen=True)
class Allocations:
    """How far the treatment reached in each stage.

    Attributes
    ----------
    reach : shape (stages,)
        The treated share of all units, enrolled or not.
    levels : shape (stages,)
        The reach averaged over each run of stages between two steps, so that periods of one allocation are equal.
    traffic : shape (stages,)
        The enrolled share of all units.
    traffic_source
        Whether the user declared the traffic or it was inferred from the rows. None if all units count as enrolled.
    steps_show_in_rows
        Whether every step also shows in the treated share of the two arms' rows.
    """

    reach: Floats
    levels: Floats
    traffic: Floats
    traffic_source: Literal["declared", "inferred"] | None
    steps_show_in_rows: bool

    @property
    def changes_gradually(self) -> bool:
        """Whether the reach keeps moving in one direction within the runs of stages that count as one allocation."""
        changes_within_levels = np.diff(self.reach)[np.diff(self.levels) == 0]
        if len(changes_within_levels) == 0:
            return False
        average_pace = np.ptp(self.reach) / (len(self.reach) - 1)
        return bool(abs(changes_within_levels.mean()) > average_pace / _GRADUAL_PACE_RATIO)

    def levels_for(self, shares: Floats, stages: Sequence[int]) -> Floats:
        """The allocation levels of `stages`, for a test whose own units have the treated `shares` in those stages.

        If the ramp's steps show in the rows, these are the `shares` averaged between steps. Otherwise, as in a traffic
        ramp, the shares say nothing about the reach, and the whole ramp's `levels` are used.
        """
        levels = self.levels[list(stages)]
        return _means_between_steps(shares, np.diff(levels) != 0) if self.steps_show_in_rows else levels


def allocations_of(
    census: Census, listed: ListedCounts | None = None, traffic: Sequence[float] | None = None
) -> Allocations:
    """Compute each stage's reach, and find the steps of the ramp.

    Parameters
    ----------
    census
        The counts of the units in the two arms.
    listed
        The counts of everything in the file, if that is more than the two arms.
    traffic
        Each stage's enrolled share, from 0 to 1, if the user gave it. Otherwise it is inferred from the rows.

    Returns
    -------
    Allocations

    Examples
    --------
    >>> from interference_cli.core.data.census import take_census
    >>> from interference_cli.core.data.panel import Panel
    >>> from interference_cli.core.data.shards import Shards
    >>> treated = np.arange(1000) < np.array([[99], [101], [500]])
    >>> census = take_census(Shards.of(Panel.of(treated, np.zeros((3, 1000)))))
    >>> allocations_of(census).levels
    array([0.1, 0.1, 0.5])
    """
    listed = listed or ListedCounts(census.units, census.present, census.treated)
    shares, rows = census.shares, census.present
    source: Literal["declared", "inferred"] | None
    if traffic is not None:
        source = "declared"
        enrolled = np.array(traffic)
    elif (traffic_steps := _traffic_steps(census)).any():
        source = "inferred"
        enrolled = _means_between_steps(census.present / listed.units, traffic_steps)
    else:
        source = None
        enrolled = np.ones(len(census.present))
        rows = listed.present
        shares = listed.treated / np.maximum(rows, 1)
    reach = enrolled * shares
    steps = np.zeros(len(reach) - 1, dtype=bool)
    first = 0
    for stage in range(1, len(reach)):
        # Compare with the current allocation's first stage, so that many small changes add up to one step.
        pair = [first, stage]
        if _is_large_change(reach[pair]) and (
            np.ptp(enrolled[pair]) > 0
            or _differ_significantly(shares[pair], rows[pair])
            or _switched_one_way(census, first, stage)
        ):
            steps[stage - 1] = True
            first = stage
    show_in_rows = source is None and all(_is_large_change(census.shares[k : k + 2]) for k in np.flatnonzero(steps))
    return Allocations(reach, _means_between_steps(reach, steps), enrolled, source, show_in_rows)


def _means_between_steps(values: Floats, steps: Bools) -> Floats:
    """Replace each stage's value by the mean over its run of stages. A new run starts after each true step."""
    runs = np.append(0, np.cumsum(steps)).astype(np.intp)
    return np.asarray(group_means(values[None], runs)[0, runs])


def _traffic_steps(census: Census) -> Bools:
    """For each pair of neighbouring stages, whether the number of enrolled units seems to have been changed."""
    present, shares, moves = census.present, census.shares, census.transitions
    overall = census.treated.sum() / max(present.sum(), 1)
    errors = np.sqrt(overall * (1 - overall) / np.maximum(present, 1))
    tolerance = np.maximum(_STEADY_SPLIT_Z * errors, _MIN_RELATIVE_STEP / 2 * min(overall, 1 - overall))
    if (np.abs(shares - overall) <= tolerance).all():
        return _row_count_steps(census)
    # The treated share ramps, so rows that come and go are more likely to be irregular visits than changes in
    # traffic. Only a jump beyond the usual churn counts.
    before, after = present[:-1], present[1:]
    same_split = [not _differ_significantly(shares[k : k + 2], present[k : k + 2]) for k in range(len(before))]
    rises = (after >= _TRAFFIC_RISE * before) & (moves.new > (after - before) / 2)
    falls = (after <= _TRAFFIC_FALL * before) & np.array(same_split, dtype=bool) & ~_most_return_later(moves)
    net = np.abs(after - before)
    is_beyond_churn = (net > np.minimum(moves.joined, moves.gone)) & (
        net > _NOISE_Z * np.sqrt(moves.joined + moves.gone)
    )
    return np.asarray((rises | falls) & is_beyond_churn)


def _most_return_later(moves: Transitions) -> Bools:
    """For each pair of neighbouring stages, whether later returns make up for most departures, as after a weekend."""
    returning = moves.joined - moves.new
    returning_later = returning[::-1].cumsum()[::-1] - returning
    return np.asarray(returning_later > moves.gone / 2)


def _row_count_steps(census: Census) -> Bools:
    """Mark every clear change in the number of rows. With a steady split, that is the only sign of a ramp."""
    present = census.present
    churn = census.transitions.joined + census.transitions.gone
    steps = np.zeros(len(present) - 1, dtype=bool)
    first = 0
    if present.max() >= _TRAFFIC_RISE * present.min():
        for stage in range(1, len(present)):
            net = abs(present[stage] - present[first])
            if net > max(_MIN_RELATIVE_STEP * present[first], _NOISE_Z * churn[first:stage].sum() ** 0.5):
                steps[stage - 1] = True
                first = stage
    return steps


def _is_large_change(pair: Floats) -> bool:
    """Whether two treated shares differ by enough to matter, relative to the size of the smaller arm."""
    return bool(np.ptp(pair) > _MIN_RELATIVE_STEP * min(pair.max(), 1 - pair.min()))


def _differ_significantly(shares: Floats, rows: Ints) -> bool:
    """Whether two shares differ by over `_NOISE_Z` standard errors in a pooled two-proportion z-test."""
    pooled = shares @ rows / max(rows.sum(), 1)
    return bool(np.ptp(shares) ** 2 > _NOISE_Z**2 * pooled * (1 - pooled) * (1 / np.maximum(rows, 1)).sum())


def _switched_one_way(census: Census, first: int, last: int) -> bool:
    """Whether units that switched arm, nearly all in one direction, explain at least half of the change in share.

    A platform does that on purpose, so it marks a step even if the units are too few for the z-test.
    """
    fewer, more = sorted((census.transitions.started[first:last].sum(), census.transitions.stopped[first:last].sum()))
    change = abs(census.shares[last] - census.shares[first]) * census.present[[first, last]].min()
    return bool(more > 0 and fewer <= more / _ONE_WAY_RATIO and more - fewer >= change / 2)
