"""Output files: checked before the work starts, and replaced whole or not at all."""

import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path

from interference_cli.cli.flags import OUTPUT_SUFFIXES, Invocation
from interference_cli.errors import InputError, UsageError
from interference_cli.ingest.files.names import is_data_file, is_pattern, local_path
from interference_cli.options.parsers import as_tuple


def checked_outputs(invocation: Invocation, names: Sequence[str]) -> list[Path]:
    """The paths behind `names`, once each is known to be writable and no input."""
    suffixes = OUTPUT_SUFFIXES[invocation.command]
    inputs = [
        *invocation.data,
        *(
            path
            for name in ("edges", "assignments", "events", "attributes")
            for path in as_tuple(invocation.options.get(name, []))
        ),
        *([invocation.config] if invocation.config else []),
    ]
    paths = [Path(os.path.expanduser(name)) for name in names]
    for name, path in zip(names, paths, strict=True):
        if "://" in name:
            raise UsageError("bad_output", f"{name}: output goes to a local file. Upload it afterwards.")
        if any(_feeds(path, local_path(os.fspath(source))) for source in inputs):
            raise UsageError("output_is_input", f"{path}: is an input, or would become one. Write it somewhere else.")
        if path.suffix.lower() not in suffixes:
            raise UsageError(
                "bad_output", f"{path}: the suffix sets the format, and must be one of {', '.join(suffixes)}."
            )
        with _beside(path) as probe:
            if os.path.isdir(path) or (os.path.exists(path) and not os.access(path, os.W_OK)):
                raise OSError(0, "it is a folder, or read-only")
            probe.touch()
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise UsageError("bad_output", "One file is named for two outputs. Give each its own.")
    return paths


def _feeds(output: Path, source: str) -> bool:
    """Whether reading `source` reads `output`, today or on the next run."""
    target = Path(os.path.realpath(output))
    if source == "-":
        with suppress(OSError):
            return os.path.samestat(os.fstat(0), target.stat())
        return False
    if is_pattern(source) and not os.path.exists(source):
        if is_data_file(output.name) and Path(os.path.abspath(output)).match(os.path.abspath(source)):
            return True
        return any(_feeds(output, found) for found in glob(source, recursive=True) if is_data_file(Path(found).name))
    if os.path.isdir(source):
        folder = os.path.realpath(source)
        return target.is_relative_to(folder) and is_data_file(str(target.relative_to(folder)))
    return os.path.exists(source) and os.path.exists(target) and target.samefile(source)


@contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A temporary name in the same folder, from which a rename is atomic."""
    temporary = Path(os.path.realpath(path)).with_name(f".ifx-{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
    except OSError as error:
        fix = "Check that its folder exists, is writable and has room."
        raise InputError("unwritable", f"{path}: cannot be written ({error.strerror or error}). {fix}") from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write(path: Path, content: str | bytes | Callable[[Path], None]) -> None:
    """Replace a file whole or not at all. A callable `content` writes the path that it is given."""
    with _beside(path) as temporary:
        if callable(content):
            content(temporary)
        else:
            temporary.write_bytes(content if isinstance(content, bytes) else content.encode())
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            temporary.chmod(path.stat().st_mode)
        temporary.replace(os.path.realpath(path))
