"""Parsers for the options that hold dates, lengths of time and looks. Values stay text until a time zone is known."""

import re
from collections.abc import Mapping
from datetime import date, datetime, timedelta
from typing import Any

from interference_cli.options.parsers import accepts, as_tuple, percent, text

_HOURS = {"h": 1, "d": 24, "w": 168}


@accepts("str | date")
def instant(value: Any) -> str:
    written = value.isoformat() if isinstance(value, date) else text(value).strip()
    try:
        if 1971 <= datetime.fromisoformat(written).year <= 2100:
            return written
    except ValueError:
        pass
    raise ValueError("must be a date such as 2026-03-02, or an instant such as 2026-03-02T14:00")


@accepts("str | Sequence[str] | Mapping[Any, float]")
def schedule(value: Any) -> tuple[tuple[str, float], ...]:
    entries = (entry.partition("=")[::2] for item in as_tuple(value) for entry in text(item).split(","))
    try:
        steps = tuple(
            (instant(start), percent(share))
            for start, share in (value.items() if isinstance(value, Mapping) else entries)
        )
    except ValueError:
        raise ValueError(
            "must look like 2026-03-02=10,2026-03-16T14:00=25: dates or instants, and percentages"
        ) from None
    if not any(share for _, share in steps):
        raise ValueError("must treat some units at some time")
    return steps


@accepts("str | timedelta")
def window(value: Any) -> str:
    written = f"{value / timedelta(hours=1):g}h" if isinstance(value, timedelta) else text(value).strip().lower()
    if not re.fullmatch(r"[1-9]\d{0,3}[hdw]", written):
        raise ValueError("must be a number of hours, days or weeks, such as 12h, 7d or 2w")
    return written


def length_of(window: str) -> timedelta:
    return timedelta(hours=int(window[:-1]) * _HOURS[window[-1]])


@accepts("str")
def zone(value: Any) -> str:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(text(value)).key
    except (KeyError, ValueError, OSError):
        raise ValueError("must be a time zone's name, such as Europe/Berlin or UTC") from None


@accepts("str | tuple[int, int]")
def look(value: Any) -> tuple[int, int]:
    written = "/".join(map(str, value)) if isinstance(value, list | tuple) else text(value)
    found = re.fullmatch(r"\s*(\d{1,5})\s*/\s*(\d{1,5})\s*", written)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise ValueError("must look like K/N, for look K of N planned, with K from 1 to N")
    return int(found[1]), int(found[2])
