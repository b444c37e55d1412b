"""Analysing one ramp so that no metric's result depends on which others were asked for.

Metrics whose events cover different days are loaded apart, so a stale table changes no other metric's windows. And
where each has its value before the ramp as a covariate, each is adjusted for its own alone.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from interference_cli.core.data.census import take_census
from interference_cli.core.data.panel import Panel
from interference_cli.core.notice import Notice
from interference_cli.errors import IfxError, NotTestableError
from interference_cli.ingest.logs.spec import UnevenCoverageError
from interference_cli.ingest.ramp.prepared import baseline_column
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
    parts: list[Findings] = []
    untested, errors = [], []
    groups = [options]
    for own in groups:  # which grows if the first has to be split
        try:
            loaded = load_with_graphs(opened, edges, own, runner, with_vertical, may_split=own is options)
            ramps = _each_metric(loaded, runner) if loaded.ramp.baselines and len(own.outcome) > 1 else [loaded]
            parts += [analyse(ramp) for ramp in ramps]
        except UnevenCoverageError as uneven:
            groups += [replace(options, outcome=tuple(group)) for group in uneven.groups]
        except NotTestableError as error:
            errors.append(error)
            untested += untested_results(own, error)
    if not parts:
        raise errors[0]
    results = [*untested, *(result for part in parts for result in part.results)]
    return replace(_joined(parts), results=sorted(results, key=lambda result: options.outcome.index(result.outcome)))


def _each_metric(loaded: LoadedRamp, runner: LocalRunner) -> Iterator[LoadedRamp]:
    """The ramp of each outcome alone, without the others' values before the ramp."""
    ramp, options = loaded.ramp, loaded.options
    for number, name in enumerate(options.outcome):
        others = set(ramp.baselines) - {baseline_column(name)}
        dropped = [place for place, own in enumerate(ramp.covariate_names) if own in others]
        shards, members, whole_stage = (
            own and replace(own, pieces=runner.hold_each(_only_outcome, own.pieces, number, dropped))
            for own in (ramp.shards, ramp.members, ramp.whole_stage)
        )
        assert shards is not None
        own_ramp = replace(
            ramp,
            shards=shards,
            census=take_census(shards),
            members=members,
            member_census=take_census(members) if members else None,
            whole_stage=whole_stage,
            covariate_names=tuple(own for own in ramp.covariate_names if own not in others),
            baselines=tuple(own for own in ramp.baselines if own not in others),
            earlier=ramp.earlier and replace(ramp.earlier, means=ramp.earlier.means[[number]]),
        )
        covariates = tuple(own for own in options.covariates if own not in others)
        yield replace(loaded, ramp=own_ramp, options=replace(options, outcome=(name,), covariates=covariates))


def _only_outcome(panel: Panel, number: int, dropped: Sequence[int]) -> Panel:
    """The panel with one outcome, and without the `dropped` numeric covariates."""
    moves = None if panel.covariate_moves is None else np.delete(panel.covariate_moves, dropped, axis=0)
    covariates = np.delete(panel.covariates, dropped, axis=0)
    return replace(panel, outcomes=panel.outcomes[number : number + 1], covariates=covariates, covariate_moves=moves)


def untested_results(options: Options, error: IfxError) -> list[Result]:
    """A result for each outcome that could not be read or tested, with the error as its reason."""
    code, diagnostics = (None, (error.code,)) if isinstance(error, NotTestableError) else (error.code, ())
    return [
        Result(
            outcome=name,
            test="horizontal",
            preset=options.preset,
            reason=error.message,
            error=code,
            diagnostics=diagnostics,
        )
        for name in options.outcome
    ]


def _joined(parts: Sequence[Findings]) -> Findings:
    """The findings of the group with the most events, with the warnings and the metrics of all."""
    if len(parts) == 1:
        return parts[0]
    notices = []
    for part in parts:
        for notice in part.notices:
            if notice.outcome is None and not all(notice in other.notices for other in parts):
                notices += [replace(notice, outcome=result.outcome) for result in part.results]
            else:
                notices.append(notice)
    largest = max(parts, key=lambda part: part.summary.logs.events_in_windows if part.summary.logs else 0)
    fingerprints = {name: own for part in parts for name, own in part.summary.fingerprints.items()}
    metrics = dict.fromkeys(metric for part in parts if part.summary.logs for metric in part.summary.logs.metrics)
    logs = largest.summary.logs and replace(largest.summary.logs, metrics=tuple(metrics))
    summary = replace(largest.summary, fingerprints=fingerprints, logs=logs)
    look_cost = max(part.look_cost for part in parts)
    return replace(largest, notices=list(dict.fromkeys(notices)), summary=summary, look_cost=look_cost)
