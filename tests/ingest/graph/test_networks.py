"""GraphML and GML as other tools than networkx write them."""

import io

import numpy as np
import polars as pl
import pytest
from scipy.io import mmwrite

import interference_cli as ifx
from tests.helpers import message
from tests.ingest.forms import CLEAN, EDGES, assert_like_clean_edges, numbers, vertical, written

ROWS = list(EDGES.iter_rows())
WEIGHTED = {"exposure": "weighted"}
NODES = "".join(f'<node id="{node}"/>' for node in range(300))


def graphml(body, keys="", direction="undirected"):
    graph = f'<graph edgedefault="{direction}">{body}</graph>'
    return f'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">{keys}{graph}</graphml>'


def edges(rows, more=""):
    return "".join(f'<edge id="e" source="{a}" target="{b}" {more}/>' for a, b, _ in rows)


def gml(nodes, rows, start=""):
    return (
        f"{start}graph [\n"
        + "\n".join([*nodes, *(f"edge [ source {a} target {b} weight {w} ]" for a, b, w in rows)])
        + "\n]"
    )


def test_nested_graphs_long_preambles_and_utf_16(tmp_path):
    text = graphml(f'{NODES}<node id="team"><graph>{edges(ROWS[:400])}</graph></node>{edges(ROWS[400:])}')
    for content in (text, f"<!-- {'licence ' * 1000} -->{text}", text.encode("utf-16")):
        assert_like_clean_edges(written(tmp_path / "a.graphml", content))


def test_a_default_weight(tmp_path):
    key = '<key id="w" for="edge" attr.name="Weight" attr.type="int"><default>0.5</default></key>'
    own = "".join(f'<edge source="{a}" target="{b}"><data key="w">{w}</data></edge>' for a, b, w in ROWS if w != 0.5)
    text = graphml(NODES + own + edges(row for row in ROWS if row[2] == 0.5), key)
    assert_like_clean_edges(written(tmp_path / "a.graphml", text), same=WEIGHTED)


def test_edges_of_both_kinds(tmp_path):
    path = written(tmp_path / "a.graphml", graphml(NODES + edges(ROWS[:400], 'directed="true"') + edges(ROWS[400:])))
    assert_like_clean_edges(path)
    listed = pl.concat([EDGES, EDGES[400:].select(source="target", target="source", weight="weight")])
    assert numbers(vertical(path, directed=True)) == numbers(vertical(listed, directed=True))


def test_gml_with_exponents_and_in_latin_1(tmp_path):
    nodes = [f'node [ id {node} comment "Zürich [&amp;] # 1" graphics [ x 1E+02 ] ]' for node in range(300)]
    text = gml(nodes, ((a, b, f"{w * 100:.0f}e-02") for a, b, w in ROWS), '# a note\nCreator "igraph" Version 1 ')
    assert_like_clean_edges(written(tmp_path / "a.gml", text.encode("latin-1")), same=WEIGHTED)


@pytest.mark.parametrize("attribute", ["label", "userid", "id"])
def test_labels_win_over_running_numbers_that_happen_to_match(attribute, tmp_path):
    """Half the nodes are strangers, and one has no label."""
    nodes = [f'node [ id {node} {attribute} "{599 - node}" ]' for node in range(600)] + ["node [ id 600 ]"]
    data = pl.concat([CLEAN, CLEAN[:50].with_columns(unit=pl.col("unit") + 600)])
    text = gml(nodes, ((599 - a, 599 - b, w) for a, b, w in ROWS))
    assert numbers(vertical(written(tmp_path / "a.gml", text), data)) == numbers(vertical(EDGES, data))


def test_a_dense_matrix(tmp_path):
    matrix = np.zeros((299, 299))
    rows = EDGES.filter(pl.col("source") > 0)
    matrix[rows["source"] - 1, rows["target"] - 1] = rows["weight"]
    mmwrite(content := io.BytesIO(), matrix + matrix.T)
    assert numbers(vertical(written(tmp_path / "a.mtx", content.getvalue()), **WEIGHTED)) == numbers(
        vertical(rows, **WEIGHTED)
    )


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (graphml(NODES + edges(ROWS) + '<hyperedge><endpoint node="1"/></hyperedge>'), "holds hyperedges"),
        (graphml(f"{NODES}{edges(ROWS)}</graph><graph>{edges(ROWS)}"), "several graphs"),
        (gml([], ROWS) + gml([], ROWS), "holds 2 graphs"),
        (gml([], ROWS)[:-1], "cut short"),
        (gml(["edge [ source 1 ]"], ROWS), "lacks its source or its target"),
        (gml(['node [ id 1 label "a" ]', 'node [ id 1 label "b" ]'], ROWS), "two nodes have the id 1"),
    ],
    ids=lambda value: value[:25],
)
def test_what_cannot_be_read_rightly_is_refused(text, problem, tmp_path):
    with pytest.raises(ifx.InputError, match=problem):
        vertical(written(tmp_path / "graph", text))


@pytest.mark.parametrize("exposure", ["fraction", "weighted"])
def test_a_sparse_matrix_with_long_comments_and_stored_zeros(exposure, tmp_path):
    rows = EDGES.filter(pl.col("source") > 0)
    entries = [f"{a} {b} {w}" for a, b, w in rows.iter_rows()] + [f"{a} {a + 150} 0.0e0" for a in range(1, 100)]
    lines = ["%%MatrixMarket matrix coordinate real general", *['% a 5" note'] * 9001, f"299 299 {len(entries)}"]
    report = vertical(written(tmp_path / "a.mtx", "\n".join(lines + entries)), exposure=exposure)
    assert numbers(report) == numbers(vertical(rows, exposure=exposure))
    assert "99 stored zeros" in message(report, "skipped_lines")
