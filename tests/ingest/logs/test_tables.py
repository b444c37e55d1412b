import gzip
import json
from datetime import date, datetime

import polars as pl
import pyarrow as pa
import pytest

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.logs.forms import assert_like_clean, logs, prepared, screened

unit, time, arm = pl.col("user_id"), pl.col("timestamp"), pl.col("variation_id")
WORDS = arm.replace_strict({0: "control", 1: "test"})
POSTHOG = pl.struct(pl.lit("checkout").alias("$feature_flag"), WORDS.alias("$feature_flag_response"))


@pytest.mark.parametrize(
    "columns",
    [
        {"subject": unit, "timestamp": time, "experiment": pl.lit("a"), "variation": WORDS},
        {
            "user_id": None,
            "unit_id": unit,
            "first_exposure_utc": time,
            "name": pl.lit("a"),
            "experiment_group": WORDS.str.to_titlecase(),
        },
        {"unit_id": unit, "first_exposure_utc": time, "experiment_group": arm.replace_strict({0: "Fail", 1: "Pass"})},
        {"distinct_id": unit, "timestamp": time, "properties": POSTHOG},
        {"distinct_id": unit, "timestamp": time, "properties": POSTHOG.struct.json_encode()},
        {
            "visitor_id": unit,
            "timestamp": time.dt.epoch("ms"),
            "experiment_id": 7,
            "variation_id": arm,
            "is_holdback": False,
        },
    ],
    ids=["Eppo", "Statsig", "Statsig gate", "PostHog struct", "PostHog JSON", "Optimizely"],
)
@pytest.mark.parametrize("suffix", ["parquet", "jsonl"])
def test_platforms_need_no_column_options(columns, suffix, tmp_path):
    frame, path = logs()["assignments"].select(**columns), tmp_path / f"seen.{suffix}"
    frame.write_parquet(path) if suffix == "parquet" else frame.write_ndjson(path)
    assert_like_clean(assignments=path)


def test_posthog_s_one_table_serves_as_both(tmp_path):
    given = logs("traffic")
    calls = given["assignments"].select(
        distinct_id=unit, timestamp=time, event=pl.lit("$feature_flag_called"), properties=POSTHOG.struct.json_encode()
    )
    outside = calls.head(50).with_columns(
        -pl.col("distinct_id") - 1, properties=pl.lit('{"$feature_flag": "checkout", "$feature_flag_response": false}')
    )
    orders = given["events"].select(
        distinct_id=unit,
        timestamp=time,
        event=pl.lit("order"),
        properties=pl.struct(total="value").struct.json_encode(),
    )
    path = tmp_path / "events.csv.gz"
    path.write_bytes(gzip.compress(pl.concat([orders, calls, outside], how="vertical_relaxed").write_csv().encode()))
    for column in ("total", "properties.total"):
        assert_like_clean("traffic", assignments=path, events=path, metric=f"outcome=sum:{column}:order")


def test_a_field_of_a_map():
    events = logs()["events"]
    tags = pa.array(
        [[("sku", "a"), ("price", str(value))] for value in events["value"]], pa.map_(pa.string(), pa.string())
    )
    assert_like_clean(
        events=events.drop("value").to_arrow().append_column("tags", tags), metric="outcome=sum:tags.price"
    )


def test_damaged_json_is_refused():
    events = logs()["events"].select(unit, time, properties=pl.struct(total="value").struct.json_encode())
    events[7, "properties"] = json.dumps({"total": 3})[:-1]
    with pytest.raises(ifx.InputError, match=r"row 8.*not valid JSON"):
        screened(events=events, metric="a=sum:properties.total")


def test_tables_may_name_their_columns_differently():
    renamed = {"events": lambda frame: frame.rename({"user_id": "buyer", "timestamp": "paid"})}
    assert_like_clean(**renamed, unit_col="buyer", time_col="paid")
    assert_like_clean(
        **renamed, assignments=lambda frame: frame.rename({"user_id": "who"}), unit_col="who,buyer", time_col="paid"
    )
    with pytest.raises(ifx.InputError, match="`unit_col`"):
        screened(**renamed)
    with pytest.raises(ifx.InputError, match="no column for 'usr'"):
        screened(unit_col="usr")


def test_row_order_repeated_rows_and_parts_do_not_matter():
    def counts(**changes):
        return prepared(**logs(metric="n=count", **changes))

    events = logs()["events"].sample(fraction=1, shuffle=True, seed=0)
    assert counts(
        assignments=lambda frame: pl.concat([frame.reverse(), frame[::3]]), events=[events[:500], events[500:]]
    ).equals(counts())
    with_ids = events.with_row_index("event_id")
    assert counts(events=pl.concat([with_ids, with_ids[:40]])).equals(counts())
    assert "40 events" in message(screened(events=pl.concat([with_ids, with_ids[:40]])), "repeated_events")


def test_several_tests_in_one_table():
    def mixed(frame):
        return pl.concat([frame, frame.with_columns(unit + 1, experiment_id=pl.lit("search"))])

    with pytest.raises(ifx.InputError, match='where="experiment_id=checkout"'):
        screened(assignments=mixed)
    assert_like_clean(assignments=mixed, where="experiment_id=checkout")
    results = {result.ramp: result for result in screened(assignments=mixed, by="experiment_id").results}
    assert (set(results), results["checkout"].stages) == ({"checkout", "search"}, screened().results[0].stages)


def test_holdouts_and_rows_without_a_unit_time_or_arm_are_counted():
    def spoiled(frame):
        frame = frame.with_columns(WORDS, is_holdback=False)
        strangers = frame[:10].with_columns(unit + 10**6)
        extras = [
            strangers.with_columns(is_holdback=True),
            strangers.with_columns(variation_id=pl.lit("holdout-12")),
            strangers.with_columns(variation_id=None),
            strangers[:3].with_columns(timestamp=None),
        ]
        return pl.concat([frame, *extras], how="vertical_relaxed")

    assert_like_clean(assignments=spoiled)
    report = screened(assignments=spoiled)
    assert "30 assignment rows" in message(report, "not_enrolled")
    assert "3 rows" in message(report, "unidentified_rows")


def test_every_event_is_accounted_for():
    report = screened(events=lambda frame: pl.concat([frame, frame[:25].with_columns(unit + 10**6)]))
    read = report.inputs[0].logs
    left_out = [int(message(report, code).split()[2].replace(",", "")) for code in ("unknown_units", "outside_windows")]
    assert (
        read.events_in_windows + read.events_before + sum(left_out) == read.event_rows == logs()["events"].height + 25
    )


def test_ids_that_do_not_match_are_shown():
    with pytest.raises(ifx.InputError, match=r"no event in the windows.*looks like 'u"):
        screened(events=lambda frame: frame.with_columns(user_id=pl.format("u{}", unit)))


def test_metrics_are_what_a_query_gives():
    events = logs()["events"].with_columns(
        kind=pl.when(pl.col("value") > 25).then(pl.lit("big")).otherwise(pl.lit("/small"))
    )
    metrics = ["spend=sum:value", "orders=count", "big=any:big", "small=sum:value:kind=/small", "basket=spend/orders"]
    frame = prepared(**logs(events=events, metric=metrics)).filter(pl.col("experiment") == "2026-03-23")
    value, is_big = pl.col("value"), pl.col("kind") == "big"
    week = events.filter(time.is_between(date(2026, 3, 23), date(2026, 3, 30), closed="left"))
    expected = week.group_by(unit=unit).agg(
        spend=value.sum(), orders=pl.len(), big=is_big.any().cast(pl.Int8), small=value.filter(~is_big).sum()
    )
    expected = frame.select("unit").join(expected, "unit", "left", maintain_order="left").fill_null(0)
    for name in expected.columns:
        assert frame[name].to_list() == pytest.approx(expected[name].to_list())
    arms = frame.group_by("treatment").agg(
        pl.col("basket").mean(), ratio=pl.col("spend").sum() / pl.col("orders").sum()
    )
    assert arms["basket"].to_list() == pytest.approx(arms["ratio"].to_list(), rel=0.005)
    assert (
        frame["ifx_before_orders"].sum()
        == events.filter(time < date(2026, 3, 2), unit.is_in(frame["unit"].implode())).height
    )


def test_a_file_without_kinds_is_of_its_own_name(tmp_path):
    events = logs()["events"]
    events.write_csv(tmp_path / "orders.csv")
    events.drop("value")[::2].write_csv(tmp_path / "views.csv")
    both = logs(events=[tmp_path / "orders.csv", tmp_path / "views.csv"])
    assert prepared(**both, metric="outcome=sum:value").equals(prepared(**logs()))
    assert prepared(**both, metric="n=count:orders").equals(prepared(**logs(metric="n=count")))


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({"metric": "a=sum:price"}, "no column for 'price'"),
        ({"metric": "a=count:purchase"}, "no event is of the kind 'purchase'"),
        ({"metric": "a=nonsense:value"}, "NAME=sum:COL"),
        ({"metric": "unit=count"}, "named unit"),
        ({"outcome": "value"}, 'metric="value=sum:value"'),
        ({"covariates": "age"}, "`attributes`"),
        ({"events": None}, "needs `events`"),
        ({"traffic": [20, 50]}, "not for logs"),
        ({"timezone": "Mars"}, "time zone"),
        ({"schedule": "March=10"}, "2026-03-02=10"),
        ({"data": "ramp.csv"}, "not both"),
    ],
)
def test_options_that_do_not_fit(changes, problem):
    with pytest.raises(ifx.IfxError, match=problem):
        screened(**changes)


def test_attributes_filter_and_describe_the_units():
    attributes = pl.DataFrame({"member_id": range(20, 1500)}).with_columns(
        age=pl.first() % 50, shop=pl.format("s{}", pl.first() % 3)
    )
    assert "missing_attributes" in codes(screened(attributes=attributes, covariates="age"))
    frame = prepared(**logs(attributes=attributes, covariates="age", where="shop=s1"))
    assert frame.select((pl.col("unit") % 3 == 1) & (pl.col("age") == pl.col("unit") % 50)).to_series().all()


def test_local_times_across_daylight_saving():
    def in_berlin(frame):
        return frame.filter(time.dt.truncate("1h") != datetime(2026, 3, 29, 2)).with_columns(
            time.dt.replace_time_zone("Europe/Berlin")
        )

    def naive(frame):
        return in_berlin(frame).with_columns(time.dt.replace_time_zone(None))

    def epoch(frame):
        return in_berlin(frame).with_columns(time.dt.epoch("ns"))

    expected = prepared(**logs(assignments=naive, events=naive))
    assert prepared(**logs(assignments=epoch, events=naive, timezone="Europe/Berlin")).equals(expected)
    assert not prepared(**logs(assignments=epoch, events=epoch)).equals(expected)


def test_dates_alone():
    def dated(frame):
        return frame.with_columns(time.dt.date())

    assert_like_clean(assignments=dated, events=dated)


def test_a_few_wrong_clocks_do_not_move_the_end():
    assert_like_clean(events=lambda frame: pl.concat([frame, frame[:2].with_columns(time.dt.offset_by("30y"))]))


def test_amounts_in_several_currencies_are_refused_unless_converted_or_chosen():
    currency = pl.when(pl.col("user_id") % 10 == 0).then(pl.lit("JPY")).otherwise(pl.lit("USD"))
    events = logs()["events"].with_columns(currency=currency, value_usd="value")
    with pytest.raises(ifx.InputError, match="several currencies: 'JPY', 'USD'"):
        screened(events=events)
    assert prepared(**logs(events=events, metric="outcome=sum:value_usd")).equals(prepared(**logs()))
    assert screened(events=events, where={"currency": "USD"}).results[0].readout
