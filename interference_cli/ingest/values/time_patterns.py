"""The regular expressions for written times: the usual spellings, and the translation of a --time-format.

All name their groups alike, so that one function turns any match into a time. Digits are [0-9], since the short form
would also match those of other scripts.
"""

import re
from functools import cache

from interference_cli.errors import UsageError

SERIAL_FORMAT = "excel"  # the --time-format of a spreadsheet's serial numbers, which count days
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {spelling: number for number, name in enumerate(_MONTH_NAMES.split(), 1) for spelling in (name, name[:3])} | {
    "sept": 9
}

_MONTH = f"(?P<month_name>{'|'.join(MONTHS)})"
_WEEKDAY = "(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_DAY = "(?P<day>[0-9][0-9]?)(?:st|nd|rd|th)?"
_YEAR = "(?P<year>[0-9]{4}|[0-9]{2})"
_OFFSET = "(?P<sign>[+-])(?P<hours>[0-9]{2}):?(?P<minutes>[0-9]{2})?"
# "14:04", "2:04:05.123 PM" or Oracle's "02.04.05.000000 PM".
_CLOCK = (
    r"(?P<hour>[0-9][0-9]?)[:.](?P<minute>[0-9]{2})(?:[:.](?P<second>[0-9]{2})(?:[.,][0-9]+)?)?"
    r"\s*(?:(?P<am_pm>[ap])\.?m\.?)?"
)
# "Z", "UTC", "-0800", "+01:00[Europe/Berlin]" or "GMT+0100 (CET)". A name such as CST alone is several zones.
_ZONE = rf"\s*(?P<utc>Z|UTC?|GMT)?(?:{_OFFSET}(?: \([\w ]+\))?)?(?:\[[\w/+-]+\])?"
_TIME = rf"(?:(?:[ T]+|,\s*|,? at ){_CLOCK})?{_ZONE}$"

YEAR_FIRST = rf"(?i)^(?P<year>[0-9]{{4}})[-/.](?P<month>[0-9][0-9]?)[-/.](?P<day>[0-9][0-9]?){_TIME}"
# With dots, the day comes first in nearly every country.
DOTTED = rf"(?i)^(?P<day>[0-9][0-9]?)\.(?P<month>[0-9][0-9]?)\.(?P<year>[0-9]{{4}}){_TIME}"
WITH_MONTH_NAME = (
    # "16 Feb 2026", "16-FEB-26" or RFC 2822's "Mon, 16 Feb 2026 14:05:00 GMT"
    rf"(?i)^(?:{_WEEKDAY},? +)?{_DAY}[-/. ]*{_MONTH}[-/., ]*{_YEAR}{_TIME}",
    # "Feb 16, 2026" or "Monday, February 16th, 2026 at 2:05 PM"
    rf"(?i)^(?:{_WEEKDAY},? +)?{_MONTH}[-/. ]*{_DAY}[-/., ]+{_YEAR}{_TIME}",
    # Apache's "16/Feb/2026:14:05:00 +0000", or SAS's "16FEB2026:14:05:00"
    rf"(?i)^{_DAY}[-/]?{_MONTH}[-/]?(?P<year>[0-9]{{4}}):{_CLOCK}{_ZONE}$",
    # "2026-Feb-16"
    rf"(?i)^(?P<year>[0-9]{{4}})[-/. ]{_MONTH}[-/. ]{_DAY}{_TIME}",
    # C's "Mon Feb 16 14:05:00 2026", with a zone before the year or without
    rf"(?i)^(?:{_WEEKDAY} +)?{_MONTH} +{_DAY} +{_CLOCK}{_ZONE} +(?P<year>[0-9]{{4}})$",
)

# The start of a date whose fields could be in several orders: "2/16/2026", "16-02-26" or "26.02.16".
UNORDERED_DATE = r"^([0-9][0-9]?[-/.][0-9][0-9]?[-/.](?:[0-9]{4}|[0-9][0-9]?))(?:[^0-9]|$)"
IN_ORDER = {
    "month first": rf"(?i)^(?P<month>[0-9][0-9]?)[-/.](?P<day>[0-9][0-9]?)[-/.]{_YEAR}{_TIME}",
    "day first": rf"(?i)^(?P<day>[0-9][0-9]?)[-/.](?P<month>[0-9][0-9]?)[-/.]{_YEAR}{_TIME}",
    "year first": rf"(?i)^(?P<year>[0-9]{{2}})[-/.](?P<month>[0-9][0-9]?)[-/.](?P<day>[0-9][0-9]?){_TIME}",
}

# The strftime codes of numbers, with their groups and widths.
_NUMBER_CODES = {
    "Y": ("year", 4),
    "y": ("year", 2),
    "m": ("month", 2),
    "d": ("day", 2),
    "e": ("day", 2),
    "j": ("day_of_year", 3),
    "H": ("hour", 2),
    "k": ("hour", 2),
    "I": ("hour", 2),
    "l": ("hour", 2),
    "M": ("minute", 2),
    "S": ("second", 2),
}
_OTHER_CODES = {
    **dict.fromkeys("bBh", _MONTH),
    **dict.fromkeys("aA", _WEEKDAY),
    "p": r"(?P<am_pm>[ap])\.?m\.?",
    "f": "[0-9]+",
    "z": f"(?:(?P<zulu>Z)|{_OFFSET})",
    "Z": "(?P<utc>UTC|GMT|Z)",
    "%": "%",
}
_SHORTHANDS = {
    "F": "%Y-%m-%d",
    "D": "%m/%d/%y",
    "x": "%m/%d/%y",
    "T": "%H:%M:%S",
    "X": "%H:%M:%S",
    "R": "%H:%M",
    "r": "%I:%M:%S %p",
    "c": "%a %b %d %H:%M:%S %Y",
}
# A code with any flag for padding, as in "%-d" or "%:z", or else a run of blanks or one character.
_FORMAT_TOKEN = re.compile(r"%[-#:]?(.?)|(\s+|.)", re.DOTALL)


@cache
def format_pattern(time_format: str) -> str:
    """Translate strftime codes into a regular expression, or raise `UsageError` if they cannot give a time.

    Polars' own parser is not used because its codes are not Python's: to it, %f counts nanoseconds and %Y may be 26.

    Examples
    --------
    >>> re.match(format_pattern("%d%m%Y"), "02032026").groupdict()
    {'day': '02', 'month': '03', 'year': '2026'}
    """
    expanded = _FORMAT_TOKEN.sub(lambda token: _SHORTHANDS.get(token[1], token[0]), time_format.strip())
    tokens = [(token[1], token[2]) for token in _FORMAT_TOKEN.finditer(expanded)]
    codes = [code for code, _ in tokens]
    pattern = "(?i)^"
    for index, (code, literal) in enumerate(tokens):
        if code is None:
            pattern += r"\s+" if literal.isspace() else re.escape(literal)
        elif code in _NUMBER_CODES:
            group, width = _NUMBER_CODES[code]
            # A leading zero may be left out, unless the next number follows at once: 1112026 is two dates.
            neighbours = [*codes[:index][-1:], *codes[index + 1 :][:1]]
            is_fixed = group == "year" or any(other in _NUMBER_CODES for other in neighbours)
            pattern += f"(?P<{group}>[0-9]{{{width if is_fixed else 1},{width}}})"
        elif code in _OTHER_CODES:
            pattern += _OTHER_CODES[code]
        else:
            raise _bad_format(time_format, f"has the code %{code}, which ifx does not read")
    groups = re.findall(r"\(\?P<(\w+)>", pattern.replace("<month_name>", "<month>"))
    if "day_of_year" in groups:
        groups += ["month", "day"]
    if absent := [field for field in ("year", "month", "day") if field not in groups]:
        raise _bad_format(time_format, f"has no code for the {absent[0]}")
    if repeated := [field for field in groups if groups.count(field) > 1]:
        raise _bad_format(time_format, f"gives the {repeated[0]} twice")
    if {"I", "l"} & {*codes} and "p" not in codes:
        raise _bad_format(time_format, "has a 12-hour clock but no %p for AM and PM")
    return pattern + "$"


def _bad_format(time_format: str, problem: str) -> UsageError:
    return UsageError(
        "bad_option",
        f"--time-format {time_format!r} {problem}. Use strftime's codes, as in '%d/%m/%Y %H:%M:%S', or "
        f"{SERIAL_FORMAT} for a spreadsheet's serial numbers.",
    )
