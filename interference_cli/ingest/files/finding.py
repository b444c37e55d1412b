"""Turn what the user named (files, folders, patterns, URLs, standard input) into a list of single files."""

import glob
import os
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.files.locations import Location, Owner, access_error, explaining_read_errors, first_line
from interference_cli.ingest.files.table_logs import apply_table_logs, may_be_table_data, owner_finder
from interference_cli.options.file_names import (
    is_data_file,
    is_hidden_or_temporary,
    is_pattern,
    is_side_file,
    local_path,
)
from interference_cli.scale.local import LocalRunner
from interference_cli.urls import without_query

_IN_MEMORY_BYTES = 32 * 2**20  # a stream of this size or more is copied to a scratch file
_HTTP_TIMEOUT_SECONDS = 60


def is_path(source: Any) -> bool:
    """Whether `source` is a path or a URL, as opposed to a table in memory."""
    return isinstance(source, str | os.PathLike)


def expand_pattern(name: str) -> list[str]:
    """Expand a local glob pattern, leaving out what is not data.

    Parameters
    ----------
    name
        A pattern such as ``exports/*.csv``, or any other path or URL.

    Returns
    -------
    list of str
        The matching files and folders, sorted, or just `name` if it is no local pattern. Notes and manifests are
        included only if nothing else matches.

    Examples
    --------
    >>> expand_pattern("sample_data/edge*.csv")
    ['sample_data/edges.csv']
    """
    if "://" in name or not is_pattern(name) or os.path.exists(name):
        return [name]
    pattern = local_path(name)
    root = os.path.dirname(re.split(r"[*?\[]", pattern)[0]) or "."  # the folder before the first *, ? or [
    matches = {path: os.path.relpath(path, root) for path in sorted(glob.glob(pattern, recursive=True))}
    kept = [path for path, relative in matches.items() if is_data_file(relative) or relative == "."]
    if not kept:
        kept = [path for path, relative in matches.items() if not is_hidden_or_temporary(relative)]
    if not kept:
        raise InputError("not_found", f"{name}: no file matches this pattern. Check it and the working folder.")
    return kept


def locate(sources: Sequence[Any], runner: LocalRunner) -> list[Location]:
    """Find every file that the sources refer to.

    Parameters
    ----------
    sources
        Paths of files or folders, patterns, URLs, or ``-`` for standard input.
    runner
        Provides scratch space for copies of streams and downloads.

    Returns
    -------
    list of Location
        Each file once, however often it was named. Those that must not be read have ``is_data=False``.
    """
    names = [os.fspath(source) for source in sources]
    # A pattern that the shell expanded also names markers and manifests. They are skipped, unless that leaves nothing.
    names = [
        name for name in names if not is_hidden_or_temporary(os.path.basename(name)) or os.path.isdir(name)
    ] or names
    side_files = [name for name in names if is_side_file(name) and os.path.isfile(name)]
    if len(side_files) == len(names):
        side_files = []
    locations = [location for name in names if name not in side_files for location in _locate_source(name, runner)]
    locations = list({os.path.realpath(location.path): location for location in locations}.values())
    locations = apply_table_logs(locations, lambda folder: _locate_source(folder, runner))
    locations = [replace(location, memory=runner.memory) for location in locations]
    return locations + [Location(name, name, 0, is_data=False) for name in side_files]


def _locate_source(name: str, runner: LocalRunner) -> list[Location]:
    """List the files of one source, which may be standard input, a URL, or a local path or pattern."""
    if not name:
        raise UsageError("missing_data", "A path is empty. Is a shell variable unset?")
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("empty", "standard input: nothing is piped in. Pipe the data, or name a file.")
        return [_spool("standard input", sys.stdin.buffer, runner)]
    scheme = urlsplit(name).scheme if "://" in name else ""
    if scheme in ("http", "https"):
        return [_download(name, runner)]
    if scheme not in ("", "file"):
        from interference_cli.ingest.files.object_stores import list_objects

        locations = list_objects(name)
    else:
        locations = [
            location for match in expand_pattern(local_path(name)) for location in _locate_local(match, runner)
        ]
    if not any(location.is_data or location.owner for location in locations):
        raise InputError("empty", f"{without_query(name)}: holds no data files. Check that the export finished.")
    return locations


def _locate_local(name: str, runner: LocalRunner) -> list[Location]:
    """List a local file, a named pipe, or all the files under a folder."""
    path = Path(name)
    if not os.path.exists(path):
        raise InputError("not_found", f"{name}: no such file or folder. Check the path and the working folder.")
    owner_of = partial(_local_owner, owner_finder(_names_in, Path(os.path.realpath(path)).as_posix()))
    with explaining_read_errors(name):
        if path.is_file():
            owner = owner_of(path) if may_be_table_data(os.path.realpath(path)) else None
            return [Location(name, os.path.abspath(path), path.stat().st_size, owner=owner)]
        if not path.is_dir():
            with path.open("rb") as pipe:
                return [_spool(name, pipe, runner)]
        files = sorted(
            Path(top, file) for top, _, files in os.walk(path, onerror=_raise, followlinks=True) for file in files
        )
        return [
            Location(
                str(file),
                os.path.abspath(file),
                file.stat().st_size,
                is_data=is_data_file(relative),
                owner=owner_of(file),
            )
            for file in files
            if not is_hidden_or_temporary(relative := str(file.relative_to(path)))
        ]


def _local_owner(owner_of: Callable[[str], Owner | None], file: Path) -> Owner | None:
    return owner_of(Path(os.path.realpath(file)).as_posix())  # a link to a table's file is the table's too


def _names_in(folder: str) -> list[str]:
    """List a local folder for `owner_finder`. One that does not exist counts as empty."""
    try:
        return os.listdir(folder)
    except PermissionError:
        # A folder such as _delta_log marks a table whatever it holds, so a placeholder entry is enough.
        return ["unreadable"] if os.path.isdir(folder) else []
    except OSError:
        return []


def is_table(folder: str) -> bool:
    """Tell whether a folder is a lakehouse table, which must be read as one input and not file by file.

    Parameters
    ----------
    folder
        A local path.

    Returns
    -------
    bool
        True if the folder itself has a table's log. A folder inside a table is not one.
    """
    root = Path(os.path.realpath(folder)).as_posix()
    owner = owner_finder(_names_in, root)(f"{root}/file")  # the table that any file in this folder would belong to
    return owner is not None and owner.is_named_whole  # and not one that lies above the folder


def _raise(error: OSError) -> None:
    raise error


def _spool(name: str, stream: IO[bytes], runner: LocalRunner) -> Location:
    """Copy a stream to memory or a scratch file, since it can be read only once and a reader may need two passes."""
    head = stream.read(_IN_MEMORY_BYTES if runner.in_process else -1)  # workers cannot see our scratch folder
    if len(head) < _IN_MEMORY_BYTES or not runner.in_process:
        return Location(name, name.replace("://", ":"), len(head), head)
    path = runner.scratch_file()
    with runner.reporting_write_errors(), path.open("wb") as file:
        file.write(head)
        shutil.copyfileobj(stream, file)
    return Location(name, str(path), path.stat().st_size)


def _download(url: str, runner: LocalRunner) -> Location:
    from http.client import HTTPException
    from urllib.request import urlopen

    name = without_query(url)
    try:
        with urlopen(url, timeout=_HTTP_TIMEOUT_SECONDS) as response:
            location = _spool(name, response, runner)
            if location.size < int(response.headers.get("Content-Length", 0)):
                raise OSError("the connection closed early")
            return location
    except (OSError, HTTPException, ValueError) as error:
        raise access_error(name, first_line(error)) from None
