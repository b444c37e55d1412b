"""Rules about file names, shared by the readers and by the check that no output is an input."""

import os
import re
from pathlib import PurePath
from urllib.parse import unquote, urlsplit

from interference_cli.errors import InputError

_NOT_DATA = re.compile(r"(\.(crc|md|html|png|svg|pdf|log|sql|py|ipynb|ya?ml|toml)|manifest(\.json)?|readme(\.txt)?)$")
_WRITERS_OWN = re.compile(r"^_(SUCCESS|committed|started|(common_)?metadata)|\.crc$|^~\$|^(Thumbs\.db|desktop\.ini)$")


def local_path(name: str) -> str:
    return unquote(urlsplit(name).path) if name.startswith("file://") else os.path.expanduser(name)


def is_pattern(name: str) -> bool:
    return bool(re.search(r"[*?\[]", name))


def is_litter(relative: str) -> bool:
    """Whether writers or desktops left this beside the data: _SUCCESS, checksums, lock files, all of _temporary/."""
    *folders, name = PurePath(relative).parts or ("",)
    in_hidden_folder = any(re.match(r"_|\.(?!\.$)", folder) and "=" not in folder for folder in folders)
    return in_hidden_folder or name.startswith(".") or bool(_WRITERS_OWN.search(name))


def is_data_file(relative: str) -> bool:
    """Whether a folder's file is read: not litter, a manifest, a note, or hidden from Spark by an underscore."""
    name = PurePath(relative).name
    return not (is_litter(relative) or _NOT_DATA.search(name.lower()) or (name.startswith("_") and "=" not in name))


def refuse_table_log(name: str, folders: set[str]) -> None:
    if folders & {"_delta_log", ".hoodie"}:
        raise InputError(
            "unsupported",
            f"{name}: a Delta or Hudi table, whose folder also holds deleted rows. Export it to plain Parquet.",
        )
