"""Recognising a file's format by its content."""

import csv
import io
import os
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError, listing
from interference_cli.ingest.files.decoding import HEAD_BYTES, read_bytes, text_blocks
from interference_cli.ingest.files.finding import is_path, locate
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.files.names import is_litter
from interference_cli.ingest.formats.columnar import ArrowTable, ParquetTable
from interference_cli.ingest.formats.delimited import DelimitedTable, HeaderFinder
from interference_cli.ingest.formats.in_memory import table_in_memory
from interference_cli.ingest.formats.json_rows import JsonLinesTable, json_array
from interference_cli.ingest.formats.tables import Table
from interference_cli.scale.local import LocalRunner


def open_tables(sources: Sequence[Any], find_header: HeaderFinder, runner: LocalRunner) -> list[Table]:
    """Every table behind the sources. Empty parts are passed over, and a file named twice is read once."""
    paths = [source for source in sources if is_path(source)]
    paths = [path for path in paths if not is_litter(os.path.basename(path)) or os.path.isdir(path)] or paths
    locations = list({os.path.realpath(found.path): found for path in paths for found in locate(path, runner)}.values())
    tables = [table for location in locations if location.is_data and (table := open_table(location, find_header))]
    tables += [table_in_memory(source) for source in sources if not is_path(source)]
    if not tables:
        raise InputError("empty", f"{', '.join(map(str, paths[:3]))}: empty. Check that the export finished.")
    shared = set.intersection(*(set(table.partition.items()) for table in tables))
    for table in tables:
        table.shared_folders = frozenset(name for name, _ in shared if name not in table.columns)
    tables[0].notices = passed_over_notices(locations, tables)
    return tables


def passed_over_notices(locations: Sequence[Location], tables: Sequence[Table]) -> list[Notice]:
    read = {table.name for table in tables}
    names = [location.name for location in locations if location.name not in read]
    return [Notice("skipped_files", f"Passed over as empty or not data: {listing(names, 5)}.")] if names else []


def open_table(location: Location, find_header: HeaderFinder) -> Table | None:
    """The file as a table of its format, or None if there is nothing in it."""
    head = read_bytes(location, HEAD_BYTES)
    table: Table | None
    if head.startswith(b"PAR1"):
        table = ParquetTable(location)
    elif head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        table = ArrowTable(location, is_stream=not head.startswith(b"ARROW1"))
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        table = _workbook(location, find_header)
    else:
        table = _text(location, find_header)
    if table is None or not table.columns:
        return None
    table.partition = location.partition
    return table


def _text(location: Location, find_header: HeaderFinder) -> Table | None:
    sample = b""
    for block, _ in text_blocks(location, HEAD_BYTES, quoted=False):
        sample += block
        if len(sample) >= HEAD_BYTES // 2 and sample.count(b"\n") > 2:
            break
    if not sample.strip():
        return None
    if re.match(rb'\s*\{\s*"', sample):
        return JsonLinesTable(location, sample)
    if re.match(rb"\s*\[\s*\{", sample):
        return json_array(location)
    return DelimitedTable(location, sample.decode(), find_header)


def _workbook(location: Location, find_header: HeaderFinder) -> Table | None:
    """The sheet with the data, as CSV, so that titles, blank rows and numbers kept as text follow the same rules."""
    from python_calamine import CalamineWorkbook

    content = read_bytes(location)
    if content.startswith(b"PK") and b"PK\x05\x06" in content and not re.search(rb"xl/|mimetype", content):
        raise InputError(
            "unsupported", f"{location.name}: a zip archive of several files. Unpack it and name the folder."
        )
    sheets = {}
    with explaining_read_errors(location.name):
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for name in workbook.sheet_names:
            text = io.StringIO()
            rows = workbook.get_sheet_by_name(name).to_python()
            csv.writer(text, lineterminator="\n").writerows([_cell(value) for value in row] for row in rows)
            if data := text.getvalue().encode():
                sheets[name] = _text(Location(location.name, location.path, len(data), data), find_header)
    tables = {name: table for name, table in sheets.items() if isinstance(table, DelimitedTable)}
    best = max((table.header.known for table in tables.values()), default=0)
    fitting = [name for name, table in tables.items() if table.header.known == best]
    if len(fitting) > 1:
        raise InputError(
            "ambiguous_sheet",
            f"{location.name}: the sheets {listing(fitting)} could each be the data. Save each as its own file, and "
            "name those to use.",
        )
    return tables[fitting[0]] if fitting else None


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # Past 15 digits a spreadsheet has already rounded a number. This spelling gets such an id refused.
        return f"{value:.16E}" if abs(value) >= 1e15 else repr(value).removesuffix(".0")
    return value.isoformat(" ") if isinstance(value, datetime) else str(value)
