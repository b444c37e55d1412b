"""A report as a row per result, and CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

from interference_cli.report.model import ReportRecord
from interference_cli.text import printable

_SIZES = ("readout", "direct", "spillover", "launch")
_LATER_SIZES = ("launch_wide", "spillover_on_controls")
# The columns in order, each with its type, since a column of nulls does not show one. Programs may read them by
# position, so a new column goes last.
COLUMNS: dict[str, Any] = {
    "rank": int,
    **dict.fromkeys(("ramp", "outcome", "verdict"), str),
    **dict.fromkeys(("p_value", "p_adjusted"), float),
    "reject": bool,
    "z": float,
    **dict.fromkeys(("test", "statistic", "preset"), str),
    **dict.fromkeys(("permutations", "units"), int),
    **dict.fromkeys(("drift", "drift_low", "drift_high", "detectable_drift"), float),
    **dict.fromkeys(("diagnostics", "next_step", "support", "open_causes", "blind_spots"), str),
    **{f"{size}{end}": float for size in _SIZES for end in ("", "_low", "_high")},
    "conclusion": str,
    **dict.fromkeys(("percent_of", "percent_of_margin", "untreated_mean"), float),
    **{f"{size}{end}": float for size in _LATER_SIZES for end in ("", "_low", "_high")},
    "verdict_label": str,
}


def _cell(value: Any) -> Any:
    """A value for a CSV cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def table(rows: Iterable[Mapping[str, Any]]) -> str:
    """Return rows as CSV text. They must all have the same keys in the same order, which become the header.

    Examples
    --------
    >>> print(table([{"outcome": "=cost", "reject": True}]))
    outcome,reject
    '=cost,true
    """
    records = list(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(records[0])
    writer.writerows([_cell(value) for value in record.values()] for record in records)
    return text.getvalue()


def rows_of(report: ReportRecord) -> list[dict[str, Any]]:
    """Flatten each result into a row with the keys of `COLUMNS`. An effect and its interval take three of them."""
    rows = []
    for result in report.to_dict()["results"]:
        for key in ("drift", *_SIZES, *_LATER_SIZES):
            size = result[key] or {}
            result |= {key: size.get("estimate"), f"{key}_low": size.get("low"), f"{key}_high": size.get("high")}
        result |= {key: " ".join(result[key]) for key in ("diagnostics", "open_causes", "blind_spots")}
        rows.append({column: result[column] for column in COLUMNS})
    return rows
