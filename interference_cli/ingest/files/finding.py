"""From what the user named (files, folders, patterns, URLs, standard input) to the files behind it."""

import glob
import os
import re
import shutil
import sys
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

from interference_cli.errors import InputError, UsageError, without_query
from interference_cli.ingest.files.locations import Location, explaining_read_errors
from interference_cli.ingest.files.names import is_data_file, is_litter, is_pattern, local_path, refuse_table_log
from interference_cli.scale.local import LocalRunner

_IN_MEMORY_BYTES = 32 * 2**20


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def expand_pattern(name: str) -> list[str]:
    """The files and folders that a local pattern matches; anything else stands for itself."""
    if "://" in name or not is_pattern(name) or os.path.exists(name):
        return [name]
    pattern = local_path(name)
    root = os.path.dirname(re.split(r"[*?\[]", pattern)[0]) or "."
    found = {path: os.path.relpath(path, root) for path in sorted(glob.glob(pattern, recursive=True))}
    kept = [path for path, relative in found.items() if is_data_file(relative) or relative == "."]
    if not (kept := kept or [path for path, relative in found.items() if not is_litter(relative)]):
        raise InputError("not_found", f"{name}: no file matches this pattern. Check it and the working folder.")
    return kept


def locate(source: Any, runner: LocalRunner) -> list[Location]:
    """The files behind one path, folder, pattern or URL, or behind `-`."""
    name = os.fspath(source)
    if not name:
        raise UsageError("missing_data", "A path is empty. Is a shell variable unset?")
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("empty", "standard input: nothing is piped in. Pipe the data, or name a file.")
        return [_spooled("standard input", sys.stdin.buffer, runner)]
    scheme = urlsplit(name).scheme if "://" in name else ""
    if scheme in ("http", "https"):
        return [_downloaded(name, runner)]
    if scheme not in ("", "file"):
        from interference_cli.ingest.files.object_stores import list_objects

        found = [Location(url, url, size) for url, size in list_objects(name)]
    else:
        found = [location for match in expand_pattern(local_path(name)) for location in _local(match, runner)]
    if not any(location.is_data for location in found):
        raise InputError("empty", f"{name}: holds no data files. Check that the export finished.")
    return found


def _local(name: str, runner: LocalRunner) -> list[Location]:
    path = Path(name)
    if not os.path.exists(path):
        raise InputError("not_found", f"{name}: no such file or folder. Check the path and the working folder.")
    with explaining_read_errors(name):
        if path.is_file():
            return [Location(name, os.path.abspath(path), path.stat().st_size)]
        if not path.is_dir():
            with path.open("rb") as pipe:
                return [_spooled(name, pipe, runner)]
        refuse_table_log(name, set(os.listdir(path)))
        files = sorted(
            Path(top, file) for top, _, files in os.walk(path, onerror=_raise, followlinks=True) for file in files
        )
        return [
            Location(str(file), os.path.abspath(file), file.stat().st_size, is_data=is_data_file(relative))
            for file in files
            if not is_litter(relative := str(file.relative_to(path)))
        ]


def _raise(error: OSError) -> None:
    raise error


def _spooled(name: str, stream: IO[bytes], runner: LocalRunner) -> Location:
    """A copy of the stream, in memory or in scratch: a stream can be read once, and a file may need two passes."""
    head = stream.read(_IN_MEMORY_BYTES if runner.in_process else -1)  # workers cannot see our scratch folder
    if len(head) < _IN_MEMORY_BYTES or not runner.in_process:
        return Location(name, name.replace("://", ":"), len(head), head)
    path = runner.scratch_file()
    with runner.writing(), path.open("wb") as file:
        file.write(head)
        shutil.copyfileobj(stream, file)
    return Location(name, str(path), path.stat().st_size)


def _downloaded(url: str, runner: LocalRunner) -> Location:
    from http.client import HTTPException
    from urllib.request import urlopen

    name = without_query(url)
    try:
        with urlopen(url, timeout=60) as response:
            location = _spooled(name, response, runner)
            if location.size < int(response.headers.get("Content-Length", 0)):
                raise OSError("the connection closed early")
            return location
    except (OSError, HTTPException, ValueError) as error:
        raise InputError("unreadable", f"{name}: cannot be fetched ({error}). Check the URL.") from None
