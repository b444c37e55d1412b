import os
import random
from datetime import UTC, date, datetime, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import interference_cli as ifx
from interference_cli.ingest.values import times
from interference_cli.ingest.values.ids import BadValueError
from interference_cli.ingest.values.time_surveys import TimeEvidence, settled_reading
from interference_cli.ingest.values.times import NO_TIME, to_times
from tests.ingest.forms import written
from tests.ingest.logs.forms import logs, prepared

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
    read = to_times(pl.Series([value]), "Europe/Berlin")
    assert (read.seconds[0], read.are_dates) == (datetime(2026, 3, 1, 23, tzinfo=UTC).timestamp(), True)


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


def surveyed(values, time_format=None):
    """Read a column in UTC as `scan_rows` does, with each value as a chunk of its own."""
    chunks = [pl.Series("time", [value]) for value in values]
    try:
        return [int(to_times(chunk, "UTC", time_format).seconds[0]) for chunk in chunks]
    except BadValueError as error:
        if error.code != times.AMBIGUOUS_TIME:
            raise
    column = TimeEvidence.joined(TimeEvidence.of(chunk, time_format) for chunk in chunks)
    reading = None if column.fits_format else settled_reading("time", column)
    return [int(to_times(chunk, "UTC", reading or time_format).seconds[0]) for chunk in chunks]


MOMENTS = [datetime(2026, 2, 3, 14, 5, tzinfo=UTC) + timedelta(days=day, hours=5 * day) for day in range(0, 40, 5)]
EPOCHS = [int(moment.timestamp()) for moment in MOMENTS]


@pytest.mark.parametrize(
    "spelling",
    [
        *("%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d-%m-%y %H:%M:%S", "%y/%m/%d %H:%M"),
        *("%m.%d.%Y %H:%M", "%d.%m.%y %H:%M", "%m/%d/%Y, %I:%M:%S\u202f%p", "%d %b %Y %H:%M", "%b %d, %Y %I:%M %p"),
        *("%d-%b-%y %I.%M.%S.%f %p", "%a, %d %b %Y %H:%M:%S %z", "%a, %d %b %Y %H:%M:%S GMT", "%Y-%b-%d %H:%M"),
        *("%A, %B %d, %Y at %I:%M %p", "%a %b %d %H:%M:%S %z %Y", "%d/%b/%Y:%H:%M:%S %z", "%d%b%Y:%H:%M:%S"),
        "%a %b %d %Y %H:%M:%S GMT%z (Coordinated Universal Time)",
    ],
)
def test_a_column_settles_its_spelling(spelling):
    assert surveyed([moment.strftime(spelling) for moment in MOMENTS]) == EPOCHS


def test_a_spreadsheet_s_serials():
    serials = [round(25569 + epoch / 86400, 6) for epoch in EPOCHS]
    for values in (serials, [str(serial).replace(".", ",") for serial in serials]):
        assert surveyed(values) == EPOCHS
    assert surveyed([46069], "excel") == [datetime(2026, 2, 16, tzinfo=UTC).timestamp()]


@pytest.mark.parametrize(
    ("values", "problem"),
    [
        (["3/2/2026", "3/12/2026"], "--time-format, as in '%d/%m/%Y'"),
        (["3/2/26 2:05 PM"], "as in '%d/%m/%y %I:%M %p'"),
        (["16/02/26", "17/02/26"], "does not settle"),  # or 2016 and 2017
        (["3/16/2026", "17/3/2026"], "mixes orders"),
        (["2026-02-03", "16/03/2026"], "may have swapped"),
        (["3/16/2026", "2/30/2026"], "'2/30/2026', which is no time"),
        (["Feb 16 14:05:00"], "no time"),  # it has no year
        (["\uff12\uff10\uff12\uff16-03-02"], "no time"),
        *((counts, "--time-format excel") for counts in ([1, 42], [0.5, 41.5], [46069, 46070], [40000.5, 60000.5])),
    ],
)
def test_what_a_column_leaves_open_is_refused(values, problem):
    with pytest.raises((BadValueError, ifx.InputError)) as caught:
        surveyed(values)
    assert problem in getattr(caught.value, "problem", str(caught.value))


@pytest.mark.parametrize(
    "time_format",
    ["%d/%m/%Y %H:%M:%S.%f%z", "%y%m%d %I:%M%p", "%Y-%d-%m %T", "%j of %Y (%Hh%M) %Z", "%d%m%Y%H%M", "%c", "%D %R"],
)
def test_a_given_format(time_format):
    assert surveyed([moment.strftime(time_format) for moment in MOMENTS], time_format) == EPOCHS


def test_a_given_format_has_offsets_and_lost_zeros():
    assert surveyed(["2/3/26 14:04:05.5 +01:00"], "%-d/%-m/%y %H:%M:%S.%f %z") == [SECONDS]
    assert surveyed([2032026, 2032026.0, "02032026"], "%d%m%Y") == surveyed(["2026-03-02"]) * 3
    with pytest.raises(BadValueError, match="does not fit"):
        surveyed(["3/2/2026", "3/16/2026"], "%d/%m/%Y")


@pytest.mark.parametrize("time_format", ["%d/%m/%Y", "%d%m%Y", "excel"])
def test_a_format_for_another_table_is_passed_over(time_format):
    for values in ([MOMENT], [SECONDS], ["2026-03-02T13:04:05Z"], [20260316], ["3/16/2026 14:00"]):
        assert surveyed(values, time_format) == surveyed(values)


@pytest.mark.parametrize("time_format", ["dd/MM/yyyy", "%d/%M/%Y", "%F %Q", "%F %", "%F %H:%m", "%F %I:%M"])
def test_a_format_that_gives_no_time(time_format):
    with pytest.raises(ifx.UsageError, match="--time-format"):
        to_times(pl.Series([MOMENT]), "UTC", time_format)


def test_parts_settle_their_table_and_tables_may_differ(tmp_path):
    given = logs()
    whole = {
        name: given[name].with_columns(pl.col("timestamp").dt.truncate("1s")) for name in ("assignments", "events")
    }
    for name, spelling in (("assignments", "%d/%m/%Y %H:%M:%S"), ("events", "%m/%d/%Y %I:%M:%S %p")):
        for number, is_early in enumerate((True, False)):
            part = whole[name].filter((pl.col("timestamp").dt.day() <= 12) == is_early)
            written(tmp_path / name / f"{number}.csv", part.write_csv(datetime_format=spelling))
    files = given | {name: tmp_path / name for name in whole}
    expected = prepared(**given | whole)
    assert_frame_equal(prepared(**files), expected)
    assert_frame_equal(prepared(**files, time_format="%d/%m/%Y %H:%M:%S"), expected)
    with pytest.raises(ifx.InputError, match=r"0\.csv, line 2: .* does not settle"):
        prepared(**files | {"events": tmp_path / "events" / "0.csv"})


def outcome(values, zone):
    try:
        result = to_times(values, zone)
    except BadValueError as error:
        return error.args
    return result.seconds.tolist(), result.are_dates


def test_the_fast_path_gives_the_values_and_refusals_of_the_general_one(monkeypatch):
    rng = random.Random(0)
    columns = []
    for _ in range(int(os.environ.get("IFX_EXAMPLES", 150))):
        clock = rng.choice(["", "%H", "%H:%M", "%H:%M:%S", "00:00:00.5", "%H:%M:%S.%f", "%H:%M:%S.%f789"])
        zone = rng.choice(["", "", "Z", " UTC", "+00", "-0800", " -0800", "+05:30"])
        spelling = rng.choice([f"%Y-%m-%d{rng.choice(' T')}{clock}".strip("T ") + zone] * 6 + ["%Y%m%d", "17%j%H%M0"])
        start = rng.choice([datetime(2026, 3, 28), datetime(2026, 10, 24), datetime(2028, 2, 28), datetime(9999, 1, 1)])
        values = [(start + timedelta(days=2 * rng.random())).strftime(spelling) for _ in range(3)]
        at = rng.randrange(len(values[0]) + 1)
        typo = values[0][:at] + rng.choice([*"01234569 -+:.,TZz/", ""]) + values[0][at + rng.randrange(2) :]
        values.insert(rng.randrange(4), rng.choice([typo] * 5 + [values[0][:at], None, "", "NaT", "nan"]))
        columns.append((pl.Series("time", values), rng.choice(["UTC", "Europe/Berlin"])))
    fast = [outcome(*column) for column in columns]
    with_dashes = [column for column, _ in columns if column.str.contains("-").all()]
    assert sum(bool(times._from_one_format(column, "UTC", times.Reading())) for column in with_dashes) > 10
    monkeypatch.setattr(times, "_from_one_format", lambda *_: None)
    for column, result in zip(columns, fast, strict=True):
        assert result == outcome(*column), column[0].to_list()
