"""Hours run from the shift sheets, invoices, and the details of gauze certificates."""

import json

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from central.hours.from_store import load_stored_hours
from central.plant.file import plant_from_table
from config.loader import settings_digest, settings_table
from config.site import GatewaySettings, Site
from tests.central.collecting.senders import Sender, at, channel, deliver, rows
from tests.central.hours.works import n2ogw
from tests.central.imports.office import codes, column

N2O, FLOW, ACID_T_PER_H = 1500 * 44 / 22.4, 45_000.0, 60_000 / 4320
RUNNING = (N2O, FLOW)
STOPS = {"zero": (0.0, 0.0), "air only": (0.0, FLOW), "blank": (None, None), "frozen": RUNNING, "off": None}


def measure(office, readings):
    """A gateway with no [operating] rule. Each hour is (N2O, flow), or None for no record."""
    sender, settings = Sender(), settings_table(Site(gateway=GatewaySettings(id="plant1", data_dir=".")))
    sender.event("settings", config=settings_digest(settings), settings=settings)
    for start, reading in enumerate(readings):
        if reading:
            n2o, flow = (
                channel(value, unit, count=0 if value is None else 1800)
                for value, unit in zip(reading, ("mg/Nm3", "Nm3/h"), strict=True)
            )
            sender.hour(start, config=settings_digest(settings), n2o=n2o, stack_flow=flow)
    deliver(office.store, sender)


def sheet(office, *hours_run, **options):
    lines = [f"{at(8 * n)},{hours * ACID_T_PER_H},{hours}" for n, hours in enumerate(hours_run)]
    return office.send(
        "production", "\n".join(["time,acid,operating_hours", *lines]), "--period-hours", 8, **options
    )


@pytest.mark.parametrize("stop", STOPS)
def test_two_stops_of_six_hours_leave_36_hours_and_the_documents_factor(office, stop):
    measure(office, [RUNNING] * 9 + [STOPS[stop]] * 6 + [RUNNING] * 14 + [STOPS[stop]] * 6 + [RUNNING] * 13)
    sheet(office, 8, 2, 8, 5, 5, 8)
    baseline = {"name": "B1", "role": "baseline", "start": at(0), "end": at(48)}
    plant = plant_from_table(
        {
            "plant": {"name": "Jinan", "gwp": 310, "design_capacity_t": 127_750},
            "am0034": {"edition": "2", "uncertainty_percent": 2},
            "campaign": [baseline],
        }
    )
    hours = load_stored_hours(office.url, "plant1", plant, "am0034")
    result = calculate("am0034", plant, hours).result.baseline
    assert (result.measurement.operating_hours, result.ef) == approx((36, 0.0093555))
    assert codes(hours) == ["hours_run_doubted"] * (stop == "frozen")


@pytest.mark.parametrize(("method", "share"), [("am0034", 0.5), ("eu-ets", 1)])
def test_a_stop_is_deducted_from_a_mean_that_includes_it_only_under_am0034(office, method, share):
    measure(office, [RUNNING] * 10 + [(N2O / 2, FLOW / 2)] + [(0.0, 0.0)] * 5)
    sheet(office, 8, 2.5)
    hours = office.hours(method)
    assert column(hours, "operating")[8:] == [1, 1, share, 0, 0, 0, 0, 0]
    assert hours.flagged("includes_stop", "operating").any() == (method == "eu-ets")


def test_hours_that_the_sheet_adds_to_a_stop_are_a_warning(office):
    measure(office, [RUNNING] * 12 + [(0.0, 0.0)] * 4)
    sheet(office, 8, 7)
    (warning,) = office.hours().findings
    assert (warning.code, "3.0 h of operation" in warning.message) == ("hours_run_doubted", True)


@pytest.mark.parametrize(
    ("readings", "stated_h", "problem"),
    [
        ([RUNNING] * 8, 7.5, "stops of 2.0 h"),
        ([(N2O / 5, FLOW)] * 8, 4, "stops of 16.0 h"),  # a new catalyst, with no whole shift to compare with
        ([RUNNING] * 7 + [(N2O / 2, FLOW / 2)], 8, "1.8 h of operation"),
        ([RUNNING] * 7 + [(N2O / 2, FLOW / 2)], 7.5, None),
        ([RUNNING] * 7 + [(N2O, FLOW * 0.6)], 8, None),  # part load
    ],
)
def test_small_differences_from_the_instruments_add_up(office, readings, stated_h, problem):
    measure(office, [RUNNING] * 48 + readings * 4)
    sheet(office, *[8] * 6, *[stated_h] * 4)
    messages = [finding.message for finding in office.hours("am0034").findings]
    assert [problem in message for message in messages] == [True] * bool(problem)


@pytest.mark.parametrize("cells", [("8", "2", "8"), ("8:00", "2:00", "8:00")])
def test_hours_run_beside_a_date_are_not_its_time_of_day(office, cells):
    lines = [f"2026-10-24,{shift},100,{cell}" for shift, cell in zip("ABC", cells, strict=True)]
    text = "\n".join(["date,shift,acid,operating_hours", *lines])
    office.send("production", text, "--shifts", "A=06:00,B=14:00,C=22:00", "--timezone", "CET")
    query = "SELECT value FROM imported_values WHERE name = 'operating_hours' ORDER BY start_s"
    assert rows(office.store, query) == [(8,), (2,), (9,)]  # the clocks go back in the night


def test_hours_run_without_production_are_named(office):
    text = f"time,acid,operating_hours\n{at(0)},0,1\n{at(8)},0,8\n"
    [report] = office.send("production", text, "--period-hours", 8)["understood"]
    assert 'row 3, column "operating_hours": states hours run with no production' in report["warnings"][0]


def test_a_measured_share_comes_before_the_sheet(office):
    deliver(office.store, Sender().hours(8))
    sheet(office, 3)
    hours = office.hours()
    assert (column(hours, "operating"), codes(hours)) == ([1] * 8, ["hours_run_differ"])


def test_shift_sheets_alone_give_a_historical_campaigns_hours_and_acid(office):
    sheet(office, 8, 4)
    hours = office.hours("am0034")
    assert (column(hours, "operating"), codes(hours)) == ([1] * 8 + [0.5] * 8, [])
    assert column(hours, "acid_production") == approx([ACID_T_PER_H] * 16)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [("Operating hours (h)", "7.5"), ("operating_hours [min]", "450"), ("operating_hours", "7:30")],
)
def test_hours_run_as_people_write_them(office, heading, cell):
    office.send("production", f"time,{heading}\n2026-03-01 10:00,{cell}\n", "--period-hours", 8)
    assert rows(office.store, "SELECT name, value FROM imported_values") == [("operating_hours", 7.5)]


def test_more_hours_than_the_shift_has_are_refused_unless_the_clocks_changed(office):
    assert "row 2" in sheet(office, 8.5, expect=2)
    office.send(
        "production", "time,operating_hours\n2026-03-28 22:00,8\n", "--period-hours", 8, "--timezone", "CET"
    )
    assert rows(office.store, "SELECT value FROM imported_values") == [(7,)]


def invoiced(office, text, *options):
    days = "".join(
        f"2026-{month:02}-{day:02},100,24\n"
        for month, last in ((2, 28), (3, 31))
        for day in range(1, last + 1)
    )
    office.send("production", "time,acid,operating_hours\n" + days, "--period-hours", 24)
    office.send("invoices", text, *options)
    (office.folder / "plant.toml").write_text('[plant]\nname = "1"\n[eu_ets]\nflow = "stack"\n')
    source = "--plant", office.folder / "plant.toml", "--db", office.url, "--gateway", "plant1"
    result = json.loads(n2ogw("calc", "eu-ets", *source, "--json").stdout)
    months = [
        (month["month"], month["invoiced_t"], approx(month["produced_t"])) for month in result["invoices"]
    ]
    return months, [
        finding["severity"] for finding in result["findings"] if finding["code"] == "invoices_differ"
    ]


@pytest.mark.parametrize(
    "text",
    [
        "month,acid\n2026-02,2800\n2026-03,3050\n",
        "time,acid (kg)\nFeb 2026,2800000\n03/2026,3050000\n",
        "month,acid,own_use,stock_change\n2026-02-01,800,2100,-100\n2026-03-01,,3050,\n",
        "time,solution,strength\n2026-02-03,2000,60\n2026-03-09,5000,61\n2026-02-03,3200,50\n",
    ],
)
def test_invoices_are_compared_with_production_by_month(office, text):
    assert invoiced(office, text) == ([("2026-02", 2800, 2800), ("2026-03", 3050, 3100)], [])


@pytest.mark.parametrize(("march_t", "severity"), [(3500, "note"), (3100, "warning")])
def test_a_year_that_differs_from_its_invoices_is_a_warning_and_a_month_a_note(office, march_t, severity):
    assert invoiced(office, f"month,acid\n2026-02,2400\n2026-03,{march_t}\n")[1] == [severity]


def test_monthly_totals_that_clash_with_shifts_are_pointed_to_invoices(office):
    sheet(office, 8)
    refusal = office.send(
        "production", "time,end,acid\n2026-03-01 00:00,2026-04-01 00:00,9000\n", name="b.csv", expect=2
    )
    assert "n2ogw central import invoices" in refusal


def test_a_certificate_keeps_wire_mesh_number_and_form(office):
    heading = "campaign,composition,wire_diameter_um,mesh_per_cm,count,form\n"
    office.send("gauzes", heading + 'B1,"Pt 93, Rh 7",76,32,7,flat\nP1,"Pt 93, Rh 7",,,,\n')
    gauzes = office.hours().gauzes
    assert (gauzes["B1"].construction(), gauzes["P1"].construction()) == (
        "76 µm wire, mesh 32 per cm, 7 gauzes, flat",
        "",
    )
    assert "differs" in office.send("gauzes", heading + 'B1,"Pt 93, Rh 7",60,32,7,flat\n', expect=2)
    assert "row 2" in office.send("gauzes", heading + 'P2,"Pt 93, Rh 7",0.076,32,7,flat\n', expect=2)
