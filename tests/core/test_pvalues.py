import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from interference_cli.core.evidence import Evidence, OutcomeEvidence
from interference_cli.core.pvalues import adjusted_p_values, merged_p_value, p_value
from tests.helpers import assert_valid

p_lists = st.lists(st.floats(1e-6, 1), min_size=1, max_size=12)


def test_the_observed_value_and_ties_count():
    assert p_value(np.array([2.0, 1.0, 2.0, 3.0, 0.5])) == 3 / 5
    assert p_value(np.array([0.1 + 0.2, 0.3, 0.2])) == 2 / 3


def test_an_undefined_redraw_counts_against_the_evidence():
    assert p_value(np.array([2.0, np.nan, 1.0, np.inf])) == 3 / 4


@pytest.mark.parametrize("observed", [np.nan, np.inf])
def test_a_non_finite_statistic_is_not_testable(observed):
    assert "not finite" in Evidence.checked({"time": np.array([observed, 1.0, 2.0])}, {}).reason


@given(p_lists)
def test_holm_matches_its_definition(values):
    ranked = sorted(values)
    expected = [min(1, max((len(values) - j) * ranked[j] for j in range(ranked.index(p) + 1))) for p in values]
    assert adjusted_p_values([None, *values]) == pytest.approx([None, *expected])


@given(p_lists)
def test_benjamini_hochberg_matches_scipy(values):
    assert adjusted_p_values(values, "bh") == pytest.approx(stats.false_discovery_control(values))


@pytest.mark.parametrize(("rule", "expected"), [("mean", 0.2), ("median", 0.04), ("bonferroni", 0.03)])
def test_merging_rules(rule, expected):
    assert merged_p_value([0.01, 0.02, 0.27], rule) == pytest.approx(expected)
    assert merged_p_value([0.9, 0.8], rule) == 1


@pytest.mark.parametrize("rule", ["mean", "median", "bonferroni"])
def test_merged_p_values_are_valid_under_hostile_dependence(rule):
    first = np.random.default_rng(0).random(4000)
    second = np.where(first < 0.1, 0.1 - first, first)  # uniform too, and a plain mean would double the alarms
    assert_valid([merged_p_value(pair, rule) for pair in zip(first, second, strict=True)])


def test_a_graph_s_unit_of_measure_does_not_weigh_in_the_sum():
    first, second = np.abs(np.random.default_rng(0).normal(size=(2, 200)))
    plain, scaled = (
        OutcomeEvidence([Evidence({"auxiliary": first}), Evidence({"auxiliary": second * f})]).overall for f in (1, 1e9)
    )
    assert plain.main == pytest.approx(scaled.main)
