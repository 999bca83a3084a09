"""Daily checks, QAL3 and QAL2 in the whole gateway, on a virtual clock."""

import random
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from config.times import iso_utc
from drivers.quality import Quality
from gateway.validation.entries import LogbookEntry
from tests.support.rig import VALIDATION, Rig, site_text

TO_CHECK = 70 * 60
DAY = 86_400
SLOW = "sample_seconds = 300"
SLOW_VALIDATION = VALIDATION + "settle_seconds = 0\nmeasure_seconds = 300"


class Analyser:
    """Follows the gas with a delay, as a real one does, and reads the cell without noise."""

    def __init__(self, rig, delay_seconds=40):
        self.span = lambda seconds: 320.0
        self._rig, self._delay_seconds, self._history = rig, delay_seconds, [(0, None)]
        rig.devices._value = self._value

    def _value(self, name, channel):
        now = self._rig.true_seconds
        if (gas := self._rig.devices.gas_in("n2o")) != self._history[-1][1]:
            self._history.append((now, gas))
        seen = [gas for since, gas in self._history if since <= now - self._delay_seconds][-1]
        return {None: 150.0, "zero": 0.0, "span": self.span(now)}[seen] if name == "n2o" else 1.0


def log(rig, **members):
    entry = rig.gateway.store_writer.add_entry(
        LogbookEntry(**{"time": iso_utc(rig.true_seconds), "channel": "n2o"} | members)
    )
    rig.run(300)
    return entry


def checks(rig):
    return [
        (record["time"][8:16], record["outcome"])
        for record in rig.records("qal3")
        if record["type"] == "check"
    ]


@pytest.mark.slow
def test_a_check_takes_its_samples_from_one_channel_only(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION))
    Analyser(rig)
    hour = rig.run(7202).records("hourly")[1]["channels"]
    assert (hour["n2o"]["min"], hour["n2o"]["max"], hour["n2o"]["excluded"]) == (150, 150, {"check": 120})
    assert hour["flow"]["count"] == 1800
    [check] = rig.records("qal3")
    assert [(check[point]["measured"], check[point]["count"]) for point in ("zero", "span")] == [
        (0, 15),
        (320, 15),
    ]


@pytest.mark.slow
def test_a_register_write_switches_too(tmp_path):
    text = VALIDATION.replace("coil = 0", "register = 9, on = 1").replace("coil = 1", "register = 9, on = 2")
    rig = Rig(tmp_path, site_text(text)).run(7202)
    assert rig.records("qal3")[0]["span"]["measured"] == pytest.approx(320, abs=1)
    assert rig.records("hourly")[1]["channels"]["n2o"]["sd"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("end", ["kill", "stop"])
@pytest.mark.parametrize("into_check", [1, 30, 75, 91, 120, 165, 181, 200, 235])
def test_an_end_at_any_step_leaves_no_cell_reading_in_a_mean(tmp_path, into_check, end):
    rig = Rig(tmp_path, site_text(VALIDATION), start="2026-03-01T11:05:00Z")
    Analyser(rig)
    getattr(rig.run(300 + into_check), end)()
    assert (rig.devices.gas_in("n2o") is not None) == (end == "kill" and into_check < 180)
    assert rig.start().devices.gas_in("n2o") is None
    assert {value for _, value, quality in rig.run(300).samples("n2o") if quality == Quality.GOOD} == {150}
    assert checks(rig) == [("01T11:10", "interrupted" if into_check < 180 else "steady")]


@pytest.mark.slow
def test_a_cell_that_does_not_come_out_keeps_the_channel_invalid(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION))
    Analyser(rig)
    rig.run(TO_CHECK + 179).writes_fail = True
    assert "cannot be confirmed out" in rig.run(3600).problems()["valve.n2o"]
    hour = rig.records("hourly")[1]["channels"]["n2o"]
    assert (hour["max"], hour["valid"], rig.devices.gas_in("n2o")) == (150, False, "span")
    rig.writes_fail = False
    assert "valve.n2o" not in rig.run(200).problems()
    assert {value for _, value, quality in rig.samples("n2o")[-100:] if quality == Quality.GOOD} == {150}


def test_a_gas_that_cannot_be_switched_in_interrupts_the_check(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION)).run(TO_CHECK - 10)
    rig.writes_fail = True
    [check] = rig.run(100).records("qal3")
    assert check["outcome"] == "interrupted"
    assert "coil 1 of analyser: refused" in check["why"]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["noise", "ramp", "silence"])
def test_a_failed_check_is_logged_kept_off_the_charts_and_tried_again(tmp_path, fault):
    rig, noise = Rig(tmp_path, site_text(VALIDATION, "sample_seconds = 5")), random.Random(0)
    analyser = Analyser(rig)
    analyser.span = {"noise": lambda _: noise.gauss(320, 15), "ramp": lambda seconds: seconds % 3600 / 2}.get(
        fault, analyser.span
    )
    rig.run(TO_CHECK + 140)
    if fault == "silence":
        rig.silent.add("analyser")
    rig.run(60).silent.clear()
    assert "the last check of n2o failed" in rig.run(600).problems()["check.n2o"]
    assert rig.gateway.store_writer.logbook_sync.qa_state.of("n2o").charts == {}
    analyser.span = lambda _: 320
    assert checks(rig.run(3 * 3600)) == [
        ("01T11:10", "interrupted" if fault == "silence" else "unsteady"),
        ("01T12:10", "steady"),
    ]


@pytest.mark.slow
def test_retries_end_and_the_hours_are_then_flagged_overdue(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION, "sample_seconds = 10"))
    Analyser(rig).span = lambda seconds: seconds % 3600
    rig.run(28 * 3600)
    assert [time for time, _ in checks(rig)] == [
        f"0{day}T{hour}:10" for day in (1, 2) for hour in (11, 12, 13)
    ]
    assert [hour["flags"] for hour in rig.records("hourly")] == [[]] * 26 + [["check_overdue"]]


@pytest.mark.slow
@pytest.mark.parametrize("first_day", ["2026-03-27", "2026-10-23"])
def test_once_a_day_across_clock_changes(tmp_path, first_day):
    text = site_text(SLOW_VALIDATION.replace("11:10", "02:30"), f'{SLOW}\ntimezone = "Europe/Berlin"')
    rig = Rig(tmp_path, text, start=f"{first_day}T12:00:00Z").run(4 * DAY)
    local = [
        datetime.fromisoformat(check["time"]).astimezone(ZoneInfo("Europe/Berlin"))
        for check in rig.records("qal3")
    ]
    assert [time.day - int(first_day[-2:]) for time in local] == [1, 2, 3, 4]
    assert [f"{time:%H:%M}" for time in local] == [
        "02:30",
        "03:30" if "-03-" in first_day else "02:30",
        "02:30",
        "02:30",
    ]


def test_a_check_missed_in_downtime_is_caught_up_once(tmp_path):
    rig = Rig(tmp_path, site_text(VALIDATION)).run(600).stop()
    rig.clock.sleep(3 * DAY + 4 * 3600 - 600)
    assert checks(rig.run(600).stop().run(600)) == [("04T14:00", "steady")]


def test_the_analysers_own_cycle_is_followed(tmp_path):
    text = VALIDATION.replace('at = "11:10"', "")
    for coil in (0, 1):
        text = text.replace(f"coil = {coil}", f'follow = {{ table = "discrete", register = {coil} }}')
    rig = Rig(tmp_path, site_text(text), n2o=150).run(1000)
    rig.writes_fail = True
    for bit, readings in ((0, (70, 1)), (None, (1, 80)), (1, (200, 318)), (None, (318, 250))):
        rig.devices._words |= {("analyser", "discrete", n): int(n == bit) for n in (0, 1)}
        for value, seconds in zip(readings, (10, 10) if bit is None else (50, 50), strict=True):
            rig.values["n2o"] = value
            rig.run(seconds)
    rig.values["n2o"] = 150
    [check], [hour] = rig.run(2400).records("qal3"), rig.records("hourly")
    assert (check["trigger"], check["outcome"], check["zero"]["measured"], check["span"]["measured"]) == (
        "analyser",
        "steady",
        1,
        318,
    )
    assert (hour["channels"]["n2o"]["min"], hour["channels"]["n2o"]["max"]) == (150, 150)


@pytest.mark.slow
def test_a_slow_span_drift_is_signalled_on_the_day_the_arithmetic_says(tmp_path):
    rig = Rig(tmp_path, site_text(SLOW_VALIDATION, SLOW))
    began = rig.true_seconds
    Analyser(rig, delay_seconds=0).span = lambda seconds: 320 + 0.04 * ((seconds - began) // DAY + 1)
    spans = [check["span"]["chart"] for check in rig.run(60 * DAY).records("qal3")]
    # d = 0.04·n passes k = 1.002 on day 26. The sum to day n is 0.02·(n − 25)·(n + 26) − 1.002·(n − 25):
    # 5.408 on day 41 and 6.086 on day 42, against a limit of 5.7.
    assert [chart["verdict"] for chart in spans] == ["ok"] * 41 + ["drift_positive"] * 19
    assert spans[41]["adjustment"] == pytest.approx(0.7 * (1.002 + 6.086 / 17), abs=1e-4)
    flagged = [hour["start"] for hour in rig.records("hourly") if "qal3_out_of_control" in hour["flags"]]
    assert (flagged[0], len(flagged)) == ("2026-04-11T11:00:00Z", 19 * 24 - 2)

    log(rig, type="adjustment", point="span")
    assert "qal3.n2o" not in rig.problems()
    assert rig.run(DAY).records("qal3")[-1]["span"]["chart"]["positive_sum"] == pytest.approx(
        0.04 * 61 - 1.002, abs=1e-4
    )


def test_a_correction_withdraws_an_entry_and_edits_nothing(tmp_path):
    rig = Rig(tmp_path, site_text(SLOW_VALIDATION, SLOW))
    Analyser(rig, delay_seconds=0).span = lambda _: 340
    assert "span precision" in rig.run(7200).problems()["qal3.n2o"]
    before = rig.records("qal3")
    log(rig, type="correction", corrects=1)
    assert "qal3.n2o" not in rig.problems()
    assert rig.records("qal3")[:1] == before


@pytest.mark.slow
def test_references_come_from_the_logbook_until_the_site_file_changes(tmp_path):
    rig = Rig(tmp_path, site_text(SLOW_VALIDATION, SLOW)).run(300)
    log(rig, type="reference", point="span", value=321.0, setting=320.0)
    rig.run(DAY).stop().rewrite(site_text(SLOW_VALIDATION.replace("320.0", "300.0"), SLOW))
    entries = rig.run(DAY).records("qal3")
    assert [entry.get("value") or entry["span"]["reference"] for entry in entries] == [321, 321, 300, 300]
    assert entries[2]["why"] == "changed from 320 in the site file"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hours_out", "weeks", "due"), [(8, 7, False), (9, 5, False), (9, 6, True), (67, 1, False), (68, 1, True)]
)
def test_the_weekly_range_count(tmp_path, hours_out, weeks, due):
    """Of a week's 168 hours, 5 % are 8.4 and 40 % are 67.2."""
    rig = Rig(tmp_path, site_text(gateway="sample_seconds = 1800"), start="2026-03-02T00:00:00Z")
    monday = rig.true_seconds
    rig.values["n2o"] = lambda seconds: 400 if (seconds - monday) % (7 * DAY) < hours_out * 3600 else 300
    log(rig.start(), type="calibration", a=1.0, b=1.0, valid_range=(0, 350))
    rig.run(weeks * 7 * DAY + 3 * 3600)
    counts = [(entry["valid_hours"], entry["outside_hours"]) for entry in rig.records("qal3")[1:]]
    assert counts == [(168, hours_out)] * weeks
    assert ("qal2.n2o" in rig.problems()) == ("qal2_due" in rig.records("hourly")[-1]["flags"]) == due
    assert rig.records("hourly")[0]["channels"]["n2o"]["calibrated_mean"] == 401
    assert rig.faults() == []
