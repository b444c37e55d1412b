"""How the statistics hand out independent blocks of work without knowing who runs them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Executor, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
R = TypeVar("R")

Held: TypeAlias = Any
"""A value that stays where it was computed: in memory, on disk or on a worker. Only a runner opens it."""

Calls: TypeAlias = Sequence[tuple[Any, ...]]

# Context variables do not pass to a pool's threads, so work that is already parallel stays serial inside.
# The number is how many items may be in flight.
POOL: ContextVar[tuple[Executor, int] | None] = ContextVar("pool", default=None)
STOP: ContextVar[Event | None] = ContextVar("stop", default=None)  # set in a pool's threads, which Ctrl-C misses
PROGRESS: ContextVar[Callable[[str, int, int | None], None] | None] = ContextVar("progress", default=None)


@contextmanager
def using(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def stop_if_asked() -> None:
    if (stop := STOP.get()) and stop.is_set():
        raise CancelledError


def tracked(results: Iterable[R], label: str, total: int | None) -> Iterator[R]:
    """Pass results through, telling the progress display, if there is one, how many are done."""
    show = PROGRESS.get() if label else None
    if show:
        show(label, 0, total)
    for done, result in enumerate(results, 1):
        stop_if_asked()
        if show:
            show(label, done, total)
        yield result


def parallel_map(function: Callable[[T], R], items: Iterable[T], label: str = "") -> Iterator[R]:
    """Results in order, on the run's threads if they are free. Few items are in flight, so memory is bounded."""
    pool = POOL.get()
    total = len(items) if isinstance(items, Sized) else None
    if pool is None or total == 1:
        return tracked(map(function, items), label, total)
    return tracked(_pooled(function, items, *pool), label, total)


def awaited(future: Future[R]) -> R:
    """In short waits: once Polars has installed its signal handler, Ctrl-C no longer breaks a long one."""
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()


def _pooled(function: Callable[[T], R], items: Iterable[T], executor: Executor, in_flight: int) -> Iterator[R]:
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(executor.submit(function, item))
        if len(pending) >= in_flight:
            yield awaited(pending.popleft())
    while pending:
        yield awaited(pending.popleft())


class Runner:
    """Runs blocks in this process, in memory. The runners in `scale` add disk and clusters."""

    def map(self, function: Callable[..., R], calls: Calls, label: str = "") -> list[R]:
        """`function(*call)` for each call, in order. A held value, alone or in a list, arrives opened."""
        return list(parallel_map(lambda call: function(*self.opened(call)), calls, label))

    def hold(self, function: Callable[..., Any], *arguments: Any) -> Held:
        """One call whose result is needed by later blocks and not by the caller."""
        return function(*self.opened(arguments))

    def call(self, function: Callable[..., R], *arguments: Any) -> R:
        return self.map(function, [arguments])[0]

    def concurrently(self, function: Callable[[T], R], items: Sequence[T], label: str = "") -> list[R]:
        """Drive several jobs at once, each of which hands its own blocks to this runner."""
        return list(parallel_map(function, items, label))

    def opened(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return arguments
