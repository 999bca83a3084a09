"""Data on which two parts of central could disagree. The right values are calculated by hand."""

import random

import numpy as np
import pytest
from pytest import approx

from central.alarms.from_hours import stored_episodes
from central.alarms.settings import AlarmSettings
from central.calculating.calculate import calculate
from central.hours.from_file import load_hours
from central.hours.from_store import load_stored_hours
from central.summary.plants import PlantFiles
from central.summary.stored import stored_gateway
from config.times import iso_utc
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver
from tests.central.hours.works import during, n2ogw, site
from tests.central.one_answer.routes import PLANT, START_S, UNITS, imported, run_json, write_table
from tests.central.plants import NAN, hours, only, plant, rows
from tests.central.web.viewing import client_of, text_of

RUNNING = {"n2o": 1000.0, "stack_flow": 50_000.0, "ammonia_flow": 4.0, "acid_production": 14.0}  # 0.05 t/h


def run(records, **settings):
    return calculate("eu-ets", plant(eu_ets={"flow": "stack"} | settings), hours(records))


def source_by(route, folder, columns):
    tables = [{name: values} for name, values in columns.items()] if "tag" in route else [columns]
    files = [write_table(folder / f"{n}.csv", 60, table) for n, table in enumerate(tables)]
    return ("--hours", *files) if route == "file" else imported(folder / "central.db", *files)


def minutes_with_a_trip(idle_t_per_h):
    running = (np.arange(1440) < 750) | (np.arange(1440) >= 930)
    return {name: np.where(running, value, 0.0) for name, value in RUNNING.items()} | {
        "ammonia_flow": np.where(running, 4.0, idle_t_per_h)
    }


@pytest.mark.parametrize(("idle", "stated"), [(0.003, 0.2), (0.15, 0.2), (0.6, 0.8), (0.1, None)])
@pytest.mark.parametrize("route", ["file", "import", "an import for each tag"])
def test_a_trip_within_an_hour_loses_no_tonnes(tmp_path, route, idle, stated):
    text = PLANT.replace("idle_ammonia_t_per_h = 0.2", f"idle_ammonia_t_per_h = {stated}" if stated else "")
    (tmp_path / "plant.toml").write_text(text)
    source = source_by(route, tmp_path, minutes_with_a_trip(idle))
    years = run_json("calc", "eu-ets", "--plant", tmp_path / "plant.toml", *source)["years"]
    assert (years[0]["n2o_t"], years[0]["operating_hours"]) == (1.05, 21)


@pytest.mark.parametrize("route", ["file", "import", "an import for each tag"])
def test_a_meter_that_drops_out_for_minutes_loses_no_tonnes(tmp_path, route):
    (tmp_path / "plant.toml").write_text(PLANT)
    columns = {name: np.full(720, value) for name, value in RUNNING.items()}
    columns["ammonia_flow"][370:400] = 0
    source = source_by(route, tmp_path, columns)
    result = run_json("calc", "eu-ets", "--plant", tmp_path / "plant.toml", *source)
    assert (result["years"][0]["n2o_t"], result["years"][0]["operating_hours"]) == (0.6, 12)
    assert [f["start"] for f in result["findings"] if f["code"] == "stop_overruled"] == [
        iso_utc(START_S + 6 * 3600)
    ]


@pytest.mark.parametrize("route", ["file", "import"])
def test_ten_minutes_of_n2o_make_an_hour_under_am0051_alone(tmp_path, route):
    columns = {name: np.full(120, value) for name, value in RUNNING.items()}
    columns["n2o"][10:60] = NAN
    columns |= {"n2o_primary": np.full(120, 3000.0), "reactor_gas_flow": np.full(120, 52_000.0)}
    file, described = write_table(tmp_path / "minutes.csv", 60, columns), plant(eu_ets={"flow": "stack"})
    imported(tmp_path / "central.db", file)

    def first_hour(method):
        if route == "file":
            return load_hours(file, described, method).columns["n2o"][0]
        return load_stored_hours(str(tmp_path / "central.db"), "plant1", described, method).columns["n2o"][0]

    assert (first_hour("am0051"), first_hour("eu-ets")) == approx((1000, NAN), nan_ok=True)


@pytest.mark.parametrize("ammonia", [0, 0.003, 0.15, -0.2])
def test_an_idle_ammonia_meter_gives_no_substitute_flow(ammonia):
    records = rows(6, RUNNING, operating=1) + rows(
        1, RUNNING, operating=1, stack_flow=NAN, ammonia_flow=ammonia
    )
    assert run(records, substitute_flow_nm3_per_h=55_000).hourly.flow_nm3_per_h[-1] == 55_000


@pytest.mark.parametrize("load", [0.35, 0.4, 0.5, 0.8])
@pytest.mark.parametrize("dead_hours", [2, 12])
def test_a_dead_meter_at_part_load_stops_nothing(load, dead_hours):
    dead = RUNNING | {"stack_flow": 50_000 * load, "acid_production": 14 * load, "ammonia_flow": 0}
    calculation = run(rows(24, RUNNING) + rows(dead_hours, dead) + rows(2, RUNNING))
    assert calculation.tonnes.totals().n2o_t == approx(0.05 * (26 + load * dead_hours))
    assert only(calculation.result, "stop_overruled").hours == dead_hours


def test_a_stop_that_counts_is_never_said_to_have_been_overruled():
    both_dead = RUNNING | {"ammonia_flow": 0, "acid_production": 0}
    result = run(rows(12, RUNNING) + rows(12, both_dead)).result
    about_operation = [f.code for f in result.findings if f.instrument == "operating"]
    assert (result.years[0].operating_hours, about_operation) == (12, ["stop_doubted"])


def test_a_gateway_with_no_rule_stops_where_an_hours_file_does(works):
    stop = {
        "n2o_ppm": during(2, 5, 0, 100),
        "ammonia_flow": during(2, 5, 0, 4),
        "acid_production": during(2, 5, 0, 14),
    }
    works.build(site().replace('[operating]\nchannel = "ammonia_flow"\nabove = 0.5', ""), **stop).run(
        6
    ).collect()
    assert works.calc()["years"][0]["operating_hours"] == 3


def test_production_goes_to_the_hours_whose_stop_was_overruled(works):
    text = site().replace("[channel.acid_production]", "[channel.spare]")
    works.build(text, ammonia_flow=during(4, 8, 0, 4), spare=0.0).run(12).collect()
    works.office.send("production", f"time,acid\n{at(0)},56\n{at(4)},56\n{at(8)},56\n", "--period-hours", 4)
    result = works.calc()
    assert (result["years"][0]["acid_t"], result["years"][0]["operating_hours"]) == approx((168, 12))
    assert "production_while_stopped" not in {finding["code"] for finding in result["findings"]}


@pytest.mark.parametrize(
    "name",
    ["april.csv", "april_uncalibrated.csv", "gateway, calibrated", "correction 1", "a, spread", "n2o: x; y"],
)
def test_the_name_of_a_file_changes_nothing(office, name):
    (office.folder / "plant.toml").write_text(PLANT)
    source = "--plant", office.folder / "plant.toml", "--db", office.url, "--gateway", "plant1"
    deliver(office.store, noisy(Sender(), range(200), stack_flow=lambda hour: None if hour >= 100 else 1))
    flows = "".join(f"{at(hour)},{37_500 + hour % 7 * 50}\n" for hour in range(100, 200))
    office.send("hours", f"time,stack_flow\n{flows}", "--system", "pitot", name=name)
    from_store = run_json("calc", "eu-ets", *source)
    (office.folder / "export.csv").write_text(
        n2ogw("central", "export", *source, "--method", "eu-ets").stdout
    )
    read_back = run_json("calc", "eu-ets", *source[:2], "--hours", office.folder / "export.csv")
    for result in (from_store, read_back):
        assert [(f["instrument"], f["hours"]) for f in result["findings"] if f["code"] == "cross_check"] == [
            ("stack_flow", 100)
        ]
        assert result["years"][0]["substituted_hours"] == 100


def noisy(sender, hour_numbers, operating=lambda hour: 1.0, **factors):
    """Each factor is a function of the hour; None gives no samples."""
    noise = random.Random(len(sender.payloads))
    for hour in hour_numbers:
        channels = {}
        for name, value in RUNNING.items():
            factor = factors.get(name, lambda hour: 1)(hour)
            mean = None if factor is None or not operating(hour) else value * factor * noise.gauss(1, 0.005)
            channels[name] = channel(mean, UNITS[name], count=0 if mean is None else 1800)
        sender.hour(hour, operating=operating(hour), **channels)
    return sender


def lasting_alarms(office, hour):
    gateway = stored_gateway(office.store, PlantFiles({}), "plant1", NOW + 3600 * hour)
    episodes = stored_episodes(gateway, AlarmSettings().limits_of("plant1"), NOW + 3600 * hour)
    return [(e.key, e.start_s) for e in episodes if e.end_s is None and e.kind == "cross_check"]


def status_problems(office):
    [status] = run_json("central", "status", "--db", office.url, expect=1)["gateways"]
    return [problem for problem in status["problems"] if problem.startswith("n2o")]


@pytest.mark.slow
def test_a_fault_that_is_never_repaired_lasts_until_it_is_answered(office):
    deliver(office.store, noisy(Sender(), range(130 * 24), n2o=lambda hour: 0.5 if hour >= 240 else 1))
    assert lasting_alarms(office, 130 * 24) == [("cross_check:n2o", NOW + 240 * 3600)]
    assert [at(240) in problem for problem in status_problems(office)] == [True]
    period = "--from", at(240), "--to", at(200 * 24), "--why", "a better catalyst"
    n2ogw(
        "central",
        "correct",
        "explain",
        "--channel",
        "n2o",
        *period,
        "--db",
        office.url,
        "--gateway",
        "plant1",
    )
    assert (lasting_alarms(office, 130 * 24), status_problems(office)) == ([], [])


@pytest.mark.parametrize(
    ("afterwards", "lasts"),
    [
        ({"n2o": lambda hour: None}, True),
        ({"operating": lambda hour: 0.0}, True),
        ({"operating": lambda hour: float(hour >= 143)}, True),  # the start-up's hours are not checked
        ({"n2o": lambda hour: 0.0}, True),  # another kind of fault
        ({}, False),
    ],
)
def test_only_healthy_readings_end_a_fault(office, afterwards, lasts):
    sender = noisy(Sender(), range(130), n2o=lambda hour: 0.5 if hour >= 100 else 1)
    deliver(office.store, noisy(sender, range(130, 150), **afterwards))
    assert lasting_alarms(office, 150) == [("cross_check:n2o", NOW + 100 * 3600)] * lasts
    assert bool(status_problems(office)) == lasts


def test_a_new_fault_inside_a_long_one_has_its_own_alarm(office):
    deliver(
        office.store, noisy(Sender(), range(430), n2o=lambda hour: 0.6 ** ((hour >= 100) + (hour >= 400)))
    )
    assert lasting_alarms(office, 430) == [
        ("cross_check:n2o", NOW + 100 * 3600),
        ("cross_check:n2o:further", NOW + 400 * 3600),
    ]


@pytest.mark.slow
def test_a_rescaled_month_has_one_verdict(office):
    deliver(office.store, noisy(Sender(), range(110 * 24)))
    period = "--from", at(30 * 24), "--to", at(60 * 24), "--why", "a slip", "--db", office.url
    n2ogw(
        "central",
        "correct",
        "rescale",
        "--channel",
        "stack_flow",
        "--factor",
        0.8,
        *period,
        "--gateway",
        "plant1",
    )
    page = text_of(client_of(office.store, NOW + 110 * 86_400).get("/gateway/plant1/findings"))
    assert ("stack_flow reads low" in page, "reads high" in page) == (True, False)
    assert lasting_alarms(office, 110 * 24) == []


def test_a_correction_shows_its_effect_under_every_methodology_of_the_plant_file(office):
    campaign = f'[[campaign]]\nname = "P1"\nrole = "project"\nstart = {at(0)}\nend = {at(10)}\n'
    general = PLANT.replace("[eu_ets]", "gwp = 265\ndesign_capacity_t = 1e5\n[eu_ets]")
    (office.folder / "plant.toml").write_text(
        f'{general}[am0034]\nedition = "2"\nuncertainty_percent = 2\n{campaign}'
    )
    sender = Sender()
    for hour in range(20):
        sender.hour(hour, **{name: channel(value, UNITS[name]) for name, value in RUNNING.items()})
    deliver(office.store, sender)
    arguments = (
        "central",
        "correct",
        "rescale",
        "--channel",
        "n2o",
        "--factor",
        0.5,
        "--from",
        at(12),
        "--to",
        at(20),
    )
    arguments += (
        "--why",
        "a test",
        "--db",
        office.url,
        "--gateway",
        "plant1",
        "--plant",
        office.folder / "plant.toml",
    )
    shown = n2ogw(*arguments).stdout
    assert "emissions -53.0 tCO2e, N2O -0.200 t (eu-ets)" in shown and "favours the operator" in shown
    [stored] = run_json("central", "corrections", "--db", office.url)["corrections"]
    assert {effect["method"]: effect["tco2e"] for effect in stored["effects"]} == approx(
        {"am0034": 0, "eu-ets": -53}
    )
    assert stored["favours_operator"] is True


@pytest.mark.slow
@pytest.mark.parametrize("method", ["am0034", "am0051"])
def test_a_row_of_the_summary_holds_one_period(method):
    period = "--from", "2012-01-15", "--to", "2012-04-01"
    summary = run_json("summary", "--example", "--method", method, *period)
    [total], months = summary["years"], summary["periods"]
    assert (total["start"][:10], total["end"][:10], len(months)) == ("2012-01-15", "2012-04-01", 3)
    assert 0.9 * 77 * 24 < total["operating_hours"] <= 77 * 24
    for key in ("operating_hours", "n2o_t", "tco2e", "acid_t"):
        assert total[key] == approx(sum(month[key] for month in months))
    assert total["tco2e"] == approx(run_json("calc", method, "--example", *period)["reductions_tco2e"])


def test_a_gap_over_the_new_year_is_the_same_gap_in_one_year_as_in_all(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    lines = (
        write_table(tmp_path / "h.csv", 3600, {n: np.full(72, v) for n, v in RUNNING.items()})
        .read_text()
        .split("\n")
    )
    (tmp_path / "h.csv").write_text("\n".join(lines[:31] + lines[41:]))
    source = "calc", "eu-ets", "--plant", tmp_path / "plant.toml", "--hours", tmp_path / "h.csv"
    whole = run_json(*source)
    by_year = [run_json(*source, "--year", year) for year in (2025, 2026)]
    assert [year for result in by_year for year in result["years"]] == whole["years"]
    assert [gap for result in by_year for gap in result["gaps"]] == whole["gaps"]


def test_half_a_kilogram_is_rounded_alike_everywhere(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    file = write_table(tmp_path / "h.csv", 3600, {n: [v] for n, v in (RUNNING | {"n2o": 1250.0}).items()})
    source = "--plant", tmp_path / "plant.toml", "--hours", file
    for command in (("calc", "eu-ets"), ("summary",)):
        shown = n2ogw(*command, *source).stdout
        assert ("0.063" in shown, "0.062" in shown, "n2ogw 0.3.0" in shown) == (True, False, True)


def test_hours_from_a_clock_that_was_ahead_end_no_fault(office):
    sender = noisy(Sender(), range(400 * 24, 400 * 24 + 30))
    deliver(office.store, noisy(sender, range(150), n2o=lambda hour: 0.5 if hour >= 100 else 1))
    assert lasting_alarms(office, 150) == [("cross_check:n2o", NOW + 100 * 3600)]


def test_a_flow_does_not_recover_while_there_is_nothing_to_compare_it_with(office):
    gone = dict.fromkeys(("ammonia_flow", "acid_production"), lambda hour: None if hour >= 130 else 1)
    deliver(
        office.store, noisy(Sender(), range(170), stack_flow=lambda hour: 0.75 if hour >= 100 else 1, **gone)
    )
    assert lasting_alarms(office, 170) == [("cross_check:stack_flow", NOW + 100 * 3600)]


@pytest.mark.parametrize(("first_ends", "second_starts"), [(400, 400), (415, 415), (430, 380)])
def test_files_may_be_cut_within_an_hour(tmp_path, first_ends, second_starts):
    (tmp_path / "plant.toml").write_text(PLANT)
    columns = {name: np.full(720, value) for name, value in RUNNING.items()} | {
        "n2o": np.linspace(900, 1100, 720)
    }
    header, *lines = write_table(tmp_path / "whole.csv", 60, columns).read_text().split("\n")
    (tmp_path / "a.csv").write_text("\n".join([header, *lines[:first_ends]]))
    (tmp_path / "b.csv").write_text("\n".join([header, *lines[second_starts:]]))
    files = "--hours", tmp_path / "a.csv", "--hours", tmp_path / "b.csv"
    [year] = run_json("calc", "eu-ets", "--plant", tmp_path / "plant.toml", *files)["years"]
    assert (year["n2o_t"], year["operating_hours"], year["substituted_hours"]) == (0.6, 12, 0)


def test_a_fault_code_in_a_minute_file_is_not_averaged_in(tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    columns = {name: np.full(720, value) for name, value in RUNNING.items()}
    columns["n2o"][100:103] = -9999
    source = source_by("file", tmp_path, columns)
    assert run_json("calc", "eu-ets", "--plant", tmp_path / "plant.toml", *source)["years"][0]["n2o_t"] == 0.6


@pytest.mark.parametrize("ammonia", ["measured", "imported"])
def test_a_stop_within_a_gateways_mean_is_deducted_once_and_warned_of(works, ammonia):
    text = site().replace('[operating]\nchannel = "ammonia_flow"\nabove = 0.5', "")
    stop = {"stack_flow": during(1.5, 2, 0, 50_000), "ammonia_flow": during(1.5, 2, 0, 4)}
    if ammonia == "imported":
        text = text.replace("[channel.ammonia_flow]", "[channel.spare]")
        minutes = "".join(f"{at(minute / 60)},{0 if 90 <= minute < 120 else 4}\n" for minute in range(180))
        works.office.send("hours", f"time,ammonia_flow\n{minutes}")
    result = works.build(text, spare=0.0, **stop).run(3).collect().calc()
    assert result["years"][0]["n2o_t"] == 0.025  # 9.82 kg an hour for two and a half hours
    assert [f["start"] for f in result["findings"] if f["code"] == "stop_within_mean"] == [at(1)]


def test_an_imported_mean_that_covers_a_stop_is_warned_of(works):
    works.build(
        n2o_ppm=NAN,
        ammonia_flow=during(1.5, 2.5, 0, 4),
        acid_production=0,
        stack_flow=during(1.5, 2.5, 0, 5e4),
    )
    minutes = "".join(f"{at(minute / 60)},{0 if 90 <= minute < 150 else 200}\n" for minute in range(240))
    works.run(4).collect().office.send("hours", f"time,n2o\n{minutes}", "--system", "spare analyser")
    warned = [
        (f["instrument"], f["hours"]) for f in works.calc()["findings"] if f["code"] == "stop_within_mean"
    ]
    assert warned == [("n2o", 2)]
