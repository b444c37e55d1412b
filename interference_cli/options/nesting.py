"""The limit on nesting, for config files and every other format. Parsers recurse, and some crash if that runs deep."""

from array import array
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import Any

from interference_cli.errors import InputError

MAX_NESTING = 200  # levels; far more than any export has, and well inside Python's limit of 1,000 calls
TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels"

_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # as signed bytes, 1 for a level down and -1 for a level up
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"\n'))
_NOT_OPENING_OR_BREAK = bytes(set(range(256)) - set(b"[{\n"))
_AS_ONE_BRACKET = bytes.maketrans(b"{", b"[")


def too_deep(where: str) -> InputError:
    """Build the error for a file, or for a place in one."""
    return InputError("too_large", f"{where}: {TOO_DEEP}. Export it flat, or without the deep field.")


def is_json_too_deep(text: bytes) -> bool:
    """Whether JSON, which need not be valid, has over `MAX_NESTING` brackets open at once outside its strings.

    Examples
    --------
    >>> is_json_too_deep(b"[" * 999), is_json_too_deep(b'["' + b"[" * 999 + b'"]')
    (True, False)
    """
    return _depth(_structure(text)) > MAX_NESTING


def deep_lines(lines: bytes, levels: int) -> list[int]:
    """List the indices of the lines of JSON Lines that are nested deeper than `levels`."""
    # Few lines have that many brackets at all, and this is quick to see.
    if b"[" * (levels + 1) not in lines.translate(_AS_ONE_BRACKET, _NOT_OPENING_OR_BREAK):
        return []
    structures = _structure(lines).split(b"\n")
    deep = {structure for structure in set(structures) if _depth(structure) > levels}
    return [index for index, structure in enumerate(structures) if structure in deep]


def _structure(text: bytes) -> bytes:
    """Keep only the brackets, the line breaks, and the quotes of strings that hold either."""
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    return unescaped.translate(None, _NOT_STRUCTURE).replace(b'""', b"")


def _depth(structure: bytes) -> int:
    steps = b"".join(structure.split(b'"')[::2]).translate(_STEPS, b"\n")
    return max(accumulate(array("b", steps)), default=0)


def is_tree_too_deep(root: Any, children: Callable[[Any], Iterable[Any]]) -> bool:
    """Whether a parsed document has anything more than `MAX_NESTING` levels below its root."""
    level = [root]
    for _ in range(MAX_NESTING + 1):
        level = [child for node in level for child in children(node)]
    return bool(level)
