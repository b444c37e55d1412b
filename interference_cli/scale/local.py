"""One machine: a pool of threads, and a scratch folder for whatever does not fit in memory."""

import errno
import os
import pickle
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path
from typing import Any, Protocol, Self, TypeAlias, TypeVar

from threadpoolctl import threadpool_limits

from interference_cli.errors import InputError, ResourceError
from interference_cli.scale import machine
from interference_cli.scale.batches import Batch, SpilledBatch
from interference_cli.scale.runner import Calls, Held, InMemory, Runner, with_held_opened
from interference_cli.scale.threads import POOL, STOP, parallel_map, using

Note = TypeVar("Note")
R = TypeVar("R")

# A job is a stretch of input. It yields one task per chunk, and a task gives that chunk's rows and a note on them.
Task: TypeAlias = Callable[[], tuple[Batch | None, Note]]
Job: TypeAlias = Callable[[], Iterable[Task[Note]]]

_RESTING_SHARE = 0.3  # of the limit, for data at rest
_WORKING_SHARE = 0.4  # for the work in flight; the rest is for the libraries
_BYTES_PER_THREAD = 400 * 10**6


class Weighable(Protocol):
    @property
    def nbytes(self) -> int: ...


Piece = TypeVar("Piece", bound=Weighable)
Batches: TypeAlias = list[Held[Sequence[Batch | SpilledBatch]]]


@dataclass(frozen=True)
class _OnDisk(Held[Piece]):
    path: Path

    def open(self) -> Piece:
        with self.path.open("rb") as file:
            piece: Piece = pickle.load(file)  # our own file, in a folder that only this user can enter
        return piece


class LocalRunner(Runner):
    """A context manager: leaving it, for any reason, stops the threads and removes the scratch folder."""

    in_process = True

    def __init__(self, threads: int | None = None, memory_limit: int | None = None, scratch: str | None = None) -> None:
        self.memory = memory_limit or machine.memory()
        self.threads = max(1, min(threads or machine.cores(), self.memory // _BYTES_PER_THREAD))
        self._scratch_root = scratch and os.path.abspath(os.path.expanduser(scratch))
        self._scratch: Path | None = None
        self._files = count()
        self._resting = 0
        self._lock = threading.Lock()
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        if self._scratch_root is not None:
            self.scratch_file()  # a bad --scratch should fail now, not after an hour of reading
        self._exits.callback(self._remove_scratch)
        # Our threads already fill the cores, and one BLAS thread adds in one order whatever --threads is.
        self._exits.enter_context(threadpool_limits(1))
        if self.threads > 1:
            stop = threading.Event()
            executor = ThreadPoolExecutor(self.threads, initializer=STOP.set, initargs=(stop,))
            self._exits.callback(executor.shutdown, cancel_futures=True)
            self._exits.callback(stop.set)
            self._exits.enter_context(using(POOL, (executor, 2 * self.threads + 1)))
        return self

    def __exit__(self, *exception: object) -> None:
        self._exits.close()

    def scan(self, jobs: Sequence[Job[Note]], label: str) -> tuple[Batches, list[Note]]:
        """The held batches of every task of every job, and the tasks' notes."""

        def run(task: Task[Note]) -> tuple[Batch | SpilledBatch | None, Note]:
            batch, note = task()
            if batch is None or self._fits(batch.size):
                return batch, note
            with self.writing():
                return batch.spilled(self.scratch_file()), note

        results = list(parallel_map(run, chain.from_iterable(job() for job in jobs), label))
        return [InMemory([batch for batch, _ in results if batch is not None])], [note for _, note in results]

    def regroup(
        self, batches: Batches, ranges: Sequence[range], assemble: Callable[..., tuple[Piece, Note]], calls: Calls
    ) -> tuple[list[Held[Piece]], list[Note]]:
        """The held pieces and the notes of `assemble(rows, *call)`, for each range of buckets and its call.

        It empties `batches`.
        """
        opened = [batch for held in batches for batch in held.open()]
        batches.clear()

        def run(place: int) -> tuple[Held[Piece], Note]:
            piece, note = assemble([batch.within(ranges[place]) for batch in opened], *with_held_opened(calls[place]))
            return self._stored(piece), note

        results = list(parallel_map(run, range(len(ranges)), "Joining stages"))
        for batch in opened:
            if isinstance(batch, SpilledBatch):
                batch.path.unlink()
            else:
                self._resting -= batch.size
        return [piece for piece, _ in results], [note for _, note in results]

    def hold_each(
        self, function: Callable[..., Piece], pieces: list[Held[Piece]], *arguments: Any
    ) -> list[Held[Piece]]:
        """`function(piece, *arguments)` for each piece, held like the pieces themselves."""
        return list(parallel_map(lambda piece: self._stored(function(piece.open(), *arguments)), pieces))

    def replicate(self, function: Callable[..., R], calls: Calls, label: str) -> list[R]:
        """The results of `map`, for many small simulations, which get processes."""
        from interference_cli.scale.processes import in_processes

        return in_processes(function, [with_held_opened(call) for call in calls], self.threads, label)

    def make_room_for(self, task_size: int) -> None:
        """From now on, run no more tasks at once than the limit has room for."""
        if (pool := POOL.get()) and (room := int(_WORKING_SHARE * self.memory / task_size)) < self.threads:
            POOL.set((pool[0], max(1, room)))

    def require_room(self, size: int) -> None:
        if size > self.memory:
            raise InputError(
                "needs_memory",
                f"Graphs, clusters, small strata, custom statistics and fake ramps need all units in memory at once: "
                f"about {size / 1e6:,.0f}MB here, with {self.memory / 1e6:,.0f}MB allowed. Raise --memory-limit, or "
                "run the horizontal test without them.",
            )

    @contextmanager
    def one_ramp(self) -> Iterator[None]:
        """Gives back the memory and the spilled files of what is loaded inside, so that ramps do not pile up."""
        resting, first = self._resting, next(self._files)
        try:
            yield
        finally:
            self._resting = resting
            if self._scratch:
                for number in range(first, next(self._files)):
                    (self._scratch / str(number)).unlink(missing_ok=True)

    def scratch_file(self) -> Path:
        with self._lock, self.writing():
            self._scratch = self._scratch or Path(tempfile.mkdtemp(prefix="ifx-", dir=self._scratch_root))
            return self._scratch / str(next(self._files))

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            folder = self._scratch_root or tempfile.gettempdir()
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            raise ResourceError(
                "disk_full" if full else "scratch_unwritable",
                f"{folder}: {'the disk is full' if full else 'cannot write scratch files'} ({error.strerror}). "
                "Point --scratch at a folder with room, or raise --memory-limit.",
            ) from None

    def _fits(self, size: int) -> bool:
        with self._lock:
            fits = self._resting + size <= _RESTING_SHARE * self.memory
            self._resting += size * fits
            return fits

    def _stored(self, piece: Piece) -> Held[Piece]:
        if self._fits(piece.nbytes):
            return InMemory(piece)
        path = self.scratch_file()
        with self.writing(), path.open("wb") as file:
            pickle.dump(piece, file, protocol=5)
        return _OnDisk(path)

    def _remove_scratch(self) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)
