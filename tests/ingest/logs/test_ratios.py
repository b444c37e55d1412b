from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from benchmarks.logs import simulated
from tests.helpers import assert_valid, codes, message
from tests.ingest.logs.forms import logs, prepared

unit, time, arm = pl.col("user_id"), pl.col("timestamp"), pl.col("variation_id")
START = datetime(2026, 3, 2)


def weekly(percents, places, tops, bottoms):
    """The keywords for logs in which every user is seen each week. `tops` and `bottoms` are weeks by users."""
    users, starts = np.arange(len(places)), [START + timedelta(7 * week) for week in range(len(percents) + 1)]
    seen = [
        pl.DataFrame(
            {"user_id": users, "variation_id": places < percent / 100, "top": top, "bottom": bottom}
        ).with_columns(timestamp=start + pl.duration(days=unit % 7, hours=12))
        for percent, start, top, bottom in zip(percents, starts[:-1], tops, bottoms, strict=True)
    ]
    return {
        "assignments": pl.concat(seen).drop("top", "bottom"),
        "events": pl.concat(seen).drop("variation_id").filter(pl.col("bottom") > 0),
        "schedule": dict(zip(starts[:-1], percents, strict=True)),
        "until": starts[-1],
        "metric": "rate=sum:top/sum:bottom",
    }


def test_a_steady_lift_in_a_ratio_is_no_drift():
    def p_value(seed):
        given = simulated(seed, 3000, ramp_kind="traffic", effect="steady")
        arms = given["assignments"].unique("user_id", keep="first").select(unit, arm, since=time)
        events = given["events"].join(arms, "user_id", "left", maintain_order="left")
        given["events"] = events.with_columns(pl.col("value") * (1 + (arm * (time >= pl.col("since"))).fill_null(0)))
        return ifx.horizontal(**given, metric="basket=sum:value/count", permutations=39, threads=1).results[0].p_value

    assert_valid([p_value(seed) for seed in range(15)])


@pytest.mark.parametrize("orders", [0.4, 2.5])
def test_a_ratio_has_the_error_of_the_delta_method_when_treatment_moves_its_denominator(orders):
    rng = np.random.default_rng(0)
    treated, users = rng.random(3000) < 0.5, np.arange(3000)
    buyers = np.repeat(users, rng.poisson(3 * np.where(treated, orders, 1)))
    spend = rng.lognormal(0, 0.2, len(buyers)) * np.where(treated[buyers], 1.5, 1)
    given = {
        "assignments": pl.DataFrame({"user_id": users, "variation_id": treated, "timestamp": START}),
        "events": pl.DataFrame({"user_id": buyers, "value": spend, "timestamp": START + timedelta(10)}),
        "schedule": {START: 50},
        "until": START + timedelta(14),
    }
    frame = prepared(**given, metric=["basket=spend/orders", "spend=sum:value", "orders=count"])
    for _, own in frame.filter(pl.col("experiment") == pl.col("experiment").max()).group_by("treatment"):
        ratio = own["spend"].sum() / own["orders"].sum()
        assert own["basket"].mean() == pytest.approx(ratio)
        spread = (own["spend"] - ratio * own["orders"]).std() / own["orders"].mean()
        assert own["basket"].std() == pytest.approx(spread, rel=0.03)


def test_a_ratio_is_not_transformed():
    with pytest.raises(ifx.UsageError, match="would bias a ratio"):
        ifx.horizontal(**logs(), metric="basket=sum:value/count", transform="log1p")


def test_a_few_users_with_most_of_the_impressions_raise_no_false_alarms():
    def p_value(seed, users=1500):
        rng = np.random.default_rng(seed)
        impressions = rng.poisson(5 * rng.lognormal(0, 3, (2, users)))
        clicks = rng.binomial(impressions, rng.beta(1, 9, users))
        given = weekly((4, 20), rng.random(users), clicks, impressions)
        return ifx.horizontal(**given, permutations=99, threads=1).results[0].p_value

    assert_valid([p_value(seed) for seed in range(60)])


def with_treated_buyers(buyers):
    """Users 0 to 199 are treated first, and to 999 next. They pay about 100 an order, and controls 50."""
    rng, users = np.random.default_rng(0), np.arange(2000)
    treated = users < np.array([[200], [1000]])
    orders = 1 * (rng.random(treated.shape) < 0.3)
    orders[1, :1000] = np.isin(users[:1000], buyers)
    spend = orders * rng.normal(50 + 50 * treated, 10)
    return weekly((10, 50), users / 2000, spend, orders), spend[1]


@pytest.mark.parametrize(
    ("buyers", "left_out"), [([0, 1, 2], True), ([300, 301, 302], False)], ids=["large cohort", "small cohort"]
)
def test_a_cohort_with_no_buyer_does_not_shrink_the_effect_or_its_error(buyers, left_out):
    given, spend = with_treated_buyers(buyers)
    report = ifx.horizontal(**given, permutations=19)
    readout, controls = report.results[0].readout, spend[1000:][spend[1000:] > 0]
    assert readout.estimate == pytest.approx(spend[buyers].mean() - controls.mean())
    assert readout.high - readout.estimate > 2 * 10 / len(buyers) ** 0.5
    assert ("undefined_ratio" in codes(report)) == left_out


def test_an_arm_with_no_buyer_has_no_ratio():
    given, _ = with_treated_buyers([])
    report = ifx.screen(**given, permutations=19)
    assert (report.results[0].verdict, report.results[0].readout) == ("not_testable", None)
    assert "'2026-03-09', a cohort of treated units" in message(report, "undefined_ratio")
    assert "leaves 1,000 rows with no ratio" in message(report, "undefined_ratio")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_prepared_ratio_gives_the_result_of_the_logs_and_warns_of_transforms(cli, tmp_path, suffix):
    given, _ = with_treated_buyers([0, 1, 2])
    for table in ("assignments", "events"):
        given[table].write_csv(tmp_path / f"{table}.csv")
    flags = {"assignments": "assignments.csv", "events": "events.csv", "schedule": "2026-03-02=10,2026-03-09=50"}
    flags |= {"until": "2026-03-16", "metric": given["metric"], "output": f"long.{suffix}"}
    run = cli("prepare", *(f"--{name}={value}" for name, value in flags.items()))
    assert "Never test it with --transform" in " ".join(run.out.split())
    direct, later = ifx.horizontal(**given).results[0], ifx.horizontal(f"long.{suffix}", outcome="rate").results[0]
    assert (later.p_value, later.readout.estimate) == pytest.approx((direct.p_value, direct.readout.estimate))
