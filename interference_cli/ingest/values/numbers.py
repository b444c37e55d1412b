"""Parses numbers as people write them, with decimal commas, thousands separators, currencies and percent signs.

Whether "1,234" is about a thousand or about one is decided from whole files, never from one value. `to_numbers` reads
plain numbers at once, and raises `NeedsSurveyError` for others. The caller then surveys the files: it collects each
column's `Notation`, lets `decimal_mark` choose, and calls `to_numbers` again with that mark.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from interference_cli.core.arrays import Floats
from interference_cli.errors import InputError
from interference_cli.ingest.values.ids import as_text, refuse_first
from interference_cli.text import listing

NULL_WORDS = ["null", "na", "n/a", "nan", "-nan", "none", "nil", "#n/a", "<na>", "(null)", "<null>", "[null]", "nat"]
TRUE_WORDS = ["true", "t", "yes", "y", "on"]
FALSE_WORDS = ["false", "f", "no", "n", "off"]
MAX_MAGNITUDE = 1e100  # beyond it, or its inverse, sums of squares would overflow or vanish

# A currency in lowercase text: a symbol with an optional country prefix ("€", "us$", "r$"), or a code ("eur", "kr.").
_CURRENCY = r"(?:us|r|a|c)?\p{Sc}|usd|eur|gbp|jpy|chf|cad|aud|inr|cny|brl|sek|nok|dkk|pln|zł|kr\.?"
_GROUPING = "[ '\u2019\u00a0\u202f\u2009]"  # the spaces and apostrophes that group thousands, as in "1'234"


def _number_pattern(decimal: str, thousands: str) -> str:
    """Build the regular expression for a number with these marks.

    With a decimal point it matches "-1,234.5", ".5", "1e-3", "inf" and the Indian "12,34,567", but not "1,23".
    """
    whole = rf"(?:[1-9]\d{{0,2}}(?:{thousands}\d{{2,3}})*{thousands}\d{{3}}|\d+)"
    pattern = rf"^[+-]?(?:{whole}(?:{decimal}\d*)?|{decimal}\d+)(?:e[+-]?\d+)?$|^[+-]?inf(?:inity)?$"
    return pattern.replace(r"\d", "[0-9]")  # the digits of other scripts are text


_NUMBER_PATTERNS = {"point": _number_pattern(r"\.", ","), "comma": _number_pattern(",", r"\.")}


class NeedsSurveyError(Exception):
    """A column holds formatted numbers, so its decimal mark must be chosen from the whole file before it is read."""


def _lowercase_text(values: pl.Series) -> pl.Series:
    text = as_text(values).str.to_lowercase()
    return text.set(text.is_in(NULL_WORDS).fill_null(False), None)


def _strip_formatting(text: pl.Series) -> pl.Series:
    """Reduce lowercase text to a sign, digits, points and commas. Words for true and false become 1 and 0."""
    text = text.replace(dict.fromkeys(TRUE_WORDS, "1") | dict.fromkeys(FALSE_WORDS, "0"))
    text = text.str.replace_all("\u2212", "-").str.replace(_CURRENCY, "")
    text = text.str.replace(r"\s*%(\)?)$", "$1").str.strip_chars()  # "12 %" becomes "12", and "(12%)" becomes "(12)"
    text = text.str.replace(r"^\(\s*(.*?)\s*\)$|^(.*\d)-$", "-$1$2")  # the accountant's "(12)" and "12-" become "-12"
    text = text.str.replace(r"^([+-])\s+", "$1")  # "- 12" becomes "-12"
    for _ in range(2):  # "1 234 567" becomes "1234567". It takes two passes because neighbouring matches overlap
        text = text.str.replace_all(rf"(\d){_GROUPING}(\d{{3}})", "$1$2")
    return text


def to_numbers(values: pl.Series, decimal: str | None) -> Floats:
    """Convert a column to floats.

    Parameters
    ----------
    values : shape (rows,)
        Numbers, booleans or text. A word or an infinite value raises `BadValueError`.
    decimal
        The decimal mark, "point" or "comma". With None, anything but plain numbers raises `NeedsSurveyError`.

    Returns
    -------
    shape (rows,)
        The numbers, with NaN where they are missing.

    Examples
    --------
    >>> to_numbers(pl.Series(["$1.234,5", "(3)", "50%", "N/A"]), "comma").tolist()
    [1234.5, -3.0, 0.5, nan]
    """
    if values.dtype.is_decimal():
        values = values.cast(pl.String).cast(pl.Float64)  # the nearest double, as the same digits in a CSV give
    if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
        numbers = values.cast(pl.Float64)
    else:
        numbers = _parse_text(values, decimal)
    array: Floats = numbers.to_numpy()
    magnitude = max(np.fmax.reduce(array, initial=0), -np.fmin.reduce(array, initial=0))
    if magnitude > MAX_MAGNITUDE:
        problem = "which is infinite or too large to average. Fix it in the export, or make it null."
        refuse_first(pl.Series(np.abs(array) > MAX_MAGNITUDE), values, "infinite_value", problem)
    return array


def require_usable_scale(source: str, column: str, largest: float) -> None:
    """Refuse a column whose values are all so small that their squares would vanish.

    `largest` must be the largest magnitude in the whole column, since one chunk may hold only zeros and rounding error.
    """
    if 0 < largest < 1 / MAX_MAGNITUDE:
        raise InputError(
            "tiny_value", f"{source}: {column!r} holds {largest:g} and nothing larger. Rescale the column."
        )


def _parse_text(values: pl.Series, decimal: str | None) -> pl.Series:
    """Parse text as plain numbers if all of it allows that, and otherwise as formatted numbers with this mark."""
    text = _lowercase_text(values)
    if decimal != "comma":
        numbers = text.cast(pl.Float64, strict=False)
        if numbers.null_count() == text.null_count():
            return numbers
    stripped = _strip_formatting(text)
    fits = {mark: stripped.str.contains(pattern) for mark, pattern in _NUMBER_PATTERNS.items()}
    problem = "which is not a number. Fix it in the export, or make it null."
    refuse_first(~(fits["point"] | fits["comma"]), values, "text_value", problem)
    if decimal is None:
        raise NeedsSurveyError
    refuse_first(~fits[decimal], values, "bad_number", f"which has no decimal {decimal}. Fix it, or check --decimal.")
    stripped = stripped.str.replace_all("," if decimal == "point" else ".", "", literal=True).str.replace(",", ".")
    numbers = stripped.cast(pl.Float64)
    return (numbers / 100).zip_with(text.str.contains("%", literal=True).fill_null(False), numbers)


@dataclass
class Notation:
    """The evidence that a column's values give about how its numbers are written.

    Attributes
    ----------
    examples
        One value of each kind that was seen. The kinds are "point" (1.5) and "comma" (1,5), which prove the decimal
        mark; "either with point" (1.234) and "either with comma" (1,234), which fit both marks; and "whole", an integer
        of two or three digits.
    currencies
        The currency symbols and codes that were seen.
    """

    examples: dict[str, str] = field(default_factory=dict)
    currencies: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, values: pl.Series) -> "Notation":
        if values.dtype.is_numeric():
            return cls()
        text = _lowercase_text(values.unique(maintain_order=True)).drop_nulls()
        stripped = _strip_formatting(text)
        fits_point, fits_comma = (stripped.str.contains(_NUMBER_PATTERNS[mark]) for mark in ("point", "comma"))
        kinds = {
            "point": fits_point & ~fits_comma,
            "comma": fits_comma & ~fits_point,
            "either with point": fits_point & fits_comma & stripped.str.contains(".", literal=True),
            "either with comma": fits_point & fits_comma & stripped.str.contains(",", literal=True),
            "whole": stripped.str.contains(r"^-?[1-9]\d{1,2}$"),  # "25" or "-310"
        }
        currencies = text.filter(fits_point | fits_comma).str.extract(f"({_CURRENCY})").drop_nulls().unique()
        return cls({kind: text.filter(mask)[0] for kind, mask in kinds.items() if mask.any()}, set(currencies))

    @classmethod
    def joined(cls, parts: Iterable["Notation"]) -> "Notation":
        """Merge the evidence of several chunks, columns or files, keeping the first example of each kind."""
        merged = cls()
        for part in parts:
            merged.examples = part.examples | merged.examples
            merged.currencies |= part.currencies
        return merged

    @property
    def marks(self) -> list[str]:
        """The decimal marks that some value proves."""
        return [mark for mark in ("point", "comma") if mark in self.examples]


def decimal_mark(where: str, separator: str | None, column: Notation, *fallbacks: Notation) -> str:
    """Choose a column's decimal mark, or raise `InputError` if it is ambiguous.

    Parameters
    ----------
    where
        The file and column, for messages.
    separator
        The file's field separator, or None if it is not delimited text.
    column, *fallbacks
        The column's evidence, and then wider evidence, such as its file's. The first that proves one mark decides.

    Returns
    -------
    "point" or "comma".

    Examples
    --------
    >>> decimal_mark("revenue", ";", Notation.of(pl.Series(["1.234", "2,5"])))
    'comma'
    """
    if len(column.marks) > 1:
        raise InputError(
            "ambiguous_number",
            f"{where} mixes decimal points and commas ({listing(column.examples[mark] for mark in column.marks)}). "
            "Export it with one decimal mark.",
        )
    for notation in (column, *fallbacks):
        if len(notation.marks) == 1:
            return notation.marks[0]
    examples = column.examples
    # No value proves a mark. Beside whole numbers, one that is always followed by three digits probably groups
    # thousands. The default is a point, unless that reading of "1.234" or "1,234" is in doubt.
    doubtful_point = separator == ";" or ("whole" in examples and separator not in (",", None))
    doubtful_comma = separator != "," or "whole" not in examples or "either with point" in examples
    example = (doubtful_point and examples.get("either with point")) or (
        doubtful_comma and examples.get("either with comma")
    )
    if example:
        raise InputError(
            "ambiguous_number",
            f"{where} holds {example!r}, where the mark could be decimal or group thousands. "
            "Say which with --decimal point or --decimal comma.",
        )
    return "point"
