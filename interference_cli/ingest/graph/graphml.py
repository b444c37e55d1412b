"""Reads GraphML files.

networkx's reader is not used because it leaves out nested graphs and default weights, and refuses a graph that has both
directed and undirected edges.
"""

import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from interference_cli.errors import InputError
from interference_cli.ingest.files.decoding import wide_encoding
from interference_cli.ingest.files.locations import explaining_read_errors
from interference_cli.ingest.graph.networks import Edge, Network
from interference_cli.options.nesting import is_tree_too_deep, too_deep

_UNSUPPORTED_TAGS = {"hyperedge": "hyperedges", "locator": "graphs that are stored in other files"}


def is_graphml(head: bytes) -> bool:
    """Whether a file's first bytes are XML with a `<graphml` tag, or a prefixed one such as `<g:graphml`."""
    text = head.decode(wide_encoding(head) or "utf-8-sig", "replace")
    return text.lstrip().startswith("<") and bool(re.search(r"<(\w+:)?graphml\b", text))


def read_graphml(name: str, content: bytes) -> Network:
    """Read the one graph in a GraphML file, merged with any that are nested in it."""
    with explaining_read_errors(name):
        root = ElementTree.fromstring(content)
    if is_tree_too_deep(root, iter):
        raise too_deep(name)
    graphs = root.findall("{*}graph")
    unsupported = [what for tag, what in _UNSUPPORTED_TAGS.items() if root.find(f".//{{*}}{tag}") is not None]
    if unsupported or len(graphs) > 1:
        feature = unsupported[0] if unsupported else "several graphs"
        raise InputError(
            "unsupported", f"{name}: holds {feature}, which ifx does not read. Export one graph as an edge list."
        )
    keys = root.findall("{*}key")
    attribute_names = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in keys}
    defaults = {
        kind: {
            attribute_names[key.get("id")]: default.strip()
            for key in keys
            if key.get("for", "all") in (kind, "all") and (default := key.findtext("{*}default"))
        }
        for kind in ("node", "edge")
    }

    def attributes(element: Element, kind: str) -> dict[str, str]:
        values = dict(defaults[kind])
        for data in element.iterfind("{*}data"):
            if label := data.findtext(".//{*}NodeLabel"):  # where yEd keeps it
                values.setdefault("label", label.strip())
            elif (data.text or "").strip():
                values[attribute_names.get(data.get("key")) or data.get("key", "")] = (data.text or "").strip()
        return values

    network = Network({}, [])
    for graph in _with_nested(graphs):
        network.nodes.update((node.get("id"), attributes(node, "node")) for node in graph.iterfind("{*}node"))
        by_default = "true" if graph.get("edgedefault") == "directed" else "false"
        for edge in graph.iterfind("{*}edge"):
            source, target = edge.get("source"), edge.get("target")
            if source is None or target is None:
                raise InputError("corrupt", f"{name}: an edge lacks its source or its target. Export it again.")
            is_directed = edge.get("directed", by_default) in ("true", "1")
            network.edges.append(Edge(source, target, attributes(edge, "edge"), is_directed))
    network.add_undeclared_nodes()
    return network


def _with_nested(graphs: list[Element]) -> Iterator[Element]:
    for graph in graphs:
        yield graph
        yield from graph.iterfind(".//{*}graph")
