from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.logs.forms import prepared
from tests.ingest.logs.sdks import logged, visits

time = pl.col("timestamp")
METRICS = {"revenue": "sum:value", "views": "count:views"}
GAPS = {
    "stale_events": (time < date(2026, 4, 9), ["04-06"]),
    "late_events": (time >= date(2026, 3, 9), ["03-02"]),
    "silent_days": (~time.is_between(date(2026, 3, 24), date(2026, 3, 26)), ["03-23"]),
}


def tables(folder, **frames):
    for name, frame in frames.items():
        frame.write_parquet(folder / f"{name}.parquet")
    return [folder / f"{name}.parquet" for name in frames]


def means(report, outcome):
    (result,) = (result for result in report.results if result.outcome == outcome)
    return {stage.label[5:]: stage.control_mean for stage in result.stages}


@pytest.mark.parametrize("code", GAPS)
@pytest.mark.parametrize("command", [ifx.screen, ifx.horizontal, ifx.estimate])
def test_a_gap_in_one_table_is_named_and_changes_no_other_metric(tmp_path, command, code):
    (is_kept, lost), keywords = GAPS[code], logged(units=1500)
    events = tables(tmp_path, orders=keywords["events"].filter(is_kept), views=visits(1500).select("user_id", time))
    report = command(**keywords | {"events": events}, metric=METRICS, permutations=39)
    assert "'revenue'" in message(report, code)
    whole = means(ifx.screen(**keywords, permutations=39), "outcome")
    assert means(report, "revenue") == pytest.approx(
        {label: own for label, own in whole.items() if label not in lost}, rel=0.06
    )
    alone = ifx.screen(**keywords | {"events": events[1]}, metric={"views": "count"}, permutations=39)
    assert means(report, "views") == means(alone, "views")
    assert len(report.inputs) == 1


def test_one_of_a_metrics_tables_that_stops_ends_it_but_parts_that_follow_each_other_do_not(tmp_path):
    keywords = logged(units=1500)
    events, is_app = keywords["events"], pl.col("user_id") % 3 == 0
    stale = tables(tmp_path, web=events.filter(~is_app), app=events.filter(is_app, time < date(2026, 4, 9)))
    assert ifx.screen(**keywords | {"events": stale}, permutations=39).inputs[0].logs.until == "2026-04-08"
    months = {f"month{month}": part for (month,), part in events.group_by(time.dt.month())}
    assert_frame_equal(prepared(**keywords | {"events": tables(tmp_path, **months)}), prepared(**keywords))


def test_a_closed_weekend_is_no_gap():
    keywords = logged(units=1500)
    report = ifx.screen(**keywords | {"events": keywords["events"].filter(time.dt.weekday() < 6)}, permutations=39)
    assert not GAPS.keys() & set(codes(report))


def test_a_long_file_has_the_days_that_all_metrics_share(tmp_path):
    keywords = logged(units=1500)
    orders = keywords["events"].filter(GAPS["stale_events"][0])
    events = tables(tmp_path, orders=orders, views=visits(1500).select("user_id", time))
    with pytest.warns(UserWarning) as caught:
        frame = ifx.prepare(**keywords | {"events": events}, metric=METRICS)
    assert frame["experiment"].max() == "2026-03-30"
    assert any("All metrics are read up to that day" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("from_long_file", [False, True])
def test_a_metrics_result_is_the_same_beside_any_other(from_long_file):
    def revenue(**metrics):
        keywords = logged(units=1500) | {"metric": metrics}
        if from_long_file:
            keywords = {"data": prepared(**keywords), "outcome": list(metrics)}
        result = ifx.horizontal(**keywords, permutations=39).results[-1]
        return result.stages, round(result.readout.low, 9), result.p_value

    assert revenue(orders="count", basket="sum:value/count", revenue="sum:value") == revenue(revenue="sum:value")


def test_a_kind_of_event_is_judged_apart_from_its_table():
    keywords = logged(units=1500)
    orders = keywords["events"].filter(GAPS["stale_events"][0]).select("user_id", time, event=pl.lit("order"))
    events = pl.concat([orders, visits(1500).select("user_id", time, event=pl.lit("view"))])
    metric = {"orders": "count:order", "views": "count:view"}
    report = ifx.screen(**keywords | {"events": events}, metric=metric, permutations=39)
    assert "'orders' stop on 2026-04-08" in message(report, "stale_events")
    assert (max(means(report, "orders")), max(means(report, "views"))) == ("03-30", "04-06")
