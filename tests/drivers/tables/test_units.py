"""Units and moisture basis, through `calc` and `replay`.

Six hours at 100,000 Nm3/h give 0.236 t at 200 ppm, and 0.120 t at 200 mg/Nm3.
"""

import io

import openpyxl
import pytest
from pytest import approx

from tests.drivers.tables.commands import SHEETS, hours

MAPPED = '[column.n2o]\nname = "N2O (ppm) dry"'
WET_FLOW = '[column.stack_flow]\nbasis = "wet"'


@pytest.mark.parametrize(
    ("name", "plant"),
    [
        ("unit-not-last.csv", MAPPED),
        ("unit-not-last.csv", ""),
        ("unit-row-dry.csv", ""),
        ("units-above.csv", ""),
    ],
)
def test_a_unit_anywhere_but_last(desk, name, plant):
    assert desk.tonnes(SHEETS / name, plant=plant) == 0.236


@pytest.mark.parametrize(
    "heading",
    [
        *(
            "N2O/ppm",
            "N2O ppmvd",
            "N2O_ppm_Avg",
            "ppm N2O",
            "[N2O]_ppm",
            "N2Oppm",
            "N2O ppmdv",
            "N2O parts per million",
            "[N2O]d_ppm",
            "N2Oconcentration_ppm",
            "N2O in ppm",
            "N2O (µmol mol-1)",
        ),
        *("N2O Konzentration [ppm tr.]", "N2O浓度（ppm，干基）", "N2O (ml/m³)", "N2O [vppm]"),
    ],
)
def test_spellings_of_ppm(desk, heading):
    assert desk.tonnes(hours(f"{heading},stack_flow")) == 0.236


@pytest.mark.parametrize(
    "content",
    [
        hours("n2o,Unit,stack_flow", "200,ppm,100000"),
        hours("n2o,stack_flow,Unit", "200,100000,ppm"),
        hours("n2o,stack_flow,n2o_unit", ["200,100000,ppm", "392.857,100000,mg/Nm3"] * 3),
        hours("n2o,Einheit,stack_flow,Einheit", "200,ppm,100,kNm³/h"),
        hours("n2o,Status,stack_flow,Status", "200,V ppm,100000,V Nm3/h"),
        hours("n2o,stack_flow,Eenheid", "200,100000,ppm"),
        hours("n2o,stack_flow,单位", "200,100000,ppm"),
        hours(above="Concentrations in ppm; flow in Nm3/h\n\n"),
        hours(above="Tag,XS-1,AI-101,FI-102\nUnit,-,ppm,Nm3/h\n"),
        hours(below="Einheit,1,ppm,m³/h i.N.\n"),
        hours(below=",1,ppm,Nm3/h\n"),
        hours(below=",,Stack,Stack\n,,ppm,Nm3/h\n,,Avg,Avg\n"),
    ],
)
def test_a_unit_in_a_column_a_row_or_a_title(desk, content):
    assert desk.tonnes(content) == 0.236


@pytest.mark.parametrize(
    "content",
    [
        hours("n2o,stack_flow,Unit", "200,100000,NA2"),
        hours(above="Measuring range in ppm: 0 to 400\n"),
        hours("N2O [mg/m³ i.N. tr.],stack_flow [m³/h i.N. tr.]"),
        hours("N2O实测浓度(毫克/标立方米),stack_flow 标干(万m3/h)", "200,10"),
        hours("n2o,stack_flow Tsd. m³(N)/h", "200,100"),
        hours(
            "n2o,stack_flow m3/h,stack_temperature,stack_pressure",
            "200,100000,120,1e5",
            below=",,,Normvolumenstrom,,\n",
        ),
        hours(cells="２００．０,100000"),
        hours("n2o_mg_nm3,stack_flow (1000 Nm3/d)", "200,2400"),
        hours("n2o,stack_flow (Sm3/h @ 15 °C)", "200,105491.5"),  # × 273.15 / 288.15
        hours("n2o,stack_flow scfm at 68°F", "200,63167.3"),  # × 1.69901 × 273.15 / 293.15
        hours("n2o,stack_flow,o2 (furlongs)", "200,100000,3"),
    ],
)
def test_what_comes_to_milligrams_and_normal_cubic_metres(desk, content):
    assert desk.tonnes(content) == 0.120


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (hours("N2O (mg/Nm3 wet),stack_flow,h2o", "200,100000,20"), 0.150),
        (hours("n2o,stack_flow Nm3/h feucht,h2o", "200,100000,20"), 0.096),
        (hours("n2o,stack_flow(湿基),h2o", "200,100000,20"), 0.096),
        (hours("n2o,stack_flow,h2o", "200,100000,20", below=",,dry,wet,\n"), 0.096),
        (hours("n2o,Basis,stack_flow,h2o", "200,wet,100000,20"), 0.150),
        (hours("n2o,Unit,Compensation,stack_flow,h2o", "200,mg/Nm3,wet,100000,20"), 0.150),
        (hours("n2o_wet,stack_flow_wet"), 0.120),
    ],
)
def test_a_stated_basis_reaches_the_calculation(desk, content, expected):
    assert desk.tonnes(content) == expected


@pytest.mark.parametrize(
    ("flow", "pressure", "more"),
    [
        ("Am3/h", "stack_pressure (hPa),x", ()),
        ("((m3/h))", "stack_pressure mbar abs,x", ()),
        ("Bm³/h", "stack_pressure (mbarg),Luftdruck [hPa]", ()),
        ("工况 m3/h", "stack_pressure (mbar ü),x", ("--atmosphere-hpa", 1000)),
    ],
)
def test_an_actual_flow_is_converted_with_its_temperature_and_pressure(desk, flow, pressure, more):
    reading = 1013.25 if pressure.endswith("x") and not more else 13.25
    content = hours(
        f"n2o,stack_flow {flow},stack_temperature/K,{pressure}", f"200,100000,546.3,{reading},1000"
    )
    assert desk.tonnes(content, *more) == 0.060


@pytest.mark.parametrize(
    ("content", "plant", "words"),
    [
        (SHEETS / "kg-h.csv", "", 'unit "kg/h" cannot be converted'),
        (SHEETS / "kg-h.csv", '[column.stack_flow]\nunit = "Nm3/h"', 'unit "kg/h"'),
        (hours("n2o,Flow scfm"), '[column.stack_flow]\nname = "Flow scfm"', "reference temperature"),
        (hours("n2o,stack_flow scfm"), '[column.stack_flow]\nunit = "Nm3/h"', "correct one of them"),
        (hours("n2o,Flow Am3/h"), '[column.stack_flow]\nname = "Flow Am3/h"', "at actual conditions"),
        (hours("n2o,Q_1((m3/h))"), '[column.stack_flow]\nname = "Q_1((m3/h))"', "normal or at actual"),
        (
            hours("n2o,stack_flow Am3/h,stack_temperature,stack_pressure barg", "200,1,20,0"),
            "",
            "gauge pressure",
        ),
        (hours("n2o (mg/m3),stack_flow"), "", "normal or at actual"),
        (hours("N2O (furlongs) dry,stack_flow"), "", 'unit "furlongs" is not understood'),
        (hours("N2O lb/MMBtu,stack_flow"), "", 'unit "lb/MMBtu"'),
        (hours("N2O in furlongs,stack_flow"), "", 'unit "furlongs"'),
        (hours("n2o,stack_flow Nm3/2h"), "", 'unit "Nm3/2h"'),
        (hours("N2O-N ppm,stack_flow"), '[column.n2o]\nname = "N2O-N ppm"', "as nitrogen"),
        (hours("N2O_mA,stack_flow"), "", 'unit "mA"'),
        (hours(below=",,Volts,Nm3/h\n"), "", 'unit "Volts"'),
        (hours("n2o,Unit,stack_flow", "200,furlongs,100000"), "", 'unit "furlongs"'),
        (hours("n2o,stack_flow,Unit", "200,100000,scfm"), "", 'unit "scfm"'),
        (hours("n2o (ppm),stack_flow", below=",,mg/Nm3,Nm3/h\n"), "", "two units"),
        (hours("N2O (ppm) x10,stack_flow"), "", "scaled"),
        (
            hours("N2O (mg/Nm3 @ 3% O2),stack_flow"),
            '[column.n2o]\nname = "N2O (mg/Nm3 @ 3% O2)"',
            "reference oxygen",
        ),
        (hours("N2O折算浓度,stack_flow"), '[column.n2o]\nname = "N2O折算浓度"', "reference oxygen"),
        (hours("n2o wet,stack_flow"), "", 'takes a column "h2o"'),
        (
            hours("n2o,stack_flow dry,h2o", "200,100000,8"),
            WET_FLOW,
            "is dry, but stack_flow is set to be wet",
        ),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(desk, content, plant, words):
    refusal = desk.calc(content, plant=plant, expect=2)
    assert words in refusal
    assert "did you mean" not in refusal and "kNm3/h" not in refusal


@pytest.mark.parametrize(("heading", "unit"), [("m3/h", "Nm3/h"), ("Sm3/h", "Nm3/h"), ("FI", "Nm3/h")])
def test_the_plant_file_settles_a_unit_that_is_unclear(desk, heading, unit):
    assert (
        desk.tonnes(hours(f"n2o,stack_flow ({heading})"), plant=f'[column.stack_flow]\nunit = "{unit}"')
        == 0.120
    )


@pytest.mark.parametrize("tag", ["PA_FLOW", "PA-101", "FT_H", "FT-1000 Nm3/h", "TR-101", "bar_2"])
def test_a_tag_is_not_a_unit(desk, tag):
    assert desk.tonnes(hours(f"n2o,{tag}"), plant=f'[column.stack_flow]\nname = "{tag}"') == 0.120


def test_per_cent_as_a_cell_format(desk):
    assert desk.tonnes(SHEETS / "percent-h2o.xlsx", plant=WET_FLOW) == 0.110


@pytest.mark.parametrize(
    ("stored", "shown"), [(0.08, "0%"), (8, '0.0"%"'), (8, "0.0\\%"), ("8 %", "General")]
)
def test_per_cent_formats_in_a_table_that_starts_further_in(desk, stored, shown):
    book = openpyxl.Workbook()
    book.active.append([])
    book.active.append([None, "time", "operating", "n2o", "stack_flow", "h2o"])
    for hour in range(6):
        book.active.append([None, f"2025-03-13 0{hour}:00", 1, 200, 100_000, stored])
        book.active.cell(hour + 3, 6).number_format = shown
        book.active.cell(hour + 3, 3).number_format = "0%"
    book.save(data := io.BytesIO())
    assert desk.tonnes(data.getvalue(), plant=WET_FLOW) == 0.110


def test_replay_converts_a_stated_unit_and_keeps_the_basis(desk):
    (record,), said = desk.replay("time,N2O (mg/Nm3) dry,Flow kNm3/h\n2025-03-13 10:00,440,45\n")
    assert [channel["mean"] for channel in record["channels"].values()] == approx([224, 45_000])
    assert record["channels"]["n2o"]["basis"] == "dry"
    assert 'n2o: "N2O (mg/Nm3) dry", mg/Nm3 (stated), dry (stated), converted to ppm' in said


@pytest.mark.parametrize(
    ("heading", "site", "words"),
    [
        ("n2o,flow (kg/h)", {}, 'unit "kg/h" cannot be converted to Nm3/h'),
        ("n2o (counts),flow", {}, "--unit n2o=UNIT"),
        ("n2o ppm wet,flow", {"n2o": 'basis = "dry"'}, "is wet, but n2o is set to be dry"),
    ],
)
def test_replay_refuses_what_it_cannot_convert(desk, heading, site, words):
    assert words in desk.replay(f"time,{heading}\n2025-03-13 10:00,1,1\n", expect=2, **site)[1]


def test_replay_accepts_a_unit_that_the_user_gives(desk):
    assert desk.means("time,n2o (counts)\n2025-03-13 10:00,5000\n", "--unit", "n2o=ppb") == {"13T10:00": 5}


@pytest.mark.parametrize(
    ("unit", "reading"), [("Nm3/d", 2_400_000), ("1000 m³/h i.N.", 100), ("万标方/小时", 10)]
)
def test_the_plant_file_takes_the_units_of_a_heading(desk, unit, reading):
    plant = f'[column.stack_flow]\nunit = "{unit}"\n[column.n2o]\nunit = "vpm"'
    assert desk.tonnes(hours(cells=f"200,{reading}"), plant=plant) == 0.236
