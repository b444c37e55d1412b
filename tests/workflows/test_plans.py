"""Analysing a step that followed a plan."""

from datetime import datetime
from functools import cache

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from tests.helpers import ROOT, assert_valid, codes
from tests.workflows.test_design import towns, with_towns, world

STEP = datetime(2026, 3, 30)
IN_STEP = pl.col("timestamp") >= STEP


@cache
def plan(seed=0):
    return ifx.design(with_towns(world().rows), cluster_col="town", seed=seed).plan


def estimate(rows, plan):
    return ifx.estimate(rows, edges=towns(), plan=plan, permutations=99)


@cache
def logged(ramp_kind="pass-fail"):
    """The options that analyse a marketplace's planned step."""
    shop = {"effect": "sellers", "units": 6000, "lift": 0.5, "ramp_kind": ramp_kind}

    def options(logs):
        tables = {"assignments": logs.assignments, "events": logs.events, "schedule": logs.schedule}
        return tables | {"item_col": "seller_id", "metric": {"orders": "count"}}

    plan = ifx.design(**options(ifx.simulate_logs(**shop)), clusters=30).plan
    return options(ifx.simulate_logs(**shop, plan=plan)) | {"plan": plan, "permutations": 99}


def is_forced(options):
    return pl.col("user_id").is_in(options["plan"].filter(forced=1)["unit"].implode())


@pytest.mark.parametrize("novelty", [0, 1])
def test_without_spillover_both_tests_hold_their_level_even_under_novelty(novelty):
    results = []
    for seed in range(30):
        rows = world(seed, spillover=0).run(25, plan()).rows
        is_new = pl.col("treatment") * (pl.col("treatment").cum_sum().over("unit") <= 2)
        results += estimate(rows.with_columns(pl.col("outcome") + novelty * is_new), plan()).results
    assert_valid([result.p_value if result.verdict == "interference" else None for result in results])
    assert np.mean(["changing_effect" in result.diagnostics for result in results]) == pytest.approx(novelty, abs=0.15)
    assert_valid([result.p_clusters for result in results], exact=True)


def test_an_effect_that_fades_with_the_date_is_not_called_interference():
    rows = world(direct=0, spillover=0).run(25, plan()).rows
    effect = pl.when(pl.col("experiment") < "2026-03-30").then(1.5).otherwise(0.3)
    (result,) = estimate(rows.with_columns(pl.col("outcome") + effect * pl.col("treatment")), plan()).results
    assert result.verdict == "drift_other_cause" and "changing_effect" in result.diagnostics


def test_partial_compliance_is_allowed_for_and_poor_compliance_refused():
    ramp = world(direct=2, spillover=2)
    report = estimate(ramp.run(25, plan(), compliance=0.7).rows, plan())
    (result,) = report.results
    assert result.compliance == pytest.approx(0.7, abs=0.04) and "partial_compliance" in codes(report)
    assert result.launch.low < ramp.launch < result.launch.high
    with pytest.raises(ifx.InputError) as error:
        estimate(world().run(25, plan(), compliance=0.3).rows, plan())
    assert error.value.code == "plan_not_followed"


@pytest.mark.parametrize(
    ("change", "code"),
    [
        (lambda rows: rows.head(2000), "plan_cut_short"),
        (lambda rows: rows.filter(forced=1), "plan_cut_short"),
        (lambda rows: rows.with_columns(forced=1 - pl.col("forced")), "plan_edited"),
        (lambda rows: rows.with_columns(unit=pl.col("unit").replace(5, 99_999)), "plan_edited"),
        (lambda rows: pl.concat([rows, rows.head(1)]), "plan_edited"),
        (lambda rows: rows.select("unit", "cluster", "forced"), "not_a_plan"),
        (lambda rows: rows.with_columns(pl.col("checksum").str.replace("ifx1", "ifx2")), "bad_plan"),
        (lambda _: plan(seed=1), "plan_mismatch"),
    ],
)
def test_a_plan_that_is_not_the_steps_own_is_refused(change, code):
    with pytest.raises(ifx.InputError) as error:
        estimate(world().run(25, plan()).rows, change(plan()))
    assert error.value.code in ((code, "plan_not_followed") if code == "plan_mismatch" else (code,))


def test_a_file_cut_in_the_middle_of_a_row_is_refused(tmp_path):
    (path := tmp_path / "plan.csv").write_text(plan().write_csv()[:-5])
    with pytest.raises(ifx.InputError, match=r"plan\.csv: was cut short"):
        estimate(world().run(25, plan()).rows, path)


def test_sorting_a_plan_or_adding_a_column_is_no_edit(tmp_path):
    rows = world().run(25, plan()).rows
    saved = plan().sort("cluster").with_columns(note=pl.lit("ok")).rename(str.upper).write_csv(separator=";")
    (tmp_path / "plan.csv").write_text(saved + ";;;;;;\n")
    assert estimate(rows, tmp_path / "plan.csv").results == estimate(rows, plan()).results


def test_a_stored_plan_of_version_1_opens_whole():
    stored = ROOT / "tests" / "stored" / "plan-v1.csv"
    units = pl.read_csv(stored).with_columns(noise=np.random.default_rng(0).normal(size=40) / 100)
    rows = units.select("unit", treatment="forced", outcome=2 * pl.col("forced") + pl.col("noise"))
    (result,) = ifx.estimate(rows, plan=stored).results
    assert (result.units, result.clusters, result.containment) == (40, 8, units["containment"][0])
    assert result.launch.estimate == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("ramp_kind", ["pass-fail", "traffic"])
def test_the_forced_units_need_no_rows_in_the_assignment_log(ramp_kind):
    options = logged(ramp_kind)
    unlogged = options | {"assignments": options["assignments"].filter(~(is_forced(options) & IN_STEP))}
    (result,), (same,) = ifx.estimate(**options).results, ifx.estimate(**unlogged).results
    assert (result.verdict, result.support, result.compliance) == ("interference", "clusters", 1)
    assert same.launch == result.launch and result.launch.high < result.direct.low


def test_a_list_that_was_loaded_late_counts_in_part():
    options = logged()
    ever_treated = options["assignments"].filter(~IN_STEP, variation_id=1)["user_id"].implode()
    is_late = is_forced(options) & IN_STEP & (pl.col("timestamp") < datetime(2026, 4, 2))
    arm = pl.when(is_late).then(pl.col("user_id").is_in(ever_treated).cast(pl.Int8)).otherwise("variation_id")
    report = ifx.estimate(**options | {"assignments": options["assignments"].with_columns(variation_id=arm)})
    assert report.results[0].compliance == pytest.approx(11 / 14, abs=0.05)


def test_later_arrivals_are_counted_and_leave_the_launch_effect_alone():
    options = logged()
    new = {"user_id": np.arange(300), "timestamp": datetime(2026, 4, 1), "experiment_id": "checkout"}
    arrivals = pl.DataFrame(new).with_columns(variation_id=pl.col("user_id") % 4 == 0)
    assignments = pl.concat([options["assignments"], arrivals], how="vertical_relaxed")
    before, after = ifx.estimate(**options), ifx.estimate(**options | {"assignments": assignments})
    assert after.inputs[0].units == before.inputs[0].units + 300 and "outside_plan" in codes(after)
    assert after.results[0].launch.estimate == pytest.approx(before.results[0].launch.estimate)


def test_a_filter_on_the_log_narrows_the_plan_as_one_on_the_attributes_does():
    options, half = logged(), (pl.col("user_id") % 2).alias("half")
    seen = options["assignments"].filter(pl.col("timestamp") < datetime(2026, 3, 29)).select("user_id").unique()
    by_attributes = ifx.estimate(**options, attributes=seen.with_columns(half), where={"half": "1"})
    by_log = ifx.estimate(**options | {"assignments": options["assignments"].with_columns(half)}, where={"half": "1"})
    assert by_log.results[0].units == by_attributes.results[0].units == seen.filter(half == 1).height
    assert by_log.results[0].launch.estimate == pytest.approx(by_attributes.results[0].launch.estimate, rel=0.02)


def test_a_log_of_changes_of_arm_needs_no_row_in_the_step():
    ramp, options = world(spillover=0), {"until": "2026-04-13", "plan": plan()}
    rows = ramp.run(25, plan()).rows.rename({"experiment": "timestamp"})
    has_changed = pl.col("treatment").ne_missing(pl.col("treatment").shift().over("unit"))
    changes = rows.filter(has_changed).drop("outcome")
    day = pl.col("timestamp").str.to_date() + pl.duration(days="day")
    events = rows.join(pl.DataFrame({"day": range(7)}), how="cross").select("unit", day, value=pl.col("outcome") / 7)
    schedule = "2026-03-02=10,2026-03-16=25,2026-03-30=plan"
    report = ifx.estimate(assignments=changes, events=events, schedule=schedule, **options)
    assert report.results[0].launch.estimate == pytest.approx(
        ifx.estimate(ramp.rows, plan=plan()).results[0].launch.estimate, rel=0.03
    )
    assert "unknown_compliance" in codes(report)


def test_a_ratio_that_the_treatment_leaves_alone_shows_no_effect():
    (result,) = ifx.estimate(**logged() | {"metric": {"basket": "sum:value/count"}}).results
    events = logged()["events"].filter(IN_STEP)
    assert abs(result.launch.estimate) < 3 * result.launch_standard_error and result.verdict == "no_evidence"
    assert result.untreated_mean == pytest.approx(events["value"].mean(), rel=0.05)


def test_a_planned_end_corrects_the_verdict_for_the_looks():
    (once,), (daily,) = (ifx.screen(**logged(), **end).results for end in ({}, {"end": "2026-05-01"}))
    assert daily.p_adjusted == pytest.approx(min(1, once.p_adjusted * 2 * 59))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plan": None}, "Give it as `plan`"),
        ({"schedule": "2026-03-02=10,2026-03-16=25"}, "needs the step's date"),
        ({"schedule": "2026-03-02=10,2026-03-16=25,2026-04-06=plan"}, "that its step began on 2026-04-06"),
        (
            {"schedule": "2026-03-02=10,2026-03-16=25,2026-03-30=plan+15"},
            "without the units that the plan forces, the log contradicts",
        ),
        ({"plan": plan}, "Check that this is the ramp's plan"),
    ],
)
def test_a_plan_and_a_schedule_that_disagree_are_refused(change, message):
    with pytest.raises(ifx.IfxError, match=message):
        ifx.estimate(**logged() | {name: value() if callable(value) else value for name, value in change.items()})
