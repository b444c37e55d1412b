"""A sparse matrix partitioned into blocks of rows, which a runner keeps in memory, on disk or on workers.

A `RowPartition` says where the blocks start, a `Router` sorts edges by their block, and each `Block` is then
built from its own edges.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.graphs.links import Csr, distinct_codes, pair_codes
from interference_cli.scale.batches import Batch, Rows, column_of
from interference_cli.scale.local import Batches, LocalRunner
from interference_cli.scale.parts import Parts
from interference_cli.scale.runner import Held, Runner

BLOCK_ROWS = 2**16  # so that a product's sums stay in the processor's cache
BLOCK_ENTRIES = 2**22  # the most that blocks hold on average, which bounds the memory of one task


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a sparse matrix, in coordinate (COO) form.

    The entries are sorted by column, so a product reads the long vector in order and has random access only to the
    short result. Each row is also added up in the same order, however the matrix is partitioned.

    Attributes
    ----------
    first_row, shape
        Where the block starts in the whole matrix, and its own numbers of rows and columns.
    rows, columns : shape (entries,)
        Each entry's position. Rows are counted from the block's first.
    weights : shape (entries,)
        None if all are 1.

    Examples
    --------
    >>> block = Block.of_rows(sparse.csr_array([[0.0, 2.0, 1.0], [1.0, 0.0, 0.0]]), first_row=0)
    >>> block.times(np.array([[1.0, 10.0, 100.0]])).tolist()
    [[120.0, 1.0]]
    """

    first_row: int
    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    weights: Floats | None

    @classmethod
    def of_codes(
        cls, codes: Ints, weights: Floats | None, first_row: int, shape: tuple[int, int], add_repeats: bool = False
    ) -> "Block":
        """Builds a block from unsorted `pair_codes(columns, rows)`, which it may overwrite.

        A repeated pair counts once, with its mean weight, or with `add_repeats` the sum of its weights.
        """
        codes, weights = distinct_codes(codes, weights, add_repeats)
        rows = codes.astype(_row_type(shape[0]))  # the low bits, which give the right difference by wrapping around
        rows -= np.array(first_row).astype(rows.dtype)
        codes >>= np.uint64(32)
        return cls(first_row, shape, rows, codes.astype(np.int32), weights)

    @classmethod
    def of_rows(cls, matrix: Csr, first_row: int) -> "Block":
        """Builds a block from a SciPy matrix that holds just its rows."""
        entries = matrix.tocsc().tocoo()
        weights = None if (entries.data == 1).all() else entries.data
        return cls(first_row, matrix.shape, entries.row.astype(_row_type(matrix.shape[0])), entries.col, weights)

    @property
    def span(self) -> slice:
        """The block's rows in the whole matrix."""
        return slice(self.first_row, self.first_row + self.shape[0])

    def row_counts(self) -> Ints:
        """How many entries each row has."""
        return np.bincount(self.rows, minlength=self.shape[0])

    def row_sums(self, power: int) -> Floats:
        """Each row's sum of its weights raised to `power`."""
        weights = None if self.weights is None or power == 0 else self.weights**power
        return np.asarray(np.bincount(self.rows, weights, self.shape[0]), dtype=np.float64)

    def matrix(self, power: int = 1) -> Csr:
        """The block as SciPy's COO matrix, with each weight raised to `power`."""
        size = len(self.rows)
        # Filled in afterwards, since the constructor would check every index again.
        matrix = sparse.coo_array(self.shape)
        matrix.coords = self.rows.astype(np.int32), self.columns.astype(np.int32, copy=False)
        if self.weights is None or power == 0:
            matrix.data = _ones(size)
        elif power == 1:
            matrix.data = self.weights
        else:
            matrix.data = self.weights**power
        matrix.has_canonical_format = False
        return matrix

    def times(self, vectors: Floats, power: int = 1) -> Floats:
        """Multiplies each of `vectors`, of shape (vectors, columns), by the block. The result is (vectors, rows)."""
        matrix = self.matrix(power)
        # One vector at a time is faster than all together, because its sums fit in the cache.
        products = np.empty((len(vectors), self.shape[0]))
        for product, vector in zip(products, vectors, strict=True):
            product[:] = matrix @ vector
        return products


def _row_type(rows: int) -> type[np.integer]:
    return np.uint16 if rows <= 2**16 else np.int32


def _ones(size: int) -> Floats:
    """An array of ones that must not be changed. Blocks of a usual size share one, to save filling it each time."""
    if size > 2 * BLOCK_ENTRIES:
        return np.ones(size)
    return _cached_ones(size.bit_length())[:size]


@cache
def _cached_ones(bits: int) -> Floats:
    return np.ones(2**bits)


def stacked(blocks: Sequence[Block], power: int = 1) -> Csr:
    """The blocks as one matrix."""
    return sparse.vstack([block.matrix(power).tocsr() for block in blocks], format="csr")


@dataclass(frozen=True)
class RowPartition:
    """The partition of a graph's rows, one per unit, into blocks.

    Attributes
    ----------
    bounds : shape (blocks + 1,)
        Each block's first row, and then the number of units.
    shards
        The number of shards. Each has the same number of blocks, and no block crosses from one to the next.

    Examples
    --------
    >>> RowPartition.of([100_000, 80_000], entries=1000).spans
    [(0, 50000), (50000, 100000), (100000, 140000), (140000, 180000)]
    """

    bounds: Ints
    shards: int

    @classmethod
    def of(cls, shard_sizes: Sequence[int], entries: int) -> "RowPartition":
        """The coarsest partition that respects `BLOCK_ROWS` and `BLOCK_ENTRIES`, for a matrix of so many entries."""
        needed_for_rows = math.ceil(max(shard_sizes) / BLOCK_ROWS)
        needed_for_entries = math.ceil(entries / (len(shard_sizes) * BLOCK_ENTRIES))
        per_shard = max(1, needed_for_rows, needed_for_entries)
        shard_starts = np.cumsum(shard_sizes) - shard_sizes
        starts = [
            start + size * np.arange(per_shard) // per_shard
            for start, size in zip(shard_starts, shard_sizes, strict=True)
        ]
        return cls(np.append(starts, sum(shard_sizes)), len(shard_sizes))

    @property
    def units(self) -> int:
        return int(self.bounds[-1])

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Each block's start and stop."""
        return list(pairwise(self.bounds.tolist()))

    @cached_property
    def shard_bounds(self) -> Ints:
        """Each shard's first row, and then the number of units."""
        return self.bounds[:: (len(self.bounds) - 1) // self.shards]

    def as_single_shard(self) -> "RowPartition":
        return replace(self, shards=1)

    def blocks_of(self, runner: Runner, matrix: Held[Csr]) -> Parts[Block]:
        """Splits a matrix that is in one piece into blocks."""
        return Parts.of(runner, self.spans).then(_slice_block, matrix).kept()

    def assemble_blocks(
        self, runner: LocalRunner, batches: Batches, columns: int, add_repeats: bool = False
    ) -> Parts[Block]:
        """Builds the blocks of a matrix with so many `columns` from a `Router`'s batches. It empties `batches`."""
        calls = [(start, (stop - start, columns), add_repeats) for start, stop in self.spans]
        ranges = [range(number, number + 1) for number in range(len(calls))]
        blocks, _ = runner.regroup(batches, ranges, _assemble_block, calls, "Building the graph")
        return Parts(runner, blocks)


def _slice_block(span: tuple[int, int], matrix: Csr) -> Block:
    start, stop = span
    is_whole = span == (0, matrix.shape[0])  # slicing would copy it
    return Block.of_rows(matrix if is_whole else matrix[start:stop], start)


@dataclass(frozen=True)
class Router:
    """Sorts a matrix's entries into batches with a bucket per block, for `RowPartition` to build the blocks from."""

    block_of: Ints  # (units,): the number of the block that holds each row
    blocks: int

    @classmethod
    def of(cls, partition: RowPartition) -> "Router":
        blocks = len(partition.bounds) - 1
        return cls(
            np.repeat(np.arange(blocks, dtype=np.min_scalar_type(blocks - 1)), np.diff(partition.bounds)), blocks
        )

    def both_ways(self, first: Ints, second: Ints, weights: Floats | None) -> Batch:
        """The batch of these undirected edges, each of which gives the entries (i, j) and (j, i)."""
        if weights is not None:
            weights = np.tile(weights, 2)
        return self.batch(np.concatenate([first, second]), np.concatenate([second, first]), weights)

    def batch(self, rows: Ints, columns: Ints, weights: Floats | None = None) -> Batch:
        """The batch of these entries. Each argument has shape (entries,)."""
        entries = {"code": pair_codes(columns, rows)}
        if weights is not None:
            entries["weight"] = weights
        return Batch.by_bucket(Rows(entries, None), self.block_of.take(rows), self.blocks)


def _assemble_block(
    parts: Sequence[Rows], first_row: int, shape: tuple[int, int], add_repeats: bool
) -> tuple[Block, None]:
    weights = column_of(parts, "weight") if "weight" in parts[0].columns else None
    return Block.of_codes(column_of(parts, "code"), weights, first_row, shape, add_repeats), None
