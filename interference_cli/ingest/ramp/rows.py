"""Converts one chunk of a ramp's file to arrays of keys, codes and numbers.

Functions that take `(layout, decode)` are run on every chunk by `scan_jobs`. `decode()` gives the chunk, and they
return a batch of rows, or None, with a small summary.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from interference_cli.core.arrays import Floats, Ints
from interference_cli.ingest.formats.row_problems import locating_errors, repeated_headers
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.ingest.ramp.arms import unclear_arms_error
from interference_cli.ingest.ramp.stages import too_many_stages
from interference_cli.ingest.values.ids import (
    NO_KEY,
    BadValueError,
    as_text,
    canonical_text,
    id_keys,
    label_keys,
    refuse_first,
)
from interference_cli.ingest.values.labels import distinct_labels, label_codes, rows_with_labels
from interference_cli.ingest.values.numbers import NULL_WORDS, Notation, to_numbers
from interference_cli.ingest.values.time_surveys import TimeEvidence
from interference_cli.ingest.values.times import Reading
from interference_cli.scale.batches import Batch, Rows
from interference_cli.scale.local import Note, Task

MAX_STAGE_LABELS = 1000  # in a file; --exp then chooses among them
MAX_ARMS = 60  # times MAX_STAGE_LABELS, this fits the 16-bit code of a cell
_MAX_CHUNK_ROWS = 2**19
_MAX_CHUNK_VALUES = 2**23  # rows times columns, so that a wide table is read in shorter chunks
_ARMS_SHOWN = 8  # in the error for too many
Cell = tuple[str | None, str | None]  # a stage's label and an arm's: one cell of the table of stages by arms
ONLY_CELL: Cell = ("0", "0")  # of a table that has neither


class CategoricalError(Exception):
    """A covariate holds text, so the files must be read again with it as a categorical covariate.

    Attributes
    ----------
    name, example
        The covariate's field, such as "covariate0", and a value that is not a number.
    among_numbers
        Whether most of the chunk's values are numbers, which suggests that the text is a mistake.
    """

    def __init__(self, name: str, example: str, among_numbers: bool) -> None:
        super().__init__(name, example, among_numbers)
        self.name, self.example, self.among_numbers = name, example, among_numbers


@dataclass(frozen=True)
class Layout:
    """Which columns of one table to read, and what each is for.

    Attributes
    ----------
    unit, stage, arm
        Column names. In a log, `stage` is the time. A table of attributes has no `stage`, and one with no treatment has
        no `arm`.
    numbers, labels
        The column for each field of a batch (see `named_columns`), split into those read as numbers and as labels.
    filters
        The values that --where accepts, by column.
    decimal_marks
        The decimal mark, "point" or "comma", by column. It is empty until the marks are known.
    time_format
        How a log's times are written, if --time-format says so or the whole column has shown it.
    """

    table: Table
    unit: str
    stage: str | None
    arm: str | None
    numbers: Mapping[str, str]
    labels: Mapping[str, str]
    filters: Mapping[str, frozenset[str]]
    decimal_marks: Mapping[str, str] = field(default_factory=dict)
    time_format: str | Reading | None = field(default=None, kw_only=True)

    def request(self, as_text: bool = False) -> Request:
        """Say which columns the table should read, and which it may parse as numbers (none, if `as_text`)."""
        label_columns = [
            *(name for name in (self.unit, self.stage, self.arm) if name is not None),
            *self.labels.values(),
            *self.filters,
        ]
        columns = tuple(dict.fromkeys([*label_columns, *self.numbers.values()]))
        numeric = set()
        if not as_text:
            numeric = {
                name for name in columns if name not in label_columns and self.decimal_marks.get(name) != "comma"
            }
        return Request(columns, frozenset(numeric), min(_MAX_CHUNK_ROWS, _MAX_CHUNK_VALUES // len(columns)))


@dataclass
class ChunkSummary:
    """The counts from one chunk, for the checks and messages that need totals over all files.

    Attributes
    ----------
    cells
        The number of usable rows with each pair of stage and arm labels.
    remarks
        Counts of what was skipped or assumed, such as "blank" rows and those "filtered" by --where.
    filter_values
        A few values of each --where column, to show if no row matches.
    """

    file: str
    cells: Counter[Cell] = field(default_factory=Counter)
    remarks: Counter[str] = field(default_factory=Counter)
    filter_values: dict[str, list[str]] = field(default_factory=dict)


def chunk_tasks(
    function: Callable[..., tuple[Batch | None, Note]], layout: Layout, as_text: bool, *arguments: Any
) -> Iterator[Task[Note]]:
    """Make a task for each chunk of the layout's table, which calls `function(layout, decode, *arguments)`."""
    return (partial(function, layout, decode, *arguments) for decode in layout.table.read(layout.request(as_text)))


def kept_rows(layout: Layout, chunk: Chunk, summary: ChunkSummary) -> Chunk:
    """Drop a chunk's repeated headers and the rows that --where excludes, and count both in `summary`."""
    frame = chunk.frame
    keep = None  # until some rows may be dropped
    summary.remarks.update(chunk.remarks)
    with locating_errors(layout.table.name, chunk.place):
        is_header = repeated_headers(layout.table, frame)
    if is_header is not None:
        summary.remarks["headers"] += int(is_header.sum())
        keep = ~is_header
    for column, wanted in layout.filters.items():
        with locating_errors(layout.table.name, chunk.place):
            matches, summary.filter_values[column] = rows_with_labels(frame[column], wanted)
        newly_dropped = ~matches if keep is None else keep & ~matches
        summary.remarks["filtered"] += int(newly_dropped.sum())
        keep = matches if keep is None else keep & matches
    return chunk if keep is None else filter_chunk(chunk, keep)


def filter_chunk(chunk: Chunk, keep: pl.Series) -> Chunk:
    """Keep the rows where `keep` is true. Errors still name their original lines in the file."""
    return Chunk(chunk.frame.filter(keep), lambda row: chunk.place(int(keep.arg_true()[row])))


def to_batch(layout: Layout, decode: Callable[[], Chunk]) -> tuple[Batch | None, ChunkSummary]:
    """Convert one chunk to a batch, leaving out the rows that have no unit or no stage.

    Returns
    -------
    batch
        Columns of shape (rows,): "key" and, for text ids, "check" (see `id_keys`); "cell", an index into the batch's
        list of stage and arm labels; and each field of the layout. None if `kept_rows` leaves nothing.
    summary
        The counts of all the chunk's rows.
    """
    summary = ChunkSummary(layout.table.name)
    chunk = kept_rows(layout, decode(), summary)
    if chunk.frame.is_empty():
        return None, summary
    with locating_errors(layout.table.name, chunk.place):
        keys, checks = id_keys(chunk.frame[layout.unit])
        codes, cells = _cell_codes(layout, chunk.frame)
    columns = {"key": keys, "cell": codes}
    if checks is not None:
        columns["check"] = checks
    counts = np.bincount(codes, minlength=len(cells))
    no_stage = np.array([stage is None for stage, _ in cells])
    if counts[no_stage].any() or not keys.all():  # NO_KEY is zero
        usable = (keys != NO_KEY) & ~no_stage[codes]
        unusable = chunk.frame.filter(~usable)
        blank = int(np.all([as_text(column).is_null().to_numpy() for column in unusable], axis=0).sum())
        summary.remarks.update({"blank": blank, "unidentified": unusable.height - blank})
        chunk = filter_chunk(chunk, pl.Series(usable))
        columns = {name: values[usable] for name, values in columns.items()}
        counts = np.bincount(columns["cell"], minlength=len(cells))
    for code in np.flatnonzero(counts):
        summary.cells[cells[code]] += int(counts[code])
    with locating_errors(layout.table.name, chunk.place):
        columns |= {name: _number_field(layout, name, chunk.frame[column]) for name, column in layout.numbers.items()}
        columns |= {name: _label_field(layout, name, chunk.frame[column]) for name, column in layout.labels.items()}
    return Batch.of(Rows(columns, tuple(cells))), summary


def _cell_codes(layout: Layout, frame: pl.DataFrame) -> tuple[Ints, list[Cell]]:
    """Encode each row's stage and arm as one code, and return the codes with the pairs of labels that they index."""
    if layout.stage is None:
        return np.zeros(frame.height, dtype=np.uint16), [ONLY_CELL]
    stage_codes, stages = label_codes(frame[layout.stage], MAX_STAGE_LABELS)
    if stage_codes is None:
        raise too_many_stages(layout.table.name, f"more than {MAX_STAGE_LABELS:,}", sorted(map(str, stages)))
    stages = [None if label is None or label.lower() in NULL_WORDS else label for label in stages]
    if layout.arm is None:
        return stage_codes.astype(np.uint16), [(stage, "0") for stage in stages]
    arm_codes, arms = label_codes(frame[layout.arm], MAX_ARMS)
    if arm_codes is None:
        raise unclear_arms_error(layout.table.name, [*sorted(map(str, arms))[:_ARMS_SHOWN], "..."])
    codes = stage_codes.astype(np.uint16) * np.uint16(len(arms)) + arm_codes
    return codes, [(stage, arm) for stage in stages for arm in arms]


def _number_field(layout: Layout, name: str, values: pl.Series) -> Floats:
    """Parse a numeric field. Text in a covariate raises `CategoricalError`, and the focal column must be 0 or 1."""
    try:
        numbers = to_numbers(values, layout.decimal_marks.get(values.name))
    except BadValueError as error:
        if error.code == "text_value" and name.startswith("covariate"):
            among_numbers = as_text(values).cast(pl.Float64, strict=False).count() > values.count() / 2
            raise CategoricalError(name, str(values[error.row]), among_numbers) from None
        raise
    if name == "focal":
        refuse_first(
            pl.Series((numbers != 0) & (numbers != 1)), values, "bad_focal", "but --focal-col takes 0/1 or true/false."
        )
    if name == "saturations":
        is_invalid = pl.Series(~((numbers >= 0) & (numbers <= 100)))
        refuse_first(is_invalid, values, "bad_saturation", "but --saturation-col takes a share or a percentage.")
    return numbers


def _label_field(layout: Layout, name: str, values: pl.Series) -> Ints:
    keys = label_keys(values, are_ids=name in ("clusters", "groups"))
    if name == "clusters" and layout.stage:  # a table of attributes may also list units that are not in the test
        refuse_first(pl.Series(keys == NO_KEY), values, "missing_cluster", "but every row needs a cluster. Fill it in.")
    return keys


def survey_notations(layout: Layout, decode: Callable[[], Chunk]) -> tuple[None, tuple[str, dict[str, Notation]]]:
    """Collect the file's name and the `Notation` of each numeric field in one chunk."""
    chunk = kept_rows(layout, decode(), ChunkSummary(layout.table.name))
    with locating_errors(layout.table.name, chunk.place):
        notations = {name: Notation.of(chunk.frame[column]) for name, column in layout.numbers.items()}
    return None, (layout.table.name, notations)


def survey_times(layout: Layout, decode: Callable[[], Chunk]) -> tuple[None, tuple[str, TimeEvidence]]:
    """Collect the file's name and the evidence in one chunk of a log's times. Rows outside --where count too."""
    assert layout.stage is not None
    chunk = decode()
    given = layout.time_format if isinstance(layout.time_format, str) else None
    with locating_errors(layout.table.name, chunk.place):
        return None, (layout.table.name, TimeEvidence.of(chunk.frame[layout.stage], given))


def labels_with_keys(layout: Layout, decode: Callable[[], Chunk], name: str, keys: Ints) -> tuple[None, list[str]]:
    """Collect the values in one chunk that hash to one of `keys`. `name` is a label field, or "unit" for the ids."""
    values = kept_rows(layout, decode(), ChunkSummary("")).frame[layout.labels.get(name, layout.unit)]
    row_keys = label_keys(values) if name in layout.labels else id_keys(values)[0]
    return None, canonical_text(values.filter(np.isin(row_keys, keys))).unique().drop_nulls().to_list()


def distinct_chunk_values(layout: Layout, decode: Callable[[], Chunk], most: int) -> tuple[None, tuple[str, list[str]]]:
    """Collect the file's name and up to `most` + 1 distinct values of the column given as `layout.unit`."""
    chunk = kept_rows(layout, decode(), ChunkSummary(""))
    with locating_errors(layout.table.name, chunk.place):
        return None, (layout.table.name, distinct_labels(chunk.frame[layout.unit], most + 1))
