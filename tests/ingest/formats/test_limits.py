"""Deep nesting and files that expand are refused with their limit, and what is within it is read."""

import gzip
import json

import polars as pl
import pytest
import xlsxwriter

import interference_cli as ifx
from interference_cli.options.nesting import MAX_NESTING
from tests.ingest.forms import CLEAN, assert_like_clean, horizontal, vertical, written
from tests.ingest.logs.forms import logs, prepared

LINES = CLEAN.write_ndjson()
DEEP = "[" * 100_000 + "]" * 100_000
DEEP_OBJECT = '{"a":' * 100_000 + "1" + "}" * 100_000
TOO_DEEP = f"limit of {MAX_NESTING} levels"


@pytest.mark.parametrize(
    "text",
    [DEEP, DEEP_OBJECT, "[\n" * 100_000, f'{LINES}{{"a":{DEEP}}}\n', f"[{DEEP_OBJECT}]".encode("utf-16")],
    ids=range(5),
)
def test_deep_json(text, tmp_path):
    with pytest.raises(ifx.InputError, match=TOO_DEEP):
        horizontal(written(tmp_path / "ramp.json", text))


def test_brackets_in_strings_or_side_by_side_are_not_nesting(tmp_path):
    more = {"note": '\\"' + "[" * 999, "wide": [[1]] * 999, "deep": json.loads('{"a":' * 199 + "1" + "}" * 199)}
    assert_like_clean(written(tmp_path / "ramp.json", json.dumps(more)[:-1] + "," + LINES[1:]))


def test_a_deep_column_of_json_text():
    def with_properties(events):
        return events.with_columns(properties=pl.Series(['{"price": 1}'] * (events.height - 1) + [DEEP_OBJECT]))

    with pytest.raises(ifx.InputError, match=f"'properties'.*{TOO_DEEP}"):
        prepared(**logs(events=with_properties), metric="r=sum:properties.price")


@pytest.mark.parametrize(
    "text", ["graph [" + "a [" * 100_000, f"<graphml>{'<graph>' * 100_000}{'</graph>' * 100_000}</graphml>"], ids=len
)
def test_deep_graphs(text, tmp_path):
    with pytest.raises(ifx.InputError, match=TOO_DEEP):
        vertical(written(tmp_path / "graph", text))


def test_deep_config_files_and_results(tmp_path):
    for text in (f"edges = {DEEP}", f"edges = {DEEP[99_750:-99_750]}", "a." * 100_000 + "a = 1"):
        with pytest.raises(ifx.UsageError, match=TOO_DEEP):
            horizontal(CLEAN, config=written(tmp_path / "ifx.toml", text))
    with pytest.raises(ifx.InputError, match=TOO_DEEP):
        ifx.aggregate(results=[written(tmp_path / "result.json", DEEP)])


@pytest.mark.parametrize(
    ("start", "filler"),
    [
        ("[", '{"a":1},'),
        ("[", '{"a":1},\n'),
        ('{"nodes":[', "1,"),
        ("graph [", "node [ id 1 ]\n"),
        ("<graphml>", "<node/>"),
        ("%%MatrixMarket matrix array real general\n9 9\n", "0\n"),
        ("%%MatrixMarket matrix array real general\n", "%\n"),
        ("PAR1", "\0"),
    ],
)
def test_a_file_that_is_read_whole_must_fit_in_memory(start, filler, tmp_path):
    content = gzip.compress(start.encode()) + 11 * gzip.compress(filler.encode() * (10**6 // len(filler)), 1)
    with pytest.raises(ifx.InputError, match=r"limit of \d+MB .* raise `memory_limit`"):
        vertical(written(tmp_path / "edges.gz", content), memory_limit="20MB")


def test_a_long_json_array_on_one_line(tmp_path):
    text = CLEAN.with_columns(note=pl.lit("x" * 8000)).write_json()
    assert len(text) > 4 * 2**20
    assert_like_clean(written(tmp_path / "ramp.json", text))


def test_a_workbook_must_fit_in_memory(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        book.add_worksheet().write_row("A1", ["unit"])
        book.worksheets()[0].write("XFD1048576", 1)
    with xlsxwriter.Workbook(tmp_path / "long.xlsx") as book:
        book.add_worksheet().write_column("A1", [f"{row:30000}x" for row in range(300)])
    for name in ("far.xlsx", "long.xlsx"):
        with pytest.raises(ifx.InputError, match="raise `memory_limit`"):
            horizontal(tmp_path / name, memory_limit="50MB")


def test_the_digits_of_other_scripts_are_text():
    wide = CLEAN.with_columns(band=(pl.col("unit") % 2).replace_strict({0: "\uff11\uff12", 1: "\u0663"}))
    plain = CLEAN.with_columns(band=(pl.col("unit") % 2).replace_strict({0: "a", 1: "b"}))
    observed = [horizontal(data, covariates="band").results[0].observed for data in (wide, plain)]
    assert observed[0] == pytest.approx(observed[1])
    with pytest.raises(ifx.InputError, match="not a number"):
        horizontal(wide, outcome="band")
    assert horizontal(CLEAN.with_columns(unit=pl.format("1.{}E+\uff11", "unit"))).results[0].units == 300
