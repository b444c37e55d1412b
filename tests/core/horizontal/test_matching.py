from itertools import permutations

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from interference_cli.core.horizontal.matching import Matching, matched_sets
from interference_cli.errors import InputError
from tests.helpers import random_adjacency


def sets_of(treated, units, regressors=None, strata=None, adjacency=None, seed=0, **choices):
    regressors = np.empty((0, units)) if regressors is None else regressors
    arms = np.arange(treated), np.arange(treated, units)
    found = matched_sets(*arms, strata, regressors, adjacency, Matching(**choices), np.random.default_rng(seed))
    sets = [tuple(members) for same_size in found for members in same_size.T]
    members = [unit for units in sets for unit in units]
    assert len(set(members)) == len(members)
    assert all(units[0] < treated <= min(units[1:]) for units in sets)
    return sets


def mahalanobis(regressors):
    return cdist(regressors.T, regressors.T, "mahalanobis", VI=np.linalg.inv(np.cov(regressors, bias=True)))


@pytest.mark.parametrize("strata", [None, np.zeros(100, dtype=int)])
@pytest.mark.parametrize(
    ("treated", "controls", "sizes"),
    [(12, None, [8] * 8 + [9] * 4), (12, 1, [2] * 12), (12, 3, [4] * 12), (70, None, [2] * 30), (70, 1, [2] * 30)],
)
def test_dealing(treated, controls, sizes, strata):
    assert sorted(map(len, sets_of(treated, 100, strata=strata, controls=controls))) == sizes


def test_with_too_few_controls_the_treated_are_chosen_at_random():
    chosen = [units[0] for seed in range(200) for units in sets_of(8, 10, seed=seed)]
    assert 25 < np.bincount(chosen, minlength=8).min() <= np.bincount(chosen).max() < 75


@pytest.mark.parametrize("method", ["random", "nearest", "optimal"])
@pytest.mark.parametrize("controls", [1, 2, None])
def test_sets_stay_inside_strata(method, controls):
    rng = np.random.default_rng(0)
    strata = rng.integers(9, size=120)
    sets = sets_of(45, 120, rng.normal(size=(2, 120)), strata, method=method, controls=controls)
    assert all(len(set(strata[list(units)])) == 1 for units in sets)
    assert len(sets) == np.minimum(np.bincount(strata[:45]), np.bincount(strata[45:])).sum()


@pytest.mark.parametrize("along_edges", [False, True])
def test_optimal_matching_beats_every_other_in_mahalanobis_distance(along_edges):
    rng = np.random.default_rng(0)
    regressors = np.array([[1, 0], [90, 40]]) @ rng.normal(size=(2, 11))
    distance, adjacency = mahalanobis(regressors), random_adjacency(rng, 11, 0.7 if along_edges else 1)
    allowed = [chosen for chosen in permutations(range(4, 11), 4) if adjacency[range(4), chosen].all()]
    sets = sets_of(4, 11, regressors, adjacency=sparse.csr_array(adjacency), method="optimal", along_edges=along_edges)
    assert sum(distance[pair] for pair in sets) == pytest.approx(min(distance[range(4), c].sum() for c in allowed))


def test_nearest_comes_close_to_optimal():
    regressors = np.random.default_rng(0).normal(size=(2, 600))
    distance = mahalanobis(regressors)
    nearest, optimal = (
        sum(distance[p] for p in sets_of(120, 600, regressors, method=m)) for m in ("nearest", "optimal")
    )
    assert optimal <= nearest < 1.15 * optimal


def test_nearest_copes_with_crowds_of_equal_points():
    regressors = (np.random.default_rng(0).random((1, 6000)) < np.where(np.arange(6000) < 2000, 0.9, 0.2)).astype(float)
    sets = np.array(sets_of(2000, 6000, regressors, method="nearest"))
    assert len(sets) == 2000
    exact = regressors[0, sets[:, 0]] == regressors[0, sets[:, 1]]
    assert exact.sum() >= 0.99 * (regressors[0, 2000:].sum() + (1 - regressors[0, :2000]).sum())


@pytest.mark.parametrize("method", ["nearest", "optimal"])
def test_a_caliper_bounds_every_match(method):
    regressors = np.random.default_rng(0).normal(size=(2, 200))
    sets = sets_of(60, 200, regressors, method=method, caliper=0.15)
    assert 10 < len(sets) < 60
    assert max(mahalanobis(regressors)[pair] for pair in sets) <= 0.15


@pytest.mark.parametrize("method", ["random", "nearest", "optimal"])
def test_matching_along_edges_leaves_no_usable_edge(method):
    rng = np.random.default_rng(0)
    adjacency = random_adjacency(rng, 80, 0.04)
    sets = sets_of(30, 80, rng.normal(size=(2, 80)), None, sparse.csr_array(adjacency), method=method, along_edges=True)
    assert all(adjacency[pair] for pair in sets)
    free = np.setdiff1d(range(80), sets)
    assert not adjacency[np.ix_(free[free < 30], free[free >= 30])].any()


def test_optimal_refuses_past_its_size():
    with pytest.raises(InputError, match="--matching nearest"):
        sets_of(5001, 10_002, np.random.default_rng(0).normal(size=(1, 10_002)), method="optimal")
