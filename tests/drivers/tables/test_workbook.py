import io
import math
import zipfile
from datetime import date, datetime, time

import openpyxl
import pytest

from config.errors import InputError

TEN_O_CLOCK = 1_773_396_000  # date -ud '2026-03-13 10:00' +%s
HOURS = [["time", "n2o"], [datetime.fromisoformat("2026-03-13 10:00"), 1.234]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def test_a_table_under_titles_keeps_the_sheets_row_numbers(read):
    rows = [
        [],
        [None, "Stack report"],
        [None, "Date", "Time", "N2O", "note"],
        [None, None, None, "ppm"],
        [None, date(2026, 3, 13), time(10), 1.234, 'a "b"\nc'],
        [],
        [None, date(2026, 3, 13), time(11), "#N/A", 7],
        [None, "Total", None, 1.234],
    ]
    table = read(workbook(Data=rows))
    assert (table.columns, table.units) == (["Date", "Time", "N2O", "note"], {"N2O": "ppm"})
    assert list(table.row_numbers) == [5, 7]
    assert table.times() == [TEN_O_CLOCK, TEN_O_CLOCK + 3600]
    assert table.numbers("n2o")[0] == 1.234 and math.isnan(table.numbers("n2o")[1])
    assert table.texts("note") == ['a "b" c', "7"]


@pytest.mark.slow
def test_stored_numbers_neither_need_nor_settle_a_decimal_mark(read):
    data = workbook(Data=[["x"], [1.234], [2.5], ["1,234"]])
    assert read(data, decimal=",").numbers("x") == [1.234, 2.5, 1.234]
    with pytest.raises(InputError, match=r'sheet "Data": row 4, column "x".*--decimal'):
        read(data).numbers("x")


def test_notes_and_empty_sheets_are_skipped(read):
    data = workbook(Notes=[["Read me"], ["Exported", date(2026, 3, 14)]], Empty=[], Data=HOURS)
    assert read(data).times() == [TEN_O_CLOCK]


@pytest.mark.slow
def test_two_tables_need_the_sheet_option(read):
    data = workbook(North=HOURS, South=[["time", "n2o", "o2"], ["2026-03-13 10:00", 5, 3]])
    with pytest.raises(InputError, match='"North", "South" with --sheet'):
        read(data, ["n2o", "o2"])
    assert read(data, sheet="south").numbers("n2o") == [5]
    with pytest.raises(InputError, match=r'no sheet "Sout".*did you mean "South"'):
        read(data, sheet="Sout")


def test_a_formula_without_a_result_is_not_a_silent_gap(read):
    with pytest.raises(InputError, match="formulas without results"):
        read(workbook(Data=[["a", "b"], [1, "=A2*2"]]))


def test_a_damaged_workbook_is_refused(read):
    other_archive = io.BytesIO()
    with zipfile.ZipFile(other_archive, "w") as archive:
        archive.writestr("readme.txt", "no sheets here")
    for data in (workbook(Data=HOURS)[:-200], other_archive.getvalue(), b"\xd0\xcf\x11\xe0" + bytes(600)):
        with pytest.raises(InputError, match="is damaged"):
            read(data)


# Past calamine's own limit; within it but past the memory limit; within both.
@pytest.mark.slow
@pytest.mark.parametrize("place", ["XFD1048576", "CA1048576", "K1000000"])
def test_a_stray_cell_far_away_does_not_end_the_process(read, place):
    book = openpyxl.Workbook()
    book.active["A1"] = "time"
    book.active[place] = 1
    file = io.BytesIO()
    book.save(file)
    with pytest.raises(InputError, match="more than 10,000,000 cells"):
        read(file.getvalue())


def test_a_workbook_that_unpacks_too_far_is_refused(read, monkeypatch):
    monkeypatch.setattr("drivers.tables.workbook.MAX_WORKBOOK_UNPACKED_BYTES", 1 << 20)
    file = io.BytesIO(workbook(Data=HOURS))
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet2.xml", bytes(2 << 20))
    with pytest.raises(InputError, match="unpacks to more than 1 MiB"):
        read(file.getvalue())
