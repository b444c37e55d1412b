"""Work out which files and rows make up the current version of a Delta table.

The `deltalake` library reads only the log. The files are then read like any Parquet, through `formats.views.DeltaFile`.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import pyarrow

from interference_cli.errors import InputError
from interference_cli.ingest.files.locations import (
    DeltaColumn,
    DeltaLogEntry,
    Location,
    explaining_read_errors,
    unsupported,
)
from interference_cli.urls import split_query, with_query, without_query

# The protocol features that this reader handles. A table that needs any other is refused, since it could be misread.
_READER_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "typeWidening",
    "typeWidening-preview",
    "variantType",
    "variantType-preview",
    "variantShredding",
}


def live_files(root: str, locations: Sequence[Location]) -> list[Location]:
    """Check the files that were found in the Delta table at `root` against its log.

    Those that the log lists get their `entry`, and the rest get `is_data=False`. If the user named the whole table, the
    log's other files are added too, even from outside its folder.
    """
    name = without_query(root)
    entries = _log_entries(_open_delta_table(root), root)
    is_remote = "://" in root
    by_path = {split_query(file.path)[0] if is_remote else os.path.realpath(file.path): file for file in locations}
    files = [replace(file, is_data=False) for path, file in by_path.items() if path not in entries]
    is_whole = any(file.owner and file.owner.is_named_whole for file in locations)
    query = split_query(root)[1]
    for path, (size, entry) in sorted(entries.items()):
        if path in by_path:
            files.append(replace(by_path[path], is_data=True, entry=entry))
        elif is_whole and (is_remote or "://" in path or os.path.exists(path)):
            files.append(Location(without_query(path), with_query(path, query), size, entry=entry))
        elif is_whole:
            raise InputError(
                "not_found", f"{name}: its Delta log lists {path}, which is not there. Copy all of the table."
            )
    return files


def _open_delta_table(root: str) -> Any:
    name = without_query(root)
    try:
        import deltalake
    except ImportError:
        raise InputError(
            "unsupported",
            f"{name}: a Delta table, whose folder also holds deleted rows. Reading it needs the delta extra. In the "
            "ifx checkout: pip install '.[delta]'",
        ) from None
    options: dict[str, str] = {}
    if "://" in root:
        from interference_cli.ingest.files.store_urls import for_deltalake

        root, options = for_deltalake(root)
    with explaining_read_errors(name):
        table = deltalake.DeltaTable(root, storage_options=options)
        features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _READER_FEATURES):
        raise unsupported(name, f"a Delta table with {', '.join(unknown)}")
    return table


def _log_entries(table: Any, root: str) -> dict[str, tuple[int, DeltaLogEntry]]:
    """Map the absolute path of each current file to its size and its log entry."""
    with explaining_read_errors(without_query(root)):
        metadata = table.metadata()
        is_mapped = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
        columns = _schema_columns(json.loads(table.schema().to_json()), is_mapped)
        actions = pyarrow.table(table.get_add_actions(flatten=False))
        base = unquote(table.table_uri).rstrip("/") + "/"
        deleted = {url.removeprefix(base): bits for url, bits in _deleted_rows(table).items()}
    partitions = _partition_values(actions, [column for column in columns if column.name in metadata.partition_columns])
    entries = {}
    for path, size, partition in zip(
        actions["path"].to_pylist(), actions["size_bytes"].to_pylist(), partitions, strict=True
    ):
        absolute_path = _absolute_path(unquote(path), split_query(root)[0])
        deleted_bits = deleted.pop(unquote(path).removeprefix(base), b"")
        entries[absolute_path] = size, DeltaLogEntry(columns, partition, deleted_bits)
    if deleted:  # never read a file without its deletions
        raise unsupported(without_query(root), "a Delta table with deletion vectors for files outside its folder")
    return entries


def _schema_columns(struct: Any, is_mapped: bool) -> tuple[DeltaColumn, ...]:
    """List the fields of a type in Delta's JSON schema, recursively. Only a struct has any."""
    if not isinstance(struct, Mapping):
        return ()
    columns = []
    for field in struct.get("fields", ()):
        stored_as = field["name"]
        if is_mapped:
            stored_as = field["metadata"].get("delta.columnMapping.physicalName", stored_as)
        kind = field["type"] if isinstance(field["type"], str) else None
        columns.append(DeltaColumn(field["name"], stored_as, _schema_columns(field["type"], is_mapped), kind))
    return tuple(columns)


def _partition_values(actions: Any, columns: Sequence[DeltaColumn]) -> list[dict[str, str | None]]:
    """Return the values of the partition `columns`, as text, for each file in the log's add `actions`."""
    if not columns or not actions.num_rows:
        return [{} for _ in range(actions.num_rows)]
    values = actions["partition"].combine_chunks()
    names = [field.name for field in values.type]
    keys = (column.name if column.name in names else column.stored_as for column in columns)
    texts = (values.field(key).cast("string").to_pylist() for key in keys)
    return [dict(zip((column.name for column in columns), row, strict=True)) for row in zip(*texts, strict=True)]


def _deleted_rows(table: Any) -> dict[str, bytes]:
    """Map the URL of each file that has a deletion vector to packed bits, with 1 for a deleted row."""
    if "deletionVectors" not in (table.protocol().reader_features or ()):
        return {}
    return {
        unquote(path.as_py()): np.packbits(~kept.values.to_numpy(zero_copy_only=False)).tobytes()
        for batch in pyarrow.RecordBatchReader.from_stream(table.deletion_vectors())
        for path, kept in zip(batch["filepath"], batch["selection_vector"], strict=True)
    }


def _absolute_path(path: str, root: str) -> str:
    if path.startswith("file:"):
        path = urlsplit(path).path
    if "://" in path:
        return path
    return f"{root}/{path}" if "://" in root else os.path.realpath(os.path.join(root, path))
