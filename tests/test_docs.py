import re
import shlex
import shutil

import pytest

from docs import make_reference
from interference_cli.options.validation import options_for
from tests.helpers import ROOT, SAMPLES

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("name", make_reference.GENERATED)
def test_generated_files_are_current(name):
    assert (ROOT / name).read_text() == make_reference.GENERATED[name](), "run `make docs`"


def test_the_readme_shows_real_output(cli, tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "sample_data")
    prompt, _, shown = blocks(PAGES[0], "console")[0].partition("\n")
    assert cli(*shlex.split(prompt)[2:]).out == shown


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
    (tmp_path / "ifx.toml").write_text(blocks(ROOT / "docs" / "screening.md", "toml")[0])
    assert len(options_for("screen", read_config(tmp_path / "ifx.toml", "screen")).schedule) == 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
