"""What the horizontal test is told."""

from collections.abc import Callable
from dataclasses import dataclass

from interference_cli.core.arrays import Floats
from interference_cli.core.horizontal.matching import Matching
from interference_cli.core.horizontal.nulls import (
    HorizontalSample,
)
from interference_cli.core.horizontal.statistics import STATISTICS, Statistic


@dataclass(frozen=True)
class HorizontalSpec:
    statistic: str | Callable[[HorizontalSample], float]
    matching: Matching
    with_roles: bool  # the default preset: a second null distribution, bundles, and controls that are treated later
    permutations: int
    seed: int
    levels: Floats  # the allocation of each selected stage
    by_presence: bool = False  # compare only units that have rows in the same stages

    def tabulated(self, stages: int, with_graph: bool) -> Statistic | None:
        kind = STATISTICS.get(self.statistic) if isinstance(self.statistic, str) else None
        return None if kind is None else kind(stages, with_graph)
