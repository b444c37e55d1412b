import polars as pl
import pytest

import interference_cli as ifx
from tests.ingest.forms import EDGES, assert_like_clean_edges, vertical, written

ROW = pl.int_range(pl.len())
ENDS = {"user_id": "source", "friend_id": "target"}
WHEN = pl.datetime(2026, 3, 2) + pl.duration(minutes=ROW // 2)


@pytest.mark.parametrize(
    "columns",
    [
        {"friendship_id": ROW, **ENDS},
        {"id": ROW + 1, "a": "source", "b": "target"},
        {"link": pl.format("k{}", ROW.shuffle(0)), **ENDS},
        {"friendship_id": ROW.shuffle(0), **ENDS},
        {"made": WHEN, **ENDS},
        {"user_id": "source", "made": WHEN.dt.epoch("s"), "status": pl.lit("accepted"), "friend_id": "target"},
        {**ENDS, "from_date": WHEN, "to_date": WHEN},
        {**ENDS, "messages": ROW % 50},
    ],
)
def test_keys_and_times_are_no_ends(columns, tmp_path):
    assert_like_clean_edges(written(tmp_path / "edges.csv", EDGES.select(**columns).write_csv()))


def test_an_end_may_be_unique():
    tree = pl.DataFrame({"source": range(1, 300)}).with_columns(target=pl.col("source") // 3)
    referrals = tree.select(invitee="source", inviter="target", n_invites=ROW % 40)
    assert vertical(referrals).results[0].p_value == vertical(tree).results[0].p_value
    with pytest.raises(ifx.InputError, match="unclear which"):
        vertical(referrals.sample(fraction=1, shuffle=True, seed=0).rename({"n_invites": "agent"}))


def test_numbered_rows_without_a_header_are_refused(tmp_path):
    text = EDGES.select(ROW, "source", "target").write_csv(include_header=False)
    with pytest.raises(ifx.InputError, match="unclear which"):
        vertical(written(tmp_path / "edges.csv", text))
