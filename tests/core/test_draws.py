import math
from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from interference_cli.core.draws import sum_of_choices, sum_of_orders


@pytest.mark.parametrize(("rows", "choices"), [(9, 2), (6, 3), (2, 17), (1, 300)])
def test_every_joint_choice_is_equally_likely(rows, choices):
    digits = np.arange(choices) * choices ** np.arange(rows)[:, None]  # each sum spells out its choices
    sums = sum_of_choices(digits[..., None].astype(float), 40_000, np.random.default_rng(0))[:, 0].astype(int)
    assert sums[0] == 0
    assert stats.chisquare(np.bincount(sums[1:], minlength=choices**rows)).pvalue > 0.001


@pytest.mark.parametrize("stages", [2, 3, 4, 5, 6])
def test_every_order_of_stages_is_equally_likely(stages):
    places = stages ** np.arange(stages)
    table = np.outer(places, np.arange(stages))[None, :, :, None].astype(float)
    sums = sum_of_orders(table, 20_000, np.random.default_rng(0))[:, 0]
    values, counts = np.unique(sums[1:], return_counts=True)
    assert sums[0] == places @ np.arange(stages)
    assert set(values) == {places @ order for order in permutations(range(stages))}
    assert len(counts) == math.factorial(stages)
    assert stats.chisquare(counts).pvalue > 0.001


def test_rows_in_different_blocks_are_independent():
    table = np.tile([[1.0], [-1.0]], (10_000, 1, 1))
    sums = sum_of_choices(table, 3000, np.random.default_rng(0))[1:, 0]
    assert stats.kstest(sums / 100, "norm").pvalue > 0.001
