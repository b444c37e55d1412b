"""Whatever is done to a file, reading it gives a value or a refusal. IFX_EXAMPLES sets the mutations per format."""

import bz2
import gzip
import io
import json
import lzma
import os
import random
import re
import zipfile
from contextlib import suppress
from functools import partial

import networkx as nx
import polars as pl
import pyarrow
import pytest
import xlsxwriter

import interference_cli as ifx
from interference_cli.ingest.graph.headers import open_edges
from interference_cli.ingest.graph.rows import read_edges
from interference_cli.ingest.graph.sources import edge_sources
from interference_cli.ingest.graph.spec import GraphSpec
from interference_cli.ingest.plans.format import read_plan
from interference_cli.ingest.ramp.layouts import layout_of, open_ramp_tables
from interference_cli.ingest.ramp.rows import to_batch
from interference_cli.ingest.ramp.scanning import scan_rows
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.config import read_config
from interference_cli.options.validation import options_for
from interference_cli.report.documents import in_format
from interference_cli.scale.local import LocalRunner
from tests.helpers import SAMPLES
from tests.ingest.files.lakes import delta
from tests.ingest.forms import CLEAN, horizontal, written

EXAMPLES = int(os.environ.get("IFX_EXAMPLES", 20))
STORED = SAMPLES.parent / "tests" / "stored"
RAMP = CLEAN.select("unit", "experiment", "treatment", "outcome", "region")[:8]
GRAPH = nx.Graph([(node, node + 1, {"weight": node / 2}) for node in range(1, 5)])
TOKEN = re.compile(rb'"[^"\n<>]*"|[\w.+-]+|\S')
ODD_TOKENS = [
    *b'null true -1 0 1.5 1e999 NaN [] {} [[1]] {"a":1} [null] "" "x" "\\ud800" " \\ , [ ] { } < # % \0 \xff'.split(
        b" "
    ),
    *(b"", b"\n", b"\r", b"9" * 30, b"9" * 5000, "\uff11\uff12".encode(), "\u00b2".encode(), b'"XFD1048576"'),
]


def mutated(content, rng):
    """Cut the content short, flip a byte, repeat or drop a line, swap two tokens, or change one's type."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        if len(tokens := list(TOKEN.finditer(content))) < 2:
            break
        at, lines = rng.randrange(len(content)), content.splitlines(keepends=True)
        line = rng.randrange(len(lines))
        a, b = sorted(rng.sample(tokens, 2), key=re.Match.start)
        word = rng.choice([token for token in tokens if len(token[0]) > 1 or token[0].isalnum()] or tokens)
        content = rng.choice(
            [
                content[:at],
                content[:at] + bytes([content[at] ^ 1 << rng.randrange(8)]) + content[at + 1 :],
                b"".join(lines[: line + 1] + lines[line:]),
                b"".join(lines[:line] + lines[line + 1 :]),
                content[: a.start()] + b[0] + content[a.end() : b.start()] + a[0] + content[b.end() :],
                *[content[: word.start()] + rng.choice(ODD_TOKENS) + content[word.end() :]] * 4,
            ]
        )
    return content


def survives(path, content, read, mutate=mutated, refusals=ifx.InputError):
    """Check that the sound content is read, and that no mutation of it raises anything but a refusal."""
    content = content.encode() if isinstance(content, str) else content
    read(written(path, content))
    for seed in range(EXAMPLES):
        written(path, mutate(content, random.Random(seed)))
        try:
            with suppress(refusals):
                read(path)
        except BaseException as error:
            error.add_note(f"Seed {seed}: {path.read_bytes()[:600]!r}")
            raise


def read_ramp(path):
    spec = options_for("horizontal", {"covariates": "region"}).narrowed(RampSpec)
    with LocalRunner(threads=1, memory_limit=10**8) as runner:
        layouts = [layout_of(table, spec, needs_arm=True)[0] for table in open_ramp_tables([path], spec, runner)]
        scan_rows(layouts, runner, to_batch)


def read_graph(path):
    spec = options_for("vertical", {"edges": path, "exposure": "weighted"}).narrowed(GraphSpec)
    with LocalRunner(threads=1, memory_limit=10**8) as runner:
        (source,) = edge_sources([path], runner)
        read_edges(open_edges(source.content, spec, lambda ids: [name.isdigit() for name in ids]), spec, runner)


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


CSV = RAMP.write_csv().encode()
RAMPS = {
    "csv": CSV,
    "quoted": "Title\n\n" + RAMP.write_csv(separator=";", quote_style="always", decimal_comma=True),
    "escaped": RAMP.with_columns(region=pl.lit("a\\tb\\\\")).write_csv(separator="\t"),
    "blanks": RAMP.write_csv(separator=" "),
    "utf-16": RAMP.write_csv().encode("utf-16"),
    "json lines": RAMP.with_columns(more=pl.struct("unit", tags=pl.concat_list("region"))).write_ndjson(),
    "json array": json.dumps(RAMP.to_dicts(), indent=1),
    "json envelope": json.dumps({"meta": [{"name": name} for name in RAMP.columns], "data": RAMP[:2].rows()}),
    "gzip": gzip.compress(CSV, mtime=0),
    "bzip2": bz2.compress(CSV),
    "xz": lzma.compress(CSV),
    "zstd": pyarrow.compress(CSV, "zstd", asbytes=True),
    "zip": zipped({"ramp.csv": CSV}),
}
GRAPHS = {
    "edge list": "# from to weight\n" + "\n".join(nx.generate_edgelist(GRAPH, data=["weight"])),
    "networkx": "\n".join(nx.generate_edgelist(GRAPH)),
    "gml": "\n".join(nx.generate_gml(GRAPH)),
    "graphml": "\n".join(nx.generate_graphml(GRAPH)),
    "sparse": "%%MatrixMarket matrix coordinate real general\n% a note\n3 3 3\n1 2 0.5\n2 3 0\n3 1 2\n",
    "dense": "%%MatrixMarket matrix array real symmetric\n2 2\n0\n1.5\n0\n",
}


@pytest.mark.parametrize("name", RAMPS)
def test_tables(name, tmp_path):
    survives(tmp_path / "ramp", RAMPS[name], read_ramp)


@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name, tmp_path):
    survives(tmp_path / "graph", GRAPHS[name], read_graph)


def test_workbooks(tmp_path):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([RAMP.columns, *RAMP[:3].rows()]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("F2", "=1/0", None, "#DIV/0!")
        sheet.merge_range("G2:G3", "note")
        book.add_worksheet().hide()
    with zipfile.ZipFile(content) as archive:
        parts = {name: archive.read(name) for name in archive.namelist() if not re.search("theme|docProps", name)}

    def with_a_part_mutated(content, rng):
        name = rng.choice([None, *parts, *["xl/worksheets/sheet1.xml"] * 8])
        return zipped(parts | {name: mutated(parts[name], rng)}) if name else mutated(content, rng)

    survives(tmp_path / "ramp.xlsx", zipped(parts), read_ramp, with_a_part_mutated)


def test_the_logs_of_lakehouse_tables(tmp_path):
    table = delta(tmp_path / "delta", RAMP, RAMP.with_columns(pl.col("unit") + 1000), partition_by=["experiment"])
    log = min((table / "_delta_log").glob("*.json"))
    survives(log, log.read_bytes(), lambda _: read_ramp(table))
    part = written(tmp_path / "spark" / "part-0", CSV)
    batch = "v1\n" + json.dumps({"path": part.as_uri(), "size": len(CSV), "action": "add"})
    survives(part.parent / "_spark_metadata" / "0", batch, lambda _: read_ramp(part.parent))


def test_plans(tmp_path):
    with LocalRunner(threads=1) as runner:
        survives(tmp_path / "plan.csv", (STORED / "plan-v1.csv").read_bytes(), partial(read_plan, runner=runner))


def test_config_files(tmp_path):
    more = 'edges = ["a.csv"]\noutput = ["a.json"]\nwhere = { a = "b" }\nalpha = 0.1\nmemory-limit = "1GB"\n'
    more += 'schedule = "2026-03-02=10"\nmetric = ["r=sum:a"]\ntimezone = "UTC"\nwindow = "7d"\n'
    content = more + (STORED / "config-v1.toml").read_text()
    survives(tmp_path / "ifx.toml", content, partial(read_config, command="horizontal"), refusals=ifx.UsageError)


def test_saved_results(tmp_path):
    def merge_and_show(path):
        report = ifx.aggregate(results=[path, path])
        for suffix in (".txt", ".json", ".md", ".csv"):
            in_format(report, suffix, "")

    def with_a_value_changed(content, rng):
        value = rng.choice(list(re.finditer(rb'(?<=: )(".*"|[\w.+-]+)', content)))
        changed = content[: value.start()] + rng.choice(ODD_TOKENS[:15]) + content[value.end() :]
        return rng.choice([changed, changed, mutated(content, rng)])

    survives(tmp_path / "result.json", horizontal(CLEAN).to_json(), merge_and_show, with_a_value_changed)
