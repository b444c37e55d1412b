"""Read Polars, Arrow and pandas tables that are already in memory. Only the requested columns are converted."""

import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import polars as pl

from interference_cli.errors import UsageError
from interference_cli.ingest.formats.arrow_types import from_arrow
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.ingest.formats.views import with_pandas_metadata


def _pandas_to_arrow(column: Any) -> Any:
    """Convert a pandas column to an Arrow array. Intervals, periods and objects of mixed types become text."""
    import pyarrow

    if str(getattr(column.dtype, "categories", column).dtype).startswith(("interval", "period")):
        column = column.astype("string")  # as bins and months print
    try:
        return pyarrow.array(column, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):  # Python objects of mixed types
        cells = zip(column, column.isna(), strict=True)
        return pyarrow.array([None if is_missing else _as_exported(value) for value, is_missing in cells])


def _as_exported(value: Any) -> str:
    """A cell as the text that a file would hold: JSON for a dict or a list."""
    plain = _as_json_value(value)
    return json.dumps(plain) if isinstance(plain, dict | list) else str(value)


def _as_json_value(value: Any) -> Any:
    """Convert a Python, NumPy or pandas object to the types that JSON has. NaN and pandas's NA become null."""
    if isinstance(value, dict):
        return {str(key): _as_json_value(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json_value, value))
    if hasattr(value, "tolist"):
        return _as_json_value(value.tolist())
    if isinstance(value, float):
        return None if math.isnan(value) else value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    return None if str(value) in ("<NA>", "NaT") else str(value)


def _is_pandas(source: Any) -> bool:
    """Recognise a pandas DataFrame without importing pandas."""
    return hasattr(source, "iloc") and hasattr(source, "columns")


class FrameTable(Table):
    """A `Table` over a data frame in memory.

    Parameters
    ----------
    name
        What messages call the table.
    frame
        A Polars or pandas DataFrame, or an Arrow table.
    """

    def __init__(self, name: str, frame: Any) -> None:
        self.name = name
        self.frame = frame
        self.columns = [str(column) for column in getattr(frame, "column_names", None) or frame.columns]

    def estimated_rows(self) -> int:
        return len(self.frame)

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        for first_row in range(0, len(self.frame), request.rows):
            yield partial(self._chunk, first_row, request)

    def _chunk(self, first_row: int, request: Request) -> Chunk:
        indices = [self.columns.index(name) for name in request.columns]
        frame = self.frame
        if isinstance(frame, pl.DataFrame):
            return Chunk.from_row(first_row, frame[first_row : first_row + request.rows, indices])
        if _is_pandas(frame):
            import pyarrow

            columns = [_pandas_to_arrow(frame.iloc[first_row : first_row + request.rows, index]) for index in indices]
            return Chunk.from_row(first_row, from_arrow(pyarrow.table(columns, list(request.columns)), self.name))
        return Chunk.from_row(first_row, from_arrow(frame.select(indices).slice(first_row, request.rows), self.name))


def table_in_memory(source: Any) -> Table:
    """Wrap a table that was passed to the Python API.

    Parameters
    ----------
    source
        A Polars DataFrame or LazyFrame, a pandas DataFrame, or any object that exports an Arrow stream.

    Returns
    -------
    Table
        Its columns, including the named levels of a pandas index.

    Examples
    --------
    >>> table_in_memory(pl.DataFrame({"unit": [17], "outcome": [4.2]})).columns
    ['unit', 'outcome']
    """
    if isinstance(source, pl.LazyFrame):
        source = source.collect()
    if _is_pandas(source):
        source = source.reset_index([name for name in source.index.names if name not in (None, *source.columns)])
    elif not isinstance(source, pl.DataFrame):
        import pyarrow

        try:
            source = pyarrow.RecordBatchReader.from_stream(source).read_all()
        except (TypeError, pyarrow.ArrowException):
            kind = type(source).__name__
            raise UsageError("bad_data", f"Expected a path or a Polars, Arrow or pandas table; got {kind}.") from None
        return with_pandas_metadata(FrameTable("the table", source), source.schema)
    return FrameTable("the table", source)
