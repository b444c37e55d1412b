"""Report problems with rows: the line that a bad value is on, and how many lines were skipped as not being data.

The readers of ramps, logs and edge lists all use these.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import polars as pl

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.formats.columns import plain_name
from interference_cli.ingest.formats.tables import Table
from interference_cli.ingest.values.ids import BadValueError, refuse_first
from interference_cli.text import counted


@contextmanager
def locating_errors(name: str, place: Callable[[int], str]) -> Iterator[None]:
    """Turn a `BadValueError`, which knows only a row's index, into an `InputError` that names the file and the line.

    Parameters
    ----------
    name
        The file's name.
    place
        Describes a row's index in words, such as "line 12". This is usually `Chunk.place`.
    """
    try:
        yield
    except BadValueError as error:
        raise InputError(error.code, f"{name}, {place(error.row)}: {error.problem}") from None


def repeated_headers(table: Table, frame: pl.DataFrame) -> pl.Series | None:
    """Find the rows that repeat the header, as happens when files are joined with `cat`.

    A header with its columns in another order is refused, since the rows after it would be misread.

    Parameters
    ----------
    table
        The table that the rows come from.
    frame
        One chunk of its rows.

    Returns
    -------
    Series of shape (rows,), or None
        True for each repeated header. None if a quick check shows that there is none.
    """
    if not (table.separator and table.has_header):
        return None
    texts = [column for column in frame if column.dtype == pl.String and column.name in table.columns]
    names = [name for name in table.columns if name]
    spellings = list({spelling for name in names for spelling in (name, name.lower(), name.upper())})
    # A row is a header if its first two text columns both hold names of columns.
    if len(texts) < 2 or (not any(name[0].isdigit() for name in names) and any(map(_starts_with_digits, texts[:2]))):
        return None
    if not all(column.str.contains_any(spellings).any() for column in texts[:2]):
        return None
    # As in `plain_name`, only letters and digits are kept: "User_ID" becomes "userid".
    plain_texts = [column.str.to_lowercase().str.replace_all(r"[\W_]+", "") for column in texts]
    plain_names = [plain_name(name) for name in names]
    is_header = plain_texts[0].is_in(plain_names) & plain_texts[1].is_in(plain_names)
    problem = "so a part with its columns in another order was appended. Name the parts as separate files."
    for column, plain_text in zip(texts, plain_texts, strict=True):
        refuse_first(is_header & (plain_text != plain_name(column.name)), column, "moved_columns", problem)
    return is_header


def _starts_with_digits(column: pl.Series) -> bool:
    """Whether every value does, as times and numbers do. That is much quicker to see than that none holds a name."""
    return bool(column.cast(pl.Binary).bin.get(0, null_on_oob=True).is_between(ord("0"), ord("9")).all())


_SKIPPED = {
    "titles": "title or comment line",
    "headers": "repeated header",
    "notes": "note",
    "blank": "empty row",
    "zeros": "stored zero",
}


def reading_notices(remarks: Counter[str], of: str = "") -> list[Notice]:
    """Tell the user what a reader skipped or assumed.

    Parameters
    ----------
    remarks
        The counts in `Chunk.remarks` and those that the caller added, summed over all chunks.
    of
        Words that say which input is meant, such as " in edges.csv", with a leading space.

    Returns
    -------
    list of Notice
        One for each kind of remark that occurred.

    Examples
    --------
    >>> reading_notices(Counter(headers=2), " in ramp.csv")[0].message
    'Skipped 2 repeated headers in ramp.csv.'
    """
    notices = []
    if skipped := ", ".join(counted(remarks[kind], noun) for kind, noun in _SKIPPED.items() if remarks[kind]):
        notices.append(Notice("skipped_lines", f"Skipped {skipped}{of}."))
    if remarks["doubtful_quotes"]:
        message = (
            f"A quoted value{of} runs over two lines that each look like a row, and is read as one value. If its "
            "quotes are part of the text, a row is lost: export with quoting, or with tabs."
        )
        notices.append(Notice("doubtful_quotes", message))
    if remarks["windows_1252"]:
        notices.append(Notice("encoding", f"Text{of} that is not UTF-8 was read as Windows-1252."))
    if remarks["unidentified"]:
        message = f"Left out {counted(remarks['unidentified'], 'row')} with no unit or no stage."
        notices.append(Notice("unidentified_rows", message, rows_left_out=remarks["unidentified"]))
    return notices
