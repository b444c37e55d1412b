"""Reads the rows of an edge list into batches that hold the keys of both ends, and the weights."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.formats.delimited import is_decimal_point_ambiguous
from interference_cli.ingest.formats.row_problems import locating_errors, repeated_headers
from interference_cli.ingest.formats.tables import Chunk, Request
from interference_cli.ingest.graph.headers import EdgeTable
from interference_cli.ingest.graph.spec import GraphSpec
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex, as_text, canonical_text, id_keys, refuse_first
from interference_cli.ingest.values.numbers import NeedsSurveyError, Notation, decimal_mark, to_numbers
from interference_cli.scale.batches import Batch, Rows
from interference_cli.scale.local import Batches, Job, LocalRunner, Task


class _EdgeChunkSummary(NamedTuple):
    table_number: int
    usable_rows: int
    remarks: Counter[str]


@dataclass(frozen=True)
class EdgeRows:
    """The usable rows of an edge list. They are not yet matched to units, so several ramps can share them."""

    batches: Batches  # with the columns source and target, and weight if any table has one
    count: int
    remarks: Counter[str]  # the lines that were skipped, by reason


def read_edges(tables: Sequence[EdgeTable], spec: GraphSpec, runner: LocalRunner) -> EdgeRows:
    """Read every row that has both ends. If the weights are not plain numbers, choose their decimal mark first."""
    weighted = any(edges.weight for edges in tables)
    try:
        if not spec.decimal and any(map(_has_points_in_doubt, tables)):
            raise NeedsSurveyError
        batches, summaries = runner.scan(_jobs(tables, [spec.decimal] * len(tables), weighted), "Reading edges")
    except NeedsSurveyError:
        marks = [_survey_decimal_mark(edges) for edges in tables]
        batches, summaries = runner.scan(_jobs(tables, marks, weighted), "Reading edges")
    rows: Counter[int] = Counter()
    for summary in summaries:
        rows[summary.table_number] += summary.usable_rows + summary.remarks["zeros"]
    for number, edges in enumerate(tables):
        if edges.expected_rows not in (None, rows[number]):
            raise InputError(
                "corrupt",
                f"{edges.table.name}: declares {edges.expected_rows:,} entries but holds {rows[number]:,}. Copy it "
                "again.",
            )
    count = sum(summary.usable_rows for summary in summaries)
    if not count:
        raise InputError("empty", f"{tables[0].table.name}: holds no edges. Check that the export finished.")
    return EdgeRows(batches, count, sum((summary.remarks for summary in summaries), Counter()))


def _has_points_in_doubt(edges: EdgeTable) -> bool:
    return edges.weight in edges.table.columns and is_decimal_point_ambiguous(edges.table, [edges.weight or ""])


def _survey_decimal_mark(edges: EdgeTable) -> str | None:
    """Choose the decimal mark of a table's weights by reading all of them as text."""
    if edges.weight is None:
        return None
    with locating_errors(edges.table.name, lambda row: "in its weights"):
        notation = Notation.joined(Notation.of(chunk().frame[edges.weight]) for chunk in _chunks(edges, frozenset()))
    return decimal_mark(f"{edges.table.name}: {edges.weight!r}", edges.table.separator, notation)


def _jobs(tables: Sequence[EdgeTable], marks: Sequence[str | None], weighted: bool) -> list[Job[_EdgeChunkSummary]]:
    return [
        partial(_tasks, replace(edges, table=split), number, mark, weighted)
        for number, (edges, mark) in enumerate(zip(tables, marks, strict=True))
        for split in edges.table.splits()
    ]


def _tasks(edges: EdgeTable, number: int, mark: str | None, weighted: bool) -> Iterator[Task[_EdgeChunkSummary]]:
    numeric = frozenset([edges.weight] if edges.weight and mark != "comma" else [])
    return (partial(_to_edge_batch, edges, number, mark, weighted, decode) for decode in _chunks(edges, numeric))


def _chunks(edges: EdgeTable, numeric: frozenset[str]) -> Iterator[Callable[[], Chunk]]:
    columns = [edges.source, edges.target]
    if edges.weight:
        columns.append(edges.weight)
    return edges.table.read(Request(tuple(columns), numeric))


def first_ids(edges: EdgeTable) -> list[str]:
    """A few of the list's ids, for a message."""
    chunk = next(_chunks(edges, frozenset()))()
    return as_text(chunk.frame[edges.source].unique(maintain_order=True).head(5)).drop_nulls().to_list()


def node_ids(tables: Sequence[EdgeTable], index: KeyIndex) -> pl.Series:
    """Read the tables again to recover the id of each key in `index`, in the index's order."""
    frames = [(chunk().frame, edges) for edges in tables for chunk in _chunks(edges, frozenset())]
    ids = pl.concat(
        canonical_text(frame[end].unique()).alias("") for frame, edges in frames for end in (edges.source, edges.target)
    )
    ids = ids.unique().sort()
    positions, first = np.unique(index.find(id_keys(ids)[0]), return_index=True)
    return ids.gather(first[positions >= 0])


def _to_edge_batch(
    edges: EdgeTable, table_number: int, mark: str | None, weighted: bool, decode: Callable[[], Chunk]
) -> tuple[Batch, _EdgeChunkSummary]:
    """Convert one chunk to keys and weights. If another table has weights and this one has none, its edges weigh 1."""
    chunk = decode()
    frame = chunk.frame
    remarks = Counter(chunk.remarks)
    with locating_errors(edges.table.name, chunk.place):
        sources, targets = id_keys(frame[edges.source])[0], id_keys(frame[edges.target])[0]
        usable = (sources != NO_KEY) & (targets != NO_KEY)
        remarks["blank"] += int(np.count_nonzero((sources == NO_KEY) & (targets == NO_KEY)))
        remarks["one_end"] += int(np.count_nonzero((sources == NO_KEY) != (targets == NO_KEY)))
        if (is_header := repeated_headers(edges.table, frame)) is not None:
            remarks["headers"] += int(is_header.sum())
            usable &= ~is_header.to_numpy()
    rows = slice(None) if usable.all() else np.flatnonzero(usable)
    sources, targets = sources[rows], targets[rows]
    weights = None
    if edges.weight:
        with locating_errors(edges.table.name, lambda row: chunk.place(int(np.flatnonzero(usable)[row]))):
            column = frame[edges.weight].filter(usable)
            weights = to_numbers(column, mark)
            refuse_first(pl.Series(~(weights >= 0)), column, "bad_weight", "but a weight must be zero or more. Fix it.")
    columns = {"source": sources, "target": targets}
    if weighted:
        columns["weight"] = np.ones(len(sources)) if weights is None else np.ascontiguousarray(weights)
    return Batch.unordered(Rows(columns, None)), _EdgeChunkSummary(table_number, len(sources), remarks)
