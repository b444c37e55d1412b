"""Parses the times that logs hold (dates, timestamps, text or epoch numbers) into whole seconds since 1970."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.ingest.values import time_patterns as patterns
from interference_cli.ingest.values.ids import as_text, refuse_first
from interference_cli.ingest.values.numbers import NULL_WORDS

NO_TIME = 0  # stands for a missing time
AMBIGUOUS_TIME = "ambiguous_time"  # the code of a refusal that the whole column may lift; see `time_surveys`
COMPACT_DATE_RANGE = (19_000_101, 99_991_232)  # numbers in this range are dates written as YYYYMMDD
EXPORT_ADVICE = "Export times as 2026-03-02 14:00:00, with or without an offset, or as epoch seconds to nanoseconds."
_MAX_SECONDS = 4_200_000_000  # fits in 32 bits. Placeholders such as 0001-01-01 and 9999-12-31 are clipped to the range
_MIN_EPOCH = 10**8  # March 1973 in seconds. From then on, the size of an epoch number tells its unit
_TICKS_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_SERIAL_RANGE = (25_569, 2_958_466)  # a spreadsheet's numbers for 1970-01-01 and for the end of 9999
_CENTURY_PIVOT = 69  # as in Python, a year of two digits is between 1969 and 2068
_PROBED_ROWS = 64  # PyArrow is slow to fail, so it is tried on this many rows first
_ISO_ZONE = re.compile(r":.*?( UTC| ?[+-]|Z)")  # what starts the zone, after a time of day
_NUMBER_FIELDS = ("year", "month", "day", "day_of_year", "hour", "minute", "second", "hours", "minutes")
_WORD_FIELDS = ("month_name", "am_pm", "utc", "zulu", "sign")


@dataclass(frozen=True)
class Times:
    seconds: Ints  # NO_TIME where missing
    are_dates: bool  # none has a time of day


@dataclass(frozen=True)
class Reading:
    """What a whole column has shown about values that one chunk leaves in doubt."""

    order: str | None = None  # of dates such as 03/02/2026: a key of `time_patterns.IN_ORDER`
    are_serials: bool = False  # whether numbers such as 46069.5 count a spreadsheet's days


def to_times(values: pl.Series, zone: str, time_format: str | Reading | None = None) -> Times:
    """Convert a column to epoch seconds.

    Parameters
    ----------
    values : shape (rows,)
        The times. One that is invalid raises `BadValueError`. So does one such as 3/16/2026 or 46069.5, with the code
        `AMBIGUOUS_TIME`, unless `time_format` says how to read it.
    zone
        The time zone of dates, and of times without an offset. UTC is used instead if the column's name ends in "utc".
    time_format
        The value of --time-format, or what the whole column has shown. A format that no value resembles is meant for
        another table, and is passed over.

    Returns
    -------
    The seconds, of shape (rows,), and whether all values were plain dates.

    Examples
    --------
    >>> to_times(pl.Series(["1970-01-02 01:00+01:00", None]), "UTC").seconds.tolist()
    [86400, 0]
    """
    zone = "UTC" if values.name.lower().endswith("utc") else zone
    given = None
    reading = time_format if isinstance(time_format, Reading) else Reading()
    if isinstance(time_format, str):
        if time_format.lower() == patterns.SERIAL_FORMAT:
            reading = Reading(are_serials=True)
        else:
            given = time_format
            patterns.format_pattern(given)  # a bad format is refused even if no table needs it
    if values.dtype == pl.Date:
        return _clipped_times(_local_to_epoch(values.cast(pl.Datetime("ms")), zone), are_dates=True)
    if isinstance(values.dtype, pl.Datetime):
        if values.dtype.time_zone:
            return _clipped_times(values.to_physical() // _TICKS_PER_SECOND[values.dtype.time_unit], are_dates=False)
        return _clipped_times(_local_to_epoch(values, zone), _all_midnight(values))
    if given and (times := _from_format(values, zone, given)):
        return times
    if values.dtype.is_numeric():
        return _from_numbers(values, zone, reading)
    if times := _from_one_format(values, zone, reading):
        return times
    text = without_null_words(values)
    return _from_one_format(text, zone, reading) or _from_text(text, zone, reading, given)


def without_null_words(values: pl.Series) -> pl.Series:
    """The column as trimmed text, with null for words such as NaT."""
    text = as_text(values)
    return text.set(text.str.to_lowercase().is_in(NULL_WORDS).fill_null(False), None)


def as_numbers(text: pl.Series) -> pl.Series:
    """Parse text as floats, with null for what is no number. A spreadsheet's serial may have a decimal comma."""
    if text.str.contains(",", literal=True).any():
        text = text.str.replace(r"^([0-9]{5}),([0-9]+)$", "$1.$2")
    return text.cast(pl.Float64, strict=False)


def any_fits(text: pl.Series, time_format: str) -> bool:
    """Whether any value is a valid time by this --time-format."""
    if time_format.lower() == patterns.SERIAL_FORMAT:
        return as_numbers(text).is_between(*_SERIAL_RANGE).any()
    return _clock_times(_formatted_fields(text, time_format))["naive"].count() > 0


def _from_one_format(text: pl.Series, zone: str, reading: Reading) -> Times | None:
    """The fast path, for text that is all whole numbers or all ISO 8601. Any other column gives None.

    It refuses nothing of its own, and accepts only what `_from_text` reads alike.
    """
    if text.dtype != pl.String or (first := text.first(ignore_nulls=True)) is None:
        return None
    if str(first).isdigit():
        numbers = text.cast(pl.Float64, strict=False)
        is_plain = numbers.null_count() == text.null_count() and numbers.is_finite().all()
        return _from_numbers(numbers, zone, reading) if is_plain else None
    import pyarrow

    # PyArrow also takes an hour without minutes. After a date, the hour's 13 bytes must be followed by a colon.
    if (text.cast(pl.Binary).bin.get(13, null_on_oob=True) != ord(":")).any() or (text.str.len_bytes() == 13).any():
        return None
    if (suffix := _ISO_ZONE.search(str(first))) and suffix[1] == " UTC":
        text = text.str.replace(" UTC", "Z", literal=True)
    elif suffix and suffix[1].startswith(" "):
        text = text.str.replace_many([" +", " -"], ["+", "-"])
    unit = "ns" if text.str.starts_with("20").all() else "us"  # nanoseconds overflow for placeholders
    kind = pyarrow.timestamp(unit, "UTC" if suffix else None)
    try:
        text.head(_PROBED_ROWS).to_arrow().cast(kind)
        seconds = pl.Series(text.to_arrow().cast(kind).view("int64")) // _TICKS_PER_SECOND[unit]
    except pyarrow.ArrowInvalid:
        return None
    return _clipped_times(seconds, are_dates=False) if suffix else _from_local_seconds(seconds, zone)


def _from_local_seconds(seconds: pl.Series, zone: str) -> Times:
    """Convert clock times in `zone`, which are given as if they were epoch seconds."""
    naive = (seconds * _TICKS_PER_SECOND["ms"]).cast(pl.Datetime("ms"))
    return _clipped_times(seconds if zone == "UTC" else _local_to_epoch(naive, zone), _all_midnight(naive))


def _clipped_times(seconds: pl.Series, are_dates: bool) -> Times:
    if seconds.has_nulls():
        return Times(seconds.clip(1, _MAX_SECONDS).fill_null(NO_TIME).to_numpy().astype(np.uint32), are_dates)
    clipped = np.empty(len(seconds), dtype=np.uint32)
    return Times(np.clip(seconds.to_numpy(), 1, _MAX_SECONDS, out=clipped, casting="unsafe"), are_dates)


def _all_midnight(naive: pl.Series) -> bool:
    # The first few rows usually settle it, which saves a pass over the column.
    return all((part.dt.truncate("1d") == part).all() for part in (naive.head(20), naive))


def _local_to_epoch(naive: pl.Series, zone: str) -> pl.Series:
    """Convert clock times in `zone` to epoch seconds.

    Where daylight saving repeats a time, the first is taken. A time that it skips is moved an hour later.
    """
    if zone == "UTC":
        assert isinstance(naive.dtype, pl.Datetime)
        return naive.to_physical() // _TICKS_PER_SECOND[naive.dtype.time_unit]

    def in_zone(times: pl.Series) -> pl.Series:
        return times.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null").dt.epoch("s")

    seconds = in_zone(naive)
    if seconds.null_count() == naive.null_count():
        return seconds
    return seconds.fill_null(in_zone(naive.dt.offset_by("1h")))


def _from_numbers(values: pl.Series, zone: str, reading: Reading) -> Times:
    """Read serials, and numbers like 20260302 or 20260302140000, as local times, and others as epoch times."""
    numbers = values if values.dtype == pl.Int64 else values.cast(pl.Float64).fill_nan(None)
    numbers = numbers.clip(-1, _MAX_SECONDS * _TICKS_PER_SECOND["ns"])  # Postgres has the placeholder "infinity"
    earliest, latest = COMPACT_DATE_RANGE
    for time_format, scale in (("%Y%m%d", 1), ("%Y%m%d%H%M%S", 10**6)):
        if numbers.count() and numbers.is_between(earliest * scale, latest * scale).all():
            naive = numbers.cast(pl.Int64).cast(pl.String).str.to_datetime(time_format, time_unit="ms", strict=False)
            invalid = naive.is_null() & numbers.is_not_null()
            refuse_first(invalid, values, "bad_time", f"which is no date. {EXPORT_ADVICE}")
            return _clipped_times(_local_to_epoch(naive, zone), are_dates=scale == 1)
    too_small = (numbers > 0) & (numbers < _MIN_EPOCH)
    if not reading.are_serials:
        problem = (
            f"which is too small for an epoch time. If it is a spreadsheet's, use --time-format "
            f"{patterns.SERIAL_FORMAT}; if it is a date's digits, give their order, as in --time-format %d%m%Y."
        )
        refuse_first(too_small, values, AMBIGUOUS_TIME, f"{problem} {EXPORT_ADVICE}")
    if values.dtype == pl.Float32:
        refuse_first(values.is_not_null(), values, "bad_time", f"a time rounded to single precision. {EXPORT_ADVICE}")
    if too_small.any():
        is_other = (numbers > 0) & ~numbers.is_between(*_SERIAL_RANGE)
        refuse_first(is_other, values, "bad_time", f"which is no spreadsheet's time from 1970 on. {EXPORT_ADVICE}")
        days = numbers.clip(lower_bound=0).cast(pl.Float64) - _SERIAL_RANGE[0]
        return _from_local_seconds((days * 86_400).round().cast(pl.Int64), zone)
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


def _from_text(text: pl.Series, zone: str, reading: Reading, given: str | None = None) -> Times:
    """Parse times in any mixture of the usual spellings. `given` is a --time-format that none of them resembles."""
    numbers = as_numbers(text)
    if numbers.null_count() == text.null_count():
        return _from_numbers(numbers, zone, reading)
    spellings = [patterns.YEAR_FIRST, *patterns.WITH_MONTH_NAME]
    if reading.order:
        spellings.insert(0, patterns.IN_ORDER[reading.order])
    elif not given:
        spellings.insert(1, patterns.DOTTED)
    clock = _clock_times(_fields(text, spellings))
    if (unread := clock["naive"].is_null() & text.is_not_null()).any():
        if given:
            refuse_first(unread, text, AMBIGUOUS_TIME, _misfit(given))
        first = text.filter(unread)[0]
        if not reading.order and re.match(patterns.UNORDERED_DATE, first):
            problem = (
                "and the column does not settle the order of day, month and year. Give it with --time-format, as in "
                f"{_example_format(first)!r}."
            )
            refuse_first(unread, text, AMBIGUOUS_TIME, f"{problem} {EXPORT_ADVICE}")
        problem = "which is no time, or an ambiguous one. If it is one, give its --time-format."
        refuse_first(unread, text, "bad_time", f"{problem} {EXPORT_ADVICE}")
    return _from_clock_times(clock, zone)


def _example_format(value: str) -> str:
    """The --time-format of a value such as "3/2/26 2:05 PM", if its day comes first."""
    has_am_pm = re.search(r"(?i)[ap]\.?m\b\.?", value)
    year = "%Y" if re.match(r"[0-9]+.[0-9]+.[0-9]{4}", value) else "%y"
    codes = iter(["%d", "%m", year, "%I" if has_am_pm else "%H", "%M", "%S", "%f"])
    value = re.sub(r"(:.*?)(?:[+-][0-9:]+|Z)$", r"\1%z", value.replace(has_am_pm[0], "%p") if has_am_pm else value)
    return re.sub("[0-9]+", lambda digits: next(codes, digits[0]), value)


def _misfit(time_format: str) -> str:
    return f"which does not fit --time-format {time_format!r}. The format must cover the whole value, in every row."


def _from_format(values: pl.Series, zone: str, time_format: str) -> Times | None:
    """Parse times by --time-format, which all must then fit. Return None if none has its shape."""
    text = without_null_words(values)
    fields = _formatted_fields(text, time_format)
    if not fields["year"].count():
        return None
    clock = _clock_times(fields)
    refuse_first(clock["naive"].is_null() & text.is_not_null(), text, AMBIGUOUS_TIME, _misfit(time_format))
    return _from_clock_times(clock, zone)


def _formatted_fields(text: pl.Series, time_format: str) -> pl.DataFrame:
    pattern = patterns.format_pattern(time_format)
    if re.fullmatch("(%[YymdjHMS])+", time_format):  # stored as a number, 02032026 has become 2032026 or 2032026.0
        digits = text.str.strip_suffix(".0")
        text = digits.zip_with(digits.str.contains(pattern), "0" + digits)
    return _fields(text, [pattern])


def _fields(text: pl.Series, spellings: Sequence[str]) -> pl.DataFrame:
    """Split each value by the first pattern that matches it, into a column of text for each group. Else it is null."""
    fields = text.to_frame("text").with_columns(**dict.fromkeys(_NUMBER_FIELDS + _WORD_FIELDS, pl.lit(None, pl.String)))
    for pattern in spellings:
        unmatched = text.set(fields["year"].is_not_null(), None)
        if not unmatched.count():
            break
        groups = unmatched.str.extract_groups(pattern).struct.unnest()
        fields = fields.with_columns(group.fill_null(fields[group.name]) for group in groups)
    return fields


def _clock_times(fields: pl.DataFrame) -> pl.DataFrame:
    """Turn `_fields` into the columns naive, which is null if there is no such time, and offset, in seconds."""

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int64).fill_null(0)

    century = pl.when(pl.col("year").str.len_bytes() > 2).then(0).when(number("year") < _CENTURY_PIVOT).then(2000)
    year = (number("year") + century.otherwise(1900)).cast(pl.String).str.zfill(4)
    named_month = pl.col("month_name").str.to_lowercase().replace_strict(patterns.MONTHS, default=None)
    day = pl.coalesce(
        pl.format(text, year, *parts).str.to_datetime(codes, time_unit="ms", strict=False)
        for text, parts, codes in (
            ("{}-{}-{}", [pl.coalesce("month", named_month.cast(pl.String)), pl.col("day")], "%Y-%m-%d"),
            ("{}-{}", [pl.col("day_of_year")], "%Y-%j"),
        )
    )
    hour_from_am_pm = number("hour") % 12 + 12 * (pl.col("am_pm").str.to_lowercase() == "p")
    hour = pl.when(pl.col("am_pm").is_null()).then(number("hour")).otherwise(hour_from_am_pm)
    return fields.select(
        naive=pl.when((hour <= 24) & (number("minute") < 60)).then(
            day + pl.duration(hours=hour, minutes=number("minute"), seconds=number("second"), time_unit="ms")
        ),
        offset=pl.when(pl.coalesce("sign", "utc", "zulu").is_not_null()).then(
            pl.when(pl.col("sign") == "-").then(-60).otherwise(60) * (60 * number("hours") + number("minutes"))
        ),
    )


def _from_clock_times(clock: pl.DataFrame, zone: str) -> Times:
    """A time with its own offset uses that, and the others are local times in `zone`."""
    naive, offset = clock["naive"], clock["offset"]
    seconds = (naive.dt.epoch("s") - offset).fill_null(_local_to_epoch(naive, zone))
    return _clipped_times(seconds, not offset.count() and _all_midnight(naive))
