"""A ramp cut into shards by the leading bits of each unit's key.

The cut depends on the number of units alone. How the panel is stored (one piece or many, in memory, on disk or on
workers) is a separate matter, which is why every mode gives the same answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from interference_cli.core.data.panel import Panel, concatenate
from interference_cli.scale.runner import Held, InMemory, Runner
from interference_cli.scale.threads import parallel_map

R = TypeVar("R")

SHARD_UNITS = 2**19


@dataclass(frozen=True)
class Shards:
    runner: Runner
    pieces: list[Held[Panel]]  # a power of two of panels, which cover equal ranges of keys, in order
    units: int
    require_room: Callable[[], None] = lambda: None  # raises if the whole panel does not fit in one process
    unsplit: bool = False

    @classmethod
    def of(cls, panel: Panel, runner: Runner | None = None) -> "Shards":
        return cls(runner or Runner(), [InMemory(panel)], panel.units)

    @property
    def count(self) -> int:
        return 1 if self.unsplit else 1 << ((max(self.units, 1) - 1) // SHARD_UNITS).bit_length()

    @cached_property
    def whole(self) -> Held[Panel]:
        self.require_room()
        return self.runner.hold(concatenate, self.pieces)

    def as_one(self) -> "Shards":
        """The same units as a single shard, for work that must see them all at once."""
        return replace(self, pieces=[self.whole], unsplit=True)

    def map(self, function: Callable[..., R], *arguments: Any, label: str = "") -> list[R]:
        """`function(shard, number, *arguments)` for every shard, in order."""
        tasks = min(self.count, len(self.pieces))
        pieces_each, shards_each = len(self.pieces) // tasks, self.count // tasks
        calls = [
            (
                self.pieces[task * pieces_each : (task + 1) * pieces_each],
                range(task * shards_each, (task + 1) * shards_each),
                self.count,
                function,
                *arguments,
            )
            for task in range(tasks)
        ]
        return [result for results in self.runner.map(_run_shards, calls, label) for result in results]


def _run_shards(
    pieces: list[Panel], numbers: range, count: int, function: Callable[..., R], *arguments: Any
) -> list[R]:
    panel = concatenate(pieces)
    first_keys = np.array([number * 2**64 // count for number in numbers[1:]], dtype=np.uint64)
    bounds = [0, *np.searchsorted(panel.keys, first_keys), panel.units]

    def run(place: int) -> R:
        return function(panel.take(slice(bounds[place], bounds[place + 1])), numbers[place], *arguments)

    return list(parallel_map(run, range(len(numbers))))
