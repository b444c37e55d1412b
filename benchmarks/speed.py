"""Speed and memory, as ratios measured in one run: python -m benchmarks.speed [--large] [NAME...]"""

import argparse
import compileall
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse, stats

import interference_cli as ifx
from benchmarks.graphs import design, graphs, similar
from benchmarks.log_speed import logs
from benchmarks.measure import IFX, call, command, compared, faster, memory, table_head, within
from interference_cli.core.data.panel import Panel
from interference_cli.ingest.ramp.layouts import open_ramp_tables
from interference_cli.ingest.ramp.loading import load_ramp
from interference_cli.ingest.ramp.spec import RampSpec
from interference_cli.options.declarations import Options
from interference_cli.scale.local import LocalRunner
from interference_cli.simulate.models import RampDraws, network, random_assignment
from interference_cli.workflows.analysis import Analysis
from tests import reference
from tests.helpers import long_table

SAMPLE = Path(__file__).parent.parent / "sample_data" / "interference.parquet"
POLARS_SCRIPT = """
import sys, polars as pl
rows = pl.read_parquet(sys.argv[1])
first, second = (rows.filter(pl.col("experiment") == stage) for stage in (10, 25))
first.join(second, on="unit").sort("unit")
"""


def two_stage_panel(units):
    rng = np.random.default_rng(0)
    return Panel.of(random_assignment(units, np.array([0.1, 0.25]), rng), rng.standard_normal((2, units)))


def timed_test(panel, test, preset, permutations, links=None, threads=None):
    """The test on a panel in memory: matching or splitting, set-up, and every permutation."""
    with LocalRunner() as runner:
        analysis = Analysis.of_panel(test, Options(preset=preset), panel, links and [links], runner).prepare()

    def run():
        with LocalRunner(threads):
            analysis.evidence(0, permutations)

    return call(run)


def shuffled_file(path, units, outcomes=1):
    """Two stages, the rows in random order. Written in parts, so that 100M units need little memory to make."""
    from pyarrow import parquet

    rng = np.random.default_rng(0)
    order, luck = rng.permutation(2 * units), rng.random(units, dtype=np.float32)
    writer = None
    for start in range(0, 2 * units, 2**22):
        late, unit = np.divmod(order[start : start + 2**22], units)
        treated = luck[unit] < np.where(late, 0.25, 0.1)
        columns = {"unit": unit, "experiment": 10 + 15 * late, "treatment": treated.astype(np.int8)}
        columns |= {f"y{number}": rng.standard_normal(len(unit)) + treated for number in range(outcomes)}
        table = pl.DataFrame(columns).to_arrow()
        writer = writer or parquet.ParquetWriter(path, table.schema, compression="zstd", use_dictionary=False)
        writer.write_table(table, row_group_size=2**18)
    writer.close()
    return path


def horizontal(_folder, _large):
    panel = two_stage_panel(1_000_000)
    change = panel.outcomes[0, 1] - panel.outcomes[0, 0]
    treated = change[panel.treated[0]]
    gaps, rng = treated - change[~panel.treated[1]][: len(treated)], np.random.default_rng(0)

    def loop(count):
        return call(lambda: [abs((rng.integers(0, 2, len(gaps)) * 2.0 - 1) @ gaps) for _ in range(count)])

    def with_scipy():
        def statistic(values, axis):
            return np.abs(values.mean(axis=axis))

        stats.permutation_test((gaps,), statistic, permutation_type="samples", n_resamples=100, batch=50, rng=rng)

    frame = long_table(panel.treated, panel.outcomes[0]).cast({"treatment": pl.Boolean})
    ours, whole, plain, scipy = compared(
        timed_test(panel, "horizontal", "paper", 9999),
        call(lambda: ifx.horizontal(frame, preset="paper", permutations=9999)),
        loop(9999),
        call(with_scipy),
    )
    work = "Horizontal `did`, 1M units, B = 9,999"
    faster(work, "NumPy loop", ours.seconds, plain.seconds, 20)
    faster("The same", "`scipy.stats.permutation_test`, scaled from B = 100", ours.seconds, scipy.seconds * 99.99, 200)
    faster("The same from a long table, with checks and diagnostics", "NumPy loop", whole.seconds, plain.seconds)
    ours, plain = compared(timed_test(panel, "horizontal", "default", 1999), loop(1999))
    faster(
        "Default horizontal, 1M units, B = 1,999", "NumPy loop over the paper's pairs", ours.seconds, plain.seconds, 1
    )


def vertical(_folder, _large):
    for units, preset, permutations, target in ((200_000, "paper", 999, 5), (1_000_000, "default", 1999, 15)):
        rng = np.random.default_rng(0)
        links = network(units, 20, rng)
        world = RampDraws.drawn(units, np.array([0.1, 0.25, 0.5]), links, rng)
        panel = Panel.of(world.treated, world.outcome("vertical-linear", 0, 0.8), world.covariates)
        weights = (sparse.diags_array(1 / np.maximum(links.totals, 1)) @ links.matrix).tocsr()
        arrays = (np.ascontiguousarray(a.T, float) for a in (world.treated, world.covariates, panel.outcomes[0]))
        literal = (weights, links.totals, *arrays, rng.random(units) < 0.5, 9, rng)
        ours, theirs = compared(
            timed_test(panel, "vertical", preset, permutations, links),
            call(lambda literal=literal: reference.algorithm_4(*literal)),
            rounds=3,
        )
        name = "Vertical `regression`" if preset == "paper" else "Default vertical"
        work = f"{name}, {units:,} units, {units // 100_000}M edges, per permutation"
        faster(work, "Literal Algorithm 4", ours.seconds / permutations, theirs.seconds / 10, target)


def threads(_folder, _large):
    panel = two_stage_panel(10_000_000)
    for preset in ("default", "paper"):
        two, one = compared(
            *(timed_test(panel, "horizontal", preset, 1999, threads=count) for count in (2, 1)), rounds=21
        )
        faster(
            f"Two threads, permutation phase, 10M units, {preset}",
            "One thread",
            two.seconds,
            one.seconds,
            1.6 if preset == "default" else None,
        )


def startup(_folder, _large):
    ours, theirs = compared(
        command(IFX, "--help"), command(sys.executable, "-c", "import typer, rich.table"), rounds=15
    )
    within("`ifx --help`", "Importing typer and rich.table", ours.seconds, theirs.seconds, 2)
    imports = command(sys.executable, "-c", "import typer, rich.table, numpy, polars")
    ours, theirs = compared(command(IFX, "horizontal", "--exp", "10,25", SAMPLE), imports, rounds=15)
    within("The sample data", "Importing those, numpy and polars", ours.seconds, theirs.seconds, 2)


def reading(folder, _large):
    """A clean file through all of the format's checks, against the least that a reader could do with it."""
    parquet = shuffled_file(folder / "clean.parquet", 3_000_000)
    pl.read_parquet(parquet).write_csv(text := folder / "clean.csv")

    def load(source):
        spec = Options(outcome=("y0",)).narrowed(RampSpec)
        with LocalRunner() as runner:
            load_ramp(open_ramp_tables([source], spec, runner), spec, runner)

    def plainly(rows):
        first, second = (rows.filter(pl.col("experiment") == stage) for stage in (10, 25))
        first.join(second, on="unit", validate="1:1").sort("unit")

    for name, path, read in (("Parquet", parquet, pl.read_parquet), ("CSV", text, pl.read_csv)):
        ours, theirs = compared(call(lambda p=path: load(p)), call(lambda p=path, read=read: plainly(read(p))))
        baseline = "Polars: read, join with a duplicate check, sort"
        within(f"Loading clean {name}, 3M units", baseline, ours.seconds, theirs.seconds, 1)


def platform(folder, large):
    def run(path, outcomes=1, *more):
        return command(
            IFX, "horizontal", path, "--outcome", ",".join(f"y{n}" for n in range(outcomes)), "--json", "--quiet", *more
        )

    one, ten = shuffled_file(folder / "one.parquet", 10**7), shuffled_file(folder / "ten.parquet", 10**7, 10)
    ours, read, theirs, tenth, many = compared(
        run(one),
        command(sys.executable, "-c", "import sys, polars; polars.read_parquet(sys.argv[1])", one),
        command(sys.executable, "-c", POLARS_SCRIPT, one),
        run(shuffled_file(folder / "tenth.parquet", 10**6)),
        run(ten, 10),
    )
    within("Horizontal, 10M units", "A process that only calls `polars.read_parquet`", ours.seconds, read.seconds, 3)
    within("Horizontal, 10M units", "A tenth the size", ours.seconds, tenth.seconds, 13)
    within("Horizontal, 10M units", "Polars: read, join, sort", ours.seconds, theirs.seconds, 2)
    memory("Horizontal, 10M units", ours, 3)
    within("10 outcomes, 10M units", "1 outcome", many.seconds, ours.seconds, 4)
    ten.unlink()
    if large:
        huge = shuffled_file(folder / "huge.parquet", 10**8)
        spilled, ours = compared(run(huge, 1, "--memory-limit", "4GB"), run(one), rounds=3)
        within("Horizontal, 100M units, `--memory-limit 4GB`", "10M units", spilled.seconds, ours.seconds, 13)
        memory("Horizontal, 100M units", spilled, 4)


BENCHMARKS = {
    f.__name__: f for f in (startup, horizontal, vertical, threads, reading, platform, graphs, design, similar, logs)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    parser.add_argument(
        "--large", action="store_true", help="add 100M units, 200M edges and 100M events; needs 15 GB of disk"
    )
    arguments = parser.parse_args()
    compileall.compile_dir(Path(ifx.__file__).parent, quiet=1)  # as installing does, and the baselines have had
    table_head("Work", "Baseline", "ifx", "Baseline", "Ratio", "Target")
    for name in arguments.names or BENCHMARKS:
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[name](Path(scratch), arguments.large)
