"""Counts of what was read. The readers fill them in and the reports show them, so field names are JSON keys."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class GraphSummary:
    """The size of one graph, how much of it matched the ramp's units, and which rows were dropped or merged.

    In a graph from events, the rows are the events before the ramp, the nodes are all units, and those that have a
    neighbour are matched. Only such a graph has the last two fields.
    """

    name: str
    nodes: int
    matched_nodes: int
    edges: int
    rows: int | None = None
    self_loops: int = 0
    repeated_rows: int = 0
    unmatched_rows: int = 0
    held_out_rows: int | None = None  # the events during the ramp, which calibrate the spillover
    share_without_history: float | None = None  # of the units: those that no event before the ramp gives a neighbour


@dataclass(frozen=True, kw_only=True)
class LogSummary:
    """How many rows of raw logs were read, and how they were cut into windows."""

    kind: str  # the kind of ramp: pass-fail or traffic, or none for a design from events alone
    metrics: tuple[str, ...]  # each as NAME=definition
    assignment_rows: int
    event_rows: int
    events_in_windows: int
    events_before: int  # events before the ramp, which became a covariate
    window_days: float
    until: str
    looks: tuple[int, ...] = ()  # if the ramp has a planned end: this look's number, and how many are planned
    # Columns of the events that are named like those of --item-col and --peer-col, for the advice.
    likely_item_col: str | None = None
    likely_peer_col: str | None = None
