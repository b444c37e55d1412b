"""What a Python caller gets."""

import json
import re
import sys
from dataclasses import replace

import polars as pl
import pytest

import interference_cli as ifx
from interference_cli.options.keywords import with_keywords
from tests.helpers import SAMPLES, ramp

RAMP = SAMPLES / "interference.parquet"


def without_the_run(text):
    """Without the time, and the command or call that made it."""
    return re.sub(r"Run at .*? UTC", "", re.sub(r"(?s)(### Reproduce|<h2>Reproduce).*", "", text))


def test_save_writes_what_the_command_writes(cli, tmp_path):
    suffixes = ("json", "html", "md", "csv", "txt")
    cli("screen", RAMP, "--exp", "10,25", *(f"--output=command.{suffix}" for suffix in suffixes))
    report = ifx.screen(RAMP, exp=[10, 25])
    for suffix in suffixes:
        report.save(f"python.{suffix}")
        ours, theirs = (without_the_run((tmp_path / f"{name}.{suffix}").read_text()) for name in ("python", "command"))
        assert ours == theirs
    assert "ifx.screen(data, exp=['10', '25'])" in (tmp_path / "python.md").read_text()
    with pytest.raises(ifx.UsageError, match="must be one of"):
        report.save("report.pdf")


def test_tables_have_a_typed_row_per_result(monkeypatch):
    report = ifx.screen(
        ramp().with_columns(flat=1).rename({"outcome": "=cost"}), outcome=["=cost", "flat"], permutations=99
    )
    table = report.to_polars()
    assert table.select("outcome", "p_value").rows() == [(r.outcome, r.p_value) for r in report.results]
    assert table.schema["launch"] == pl.Float64
    assert report.to_pandas()["verdict"].tolist() == ["no_evidence", "not_testable"]
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ifx.UsageError, match="pip install pandas"):
        report.to_pandas()


def test_reports_are_short_in_a_notebook_and_keep_text_as_text():
    name = "<script>alert(1)</script>"
    report = ifx.screen(ramp(drift=3).rename({"outcome": name}), outcome=[name], permutations=99)
    many = replace(report, results=report.results * 500)
    for shown in (report, many):
        assert "Possible interference" in repr(shown)
        assert len(repr(shown)) < 160
        assert "&lt;script&gt;" in shown._repr_html_()
        assert not re.search("<script|<style", shown._repr_html_())
    assert "And 480 more" in many._repr_html_()
    assert len(repr(report.results[0])) < 160


def test_every_flagged_row_of_the_page_links_to_its_details(tmp_path, monkeypatch):
    monkeypatch.setattr("interference_cli.report.renderers.page._MAX_PLOTTED_RESULTS", 1)
    ramps = [ramp(drift=3), ramp(drift=3, seed=1), ramp(), ramp()[:300]]
    ifx.screen(ramps, each=True, permutations=999).save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert (
        set(re.findall(r'href="#(result-\d+)"', page))
        == set(re.findall(r'id="(result-\d+)"', page))
        == {"result-1", "result-2", "result-4"}
    )


def test_simulations_give_what_their_commands_give(cli, tmp_path):
    cli("simulate", "data", "--units", 200, "--output", "ramp.parquet", "--edges-output", "edges.parquet")
    data, edges = ifx.simulate_data(units=200)
    assert data.equals(pl.read_parquet("ramp.parquet"))
    assert edges.equals(pl.read_parquet("edges.parquet"))
    assert ifx.screen(**vars(ifx.simulate_logs(units=1000)), permutations=99).results[0].p_value

    small = {"replications": 5, "permutations": 19, "threads": 1}
    flags = [f"--{name}={value}" for name, value in small.items()]
    aa, power = ifx.simulate_aa(data, **small), ifx.simulate_power(units=100, signal=[1], **small)
    assert aa.to_dict() == cli("simulate", "aa", "ramp.parquet", *flags, "--json").json
    assert power.to_dict() == cli("simulate", "power", "--units=100", "--signal=1", *flags, "--json").json
    for study in (aa, power):
        study.save("study.json")
        assert json.loads((tmp_path / "study.json").read_text()) == study.to_dict()
        assert len(study.to_pandas()) == len(study.results)
        assert "<table" in study._repr_html_()
        assert len(repr(study)) < 150


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("Name it with --unit-col.", "Name it with `unit_col`."),
        ("Use --missing drop or zero, or -B 999.", 'Use missing="drop" or "zero", or permutations=999.'),
        ("Give --by or --each, not both.", "Give `by` or `each`, not both."),
        (
            "a--exp.csv and out/--exp: no column '--exp', and a unit's --exp",
            "a--exp.csv and out/--exp: no column '--exp', and a unit's `exp`",
        ),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert with_keywords(flags) == keywords


def test_errors_name_keywords_in_python_and_flags_in_a_shell(cli):
    with pytest.raises(ifx.UsageError, match="give `edges`, `group_col` or `similar_on`"):
        ifx.vertical(RAMP)
    assert "give --edges, --group-col or --similar-on" in cli("vertical", RAMP).err


@pytest.mark.parametrize("command", ["horizontal", "vertical", "screen", "estimate", "prepare", "simulate aa"])
def test_the_first_screen_of_help_has_an_example(cli, command):
    first_screen = "\n".join(cli(*command.split(), "--help").out.splitlines()[:22])
    assert f"\n  ifx {command} " in first_screen.partition("Examples:")[2]


def test_save_never_replaces_an_input(tmp_path, monkeypatch):
    (tmp_path / "parts").mkdir()
    for name in ("ramp.csv", "parts/0.csv"):
        ramp().write_csv(tmp_path / name)
    pl.read_csv(SAMPLES / "edges.csv").write_csv(tmp_path / "edges.csv")
    (tmp_path / "ifx.toml").write_text('edges = "edges.csv"')
    monkeypatch.chdir(tmp_path)
    reports = [
        (ifx.horizontal("ramp.csv", permutations=19), "ramp.csv"),
        (ifx.simulate_aa("ramp.csv", replications=2, permutations=19), "ramp.csv"),
        (ifx.screen("parts", permutations=19), "parts/new.csv"),
        (ifx.vertical(RAMP, config="ifx.toml", permutations=19), "edges.csv"),
    ]
    monkeypatch.chdir(tmp_path / "parts")
    for report, name in reports:
        with pytest.raises(ifx.UsageError, match="is an input"):
            report.save(tmp_path / name)
    assert pl.read_csv(tmp_path / "ramp.csv").shape == ramp().shape


def test_flags_of_the_command_line_point_to_what_python_has():
    with pytest.raises(ifx.UsageError, match="'gate' is for the command line"):
        ifx.screen(RAMP, gate=True)


def test_a_power_study_is_not_saved_over_its_graph(tmp_path):
    edges = tmp_path / "edges.csv"
    pl.read_csv(SAMPLES / "edges.csv").write_csv(edges)
    study = ifx.simulate_power(edges=edges, replications=1, permutations=19, signal=[0], threads=1)
    with pytest.raises(ifx.UsageError, match="input"):
        study.save(edges)
    assert edges.read_text().startswith("source")
