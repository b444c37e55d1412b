"""Parses the times that logs hold (dates, timestamps, text or epoch numbers) into whole seconds since 1970."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.ingest.values.ids import as_text, refuse_first
from interference_cli.ingest.values.numbers import NULL_WORDS

NO_TIME = 0  # stands for a missing time
_MAX_SECONDS = 4_200_000_000  # fits in 32 bits. Placeholders such as 0001-01-01 and 9999-12-31 are clipped to the range
_MIN_EPOCH = 10**8  # March 1973 in seconds. From then on, the size of an epoch number tells its unit
_COMPACT_DATE_RANGE = (19_000_101, 99_991_232)  # numbers in this range are dates written as YYYYMMDD
_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_FORMAT_ADVICE = "Export times as 2026-03-02 14:00:00, with or without an offset, or as epoch seconds to nanoseconds."
# A date with the year first, then optionally a time and a zone: "2026-03-02", "2026/3/2 2:04:05 PM",
# "2026-03-02 13:04:05.123 UTC" or "2026-03-02T14:04+01:00[Europe/Berlin]".
_DATE_AND_TIME = (
    r"(?i)^(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
    r"(?:[ T]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?\s*(?P<am_pm>[ap]m)?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?:\[[\w/+-]+\])?$"
)


@dataclass(frozen=True)
class Times:
    seconds: Ints  # NO_TIME where missing
    are_dates: bool  # none has a time of day


def to_times(values: pl.Series, zone: str, time_format: str | None = None) -> Times:
    """Convert a column to epoch seconds.

    Parameters
    ----------
    values : shape (rows,)
        The times. One that is invalid or ambiguous, such as 03/02/2026, raises `BadValueError`.
    zone
        The time zone of dates, and of times without an offset. UTC is used instead if the column's name ends in "utc".

    Returns
    -------
    The seconds, of shape (rows,), and whether all values were plain dates.

    Examples
    --------
    >>> to_times(pl.Series(["1970-01-02 01:00+01:00", None]), "UTC").seconds.tolist()
    [86400, 0]
    """
    zone = "UTC" if values.name.lower().endswith("utc") else zone
    if values.dtype == pl.Date:
        return _clipped_times(_local_to_epoch(values.cast(pl.Datetime("ms")), zone), are_dates=True)
    if isinstance(values.dtype, pl.Datetime):
        if values.dtype.time_zone:
            return _clipped_times(values.to_physical() // _TICKS_PER_SECOND[values.dtype.time_unit], are_dates=False)
        return _clipped_times(_local_to_epoch(values, zone), _all_midnight(values))
    if values.dtype.is_numeric():
        return _from_numbers(values, zone)
    text = as_text(values)
    if time_format:
        naive = text.str.to_datetime(time_format, time_unit="ms", strict=False)
        refuse_first(naive.is_null() & text.is_not_null(), text, "bad_time", "which does not fit --time-format.")
        return to_times(naive, zone)
    text = text.set(text.str.to_lowercase().is_in(NULL_WORDS).fill_null(False), None)
    numbers = text.cast(pl.Float64, strict=False)
    return _from_numbers(numbers, zone) if numbers.null_count() == text.null_count() else _from_text(text, zone)


def _clipped_times(seconds: pl.Series, are_dates: bool) -> Times:
    return Times(seconds.clip(1, _MAX_SECONDS).fill_null(NO_TIME).to_numpy().astype(np.uint32), are_dates)


def _all_midnight(naive: pl.Series) -> bool:
    # The first few rows usually settle it, which saves a pass over the column.
    return all((part.dt.truncate("1d") == part).all() for part in (naive.head(20), naive))


def _local_to_epoch(naive: pl.Series, zone: str) -> pl.Series:
    """Convert clock times in `zone` to epoch seconds.

    Where daylight saving repeats a time, the first is taken. A time that it skips is moved an hour later.
    """
    if zone == "UTC":
        return naive.dt.epoch("s")

    def in_zone(times: pl.Series) -> pl.Series:
        return times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch("s")

    seconds = in_zone(naive)
    if seconds.null_count() == naive.null_count():
        return seconds
    return seconds.fill_null(in_zone(naive.dt.offset_by("1h")))


def _from_numbers(values: pl.Series, zone: str) -> Times:
    """Read numbers like 20260302 or 20260302140000 as local times, and others as epoch seconds to nanoseconds."""
    numbers = values if values.dtype == pl.Int64 else values.cast(pl.Float64).fill_nan(None)
    earliest, latest = _COMPACT_DATE_RANGE
    for time_format, scale in (("%Y%m%d", 1), ("%Y%m%d%H%M%S", 10**6)):
        if numbers.count() and numbers.is_between(earliest * scale, latest * scale).all():
            naive = numbers.cast(pl.Int64).cast(pl.String).str.to_datetime(time_format, time_unit="ms", strict=False)
            invalid = naive.is_null() & numbers.is_not_null()
            refuse_first(invalid, values, "bad_time", f"which is no date. {_FORMAT_ADVICE}")
            return _clipped_times(_local_to_epoch(naive, zone), are_dates=scale == 1)
    too_small = (numbers > 0) & (numbers < _MIN_EPOCH)
    refuse_first(too_small, values, "bad_time", f"which is too small for a time. {_FORMAT_ADVICE}")
    if values.dtype == pl.Float32:
        refuse_first(values.is_not_null(), values, "bad_time", f"a time rounded to single precision. {_FORMAT_ADVICE}")
    epoch = pl.first()
    ticks_per_second = (
        pl.when(epoch < _MIN_EPOCH * 10**3)
        .then(1)
        .when(epoch < _MIN_EPOCH * 10**6)
        .then(10**3)
        .when(epoch < _MIN_EPOCH * 10**9)
        .then(10**6)
        .otherwise(10**9)
    )
    seconds = numbers.to_frame().select((epoch // ticks_per_second).clip(0, _MAX_SECONDS).cast(pl.Int64)).to_series()
    return _clipped_times(seconds, are_dates=False)


def _from_text(text: pl.Series, zone: str) -> Times:
    """Parse written times. One with its own offset uses that, and the others are local times in `zone`."""
    # With dots, the day comes first everywhere. With slashes it could be the month, so that form is refused.
    year_first = text.str.replace(r"^(\d\d?)\.(\d\d?)\.(\d{4})", "$3-$2-$1")  # "02.03.2026" becomes "2026-03-02"
    fields = year_first.str.extract_groups(_DATE_AND_TIME).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    hour_from_am_pm = number("hour") % 12 + 12 * (pl.col("am_pm").str.to_lowercase() == "pm")
    hour = pl.when(pl.col("am_pm").is_null()).then(number("hour")).otherwise(hour_from_am_pm)
    day = pl.format("{}-{}-{}", "year", "month", "day").str.to_datetime("%Y-%m-%d", time_unit="ms", strict=False)
    parts = fields.select(
        naive=pl.when((hour <= 24) & (number("minute") < 60)).then(
            day + pl.duration(hours=hour, minutes=number("minute"), seconds=number("second"), time_unit="ms")
        ),
        offset=pl.when(pl.col("sign").is_not_null() | pl.col("utc").is_not_null()).then(
            pl.when(pl.col("sign") == "-").then(-60).otherwise(60) * (60 * number("hours") + number("minutes"))
        ),
    )
    naive, offset = parts["naive"], parts["offset"]
    refuse_first(
        naive.is_null() & text.is_not_null(),
        text,
        "bad_time",
        f"which is no time, or an ambiguous one. {_FORMAT_ADVICE}",
    )
    seconds = (naive.dt.epoch("s") - offset).fill_null(_local_to_epoch(naive, zone))
    return _clipped_times(seconds, not offset.count() and _all_midnight(naive))
