"""Edge lists as they are published, down to the keys of their two ends."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Floats, Ints
from interference_cli.core.runner import parallel_map
from interference_cli.errors import InputError, listing
from interference_cli.ingest.columns import find_column, find_header, first_full_line, plain, spellings
from interference_cli.ingest.delimited import Header, fields_of, shows_decimal_points
from interference_cli.ingest.formats import open_table, table_in_memory
from interference_cli.ingest.graph_files import MatrixMarket, is_networkx_file, networkx_table, read_networkx
from interference_cli.ingest.ids import NO_KEY, KeyIndex, as_text, canonical, id_keys, refuse
from interference_cli.ingest.locations import Location
from interference_cli.ingest.numbers import NeedsSurveyError, Notation, decimal_mark, to_numbers
from interference_cli.ingest.rows import is_header_again, placing_errors
from interference_cli.ingest.streams import HEAD_BYTES, read_bytes
from interference_cli.ingest.tables import Chunk, Request, Table
from interference_cli.options import Options

_SOURCES = ("source", "src", "from", "source_id", "src_id", "from_id", "from_node_id", "node1", "id1", "u", "unit")
_TARGETS = ("target", "dst", "to", "target_id", "dst_id", "to_id", "to_node_id", "node2", "id2", "v", "dest")
_WEIGHTS = ("weight", "weights", "w", "strength", "similarity", "value")
_ROW_NUMBERS = ("", "index", "unnamed0", "indexlevel0")


@dataclass
class Edges:
    """The ends of each row, as positions among the data's units (-1 for a stranger) or, for items, as keys."""

    sources: Ints
    targets: Ints
    weights: Floats | None
    strangers: Ints  # the distinct keys of the ends that are no unit
    remarks: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class EdgeTable:
    table: Table
    source: str
    target: str
    weight: str | None
    direction: str | None = None  # "directed" or "undirected", where the file says
    expected_rows: int | None = None
    guessed: bool = False  # the ends were taken by position from among several columns
    isolated: Sequence[Any] = ()  # nodes that the file lists without an edge


def open_edges(source: Any, options: Options, index: KeyIndex | None) -> list[EdgeTable]:
    """`source` is a tuple of locations, a table or a networkx graph. `index` holds the data's units, if any."""
    wants_weights = (options.exposure == "weighted" or callable(options.exposure)) and not options.bipartite
    if not isinstance(source, tuple):
        if hasattr(source, "adjacency") and hasattr(source, "is_directed"):
            return [_from_networkx("the graph", source, options, index, wants_weights)]
        return [_with_ends(table_in_memory(source), options, wants_weights)]
    opened = [table for location in source if (table := _opened(location, options, index, wants_weights))]
    if not opened:
        raise InputError("empty", f"{source[0].name}: holds no edges. Check that the export finished.")
    return opened


def _opened(location: Location, options: Options, index: KeyIndex | None, wants_weights: bool) -> EdgeTable | None:
    head = read_bytes(location, HEAD_BYTES)
    if is_networkx_file(head):
        return _from_networkx(location.name, read_networkx(location, head), options, index, wants_weights)
    if matrix := MatrixMarket.of(location, head):
        table = open_table(location, matrix.header)
        if table is None:
            return None
        direction = "undirected" if matrix.symmetric else None
        ends = _with_ends(table, options, wants_weights)
        return EdgeTable(table, ends.source, ends.target, ends.weight, direction, matrix.entries)
    table = open_table(location, partial(_find_edge_header, options, index))
    return None if table is None else _with_ends(table, options, wants_weights)


def _from_networkx(name: str, graph: Any, options: Options, index: KeyIndex | None, wants_weights: bool) -> EdgeTable:
    table, isolated = networkx_table(name, graph, options.weight_col or "weight", options.bipartite, index)
    weight = "weight" if wants_weights and "weight" in table.columns else None
    if weight is None and options.exposure == "weighted" and not options.bipartite:
        raise InputError("missing_column", f"{name}: its edges have no weight. Name the attribute with --weight-col.")
    direction = "directed" if graph.is_directed() else "undirected"
    return EdgeTable(table, "source", "target", weight, direction, isolated=isolated)


def _find_edge_header(options: Options, index: KeyIndex | None, lines: Sequence[str]) -> Header:
    """The first line is a header if it has usual names, or names that are neither numbers nor units."""
    given = [name for name in (options.source_col, options.target_col, options.weight_col) if name]
    uncommented = ["" if line.lstrip().startswith(("#", "%")) else line for line in lines]
    header = find_header([*given, *_SOURCES, *_TARGETS, *_WEIGHTS], uncommented[:100])
    named = header.known >= 2 or bool({plain(name) for name in given} & {plain(name) for name in header.names})
    if named and not _has_units(header.names, index):
        return header
    header = first_full_line(lines)
    body = "\n".join(uncommented[header.lines : 1000])
    if header.separator == "\t" and not re.search(r"[^\d\s] +\S|\S +[^\d\s]|\t\t|(^|\n)\t|\t\n|\"", body):
        header = Header(" ", fields_of(lines[header.lines - 1], " "), header.lines)  # tabs and spaces may be mixed
    if header.separator == " " and header.names:
        header = Header(" ", fields_of(re.sub(r"\{.*\}", "0", lines[header.lines - 1]), " "), header.lines)
    numbers = any(re.fullmatch(r"[+-]?\d[\d.,e+-]*", name.strip()) for name in header.names)
    # Without data to ask, a name is something that never comes up again below.
    recurs = index is None and any(
        n in fields_of(line, header.separator) for n in header.names[:2] for line in lines[header.lines :]
    )
    if header.names and (numbers or recurs or _has_units(header.names, index)) and header.names[0].strip():
        names = ["source", "target", "weight", *(f"column {n}" for n in range(4, len(header.names) + 1))]
        return Header(header.separator, names[: len(header.names)], header.lines - 1, in_file=False)
    return header


def _has_units(names: Sequence[str], index: KeyIndex | None) -> bool:
    return index is not None and bool((index.find(id_keys(pl.Series(names[:2], dtype=pl.String))[0]) >= 0).any())


def _with_ends(table: Table, options: Options, wants_weights: bool) -> EdgeTable:
    def chosen(given: str | None, flag: str, usual: Sequence[str], taken: Sequence[str | None]) -> str | None:
        if given:
            return find_column(table, given, flag)
        found = next((name for other in usual for name in spellings(table.columns, other) if name not in taken), None)
        return found and find_column(table, found, flag)

    weight = chosen(options.weight_col, "--weight-col", _WEIGHTS, [options.source_col, options.target_col])
    source = chosen(options.source_col, "--source-col", _SOURCES, [weight, options.target_col])
    target = chosen(options.target_col, "--target-col", _TARGETS, [weight, source])
    spare = [name for name in table.columns if name not in (source, target, weight) and plain(name) not in _ROW_NUMBERS]
    needed = (source is None) + (target is None)
    if len(spare) < needed:
        raise InputError(
            "missing_column",
            f"{table.name}: an edge list needs two columns of ids. It has {listing(table.columns)}. "
            "Name them with --source-col and --target-col.",
        )
    guessed = 0 < needed < len(spare)
    if guessed and re.fullmatch(r"(edge|row)?(id|no|number)", plain(spare[0])):
        raise InputError(
            "ambiguous_column",
            f"{table.name}: it is unclear which of {listing(table.columns)} are an edge's ends. "
            "Name them with --source-col and --target-col.",
        )
    source = source or spare.pop(0)
    target = target or spare.pop(0)
    if source == target:
        raise InputError("column_reused", f"{table.name}: --source-col and --target-col both name {source!r}.")
    if weight is None and options.exposure == "weighted" and not options.bipartite:
        weight = find_column(table, "weight", "--weight-col")
    return EdgeTable(table, source, target, weight if wants_weights else None, guessed=guessed)


def read_edges(tables: Sequence[EdgeTable], options: Options, index: KeyIndex | None) -> Edges:
    """Without an index, both ends stay keys."""
    parts = [part for table in tables for part in _read_table(table, options, index)]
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


def _read_table(edges: EdgeTable, options: Options, index: KeyIndex | None) -> list[Edges]:
    table, mark = edges.table, options.decimal

    def read(mark: str | None) -> list[Edges]:
        numeric = frozenset([edges.weight] if edges.weight and mark != "comma" else [])
        convert = partial(_converted, edges, mark, index, options.bipartite)
        return list(parallel_map(convert, _chunks(edges, numeric), "Reading edges"))

    try:
        place = [table.columns.index(edges.weight)] if edges.weight in table.columns else []
        if place and table.separator not in (",", None) and not mark and not shows_decimal_points(table, place):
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
    chunk = next(_chunks(edges, frozenset()))()
    return as_text(chunk.frame[edges.source].unique(maintain_order=True).head(5)).drop_nulls().to_list()


def node_ids(tables: Sequence[EdgeTable], index: KeyIndex) -> pl.Series:
    """The id behind each key of the index."""
    ends = [(chunk().frame, edges) for edges in tables for chunk in _chunks(edges, frozenset())]
    ids = pl.concat(
        canonical(frame[end].unique()).alias("") for frame, edges in ends for end in (edges.source, edges.target)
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
        if edges.table.has_header and (again := is_header_again(frame[edges.source], edges.source)) is not None:
            repeated = (again & (as_text(frame[edges.target]) == edges.target)).fill_null(False).to_numpy()
            remarks["headers"] += int(repeated.sum())
            usable &= ~repeated
    rows = slice(None) if usable.all() else np.flatnonzero(usable)
    sources, targets, weights = sources[rows], targets[rows], None
    if edges.weight:
        with placing_errors(edges.table.name, lambda row: chunk.place(int(np.flatnonzero(usable)[row]))):
            column = frame[edges.weight].filter(usable)
            weights = to_numbers(column, mark)
            refuse(pl.Series(~(weights >= 0)), column, "bad_weight", "but a weight must be zero or more. Mend it.")
    if index is None:
        return Edges(sources, targets, weights, sources[:0], remarks)
    found = index.find(sources), targets if bipartite else index.find(targets)
    strangers = np.concatenate([sources[found[0] < 0], targets[:0] if bipartite else targets[found[1] < 0]])
    return Edges(*found, weights, np.unique(strangers), remarks)
