"""Historians' exports, headers of two rows, footers, and several or packed files."""

import bz2
import gzip
import io
import json
import lzma
import math
import zipfile

import pytest

from config.loader import load_site
from tests.drivers.tables.commands import SHEETS, hours, n2ogw
from tests.support.rig import site_text, write_site
from tools.cli.replay import read_logged_file
from tools.cli.table_options import TableOptions
from tools.simulator.sources import LoggedFile

TAGS = {"n2o": 'column = "AT201_N2O"', "more": 'column = "FT101"'}
DAY_1, DAY_2 = (SHEETS / "day1.csv").read_bytes(), (SHEETS / "day2.csv").read_bytes()


def zipped(**members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return data.getvalue()


def both(records):
    return [tuple(channel["mean"] for channel in record["channels"].values()) for record in records]


def test_each_tag_is_a_column(desk):
    assert both(desk.replay(SHEETS / "long-format.csv", **TAGS)[0]) == [(200, 45_000)]


def test_the_value_column_of_several_tags_is_refused(desk):
    _, refusal = desk.replay(SHEETS / "long-format.csv", n2o='column = "Value"', expect=2)
    assert '"FT101", "AT201_N2O"' in refusal


def test_the_value_column_of_one_tag_is_read(desk):
    assert desk.means("Tag,Time,Value\nAI1,2025-03-13 10:00,200\n", n2o='column = "Value"') == {
        "13T10:00": 200
    }


@pytest.mark.parametrize(
    "content",
    [
        "时间,位号,数值,单位,质量\n{0},n2o,200000,ppb,好\n{0},flow,45,kNm3/h,好\n{1},n2o,0,ppb,坏\n",
        "Messstelle;Zeitstempel;Wert\nN2O_ppb;{0};200000\nN2O_ppb;{1};200000\nFlow [kNm³/h];{0};45,0\n",
        "hora,grandeza,leitura\n{0},n2o,200\n{0},flow,45000\n",
        "Name,DateTime,Min,Avg,Max,Description\nn2o,{0},1,200000,9,N2O in ppb\nflow,{0},1,45000,9,Stack (FT)\n",
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n"n2o";"{0}";200;1;45729416666,7\n'
        '"flow";"{0}";45000;1;45729416666,7\n"$RT_OFF$";"{1}";0;2;45729416666,8\n"n2o";"{1}";0;0;1\n"$RT_COUNT$";5;;;\n',
        "Timestamp,N2O,Timestamp,Flow\n{0},200,{1},45000\n{1},200,,\n",
        "Date,Time,N2O,Date,Time,Flow\n2025-03-13,10:00,200,2025-03-13,10:20,45000\n",
        "Zeit AI1,N2O,Zeit FI1,Flow\n{0},200,{1},45000\n",
        "N2O,,Flow,\n{0},200,{1},45000\n{1},200,,\n",
        ",N2O,,Flow\n{0},200,{1},45000\n{1},200,,\n",
        "N2O,,,Flow,,\nTime,Value,Status,Time,Value,Status\n{0},200,Good,{0},0,Bad\n{1},0,Bad,{1},45000,Good\n",
        "time,N2O,,Flow,\n,Value,Status,Value,Status\n{0},200,Good,0,Bad\n{1},0,Bad,45000,Good\n",
        "time,Stack,\n,N2O,Flow\n{0},200,45000\n",
    ],
)
def test_shapes_of_the_same_values(desk, content):
    assert both(desk.replay(content.format("2025-03-13 10:00:00", "2025-03-13 10:30:00"))[0]) == [
        (200, 45_000)
    ]


def test_rows_of_two_stacks_are_not_mixed(desk):
    content = "time,{},n2o\n2025-03-13 10:00,A,100\n2025-03-13 10:00,B,300\n"
    assert '"A", "B"' in desk.replay(content.format("Sensor"), expect=2)[1]
    assert "--tag-column" in desk.replay(content.format("Kamin"))[1]
    assert desk.means(content.format("Kamin"), "--tag-column", "Kamin", n2o='column = "B"') == {
        "13T10:00": 300
    }


@pytest.mark.parametrize("sensors", [("A", "B", "A"), ("", "x", "")])
def test_a_sensor_that_was_swapped_is_not_a_tag(desk, sensors):
    rows = (f"2025-03-13 10:0{minute},{sensor},200\n" for minute, sensor in enumerate(sensors))
    assert desk.means("time,Sensor,n2o\n" + "".join(rows)) == {"13T10:00": 200}


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("n2o,n2o_max,n2o_max_time,stack_flow", "200,210,2025-04-01 10:17,100000"),
        ("n2o,,stack_flow", "200,2025-04-01 10:00,100000"),
        ("name,value,n2o,stack_flow", "Smith,3,200,100000"),
        ("unit,n2o,stack_flow,state", "line1,200,100000,Running"),
    ],
)
def test_other_columns_make_no_historians_export(desk, heading, cells):
    assert desk.tonnes(hours(heading, cells)) == 0.120


def test_a_time_of_export_does_not_belong_to_a_tag(desk):
    content = "Sample time,n2o,Export time,flow\n2025-03-13 10:00,200,2025-03-20 08:00,45000\n"
    assert both(desk.replay(content, "--time-column", "Sample time")[0]) == [(200, 45_000)]


def test_the_simulator_serves_a_log_in_the_channels_units(desk):
    site = load_site(write_site(desk.folder, site_text()))
    content = "Tag,Time,Value\nN2O_ppb,2025-03-13 10:00,5000\nflow,2025-03-13 10:01,7\nN2O_ppb,2025-03-13 10:02,Bad\n"
    source = LoggedFile(read_logged_file(desk.file(content), site, TableOptions()), site, None)
    served = [source(name, site.channel[name]) for name in ("n2o", "flow") for _ in range(3)]
    assert served == pytest.approx([5, 5, math.nan, math.nan, 7, 7], nan_ok=True)


def test_each_tag_at_its_own_time(desk):
    records, _ = desk.replay(SHEETS / "per-tag-times.csv")
    assert both(records) == [
        (200, None),
        (200, None),
        (200, 90_000),
        (200, 100_000),
        (None, 110_000),
        (None, 120_000),
    ]


def test_held_values_make_valid_hours_weighted_by_time(desk):
    content = "time,n2o,flow\n2025-03-13 10:00,100,7\n2025-03-13 10:45,500,\n2025-03-13 13:00,Bad,\n"
    records, _ = desk.replay(content, "--hold-minutes", 105)
    assert both(records) == [(pytest.approx(200), 7), (500, 7), (500, None), (None, None)]
    assert [record["channels"]["n2o"]["count"] for record in records] == [1800, 1800, 900, 0]


def test_a_long_file_of_half_hours_goes_through_calc(desk):
    values = {"n2o": 200, "stack_flow": 100_000, "operating": 1}
    rows = (
        f"{tag},2025-03-13 0{n // 2}:{n % 2 * 3}0,{value}\n"
        for n in range(12)
        for tag, value in values.items()
    )
    assert desk.tonnes("Tag,Time,Value\n" + "".join(rows)) == 0.120


@pytest.mark.slow
def test_two_header_rows_are_refused_until_a_column_is_named(desk):
    assert '"N2O Inlet", "N2O Outlet"' in desk.calc(SHEETS / "merged-inlet-outlet.xlsx", expect=2)
    for name in ("N2O Outlet", "Outlet", "N2O / Outlet", "outlet n2o"):
        assert (
            desk.tonnes(SHEETS / "merged-inlet-outlet.xlsx", plant=f'[column.n2o]\nname = "{name}"') == 0.120
        )


def test_groups_above_the_names(desk):
    content = hours("n2o,stack_flow,n2o,o2", "2000,100000,200,3", above=",,Eintritt,,Austritt,\n")
    assert '"Eintritt n2o", "Austritt n2o"' in desk.calc(content, expect=2)
    assert desk.tonnes(content, plant='[column.n2o]\nname = "Austritt n2o"') == 0.120


@pytest.mark.slow
def test_files_and_sheets_are_joined(desk):
    assert desk.tonnes(SHEETS / "day1.csv", "--hours", SHEETS / "day2.csv") == 0.240
    assert desk.tonnes(SHEETS / "months.xlsx", "--sheet", "Jan", "--sheet", "Feb") == 0.240
    assert desk.tonnes(SHEETS / "months.xlsx", "--sheet", "*", "--hours", SHEETS / "day1.csv") == 0.360
    assert 'no sheet "Mar"' in desk.calc(SHEETS / "months.xlsx", "--sheet", "Jan", "--sheet", "Mar", expect=2)
    records, _ = desk.replay(SHEETS / "day2.csv", SHEETS / "day1.csv")
    assert (len(records), records[0]["start"]) == (30, "2025-03-13T00:00:00Z")


def test_files_may_divide_the_columns_and_overlap_where_they_agree(desk):
    flows = desk.file(hours("stack_flow (kNm3/h)", "100"), "flows.csv")
    assert desk.tonnes(hours("n2o", "200"), "--hours", flows, "--hours", SHEETS / "day1.csv") == 0.120
    assert "n2o is 200 at 2025-03-13T00:00:00Z, but 300" in desk.calc(
        hours("n2o", "300"), "--hours", SHEETS / "day1.csv", expect=2
    )
    assert "replay them apart" in desk.replay(hours("n2o", "300"), SHEETS / "day1.csv", expect=2)[1]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (SHEETS / "chinese-footer.csv", "2 of totals"),
        (hours() + "End\n", "1 in a footer from row 8"),
        (hours() + "End of report,,,\n", "1 in a footer"),
        (hours() + "\n(6 rows affected)\nPrinted 2025-03-14 by X\n", "2 in a footer"),
        (hours() + "Verfügbarkeit,100,100,100\n样本数,6,6,6\n", "2 in a footer"),
        (SHEETS / "signature-footer.txt", "4 in a footer from row 7"),
    ],
)
def test_footers_are_skipped_and_counted(desk, content, words):
    records, said = desk.replay(content)
    assert {record["channels"]["n2o"]["mean"] for record in records} == {200}
    assert words in said


@pytest.mark.parametrize(
    "row", ["End\n2025-03-13 06:00,1,2,3\n", "2025-03-1", "2025-03-13 06:00,1\n", "2O25-03-13 06:00,1,2,3\n"]
)
def test_a_broken_row_is_not_a_footer(desk, row):
    assert "row 8" in desk.calc(hours() + row, expect=2)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (gzip.compress(DAY_1), 0.120),
        (bz2.compress(DAY_1), 0.120),
        (lzma.compress(DAY_1), 0.120),
        (zipped(a_csv=DAY_1), 0.120),
        (zipped(a_csv=DAY_1, b_csv_gz=gzip.compress(DAY_2), readme_txt="Exported by the historian"), 0.240),
        (zipped(a_xlsx=(SHEETS / "percent-h2o.xlsx").read_bytes()), 0.120),
    ],
    ids=["gzip", "bzip2", "xz", "zip", "zip of several", "zip of a workbook"],
)
def test_packed_files(desk, content, expected):
    assert desk.tonnes(content) == expected


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped(a_csv=data)], ids=["gzip", "zip"])
def test_packed_files_keep_to_the_limits(desk, monkeypatch, pack):
    assert "damaged" in desk.calc(pack(DAY_1)[:-12], expect=2)
    monkeypatch.setattr("drivers.tables.content.MAX_FILE_BYTES", 1 << 20)
    assert "larger than 1 MiB when unpacked" in desk.calc(pack(DAY_1 * 6000), expect=2)


def test_inspect_shows_the_read_report_and_the_first_rows():
    (table,) = json.loads(n2ogw("inspect", SHEETS / "unit-not-last.csv", "--json", "--rows", 1).stdout)[
        "tables"
    ]
    n2o, flow, _ = table["columns"]
    assert [n2o[key] for key in ("heading", "unit", "unit_is", "basis", "basis_is")] == [
        "N2O (ppm) dry",
        "ppm",
        "stated",
        "dry",
        "stated",
    ]
    assert (flow["unit"], flow["unit_is"]) == ("Nm3/h", "assumed")
    assert table["first_rows"] == [
        {"time": "2025-03-13T00:00:00Z", "n2o": pytest.approx(392.857), "stack_flow": 100_000, "operating": 1}
    ]


@pytest.mark.parametrize("path", sorted(SHEETS.iterdir()), ids=lambda path: path.name)
def test_inspect_shows_every_kind_of_file(path):
    assert f"Read {path.name}" in n2ogw("inspect", path).stdout


@pytest.mark.parametrize(
    "words",
    [
        "calc eu-ets --plant a.toml --plant b.toml --hours h.csv",
        "replay log.csv -c a.toml --config=b.toml",
        "central import hours h.csv --gateway a --gateway b",
        "qal3 evaluate log.csv --s-ams 1 --s-ams 2",
    ],
)
def test_no_repeated_option_is_dropped_in_silence(words):
    assert "is given 2 times" in n2ogw(*words.split(), expect=2).stderr
