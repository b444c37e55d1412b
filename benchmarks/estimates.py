"""The launch estimates against known truths, and the large-sample test. `benchmarks.calibration` prints these."""

from dataclasses import replace

import numpy as np
import polars as pl

import interference_cli as ifx
from benchmarks.measure import real_data, table_head, table_row
from interference_cli.core.data.panel import Panel
from interference_cli.core.graphs.links import links_from_pairs
from interference_cli.options.declarations import Options
from interference_cli.simulate import models
from interference_cli.simulate.trials import p_values, run_trials
from tests.helpers import long_table

SHARES = np.array([0.1, 0.25, 0.5])
LARGE_SAMPLE = Options(focal="none")


def edges_of(links):
    pairs = links.matrix.tocoo()
    return pl.DataFrame({"source": pairs.row, "target": pairs.col}).filter(pl.col("source") < pl.col("target"))


def everyone(world, treated):
    """The same world with nobody or everyone treated."""
    return replace(
        world,
        treated=np.full_like(world.treated, treated),
        treated_neighbours=treated * np.broadcast_to(world.degree, world.treated.shape),
    )


def swarthmore_trial(number, links, spend):
    """For each outcome: the launch effect, its estimate, the A/B lift, whether it is covered, and whether cautioned."""
    rng = np.random.default_rng([8, number])
    world = models.RampDraws.drawn(links.units, SHARES, links, rng)
    smooth = (links @ rng.standard_normal((links.units, 5))).T / np.sqrt(links.totals)
    customers = spend[:, rng.permutation(spend.shape[1])[: links.units]]

    def outcomes(own):
        exposure = own.treated_neighbours / own.degree
        plain = own.outcome("vertical-linear", 1, 0.8, 0.5)
        return {
            "vertical-linear, 1": plain,
            "horizontal-linear, 0.33": own.outcome("horizontal-linear", 1 / 3, 0.8, 0.5),
            "Outcomes and effects that cluster": plain
            + 2 * smooth[:3]
            + smooth[3] * own.treated
            + smooth[4] * exposure,
            "Retail spend": customers * (1 + 0.1 * own.treated + 0.1 * exposure),
            "vertical-nonlinear, 0.25": own.outcome("vertical-nonlinear", 0.25, 0.8, 0.5),
            "horizontal-nonlinear, 0.03": own.outcome("horizontal-nonlinear", 0.03, 0.8, 0.5),
        }

    seen, without, with_all = (outcomes(own) for own in (world, everyone(world, False), everyone(world, True)))
    frame = long_table(
        world.treated, world.common_noise[None].repeat(3, 0), x1=world.covariates[0], x2=world.covariates[1]
    )
    frame = frame.with_columns(**{name: values.ravel() for name, values in seen.items()})
    results = ifx.estimate(frame, outcome=list(seen), edges=edges_of(links), covariates="x1,x2", threads=1).results
    truths = [(with_all[name] - without[name]).mean() for name in seen]
    return [_scored(result, truth) for result, truth in zip(results, truths, strict=True)]


def _scored(result, truth):
    launch = result.launch
    if launch is None:
        return [np.nan] * 5
    return [truth, launch.estimate, result.readout.estimate, launch.low <= truth <= launch.high, bool(result.cautions)]


def market_trial(number):
    """400 markets of 10 sellers, each of which shares a fixed budget, so that a launch changes nothing."""
    rng = np.random.default_rng([9, number])
    treated = models.random_assignment(4000, SHARES, rng)
    appeal = (rng.gamma(4, 1, 4000) * (1 + 0.3 * treated)).reshape(3, 400, 10)
    sales = rng.poisson(250 * appeal / appeal.sum(axis=2, keepdims=True)).reshape(3, -1)
    return _scored(
        ifx.estimate(long_table(treated, sales, market=np.arange(4000) // 10), group_col="market", threads=1).results[
            0
        ],
        0,
    )


def launch_table(runner, links):
    panel = pl.read_csv(real_data("online_retail", "panel.csv")).sort("experiment", "unit")
    found = run_trials(runner, swarthmore_trial, 500, links, panel["outcome"].to_numpy().reshape(11, -1)[4:7])
    names = ["vertical-linear, 1", "horizontal-linear, 0.33", "Outcomes and effects that cluster", "Retail spend"]
    names += ["vertical-nonlinear, 0.25", "horizontal-nonlinear, 0.03", "400 fixed-budget markets of 10"]
    table_head("Outcome", "Truth", "A/B lift: bias", "RMSE", "Launch: bias", "RMSE", "Covered", "Cautioned")
    for name, rows in zip(names, [*found.transpose(1, 0, 2), run_trials(runner, market_trial, 500)], strict=True):
        truth, launch, readout, covered, cautioned = rows[~np.isnan(rows[:, 0])].T
        errors = [
            f"{value:.2f}"
            for own in (readout, launch)
            for value in ((own - truth).mean(), np.mean((own - truth) ** 2) ** 0.5)
        ]
        table_row(name, f"{truth.mean():.2f}", *errors, f"{covered.mean():.1%}", f"{cautioned.mean():.0%}")


def outside_table(_runner):
    """Ramps that others simulated, with their own estimators' answers."""
    table_head("Data", "Estimator", "RMSE over the truth", "Median error over the truth", "Covered")
    for name in ("belief", "auction"):
        truth = pl.read_csv(real_data(name, "truth.csv"))
        answers = {column: truth[column].to_numpy() for column in truth.columns[2:]}
        covered = {}
        runs = {"`estimate --steady`": {"steady": True}}
        runs |= {"`estimate --edges`": {"edges": real_data(name, "edges.parquet")}} if name == "belief" else {}
        for label, options in runs.items():
            sizes = [
                ifx.estimate(real_data(name, "ramps.parquet"), where={"seed": seed}, **options).results[0].launch
                for seed in truth["seed"]
            ]
            answers[label] = np.array([size.estimate for size in sizes])
            hits = [
                size.low <= true <= size.high
                for size, true in zip(sizes, truth["launch_effect"], strict=True)
                if size.low is not None
            ]
            covered[label] = f"{sum(hits)} of {len(hits)}" if hits else "No interval"
        for label, values in answers.items():
            errors = values / truth["launch_effect"].to_numpy() - 1
            table_row(
                name,
                label,
                f"{np.mean(errors**2) ** 0.5:.2f}",
                f"{np.median(np.abs(errors)):.2f}",
                covered.get(label, ""),
            )


SELECTION_SIGNALS = (0.15, 0.3, 0.45, 0.7)


def selection_trial(number, links):
    world = models.RampDraws.drawn(links.units, SHARES, links, np.random.default_rng([10, number]))
    outcomes = {f"y{signal}": world.outcome("vertical-linear", signal, 0.8).ravel() for signal in SELECTION_SIGNALS}
    frame = long_table(
        world.treated, world.independent_noise, x1=world.covariates[0], x2=world.covariates[1]
    ).with_columns(**outcomes)
    options = {"outcome": list(outcomes), "covariates": "x1,x2", "permutations": 199, "seed": number, "threads": 1}
    results = ifx.vertical(frame, edges=edges_of(links), **options).results
    return [(result.p_value <= 0.05, result.spillover.estimate if result.spillover else np.nan) for result in results]


def selection_table(runner, links):
    table_head("True spillover", "Power of the exact test", "Mean estimate", "Where it rejected")
    for signal, rows in zip(
        SELECTION_SIGNALS, run_trials(runner, selection_trial, 300, links).transpose(1, 2, 0), strict=True
    ):
        rejected, estimates = rows
        table_row(
            signal,
            f"{rejected.mean():.0%}",
            f"{np.nanmean(estimates):.2f}",
            f"{np.nanmean(estimates[rejected > 0]):.2f}",
        )


def hostile_trial(number, name):
    """The large-sample test's p-value where there is no interference, on a graph that strains its approximation."""
    rng, units = np.random.default_rng([11, number]), np.arange(2000)
    partner = {"pairs": units ^ 1, "hubs": units % 10}[name]
    shared = rng.normal(size=(4, 2000))[:, np.minimum(units, partner)]
    treated = models.random_assignment(2000, SHARES, rng)
    outcome = rng.normal(size=treated.shape) + (3 * shared[3] * treated if name == "pairs" else shared[:3])
    return p_values(
        "vertical",
        Panel.of(treated, outcome),
        links_from_pairs(units, partner, 2000),
        LARGE_SAMPLE,
        0,
    )[0]


def power_trial(number, links):
    world = models.RampDraws.drawn(links.units, SHARES, links, np.random.default_rng([12, number]))
    outcomes = np.array([world.outcome("vertical-linear", 0.45, 0.8), world.outcome("horizontal-linear", 0.17, 0.8)])
    return p_values("vertical", Panel.of(world.treated, outcomes, world.covariates), links, LARGE_SAMPLE, 0)


def large_sample_table(runner, links):
    table_head("`--focal none`", "Rejects")
    powers = (run_trials(runner, power_trial, 2000, links) <= 0.05).mean(axis=0)
    for name, power in zip(("vertical-linear, 0.45", "horizontal-linear, 0.17"), powers, strict=True):
        table_row(name, f"{power:.1%}")
    for name, label in (
        ("pairs", "Pairs that share an effect"),
        ("hubs", "Ten hubs, whose followers share their luck"),
    ):
        table_row(label, f"{(run_trials(runner, hostile_trial, 2000, name) <= 0.05).mean():.1%}")
