"""The interface that every format implements: a `Table` takes a `Request` for columns, and yields `Chunk`s of rows."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from interference_cli.core.notice import Notice

_BYTES_PER_TEXT_ROW = 16  # assumed, to turn a chunk's size in rows into a block's size in bytes
_CACHE_SIZE_FACTOR = 2  # a cached chunk is charged this multiple of the size that Polars estimates for it


@dataclass(frozen=True)
class Request:
    """What to read from a table.

    Attributes
    ----------
    columns
        The columns to read.
    numeric
        Those that a text reader may parse as floats. If a chunk has anything but plain numbers there, it gives text.
    rows
        About how many rows a chunk should have.
    paths
        If only some fields of the nested columns are needed, the path to each. A reader may leave out the others.
    """

    columns: tuple[str, ...]
    numeric: frozenset[str] = frozenset()
    rows: int = 2**19
    paths: tuple[tuple[str, ...], ...] = ()

    @property
    def text_bytes(self) -> int:
        return _BYTES_PER_TEXT_ROW * self.rows


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows of a table.

    Attributes
    ----------
    frame
        The rows, with the requested columns.
    place
        Takes the index of a row of `frame`, and says where it is in the file: "line 12" or "row 11".
    remarks
        Counts of what the reader skipped or assumed, which `reading_notices` puts into words.
    first_row
        The index in the file of the first row. Delimited text leaves it at 0.
    """

    frame: pl.DataFrame
    place: Callable[[int], str]
    remarks: Counter[str] = field(default_factory=Counter)
    first_row: int = 0

    @classmethod
    def from_row(cls, first_row: int, frame: pl.DataFrame) -> "Chunk":
        """Make a chunk that starts at the file's row `first_row`. Messages count rows from 1."""
        return cls(frame, lambda row: f"row {first_row + row + 1}", first_row=first_row)


class Table(ABC):
    """One file or data frame, which is read in chunks. A format must set `name` and `columns`, and implement `chunks`.

    A table that stands for a file must be cheap to pickle, so that workers can be sent it and read the file themselves.

    Attributes
    ----------
    name
        What messages call the table.
    columns
        The columns that are stored in it.
    partition
        The columns that come from folders such as experiment=10/, with their values.
    constant_partition_columns
        Those of them that have the same value for all the files of an input.
    notices
        What the user should be told about how it was opened.
    separator, has_header, sample
        For delimited text: the separator, whether there is a header line, and the first lines of data.
    other_parts_columns
        The columns that only the input's other files have. A JSON file lacks a key that is null in all its rows.
    """

    name: str
    columns: list[str]
    partition: Mapping[str, str | None] = {}
    constant_partition_columns: frozenset[str] = frozenset()
    notices: Sequence[Notice] = ()
    separator: str | None = None
    has_header = True
    sample = ""
    other_parts_columns: Sequence[str] = ()

    @abstractmethod
    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        """Yield a function for each chunk of the stored columns. Calling it decodes the chunk, on any thread."""

    def splits(self) -> list["Table"]:
        """Divide the table into parts that different workers can read independently."""
        return [self]

    def estimated_rows(self) -> int:
        """Estimate the number of rows cheaply, erring low. It is 0 if the format gives no way to tell."""
        return 0

    def scan_all_columns(self) -> None:
        """Read the whole file to complete `columns`. Only JSON Lines needs this, since a key can first appear late."""
        return None

    def known_fields(self) -> list[tuple[str, ...]] | None:
        """The paths of all nested fields, if `scan_all_columns` has found them too."""
        return None

    def complete_columns(self) -> list[str]:
        """For JSON, complete `columns`, add `other_parts_columns` as nulls, and return them all. Others return none."""
        return []

    @property
    def all_columns(self) -> list[str]:
        """The stored columns, followed by the partition columns."""
        return [*self.columns, *(name for name in self.partition if name not in self.columns)]

    def read(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        """Read the table in chunks. Unlike `chunks`, this also fills in partition columns.

        Parameters
        ----------
        request
            What to read. Its columns may be any of `all_columns`.

        Returns
        -------
        iterator of callable
            A function for each chunk, which decodes it when called, so that threads can share that work.

        Examples
        --------
        >>> from interference_cli.ingest.formats.in_memory import table_in_memory
        >>> table = table_in_memory(pl.DataFrame({"unit": [7, 8, 9]}))
        >>> [decode().frame["unit"].to_list() for decode in table.read(Request(("unit",), rows=2))]
        [[7, 8], [9]]
        """
        # At least one stored column is read, since that is what gives the number of rows.
        stored = tuple(name for name in request.columns if name in self.columns) or tuple(self.columns[:1])
        constants = [
            pl.lit(self.partition[name], pl.String).alias(name) for name in request.columns if name not in self.columns
        ]

        def with_partition_columns(decode: Callable[[], Chunk]) -> Callable[[], Chunk]:
            def chunk() -> Chunk:
                part = decode()
                return replace(part, frame=part.frame.with_columns(constants)) if constants else part

            return chunk

        return map(with_partition_columns, self.chunks(replace(request, columns=stored)))


def already_decoded(chunk: Chunk) -> Callable[[], Chunk]:
    return lambda: chunk


@dataclass
class MemoryBudget:
    """The memory that several `CachedTable`s share. Each subtracts what it keeps."""

    bytes_left: float


class View(Table):
    """The base of tables that wrap another and change some of its columns. It starts with that table's attributes."""

    def __init__(self, table: Table) -> None:
        self.__dict__.update(table.__dict__)
        self._table = table

    def estimated_rows(self) -> int:
        return self._table.estimated_rows()

    def splits(self) -> list[Table]:
        parts: list[Table] = []
        for inner in self._table.splits():
            part = copy.copy(self)
            part._table = inner
            parts.append(part)
        return parts


class CachedTable(Table):
    """A table that keeps its decoded chunks, so that a file with many ramps in it is decoded only once.

    Parameters
    ----------
    table
        The table to read.
    budget
        The memory available. A request whose chunks do not fit is read from the file every time.
    """

    def __init__(self, table: Table, budget: MemoryBudget) -> None:
        self.__dict__.update(table.__dict__)
        self._table = table
        self._budget = budget
        self._cache: dict[Request, list[Chunk] | None] = {}

    def complete_columns(self) -> list[str]:
        return self._table.complete_columns()

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        if request not in self._cache:
            self._cache[request] = self._decode_if_it_fits(request)
        cached = self._cache[request]
        return self._table.chunks(request) if cached is None else map(already_decoded, cached)

    def _decode_if_it_fits(self, request: Request) -> list[Chunk] | None:
        """Decode all chunks and charge them to the budget, or return None as soon as they exceed it."""
        chunks = []
        size = 0.0
        for decode in self._table.chunks(request):
            chunks.append(decode())
            # A chunk of text keeps its bytes too, to tell a bad value's line.
            size += _CACHE_SIZE_FACTOR * chunks[-1].frame.estimated_size() + (
                request.text_bytes if self.separator else 0
            )
            if size > self._budget.bytes_left:
                return None
        self._budget.bytes_left -= size
        return chunks
