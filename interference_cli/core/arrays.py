"""Array type aliases, seeded random streams, and small helpers for grouping and least squares.

Variables are rows, and units run along the last axis. "Dense codes" are group labels numbered 0, 1, 2, ...
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names tell readers the element type; widths vary with the data, so the checker is not told.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

# Variation below this share of a value's size is what rounding alone can leave behind.
ROUNDING = 64 * float(np.finfo(np.float64).eps)
# An eigenvalue of a correlation matrix up to this size means that the variables are collinear.
_COLLINEAR_EIGENVALUE = 1e-9
# A regressor counts as constant if its centred sum of squares is within this factor of what rounding can leave.
_CONSTANT_MARGIN = 1e4
_WINDOW = 2**16  # values; with fewer, threads spend their time waiting for the interpreter's lock


class Stream(IntEnum):
    """The uses of randomness. Each has its own stream, so that adding one never shifts another."""

    MATCHING = 1
    TIME = 2
    ROLE = 3
    SPLIT = 4
    AUXILIARY = 5
    REPEAT = 6
    SENSITIVITY = 7
    SIMULATION = 8
    NEIGHBOURS = 9
    UNSEEN_ARMS = 10
    CLUSTERS = 11


def generator(seed: int, stream: Stream, *block: int) -> np.random.Generator:
    """Create the random generator for one block of work, the same whichever thread or process asks for it.

    Parameters
    ----------
    seed, stream
        The run's seed, and what the numbers are for.
    *block
        Integers that identify the block, such as a shard's number.

    Returns
    -------
    A generator that is independent of those for other arguments.

    Examples
    --------
    >>> generator(7, Stream.TIME, 0).random() == generator(7, Stream.TIME, 0).random()
    True
    """
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(int(stream), *block))))


@dataclass(frozen=True)
class Seed:
    """A run's seed, with the numbers (`place`) that give one shard its own random streams."""

    value: int
    place: tuple[int, ...] = ()

    def generator(self, stream: Stream, *block: int) -> np.random.Generator:
        return generator(self.value, stream, *self.place, *block)


def child_seed(seed: int, stream: Stream, *block: int) -> int:
    """Derive the seed of a run inside another, such as one repeat. The parameters are those of `generator`."""
    return int(generator(seed, stream, *block).integers(2**63))


def dense_codes(values: Ints) -> Ints:
    """Replace each of the (n,) `values` by its rank among the distinct values.

    >>> dense_codes(np.array([30, 10, 30])).tolist()
    [1, 0, 1]
    """
    return np.unique(values, return_inverse=True)[1]


def group_means(values: Floats, groups: Ints) -> Floats:
    """Average each variable within groups.

    Parameters
    ----------
    values : (variables, units)
    groups : (units,)
        Dense codes.

    Returns
    -------
    (variables, groups)
        The means, with 0 for an empty group.

    Examples
    --------
    >>> group_means(np.array([[1.0, 3.0, 8.0]]), np.array([0, 0, 1])).tolist()
    [[2.0, 8.0]]
    """
    sizes = np.bincount(groups)
    sums = np.array([np.bincount(groups, row) for row in values]).reshape(len(values), len(sizes))
    means: Floats = sums / np.maximum(sizes, 1)
    return means


def demeaned(values: Floats, groups: Ints | None = None) -> Floats:
    """Subtract each variable's mean, or its mean in the unit's group. The parameters are those of `group_means`.

    >>> demeaned(np.array([[1.0, 3.0, 8.0]]), np.array([0, 0, 1])).tolist()
    [[-1.0, 1.0, 0.0]]
    """
    means = values.mean(axis=1, keepdims=True) if groups is None else group_means(values, groups)[:, groups]
    centred: Floats = values - means
    return centred


def whitening_matrix(gram: Floats, floor: Floats | float = 0.0) -> Floats:
    """Find a whitening matrix A, for which A gram A' = I. Then A'A is a generalised inverse of `gram`.

    Parameters
    ----------
    gram : (variables, variables)
        The variables' sums of products, X X'.
    floor : scalar or (variables,)
        A variable whose sum of squares is at most this is left out.

    Returns
    -------
    (rank, variables)
        One row per independent direction. Collinearity is judged whatever the variables' scales.

    Examples
    --------
    >>> whitening_matrix(np.array([[1.0, 2.0], [2.0, 4.0]])).shape  # the second variable is twice the first
    (1, 2)
    """
    diagonal = np.diag(gram)
    scale = np.divide(1.0, np.sqrt(np.abs(diagonal)), out=np.zeros(len(gram)), where=diagonal > floor)
    eigenvalues, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    kept = eigenvalues > _COLLINEAR_EIGENVALUE
    result: Floats = (vectors[:, kept] / np.sqrt(eigenvalues[kept])).T * scale
    return result


def orthonormal_rows(regressors: Floats, groups: Ints | None = None) -> Floats:
    """Find an orthonormal basis for the centred regressors, to pass to `residuals`.

    Parameters
    ----------
    regressors : (variables, units)
    groups : (units,), optional
        Dense codes. The regressors are then centred within groups.

    Returns
    -------
    (rank, units)
        The basis. Constant and collinear regressors add no row.
    """
    centred = demeaned(regressors, groups)
    floor = ROUNDING**2 * np.einsum("pn,pn->p", regressors, regressors) * _CONSTANT_MARGIN
    basis: Floats = whitening_matrix(np.dot(centred, centred.T), floor) @ centred
    return basis


def residuals(values: Floats, basis: Floats, groups: Ints | None = None) -> Floats:
    """Regress each variable on an intercept and a basis by least squares, and return the residuals.

    Parameters
    ----------
    values : (variables, units)
    basis : (rank, units)
        From `orthonormal_rows`, with the same `groups`.
    groups : (units,), optional
        Dense codes. Each group then has its own intercept.

    Returns
    -------
    (variables, units)

    Examples
    --------
    >>> x = np.array([[0.0, 1.0, 2.0]])
    >>> np.allclose(residuals(5 + 2 * x, orthonormal_rows(x)), 0)
    True
    """
    result = demeaned(values, groups)
    slopes = np.dot(result, basis.T)
    for window in cache_windows(result.shape[1]):
        # With one regressor, BLAS is slower than a plain product.
        result[:, window] -= slopes * basis[:, window] if len(basis) == 1 else slopes @ basis[:, window]
    return result


def shuffled_within(units: Ints, strata: Ints | None, rng: np.random.Generator) -> Ints:
    """`units` in random order; with strata, grouped by stratum and in random order inside each."""
    shuffled = rng.permutation(units)
    return shuffled if strata is None else shuffled[np.argsort(strata[shuffled], kind="stable")]


def ranks_within(sorted_groups: Ints) -> Ints:
    """Number the members of each group 0, 1, ..., given their dense codes in sorted order."""
    sizes = np.bincount(sorted_groups)
    ranks: Ints = np.arange(len(sorted_groups)) - (np.cumsum(sizes) - sizes)[sorted_groups]
    return ranks


def run_starts(sorted_values: Ints) -> Bools:
    """Mark the first occurrence of each value in a sorted (n,) array.

    >>> run_starts(np.array([4, 4, 9])).tolist()
    [True, False, True]
    """
    starts = np.ones(len(sorted_values), dtype=bool)
    np.not_equal(sorted_values[1:], sorted_values[:-1], out=starts[1:])
    return starts


def distinct(values: Ints) -> Ints:
    """Return the distinct values in order. Sorting is several times faster than `np.unique`'s hashing.

    >>> distinct(np.array([9, 4, 9])).tolist()
    [4, 9]
    """
    ordered = np.sort(values)
    return np.asarray(ordered[run_starts(ordered)])


def split_by(codes: Ints) -> list[Ints]:
    """Group the positions of an (n,) array by code: one array per distinct code, in order of code.

    >>> [positions.tolist() for positions in split_by(np.array([7, 2, 7]))]
    [[1], [0, 2]]
    """
    if len(codes) == 0:
        return []
    if codes.min() == codes.max():
        return [np.arange(len(codes))]
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(run_starts(codes[order]))[1:])


def cache_windows(length: int) -> list[slice]:
    """Cut an axis into slices so short that several passes over one find it in the processor's cache."""
    return [slice(start, start + _WINDOW) for start in range(0, length, _WINDOW)]


def splitmix64(words: Ints) -> Ints:
    """Hash each integer to a uint64 with SplitMix64's finaliser, a fixed bijection whose output looks uniform."""
    hashes: Ints = words.astype(np.uint64, order="C")
    flat = hashes.reshape(-1)
    for window in cache_windows(len(flat)):
        z = flat[window]
        z += np.uint64(0x9E3779B97F4A7C15)
        z ^= z >> np.uint64(30)
        z *= np.uint64(0xBF58476D1CE4E5B9)
        z ^= z >> np.uint64(27)
        z *= np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
    return hashes


def pooled_moments(parts: Sequence[Floats]) -> Floats:
    """Merge the moments of several samples, without the cancellation that raw sums of squares suffer.

    Parameters
    ----------
    parts : sequence of (3, ...)
        Each sample's count, mean and sum of squared deviations.

    Returns
    -------
    (3, ...)
        The same three quantities for all samples together.

    Examples
    --------
    >>> pooled_moments([np.array([2, 1.0, 2.0]), np.array([2, 5.0, 2.0])]).tolist()  # of 0, 2 and of 4, 6
    [4.0, 3.0, 20.0]
    """
    counts, means, squares = np.stack(parts, axis=1)
    count = counts.sum(axis=0)
    mean = (counts * means).sum(axis=0) / np.maximum(count, 1)
    return np.array([count, mean, (squares + counts * (means - mean) ** 2).sum(axis=0)])
