import polars as pl
import pytest

from tests.helpers import ramp


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Enough units for two shards, in shuffled parts of two formats, with gaps."""
    folder = tmp_path_factory.mktemp("large")
    frame = ramp(530_000, (0.1, 0.25), drift=0.01).sample(fraction=1, shuffle=True, seed=0)[100:]
    frame = frame.with_columns(other=pl.when(pl.col("unit") % 11 > 0).then(pl.col("outcome") ** 2))
    frame[:600_000].write_parquet(folder / "a.parquet", row_group_size=50_000)
    frame[600_000:1_000_000].write_parquet(folder / "b.parquet")
    frame[1_000_000:].write_csv(folder / "c.csv")
    return folder
