import logging
import os
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import interference_cli as ifx
from benchmarks.events import linked_logs
from interference_cli.core.graphs import blocks
from interference_cli.ingest.ramp import loading
from interference_cli.options.validation import options_for
from interference_cli.scale import cluster as cluster_runner
from interference_cli.simulate.power import power_study
from tests.helpers import SAMPLES
from tests.ingest.logs.forms import logs, prepared
from tests.scale import graph_cases

RAMP, EDGES = SAMPLES / "interference.parquet", SAMPLES / "edges.csv"
QUIET_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **QUIET_LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("run", "options"), [(ifx.vertical, {"preset": "paper"}), (ifx.aggregate, {"test": "vertical", "repeats": 2})]
)
def test_graphs_in_one_piece_on_a_cluster(client, run, options):
    here, there = (
        run(RAMP, edges=EDGES, focal="random", permutations=99, scheduler=address, **options)
        for address in (None, client.scheduler.address)
    )
    assert there.to_json() == here.to_json()


@pytest.mark.parametrize("name", ["groups", "clusters"])
def test_graphs_in_blocks_on_a_cluster(client, name, monkeypatch):
    graph_cases.cut_into_shards(monkeypatch)
    assert graph_cases.run(name, scheduler=client.scheduler.address).to_json() == graph_cases.run(name).to_json()


@pytest.mark.parametrize("kind", ["pass-fail", "traffic"])
def test_logs_on_a_cluster(client, kind, tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "_PIECE_CELLS", 30_000)
    given = logs(kind, metric="basket=sum:value/count", covariates="age")
    given["attributes"] = pl.DataFrame({"user_id": range(1500), "age": [n % 50 for n in range(1500)]})
    for name in ("assignments", "events", "attributes"):
        given[name].write_parquet(path := tmp_path / f"{name}.parquet")
        given[name] = path
    assert ifx.screen(**given, scheduler=client.scheduler.address).to_json() == ifx.screen(**given).to_json()
    assert prepared(**given, scheduler=client.scheduler.address).equals(prepared(**given))


def test_graphs_from_events_on_a_cluster(client, tmp_path, monkeypatch):
    graph_cases.cut_into_shards(monkeypatch)
    given, _ = linked_logs(np.random.default_rng(0), "item", graph_cases.UNITS)
    for name in ("assignments", "events"):
        given[name].write_parquet(path := tmp_path / f"{name}.parquet")
        given[name] = path
    assert ifx.estimate(**given, scheduler=client.scheduler.address).to_json() == ifx.estimate(**given).to_json()


def test_a_design_and_its_step_on_a_cluster(client, monkeypatch):
    graph_cases.cut_into_shards(monkeypatch)
    places = {}, {"scheduler": client.scheduler.address}
    here, there = (ifx.design(graph_cases.RAMP, edges=graph_cases.EDGES, clusters=20, **place) for place in places)
    assert there.to_json() == here.to_json()
    step = graph_cases.RAMP.filter(pl.col("experiment") == pl.col("experiment").max()).with_columns(experiment=99)
    is_forced = pl.col("unit").is_in(here.plan.filter(forced=1)["unit"].implode())
    rows = pl.concat(
        [graph_cases.RAMP, step.with_columns(pl.col("treatment") | is_forced.cast(pl.Int64))], how="vertical_relaxed"
    )
    here, there = (ifx.estimate(rows, edges=graph_cases.EDGES, plan=here.plan, **place) for place in places)
    assert there.to_json() == here.to_json() and here.results[0].clusters == 20


def test_replications_on_a_cluster(client):
    given = {"units": 200, "signal": [0.5], "replications": 25, "permutations": 19}
    here, there = (
        power_study(options_for("power", given | {"scheduler": at})) for at in (None, client.scheduler.address)
    )
    assert there == here


def test_errors_on_workers_arrive_whole(client):
    with pytest.raises(ifx.InputError, match=r"such as '\d+'"):
        ifx.horizontal([RAMP, SAMPLES / "interference.csv"], scheduler=client.scheduler.address)


def test_a_worker_killed_mid_run_changes_nothing_and_none_holds_the_graph(client, tmp_path, monkeypatch):
    marker, sizes = str(tmp_path / "killed"), str(tmp_path / "sizes")

    def setup(self, worker):
        self.data = worker.data

    def transition(self, key, start, finish, **_):
        """Note what each value holds of the graph. Die once, in a product, with blocks that no other worker has."""
        if finish == "memory" and hasattr(value := self.data.get(key), "row_counts"):
            with open(sizes, "a") as file:
                file.write(f"{len(value.rows)}\n")
        if finish == "memory" and "ifx_times" in str(key):
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    methods = {"setup": setup, "transition": transition, "__module__": "__main__"}
    client.register_plugin(type("Killer", (WorkerPlugin,), methods)(), name="killer")
    graph_cases.cut_into_shards(monkeypatch)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 400)
    there = graph_cases.run("horizontal", scheduler=client.scheduler.address)
    client.unregister_worker_plugin("killer")
    assert os.path.exists(marker)
    assert there.to_json() == graph_cases.run("horizontal").to_json()
    assert 0 < max(map(int, Path(sizes).read_text().split())) < 0.3 * 2 * there.inputs[0].graphs[0].edges


def test_workers_whose_numpy_draws_other_numbers_are_refused(client, monkeypatch):
    default_rng = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: default_rng(seed + 1))
    with pytest.raises(ifx.InputError, match="Install the same NumPy"):
        ifx.horizontal(RAMP, scheduler=client.scheduler.address)


def test_workers_with_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster_runner, "__version__", "0.0.1")
    with pytest.raises(ifx.InputError, match=f"version 0.0.1, but .*workers .* have: {ifx.__version__}"):
        ifx.horizontal(RAMP, scheduler=client.scheduler.address)


def test_a_local_cluster_for_the_run(cli):
    run = cli("horizontal", RAMP, "--scheduler", "local", "--threads", 1, "--json")
    assert run.json == ifx.horizontal(RAMP).to_dict()


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(cluster_runner, "CONNECT_SECONDS", 0.5)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(ifx.InputError, match="No Dask scheduler answers"):
            ifx.horizontal(RAMP, scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ifx.UsageError, match=r"\[dask\]"):
        ifx.horizontal(RAMP, scheduler="local")


def test_a_lost_scheduler_ends_a_screen(monkeypatch):
    scan = cluster_runner.ClusterRunner.scan
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **QUIET_LOOPBACK) as doomed:
        monkeypatch.setattr(cluster_runner.ClusterRunner, "scan", lambda *call: doomed.close() or scan(*call))
        with pytest.raises(ifx.InputError, match="connection to the scheduler broke"):
            ifx.screen([RAMP, SAMPLES / "interference.csv"], each=True, scheduler=doomed.scheduler_address)


def test_a_run_ends_when_its_last_worker_stays_away(monkeypatch):
    scan = cluster_runner.ClusterRunner.scan
    monkeypatch.setattr(cluster_runner, "WORKER_SECONDS", 0.5)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **QUIET_LOOPBACK) as cluster:

        def scan_without_workers(runner, *call):
            cluster.sync(cluster.workers[0].close)
            return scan(runner, *call)

        monkeypatch.setattr(cluster_runner.ClusterRunner, "scan", scan_without_workers)
        with pytest.raises(ifx.InputError, match="has had no worker for"):
            ifx.horizontal(RAMP, scheduler=cluster.scheduler_address)


def test_every_worker_of_a_large_cluster_counts(monkeypatch):
    listing = Client.scheduler_info
    monkeypatch.setattr(Client, "scheduler_info", lambda self, **_: listing(self, n_workers=5))
    with LocalCluster(n_workers=7, threads_per_worker=1, processes=False, protocol="tcp", **QUIET_LOOPBACK) as big:
        workers = big.scheduler.workers.values()
        with cluster_runner.ClusterRunner(big.scheduler_address, 1, None, None) as runner:
            for largest in workers:
                for worker in workers:
                    worker.memory_limit = 10**9 if worker is largest else 10**6
                assert runner._process_memory_limit()[0] == 10**9
