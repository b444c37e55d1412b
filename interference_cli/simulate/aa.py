"""`simulate aa`: A/A tests, which assign ramps at random to real units that were never treated.

A fake treatment has no effect, so the share of A/A tests that the horizontal test rejects is its false-alarm rate.
To find the minimum detectable drift, an effect that grows with the treated share p is added to the outcomes:

    y[k, i] + drift * treated[k, i] * (p[k] - p[first]) / (p[last] - p[first])

for stage k and unit i. Bisection finds the smallest drift that each A/A test detects. The 80th percentile of those
is the drift that is detected with 80% power.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from interference_cli.core.arrays import Floats, Stream, child_seed, generator
from interference_cli.core.data.panel import Panel
from interference_cli.core.notice import Notice
from interference_cli.errors import NotTestableError, UsageError
from interference_cli.ingest.ramp.loading import Ramp
from interference_cli.options.declarations import Options
from interference_cli.report.documents import SimulationReport
from interference_cli.report.model import finite
from interference_cli.scale.choose import runner_for
from interference_cli.simulate.models import DEFAULT_RAMP, random_assignment, shares_of
from interference_cli.simulate.power import TARGET_POWER
from interference_cli.simulate.trials import p_values, rejection_rate, run_trials
from interference_cli.text import counted, listing
from interference_cli.workflows.loading import data_sources, open_ramp, read_ramp
from interference_cli.workflows.results import resolution_notices, settings_of

POWER_REPLICATIONS = 200  # the most A/A tests to search for a drift, since each takes `_SEARCH_STEPS` tests
_MIN_DRIFT, _MAX_DRIFT = 1e-3, 30.0  # the range of drifts tried, in standard errors
_SEARCH_STEPS = 9  # halvings of that range on the log scale, which leave 2%


def aa_study(data: Any, options: Options) -> SimulationReport:
    """Estimate each outcome's false-alarm rate and minimum detectable drift from A/A tests.

    Parameters
    ----------
    data
        The ramp, in any form that the public functions take. It needs no treatment column.
    options
        The validated options of `simulate aa`.

    Returns
    -------
    SimulationReport
        One result for each outcome.
    """
    sources = data_sources(data, options)
    with runner_for(options) as runner:
        ramp, _ = read_ramp(open_ramp(sources, options, runner), options, runner, needs_arm=False)
        ramp.refuse_two_level()
        stages, percentages = _stages_and_percentages(ramp, options)
        settings = settings_of("aa", replace(options, ramp=percentages))
        # Drop the log tables, or they would be sent along with every trial.
        options = replace(options, ramp=percentages, assignments=(), events=(), attributes=())
        panel = runner.hold(_never_treated, ramp.shards.whole("A/A tests"), stages)
        units, means = runner.call(_counts_and_means, panel)
        null_p_values = run_trials(runner, _null_trial, options.replications, panel, options)
        if np.isnan(null_p_values).all():
            raise NotTestableError(
                "nothing_testable",
                f"{ramp.source}: no A/A test on its never-treated units could be tested. There are too few of them, "
                "or their outcomes do not change between stages.",
            )
        drifts = run_trials(runner, _smallest_drifts, min(options.replications, POWER_REPLICATIONS), panel, options)
    labels = [ramp.stages[stage] for stage in stages]
    results = []
    for index, name in enumerate(options.outcome):
        tested = null_p_values[~np.isnan(null_p_values[:, index]), index]
        rate, low, high = rejection_rate(tested, options.alpha) if len(tested) else (None, None, None)
        results.append(
            {
                "outcome": name,
                "units": units[index],
                "stages": labels,
                "replications": len(tested),
                "false_alarm_rate": rate,
                "low": low,
                "high": high,
                "detectable_drift": finite(np.quantile(drifts[:, index], TARGET_POWER, method="higher")),
                "mean": finite(means[index]),
            }
        )
    notices = [*ramp.notices, *resolution_notices(options.permutations, 1, options.alpha)]
    if len(stages) < len(ramp.stages):
        notices.append(
            Notice("stage_left_out", f"The A/A tests use the stages {listing(labels)}. Choose others with --exp.")
        )
    return SimulationReport(command="simulate aa", settings=settings, results=tuple(results), warnings=tuple(notices))


def _stages_and_percentages(ramp: Ramp, options: Options) -> tuple[list[int], tuple[float, ...]]:
    """The stages to use and their percentages: those given, else those of the data, else the defaults."""
    shares = ramp.census.shares
    count = len(ramp.stages)
    if count < 2:
        raise NotTestableError("too_few_stages", f"{ramp.source}: an A/A test needs two stages or more; there is one.")
    with_both_arms = [stage for stage in range(count) if 0 < shares[stage] < 1]
    if options.ramp is None and len(with_both_arms) > 1 and (np.diff(shares[with_both_arms]) > 0).all():
        return with_both_arms, tuple(float(100 * shares[stage]) for stage in with_both_arms)
    if options.ramp:
        percentages = options.ramp
    elif options.exp and count > len(DEFAULT_RAMP):
        percentages = tuple(np.linspace(DEFAULT_RAMP[0], DEFAULT_RAMP[-1], count).tolist())
    else:
        percentages = DEFAULT_RAMP[:count]
    if not 2 <= len(percentages) <= count or (options.exp and len(percentages) != count):
        raise UsageError(
            "bad_option",
            f"--ramp has {counted(len(percentages), 'value')} for the stages {listing(ramp.stages)}. "
            "Give one for each.",
        )
    if not shares_of(percentages)[0] > 0 or percentages[-1] == 100:
        raise UsageError("bad_option", "An A/A test needs both arms in every stage: keep --ramp between 0 and 100.")
    return list(range(count - len(percentages), count)), percentages


def _never_treated(panel: Panel, stages: list[int]) -> Panel:
    """The panel of the units that are controls, with a row, in every one of these stages."""
    panel = panel.at_stages(stages)
    return panel.take(np.flatnonzero(~np.any(panel.treated, axis=0) & np.all(panel.present, axis=0)))


def _complete_units(outcome: Floats) -> Floats:
    return outcome[:, ~np.isnan(outcome).any(axis=0)]


def _counts_and_means(panel: Panel) -> tuple[list[int], list[float]]:
    outcomes = [_complete_units(outcome) for outcome in panel.outcomes]
    return [values.shape[1] for values in outcomes], [values.mean() if values.size else np.nan for values in outcomes]


def _draw_fake_ramp(number: int, panel: Panel, options: Options) -> tuple[Panel, Floats, int]:
    """Replication `number`: the panel with a random treatment, the treated shares, and a seed for its test."""
    shares = shares_of(options.ramp or ())
    treated = random_assignment(panel.units, shares, generator(options.seed, Stream.SIMULATION, number))
    return replace(panel, treated=treated), shares, child_seed(options.seed, Stream.REPEAT, number)


def _null_trial(number: int, panel: Panel, options: Options) -> Floats:
    """Each outcome's p-value in one A/A test."""
    fake, _, seed = _draw_fake_ramp(number, panel, options)
    return p_values("horizontal", fake, None, options, seed)


def _smallest_drifts(number: int, panel: Panel, options: Options) -> Floats:
    """For each outcome, the smallest added drift that one A/A test detects. Infinite if none that was tried is."""
    fake, shares, seed = _draw_fake_ramp(number, panel, options)
    drift_pattern = fake.treated * ((shares - shares[0]) / (shares[-1] - shares[0]))[:, None]
    errors = np.array([_rough_standard_error(outcome, shares[0]) for outcome in panel.outcomes])
    low = np.full(len(errors), _MIN_DRIFT)
    high = np.full(len(errors), _MAX_DRIFT)
    for _ in range(_SEARCH_STEPS):
        middle = np.sqrt(low * high)
        planted = replace(fake, outcomes=panel.outcomes + (middle * errors)[:, None, None] * drift_pattern)
        rejected = p_values("horizontal", planted, None, options, seed) <= options.alpha
        low, high = np.where(rejected, low, middle), np.where(rejected, middle, high)
    return np.where(high < _MAX_DRIFT, high * errors, np.inf)


def _rough_standard_error(outcome: Floats, first_share: float) -> float:
    """The standard error of the first treated units' mean change over the ramp. It sets the scale of the search."""
    ends = _complete_units(outcome[[0, -1]])
    if not ends.size:
        return 0.0
    return float(np.diff(ends, axis=0).std() / np.sqrt(ends.shape[1] * first_share))
