import uuid
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import interference_cli as ifx
from interference_cli.ingest.ramp import assembly
from interference_cli.ingest.values.ids import KeyIndex, id_keys
from tests.ingest.forms import CLEAN, EDGES, assert_like_clean_edges, horizontal, mapped, numbers, vertical


def keys(*values, dtype=None):
    return id_keys(pl.Series(values, dtype=dtype))[0].tolist()


def test_keys_never_change():
    """Stored seeds and fingerprints depend on these. The first is SplitMix64's published first output."""
    assert keys("0", "42", "user-42", "é" * 9) == [
        0xE220A8397B1DCDAF,
        0xBDD732262FEB6E95,
        0xB8303BF6D8181A27,
        0xC1578D8F1D9427F3,
    ]


def test_spellings_of_one_number_are_one_id():
    expected = keys(123, -5, 100_000)
    assert keys("123", " -5 ", "1e+05") == keys("123.0", "-5.00", "100000") == keys(123.0, -5.0, 1e5) == expected
    assert keys(Decimal("123.00"), Decimal(-5), Decimal(100_000)) == expected
    assert keys(2**64 - 1, 7, dtype=pl.UInt64) == keys(str(2**64 - 1), "7")
    assert keys(uuid.UUID(int=7).bytes) == keys(str(uuid.UUID(int=7)))


def test_an_accent_is_the_same_however_it_is_composed():
    assert keys("Zo\u00eb") == keys("Zoe\u0308")


def test_ids_that_a_number_would_merge_stay_apart():
    ids = [
        "7",
        "007",
        "+7",
        "0",
        "-0",
        "00",
        "1.5",
        "1.50",
        "9007199254740992",
        "9007199254740993",
        "NA",
        "na",
        "1e3",
        "1000",
    ]
    assert len(set(keys(*ids))) == len(ids)


@given(st.lists(st.text(min_size=1).map("<{}>".format), min_size=1, unique=True))
def test_a_key_does_not_depend_on_its_neighbours(ids):
    assert keys(*ids) == [keys(text)[0] for text in ids]
    assert len(set(keys(*ids))) == len(ids)


@pytest.mark.parametrize(
    "spell",
    [
        lambda n: "0" * (n % 3) + str(n // 3),
        lambda n: str(9_223_372_036_854_775_700 + n),
        lambda n: f"1225717802.{1679841607 + n}",
        lambda n: str(uuid.UUID(int=n)),
        lambda n: "NA" if n == 3 else f"u{n}",
    ],
)
def test_text_ids_survive_csv_on_both_sides(spell, tmp_path):
    data, edges = mapped(CLEAN, "unit", spell), mapped(mapped(EDGES, "source", spell), "target", spell)
    data.write_csv(tmp_path / "ramp.csv")
    edges.write_csv(tmp_path / "edges.csv")
    report = vertical(tmp_path / "edges.csv", tmp_path / "ramp.csv")
    assert numbers(report) == numbers(vertical(edges, data))
    assert numbers(report)[2:] == pytest.approx(numbers(vertical(EDGES))[2:])
    assert report.inputs[0].graphs[0].edges == EDGES.height


@pytest.mark.parametrize("dtype", [pl.Int32, pl.UInt64, pl.Float64, pl.Decimal(38, 0), pl.Decimal(20, 2), pl.String])
def test_typed_ids_join_a_csv_edge_list(dtype, tmp_path):
    CLEAN.cast({"unit": dtype}).write_parquet(tmp_path / "ramp.parquet")
    EDGES.cast({"source": pl.Float64}).write_csv(tmp_path / "edges.csv")
    assert_like_clean_edges(tmp_path / "edges.csv", tmp_path / "ramp.parquet")


@pytest.mark.parametrize("spell", [lambda n: float(2**60 + 4096 * n), lambda n: f"1.{n:05}E+18"])
def test_ids_that_have_already_been_rounded_are_refused(spell):
    with pytest.raises(ifx.InputError, match="last digits are lost"):
        horizontal(mapped(CLEAN, "unit", spell), duplicates="sum")


def test_two_ids_with_one_key_stay_two_units():
    found, unit = assembly.distinct_keys(
        np.array([9, 5, 9, 9, 8], dtype=np.uint64), np.array([2, 0, 1, 2, 0], dtype=np.uint32)
    )
    assert (found.tolist(), unit.tolist()) == ([5, 8, 9, 9], [3, 0, 2, 3, 1])


@given(st.lists(st.integers(0, 2**64 - 1), unique=True), st.lists(st.integers(0, 2**64 - 1), min_size=1))
def test_the_index_finds_what_a_list_would(known, others):
    known, wanted = sorted(known), known + others
    found = KeyIndex(np.array(known, dtype=np.uint64)).find(np.array(wanted, dtype=np.uint64))
    assert found.tolist() == [known.index(key) if key in known else -1 for key in wanted]
