"""The text and tables of `simulate power` and `simulate aa`, for a terminal or a notebook."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from interference_cli.report.model import StudyRecord
from interference_cli.report.renderers.terminal import grid_table, show_warnings, text
from interference_cli.report.wording.number_formats import number
from interference_cli.report.wording.tables import Grid


def heading(study: StudyRecord) -> tuple[str, str]:
    """Return two lines: which study ran, and on how many ramps and permutations."""
    settings = study.settings
    ramp = ", ".join(f"{share:.3g}%" for share in settings["ramp"])
    return (
        f"ifx {study.command}, {settings['preset']} preset, alpha {settings['alpha']:g}",
        f"{settings['replications']:,} ramps at {ramp}, with {settings['permutations']:,} permutations each.",
    )


def show(study: StudyRecord, console: Console) -> None:
    """Print the study's heading, conclusion, tables and warnings."""
    for line, style in zip(heading(study), ("bold", "dim"), strict=True):
        console.print(text(line, style))
    sentence, style = conclusion(study)
    console.print()
    console.print(text(sentence, style))
    for grid in grids(study):
        console.print()
        console.print(grid_table(grid))
    if study.command == "simulate aa":
        console.print()
        key = (
            "MDE is the minimum detectable change in the effect over the ramp, in the metric's units, at 80% power. "
            "More --replications narrow the interval."
        )
        console.print(text(key, "dim"))
    if study.warnings:
        console.print()
        show_warnings(study.warnings, console)


def conclusion(study: StudyRecord) -> tuple[str, str]:
    """Return the study's main sentence, and the Rich style to print it in."""
    settings = study.settings
    if study.command == "simulate power":
        return (
            f"How often each test finds interference in the {settings['model']} model on {settings['units']:,} units.",
            "",
        )
    if excessive := [row["outcome"] for row in study.results if (row["low"] or 0) > settings["alpha"]]:
        return f"More false alarms than alpha allows on {', '.join(excessive)}: do not gate on it.", "bold red"
    return (
        f"False alarms are in line with alpha {settings['alpha']:g}. Next: use ifx screen --gate.",
        "bold green",
    )


def grids(study: StudyRecord) -> list[Grid]:
    """Return the study's tables, each as its headings and its rows of text."""
    return _power_grids(study) if study.command == "simulate power" else [_false_alarm_grid(study)]


def _interval(row: Mapping[str, Any]) -> str:
    return "-" if row["low"] is None else f"{row['low']:.1%} to {row['high']:.1%}"


def _power_grids(study: StudyRecord) -> list[Grid]:
    points = [
        [row["test"], f"{row['common_variance']:g}", f"{row['signal']:g}", f"{row['power']:.1%}", _interval(row)]
        for row in study.results
    ]
    smallest = [
        [row["test"], f"{row['common_variance']:g}", "not reached" if row["signal"] is None else number(row["signal"])]
        for row in study.to_dict()["detectable"]
    ]
    return [
        (["Test", "Common variance", "Signal", "Power", "95% CI"], points),
        (["Test", "Common variance", "Smallest signal at 80% power"], smallest),
    ]


def _false_alarm_grid(study: StudyRecord) -> Grid:
    rows = [
        [
            row["outcome"],
            f"{row['units']:,}",
            "not testable" if row["false_alarm_rate"] is None else f"{row['false_alarm_rate']:.1%}",
            _interval(row),
            number(row["mean"]),
            number(row["detectable_drift"]),
        ]
        for row in study.results
    ]
    return ["Metric", "Controls", "False alarms", "95% CI", "Control mean", "MDE"], rows
