"""The runner for a Dask cluster.

Held values are Dask futures, so data stays on the workers, and Dask recomputes whatever a lost worker held.
"""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from operator import getitem
from typing import Any, Self, TypeVar
from uuid import uuid4

import numpy as np

from interference_cli.errors import InputError, ResourceError, UsageError
from interference_cli.scale.batches import Batch, Rows
from interference_cli.scale.local import Batches, Job, LocalRunner, Note, Piece, Route
from interference_cli.scale.processes import on_one_blas_thread
from interference_cli.scale.runner import Calls, Held, with_held_replaced
from interference_cli.scale.threads import wait_for_result, with_progress
from interference_cli.version import __version__

T = TypeVar("T")
R = TypeVar("R")

CONNECT_SECONDS = 5  # how long a remote scheduler has to answer
WORKER_SECONDS = 30  # an autoscaled cluster may start empty, and a lost worker may be replaced
_DISCONNECTED = "The connection to the scheduler broke. Check it, and run again"
# A shuffle has one transfer for each pair of a job and a range. Beyond this many, neighbouring ranges travel together.
_MAX_TRANSFERS = 16_384
_MAX_DRIVER_THREADS = 32  # how many jobs of `concurrently` may be submitting tasks at once

# Built-ins and a string, because a worker with another ifx, or none, could not unpickle a function of ours.
_REMOTE_VERSION = (
    "__import__('interference_cli').__version__ "
    "if __import__('importlib.util').util.find_spec('interference_cli') else 'none'"
)


@dataclass(frozen=True)
class _OnWorker(Held[T]):
    future: Any

    def open(self) -> T:
        value: T = self.future.result()
        return value


def _for_dask(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Replace held values by their futures, which Dask resolves on the worker, or else by the values themselves."""
    return with_held_replaced(arguments, lambda held: held.future if isinstance(held, _OnWorker) else held.open())


class ClusterRunner(LocalRunner):
    """A `LocalRunner` whose tasks run on Dask workers. The base classes document its methods.

    `scheduler` is an address, or "local" to start a cluster for this run. Nothing is lazy here: `defer` submits its
    task at once and Dask keeps the result, which leaves nothing for `keep` to do.
    """

    in_process = False

    def __init__(self, scheduler: str, threads: int | None, memory_limit: int | None, scratch: str | None) -> None:
        super().__init__(threads, memory_limit, scratch)
        self.scheduler = scheduler
        self.worker_memory = memory_limit

    def __enter__(self) -> Self:
        try:
            import distributed
        except ImportError:
            raise UsageError(
                "missing_extra", "--scheduler needs the dask extra. In the ifx checkout: pip install '.[dask]'"
            ) from None
        super().__enter__()
        try:
            with _interrupts_deferred():
                self.client = self._exits.enter_context(self._connect(distributed))
            self._check_workers()
        except BaseException:
            self._exits.close()
            raise
        return self

    def _connect(self, distributed: Any) -> Any:
        address = self.scheduler
        if address == "local":
            import dask

            quiet = {"temporary-directory": str(self.scratch_file()), "distributed.scheduler.http.routes": []}
            self._exits.enter_context(dask.config.set(quiet))
            cluster = distributed.LocalCluster(
                n_workers=self.threads,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=self.worker_memory // self.threads if self.worker_memory else "auto",
                silence_logs=logging.CRITICAL,
            )
            address = self._exits.enter_context(cluster)
        try:
            timeout = WORKER_SECONDS if self.scheduler == "local" else CONNECT_SECONDS
            return distributed.Client(address, timeout=timeout, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                "scheduler_unreachable",
                f"No Dask scheduler answers at {self.scheduler} ({error}). Check the address, as in tcp://host:8786, "
                "or use --scheduler local.",
            ) from None

    def _check_workers(self) -> None:
        """Wait for a worker, and refuse a cluster that would not give the same results as this process."""
        try:
            self.client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                "no_workers", f"The Dask scheduler at {self.scheduler} has no workers. Start some with `dask worker`."
            ) from None
        versions = self.client.run(eval, _REMOTE_VERSION, {}, on_error="ignore")
        all_versions = {*versions.values(), self.client.run_on_scheduler(eval, _REMOTE_VERSION, {})}
        if others := sorted(all_versions - {__version__}):
            raise InputError(
                "version_mismatch",
                f"This is ifx version {__version__}, but the scheduler or workers at {self.scheduler} "
                f"have: {', '.join(others)}. "
                "Install the same version on all of them.",
            )

        self._check_random_streams()

    def _check_random_streams(self) -> None:
        expected = _sample_draws()
        by_worker = self.client.run(_sample_draws, on_error="ignore")
        if others := [worker for worker, draws in by_worker.items() if draws != expected]:
            raise InputError(
                "version_mismatch",
                f"From the same seed, NumPy on the worker {others[0]} draws other numbers than NumPy {np.__version__} "
                "here, so results would depend on who ran what. Install the same NumPy on all of them.",
            )

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        key = f"ifx_{getattr(function, '__name__', 'part').strip('_')}-{uuid4().hex}"  # the dashboard groups by name
        if self.client.status != "running":
            raise self._cluster_failure(_DISCONNECTED)
        return self.client.submit(on_one_blas_thread, function, *_for_dask(arguments), key=key)

    def _cluster_failure(self, problem: str) -> ResourceError:
        return ResourceError("cluster_failed", f"The cluster at {self.scheduler} lost this run. {problem}.")

    def _collect(self, futures: Sequence[Any], label: str = "") -> list[Any]:
        """Wait for the futures' results, in order. Raise a `ResourceError` if the cluster fails meanwhile."""
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        def result(future: Any) -> Any:
            # A client that has lost its scheduler would wait for it without end.
            workers_last_seen = time.monotonic()
            while self.client.status == "running":
                if future.done():
                    return future.result()
                try:
                    future.exception(timeout=1)
                except TimeoutError:
                    if self.client.nthreads():
                        workers_last_seen = time.monotonic()
                    elif time.monotonic() - workers_last_seen >= WORKER_SECONDS:
                        raise self._cluster_failure(
                            f"It has had no worker for {WORKER_SECONDS} seconds. Start some with `dask worker`, and "
                            "run again"
                        ) from None
            raise self._cluster_failure(_DISCONNECTED)

        try:
            return list(with_progress(map(result, futures), label, len(futures)))
        except KilledWorker:
            raise self._cluster_failure(
                "Workers kept dying on one task, usually for want of memory. See their logs"
            ) from None
        except (FutureCancelledError, OSError):
            raise self._cluster_failure(_DISCONNECTED) from None

    def _hold_and_collect(self, pairs: Sequence[Any], label: str) -> tuple[list[Held[Any]], list[Any]]:
        """From futures of (value, note) pairs, leave the values on their workers and collect the notes."""
        held = [self.client.submit(getitem, pair, 0, pure=False) for pair in pairs]
        notes = [self.client.submit(getitem, pair, 1, pure=False) for pair in pairs]
        return [_OnWorker(future) for future in held], self._collect(notes, label)

    def map(self, function: Callable[..., R], calls: Calls, label: str = "") -> list[R]:
        return self._collect([self._submit(function, *call) for call in calls], label)

    def hold(self, function: Callable[..., R], *arguments: Any) -> Held[R]:
        return _OnWorker(self._submit(function, *arguments))

    def defer(self, function: Callable[..., R], *arguments: Any) -> Held[R]:
        return self.hold(function, *arguments)

    def keep(self, values: Sequence[Held[R]], label: str = "") -> list[Held[R]]:
        return list(values)

    def concurrently(self, function: Callable[[T], R], items: Sequence[T], label: str = "") -> list[R]:
        executor = ThreadPoolExecutor(min(len(items), _MAX_DRIVER_THREADS))
        try:
            futures = [executor.submit(function, item) for item in items]
            return list(with_progress(map(wait_for_result, futures), label, len(items)))
        finally:
            executor.shutdown(wait=False, cancel_futures=True)

    def scan(self, jobs: Sequence[Job[Note]], label: str) -> tuple[Batches, list[Note]]:
        batches, notes = self._hold_and_collect([self._submit(_run_job, job) for job in jobs], label)
        return batches, [note for job_notes in notes for note in job_notes]

    def scatter(self, route: Route[Note], calls: Calls, purposes: int, label: str) -> tuple[list[Batches], list[Note]]:
        routed, notes = self._hold_and_collect([self._submit(route, *call) for call in calls], label)
        return [[self.hold(getitem, held, purpose) for held in routed] for purpose in range(purposes)], notes

    def regroup(
        self,
        batches: Batches,
        ranges: Sequence[range],
        assemble: Callable[..., tuple[Piece, Note]],
        calls: Calls,
        label: str = "Joining stages",
    ) -> tuple[list[Held[Piece]], list[Note]]:
        ranges_per_transfer = max(1, -(-len(ranges) * len(batches) // _MAX_TRANSFERS))
        pairs = []
        for start in range(0, len(ranges), ranges_per_transfer):
            group = tuple(ranges[start : start + ranges_per_transfer])
            transfers = [self.client.submit(_split_by_range, *_for_dask((held, group)), pure=False) for held in batches]
            pairs += [
                self._submit(_assemble, transfers, index, assemble, *calls[start + index])
                for index in range(len(group))
            ]
        batches.clear()
        return self._hold_and_collect(pairs, label)

    def replicate(self, function: Callable[..., R], calls: Calls, label: str) -> list[R]:
        return self.map(function, calls, label)

    def _process_memory_limit(self) -> tuple[float, str]:
        # Some releases of Dask list only five workers in `scheduler_info`, so the scheduler itself is asked.
        limits = [limit or np.inf for limit in self.client.run_on_scheduler(_memory_limits)]
        return max(limits, default=np.inf), "Give the workers more memory"


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Delay Ctrl-C during the block, since a half-started cluster cannot be closed. New processes ignore it."""
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Blocked, so that Linux keeps one that arrives now; ignored, because that is what a new process inherits.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _memory_limits(dask_scheduler: Any) -> list[int | None]:
    return [worker.memory_limit for worker in dask_scheduler.workers.values()]


def _sample_draws() -> list[Any]:
    """A few of each kind of draw that the tests make. NumPy may change what a seed gives between its releases."""
    rng = np.random.default_rng(0)
    return [
        rng.permutation(20).tolist(),
        rng.permuted(np.tile(np.arange(5), (3, 1)), axis=-1).tolist(),
        rng.integers(7, size=9).tolist(),
        rng.integers(7, size=9, dtype=np.uint32).tolist(),
        rng.random(3).tolist(),
        rng.standard_normal(9).round(9).tolist(),
        int(rng.spawn(1)[0].integers(2**63)),
    ]


def _run_job(job: Job[Note]) -> tuple[list[Batch], list[Note]]:
    results = [task() for task in job()]
    return [batch for batch, _ in results if batch is not None], [note for _, note in results]


def _split_by_range(batches: list[Batch], ranges: Sequence[range]) -> list[list[Rows]]:
    return [[batch.within(buckets) for batch in batches] for buckets in ranges]


def _assemble(transfers: list[list[list[Rows]]], index: int, assemble: Callable[..., R], *arguments: Any) -> R:
    """Build the partition of one range, from its rows in every job's transfer."""
    return assemble([rows for transfer in transfers for rows in transfer[index]], *arguments)
