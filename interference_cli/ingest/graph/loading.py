"""Builds every graph that the options ask for on a ramp's units.

An edge list goes through `headers` (which columns to read), `rows` (ids to keys) and `placing` (keys to units). Graphs
of groups and of similar units are built from the ramp's own columns, and those of items and peers by `events`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import distinct
from interference_cli.core.data.shards import Shards
from interference_cli.core.data.summaries import GraphSummary
from interference_cli.core.graphs.links import Links, links_from_pairs
from interference_cli.core.graphs.markets import group_links, shared_item_links
from interference_cli.core.graphs.sharded import ShardedExposure, ShardedLinks, whole_graph_bytes
from interference_cli.core.graphs.similarity import similarity_links
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.formats.detection import skipped_file_notices
from interference_cli.ingest.formats.row_problems import reading_notices
from interference_cli.ingest.graph.events import EventGraph, EventLinks, event_graph, logged_graph
from interference_cli.ingest.graph.headers import EdgeFiles, EdgeTable, open_edges
from interference_cli.ingest.graph.placing import GraphKind, NodeIndex, RoutedEdges
from interference_cli.ingest.graph.rows import first_ids, node_ids, read_edges
from interference_cli.ingest.graph.sources import EdgeSource, OpenedEdges, edge_sources
from interference_cli.ingest.graph.spec import COUNT_COLUMNS, GraphSpec
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex
from interference_cli.ingest.values.numbers import require_usable_scale
from interference_cli.scale.batches import column_of
from interference_cli.scale.local import LocalRunner
from interference_cli.text import counted, listing

DEFAULT_NEIGHBOURS = 10  # for --similar-on without --neighbors
_MIN_MATCHED_SHARE = 0.5  # a graph that holds fewer of the units gets a warning that the ids may be spelled differently


class DisjointGraphError(InputError):
    """No edge joins two units of the data. The caller completes the message with examples of the data's ids."""


@dataclass(frozen=True)
class Graphs:
    """An exposure and a summary for each graph, in the same order, and the notices from reading them."""

    exposures: list[ShardedExposure]
    summaries: list[GraphSummary]
    notices: list[Notice]
    first_is_of_members: bool  # with clusters, whether the first graph's ids are those of the units inside them


@dataclass(frozen=True)
class _MatchedEdgeList:
    """An edge list whose ids have been matched against one `NodeIndex`."""

    tables: list[EdgeTable]
    routed: RoutedEdges
    links: ShardedLinks
    units: int  # in the index
    matched_nodes: int
    unmatched_nodes: int


def load_graphs(
    shards: Shards,
    members: Shards | None,
    sources: Sequence[EdgeSource],
    spec: GraphSpec,
    runner: LocalRunner,
    held_whole_for: str | None,
    events: Sequence[EventLinks] = (),
) -> Graphs:
    """Build the exposure on each graph.

    Parameters
    ----------
    shards
        The units that are analysed. With --cluster-col, these are the clusters.
    members
        The units inside those clusters, or None without clusters.
    sources
        The edge lists, from `edge_sources`.
    held_whole_for
        What will need each graph in one process, if anything. It is named in the error if memory is too small.
    events
        The logs' items and peers. Those before the ramp make a graph, and those during it are held out.

    Returns
    -------
    The graphs of the edge lists, then those of the events, then that of --group-col, then that of --similar-on.
    """
    notices: list[Notice] = []
    graphs: list[tuple[ShardedLinks, GraphSummary]] = []
    first_is_of_members = bool(sources or events)
    held_out: dict[int, ShardedLinks] = {}  # by the graph's number

    def add_event_graph(graph: EventGraph) -> None:
        held_out[len(graphs)] = graph.held_out
        graphs.append((graph.links, graph.summary))
        notices.extend(graph.notices)

    if sources or events:
        units = NodeIndex.of(runner, shards)
        # With clusters, the ids are the units' or the clusters' own: whichever the edges match better.
        indexes = [NodeIndex.of(runner, members, units), units] if members else [units]
        for source in sources:
            opened = source.open(spec, indexes[0].contains)
            if any(table.counts_events for table in opened.tables):
                add_event_graph(_prepared_graph(source, opened, indexes[0], shards, spec))
                continue
            candidates = (
                _match_edge_list(
                    source, source.open(spec, nodes.contains) if number else opened, nodes, shards, spec, held_whole_for
                )
                for number, nodes in enumerate(indexes)
            )
            best = min(candidates, key=lambda candidate: candidate.unmatched_nodes)
            if not graphs and members:
                first_is_of_members = best.units == members.units
            graphs.append(_finish_edge_list(source, best, spec, notices))
        for logged in events:
            add_event_graph(logged_graph(logged, logged.before_ramp, logged.ramp, indexes[0], shards, spec.directed))
    if spec.group_col:
        graphs.append(_with_summary(f"same {spec.group_col}", group_links(runner, shards, NO_KEY)))
    if spec.similar_on:
        neighbours = spec.neighbors or DEFAULT_NEIGHBOURS
        links = similarity_links(runner, shards, neighbours, spec.threshold, spec.seed, spec.wants_weights)
        graphs.append(_with_summary(f"similar {', '.join(spec.similar_on)}", links))
    if spec.match_on_edges and any(links.shared for links, _ in graphs):
        raise UsageError(
            "bad_option", "--match-on-edges needs explicit edges, and these items are too popular to list them."
        )
    exposures = [
        ShardedExposure.on(links, spec.exposure, held_out.get(number)) for number, (links, _) in enumerate(graphs)
    ]
    return Graphs(exposures, [summary for _, summary in graphs], notices, first_is_of_members)


def _prepared_graph(
    source: EdgeSource, opened: OpenedEdges, nodes: NodeIndex, shards: Shards, spec: GraphSpec
) -> EventGraph:
    """Build the graph of an edge list that `prepare` wrote, whose columns say what it is without any option."""
    kind, *others = {table.counts_events for table in opened.tables}
    if kind is None or others:
        raise InputError(
            "mixed_edges", f"{source.name}: its files hold different kinds of graph. Give each its own --edges."
        )
    before, during = (source.rows_of(opened, spec, nodes.runner, column) for column in COUNT_COLUMNS[kind])
    graph = event_graph(source.name, kind, before, during, nodes, shards, spec.directed)
    return replace(graph, notices=[*_file_notices(source, opened.tables, before.remarks), *graph.notices])


def _with_summary(name: str, links: ShardedLinks) -> tuple[ShardedLinks, GraphSummary]:
    nodes = int(links.totals.total(np.count_nonzero))
    return links, GraphSummary(name=name, nodes=nodes, matched_nodes=nodes, edges=links.edge_count)


def _match_edge_list(
    source: EdgeSource,
    opened: OpenedEdges,
    nodes: NodeIndex,
    shards: Shards,
    spec: GraphSpec,
    held_whole_for: str | None,
) -> _MatchedEdgeList:
    """Read an edge list, and build its links among the given nodes."""
    runner = nodes.runner
    tables = opened.tables
    if held_whole_for:
        rows = sum(edges.table.estimated_rows() for edges in tables)
        weighted = any(edges.weight for edges in tables)
        runner.require_memory(shards.bytes_at_once + whole_graph_bytes(rows, weighted), held_whole_for)
    kind: GraphKind = "undirected"
    if spec.bipartite:
        kind = "bipartite"
    elif spec.directed and any(table.direction != "undirected" for table in tables):
        kind = "directed"
    routed = RoutedEdges.of(source.rows_of(opened, spec, runner), nodes, shards.sizes, kind)
    links = routed.links(runner)
    isolated = [node for table in tables for node in table.isolated]
    return _MatchedEdgeList(tables, routed, links, nodes.count, *routed.node_counts(links, nodes, isolated))


def _finish_edge_list(
    source: EdgeSource, edge_list: _MatchedEdgeList, spec: GraphSpec, notices: list[Notice]
) -> tuple[ShardedLinks, GraphSummary]:
    """Validate a matched edge list, append its `notices`, and return the links between units with their summary."""
    counts = edge_list.routed.counts
    tables = edge_list.tables
    if not counts["matched"]:
        problem = "no edge joins two units of the data" if edge_list.matched_nodes else "shares no id with the data"
        raise DisjointGraphError(
            "graph_disjoint", f"{source.name}: {problem}. Its ids look like {listing(first_ids(tables[0]))}"
        )
    require_usable_scale(source.name, tables[0].weight or "weight", edge_list.links.max_weight or 0)
    links = shared_item_links(edge_list.links) if spec.bipartite else edge_list.links
    edges = links.edge_count
    summary = GraphSummary(
        name=source.name,
        nodes=edge_list.matched_nodes + edge_list.unmatched_nodes,
        matched_nodes=edge_list.matched_nodes,
        edges=edges,
        rows=counts["rows"],
        self_loops=counts["self_loops"],
        repeated_rows=0 if spec.bipartite else max(0, counts["matched"] - counts["self_loops"] - edges),
        unmatched_rows=counts["rows"] - counts["matched"],
    )
    notices += _file_notices(source, tables, edge_list.routed.remarks)
    notices += _notices(summary, tables, links, edge_list.units, spec)
    return links, summary


def _file_notices(source: EdgeSource, tables: Sequence[EdgeTable], remarks: Counter[str]) -> list[Notice]:
    """Describe the files and lines of an edge list that were skipped."""
    notices = [notice for edge_table in tables for notice in edge_table.table.notices]
    # Comments are part of published graph formats, so they are not reported.
    remarks = remarks.copy()
    del remarks["titles"]
    notices += reading_notices(remarks, f" in {source.name}")
    if remarks["one_end"]:
        message = f"Left out {counted(remarks['one_end'], 'row')} of {source.name} with only one id."
        notices.append(Notice("unidentified_rows", message))
    if isinstance(source.content, EdgeFiles):
        notices += skipped_file_notices(source.content.locations, [edge_table.table for edge_table in tables])
    return notices


def _notices(
    summary: GraphSummary,
    tables: Sequence[EdgeTable],
    links: ShardedLinks,
    units: int,
    spec: GraphSpec,
) -> list[Notice]:
    """Describe what was left out of an edge list, and what was assumed about it."""
    name, first = summary.name, tables[0]
    candidates = [
        (
            summary.unmatched_rows,
            "unmatched_edges",
            f"Left out {counted(summary.unmatched_rows, 'row')} of {name} with an id that is not in the data; "
            f"{summary.matched_nodes:,} of its {summary.nodes:,} nodes matched.",
        ),
        (
            summary.matched_nodes < units * _MIN_MATCHED_SHARE,
            "sparse_graph",
            f"Only {summary.matched_nodes:,} of the {units:,} units are in {name}. Check that both spell ids alike.",
        ),
        (
            first.guessed,
            "column_guessed",
            f"The edges of {name} are read from {first.source!r} and {first.target!r}. If that is wrong, use "
            "--source-col and --target-col.",
        ),
        (
            first.direction == "directed" and not (spec.directed or spec.bipartite),
            "graph_direction",
            f"{name} is directed but is used as undirected. Add --directed to keep its directions.",
        ),
        (
            first.direction == "undirected" and spec.directed,
            "graph_direction",
            f"{name} is undirected, so --directed has no effect on it.",
        ),
        (
            links.shared,
            "popular_items",
            f"The items of {name} are too popular to list every pair of neighbours, so a neighbour counts once for "
            "each item shared.",
        ),
    ]
    return [Notice(code, text) for applies, code, text in candidates if applies]


def standalone_links(sources: Sequence[Any], spec: GraphSpec, runner: LocalRunner) -> tuple[Links, pl.Series]:
    """Read a graph for a simulation, where there are no data to match it to.

    Parameters
    ----------
    sources
        The values of --edges. There must be exactly one.

    Returns
    -------
    links
        The unweighted graph on all ids in the edge list.
    ids : shape (nodes,)
        The id of each of its rows.
    """
    source, *others = edge_sources(sources, runner)
    if others:
        raise UsageError("bad_option", "A simulation runs on one graph; give --edges once.")
    tables = open_edges(source.content, spec, None)
    parts = [batch.within(range(1)) for held in read_edges(tables, spec, runner).batches for batch in held.open()]
    source_keys, target_keys = column_of(parts, "source"), column_of(parts, "target")
    keys = distinct(np.concatenate([source_keys, target_keys]))
    index = KeyIndex(keys)
    links = links_from_pairs(index.find(source_keys), index.find(target_keys), len(keys), None, spec.directed)
    return links, node_ids(tables, index)
