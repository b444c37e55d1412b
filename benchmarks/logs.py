"""Verdicts from raw logs, and daily looks at them. `benchmarks.calibration` prints these tables."""

from datetime import timedelta

import numpy as np
import polars as pl

import interference_cli as ifx
from benchmarks.measure import real_data, table_head, table_row
from interference_cli.options.declarations import Options
from interference_cli.simulate.logs import START, simulated_logs
from interference_cli.simulate.trials import run_trials

UNITS = 30_000
KINDS = ("pass-fail", "traffic")


def simulated(number, units=UNITS, **choices):
    """The keywords that name one simulated ramp's logs."""
    logs = simulated_logs(Options(units=units, seed=number, **choices))
    return {"assignments": logs.assignments, "events": logs.events, "schedule": logs.schedule, "seed": number}


def verdict_trial(number, kind, effect):
    (result,) = ifx.screen(**simulated(number, ramp_kind=kind, effect=effect), permutations=199, threads=1).results
    covered = np.mean([stage.low <= 0 <= stage.high for stage in result.stages])
    return result.reject, result.verdict == "interference", result.verdict == "not_testable", covered


def log_table(runner, count=200):
    table_head("Ramp", "Effect", "Drift found", "`interference`", "`not_testable`", "Stage intervals that cover zero")
    for kind in KINDS:
        for effect in ("market", "none", "steady", "novelty"):
            *rates, covered = run_trials(runner, verdict_trial, count, kind, effect).mean(axis=0)
            table_row(kind, effect, *(f"{rate:.1%}" for rate in rates), f"{covered:.1%}" if effect == "none" else "")


def message_trial(number, messages, kind):
    """A fake ramp of three fortnights, from the second week on, in which each message sent is a visit and an event."""
    rng = np.random.default_rng([7, number])
    unit, time = messages["unit"].to_numpy(), messages["timestamp"]
    start = time.min().date() + timedelta(int(rng.integers(7, 22)))
    stage = np.minimum((time.dt.date() - start).dt.total_days().to_numpy() // 14, 2)
    share, position = np.array([0.1, 0.25, 0.5])[np.maximum(stage, 0)], rng.random(unit.max() + 1)[unit]
    treated = position < share if kind == "pass-fail" else (rng.random(unit.max() + 1) < 0.5)[unit]
    seen = messages.with_columns(variant=treated).filter(
        (stage >= 0) & ((kind == "pass-fail") | (position < 2 * share))
    )
    schedule = {start + timedelta(14 * step): percent for step, percent in enumerate((10, 25, 50))}
    logs = {"assignments": seen, "events": messages, "schedule": schedule, "until": start + timedelta(42)}
    try:
        (result,) = ifx.screen(**logs, seed=number, permutations=199, threads=1).results
    except ifx.InputError:
        return False, True
    return result.reject, result.verdict == "not_testable"


def message_table(runner):
    messages = pl.read_parquet(real_data("college_messages", "events.parquet"))
    messages = messages.select(unit=pl.first(), timestamp=pl.selectors.temporal())
    table_head("Fake ramps on college messages", "Rejected", "Refused or `not_testable`")
    for kind in KINDS:
        table_row(
            kind, *(f"{rate:.1%}" for rate in run_trials(runner, message_trial, 1000, messages, kind).mean(axis=0))
        )


def looks_trial(number, units, kind, effect, lift, days):
    """Whether any look on these days of the ramp rejects: the last alone, all uncorrected, and all under --end."""
    logs, end = simulated(number, units, ramp_kind=kind, effect=effect, lift=lift), START + timedelta(42)
    results = [
        ifx.screen(**logs, until=START + timedelta(day), end=end, permutations=199, threads=1).results[0]
        for day in days
    ]
    plain = [result.p_value is not None and result.p_value <= 0.05 for result in results]
    return plain[-1], any(plain), any(result.reject for result in results)


def looks_table(runner):
    table_head(
        "Ramp", "Effect", "Looks", "Ramps", "One test at the end", "Any look, uncorrected", "Any look, under `--end`"
    )
    for units, kind, effect, lift, days, count in (
        (3000, "pass-fail", "none", 0, range(15, 43), 200),
        (3000, "traffic", "none", 0, range(15, 43), 200),
        # The earlier looks can only add to this power.
        (UNITS, "pass-fail", "market", 0.52, [42], 200),
        (UNITS, "traffic", "market", 0.72, [42], 200),
    ):
        rates = run_trials(runner, looks_trial, count, units, kind, effect, lift, days).mean(axis=0)
        table_row(kind, effect, len(days), count, *(f"{rate:.1%}" for rate in rates))
