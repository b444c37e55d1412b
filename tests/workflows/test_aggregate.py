import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from tests.helpers import assert_valid, codes, edge_table, ramp, with_spillover

RAMP = ramp(drift=0.3)


@pytest.mark.parametrize(
    ("rule", "merge"),
    [("mean", lambda p: 2 * np.mean(p)), ("median", lambda p: 2 * np.median(p)), ("bonferroni", lambda p: 20 * min(p))],
)
def test_repeats_are_merged(rule, merge):
    (result,) = ifx.aggregate(RAMP, test="horizontal", preset="paper", merge=rule, permutations=499).results
    assert len(result.spread.p_values) == 20
    assert result.spread.min < result.spread.median < result.spread.max
    assert result.p_value == pytest.approx(min(1, merge(result.spread.p_values)))


@pytest.mark.parametrize(("test", "preset"), [("horizontal", "default"), ("vertical", "paper")])
def test_aggregated_p_values_hold_their_level(test, preset):
    options = {
        "test": test,
        "preset": preset,
        "repeats": 3,
        "permutations": 39,
        "threads": 1,
        "edges": edge_table(100, 300) if test == "vertical" else None,
    }
    assert_valid([ifx.aggregate(ramp(100, seed=seed), seed=seed, **options).results[0].p_value for seed in range(80)])


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("test", ["horizontal", "vertical"])
def test_the_true_graph_ranks_above_a_decoy(test, preset):
    true, decoy = edge_table(seed=1), edge_table(seed=2)
    frame = with_spillover(ramp(shares=(0.1, 0.25, 0.5)), true, 8)
    (result,) = ifx.aggregate(frame, test=test, preset=preset, edges=[decoy, true], repeats=3, permutations=299).results
    assert [graph.name for graph in result.graphs] == ["graph 2", "graph 1"]
    assert result.reject
    assert result.graphs[1].p_value > 0.05


def test_too_few_permutations_for_the_rule_are_pointed_out():
    assert "too_few_permutations" in codes(ifx.aggregate(RAMP, test="horizontal", merge="bonferroni", permutations=199))


def test_saved_results_merge_by_outcome(tmp_path):
    frame = RAMP.with_columns(other=pl.col("outcome") ** 2)
    first, second = (
        ifx.horizontal(frame, outcome=names, preset="paper", seed=seed)
        for seed, names in enumerate(["outcome,other", "other,outcome"])
    )
    (tmp_path / "a.json").write_text(first.to_json())
    merged = ifx.aggregate(results=[tmp_path / "a.json", second])
    assert merged.results[0].p_value == pytest.approx(min(1, first.results[0].p_value + second.results[1].p_value))


@pytest.mark.parametrize(
    ("other", "what"),
    [
        (lambda: ifx.horizontal(RAMP.with_columns(pl.col("outcome").reverse())), "data"),
        (lambda: ifx.horizontal(ramp(301)), "units"),
        (lambda: ifx.horizontal(RAMP, outcome="x"), "outcomes"),
        (lambda: ifx.horizontal(RAMP, transform="log1p"), "transforms"),
        (lambda: ifx.horizontal(RAMP.with_columns(pl.col("experiment") + 1)), "stages"),
        (lambda: ifx.vertical(RAMP, edges=edge_table(), permutations=39), "tests"),
    ],
)
def test_results_that_do_not_belong_together(other, what):
    with pytest.raises(ifx.InputError, match=f"their {what} differ"):
        ifx.aggregate(results=[ifx.horizontal(RAMP), other()])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:100],
        lambda text: "[1]",
        lambda text: '{"schema_version": 1, "error": {}}',
        lambda text: text.replace('"schema_version": 1', '"schema_version": 2'),
        lambda text: text.replace('"p_value": ', '"p_value": -'),
    ],
)
def test_files_that_are_no_results(spoil, tmp_path):
    (tmp_path / "a.json").write_text(spoil(ifx.horizontal(RAMP).to_json()))
    with pytest.raises(ifx.InputError, match=r"a\.json"):
        ifx.aggregate(results=[tmp_path / "a.json"])


def test_merged_intervals_keep_the_level_that_they_were_saved_with(tmp_path):
    narrow, *wide = (ifx.horizontal(RAMP, alpha=alpha, seed=seed) for seed, alpha in enumerate([0.2, 0.05, 0.05, 0.05]))
    merged = ifx.aggregate(results=[narrow, *wide])
    for report in (merged, ifx.aggregate(results=[merged])):
        report.save(tmp_path / "merged.md")
        text = (tmp_path / "merged.md").read_text()
        assert report.results[0].drift == narrow.results[0].drift
        assert ("80% CI" in text, "95% CI" in text) == (True, False)
