"""The record of one file, whether local, remote or in memory, and the errors that reading it can raise."""

import errno
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import IO, Any, cast
from urllib.parse import unquote

from interference_cli.errors import IfxError, InputError
from interference_cli.urls import split_query

_REMOTE_BUFFER_BYTES = 2**21  # large, since each read of an object is a request
_MAX_CAUSE_CHARACTERS = 200  # how much of a library's message is quoted in ours

# Libraries report these failures only in words. Access was denied: "HTTP Error 403", "ACCESS_DENIED", "Unauthorized".
_DENIED = re.compile(
    r"(?i)\b40[13]\b|access.?denied|forbidden|permission.?denied|unauthori[sz]ed|unauthenticated|authentication|authorization"
)
# The store did not answer: "AWS Error NETWORK_CONNECTION", "timed out", "Connection refused".
_UNREACHABLE = re.compile(r"(?i)AWS Error|google::cloud|Azure Error|curl|timed? ?out|connection")
# The file is sound, but the library cannot read it: "Not yet implemented", "Support for codec 'lzo' not built".
_UNSUPPORTED = re.compile(
    r"(?i)not (yet )?(implemented|supported)|unsupported|support for .* not built|encrypted|password"
)
# The parts of a URL that may be secret: the "user:pass@" and the "?sig=abc" of "https://user:pass@host/a.csv?sig=abc".
_URL_SECRETS = re.compile(r"\?[\w.-]+=\S*|(?<=://)[^/@:\s]*:[^/@\s]*@")


@dataclass(frozen=True)
class Owner:
    """The lakehouse table that a file belongs to. Its log says which of the files in its folder are current."""

    kind: str  # such as "Delta" or "Iceberg"
    root: str  # the table's folder, written like a `Location.path`
    is_named_whole: bool  # whether the user named all of it, and not some of its files


@dataclass(frozen=True)
class DeltaColumn:
    """One of a Delta table's columns, or a field inside it."""

    name: str
    stored_as: str  # its name in the Parquet files, which differs if the table uses column mapping
    fields: tuple["DeltaColumn", ...] = ()
    kind: str | None = None  # its type, such as "timestamp", unless that is nested


@dataclass(frozen=True)
class DeltaLogEntry:
    """What a Delta table's log says about one of its files."""

    columns: tuple[DeltaColumn, ...]
    partition: dict[str, str | None]  # the value that each partition column has throughout the file
    deleted: bytes = field(default=b"", repr=False)  # a bit per row, 1 if deleted, as far as the last deleted row


@dataclass(frozen=True)
class Location:
    """One file, described so that any thread or worker can open it.

    Attributes
    ----------
    name
        The file as the user would write it, for messages.
    path
        An absolute path or a URL, since a worker may have another working folder.
    size
        The number of bytes, before any decompression.
    content
        The bytes themselves, if they are held in memory, as for standard input.
    is_data
        False for a file that is only reported as skipped, such as a manifest or a table's replaced part.
    owner
        The lakehouse table whose folder holds the file, if any.
    entry
        What a Delta table's log says about the file, if anything.
    memory
        The bytes of memory that the run may use, which limit the size of a file that is read whole.
    """

    name: str
    path: str
    size: int
    content: bytes | None = field(default=None, repr=False)
    is_data: bool = True
    owner: Owner | None = None
    entry: DeltaLogEntry | None = None
    memory: float = math.inf

    @property
    def is_remote(self) -> bool:
        return "://" in self.path

    @property
    def partition(self) -> dict[str, str | None]:
        """The Hive partition columns: values that are stored in the names of folders and not in the file.

        Examples
        --------
        >>> Location("part-0", "/ramp/experiment=10/part-0", size=0).partition
        {'experiment': '10'}
        """
        if self.entry:  # a Delta table lists its partition columns with the others
            return {}
        columns: dict[str, str | None] = {}
        for folder in PurePath(split_query(self.path)[0]).parts[:-1]:
            if "=" in folder:
                key, _, value = folder.partition("=")
                columns[unquote(key)] = None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        return columns

    def open(self) -> IO[bytes]:
        """Open the file's raw bytes for random access. They are not decompressed."""
        if self.content is not None:
            return io.BytesIO(self.content)
        if self.is_remote:
            from interference_cli.ingest.files.store_urls import open_object

            return open_object(self.path)
        return open(self.path, "rb")

    def open_for_streaming(self) -> IO[bytes]:
        """Open the file for many small reads from start to end. A remote file gets a buffer, to save requests."""
        file = self.open()
        if self.is_remote and self.content is None:
            return io.BufferedReader(cast(Any, file), _REMOTE_BUFFER_BYTES)
        return file


def access_error(name: str, cause: str) -> InputError:
    """Build the error for a URL that could not be fetched. `cause` is the library's message."""
    if _DENIED.search(cause):
        fix = "Check that your credentials, or the URL's signature, are current and have permission to read it."
        return InputError("unreadable", f"{name}: permission denied ({cause}). {fix}")
    return InputError("unreadable", f"{name}: cannot be fetched ({cause}). Check the URL, endpoint and credentials.")


def unsupported(name: str, what: str) -> InputError:
    """Build the error for a sound file that cannot be read. `what` describes it, as in "an ORC file"."""
    return InputError("unsupported", f"{name}: {what}, which ifx does not read. Export it as plain Parquet or CSV.")


@contextmanager
def explaining_read_errors(name: str) -> Iterator[None]:
    """Turn any exception from a decoder or an object store into an `InputError` that names the file and a fix.

    Wrap only the library's calls: a bug of ours inside the block would be reported as a damaged file.

    Parameters
    ----------
    name
        The file's name, for the message.

    Examples
    --------
    >>> with explaining_read_errors("ramp.csv.gz"):
    ...     raise EOFError("no end marker")
    Traceback (most recent call last):
    interference_cli.errors.InputError: ramp.csv.gz: damaged or cut short (no end marker). Export or copy it again.
    """
    try:
        yield
    except (IfxError, MemoryError):
        raise
    except (FileNotFoundError, PermissionError) as error:
        fix = "Check the path and its permissions; on a cluster, every worker must see it."
        raise InputError("unreadable", f"{name}: cannot be opened ({error.strerror or error}). {fix}") from None
    except BaseException as error:
        # Decoders share no base class, and a Rust panic is not even an Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = first_line(error)
        if isinstance(error, OSError) and "://" in name and _UNREACHABLE.search(str(error)):
            raise access_error(name, cause) from None
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # the system's, not a decoder's
            raise InputError("unreadable", f"{name}: cannot be read ({error.strerror}). Check the disk.") from None
        if isinstance(error, NotImplementedError) or _UNSUPPORTED.search(cause):
            raise unsupported(name, f"uses a feature ({cause})") from None
        raise InputError("corrupt", f"{name}: damaged or cut short ({cause}). Export or copy it again.") from None


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message, shortened and without the secrets of any URL in it."""
    line = (str(error).strip().splitlines() or [type(error).__name__])[0]
    return _URL_SECRETS.sub("", line)[:_MAX_CAUSE_CHARACTERS]
