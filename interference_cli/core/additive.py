"""Counts and sums that each shard computes on its own, and that are then added up."""

from dataclasses import dataclass, fields
from typing import Self


@dataclass(frozen=True)
class Additive:
    """A base for dataclasses whose sum is the sum of each field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, item.name) + getattr(other, item.name) for item in fields(self)))
