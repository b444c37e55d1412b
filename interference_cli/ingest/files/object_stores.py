"""Listing and opening s3://, gs:// and abfs:// objects, with the credentials that the environment gives."""

import os
import re
from fnmatch import fnmatchcase
from functools import cache
from typing import IO, Any, cast

from pyarrow import ArrowException, fs

from interference_cli.errors import InputError
from interference_cli.ingest.files.names import is_data_file, is_pattern, refuse_table_log

_SCHEMES = {"s3a": "s3", "s3n": "s3", "az": "abfs", "azure": "abfs", "adl": "abfs"}


def _store(url: str) -> tuple[Any, str]:
    scheme, _, path = url.partition("://")
    scheme = _SCHEMES.get(scheme, scheme)
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if scheme == "s3" and (endpoint or region):
        return _s3(endpoint, region or "us-east-1"), path
    bucket, _, key = path.partition("/")
    store, root = _bucket(f"{scheme}://{bucket}")
    return store, f"{root.rstrip('/')}/{key}"


@cache
def _s3(endpoint: str | None, region: str) -> Any:
    return fs.S3FileSystem(endpoint_override=endpoint, region=region, connect_timeout=5)


@cache
def _bucket(url: str) -> Any:
    return fs.FileSystem.from_uri(url)


def open_object(url: str) -> IO[bytes]:
    store, path = _store(url)
    return cast(IO[bytes], store.open_input_file(path))


def list_objects(url: str) -> list[tuple[str, int]]:
    """URLs and sizes of an object, of the data files under a prefix, or of those that match a pattern."""
    fixed = re.sub(r"/[^/]*[*?\[].*$", "", url) if is_pattern(url) else url.rstrip("/")
    try:
        store, root = _store(fixed)
        root = root.rstrip("/")
        info = store.get_file_info(root)
        if info.type == fs.FileType.NotFound:
            raise InputError("not_found", f"{url}: no such object or prefix. Check the URL.")
        if info.is_file:
            return [(url, info.size)]
        entries = store.get_file_info(fs.FileSelector(root, recursive=True))
    except (OSError, ArrowException) as error:
        raise InputError(
            "unreadable", f"{url}: cannot be listed ({str(error)[:200]}). Check the URL, endpoint and credentials."
        ) from None
    sizes = {entry.path[len(root) + 1 :]: entry.size for entry in entries if entry.is_file}
    refuse_table_log(url, {relative.split("/")[0] for relative in sizes})
    pattern = url[len(fixed) :].strip("/").split("/") if is_pattern(url) else []
    return [
        (f"{fixed}/{relative}", size)
        for relative, size in sorted(sizes.items())
        if is_data_file(relative) and _matches(relative.split("/"), pattern)
    ]


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """Whether a key matches as it would in a shell, where matching a folder takes all that is in it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    return bool(parts) and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])
