import json
import os
from pathlib import Path

import jsonschema
import polars as pl
import pytest
from hypothesis import settings

from interference_cli.cli.main import run
from tests.helpers import ROOT, Run, ramp

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")

SCHEMA = jsonschema.Draft202012Validator(json.loads((ROOT / "docs" / "schema.json").read_text()))


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command line in `tmp_path`, and holds any JSON that it prints to the published schema."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("IFX_DEBUG", "1")

    def invoke(*arguments):
        result = Run(run([str(argument) for argument in arguments]), *capsys.readouterr())
        if "--json" in arguments:
            SCHEMA.validate(result.json)
        return result

    return invoke


@pytest.fixture
def real_data():
    if not os.environ.get("IFX_REAL_DATA"):
        pytest.skip("IFX_REAL_DATA is not set")
    return Path(os.environ["IFX_REAL_DATA"]).absolute()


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
