"""Reading an edge list's rows, down to the units at their two ends."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl

from interference_cli.core.arrays import Floats, Ints
from interference_cli.errors import InputError
from interference_cli.ingest.formats.blemishes import placing_errors, repeated_headers
from interference_cli.ingest.formats.delimited import points_in_doubt
from interference_cli.ingest.formats.tables import Chunk, Request
from interference_cli.ingest.graph.headers import EdgeTable
from interference_cli.ingest.graph.spec import GraphSpec
from interference_cli.ingest.values.ids import NO_KEY, KeyIndex, as_text, canonical_text, id_keys, refuse_first
from interference_cli.ingest.values.numbers import NeedsSurveyError, Notation, decimal_mark, to_numbers
from interference_cli.scale.threads import parallel_map


@dataclass
class Edges:
    """The ends of each row, as positions among the data's units (-1 for a stranger) or, for items, as keys."""

    sources: Ints
    targets: Ints
    weights: Floats | None
    strangers: Ints  # the distinct keys of the ends that are no unit
    remarks: Counter[str] = field(default_factory=Counter)


def read_edges(tables: Sequence[EdgeTable], spec: GraphSpec, index: KeyIndex | None) -> Edges:
    """The usable rows of all the tables. Without an index, both ends stay keys."""
    parts = [part for table in tables for part in _read_table(table, spec, index)]
    if not sum(len(part.sources) for part in parts):
        raise InputError("empty", f"{tables[0].table.name}: holds no edges. Check that the export finished.")
    weights = [
        np.ones(len(part.sources)) if part.weights is None else part.weights
        for part in parts
        if any(t.weight for t in tables)
    ]
    return Edges(
        np.concatenate([part.sources for part in parts]),
        np.concatenate([part.targets for part in parts]),
        np.concatenate(weights) if weights else None,
        np.unique(np.concatenate([part.strangers for part in parts])),
        sum((part.remarks for part in parts), Counter()),
    )


def _read_table(edges: EdgeTable, spec: GraphSpec, index: KeyIndex | None) -> list[Edges]:
    table, mark = edges.table, spec.decimal

    def read(mark: str | None) -> list[Edges]:
        numeric = frozenset([edges.weight] if edges.weight and mark != "comma" else [])
        convert = partial(_converted, edges, mark, index, spec.bipartite)
        return list(parallel_map(convert, _chunks(edges, numeric), "Reading edges"))

    try:
        if edges.weight and edges.weight in table.columns and not mark and points_in_doubt(table, [edges.weight]):
            raise NeedsSurveyError
        parts = read(mark)
    except NeedsSurveyError:
        with placing_errors(table.name, lambda row: "in its weights"):
            seen = Notation.joined(
                Notation.of(chunk().frame[edges.weight or ""]) for chunk in _chunks(edges, frozenset())
            )
        parts = read(decimal_mark(f"{table.name}: {edges.weight!r}", table.separator, seen))
    rows = sum(len(part.sources) for part in parts)
    if edges.expected_rows not in (None, rows):
        raise InputError(
            "corrupt", f"{table.name}: declares {edges.expected_rows:,} entries but holds {rows:,}. Copy it again."
        )
    return parts


def _chunks(edges: EdgeTable, numeric: frozenset[str]) -> Iterator[Callable[[], Chunk]]:
    return edges.table.read(Request((edges.source, edges.target, *([edges.weight] if edges.weight else [])), numeric))


def first_ids(edges: EdgeTable) -> list[str]:
    """A few of the list's ids, for a message."""
    chunk = next(_chunks(edges, frozenset()))()
    return as_text(chunk.frame[edges.source].unique(maintain_order=True).head(5)).drop_nulls().to_list()


def node_ids(tables: Sequence[EdgeTable], index: KeyIndex) -> pl.Series:
    """The id behind each key of the index."""
    ends = [(chunk().frame, edges) for edges in tables for chunk in _chunks(edges, frozenset())]
    ids = pl.concat(
        canonical_text(frame[end].unique()).alias("") for frame, edges in ends for end in (edges.source, edges.target)
    )
    ids = ids.unique().sort()
    places, first = np.unique(index.find(id_keys(ids)[0]), return_index=True)
    return ids.gather(first[places >= 0])


def _converted(
    edges: EdgeTable, mark: str | None, index: KeyIndex | None, bipartite: bool, decode: Callable[[], Chunk]
) -> Edges:
    chunk = decode()
    frame, remarks = chunk.frame, Counter(chunk.remarks)
    with placing_errors(edges.table.name, chunk.place):
        sources, targets = id_keys(frame[edges.source])[0], id_keys(frame[edges.target])[0]
        usable = (sources != NO_KEY) & (targets != NO_KEY)
        remarks["blank"] += int(np.count_nonzero((sources == NO_KEY) & (targets == NO_KEY)))
        remarks["one_end"] += int(np.count_nonzero((sources == NO_KEY) != (targets == NO_KEY)))
        if (again := repeated_headers(edges.table, frame)) is not None:
            remarks["headers"] += int(again.sum())
            usable &= ~again.to_numpy()
    rows = slice(None) if usable.all() else np.flatnonzero(usable)
    sources, targets, weights = sources[rows], targets[rows], None
    if edges.weight:
        with placing_errors(edges.table.name, lambda row: chunk.place(int(np.flatnonzero(usable)[row]))):
            column = frame[edges.weight].filter(usable)
            weights = to_numbers(column, mark)
            refuse_first(
                pl.Series(~(weights >= 0)), column, "bad_weight", "but a weight must be zero or more. Mend it."
            )
    if index is None:
        return Edges(sources, targets, weights, sources[:0], remarks)
    found = index.find(sources), targets if bipartite else index.find(targets)
    strangers = np.concatenate([sources[found[0] < 0], targets[:0] if bipartite else targets[found[1] < 0]])
    return Edges(*found, weights, np.unique(strangers), remarks)
