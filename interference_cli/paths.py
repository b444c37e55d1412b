"""Rules about file names, shared by the readers and by the check that no output is an input."""

import re
from pathlib import PurePath

_NOT_DATA = re.compile(r"(\.(crc|md|html|png|svg|pdf|log|sql|py|ipynb|ya?ml|toml)|manifest(\.json)?|readme(\.txt)?)$")
_WRITERS_OWN = re.compile(r"^_(SUCCESS|committed|started|(common_)?metadata)|\.crc$")


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?\[]", name))


def is_data_file(relative: str) -> bool:
    """For the files of a folder: leaves out _SUCCESS, checksums, _temporary/, manifests and notes."""
    parts = PurePath(relative).parts
    hidden = any(part.startswith(("_", ".")) and "=" not in part for part in parts)
    return bool(parts) and not hidden and not _NOT_DATA.search(parts[-1].lower())


def is_writers_own(name: str) -> bool:
    """For files named one by one: only what a shell's `parts/*` brings along."""
    return bool(_WRITERS_OWN.search(PurePath(name).name))
