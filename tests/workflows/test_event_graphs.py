"""Graphs from the events' items and peers, against dense matrices and against the file that `prepare` writes."""

import shlex
from datetime import datetime
from functools import cache

import numpy as np
import polars as pl
import pytest

import interference_cli as ifx
from benchmarks.events import START, linked_logs
from interference_cli.core.data import shards
from interference_cli.core.estimates import scores
from interference_cli.core.estimates.calibration import calibration_of
from interference_cli.core.graphs import blocks, markets
from interference_cli.ingest.graph.events import Span, links_in_span
from interference_cli.ingest.ramp import loading
from interference_cli.ingest.values.ids import id_keys
from interference_cli.options.validation import options_for
from interference_cli.scale import local
from interference_cli.scale.parts import Parts
from interference_cli.workflows.loading import load_with_graphs, open_ramp
from tests.helpers import assert_valid, codes, message
from tests.ingest.logs.forms import prepared

UNITS = 600
IS_EARLY = pl.col("time") < datetime(2026, 3, 2)
GRAPHS = [("item", False), ("peer", False), ("peer", True)]


@cache
def _logs(kind):
    return linked_logs(np.random.default_rng(0), kind, UNITS)[0]


def logs(kind, events=lambda events: events, **more):
    return _logs(kind) | {"events": events(_logs(kind)["events"])} | more


def loaded(given):
    options, runner = options_for("estimate", given), local.LocalRunner(threads=1)
    return load_with_graphs(open_ramp([], options, runner), [], options, runner), runner


def dense(links):
    return links.times(Parts.of(links.runner, [np.eye(UNITS)]), UNITS).joined().open().T


def expected_links(events, kind, directed):
    """The documented weights, with the units in the panel's order."""
    counts = np.zeros((UNITS, UNITS))
    np.add.at(counts, (events["unit"], events["other"]), 1)
    if kind == "item":
        counts = counts / np.maximum(counts.sum(axis=0), 1) @ counts.T
    elif not directed:
        counts = counts + counts.T
    np.fill_diagonal(counts, 0)
    order = np.argsort(id_keys(pl.Series(range(UNITS)))[0])
    return counts[np.ix_(order, order)]


@pytest.mark.parametrize(("kind", "directed"), GRAPHS)
def test_the_links_and_their_calibration_are_those_of_dense_matrices(kind, directed):
    given = logs(kind, directed=directed)
    ramp, runner = loaded(given)
    (exposure,), (events,) = ramp.exposures, ramp.event_links
    before, during = (expected_links(given["events"].filter(when), kind, directed) for when in (IS_EARLY, ~IS_EARLY))
    np.testing.assert_allclose(dense(exposure.links), before, atol=1e-12)
    np.testing.assert_allclose(dense(exposure.held_out), during, atol=1e-12)
    whole = exposure.links.whole("a test").open()
    np.testing.assert_allclose(whole @ np.eye(UNITS), before, atol=1e-12)
    all_time = links_in_span(events, Span(0, events.ramp.stop), ramp.ramp.shards, runner, directed)
    np.testing.assert_allclose(dense(all_time), expected_links(given["events"], kind, directed), atol=1e-12)
    assert ramp.summary.graphs[0].share_without_history == pytest.approx(np.mean(~before.any(axis=1)))

    centring = np.eye(UNITS) - 1 / UNITS
    shares = centring @ (before / np.maximum(before.sum(axis=1, keepdims=True), 1e-9)) @ centring
    slope = calibration_of(exposure).slope
    exact = np.vdot(shares, during) / np.vdot(shares, shares) / during.sum(axis=1).mean()
    assert slope.estimate == pytest.approx(exact, abs=slope.standard_error)
    assert 0 < slope.standard_error < 0.1 * exact


def test_the_sum_over_pairs_of_weighted_memberships_uses_their_squared_links():
    ramp, runner = loaded(
        logs("item", lambda events: events.with_columns(other=pl.col("unit") // 6 * 3 + pl.col("other") % 3))
    )
    links = ramp.exposures[0].links
    values = np.random.default_rng(0).uniform(0.5, 1, (1, UNITS)) / np.maximum(dense(links).sum(axis=1), 1)
    found = scores._sum_over_memberships(links, [Parts.of(runner, [values])], Parts.of(runner, [values**0]), 1)
    assert found == pytest.approx(values @ dense(links) ** 2 @ values.T, rel=0.2)


@pytest.mark.parametrize(("kind", "directed"), [("item", False), ("peer", True)])
def test_the_corrected_launch_effect_is_unbiased_and_covered(kind, directed):
    errors, covered, covered_wide = [], [], []
    for seed in range(12):
        given, truth = linked_logs(np.random.default_rng([1, seed]), kind, 4000, spillover=1.5)
        (result,) = ifx.estimate(**given, directed=directed, threads=1).results
        errors.append(result.launch.estimate / truth - 1)
        covered.append(result.launch.low <= truth <= result.launch.high)
        covered_wide.append(result.launch_wide.low <= truth <= result.launch_wide.high)
    assert abs(np.mean(errors)) < 0.08
    assert sum(covered) >= 10
    assert "The graph is a sample, so the spillover was scaled by" in result.rests_on
    assert np.mean(covered_wide) >= 0.8


def test_the_large_sample_test_keeps_its_level_on_items():
    ramps = (linked_logs(np.random.default_rng([2, seed]), "item", 400, spillover=0)[0] for seed in range(40))
    assert_valid([ifx.vertical(**given, focal="none", threads=1).results[0].p_value for given in ramps])


@pytest.mark.parametrize("kind", ["item", "peer"])
def test_links_that_do_not_recur_give_a_test_and_no_launch(kind):
    (result,) = ifx.estimate(**linked_logs(np.random.default_rng(0), kind, recur=False)[0]).results
    assert result.p_value is not None and result.launch is None and result.spillover is None
    assert "do not clearly recur" in result.conclusion


@pytest.mark.parametrize("kind", ["item", "peer"])
@pytest.mark.parametrize("run", [ifx.screen, ifx.estimate])
def test_no_test_reads_the_links_during_the_ramp(kind, run):
    hidden = logs(kind, lambda events: events.with_columns(pl.when(IS_EARLY).then("other")))
    (ours,), (theirs,) = (run(**given, permutations=99).results for given in (hidden, logs(kind)))
    assert (ours.p_value, ours.z, ours.launch) == (theirs.p_value, theirs.z, None)


def test_one_item_that_everyone_uses_leaves_the_degrees_of_freedom():
    with_hub = logs(
        "item",
        lambda events: pl.concat(
            [events, events.unique("unit", maintain_order=True).with_columns(other=pl.lit(-1, pl.Int64))]
        ),
    )
    plain, popular = (ifx.estimate(**given).results[0].sizes["effective_units"] for given in (logs("item"), with_hub))
    assert popular > 0.4 * plain > 10


def test_every_event_with_the_column_links_and_the_metrics_do_not_change():
    events = _logs("item")["events"].with_row_index("event_id")
    views = events.select("event_id", "unit", "time", kind=pl.lit("view"), properties=pl.struct(seller="other"))
    orders = events.drop("other").with_columns(kind=pl.lit("order"))
    given = logs(
        "item", lambda _: [orders, views, views[:50]], item_col="properties.seller", metric="outcome=count:order"
    )
    report, plain = ifx.estimate(**given), ifx.estimate(**logs("item"))
    assert report.results[0].launch == plain.results[0].launch
    assert report.inputs[0].logs.events_in_windows == plain.inputs[0].logs.events_in_windows
    assert f"{events.height:,} events with no item" in message(report, "unlinked_events")


def test_peers_that_link_nobody_are_counted():
    row = pl.int_range(pl.len())
    peer = pl.when(row < 3).then(None).when(row < 8).then(-1).when(row < 15).then("unit").otherwise("other")
    report = ifx.estimate(**logs("peer", lambda events: events.with_columns(other=peer.cast(pl.String))))
    for code, count in (("unlinked_events", 3), ("unknown_peers", 5), ("self_links", 7)):
        assert f"leaves out {count} events" in message(report, code)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        (lambda: logs("item", lambda events: events.filter(~IS_EARLY)), "four weeks before the ramp"),
        (lambda: logs("item", lambda events: events.with_columns(other=pl.int_range(pl.len()))), "links two units"),
        (lambda: logs("peer", lambda events: events.with_columns(pl.col("other") + UNITS)), "spells ids"),
        (lambda: logs("item", item_col="seller"), "no column for 'seller'"),
        (lambda: logs("peer", peer_col="unit"), "read as the event's unit"),
        (lambda: logs("item", exposure="two-hop"), "needs explicit edges"),
        (lambda: logs("item", match_on_edges=True), "needs explicit edges"),
        (lambda: logs("item", directed=True), "needs `edges` or `peer_col`"),
        (lambda: {"data": "ramp.csv", "item_col": "seller"}, "is for logs"),
    ],
)
def test_refusals(given, error):
    with pytest.raises(ifx.IfxError, match=error):
        ifx.screen(**given())


def test_events_dated_on_the_day_of_a_later_start_are_not_history():
    given = logs("peer", lambda events: events.with_columns(pl.col("time").dt.date()))
    given["schedule"] = {"2026-03-02T00:30" if day == START else day: share for day, share in given["schedule"].items()}
    assert loaded(given)[0].summary.graphs[0].rows == _logs("peer")["events"].filter(IS_EARLY).height


@pytest.mark.parametrize(("kind", "directed"), GRAPHS)
def test_the_prepared_files_give_the_results_of_the_logs(cli, kind, directed, tmp_path):
    given = logs(kind, directed=directed)
    for name in ("assignments", "events"):
        given[name] = given[name].with_columns(("id " + pl.selectors.integer().cast(pl.String)).name.keep())
        given[name].write_csv(f"{name}.csv")
    options = ["--assignments", "assignments.csv", "--events", "events.csv", f"--{kind}-col", "other"]
    options += ["--schedule", "2026-03-02=10,2026-03-09=25,2026-03-16=50", "--until", "2026-03-23"]
    options += ["--directed"] if directed else []
    shown = cli("prepare", *options, "--output", "ramp.parquet", "--edges-output", "edges.csv", "--verbose").out
    assert "of units have no history" in " ".join(shown.split())
    _, _, *arguments = shlex.split(shown.partition("Next: ")[2])
    from_files, from_logs = (cli("estimate", *own, "--json").json["results"][0] for own in (arguments, options))
    for key in ("p_value", "direct", "launch", "rests_on"):
        assert from_files[key] == from_logs[key] is not None
    assert prepared(**given, edges_output=tmp_path / "edges.parquet").equals(pl.read_parquet("ramp.parquet"))
    assert pl.read_parquet("edges.parquet").equals(pl.read_csv("edges.csv"))
    assert pl.read_csv("edges.csv")["target"].str.starts_with("id ").all()


def test_the_counts_are_found_in_any_case_and_both_are_needed(tmp_path):
    table = prepared(**logs("item"), edges_output=tmp_path / "edges.csv")
    edges = pl.read_csv(tmp_path / "edges.csv").rename(str.upper)
    assert ifx.estimate(table, edges=edges).results[0].launch == ifx.estimate(**logs("item")).results[0].launch
    with pytest.raises(ifx.InputError, match="lacks 'ifx_item_during'"):
        ifx.estimate(table, edges=edges.drop("IFX_ITEM_DURING"))


def test_prepare_says_when_it_writes_no_graph(tmp_path):
    with pytest.warns(UserWarning, match="Add `edges_output`"):
        ifx.prepare(**logs("item"))
    with pytest.raises(ifx.UsageError, match="writes one graph"):
        ifx.prepare(**logs("item", item_col=None), edges_output=tmp_path / "edges.csv")


@pytest.mark.parametrize(("kind", "directed"), GRAPHS)
def test_shards_on_disk_in_any_row_order_give_the_same_document(kind, directed, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_UNITS", 1000)
    given = linked_logs(np.random.default_rng(0), kind)[0] | {"directed": directed}
    in_memory = ifx.estimate(**given)
    assert in_memory.results[0].launch and "bend" not in codes(in_memory)
    monkeypatch.setattr(local, "_STORAGE_SHARE", 0)
    monkeypatch.setattr(loading, "_PIECE_CELLS", 30_000)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 600)
    monkeypatch.setattr(markets, "_ITEM_BLOCK_ENTRIES", 2000)
    given["events"] = given["events"].sample(fraction=1, shuffle=True, seed=0)
    assert ifx.estimate(**given).to_json() == in_memory.to_json()
