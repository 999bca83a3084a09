"""Hours made from a historian's export, at any step."""

import json

import pytest

from tests.central.collecting.senders import NOW, rows
from tests.central.imports.office import central, column
from tests.drivers.tables.commands import SHEETS

ON_CHANGE = "Tag,Time,Value,Quality\n" + "".join(
    f"{tag},2026-03-01 {clock},{value},{quality}\n"
    for tag, clock, value, quality in (
        ("n2o", "10:00", 100, 192),
        ("n2o", "10:45", 500, 192),
        ("n2o", "10:50", 200, 192),
        ("n2o", "12:20", 0, 24),
    )
)


def at_steps(seconds, hours=2):
    return [
        f"2026-03-01 {10 + second // 3600}:{second // 60 % 60:02}:{second % 60:02}"
        for second in range(0, 3600 * hours, seconds)
    ]


@pytest.mark.parametrize("seconds", [10, 60, 420, 1800])
@pytest.mark.parametrize("shape", ["time,n2o (ppm)\n|{},224\n", "Tag,Time,Value,Unit\n|N2O,{},224,ppm\n"])
def test_any_steady_step_makes_hours(office, seconds, shape):
    header, row = shape.split("|")
    office.send("hours", header + "".join(map(row.format, at_steps(seconds))))
    assert (office.hours().starts.tolist(), column(office.hours(), "n2o")) == ([NOW, NOW + 3600], [440, 440])


def test_a_mean_is_over_the_time_that_the_plant_ran(office):
    cells = ("100,4", "100,4", "400,4", "9,0")
    office.send(
        "hours",
        "time,n2o,ammonia_flow\n"
        + "".join(f"{t},{row}\n" for t, row in zip(at_steps(900, 1), cells, strict=True)),
    )
    assert [column(office.hours(), name) for name in ("n2o", "ammonia_flow", "operating")] == [
        [200],
        [4],
        [0.75],
    ]


def test_values_logged_on_change_are_held_on_request(office):
    assert "--hold-minutes" in office.send("hours", ON_CHANGE, expect=2)
    report = office.send("hours", ON_CHANGE, "--hold-minutes", 120)
    assert column(office.hours(), "n2o") == [150, 200]  # (45 × 100 + 5 × 500 + 10 × 200) / 60
    assert report["understood"][0]["columns"][0]["left_out"] == {"bad": 1, "hours under 80% covered": 3}


def test_a_value_is_held_no_longer_than_the_stated_age(office):
    office.send("hours", ON_CHANGE, "--hold-minutes", 45)
    assert column(office.hours(), "n2o") == [150]


def test_each_tag_is_stored_at_its_own_time(office):
    options = (
        "--column",
        "n2o=N2O ValueY",
        "--column",
        "stack_flow=Flow ValueY",
        "--time-column",
        "N2O Time",
    )
    office.send("hours", (SHEETS / "per-tag-times.csv").read_text(), *options)
    assert column(office.hours(), "stack_flow") == [None, None, 90_000, 100_000, 110_000, 120_000]
    assert column(office.hours(), "n2o") == [200] * 4 + [None] * 2


def test_a_stated_basis_is_stored(office):
    office.send("hours", "time,n2o [mg/Nm3 feucht],h2o\n2026-03-01 10:00,480,4\n")
    assert column(office.hours(), "n2o") == [500]


def test_a_placeholder_is_refused_until_it_is_named(office):
    text = (SHEETS / "sentinel-9999.csv").read_text()
    assert "--no-value 9999" in office.send("hours", text, expect=2)
    office.send("hours", text, "--no-value", 9999)
    assert column(office.hours(), "n2o") == [200, 200, None, 200, 200, 200]


@pytest.mark.slow
def test_several_files_and_sheets_with_their_measuring_system(office):
    place = ("--db", office.url, "--gateway", "plant1", "--system", "Stand-by FTIR")
    central(
        "import",
        "hours",
        SHEETS / "months.xlsx",
        SHEETS / "day1.csv",
        "--sheet",
        "Jan",
        "--sheet",
        "Feb",
        *place,
    )
    assert column(office.hours(), "n2o") == [200] * 18
    listed = json.loads(central("imports", "--db", office.url, "--json").stdout)
    assert [(entry["file"], entry["system"]) for entry in listed] == [
        ("months.xlsx", "Stand-by FTIR"),
        ("day1.csv", "Stand-by FTIR"),
    ]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Datum;von;bis;acid\n13.03.2026;22:00;06:00;80\n", ()),
        ("date,shift time,acid\n2026-03-13,22:00-06:00,80\n", ("--time-column", "shift time")),
        ("Shift ending,acid (kg)\n2026-03-14 06:00,80000\n", ("--period-hours", 8)),
        ("Tag,Time,Value\nacid,2026-03-13 22:00,80\nsteam,2026-03-13 22:00,5\n", ("--period-hours", 8)),
    ],
)
def test_a_shift_as_plants_write_it(office, text, options):
    office.send("production", text, *options)
    start_s = 1_773_439_200  # date -ud '2026-03-13 22:00' +%s
    assert rows(office.store, "SELECT start_s, end_s, value FROM imported_values") == [
        (start_s, start_s + 8 * 3600, 80)
    ]


def test_acid_of_a_stated_strength_is_not_pure(office):
    refusal = office.send("production", "time,Acid 60% (t)\n2026-03-13,80\n", "--period-hours", 8, expect=2)
    assert "acid of 60 %" in refusal
