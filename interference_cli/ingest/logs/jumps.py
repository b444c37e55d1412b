"""Guessing the schedule from the log, for a message: the days on which its treated share or its traffic jumps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from interference_cli.core.arrays import Floats, Ints
from interference_cli.ingest.logs.sightings import decoded_sightings
from interference_cli.ingest.logs.timeline import intervals_of
from interference_cli.ingest.ramp.arms import Arm
from interference_cli.ingest.ramp.assembly import distinct_keys
from interference_cli.scale.batches import Rows

_JUMP = 30  # a chi-square that chance does not give on any of a year's days


@dataclass(frozen=True)
class Guess:
    steps: list[tuple[date, float]]  # percentages of all units
    is_traffic: bool

    @property
    def advice(self) -> str:
        option = "--schedule " + ",".join(f"{day}={percent:g}" for day, percent in self.steps)
        if self.is_traffic:
            return f"Its traffic jumps on these dates. If all units were enrolled in the end, use: {option}"
        finding = "jumps on these dates" if len(self.steps) > 1 else "never jumps"
        return f"Its treated share {finding}. Check that, and use: {option}"


def daily_counts(parts: Sequence[Rows], arms: Mapping[str | None, Arm], midnights: Ints) -> tuple[Ints, Ints]:
    """Nothing to hold, and for each day between the midnights its controls, treated units and newcomers."""
    keys, times, arm = decoded_sightings(parts, arms)
    day, days = intervals_of(times, midnights).astype(np.intp) - 1, len(midnights) - 1
    kept = (arm <= Arm.TREATED) & (day >= 0) & (day < days)
    distinct, unit = distinct_keys(keys[kept])
    visits = np.unique((unit * days + day[kept]) * 2 + arm[kept])
    first = np.full(len(distinct), days)
    np.minimum.at(first, unit, day[kept])
    by_arm = np.bincount(visits % (2 * days), minlength=2 * days).reshape(days, 2)
    return np.empty(0), np.column_stack([by_arm, np.bincount(first, minlength=days)])


def guess_schedule(days: Sequence[date], counts: Ints) -> Guess:
    """The steps that the `daily_counts` show."""
    treated, units, newcomers = counts[:, 1].astype(np.float64), counts[:, :2].sum(axis=1), counts[:, 2]
    cuts = [0, *_share_jumps(treated, units, 0, len(days)), len(days)]
    # A lone day between two others is the one on which the step was made.
    cuts = [cut for place, cut in enumerate(cuts) if not (1 < place < len(cuts) - 1 and cut == cuts[place - 1] + 1)]
    share = np.empty(len(days))
    for start, stop in pairwise(cuts):
        settled = slice(start + (0 < start < stop - 2), stop)
        share[start:stop] = _rounded(treated[settled].sum() / max(units[settled].sum(), 1), units[settled].max()) / 100
    # Where the split itself ramps, a wave of new units is more likely a campaign, unless the split was even until then.
    waves = [day for day in waves_in(newcomers) if len(cuts) == 2 or share[day - 1] == 0.5]
    if not waves:
        return Guess([(days[cut], round(100 * share[cut], 2)) for cut in cuts[:-1]], False)
    if units.sum() > 1.5 * newcomers.sum():  # every visit is logged, so a day's units follow the traffic
        enrolled = np.array([units[start:stop].mean() for start, stop in pairwise([0, *waves, len(days)])])
    else:
        enrolled = np.cumsum([newcomers[0], *(newcomers[day] - newcomers[day - 1] for day in waves)]).astype(np.float64)
    starts = sorted({*waves, *(cut for cut in cuts[:-1] if cut == 0 or min(abs(cut - day) for day in waves) > 1)})
    traffic = enrolled[np.searchsorted(waves, starts, side="right")] / enrolled.max()
    reach = traffic * share[np.minimum(np.array(starts) + 1, len(days) - 1)]
    return Guess([(days[day], _rounded(own, enrolled.max())) for day, own in zip(starts, reach, strict=True)], True)


def waves_in(newcomers: Ints) -> list[int]:
    """The days on which far more units are first seen than on any of the three before."""
    usual = {day: newcomers[max(0, day - 3) : day].max() for day in range(1, len(newcomers))}
    waves = [day for day, most in usual.items() if newcomers[day] > 1.8 * most + 3 * most**0.5 + 5]
    return [day for day in waves if day - 1 not in waves]


def _share_jumps(treated: Floats, units: Ints, start: int, stop: int) -> list[int]:
    """The days that begin a new share, by splitting at the clearest one and then looking on each side."""
    if stop - start < 2 or not 0 < treated[start:stop].sum() < units[start:stop].sum():
        return []
    all_treated, all_units = treated[start:stop].sum(), units[start:stop].sum()
    left_treated, left_units = treated[start : stop - 1].cumsum(), units[start : stop - 1].cumsum()
    left, right = (
        left_treated / np.maximum(left_units, 1),
        (all_treated - left_treated) / np.maximum(all_units - left_units, 1),
    )
    share = all_treated / all_units
    chi_square = (left - right) ** 2 * left_units * (all_units - left_units) / all_units / (share * (1 - share))
    best = int(chi_square.argmax())
    if chi_square[best] < _JUMP or abs(left[best] - right[best]) < 0.15 * min(share, 1 - share):
        return []
    cut = start + best + 1
    return [*_share_jumps(treated, units, start, cut), cut, *_share_jumps(treated, units, cut, stop)]


def _rounded(share: float, units: float) -> float:
    """The roundest percentage within the noise of a share among this many units."""
    noise = 100 * (2 * (share * (1 - share) / max(units, 1)) ** 0.5 + 0.02 * min(share, 1 - share))
    candidates = (round(100 * share / step) * step for step in (25, 5, 1, 0.1))
    return round(next((value for value in candidates if abs(value - 100 * share) <= noise), 100 * share), 2)
