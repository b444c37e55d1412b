"""Graphs from events, in which units are linked by the items that they touch or the peers that they name.

With n_is the number of unit i's events with item or peer s, and N_s its sum over the ramp's units,

    peers: L_ij = n_ij + n_ji, or n_ij alone if directed,        items: L_ij = sum_s n_is n_js / N_s.

The events come from logs, as `EventLinks`, or already counted from the edge list that `prepare` writes.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from interference_cli.core.arrays import Ints
from interference_cli.core.data.shards import Shards
from interference_cli.core.data.summaries import GraphSummary
from interference_cli.core.graphs.blocks import Router, RowPartition
from interference_cli.core.graphs.markets import membership_batch, membership_links
from interference_cli.core.graphs.sharded import ShardedLinks
from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.graph.placing import NodeIndex
from interference_cli.ingest.graph.rows import EdgeRows
from interference_cli.ingest.graph.spec import LinkKind
from interference_cli.ingest.values.ids import KeyIndex
from interference_cli.scale.batches import Batch, Rows, SpilledBatch
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.runner import Held
from interference_cli.text import counted


class Span(NamedTuple):
    """The times from `start` up to but not including `stop`, in seconds since 1970."""

    start: int
    stop: int


@dataclass(frozen=True)
class EventLinks:
    """Every event of the logs that has an item, or a peer. Any number of graphs can be built from them.

    Attributes
    ----------
    source, column, kind
        The events' name, the column that links them, and what that column holds.
    pieces
        The events' "source" (the unit's key), "target" and "time", with all of a unit's events in one piece.
    ramp
        From the first treatment to the end of the logs.
    unlinked_events
        How many other events there are: those with a null, and those of tables that lack the column.
    """

    source: str
    column: str
    kind: LinkKind
    pieces: list[Held[Rows]]
    ramp: Span
    unlinked_events: int

    @property
    def name(self) -> str:
        return f"{'shared' if self.kind == 'item' else 'peers in'} {self.column}"

    @property
    def before_ramp(self) -> Span:
        return Span(0, self.ramp.start)

    def counts_in(self, span: Span, runner: LocalRunner) -> EdgeRows:
        """The distinct pairs of the events in the span, each weighted by its number of events."""
        calls = [(piece, span) for piece in self.pieces]
        (batches,), pairs = runner.scatter(_count_pairs, calls, 1, "Counting links")
        return EdgeRows(batches, sum(pairs), Counter())


def _count_pairs(events: Rows, span: Span) -> tuple[list[list[Batch]], int]:
    frame = pl.DataFrame(events.columns).filter(pl.col("time").is_between(*span, closed="left"))
    pairs = frame.group_by("source", "target").agg(weight=pl.len().cast(pl.Float64))
    return [[Batch.unordered(Rows({name: pairs[name].to_numpy() for name in pairs.columns}, None))]], pairs.height


@dataclass(frozen=True)
class EventGraph:
    """The links from one span of events, those from a held-out span, and an account of both."""

    links: ShardedLinks
    held_out: ShardedLinks
    summary: GraphSummary
    notices: list[Notice]


def links_in_span(
    events: EventLinks, span: Span, shards: Shards, runner: LocalRunner, directed: bool = False
) -> ShardedLinks:
    """Build the count-weighted graph of the events in a span of time.

    Parameters
    ----------
    events, span
        The events, which can be used again afterwards, and the times to take.
    shards, runner
        The units to link, and where the graph is built. Other units' events are left out.
    directed
        Whether an event exposes only its unit to its peer. It has no effect on items.

    Returns
    -------
    The matrix L of the module's formulas. For items it is in the `shared` form.
    """
    nodes = NodeIndex.of(runner, shards)
    return _counted_links(events.counts_in(span, runner), events.kind, nodes, shards.sizes, directed)[0]


def logged_graph(
    events: EventLinks, span: Span, held_out: Span, nodes: NodeIndex, shards: Shards, directed: bool
) -> EventGraph:
    """Build the graph of the events in `span`, with those in `held_out` to calibrate it."""
    rows, later_rows = (events.counts_in(times, nodes.runner) for times in (span, held_out))
    if not rows.count:
        raise InputError(
            "no_history",
            f"{events.source}: no event before the ramp has a value of {events.column!r}, and later ones cannot make "
            "the graph, because treatment may have changed them. Export the four weeks before the ramp too.",
        )
    return event_graph(events.name, events.kind, rows, later_rows, nodes, shards, directed, events.unlinked_events)


def event_graph(
    name: str,
    kind: LinkKind,
    rows: EdgeRows,
    held_out_rows: EdgeRows,
    nodes: NodeIndex,
    shards: Shards,
    directed: bool,
    unlinked_events: int = 0,
) -> EventGraph:
    """Build a graph and its held-out links from rows whose weights are numbers of events."""
    links, counts = _counted_links(rows, kind, nodes, shards.sizes, directed)
    neighbours = links.unweighted()
    linked_units = int(neighbours.totals.total(np.count_nonzero))
    if not linked_units and nodes.cluster_of is None:  # clusters may well hold all of their units' links
        fix = "units share its values" if kind == "item" else "it spells ids as the units' own column does"
        raise InputError(
            "graph_disjoint",
            f"Graph {name}: none of its {counted(counts['events'], 'event')} before the ramp links two units of the "
            f"data. Check that {fix}, and export four weeks of events from before the ramp.",
        )
    held_out, later_counts = _counted_links(held_out_rows, kind, nodes, shards.sizes, directed)
    summary = GraphSummary(
        name=name,
        nodes=shards.units,
        matched_nodes=linked_units,
        edges=neighbours.edge_count,
        rows=counts["events"],
        self_loops=counts["self_links"],
        unmatched_rows=counts["unknown_units"] + counts["unknown_peers"],
        held_out_rows=later_counts["events"],
        share_without_history=1 - linked_units / shards.units,
    )
    counts.update(later_counts, unlinked=unlinked_events)
    reasons = (
        ("unlinked", "unlinked_events", f"with no {kind}"),
        ("unknown_units", "unmatched_edges", "of units that are not in the data"),
        ("unknown_peers", "unknown_peers", "whose peer is not a unit of the data"),
        (
            "self_links",
            "self_links",
            "whose peer is in the same cluster" if nodes.cluster_of else "whose peer is the unit itself",
        ),
    )
    notices = [
        Notice(code, f"Graph {name} leaves out {counted(counts[key], 'event')} {why}.", rows_left_out=counts[key])
        for key, code, why in reasons
        if counts[key]
    ]
    return EventGraph(links, held_out, summary, notices)


def _counted_links(
    rows: EdgeRows, kind: LinkKind, nodes: NodeIndex, shard_sizes: Sequence[int], directed: bool
) -> tuple[ShardedLinks, Counter[str]]:
    """The graph, and the number of "events" in all and of those left out for each reason."""
    runner = nodes.runner
    partition = RowPartition.of(shard_sizes, rows.count if kind == "item" or directed else 2 * rows.count)
    router = runner.hold(Router.of, partition)
    calls = [(held, nodes.index, nodes.cluster_of, router, kind, directed) for held in rows.batches]
    (forward, backward), by_call = runner.scatter(_route_counts, calls, 2, "Matching events")
    counts = sum(by_call, Counter[str]())
    if kind == "item":
        return membership_links(runner, partition, forward, rows.count), counts
    blocks = partition.assemble_blocks(runner, forward, partition.units, add_repeats=True)
    if not directed:
        return ShardedLinks(partition, blocks, blocks), counts
    transposed = partition.assemble_blocks(runner, backward, partition.units, add_repeats=True)
    return ShardedLinks(partition, blocks, transposed), counts


def _route_counts(
    batches: Sequence[Batch | SpilledBatch],
    index: KeyIndex,
    cluster_of: Ints | None,
    router: Router,
    kind: LinkKind,
    directed: bool,
) -> tuple[tuple[list[Batch], list[Batch]], Counter[str]]:
    """Turn keys into unit positions, and route the entries of the matrix and, if it is directed, of its transpose."""

    def positions(keys: Ints) -> Ints:
        found = index.find(keys)
        return found if cluster_of is None else np.where(found < 0, -1, cluster_of.take(found))

    forward, backward = [], []
    counts: Counter[str] = Counter()
    for batch in batches:
        columns = batch.within(range(1)).columns
        sources, targets, weights = positions(columns["source"]), columns["target"], columns["weight"]
        exclusions = {"unknown_units": sources < 0}  # an event is counted under the first that applies
        if kind == "peer":
            targets = positions(targets)
            exclusions.update(unknown_peers=targets < 0, self_links=sources == targets)
        kept = weights > 0
        counts["events"] += round(weights.sum())
        for reason, excluded in exclusions.items():
            counts[reason] += round(weights.sum(where=kept & excluded))
            kept &= ~excluded
        sources, targets, weights = sources[kept], targets[kept], weights[kept]
        if kind == "item":
            forward.append(membership_batch(sources, targets, weights))
        elif directed:
            forward.append(router.batch(sources, targets, weights))
            backward.append(router.batch(targets, sources, weights))
        else:
            forward.append(router.both_ways(sources, targets, weights))
    return (forward, backward), counts
