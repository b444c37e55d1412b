"""Ramps as platforms run them, each with a known cause behind its drift, and the verdict that it should get.

A ramp is a function of a generator that returns a long table and the options to screen it with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

import interference_cli as ifx
from interference_cli.simulate.models import random_assignment
from tests.helpers import long_table


def _table(treated, outcome, **per_unit):
    return long_table(treated, outcome, range(1, len(treated) + 1), **per_unit)


def _arms(rng, units, percentages):
    """Treatments, and each stage's share as a column."""
    shares = np.array(percentages) / 100
    return random_assignment(units, shares, rng), shares[:, None]


def _scores(rng, shape):
    """Normal outcomes around 10, two thirds of whose variance lasts from stage to stage."""
    return 10 + rng.normal(0, 1.4, shape[1]) + rng.normal(size=shape)


def _orders(rng, factors):
    return rng.poisson(rng.lognormal(2, 0.7, factors.shape[1]) * factors)


def _fading(treated, half_life):
    return treated * 0.5 ** (np.maximum(treated.cumsum(axis=0) - 1, 0) / half_life)


def crowding(rng, units, ramp, slope, novelty=0.0, trend=0.0, wobble=0.0):
    """The effect falls by `slope` from no one treated to everyone. It may also fade, trend, and wobble by period."""
    treated, shares = _arms(rng, units, ramp)
    by_date = trend * np.arange(len(shares))[:, None] + wobble * rng.normal(size=shares.shape)
    effect = treated * (1 - slope * shares + by_date) + novelty * _fading(treated, 1)
    return _table(treated, _scores(rng, treated.shape) + effect), {}


def traffic(rng, units, enrolled, slope, options=None, unenrolled_arm=False, visiting=1.0):
    """Half of the enrolled are treated. The others have no row or, with `unenrolled_arm`, one with a blank arm."""
    inside, shares = _arms(rng, units, enrolled)
    treated = inside & (rng.random(units) < 0.5)
    frame = _table(treated, _scores(rng, treated.shape) + treated * (1 - slope * shares / 2))
    if unenrolled_arm:
        return frame.with_columns(pl.when(pl.Series(inside.ravel())).then("treatment")), options or {}
    return frame.filter((inside & (rng.random(inside.shape) < visiting)).ravel()), options or {}


def market(rng, units, ramp, lift, demand):
    """Sellers share each stage's `demand`, and treatment only shifts it between them."""
    treated, _ = _arms(rng, units, ramp)
    appeal = rng.lognormal(3, 0.5, units) * (1 + lift * treated)
    return _table(treated, rng.poisson(25 * appeal / appeal.mean(axis=1, keepdims=True) * np.c_[demand])), {}


def lengths(rng, units, ramp, lift, days, novelty=0.0):
    treated, _ = _arms(rng, units, ramp)
    return _table(treated, _orders(rng, np.c_[days] / 7 * (1 + lift * treated + novelty * _fading(treated, 1)))), {}


def novelty_by_day(rng, units, days):
    """Stages last these many days, and each outcome is a daily mean."""
    treated, _ = _arms(rng, units, np.repeat([10, 25, 50], days))
    ends = np.cumsum(days)
    effect = np.array([part.mean(axis=0) for part in np.split(_fading(treated, 5), ends[:-1])])
    return _table(treated[ends - 1], _scores(rng, effect.shape) + effect), {}


def habit(rng, units, ramp):
    """The lift builds up with time in treatment, on counts."""
    treated, _ = _arms(rng, units, ramp)
    return _table(treated, _orders(rng, 1 + 0.2 * (treated - _fading(treated, 1.5)))), {}


def sticky_days(rng, units, memory, loudness):
    treated, _ = _arms(rng, units, [3] * 5 + [10] * 5)
    shocks = rng.normal(size=treated.shape)
    for day in range(1, len(shocks)):
        shocks[day] = memory * shocks[day - 1] + (1 - memory**2) ** 0.5 * shocks[day]
    return _table(treated, shocks * np.where(treated, loudness, 1) + treated), {}


def by_country(rng, units, declared):
    """One country is ramped faster, and grows faster."""
    fast = rng.random(units) < 0.3
    treated = rng.random(units) < np.where(fast, [[0.25], [0.5]], [[0.1], [0.2]])
    outcome = _scores(rng, treated.shape) + treated + fast * np.c_[[2, 3]]
    return _table(treated, outcome, country=fast), {"strata": "country"} if declared else {}


def by_store(rng, stores, size, ramps):
    """Each store draws one of the `ramps`, and its customers share its luck."""
    store = np.arange(stores * size) // size
    treated = rng.random(len(store)) < (rng.choice(ramps, stores)[store] / 100).T
    outcome = _scores(rng, treated.shape) + rng.normal(size=(len(treated), stores))[:, store]
    return _table(treated, outcome, store=store), {"group_col": "store"}


def sessions_as_covariate(rng, units, lift):
    """Sessions are counted in each stage, and treatment raises them."""
    treated, _ = _arms(rng, units, [10, 30, 50])
    sessions = rng.poisson(rng.gamma(8, 1, units) * (1 + lift * treated))
    frame = _table(treated, sessions + rng.normal(size=treated.shape)).with_columns(sessions=sessions.ravel())
    return frame, {"covariates": "sessions"}


def clicks_as_edges(rng, units, steering):
    """Edges are clicks during the ramp, and treatment steers them to promoted items, which earn more."""
    treated, _ = _arms(rng, units, [20, 50])
    promoted = rng.random((2, 4, units)) < 0.25 + steering * treated[:, None]
    item = np.where(promoted, rng.integers(150, size=promoted.shape), rng.integers(150, 800, size=promoted.shape))
    edges = pl.DataFrame({"unit": np.broadcast_to(np.arange(units), item.shape).ravel(), "item": item.ravel()})
    return _table(treated, promoted.sum(axis=1) + _scores(rng, treated.shape)), {"edges": edges, "bipartite": True}


def sound_and_skewed(rng, units, ramp):
    """Rare, huge purchases, a skewed covariate, a category with rare levels, and groups of all sizes."""
    treated, _ = _arms(rng, units, ramp)
    wealth = rng.lognormal(0, 2, units)
    outcome = (rng.random(treated.shape) < 0.04) * wealth * rng.lognormal(size=treated.shape)
    columns = {
        "wealth": wealth,
        "plan": np.char.add("plan ", rng.geometric(0.5, units).astype(str)),
        "team": rng.zipf(1.3, units),
    }
    return _table(treated, outcome, **columns), {"covariates": "wealth,plan", "group_col": "team"}


@dataclass(frozen=True)
class Aim:
    name: str
    is_met: Callable[[ifx.Result], bool]
    at_least: float


def _alarmed(result):
    return result.verdict == "interference"


def _not_blamed_past(cause):
    return Aim(f"No `interference`, or `{cause}` open", lambda r: not _alarmed(r) or cause in r.open_causes, 0.935)


FOUND = Aim("`interference`", _alarmed, 0.8)
STEPS = Aim("`interference` on `steps`", lambda result: result.support == "steps", 0.8)
PAST_NOVELTY = Aim(
    "`interference`, `carryover` ruled out", lambda r: _alarmed(r) and "carryover" not in r.open_causes, 0.8
)
QUIET = Aim("No `interference`", lambda result: not _alarmed(result), 0.935)
NO_REJECTION = Aim("No rejection", lambda result: not result.reject, 0.935)
REFUSED = Aim("`not_testable`", lambda result: result.verdict == "not_testable", 0.935)
TESTED = Aim("Not `not_testable`", lambda result: result.verdict != "not_testable", 0.995)

WEEKS = [5, 5, 20, 20, 20, 50, 50]
RAMPS = {
    "Traffic at 10, 40, 100%": (FOUND, partial(traffic, units=6000, enrolled=[10, 40, 100], slope=1)),
    "Traffic at 2, 10, 50%, declared": (
        FOUND,
        partial(traffic, units=20_000, enrolled=[2, 10, 50], slope=1.5, options={"traffic": [2, 10, 50]}),
    ),
    "Traffic, the unenrolled with a blank arm": (
        FOUND,
        partial(traffic, units=4000, enrolled=[30, 60], slope=3, unenrolled_arm=True),
    ),
    "Traffic at 50, 75, 100%, with rows for visits only": (
        FOUND,
        partial(traffic, units=8000, enrolled=[50, 75, 100], slope=3, visiting=0.6),
    ),
    "Traffic turned down to 75%": (FOUND, partial(traffic, units=4000, enrolled=[100, 75], slope=3)),
    "Traffic that grows a little each day": (FOUND, partial(traffic, units=3000, enrolled=range(50, 101, 5), slope=2)),
    "Fixed budget, with a busy middle stage": (
        FOUND,
        partial(market, units=6000, ramp=[10, 25, 50], lift=0.3, demand=[1, 1.5, 1]),
    ),
    "Fixed budget, lift 25%, demand down 4%": (
        FOUND,
        partial(market, units=16_000, ramp=[10, 50], lift=0.25, demand=[1, 0.96]),
    ),
    "Fixed budget, lift 60%, demand up 3% a stage": (
        FOUND,
        partial(market, units=2000, ramp=[5, 25, 50], lift=0.6, demand=[1, 1.03, 1.06]),
    ),
    "Fixed budget, by the day, with weekends": (
        FOUND,
        partial(market, units=3000, ramp=[10] * 7 + [50] * 7, lift=0.3, demand=[1, 1, 1, 1, 1, 0.7, 0.7] * 2),
    ),
    "Fixed budget, in a shrinking market": (
        FOUND,
        partial(market, units=8000, ramp=WEEKS, lift=0.4, demand=0.93 ** np.arange(7)),
    ),
    "A last stage at 98%": (FOUND, partial(crowding, units=5000, ramp=[5, 20, 50, 98], slope=0.6)),
    "Crowding and novelty, after a 0% stage": (
        FOUND,
        partial(crowding, units=20_000, ramp=[0, 10, 30, 50], slope=0.6, novelty=0.4),
    ),
    "Crowding and novelty, in weekly periods": (
        PAST_NOVELTY,
        partial(crowding, units=20_000, ramp=WEEKS, slope=1, novelty=0.4),
    ),
    "Crowding, in seven weeks at three allocations": (STEPS, partial(crowding, units=10_000, ramp=WEEKS, slope=1)),
    "Crowding, turned down in weekly periods": (STEPS, partial(crowding, units=10_000, ramp=WEEKS[::-1], slope=1)),
    "Traffic, with a steady effect": (QUIET, partial(traffic, units=6000, enrolled=[10, 40, 100], slope=0)),
    "Novelty, 2,000 units": (
        _not_blamed_past("carryover"),
        partial(crowding, units=2000, ramp=[20, 50], slope=0, novelty=0.8),
    ),
    "Novelty, turned down": (
        _not_blamed_past("carryover"),
        partial(crowding, units=5000, ramp=[50, 20], slope=0, novelty=0.8),
    ),
    "Novelty, after a 0% stage": (QUIET, partial(crowding, units=10_000, ramp=[0, 5, 20, 50], slope=0, novelty=0.6)),
    "Novelty, in weekly periods": (QUIET, partial(crowding, units=10_000, ramp=WEEKS, slope=0, novelty=0.8)),
    "Novelty, over stages of 2, 7 and 14 days": (
        _not_blamed_past("carryover"),
        partial(novelty_by_day, units=8000, days=[2, 7, 14]),
    ),
    "Novelty, in stages that double": (
        QUIET,
        partial(lengths, units=8000, ramp=[10, 25, 50], lift=0.1, days=[7, 14, 28], novelty=0.2),
    ),
    "A habit that builds up": (QUIET, partial(habit, units=40_000, ramp=[10, 25, 50])),
    "A trend, in weekly periods": (QUIET, partial(crowding, units=20_000, ramp=WEEKS, slope=0, trend=-0.08)),
    "An effect that wobbles by week": (
        _not_blamed_past("calendar"),
        partial(crowding, units=20_000, ramp=WEEKS, slope=0, wobble=0.15),
    ),
    "Stages of 3, 7 and 14 days": (QUIET, partial(lengths, units=5000, ramp=[5, 20, 50], lift=0.15, days=[3, 7, 14])),
    "Units churn, in weekly periods": (
        QUIET,
        partial(lengths, units=10_000, ramp=WEEKS, lift=0.6, days=7 * 0.92 ** np.arange(7)),
    ),
    "Stages of 14 and 5 days": (QUIET, partial(lengths, units=10_000, ramp=[10, 30], lift=0.2, days=[14, 5])),
    "Autocorrelated days, treated 4 times as noisy": (
        NO_REJECTION,
        partial(sticky_days, units=3000, memory=0.8, loudness=4),
    ),
    "Ramped faster in one country": (REFUSED, partial(by_country, units=5000, declared=False)),
    "The same with `--strata`": (QUIET, partial(by_country, units=5000, declared=True)),
    "Randomised by store": (REFUSED, partial(by_store, stores=60, size=25, ramps=[[0, 0], [0, 100], [100, 100]])),
    "Stores at two saturations": (REFUSED, partial(by_store, stores=200, size=15, ramps=[[25], [60]])),
    "A covariate that treatment moves": (REFUSED, partial(sessions_as_covariate, units=3000, lift=0.15)),
    "Edges that treatment steers": (REFUSED, partial(clicks_as_edges, units=3000, steering=0.15)),
    "Sound and skewed, 1,000 units": (TESTED, partial(sound_and_skewed, units=1000, ramp=[5, 20, 50])),
    "Sound and skewed, 30,000 units": (TESTED, partial(sound_and_skewed, units=30_000, ramp=[0, 1, 5, 25])),
}


def meets_its_aim(number, name):
    aim, make = RAMPS[name]
    frame, options = make(np.random.default_rng([4, number]))
    return aim.is_met(ifx.screen(frame, seed=number, permutations=199, threads=1, **options).results[0])
