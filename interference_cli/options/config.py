"""Options from a TOML file: top-level keys, or `[tool.ifx]`, with optional tables per command."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from interference_cli.errors import InputError, UsageError
from interference_cli.options.declarations import COMMANDS, DECLARATIONS, GENERATING, TESTING, names_for
from interference_cli.options.validation import parsed_value, suggestion

# Keys that say what to do with a result. The command line applies them; the Python functions leave them alone.
OUTPUT_KEYS: dict[str, tuple[type, ...]] = {
    "json": (bool,),
    "gate": (bool,),
    "strict": (bool,),
    "quiet": (bool,),
    "output": (str, list),
}
_RIVALS = ({"by", "each"}, {"focal", "focal_col"}, {"neighbors", "threshold"}, {"look", "end"})
_PATH_KEYS = ("edges", "assignments", "events", "attributes", "scratch", "output")


def pyproject_config() -> Path | None:
    """The working folder's pyproject.toml, if it has settings for ifx."""
    path = Path("pyproject.toml")
    try:
        content = path.read_bytes()
    except OSError:
        return None
    return path if b"ifx" in content and _tool_table(_document(path)) is not None else None


def _tool_table(document: Mapping[str, Any]) -> dict[str, Any] | None:
    tools = document.get("tool")
    table = tools.get("ifx") if isinstance(tools, dict) else None
    return table if isinstance(table, dict) else None


def read_config(path: Path, command: str) -> dict[str, Any]:
    """The keys that apply to `command`. Relative paths start from the file's folder, wherever cron starts from."""
    document = _document(path)
    table = _tool_table(document)
    if table is None:
        table = document
    elif strays := [key for key in document if key.replace("-", "_") in (*DECLARATIONS, *OUTPUT_KEYS)]:
        raise UsageError("bad_config", f"{path}: {strays[0]!r} stands outside [tool.ifx]. Move it there.")
    sections = {name: table.pop(name) for name in COMMANDS if isinstance(table.get(name), dict)}
    shared = _checked(table, [*DECLARATIONS, *OUTPUT_KEYS], path)
    own = {name: _checked(keys, [*names_for(name), *OUTPUT_KEYS], path) for name, keys in sections.items()}
    # What describes real data says nothing about simulated data, so generators read their own table alone.
    applies = (
        []
        if command in GENERATING
        else [
            *names_for(command),
            *(OUTPUT_KEYS if command in TESTING else ("json", "quiet") if command == "estimate" else ()),
        ]
    )
    return {name: value for name, value in shared.items() if name in applies} | own.get(command, {})


def merged_over_config(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The file's options overlaid with those given, which also displace the file's other way of saying the same."""
    displaced = {name for rivals in _RIVALS if rivals & given.keys() for name in rivals}
    return {name: value for name, value in stored.items() if name not in displaced} | dict(given)


def _document(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError("unreadable", f"{path}: cannot be read ({error.strerror}). Check --config.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise UsageError("bad_config", f"{path}: not valid UTF-8 TOML ({error}). Correct it there.") from None


def _checked(table: Mapping[str, Any], known: list[str], path: Path) -> dict[str, Any]:
    values = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in known:
            raise UsageError("bad_config", f"{path}: unknown key {key!r}.{suggestion(name, known)}")
        if name in DECLARATIONS:
            parsed_value(name, value, f"{path}: ")
        elif not isinstance(value, OUTPUT_KEYS[name]):
            raise UsageError(
                "bad_config", f"{path}: {key} must be {'a path' if name == 'output' else 'true or false'}."
            )
        values[name] = _anchored(value, path.parent) if name in _PATH_KEYS else value
    return values


def _anchored(value: Any, folder: Path) -> Any:
    if isinstance(value, list):
        return [_anchored(item, folder) for item in value]
    return value if "://" in str(value) else str(folder / os.path.expanduser(str(value)))
