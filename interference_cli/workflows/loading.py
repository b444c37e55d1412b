"""A ramp together with its graphs."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, UsageError, listing
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.graph.spec import EdgeSource, GraphSpec
from interference_cli.ingest.ramp.loading import Ramp, load_ramp
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.declarations import Options
from interference_cli.options.parsers import as_tuple
from interference_cli.report.model import RampSummary
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.runner import Held

if TYPE_CHECKING:
    from interference_cli.core.data.graph import Exposure


@dataclass(frozen=True)
class LoadedRamp:
    ramp: Ramp
    exposures: "Held[Sequence[Exposure]] | None"
    summary: RampSummary
    notices: tuple[Notice, ...]


def data_sources(data: Any) -> list[Any]:
    sources = [] if data is None else list(as_tuple(data))
    if not sources:
        raise UsageError("missing_data", "Name the data: files, folders, patterns, URLs, or - for standard input.")
    return sources


def located_edges(options: Options, runner: LocalRunner) -> list[EdgeSource]:
    """The edge lists' files. Call it before the data are read, so that a mistyped path fails at once."""
    if not options.edges:
        return []
    from interference_cli.ingest.graph.loading import edge_sources

    return edge_sources(options.edges, runner)


def load_with_graphs(
    tables: Sequence[Table], edges: Sequence[EdgeSource], options: Options, runner: LocalRunner
) -> LoadedRamp:
    ramp = load_ramp(tables, options.narrowed(RampSpec), runner)
    exposures, graphs, notices = None, (), ()
    if options.graph_count:
        from interference_cli.ingest.graph.loading import DisjointGraphError, load_graphs

        require_room = runner.require_room if runner.in_process else None
        try:
            spec = options.narrowed(GraphSpec)
            held = runner.hold(load_graphs, ramp.shards.whole, ramp.members, tuple(edges), spec, require_room)
            graphs, notices = runner.call(attrgetter("summaries", "notices"), held)
        except DisjointGraphError as error:
            raise InputError(
                error.code,
                f"{error.message}, and those of {ramp.source} like {listing(ramp.example_ids())}. Spell ids alike in "
                "both, or check --source-col, --target-col and --bipartite.",
            ) from None
        exposures = runner.hold(attrgetter("exposures"), held)
    summary = RampSummary(
        rows=ramp.rows.read,
        rows_outside_where=ramp.rows.outside_where,
        rows_outside_exp=ramp.rows.outside_exp,
        units=ramp.shards.units,
        fingerprints=dict(zip(options.outcome, ramp.census.fingerprints, strict=True)),
        graphs=tuple(graphs),
    )
    return LoadedRamp(ramp, exposures, summary, (*ramp.notices, *notices))
