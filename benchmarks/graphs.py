"""The speed of commands with a graph. `benchmarks.speed` runs these."""

import sys
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse
from scipy.spatial import KDTree

from benchmarks.measure import IFX, call, command, compared, memory, within
from benchmarks.partitioners import communities, metis
from interference_cli.core.data.panel import Panel
from interference_cli.core.data.shards import Shards
from interference_cli.core.graphs.similarity import similarity_links
from interference_cli.scale.local import LocalRunner

# The fastest plain script found: streaming joins, 32-bit indices, and one sort in place of SciPy's slower conversion.
MATRIX_SCRIPT = """
import sys, numpy as np, polars as pl
from scipy import sparse
units = pl.scan_parquet(sys.argv[1]).filter(experiment=10).select("unit").collect().with_row_index("place")
edges = pl.scan_parquet(sys.argv[2])
for end in ("source", "target"):
    edges = edges.join(units.lazy(), left_on=end, right_on="unit").drop(end).rename({"place": end})
edges = edges.collect(engine="streaming")
i, j = edges["source"].to_numpy(), edges["target"].to_numpy()
codes = np.empty((2, len(i), 2), np.int32)
codes[0, :, 1], codes[0, :, 0], codes[1, :, 1], codes[1, :, 0] = i, j, j, i
codes = codes.view(np.int64).ravel()
codes.sort()
codes = codes[np.r_[True, codes[1:] != codes[:-1]]]
starts = np.searchsorted(codes, np.arange(len(units) + 1) << 32).astype(np.int32)
sparse.csr_array((np.ones(len(codes), bool), codes.astype(np.int32), starts), shape=(len(units), len(units)))
"""


def ramp_file(path, ids, rng, **columns):
    """Three stages, the rows in random order."""
    luck, level = rng.random(len(ids)), rng.standard_normal(len(ids))
    stages = [
        pl.DataFrame({"unit": ids, "treatment": (luck < share / 100).astype(np.int8), **columns}).with_columns(
            experiment=share, outcome=pl.col("treatment") + level + rng.standard_normal(len(ids))
        )
        for share in (10, 25, 50)
    ]
    pl.concat(stages).sample(fraction=1, shuffle=True, seed=0).write_parquet(path)
    return path


def graph_files(folder, units, edges):
    """Scattered ids, and edges between random units, so that no order of either helps the cache."""
    from pyarrow import parquet

    rng = np.random.default_rng(0)
    ids, path, writer = rng.integers(2**62, size=units), folder / f"{units}-edges.parquet", None
    for start in range(0, edges, 2**22):
        source, target = ids[rng.integers(units, size=(2, min(2**22, edges - start)))]
        table = pl.DataFrame({"source": source, "target": target}).to_arrow()
        writer = writer or parquet.ParquetWriter(path, table.schema, compression="zstd", use_dictionary=False)
        writer.write_table(table, row_group_size=2**18)
    writer.close()
    return ramp_file(folder / f"{units}.parquet", ids, rng), path


def graphs(folder, large):
    def run(name, files, *more):
        return command(IFX, name, files[0], "--edges", files[1], "--json", *more)

    files = graph_files(folder, 2 * 10**6, 20 * 10**6)
    script = command(sys.executable, "-c", MATRIX_SCRIPT, *files)
    small = run("vertical", graph_files(folder, 2 * 10**5, 2 * 10**6))
    vertical, estimate, theirs, tenth = compared(
        run("vertical", files), run("estimate", files), script, small, rounds=3
    )
    within("`vertical`, 2M units, 20M edges", "Polars and SciPy: the matrix", vertical.seconds, theirs.seconds, 1)
    within("`estimate` on the same", "The same", estimate.seconds, theirs.seconds, 1.2)
    within("`vertical`, 2M units, 20M edges", "A tenth the size", vertical.seconds, tenth.seconds, 13)
    if large:
        sizes = (graph_files(folder, units, 20 * units) for units in (10**7, 10**6))
        whole, tenth = compared(*(run("vertical", files, "--memory-limit", "4GB") for files in sizes), rounds=3)
        work = "`vertical`, 10M units, 200M edges, `--memory-limit 4GB`"
        within(work, "A tenth the size", whole.seconds, tenth.seconds, 13)
        memory(work, whole, 4)


def design(folder, large):
    """On communities, as in a graph that is worth partitioning."""
    links, _ = communities(10**6, 10**7, 500)
    rng, pairs = np.random.default_rng(0), sparse.triu(links.matrix).tocoo()
    ids = rng.integers(2**62, size=links.units)
    pl.DataFrame({"source": ids[pairs.row], "target": ids[pairs.col]}).write_parquet(folder / "edges.parquet")

    def run(ramp, edges, *more):
        return command(IFX, "design", ramp, "--edges", edges, "--output", folder / "plan.parquet", "--overwrite", *more)

    ramp = ramp_file(folder / "ramp.parquet", ids, rng)
    ours, theirs = compared(run(ramp, folder / "edges.parquet"), call(lambda: metis(links.matrix, 100)), rounds=1)
    within("`design`, 1M units, 10M edges", "One run of METIS, for 100 clusters", ours.seconds, theirs.seconds, 3)
    if large:
        (cost,) = compared(run(*graph_files(folder, 10**7, 2 * 10**8), "--memory-limit", "8GB"), rounds=1)
        memory("`design`, 10M units, 200M edges, `--memory-limit 8GB`", cost, 8)


def similar(folder, _large):
    units, rng = 10**6, np.random.default_rng(0)
    for columns in (2, 4):
        traits = rng.standard_normal((columns, units))
        named = {f"trait{number}": values for number, values in enumerate(traits)}
        path = ramp_file(folder / "similar.parquet", rng.integers(2**62, size=units), rng, **named)
        panel = replace(Panel.of(np.zeros((1, units), bool), np.zeros((1, units))), traits=traits)
        tree = KDTree(traits.T)

        def build(panel=panel):
            with LocalRunner() as runner:
                similarity_links(runner, Shards.of(panel, runner), 10, None, 0, weighted=False)

        graph, whole, query = compared(
            call(build),
            command(IFX, "vertical", path, "--similar-on", ",".join(named), "--json"),
            call(lambda tree=tree: tree.query(tree.data, 11, workers=-1)),
            rounds=3,
        )
        work, baseline = f"`--similar-on` {columns} columns, 1M units", "SciPy's k-d tree query, all cores"
        within(f"{work}: the graph", baseline, graph.seconds, query.seconds, 1.5)
        within(f"{work}: all of `vertical`", baseline, whole.seconds, query.seconds, 1.5)
