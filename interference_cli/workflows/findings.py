"""Analysing one ramp's metrics together, or in groups where their events cover different days.

So a table that is stale, or has an outage, changes no other metric's windows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from interference_cli.core.notice import Notice
from interference_cli.errors import IfxError, NotTestableError
from interference_cli.ingest.logs.spec import UnevenCoverageError
from interference_cli.options.declarations import Options
from interference_cli.report.model import RampSummary, Result
from interference_cli.scale.local import LocalRunner
from interference_cli.workflows.loading import LoadedRamp, RampTables, load_with_graphs

if TYPE_CHECKING:
    from interference_cli.ingest.graph.sources import EdgeSource


@dataclass(frozen=True)
class Findings:
    """What a command found in one ramp, before the verdicts. `settings` are those that the data decided."""

    results: Sequence[Result]
    notices: Sequence[Notice]
    summary: RampSummary
    look_cost: int = 1
    settings: dict[str, Any] = field(default_factory=dict)


def findings_of(
    analyse: Callable[[LoadedRamp], Findings],
    opened: RampTables,
    edges: "Sequence[EdgeSource]",
    options: Options,
    runner: LocalRunner,
    with_vertical: bool = True,
) -> Findings:
    """Load a ramp and `analyse` it. The other arguments are those of `load_with_graphs`."""
    try:
        return analyse(load_with_graphs(opened, edges, options, runner, with_vertical, may_split=True))
    except UnevenCoverageError as uneven:
        groups = uneven.groups
    parts, untested, errors = [], [], []
    for own in (replace(options, outcome=tuple(group)) for group in groups):
        try:
            parts.append(analyse(load_with_graphs(opened, edges, own, runner, with_vertical)))
        except NotTestableError as error:
            errors.append(error)
            untested += untested_results(own, error)
    if not parts:
        raise errors[0]
    results = [*untested, *(result for part in parts for result in part.results)]
    return replace(_joined(parts), results=sorted(results, key=lambda result: options.outcome.index(result.outcome)))


def untested_results(options: Options, error: IfxError) -> list[Result]:
    """A result for each outcome that could not be read or tested, with the error as its reason."""
    code = None if isinstance(error, NotTestableError) else error.code
    return [
        Result(outcome=name, test="horizontal", preset=options.preset, reason=error.message, error=code)
        for name in options.outcome
    ]


def _joined(parts: Sequence[Findings]) -> Findings:
    """The findings of the group with the most events, with the warnings and the metrics of all."""
    notices = []
    for part in parts:
        for notice in part.notices:
            if notice.outcome is None and not all(notice in other.notices for other in parts):
                notices += [replace(notice, outcome=result.outcome) for result in part.results]
            else:
                notices.append(notice)
    logs = [part.summary.logs for part in parts if part.summary.logs]
    largest = max(range(len(parts)), key=lambda number: logs[number].events_in_windows)
    summary = replace(
        parts[largest].summary,
        fingerprints={name: own for part in parts for name, own in part.summary.fingerprints.items()},
        logs=replace(logs[largest], metrics=tuple(metric for own in logs for metric in own.metrics)),
    )
    look_cost = max(part.look_cost for part in parts)
    return replace(parts[largest], notices=list(dict.fromkeys(notices)), summary=summary, look_cost=look_cost)
