"""Power studies and fake ramps, for a terminal."""

from collections.abc import Mapping
from typing import Any

from rich.console import Console

from interference_cli.report.model import PowerReport, SimulationReport
from interference_cli.report.terminal import grid_table, show_warnings, text
from interference_cli.report.wording import number


def show(study: SimulationReport, console: Console) -> None:
    settings = study.settings
    ramp = ", ".join(f"{share:.3g}%" for share in settings["ramp"])
    console.print(text(f"ifx {study.command}, {settings['preset']} preset, alpha {settings['alpha']:g}", "bold"))
    console.print(
        text(
            f"{settings['replications']:,} ramps at {ramp}, with {settings['permutations']:,} permutations each.", "dim"
        )
    )
    console.print()
    _power(study, console) if isinstance(study, PowerReport) else _false_alarms(study, console)
    if study.warnings:
        console.print()
        show_warnings(study.warnings, console)


def _bounds(row: Mapping[str, Any]) -> str:
    return "-" if row["low"] is None else f"{row['low']:.1%} to {row['high']:.1%}"


def _power(study: PowerReport, console: Console) -> None:
    console.print(text(f"The {study.settings['model']} model on {study.settings['units']:,} units:"))
    rows = [
        [p["test"], f"{p['common_variance']:g}", f"{p['signal']:g}", f"{p['power']:.1%}", _bounds(p)]
        for p in study.results
    ]
    console.print(grid_table((["Test", "Common variance", "Signal", "Power", "95% interval"], rows)))
    console.print()
    rows = [
        [row["test"], f"{row['common_variance']:g}", "not reached" if row["signal"] is None else number(row["signal"])]
        for row in study.detectable
    ]
    console.print(grid_table((["Test", "Common variance", "Smallest signal at 80% power"], rows)))


def _false_alarms(study: SimulationReport, console: Console) -> None:
    rows = [
        [
            row["outcome"],
            f"{row['units']:,}",
            "not testable" if row["false_alarm_rate"] is None else f"{row['false_alarm_rate']:.1%}",
            _bounds(row),
            number(row["mean"]),
            number(row["detectable_drift"]),
        ]
        for row in study.results
    ]
    console.print(grid_table((["Outcome", "Units", "False alarms", "95% interval", "Mean", "Detectable"], rows)))
    console.print()
    alpha = study.settings["alpha"]
    if excessive := [row["outcome"] for row in study.results if (row["low"] or 0) > alpha]:
        console.print(
            text(f"More false alarms than alpha allows on {', '.join(excessive)}: do not gate on it.", "bold red")
        )
    else:
        console.print(text(f"The false alarms are in line with alpha {alpha:g}, or fewer.", "bold green"))
    console.print(text("Detectable is the drift from the first stage to the last that is found 80% of the time."))
