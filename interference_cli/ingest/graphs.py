"""Every graph that the options ask for, laid over a ramp's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.core.competition import group_links, memberships, shared_item_links, similarity_links
from interference_cli.core.graph import Exposure, Links, exposure_on, links_from_pairs
from interference_cli.core.notice import Notice
from interference_cli.core.panel import Panel
from interference_cli.errors import InputError, UsageError, counted, listing
from interference_cli.ingest.accounting import reading_notices
from interference_cli.ingest.edge_lists import Edges, first_ids, node_ids, read_edges
from interference_cli.ingest.edge_tables import EdgeFiles, EdgeTable, open_edges
from interference_cli.ingest.formats import passed_over_notices
from interference_cli.ingest.ids import NO_KEY, KeyIndex, id_keys
from interference_cli.ingest.locations import is_path, locate
from interference_cli.options import Options
from interference_cli.report.model import GraphSummary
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


def edge_sources(options: Options, runner: LocalRunner) -> list[tuple[str, Any]]:
    """Each --edges with its name. Paths become locations, which any worker can open."""
    sources = (EdgeFiles(tuple(locate(source, runner))) if is_path(source) else source for source in options.edges)
    return list(zip(options.edge_names, sources, strict=True))


def load_graphs(
    panel: Panel,
    members: tuple[Ints, Ints] | None,
    sources: Sequence[tuple[str, Any]],
    options: Options,
    require_room: Callable[[int], None] | None,
) -> Graphs:
    notices: list[Notice] = []
    graphs = [_from_edges(name, source, panel, members, options, notices, require_room) for name, source in sources]
    if panel.groups is not None:
        graphs.append(_built(f"same {options.group_col}", group_links(panel.groups, panel.groups != NO_KEY)))
    if panel.traits is not None:
        links = similarity_links(panel.traits, options.neighbors or NEIGHBOURS, options.threshold, options.seed)
        graphs.append(_built(f"similar {', '.join(options.similar_on)}", links))
    if options.match_on_edges and any(links.shared for links, _ in graphs):
        raise UsageError(
            "bad_option", "--match-on-edges needs explicit edges, and these items are too popular to list them."
        )
    return Graphs([exposure_on(links, options.exposure) for links, _ in graphs], [s for _, s in graphs], notices)


def _edge_count(links: Links) -> int:
    entries = round(links.totals.sum()) if links.shared else int(links.matrix.nnz)
    return entries // 2 if links.symmetric else entries


def _built(name: str, links: Links) -> tuple[Links, GraphSummary]:
    nodes = int(np.count_nonzero(links.unweighted().totals))
    return links, GraphSummary(name=name, nodes=nodes, matched_nodes=nodes, edges=_edge_count(links))


def _from_edges(
    name: str,
    source: Any,
    panel: Panel,
    members: tuple[Ints, Ints] | None,
    options: Options,
    notices: list[Notice],
    require_room: Callable[[int], None] | None,
) -> tuple[Links, GraphSummary]:
    # With clusters, the ids are the units' or the clusters' own: whichever the edges match better.
    readings = []
    for keys, clusters in [*([members] if members else []), (panel.keys, None)]:
        index = KeyIndex(keys)
        tables = open_edges(source, options, index)
        readings.append((read_edges(tables, options, index), tables, index, clusters))
    edges, tables, index, clusters = min(readings, key=lambda reading: len(reading[0].strangers))
    if require_room:
        require_room(_BYTES_PER_EDGE * len(edges.sources))

    seen = np.zeros(len(index.keys), dtype=bool)  # the last place takes the strangers' -1
    isolated = index.find(id_keys(pl.Series([node for table in tables for node in table.isolated], dtype=pl.String))[0])
    for ends in (edges.sources, isolated) if options.bipartite else (edges.sources, edges.targets, isolated):
        seen[ends] = True
    matched = int(np.count_nonzero(seen[:-1]))
    inside = edges.sources >= 0 if options.bipartite else (edges.sources >= 0) & (edges.targets >= 0)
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
        edges, None if clusters is None else np.searchsorted(panel.keys, clusters), panel.units, options, tables
    )
    count = _edge_count(links)
    summary = GraphSummary(
        name=name,
        nodes=matched + len(edges.strangers) + int(np.count_nonzero(isolated < 0)),
        matched_nodes=matched,
        edges=count,
        rows=rows,
        self_loops=loops,
        repeated_rows=0 if options.bipartite else max(0, len(edges.sources) - loops - count),
        unmatched_rows=rows - len(edges.sources),
    )
    notices += _notices(summary, tables, edges, links, len(seen) - 1, options)
    if isinstance(source, EdgeFiles):
        notices += passed_over_notices(source.locations, [table.table for table in tables])
    return links, summary


def _links(
    edges: Edges, cluster_of: Ints | None, units: int, options: Options, tables: Sequence[EdgeTable]
) -> tuple[Links, int]:
    sources = edges.sources if cluster_of is None else cluster_of[edges.sources]
    if options.bipartite:
        return shared_item_links(memberships(sources, edges.targets, units)), 0
    targets = edges.targets if cluster_of is None else cluster_of[edges.targets]
    directed = options.directed and any(table.direction != "undirected" for table in tables)
    return links_from_pairs(sources, targets, units, edges.weights, directed), int(np.count_nonzero(sources == targets))


def _notices(
    summary: GraphSummary, tables: Sequence[EdgeTable], edges: Edges, links: Links, units: int, options: Options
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
            first.direction == "directed" and not (options.directed or options.bipartite),
            "graph_direction",
            f"{name} is directed but is used as undirected. Add --directed to keep its directions.",
        ),
        (
            first.direction == "undirected" and options.directed,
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


def standalone_links(options: Options, runner: LocalRunner) -> tuple[Links, pl.Series]:
    """A graph with no data to lie over, and its nodes' ids, for simulation."""
    (_, source), *others = edge_sources(options, runner)
    if others:
        raise UsageError("bad_option", "A simulation runs on one graph; give --edges once.")
    tables = open_edges(source, options, None)
    edges = read_edges(tables, options, None)
    keys = np.unique(np.concatenate([edges.sources, edges.targets]))
    index = KeyIndex(keys)
    links = links_from_pairs(index.find(edges.sources), index.find(edges.targets), len(keys), None, options.directed)
    return links, node_ids(tables, index)
