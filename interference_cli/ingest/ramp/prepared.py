"""Reads the extra columns that `ifx prepare` writes: each stage's traffic, and the outcomes before the ramp.

They let a prepared file be analysed without options that repeat what its logs showed.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from interference_cli.errors import InputError
from interference_cli.ingest.formats.row_problems import locating_errors
from interference_cli.ingest.formats.tables import Chunk, Table
from interference_cli.ingest.ramp.layouts import scan_jobs
from interference_cli.ingest.ramp.rows import ChunkSummary, Layout, kept_rows
from interference_cli.ingest.ramp.stages import stage_key
from interference_cli.ingest.values.ids import canonical_text
from interference_cli.ingest.values.numbers import to_numbers
from interference_cli.scale.local import LocalRunner

TRAFFIC_COLUMN = "ifx_traffic"


def baseline_column(outcome: str) -> str:
    """Return the name of the column that holds an outcome's value before the ramp.

    Examples
    --------
    >>> baseline_column("revenue")
    'ifx_before_revenue'
    """
    return f"ifx_before_{outcome}"


def baselines_in(tables: Sequence[Table], outcomes: Sequence[str]) -> tuple[str, ...]:
    """Return the baseline columns of these outcomes that every table has."""
    return tuple(name for name in map(baseline_column, outcomes) if all(name in table.columns for table in tables))


def traffic_in(layouts: Sequence[Layout], stages: Sequence[str], runner: LocalRunner) -> tuple[float, ...] | None:
    """Read each stage's enrolled percentage, or return None unless every file has that column."""
    if not all(TRAFFIC_COLUMN in layout.table.columns for layout in layouts):
        return None
    traffic_layouts = [replace(layout, arm=None, numbers={"traffic": TRAFFIC_COLUMN}, labels={}) for layout in layouts]
    _, pairs_by_chunk = runner.scan(scan_jobs(traffic_layouts, _stages_and_traffic), "Reading")
    pairs = {pair for chunk_pairs in pairs_by_chunk for pair in chunk_pairs}
    by_stage = [{traffic for key, traffic in pairs if key == stage_key(stage)} for stage in stages]
    if not all(len(values) == 1 and 0 < min(values) <= 100 for values in by_stage):
        raise InputError(
            "bad_traffic",
            f"{layouts[0].table.name}: {TRAFFIC_COLUMN!r} must hold one percentage for each stage. Fix it, or remove "
            "it and use --traffic.",
        )
    return tuple(min(values) for values in by_stage)


def _stages_and_traffic(layout: Layout, decode: Callable[[], Chunk]) -> tuple[None, set[tuple[str, float]]]:
    """Collect one chunk's distinct pairs of stage key and traffic."""
    assert layout.stage is not None
    pairs = kept_rows(layout, decode(), ChunkSummary("")).frame.select(layout.stage, TRAFFIC_COLUMN).unique()
    with locating_errors(layout.table.name, lambda _: "in one row"):
        traffic = to_numbers(pairs[TRAFFIC_COLUMN], next(iter(layout.decimal_marks.values()), "point"))
        labels = canonical_text(pairs[layout.stage])
    return None, {(stage_key(label), share) for label, share in zip(labels, traffic.tolist(), strict=True) if label}
