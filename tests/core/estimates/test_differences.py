import numpy as np
import pytest
from scipy import stats

from interference_cli.core.estimates.differences import Difference, Sample, t_quantile


@pytest.mark.parametrize("freedom", [3, 49, 50, 200, 1e6])
def test_t_quantiles_match_scipy(freedom):
    assert t_quantile(0.975, freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-6)


def test_intervals_are_welch_s():
    rng = np.random.default_rng(0)
    groups = rng.normal(1, 3, 12), rng.normal(0, 1, 40)
    ours = Difference.between(*(Sample(len(g), g.mean(), g.var(ddof=1)) for g in groups)).interval(0.05)
    assert ours == pytest.approx(tuple(stats.ttest_ind(*groups, equal_var=False).confidence_interval()))
