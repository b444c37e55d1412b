"""Graphs for marketplaces, where nobody has a friend list: by category, by shared items, by similarity."""

import numpy as np
from scipy import sparse

from interference_cli.core.arrays import Bools, Floats, Ints, Stream, dense_codes, generator
from interference_cli.core.data.graph import Csr, Links, distinct_pairs, links_from_pairs, pair_codes, without_diagonal
from interference_cli.errors import InputError

MAX_PROJECTED_PAIRS = 30_000_000
MAX_SIMILAR_PAIRS = 200_000_000


def group_links(groups: Ints, has_group: Bools) -> Links:
    """The graph that joins all units with the same group key."""
    members = np.flatnonzero(has_group)
    return Links(memberships(members, groups[members], len(groups)), shared=True)


def memberships(members: Ints, item_keys: Ints, units: int) -> Csr:
    """The 0/1 matrix of units by items."""
    items = dense_codes(item_keys)
    return distinct_pairs(pair_codes(members, items), None, (units, int(items.max(initial=0)) + 1))


def shared_item_links(items: Csr) -> Links:
    """The graph of units that share an item, weighted by how many they share.

    Past a size the pairs are never listed. The result is then `shared`, and a neighbour counts once per shared item in
    every exposure.
    """
    popularity = np.asarray(items.sum(axis=0))
    if np.minimum(items @ popularity, items.shape[0]).sum() > MAX_PROJECTED_PAIRS:
        return Links(items, shared=True)
    return Links(without_diagonal(sparse.csr_array(items @ items.T)))


def similarity_links(traits: Floats, neighbours: int, threshold: float | None, seed: int) -> Links:
    """The graph of similar units, weighted by 1 / (1 + d), where d is the distance between standardised traits.

    A unit with a gap in its traits has no neighbours.
    """
    from scipy.spatial import KDTree

    known = np.flatnonzero(~np.isnan(traits).any(axis=0))
    if len(known) < 2:
        return links_from_pairs(known, known, traits.shape[1])
    points = traits[:, known].T
    deviation = points.std(axis=0)
    points = (points - points.mean(axis=0)) / np.where(deviation > 0, deviation, 1)
    # Equal points would all pick the same few neighbours, and would make the tree quadratic.
    jittered = points + generator(seed, Stream.NEIGHBOURS).uniform(-1e-10, 1e-10, points.shape)
    tree = KDTree(jittered)
    if threshold is None:
        count = min(neighbours + 1, len(known))
        _require_sparse(len(known) * neighbours, "Lower --neighbors")
        first, second = np.repeat(np.arange(len(known)), count), tree.query(jittered, count)[1].ravel()
    else:
        radius = 1 / threshold - 1 + 1e-8
        sample = jittered[:: max(1, len(known) // 200)]
        expected = len(known) * tree.query_ball_point(sample, radius, return_length=True).mean() / 2
        _require_sparse(expected, "Raise --threshold, or use --neighbors or --group-col")
        first, second = tree.query_pairs(radius, output_type="ndarray").T
    distance = np.sqrt(sum((column[first] - column[second]) ** 2 for column in points.T))
    return links_from_pairs(known[first], known[second], traits.shape[1], 1 / (1 + distance))


def _require_sparse(pairs: float, fix: str) -> None:
    if pairs > MAX_SIMILAR_PAIRS:
        raise InputError(
            "too_large",
            f"--similar-on would join about {pairs:,.0f} pairs; the limit is {MAX_SIMILAR_PAIRS:,}. {fix}.",
        )
