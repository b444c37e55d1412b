import json
import os
import pty
import re
import subprocess
import sys

import polars as pl
import pytest

import interference_cli as ifx
from interference_cli import api
from interference_cli.cli import outputs
from tests.helpers import SAMPLES, ramp, with_novelty

DRIFTING, QUIET, EDGES = (SAMPLES / name for name in ("interference.parquet", "no_interference.csv", "edges.csv"))
IFX = [sys.executable, "-m", "interference_cli"]


@pytest.mark.parametrize(
    "command",
    [
        ["horizontal"],
        ["vertical", "--edges", EDGES],
        ["aggregate", "--test", "horizontal", "--repeats", 2],
        ["screen", "--edges", EDGES],
    ],
    ids=lambda command: command[0],
)
def test_each_command_s_table_json_and_gate(cli, command):
    command = [*command, "-B", 199]
    table = cli(*command, DRIFTING)
    assert (table.code, table.err) == (0, "")
    assert ("evidence of interference" if EDGES in command else "possible interference") in table.out
    verbose = cli(*command, DRIFTING, "--verbose").out
    assert ("▲ observed" in table.out, "▲ observed" in verbose) == (False, True)
    assert max(len(line) for line in (table.out + verbose).splitlines() if str(SAMPLES) not in line) <= 80
    gated = cli(*command, DRIFTING, "--gate", "--json")
    assert (gated.code, gated.json["command"], gated.json["results"][0]["reject"]) == (5, command[0], True)
    clean = cli(*command, QUIET, "--gate")
    assert clean.code == 0
    assert "no evidence of interference" in clean.out.lower()
    assert cli(*command, DRIFTING, "--gate", "--quiet").out == ""


def test_the_json_is_the_python_report(cli):
    printed = cli("horizontal", DRIFTING, "--exp", "10,25", "--covariates", "x1", "--covariates", "x2", "--json").json
    assert printed == ifx.horizontal(SAMPLES / "interference.csv", exp=[10, 25], covariates=["x1", "x2"]).to_dict()


@pytest.mark.parametrize(
    ("arguments", "code", "hint"),
    [
        (["horizontal"], 2, "Name the data"),
        (["horizontal", DRIFTING, "--nope"], 2, "--nope"),
        (["horizontal", DRIFTING, "-B", "0"], 2, "--permutations"),
        (["horizontal", DRIFTING, "--alpha", "nan"], 2, "--alpha"),
        (["horizontal", DRIFTING, "--statistic", "score"], 2, "trend, did"),
        (["horizontal", DRIFTING, "--statistic", "correlation"], 2, "needs a graph"),
        (["horizontal", DRIFTING, "--caliper", "1"], 2, "--matching nearest"),
        (["horizontal", DRIFTING, "--planned", "10"], 2, "one for each"),
        (["horizontal", DRIFTING, "--memory-limit", "lots"], 2, "4GB"),
        (["horizontal", DRIFTING, "--output", "out.pdf"], 2, ".html"),
        (["vertical", DRIFTING], 2, "--edges"),
        (["vertical", DRIFTING, "--edges", EDGES, "--allocation", "0.5"], 2, "one stage"),
        (["aggregate", DRIFTING], 2, "--test"),
        (["aggregate", "--results", "a.json", "--seed", "1"], 2, "--seed"),
        (["horizontal", "absent.csv"], 3, "absent.csv"),
        (["horizontal", DRIFTING, "--exp", "10,30"], 3, "'10', '25', '50'"),
        (["horizontal", DRIFTING, "--exp", "10"], 4, "two stages"),
        (["horizontal", DRIFTING, "--outcome", "x1"], 4, "same in every stage"),
    ],
)
def test_failures(cli, arguments, code, hint):
    run = cli(*arguments, "--json")
    assert run.code == code
    assert hint in run.json["error"]["message"]
    assert hint in run.err


def test_a_bug_gives_exit_1_and_no_traceback(cli, monkeypatch):
    monkeypatch.delenv("IFX_DEBUG")
    monkeypatch.setattr(api, "horizontal", lambda *_, **__: 1 / 0)
    run = cli("horizontal", DRIFTING, "--json")
    assert (run.code, run.json["error"]["code"]) == (1, "internal")
    assert "Traceback" not in run.err


def test_screen_s_gate_vouches_for_every_row(cli, tmp_path):
    with_novelty(ramp(1000)).write_csv(tmp_path / "novelty.csv")
    ramp().filter(pl.col("experiment") == 20).write_csv(tmp_path / "early.csv")

    def code(*arguments):
        return cli("screen", QUIET, "--each", "--json", *arguments).code

    assert [code("novelty.csv", "--gate"), code("novelty.csv", "--strict")] == [0, 5]
    assert [code("early.csv"), code("early.csv", "--gate"), code("absent.csv", "--gate")] == [0, 4, 3]
    assert code("absent.csv", DRIFTING, "--gate") == 5


def test_saved_results_merge(cli):
    for seed in (1, 2):
        assert cli("horizontal", DRIFTING, "--seed", seed, "--output", f"{seed}.json", "--quiet").code == 0
    run = cli("aggregate", "--results", "1.json", "2.json", "--json", "--gate", "--output", "merged.html")
    assert (run.code, run.json["results"][0]["p_value"]) == (5, 0.001)


def test_an_unwritable_output_is_noticed_before_the_data_are_read(cli):
    run = cli("horizontal", "absent.csv", "--output", "no/such/folder.json")
    assert run.code == 3
    assert "folder.json: cannot be written" in run.err


@pytest.mark.parametrize(
    ("data", "output"),
    [
        ("in/a.csv", "in/a.csv"),
        ("in/a.csv", "link.csv"),
        ("in", "in/new.csv"),
        ("in/*.csv", "in/new.csv"),
        ("in/*", "in/a.csv"),
        ("file:///{}/in/a.csv", "in/a.csv"),
    ],
)
def test_an_output_never_overwrites_or_joins_the_input(cli, tmp_path, data, output):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "a.csv").write_bytes(QUIET.read_bytes())
    (tmp_path / "link.csv").symlink_to("in/a.csv")
    assert cli("horizontal", data.format(tmp_path), "--output", output).code == 2
    assert [path.read_bytes() for path in (tmp_path / "in").iterdir()] == [QUIET.read_bytes()]


def test_an_interrupted_write_leaves_the_earlier_file_whole(cli, tmp_path, monkeypatch):
    (tmp_path / "out.json").write_text("earlier")

    def interrupt(_descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(outputs.os, "fsync", interrupt)
    assert cli("horizontal", QUIET, "--output", "out.json").code == 130
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("out.json", "earlier")]


def test_flags_win_over_the_config_and_its_paths_start_from_its_folder(cli, tmp_path):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc" / "friends.csv").write_bytes(EDGES.read_bytes())
    (tmp_path / "etc" / "ifx.toml").write_text(
        'exp = [10, 25]\nseed = 3\ngate = true\nedges = "friends.csv"\n[vertical]\npermutations = 99\n'
    )
    run = cli("vertical", DRIFTING, "--config", "etc/ifx.toml", "--seed", 4, "--json")
    assert run.code == 5
    assert [run.json["settings"][key] for key in ("exp", "seed", "permutations")] == [["10", "25"], 4, 99]
    assert cli("vertical", DRIFTING, "--config", "etc/ifx.toml", "--no-gate").code == 0


def test_pyproject_is_found_and_named(cli, tmp_path):
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "x"\n[tool.ifx]\npreset = "paper"\n')
    assert "paper preset" in (run := cli("horizontal", QUIET)).out
    assert "Options from pyproject.toml" in run.out


@pytest.mark.parametrize(
    ("content", "hint"),
    [
        ("outcomes = 'y'", "Did you mean 'outcome'"),
        ("[vertical]\nmatching = 'nearest'", "unknown key"),
        ("alpha = 2", "--alpha"),
        ("gate = 1", "true or false"),
        ("x = ", "TOML"),
    ],
)
def test_a_bad_config_is_an_error(cli, tmp_path, content, hint):
    (tmp_path / "ifx.toml").write_text(content)
    run = cli("horizontal", QUIET, "--config", "ifx.toml")
    assert run.code == 2
    assert "ifx.toml" in run.err
    assert hint in run.err


@pytest.mark.parametrize("command", [[], ["horizontal"], ["screen"], ["simulate", "aa"]])
def test_help_has_examples_and_fits(cli, command):
    run = cli(*command, "--help")
    assert run.code == 0
    assert "Examples:" in run.out
    assert max(map(len, run.out.splitlines())) <= 80


def test_version_and_completion(cli, monkeypatch, capsys):
    assert cli("--version").out == f"ifx {ifx.__version__}\n"
    for name, value in {
        "_IFX_COMPLETE": "complete_bash",
        "COMP_WORDS": "ifx horizontal --pre",
        "COMP_CWORD": "2",
    }.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(SystemExit):
        cli()
    assert capsys.readouterr().out.split() == ["--preset"]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"numpy", "polars"}),
        (["horizontal", str(DRIFTING)], {"scipy", "pandas", "matplotlib", "networkx", "distributed"}),
    ],
)
def test_heavy_libraries_stay_off_the_start_up_path(arguments, unwanted):
    script = f"import sys; from interference_cli.cli.main import run; run({arguments}); print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "typer" in loaded
    assert not loaded & unwanted


def test_a_closed_pipe_is_quiet_and_keeps_the_gate():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*IFX, "horizontal", DRIFTING, "--gate"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (5, b"Gate failed: outcome (possible interference, p = 0.0005).\n")


def on_a_terminal(arguments, **environment):
    script = "from interference_cli.cli import console, main; console._PROGRESS_DELAY = 0; main.main()"
    controller, terminal = pty.openpty()
    environment = (
        {key: value for key, value in os.environ.items() if key != "NO_COLOR"} | {"TERM": "xterm"} | environment
    )
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stdout=terminal, stderr=terminal, env=environment
    ):
        os.close(terminal)
        shown = b""
        try:
            while chunk := os.read(controller, 4096):
                shown += chunk
        except OSError:  # how Linux says that the other end closed
            pass
    os.close(controller)
    return shown.decode()


def test_colour_and_progress_on_a_terminal():
    shown = on_a_terminal(["horizontal", QUIET, "-B", "200000"])
    assert "Permuting" in shown
    assert re.search(r"\x1b\[1;32moutcome: no evidence", shown)
    assert not re.search(r"\x1b\[[\d;]*m", on_a_terminal(["horizontal", QUIET], NO_COLOR="1"))


def test_an_ascii_locale_gets_ascii():
    run = subprocess.run(
        [*IFX, "horizontal", QUIET], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert b"^ observed" in run.stdout
    assert b"\\u" not in run.stdout


def test_warnings_go_to_stderr_beside_json(cli, tmp_path):
    ramp()[1:].write_csv(tmp_path / "gap.csv")
    run = cli("horizontal", "gap.csv", "--json", "--output", "out.json")
    assert "missing_rows" in run.err
    assert json.loads((tmp_path / "out.json").read_text()) == run.json
