"""Times as logs write them, to whole seconds since 1970."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.ingest.values.ids import as_text, refuse_first
from interference_cli.ingest.values.numbers import NULL_WORDS

NO_TIME = 0
_LAST = 4_200_000_000  # a time is 32 bits. Placeholders such as 0001-01-01 and 9999-12-31 are moved to the ends
_TICKS = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_FORMS = "Export times as 2026-03-02 14:00:00, with or without an offset, or as epoch seconds to nanoseconds."
_WRITTEN = (
    r"(?i)^(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)"
    r"(?:[ T]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?\s*(?P<half>[ap]m)?)?"
    r"\s*(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?(?:\[[\w/+-]+\])?$"
)


@dataclass(frozen=True)
class Times:
    seconds: Ints  # NO_TIME where missing
    are_dates: bool  # none has a time of day


def to_times(values: pl.Series, zone: str) -> Times:
    """The column's times. Dates and times without an offset are in `zone`, unless the column's name says UTC."""
    zone = "UTC" if values.name.lower().endswith("utc") else zone
    if values.dtype == pl.Date:
        return _times(_localised(values.cast(pl.Datetime("ms")), zone), True)
    if isinstance(values.dtype, pl.Datetime):
        if values.dtype.time_zone:
            return _times(values.to_physical() // _TICKS[values.dtype.time_unit], False)
        return _times(_localised(values, zone), _all_midnight(values))
    if values.dtype.is_numeric():
        return _from_numbers(values, zone)
    text = as_text(values)
    text = text.set(text.str.to_lowercase().is_in(NULL_WORDS).fill_null(False), None)
    numbers = text.cast(pl.Float64, strict=False)
    return _from_numbers(numbers, zone) if numbers.null_count() == text.null_count() else _from_text(text, zone)


def _times(seconds: pl.Series, are_dates: bool) -> Times:
    return Times(seconds.clip(1, _LAST).fill_null(NO_TIME).to_numpy().astype(np.uint32), are_dates)


def _all_midnight(naive: pl.Series) -> bool:
    return all((part.dt.truncate("1d") == part).all() for part in (naive.head(20), naive))


def _localised(naive: pl.Series, zone: str) -> pl.Series:
    """Epoch seconds. A time that the clocks showed twice is the first; one that they skipped is an hour later."""
    if zone == "UTC":
        return naive.dt.epoch("s")

    def in_zone(times: pl.Series) -> pl.Series:
        return times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch("s")

    seconds = in_zone(naive)
    return (
        seconds if seconds.null_count() == naive.null_count() else seconds.fill_null(in_zone(naive.dt.offset_by("1h")))
    )


def _from_numbers(values: pl.Series, zone: str) -> Times:
    """Epoch numbers, whose size tells their unit for any time from 1973 on; or times written like 20260302140000."""
    numbers = values if values.dtype == pl.Int64 else values.cast(pl.Float64).fill_nan(None)
    for form, shift in (("%Y%m%d", 1), ("%Y%m%d%H%M%S", 10**6)):
        if numbers.count() and numbers.is_between(19_000_101 * shift, 99_991_232 * shift).all():
            naive = numbers.cast(pl.Int64).cast(pl.String).str.to_datetime(form, time_unit="ms", strict=False)
            refuse_first(naive.is_null() & numbers.is_not_null(), values, "bad_time", f"which is no date. {_FORMS}")
            return _times(_localised(naive, zone), shift == 1)
    refuse_first((numbers > 0) & (numbers < 10**8), values, "bad_time", f"which is too small for a time. {_FORMS}")
    if values.dtype == pl.Float32:
        refuse_first(values.is_not_null(), values, "bad_time", f"a time rounded to single precision. {_FORMS}")
    size = pl.first()
    ticks = (
        pl.when(size < 10**11).then(1).when(size < 10**14).then(10**3).when(size < 10**17).then(10**6).otherwise(10**9)
    )
    return _times(numbers.to_frame().select((size // ticks).clip(0, _LAST).cast(pl.Int64)).to_series(), False)


def _from_text(text: pl.Series, zone: str) -> Times:
    # With dots, the day comes first everywhere. With slashes it could be the month, so that form is refused.
    written = text.str.replace(r"^(\d\d?)\.(\d\d?)\.(\d{4})", "$3-$2-$1").str.extract_groups(_WRITTEN).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    of_twelve = number("hour") % 12 + 12 * (pl.col("half").str.to_lowercase() == "pm")
    hour = pl.when(pl.col("half").is_null()).then(number("hour")).otherwise(of_twelve)
    day = pl.format("{}-{}-{}", "year", "month", "day").str.to_datetime("%Y-%m-%d", time_unit="ms", strict=False)
    parts = written.select(
        naive=pl.when((hour <= 24) & (number("minute") < 60)).then(
            day + pl.duration(hours=hour, minutes=number("minute"), seconds=number("second"), time_unit="ms")
        ),
        offset=pl.when(pl.col("sign").is_not_null() | pl.col("utc").is_not_null()).then(
            pl.when(pl.col("sign") == "-").then(-60).otherwise(60) * (60 * number("hours") + number("minutes"))
        ),
    )
    naive, offset = parts["naive"], parts["offset"]
    refuse_first(
        naive.is_null() & text.is_not_null(), text, "bad_time", f"which is no time, or an ambiguous one. {_FORMS}"
    )
    seconds = (naive.dt.epoch("s") - offset).fill_null(_localised(naive, zone))
    return _times(seconds, not offset.count() and _all_midnight(naive))
