"""Graphs and exposures for ramps that are split into shards: the counterparts of `Links` and `Exposure` in `links`.

L is the adjacency matrix, and F = diag(scale) L the matrix of exposure weights, so that the exposures are H = F W.
Products take and return `Parts`, which hold an array of shape (vectors, units) for each shard.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from operator import attrgetter

import numpy as np

from interference_cli.core.arrays import Bools, Floats, splitmix64
from interference_cli.core.data.shards import Shards
from interference_cli.core.graphs.blocks import Block, RowPartition, stacked
from interference_cli.core.graphs.links import Csr, Exposure, ExposureFunction, Links, two_hop, two_hop_pairs
from interference_cli.options import refusals
from interference_cli.scale.parts import Parts, side_by_side
from interference_cli.scale.runner import Held, Runner

# The peak memory of a graph in one process, as measured while it is joined and a test slices out its focal rows.
_WHOLE_BYTES_PER_EDGE = 80
_WHOLE_BYTES_PER_WEIGHTED_EDGE = 130
_BYTES_PER_TWO_HOP_ENTRY = 30
_EXACT_BITS = 53  # a float holds every integer of this many bits
_VECTOR_CELLS = 2**25  # a product takes its vectors in groups of at most this many values, to bound its memory


@dataclass(frozen=True)
class ShardedLinks:
    """An adjacency matrix L in blocks of rows. A product needs the whole vector, but only one block at a time.

    Attributes
    ----------
    partition
        The partition of the rows.
    forward, backward
        The blocks of the stored matrix and of its transpose. An undirected graph uses the same object for both.
    shared
        Whether the stored matrix is that of memberships, of shape (units, items), as in `Links`.
    power
        The weights are raised to this power when they are used, so that variants of a graph share its blocks. In the
        `shared` form they are the memberships' weights, so `squared` lacks the products between a pair's items.

    Examples
    --------
    A directed graph in which unit 0 is exposed to unit 1:

    >>> from interference_cli.core.graphs.links import links_from_pairs
    >>> from interference_cli.scale.local import LocalRunner
    >>> runner = LocalRunner()
    >>> edge = runner.hold(links_from_pairs, np.array([0]), np.array([1]), 2, None, True)
    >>> links = ShardedLinks.of(runner, edge, shard_sizes=[1, 1])
    >>> links.times(links.ones, 1).joined().open().tolist()
    [[1.0, 0.0]]
    """

    partition: RowPartition
    forward: Parts[Block]
    backward: Parts[Block]
    shared: bool = False
    power: int = 1

    @classmethod
    def of(cls, runner: Runner, links: Held[Links], shard_sizes: Sequence[int]) -> "ShardedLinks":
        """Splits a graph that is in one piece into blocks, for shards of these sizes."""
        entries, shared, symmetric = runner.call(attrgetter("matrix.nnz", "shared", "symmetric"), links)
        partition = RowPartition.of(shard_sizes, entries)
        matrix = runner.hold(attrgetter("matrix"), links)
        forward = partition.blocks_of(runner, matrix)
        if shared:
            return cls(partition, forward, Parts(runner, [runner.hold(_items_block, matrix)]), shared=True)
        if symmetric:
            return cls(partition, forward, forward)
        return cls(partition, forward, partition.blocks_of(runner, runner.hold(_transposed, matrix)))

    @property
    def runner(self) -> Runner:
        return self.forward.runner

    @property
    def symmetric(self) -> bool:
        return self.shared or self.forward is self.backward

    @cached_property
    def entries(self) -> list[int]:
        """The number of entries in each block of the stored matrix."""
        return self.forward.fetch(_entry_count)

    @property
    def edge_count(self) -> int:
        """The number of edges, an undirected one once. Pairs that are not listed count once per shared item."""
        entries = round(self.unweighted().totals.total(np.sum)) if self.shared else sum(self.entries)
        return entries // 2 if self.symmetric else entries

    @cached_property
    def max_weight(self) -> float | None:
        """The largest weight, or None if all are ones."""
        if self.power == 0:
            return None
        block_maxima = [weight for weight in self.forward.fetch(_max_weight) if weight is not None]
        return max(block_maxima) ** self.power if block_maxima else None

    def unweighted(self) -> "ShardedLinks":
        """The same graph with every stored weight set to 1."""
        return self if self.max_weight is None else replace(self, power=0)

    def squared(self) -> "ShardedLinks":
        """The same graph with every stored weight squared."""
        return self if self.max_weight is None else replace(self, power=2 * self.power)

    def times(self, values: Parts[Floats], vectors: int) -> Parts[Floats]:
        """Computes L v: for each unit, the weighted sum of its neighbours' values.

        Parameters
        ----------
        values : shape (vectors, units) in each shard
        vectors
            How many vectors there are.

        Returns
        -------
        The products, in the same shape. They are computed lazily, so call `kept` on them to use them twice.
        """
        return self._product(self.forward, values, vectors)

    def transpose_times(self, values: Parts[Floats], vectors: int) -> Parts[Floats]:
        """Computes L' v, as `times` does L v: for each unit, the weighted sum over the units that are exposed to it."""
        return self._product(self.forward if self.shared else self.backward, values, vectors)

    def times_and_transpose_times(self, values: Parts[Floats]) -> Parts[Floats]:
        """Computes L u and L' v for the two vectors u and v in `values`. A symmetric graph needs only one pass."""
        if self.symmetric:
            return self.times(values, 2)
        first, second = values.then(_slice_rows, 0, 1), values.then(_slice_rows, 1, 2)
        return self.times(first, 1).then(_stack_rows, self.transpose_times(second, 1))

    def times_flags(self, flags: Parts[Bools], vectors: int) -> Parts[Floats]:
        """Computes L v, as `times` does, for Boolean vectors.

        Without weights the sums are small counts, so several vectors share one product, as the digits of one number.
        """
        if self.shared or self.max_weight is not None:
            return self.times(flags.then(np.asarray, np.float64), vectors)
        bits = int(max(self.totals.fetch(_largest))).bit_length() or 1
        packed = math.ceil(vectors / (_EXACT_BITS // bits))
        return self.times(flags.then(_as_digits, bits, packed), packed).then(_digits_of, bits, vectors)

    @cached_property
    def totals(self) -> Parts[Floats]:
        """The row sums of L, with shape (1, units) in each shard."""
        return self.times(self.ones, 1).kept()

    @property
    def ones(self) -> Parts[Floats]:
        """A vector of ones, with shape (1, units) in each shard."""
        return Parts.of(self.runner, [(1, size) for size in np.diff(self.partition.shard_bounds).tolist()]).then(
            np.ones
        )

    def random_signs(self, numbers: Sequence[int]) -> Parts[Floats]:
        """The vectors with these numbers in a fixed sequence of random signs: (vectors, units) in each shard.

        They are hashes of the units' positions, so they do not depend on how the graph is partitioned.
        """
        return Parts.of(self.runner, pairwise(self.partition.shard_bounds.tolist())).then(_signs, tuple(numbers))

    def whole(self, cause: str) -> Held[Links]:
        """Joins the blocks in one process. If memory is short, the error names `cause` as what needed that."""
        edges = sum(self.entries) / (2 if self.symmetric else 1)
        self.runner.require_memory(whole_graph_bytes(edges, self.max_weight is not None), cause)
        return self.runner.hold(_whole_links, list(self.forward.held), self.power, self.shared, self.symmetric)

    def _product(self, blocks: Parts[Block], values: Parts[Floats], vectors: int) -> Parts[Floats]:
        """Joins the shards' values, multiplies them by each block, and splits the results into shards again."""
        group_size = max(1, _VECTOR_CELLS // self.partition.units)
        if vectors > group_size:
            values = values.kept()
            groups = (values.then(_slice_rows, start, start + group_size) for start in range(0, vectors, group_size))
            first, *rest = (self._product(blocks, group, group_size).kept() for group in groups)
            return first.then(_stack_rows, *rest)
        joined = values.joined()
        if self.shared:
            item_sums = self.backward.then(Block.times, joined, self.power).joined()
            by_block = blocks.then(_membership_product, item_sums, joined, self.power)
        else:
            by_block = blocks.then(Block.times, joined, self.power)
        return by_block.merged(self.partition.shards, side_by_side)


def whole_graph_bytes(edges: float, weighted: bool) -> float:
    """The memory that a test needs for a graph that it holds in one process."""
    return edges * (_WHOLE_BYTES_PER_WEIGHTED_EDGE if weighted else _WHOLE_BYTES_PER_EDGE)


def _transposed(matrix: Csr) -> Csr:
    return matrix.T.tocsr()


def _items_block(memberships: Csr) -> Block:
    return Block.of_rows(memberships.T, 0)


def _entry_count(block: Block) -> int:
    return len(block.rows)


def _max_weight(block: Block) -> float | None:
    return None if block.weights is None else float(block.weights.max(initial=0))


def _whole_links(blocks: Sequence[Block], power: int, shared: bool, symmetric: bool) -> Links:
    return Links(stacked(blocks, power), shared, symmetric)


def _signs(span: tuple[int, int], numbers: Sequence[int]) -> Floats:
    hashes = splitmix64(np.arange(*span))
    return np.array([np.where(splitmix64(hashes + np.uint64(number)) & np.uint64(1), 1.0, -1.0) for number in numbers])


def _largest(values: Floats) -> float:
    return float(values.max(initial=0))


def _as_digits(flags: Bools, bits: int, packed: int) -> Floats:
    """Packs the rows of `flags` into `packed` rows of numbers in base 2^bits, by dealing them out in turn."""
    numbers = np.zeros((packed, flags.shape[1]))
    for index, row in enumerate(flags):
        numbers[index % packed] += row * 2.0 ** (bits * (index // packed))
    return numbers


def _digits_of(numbers: Floats, bits: int, vectors: int) -> Floats:
    """The inverse of `_as_digits`, for digits of any size."""
    words, packed = numbers.astype(np.int64), len(numbers)
    digits = np.empty((vectors, numbers.shape[1]))
    for index in range(vectors):
        digits[index] = words[index % packed] >> bits * (index // packed) & 2**bits - 1
    return digits


def _slice_rows(values: Floats, start: int, stop: int) -> Floats:
    return values[start:stop]


def _stack_rows(*parts: Floats) -> Floats:
    return np.vstack(parts)


def _membership_product(block: Block, item_sums: Floats, vectors: Floats, power: int) -> Floats:
    """The block's rows of S S' v, from `item_sums` = S' v, minus what each unit added to its own items' sums."""
    return np.asarray(block.times(item_sums, power) - block.row_sums(2 * power) * vectors[:, block.span])


@dataclass(frozen=True)
class ExposureWeights:
    """Summaries of one shard's rows of the exposure weights F. Each has shape (units,).

    Attributes
    ----------
    degree
        The number of neighbours. In a graph from events it is Kish's effective number, (sum L)^2 / sum L^2, to which
        the many slight neighbours of a popular item add little.
    scale
        The factor in F = diag(scale) L.
    full_exposure
        The row's sum, which is the unit's exposure when everyone is treated.
    sum_of_squares
        The row's sum of squares. Times p (1 - p), it is the exposure's variance when a share p is treated.
    """

    degree: Floats
    scale: Floats
    full_exposure: Floats
    sum_of_squares: Floats


@dataclass(frozen=True)
class ShardedExposure:
    """The map from treatments to exposures, on a graph in blocks.

    Attributes
    ----------
    neighbours
        The graph as it was given, without its weights.
    links
        The matrix L that the exposure sums over: that graph with or without weights, or its two-hop graph.
    weights
        Each shard's summaries of the exposure weights.
    function
        The user's own exposure function, which replaces H = F W.
    held_out
        For a graph from events, the count-weighted links of the events that it was not built from.
    """

    neighbours: ShardedLinks
    links: ShardedLinks
    weights: Parts[ExposureWeights]
    function: ExposureFunction | None = None
    held_out: ShardedLinks | None = None

    @classmethod
    def on(
        cls, links: ShardedLinks, kind: str | ExposureFunction, held_out: ShardedLinks | None = None
    ) -> "ShardedExposure":
        """Defines an exposure on a graph. `kind` is "fraction", "count", "weighted", "two-hop" or a function.

        A graph with `held_out` links is one from events, and its fraction is weighted by their counts.
        """
        is_from_events = held_out is not None
        neighbours = links.unweighted()
        function = kind if callable(kind) else None
        if kind == "two-hop":
            links = _two_hop_links(neighbours)
        elif kind == "count" or (kind == "fraction" and not is_from_events):
            links = neighbours
        # For a function, only the designed split uses the scale: a fraction is the best guess at what it does.
        is_fraction = kind == "fraction" or function is not None
        degree, squares = neighbours.totals, links.squared().totals
        if is_from_events and kind != "two-hop":
            degree = degree.then(_effective_degree, links.totals, squares)
        weights = degree.then(_exposure_weights, links.totals, squares, is_fraction).kept()
        return cls(neighbours, links, weights, function, held_out)

    @cached_property
    def has_edges(self) -> bool:
        return any(self.weights.fetch(_has_edges))

    @property
    def degree(self) -> Parts[Floats]:
        """Each unit's number of neighbours."""
        return self.weights.then(attrgetter("degree"))

    def for_shards(self, shards: Shards) -> "ShardedExposure":
        """The same exposure laid out for `shards`: either those that it was built for, or all of them joined in one."""
        if shards.count == self.links.partition.shards:
            return self
        weights = self.weights.merged(1, _joined_weights).kept()
        held_out = self.held_out and _in_one_shard(self.held_out)
        return ShardedExposure(
            _in_one_shard(self.neighbours), _in_one_shard(self.links), weights, self.function, held_out
        )

    def whole(self, cause: str) -> Held[Exposure]:
        """The exposure in one process, as in `ShardedLinks.whole`. It must be laid out for a single shard."""
        return self.links.runner.hold(_whole_exposure, self.links.whole(cause), *self.weights.held, self.function)

    def compute(self, treatments: Parts[Floats], stages: int) -> Parts[Floats]:
        """Computes the exposures that these treatments give. Both have shape (stages, units) in each shard."""
        if self.function is not None:
            return treatments.then(_custom_exposures, self.whole("a custom exposure")).kept()
        return self.links.times(treatments.then(np.asarray, np.float64), stages).then(_scaled, self.weights).kept()

    def observed(self, treated: Parts[Bools], stages: int) -> Parts[Floats]:
        """Does the work of `compute` for Boolean treatments, in fewer products."""
        if self.function is not None:
            return self.compute(treated, stages)
        return self.links.times_flags(treated, stages).then(_scaled, self.weights).kept()


def _in_one_shard(links: ShardedLinks) -> ShardedLinks:
    return replace(links, partition=links.partition.as_single_shard())


def _effective_degree(degree: Floats, totals: Floats, squares: Floats) -> Floats:
    """Kish's effective number of neighbours. It is at most their number, whatever rounding did to `squares`."""
    return np.asarray(np.minimum(degree, np.divide(totals**2, squares, out=degree.copy(), where=squares > 0)))


def _two_hop_links(neighbours: ShardedLinks) -> ShardedLinks:
    """Builds the two-hop graph in one process, if there is room, and splits it into blocks again."""
    runner = neighbours.runner
    whole = neighbours.whole(refusals.TWO_HOP)
    runner.require_memory(_BYTES_PER_TWO_HOP_ENTRY * runner.call(two_hop_pairs, whole), refusals.TWO_HOP)
    return ShardedLinks.of(runner, runner.hold(two_hop, whole), np.diff(neighbours.partition.shard_bounds).tolist())


def _exposure_weights(degree: Floats, totals: Floats, squares: Floats, is_fraction: bool) -> ExposureWeights:
    """Summarises F from the degrees and the row sums of L and of its squared weights, each of shape (1, units)."""
    scale = 1 / np.where(totals[0] > 0, totals[0], 1) if is_fraction else np.ones(totals.shape[1])
    return ExposureWeights(degree[0], scale, totals[0] * scale, squares[0] * scale**2)


def _has_edges(weights: ExposureWeights) -> bool:
    return bool(weights.degree.any())


def _joined_weights(parts: Sequence[ExposureWeights]) -> ExposureWeights:
    return ExposureWeights(
        *(side_by_side([getattr(part, field.name) for part in parts]) for field in fields(ExposureWeights))
    )


def _whole_exposure(links: Links, weights: ExposureWeights, function: ExposureFunction | None) -> Exposure:
    return Exposure(links, weights.scale, function)


def _custom_exposures(treatments: Floats, exposure: Exposure) -> Floats:
    return exposure.of(treatments)


def _scaled(sums: Floats, weights: ExposureWeights) -> Floats:
    return np.asarray(sums * weights.scale)
