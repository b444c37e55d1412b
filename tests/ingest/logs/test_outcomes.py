"""Which rows of the events a metric counts: repeats, line items, exposures and currencies."""

import math

import pandas as pd
import polars as pl
import pytest

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.logs.forms import assert_like_clean, logs, prepared, screened

unit, time, arm, value = pl.col("user_id"), pl.col("timestamp"), pl.col("variation_id"), pl.col("value")
CURRENCY = pl.when(unit % 10 == 0, time > pl.date(2026, 4, 1)).then(pl.lit("JPY")).otherwise(pl.lit("USD"))


def counts(events, metric=(), **options):
    return prepared(**logs(events=events, metric=["n=count", *metric], **options))["n"]


@pytest.mark.parametrize("form", ["column", "struct", "JSON"])
def test_line_items_are_distinct_and_their_copies_are_not(form):
    orders = logs()["events"].with_row_index("event_id")
    items = pl.concat(orders.with_columns(line=line, received_at=time, kafka_offset=0) for line in (1, 2))
    copies = items[::7].with_columns(received_at=time.dt.offset_by("1h"), kafka_offset=1)
    events = pl.concat([items, copies]).with_row_index("Unnamed: 0")
    if form != "column":
        fields = pl.struct("line", "received_at", pl.col("event_id").alias("$insert_id"))
        events = events.select(
            unit, time, value, properties=fields if form == "struct" else fields.struct.json_encode()
        )
    expected = 2 * counts(orders)
    assert counts(events).equals(expected)
    assert counts(events, ["r=sum:value"]).equals(expected)
    assert f"{orders.height:,} events" in message(screened(events=events), "shared_event_ids")


def test_copies_in_another_file_and_format_are_repeats(tmp_path):
    events = logs()["events"].with_row_index("event_id").with_columns(note=pl.lit(None, pl.String))
    events.write_parquet(tmp_path / "orders.parquet")
    again = events[::3].select(value, time, unit, "event_id")
    again.write_csv(tmp_path / "again.csv", float_precision=3)
    paths = [tmp_path / "orders.parquet", tmp_path / "again.csv"]
    found = prepared(**logs(events=paths, metric=["n=count", "again=count:again"]))
    assert found["n"].equals(counts(events))
    assert found["again"].equals(prepared(**logs(events=paths, metric="again=count:again"))["again"])


@pytest.mark.parametrize("kind", ["Experiment Viewed", "saw_the_cart", None])
def test_exposure_rows_are_no_outcomes(kind):
    given = logs()
    parts = [given["assignments"].with_columns(event=pl.lit(kind)), given["events"].with_columns(event=pl.lit("order"))]
    table = pl.concat(parts, how="diagonal_relaxed").drop([] if kind else "event")
    assert counts(table, assignments=table).equals(counts(given["events"]))
    report = screened(assignments=table, events=table, metric="n=count")
    assert f"{given['assignments'].height:,} exposure rows" in message(report, "exposure_rows")
    if kind:
        assert prepared(**logs(events=table, metric=f"n=count:{kind}"))["n"].equals(counts(given["assignments"]))


def test_a_table_of_nothing_but_exposures_counts_them():
    visits = logs()["assignments"]
    assert counts(visits.with_columns(event=pl.lit("$exposure"))).equals(counts(visits.select(unit, time)))
    assert "exposures_counted" in codes(screened(events=visits))


@pytest.mark.parametrize("kinds", [True, False])
def test_events_that_carry_their_arm_are_outcomes(kinds):
    given = logs()
    earlier = given["events"].filter(time < pl.date(2026, 3, 2)).select(unit, time)
    table = pl.concat([earlier, given["assignments"]], how="diagonal")
    if kinds:
        table = table.with_columns(event=pl.format("kind{}", time.dt.second() % 2))
    assert counts(table, assignments=table).equals(counts(table.select(unit, time)))


@pytest.mark.parametrize(
    ("columns", "amount", "currency"),
    [
        ({"properties": pl.struct(revenue=value, currency=CURRENCY)}, "properties.revenue", "properties.currency"),
        ({"data": pl.struct(total=value, currencyCode=CURRENCY).struct.json_encode()}, "total", "data.currencyCode"),
        ({"tr_total": value, "tr_currency": CURRENCY, "base_currency": pl.lit("USD")}, "tr_total", "tr_currency"),
        ({"amount_cents": value, "currency": None, "meta": pl.struct(ccy=CURRENCY)}, "amount_cents", "meta.ccy"),
    ],
)
def test_currencies_are_found_under_any_name(columns, amount, currency):
    given = {"events": lambda frame: frame.select(unit, time, **columns), "metric": f"outcome=sum:{amount}"}
    with pytest.raises(ifx.InputError, match=f"several currencies.*'{currency}'"):
        screened(**given)
    dollars = prepared(**logs(events=lambda frame: frame.filter(CURRENCY == "USD")))
    assert prepared(**logs(**given, where=f"{currency}=USD")).equals(dollars)


@pytest.mark.parametrize("name", ["total_items", "revenue_in_usd", "time_spent"])
def test_other_numbers_ignore_the_currency(name):
    events = logs()["events"].rename({"value": name}).with_columns(currency=CURRENCY)
    assert_like_clean(events=events, metric=f"outcome=sum:{name}")


def test_the_default_count_names_the_numbers_that_it_ignores():
    events = logs()["events"].with_columns(order_id=unit + 5)
    text = message(screened(events=events.rename({"value": "revenue"})), "default_metric")
    assert "count of events" in text
    assert "revenue=sum:revenue" in text
    assert "order_id" not in text
    assert "default_metric" not in codes(screened(events=events.drop("value")))


def test_a_pandas_column_of_mixed_dicts_is_json():
    events = logs()["events"].to_pandas()
    others = [7, "A7", math.nan, pd.Timestamp("2026-03-02"), [1, "a"], None]
    amounts = events.pop("value").to_numpy()
    events["properties"] = [{"amount": amount, "sku": others[row % 6]} for row, amount in enumerate(amounts)]
    assert_like_clean(events=events, metric="outcome=sum:properties.amount")
