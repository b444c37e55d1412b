import logging
import os
import signal
import socket
import sys

import polars as pl
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import interference_cli as ifx
from interference_cli.ingest.ramp import loading
from interference_cli.options.validation import options_for
from interference_cli.scale import cluster as cluster_runner
from interference_cli.simulate.power import power_study
from tests.helpers import SAMPLES
from tests.ingest.logs.forms import logs, prepared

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
    ("run", "options"),
    [
        (ifx.vertical, {"preset": "paper", "covariates": "x1"}),
        (ifx.aggregate, {"test": "vertical", "repeats": 3}),
        (ifx.screen, {"transform": "winsorize"}),
        (ifx.estimate, {"covariates": "x1"}),
    ],
)
def test_graph_tests_on_a_cluster(client, run, options):
    here, there = (
        run(RAMP, edges=EDGES, permutations=199, scheduler=address, **options)
        for address in (None, client.scheduler.address)
    )
    assert there.to_json() == here.to_json()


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


def test_replications_on_a_cluster(client):
    given = {"units": 200, "signal": [0.5], "replications": 25, "permutations": 19}
    here, there = (
        power_study(options_for("power", given | {"scheduler": at})) for at in (None, client.scheduler.address)
    )
    assert there == here


def test_errors_on_workers_arrive_whole(client):
    with pytest.raises(ifx.InputError, match=r"such as '\d+'"):
        ifx.horizontal([RAMP, SAMPLES / "interference.csv"], scheduler=client.scheduler.address)


def test_a_worker_killed_mid_run_changes_nothing(client, large, tmp_path):
    marker = str(tmp_path / "killed")

    def transition(self, key, start, finish, **_):
        """Die once, just after finishing a panel that only this worker holds."""
        if finish == "memory" and "_assemble" in str(key):
            try:
                os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(
        type("Killer", (WorkerPlugin,), {"transition": transition, "__module__": "__main__"})(), name="killer"
    )
    options = {"outcome": "outcome,other", "strata": "region", "permutations": 199}
    there = ifx.horizontal(large, scheduler=client.scheduler.address, **options)
    assert os.path.exists(marker)
    assert there.to_json() == ifx.horizontal(large, **options).to_json()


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
