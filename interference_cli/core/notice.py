"""Warnings, as every layer makes them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """Something that the user should know about a run that went through: a warning in the output."""

    code: str
    message: str
    outcome: str | None = None
    ramp: str | None = None
