"""The public functions. The command line is a thin layer over them.

`data` is a path, folder, pattern or URL, a Polars, Arrow or pandas table, or a list of those; `assignments=` and
`events=` give logs in its place. The keywords are the command's options with underscores; `config=` names a TOML
file, over which the other keywords win.
"""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from interference_cli.errors import UsageError
from interference_cli.options.declarations import DECLARATIONS, Options, defaults_for, flag, names_for
from interference_cli.options.parsers import as_tuple, path
from interference_cli.options.validation import options_for

if TYPE_CHECKING:
    import polars as pl

    from interference_cli.report.model import Report

F = TypeVar("F", bound=Callable[..., Any])


def keyword_types(command: str) -> dict[str, str]:
    """The annotation of each keyword of a command's function. None always means "not given"."""
    parsers = {name: DECLARATIONS[name].parser for name in names_for(command)} | {"config": path}
    return {name: f"{parser.annotation} | None" for name, parser in parsers.items()}


def _with_keywords(function: F) -> F:
    """The function, showing its options in place of **options to help() and notebooks.

    Type checkers and editors read them from `__init__.pyi`.
    """
    signature, defaults = inspect.signature(function), defaults_for(function.__name__)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(defaults, name, None), annotation=kind)
        for name, kind in keyword_types(function.__name__).items()
    ]
    leading = list(signature.parameters.values())[:-1]
    function.__dict__["__signature__"] = signature.replace(parameters=[*leading, *keywords])
    return function


def _options(command: str, keywords: Mapping[str, Any]) -> Options:
    given = {name: value for name, value in keywords.items() if name != "config"}
    if keywords.get("config") is None:
        return options_for(command, given)
    from interference_cli.options.config import OUTPUT_KEYS, merged_over_config, read_config

    stored = read_config(Path(os.fspath(keywords["config"])), command)
    return options_for(command, merged_over_config({name: stored[name] for name in stored.keys() - OUTPUT_KEYS}, given))


@_with_keywords
def horizontal(data: Any = None, **options: Any) -> "Report":
    """Return a report on whether the treatment effect moves between the stages of a ramp. Needs no graph."""
    settings = _options("horizontal", options)
    from interference_cli.workflows.single import run_test

    return run_test("horizontal", "horizontal", data, settings)


@_with_keywords
def vertical(data: Any = None, **options: Any) -> "Report":
    """Return a report on whether outcomes depend on the treatment of neighbours in a graph."""
    settings = _options("vertical", options)
    from interference_cli.workflows.single import run_test

    return run_test("vertical", "vertical", data, settings)


@_with_keywords
def aggregate(data: Any = None, *, results: Any = None, **options: Any) -> "Report":
    """Return one report from a test repeated over many splits or matchings, or from saved `results`."""
    if results is not None:
        unused = [flag(name) for name, value in options.items() if name not in ("merge", "alpha") and value is not None]
        if data is not None or unused:
            raise UsageError(
                "bad_option", f"--results takes only --merge and --alpha, not {', '.join(unused) or 'data'}."
            )
        from interference_cli.workflows.saved import merge_saved

        return merge_saved(as_tuple(results), options_for("aggregate", {**options, "test": "horizontal"}))
    settings = _options("aggregate", options)
    assert settings.test is not None
    from interference_cli.workflows.single import run_test

    return run_test("aggregate", settings.test, data, settings)


@_with_keywords
def screen(data: Any = None, **options: Any) -> "Report":
    """Return a ranked report of every test that applies, on one ramp or many, corrected across them all."""
    settings = _options("screen", options)
    from interference_cli.workflows.screen import run_screen

    return run_screen(data, settings)


@_with_keywords
def estimate(data: Any = None, **options: Any) -> "Report":
    """Return a report of the usual read-out, the direct effect, the spillover and the effect at full launch."""
    settings = _options("estimate", options)
    from interference_cli.workflows.estimate import run_estimate

    return run_estimate(data, settings)


@_with_keywords
def prepare(**options: Any) -> "pl.DataFrame":
    """Return the long table that the other functions make of logs. What it leaves out is counted in a warning."""
    settings = _options("prepare", options)
    import polars as pl

    from interference_cli.workflows.prepare import prepared

    with prepared(settings) as (frames, report):
        table = pl.concat(frames)
    if report.warnings:
        warnings.warn(" ".join(notice.message for notice in report.warnings), stacklevel=2)
    return table
