from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from benchmarks.clusters import experiment
from interference_cli.core.data import shards
from tests import reference
from tests.helpers import assert_valid, codes


def estimate(rows, **options):
    return ifx.estimate(rows, **{"cluster_col": "cluster", "permutations": 99} | options).results[0]


def covers(size, truth):
    return size.low <= truth <= size.high


def test_the_launch_effect_is_that_of_the_regression_on_units_and_the_read_out_that_of_the_clusters():
    rows, _ = experiment(np.random.default_rng(0), 20, 600, lift=0.3)
    result, means = estimate(rows), rows.group_by("cluster", "treatment").mean()
    regressors = np.column_stack([rows["treatment"], np.ones(rows.height)])
    slope, error, _ = reference.cr2(rows["outcome"].to_numpy(), regressors, rows["cluster"].to_numpy(), 0)
    assert (result.launch.estimate, result.launch_standard_error) == pytest.approx((slope, error))
    by_arm = means.group_by("treatment").agg(pl.col("outcome").mean()).sort("treatment")["outcome"]
    assert result.readout.estimate == pytest.approx(by_arm[1] - by_arm[0])
    assert result.untreated_mean == pytest.approx(rows.filter(~pl.col("treatment"))["outcome"].mean())
    assert (result.clusters, result.containment, result.direct) == (20, None, None)
    assert "No spillover between clusters" in result.rests_on


def test_twelve_very_uneven_clusters_hold_the_level():
    results = [
        estimate(experiment(np.random.default_rng(seed), 12, 1500, lift=0)[0], covariates="past") for seed in range(80)
    ]
    assert_valid([result.p_launch for result in results])
    assert np.mean([covers(result.launch, 0) for result in results]) >= 0.9


def test_an_earlier_stage_sharpens_the_estimate_even_if_it_treated_some_clusters():
    rows, truth = experiment(np.random.default_rng(1), 80, 30_000, lift=0.1, size_spread=0.3)
    was_treated = pl.col("treatment") & (pl.col("cluster") % 5 == 0)
    earlier = rows.with_columns(experiment=0, treatment=was_treated, outcome=pl.col("past") * (1 + 0.1 * was_treated))
    alone, adjusted = estimate(rows), estimate(pl.concat([earlier, rows]))
    assert covers(adjusted.launch, truth) and adjusted.launch_standard_error < alone.launch_standard_error / 2


def test_exposure_that_crosses_clusters_is_corrected_for():
    rng, units = np.random.default_rng(2), 20_000
    cluster, source = np.arange(units) // 50, np.repeat(np.arange(units), 5)
    is_local = rng.random(len(source)) < 0.6
    target = np.where(is_local, source // 50 * 50 + rng.integers(50, size=len(source)), rng.permutation(source))
    edges = pl.DataFrame({"source": source, "target": target}).filter(source != target).unique()
    treated = (rng.permutation(400) < 200)[cluster]
    exposure = np.bincount(edges["source"], treated[edges["target"]]) / np.bincount(edges["source"])
    outcome = 10 + treated + 2 * exposure + rng.normal(size=units)
    rows = pl.DataFrame({"unit": np.arange(units), "treatment": treated, "outcome": outcome, "cluster": cluster})
    result = estimate(rows, edges=edges, directed=True)
    assert result.containment == pytest.approx(0.6, abs=0.02)
    assert covers(result.launch, 3) and covers(result.direct, 1) and covers(result.spillover, 2)
    assert result.launch.high - result.launch.low < 0.2
    assert estimate(rows.with_columns(experiment=1)).launch.high < 2.5


def two_level(spillover_on_controls, seed=3, shares=(0.1, 0.3, 0.5), clusters=90, size=200):
    """A lift of 1. The controls alone feel their cluster's percentage, so the launch effect is 1 too."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    share = np.array(shares)[cluster % len(shares)]
    treated = rng.random(len(cluster)) < share
    noise = rng.normal(size=len(cluster)) + 0.1 * rng.normal(size=clusters)[cluster]
    outcome = 10 + treated + spillover_on_controls * share * ~treated + noise
    columns = {"treatment": treated, "outcome": outcome, "cluster": cluster, "percent": 100 * share}
    return pl.DataFrame(columns).with_row_index("unit").with_columns(experiment=1)


@pytest.mark.parametrize("options", [{}, {"saturation_col": "percent"}, {"strata": "percent"}])
def test_a_two_level_design_gives_the_parts_and_sees_a_spillover_on_controls_alone(options):
    result = estimate(two_level(-2), **options)
    assert (result.verdict, result.support) == ("interference", "clusters")
    assert covers(result.direct, 1) and covers(result.spillover, 0) and covers(result.launch, 1)
    assert result.untreated_mean == pytest.approx(10, abs=0.1)
    assert ("strata_as_arms" in result.diagnostics) == ("strata" in options)


def test_a_two_level_design_holds_its_level_in_small_clusters():
    designs = (two_level(0, seed, (0, 0.5, 1), clusters=30, size=8) for seed in range(100))
    assert_valid([ifx.screen(rows, cluster_col="cluster", permutations=9).results[0].p_value for rows in designs])


def test_the_gate_honours_a_two_level_design_and_the_other_tests_point_to_it(cli):
    two_level(-2).write_csv("ramp.csv")
    assert cli("screen", "ramp.csv", "--cluster-col", "cluster", "--gate", "--json").code == 5
    refused = cli("vertical", "ramp.csv", "--cluster-col", "cluster", "--similar-on", "percent")
    assert refused.code == 3 and "ifx estimate" in refused.err


@pytest.mark.parametrize("shares", [(0.5,), (0.02, 0.98)])
def test_a_ramp_by_unit_and_clusters_with_strays_are_no_two_level_designs(shares):
    with pytest.raises(ifx.InputError) as error:
        estimate(two_level(0, shares=shares))
    assert error.value.code == "mixed_cluster"


def test_rows_that_go_missing_with_the_arm_void_a_two_level_design():
    rows = two_level(0).with_columns(outcome=pl.when(pl.col("unit") % 100 > pl.col("percent")).then("outcome"))
    result = estimate(rows)
    assert (result.verdict, result.launch) == ("not_testable", None)


def test_one_treated_cluster_gives_no_interval():
    rows, _ = experiment(np.random.default_rng(0), 10, 600, lift=0.3, shares=(1, *[0] * 9))
    result = estimate(rows)
    assert result.launch.low is None and "no interval" in result.conclusion


def test_shards_give_the_same_result(monkeypatch):
    whole = estimate(two_level(-2))
    monkeypatch.setattr(shards, "SHARD_UNITS", 5000)
    sharded = estimate(two_level(-2))
    assert vars(sharded.launch) == pytest.approx(vars(whole.launch)) and sharded.p_launch == whole.p_launch


def cluster_logs(shares_by_stage, seed=7, clusters=60, size=100):
    """Two weeks before, and a week a stage. Treatment raises orders by 20% and their value by 10%."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    rate, bucket = rng.gamma(2, 1, len(cluster)) * rng.lognormal(0, 0.2, clusters)[cluster], rng.random(len(cluster))
    visits, orders = [], []
    for week, shares in enumerate([np.zeros(clusters)] * 2 + shares_by_stage, -2):
        treated = bucket < shares[cluster]
        unit = np.repeat(np.arange(len(cluster)), rng.poisson(rate * (1 + 0.2 * treated)))
        time = np.datetime64("2026-03-02", "ms") + (week * 7 * 86_400 + rng.integers(7 * 86_400, size=len(unit))) * 1000
        rows = pl.DataFrame({"user_id": unit, "timestamp": time})
        orders.append(rows.with_columns(value=rng.gamma(9, 1, len(unit)) * (1 + 0.1 * treated[unit])))
        if week >= 0:
            visits.append(rows.with_columns(variation=treated[unit], city=np.char.add("c", cluster[unit].astype(str))))
    days = [datetime(2026, 3, 2) + timedelta(weeks=week) for week in range(len(shares_by_stage) + 1)]
    return {
        "assignments": pl.concat(visits),
        "events": pl.concat(orders),
        "schedule": {day: 100 * shares.mean() for day, shares in zip(days, shares_by_stage, strict=False)},
        "until": days[-1],
        "metric": {"orders": "count", "value": "sum:value", "basket": "value/orders"},
        "cluster_col": "city",
        "permutations": 99,
    }


@pytest.mark.parametrize("first_exposures", [False, True])
def test_logs_give_the_launch_effect_with_the_cluster_in_either_table(first_exposures):
    logs = cluster_logs([1.0 * (np.arange(60) < treated) for treated in (6, 30)])
    if first_exposures:
        logs["assignments"] = logs["assignments"].sort("timestamp").unique(["user_id", "variation"], keep="first")
    in_log = ifx.estimate(**logs)
    attributes = logs["assignments"].select("user_id", "city").unique()
    in_attributes = ifx.estimate(**logs | {"assignments": logs["assignments"].drop("city"), "attributes": attributes})
    assert [result.launch for result in in_log.results] == [result.launch for result in in_attributes.results]
    orders, _, basket = in_log.results
    assert covers(orders.launch, 0.2 * orders.untreated_mean) and orders.launch.low > 0.1 * orders.untreated_mean
    assert covers(basket.launch, 0.9) and basket.launch.low > 0.6


@pytest.mark.parametrize("shares", [(0, 1), (0, 0.5, 1)])
def test_units_that_were_never_logged_count_in_their_cluster(shares):
    """Here a unit is logged only when it orders, so treatment brings in more of the least active ones."""
    logs = cluster_logs([np.tile(shares, 60 // len(shares))])
    everyone = pl.DataFrame({"user_id": np.arange(6000)}).with_columns(city=pl.format("c{}", pl.col("user_id") // 100))
    report = ifx.estimate(**logs, attributes=everyone)
    assert covers(report.results[0].launch, 0.2 * 2.04) and "unseen_members" in codes(report)
    assert "logged_members" in codes(ifx.estimate(**logs))


def test_logs_count_strays_and_units_without_a_cluster_and_refuse_a_wrong_schedule():
    logs = cluster_logs([np.arange(60) % 2.0])
    is_stray, has_none = pl.col("user_id") % 100 == 0, pl.col("user_id") % 100 == 1
    spoiled = logs["assignments"].with_columns(pl.col("variation") ^ is_stray, pl.when(~has_none).then("city"))
    assert {"outside_cluster_arm", "missing_cluster"} <= set(codes(ifx.estimate(**logs | {"assignments": spoiled})))
    with pytest.raises(ifx.InputError) as error:
        ifx.estimate(**logs | {"schedule": "2026-03-02=10"})
    assert error.value.code == "schedule_mismatch"
