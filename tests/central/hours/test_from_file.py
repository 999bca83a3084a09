import numpy as np
import pytest
from pytest import approx

from central.hours.from_file import load_hours
from central.hours.values import Hours
from config.errors import InputError
from tests.central.plants import at, plant

HEADER = "time,operating,n2o,stack_flow\n"
ROW = "2009-01-01T{}Z,1,600,50000\n"


def load(tmp_path, text, general=(), purpose="eu-ets", **column):
    (tmp_path / "hours.csv").write_text(text)
    return load_hours(
        tmp_path / "hours.csv", plant(general, eu_ets={"flow": "stack"}, column=column), purpose
    )


def test_rows_are_sorted_and_an_empty_cell_is_missing(tmp_path):
    loaded = load(tmp_path, HEADER + "2009-01-01T05:00:00Z,1,,50000\n" + ROW.format("00:00:00"))
    assert loaded.starts.tolist() == [at(0).timestamp(), at(5).timestamp()]
    assert loaded.columns["n2o"] == approx([600, np.nan], nan_ok=True)


def test_names_and_units_come_from_the_plant_file_or_the_heading(tmp_path):
    text = "stamp,run,AI-101,stack_flow (kNm3/h)\n2009-01-01 06:00,50,224,45\n"
    mapping = {
        "time": {"name": "stamp"},
        "n2o": {"name": "AI-101", "unit": "ppm"},
        "operating": {"name": "run", "unit": "%"},
    }
    loaded = load(tmp_path, text, {"time_zone": "Asia/Kolkata"}, **mapping)
    assert {name: column[0] for name, column in loaded.columns.items()} == approx(
        {"n2o": 440, "stack_flow": 45_000, "operating": 0.5}
    )
    assert loaded.starts[0] == at(0.5).timestamp()


@pytest.mark.parametrize(
    ("text", "column", "said"),
    [
        (HEADER + ROW.format("01:00:00") * 2, {}, "rows 2 and 3 both give the hour 2009-01-01T01:00:00Z"),
        (
            HEADER + ROW.format("01:00:00") + ROW.format("01:30:00"),
            {},
            "row 3: 2009-01-01T01:30:00Z is not the start",
        ),
        (HEADER.replace("n2o", "n2o (lb/ft3)") + ROW.format("01:00:00"), {}, 'unit "lb/ft3"'),
        (
            HEADER.replace("n2o", "n2o (ppm)") + ROW.format("01:00:00"),
            {"n2o": {"unit": "mg/Nm3"}},
            "correct one of them",
        ),
        (
            HEADER + ROW.format("01:00:00").replace(",1,", ",60,"),
            {},
            'row 2, column "operating": 60 is not a share',
        ),
        (HEADER.replace("n2o", "nox") + ROW.format("01:00:00"), {}, 'no column "n2o"'),
        (HEADER.replace("operating", "x") + ROW.format("01:00:00"), {}, "nothing shows when the plant ran"),
        (HEADER + ROW.format("01:00:00"), {"ammonia_flow": {"name": "FI-1"}}, 'no column "FI-1"'),
        (HEADER + ROW.format("01:00:00"), {"stack_flow": {"basis": "wet"}}, 'no column "h2o"'),
    ],
)
def test_mistakes_are_refused_by_name(tmp_path, text, column, said):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, text, **column)
    assert said in str(refusal.value)


def test_am0051_needs_a_flow_or_what_equation_6_takes(tmp_path):
    text = "time,n2o,n2o_primary,acid_production,ammonia_flow,{}\n2009-01-01T00:00:00Z,500,3000,14,4,10\n"
    assert len(load(tmp_path, text.format("ammonia_air_ratio"), purpose="am0051")) == 1
    with pytest.raises(InputError, match='no column "reactor_gas_flow"'):
        load(tmp_path, text.format("other"), purpose="am0051")


def test_a_misspelt_optional_column_is_pointed_out(tmp_path):
    text = "time,operatng,n2o,stack_flow,ammonia_flow,remark\n2009-01-01T00:00:00Z,0.5,600,50000,4,fine\n"
    (finding,) = load(tmp_path, text).findings
    assert '"operatng" is not read. If it is operating' in finding.message


def test_hours_from_any_source_refuse_a_doubled_hour():
    with pytest.raises(InputError, match="1970-01-01T01:00:00Z is given twice"):
        Hours(np.array([0, 3600, 3600]), {})
