"""`screen`: every test that applies, on every ramp and outcome, corrected together and ranked."""

import glob
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from interference_cli.core.evidence import OutcomeEvidence, Repeats
from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import rejects
from interference_cli.errors import IfxError, InputError, NotTestableError, ResourceError
from interference_cli.ingest.files.finding import expand_pattern, is_path, is_table
from interference_cli.ingest.formats.columns import plain_name
from interference_cli.ingest.formats.tables import CachedTable, MemoryBudget, Table
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.ramp.layouts import distinct_values, open_ramp_tables
from interference_cli.ingest.ramp.loading import source_name
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.declarations import Options, Test
from interference_cli.options.file_names import is_data_file
from interference_cli.report.documents import Report
from interference_cli.report.model import VERDICTS_BY_SEVERITY, RampSummary, Result, SingleTest
from interference_cli.scale.choose import runner_for
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.threads import with_progress
from interference_cli.urls import without_query
from interference_cli.workflows.analysis import Analysis
from interference_cli.workflows.diagnosis import RampChecks
from interference_cli.workflows.findings import Findings, findings_of, untested_results
from interference_cli.workflows.loading import LoadedRamp, RampTables, data_sources, locate_edges, open_ramp
from interference_cli.workflows.ramp_notices import ramp_notices
from interference_cli.workflows.results import (
    analysis_of,
    enough_permutations,
    resolution_notices,
    results_of,
    settings_of,
    strongest_first,
)
from interference_cli.workflows.sizes import with_sizes_of
from interference_cli.workflows.verdicts import with_verdicts

if TYPE_CHECKING:
    from interference_cli.ingest.logs.tables.columns import LogTables

_RERUN_THRESHOLD = 5  # a p-value up to this many times the smallest possible is computed again with more permutations
_CACHE_SHARE = 0.15  # of the memory limit, for files that are decoded once for all their ramps


@dataclass(frozen=True)
class _RampToScreen:
    """One ramp before it is read. Its tables are opened on demand, so that a broken file fails only its own ramp."""

    name: str
    open_tables: Callable[[], RampTables]
    options: Options


@dataclass
class _ScreenOutput:
    """The parts of the report that one ramp gives, or that all ramps so far have given."""

    results: list[Result] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    inputs: list[RampSummary] = field(default_factory=list)
    look_cost: int = 1


def run_screen(data: Any, options: Options) -> Report:
    """Screen every ramp and outcome in the data.

    Parameters
    ----------
    data
        The long files or tables, or None if the options give logs.
    options
        The validated options. `by` or `each` splits the data into ramps.

    Returns
    -------
    Report
        One result per ramp and outcome, corrected together and ranked. Among many ramps, one that cannot be read gets
        results that say why, and does not stop the others.
    """
    sources = data_sources(data, options)
    has_many_ramps = bool(options.by or options.each)
    total = _ScreenOutput()
    with runner_for(options) as runner:
        edges = locate_edges(options, runner)
        ramps = _ramps_to_screen(sources, options, runner)
        # The number of p-values that are corrected together.
        family_size = len(ramps) * len(options.outcome) * len(_tests_for(options))
        for ramp in with_progress(ramps, "Screening", len(ramps)):
            try:
                with runner.freeing_memory() if has_many_ramps else nullcontext():
                    found = findings_of(
                        partial(_findings, family_size), ramp.open_tables(), edges, ramp.options, runner
                    )
                output = _ScreenOutput(list(found.results), list(found.notices), [found.summary], found.look_cost)
            except IfxError as error:
                if isinstance(error, ResourceError) or not (has_many_ramps or isinstance(error, NotTestableError)):
                    raise
                if error.code == "not_in_table" and options.each:  # a file that its table has replaced is no ramp
                    skipped = Notice("skipped_files", "Passed over as no part of its table now.")
                    output = _ScreenOutput(notices=[skipped])
                else:
                    output = _ScreenOutput(untested_results(ramp.options, error))
            total.results += [replace(result, ramp=ramp.name) for result in output.results]
            total.notices += [
                replace(notice, ramp=ramp.name) if has_many_ramps else notice for notice in output.notices
            ]
            total.inputs += [replace(summary, ramp=ramp.name) for summary in output.inputs]
            total.look_cost = max(total.look_cost, output.look_cost)
    if not total.results:
        raise InputError("not_in_table", f"{ramps[0].name}: no part of its table now. Name the table's folder.")
    family_size *= total.look_cost
    ranked = sorted(
        with_verdicts(total.results, options.alpha, options.correction, total.look_cost),
        key=lambda result: (VERDICTS_BY_SEVERITY.index(result.verdict), result.p_value or 1, -(result.z or 0)),
    )
    permutations = _rerun_permutations(family_size, options)
    return Report(
        command="screen",
        settings=settings_of("screen", options),
        results=tuple(replace(result, rank=rank) for rank, result in enumerate(ranked, 1)),
        warnings=(*total.notices, *resolution_notices(permutations, family_size, options.alpha)),
        inputs=tuple(total.inputs),
    )


def _tests_for(options: Options) -> list[Test]:
    return ["horizontal", "vertical"] if options.graph_count else ["horizontal"]


def _ramps_to_screen(sources: Sequence[Any], options: Options, runner: LocalRunner) -> list[_RampToScreen]:
    """Split the data into ramps: one per source under --each, one per value under --by, and otherwise just one."""
    spec = options.narrowed(RampSpec)
    if options.each:
        return [
            _RampToScreen(name, partial(open_ramp_tables, [source], spec, runner), options)
            for name, source in _ramp_sources(sources).items()
        ]
    tables = open_ramp(sources, options, runner)
    if not isinstance(tables, list):
        return _logged_ramps_to_screen(tables, options, runner)
    if options.by is None:
        return [_RampToScreen(source_name(tables), lambda: tables, options)]
    if runner.in_process:
        budget = MemoryBudget(runner.memory * _CACHE_SHARE)
        tables = [CachedTable(table, budget) for table in tables]
    return [
        _RampToScreen(
            value or "(blank)", partial(_tables_named, tables, files), _filtered_to(options, options.by, value)
        )
        for value, files in distinct_values(tables, options.by, spec, runner).items()
    ]


def _logged_ramps_to_screen(logs: "LogTables", options: Options, runner: LocalRunner) -> list[_RampToScreen]:
    """The same for logs. Under --by, rows with a blank value belong to no ramp."""
    from interference_cli.ingest.logs.tables.columns import tables_with

    if options.by is None:
        return [_RampToScreen(source_name(logs.assignments), lambda: logs, options)]
    spec = options.narrowed(LogSpec)
    tables, column, where = tables_with(options.by, logs, spec)
    return [
        _RampToScreen(value, lambda: logs, _filtered_to(options, options.by, value))
        for value in distinct_values(tables, column, replace(spec, where=where), runner)
        if value  # a log's other rows, such as PostHog's page views
    ]


def _filtered_to(options: Options, column: str, value: str) -> Options:
    """The options with the filter `column` = `value`, in place of any other --where on that column."""
    shared = tuple(condition for condition in options.where if plain_name(condition[0]) != plain_name(column))
    return replace(options, where=(*shared, (column, value)))


def _tables_named(tables: Sequence[Table], names: set[str]) -> list[Table]:
    return [table for table in tables if table.name in names]


def _ramp_sources(sources: Sequence[Any]) -> dict[str, Any]:
    """The source of each ramp under --each, by the ramp's name. A single folder is split into the things in it."""
    named: dict[str, Any] = {}
    for number, source in enumerate(sources, 1):
        if not is_path(source):
            named[f"table {number}"] = source
            continue
        path = os.fspath(source)
        if len(sources) > 1 and _is_not_data(path):
            continue  # _SUCCESS or last night's report, brought along by a shell's pattern
        is_collection = len(sources) == 1 and os.path.isdir(path) and not is_table(path)
        try:
            paths = expand_pattern(os.path.join(glob.escape(path), "*") if is_collection else path)
        except IfxError:
            paths = [path]  # reading it will fail again, and its results will give the reason
        named |= {without_query(match): match for match in paths}
    if not named:
        raise InputError("empty", f"{sources[0]} and the rest are not data files. Check the pattern.")
    return named


def _is_not_data(path: str) -> bool:
    name = os.path.basename(os.path.normpath(path))
    if os.path.isfile(path):
        return not is_data_file(name)
    return name in ("_delta_log", "_change_data", "_spark_metadata")


def _findings(family_size: int, loaded: LoadedRamp) -> Findings:
    """Run each test that applies, and combine their results by outcome."""
    options = loaded.options
    if loaded.ramp.is_two_level:
        from interference_cli.workflows.cluster_experiments import cluster_results

        return Findings(cluster_results(loaded), loaded.notices, loaded.summary, options.look_cost)

    family_size *= options.look_cost
    analyses = [analysis_of(test, loaded) for test in _tests_for(options)]
    checks = RampChecks.of(loaded, analyses[0])
    completed = []
    results_by_test = []
    check_notices = []
    test_errors = []
    for analysis in analyses:
        try:
            runs = [Repeats([evidence]) for evidence in _evidence_with_reruns(analysis.prepare(), family_size)]
        except NotTestableError as error:
            test_errors.append(error)
            continue
        results, warnings = results_of(
            analysis, runs, checks, options.alpha / family_size, with_sizes=analysis is analyses[-1]
        )
        completed.append(analysis)
        results_by_test.append(results)
        check_notices += warnings
    notices = [*ramp_notices(loaded.notices, completed), *checks.sample_ratio_warnings, *check_notices]
    if results_by_test:
        notices += [Notice("test_skipped", error.message) for error in test_errors]
        rows = [_combined_result(results) for results in zip(*results_by_test, strict=True)]
        if loaded.ramp.members:
            from interference_cli.workflows.cluster_experiments import with_cluster_launches

            rows = with_cluster_launches(rows, loaded)
    else:
        rows = untested_results(options, test_errors[0])
    return Findings(rows, list(dict.fromkeys(notices)), loaded.summary, options.look_cost)


def _rerun_permutations(family_size: int, options: Options) -> int:
    """The permutations for a rerun. They exceed B if B is too few for the correction, or if there are several looks."""
    if options.look_cost == 1 and rejects(family_size / (options.permutations + 1), options.alpha):
        return options.permutations
    return max(options.permutations, enough_permutations(family_size, options.alpha))


def _evidence_with_reruns(analysis: Analysis, family_size: int) -> list[OutcomeEvidence]:
    """Each outcome's evidence. One whose p-value is at most a fixed threshold t is run again with more permutations.

    The final p-value is still valid. It is at most a level a < t only if the longer run's is, and at most a level
    a >= t only if the first run's is. Either has probability at most a under the null hypothesis.
    """
    options = analysis.options
    evidence = analysis.evidence(options.seed, options.permutations, both_tests_run=True)
    overall = [outcome.overall for outcome in evidence]
    threshold = _RERUN_THRESHOLD / (options.permutations + 1)
    promising = [n for n, item in enumerate(overall) if item.reason is None and rejects(item.p_value, threshold)]
    permutations = _rerun_permutations(family_size, options)
    if promising and permutations > options.permutations:
        reruns = analysis.evidence(options.seed, permutations, promising, both_tests_run=True)
        for number, rerun in zip(promising, reruns, strict=True):
            evidence[number] = rerun
    return evidence


def _combined_result(results: Sequence[Result]) -> Result:
    """Combine one outcome's results, the horizontal test's first, into one row of the report.

    The row describes the stronger test. Its p-value is the smaller one times the number of tests (Bonferroni). The
    power figures come from the first test, the effect sizes from the last, and the checks from both.
    """
    p_values = {result.test: result.p_value for result in results if result.p_value is not None}
    strongest = min(results, key=strongest_first)
    codes = [code for result in results for code in result.diagnostics]
    no_test_can_reject = codes.count("cannot_reject") == len(p_values)
    return replace(
        with_sizes_of(results[-1], strongest),
        p_value=min(1.0, len(p_values) * min(p_values.values())) if p_values else None,
        tests=tuple(
            SingleTest(test=own.test, statistic=own.statistic, observed=own.observed, p_value=own.p_value)
            for own in results
        ),
        p_horizontal=p_values.get("horizontal"),
        p_vertical=p_values.get("vertical"),
        detectable_drift=results[0].detectable_drift,
        competition_drift=results[0].competition_drift,
        blind_spots=next((result.blind_spots for result in results if result.p_value is not None), ()),
        checks=tuple({check.cause: check for result in results for check in result.checks}.values()),
        other_causes=tuple(dict.fromkeys(cause for result in results for cause in result.other_causes)),
        diagnostics=tuple(code for code in dict.fromkeys(codes) if code != "cannot_reject" or no_test_can_reject),
    )
