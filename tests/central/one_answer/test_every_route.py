"""The same plant gives the same tonnes and the same findings, by every route and in every consumer."""

import json
import re

import pytest
from pytest import approx

from central.alarms.from_hours import stored_episodes
from central.alarms.settings import AlarmSettings
from central.store.database import CentralStore
from central.summary.plants import PlantFiles
from central.summary.stored import stored_gateway
from config.times import epoch_seconds, iso_utc
from tests.central.hours.works import n2ogw
from tests.central.one_answer.routes import END_S, HOURS, START_S, RandomPlant, routes, run_json
from tests.central.web.viewing import client_of

SEEDS = [
    *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3)),
    *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(3, 60)),
]


def essence(findings):
    """A finding's message may name its source; all else must be the same."""
    keys = ("severity", "code", "instrument", "start", "end", "hours")
    return [(*map(finding.get, keys), round(finding["n2o_t_at_stake"] or 0, 6)) for finding in findings]


@pytest.mark.parametrize("seed", SEEDS)
def test_one_plant_by_every_route_and_in_every_consumer(tmp_path, seed):
    plant = RandomPlant(seed)
    sources, true_t = routes(plant, tmp_path), plant.n2o_t_by_year()
    gateway = sources["gateway records"]
    results = {year: calc(tmp_path, gateway, "--year", year) for year in true_t}
    for year, result in results.items():
        assert result["years"][0]["n2o_t"] == approx(true_t[year], abs=0.00051)
        assert ("cross_check", "n2o") in {(f["code"], f["instrument"]) for f in result["findings"]}
    assert "stop_overruled" in {finding["code"] for finding in results[2025]["findings"]}

    for route, source in sources.items():
        for year, result in results.items():
            summary = run_json("summary", "--plant", tmp_path / "plant.toml", *source, "--year", year)
            assert summary["years"][0]["n2o_t"] == approx(true_t[year], rel=1e-9), route
            assert essence(summary["findings"]) == essence(result["findings"]), route
        assert [year["n2o_t"] for year in calc(tmp_path, source)["years"]] == [
            result["years"][0]["n2o_t"] for result in results.values()
        ], route

    check_the_pack(tmp_path, sources["imported minutes"])
    assert check_the_pack(tmp_path, gateway) == results[2026]
    check_the_web_view(tmp_path, results, true_t)
    check_the_alarms_and_status(tmp_path, plant, results[2025])
    check_a_correction(tmp_path, gateway, plant, true_t)


def calc(folder, source, *options):
    return run_json("calc", "eu-ets", "--plant", folder / "plant.toml", *source, *options)


def check_the_pack(folder, source):
    """`pack` runs the verifier's check.py, and exits with 1 on a fault."""
    pack, period = folder / f"pack-{source[1].stem}", ("--year", 2026) * (source[1].stem == "records")
    n2ogw("pack", "eu-ets", "--plant", folder / "plant.toml", *source, *period, "--output", pack)
    return json.loads((pack / "result.json").read_text())


def check_the_web_view(folder, results, true_t):
    with CentralStore(str(folder / "records.db")) as store:
        client = client_of(store, END_S, {"plant1": folder / "plant.toml"})
        for year, result in results.items():
            assert client.get(f"/gateway/plant1/report.json?year={year}").json == result
            summary = client.get(f"/gateway/plant1/summary.json?year={year}").json
            assert summary["findings"] == result["findings"]
        metric = re.search(
            r'n2ogw_n2o_tonnes\{gateway="plant1",period="year"\} (\S+)', client.get("/metrics").text
        )
    assert float(metric[1]) == approx(true_t[2026])


def check_the_alarms_and_status(folder, plant, result):
    [finding] = [f for f in result["findings"] if (f["code"], f["instrument"]) == ("cross_check", "n2o")]
    lasts, low_from_s = plant.low_until == HOURS, epoch_seconds(finding["start"])
    assert low_from_s == approx(
        START_S + 3600 * plant.low_from, abs=7200
    )  # limits are wider while the load moves
    with CentralStore(str(folder / "records.db")) as store:
        gateway = stored_gateway(store, PlantFiles({"plant1": folder / "plant.toml"}), "plant1", END_S)
        episodes = stored_episodes(gateway, AlarmSettings().limits_of("plant1"), END_S)
    [low] = [episode for episode in episodes if episode.key == "cross_check:n2o"]
    assert (low.start_s, low.end_s) == (low_from_s, None if lasts else START_S + 3600 * plant.low_until)

    (folder / "central.toml").write_text('[plants]\nplant1 = "plant.toml"\n')
    settings = "-c", folder / "central.toml", "--db", folder / "records.db"
    [status] = run_json("central", "status", *settings, expect=1)["gateways"]
    assert [epoch_seconds(a["start"]) for a in status["spells"] if a["instrument"] == "n2o"] == [low_from_s]
    assert any("n2o reads low" in problem for problem in status["problems"]) == lasts


def check_a_correction(folder, gateway, plant, true_t):
    period = (
        "--from",
        iso_utc(START_S + 3600 * plant.low_from),
        "--to",
        iso_utc(START_S + 3600 * plant.low_until),
    )
    rescale = "rescale", "--channel", "n2o", "--factor", 2, "--why", "a wrong scale", *period
    entry = run_json("central", "correct", *rescale, *gateway, "--plant", folder / "plant.toml")
    plant.readings["n2o"][60 * plant.low_from : 60 * plant.low_until] *= 2
    assert entry["effect"]["n2o_t"] == approx(sum(plant.n2o_t_by_year().values()) - sum(true_t.values()))
    assert calc(folder, gateway)["corrections"][0]["effect"] == entry["effect"]
