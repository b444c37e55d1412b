"""Works out from a whole column how its times are written, where one value cannot tell.

03/02/2026 is in March or in February, and 46069.5 is a spreadsheet's time or just a number. One chunk may hold only
days up to 12, so `to_times` never decides. It refuses such values with the code `AMBIGUOUS_TIME`. The caller then
collects each chunk's `TimeEvidence`, and calls it again with the `Reading` that all of them settle.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.values import times
from interference_cli.ingest.values.time_patterns import UNORDERED_DATE, YEAR_FIRST

# Where each order has the year, the month and the day.
_POSITIONS = {"month first": (2, 0, 1), "day first": (2, 1, 0), "year first": (0, 1, 2)}
_MAX_YEARS = 5  # a reading that spreads a log over more years than this is taking something else for the year
_LIKELY_SERIALS = (36_526, 73_051)  # the years 2000 to 2099


@dataclass
class TimeEvidence:
    """What some values of a column show about how its times are written.

    Attributes
    ----------
    dates
        The distinct dates whose fields could be in several orders, such as "2/16/2026".
    has_year_first
        Whether any text is like 2026-02-16.
    extremes
        The smallest and the largest positive number of each chunk.
    has_fractions
        Whether any number is not whole.
    fits_format
        Whether any value is a valid time by the --time-format that was given.
    """

    dates: set[str] = field(default_factory=set)
    has_year_first: bool = False
    extremes: list[float] = field(default_factory=list)
    has_fractions: bool = False
    fits_format: bool = False

    @classmethod
    def of(cls, values: pl.Series, time_format: str | None) -> "TimeEvidence":
        if values.dtype.is_temporal():
            return cls()
        text = times.without_null_words(values).drop_nulls()
        dates = text.str.extract(UNORDERED_DATE)
        numbers = times.as_numbers(text.filter(dates.is_null()))
        positive = numbers.filter(numbers.is_finite() & (numbers > 0)).to_numpy()
        return cls(
            set(dates.drop_nulls().unique()),
            text.filter(dates.is_null()).str.contains(YEAR_FIRST).any(),
            [positive.min(), positive.max()] if len(positive) else [],
            bool((positive % 1).any()),
            time_format is not None and times.any_fits(text, time_format),
        )

    @classmethod
    def joined(cls, parts: Iterable["TimeEvidence"]) -> "TimeEvidence":
        merged = cls()
        for part in parts:
            merged.dates |= part.dates
            merged.has_year_first |= part.has_year_first
            merged.extremes += part.extremes
            merged.has_fractions |= part.has_fractions
            merged.fits_format |= part.fits_format
        return merged


def settled_reading(where: str, column: TimeEvidence) -> times.Reading | None:
    """Choose the one reading that fits a whole column, or return None if its values leave that open.

    Parameters
    ----------
    where
        The table and the column, for the error that is raised if its dates contradict every order.
    column
        The evidence of all its chunks, in all its files.

    Examples
    --------
    >>> settled_reading("time", TimeEvidence.of(pl.Series(["3/2/2026", "3/16/2026"]), None))
    Reading(order='month first', are_serials=False)
    """
    if column.dates:
        order = _settled_order(where, column)
        return times.Reading(order) if order else None
    if not column.extremes:
        return None
    low, high = min(column.extremes), max(column.extremes)
    if low >= times.COMPACT_DATE_RANGE[0]:
        return times.Reading()  # they need no format, though another table was given one
    # Whole numbers could as well be counters, and so could any that run over many years.
    is_likely = _LIKELY_SERIALS[0] <= low and high < _LIKELY_SERIALS[1] and high - low < 366 * _MAX_YEARS
    return times.Reading(are_serials=True) if is_likely and column.has_fractions else None


def _settled_order(where: str, column: TimeEvidence) -> str | None:
    by_order = {order: {text: _as_date(text, order) for text in sorted(column.dates)} for order in _POSITIONS}
    # What is a date in no order proves nothing. It is refused later, with its line.
    texts = [text for text in sorted(column.dates) if any(dates[text] for dates in by_order.values())]
    fitting = {
        order: [day for text in texts if (day := dates[text])]
        for order, dates in by_order.items()
        if all(dates[text] for text in texts)
    }
    if not fitting:
        not_month_first, not_day_first = (
            next(text for text in texts if not by_order[order][text]) for order in ("month first", "day first")
        )
        raise InputError(
            "bad_time",
            f"{where} mixes orders of day and month: {not_month_first!r} cannot have the month first, and "
            f"{not_day_first!r} cannot have the day first. No --time-format fits both. {times.EXPORT_ADVICE}",
        )
    # 16/02/26 could be in 2016, but the log's other days would then be in other years.
    brief = {order: days for order, days in fitting.items() if len({day.year for day in days}) <= _MAX_YEARS}
    if not brief:  # a long history may have the year last, but nothing shows that it is first
        brief = {order: days for order, days in fitting.items() if order != "year first"}
    if not texts or len({tuple(days) for days in brief.values()}) != 1:
        return None
    order = next(iter(brief))
    # Opening a file of the other order, a spreadsheet swaps day and month where it can, and leaves the rest as text.
    if column.has_year_first and all(day.day > 12 for day in brief[order]) and "." not in texts[0]:
        raise InputError(
            "bad_time",
            f"{where} has days past the 12th written like {texts[0]!r}, and other dates with the year first. A "
            f"spreadsheet may have swapped day and month in those. {times.EXPORT_ADVICE}",
        )
    return order


def _as_date(text: str, order: str) -> date | None:
    fields = re.split("[-/.]", text)
    year, month, day = (fields[position] for position in _POSITIONS[order])
    if len(year) == 1 or len(day) > 2:
        return None
    try:
        return date(int(year) + 2000 * (len(year) == 2), int(month), int(day))  # the century changes no order
    except ValueError:
        return None
