"""One file, wherever it is, and the errors of reading it."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import IO
from urllib.parse import unquote

from interference_cli.errors import IfxError, InputError


@dataclass(frozen=True)
class Location:
    name: str  # as the user would write it
    path: str  # absolute, or a URL: a worker's working folder is not ours
    size: int
    content: bytes | None = field(default=None, repr=False)
    is_data: bool = True  # false for a folder's notes and manifests, which are only reported

    @property
    def is_remote(self) -> bool:
        return "://" in self.path

    @property
    def partition(self) -> dict[str, str | None]:
        """Columns that exist only in the path, as in experiment=10/."""
        pairs = (folder.partition("=") for folder in PurePath(self.path).parts[:-1] if "=" in folder)
        return {unquote(key): None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for key, _, v in pairs}

    def open(self) -> IO[bytes]:
        if self.content is not None:
            return io.BytesIO(self.content)
        if self.is_remote:
            from interference_cli.ingest.files.object_stores import open_object

            return open_object(self.path)
        return open(self.path, "rb")


@contextmanager
def explaining_read_errors(name: str) -> Iterator[None]:
    """Turns whatever a decoder throws at a damaged file into one message. Keep our own logic out of it."""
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
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        raise InputError("corrupt", f"{name}: damaged or cut short ({cause}). Export or copy it again.") from None
