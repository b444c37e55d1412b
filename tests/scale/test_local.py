import resource
import signal
import subprocess
import sys
import time

import polars as pl
import pytest

import interference_cli as ifx
from interference_cli.core.data import shards
from interference_cli.ingest.ramp import loading as ramp_loader
from interference_cli.scale.batches import Batch
from tests.helpers import edge_table, ramp


@pytest.fixture
def spills(monkeypatch):
    paths, spilled = [], Batch.spilled
    monkeypatch.setattr(Batch, "spilled", lambda batch, path: paths.append(path) or spilled(batch, path))
    return paths


def test_out_of_core_gives_the_same_document(large, tmp_path, spills):
    options = {"outcome": "outcome,other", "covariates": "x,region", "transform": "winsorize", "permutations": 199}
    in_memory = ifx.screen(large, **options)
    assert not spills
    assert ifx.screen(large, memory_limit="5MB", scratch=tmp_path, **options).to_json() == in_memory.to_json()
    assert spills
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "region"},
        {"preset": "paper", "matching": "nearest", "covariates": "x"},
        {"transform": "relative", "missing": "zero"},
    ],
)
def test_how_the_panel_is_stored_does_not_change_its_shards(options, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_UNITS", 1500)
    frame, documents = ramp(10_000, (0.1, 0.25, 0.5))[7:], set()
    for cells, limit in ((10**9, None), (60_000, "1MB"), (3000, "1MB")):  # one piece, then fewer and more than shards
        monkeypatch.setattr(ramp_loader, "_PIECE_CELLS", cells)
        documents.add(ifx.horizontal(frame, memory_limit=limit, permutations=99, **options).to_json())
    assert len(documents) == 1


def test_many_ramps_in_one_file_give_the_same_whether_or_not_it_is_kept_decoded(tmp_path):
    pl.concat(ramp(seed=n).with_columns(test=n) for n in range(3)).write_csv(tmp_path / "all.csv")
    assert ifx.screen(tmp_path / "all.csv", by="test", memory_limit="1MB") == ifx.screen(
        tmp_path / "all.csv", by="test"
    )


def test_shards_lose_no_unit_and_small_strata_are_not_cut_up(monkeypatch):
    frame = ramp(6000).with_columns(street=pl.col("unit") // 20)
    whole, streets = ifx.horizontal(frame).results[0], ifx.horizontal(frame, strata="street").results[0]
    monkeypatch.setattr(shards, "SHARD_UNITS", 1000)
    sharded = ifx.horizontal(frame).results[0]
    assert sharded.sizes == whole.sizes
    assert sharded.observed != whole.observed
    assert (sharded.drift.estimate, sharded.drift.low) == pytest.approx((whole.drift.estimate, whole.drift.low))
    assert ifx.horizontal(frame, strata="street").results[0].observed == streets.observed


def test_what_cannot_run_out_of_core_says_so_before_it_reads_a_row(large, spills):
    with pytest.raises(ifx.InputError, match=r'With preset="paper" and a graph, .* Raise `memory_limit`'):
        ifx.vertical(large, edges=edge_table(), preset="paper", memory_limit="5MB")
    assert not spills


def test_a_graph_that_must_be_whole_is_refused_before_it_is_read(tmp_path):
    edges = pl.DataFrame({"source": [1] * 200_000, "target": 2, "weight": -1})  # reading it would be another error
    edges.write_parquet(tmp_path / "edges.parquet")
    with pytest.raises(ifx.InputError, match="With a custom exposure"):
        ifx.vertical(ramp(), edges=tmp_path / "edges.parquet", exposure=lambda w, graph: graph @ w, memory_limit="5MB")


def spilling(large, scratch, *more, **keywords):
    arguments = ["horizontal", large, "--memory-limit", "5MB", "--scratch", scratch, *more]
    return subprocess.Popen(
        [sys.executable, "-m", "interference_cli", *arguments], stderr=subprocess.PIPE, text=True, **keywords
    )


@pytest.mark.parametrize(
    ("number", "code", "reason"), [(signal.SIGINT, 130, "Interrupted"), (signal.SIGTERM, 143, "Stopped by SIGTERM")]
)
def test_a_signal_removes_the_scratch_files(large, tmp_path, number, code, reason):
    def as_from_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with spilling(large, tmp_path, "--preset", "paper", "-B", "1000000", preexec_fn=as_from_a_terminal) as process:
        while process.poll() is None and not list(tmp_path.glob("*/[0-9]*")):
            time.sleep(0.02)
        process.send_signal(number)
        assert (process.stderr.read(), process.wait()) == (f"Error: {reason}.\n", code)
    assert not list(tmp_path.iterdir())


def test_a_full_disk_gets_a_clear_message(large, tmp_path):
    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))

    with spilling(large, tmp_path, preexec_fn=small_files_only) as process:
        assert f"{tmp_path}: the disk is full" in process.stderr.read()
        assert process.wait() == 3
    assert not list(tmp_path.iterdir())


def test_weights_count_towards_the_memory_of_a_whole_graph():
    edges = pl.concat([edge_table()] * 100).head(20_000).with_columns(weight=2)
    options = {"edges": edges, "preset": "paper", "permutations": 39, "memory_limit": "2200KB"}
    assert ifx.vertical(ramp(), **options).results[0].p_value > 0
    with pytest.raises(ifx.InputError, match="one process must hold about 3MB"):
        ifx.vertical(ramp(), exposure="weighted", **options)
