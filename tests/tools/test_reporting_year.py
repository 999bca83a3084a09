"""A carbon manager's year, by docs/central/reporting-year.md. The plant emits 0.03 t N2O an hour."""

import json
import shlex
import shutil
import zipfile

import pytest
from click.testing import CliRunner
from pytest import approx

from central.plant.example import write_example
from central.store.database import CentralStore
from tests.central.hours.works import n2ogw
from tests.central.web.viewing import client_of, text_of, traces_of
from tests.support.rig import Rig
from tests.tools.pack.audited import settings
from tests.tools.pack.packing import collect
from tools.cli import main

NEW_YEAR_S = 1_767_222_000  # 2026-01-01 00:00 in Berlin
DAY_S = 86_400
PLANT = """
[plant]
name = "Acid Works"
time_zone = "Europe/Berlin"
[column.stack_flow]
name = "flow"
[eu_ets]
flow = "stack"
required_tier = 2
report = { operator = "Acid Ltd", permit = "XX-123", memo = { transferred_n2o_t = 1.5 } }
[[regulation]]
start = 2026-01-01
limit_mg_nm3 = 500
"""


def n2o_at(seconds):
    """600 mg/Nm3, but above the range of 1,000 for one hour of 2 January."""
    return 1500.0 + seconds // 600 % 2 if 30 <= (seconds - NEW_YEAR_S) / 3600 < 31 else 600.0


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """Twelve days, with the analyser silent from 4 to 10 January. January 2025 is imported, at twice the level."""
    folder = tmp_path_factory.mktemp("year")
    text = settings(n2o="measuring_range = [0, 1000]")
    rig = Rig(folder / "card", text, "2025-12-31T23:00:00Z", n2o=n2o_at, flow=50_000.0).run(3 * DAY_S)
    rig.silent.add("analyser")
    rig.run(6 * DAY_S).silent.clear()
    collect(folder / "central.db", rig.run(3 * DAY_S + 1).stop())
    (folder / "plant.toml").write_text(PLANT)
    (folder / "central.toml").write_text('[plants]\nplant1 = "plant.toml"\n')
    rows = [f"2025-01-{day:02} {hour:02}:00,1200,50000,1" for day in range(1, 32) for hour in range(24)]
    (folder / "2025.csv").write_text("\n".join(["time,n2o,flow,operating", *rows]))
    n2ogw(
        "central",
        "import",
        "hours",
        folder / "2025.csv",
        "--gateway",
        "plant1",
        "-c",
        folder / "central.toml",
    )
    return folder


@pytest.fixture
def office(recorded, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(recorded, tmp_path / "office", ignore=shutil.ignore_patterns("card")))
    return tmp_path / "office"


def result_of(*words):
    return json.loads(n2ogw("calc", *words, "--json").stdout)


def open_warnings(result):
    return [finding for finding in result["findings"] if finding["severity"] == "warning"]


def to_paste(finding):
    return finding["action"].split("`")[-2]


def test_every_warning_is_answered_by_its_own_command_and_the_draft_becomes_final(office):
    warnings = open_warnings(result_of("eu-ets", "--year", 2026))
    assert {"cross_check", "notify_authority", "over_range", "no_qal3_checks", "provisional"} == {
        one["code"] for one in warnings
    }
    for count, finding in enumerate(warnings):
        assert (
            f"DRAFT, with {len(warnings) - count} open warning"
            in n2ogw("calc", "eu-ets", "--year", 2026).stdout
        )
        n2ogw(*shlex.split(to_paste(finding).replace("REASON", "<b>done</b>"))[1:])
    assert "DRAFT" not in n2ogw("calc", "eu-ets", "--year", 2026, "--html", "2026.html").stdout
    page = (office / "2026.html").read_text()
    assert "DRAFT" not in page and page.count("&lt;b&gt;done") >= 4
    n2ogw("pack", "eu-ets", "--year", 2026, "--output", "pack")
    n2ogw("central", "close", "eu-ets", "--gateway", "plant1", "--year", 2026)


def test_one_gap_is_one_row_in_local_time(office):
    lines = n2ogw("calc", "eu-ets", "--year", 2026).stdout.splitlines()
    [row] = [line for line in lines if "2026-01-04 00:00" in line]
    assert row.split()[:2] == ["open", "warning"] and "2026-01-10 0" in row and "N2O in the stack" in row


def test_the_report_has_the_order_that_an_authority_expects(office):
    n2ogw("calc", "eu-ets", "--year", 2026, "--html", "2026.html", "--xlsx", "2026.xlsx")
    page = (office / "2026.html").read_text().partition("<body>")[2]
    parts = (
        "DRAFT", "Acid Ltd", "XX-123", "2026-01-01 to 2026-12-31", "2018/2066", "Result", "Signature", "2. Verifier",
        "Tier applied", "8. Memo items", "1.500", "11. Data gaps", "Reconciliation", "Annex A: Findings",
    )  # fmt: skip
    positions = [page.index(part) for part in parts]
    assert positions == sorted(positions)
    assert "2025-12-31" not in page[: positions[-1]]
    with zipfile.ZipFile(office / "2026.xlsx") as workbook:
        sheets = [
            workbook.read(name) for name in workbook.namelist() if name.startswith("xl/worksheets/sheet")
        ]
    assert all(b'paperSize="9"' in sheet for sheet in sheets)


def test_the_morning_page(office):
    with CentralStore("central.db") as store:
        client = client_of(store, NEW_YEAR_S + 12 * DAY_S + 600, {"plant1": office / "plant.toml"})
        text = text_of(client.get("/gateway/plant1"))
        traces = traces_of(client.get("/gateway/plant1?from=2026-01-01&to=2026-01-05&with=flow"))
        history = traces_of(client.get("/gateway/plant1?from=2025-01-01&to=2025-01-05"))
    assert "N₂O yesterday 0.720 t" in text and "GWP 265" in text
    assert "on last year’s 17.280 t" in text  # twelve days at 0.06 t an hour
    year_t = result_of("eu-ets", "--year", 2026)["years"][0]["n2o_t"]
    assert float(text.partition("Forecast for 2026 ")[2].split()[0]) == approx(year_t * 365 / 12, abs=0.1)
    assert "Legal limit 500 mg/Nm3 Exceeded" in text and "Open warnings 4" in text
    assert traces["Above range, at least"]["y"] == [approx(1500, abs=1)]
    assert set(traces["Stack flow (right axis)"]["y"]) == {50_000}
    assert set(history["Imported"]["y"]) == {1200} and "Value used" not in history


def test_a_silent_gateway_does_not_look_healthy(office):
    with CentralStore("central.db") as store:
        client = client_of(store, NEW_YEAR_S + 15 * DAY_S, {"plant1": office / "plant.toml"})
        text, overview = text_of(client.get("/gateway/plant1")), text_of(client.get("/"))
    assert "N₂O yesterday No data" in text
    assert "Measured this month 39." in text and " 39." in overview  # just under 6 days of 15


def test_the_blank_plant_file_is_valid_and_says_what_it_lacks(office):
    (office / "plant.toml").unlink()
    n2ogw("plant", "init")
    output = n2ogw("plant", "check").stdout
    assert "lacks operator" in output and "needs air_primary, which plant1 does not have" in output
    assert CliRunner().invoke(main, ["plant", "init"]).exit_code == 2
    (office / "plant.toml").write_text(PLANT.replace("[column", "gwp = 310\n[column"))
    assert "the EU ETS prescribes 265" in n2ogw("plant", "check").stdout


@pytest.fixture
def example(tmp_path):
    plant_file, hours_file = write_example(tmp_path)
    return plant_file, ("--plant", plant_file, "--hours", hours_file)


def test_the_example_gives_a_later_year_the_gwp_of_that_year(example, tmp_path):
    (tmp_path / "2026.csv").write_text("time,operating,n2o,air_primary,o2\n2026-03-01T00:00Z,1,600,4e4,3\n")
    assert (
        result_of("eu-ets", "--plant", example[0], "--hours", tmp_path / "2026.csv")["years"][0]["gwp"] == 265
    )


@pytest.mark.parametrize("method", ["am0034", "am0051"])
def test_a_monitoring_report_is_about_its_period(example, tmp_path, method):
    plant_file, inputs = example
    project = "reference = 'R-7'\nex_ante_tco2e_per_year = 365\n"
    project += "crediting_period = { start = 2012-01-01, end = 2019-01-01 }"
    plant_file.write_text(f"{plant_file.read_text()}\n[project]\n{project}\n")
    result = result_of(
        method, *inputs, "--from", "2012-01-01", "--to", "2012-04-01", "--html", tmp_path / "r.html"
    )
    assert result["monitoring"]["ex_ante_tco2e"] == approx(91)
    assert not open_warnings(result)  # the long gap is in May
    page = (tmp_path / "r.html").read_text()
    for part in (
        "R-7",
        "2012-01-01 to 2018-12-31",
        "2012-01-01 to 2012-03-31",
        "Leakage",
        "Gauze temperature",
    ):
        assert part in page
    too_early = result_of(method, *inputs, "--from", "2011-12-01", "--to", "2012-04-01")
    assert too_early["findings"][0]["code"] == "outside_crediting_period"


def test_a_warning_about_files_is_answered_in_the_plant_file(example):
    plant_file, inputs = example
    warnings = open_warnings(result_of("eu-ets", *inputs, "--year", 2012))
    assert "notify_authority" in [finding["code"] for finding in warnings]
    plant_file.write_text("\n".join([plant_file.read_text(), *map(to_paste, warnings)]))
    assert not open_warnings(result_of("eu-ets", *inputs, "--year", 2012))


def test_an_answer_holds_only_for_its_own_year(example):
    plant_file, inputs = example
    plant_file.write_text(plant_file.read_text().replace("air_estimates_nm3_per_h", "# "))

    def absent_streams(year):
        return [
            one
            for one in open_warnings(result_of("eu-ets", *inputs, "--year", year))
            if "air_seal" in one["problem"]
        ]

    plant_file.write_text("\n".join([plant_file.read_text(), *map(to_paste, absent_streams(2011))]))
    assert (len(absent_streams(2011)), len(absent_streams(2012))) == (0, 1)


def test_the_answer_to_one_outage_does_not_cover_another_instruments(office):
    (office / "plant.toml").write_text(
        PLANT.replace("required_tier", "substitute_flow_nm3_per_h = 5e4\nrequired_tier")
    )

    def outages():
        return [
            one
            for one in open_warnings(result_of("eu-ets", "--year", 2026))
            if one["code"] == "notify_authority"
        ]

    n2ogw(*shlex.split(to_paste(outages()[0]))[1:])
    period = "--from", "2026-01-04T06:00", "--to", "2026-01-09T20:00"
    n2ogw(
        "central",
        "correct",
        "invalidate",
        "--gateway",
        "plant1",
        "--channel",
        "flow",
        *period,
        "--why",
        "blocked",
    )
    assert ["stack_flow" in outage["problem"] for outage in outages()] == [True]


def test_the_printed_command_names_the_store_that_was_calculated(office):
    assert "correct explain --db central.db --gateway" in n2ogw("calc", "eu-ets", "--db", "central.db").stdout


def test_an_open_fault_in_an_earlier_campaign_is_a_warning_because_it_moves_the_average(example):
    inputs, lines = example[1], []
    for line in inputs[3].read_text().splitlines():
        time, operating, n2o, *rest = line.split(",")
        if "2012-01-20" < time < "2012-02-20" and n2o:
            n2o = str(0.3 * float(n2o))
        lines.append(",".join([time, operating, n2o, *rest]))
    inputs[3].write_text("\n".join(lines))
    result = result_of("am0034", *inputs, "--from", "2012-10-01", "--to", "2013-01-01")
    assert [finding["code"] for finding in open_warnings(result)] == ["other_period_open"]
