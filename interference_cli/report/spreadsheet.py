"""CSV that is safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Any

from interference_cli.errors import printable
from interference_cli.report.model import Report

_SIZES = ("readout", "direct", "spillover", "launch")
_COLUMNS = (
    *("rank", "ramp", "outcome", "verdict", "p_value", "p_adjusted", "reject", "z", "test", "statistic", "preset"),
    *("permutations", "units", "drift", "drift_low", "drift_high", "detectable_drift", "diagnostics", "next_step"),
    *("support", "open_causes", "blind_spots"),
    *(f"{size}{end}" for size in _SIZES for end in ("", "_low", "_high")),
    "conclusion",
)


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return str(value).lower() if isinstance(value, bool) else value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text  # or it would run as a formula


def table(rows: Iterable[Mapping[str, Any]]) -> str:
    records = list(rows)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(records[0])
    writer.writerows([_cell(value) for value in record.values()] for record in records)
    return text.getvalue()


def render(report: Report) -> str:
    rows = []
    for result in report.to_dict()["results"]:
        for key in ("drift", *_SIZES):
            size = result[key] or {}
            result |= {key: size.get("estimate"), f"{key}_low": size.get("low"), f"{key}_high": size.get("high")}
        result |= {key: " ".join(result[key]) for key in ("diagnostics", "open_causes", "blind_spots")}
        rows.append({column: result[column] for column in _COLUMNS})
    return table(rows)
