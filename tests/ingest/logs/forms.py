"""Small logs that many tests share."""

import warnings
from functools import cache

import interference_cli as ifx
from benchmarks.logs import simulated


@cache
def _simulated(kind, units, effect):
    return simulated(0, units, ramp_kind=kind, effect=effect)


def logs(kind="pass-fail", units=1500, effect="market", **changes):
    """The keywords of a simulated ramp. A callable among the `changes` is applied to that table."""
    given = _simulated(kind, units, effect)
    return given | {name: change(given[name]) if callable(change) else change for name, change in changes.items()}


def prepared(**keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return ifx.prepare(**keywords)


def assert_like_clean(kind="pass-fail", **changes):
    assert prepared(**logs(kind, **changes)).equals(prepared(**logs(kind)))


def screened(kind="pass-fail", **changes):
    return ifx.screen(**logs(kind, **changes), permutations=99)
