import numpy as np
import pytest
from scipy.spatial.distance import cdist

from interference_cli.core.data import graph, market_graphs
from interference_cli.core.data.graph import exposure_on, links_from_pairs
from interference_cli.core.vertical.splits import designed_split, random_split
from interference_cli.errors import InputError
from tests import reference
from tests.helpers import links_of, random_adjacency


def dense(links):
    return links @ np.eye(links.units)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("kind", ["fraction", "count", "weighted", "two-hop"])
def test_exposures_match_their_definitions(kind, directed):
    rng = np.random.default_rng(0)
    adjacency, treated = random_adjacency(rng, 40, 0.06, directed, weighted=True), rng.random((3, 40)) < 0.4
    assert not adjacency.any(axis=1).all()  # someone has no neighbours
    ours = exposure_on(links_of(adjacency), kind).of(treated)
    assert pytest.approx(reference.exposure(adjacency, treated.T.astype(float), kind)) == ours.T


def test_loops_go_and_repeats_count_once():
    links = links_from_pairs(np.array([0, 1, 1, 2, 0]), np.array([1, 0, 1, 0, 1]), 3, np.array([1.0, 2, 9, 4, 3]))
    assert dense(links).tolist() == [[0, 2, 4], [2, 0, 0], [4, 0, 0]]


def test_a_directed_row_carries_the_target_s_treatment_to_the_source():
    exposure = exposure_on(links_from_pairs(np.array([0]), np.array([1]), 2, directed=True), "count")
    assert exposure.of(np.array([[False, True], [True, False]])).tolist() == [[1, 0], [0, 0]]


def test_groups_are_cliques_stored_in_linear_space():
    groups = np.array([7, 7, 7, 9, 9, 4, 0, 0], dtype=np.uint64)
    expected = (groups[:, None] == groups) & (groups != 0) & ~np.eye(8, dtype=bool)
    assert (dense(market_graphs.group_links(groups, groups != 0)) == expected).all()
    million = market_graphs.group_links(np.ones(10**6, dtype=np.uint64), np.ones(10**6, dtype=bool))
    assert million.matrix.nnz == 10**6
    assert (million.totals == 10**6 - 1).all()


def test_shared_items_count_once_until_the_pairs_are_too_many_to_list(monkeypatch):
    rng = np.random.default_rng(0)
    owns = rng.random((30, 8)) < 0.3
    items = market_graphs.memberships(*np.nonzero(owns), 30)
    shared = (owns.astype(int) @ owns.T) * ~np.eye(30, dtype=bool)
    listed = market_graphs.shared_item_links(items)
    assert (dense(listed) == shared).all()
    assert (dense(listed.unweighted()) == (shared > 0)).all()
    monkeypatch.setattr(market_graphs, "MAX_PROJECTED_PAIRS", 10)
    unlisted = market_graphs.shared_item_links(items)
    assert unlisted.matrix.nnz == owns.sum()
    assert (dense(unlisted) == shared).all()


@pytest.mark.parametrize("threshold", [None, 0.6])
def test_similarity_matches_the_dense_computation(threshold):
    traits = np.random.default_rng(0).normal(size=(2, 60)) * [[1], [500]]
    points = (traits / traits.std(axis=1, keepdims=True)).T
    similarity = 1 / (1 + cdist(points, points)) - np.eye(60)
    joined = similarity >= (threshold or np.sort(similarity, axis=1)[:, [-4]])
    assert dense(market_graphs.similarity_links(traits, 4, threshold, 0)) == pytest.approx(
        similarity * (joined | joined.T)
    )


def test_graphs_past_their_limits_are_refused(monkeypatch):
    star = links_from_pairs(np.zeros(20_000, dtype=int), np.arange(1, 20_001), 20_001)
    with pytest.raises(InputError, match=f"limit is {graph.MAX_TWO_HOP_PAIRS:,}"):
        exposure_on(star, "two-hop")
    monkeypatch.setattr(market_graphs, "MAX_SIMILAR_PAIRS", 1000)
    with pytest.raises(InputError, match="Raise --threshold"):
        market_graphs.similarity_links(np.zeros((1, 500)), 10, 0.9, 0)


@pytest.mark.parametrize(("shares", "expected"), [((0.5,), 500), ((0.1, 0.25), 500), ((0.1, 0.9), 100)])
def test_the_paper_s_split_takes_steady_units(shares, expected):
    treated = np.arange(1000) / 1000 < np.array(shares)[:, None]
    focal = random_split(treated, np.random.default_rng(0))
    assert focal.sum() == expected
    assert (treated[0] == treated[-1])[focal].all()


@pytest.mark.parametrize("directed", [False, True])
def test_the_designed_split_ends_near_a_local_optimum(directed):
    rng = np.random.default_rng(0)
    adjacency = random_adjacency(rng, 300, 0.02, directed)
    squares = (adjacency / np.maximum(adjacency.sum(axis=1, keepdims=True), 1)) ** 2
    focal = designed_split([exposure_on(links_of(adjacency), "fraction")], rng)
    cut = focal @ squares @ ~focal
    assert cut > 1.4 * squares.sum() / 4  # what a random half gets
    assert np.mean([(focal ^ flip) @ squares @ ~(focal ^ flip) > cut + 1e-9 for flip in np.eye(300, dtype=bool)]) < 0.03
