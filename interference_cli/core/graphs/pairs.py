"""A sample of the pairs of units that are each other's neighbours, to estimate sums of L_ij L_ji f(i, j)."""

from dataclasses import dataclass

import numpy as np

from interference_cli.core.arrays import Floats, Ints, cache_windows
from interference_cli.core.graphs.blocks import Block
from interference_cli.core.graphs.links import pair_codes
from interference_cli.core.graphs.sharded import ShardedLinks
from interference_cli.scale.parts import Parts, side_by_side

MAX_PAIRS = 500_000  # a graph with more entries is sampled down to about this many, which one process then holds
# Large odd multipliers for the hash that samples pairs. A hash picks the same pairs however the graph is partitioned.
_ROW_FACTOR, _COLUMN_FACTOR = np.uint32(0x9E3779B1), np.uint32(0x85EBCA77)


@dataclass(frozen=True)
class MutualPairs:
    """Ordered pairs (i, j) for which both L_ij and L_ji are edges."""

    units: Parts[Ints]  # the positions, in each shard, of the units whose values are fetched
    first_ends: Ints  # (pairs,): i, as a position among all the fetched units
    second_ends: Ints  # (pairs,): j, likewise
    weights: Floats  # (pairs,): L_ij L_ji, divided by the probability of being sampled

    @classmethod
    def of(cls, links: ShardedLinks) -> "MutualPairs":
        """All such pairs of a graph whose edges are listed or, past `MAX_PAIRS`, a sample of them."""
        rate = min(1.0, MAX_PAIRS / max(sum(links.entries), 1))
        transposed = None if links.symmetric else links.backward
        by_block = links.forward.fetch(_mutual_entries, transposed, rate, links.power)
        codes, weights = (np.concatenate(part) for part in zip(*by_block, strict=True))
        order = np.argsort(codes)  # so that sums do not depend on where the blocks were cut
        ends = np.concatenate([codes[order].astype(np.uint32), codes[order] >> np.uint64(32)]).astype(np.intp)
        if links.partition.units <= len(ends):  # most units are in a pair, so it is simpler to fetch them all
            units = np.arange(links.partition.units)
        else:
            units, ends = np.unique(ends, return_inverse=True)
        shard_starts = links.partition.shard_bounds[:-1]
        by_shard = np.split(units, np.searchsorted(units, shard_starts[1:]))
        positions = (shard_units - start for shard_units, start in zip(by_shard, shard_starts, strict=True))
        return cls(Parts.of(links.runner, positions), ends[: len(codes)], ends[len(codes) :], weights[order] / rate)

    def values_at_ends(self, values: Parts[Floats]) -> tuple[Floats, Floats]:
        """The values of i and of j, each with shape (vectors, pairs), from values of shape (vectors, units)."""
        fetched = side_by_side(values.fetch(np.take, self.units, 1))
        return fetched.take(self.first_ends, axis=1), fetched.take(self.second_ends, axis=1)


def _mutual_entries(block: Block, transposed: Block | None, rate: float, power: int) -> tuple[Ints, Floats]:
    """The codes of a block's sampled pairs, and their L_ij L_ji. `transposed` is None for a symmetric graph."""
    codes, weights = _sampled_entries(block, rate, power)
    if transposed is None:
        return codes, weights**2
    reverse_codes, reverse_weights = _sampled_entries(transposed, rate, power)
    codes, indices, reverse_indices = np.intersect1d(codes, reverse_codes, assume_unique=True, return_indices=True)
    return codes, weights[indices] * reverse_weights[reverse_indices]


def _sampled_entries(block: Block, rate: float, power: int) -> tuple[Ints, Floats]:
    """The codes and weights of the entries whose hash falls in the lowest `rate` of its range."""
    is_sampled = np.empty(len(block.rows), dtype=bool)
    for window in cache_windows(len(is_sampled)):
        hashes = (block.rows[window].astype(np.uint32) + np.uint32(block.first_row)) * _ROW_FACTOR
        hashes += block.columns[window].astype(np.uint32) * _COLUMN_FACTOR
        is_sampled[window] = hashes <= np.uint32(rate * (2**32 - 1))
    sampled = np.flatnonzero(is_sampled)
    weights = np.ones(len(sampled)) if block.weights is None else block.weights[sampled] ** power
    return pair_codes(block.columns[sampled], block.rows[sampled].astype(np.int64) + block.first_row), weights
