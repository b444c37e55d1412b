"""The speed of `screen` on raw logs, in the formats that people export. `benchmarks.speed` runs this."""

import gzip
import shutil
import sys
import uuid

import numpy as np
import polars as pl

from benchmarks.measure import IFX, command, compared, memory, within

SCHEDULE = "2026-03-02=10,2026-03-16=25,2026-03-30=50"
# The same panel with a column per week, which is cheaper to build than a row per week. It checks and tests nothing.
DUCKDB_SCRIPT = """
import sys, duckdb
assignments, events = sys.argv[1:]
weeks = ", ".join(f"coalesce(sum(value) filter (week = {n}), 0) as week{n}" for n in range(6))
duckdb.sql(f'''
create table panel as
with seen as (
    select user_id, variation_id, [0.1, 0.25, 0.5][1 + date_diff('day', date '2026-03-02', timestamp) // 14] as share
    from {assignments} where timestamp < date '2026-04-13'
), bounds as (
    select user_id, coalesce(max(share) filter (variation_id = 0), 0) as low,
           coalesce(min(share) filter (variation_id = 1), 1) as high
    from seen group by user_id
), totals as (
    select user_id, coalesce(sum(value) filter (week < 0), 0) as before, {weeks}
    from (select *, floor(date_diff('day', date '2026-03-02', timestamp) / 7) as week from {events})
    group by user_id
)
select low + (high - low) * random() as position, totals.* from bounds left join totals using (user_id)
''')
"""
# Each table's own column, and its type. DuckDB is told the types, which spares it the guessing that ifx does.
COLUMNS = {"assignments": ("variation_id", "TINYINT"), "events": ("value", "DOUBLE")}


def daily_tables(units, events):
    """A percentage rollout of three fortnights, a fortnight before it, and an exposure for every third event in it."""
    rng = np.random.default_rng(0)
    position = rng.random(units, dtype=np.float32)
    for day in range(-14, 43):
        count = events // 57
        unit = (units * rng.random(count) ** 2).astype(np.int64)
        midnight = (np.datetime64("2026-03-02") + day).astype("datetime64[us]")
        rows = pl.DataFrame(
            {"user_id": unit, "timestamp": midnight + np.sort(rng.integers(86_400 * 10**6, size=count))}
        )
        yield "events", rows.with_columns(value=rng.lognormal(3, 0.5, count).round(2))
        if day >= 0:
            treated = position[unit] < (0.1, 0.25, 0.5, 0.5)[day // 14]
            yield "assignments", rows.with_columns(variation_id=treated.astype(np.int8))[::3]


def write_parquet(folder, units):
    from pyarrow import parquet

    writers = {}
    for name, frame in daily_tables(units, 10 * units):
        table = frame.to_arrow()
        if name not in writers:
            path = folder / f"{name}.parquet"
            writers[name] = parquet.ParquetWriter(path, table.schema, compression="zstd", use_dictionary=False)
        writers[name].write_table(table, row_group_size=2**18)
    for writer in writers.values():
        writer.close()


def write_text(folder, units):
    """The logs with UUIDs and text timestamps: as CSV, gzipped CSV, and JSON lines with nested properties."""
    rng = np.random.default_rng(1)
    ids = pl.Series([str(uuid.UUID(bytes=rng.bytes(16), version=4)) for _ in range(units)])
    for name, frame in daily_tables(units, 10 * units):
        column, _ = COLUMNS[name]
        rows = frame.with_columns(pl.col("timestamp").dt.to_string("%F %T"), user_id=ids.gather(frame["user_id"]))
        with (folder / f"{name}.csv").open("ab") as file:
            rows.write_csv(file, include_header=not file.tell())
        with (folder / f"{name}.jsonl").open("ab") as file:
            properties = pl.struct(column, platform=pl.lit("web"), path=pl.lit("/checkout"))
            rows.select("user_id", "timestamp", properties=properties).write_ndjson(file)
    for name in COLUMNS:
        with (folder / f"{name}.csv").open("rb") as plain, gzip.open(folder / f"{name}.csv.gz", "wb", 6) as packed:
            shutil.copyfileobj(plain, packed)


def screen(folder, suffix, *more):
    files = [part for name in COLUMNS for part in (f"--{name}", folder / f"{name}.{suffix}")]
    metric = "revenue=sum:properties.value" if suffix == "jsonl" else "revenue=sum:value"
    return command(IFX, "screen", *files, "--schedule", SCHEDULE, "--metric", metric, "--json", "--quiet", *more)


def duckdb(folder, suffix):
    def table(name):
        path, (column, kind) = folder / f"{name}.{suffix}", COLUMNS[name]
        if suffix == "parquet":
            return f"'{path}'"
        types = "user_id: 'UUID', timestamp: 'TIMESTAMP'"
        if suffix == "jsonl":
            source = f"read_ndjson('{path}', columns = {{{types}, properties: 'STRUCT({column} {kind})'}})"
            return f"(select user_id, timestamp, properties.{column} from {source})"
        return f"read_csv('{path}', header = true, auto_detect = false, columns = {{{types}, {column}: '{kind}'}})"

    return command(sys.executable, "-c", DUCKDB_SCRIPT, *map(table, COLUMNS))


def logs(folder, large):
    (tenth := folder / "tenth").mkdir()
    for own, divisor in ((folder, 1), (tenth, 10)):
        write_text(own, 400_000 // divisor)
        write_parquet(own, 10**6 // divisor)
    for work, suffix, target in (
        ("`screen` on CSV logs with UUIDs and text timestamps, 400,000 users", "csv", 1.3),
        ("The same as gzipped CSV", "csv.gz", 1.5),
        ("The same as JSON lines with nested properties", "jsonl", 1.5),
        ("`screen` on Parquet logs, 1M users", "parquet", 1),
    ):
        ours, theirs, small = compared(screen(folder, suffix), duckdb(folder, suffix), screen(tenth, suffix))
        within(work, "DuckDB: the panel alone", ours.seconds, theirs.seconds, target)
        within("The same", "A tenth the size", ours.seconds, small.seconds, 13)
    if large:
        write_parquet(folder, 10**7)
        limit = "--memory-limit", "4GB"
        contestants = screen(folder, "parquet"), screen(folder, "parquet", *limit), duckdb(folder, "parquet")
        ours, limited, theirs = compared(*contestants, rounds=3)
        within("`screen` on Parquet logs, 10M users", "DuckDB: the panel alone", ours.seconds, theirs.seconds, 1.5)
        within("The same, `--memory-limit 4GB`", "The same", limited.seconds, theirs.seconds, 1.5)
        memory("The same", limited, 4)
