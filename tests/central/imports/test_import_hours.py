import json
from datetime import datetime

import openpyxl
import pytest

from central.calculating.calculate import calculate
from central.hours.from_file import load_hours
from central.hours.from_store import load_stored_hours
from central.plant.example import write_example
from central.plant.file import load_plant
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, Sender, channel, deliver, rows
from tests.central.imports.office import Office, central, codes, column

HISTORY = "time,n2o (ppm),ammonia_flow (kg/h)\n2026-03-01 10:00,224,3500\n2026-03-01 11:00,,0\n"


def test_history_is_converted_and_keeps_its_origin(tmp_path, database_url):
    with CentralStore(database_url) as store:
        office = Office(tmp_path, database_url, store)
        assert office.send("hours", HISTORY, name="it's; --.csv")["new"] == 3
        hours = office.hours()
        assert rows(store, "SELECT file_row FROM imported_values WHERE name = 'n2o'") == [(2,)]
    assert hours.starts.tolist() == [NOW, NOW + 3600]
    assert (column(hours, "n2o"), column(hours, "ammonia_flow")) == ([440, None], [3.5, 0])
    assert column(hours, "operating") == [1, 0]
    assert hours.origins["n2o"].tolist() == ["it's; --.csv", ""]


@pytest.mark.slow
def test_a_workbook_is_read_through_the_plant_file_and_options(office):
    book = openpyxl.Workbook()
    for row in (
        ["Zeit", "TI-1", "PI-2", "amonia"],
        [datetime.fromisoformat("2026-03-01 11:00"), 1173.15, 4, 3],
    ):
        book.active.append(row)
    book.save(office.folder / "log.xlsx")
    plant_file = office.folder / "plant.toml"
    plant_file.write_text(
        '[plant]\nname = "P"\ntime_zone = "Europe/Berlin"\n[column.oxidation_temperature]\nname = "TI-1"\nunit = "K"'
    )
    options = (
        "--plant",
        plant_file,
        "--column",
        "oxidation_pressure=PI-2",
        "--unit",
        "oxidation_pressure=bar",
    )
    assert office.send("hours", None, *options, name="log.xlsx")["columns_not_read"] == ["amonia"]
    hours = office.hours()
    assert hours.starts.tolist() == [NOW]
    assert (column(hours, "oxidation_temperature"), column(hours, "oxidation_pressure")) == ([900], [400_000])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HISTORY + "2026-03-01 12:00,high,1\n", (), 'row 4, column "n2o (ppm)"'),
        (HISTORY + "2026-03-01 10:00,1,1\n", (), "rows 2 and 4 both cover 2026-03-01T10:00:00Z"),
        (HISTORY + "2026-03-01 11:15,1,1\n", (), "--period-minutes"),
        (HISTORY + "2026-03-01 12:07,1,1\n", (), "row 4: 2026-03-01T12:07:00Z is not the start"),
        (HISTORY + "2026-03-01 12:00,-9999,1\n", ("--period-minutes", 15), "fault code"),
        (HISTORY.replace("ppm", "furlongs"), (), 'unit "furlongs"'),
        (HISTORY, ("--unit", "n2o=mg/Nm3"), 'its unit is "ppm"'),
        (HISTORY, ("--column", "n20=x"), 'did you mean "n2o"'),
        (HISTORY, ("--column", "o2=Oxygen"), 'no column "Oxygen"'),
        (HISTORY, ("--period-minutes", 7), "does not divide an hour"),
        (HISTORY, ("--wet", "h2o"), "has no wet basis"),
        (
            "time,operating\n2026-03-01 10:00,100\n",
            (),
            'row 2, column "operating": 100 is not between 0 and 1',
        ),
        ("time,other\n2026-03-01 10:00,1\n", (), "no column with a name that central knows"),
    ],
)
def test_one_mistake_refuses_the_whole_file(office, text, options, message):
    assert message in office.send("hours", text, *options, expect=2)
    assert (
        rows(office.store, "SELECT * FROM imports")
        == rows(office.store, "SELECT * FROM imported_values")
        == []
    )


def test_an_import_fills_gaps_and_never_replaces_a_measured_value(office):
    sender = Sender()
    sender.hour(0)
    sender.hour(1, n2o=channel(600.0, count=10))
    sender.hour(2, flags=["no_samples"], n2o=channel(None, count=0))
    sender.hour(3, flags=["no_samples"], n2o=channel(None, count=0))
    text = "time,n2o,operating\n2026-03-01 10:00,1,0\n2026-03-01 11:00,2,\n2026-03-01 12:00,,0\n"
    office.send("hours", text)
    deliver(office.store, sender)  # after the import, which must make no difference
    hours = office.hours()
    assert (column(hours, "n2o"), column(hours, "operating")) == ([600, 2, None, None], [1, 1, 0, 1])
    assert hours.origins["n2o"].tolist() == ["gateway", "hours.csv", "", ""]
    assert hours.origins["operating"].tolist() == ["gateway", "gateway", "hours.csv", "gateway, assumed"]
    assert codes(hours) == ["import_fills_gap"] * 2 + ["import_not_used"] * 2


def test_a_second_import_changes_values_only_on_request_and_can_be_withdrawn(office):
    office.send("hours", HISTORY)
    assert office.send("hours", HISTORY)["number"] is None
    corrected = HISTORY.replace("224", "112") + "2026-03-01 12:00,56,1\n"
    refusal = office.send("hours", corrected, name="corrected.csv", expect=2)
    assert "row 2: n2o is 220, but row 2 of hours.csv (import 1) gave 440" in refusal
    report = office.send("hours", corrected, "--replace", name="corrected.csv")
    assert [report[key] for key in ("number", "new", "unchanged", "replacing")] == [2, 2, 2, 1]
    assert column(office.hours(), "n2o") == [220, None, 110]
    listed = json.loads(central("imports", "--db", office.url, "--withdraw", 2, "--json").stdout)
    assert [bool(entry["withdrawn"]) for entry in listed] == [False, True]
    assert column(office.hours(), "n2o") == [440, None]
    central("imports", "--db", office.url, "--withdraw", 2, expect=2)


def test_quarter_hours_are_joined_over_the_time_that_the_plant_ran(office):
    cells = {"10:00": "100,1", "10:15": "400,0.5", "10:30": "9,0", "10:45": "100,1", "11:00": "100,1"}
    text = "time,n2o,operating\n" + "".join(f"2026-03-01 {clock},{row}\n" for clock, row in cells.items())
    office.send("hours", text, "--period-minutes", 15)
    assert column(office.hours(), "n2o") == [160, None]  # (100 + 0.5 × 400 + 100) / 2.5
    assert column(office.hours(), "operating") == [0.625, 1]
    assert column(office.hours("am0051"), "n2o") == [160, 100]


def test_hours_at_half_past_stay_so_until_a_gateway_sets_the_grid(office):
    office.send(
        "hours", "time,n2o\n2026-03-01 10:00,100\n2026-03-01 11:00,300\n", "--timezone", "Asia/Kolkata"
    )
    assert office.hours().starts.tolist() == [NOW - 19_800, NOW - 16_200]
    deliver(office.store, Sender().hours(1))
    assert (column(office.hours(), "n2o"), codes(office.hours())) == (
        [None, 200, None, 600],
        ["hours_shifted"],
    )


def test_wet_history_is_dried(office):
    office.send("hours", "time,n2o,h2o\n2026-03-01 10:00,480,4\n", "--wet", "n2o")
    assert column(office.hours(), "n2o") == [500]


def test_an_export_is_read_back_by_the_same_plant_file(office):
    sender = Sender()
    sender.hour(
        0, flags=["maintenance"], **{"=AI": channel(224.0, "ppm"), "stack_flow": channel(9.0, "Nm3/h")}
    )
    deliver(office.store, sender)
    office.send("hours", "time,acid_production\n2026-03-01 10:00,14\n", name="=cmd().csv")
    plant_file = office.folder / "plant.toml"
    plant_file.write_text('[plant]\nname = "P"\n[column.n2o]\nname = "=AI"\nunit = "ppm"')
    command = (
        "export",
        "--db",
        office.url,
        "--gateway",
        "plant1",
        "--method",
        "am0034",
        "--plant",
        plant_file,
    )
    assert central(*command).stdout.startswith("time,'=AI (ppm),stack_flow,acid_production,operating,flags")
    row = json.loads(central(*command, "--json").stdout)
    assert (row["flags"], row["remarks"]) == ("maintenance", "acid_production: =cmd().csv")

    plant_file.write_text(
        '[plant]\nname = "P"\n[column.stack_flow]\nunit = "Nm3/h"\n[column.n2o]\nunit = "ppm"'
    )
    office.send("hours", "time,n2o\n2026-03-01 10:00,440\n")
    (office.folder / "out.csv").write_text(central(*command).stdout)
    hours = load_hours(office.folder / "out.csv", load_plant(plant_file), "am0034")
    assert [column(hours, name) for name in ("n2o", "stack_flow", "acid_production")] == [[440], [9], [14]]


@pytest.mark.slow
def test_imported_history_gives_the_result_that_its_file_gives(office):
    plant_file, hours_file = write_example(office.folder)
    header, *lines = hours_file.read_text().splitlines()
    office.send("hours", "\n".join([header, *lines[-1500:]]), "--plant", plant_file, name="part.csv")
    plant = load_plant(plant_file)
    from_file = calculate("eu-ets", plant, load_hours(office.folder / "part.csv", plant, "eu-ets"))
    from_store = calculate("eu-ets", plant, load_stored_hours(office.url, "plant1", plant, "eu-ets"))
    assert from_store.result.years == from_file.result.years
    assert from_store.result.years[0].n2o_t > 0
