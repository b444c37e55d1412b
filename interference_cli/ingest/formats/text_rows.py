"""Parse one block of delimited text with PyArrow. A row with too few or too many fields is refused, never repaired."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import polars as pl

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import MAX_LINE_BYTES, count_lines, line_too_long
from interference_cli.ingest.formats.tables import Chunk, Request
from interference_cli.text import listing

_NULL_SPELLINGS = ["", "NULL", "null", "\\N", "NA", "NaN", "nan"]
_MAX_CAUSE_CHARACTERS = 160  # how much of PyArrow's message is quoted in ours
# A quoted value is taken for an unclosed quote if more than this share of its inner lines are as wide as a row.
_ROW_LIKE_SHARE = 0.8

# A line that is not a row: a blank or a rule ("----+---"), a comment ("# exported"), or a SQL footer ("(12 rows)").
NOT_DATA_LINE = re.compile(r"[\s,;|\-+]*|\s*[#%].*|\s*\(?\d+ rows?( affected| selected)?\.?\)?\s*")


@dataclass(frozen=True)
class RowParser:
    """Parses the blocks of one file, whose columns and separator are already known."""

    name: str  # of the file
    columns: Sequence[str]
    separator: str
    preamble: Collection[str]  # the lines above the rows, which may come again where parts were joined

    def chunk(self, block: bytes, line: int, request: Request, remarks: Counter[str], is_quoted: bool = True) -> Chunk:
        """Parse a block whose first line has the number `line`, and count the lines that it skips in `remarks`.

        If `is_quoted`, it is standard CSV. Otherwise quotes are plain text, and a backslash escapes any character.
        """
        import pyarrow

        try:
            frame, skipped = self._parse(block, request.columns, request.numeric, line, is_quoted)
        except pyarrow.ArrowInvalid:  # not plain numbers: the caller gets the text
            try:
                frame, skipped = self._parse(block, request.columns, frozenset(), line, is_quoted)
            except pyarrow.ArrowInvalid as error:
                raise InputError(
                    "corrupt", f"{self.name}: not valid CSV ({str(error)[:_MAX_CAUSE_CHARACTERS]}). Export it again."
                ) from None
        if is_quoted and b'"' in block and frame.height + len(skipped) < count_lines(block):
            self._require_closed_quotes(block, line)
        remarks["notes"] += sum(bool(text.strip()) for text in skipped)
        return Chunk(frame, partial(self._describe_row, block, line, is_quoted), remarks)

    def _parse(
        self, block: bytes, columns: Sequence[str], numeric: frozenset[str], line: int, is_quoted: bool
    ) -> tuple[pl.DataFrame, list[str]]:
        """Return the rows, with `numeric` columns as floats and the rest as text, and the lines that were skipped."""
        import pyarrow
        from pyarrow import csv as arrow_csv

        skipped: list[str] = []
        ragged: list[Any] = []

        def on_ragged_row(row: Any) -> str:
            text = row.text.strip().lstrip("\ufeff")
            if text in self.preamble or NOT_DATA_LINE.fullmatch(text):
                skipped.append(text)
                return "skip"
            ragged.append(row)
            return "error"

        # PyArrow is given the columns' positions as their names, since the real names may be blank or repeated.
        names = {str(self.columns.index(name)): name for name in columns}
        try:
            table = arrow_csv.read_csv(
                pyarrow.BufferReader(block),
                arrow_csv.ReadOptions(
                    column_names=[str(index) for index in range(len(self.columns))],
                    use_threads=False,
                    block_size=len(block) + 1,
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.separator,
                    quote_char='"' if is_quoted else False,
                    escape_char=False if is_quoted else "\\",
                    newlines_in_values=True,
                    invalid_row_handler=on_ragged_row,
                ),
                arrow_csv.ConvertOptions(
                    check_utf8=False,
                    column_types={key: "float64" if name in numeric else "string" for key, name in names.items()},
                    null_values=_NULL_SPELLINGS,
                    include_columns=list(names),
                ),
            )
        except pyarrow.ArrowInvalid:
            if not ragged:
                raise
            raise self._ragged_row_error(ragged[0], block, line) from None
        return pl.DataFrame(table.rename_columns(list(names.values()))), skipped

    def _ragged_row_error(self, row: Any, block: bytes, first_line: int) -> InputError:
        if len(row.text) > MAX_LINE_BYTES:
            return line_too_long(self.name)
        line = first_line + block.count(b"\n", 0, (b"\n" + block).find(b"\n" + row.text.encode()))
        fix = (
            "Quote the values that hold the separator, such as numbers with a decimal comma."
            if row.actual_columns > row.expected_columns
            else "The file may be cut short, or hold a note or an unclosed quote. Export it again, or fix that line."
        )
        return InputError(
            "ragged_row",
            f"{self.name}, line {line}: {row.actual_columns} fields where {row.expected_columns} are expected, in "
            f"{listing([row.text])}. {fix}",
        )

    def _require_closed_quotes(self, block: bytes, first_line: int) -> None:
        """Refuse a stray quote, which can swallow the rows after it without changing any field count."""
        separator = self.separator.encode()
        # A field that opens with a quote, then its closing quote and the next byte, if any. In the line 1,"a ""b""",2
        # the two groups are the last quote and the comma after it.
        quoted_field = rb"(?:^|(?<=[\n" + re.escape(separator) + rb']))"(?:[^"]++|"")*+("?)(.?)'
        for match in re.finditer(quoted_field, block, re.DOTALL):
            closing_quote, next_byte = match.groups()
            breaks = match[0][:-1].count(b"\n")
            inner_lines = [line for line in match[0].split(b"\n")[1:breaks] if line.strip()]
            row_like = sum(line.count(separator) == len(self.columns) - 1 for line in inner_lines)
            holds_rows = row_like > max(1, _ROW_LIKE_SHARE * len(inner_lines))
            if not closing_quote or holds_rows or (breaks and next_byte not in b"\r\n" + separator):
                line = first_line + block.count(b"\n", 0, match.start())
                raise InputError("corrupt", f"{self.name}, line {line}: a quote is never closed. Fix that line.")

    def _describe_row(self, block: bytes, first_line: int, is_quoted: bool, row: int) -> str:
        """Find a row's line by parsing the block again, since some lines are skipped and some rows take several."""
        dialect: dict[str, Any] = {} if is_quoted else {"quoting": csv.QUOTE_NONE, "escapechar": "\\"}
        reader = csv.reader(io.StringIO(block.decode(), newline=""), delimiter=self.separator, **dialect)
        try:
            next(islice((fields for fields in reader if len(fields) == len(self.columns)), row, None))
        except (csv.Error, StopIteration):
            return f"near line {first_line + row}"
        return f"line {first_line + reader.line_num - 1}"
