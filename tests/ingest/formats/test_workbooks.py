import pytest
import xlsxwriter

import interference_cli as ifx
from tests.helpers import codes, message
from tests.ingest.forms import CLEAN, EDGES, assert_like_clean, assert_like_clean_edges, horizontal


def filled(book, frame, name=None, top=0, left=0):
    sheet = book.add_worksheet(name)
    for number, row in enumerate([frame.columns, *frame.iter_rows()]):
        sheet.write_row(top + number, left, row)
    return sheet


def test_a_merged_cell_holds_its_value_in_every_row(tmp_path):
    frame, edges = CLEAN.sort("unit"), EDGES.sort("source")
    with xlsxwriter.Workbook(tmp_path / "ramp.xlsx") as book:
        sheet = filled(book, frame, top=2, left=1)
        sheet.merge_range(0, 1, 1, 6, "Checkout ramp")
        for row in range(0, len(frame), 2):
            for column in ("unit", "region"):
                place = 1 + frame.columns.index(column)
                sheet.merge_range(3 + row, place, 4 + row, place, frame[row, column])
        sheet.merge_range(len(frame) + 4, 1, len(frame) + 4, 6, "Source: the warehouse")
    assert_like_clean(tmp_path / "ramp.xlsx", same={"strata": "region"})
    with xlsxwriter.Workbook(tmp_path / "edges.xlsx") as book:
        filled(book, edges).merge_range(1, 0, (edges["source"] == 0).sum(), 0, 0)
    assert_like_clean_edges(tmp_path / "edges.xlsx")


@pytest.mark.parametrize(("value", "shown"), [("#DIV/0!", "#DIV/0!"), ("", "never calculated")])
def test_an_error_cell_is_refused_with_its_row(value, shown, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "ramp.xlsx") as book:
        book.add_worksheet("notes").write_formula("A1", "=1/0", None, "#DIV/0!")
        sheet = filled(book, CLEAN, top=3, left=25)
        sheet.write("AE5", "two\nlines")
        sheet.write_formula("AC12", "=A1/A2", None, value)
    with pytest.raises(ifx.InputError, match=f"row 12: 'outcome' holds .*{shown}"):
        horizontal(tmp_path / "ramp.xlsx", missing="zero")
    assert horizontal(tmp_path / "ramp.xlsx", outcome="x").inputs[0].units == 300


def test_hidden_sheets_are_not_read_and_hidden_rows_are_mentioned(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "ramp.xlsx") as book:
        filled(book, CLEAN.rename({"unit": "user_id"}), "now").set_row(5, options={"hidden": True})
        filled(book, CLEAN[:400], "last week").hide()
        filled(book, CLEAN[:400], "scratch").very_hidden()
    report = assert_like_clean(tmp_path / "ramp.xlsx")
    assert "'last week', 'scratch'" in message(report, "skipped_files")
    assert "hidden_rows" in codes(report)
    with xlsxwriter.Workbook(tmp_path / "ramp.xlsx") as book:
        book.add_worksheet("cover").write("A1", "Ask before use")
        filled(book, CLEAN, "raw").hide()
    with pytest.raises(ifx.InputError, match="If it is in 'raw', unhide"):
        horizontal(tmp_path / "ramp.xlsx")


def test_line_breaks_of_any_kind_in_a_cell(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "ramp.xlsx") as book:
        sheet = filled(book, CLEAN.rename({"unit": "user\r\nid"}))
        sheet.write_column(0, CLEAN.width, ["note", "a\r\nb", "a\rb", "a\nb", "a\0b"])
    assert_like_clean(tmp_path / "ramp.xlsx")
