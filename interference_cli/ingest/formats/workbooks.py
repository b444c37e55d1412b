"""Read a spreadsheet by converting it to CSV, so that titles, blank rows and numbers follow the rules for text."""

import csv
import io
import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any
from xml.etree import ElementTree

import polars as pl

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import HEAD_BYTES, read_bytes, require_room
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.formats.delimited import DelimitedTable, HeaderFinder
from interference_cli.ingest.formats.tables import Chunk, Request, Table
from interference_cli.text import counted, listing

CellGrid = list[list[str]]  # a sheet's cells as text, row by row

# Stand-ins for the line breaks inside a cell, so that each row is one line, and for a zero byte, which is not text.
_STAND_INS = {"\n": "\x1e", "\r": "\x1d", "\0": "\x1c"}
_TO_STAND_INS = str.maketrans(_STAND_INS)
_BLANK_CELL_BYTES = 8  # a blank between A1 and a sheet's last cell takes as much memory as this much XML
_XML_GROWTH = 8  # the bytes of memory that reading takes, for each byte of a workbook's XML
_ROUNDED_FROM = 1e15  # a spreadsheet keeps 15 digits, so a larger number has already been rounded
_MAX_LISTED_SHEETS = 5  # in the notice about hidden sheets

# The opening tag of a hidden row, such as <row r="5" hidden="1">. An empty row, whose tag ends in "/>", is not matched.
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"[^>/]*>')
# The letters and the row of a cell such as <c r="B5" t="s">. One with nothing but a style ends in "/>".
_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)([0-9]+)["'][^<>]*(?<!/)>""")
_FILLED_ROW = re.compile(rb"""[<:]row\s[^<>]*?\br=["']([0-9]+)["'][^<>]*>\s*<(?:\w+:)?c(?:\s[^<>]*)?(?<!/)>""")
# An error cell, <c t="e">, or a formula, such as <f> or <x:f t="shared">.
_ERROR_OR_FORMULA = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")


class _Sheet(DelimitedTable):
    """A sheet that has been converted to CSV. Messages about it speak of rows and not of lines."""

    def __init__(self, location: Location, sample: str, find_header: HeaderFinder) -> None:
        super().__init__(location, sample, find_header)
        # In place, since the parser has the same list.
        self.columns[:] = [re.sub(f"[{''.join(_STAND_INS.values())}]+", " ", name) for name in self.columns]

    def _detect_dialect(self, text: str, body: list[str]) -> None:
        """Do nothing: `_as_table` wrote the text, so it is standard CSV."""

    def _decode(self, block: bytes, line: int, request: Request, remarks: Counter[str]) -> Chunk:
        chunk = super()._decode(block, line, request, remarks)
        frame = chunk.frame.with_columns(pl.col(pl.String).str.replace_many([*_STAND_INS.values()], [*_STAND_INS]))
        return replace(chunk, frame=frame, place=lambda row: chunk.place(row).replace("line", "row"))


def workbook_table(location: Location, find_header: HeaderFinder) -> Table | None:
    """Open the visible sheet whose header has the most expected names. A tie is refused, and no data gives None."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    content = read_bytes(location, growth=_XML_GROWTH)
    # A complete zip archive has the end record PK\x05\x06. A workbook's also has an xl/ folder or a mimetype file.
    if content.startswith(b"PK") and b"PK\x05\x06" in content and not re.search(rb"xl/|mimetype", content):
        raise InputError(
            "unsupported", f"{location.name}: a zip archive of several files. Unpack it and name the folder."
        )
    tables = {}
    hidden = []
    with explaining_read_errors(location.name):
        _require_room_to_unpack(location, content)
        xml_by_sheet = _sheet_xml(content)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for sheet in workbook.sheets_metadata:
            if sheet.visible != SheetVisibleEnum.Visible:
                hidden.append(sheet.name)
            elif sheet.typ == SheetTypeEnum.WorkSheet:
                cells = _cells_spanned(xml_by_sheet.get(sheet.name, b""))
                require_room(location, cells * _BLANK_CELL_BYTES, _XML_GROWTH)
                rows, notices = _read_cells(
                    workbook.get_sheet_by_name(sheet.name), xml_by_sheet.get(sheet.name), location.name
                )
                if table := _as_table(rows, location, find_header):
                    table.notices = notices
                    tables[sheet.name] = table
    most_known = max((table.header.known for table in tables.values()), default=0)
    candidates = [name for name, table in tables.items() if table.header.known == most_known]
    if len(candidates) > 1:
        raise InputError(
            "ambiguous_sheet",
            f"{location.name}: the sheets {listing(candidates)} could each be the data. Save each as its own file, and "
            "name those to use.",
        )
    # A visible sheet with no expected name and hardly any rows is not taken for the data.
    if hidden and not most_known and not (candidates and tables[candidates[0]].sample.count("\n") > 2):
        raise InputError(
            "hidden_sheet",
            f"{location.name}: no visible sheet has the data. If it is in {listing(hidden)}, unhide that.",
        )
    if hidden and candidates:
        names = listing(hidden, _MAX_LISTED_SHEETS)
        skipped = Notice("skipped_files", f"Passed over in {location.name} as hidden: the sheets {names}.")
        tables[candidates[0]].notices = [*tables[candidates[0]].notices, skipped]
    return tables[candidates[0]] if candidates else None


def _require_room_to_unpack(location: Location, content: bytes) -> None:
    """Refuse an archive whose XML is too large. Pictures and the like are never unpacked, and so do not count."""
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = [part for part in archive.infolist() if not re.search("/media/|/pivotCache/", part.filename)]
            require_room(location, sum(part.file_size for part in parts), _XML_GROWTH)
            for part in parts:
                archive.read(part)  # this fails if a part is larger than it claims


def _cells_spanned(xml: bytes) -> int:
    """Count the cells from A1 to the last row and column. The reader allocates them all, and aborts if it cannot."""
    columns, rows = set(), {b"0", *_FILLED_ROW.findall(xml)}
    for cell in _FILLED_CELL.finditer(xml):
        columns.add(cell[1])
        rows.add(cell[2])
    return max(map(int, rows)) * (1 + max((_column_index(name.decode().upper()) for name in columns), default=0))


def _as_table(rows: CellGrid, location: Location, find_header: HeaderFinder) -> DelimitedTable | None:
    """Write the cells as CSV in memory, without the empty columns on their left, and open that as a table."""
    if not any(map(any, rows)):
        return None
    margin = next(index for index in range(len(rows[0])) if any(row[index] for row in rows))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(row[margin:] for row in rows)
    data = text.getvalue().encode()
    sample_end = data.find(b"\n", HEAD_BYTES) + 1 or len(data)
    sample = data[:sample_end].decode()
    return _Sheet(replace(location, size=len(data), content=data), sample, find_header)


def _read_cells(sheet: Any, xml: bytes | None, name: str) -> tuple[CellGrid, list[Notice]]:
    """Return a sheet's cells as text, and any notices about them. `xml` is None unless the workbook is xlsx.

    Calamine gives a blank for an error, and for all of a merged cell but its corner, so those are filled in here.
    """
    rows = (
        [[_cell_text(value) for value in row] for row in sheet.to_python(skip_empty_area=False)] if sheet.height else []
    )
    for row, column, text in _errors_and_formulas(xml or b""):
        rows += [[] for _ in range(row + 1 - len(rows))]
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text.translate(_TO_STAND_INS)
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows]
    _fill_merged(rows, sheet.merged_cell_ranges or ())
    notices = []
    if hidden := len(_HIDDEN_ROW.findall(xml or b"")):
        message = (
            f"{name} has {counted(hidden, 'hidden or filtered row')}, read like the rest. To leave rows out, use "
            "--where."
        )
        notices.append(Notice("hidden_rows", message))
    if xml is None and not all(all(row) for row in rows if any(row)):
        message = f"In the format of {name}, a cell with an error cannot be told from a blank one. Save it as xlsx."
        notices.append(Notice("blank_cells", message))
    return rows, notices


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # The reader of ids refuses a large number in scientific notation, so a rounded id cannot slip through.
        return f"{value:.16E}" if abs(value) >= _ROUNDED_FROM else repr(value).removesuffix(".0")
    return value.isoformat(" ") if isinstance(value, datetime) else str(value).translate(_TO_STAND_INS)


def _fill_merged(rows: CellGrid, merged: Sequence[tuple[tuple[int, int], tuple[int, int]]]) -> None:
    """Copy the top left value of each merged range to its other cells, except into columns that are wholly empty.

    A value that is alone in its row and spans several columns is a title, and is not copied.
    """
    in_use = [any(column) for column in zip(*rows, strict=True)]
    for (top, left), (bottom, right) in merged:
        if top >= len(rows) or left >= len(in_use):
            continue
        is_alone = sum(map(bool, rows[top])) < 2
        if is_alone and right > left:
            continue
        used_columns = [index for index in range(left, min(right + 1, len(in_use))) if in_use[index]]
        columns = [left] if is_alone else used_columns
        for row in rows[top : bottom + 1]:
            for index in columns:
                row[index] = rows[top][left]


def _sheet_xml(content: bytes) -> dict[str, bytes]:
    """Map each sheet's name to its XML, which shows what the reader does not, such as hidden rows.

    The result is empty unless the workbook is xlsx.
    """
    if not content.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in (members := archive.namelist()):
            return {}
        relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        paths = {
            link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))) for link in relations
        }
        sheets = {
            sheet.get("name", ""): paths.get(value, "").lstrip("/")
            for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
            for key, value in sheet.items()
            if key.endswith("}id")
        }
        return {name: archive.read(path) for name, path in sheets.items() if path in members}


def _errors_and_formulas(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Yield the row, column (both from 0) and text of each error, and of each formula saved without a value."""
    if not _ERROR_OR_FORMULA.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # The attribute r gives a position from 1, such as "5" or "B5". Without it, a row or cell follows the last one.
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element.iterfind("{*}c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column_index(letters) if letters else column + 1
            value = cell.findtext("{*}v")
            formula = cell.find("{*}f")
            if cell.get("t") == "e":
                yield row, column, value or "#VALUE!"
            elif formula is not None and not value and cell.get("t") not in ("str", "inlineStr"):
                yield row, column, f"={formula.text or ''} (never calculated)"
        element.clear()


def _column_index(letters: str) -> int:
    """Convert a column's letters to its index: A is 0, Z is 25 and AA is 26."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
