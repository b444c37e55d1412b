"""`aggregate --results`: merging the p-values of earlier runs on the same data."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from interference_cli.core.notice import Notice
from interference_cli.core.pvalues import merged_p_value, merging_factor
from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.files.finding import expand_pattern, is_path
from interference_cli.options.declarations import Options
from interference_cli.options.nesting import TOO_DEEP, is_json_too_deep
from interference_cli.report.documents import Report
from interference_cli.report.model import Check, Drift, ExposureBin, Histogram, Result, Size, Stage, Status
from interference_cli.report.wording import cause_details
from interference_cli.text import listing
from interference_cli.version import SCHEMA_VERSION
from interference_cli.workflows.results import resolution_notices, spread_of
from interference_cli.workflows.verdicts import with_verdicts

T = TypeVar("T")

_MAX_ERROR_LENGTH = 120  # characters that a message quotes from the exception of a malformed file
_MAX_BYTES = 64 * 2**20  # a saved result has a few kB for each outcome
_field_types = cache(get_type_hints)


@dataclass(frozen=True)
class _SavedRun:
    """What merging needs from one saved report. Results and fingerprints are keyed by outcome."""

    name: str
    results: Mapping[str, Result]
    fingerprints: Mapping[str, str]
    transform: str
    interval_alpha: float
    warnings: tuple[Notice, ...]


def merge_saved(sources: Sequence[Any], options: Options) -> Report:
    """Merge saved runs of one test on the same data, and judge the merged p-values afresh.

    Parameters
    ----------
    sources
        Paths or patterns of JSON files, reports, or reports as dictionaries.
    options
        Gives the merging rule and alpha.

    Returns
    -------
    A report with one result for each outcome.
    """
    if not sources:
        raise UsageError("missing_data", "--results needs the JSON files to merge.")
    expanded: list[Any] = []
    for source in sources:
        if is_path(source):
            expanded += expand_pattern(os.fspath(source))
        else:
            expanded.append(source)
    runs = [_read(source, number) for number, source in enumerate(expanded, 1)]
    for other in runs[1:]:
        _require_same_test_and_data(runs[0], other)
    results = [_merged(runs, outcome, options.merge) for outcome in runs[0].results]
    permutations = max(result.permutations for run in runs for result in run.results.values())
    multiple = sum(result.p_value is not None for result in results) * merging_factor(len(runs), options.merge)
    too_few = resolution_notices(permutations, multiple, options.alpha)
    return Report(
        command="aggregate",
        settings={
            "results": [run.name for run in runs],
            "merge": options.merge,
            "alpha": options.alpha,
            "interval_alpha": runs[0].interval_alpha,
            "transform": runs[0].transform,
        },
        results=tuple(with_verdicts(results, options.alpha)),
        warnings=tuple(dict.fromkeys([*(notice for run in runs for notice in run.warnings), *too_few])),
    )


def _read(source: Any, number: int) -> _SavedRun:
    """Read and validate one saved report. `number` names it in errors if it is not a file."""
    name = os.fspath(source) if is_path(source) else f"result {number}"
    try:
        document: Mapping[str, Any]
        if isinstance(source, Report):
            document = source.to_dict()
        elif isinstance(source, Mapping):
            document = source
        else:
            document = _parsed(Path(source), name)
        if document["schema_version"] != SCHEMA_VERSION:
            raise InputError(
                "bad_results",
                f"{name}: has schema_version {document['schema_version']!r}, not {SCHEMA_VERSION}. Upgrade ifx.",
            )
        if "results" not in document or document["command"] not in ("horizontal", "vertical", "aggregate"):
            raise ValueError("it holds no results of horizontal, vertical or aggregate")
        results = {entry["outcome"]: _result(entry) for entry in document["results"]}
        if not results:
            raise ValueError("it holds no results")
        fingerprints = next((dict(read["fingerprints"]) for read in document.get("inputs", [])), {})
        warnings = [
            _record(Notice, {**entry, "message": str(entry["message"])}) for entry in document.get("warnings", [])
        ]
        settings = document.get("settings", {})
        interval_alpha = float(settings.get("interval_alpha", settings.get("alpha", Options.alpha)))
        run = _SavedRun(name, results, fingerprints, settings.get("transform", "none"), interval_alpha, tuple(warnings))
        _require_type(run, _SavedRun, name)
        return run
    except OSError as error:
        raise InputError("unreadable", f"{name}: cannot be read ({error.strerror}). Check the path.") from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        cause = f"no key {error}" if isinstance(error, KeyError) else str(error)[:_MAX_ERROR_LENGTH]
        raise InputError(
            "bad_results", f"{name}: cannot be merged ({cause}). Give results of ifx that were saved as JSON."
        ) from None


def _parsed(path: Path, name: str) -> Any:
    with path.open("rb") as file:
        content = file.read(_MAX_BYTES + 1)
    if len(content) > _MAX_BYTES:
        raise ValueError(f"it is over the limit of {_MAX_BYTES // 2**20} MiB")
    text = content.decode(json.detect_encoding(content))
    if is_json_too_deep(text.encode()):
        raise ValueError(f"it {TOO_DEEP}")
    return json.loads(text)


def _require_type(value: Any, kind: Any, name: str) -> None:
    """Raise `TypeError` unless a value, and all that it holds, is of the type that is declared for it."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):  # always a type or None
        if value is not None:
            _require_type(value, arguments[0], name)
    elif isinstance(kind, type) and is_dataclass(kind) and isinstance(value, kind):
        for field_name, field_kind in _field_types(kind).items():
            _require_type(getattr(value, field_name), field_kind, field_name)
    elif origin is tuple and isinstance(value, tuple):
        for item in value:
            _require_type(item, arguments[0], name)
    elif origin is Mapping and isinstance(value, Mapping):
        for item in value.values():
            _require_type(item, arguments[1], name)
    elif not _is_plain_value(value, kind):
        raise TypeError(f"{name} cannot be {value!r}")


def _is_plain_value(value: Any, kind: Any) -> bool:
    if get_origin(kind) is Literal:
        return value in get_args(kind)
    if kind is float:
        return isinstance(value, int | float) and math.isfinite(value)
    if kind is int:
        return isinstance(value, int) and 0 <= value < 2**63  # each is a count
    return kind in (str, bool) and isinstance(value, kind)


def _record(kind: type[T], entry: Mapping[str, Any]) -> T:
    """Build a dataclass from a JSON object, ignoring any keys that a later release added."""
    return kind(**{item.name: entry[item.name] for item in fields(kind) if item.name in entry})  # type: ignore[arg-type]


def _result(entry: Mapping[str, Any]) -> Result:
    """Rebuild a result and its nested records from JSON."""
    p = entry["p_value"]
    if p is not None and (isinstance(p, bool) or not 0 < p <= 1):
        raise ValueError(f"{p!r} is no p-value")
    null_defaults = dict.fromkeys(("allocation", "difference_in_means", "low", "high", "control_mean"))
    histogram = entry.get("histogram")

    def size(key: str) -> Size | None:
        return _record(Size, entry[key]) if entry.get(key) else None

    return replace(
        _record(Result, {key: value for key, value in entry.items() if key not in ("allocations", "tests")}),
        allocations=tuple(_record(Stage, stage) for stage in entry.get("allocations", ())),
        stages=tuple(_record(Stage, null_defaults | stage) for stage in entry.get("stages", [])),
        drift=_record(Drift, entry["drift"]) if entry.get("drift") else None,
        histogram=_record(Histogram, histogram | {"counts": tuple(histogram["counts"])}) if histogram else None,
        diagnostics=tuple(entry.get("diagnostics", ())),
        other_causes=tuple(entry.get("other_causes", ())),
        checks=_checks(entry),
        cautions=tuple(_record(Notice, caution) for caution in entry.get("cautions", ())),
        by_exposure=tuple(_record(ExposureBin, point) for point in entry.get("by_exposure", ())),
        readout=size("readout"),
        direct=size("direct"),
        spillover=size("spillover"),
        launch=size("launch"),
        launch_wide=size("launch_wide"),
        spillover_on_controls=size("spillover_on_controls"),
        gap_at_launch=size("gap_at_launch"),
        blind_spots=tuple(entry.get("blind_spots", ())),
        open_causes=tuple(entry.get("open_causes", ())),
        graphs=(),
        spread=None,
    )


def _checks(entry: Mapping[str, Any]) -> tuple[Check, ...]:
    """The saved checks. The first release saved only the causes that it found."""
    if entry.get("checks"):
        return tuple(_record(Check, check) for check in entry["checks"])
    checks = [
        Check(cause=cause, status="found", detail=f"The saved run found {cause}.")
        for cause in entry.get("other_causes", ())
    ]
    codes = entry.get("diagnostics", ())
    if "absent_rows" in codes:
        status: Status = "found" if "differential_missingness" in codes else "open"
        checks.append(Check(cause="absent_rows", status=status, detail=cause_details.absent_rows(status)))
    return tuple(checks)


def _require_same_test_and_data(first: _SavedRun, other: _SavedRun) -> None:
    def require_equal(what: str, first_value: Any, other_value: Any) -> None:
        if first_value != other_value:
            raise InputError(
                "results_mismatch",
                f"{first.name} and {other.name} do not belong together: their {what} differ ({listing(first_value)} "
                f"against {listing(other_value)}). Merge only runs of one test on the same data.",
            )

    require_equal("outcomes", sorted(first.results), sorted(other.results))
    require_equal("transforms", [first.transform], [other.transform])
    for outcome, first_result in first.results.items():
        pair = (first_result, other.results[outcome])
        require_equal("tests", *([result.test] for result in pair))
        require_equal("stages", *([stage.label for stage in result.stages] for result in pair))
        require_equal("units", *([result.units, *(stage.treated for stage in result.stages)] for result in pair))
        if outcome in first.fingerprints and outcome in other.fingerprints:
            require_equal("data", [first.fingerprints[outcome]], [other.fingerprints[outcome]])


def _merged(runs: Sequence[_SavedRun], outcome: str, rule: str) -> Result:
    """One outcome's median run, with the merged p-values in place of its own. An untested run counts as p = 1."""
    results = [run.results[outcome] for run in runs]
    tested = sorted(
        (result for result in results if result.p_value is not None), key=lambda result: result.p_value or 1
    )
    if not tested:
        return replace(results[0], spread=None)
    p_values = [result.p_value or 1.0 for result in results]

    def merged_component(components: Sequence[float | None]) -> float | None:
        return merged_p_value([p or 1.0 for p in components], rule) if any(components) else None

    # The report names one level for all intervals, so they come from a run that has it.
    at_level = [run.results[outcome] for run in runs if run.interval_alpha == runs[0].interval_alpha]
    shown = [result for result in tested if result in at_level] or tested
    return replace(
        shown[len(shown) // 2],
        p_value=merged_p_value(p_values, rule),
        spread=spread_of(p_values, rule),
        p_time=merged_component([result.p_time for result in results]),
        p_role=merged_component([result.p_role for result in results]),
        p_spillover=merged_component([result.p_spillover for result in results]),
    )
