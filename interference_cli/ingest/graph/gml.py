"""Reads GML files, keeping every value as the text that was written.

networkx's reader is not used because it reads igraph's 4e-05 as 4, and accepts only ASCII.
"""

import html
import re
from typing import TypeAlias

from interference_cli.errors import InputError
from interference_cli.ingest.graph.networks import Edge, Network
from interference_cli.options.nesting import MAX_NESTING, too_deep

_Pairs: TypeAlias = "list[tuple[str, str | _Pairs]]"
_ENTITY = re.compile(r"&#?\w{1,32};")  # "&amp;" or "&#233;"
# A quoted string, a comment, a bracket, a bare word or an unclosed quote. `node [ label "a b" ]` has five tokens.
_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')


def is_gml(head: bytes) -> bool:
    """Whether a file's first bytes look like GML."""
    # `graph [` may follow a byte order mark, blanks, comments, and pairs such as `Creator "igraph"` or `Version 1`.
    preamble = rb'(?:\s++|#[^\n]*+|(?!graph\b)[A-Za-z]\w*+\s++(?:"[^"]*+"|[\d.]++))*+'
    return bool(re.match(rb"(?:\xef\xbb\xbf)?" + preamble + rb"graph\s*\[", head))


def read_gml(name: str, content: bytes) -> Network:
    """Read the one graph in a GML file. `name` is used in error messages."""
    try:
        text = content.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # the format's own encoding
    graphs = [value for key, value in _parse(name, text) if key == "graph" and isinstance(value, list)]
    if len(graphs) != 1:
        raise InputError("unsupported", f"{name}: holds {len(graphs)} graphs. Export one as an edge list.")
    directed_by_default = _plain_values(graphs[0]).get("directed", "0")
    network = Network({}, [])
    for key, value in graphs[0]:
        if key not in ("node", "edge") or not isinstance(value, list):
            continue
        attributes = _plain_values(value)
        if key == "edge":
            if "source" not in attributes or "target" not in attributes:
                raise InputError("corrupt", f"{name}: an edge lacks its source or its target. Export it again.")
            is_directed = attributes.get("directed", directed_by_default) != "0"  # Gephi marks each edge
            network.edges.append(Edge(attributes.pop("source"), attributes.pop("target"), attributes, is_directed))
        elif "id" in attributes:
            # igraph writes its own number first, and then an attribute that happens to be called id.
            node, *later_ids = (item for field, item in value if field == "id" and isinstance(item, str))
            if not later_ids:
                del attributes["id"]
            if network.nodes.setdefault(node, attributes) != attributes:
                raise InputError("corrupt", f"{name}: two nodes have the id {node}. Give each its own.")
    network.add_undeclared_nodes()
    return network


def _plain_values(pairs: _Pairs) -> dict[str, str]:
    return {key: value for key, value in pairs if isinstance(value, str)}


def _parse(name: str, text: str) -> _Pairs:
    """Parse GML into (key, value) pairs, where a value is text or, for `[ ... ]`, another list of pairs."""
    open_lists: list[_Pairs] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.startswith("#"):
            continue
        if key is None and token == "]" and len(open_lists) > 1:
            open_lists.pop()
        elif key is None and token[0] not in '[]"':
            key = token
        elif key is not None and token not in ("]", '"'):
            if token == "[":
                if len(open_lists) > MAX_NESTING:
                    raise too_deep(name)
                nested: _Pairs = []
                open_lists[-1].append((key, nested))
                open_lists.append(nested)
            else:
                value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), token.strip('"'))
                open_lists[-1].append((key, value))
            key = None
        else:
            line = text.count("\n", 0, match.start()) + 1
            raise InputError("corrupt", f"{name}, line {line}: {token[:40]!r} is out of place in GML. Export it again.")
    if key is not None or len(open_lists) > 1:
        raise InputError(
            "corrupt", f"{name}: damaged or cut short (a bracket is never closed). Export or copy it again."
        )
    return open_lists[0]
