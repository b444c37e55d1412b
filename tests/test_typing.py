"""What a type checker makes of a user's program."""

import re

from mypy import api as mypy

from tests.helpers import ROOT

PROGRAM = """
from pathlib import Path
import polars as pl
import interference_cli as ifx

p: float | None = ifx.horizontal("a", exp=[10, 25], outcome="b,c", permutations=99).results[0].p_value
ifx.vertical(pl.DataFrame(), edges=[Path("a"), "b"], exposure=lambda w, graph: graph @ w, where={"a": 1})
ifx.aggregate(results=["a.json", ifx.screen([Path("a")], each=True, memory_limit="4GB")], merge="median")
ifx.horizontal("a", outcomez="b")  # call-arg
ifx.horizontal("a", permutations="many")  # arg-type
ifx.screen("a", preset="fast")  # arg-type
ifx.vertical("a", matching="nearest")  # call-arg
ifx.horizontal(7)  # arg-type
"""


def test_wrong_keywords_and_values_are_rejected(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)  # for the project's settings, and the cache that `make lint` uses
    (tmp_path / "program.py").write_text(PROGRAM)
    found = re.findall(r":(\d+): error: .*\[(.*)\]$", mypy.run([str(tmp_path / "program.py")])[0], re.MULTILINE)
    lines = enumerate(PROGRAM.split("\n"), 1)
    assert found == [(str(number), line.partition("# ")[2]) for number, line in lines if "#" in line]
