"""What was read, as the readers count it and the reports show it."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class GraphSummary:
    name: str
    nodes: int
    matched_nodes: int
    edges: int
    rows: int | None = None
    self_loops: int = 0
    repeated_rows: int = 0
    unmatched_rows: int = 0


@dataclass(frozen=True, kw_only=True)
class LogSummary:
    kind: str  # of the ramp: pass-fail or traffic
    metrics: tuple[str, ...]  # each as NAME=definition
    assignment_rows: int
    event_rows: int
    events_in_windows: int
    events_before: int  # the ramp, which became a covariate
    window_days: float
    until: str
    looks: tuple[int, ...] = ()  # under --end: this look's number, and how many are planned
