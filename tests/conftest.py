import json
import os
from pathlib import Path

import jsonschema
import pytest
from hypothesis import settings

from interference_cli.cli.main import run
from tests.helpers import ROOT, Run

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
