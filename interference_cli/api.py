"""The public functions. The command line is a thin layer over them.

Each function takes its command's options as keywords, with underscores for hyphens. Those are declared once, in
options/declarations.py. The `_public` decorator puts them in the function's signature, and in its docstring in place
of the line ``{keywords}``. The line ``{data}`` becomes the shared description of the `data` argument.

The workflows are imported inside the functions, so that importing the package does not load NumPy or Polars.
"""

import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, cast

from interference_cli.errors import IfxError, UsageError
from interference_cli.options.config import OUTPUT_KEYS, merged_over_config, read_config
from interference_cli.options.declarations import DECLARATIONS, OUTPUT_SUFFIXES, Options, defaults_for, flag, names_for
from interference_cli.options.file_names import local_sources, refuse_an_input
from interference_cli.options.keywords import parameter_entry, with_keywords
from interference_cli.options.parsers import as_tuple, path
from interference_cli.options.validation import options_for

if TYPE_CHECKING:
    import polars as pl

    from interference_cli.report.design_report import DesignReport
    from interference_cli.report.documents import PowerReport, Report, Savable, SimulationReport
    from interference_cli.simulate.data import SimulatedRamp
    from interference_cli.simulate.logs import SimulatedLogs

R = TypeVar("R", bound="Savable")
F = TypeVar("F", bound=Callable[..., Any])


_DATA_ENTRY = """\
data : str | PathLike | table, or a list of those
    A row per unit and stage: a file, folder, pattern or URL, or a Polars, Arrow or pandas table. Leave it out to
    give raw logs with `assignments` and `events`."""


def keyword_types(command: str) -> dict[str, str]:
    """Return the type annotation of each keyword of a command's function. None always means "not given"."""
    parsers = {name: DECLARATIONS[name].parser for name in names_for(command)} | {"config": path}
    return {name: f"{parser.annotation} | None" for name, parser in parsers.items()}


def command_of(function_name: str) -> str:
    """Return the name under which a public function's options are declared, such as "aa" for `simulate_aa`."""
    return function_name.removeprefix("simulate_")


def _public(function: F) -> F:
    """Wrap a command's function for Python callers.

    Its errors then name keywords and not flags, and its signature and docstring list every keyword in place of
    ``**options``. Type checkers and editors read the same from `__init__.pyi`, which `make docs` writes.
    """

    @wraps(function)
    def public(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except IfxError as error:
            raise type(error)(error.code, with_keywords(error.message)) from None

    command = command_of(function.__name__)
    signature = inspect.signature(function)
    defaults = defaults_for(command)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(defaults, name, None), annotation=kind)
        for name, kind in keyword_types(command).items()
    ]
    *named_parameters, _ = signature.parameters.values()
    public.__dict__["__signature__"] = signature.replace(parameters=[*named_parameters, *keywords])
    if function.__doc__:  # python -OO removes docstrings
        entries = "\n".join(parameter_entry(keyword.name, keyword.annotation, keyword.default) for keyword in keywords)
        template = inspect.cleandoc(function.__doc__)
        public.__doc__ = template.replace("{data}", _DATA_ENTRY).replace("{keywords}", entries)
    return cast(F, public)


def cli_function(command: str) -> Callable[..., Any]:
    """Return a command's function without the `_public` wrapper, so that its errors still name flags."""
    function: Callable[..., Any] = globals()[command].__wrapped__
    return function


def _options(command: str, keywords: Mapping[str, Any]) -> Options:
    """Validate a call's keywords, and fill in the rest from the file that `config` names."""
    given = {name: value for name, value in keywords.items() if name != "config"}
    if cli_only := [name for name in given if name in OUTPUT_KEYS and name not in names_for(command)]:
        raise UsageError(
            "unknown_option",
            f"{cli_only[0]!r} is for the command line. In Python, read each result's verdict, and write files with the "
            "report's save().",
        )
    if keywords.get("config") is None:
        return options_for(command, given)
    stored = read_config(Path(os.fspath(keywords["config"])), command)
    return options_for(command, merged_over_config({name: stored[name] for name in stored.keys() - OUTPUT_KEYS}, given))


def _protect_inputs(report: R, data: Any, settings: Options) -> R:
    """Tell the report which files it was made from, so that its `save` refuses to overwrite them. Return the report."""
    report._protect(local_sources(data, vars(settings)))
    return report


@_public
def horizontal(data: Any = None, **options: Any) -> "Report":
    """Test whether the treatment effect moves between the stages of a ramp. No graph is needed.

    Without interference, a unit's effect does not depend on how many others are treated, so it stays the same as the
    ramp grows. This permutation test compares units that stay treated with controls, from stage to stage. A novelty
    effect or a trend can move the effect too, so each result lists the alternative explanations that were checked.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    Report
        One `Result` per outcome. An outcome that cannot be tested has a `reason` and no p-value.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If fewer than two stages have both treated and control units.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=1000, signal=1)
    >>> result = ifx.horizontal(ramp, permutations=199).results[0]
    >>> result.verdict, result.p_value
    ('interference', 0.005)
    >>> [stage.label for stage in result.stages]
    ['10', '25', '50']
    """
    settings = _options("horizontal", options)
    from interference_cli.workflows.single import run_test

    return _protect_inputs(run_test("horizontal", "horizontal", data, settings), data, settings)


@_public
def vertical(data: Any = None, **options: Any) -> "Report":
    """Test whether outcomes depend on the treatment of neighbours in a graph.

    The units are split in two. The test reads the outcomes of the focal units, and permutes the treatments of the
    auxiliary ones, which changes nothing if there is no interference. Give the graph with `edges`, `group_col` or
    `similar_on`, or for logs with `item_col` or `peer_col`.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    Report
        One `Result` per outcome, with its p-value and the effect sizes that `estimate` gives.

    Raises
    ------
    UsageError
        If there is no graph, or a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If no stage has both treated and control units.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=1000, signal=1)
    >>> result = ifx.vertical(ramp, edges=network, permutations=199).results[0]
    >>> result.verdict, result.support
    ('interference', 'graph')
    """
    settings = _options("vertical", options)
    from interference_cli.workflows.single import run_test

    return _protect_inputs(run_test("vertical", "vertical", data, settings), data, settings)


@_public
def aggregate(data: Any = None, *, results: Any = None, **options: Any) -> "Report":
    """Repeat a test over many random splits or matchings, or take saved runs, and merge their p-values.

    The merged p-value depends less on the seed than that of a single run, and is valid however the runs depend on each
    other. Give either the data and `test`, or `results`.

    Parameters
    ----------
    {data}
    results : str | PathLike | Report | Mapping, or a list of those
        Saved runs to merge: JSON files, reports or their dictionaries. Only `merge` and `alpha` may go with them.
    {keywords}

    Returns
    -------
    Report
        One `Result` per outcome. Its `spread` holds the p-values that were merged.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or the saved runs are not of one test on the same data.
    NotTestableError
        If too few stages have both treated and control units.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=1000, signal=1)
    >>> result = ifx.aggregate(ramp, test="horizontal", repeats=3, permutations=199).results[0]
    >>> result.spread.p_values, result.p_value
    ((0.005, 0.005, 0.005), 0.01)
    """
    if results is not None:
        unused = [flag(name) for name, value in options.items() if name not in ("merge", "alpha") and value is not None]
        if data is not None or unused:
            raise UsageError(
                "bad_option", f"--results takes only --merge and --alpha, not {', '.join(unused) or 'data'}."
            )
        from interference_cli.workflows.saved import merge_saved

        settings = options_for("aggregate", {**options, "test": "horizontal"})
        return _protect_inputs(merge_saved(as_tuple(results), settings), results, settings)
    settings = _options("aggregate", options)
    assert settings.test is not None
    from interference_cli.workflows.single import run_test

    return _protect_inputs(run_test("aggregate", settings.test, data, settings), data, settings)


@_public
def screen(data: Any = None, **options: Any) -> "Report":
    """Run every test and check that applies, on one ramp or many, and rank the results. Start here.

    The horizontal test always runs, and the vertical test too if there is a graph. The p-values are corrected for
    multiple testing across all ramps and outcomes. Use `by` or `each` for many ramps.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    Report
        One `Result` per ramp and outcome, ranked by verdict and then by p-value. A ramp that cannot be tested gets
        the verdict "not_testable" and a `reason`.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid. With `by` or `each`, a fault in one ramp is put in
        its results' `error` instead, and the other ramps still run.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramps = [ifx.simulate_data(units=1000, signal=signal).data for signal in (0, 1)]
    >>> report = ifx.screen(ramps, each=True, permutations=199)
    >>> [(result.rank, result.ramp, result.verdict) for result in report.results]
    [(1, 'table 2', 'interference'), (2, 'table 1', 'no_evidence')]
    """
    settings = _options("screen", options)
    from interference_cli.workflows.screen import run_screen

    return _protect_inputs(run_screen(data, settings), data, settings)


@_public
def estimate(data: Any = None, **options: Any) -> "Report":
    """Estimate the A/B lift, the direct effect, the spillover and the effect at full launch.

    The direct effect and the spillover need a graph. So does the launch effect, unless `steady` says that nothing but
    the ramp moved the metric.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    Report
        One `Result` per outcome. Its `readout`, `direct`, `spillover` and `launch` each have an estimate and a
        confidence interval, or are None where the data cannot give them. Its `cautions` list the signs that the
        launch effect's assumptions do not hold.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If no stage has both treated and control units.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=1000, signal=1)
    >>> result = ifx.estimate(ramp, edges=network).results[0]
    >>> result.spillover.low > 0
    True
    >>> result.launch.estimate > result.readout.estimate
    True
    """
    settings = _options("estimate", options)
    from interference_cli.workflows.estimate import run_estimate

    return _protect_inputs(run_estimate(data, settings), data, settings)


@_public
def design(data: Any = None, **options: Any) -> "DesignReport":
    """Plan the ramp's next step so that it measures the launch effect, and say what it will deliver.

    The units are put in clusters that hold most of each other's neighbours, and half of those are drawn to be switched
    fully on. It needs a graph, or your own clusters in `cluster_col`. Before any ramp, give `events` alone, or a table
    in which nobody is treated.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    DesignReport
        Its `plan` has a row per unit. Once the step has run, give that to `estimate` or `screen`.

    Raises
    ------
    UsageError
        If there is no graph, or a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If the units make fewer than four clusters, or all are treated already.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=1000)
    >>> ifx.design(ramp, edges=network, clusters=20).plan.columns[:3]
    ['unit', 'cluster', 'forced']
    """
    settings = _options("design", options)
    from interference_cli.workflows.design import run_design

    return _protect_inputs(run_design(data, settings), data, settings)


@_public
def prepare(*, edges_output: str | os.PathLike[str] | None = None, **options: Any) -> "pl.DataFrame":
    """Turn raw logs into the long table that the other functions would make of them.

    It needs `assignments` and `events`. Rows that are left out are counted in a ``UserWarning``.

    Parameters
    ----------
    edges_output : str | PathLike
        A .parquet or .csv file to write the graph of `item_col` or `peer_col` to. Give it as `edges` with the table.
    {keywords}

    Returns
    -------
    polars.DataFrame
        A row per unit and time window, with the unit's arm and a column per metric.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If the logs do not hold a complete window yet.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> import warnings
    >>> logs = ifx.simulate_logs(units=500)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     table = ifx.prepare(
    ...         assignments=logs.assignments, events=logs.events, schedule=logs.schedule, metric={"orders": "count"}
    ...     )
    >>> table.columns[:4]
    ['unit', 'experiment', 'treatment', 'orders']
    """
    settings = _options("prepare", options)
    import polars as pl

    from interference_cli.report.files import output_path
    from interference_cli.report.frames import write_frames
    from interference_cli.workflows.prepare import prepared

    edges_path = None if edges_output is None else output_path(os.fspath(edges_output), OUTPUT_SUFFIXES["prepare"])
    if edges_path:
        refuse_an_input(edges_path, local_sources(None, vars(settings)))
    with prepared(settings, edges_path) as (frames, edges, report):
        table = pl.concat(frames)
        if edges_path:
            write_frames(edges_path, edges)
    if report.warnings:
        warnings.warn(with_keywords(" ".join(notice.message for notice in report.warnings)), stacklevel=3)
    return table


@_public
def simulate_data(**options: Any) -> "SimulatedRamp":
    """Simulate one ramp on a network, with as much interference as `signal` asks for.

    Parameters
    ----------
    {keywords}

    Returns
    -------
    SimulatedRamp
        A named tuple of two Polars frames: `data`, with a row per unit and stage, and the network's `edges`.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If `edges` or `config` cannot be read.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, network = ifx.simulate_data(units=100, ramp=[10, 50])
    >>> ramp.height, ramp.columns
    (200, ['unit', 'experiment', 'treatment', 'outcome', 'x1', 'x2'])
    >>> network.columns
    ['source', 'target']
    """
    settings = _options("data", options)
    from interference_cli.simulate.data import SimulatedRamp, simulated_ramp

    ramp, units = simulated_ramp(settings, with_edges=True)
    return SimulatedRamp(ramp, units.edges())


@_public
def simulate_logs(**options: Any) -> "SimulatedLogs":
    """Simulate the raw logs that an experimentation platform writes during a ramp.

    Parameters
    ----------
    {keywords}

    Returns
    -------
    SimulatedLogs
        The Polars frames `assignments`, `events` and `attributes`, and the ramp's `schedule`. They are named as the
        keywords that take them, so ``ifx.screen(**vars(logs))`` reads them.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If `config` cannot be read.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> logs = ifx.simulate_logs(units=100, ramp=[10, 50])
    >>> logs.schedule
    '2026-03-02=10,2026-03-16=50'
    >>> logs.events.columns
    ['user_id', 'timestamp', 'value']
    """
    settings = _options("logs", options)
    from interference_cli.simulate.logs import simulated_logs

    return simulated_logs(settings)


@_public
def simulate_power(**options: Any) -> "PowerReport":
    """Measure each test's power: how often it rejects on simulated ramps with a known amount of interference.

    Parameters
    ----------
    {keywords}

    Returns
    -------
    PowerReport
        A row per test, common variance and signal, and each test's smallest signal with 80% power.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If `edges` or `config` cannot be read.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> study = ifx.simulate_power(units=500, signal=[3], tests="horizontal", replications=5)
    >>> study.to_polars().select("test", "signal", "power").rows()
    [('horizontal', 3.0, 1.0)]
    """
    settings = _options("power", options)
    from interference_cli.simulate.power import power_study

    return _protect_inputs(power_study(settings), None, settings)


@_public
def simulate_aa(data: Any = None, **options: Any) -> "SimulationReport":
    """Run A/A tests of the horizontal test on your own metric, to measure its rate of false alarms.

    A/A tests are drawn over the units that were never treated, so every rejection is a false alarm.

    Parameters
    ----------
    {data}
    {keywords}

    Returns
    -------
    SimulationReport
        A row per outcome, with the false-alarm rate, its 95% confidence interval, and the drift that is detected 80%
        of the time.

    Raises
    ------
    UsageError
        If a keyword is unknown, out of range or in conflict with another.
    InputError
        If an input cannot be read, or its content is not valid.
    NotTestableError
        If there is only one stage, or no A/A test on the never-treated units can be tested.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ramp, _ = ifx.simulate_data(units=300, signal=0)
    >>> row = ifx.simulate_aa(ramp, replications=3).results[0]
    >>> row["outcome"], row["replications"], row["false_alarm_rate"]
    ('outcome', 3, 0.0)
    """
    settings = _options("aa", options)
    from interference_cli.simulate.aa import aa_study

    return _protect_inputs(aa_study(data, settings), data, settings)
