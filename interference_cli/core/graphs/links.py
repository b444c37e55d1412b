"""A graph in one process, for simulations and for the statistics that need every edge in every permutation.

A graph is a weighted adjacency matrix L, of shape (units, units). A unit's exposure to the treatments W is
H_i = scale_i * sum_j L_ij W_j, such as the number or the fraction of its neighbours that are treated.

References
----------
Han, Li, Mao and Wu (2022), arXiv:2211.03262, section 3.3, on interference graphs and their exposures.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from interference_cli.core.arrays import Floats, Ints, run_starts
from interference_cli.errors import UsageError
from interference_cli.options import refusals

Csr: TypeAlias = Any
ExposureFunction: TypeAlias = Callable[[Floats, Any], Floats]

MAX_TWO_HOP_PAIRS = 300_000_000  # a larger two-hop graph is refused, because it is built in one process's memory
_FLOAT32_EXACT_INTEGERS = 2**24  # single precision holds every count below this exactly


@dataclass(frozen=True)
class Links:
    """An adjacency matrix L with a zero diagonal. Entry (i, j) is how much j's treatment counts for i.

    Attributes
    ----------
    matrix : shape (units, units), or (units, items) with `shared`
        L itself, or the matrix S of each unit's memberships of groups or items, which may have weights.
    shared
        Whether L is S S' without its diagonal. That form costs one entry per membership, however large a group is.
    symmetric
        Whether L equals its transpose.

    Examples
    --------
    Three units, of which the first two are in one group:

    >>> links = Links(sparse.csr_array([[1.0, 0.0], [1.0, 0.0], [0.0, 1.0]]), shared=True)
    >>> (links @ np.array([1.0, 10.0, 100.0])).tolist()
    [10.0, 1.0, 0.0]
    """

    matrix: Csr
    shared: bool = False
    symmetric: bool = True

    @property
    def units(self) -> int:
        return int(self.matrix.shape[0])

    @cached_property
    def _diagonal(self) -> Floats:
        """The diagonal of S S'."""
        return np.asarray(self.matrix.power(2).sum(axis=1))

    def __matmul__(self, values: Floats) -> Floats:
        """L times values of shape (units,) or (units, vectors)."""
        if not self.shared:
            return np.asarray(self.matrix @ values)
        return np.asarray(self.matrix @ (self.matrix.T @ values) - (values.T * self._diagonal).T)

    @cached_property
    def totals(self) -> Floats:
        """The row sums of L. In an unweighted graph they are the degrees."""
        return self @ np.ones(self.units)

    @cached_property
    def is_binary(self) -> bool:
        return bool((self.matrix.data == 1).all())

    def unweighted(self) -> "Links":
        """The same graph with every weight set to 1."""
        if self.is_binary:
            return self
        ones = np.ones(self.matrix.nnz)
        return replace(
            self, matrix=sparse.csr_array((ones, self.matrix.indices, self.matrix.indptr), self.matrix.shape)
        )

    def between(self, rows: Ints, columns: Ints) -> tuple[Csr, ...]:
        """One or two sparse matrices whose product is L[rows, columns]. The two sets of units must be disjoint."""
        if self.shared:
            return self.matrix[rows], self.matrix[columns].T.tocsr()
        block = self.matrix[rows][:, columns]
        if self.is_binary and len(columns) < _FLOAT32_EXACT_INTEGERS:
            block = block.astype(np.float32)  # which halves the memory traffic of every permutation
        return (block,)


@dataclass(frozen=True)
class Exposure:
    """The map from treatments to exposures, H = diag(scale) L W.

    Attributes
    ----------
    links
        The graph L.
    scale : shape (units,)
        1 / degree for the fraction of treated neighbours, and otherwise 1.
    function
        The user's own map from one stage's treatments and the graph to exposures, which replaces the formula.

    Examples
    --------
    >>> path = links_from_pairs(np.array([0, 1]), np.array([1, 2]), units=3)
    >>> Exposure(path, 1 / path.totals).of(np.array([[True, False, False]])).tolist()
    [[0.0, 0.5, 0.0]]
    """

    links: Links
    scale: Floats
    function: ExposureFunction | None = None

    def of(self, treatment: Floats) -> Floats:
        """The exposures that these treatments give. Both have shape (stages, units)."""
        treatment = treatment.astype(np.float64)
        if self.function is None:
            return np.asarray((self.links @ treatment.T).T * self.scale)
        graph = self.links if self.links.shared else self.links.matrix
        values = [np.asarray(self.function(stage, graph), dtype=np.float64) for stage in treatment]
        if any(stage.shape != self.scale.shape or not np.isfinite(stage).all() for stage in values):
            raise UsageError("bad_callable", "The exposure function must return one finite number per unit.")
        return np.array(values)


def two_hop_pairs(links: Links) -> float:
    """An upper bound on the entries of `two_hop(links)`. Raises an error if that graph cannot be built."""
    if links.shared:
        raise refusals.two_hop_needs_edges()
    pairs = float(np.minimum(links @ links.totals, links.units).sum())
    if pairs > MAX_TWO_HOP_PAIRS:
        raise refusals.too_many_two_hop_pairs(pairs, MAX_TWO_HOP_PAIRS)
    return pairs


def two_hop(links: Links) -> Links:
    """The unweighted graph that links each unit to the other units at the end of a path of two edges."""
    return Links(without_diagonal(links.matrix @ links.matrix), symmetric=links.symmetric).unweighted()


def without_diagonal(matrix: Csr, first_row: int = 0) -> Csr:
    """Removes the self-loops from `matrix`, which holds the rows of a square matrix from `first_row` on."""
    diagonal = sparse.diags_array(matrix.diagonal(first_row), offsets=first_row, shape=matrix.shape)
    result = (matrix - diagonal).tocsr()
    result.eliminate_zeros()
    result.sort_indices()
    return result


def pair_codes(high: Ints, low: Ints) -> Ints:
    """Packs two 32-bit indices into one 64-bit code, so that a single sort orders and deduplicates a graph's edges."""
    codes: Ints = np.left_shift(high, np.uint64(32), dtype=np.uint64, casting="unsafe")
    np.bitwise_or(codes, low, out=codes, dtype=np.uint64, casting="unsafe")  # casts piecemeal, without a copy
    return codes


def distinct_codes(codes: Ints, weights: Floats | None, add_repeats: bool = False) -> tuple[Ints, Floats | None]:
    """The distinct codes in order, and each one's mean weight, or with `add_repeats` its sum. It may sort `codes`."""
    if weights is None:
        codes.sort()
        is_first = run_starts(codes)
        if not is_first.all():
            codes = codes[is_first]
        return codes, None
    order = np.argsort(codes)
    codes, weights = codes.take(order), weights.take(order)
    starts = np.flatnonzero(run_starts(codes))
    if len(starts) == len(codes):
        return codes, weights
    counts = np.diff(starts, append=len(codes))
    # Three or more are added in order of size, so that rounding does not depend on the rows' order.
    repeats = np.flatnonzero(np.repeat(counts > 2, counts))
    weights[repeats] = weights[repeats][np.lexsort((weights[repeats], codes[repeats]))]
    sums = np.add.reduceat(weights, starts)
    return codes.take(starts), sums if add_repeats else sums / counts


def _csr_from_codes(codes: Ints, weights: Floats | None, shape: tuple[int, int]) -> Csr:
    """The sparse matrix with entries at `pair_codes(rows, columns)`. A repeated pair takes its mean weight."""
    codes, weights = distinct_codes(codes, weights)
    index_type = np.int32 if len(codes) < 2**31 else np.int64
    offsets = np.searchsorted(codes, np.arange(shape[0] + 1, dtype=np.uint64) << np.uint64(32)).astype(index_type)
    columns = codes.astype(np.uint32).astype(index_type)
    return sparse.csr_array((np.ones(len(codes)) if weights is None else weights, columns, offsets), shape=shape)


def links_from_pairs(
    sources: Ints, targets: Ints, units: int, weights: Floats | None = None, directed: bool = False
) -> Links:
    """Builds a graph from a list of edges.

    Parameters
    ----------
    sources, targets : shape (edges,)
        Each edge's two ends, as positions from 0 to `units` - 1.
    units
        The number of units, including those without edges.
    weights : shape (edges,)
        None gives every edge a weight of 1.
    directed
        Whether an edge only exposes its source to its target's treatment. Otherwise it works both ways.

    Returns
    -------
    The graph, without self-loops. A repeated edge counts once, with its mean weight.

    Examples
    --------
    >>> links_from_pairs(np.array([0, 1, 2]), np.array([1, 0, 2]), units=3).totals.tolist()
    [1.0, 1.0, 0.0]
    """
    kept = sources != targets
    if not kept.all():
        sources, targets = sources[kept], targets[kept]
        if weights is not None:
            weights = weights[kept]
    codes = pair_codes(sources, targets)
    if not directed:
        codes = np.concatenate([codes, pair_codes(targets, sources)])
        if weights is not None:
            weights = np.tile(weights, 2)
    return Links(_csr_from_codes(codes, weights, (units, units)), symmetric=not directed)
