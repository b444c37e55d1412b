"""Matches the ends of edges to a ramp's units, sends each edge to its block of the graph, and counts the nodes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Literal

import numpy as np
import polars as pl

from interference_cli.core.arrays import Bools, Ints, distinct
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.shards import Shards
from interference_cli.core.graphs.blocks import Block, Router, RowPartition
from interference_cli.core.graphs.markets import membership_batch, membership_links
from interference_cli.core.graphs.sharded import ShardedLinks
from interference_cli.ingest.graph.rows import EdgeRows
from interference_cli.ingest.values.ids import KeyIndex, id_keys
from interference_cli.scale.batches import Batch, Rows, SpilledBatch, bucket_ranges, column_of
from interference_cli.scale.local import Batches, LocalRunner
from interference_cli.scale.runner import Held, InMemory

GraphKind = Literal["undirected", "directed", "bipartite"]

_KEYS_COUNTED_AT_ONCE = 2**22  # bounds the memory that counting distinct nodes takes


@dataclass(frozen=True)
class NodeIndex:
    """An index of the ids that edges may name: the units that are analysed or, if those are clusters, their members."""

    runner: LocalRunner
    count: int
    index: Held[KeyIndex]
    cluster_of: Held[Ints] | None = None  # each member's cluster, as a position

    @classmethod
    def of(cls, runner: LocalRunner, shards: Shards, clusters: "NodeIndex | None" = None) -> "NodeIndex":
        """Index the units of `shards`. If they are members of clusters, `clusters` is the index of those."""
        index = runner.hold(KeyIndex, shards.panels.then(attrgetter("keys")).joined())
        if clusters is None:
            return cls(runner, shards.units, index)
        return cls(runner, shards.units, index, shards.panels.then(_cluster_positions, clusters.index).joined())

    def contains(self, ids: Sequence[str]) -> list[bool]:
        is_node: list[bool] = (self.runner.call(KeyIndex.find, self.index, _keys_of(ids)) >= 0).tolist()
        return is_node


def _cluster_positions(members: Panel, clusters: KeyIndex) -> Ints:
    assert members.clusters is not None
    return clusters.find(members.clusters)


def _keys_of(ids: Sequence[str]) -> Ints:
    return id_keys(pl.Series(ids, dtype=pl.String))[0]


@dataclass(frozen=True)
class RoutedEdges:
    """The matched rows of an edge list, sorted by the block of the graph that each belongs to.

    Attributes
    ----------
    forward, backward
        The entries of the adjacency matrix, and those of its transpose if the graph is directed.
    uncounted_keys
        The keys of the nodes that cannot be counted from the finished graph: the ends of rows that were left out, and
        all ends if they are members of clusters.
    counts
        The numbers of "rows", of "matched" rows (whose ends are in the data), of "self_loops" among those, and of
        "uncounted_keys".
    remarks
        The lines that the reader skipped, by reason.
    """

    partition: RowPartition
    kind: GraphKind
    forward: Batches
    backward: Batches
    uncounted_keys: Batches
    counts: Counter[str]
    remarks: Counter[str]

    @classmethod
    def of(cls, rows: EdgeRows, nodes: NodeIndex, shard_sizes: Sequence[int], kind: GraphKind) -> "RoutedEdges":
        runner = nodes.runner
        entries = 2 * rows.count if kind == "undirected" else rows.count
        partition = RowPartition.of(shard_sizes, entries)
        router = runner.hold(Router.of, partition)
        calls = [(held, nodes.index, nodes.cluster_of, router, kind) for held in rows.batches]
        (forward, backward, uncounted), counts = runner.scatter(_route_batches, calls, 3, "Matching edges")
        return cls(partition, kind, forward, backward, uncounted, sum(counts, Counter(rows=rows.count)), rows.remarks)

    def links(self, runner: LocalRunner) -> ShardedLinks:
        """Build the graph, which empties the batches. A bipartite list gives the links from units to items."""
        if self.kind == "bipartite":
            return membership_links(runner, self.partition, self.forward, self.counts["matched"])
        forward = self.partition.assemble_blocks(runner, self.forward, self.partition.units)
        if self.kind == "undirected":
            return ShardedLinks(self.partition, forward, forward)
        return ShardedLinks(
            self.partition, forward, self.partition.assemble_blocks(runner, self.backward, self.partition.units)
        )

    def node_counts(self, links: ShardedLinks, nodes: NodeIndex, isolated: Sequence[str]) -> tuple[int, int]:
        """Count the list's distinct ids, `isolated` ones included: those that are in the data, and the others."""
        runner = nodes.runner
        linked = None  # whether each unit has an edge in the graph
        if nodes.cluster_of is None and self.kind == "undirected" and links.max_weight is None:
            linked = links.totals.then(np.any, 0).joined()  # the degrees are needed later in any case
        elif nodes.cluster_of is None:
            transpose = [] if links.symmetric else [links.backward]
            linked = links.forward.then(_has_entries, *transpose).joined()
        isolated_keys: Held[Sequence[Batch]] = InMemory([_key_batch(_keys_of(isolated))])
        ranges = bucket_ranges(1 + self.counts["uncounted_keys"] // _KEYS_COUNTED_AT_ONCE)
        calls = [(nodes.index, linked)] * len(ranges)
        _, counts = runner.regroup([*self.uncounted_keys, isolated_keys], ranges, _count_nodes, calls, "Counting nodes")
        matched, unmatched = map(sum, zip(*counts, strict=True))
        if linked:
            matched += int(runner.call(np.count_nonzero, linked))
        return matched, unmatched


def _route_batches(
    batches: Sequence[Batch | SpilledBatch], index: KeyIndex, cluster_of: Ints | None, router: Router, kind: GraphKind
) -> tuple[tuple[list[Batch], ...], Counter[str]]:
    """Turn keys into unit positions, drop self-loops and unmatched rows, and return the parts of a `RoutedEdges`."""
    forward, backward, uncounted_keys = [], [], []
    counts: Counter[str] = Counter()
    for batch in batches:
        columns = batch.within(range(1)).columns  # an edge batch has a single bucket
        # The target of a bipartite row is an item, so only its source is looked up.
        end_keys = [columns["source"]] if kind == "bipartite" else [columns["source"], columns["target"]]
        ends = [index.find(keys) for keys in end_keys]
        matched = (ends[0] >= 0) & (ends[-1] >= 0)
        if cluster_of is not None:
            ends = [cluster_of.take(positions) for positions in ends]
        kept = matched if kind == "bipartite" else matched & (ends[0] != ends[1])
        dropped = np.flatnonzero(~kept)
        uncounted = distinct(np.concatenate([keys[dropped] for keys in end_keys] if cluster_of is None else end_keys))
        if len(uncounted):
            uncounted_keys.append(_key_batch(uncounted))
        self_loops = int(np.count_nonzero(matched[dropped]))
        counts.update(matched=int(np.count_nonzero(matched)), self_loops=self_loops, uncounted_keys=len(uncounted))

        rows = kept if len(dropped) else slice(None)
        sources = ends[0][rows]
        weights = columns["weight"][rows] if "weight" in columns else None
        if kind == "bipartite":
            forward.append(membership_batch(sources, columns["target"][rows]))
        elif kind == "undirected":
            forward.append(router.both_ways(sources, ends[1][rows], weights))
        else:  # a target's treatment reaches its source
            forward.append(router.batch(sources, ends[1][rows], weights))
            backward.append(router.batch(ends[1][rows], sources, weights))
    return (forward, backward, uncounted_keys), counts


def _key_batch(keys: Ints) -> Batch:
    return Batch.of(Rows({"key": keys}, None))


def _has_entries(*blocks: Block) -> Bools:
    """Mark the rows that have an entry in any of the blocks."""
    has_entry = np.zeros(blocks[0].shape[0], dtype=bool)
    for block in blocks:
        has_entry[block.rows] = True
    return has_entry


def _count_nodes(parts: Sequence[Rows], index: KeyIndex, linked: Bools | None) -> tuple[None, tuple[int, int]]:
    """Count one range's distinct keys: those in the data but not already counted as `linked`, and those not in it."""
    positions = index.find(distinct(column_of(parts, "key")))
    matched = positions[positions >= 0]
    newly_matched = len(matched) if linked is None else int(np.count_nonzero(~linked[matched]))
    return None, (newly_matched, len(positions) - len(matched))
