"""What the public functions return: records that print well, turn into tables, and save themselves."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from interference_cli.errors import UsageError
from interference_cli.options.declarations import DECLARATIONS, OUTPUT_SUFFIXES, defaults_for
from interference_cli.options.file_names import refuse_an_input
from interference_cli.report.files import output_path, write
from interference_cli.report.model import ReportRecord, StudyRecord
from interference_cli.report.renderers import spreadsheet
from interference_cli.report.wording import number_formats, summaries
from interference_cli.text import counted, printable

if TYPE_CHECKING:
    import polars as pl
    from rich.console import Console

    from interference_cli.report.design_model import DesignRecord


class Savable:
    """A report that remembers which files its run read, so that `save` cannot overwrite them.

    The list is not a dataclass field, which keeps it out of the JSON.
    """

    _sources: Sequence[str] = ()

    def _protect(self, sources: Sequence[str]) -> None:
        object.__setattr__(self, "_sources", [os.path.abspath(source) for source in sources])

    def _checked_path(self, path: "str | os.PathLike[str]", command: str) -> Path:
        file = output_path(path, OUTPUT_SUFFIXES[command])
        refuse_an_input(file, self._sources)
        return file


@dataclass(frozen=True, kw_only=True, repr=False)
class Report(ReportRecord, Savable):
    """What a test or an estimate found. It is immutable, and its fields are the keys of its JSON.

    In a notebook, a report shows its verdict and tables when it is the last value of a cell.

    Attributes
    ----------
    command
        The function that made it, such as "screen".
    settings
        The options that shaped the results, by name.
    results
        One `Result` per outcome, and under `screen` per ramp too.
    warnings
        Each has a `code`, a `message`, and the `outcome` and `ramp` that it concerns.
    inputs
        For each ramp, the counts of the rows, units and edges that were read.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
    >>> report
    <Report of horizontal: Possible interference, p = 0.005, ...>
    >>> report.settings["permutations"], len(report.results)
    (199, 1)
    """

    def __repr__(self) -> str:
        _, headline = summaries.headline(self)
        parts = [headline]
        if len(self.results) == 1:
            (result,) = self.results
            if self.command == "estimate" and result.conclusion:
                parts = []  # the effect sizes are the answer, and the verdict is left out
            elif result.p_adjusted is not None:
                parts.append(f"p = {number_formats.probability(result.p_adjusted)}")
            for name, size in (("A/B lift", result.readout), ("launch", result.launch)):
                if size:
                    parts.append(f"{name} {number_formats.relative_size(size, result)}")
        if self.warnings:
            parts.append(counted(len(self.warnings), "warning"))
        return f"<Report of {self.command}: {', '.join(parts)}>"

    def _repr_html_(self) -> str:
        from interference_cli.report.renderers import page

        return page.for_notebook(self)

    def to_polars(self) -> "pl.DataFrame":
        """Convert the results to a Polars table.

        Returns
        -------
        polars.DataFrame
            A row per result, with the columns of a .csv output.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
        >>> report.to_polars().select("outcome", "verdict").rows()
        [('outcome', 'interference')]
        """
        import polars as pl

        return pl.DataFrame(spreadsheet.rows_of(self), spreadsheet.COLUMNS)

    def to_pandas(self) -> Any:
        """Convert the results to a pandas table.

        Returns
        -------
        pandas.DataFrame
            The same rows and columns as `to_polars` gives.

        Raises
        ------
        UsageError
            If pandas is not installed.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
        >>> report.to_pandas()["verdict"].tolist()
        ['interference']
        """
        return as_pandas(self.to_polars())

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the report to a file, as the command line's --output does.

        Parameters
        ----------
        path
            A local file, which is replaced whole or not at all. Its suffix sets the format: .json, .html, .md, .csv or
            .txt.

        Raises
        ------
        UsageError
            If the suffix is another one, or the path is a URL or one of the run's inputs.
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> report = ifx.horizontal(ifx.simulate_data(units=1000, signal=1).data, permutations=199)
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "report.csv")
        ...     report.save(path)
        ...     print(path.read_text())
        rank,ramp,outcome,verdict,p_value,...
        """
        file = self._checked_path(path, self.command)
        write(file, in_format(self, file.suffix, python_call(self)))


def in_format(
    report: ReportRecord, suffix: str, command_line: str, show: "Callable[[Console], None] | None" = None
) -> str:
    """Render a report as the content of an output file.

    Parameters
    ----------
    report
        The report.
    suffix
        ".html", ".md", ".txt", ".json" or ".csv", in any case.
    command_line
        The command or call that reproduces the run, which HTML and Markdown show.
    show
        Prints what the terminal shows, which is the text. The default is all of the report.

    Returns
    -------
    str
        The file's content.
    """
    suffix = suffix.lower()
    run_at = time_of_run()
    if suffix == ".html":
        from interference_cli.report.renderers import page

        return page.render(report, command_line, run_at)
    if suffix == ".md":
        from interference_cli.report.renderers import markdown

        return markdown.render(report, command_line, run_at)
    if suffix == ".txt":
        from interference_cli.report.renderers import terminal

        return terminal.plain_text(show or partial(terminal.show, report))
    return report.to_json() if suffix == ".json" else spreadsheet.table(spreadsheet.rows_of(report))


def time_of_run() -> str:
    """A page says when it was made, or last week's would pass for today's after a run that failed."""
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"


def python_call(report: "ReportRecord | DesignRecord") -> str:
    """The call that reproduces a report, with the keywords that differ from their defaults."""
    defaults = defaults_for(report.command)
    arguments = [] if report.settings.get("events") else ["data"]
    for name, value in report.settings.items():
        if name not in DECLARATIONS or value in (getattr(defaults, name), []):
            continue
        if (name, value) == ("focal", "column"):  # `focal_col` implies it, and the keyword does not accept it
            continue
        arguments.append(f"{name}={list(value) if isinstance(value, tuple) else value!r}")
    return printable(f"ifx.{report.command}({', '.join(arguments)})")


@dataclass(frozen=True, kw_only=True, repr=False)
class SimulationReport(StudyRecord, Savable):
    """What `simulate_aa` or `simulate_power` found. It is immutable, and its fields are the keys of its JSON.

    Attributes
    ----------
    command
        "simulate aa" or "simulate power".
    settings
        The options that shaped the results, by name.
    results
        The rows of the study's table, as mappings. From `simulate_aa`, each has an `outcome`, its `units`, `stages`
        and `mean`, the `replications` that could be tested, the `false_alarm_rate` with its 95% confidence interval
        from `low` to `high`, and the `detectable_drift`.
    warnings
        Each has a `code` and a `message`.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> ifx.simulate_aa(ifx.simulate_data(units=300, signal=0).data, replications=3)
    <Report of simulate aa, 1 row: False alarms are in line with alpha 0.05. Next: use ifx screen --gate.>
    """

    def __repr__(self) -> str:
        from interference_cli.report.renderers import studies

        sentence, _ = studies.conclusion(self)
        return printable(f"<Report of {self.command}, {counted(len(self.results), 'row')}: {sentence}>")

    def _repr_html_(self) -> str:
        from interference_cli.report.renderers import page

        return page.study_for_notebook(self)

    def to_polars(self) -> "pl.DataFrame":
        """Convert the results to a Polars table.

        Returns
        -------
        polars.DataFrame
            A row per result, with a column for each of its keys.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> study = ifx.simulate_power(units=100, signal=[1], tests="horizontal", replications=2)
        >>> study.to_polars().columns
        ['test', 'common_variance', 'signal', 'power', 'low', 'high', 'replications']
        """
        import polars as pl

        return pl.DataFrame(self.to_dict()["results"], infer_schema_length=None)

    def to_pandas(self) -> Any:
        """Convert the results to a pandas table.

        Returns
        -------
        pandas.DataFrame
            The same rows and columns as `to_polars` gives.

        Raises
        ------
        UsageError
            If pandas is not installed.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> study = ifx.simulate_power(units=100, signal=[1], tests="horizontal", replications=2)
        >>> study.to_pandas()["test"].tolist()
        ['horizontal']
        """
        return as_pandas(self.to_polars())

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write the study to a file, as the command line's --output does.

        Parameters
        ----------
        path
            A local file, which is replaced whole or not at all. Its suffix sets the format: .json or .csv, or .png or
            .svg for the curves of a power study.

        Raises
        ------
        UsageError
            If the suffix is another one, or the path is a URL or one of the run's inputs.
        InputError
            If the file cannot be written.

        Examples
        --------
        >>> import interference_cli as ifx
        >>> study = ifx.simulate_power(units=100, signal=[1], tests="horizontal", replications=2)
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "power.csv")
        ...     study.save(path)
        ...     print(path.read_text())
        test,common_variance,signal,power,...
        """
        file = self._checked_path(path, self.command.removeprefix("simulate "))
        kind = file.suffix.lower()[1:]
        if kind in ("png", "svg"):
            from interference_cli.report.renderers.plots import power_curves

            write(file, power_curves(self.results, self.settings["model"], self.settings["alpha"], kind))
        else:
            write(file, self.to_json() if kind == "json" else spreadsheet.table(self.results))


@dataclass(frozen=True, kw_only=True, repr=False)
class PowerReport(SimulationReport):
    """What `simulate_power` found. It has the fields and methods of a `SimulationReport`.

    Attributes
    ----------
    results
        A mapping for each `test`, `common_variance` and `signal`. It holds the `power`, its 95% confidence interval
        from `low` to `high`, and the number of `replications`.
    detectable
        A mapping for each `test` and `common_variance`. Its `signal` is the smallest with 80% power, by interpolation,
        or None if no signal reached that.

    Examples
    --------
    >>> import interference_cli as ifx
    >>> study = ifx.simulate_power(units=500, signal=[3], tests="horizontal", replications=5)
    >>> study.detectable
    ({'test': 'horizontal', 'common_variance': 0.8, 'signal': 3.0},)
    """

    detectable: tuple[Mapping[str, Any], ...]


def as_pandas(frame: "pl.DataFrame") -> Any:
    try:
        import_module("pandas")
    except ImportError:
        raise UsageError("missing_extra", "to_pandas() needs pandas: pip install pandas. Or use to_polars().") from None
    return frame.to_pandas()
