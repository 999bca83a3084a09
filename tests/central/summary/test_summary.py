import csv
import io
import json
from datetime import UTC, datetime, timedelta

import openpyxl
import pytest
from click.testing import CliRunner

from central.store.database import CentralStore
from tests.central.collecting.senders import deliver
from tests.central.web.viewing import steady
from tools.cli import main

PLANT = '[plant]\nname = "=Works"\ntime_zone = "{}"\n[eu_ets]\nflow = "stack"\n'
RUNNING = "200,50000,10,1"  # 10 kg of N2O and 10 t of acid an hour


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def inputs(folder, first, rows, zone="UTC"):
    """A row of None has no record."""
    start = datetime.fromisoformat(first).replace(tzinfo=UTC)
    lines = [f"{(start + timedelta(hours=n)).isoformat()},{row}" for n, row in enumerate(rows) if row]
    (folder / "hours.csv").write_text("\n".join(["time,n2o,stack_flow,acid_production,operating", *lines]))
    (folder / "plant.toml").write_text(PLANT.format(zone))
    return ["--plant", folder / "plant.toml", "--hours", folder / "hours.csv"]


def periods(source, by="day"):
    return json.loads(run("summary", *source, "--by", by, "--json"))["periods"]


@pytest.mark.parametrize(
    ("zone", "first", "starts", "hours"),
    [
        (
            "Europe/Berlin",
            "2026-03-28T23:00",
            ["2026-03-29T00:00:00+01:00", "2026-03-30T00:00:00+02:00"],
            [23, 24],
        ),
        (
            "Europe/Berlin",
            "2026-10-24T22:00",
            ["2026-10-25T00:00:00+02:00", "2026-10-26T00:00:00+01:00"],
            [25, 22],
        ),
        (
            "Asia/Kolkata",
            "2026-03-01T00:00",
            ["2026-03-01T00:00:00+05:30", "2026-03-02T00:00:00+05:30"],
            [19, 24, 4],
        ),
        (
            "America/Santiago",
            "2026-09-05T04:00",
            ["2026-09-05T00:00:00-04:00", "2026-09-06T01:00:00-03:00"],
            [24, 23],
        ),
    ],
)
def test_days_follow_the_plants_clock(tmp_path, zone, first, starts, hours):
    days = periods(inputs(tmp_path, first, [RUNNING] * 47, zone))
    assert [day["start"] for day in days[:2]] == starts
    assert [day["operating_hours"] for day in days] == hours
    assert [day["n2o_t"] for day in days] == pytest.approx([count / 100 for count in hours])


@pytest.mark.slow
def test_stops_substitutes_and_gaps(tmp_path):
    rows = (
        [RUNNING] * 17
        + ["200,50000,10,0.5"]
        + [",50000,10,1"] * 6
        + [",,,0"] * 24
        + [None] * 42
        + [RUNNING] * 6
    )
    ran, stopped, broken = periods(inputs(tmp_path, "2026-03-01", rows))
    assert (ran["n2o_t"], ran["substituted_n2o_t"], ran["operating_hours"]) == pytest.approx(
        (0.235, 0.06, 23.5)
    )
    assert (ran["tco2e"], ran["kg_per_t_acid"]) == pytest.approx((0.235 * 265, 1))
    assert ran["availability"] == pytest.approx({"n2o": 17.5 / 23.5, "stack_flow": 1, "acid_production": 1})
    assert (stopped["n2o_t"], stopped["kg_per_t_acid"], stopped["availability"]["n2o"]) == (0, None, None)
    assert (broken["start"], broken["unaccounted_hours"]) == ("2026-03-04T00:00:00Z", 18)
    assert (broken["availability"]["n2o"], broken["year_to_date_n2o_t"]) == pytest.approx((0.25, 0.295))


def test_tonnes_that_cannot_be_given_are_not_zero(tmp_path):
    source = inputs(tmp_path, "2026-03-01", ["200,50000,,1"] * 24 + ["200,,,1"] * 24)
    assert [day["n2o_t"] for day in periods(source)] == [pytest.approx(0.24), None]
    assert "2026-03-02*    n/a" in run("summary", *source, "--by", "day")


def test_the_year_to_date_begins_anew_at_the_plants_new_year(tmp_path):
    source = inputs(tmp_path, "2025-12-31T20:00", [RUNNING] * 5, "Europe/Berlin")
    assert [month["year_to_date_n2o_t"] for month in periods(source, "month")] == pytest.approx([0.03, 0.02])
    assert [month["start"][:7] for month in periods([*source, "--year", 2026], "month")] == ["2026-01"]


@pytest.mark.slow
def test_days_and_months_add_up_to_the_annual_result(tmp_path):
    run("example", tmp_path)
    source = ["--plant", tmp_path / "plant.toml", "--hours", tmp_path / "hours.csv"]
    years = json.loads(run("calc", "eu-ets", *source, "--json"))["years"]
    assert len(years) > 1
    assert any(year["substituted_n2o_t"] for year in years)
    for by in ("day", "month"):
        results = json.loads(run("summary", *source, "--by", by, "--json"))
        for year, whole in zip(years, results["years"], strict=True):
            periods_of_year = [
                period for period in results["periods"] if period["start"].startswith(str(year["year"]))
            ]
            for key in ("n2o_t", "substituted_n2o_t", "operating_hours"):
                assert sum(period[key] for period in periods_of_year) == pytest.approx(year[key], abs=5e-4)
            assert whole["kg_per_t_acid"] == pytest.approx(year["kg_per_t_acid"])


def test_the_gateways_of_one_installation_are_added_up(tmp_path, database_url):
    with CentralStore(database_url) as store:
        deliver(store, steady(3, "north"), steady(2, "south", 3, first=1))
    (tmp_path / "plant.toml").write_text(PLANT.format("UTC"))
    [day] = periods(
        ["--plant", tmp_path / "plant.toml", "--db", database_url, "--gateway", "north", "--gateway", "south"]
    )
    assert day["n2o_t"] == pytest.approx(0.05)
    assert {"north: n2o", "south: n2o"} < set(day["availability"])


def test_a_plant_with_no_air_balance_gets_its_stack_flow_with_a_warning(tmp_path):
    with CentralStore(str(tmp_path / "central.db")) as store:
        deliver(store, steady(3))
    (tmp_path / "plant.toml").write_text('[plant]\nname = "Works"')
    source = ["--plant", tmp_path / "plant.toml", "--db", tmp_path / "central.db", "--gateway", "plant2"]
    assert periods(source)[0]["n2o_t"] == pytest.approx(0.03)
    assert "the measured stack flow is used" in run("summary", *source)


def test_table_csv_and_workbook_say_the_same(tmp_path):
    source = [*inputs(tmp_path, "2026-03-01", [RUNNING] * 47 + [",50000,10,1"]), "--by", "day"]
    table = run("summary", *source, "--xlsx", tmp_path / "days.xlsx").splitlines()
    assert table[4].split() == ["2026-03-02", "0.240", "64", "1.00", "24.0", "0.010", "95.8", "%", "n2o"]
    assert table[5].split()[:3] == ["Year", "2026", "0.480"]
    rows = list(csv.DictReader(io.StringIO(run("summary", *source, "--csv"))))
    assert [(row["day"], float(row["n2o_t"])) for row in rows] == [
        (f"2026-03-0{n}", pytest.approx(0.24)) for n in (1, 2)
    ]
    sheet = openpyxl.load_workbook(tmp_path / "days.xlsx")["Days"]
    assert (sheet["A1"].value[:6], sheet["A1"].data_type) == ("=Works", "s")
    assert [cell.value for cell in sheet[5][:2]] == ["2026-03-02", pytest.approx(0.24)]
