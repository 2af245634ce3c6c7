"""Series in .xlsx files."""

import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest

from hpcpf.errors import InputError
from hpcpf.formats import workbook
from tests.series.gauges import read

ROWS = [["date", "Q"], [date(1985, 12, 2), 1.125], [datetime(1985, 12, 3, 6), 2]]
FLOWS = [(1, "Q", 1.125), (2.25, "Q", 2)]


def saved(folder, merged=(), edit=(b"", b""), **sheets):
    """`edit` replaces some of the first sheet's XML."""
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name, len(book.worksheets) - 1)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as old,
        zipfile.ZipFile(folder / "q.xlsx", "w") as new,
    ):
        for name in old.namelist():
            text = old.read(name)
            if name.endswith("sheet1.xml"):
                text = text.replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
                assert edit[0] in text
                text = text.replace(*edit)
            new.writestr(name, text)
    return folder / "q.xlsx"


@pytest.mark.parametrize("decimal", ["auto", ","])
def test_a_sheet_with_titles_units_gaps_and_notes(tmp_path, decimal):
    rows = [["Flow at the bridge, by date"], [], ROWS[0], [None, "m³/s"], [*ROWS[1], None, "ice"]]
    rows += [[], ROWS[2], [date(1985, 12, 4)], [date(1985, 12, 5), "#N/A"], ["Total", 3.125]]
    path = saved(tmp_path, ["B1:D1"], flow=[[None, *row] for row in rows])
    found = read(path, state_units="L/s", decimal=decimal)
    assert found == ([(1, "Q", 1125), (2.25, "Q", 2000)], [])


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = saved(tmp_path, Rain=[["date", "Q"], [date(1985, 12, 2), 9]], Flow=ROWS)
    assert read(path, sheet="flow") == (FLOWS, [])
    with pytest.raises(InputError, match=r"sheets Rain, Flow\. Name one in observations.sheet"):
        read(path)
    with pytest.raises(InputError, match="Did you mean 'Flow'"):
        read(path, sheet="Flows")


def test_a_sheet_of_notes_needs_no_key(tmp_path):
    assert read(saved(tmp_path, Notes=[["Read on 2 December"]], Flow=ROWS)) == (FLOWS, [])


def test_a_merged_date_is_in_each_of_its_rows(tmp_path):
    rows = [["date", "time", "Q"], [date(1985, 12, 2), time(6), 1], [None, time(18), 2]]
    assert read(saved(tmp_path, ["A2:A3"], flow=rows))[0] == [(1.25, "Q", 1), (1.75, "Q", 2)]


def test_a_sheet_with_no_header(tmp_path):
    path = saved(tmp_path, flow=[ROWS[1], [*ROWS[2], 7]])
    assert read(path, headings=("date", "Q", "")) == (FLOWS, [])


def test_a_formula_gives_its_saved_result_or_is_refused(tmp_path):
    rows = [*ROWS[:2], [ROWS[2][0], "=1+1"]]
    assert read(saved(tmp_path, edit=(b"<v></v>", b"<v>2</v>"), flow=rows)) == (FLOWS, [])
    for result in (b"", b"<v></v>", b"<v>0</v>"):
        with pytest.raises(InputError, match="formula in B3 was never calculated"):
            read(saved(tmp_path, edit=(b"<v></v>", result), flow=rows))


def test_a_bad_cell_is_named_by_its_row(tmp_path):
    with pytest.raises(InputError, match=r"q\.xlsx, line 5: time is 'error #REF!'"):
        read(saved(tmp_path, flow=[[], *ROWS, ["#REF!", 3]]))


@pytest.mark.parametrize(
    ("limit", "words"), [("LARGEST_BYTES", "unpacks"), ("MOST_CELLS", "cells")]
)
def test_a_large_workbook_is_refused(tmp_path, monkeypatch, limit, words):
    monkeypatch.setattr(workbook, limit, 5)
    with pytest.raises(InputError, match=f"{words}.*as CSV"):
        read(saved(tmp_path, flow=ROWS))


def test_other_files_get_their_cure(tmp_path):
    path = saved(tmp_path, edit=(b"</sheetData>", b""), flow=ROWS)
    with pytest.raises(InputError, match="damaged"):
        read(path)
    for name, words in (("content.xml", r"\.ods\. Save it as \.xlsx"), ("q.csv", "Unpack it")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "")
        with pytest.raises(InputError, match=words):
            read(path)
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(500))
    with pytest.raises(InputError, match=r"old \.xls"):
        read(path)
