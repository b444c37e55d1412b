from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import interference_cli as ifx
from interference_cli.core.estimates.exposure_model import ExposureModel
from interference_cli.report.model import Size
from interference_cli.report.wording import conclusions, tables
from tests.helpers import SAMPLES, codes, edge_table, long_table, ramp
from tests.ingest.logs.forms import logs

UNITS = 3000
MARKET = np.arange(UNITS) // 5
RAMP, EDGES = SAMPLES / "interference.parquet", SAMPLES / "edges.csv"


def markets(seed=0, shares=(0.1, 0.25, 0.5), shape=lambda h: -1.5 * h, chance=1.0, noise=0.3):
    """Markets of five, where treatment gives 2, and a launch costs each unit 1.5. The level rises with time."""
    rng = np.random.default_rng(seed)
    treated = rng.random(UNITS) < np.array(shares)[:, None] * chance
    exposure = (treated.reshape(len(shares), -1, 5).sum(axis=2).repeat(5, axis=1) - treated) / 4
    x = rng.normal(size=UNITS)
    level = 20 + x + rng.normal(size=UNITS // 5).repeat(5) + np.arange(len(shares))[:, None]
    outcome = level + 2 * treated + shape(exposure) + noise * rng.normal(size=treated.shape)
    return long_table(treated, outcome, range(len(shares)), x=x, market=MARKET, region=MARKET % 2)


def estimated(frame, **options):
    return ifx.estimate(frame, group_col="market", **options).results[0]


def covers(size, truth):
    margin = size.high - size.estimate
    return abs(size.estimate - truth) < 1.5 * margin < 0.7


def cautions(result):
    return [caution.code for caution in result.cautions]


def test_the_sizes_and_their_sentence():
    result = estimated(markets(), covariates="x")
    assert covers(result.direct, 2) and covers(result.spillover, -1.5) and covers(result.launch, 0.5)
    assert result.readout.estimate == result.stages[-1].difference_in_means
    assert result.percent_of == pytest.approx(21.25, abs=0.2)
    share = result.launch.estimate / result.percent_of
    assert f"overstates the launch: expect {share:+.1%}" in result.conclusion
    assert not result.cautions
    assert {point.treated for point in result.by_exposure} == {False, True}


@pytest.mark.parametrize(
    ("sign", "spillover", "words"),
    [(1, -8, "has the wrong sign"), (-1, -8, "has the wrong sign"), (-1, 3, "understates the fall at launch")],
)
def test_the_sentence_minds_the_signs(sign, spillover, words):
    frame = markets(shape=lambda h: spillover * h).with_columns(pl.col("outcome") * sign)
    assert words in estimated(frame, covariates="x").conclusion


def test_the_launch_is_also_set_against_the_mean_with_nobody_treated():
    result = estimated(markets(shape=lambda h: -8 * h), covariates="x")
    assert (result.percent_of, result.untreated_mean) == pytest.approx((18, 22), abs=0.3)
    assert f"{result.launch.estimate / result.untreated_mean:+.1%} of that" in tables.size_key(result)
    assert "nobody treated" not in tables.size_key(estimated(markets(), covariates="x"))
    within_noise = replace(result, spillover=replace(result.spillover, high=0.1))
    assert "nobody treated" not in tables.size_key(within_noise)


def test_intervals_cover_the_launch_effect():
    sizes = [estimated(markets(seed, noise=1)).launch for seed in range(40)]
    assert sum(size.low < 0.5 < size.high for size in sizes) >= 35
    errors = [(size.estimate - 0.5) / (size.high - size.estimate) * 1.96 for size in sizes]
    assert stats.kstest(errors, "norm").pvalue > 0.01


@pytest.mark.parametrize("shares", [(0.5,), (0, 0.5), (0.1, 0.5, 1), (0.25, 0.25, 0.5, 0.5)])
def test_any_stages(shares):
    assert covers(estimated(markets(shares=shares), covariates="x").launch, 0.5)


def test_strata_with_their_own_allocations():
    frame = markets(chance=1 + 0.6 * (MARKET % 2)).with_columns(pl.col("outcome") + 9 * pl.col("region"))
    assert covers(estimated(frame, strata="region").launch, 0.5)


def traffic_ramp(traffic):
    rng = np.random.default_rng(0)
    enrolled, arm = rng.random(UNITS) < np.array(traffic)[:, None] / 100, rng.random(UNITS) < 0.5
    treated = enrolled & arm
    exposure = (treated.reshape(3, -1, 5).sum(axis=2).repeat(5, axis=1) - treated) / 4
    outcome = 20 + 2 * treated - 1.5 * exposure + rng.normal(size=treated.shape) / 10
    return long_table(treated, outcome, market=MARKET).with_columns(
        pl.when(pl.Series(enrolled.ravel())).then("treatment")
    )


def test_a_traffic_ramp():
    result = estimated(traffic_ramp([20, 50, 100]).drop_nulls())
    assert covers(result.launch, 0.5)
    assert cautions(result) == ["unseen_units"]


def test_a_launch_reaches_the_units_that_were_never_enrolled():
    frame = traffic_ramp([10, 25, 50])
    for result in (estimated(frame), estimated(frame.drop_nulls(), traffic=[10, 25, 50])):
        assert covers(result.launch, 0.5)
        assert "unseen_units" not in cautions(result)


def test_a_spillover_that_only_large_markets_feel():
    rng, units = np.random.default_rng(0), np.arange(UNITS)
    market = np.where(is_large := units >= UNITS / 2, UNITS + units // 20, units // 3)
    treated = rng.random(UNITS) < np.array([[0.1], [0.25], [0.5]])
    exposure = (np.array([np.bincount(market, stage)[market] for stage in treated]) - treated) / 19
    outcome = treated + 2 * is_large * exposure + rng.normal(size=treated.shape) / 4
    assert covers(estimated(long_table(treated, outcome, market=market)).launch, 2)


@pytest.mark.parametrize("kind", ["pass-fail", "traffic"])
def test_logs(kind):
    attributes = pl.DataFrame({"user_id": range(1500), "market": [n // 5 for n in range(1500)]})
    (result,) = ifx.estimate(**logs(kind), attributes=attributes, group_col="market").results
    assert result.spillover.low < 0 < result.spillover.high  # these markets are made up


def test_the_conclusion_says_how_far_each_launch_lets_effects_travel():
    (result,) = ifx.estimate(RAMP, edges=EDGES).results
    assert result.launch_wide.high - result.launch_wide.low > result.launch.high - result.launch.low
    assert "only effects through direct neighbours on this graph" in result.conclusion
    assert f"their neighbours too, it is {result.launch_wide.estimate / result.percent_of:+.0%}" in result.conclusion
    in_groups = estimated(markets(), covariates="x")  # a neighbour's neighbour is a neighbour
    assert in_groups.launch_wide == in_groups.launch
    assert covers(in_groups.spillover_on_controls, -1.5 * 0.5 / (1 - 0.5**4))


def test_households_with_one_treated_member_give_the_spillover_and_no_launch():
    rng, units = np.random.default_rng(0), np.arange(UNITS)
    is_first = units % 2 == 0
    treated = is_first & (rng.random(UNITS) < 0.5)
    outcome = 10 + 2 * treated + treated[units ^ 1] + rng.normal(size=UNITS)
    frame = long_table(treated[None], outcome[None], market=units // 2, first=is_first)
    for options in ({}, {"strata": "first"}):
        result = estimated(frame, **options)
        assert (result.launch, result.launch_wide, result.spillover) == (None, None, None)
        assert covers(result.direct, 2) and covers(result.spillover_on_controls, 1)
        assert "cannot say what treating everyone would do" in result.conclusion
    partners = outcome[~is_first]
    difference = partners[treated[is_first]].mean() - partners[~treated[is_first]].mean()
    assert result.spillover_on_controls.estimate == pytest.approx(difference)


def test_groups_that_were_each_split_in_half_give_no_launch():
    rng = np.random.default_rng(0)
    market = np.arange(500).repeat(2 * rng.integers(1, 6, 500))
    treated = np.arange(len(market))[None] % 2 == 0
    result = estimated(long_table(treated, treated + rng.normal(size=treated.shape), market=market))
    assert result.launch is None and "ifx design" in result.conclusion


def test_the_sentence_never_contradicts_its_figures():
    lift = Size(estimate=5.81, low=3, high=9)
    for launch in (Size(estimate=5.79, low=5.785, high=5.795), Size(estimate=5.5, low=5, high=6)):
        result = ifx.Result(outcome="y", test="vertical", readout=lift, launch=launch, percent_of=100)
        assert "is consistent with" in conclusions.launch_comparison(result, differs=True)


def test_cautions():
    assert "bend" in cautions(estimated(markets(shape=lambda h: 2 * (h > 0))))
    coins = markets(shares=(0.03,)).with_columns(outcome=(pl.col("outcome") > 20).cast(float)).head(1000)
    assert "uninformative" in cautions(estimated(coins))
    assert "short_reach" in cautions(estimated(markets(shares=(0.01, 0.03))))
    fading = markets().with_columns(pl.col("outcome") - pl.col("treatment") * pl.col("experiment"))
    assert "unexplained_drift" in cautions(estimated(fading))
    whales = markets().with_columns(pl.col("outcome") + 900 * (pl.col("unit") < 3) * pl.col("experiment"))
    assert "carried_by_few" in codes(ifx.estimate(whales, group_col="market"))


def test_without_a_graph_the_launch_is_unknown():
    (result,) = ifx.estimate(ramp(4000, (0.2, 0.5), drift=0.3)).results
    assert result.launch is None and "launch effect is unknown" in result.conclusion
    assert result.gap_at_launch.low < 1.8 < result.gap_at_launch.high


def steady_ramp(seed, shares):
    """The launch effect is 3, and the metric wanders by 0.1 a period."""
    rng, shares = np.random.default_rng(seed), np.array(shares)[:, None]
    treated = rng.random(400) < shares
    level = 10 + rng.normal(0, 0.1, shares.shape).cumsum(axis=0) + 2 * treated.mean(axis=1, keepdims=True)
    return long_table(treated, level + treated + rng.normal(size=treated.shape) / 10, range(len(shares)))


def test_steady_gives_no_interval_while_the_moves_between_periods_are_unknown():
    (result,) = ifx.estimate(steady_ramp(0, (0, 0.25, 0.5)), steady=True).results
    assert result.launch.estimate == pytest.approx(3, abs=0.6)
    assert result.launch.low is None and "no interval" in result.conclusion


def test_steady_intervals_include_those_moves():
    shares = np.repeat([0.1, 0.25, 0.5], 3)
    sizes = [ifx.estimate(steady_ramp(seed, shares), steady=True).results[0].launch for seed in range(30)]
    assert sum(size.low < 3 < size.high for size in sizes) >= 26
    assert np.median([size.high - size.low for size in sizes]) < 3


@pytest.mark.parametrize("command", [ifx.vertical, ifx.screen])
def test_tests_show_the_same_sizes(command):
    assert command(RAMP, edges=EDGES).results[0].launch == ifx.estimate(RAMP, edges=EDGES).results[0].launch


def test_the_large_sample_test_says_what_it_is(cli):
    first, second = (cli("vertical", RAMP, "--edges", EDGES, "--focal", "none", "--seed", n, "--json") for n in (1, 2))
    assert first.json["results"][0]["p_value"] == second.json["results"][0]["p_value"] < 0.001
    assert "large-sample" in cli("vertical", RAMP, "--edges", EDGES, "--focal", "none").out
    assert "small_sample" in codes(ifx.vertical(ramp(60), edges=edge_table(60, 200), focal="none"))


@pytest.mark.parametrize("options", [["--edges", EDGES], [], ["--steady"]])
def test_every_output(cli, tmp_path, options):
    outputs = [part for suffix in ("html", "md", "csv", "txt") for part in ("--output", f"report.{suffix}")]
    (result,) = cli("estimate", RAMP, *options, *outputs, "--json").json["results"]
    assert max(map(len, (tmp_path / "report.txt").read_text().splitlines())) <= 100
    assert all("A/B lift" in (tmp_path / f"report.{suffix}").read_text() for suffix in ("html", "md", "txt"))
    assert pl.read_csv(tmp_path / "report.csv")["readout"][0] == pytest.approx(result["readout"]["estimate"])


def test_steady_with_a_graph_is_refused(cli):
    assert cli("estimate", RAMP, "--edges", EDGES, "--steady").code == 2


def test_one_unit_without_neighbours_changes_little():
    frame = markets()
    for arm in (0, 1):
        unit = frame.filter(pl.col("treatment").eq(arm).all().over("unit"))["unit"][0]
        alone = frame.with_columns(market=pl.when(pl.col("unit") == unit).then(-1).otherwise("market"))
        assert covers(estimated(alone).launch, 0.5)


@pytest.mark.parametrize(
    ("run", "options"),
    [(ifx.estimate, {}), (ifx.vertical, {"focal": "none"}), (ifx.screen, {}), (ifx.screen, {"focal": "none"})],
)
def test_each_outcome_s_exposure_model_is_built_once(run, options, monkeypatch):
    built = []
    build = ExposureModel.__init__

    def counting(model, *arguments, **keywords):
        built.append(model)
        build(model, *arguments, **keywords)

    monkeypatch.setattr(ExposureModel, "__init__", counting)
    frame = markets().with_columns(other=pl.col("outcome") ** 2)
    report = run(frame, group_col="market", outcome="outcome,other", permutations=19, **options)
    assert all(result.launch for result in report.results)
    assert len(built) == 2


def test_the_published_spillover_of_canvassing(real_data):
    (result,) = ifx.estimate(real_data / "nickerson" / "units.csv", group_col="family", strata="block").results
    size = result.spillover_on_controls
    assert (size.estimate, (size.high - size.estimate) / 1.96) == pytest.approx((0.059, 0.030), abs=1e-3)
    assert result.launch is None
