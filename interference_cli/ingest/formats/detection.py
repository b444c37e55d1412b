"""Recognise each file's format by its first bytes, and open it as a `Table`. A new format is added to `open_table`."""

import codecs
import re
from collections.abc import Sequence
from typing import Any

from interference_cli.core.notice import Notice
from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import HEAD_BYTES, read_bytes, text_blocks
from interference_cli.ingest.files.finding import is_path, locate
from interference_cli.ingest.files.locations import Location, unsupported
from interference_cli.ingest.formats.columnar import columnar_table
from interference_cli.ingest.formats.columns import matching_columns
from interference_cli.ingest.formats.delimited import DelimitedTable, HeaderFinder
from interference_cli.ingest.formats.in_memory import table_in_memory
from interference_cli.ingest.formats.json_rows import json_table
from interference_cli.ingest.formats.tables import Table
from interference_cli.options.declarations import source_names
from interference_cli.scale.local import LocalRunner
from interference_cli.text import listing

_MAX_LISTED_SOURCES = 3  # in the message that all sources are empty
_MAX_LISTED_FILES = 5  # in the notice about skipped files

# The start of JSON records: {" or {} for an object, and [{, [[ or [] for an array. A header such as [unit] is not one.
_JSON_START = re.compile(rb'\s*(\{\s*["}]|\[\s*[{\[\]])')

# The signatures of formats that are refused by name, so that a sound file is not called damaged. Each is matched at the
# first byte, and a dot is any byte: ".{257}ustar" is "ustar" at offset 257. The first two also need a byte that a
# header would not have there, so that a CSV may start with "PARENT_ID," or "ORCID,".
_UNSUPPORTED_FORMATS = {
    "encrypted Parquet": rb"PARE[^\n]{0,64}[\0-\x08\x80-\xff]",
    "an ORC file": rb"ORC[^\w ,;|\t]",
    "an Avro file": rb"Obj\x01",
    "Feather of version 1": rb"FEA1",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK.\0",
    "a Postgres binary dump": rb"PGCOPY\n|PGDMP",
    "an HDF5 file": rb"\x89HDF",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a NumPy array": rb"\x93NUMPY",
    "an R data file": rb"RD[XA]\d\n|X\n\0\0",
    "a Stata file": rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
    "a tar archive": rb".{257}ustar",
    "a 7z archive": rb"7z\xbc\xaf",
    "an LZ4 or Snappy stream": rb"\x04\x22\x4d\x18|\xff\x06\0\0sNaPpY",
    # "<?xml", "<!DOCTYPE" or "<html", after any byte order mark and blanks
    "XML or HTML": rb"(\xef\xbb\xbf)?\s*<(\?xml|!DOCTYPE|!doctype|html)",
}


def open_tables(sources: Sequence[Any], find_header: HeaderFinder, runner: LocalRunner) -> list[Table]:
    """Open all the parts of one input. Their rows are not read until chunks are asked for.

    Parameters
    ----------
    sources
        Tables in memory, or anything that `locate` takes.
    find_header
        Finds the header in a text file or a sheet.
    runner
        Provides scratch space for copies of streams and downloads.

    Returns
    -------
    list of Table
        One for each file that is not empty, and then one for each table in memory. The first carries the notices about
        skipped files.
    """
    paths = [source for source in sources if is_path(source)]
    locations = locate(paths, runner)
    tables = [table for location in locations if location.is_data and (table := open_table(location, find_header))]
    in_memory = [table_in_memory(source) for source in sources if not is_path(source)]
    if len(in_memory) > 1:  # names tell tables apart, in messages and in counts
        for number, table in enumerate(in_memory, 1):
            table.name = f"table {number}"
    tables += in_memory
    if not tables:
        names = ", ".join(source_names(paths[:_MAX_LISTED_SOURCES]))
        raise InputError("empty", f"{names}: empty. Check that the export finished.")
    constant = set.intersection(*(set(table.partition.items()) for table in tables))
    columns = list(dict.fromkeys(name for table in tables for name in table.columns))
    for table in tables:
        table.other_parts_columns = [
            name for name in columns if name not in table.columns and not matching_columns(table.all_columns, name)
        ]
        table.constant_partition_columns = frozenset(name for name, _ in constant if name not in table.columns)
    tables[0].notices = [*tables[0].notices, *skipped_file_notices(locations, tables)]
    return tables


def skipped_file_notices(locations: Sequence[Location], tables: Sequence[Table]) -> list[Notice]:
    """Tell the user which files were found but not read.

    Parameters
    ----------
    locations
        All the files that were found.
    tables
        The tables that were opened from them.

    Returns
    -------
    list of Notice
        One for files that are empty or not data, and one for a lakehouse table's outdated files, if there are any.
    """
    read = {table.name for table in tables}
    unread = [location for location in locations if location.name not in read]
    reasons = {
        "empty or not data": [location.name for location in unread if location.is_data or not location.owner],
        "no part of their table now": [location.name for location in unread if location.owner and not location.is_data],
    }
    return [
        Notice("skipped_files", f"Passed over as {why}: {listing(names, _MAX_LISTED_FILES)}.")
        for why, names in reasons.items()
        if names
    ]


def open_table(location: Location, find_header: HeaderFinder) -> Table | None:
    r"""Open one file with the reader for its format.

    Parameters
    ----------
    location
        The file, which may be compressed.
    find_header
        Finds the header, if the file is delimited text or a workbook.

    Returns
    -------
    Table or None
        None if the file is empty.

    Examples
    --------
    >>> from interference_cli.ingest.formats.columns import header_finder
    >>> file = Location("ramp", "ramp", 27, b'{"unit": 17, "outcome": 4}\n')
    >>> open_table(file, header_finder(["unit"], None)).columns
    ['unit', 'outcome']
    """
    head = read_bytes(location, HEAD_BYTES)
    table: Table | None
    for description, signature in _UNSUPPORTED_FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise unsupported(location.name, description)
    if head.startswith((b"PAR1", b"ARROW1", b"\xff\xff\xff\xff")):  # Parquet, an Arrow file, an Arrow stream
        table = columnar_table(location, head)
    elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):  # a zip archive such as xlsx, or the older xls
        from interference_cli.ingest.formats.workbooks import workbook_table

        table = workbook_table(location, find_header)
    else:
        table = _text_table(location, head, find_header)
    if table is None or not table.columns:
        return None
    table.partition = location.partition
    return table


def _text_table(location: Location, head: bytes, find_header: HeaderFinder) -> Table | None:
    """Open a text file as JSON or as delimited text, judging by its first lines. Return None if it is blank."""
    sample = b""
    try:
        for block, _ in text_blocks(location, HEAD_BYTES, quoted=False):
            sample += block
            if len(sample) >= HEAD_BYTES // 2 and sample.count(b"\n") > 2:
                break
    except InputError as error:
        if error.code == "too_large" and _JSON_START.match(head.removeprefix(codecs.BOM_UTF8)):
            return json_table(location, b"")  # an array is often written as one line, and has a limit of its own
        raise
    if not sample.strip():
        return None
    if _JSON_START.match(sample):
        return json_table(location, sample)
    try:
        return DelimitedTable(location, sample.decode(), find_header)
    except InputError as error:  # add the file's name, which a header finder does not know
        raise InputError(error.code, f"{location.name}: {error.message}") from None
