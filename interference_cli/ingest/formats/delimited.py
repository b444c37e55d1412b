"""Read CSV and other delimited text.

There are two dialects. Standard CSV puts quotes around a value that holds a separator or a line break. Databases often
use no quotes and put a backslash before such characters (see `dialects`). The first lines may fit both, so this module
decides block by block, and `text_rows` does the parsing.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import count_lines
from interference_cli.ingest.files.locations import Location
from interference_cli.ingest.formats import dialects
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.ingest.formats.text_parts import TextTable
from interference_cli.ingest.formats.text_rows import NOT_DATA_LINE, RowParser

SEPARATORS = (",", "\t", ";", "|", "\x01", " ")  # in the order that they are tried; \x01 is Hive's
SAMPLE_LINES = 200  # how many lines are examined to tell a file's width and dialect

# A number whose point cannot be a thousands separator: "4.2", "4.20", "4.2000" or "0.125", but not "4.200".
_CLEAR_DECIMAL = re.compile(r"-?(\d+\.(\d{1,2}|\d{4,})|0\.\d+)")
# The rule that SQL shells print under the header, such as "-----+------".
_HEADER_RULE = re.compile(r"[-=+,;|\s]*--[-=+,;|\s]*")
# Spaces between a separator and an opening quote, as in: 17, "Paris"
_PADDING = re.compile(rb'(?<=[,;|]) +(?="[^",;|])')
# A line that starts with # or %, such as "# Nodes: 4039".
_COMMENT_LINE = re.compile(rb"(?m)^[ \t]*[#%].*$")
# An edge's attributes as networkx writes them: "{}", "{'weight': 2.5}" or "{'weight': np.float64(2.5)}". The group is
# the weight, if there is one.
_NETWORKX_ATTRIBUTES = re.compile(rb"\{(?:[^\n]*'weight': (?:np\.\w+\()?([^,})]+))?[^\n]*\}")
# \" or \\. Matching the second too keeps the closing quote of "C:\\" from being taken for an escaped one.
_ESCAPED_QUOTE_OR_BACKSLASH = re.compile(rb'\\[\\"]')


@dataclass(frozen=True)
class Header:
    """The layout of a delimited text file.

    Attributes
    ----------
    separator
        The character between fields. A space stands for any run of spaces and tabs.
    names
        The names of the columns.
    lines
        The number of lines before the first row of data, titles and header included.
    known
        How many of the names were expected ones.
    in_file
        Whether the file has a header line. If not, the names were given by the user or made up.
    """

    separator: str
    names: list[str]
    lines: int
    known: int = 0
    in_file: bool = True


HeaderFinder = Callable[[Sequence[str]], Header]  # takes a file's first lines


def fields_of(line: str, separator: str) -> list[str]:
    """Split one line into fields, respecting quotes.

    Parameters
    ----------
    line
        The line, without its line break.
    separator
        As in `Header`.

    Returns
    -------
    list of str
        The fields, without their quotes.

    Examples
    --------
    >>> fields_of('17,"Washington, DC"', ",")
    ['17', 'Washington, DC']
    """
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"), [])
    except csv.Error:  # a field past the csv module's limit
        return line.split(separator)


def usual_width(lines: Sequence[str], separator: str) -> int:
    """Return the most common number of fields in the lines that hold data, or 0 if none does."""
    widths = Counter(len(fields_of(line, separator)) for line in lines if not NOT_DATA_LINE.fullmatch(line))
    return widths.most_common(1)[0][0] if widths else 0


def is_decimal_point_ambiguous(table: Table, columns: Iterable[str]) -> bool:
    """Tell whether a point in these columns might be a thousands separator, as in 1.234 for 1234.

    Comma-separated text is taken to have decimal points. For other text, one value such as 4.20 in the first lines
    settles it, which saves a pass over the file.

    Parameters
    ----------
    table
        The table. Only delimited text can be ambiguous.
    columns
        The names of its numeric columns.

    Returns
    -------
    bool
        True if the decimal mark must be worked out from the rest of the data.
    """
    if table.separator is None or table.separator == ",":
        return False
    indices = [table.columns.index(column) for column in columns if column in table.columns]
    rows = (fields_of(line, table.separator) for line in table.sample.split("\n"))
    values = (row[index].strip() for row in rows for index in indices if index < len(row))
    return not any(_CLEAR_DECIMAL.fullmatch(value) for value in values)


def _with_data_start(header: Header, records: Sequence[str], raw_lines: Sequence[str]) -> Header:
    """Correct `header.lines` to where the data starts. `records` are the `raw_lines` after `one_record_per_line`."""
    start = header.lines
    if header.in_file:
        if start < len(records) and _HEADER_RULE.fullmatch(records[start]):
            start += 1
    else:  # a first row with line breaks was joined onto its last line
        while start and not records[start - 1] and raw_lines[start - 1].strip():
            start -= 1
    return replace(header, lines=start)


class DelimitedTable(TextTable):
    r"""A delimited text file. Its layout is worked out from `sample`, the text at its start.

    Attributes
    ----------
    title_lines
        The number of lines above the header that are not blank.
    is_padded
        Whether spaces come between a separator and an opening quote.
    may_be_unquoted
        Whether a block may be read in the databases' dialect. This is ruled out if most lines have quotes.
    never_quotes
        Whether the sample had to be read in that dialect, which is then tried first.
    is_escaped
        Whether escapes such as \t in the values are turned back into their characters.
    """

    may_quote_line_breaks = True

    def __init__(self, location: Location, sample: str, find_header: HeaderFinder) -> None:
        self.location = location
        self.name = location.name
        lines = dialects.one_record_per_line(sample)
        raw_lines = sample.split("\n")
        header = _with_data_start(find_header(lines), lines, raw_lines)
        self.header = header
        self.separator = header.separator
        self.has_header = header.in_file
        title_end = header.lines - 1 if header.in_file else header.lines
        self.title_lines = sum(1 for line in lines[:title_end] if line.strip())
        body = lines[header.lines : header.lines + SAMPLE_LINES]
        self.sample = "\n".join(body)
        self.columns = self._fit_names_to_rows([name.strip() for name in header.names], body)
        preamble = {line.strip() for line in lines[: header.lines]}
        self._parser = RowParser(self.name, self.columns, header.separator, preamble)
        self.is_padded = header.separator not in " \t" and f'{header.separator} "' in self.sample
        self.may_be_unquoted = self.is_escaped = self.never_quotes = False
        self._detect_dialect("\n".join(raw_lines[header.lines :]), body)

    def _detect_dialect(self, text: str, body: list[str]) -> None:
        """Set the dialect flags from the first rows. A later block may still turn out to need the other dialect."""
        separator = self.header.separator
        self.may_be_unquoted = separator != " " and not dialects.most_lines_are_quoted(body)
        if self.may_be_unquoted and self.columns and (escapes := dialects.escapes_in(text, separator)):
            request = Request(tuple(self.columns[:1]))
            with suppress(InputError):
                _, is_standard = self._parse_either_dialect(text.encode(), 1, request, Counter())
                self.never_quotes = not is_standard
            is_likely = dialects.are_conclusive(escapes, separator) and not dialects.quotes_where_needed(
                text, separator
            )
            self.is_escaped = self.never_quotes or is_likely

    def _fit_names_to_rows(self, names: list[str], body: list[str]) -> list[str]:
        """Make the header as wide as the rows, if a trailing separator or R's row names explain the difference."""
        if not self.has_header and self.separator == " " and all(line.endswith("}") for line in body if line):
            return names  # networkx's attributes hold blanks, and become one field
        width = usual_width(body, self.header.separator) or len(names)
        rows = [row for line in body if len(row := fields_of(line, self.header.separator)) == width]
        if width < len(names) and not any(names[width:]):
            return names[:width]
        if width > len(names) and not any(field.strip() for row in rows for field in row[len(names) :]):
            return names + [""] * (width - len(names))
        if width == len(names) + 1 and self.separator != "," and len({row[0] for row in rows}) == len(rows):
            # R writes row names with no name above them. They count 1, 2, 3, or are quoted numbers such as "17".
            numbered = [row[0] for row in rows] == [str(number + 1) for number in range(len(rows))]
            if numbered or all(re.match(r'"\d+"', line) for line in body if line):
                return ["", *names]
        return names

    def estimated_rows(self) -> int:
        # The estimate is halved to err low: the first lines may be the shortest, as where ids count up from 1.
        return self.location.size * self.sample.count("\n") // (2 * len(self.sample.encode()) + 1)

    def chunks(self, request: Request) -> Iterator[Callable[[], Chunk]]:
        is_start = not (self.span and self.span[0])
        to_skip = self.header.lines if is_start else 0
        line = to_skip + 1  # the number of the block's first line, from 1
        remarks = Counter({"titles": self.title_lines if is_start else 0})
        for block, is_windows_1252 in self.blocks(request.text_bytes):
            if to_skip:
                *skipped, block = block.split(b"\n", to_skip)
                to_skip -= len(skipped)
            remarks["windows_1252"] += is_windows_1252
            if block and not block.isspace():
                yield self.decoder(partial(self._decode, block, request=request, remarks=remarks), line)
                remarks = Counter()
            line += count_lines(block)

    def _clean_block(self, block: bytes, remarks: Counter[str]) -> bytes:
        """Remove padding. In text separated by blanks, also empty the comment lines and leave one space between fields.

        No line is removed, so that errors can give line numbers.
        """
        if self.is_padded:
            return _PADDING.sub(b"", block)
        if self.separator != " ":
            return block
        if b"#" in block or b"%" in block:
            block, comments = _COMMENT_LINE.subn(b"", block)
            remarks["notes"] += comments
        if b"{" in block:
            block = _NETWORKX_ATTRIBUTES.sub(lambda match: match[1] or b"1", block)
        block = block.replace(b"\t", b" ").replace(b"\r", b"")
        while b"  " in block:
            block = block.replace(b"  ", b" ")
        return block.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")

    def _decode(self, block: bytes, line: int, request: Request, remarks: Counter[str]) -> Chunk:
        """Parse the block that starts at `line`, and undo its escapes if the file has them."""
        chunk = None
        if self.never_quotes:
            with suppress(InputError):
                chunk = self._parse_unquoted(block, line, request, remarks.copy())
        if chunk is None:
            chunk, _ = self._parse_either_dialect(block, line, request, remarks)
        return replace(chunk, frame=dialects.unescaped(chunk.frame)) if self.is_escaped else chunk

    def _parse_either_dialect(
        self, block: bytes, line: int, request: Request, remarks: Counter[str]
    ) -> tuple[Chunk, bool]:
        """Parse a block as standard CSV, or as unquoted text if that fits better. The flag is True for standard CSV."""
        try:
            chunk = self._parse_quoted(block, line, request, remarks.copy())
        except InputError:
            if (unquoted := self._try_unquoted(block, line, request, remarks)) is None:
                raise
            return unquoted, False
        # Two stray quotes on different lines parse as one long value, which hides the rows between them.
        if b'"' in block and chunk.frame.height < count_lines(block):
            unquoted = self._try_unquoted(block, line, request, remarks)
            if unquoted and unquoted.frame.height > chunk.frame.height:
                rows = self._rows_inside_quotes(block.decode())
                # CSV is usually standard, so there it takes more than two lines, or a sign of backslash escapes.
                is_likely_standard = self.separator == "," and b"\\," not in block
                max_rows_in_value = 2 if is_likely_standard else 1
                if rows > max_rows_in_value:
                    return unquoted, False
                if rows > 1:
                    chunk.remarks["doubtful_quotes"] += 1
        return chunk, True

    def _rows_inside_quotes(self, text: str) -> int:
        separator = self.header.separator
        rows = [row for line in self.sample.split("\n") if len(row := line.split(separator)) == len(self.columns)]
        return dialects.rows_inside_quotes(text, separator, rows)

    def _parse_quoted(self, block: bytes, line: int, request: Request, remarks: Counter[str]) -> Chunk:
        """Parse a block as standard CSV. If that fails, try again with Spark's way of escaping quotes."""
        try:
            return self._parser.chunk(self._clean_block(block, remarks), line, request, remarks)
        except InputError:
            if b'\\"' not in block:
                raise
        # Spark escapes a quote with a backslash, where the standard doubles it.
        standard = _ESCAPED_QUOTE_OR_BACKSLASH.sub(lambda match: b'""' if match[0].endswith(b'"') else match[0], block)
        return self._parser.chunk(self._clean_block(standard, Counter()), line, request, remarks)

    def _parse_unquoted(self, block: bytes, line: int, request: Request, remarks: Counter[str]) -> Chunk:
        escaped = dialects.protect_backslashes(block, self.header.separator)
        return self._parser.chunk(escaped, line, request, remarks, is_quoted=False)

    def _try_unquoted(self, block: bytes, line: int, request: Request, remarks: Counter[str]) -> Chunk | None:
        """Parse a block in the databases' dialect, or return None if that is ruled out or its rows do not fit."""
        if not self.may_be_unquoted or not (b'"' in block or b"\\" in block):
            return None
        try:
            chunk = self._parse_unquoted(block, line, request, remarks)
        except InputError:
            return None
        frame = dialects.strip_enclosing_quotes(chunk.frame)
        # In CSV, an odd quote in a column that is used is more likely damage than part of an id.
        is_doubtful = self.separator == "," and b"\\" not in block and dialects.has_opening_quote(frame)
        return None if is_doubtful else replace(chunk, frame=frame)
