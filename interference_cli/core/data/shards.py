"""A ramp partitioned into shards by the leading bits of each unit's key.

Two partitions are involved. *Pieces* are physical: they are how the panel happens to be stored, in memory, on disk or
on workers. *Shards* are logical: they are what the statistics see, and depend only on the number of units. Tests form
their sets and draw their random numbers shard by shard, so this is why every way of running gives the same answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from interference_cli.core.data.panel import Panel, concatenate
from interference_cli.scale.parts import Parts
from interference_cli.scale.runner import Held, InMemory, Runner

R = TypeVar("R")

# The most units in an average shard. Changing it changes the p-value that a seed gives on large ramps.
SHARD_UNITS = 2**19


@dataclass(frozen=True)
class Shards:
    """A hash-partitioned `Panel`, which may be too large for one process.

    Use `map` to compute a small summary of each shard, and combine the summaries yourself. For work of several
    passes, start from `panels`.

    Attributes
    ----------
    runner
        What runs the work on each shard.
    pieces
        The stored panels. Their number is a power of two, and they cover equal ranges of keys, in order.
    units
        The number of units in all.
    bytes_at_once
        The memory that a test needs if it holds all units in one process.
    unsplit
        Whether all units form one shard, however many they are.

    Examples
    --------
    >>> treated = np.array([[True, False, False], [True, True, False]])
    >>> shards = Shards.of(Panel.of(treated, np.zeros((2, 3))))
    >>> shards.count, shards.sizes
    (1, [3])
    >>> def count_treated(panel, shard_number, stage):
    ...     return int(panel.treated[stage].sum())
    >>> sum(shards.map(count_treated, 1))
    2
    """

    runner: Runner
    pieces: list[Held[Panel]]
    units: int
    bytes_at_once: int = 0
    unsplit: bool = False

    @classmethod
    def of(cls, panel: Panel, runner: Runner | None = None) -> "Shards":
        """The shards of a panel that is already in memory."""
        return cls(runner or Runner(), [InMemory(panel)], panel.units)

    @property
    def count(self) -> int:
        """The number of shards: the smallest power of two that is at least `units / SHARD_UNITS`."""
        if self.unsplit:
            return 1
        return 1 << ((max(self.units, 1) - 1) // SHARD_UNITS).bit_length()

    @cached_property
    def _whole(self) -> Held[Panel]:
        return self.runner.hold(concatenate, self.pieces)

    def whole(self, cause: str) -> Held[Panel]:
        """All units as one panel. If memory does not allow that, the error names `cause` as what needed it."""
        self.runner.require_memory(self.bytes_at_once, cause)
        return self._whole

    def as_one(self, cause: str) -> "Shards":
        """The same units as a single shard, for work that must see them all at once."""
        return self if self.count == 1 else replace(self, pieces=[self.whole(cause)], unsplit=True)

    def stored_by_shard(self) -> "Shards":
        """The same shards with their pieces merged now, which saves doing so in every pass."""
        if len(self.pieces) <= self.count:
            return self
        return replace(self, pieces=list(self.panels.kept().held))

    @property
    def panels(self) -> Parts[Panel]:
        """Each shard's panel, made lazily by merging or slicing the stored pieces."""
        pieces = Parts(self.runner, self.pieces)
        if len(pieces) == self.count:
            return pieces
        if len(pieces) > self.count:
            return pieces.merged(self.count, concatenate)
        shards_per_piece = self.count // len(pieces)
        repeated = Parts(self.runner, [piece for piece in self.pieces for _ in range(shards_per_piece)])
        return repeated.then(_slice_shard, self.numbers, self.count)

    @property
    def numbers(self) -> Parts[int]:
        """Each shard's index. Pass it as an argument to a method of `Parts` to tell each call which shard it has."""
        return Parts.of(self.runner, range(self.count))

    @cached_property
    def sizes(self) -> list[int]:
        """The units in each shard."""
        return self.panels.fetch(attrgetter("units"))

    @cached_property
    def has_focal_column(self) -> bool:
        return self.runner.call(_has_focal_column, self.pieces[0])

    def map(self, function: Callable[..., R], *arguments: Any, label: str = "") -> list[R]:
        """Call `function(panel, shard_number, *arguments)` on every shard, and collect the results in order."""
        return self.panels.fetch(function, self.numbers, *arguments, label=label)


def _has_focal_column(panel: Panel) -> bool:
    return panel.focal is not None


def _slice_shard(piece: Panel, number: int, count: int) -> Panel:
    """The units of `piece` whose keys are in range `number` of `count` equal ranges."""
    first, last = (np.uint64(key) for key in (number * 2**64 // count, (number + 1) * 2**64 // count - 1))
    return piece.take(slice(np.searchsorted(piece.keys, first), np.searchsorted(piece.keys, last, side="right")))
