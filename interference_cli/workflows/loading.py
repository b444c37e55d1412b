"""Loading a ramp, from long files or from logs, together with its graphs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.graph.spec import GraphSpec
from interference_cli.ingest.logs.spec import LogSpec
from interference_cli.ingest.ramp.layouts import as_one_stage, open_ramp_tables
from interference_cli.ingest.ramp.loading import Ramp, load_ramp
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.declarations import Options
from interference_cli.options.parsers import as_tuple
from interference_cli.report.model import RampSummary
from interference_cli.scale.local import LocalRunner
from interference_cli.text import listing
from interference_cli.workflows.memory_checks import (
    check_memory_for_rows,
    check_memory_for_units,
    option_needing_whole_graph,
)

if TYPE_CHECKING:
    from interference_cli.core.graphs.sharded import ShardedExposure
    from interference_cli.ingest.graph.events import EventLinks
    from interference_cli.ingest.graph.sources import EdgeSource
    from interference_cli.ingest.logs.tables.columns import LogTables

# A ramp's opened inputs: its long files, or its logs.
RampTables: TypeAlias = "list[Table] | LogTables"
# The errors that a raw log gives when it is read as a long file.
_RAW_LOG_ERRORS = (
    "missing_column",
    "ambiguous_column",
    "duplicate_rows",
    "both_arms",
    "too_many_stages",
    "bad_treatment",
)


@dataclass(frozen=True)
class LoadedRamp:
    """Everything that was read for one ramp.

    Attributes
    ----------
    ramp
        The panel of units by stages, with its counts and labels.
    exposures
        One per graph, or None without a graph.
    summary
        The counts of rows, units and edges, for the report.
    notices
        The warnings from reading the data and the graphs.
    options
        The options as `read_ramp` completed them.
    event_links
        The logs' items and peers, from which graphs of other spans of time can be built.
    unit_exposure
        Gives the first graph's exposure of the units themselves, even where the tests run on their clusters. None if
        there is no graph, or if it is one of clusters.
    """

    ramp: Ramp
    exposures: "Sequence[ShardedExposure] | None"
    summary: RampSummary
    notices: tuple[Notice, ...]
    options: Options
    event_links: "Sequence[EventLinks]" = ()
    unit_exposure: "Callable[[], ShardedExposure] | None" = None


def data_sources(data: Any, options: Options) -> list[Any]:
    """Return `data` as a list, which is empty if logs are given. Both, or neither, is a UsageError."""
    sources = [] if data is None else list(as_tuple(data))
    if sources and options.reads_logs:
        raise UsageError(
            "bad_option",
            "Give DATA or --assignments, not both. Each file of a log needs its own --assignments or --events.",
        )
    if not sources and not options.reads_logs:
        raise UsageError(
            "missing_data",
            "Name the data: files, folders, patterns, URLs, or - for standard input. For logs, use --assignments.",
        )
    return sources


def open_ramp(sources: Sequence[Any], options: Options, runner: LocalRunner) -> "RampTables":
    """Open the long files in `sources`, or else the logs that the options name, for `read_ramp` to read."""
    if not options.reads_logs:
        return open_ramp_tables(sources, options.narrowed(RampSpec), runner)
    from interference_cli.ingest.logs.tables.columns import open_logs

    return open_logs(options.narrowed(LogSpec), runner)


def read_ramp(
    opened: "RampTables", options: Options, runner: LocalRunner, needs_arm: bool = True, needs_stages: bool = True
) -> tuple[Ramp, Options]:
    """Read a ramp's rows into a panel of units by stages.

    Parameters
    ----------
    opened
        What `open_ramp` returned.
    options, runner
        The run's options, and where its work is done.
    needs_arm
        Whether a long file must have a treatment column.
    needs_stages
        Whether a long file must have a stage column. If not, a file without one is read as a single stage.

    Returns
    -------
    ramp
        The panel, with its counts and labels.
    options
        The options, completed by what the data determine: covariates from before the ramp, the traffic of each stage,
        and the number of the look.
    """
    ramp, options, _ = _read_with_links(opened, options, runner, needs_arm, needs_stages)
    return ramp, options


def _read_with_links(
    opened: "RampTables",
    options: Options,
    runner: LocalRunner,
    needs_arm: bool,
    needs_stages: bool,
    may_split: bool = False,
) -> "tuple[Ramp, Options, list[EventLinks]]":
    """What `read_ramp` returns, and the logs' items and peers."""
    links, plan = [], None
    if options.plan is not None:
        from interference_cli.ingest.plans.format import read_plan

        plan = read_plan(options.plan, runner)
        options = replace(options, cluster_col=None, saturation_col=None)  # the design's own, from a shared config
    if not isinstance(opened, list):
        from interference_cli.ingest.logs.loading import load_logs

        logged = load_logs(opened, options.narrowed(LogSpec), runner, plan, may_split)
        ramp, links = logged.ramp, logged.links
        if options.is_design and options.others is None:
            options = replace(options, others=100 * logged.last_reach)
    else:
        with _hint_if_raw_log(opened):
            ramp = _long_ramp(opened, options.narrowed(RampSpec), runner, needs_arm, needs_stages)
        if plan:
            from interference_cli.ingest.plans.steps import with_recognised_step

            ramp = with_recognised_step(ramp, plan, is_filtered=bool(options.where))
    looks = ramp.logs.looks if ramp.logs else ()
    options = replace(
        options,
        covariates=(*options.covariates, *ramp.baselines),
        traffic=options.traffic or ramp.traffic,
        look=(looks[0], looks[1]) if looks else options.look,
    )
    return ramp, options, links


def _long_ramp(tables: list[Table], spec: RampSpec, runner: LocalRunner, needs_arm: bool, needs_stages: bool) -> Ramp:
    if not needs_stages and (one_stage := as_one_stage(tables, spec)):
        try:
            ramp = load_ramp(one_stage, spec, runner, needs_arm)
            notice = Notice("one_stage", "There is no column 'experiment', so all rows are taken as one stage.")
            return replace(ramp, notices=(notice, *ramp.notices))
        except InputError as error:
            if error.code not in ("duplicate_rows", "both_arms"):  # those show that there are stages after all
                raise
    return load_ramp(tables, spec, runner, needs_arm)


@contextmanager
def _hint_if_raw_log(tables: Sequence[Table]) -> Iterator[None]:
    """If reading a long file fails and it looks like a raw log, add to the error how logs are given."""
    try:
        yield
    except InputError as error:
        from interference_cli.ingest.logs.tables.columns import looks_like_a_log

        if error.code not in _RAW_LOG_ERRORS or not looks_like_a_log(tables[0]):
            raise
        hint = (
            "If this is a raw log, give it as --assignments, with --events and --schedule; `ifx prepare` makes a "
            "long file of those."
        )
        raise InputError(error.code, f"{error.message} {hint}") from None


def locate_edges(options: Options, runner: LocalRunner) -> "list[EdgeSource]":
    """Find the edge lists' files. Call it before the data are read, so that a mistyped path fails at once."""
    if not options.edges:
        return []
    from interference_cli.ingest.graph.sources import edge_sources

    return edge_sources(options.edges, runner, is_reused=bool(options.by or options.each))


def load_with_graphs(
    opened: "RampTables",
    edges: "Sequence[EdgeSource]",
    options: Options,
    runner: LocalRunner,
    with_vertical: bool = True,
    may_split: bool = False,
) -> LoadedRamp:
    """Read a ramp and its graphs, and fail early if they would not fit in memory.

    `with_vertical` says whether a vertical test may run. That decides which options need a whole graph in memory, and
    whether one stage is enough.
    """
    if isinstance(opened, list):
        check_memory_for_rows(opened, options, with_vertical, runner)
    needs_stages = not (with_vertical and (options.graph_count or options.cluster_col or options.plan is not None))
    ramp, options, links = _read_with_links(opened, options, runner, not options.is_design, needs_stages, may_split)
    check_memory_for_units(ramp, options, with_vertical, runner)
    summary = summary_of(ramp, options)
    if not options.graph_count:
        return LoadedRamp(ramp, None, summary, ramp.notices, options)
    from interference_cli.ingest.graph.loading import DisjointGraphError, load_graphs

    spec = options.narrowed(GraphSpec)
    held_whole_for = option_needing_whole_graph(options, with_vertical)
    try:
        graphs = load_graphs(ramp.shards, ramp.members, edges, spec, runner, held_whole_for, links)
    except DisjointGraphError as error:
        raise InputError(
            error.code,
            f"{error.message}, and those of {ramp.source} like {listing(ramp.example_ids())}. Spell ids alike in "
            "both, or check --source-col, --target-col and --bipartite.",
        ) from None
    summary = replace(summary, graphs=tuple(graphs.summaries))

    def unit_exposure() -> "ShardedExposure":
        if ramp.members is None:
            return graphs.exposures[0]
        first_only = replace(spec, group_col=None, similar_on=())
        return load_graphs(ramp.members, None, edges[:1], first_only, runner, None, () if edges else links).exposures[0]

    has_unit_graph = ramp.members is None or graphs.first_is_of_members
    notices = (*ramp.notices, *graphs.notices)
    return LoadedRamp(
        ramp, graphs.exposures, summary, notices, options, links, unit_exposure if has_unit_graph else None
    )


def summary_of(ramp: Ramp, options: Options) -> RampSummary:
    """Return the report's record of what was read for a ramp, without its graphs."""
    return RampSummary(
        rows=ramp.rows.read,
        rows_outside_where=ramp.rows.outside_where,
        rows_outside_exp=ramp.rows.outside_exp,
        units=ramp.shards.units,
        fingerprints=dict(zip(options.outcome, ramp.census.fingerprints, strict=True)),
        logs=ramp.logs,
        unit_column=ramp.id_tables[0].unit,
        treated_labels=ramp.treated_labels,
    )
