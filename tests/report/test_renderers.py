import csv
from html.parser import HTMLParser

import polars as pl
import pytest

import interference_cli as ifx
from interference_cli.report.wording import number_formats
from tests.helpers import edge_table, ramp

HOSTILE = [
    "<script>alert(1)</script>",
    "[red]x[/]",
    "=cmd|' /C calc'!A0",
    "\x1b[2Jwiped\nline",
    "$x^{$ ![a](http://b/c)",
]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def hostile(tmp_path):
    frame = ramp(drift=1).with_columns(pl.format("<i>[b]{}", "experiment").alias("experiment"))
    frame.with_columns(**dict.fromkeys(HOSTILE, pl.col("outcome")), test=pl.lit("@<b>")).write_parquet(
        tmp_path / "ramp.parquet"
    )
    return ["ramp.parquet", "--outcome", ",".join(HOSTILE), "-B", 199]


@pytest.mark.parametrize("command", [["horizontal"], ["screen", "--by", "test"]])
def test_users_text_stays_text_everywhere(cli, tmp_path, hostile, command):
    run = cli(*command, *hostile, *(f"--output=out.{suffix}" for suffix in ("html", "md", "csv", "txt")))
    assert "[red]x[/]" in run.out
    assert "\\x1b[2Jwiped\\nline" in run.out
    assert (tmp_path / "out.txt").read_text() == run.out

    page = Page((tmp_path / "out.html").read_text())
    assert not {"script", "i", "b"} & set(page.tags)
    assert HOSTILE[0] in page.text

    markdown = (tmp_path / "out.md").read_text()
    assert not any(markup in markdown for markup in ("<script", "<i>", "\x1b", "![a]("))
    assert {line.replace("\\|", "").count("|") for line in markdown.split("\n\n")[2].splitlines()} == {6}

    rows = list(csv.DictReader((tmp_path / "out.csv").open()))
    assert "'" + HOSTILE[2] in [row["outcome"] for row in rows]
    assert all(float(row["p_value"]) == 0.005 and not row["ramp"].startswith("@") for row in rows)


def test_errors_print_users_text_as_text(cli, hostile):
    run = cli("horizontal", "\x1b[2J[red]ramp.parquet")
    assert "\\x1b[2J[red]" in run.err
    assert "\x1b" not in cli("horizontal", "ramp.parquet", "--outcome", "absent").err


@pytest.mark.parametrize(
    "command", [["horizontal"], ["vertical"], ["aggregate", "--test=vertical", "--repeats=2"], ["screen"]]
)
def test_the_page_is_whole_and_self_contained(cli, tmp_path, command):
    ramp(drift=1).with_columns(flat=0).write_csv(tmp_path / "ramp.csv")
    edge_table().write_csv(tmp_path / "edges.csv")
    arguments = [
        *command,
        "ramp.csv",
        "--edges",
        "edges.csv",
        "--outcome",
        "outcome,flat",
        "-B",
        "199",
        "--output",
        "out.html",
    ]
    assert cli(*arguments).code == 0
    source = (tmp_path / "out.html").read_text()
    page = Page(source)
    assert "://" not in source
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert page.tags.index("h1") < page.tags.index("table") < page.tags.index("svg")
    for part in (
        "Effect by stage",
        "Observed",
        "Diagnostics",
        "Settings",
        "not testable",
        " ".join(["ifx", *arguments]),
    ):
        assert part in page.text


@pytest.mark.parametrize(
    ("p", "text"), [(0.0005, "0.0005"), (0.05, "0.050"), (0.05004, "0.051"), (1.0, "1.000"), (2.5e-5, "0.000025")]
)
def test_p_values_are_never_rounded_down(p, text):
    assert number_formats.probability(p) == text


def test_the_csv_keeps_its_columns_in_order(tmp_path):
    """Programs read the file by position too, so a new column goes last."""
    columns = [
        "rank",
        "ramp",
        "outcome",
        "verdict",
        "p_value",
        "p_adjusted",
        "reject",
        "z",
        "test",
        "statistic",
        "preset",
        "permutations",
        "units",
        "drift",
        "drift_low",
        "drift_high",
        "detectable_drift",
        "diagnostics",
        "next_step",
        "support",
        "open_causes",
        "blind_spots",
        "readout",
        "readout_low",
        "readout_high",
        "direct",
        "direct_low",
        "direct_high",
        "spillover",
        "spillover_low",
        "spillover_high",
        "launch",
        "launch_low",
        "launch_high",
        "conclusion",
        "percent_of",
        "percent_of_margin",
        "untreated_mean",
    ]
    report = ifx.screen(ramp(), permutations=19)
    report.save(tmp_path / "out.csv")
    columns += [size + end for size in ("launch_wide", "spillover_on_controls") for end in ("", "_low", "_high")]
    assert (tmp_path / "out.csv").read_text().splitlines()[0].split(",") == columns
    assert report.to_polars().columns == columns
