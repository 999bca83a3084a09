"""Quality columns and placeholders.

Two hours that read 0 give 0.080 t if they are used, and 0.120 t if they are substituted.
"""

import pytest

from central.hours.from_file import load_hours
from central.plant.file import load_plant
from tests.drivers.tables.commands import SHEETS, hours, table_warnings


def marked(heading, good, bad):
    return hours(f"n2o,stack_flow,{heading}", [f"200,100000,{good}"] * 4 + [f"0,100000,{bad}"] * 2)


def test_bad_hours_are_substituted(desk):
    (year,) = desk.calc(SHEETS / "status-column.csv")["years"]
    assert (year["n2o_t"], year["substituted_hours"]) == (0.120, 2)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("n2o_status", "OK", "Calibration"),
        ("n2o_status", "", "$RT_OFF$"),
        ("N2O Quality", "192", "0"),
        ("N2O Quality", "216", "24"),
        ("Status N2O", "192", "68"),
        ("N2O.Quality", "0x00000000", "0x80310000"),
        ("N2O quality", "Good; non-specific", "Bad_CommunicationError"),
        ("N2O quality", "192 (Good)", "64 (Uncertain)"),
        ("n2o_valid", "1", "0"),
        ("N2O Questionable", "FALSE", "TRUE"),
        ("N2O Güte", "gültig", "Störung"),
        ("N2O Kennung", "i.O.", "Wartung"),
        ("N2O状态", "正常", "校准"),
        ("N2O数据标记", "N", "D"),
        ("Analyser status", "Measuring", "Zero check"),
        ("n2o_quality", "maintenance_required", "timeout"),
    ],
)
def test_words_and_codes(desk, heading, good, bad):
    result = desk.calc(marked(heading, good, bad))
    assert (result["years"][0]["n2o_t"], result["years"][0]["substituted_hours"], table_warnings(result)) == (
        0.120,
        2,
        "",
    )


def test_plain_status_columns_each_apply_to_the_column_before(desk):
    cells = ["200,Good,100000,Good"] * 4 + ["0,Bad,100000,Good"] * 2
    assert desk.tonnes(hours("n2o,Status,stack_flow,Status", cells)) == 0.120


@pytest.mark.parametrize(
    ("heading", "row"), [("n2o,flow,Status,No", "{0},{1},{2},7"), ("No,Mode,n2o,flow", "7,{2},{0},{1}")]
)
def test_one_status_before_or_after_the_values_applies_to_the_whole_row(desk, heading, row):
    rows = f"2025-03-13 10:00,{row.format(200, 5, 'OK')}\n2025-03-13 10:01,{row.format(0, 0, 'Wartung')}\n"
    (record,), _ = desk.replay(f"time,{heading}\n{rows}")
    assert [(c["mean"], c["excluded"]["maintenance"]) for c in record["channels"].values()] == [
        (200, 1),
        (5, 1),
    ]


@pytest.mark.parametrize(("good", "bad"), [("0", "17"), ("1", "0"), ("A", "XQ")])
def test_an_unknown_code_is_warned_of_and_can_be_mapped(desk, good, bad):
    content = marked("n2o_status", good, bad)
    assert f'"{bad}"' in table_warnings(desk.calc(content))
    result = desk.calc(content, "--quality", f"{bad}=bad", "--quality", f"{good}=good")
    assert (result["years"][0]["n2o_t"], table_warnings(result)) == (0.120, "")


def test_a_status_of_no_column_is_warned_of(desk):
    assert 'column "Probe status": says "Fault"' in table_warnings(
        desk.calc(marked("Probe status", "OK", "Fault"))
    )
    assert 'says "Kalibrierung"' in table_warnings(desk.calc(marked("Bemerkung", "", "Kalibrierung")))


@pytest.mark.parametrize("cells", ["400,Over range", "400,超量程", "400,86", "Over Range,", "Überlauf,"])
def test_over_range_is_the_reason_for_the_missing_value(desk, cells):
    content = hours("stack_flow,n2o,n2o_quality", ["100000,200,192", f"100000,{cells}"])
    loaded = load_hours(desk.file(content), load_plant(desk.plant()), "eu-ets")
    assert loaded.missing_reasons["n2o"].tolist() == ["", "over_range"]
    assert loaded.flagged("over_range", "n2o").tolist() == [False, True]
    assert not cells.startswith("400") or loaded.at_least["n2o"][1] == 400


def test_a_placeholder_is_named_or_else_missing(desk):
    assert "row 4" in table_warnings(desk.calc(SHEETS / "sentinel-9999.csv"))
    assert "--no-value 9999" in table_warnings(desk.calc(SHEETS / "sentinel-9999.csv"))
    assert desk.tonnes(SHEETS / "sentinel-9999.csv", "--no-value", 9999) == 0.120


@pytest.mark.parametrize("code", ["-9999", "32767", "-200"])
def test_replay_names_a_placeholder(desk, code):
    content = (SHEETS / "sentinel-replay.csv").read_text().replace("-9999", code)
    assert f"{code} is taken" in desk.replay(content)[1]
    (record,), messages = desk.replay(content, "--no-value", 1, "--no-value", code)
    assert (record["channels"]["n2o"]["mean"], record["channels"]["n2o"]["count"], code in messages) == (
        200,
        3,
        False,
    )


def test_a_placeholder_is_compared_before_its_unit_is_converted_and_may_be_a_word(desk):
    cells = ["200,100000"] * 4 + ["9999.0,100000", "OFF,100000"]
    assert desk.tonnes(hours("n2o (ppm),stack_flow", cells), "--no-value", 9999, "--no-value", "off") == 0.236


def test_a_flow_may_pass_through_a_usual_code(desk):
    assert table_warnings(desk.calc(hours(cells=["200,32700", "200,32767", "200,32800"]))) == ""


@pytest.mark.parametrize("option", [("--no-value", "1e999"), ("--quality", "1e999=good")])
def test_a_code_that_is_too_large_for_a_number_is_named(desk, option):
    assert '"1e999" is too large for a number' in desk.calc(hours(cells="9999,100000"), *option, expect=2)
