"""The commands, their help and their examples.

A command's docstring is its line in ``ifx --help``. Each imports its work when it runs, to keep start-up fast.
"""

from typing import Annotated

import typer

from interference_cli.cli.flags import Invocation, register
from interference_cli.version import __version__

app = typer.Typer(
    name="ifx",
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 ran, 1 a bug, 2 usage, 3 bad input, 4 nothing testable, 5 interference under --gate.",
)
simulate = typer.Typer(rich_markup_mode=None, no_args_is_help=True)
app.add_typer(simulate, name="simulate", help="Make sample data, study power, or run A/A tests on your data.")

# Each command's examples run in an empty folder, in order, so the first makes the data for the others.
_MAKE_RAMP = "ifx simulate data --output ramp.parquet --edges-output edges.csv"
_MAKE_LOGS = "ifx simulate logs --effect sellers --units 10000 --output shop"
_LOGS = "--assignments shop/assignments.csv --events shop/events.csv \\\n    --schedule 2026-03-02=10,2026-03-16=25"


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"ifx {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Test a ramped A/B test for interference between units.

    \b
    Start with ifx screen, which runs every test and gives one verdict.
    Examples:
      # A platform's raw logs, here of a simulated shop
      ifx simulate logs --effect sellers --units 10000 --output shop
      ifx screen --assignments shop/assignments.csv --events shop/events.csv \\
        --schedule 2026-03-02=10,2026-03-16=25
      # Or the columns unit, experiment (the stage), treatment and outcome
      ifx simulate data --output ramp.parquet
      ifx screen ramp.parquet
    """


def _analyse(invocation: Invocation) -> int:
    from interference_cli.cli.analysing import run

    return run(invocation)


@register(
    app,
    "screen",
    _MAKE_LOGS,
    f"ifx screen {_LOGS} --metric revenue=sum:value",
    _MAKE_RAMP,
    "ifx screen ramp.parquet --edges edges.csv --output report.html",
)
def _screen(invocation: Invocation) -> int:
    """Can the A/B lift be trusted? Runs every test and check."""
    return _analyse(invocation)


@register(
    app,
    "design",
    _MAKE_LOGS,
    f"ifx design {_LOGS} --item-col seller_id \\\n    --output plan.csv --output plan.html",
    _MAKE_RAMP,
    "ifx design ramp.parquet --edges edges.csv --days 28 --output plan.parquet",
)
def _design(invocation: Invocation) -> int:
    """Plan a cluster experiment that measures the launch."""
    from interference_cli.cli.designing import run_design

    return run_design(invocation)


@register(
    app,
    "estimate",
    _MAKE_RAMP,
    "ifx estimate ramp.parquet --edges edges.csv --output launch.html",
    _MAKE_LOGS,
    f"ifx estimate {_LOGS} --item-col seller_id",
)
def _estimate(invocation: Invocation) -> int:
    """How large will the effect be at launch?"""
    return _analyse(invocation)


@register(
    app,
    "horizontal",
    _MAKE_RAMP,
    "ifx horizontal --exp 10,25 ramp.parquet",
    "ifx horizontal ramp.parquet --preset paper --json",
)
def _horizontal(invocation: Invocation) -> int:
    """Does the effect change between stages? Needs no graph."""
    return _analyse(invocation)


@register(
    app,
    "vertical",
    _MAKE_RAMP,
    "ifx vertical ramp.parquet --edges edges.csv",
    "ifx vertical ramp.parquet --edges edges.csv --exposure count",
)
def _vertical(invocation: Invocation) -> int:
    """Do outcomes depend on neighbours' treatment?"""
    return _analyse(invocation)


@register(
    app,
    "aggregate",
    _MAKE_RAMP,
    "ifx aggregate ramp.parquet --test horizontal --preset paper --repeats 20",
    "ifx horizontal ramp.parquet --seed 1 --output seed1.json",
    "ifx horizontal ramp.parquet --seed 2 --output seed2.json",
    "ifx aggregate --results seed1.json seed2.json",
)
def _aggregate(invocation: Invocation) -> int:
    """Merge a test over repeats, graphs or saved results."""
    return _analyse(invocation)


@register(app, "prepare", _MAKE_LOGS, f"ifx prepare {_LOGS} --output ramp.parquet")
def _prepare(invocation: Invocation) -> int:
    """Turn an assignment log and events into a long file."""
    from interference_cli.cli.preparing import run_prepare

    return run_prepare(invocation)


@register(
    simulate,
    "logs",
    _MAKE_LOGS,
    "ifx simulate logs --ramp-kind traffic --effect novelty --output logs",
)
def _logs(invocation: Invocation) -> int:
    """Write a platform's raw logs of a simulated ramp."""
    from interference_cli.cli.simulating import write_logs

    return write_logs(invocation)


@register(
    simulate,
    "data",
    _MAKE_RAMP,
    "ifx simulate data --model marketplace --units 100000 --output ramp.parquet",
)
def _data(invocation: Invocation) -> int:
    """Write a simulated ramp, and its network."""
    from interference_cli.cli.simulating import write_data

    return write_data(invocation)


@register(
    simulate,
    "power",
    "ifx simulate power --signal 0,0.2 --replications 50 --output power.png",
    "ifx simulate power --tests horizontal,alg5 --signal 0.2 --replications 50",
)
def _power(invocation: Invocation) -> int:
    """Measure the tests' power on simulated ramps."""
    from interference_cli.cli.simulating import run_study

    return run_study(invocation)


@register(
    simulate,
    "aa",
    _MAKE_RAMP,
    "ifx simulate aa ramp.parquet --ramp 5,10,25 --replications 100",
)
def _aa(invocation: Invocation) -> int:
    """Count false alarms in A/A tests on untreated units."""
    from interference_cli.cli.simulating import run_study

    return run_study(invocation)
