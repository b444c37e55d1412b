"""The quick ways to read text give the values and the refusals of the general ones."""

import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import interference_cli as ifx
from interference_cli.ingest.files.locations import Location
from interference_cli.ingest.formats import json_rows, text_parts
from interference_cli.ingest.formats.columns import header_finder
from interference_cli.ingest.formats.detection import open_table
from interference_cli.ingest.formats.json_schemas import NoSchemaError, Schema
from interference_cli.ingest.formats.nested import NestedTable, field_paths
from interference_cli.ingest.formats.tables import Request
from interference_cli.ingest.values import ids
from interference_cli.ingest.values.ids import BadValueError, canonical_text
from tests.helpers import ramp

quick = settings(max_examples=80, deadline=None, derandomize=True)


def opened(content, name="rows"):
    return open_table(Location(name, name, len(content), content), header_finder(["unit"], None))


def keys_or_refusal(values):
    try:
        keys, checks = ids.id_keys(values)
    except BadValueError as error:
        return error.code, error.row
    return keys.tolist(), None if checks is None else checks.tolist()


id_texts = st.one_of(
    st.uuids().map(str),
    st.text("0123456789abcE-_", min_size=5, max_size=24),
    st.text("0123456789E-+. é\t\\N", max_size=8),
    st.sampled_from(["NULL", "0E-10", "12345", "-12345", "00123", "1.2E18", "123456.0", None]),
)


@quick
@given(st.lists(id_texts, min_size=1, max_size=4) | st.lists(st.uuids().map(str), min_size=1, max_size=40))
def test_ids_hash_alike_alone_and_among_others(texts):
    """A blank id keeps a column from every fast path, and one of another width from the fixed-width one."""
    found, general = (keys_or_refusal(pl.Series([*texts, *more], dtype=pl.String)) for more in ([], ["", "x" * 77]))
    if isinstance(general[0], str):
        assert found == general
    else:
        assert found[0] == general[0][:-2]
        assert found[1] in (None, general[1][:-2])


plain_values = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**70), 2**70),
    st.integers(-9, 9),
    st.floats(allow_nan=False, allow_infinity=False),
    st.text('ab"\\{[é\n', max_size=3),
)
keys = st.sampled_from(["a", "b", "é", 'q"', "x.y"])
values = st.recursive(
    plain_values, lambda inner: st.dictionaries(keys, inner) | st.lists(inner, max_size=2), max_leaves=4
)
one_type = st.sampled_from([st.integers(-9, 2**60), st.floats(-9, 9) | st.integers(0, 9), st.text("ab", max_size=2)])
typed_records = one_type.flatmap(
    lambda kind: st.lists(st.fixed_dictionaries({"a": kind | st.none(), "b": st.dictionaries(keys, kind)}), min_size=2)
)


def as_lines(records, is_ascii):
    return "".join(json.dumps(record, ensure_ascii=is_ascii) + "\n" for record in records).encode()


def no_schema(self, block):
    raise NoSchemaError


@quick
@given(typed_records | st.lists(st.dictionaries(keys, values, min_size=1), min_size=2, max_size=6), st.booleans())
def test_json_lines_read_alike_with_and_without_a_schema(records, is_ascii):
    def read():
        table = opened(as_lines(records, is_ascii))
        table.scan_all_columns()
        (frame,) = (decode().frame for decode in table.read(Request(tuple(table.columns))))
        return table, frame

    table, frame = read()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Schema, "widen", no_schema)
        general, general_frame = read()
    assert table.columns == general.columns
    paths = [(name,) for name in table.columns if not general_frame[name].dtype.is_nested()]
    if (known := table.known_fields()) is not None:
        assert set(known) >= {
            path for column in general_frame for path in field_paths(column) if general_frame[path[0]].dtype.is_nested()
        }
        paths = [path for path in paths if all(own[0] != path[0] for own in known)] + known
    for path in paths:
        chunks = (NestedTable(own, {"field": path}).read(Request(("field",))) for own in (table, general))
        ours, theirs = (next(own)().frame["field"] for own in chunks)
        if not (ours.dtype.is_nested() or theirs.dtype.is_nested()):
            assert as_values(ours) == as_values(theirs)
    assert frame.height == general_frame.height


def as_values(column):
    """Numbers as numbers, since the general reader gives text for a block in which any column has mixed types."""
    texts = canonical_text(column)
    return [
        own if number is None or abs(number) > 1e15 else number
        for own, number in zip(texts, texts.cast(pl.Float64, strict=False), strict=True)
    ]


def test_a_key_in_one_late_line_is_found(monkeypatch):
    monkeypatch.setattr(json_rows, "_KEY_SCAN_BYTES", 2**14)
    records = [{"unit": number, "properties": {"value": number}} for number in range(9000)]
    records[8765] |= {"value": 1, "properties": {"value": 0.5, "unit": "kg"}}
    table = opened(as_lines(records, True))
    table.scan_all_columns()
    assert (table.columns, table.known_fields()) == (
        ["unit", "properties", "value"],
        [("properties", "value"), ("properties", "unit")],
    )
    frame = pl.concat(decode().frame for decode in table.read(Request(("properties",))))
    assert frame["properties"][8765] == {"value": 0.5, "unit": "kg"}


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(text_parts, "PART_BYTES", 3000)


@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_file_in_parts_gives_the_same_rows_and_lines(tmp_path, small_parts, suffix):
    frame, path = ramp(300).with_columns(note=pl.lit('5" screen, "new"')), tmp_path / f"ramp.{suffix}"
    write = pl.DataFrame.write_csv if suffix == "csv" else pl.DataFrame.write_ndjson
    write(frame, path)
    assert len(opened(path.read_bytes()).splits()) > 5
    assert ifx.horizontal(path, permutations=39).results == ifx.horizontal(frame, permutations=39).results
    write(frame.with_columns(pl.col("outcome").cast(pl.String).shift(-1, fill_value="oops")), path)
    place = f"line {frame.height + 1}" if suffix == "csv" else f"row {frame.height}"
    with pytest.raises(ifx.InputError, match=f"{place}\\b.*oops"):
        ifx.horizontal(path)


def test_a_file_is_not_cut_inside_a_quoted_value(small_parts):
    rows = ramp(300).with_columns(note=pl.lit("a line\n" * 30))
    assert len(opened(rows.write_csv().encode()).splits()) == 1
