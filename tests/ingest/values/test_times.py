from datetime import UTC, date, datetime

import polars as pl
import pytest

from interference_cli.ingest.values.ids import BadValueError
from interference_cli.ingest.values.times import NO_TIME, to_times

MOMENT = datetime(2026, 3, 2, 13, 4, 5, tzinfo=UTC)
SECONDS = int(MOMENT.timestamp())


def seconds(values, zone="Europe/Berlin", name="time"):
    return to_times(pl.Series(name, values), zone).seconds.tolist()


@pytest.mark.parametrize(
    "value",
    [
        MOMENT,
        datetime(2026, 3, 2, 14, 4, 5, 999_000),
        *(SECONDS * 10**digits for digits in (0, 3, 6, 9)),
        SECONDS + 0.75,
        20260302140405,
        str(SECONDS * 1000),
        "2026-03-02 14:04:05",
        "2026-03-02T13:04:05.123456789Z",
        "2026-03-02 13:04:05.000 UTC",
        "2026-03-02 05:04:05.000 -0800",
        "2026-03-02 13:04:05+00",
        "2026-03-02T18:34:05+05:30",
        "2026-03-02T14:04:05+01:00[Europe/Berlin]",
        "2026/3/2 2:04:05 PM",
        "02.03.2026 14:04:05",
    ],
)
def test_spellings_of_one_instant(value):
    assert seconds([value, None]) == [SECONDS, NO_TIME]


@pytest.mark.parametrize("value", [date(2026, 3, 2), datetime(2026, 3, 2), "2026-03-02", 20260302, "20260302"])
def test_a_date_is_its_local_midnight(value):
    times = to_times(pl.Series([value]), "Europe/Berlin")
    assert (times.seconds[0], times.are_dates) == (datetime(2026, 3, 1, 23, tzinfo=UTC).timestamp(), True)


def test_daylight_saving():
    skipped, twice = seconds(["2026-03-29 02:30:00", "2026-10-25 02:30:00"])
    assert skipped == datetime(2026, 3, 29, 1, 30, tzinfo=UTC).timestamp()
    assert twice == datetime(2026, 10, 25, 0, 30, tzinfo=UTC).timestamp()


def test_a_column_named_utc_is_in_utc():
    assert seconds(["2026-03-02 13:04:05"], name="first_exposure_utc") == [SECONDS]


def test_placeholders_fall_outside_every_window():
    assert seconds(["0001-01-01 00:00:00", "9999-12-31 00:00:00"], "UTC") == [1, 4_200_000_000]


@pytest.mark.parametrize("value", ["03/02/2026", "2026-02-30", "2026-03-02 14:04 PST", "yesterday", 46083, 20261340])
def test_what_is_no_time_or_could_be_two_is_refused(value):
    with pytest.raises(BadValueError, match="Export times as"):
        seconds([value])
