import shlex
from functools import cache

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from benchmarks.designs import GraphWorld
from interference_cli.core.data import shards
from tests.helpers import codes

UNITS, TOWN = 3000, 50


@cache
def towns(local=0.85):
    rng, source = np.random.default_rng(0), np.repeat(np.arange(UNITS), 4)
    nearby = source // TOWN * TOWN + rng.integers(TOWN, size=len(source))
    target = np.where(rng.random(len(source)) < local, nearby, rng.permutation(source))
    return pl.DataFrame({"source": source, "target": target}).filter(source != target)


def world(seed=0, **effects):
    return GraphWorld(towns(), np.random.default_rng(seed), **effects).run(10).run(25)


def with_towns(rows):
    return rows.with_columns(town=pl.col("unit") // TOWN)


def test_the_step_delivers_the_launch_effect_with_the_promised_margin():
    errors, margins = [], []
    for seed in range(12):
        ramp = world(seed, spillover=1)
        design = ifx.design(ramp.rows, edges=towns(), clusters=60, seed=seed)
        (result,) = ifx.estimate(ramp.run(25, design.plan).rows, edges=towns(), plan=design.plan).results
        assert (result.verdict, result.support, design.worthwhile) == ("interference", "clusters", True)
        errors.append((result.launch.estimate - ramp.launch) / result.launch_standard_error)
        margins.append((result.launch.high - result.launch.estimate) / design.margin)
    assert abs(np.mean(errors)) < 3 / 12**0.5 and np.std(errors) < 1.6
    assert np.median(margins) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("stages", [1, 3, 6])
def test_on_pure_noise_the_margin_is_that_of_a_difference_in_means(stages):
    """Blocks or covariates that had seen the stages of the A/A test would hide the noise."""
    rng, units = np.random.default_rng(0), np.tile(np.arange(2000), stages)
    rows = pl.DataFrame({"unit": units, "experiment": np.arange(stages).repeat(2000), "town": units // 10})
    design = ifx.design(rows.with_columns(outcome=rng.normal(10, 1, len(units))), cluster_col="town", days=7)
    assert design.margin == pytest.approx(1.96 * 2 / 2000**0.5, rel=0.2)


def test_each_arm_needs_two_clusters():
    rows = with_towns(world().rows)
    assert ifx.design(rows, group_col="town", force=5).forced_clusters >= 2
    with pytest.raises(ifx.NotTestableError, match=r"only 20 clusters.*takes 40"):
        ifx.design(rows, group_col="town", force=95, clusters=20)


def test_the_report_describes_its_plan():
    design = ifx.design(world().rows, edges=towns(), force=30, others=10, days=21)
    plan, edges = design.plan, towns().to_numpy()
    sizes = plan.group_by("cluster").agg(pl.len(), pl.col("forced").mean())
    assert plan["unit"].to_list() == list(range(UNITS))
    assert sizes.height == design.clusters and sizes["len"].max() <= 1.5 * UNITS / design.clusters
    assert set(sizes["forced"]) == {0, 1} and sizes["forced"].sum() == pytest.approx(0.3 * design.clusters, abs=1)
    assert design.treated_share == pytest.approx(0.1 + 0.9 * plan["forced"].mean())
    clusters = plan["cluster"].to_numpy()
    assert design.containment == pytest.approx(np.mean(clusters[edges[:, 0]] == clusters[edges[:, 1]]), abs=0.02)
    assert design.clusters == min(design.candidates, key=lambda tried: tried.expected_error).clusters
    margins = {point.days: point.margin for point in design.results[0].by_days}
    assert margins[7] > margins[21] == design.margin > margins[56]


def test_the_days_needed_grow_as_the_lift_shrinks():
    large, small = (
        ifx.design(world(direct=direct).rows, edges=towns(), clusters=60).results[0] for direct in (1, 0.17)
    )
    assert large.is_lift_measured and large.lift == pytest.approx(1, abs=0.2)
    assert large.days_needed == 7 and (small.days_needed or 999) > 7


def test_the_plan_depends_on_the_seed_and_not_on_row_order_or_threads():
    rows = world().rows
    plan = ifx.design(rows, edges=towns(), threads=1).plan
    shuffled = (frame.sample(fraction=1, shuffle=True, seed=1) for frame in (rows, towns()))
    assert ifx.design(next(shuffled), edges=next(shuffled), threads=3).plan.equals(plan)
    assert not ifx.design(rows, edges=towns(), seed=1).plan.equals(plan)


def test_shards_and_a_memory_limit_change_nothing(monkeypatch):
    ramp = world()
    whole = ifx.design(ramp.rows, edges=towns(), clusters=20)
    step = {"data": ramp.run(25, whole.plan).rows, "edges": towns(), "plan": whole.plan}
    launch = ifx.estimate(**step).results[0].launch
    monkeypatch.setattr(shards, "SHARD_UNITS", UNITS // 3)
    cut = ifx.design(pl.concat(ramp.weeks[:4]), edges=towns(), clusters=20, memory_limit="600MB")
    assert cut.plan.equals(whole.plan) and cut.margin == pytest.approx(whole.margin)
    assert vars(ifx.estimate(**step, memory_limit="600MB").results[0].launch) == pytest.approx(vars(launch))


def test_where_everyone_is_a_neighbour_it_names_other_designs():
    design = ifx.design(world().rows, edges=towns(local=0))
    assert (design.worthwhile, design.reason) == (False, "low_containment")
    assert "switchback" in design._repr_html_() and "budget split" in design._repr_html_()
    with pytest.raises(ifx.NotTestableError, match=r"only 2 clusters.*switchback"):
        ifx.design(world().rows.with_columns(market=pl.col("unit") % 2), group_col="market")


def test_groups_stay_whole_and_own_clusters_are_kept():
    rows = with_towns(world().rows)
    for options in ({"group_col": "town"}, {"group_col": "town", "edges": towns(local=0)}, {"cluster_col": "town"}):
        plan = with_towns(ifx.design(rows, **options).plan)
        assert plan.n_unique(["town", "cluster"]) == UNITS // TOWN
    assert plan["cluster"].n_unique() == UNITS // TOWN


def test_units_that_the_attributes_give_no_cluster_are_placed_and_counted():
    logs = ifx.simulate_logs(effect="sellers", units=3000)
    tables = {"assignments": logs.assignments, "events": logs.events, "attributes": logs.attributes[300:]}
    design = ifx.design(**tables, schedule=logs.schedule, cluster_col="town")
    assert (design.clusters, design.containment) == (logs.attributes["town"].n_unique(), None)
    assert design.plan.height == design.inputs[0].units and "no_cluster" in codes(design)


def test_an_untreated_panel_is_enough():
    ramp = GraphWorld(towns(), np.random.default_rng(3)).run(0, weeks=4)
    design = ifx.design(ramp.rows.drop("treatment"), edges=towns(), others=10)
    assert not design.results[0].is_lift_measured and design.others == 0.1
    (result,) = ifx.estimate(ramp.run(10, design.plan).rows, edges=towns(), plan=design.plan).results
    assert result.launch.low < ramp.launch < result.launch.high
    assert "no_direct_effect" in codes(ifx.design(pl.concat(ramp.weeks[:4]), edges=towns()))


def test_stages_without_dates_need_their_length():
    rows = world().rows.with_columns(pl.col("experiment").rank("dense"))
    assumed, daily = (ifx.design(rows, edges=towns(), clusters=20, **more) for more in ({}, {"window": "1d"}))
    assert "stage_length" in codes(assumed) and "stage_length" not in codes(daily)
    assert daily.margin < assumed.margin == ifx.design(world().rows, edges=towns(), clusters=20).margin


@pytest.mark.parametrize("spelling", ["00{}", "=user {}", "{}"])
def test_ids_are_written_as_they_were_spelled(spelling, tmp_path):
    rows = with_towns(world().rows).with_columns(unit=pl.format(spelling, "unit"))
    design = ifx.design(rows, group_col="town")
    assert set(design.plan["unit"]) == set(rows["unit"])
    design.save(tmp_path / "plan.csv")
    assert set(pl.read_csv(tmp_path / "plan.csv", infer_schema=False)["unit"]) == set(rows["unit"])


@pytest.mark.parametrize("name", ["plan.csv", "plan.parquet"])
def test_a_different_plan_is_replaced_only_when_told(cli, tmp_path, name):
    with_towns(world().rows).write_parquet("ramp.parquet")
    design = "design", "ramp.parquet", "--group-col", "town", "--output", name
    assert cli(*design).code == cli(*design, "--json").code == 0
    first = (tmp_path / name).read_bytes()
    refused = cli(*design, "--seed", 1, "--output", "page.md")
    assert refused.code == 2 and "--overwrite" in refused.err and not (tmp_path / "page.md").exists()
    with pytest.raises(ifx.UsageError, match="overwrite=True"):
        ifx.design("ramp.parquet", group_col="town", seed=1).save(name)
    assert (tmp_path / name).read_bytes() == first
    assert cli(*design, "--seed", 1, "--overwrite").code == 0 and (tmp_path / name).read_bytes() != first


def test_the_printed_commands_run_the_whole_loop(cli, tmp_path):
    simulate = "simulate", "logs", "--effect", "sellers", "--units", 6000, "--lift", 0.5, "--output", "logs"
    _, _, *logs = shlex.split(cli(*simulate).out.rpartition("Next: ")[2])
    designed = cli("design", *logs, "--metric", "<b>=count", "-o", "plan.csv", "-o", "page.html", "-o", "page.md")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<svg") == 2 and "<b>" not in page + (tmp_path / "page.md").read_text()
    assert cli(*simulate, "--plan", "plan.csv").code == 0
    _, _, *analysis = shlex.split(designed.out[designed.out.index("  ifx estimate") :].replace("\\\n", ""))
    assert cli("estimate", *analysis, "--json").json["results"][0]["support"] == "clusters"
    assert cli("screen", *analysis, "--gate").code == 5


def test_events_alone_give_a_plan_of_everyone_who_has_one():
    events = ifx.simulate_logs(effect="sellers", units=3000).events.filter(pl.col("timestamp") < pl.date(2026, 3, 2))
    design = ifx.design(events=events, item_col="seller_id", until="2026-03-02", others=10)
    assert set(design.plan["unit"]) == set(events["user_id"])
    assert design.schedule == "2026-03-02=plan+10"
