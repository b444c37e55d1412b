"""Every graph that the options ask for, laid over a ramp's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.core.data.clusters import Members
from interference_cli.core.data.graph import Exposure, Links, exposure_on, links_from_pairs
from interference_cli.core.data.market_graphs import group_links, memberships, shared_item_links, similarity_links
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.summaries import GraphSummary
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, UsageError, counted, listing
from interference_cli.ingest.files.finding import is_path, locate
from interference_cli.ingest.formats.blemishes import reading_notices
from interference_cli.ingest.formats.detection import passed_over_notices
from interference_cli.ingest.graph.headers import EdgeFiles, EdgeTable, open_edges
from interference_cli.ingest.graph.rows import Edges, first_ids, node_ids, read_edges
from interference_cli.ingest.graph.spec import EdgeSource, GraphSpec
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex, id_keys
from interference_cli.options.declarations import source_names
from interference_cli.scale.local import LocalRunner

NEIGHBOURS = 10
_BYTES_PER_EDGE = 100  # at the peak of building the matrix and the split


class DisjointGraphError(InputError):
    """Its message is finished by whoever can still look up the data's ids."""


@dataclass(frozen=True)
class Graphs:
    exposures: list[Exposure]
    summaries: list[GraphSummary]
    notices: list[Notice]


def edge_sources(edges: Sequence[Any], runner: LocalRunner) -> list[EdgeSource]:
    """Each --edges with its name. Paths become locations, which any worker can open."""
    contents = (EdgeFiles(tuple(locate(source, runner))) if is_path(source) else source for source in edges)
    return list(map(EdgeSource, source_names(edges), contents))


def load_graphs(
    panel: Panel,
    members: Members | None,
    sources: Sequence[EdgeSource],
    spec: GraphSpec,
    require_room: Callable[[int], None] | None,
) -> Graphs:
    """The exposures of all graphs: the edge lists first, then groups, then similarity."""
    notices: list[Notice] = []
    graphs = [_from_edges(source, panel, members, spec, notices, require_room) for source in sources]
    if panel.groups is not None:
        graphs.append(_built(f"same {spec.group_col}", group_links(panel.groups, panel.groups != NO_KEY)))
    if panel.traits is not None:
        links = similarity_links(panel.traits, spec.neighbors or NEIGHBOURS, spec.threshold, spec.seed)
        graphs.append(_built(f"similar {', '.join(spec.similar_on)}", links))
    if spec.match_on_edges and any(links.shared for links, _ in graphs):
        raise UsageError(
            "bad_option", "--match-on-edges needs explicit edges, and these items are too popular to list them."
        )
    return Graphs([exposure_on(links, spec.exposure) for links, _ in graphs], [s for _, s in graphs], notices)


def _edge_count(links: Links) -> int:
    entries = round(links.totals.sum()) if links.shared else int(links.matrix.nnz)
    return entries // 2 if links.symmetric else entries


def _built(name: str, links: Links) -> tuple[Links, GraphSummary]:
    nodes = int(np.count_nonzero(links.unweighted().totals))
    return links, GraphSummary(name=name, nodes=nodes, matched_nodes=nodes, edges=_edge_count(links))


def _from_edges(
    source: EdgeSource,
    panel: Panel,
    members: Members | None,
    spec: GraphSpec,
    notices: list[Notice],
    require_room: Callable[[int], None] | None,
) -> tuple[Links, GraphSummary]:
    # With clusters, the ids are the units' or the clusters' own: whichever the edges match better.
    name, readings = source.name, []
    for keys, clusters in [*([(members.keys, members.clusters)] if members else []), (panel.keys, None)]:
        index = KeyIndex(keys)
        tables = open_edges(source.content, spec, index)
        readings.append((read_edges(tables, spec, index), tables, index, clusters))
    edges, tables, index, clusters = min(readings, key=lambda reading: len(reading[0].strangers))
    if require_room:
        require_room(_BYTES_PER_EDGE * len(edges.sources))

    seen = np.zeros(len(index.keys), dtype=bool)  # the last place takes the strangers' -1
    isolated = index.find(id_keys(pl.Series([node for table in tables for node in table.isolated], dtype=pl.String))[0])
    for ends in (edges.sources, isolated) if spec.bipartite else (edges.sources, edges.targets, isolated):
        seen[ends] = True
    matched = int(np.count_nonzero(seen[:-1]))
    inside = edges.sources >= 0 if spec.bipartite else (edges.sources >= 0) & (edges.targets >= 0)
    if not inside.any():
        problem = "no edge joins two units of the data" if matched else "shares no id with the data"
        raise DisjointGraphError(
            "graph_disjoint", f"{name}: {problem}. Its ids look like {listing(first_ids(tables[0]))}"
        )
    rows = len(inside)
    if not inside.all():
        weights = None if edges.weights is None else edges.weights[inside]
        edges = Edges(edges.sources[inside], edges.targets[inside], weights, edges.strangers, edges.remarks)
    links, loops = _links(
        edges, None if clusters is None else np.searchsorted(panel.keys, clusters), panel.units, spec, tables
    )
    count = _edge_count(links)
    summary = GraphSummary(
        name=name,
        nodes=matched + len(edges.strangers) + int(np.count_nonzero(isolated < 0)),
        matched_nodes=matched,
        edges=count,
        rows=rows,
        self_loops=loops,
        repeated_rows=0 if spec.bipartite else max(0, len(edges.sources) - loops - count),
        unmatched_rows=rows - len(edges.sources),
    )
    notices += _notices(summary, tables, edges, links, len(seen) - 1, spec)
    if isinstance(source.content, EdgeFiles):
        notices += passed_over_notices(source.content.locations, [table.table for table in tables])
    return links, summary


def _links(
    edges: Edges, cluster_of: Ints | None, units: int, spec: GraphSpec, tables: Sequence[EdgeTable]
) -> tuple[Links, int]:
    sources = edges.sources if cluster_of is None else cluster_of[edges.sources]
    if spec.bipartite:
        return shared_item_links(memberships(sources, edges.targets, units)), 0
    targets = edges.targets if cluster_of is None else cluster_of[edges.targets]
    directed = spec.directed and any(table.direction != "undirected" for table in tables)
    return links_from_pairs(sources, targets, units, edges.weights, directed), int(np.count_nonzero(sources == targets))


def _notices(
    summary: GraphSummary, tables: Sequence[EdgeTable], edges: Edges, links: Links, units: int, spec: GraphSpec
) -> list[Notice]:
    name, first = summary.name, tables[0]
    candidates = [
        (
            summary.unmatched_rows,
            "unmatched_edges",
            f"Left out {counted(summary.unmatched_rows, 'row')} of {name} with an id that is not in the data; "
            f"{summary.matched_nodes:,} of its {summary.nodes:,} nodes matched.",
        ),
        (
            summary.matched_nodes < units / 2,
            "sparse_graph",
            f"Only {summary.matched_nodes:,} of the {units:,} units are in {name}. Check that both spell ids alike.",
        ),
        (
            edges.remarks["one_end"],
            "unidentified_rows",
            f"Left out {counted(edges.remarks['one_end'], 'row')} of {name} with only one id.",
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
    # Comments are part of published graph formats, not a blemish to report.
    remarks = edges.remarks.copy()
    del remarks["titles"]
    return reading_notices(remarks, f" in {name}") + [
        Notice(code, text) for applies, code, text in candidates if applies
    ]


def standalone_links(sources: Sequence[Any], spec: GraphSpec, runner: LocalRunner) -> tuple[Links, pl.Series]:
    """A graph with no data to lie over, and its nodes' ids, for simulation."""
    source, *others = edge_sources(sources, runner)
    if others:
        raise UsageError("bad_option", "A simulation runs on one graph; give --edges once.")
    tables = open_edges(source.content, spec, None)
    edges = read_edges(tables, spec, None)
    keys = np.unique(np.concatenate([edges.sources, edges.targets]))
    index = KeyIndex(keys)
    links = links_from_pairs(index.find(edges.sources), index.find(edges.targets), len(keys), None, spec.directed)
    return links, node_ids(tables, index)
