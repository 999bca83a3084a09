import csv
import io
import json
import shutil
from pathlib import Path

import openpyxl
import pytest
from prometheus_client.parser import text_string_to_metric_families

from central.collecting.collector import Collector
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver
from tests.central.web.viewing import HOUR_KG, PLANT, client_of, steady, text_of, traces_of
from tests.support.processes import n2ogw

HOUR = 3600
DEAD = channel(None, count=0, valid=False, excluded={"timeout": 1800})
TABS = ("", "/live", "/figures", "/findings", "/qal3", "/logbook", "/downloads", f"/hour/{at(0)}")


@pytest.fixture
def view(store, morning, tmp_path):
    Collector(store, True).take(morning, NOW)
    (tmp_path / "plant.toml").write_text(PLANT)
    return client_of(store, NOW + 2 * HOUR, {"plant1": tmp_path / "plant.toml"})


def gauges(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@pytest.mark.slow
def test_a_new_record_and_a_changed_plant_file_show_without_a_restart(store, tmp_path):
    (plant := tmp_path / "plant.toml").write_text('[plant]\nname = "Works"\ngwp = 310')
    deliver(store, steady(3))
    client = client_of(store, NOW + 4 * HOUR, {"*": plant})
    assert "0.030 t 9 tCO₂e" in text_of(client.get("/"))
    deliver(store, steady(4))
    assert "0.040 t 12 tCO₂e" in text_of(client.get("/"))
    plant.write_text('[plant]\nname = "Works"\ngwp = 1000')
    assert "0.040 t 40 tCO₂e" in text_of(client.get("/"))
    plant.write_text("[plant")
    assert "No result" in text_of(client.get("/"))
    assert "not valid TOML" in text_of(client.get("/gateway/plant2/findings"))
    assert traces_of(client.get("/gateway/plant2"))["Mean"]["y"] == [200] * 4


def test_with_no_plant_file_the_view_says_what_it_assumed(store):
    deliver(store, steady(3))
    page = text_of(client_of(store, NOW + 3 * HOUR).get("/gateway/plant2"))
    assert "No plant file is set" in page
    assert "the measured stack flow is used" in page


def test_old_data_are_called_stale_and_are_not_this_months(store):
    deliver(store, steady(3))
    client = client_of(store, NOW + 50 * 24 * HOUR)
    assert "Stale: nothing has come for 50 days" in text_of(client.get("/gateway/plant2/figures"))
    assert "N₂O this month – t" in text_of(client.get("/"))
    found = gauges(client)
    assert found["n2ogw_alarms", "plant2", "silent"] == 1
    assert ("n2ogw_n2o_tonnes", "plant2", "month") not in found
    assert found["n2ogw_n2o_tonnes", "plant2", "year"] == pytest.approx(0.03)


def test_live_values_give_way_to_the_last_record_when_they_are_old(store):
    deliver(store, steady(3))
    message = {"channels": {"n2o": {"value": 123.4, "unit": "mg/Nm3", "quality": "purge"}}}
    Collector(store, True).take([("n2o/plant2/live", json.dumps(message).encode())], NOW)
    assert "n2o ! purge 123.4" in text_of(client_of(store, NOW + 20).get("/gateway/plant2/live"))
    assert "no live values N2O in the stack n2o 200.0" in text_of(
        client_of(store, NOW + 600).get("/gateway/plant2/live")
    )


def test_metrics_carry_each_gateways_results(store):
    deliver(store, steady(4, h2=DEAD), steady(2, "plant3", 3))
    found = gauges(client_of(store, NOW + 4 * HOUR))
    assert found["n2ogw_n2o_tonnes", "plant2", "day"] == pytest.approx(0.04)
    assert found["n2ogw_substituted_n2o_tonnes", "plant2", "month"] == pytest.approx(0.01)
    assert found["n2ogw_availability_ratio", "n2o", "plant2", "day"] == 0.75
    assert found["n2ogw_last_record_timestamp_seconds", "plant3"] == NOW + 2 * HOUR


def test_the_trend_marks_what_was_excluded_and_substituted(store):
    deliver(store, steady(6, h2=DEAD, h3=DEAD))
    response = client_of(store).get("/gateway/plant2")
    traces = traces_of(response)
    assert traces["Mean"]["y"] == [200, 200, None, None, 200, 200]
    assert traces["Value used"]["y"] == [200, 200]
    for lane in ("Excluded", "Substituted"):
        assert (traces[lane]["base"], traces[lane]["x"]) == ([NOW + 2 * HOUR], [2 * HOUR])
    assert "2 hours Excluded no samples (timeout)" in text_of(response)


@pytest.mark.slow
def test_an_hour_shows_the_warnings_that_bear_on_it(store):
    deliver(store, steady(12, **{f"h{hour}": DEAD for hour in range(2, 10)}))
    inside, outside = (text_of(client_of(store).get(f"/gateway/plant2/hour/{at(hour)}")) for hour in (3, 11))
    assert "200.0 mg/Nm³ ! Substituted" in inside
    assert "Warning: n2o has a long gap" in inside
    assert "long gap" not in outside


@pytest.mark.slow
def test_a_correction_is_drawn_beside_the_signed_value(store):
    deliver(store, steady(6))
    client = client_of(store)
    assert "Corrected" not in traces_of(client.get("/gateway/plant2"))
    place = ["--db", store.name, "--gateway", "plant2", "--from", at(1), "--to", at(3)]
    n2ogw(
        "central", "correct", "rescale", *place, "--channel", "n2o", "--factor", "10", "--why", "<b>range</b>"
    )
    traces = traces_of(client.get("/gateway/plant2"))
    assert (traces["Mean"]["y"], traces["Value used"]["y"]) == ([200] * 6, [2000, 2000])
    assert "&lt;b&gt;range" in traces["Corrected"]["hovertext"][0]
    assert "<b>range</b>" in text_of(client.get("/gateway/plant2/findings"))


def test_thinning_keeps_a_spike_and_days_are_the_plants(store, tmp_path):
    (plant := tmp_path / "plant.toml").write_text('[plant]\nname = "Works"\ntime_zone = "Europe/Berlin"')
    deliver(store, steady(48, first=28 * 24 - 11, h670=channel(200.0, min=190.0, max=999.0)))
    traces = traces_of(
        client_of(store, NOW + 1e7, {"*": plant}).get("/gateway/plant2?from=2026-01-01&to=2027-01-01")
    )
    assert len(traces["Mean"]["y"]) == 365
    assert max(filter(None, traces["Min to max"]["y"])) == 999
    # The clocks go forward on 29 March, which has 23 hours.
    link = traces["Mean"]["customdata"][traces["Mean"]["text"].index("Sun 29 Mar 2026")]
    assert link.endswith("from=2026-03-28T23:00:00Z&to=2026-03-29T22:00:00Z")


def test_a_change_of_unit_draws_one_line(store):
    deliver(store, steady(2, h0=channel(0.2, "g/Nm3")))
    assert traces_of(client_of(store).get(f"/gateway/plant2?from={at(0)}&to={at(3)}"))["Mean"]["y"] == [
        200,
        200,
        None,
    ]


def test_an_hour_shows_its_tonnes_its_samples_and_its_checked_record(view):
    response = view.get(f"/gateway/plant1/hour/{at(1)}")
    page, traces = text_of(response), traces_of(response)
    assert float(page.partition("N₂O emitted ")[2].split()[0]) == pytest.approx(HOUR_KG, rel=1e-3)
    assert all(f"{what} verified" in page for what in ("Signature", "Key", "Chain", "Samples"))
    assert len(traces["Sample"]["y"]) == 1800
    assert set(traces["Sample"]["y"]) == {300, None}
    assert max(traces["Not counted"]["y"]) == pytest.approx(320, abs=3)
    assert traces["Excluded"]["base"][0] - NOW == pytest.approx(HOUR + 600, abs=2)
    assert set(traces["Permitted"]["y"]) == {350, None}


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        ("UPDATE records SET payload = replace(payload, '\"mean\":300', '\"mean\":100')", "Signature"),
        ("UPDATE records SET payload = 'gone' WHERE kind = 'hourly'", "Signature"),
        ("UPDATE records SET time_ms = time_ms - 3600000 WHERE kind = 'hourly'", "Signature"),
        ("UPDATE blocks SET data = substr(data, 2)", "Samples"),
        ("UPDATE records SET payload = payload || ' ' WHERE kind = 'event'", "Chain"),
        ("UPDATE gateway_keys SET revoked_s = 1", "Key"),
    ],
)
def test_an_edited_store_fails_the_hours_check(view, store, change, failed):
    with store.writing() as db:
        db.exec_driver_sql(change)
    assert f"{failed} FAILED" in text_of(view.get(f"/gateway/plant1/hour/{at(0)}"))


def test_downloads(view):
    samples = list(csv.DictReader(io.StringIO(view.get("/gateway/plant1/samples.csv").text)))
    assert len(samples) == 3600
    assert (samples[0]["time"], samples[-1]["n2o"], samples[-1]["n2o_quality"]) == (at(0), "300.0", "good")
    signed = view.get(f"/gateway/plant1/records.jsonl?from={at(1)}&to={at(2)}").text
    assert json.loads(signed)["start"] == at(1)
    [day] = view.get("/gateway/plant1/summary.json").json["periods"]
    assert day["n2o_t"] == pytest.approx(2 * HOUR_KG / 1000, rel=1e-3)
    assert view.get("/gateway/plant1/summary.csv?by=month").text.splitlines()[1].startswith("2026-03,")
    book = openpyxl.load_workbook(io.BytesIO(view.get("/gateway/plant1/summary.xlsx").data))
    assert book.sheetnames == ["Days", "Years", "Findings"]


@pytest.mark.slow
def test_the_reports_download(view):
    report = view.get("/gateway/plant1/report.html")
    assert report.headers["Content-Disposition"] == "attachment; filename=plant1-eu-ets-2026.html"
    assert "0.053" in report.text
    assert (
        "Hours" in openpyxl.load_workbook(io.BytesIO(view.get("/gateway/plant1/report.xlsx").data)).sheetnames
    )


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("?channel=n20", 'did you mean "n2o"'),
        ("?from=soon", "is not a time"),
        ("?from=2026-03-02&to=2026-03-01", "swap them"),
        ("?from=1990-01-01&to=2090-01-01", "at most 21 years"),
        ("?to=9999-12-31T23:59", "too far off"),
        ("/hour/0001-01-01T00:00Z", "too far off"),
        ("/figures?year=1", "no year"),
        ("/figures?month=2026-13", "no record in that month"),
        ("/samples.csv?from=2026-01-01&to=2026-04-01", "at most a day"),
        ("/samples.csv?from=2026-01-01", "no samples"),
        ("/report.html?method=am0034", "no method"),
    ],
)
def test_a_wrong_address_gets_a_plain_answer(store, address, message):
    deliver(store, steady(3))
    assert message in text_of(client_of(store).get(f"/gateway/plant2{address}"), 400)


@pytest.mark.slow
def test_every_page_opens_for_gateways_with_little_or_odd_data(store):
    odd = Sender("odd", seed=4)
    odd.hour(0, n2o=channel(1e199, "furlongs", min="low", valid=[1]), **{"": channel(-5.0, "")})
    odd.hour(24 * 365 * 60)  # a wrong clock
    odd.event("problem", key=7)
    deliver(store, Sender("new", seed=3), odd)
    Collector(store, False).take([("n2o/heard/status", b'{"online":true}')], NOW)
    client = client_of(store)
    assert "Not calculated yet" not in text_of(client.get("/"))
    assert gauges(client)["n2ogw_online", "heard"] == 1
    for address in (f"/gateway/{name}{tab}" for name in ("new", "odd", "heard") for tab in TABS):
        assert client.get(address).status_code == 200, address
    assert client.get("/gateway/other").status_code == 404


@pytest.mark.slow
def test_the_store_of_the_first_release_opens_and_is_left_as_it_is(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "fixtures" / "ca5eb0f" / "central.db", tmp_path)
    before = Path(path).read_bytes()
    with CentralStore(str(path), read_only=True) as old:
        client = client_of(old)
        [name] = {labels[0] for gauge, *labels in gauges(client) if gauge == "n2ogw_figures_current"}
        for tab in TABS:
            assert client.get(f"/gateway/{name}{tab}").status_code == 200, tab
        assert "Samples verified" in text_of(client.get(f"/gateway/{name}/hour/{at(0)}"))
    assert Path(path).read_bytes() == before


def test_the_logbook_pages_through_every_line(store):
    sender = Sender()
    for number in range(320):
        sender.add("event", time=at(-number / 60), event="maintenance", on=False, why=f"job-{number}.")
    deliver(store, sender)
    client = client_of(store)
    first = client.get("/gateway/plant1/logbook")
    older = first.text.rpartition('">Older lines')[0].rpartition('href="')[2].replace("&amp;", "&")
    both = text_of(first) + text_of(client.get(older))
    assert [both.count(f"job-{number}.") for number in range(320)] == [1] * 320
