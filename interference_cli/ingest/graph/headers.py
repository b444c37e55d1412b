"""Opens edge lists: detects the format and the header, if any, and chooses the columns for the ends and weights."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import HEAD_BYTES, read_bytes
from interference_cli.ingest.files.locations import Location
from interference_cli.ingest.formats.columns import (
    USUAL_NAMES,
    find_column,
    find_header,
    given_header,
    guess_header,
    matching_columns,
    plain_name,
)
from interference_cli.ingest.formats.delimited import Header, fields_of
from interference_cli.ingest.formats.detection import open_table
from interference_cli.ingest.formats.in_memory import table_in_memory
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.graph.ends import is_named_like_a_time, require_no_key_first, unnamed_ends
from interference_cli.ingest.graph.gml import is_gml, read_gml
from interference_cli.ingest.graph.graphml import is_graphml, read_graphml
from interference_cli.ingest.graph.matrix_market import MatrixMarket
from interference_cli.ingest.graph.networks import Network
from interference_cli.ingest.graph.spec import COUNT_COLUMNS, AreUnits, GraphSpec, LinkKind
from interference_cli.text import listing

_SOURCES = ("source", "src", "from", "source_id", "src_id", "from_id", "from_node_id", "node1", "id1", "u")
_TARGETS = ("target", "dst", "to", "target_id", "dst_id", "to_id", "to_node_id", "node2", "id2", "v", "dest")
_WEIGHTS = ("weight", "weights", "w", "strength", "similarity", "value")
_ROW_NUMBERS = ("", "index", "unnamed0", "indexlevel0")  # the plain names of an exported index
_HEADER_SEARCH_LINES = 100  # a header with known names is looked for in this many lines
_SEPARATOR_SAMPLE_LINES = 1000  # this many lines decide whether tabs and spaces are both separators

_NETWORKX_ROW = re.compile(r"\S+\s+\S+\s+\{.*\}\s*")  # networkx's own format: "1 2 {'weight': 0.5}"
_NUMBER = re.compile(r"[+-]?\d[\d.,e+-]*")  # loosely: "17", "-0,5" or "1e-05"
# Signs that only tabs separate fields: a space beside text ("New York"), an empty field ("a\t\tb"), or a quote.
_ONLY_TABS_SEPARATE = re.compile(r"[^\d\s] +\S|\S +[^\d\s]|\t\t|(^|\n)\t|\t\n|\"")


@dataclass(frozen=True)
class EdgeTable:
    """A table of edges, with the names of the columns that hold their ends and weights."""

    table: Table
    source: str
    target: str
    weight: str | None
    direction: str | None = None  # "directed" or "undirected", where the file says
    expected_rows: int | None = None  # the number of entries that a MatrixMarket file declares
    guessed: bool = False  # the ends were taken by position, where the choice or their order matters
    isolated: Sequence[Any] = ()  # nodes that the file lists without an edge
    counts_events: LinkKind | None = None  # what the targets are, if `prepare` wrote the list from events


@dataclass(frozen=True)
class EdgeFiles:
    """The files of one --edges."""

    locations: tuple[Location, ...]
    parsed: dict[str, Network] = field(default_factory=dict)  # GraphML and GML by path, cached for the next ramp


def open_edges(source: Any, spec: GraphSpec, are_units: AreUnits | None) -> list[EdgeTable]:
    """Open the tables of one --edges, and find each one's ends and weights.

    `source` is an `EdgeFiles`, a table or a networkx graph. `are_units` is None in a simulation, which has no data.
    """
    wants_weights = spec.wants_weights and not spec.bipartite
    if not isinstance(source, EdgeFiles):
        if hasattr(source, "adjacency") and hasattr(source, "is_directed"):
            return [_from_network("the graph", Network.of_networkx(source), spec, are_units, wants_weights)]
        return [_choose_columns(table_in_memory(source), spec, are_units, wants_weights)]
    opened: list[EdgeTable] = []
    for location in source.locations:
        if location.is_data and (table := _open_file(source, location, spec, are_units, wants_weights)):
            first = opened[0] if opened else table
            # Parts may order their columns differently, so the first part's names hold for all that have them.
            same_names = {first.source, first.target} <= set(table.table.all_columns)
            opened.append(replace(table, source=first.source, target=first.target) if same_names else table)
    if not opened:
        raise InputError("empty", f"{source.locations[0].name}: holds no edges. Check that the export finished.")
    return opened


def _open_file(
    files: EdgeFiles, location: Location, spec: GraphSpec, are_units: AreUnits | None, wants_weights: bool
) -> EdgeTable | None:
    """Open one file as GraphML, GML, MatrixMarket or an ordinary table. Return None if it is empty."""
    if location.path not in files.parsed:
        head = read_bytes(location, HEAD_BYTES)
        if is_graphml(head):
            files.parsed[location.path] = read_graphml(location.name, read_bytes(location))
        elif is_gml(head):
            files.parsed[location.path] = read_gml(location.name, read_bytes(location))
    if location.path in files.parsed:
        return _from_network(location.name, files.parsed[location.path], spec, are_units, wants_weights)
    if matrix := MatrixMarket.of(location, head):
        direction = "undirected" if matrix.symmetric else None
        ends = _choose_columns(matrix.table(location), spec, are_units, wants_weights, is_matrix=True)
        return EdgeTable(ends.table, ends.source, ends.target, ends.weight, direction, matrix.entries)
    names = dict(spec.columns).get("edges")
    table = open_table(location, partial(given_header, names) if names else partial(_find_edge_header, spec, are_units))
    return None if table is None else _choose_columns(table, spec, are_units, wants_weights)


def _from_network(
    name: str, graph: Network, spec: GraphSpec, are_units: AreUnits | None, wants_weights: bool
) -> EdgeTable:
    table, isolated = graph.table(name, spec, are_units)
    weight = "weight" if wants_weights and "weight" in table.columns else None
    if weight is None and spec.exposure == "weighted" and not spec.bipartite:
        raise InputError("missing_column", f"{name}: its edges have no weight. Name the attribute with --weight-col.")
    direction = "directed" if graph.is_directed else "undirected"
    return EdgeTable(table, "source", "target", weight, direction, isolated=isolated)


def _find_edge_header(spec: GraphSpec, are_units: AreUnits | None, lines: Sequence[str]) -> Header:
    """Find the header among the first lines of a text edge list, or supply column names if it has none.

    The choices, in order: a line with known names; networkx's format; names in the comment above the first row; and the
    first full line, unless it looks like an edge.
    """
    given = [name for name in (spec.source_col, spec.target_col, spec.weight_col) if name]
    uncommented = ["" if line.lstrip().startswith(("#", "%")) else line for line in lines]
    header = find_header([*given, *_SOURCES, *_TARGETS, *_WEIGHTS], uncommented[:_HEADER_SEARCH_LINES])
    has_known_names = header.known >= 2 or _share_a_name(given, header.names)
    if has_known_names and not _has_units(header.names, are_units):
        return header

    start = next((number for number, line in enumerate(uncommented) if line.strip()), 0)
    if _NETWORKX_ROW.fullmatch(lines[start]):
        return Header(" ", ["source", "target", "weight"], start, in_file=False)

    header = guess_header(lines)
    body = "\n".join(uncommented[max(header.lines - 1, 0) : _SEPARATOR_SAMPLE_LINES])
    if header.separator == "\t" and not _ONLY_TABS_SEPARATE.search(body):
        header = Header(" ", fields_of(lines[header.lines - 1], " "), header.lines)  # tabs and spaces may be mixed
    commented = fields_of(lines[start - 1].lstrip("#% "), header.separator) if start else []
    if len(commented) == len(header.names) and _share_a_name(commented, (*given, *_WEIGHTS, *_SOURCES)):
        return Header(header.separator, commented, start, in_file=False)

    if _looks_like_an_edge(header, lines, are_units):
        names = ["source", "target", "weight", *(f"column {n}" for n in range(4, len(header.names) + 1))]
        return Header(header.separator, names[: len(header.names)], header.lines - 1, in_file=False)
    return header


def _share_a_name(first: Sequence[str], second: Sequence[str]) -> bool:
    return not {plain_name(name) for name in first}.isdisjoint(plain_name(name) for name in second)


def _looks_like_an_edge(header: Header, lines: Sequence[str], are_units: AreUnits | None) -> bool:
    """Whether a supposed header is really the first row of data, because it holds numbers or ids."""
    if not header.names:
        return False
    if any(_NUMBER.fullmatch(name.strip()) for name in header.names):
        has_values = True
    elif are_units is None:  # with no data to compare with, an id is a value that occurs again further down
        rows = lines[header.lines :]
        has_values = any(name in fields_of(row, header.separator) for name in header.names[:2] for row in rows)
    else:
        has_values = _has_units(header.names, are_units)
    return has_values and bool(header.names[0].strip())


def _has_units(names: Sequence[str], are_units: AreUnits | None) -> bool:
    """Whether either of a line's first two fields is the id of a unit."""
    return are_units is not None and any(are_units(names[:2]))


def _choose_columns(
    table: Table, spec: GraphSpec, are_units: AreUnits | None, wants_weights: bool, is_matrix: bool = False
) -> EdgeTable:
    """Choose the source, target and weight columns: by option, else by a usual name, else the ends by contents."""

    def find_by_name(given: str | None, flag: str, usual: Sequence[str], taken: Sequence[str | None]) -> str | None:
        if given:
            return find_column(table, given, flag)
        named = [name for other in usual for name in matching_columns(table.all_columns, other)]
        # One of the first three usual names as a prefix, as in "source_user" or "From Node".
        prefixed = [name for name in table.columns if re.match(rf"(?i)({'|'.join(usual[:3])})[\W_]", name)]
        prefixed = [name for name in prefixed if not is_named_like_a_time(name)]  # such as "from_date"
        match = next((name for name in [*named, *prefixed] if name not in taken), None)
        return match and find_column(table, match, flag)

    for kind, names in COUNT_COLUMNS.items():
        if found := [name for name in names if matching_columns(table.columns, name)]:
            if lacking := [name for name in ("source", "target", *names) if not matching_columns(table.columns, name)]:
                raise InputError(
                    "missing_column",
                    f"{table.name}: has {found[0]!r}, as a graph from events does, but lacks {listing(lacking)}. Write "
                    "it again with --edges-output.",
                )
            ends = [find_column(table, name, "--edges") for name in ("source", "target")]
            return EdgeTable(table, ends[0], ends[1], None, counts_events=kind)

    weight = find_by_name(spec.weight_col, "--weight-col", _WEIGHTS, [spec.source_col, spec.target_col])
    unit_names = (spec.unit_col or "unit", *USUAL_NAMES["unit"]) if spec.bipartite else ()
    source = find_by_name(spec.source_col, "--source-col", (*_SOURCES, *unit_names), [weight, spec.target_col])
    target = find_by_name(spec.target_col, "--target-col", _TARGETS, [weight, source])
    if not (table.has_header or is_matrix or spec.source_col or spec.columns or spec.bipartite):
        require_no_key_first(table, are_units)
    unused = [
        name for name in table.columns if name not in (source, target, weight) and plain_name(name) not in _ROW_NUMBERS
    ]
    missing = [source, target].count(None)
    if len(unused) < missing:  # the list may be partitioned by one of its ends
        unused += [name for name in table.partition if name not in (source, target, weight, *unused)]
    if len(unused) < missing:
        raise InputError(
            "missing_column",
            f"{table.name}: an edge list needs two columns of ids. It has {listing(table.columns)}. "
            "Name them with --source-col and --target-col.",
        )
    guessed = 0 < missing < len(unused)
    if guessed:
        unused = unnamed_ends(table, unused, missing, None if spec.bipartite else are_units)
    source = source or unused.pop(0)
    target = target or unused.pop(0)
    if source == target:
        raise InputError("column_reused", f"{table.name}: --source-col and --target-col both name {source!r}.")
    if weight is None and spec.exposure == "weighted" and not spec.bipartite:
        weight = find_column(table, "weight", "--weight-col")
    return EdgeTable(
        table,
        source,
        target,
        weight if wants_weights else None,
        guessed=guessed or (missing == 2 and (spec.directed or spec.bipartite)),
    )
