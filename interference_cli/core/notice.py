"""The record of a warning, which any layer can create."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """A warning about a run that completed.

    Attributes
    ----------
    code
        A stable identifier for programs to match on, such as "small_sample".
    message
        The text shown to the user.
    outcome, ramp
        The outcome and the ramp that it concerns, if it concerns only one.
    rows_left_out, units_left_out
        How many it says were left out.
    """

    code: str
    message: str
    outcome: str | None = None
    ramp: str | None = None
    rows_left_out: int = 0
    units_left_out: int = 0
