"""The default output: one screen that says what happened and what to do."""

import csv
import re
import shlex

import numpy as np
import polars as pl
import pytest
import typer

import interference_cli as ifx
from interference_cli.cli.commands import app
from tests.helpers import SAMPLES, ramp
from tests.ingest.logs.sdks import SCHEDULE, logged

RAMP, QUIET, EDGES = (SAMPLES / name for name in ("interference.csv", "no_interference.csv", "edges.csv"))
MAX_LINES = 28


def commands_in(text):
    return [shlex.split(line)[1:] for line in text.replace("\\\n", "").splitlines() if line.startswith("  ifx ")]


@pytest.fixture
def shop(tmp_path):
    """The options for logs whose events name a seller."""
    keywords = logged(units=1500)
    keywords["assignments"].write_csv(tmp_path / "seen.csv")
    events = keywords["events"].with_columns(seller_id=pl.col("user_id") // 10)
    pl.concat([events, events[:7].with_columns(user_id=None)]).write_csv(tmp_path / "orders.csv")
    (tmp_path / "shop.toml").write_text(f'assignments = "seen.csv"\nevents = "orders.csv"\nschedule = "{SCHEDULE}"')
    return "--config", "shop.toml"


@pytest.mark.parametrize("data", [RAMP, QUIET], ids=["interference", "none"])
@pytest.mark.parametrize("command", [["horizontal"], ["screen", "--edges", EDGES], ["estimate", "--edges", EDGES]])
def test_one_screen_with_the_label_that_every_format_has(cli, tmp_path, command, data):
    shown = cli(*command, data, "-B", 199, "--output", "result.csv", "--output", "result.html").out
    (row,) = csv.DictReader((tmp_path / "result.csv").read_text().splitlines())
    assert shown.startswith(f"outcome: {row['verdict_label']}")
    assert len(shown.splitlines()) <= MAX_LINES
    assert all(
        part in shown for part in ("A/B lift", "At launch", "p-value", "Next: ", "Unit: unit. Treated label: '1'")
    )
    everything = shown + cli(*command, data, "-B", 199, "--verbose").out + (tmp_path / "result.html").read_text()
    assert not re.search("(?i)read-out|rival cause|gap at 100|treated less control", everything)


def test_the_next_step_can_be_pasted(cli, tmp_path, shop):
    shown = cli("screen", *shop, "-B", 99).out
    assert shown.startswith("sum of value: cannot tell")
    assert len(shown.splitlines()) <= MAX_LINES
    (command,) = commands_in(shown)
    assert "seller_id" in command and cli(*command).code == 0
    assert pl.read_csv(tmp_path / "plan.csv")["forced"].sum() > 0


def test_routine_exclusions_are_one_line_with_their_count(cli, shop):
    document = cli("screen", *shop, "-B", 99, "--json").json
    rows = sum(int(re.search(r"Left out ([\d,]+)", own["message"])[1].replace(",", "")) for own in document["warnings"])
    shown = cli("screen", *shop, "-B", 99).out
    assert f"Left out {rows:,} of {document['inputs'][0]['rows']:,} rows." in shown and "Warning" not in shown
    assert "7 rows with no unit" in cli("screen", *shop, "-B", 99, "--verbose").out


@pytest.mark.parametrize(("lost", "is_shown"), [(5, False), (200, True)])
def test_a_large_exclusion_is_no_routine(cli, tmp_path, lost, is_shown):
    frame = ramp(1000)
    frame.with_columns(unit=pl.when(pl.col("unit") >= lost).then("unit")).write_csv(tmp_path / "ramp.csv")
    assert ("with no unit" in cli("horizontal", "ramp.csv", "-B", 99).out) == is_shown


def test_a_lift_by_allocation_pools_its_windows():
    (result,) = ifx.screen(**logged(units=1500), permutations=19).results
    assert [stage.label for stage in result.allocations] == ["2026-03-02", "2026-03-16", "2026-03-30"]
    for number, pooled in enumerate(result.allocations):
        windows = result.stages[2 * number : 2 * number + 2]
        assert pooled.difference_in_means == pytest.approx(sum(own.difference_in_means for own in windows) / 2)
    assert result.allocations[-1].high == pytest.approx(result.readout.high)


def test_the_ramp_that_is_most_at_fault_gets_the_next_step(cli, tmp_path):
    ramps = [ramp(1000, drift=drift).with_columns(test=pl.lit(name)) for name, drift in (("calm", 0), ("moving", 1))]
    pl.concat(ramps).write_csv(tmp_path / "ramps.csv")
    (command,) = commands_in(cli("screen", "ramps.csv", "--by", "test", "-B", 199).out)
    assert command[:2] == ["design", "ramps.csv"] and "test=moving" in command


def test_every_example_in_the_help_runs_in_an_empty_folder(cli):
    root = typer.main.get_command(app)
    names = [[], *([name] for name in root.commands if name != "simulate")]
    names += [["simulate", name] for name in root.commands["simulate"].commands]
    assert names[1] == ["screen"]
    has_run = set()
    for name in names:
        examples = commands_in(re.sub(r"(?m)^ +ifx", "  ifx", cli(*name, "--help").out))
        assert any(example[: len(name)] == name for example in examples)
        for example in map(tuple, examples):
            assert example in has_run or cli(*example).code == 0
            has_run.add(example)


@pytest.mark.parametrize(
    ("treated_gain", "controls_gain", "expected", "unexpected"),
    [(4, 1, "may be above", "do not launch"), (0, -4, "taking from the controls", "may be above")],
    ids=["treated help each other", "treated are served first"],
)
def test_a_growing_gap_is_good_news_only_if_the_controls_hold(
    cli, tmp_path, treated_gain, controls_gain, expected, unexpected
):
    rng, stages = np.random.default_rng(0), []
    bucket, level = rng.random(4000), rng.normal(10, 1, 4000)
    for share in (0.1, 0.5):
        treated = bucket < share
        outcome = level + np.where(treated, 1 + treated_gain * share, controls_gain * share) + rng.normal(size=4000)
        columns = {"unit": np.arange(4000), "treatment": treated, "outcome": outcome}
        stages.append(pl.DataFrame(columns).with_columns(experiment=100 * share))
    pl.concat(stages).write_csv(tmp_path / "ramp.csv")
    shown = " ".join(cli("screen", "ramp.csv", "-B", 199).out.split())
    assert expected in shown and unexpected not in shown
