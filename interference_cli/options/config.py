"""Options from a TOML file: top-level keys, or `[tool.ifx]`, with optional tables per command."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from interference_cli.errors import InputError, UsageError
from interference_cli.options.declarations import COMMANDS, DECLARATIONS, GENERATING, TESTING, names_for
from interference_cli.options.nesting import MAX_NESTING, TOO_DEEP, is_tree_too_deep
from interference_cli.options.validation import parsed_value, suggestion

# Keys that say what to do with a result. The command line applies them; the Python functions leave them alone.
OUTPUT_KEYS: dict[str, tuple[type, ...]] = {
    "json": (bool,),
    "gate": (bool,),
    "strict": (bool,),
    "quiet": (bool,),
    "verbose": (bool,),
    "output": (str, list),
}
# Options that exclude each other. Giving one of a pair overrides both of them in a config file.
_EXCLUSIVE_PAIRS = ({"by", "each"}, {"focal", "focal_col"}, {"neighbors", "threshold"}, {"look", "end"})
_PATH_KEYS = ("edges", "assignments", "events", "attributes", "plan", "scratch", "output")
_MAX_BYTES = 4 * 2**20  # a larger file is data that was named by mistake
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_NESTING}}}")  # a.b.c and so on


def pyproject_config() -> Path | None:
    """Return the path of the working folder's pyproject.toml if it has a ``[tool.ifx]`` table, else None."""
    path = Path("pyproject.toml")
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return path if b"ifx" in content and _tool_table(_read_toml(path)) is not None else None


def _tool_table(document: Mapping[str, Any]) -> dict[str, Any] | None:
    tools = document.get("tool")
    table = tools.get("ifx") if isinstance(tools, dict) else None
    return table if isinstance(table, dict) else None


def read_config(path: Path, command: str) -> dict[str, Any]:
    """Read the options that a config file sets for one command.

    Parameters
    ----------
    path
        The TOML file. Relative paths in it start from its folder, so that it works from any working folder.
    command
        The command. Keys in a table of this name override the keys that all commands share.

    Returns
    -------
    dict
        The values by option name. They have been checked, but are returned unparsed.
    """
    document = _read_toml(path)
    table = _tool_table(document)
    if table is None:
        table = document
    elif misplaced := [key for key in document if key.replace("-", "_") in (*DECLARATIONS, *OUTPUT_KEYS)]:
        raise UsageError("bad_config", f"{path}: {misplaced[0]!r} stands outside [tool.ifx]. Move it there.")
    sections = {name: table.pop(name) for name in COMMANDS if isinstance(table.get(name), dict)}
    shared = _checked_table(table, [*DECLARATIONS, *OUTPUT_KEYS], path)
    by_command = {name: _checked_table(keys, [*names_for(name), *OUTPUT_KEYS], path) for name, keys in sections.items()}
    inherited = _inherited_keys(command)
    return {name: value for name, value in shared.items() if name in inherited} | by_command.get(command, {})


def _inherited_keys(command: str) -> list[str]:
    """The keys that a command takes from the shared part of a config file."""
    if command in GENERATING:
        return []  # options that describe real data say nothing about simulated data
    if command in TESTING:
        return [*names_for(command), *OUTPUT_KEYS]
    if command == "estimate":
        return [*names_for(command), "json", "quiet", "verbose"]
    return names_for(command)


def merged_over_config(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Merge the options of a config file with those that the user gave, which win.

    Parameters
    ----------
    stored
        The file's options. One is dropped if it cannot be combined with a given option.
    given
        The flags or keywords.

    Returns
    -------
    dict
        The merged options.

    Examples
    --------
    >>> merged_over_config({"by": "test_id", "seed": 1}, {"each": True})
    {'seed': 1, 'each': True}
    """
    overridden = {name for pair in _EXCLUSIVE_PAIRS if pair & given.keys() for name in pair}
    return {name: value for name, value in stored.items() if name not in overridden} | dict(given)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise UsageError("bad_config", f"{path}: is over the limit of {_MAX_BYTES // 2**20} MiB. Check --config.")
        text = content.decode("utf-8-sig").replace("\r\n", "\n").replace("\r", "\n")
        # The parser's time and memory grow with the square of a dotted key's length.
        if not _DEEP_KEY.search(text) and not is_tree_too_deep(document := tomllib.loads(text), _children):
            return document
    except OSError as error:
        raise InputError("unreadable", f"{path}: cannot be read ({error.strerror}). Check --config.") from None
    except ValueError as error:
        raise UsageError("bad_config", f"{path}: not valid UTF-8 TOML ({error}). Correct it there.") from None
    except RecursionError:
        pass
    raise UsageError("bad_config", f"{path}: {TOO_DEEP}. Correct it there.")


def _children(value: Any) -> Iterable[Any]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()


def _checked_table(table: Mapping[str, Any], known: list[str], path: Path) -> dict[str, Any]:
    """A TOML table with its keys spelled as options and its paths resolved. A bad key or value is an error."""
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise UsageError("bad_config", f"{path}: unknown key {key!r}.{suggestion(name, known)}")
        if name in DECLARATIONS:
            parsed_value(name, value, f"{path}: ")
        elif not isinstance(value, OUTPUT_KEYS[name]) or not all(isinstance(item, str) for item in _children(value)):
            raise UsageError(
                "bad_config", f"{path}: {key} must be {'a path' if name == 'output' else 'true or false'}."
            )
        values[name] = _resolved_in(value, path.parent) if name in _PATH_KEYS else value
    return values


def _resolved_in(value: Any, folder: Path) -> Any:
    """A path, or a list of paths, taken as relative to `folder`. URLs and absolute paths do not depend on it."""
    if isinstance(value, list):
        return [_resolved_in(item, folder) for item in value]
    return value if "://" in str(value) else str(folder / os.path.expanduser(str(value)))
