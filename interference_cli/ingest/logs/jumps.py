"""Suggesting a schedule for an error message, from the days on which the log's treated share or its traffic jumps.

Jumps in the share are found by binary segmentation. The days are cut where the chi-square statistic for two proportions
is largest, and each side is then searched in the same way. A jump in traffic shows as a spike in new units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from interference_cli.core.arrays import Floats, Ints, run_starts
from interference_cli.ingest.logs.histories import decode_assignments
from interference_cli.ingest.logs.timeline import intervals_of
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.assembly import distinct_keys
from interference_cli.scale.batches import Rows

_MIN_CHI_SQUARE = 30  # chance does not give this on any of a year's days
_MIN_RELATIVE_JUMP = 0.15  # of the smaller arm's share; a smaller change is not reported as a step
_REPEAT_VISITS = 1.5  # with more days per unit than this, the log is taken to hold every visit

# A day is a spike if its new units exceed the most of the days before by this factor, plus a margin for chance.
_SPIKE_LOOKBACK_DAYS = 3
_SPIKE_FACTOR = 1.8
_SPIKE_SDS = 3  # Poisson standard deviations
_SPIKE_EXTRA_UNITS = 5

# A share may be rounded by this many standard errors, plus this part of the smaller arm's share.
_ROUNDING_SES = 2
_ROUNDING_TOLERANCE = 0.02
_ROUND_PERCENTAGES = (25, 5, 1, 0.1)  # multiples of these, in order of preference


@dataclass(frozen=True)
class SuggestedSchedule:
    steps: list[tuple[date, float]]  # percentages of all units
    is_traffic: bool

    @property
    def advice(self) -> str:
        option = "--schedule " + ",".join(f"{day}={percent:g}" for day, percent in self.steps)
        if self.is_traffic:
            return f"Its traffic jumps on these dates. If all units were enrolled in the end, use: {option}"
        finding = "jumps on these dates" if len(self.steps) > 1 else "never jumps"
        is_uneven = len(self.steps) > 1 and self.steps[-1][1] > 50 and self.steps[-1][1] % 5
        plan = " If the last step followed a plan, write it as DATE=plan, with --plan." if is_uneven else ""
        return f"Its treated share {finding}.{plan} Check that, and use: {option}"


def daily_counts(parts: Sequence[Rows], arms: Mapping[str | None, Arm], midnights: Ints) -> tuple[Ints, Ints]:
    """The controls and the treated units on each day between the midnights, all and then the new, as (days, 4).

    They come second, after an empty array, because `regroup` expects a piece to store as well.
    """
    keys, times, arm = decode_assignments(parts, arms)
    days = len(midnights) - 1
    day = intervals_of(times, midnights).astype(np.intp) - 1
    kept = (arm <= Arm.TREATED) & (day >= 0) & (day < days)
    _, unit = distinct_keys(keys[kept])
    visits = np.unique((unit * days + day[kept]) * 2 + arm[kept])  # one code for each unit, day and arm
    first_visits = visits[run_starts(visits // (2 * days))]
    counts = [np.bincount(own % (2 * days), minlength=2 * days).reshape(days, 2) for own in (visits, first_visits)]
    return np.empty(0), np.hstack(counts)


def suggest_schedules(days: Sequence[date], counts: Ints, first_day_share: float) -> list[SuggestedSchedule]:
    """The schedules that the `daily_counts` show, to be tried in order.

    All units give the dates best. But de-duplication and sticky bucketing distort their share, and not that of the new
    units. `first_day_share` is the part of the first day that the log covers.
    """
    counts = np.vstack([np.rint(counts[:1] / first_day_share).astype(np.int64), counts[1:]])
    all_units, new_units = counts[:, :2], counts[:, 2:]
    daily, first_visits = all_units.sum(axis=1), new_units.sum(axis=1)
    by_all, by_new = (_schedule_of(days, shares, daily, first_visits) for shares in (all_units, new_units))
    if len(by_all.steps) == 1 < len(by_new.steps):  # sticky bucketing would pass for a steady test
        return [by_new]
    candidates = [by_all, by_new] if len(by_new.steps) > 1 else [by_all]
    if by_all.is_traffic:  # the new units may have another cause
        candidates.append(_schedule_of(days, all_units, daily, np.zeros_like(first_visits)))
    return [own for number, own in enumerate(candidates) if own not in candidates[:number]]


def _schedule_of(days: Sequence[date], by_arm: Ints, units: Ints, new_units: Ints) -> SuggestedSchedule:
    """The steps in the treated share of `by_arm`, (days, 2), and in the traffic."""
    cuts, share = _steps_in_share(by_arm[:, 1].astype(np.float64), by_arm.sum(axis=1))
    # Where the allocation itself ramps, a spike is more likely a campaign, unless the arms were even until then.
    share_is_constant = len(cuts) == 1
    spikes = [day for day in enrolment_spikes(new_units) if share_is_constant or share[day - 1] == 0.5]
    if not spikes:
        return SuggestedSchedule([(days[cut], round(100 * float(share[cut]), 2)) for cut in cuts], is_traffic=False)
    if units.sum() > _REPEAT_VISITS * new_units.sum():  # a day's units then follow the traffic
        enrolled = np.array([units[start:stop].mean() for start, stop in pairwise([0, *spikes, len(days)])])
    else:
        enrolled = np.cumsum([new_units[0], *(new_units[day] - new_units[day - 1] for day in spikes)], dtype=np.float64)
    starts = sorted({*spikes, *(cut for cut in cuts if cut == 0 or min(abs(cut - day) for day in spikes) > 1)})
    traffic = enrolled[np.searchsorted(spikes, starts, side="right")] / enrolled.max()
    reaches = traffic * share[np.minimum(np.array(starts) + 1, len(days) - 1)]
    steps = [(days[day], _round_percentage(reach, enrolled.max())) for day, reach in zip(starts, reaches, strict=True)]
    return SuggestedSchedule(steps, is_traffic=True)


def enrolment_spikes(new_units: Ints) -> list[int]:
    """The days on which far more units are first seen than on the days just before. A run of them counts once.

    Examples
    --------
    >>> enrolment_spikes(np.array([500, 200, 100, 80, 70, 600, 250]))
    [5]
    """
    spikes = []
    for day in range(1, len(new_units)):
        most = new_units[max(0, day - _SPIKE_LOOKBACK_DAYS) : day].max()
        if new_units[day] > _SPIKE_FACTOR * most + _SPIKE_SDS * most**0.5 + _SPIKE_EXTRA_UNITS:
            spikes.append(day)
    return [day for day in spikes if day - 1 not in spikes]


def _steps_in_share(treated: Floats, units: Ints) -> tuple[list[int], Floats]:
    """The days on which a treated share begins, starting with day 0, and the rounded share in force on each day."""
    jumps = _change_points(treated, units, 0, len(units))
    # Two jumps on successive days are one step, which was made during the first of them.
    cuts = [0, *(day for day in jumps if day - 1 not in jumps)]
    share = np.empty(len(units))
    for start, stop in pairwise([*cuts, len(units)]):
        # The day of a step mixes two shares, so it is skipped if the stage has days to spare.
        settled = slice(start + 1 if 0 < start < stop - 2 else start, stop)
        observed = treated[settled].sum() / max(units[settled].sum(), 1)
        share[start:stop] = _round_percentage(observed, units[settled].max()) / 100
    return cuts, share


def _change_points(treated: Floats, units: Ints, start: int, stop: int) -> list[int]:
    """The days between `start` and `stop` on which a new treated share begins, in order."""
    if stop - start < 2 or not 0 < treated[start:stop].sum() < units[start:stop].sum():
        return []
    all_treated, all_units = treated[start:stop].sum(), units[start:stop].sum()
    left_treated, left_units = treated[start : stop - 1].cumsum(), units[start : stop - 1].cumsum()
    left = left_treated / np.maximum(left_units, 1)
    right = (all_treated - left_treated) / np.maximum(all_units - left_units, 1)
    share = all_treated / all_units
    chi_square = (left - right) ** 2 * left_units * (all_units - left_units) / all_units / (share * (1 - share))
    best = int(chi_square.argmax())
    if chi_square[best] < _MIN_CHI_SQUARE or abs(left[best] - right[best]) < _MIN_RELATIVE_JUMP * min(share, 1 - share):
        return []
    cut = start + best + 1
    return [*_change_points(treated, units, start, cut), cut, *_change_points(treated, units, cut, stop)]


def _round_percentage(share: float, units: float) -> float:
    """The roundest percentage within the noise of a share among this many units."""
    standard_error = (share * (1 - share) / max(units, 1)) ** 0.5
    noise = 100 * (_ROUNDING_SES * standard_error + _ROUNDING_TOLERANCE * min(share, 1 - share))
    candidates = (round(100 * share / step) * step for step in _ROUND_PERCENTAGES)
    return round(next((value for value in candidates if abs(value - 100 * share) <= noise), 100 * share), 2)
