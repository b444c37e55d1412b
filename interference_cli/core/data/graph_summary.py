"""The counts of one graph, as the readers make them and the reports show them."""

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
