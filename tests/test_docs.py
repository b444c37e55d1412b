import json
import re
import shlex
import shutil

import pytest

from docs import make_reference
from tests.helpers import ROOT, SAMPLES

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("name", make_reference.GENERATED)
def test_generated_files_are_current(name):
    assert (ROOT / name).read_text() == make_reference.GENERATED[name](), "run `make docs`"


def assert_shows_real_output(page, cli):
    """Runs the page's console blocks. One may end in `...`, for output that it leaves out."""
    for block in blocks(page, "console"):
        prompt, shown = re.split(r"(?<!\\)\n", block, maxsplit=1)
        command, _, echo = prompt.replace("\\\n", "").partition(";")
        run = cli(*shlex.split(command)[2:])
        printed = run.out + run.err
        if echo:
            printed += f"exit {run.code}\n"
        if shown.endswith("...\n"):
            assert printed.startswith(shown.removesuffix("...\n"))
        else:
            assert printed == shown


def test_the_readme_shows_real_output(cli, tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "sample_data")
    assert_shows_real_output(README, cli)


def gives_a_verdict_with_its_checks(result):
    assert (result["rank"], result["verdict"]) == (1, "interference")
    assert result["readout"]["low"] > 0
    assert {"carryover", "randomisation"} <= {check["cause"] for check in result["checks"]}


def finds_the_drift(result):
    assert (result["test"], result["reject"]) == ("horizontal", True)
    assert (result["drift"]["first"], result["drift"]["last"]) == ("10", "50")
    assert result["drift"]["low"] > 0


def finds_the_neighbours_effect(result):
    assert (result["test"], result["verdict"], result["support"]) == ("vertical", "interference", "graph")
    assert result["spillover"]["low"] > 0


def estimates_the_launch(result):
    launch = result["launch"]
    assert launch["estimate"] == pytest.approx(result["direct"]["estimate"] + result["spillover"]["estimate"])
    assert result["readout"]["estimate"] < launch["low"] < launch["estimate"] < launch["high"]
    assert result["conclusion"]


def promises_a_margin(result):
    assert result["is_lift_measured"] and 0 < result["margin"] < result["lift"]


def merges_the_repeats(result):
    p_values = result["spread"]["p_values"]
    assert len(p_values) == 5
    assert result["p_value"] == pytest.approx(2 * sum(p_values) / 5)
    assert result["reject"]


def counts_the_false_alarms(result):
    assert result["replications"] == 100
    assert result["low"] <= result["false_alarm_rate"] <= result["high"]
    assert result["low"] <= 0.05


# What each row of the README's table of commands promises, by the row's command.
PROMISES = {
    "screen": gives_a_verdict_with_its_checks,
    "horizontal": finds_the_drift,
    "vertical": finds_the_neighbours_effect,
    "estimate": estimates_the_launch,
    "design": promises_a_margin,
    "aggregate": merges_the_repeats,
    "simulate": counts_the_false_alarms,
}


def test_the_readme_s_table_of_commands_keeps_its_promises(cli, tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "sample_data")
    rows = [line.split() for line in re.findall(r"\| `ifx (.*)` \|", README.read_text())]
    assert [arguments[0] for arguments in rows] == list(PROMISES)
    for arguments in rows:
        run = cli(*arguments, "--output", "result.json")
        assert run.code == 0
        (result,) = json.loads((tmp_path / "result.json").read_text())["results"]
        PROMISES[arguments[0]](result)


def test_the_tutorial_runs_and_its_launch_effect_covers_the_truth(cli, tmp_path):
    pytest.importorskip("pymetis")  # another partitioner gives another plan
    page = ROOT / "docs" / "tutorial.md"
    (tmp_path / "shop.toml").write_text(blocks(page, "toml")[0])
    assert_shows_real_output(page, cli)
    truth = float(re.search(r"true launch effect is (.*?)%", page.read_text())[1])
    low, high = map(float, re.search(r"At launch .*? CI (.*)% to (.*)%\) from", page.read_text()).groups())
    assert low < truth < high < float(re.search(r"A/B lift +(.*?)%", page.read_text())[1]) / 2


def test_the_python_examples_run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    namespace = {}
    for block in blocks(ROOT / "docs" / "python.md", "python"):
        exec(block, namespace)
        assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", block)


def test_the_config_examples_are_valid(tmp_path):
    from interference_cli.options.config import read_config

    (tmp_path / "ifx.toml").write_text(blocks(ROOT / "docs" / "input.md", "toml")[0])
    assert read_config(tmp_path / "ifx.toml", "screen")["unit_col"] == "member_id"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
