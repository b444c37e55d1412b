"""Reads MatrixMarket files as edge lists. A sparse matrix is streamed, and a dense one is read whole.

In both, an entry of zero is no edge.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import HEAD_BYTES, read_bytes, require_room, text_blocks
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.formats.delimited import DelimitedTable, Header
from interference_cli.ingest.formats.in_memory import FrameTable
from interference_cli.ingest.formats.tables import Chunk, Request, Table, View

_NOT_A_COMMENT = re.compile(rb"(?m)^[ \t]*[^%\s]")
_SIZES = re.compile(r"\s*([0-9]{1,18})\s+([0-9]{1,18})(?:\s+([0-9]{1,18}))?\s*")  # rows, columns and any entries


@dataclass(frozen=True)
class MatrixMarket:
    """What a MatrixMarket file's header declares. The node ids are the row and column numbers, which start at 1."""

    symmetric: bool
    shape: tuple[int, int]
    entries: int | None  # None for a dense matrix
    weighted: bool
    header_lines: int  # before the first entry
    sample: str  # the first entries

    @classmethod
    def of(cls, location: Location, head: bytes) -> "MatrixMarket | None":
        """Parse the header, or return None if the file's first bytes, `head`, show another format."""
        banner = head.decode("utf-8-sig", "replace").lower().partition("\n")[0]
        if not re.match(r"%+matrixmarket", banner):  # such as "%%matrixmarket matrix coordinate real general"
            return None
        if "complex" in banner or "skew" in banner:
            raise InputError("unsupported", f"{location.name}: its entries cannot be weights, which are zero or more.")
        comments, text = _past_comments(location)
        first_line, _, sample = text.partition("\n")
        sizes = _SIZES.fullmatch(first_line)
        if not sizes or ("array" in banner) != (sizes[3] is None):
            raise InputError("unsupported", f"{location.name}: not a MatrixMarket matrix. Export an edge list.")
        shape, entries = (int(sizes[1]), int(sizes[2])), None if sizes[3] is None else int(sizes[3])
        return cls("general" not in banner, shape, entries, "pattern" not in banner, comments + 1, sample)

    def table(self, location: Location) -> Table:
        """Open the matrix as a table of source, target and any weight."""
        if self.entries is None:
            return self._dense(location)
        table = DelimitedTable(location, "\n" * self.header_lines + self.sample, self._header)
        return _WithoutZeros(table) if self.weighted else table

    def _header(self, _lines: Sequence[str]) -> Header:
        names = ["source", "target", "weight"] if self.weighted else ["source", "target"]
        return Header(" ", names, self.header_lines, in_file=False)

    def _dense(self, location: Location) -> FrameTable:
        """The values run down the columns. A symmetric matrix has only those from the diagonal down."""
        height, width = self.shape
        with explaining_read_errors(location.name):
            body = b"".join(read_bytes(location).split(b"\n", self.header_lines)[self.header_lines :])
            values = np.array(body.split(), dtype=np.float64)
        expected = height * (height + 1) // 2 if self.symmetric else height * width
        if len(values) != expected or not expected or (self.symmetric and height != width):
            raise InputError(
                "corrupt",
                f"{location.name}: declares {height:,} by {width:,} entries but holds {len(values):,}. Copy it again.",
            )
        if self.symmetric:
            matrix = np.zeros(self.shape)
            matrix[np.triu_indices(height)] = matrix.T[np.triu_indices(height)] = values
        else:
            matrix = values.reshape(self.shape, order="F")
        rows, columns = matrix.nonzero()
        return FrameTable(
            location.name, pl.DataFrame({"source": rows + 1, "target": columns + 1, "weight": matrix[rows, columns]})
        )


def _past_comments(location: Location) -> tuple[int, str]:
    """Count the comments and blank lines at a file's start, and return the next lines too."""
    comments = size = 0
    blocks = (block for block, _ in text_blocks(location, HEAD_BYTES, quoted=False))
    for block in blocks:
        if start := _NOT_A_COMMENT.search(block):
            text = block[start.start() :] + next(blocks, b"")
            return comments + block.count(b"\n", 0, start.start()), text.decode()
        comments += block.count(b"\n")
        size += len(block)
        require_room(location, size)
    return comments, ""


class _WithoutZeros(View):
    """A sparse matrix without the zeros that it stores. They are counted in each chunk's remarks."""

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        inner = request
        if "weight" not in request.columns:
            inner = replace(request, columns=(*request.columns, "weight"), numeric=frozenset({"weight"}))
        return (partial(self._chunk, decode, request.columns) for decode in self._table.chunks(inner))

    def _chunk(self, decode: Callable[[], Chunk], columns: Sequence[str]) -> Chunk:
        chunk = decode()
        is_edge = chunk.frame["weight"].cast(pl.Float64, strict=False).ne_missing(0)
        chunk.remarks["zeros"] += int((~is_edge).sum())
        frame = chunk.frame[list(columns)].filter(is_edge)
        return replace(chunk, frame=frame, place=lambda row: chunk.place(int(is_edge.arg_true()[row])))
