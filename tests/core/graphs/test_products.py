"""The products that are saved or shared, against dense matrices."""

import numpy as np
import pytest

from interference_cli.core.graphs.links import links_from_pairs
from interference_cli.core.graphs.rings import SecondRing
from interference_cli.core.graphs.sharded import ShardedExposure, ShardedLinks
from interference_cli.scale.local import LocalRunner
from interference_cli.scale.parts import Parts

SIZES = [40, 25]
UNITS = sum(SIZES)


def some_graph(rng, weighted, directed):
    """A sharded graph, with a hub and perhaps some isolated units, and its dense matrix."""
    pairs = rng.random((UNITS, UNITS)) < rng.choice([0, 0.02, 0.5])
    pairs[0, : 2 ** rng.integers(1, 7) + rng.integers(2)] = True  # so that its degree is at the edge of a digit
    np.fill_diagonal(pairs, False)
    weights = rng.random(pairs.sum()) if weighted else None
    runner = LocalRunner()
    links = runner.hold(links_from_pairs, *np.nonzero(pairs), UNITS, weights, directed)
    return ShardedLinks.of(runner, links, SIZES), links.open().matrix.toarray()


def by_shard(links, values):
    return Parts.of(links.runner, np.split(values, SIZES[:1], axis=1))


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_flags_that_share_a_product_keep_their_own_sums(weighted, directed):
    rng = np.random.default_rng(0)
    for vectors in (1, 2, 3, 8, 9, 27, 64) * 4:
        links, dense = some_graph(rng, weighted, directed)
        flags = rng.random((vectors, UNITS)) < rng.choice([0.3, 1])
        sums = links.times_flags(by_shard(links, flags), vectors).joined().open()
        np.testing.assert_allclose(sums, flags @ dense.T, rtol=1e-12 if weighted else 0)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("kind", ["fraction", "count", "weighted"])
def test_the_ring_reuses_a_product_only_where_it_is_the_same(kind, directed):
    rng = np.random.default_rng(1)
    for _ in range(8):
        links, _ = some_graph(rng, True, directed)
        exposure = ShardedExposure.on(links, kind)
        ring, values = SecondRing.of(exposure), by_shard(links, rng.standard_normal((2, UNITS)))
        sums = exposure.links.transpose_times(values.then(lambda v, weights: v * weights.scale, exposure.weights), 2)
        reused, afresh = (ring.pulled_back(values, 2, known).joined().open() for known in (sums, None))
        np.testing.assert_allclose(reused, afresh, atol=1e-12)
