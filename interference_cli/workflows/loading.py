"""A ramp together with its graphs."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from interference_cli.core.notice import Notice
from interference_cli.core.runner import Held
from interference_cli.errors import InputError, UsageError, listing
from interference_cli.ingest.ramp import Ramp, load_ramp
from interference_cli.ingest.tables import Table
from interference_cli.options import Options
from interference_cli.parsing import several
from interference_cli.report.model import RampSummary
from interference_cli.scale.local import LocalRunner

EdgeSources = Sequence[tuple[str, Any]]


@dataclass(frozen=True)
class Loaded:
    ramp: Ramp
    exposures: Held | None
    summary: RampSummary
    notices: tuple[Notice, ...]


def data_sources(data: Any) -> list[Any]:
    sources = [] if data is None else list(several(data))
    if not sources:
        raise UsageError("missing_data", "Name the data: files, folders, patterns, URLs, or - for standard input.")
    return sources


def located_edges(options: Options, runner: LocalRunner) -> EdgeSources:
    """Before the data are read, so that a mistyped path fails at once."""
    if not options.edges:
        return []
    from interference_cli.ingest.graphs import edge_sources

    return edge_sources(options, runner)


def load(tables: Sequence[Table], edges: EdgeSources, options: Options, runner: LocalRunner) -> Loaded:
    ramp = load_ramp(tables, options, runner)
    exposures, graphs, notices = None, (), ()
    if options.graph_count:
        from interference_cli.ingest.graphs import DisjointGraphError, load_graphs

        require_room = runner.require_room if runner.in_process else None
        try:
            held = runner.hold(load_graphs, ramp.shards.whole, ramp.members, tuple(edges), options, require_room)
            graphs, notices = runner.call(attrgetter("summaries", "notices"), held)
        except DisjointGraphError as error:
            raise InputError(
                error.code,
                f"{error.message}, and those of {ramp.source} like {listing(ramp.example_ids())}. Spell ids alike in "
                "both, or check --source-col, --target-col and --bipartite.",
            ) from None
        exposures = runner.hold(attrgetter("exposures"), held)
    summary = RampSummary(
        rows=ramp.rows["read"],
        rows_outside_where=ramp.rows["outside_where"],
        rows_outside_exp=ramp.rows["outside_exp"],
        units=ramp.shards.units,
        fingerprints=dict(zip(options.outcome, ramp.census.fingerprints, strict=True)),
        graphs=tuple(graphs),
    )
    return Loaded(ramp, exposures, summary, (*ramp.notices, *notices))
