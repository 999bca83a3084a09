"""Whatever moves the tonnes after the samples were taken is shown, with its tonnes and who did it."""

import json
import sqlite3

import openpyxl
import pytest
from pytest import approx

from central.collecting.collector import Collector
from central.store.database import CentralStore
from config.times import epoch_seconds
from gateway.validation.entries import PointResult
from tests.central.hours.works import found, measured, n2ogw
from tests.central.imports.office import central
from tests.support.desk import desk_at
from tests.support.rig import VALIDATION, Rig
from tests.tools.pack.audited import START, Audited, settings
from tests.tools.pack.packing import PLANT, calibrate, check, collect, key_of, log, pack


@pytest.fixture
def plant(tmp_path):
    return Audited(tmp_path)


def steps(result):
    """Each step's kind, tonnes of N2O, and whether it is marked. Together they must give the result."""
    listed = result["reconciliation"]
    assert sum(step["n2o_t"] for step in listed) == approx(result["years"][0]["n2o_t"], abs=5e-4)
    return [(step["step"], round(step["n2o_t"], 6), step["favours_operator"]) for step in listed]


def warning(result, code):
    [finding] = (one for one in result["findings"] if (one["code"], one["severity"]) == (code, "warning"))
    return finding


def test_an_untouched_result_is_as_measured(plant):
    result = plant.run(48).collect().result()
    assert (steps(result), result["reconciliation"][0]["tco2e"]) == (
        [("measured", 1.44, False)],
        approx(381.6),
    )


def test_overlapping_corrections_do_not_hide_each_other(plant):
    plant.run(96).collect()
    for first_h, end_h in ((0, 48), (0, 24), (24, 48)):
        plant.correct("operating", first_h, end_h, "--share", 0)
    result = plant.result()
    assert steps(result)[1:] == [("correction", -1.44, True), *[("correction", 0, False)] * 2]
    assert result["corrections"][0]["effect"]["n2o_t"] == approx(-1.44)
    plant.withdraw(1)
    assert steps(plant.result())[1:] == [
        ("correction", -1.44, True),
        ("withdrawal", 1.44, False),
        *[("correction", -0.72, True)] * 2,
    ]


def test_withdrawals_and_earlier_closings_stay_visible_everywhere(plant):
    close = "close", "eu-ets", *plant.store, *plant.plant, "--year", 2026
    plant.run(48).collect().correct("rescale", 0, 48, "--channel", "n2o", "--factor", 2)
    central(*close)
    plant.withdraw(1)
    plant.withdraw(2)
    central(*close)
    page, workbook = plant.folder / "report.html", plant.folder / "report.xlsx"
    result = plant.result("--year", 2026, "--html", page, "--xlsx", workbook)
    assert steps(result)[1:] == [
        ("correction", 1.44, False),
        ("withdrawal", -1.44, True),
        ("withdrawal", 0, False),
    ]
    assert result["reconciliation"][2]["who"] == "boss"
    assert [(one["n2o_t"], one["withdrawn_by"]) for one in result["closings"]] == [
        (approx(2.88), 4),
        (approx(1.44), None),
    ]
    assert {"closing_withdrawn", "withdrawal_favours_operator"} <= set(found(result, "warning"))
    text = n2ogw("calc", "eu-ets", *plant.plant, *plant.store).stdout
    cells = " ".join(map(str, openpyxl.load_workbook(workbook)["Reconciliation"].values))
    assert all("which stated 2.880 t" in shown for shown in (text, page.read_text(), cells))


def test_a_late_function_is_a_step_and_a_timely_one_stands_beside_them(plant):
    plant.run(96).rig.run(1)
    calibrate(plant.rig, plant.start_s, 0, 0.5, who="technician")
    result = plant.run(24).collect().result()
    assert steps(result) == [("measured", 3.24, False), ("qal2", -1.44, True)]
    assert "entered late" in warning(result, "logbook_favours_operator")["message"]
    [action] = result["cabinet"]
    assert (action["action"], action["n2o_t"], action["who"]) == ("qal2", approx(0.36), "technician")


def test_the_withdrawal_of_a_function_is_a_step(plant):
    function = calibrate(plant.rig.start(), plant.start_s, 0, 2)
    log(plant.run(24).rig.run(1), plant.rig.true_seconds, type="correction", corrects=function.entry)
    assert steps(plant.run(24).collect().result()) == [("measured", 2.16, False), ("withdrawal", -0.72, True)]


def test_checks_by_hand_that_exclude_high_hours_are_steps(tmp_path):
    start_s = epoch_seconds(START)
    plant = Audited(tmp_path, n2o=lambda seconds: 3000.0 if 10 <= (seconds - start_s) / 3600 < 16 else 600.0)
    for hour, reading in ((10, 100), (16, 320)):
        span = PointResult(reference=320, measured=reading, s_ams=2)
        log(plant.run(hour).rig, start_s + 3600 * hour, type="check", outcome="steady", span=span)
    assert steps(plant.collect().result()) == [("measured", 1.5, False), ("logbook", -0.72, True)]


def test_imports_and_their_withdrawals_name_who_made_them(plant):
    plant.run(4).rig.silent.add("analyser")
    plant.run(2).collect()
    for value in (900, 100):
        text = f"time,n2o\n{plant.at(4)},{value}\n"
        plant.office.send("hours", text, "--system", "portable", "--replace", "--who", "lab")
    assert steps(plant.result())[1:] == [("import", 0.015, False), ("replacing_import", -0.04, True)]
    central("imports", "--db", plant.url, "--withdraw", 2, "--who", "boss")
    result = plant.result()
    assert steps(result)[2:] == [("import", -0.04, True), ("withdrawal", 0.04, False)]
    assert [step["who"] for step in result["reconciliation"]] == [None, "lab", "lab", "boss"]


def test_many_imports_of_one_kind_are_one_step(plant):
    plant.run(2).rig.silent.add("analyser")
    plant.run(14).collect()
    for hour in range(2, 16):
        plant.office.send("hours", f"time,n2o\n{plant.at(hour)},800\n")
    assert steps(plant.result()) == [("measured", 0.48, False), ("import", 0.14, False)]


def test_the_plant_files_choices_are_steps(tmp_path):
    low = measured("low", 8, "mg/Nm3")
    plant = Audited(tmp_path, settings(low), low=150.0).run(48).collect()
    (tmp_path / "plant.toml").write_text(
        PLANT.replace("[eu_ets]", "gwp = 200\n[eu_ets]") + '[column.n2o]\nname = "low"\n'
    )
    result = plant.result()
    assert steps(result) == [("measured", 1.44, False), ("plant_file", -1.08, True), ("plant_file", 0, True)]
    assert (result["reconciliation"][2]["description"], result["reconciliation"][2]["tco2e"]) == (
        "Plant file: plant.gwp = 200.0",
        approx(-65 * 0.36),
    )


@pytest.mark.parametrize("has_blocks", [True, False])
def test_a_shutdown_that_no_instrument_confirms_is_a_warning_with_its_tonnes(python, plant, has_blocks):
    plant.run(24).rig.silent.update(["analyser", "dcs"])
    with desk_at(plant.run(1).rig) as desk:
        desk("shutdown", "on", "--why", "overhaul", "--who", "technician")
    result = plant.run(23).collect(keep=lambda topic, _: has_blocks or "raw" not in topic).result()
    [action] = result["cabinet"]
    assert (action["who"], action["n2o_t"]) == ("technician", approx(23 * 0.03))
    assert warning(result, "shutdown_unconfirmed")["n2o_t_at_stake"] == approx(23 * 0.03)
    assert "assumed to be operating: 25 h" in check(
        python, pack(plant.folder, plant.url), [key_of(plant.rig)]
    )
    plant.correct("explain", 24, 48, "--channel", "operating")
    assert "shutdown_unconfirmed" not in found(plant.result(), "warning")


def test_a_shutdown_that_the_instruments_show_gives_no_warning(tmp_path):
    def until_noon(value):
        return lambda seconds: value * (seconds < epoch_seconds(START) + 12 * 3600)

    plant = Audited(tmp_path, n2o=until_noon(600.0), flow=until_noon(50_000.0))
    with desk_at(plant.run(13).rig) as desk:
        desk("shutdown", "on", "--why", "overhaul")
    result = plant.run(11).collect().result()
    assert (result["cabinet"][0]["n2o_t"], "shutdown_unconfirmed" in found(result)) == (0, False)


@pytest.mark.parametrize(("in_maintenance", "hidden_t"), [(3000.0, 4 * 6 * 0.12), (0.0, None)])
def test_maintenance_that_hides_high_readings_is_a_warning_with_their_tonnes(
    tmp_path, in_maintenance, hidden_t
):
    plant = Audited(tmp_path, n2o=lambda seconds: in_maintenance if 6 <= seconds / 3600 % 24 < 12 else 600.0)
    with desk_at(plant.rig.start()) as desk:
        for _ in range(4):
            plant.run(6)
            desk("maintenance", "on", "--channel", "n2o", "--why", "filter")
            plant.run(6)
            desk("maintenance", "off")
            plant.run(12)
    result = plant.collect().result()
    assert [action["favours_operator"] for action in result["cabinet"]] == [bool(hidden_t)] * 4
    if hidden_t:
        finding = warning(result, "maintenance_excludes")
        assert (finding["n2o_t_at_stake"], "would be 5.760 t" in finding["message"]) == (
            approx(hidden_t),
            True,
        )
    else:
        assert "maintenance_excludes" not in found(result)


def test_new_settings_that_lower_the_values_are_a_warning_with_their_tonnes(plant):
    plant.run(24).rig.gateway.reconfigure(
        plant.rig.rewrite(settings(n2o="scale = 0.5")), "technician", "new range"
    )
    plant.rig.values["n2o"] = 300.0  # the instrument's register still holds 600
    result = plant.run(24).collect().result()
    [action] = result["cabinet"]
    assert (action["who"], action["n2o_t"], "scale" in action["description"]) == (
        "technician",
        approx(0.36),
        True,
    )
    assert "would be 1.440 t" in warning(result, "settings_favour_operator")["message"]


def reconfigure(plant, text):
    plant.rig.gateway.reconfigure(plant.rig.rewrite(text), "technician", "tuning")


def gains_t(result, action):
    return [row["n2o_t"] for row in result["cabinet"] if row["action"] == action]


def high_between(plant, first_h, end_h):
    plant.rig.values["n2o"] = lambda s: 3000.0 if first_h <= (s - plant.start_s) / 3600 < end_h else 600.0


@pytest.mark.parametrize("correction", [("invalidate",), ("rescale", "--factor", 0.2)])
def test_a_correction_of_the_same_hours_does_not_hide_maintenance(tmp_path, correction):
    plant = Audited(tmp_path)
    high_between(plant, 6, 12)
    with desk_at(plant.run(6).rig) as desk:
        desk("maintenance", "on", "--channel", "n2o", "--why", "filter")
        plant.run(6)
        desk("maintenance", "off")
    plant.run(12).collect().correct(correction[0], 6, 12, "--channel", "n2o", *correction[1:])
    assert gains_t(plant.result(), "maintenance") == [approx(6 * (0.15 - 0.03))]


def test_an_offset_has_its_tonnes_whatever_the_first_hour_reads(tmp_path):
    plant = Audited(tmp_path, n2o=3000.0).run(1)
    reconfigure(plant, settings(n2o="offset = -500"))
    plant.rig.values["n2o"] = 2500.0
    plant.run(2).rig.values["n2o"] = 100.0
    assert gains_t(plant.run(22).collect().result(), "settings") == [approx(24 * 0.025)]


def test_settings_count_until_they_are_restored_and_despite_a_new_channel(tmp_path):
    spare = measured("spare", 8, "mg/Nm3")
    plant = Audited(tmp_path, spare=1.0).run(2)
    reconfigure(plant, settings(spare, n2o="scale = 0.5"))
    plant.rig.values["n2o"] = 300.0
    reconfigure(plant.run(4), settings(spare))
    plant.rig.values["n2o"] = 600.0
    assert gains_t(plant.run(10).collect().result(), "settings") == approx([4 * 0.015, -10 * 0.015])


def test_settings_that_exclude_high_readings_have_their_tonnes(tmp_path):
    plant = Audited(tmp_path).run(2)
    high_between(plant, 6, 9)
    reconfigure(plant, settings(n2o="no_value = [3000]"))
    result = plant.run(10).collect().result()
    assert gains_t(result, "settings") == [approx(3 * (0.15 - 0.03))]
    assert warning(result, "settings_favour_operator")


def test_new_settings_with_no_raw_block_are_a_warning(tmp_path):
    plant = Audited(tmp_path).run(2)
    reconfigure(plant, settings(n2o="scale = 0.5"))
    result = plant.run(4).collect(keep=lambda topic, _: "raw" not in topic).result()
    assert warning(result, "settings_effect_unknown")["instrument"] == "n2o"


def test_a_reference_that_makes_the_check_fail_has_the_excluded_tonnes(tmp_path):
    text = settings(VALIDATION.replace("11:10", "02:10")).replace(
        "sample_seconds = 600", "sample_seconds = 20"
    )
    plant = Audited(tmp_path, text)
    high_between(plant, 3, 6)
    with desk_at(plant.rig.start()) as desk:
        desk("qal3", "reference", "--channel", "n2o", "span", 400, "--why", "new bottle", expect=None)
    result = plant.run(8).collect().result()
    (action,) = [row for row in result["cabinet"] if row["action"] == "out_of_control"]
    assert "set the reference to 400" in action["why"] and action["favours_operator"]
    assert warning(result, "logbook_favours_operator")


def test_a_replacement_that_ends_a_function_has_its_tonnes(tmp_path):
    plant = Audited(tmp_path)
    calibrate(plant.rig.run(1), plant.rig.true_seconds, 0, 2)
    log(
        plant.run(2).rig,
        plant.rig.true_seconds,
        type="replacement",
        part="analyser",
        serial="7",
        who="fitter",
    )
    result = plant.run(10).collect().result()
    assert gains_t(result, "qal2_ended") == [approx(10 * 0.03)]
    assert "fitter" in warning(result, "logbook_favours_operator")["message"]


def test_an_import_that_fills_a_gap_far_too_low_is_marked(plant):
    rows = "".join(f"{plant.at(hour)},60,5000,1\n" for hour in range(-10, 0))
    plant.run(4).collect().office.send(
        "hours", f"time,n2o,stack_flow,operating\n{rows}", "--system", "portable"
    )
    result = plant.result()
    assert "0.297 t N2O below the mean rate" in result["reconciliation"][1]["description"]
    assert warning(result, "import_favours_operator")


def test_a_stop_that_is_stated_for_hours_with_no_record_is_marked(plant):
    plant.run(24).collect()
    later = (
        Rig(plant.folder / "third card", settings(), plant.at(48), n2o=600.0, flow=50_000.0)
        .run(24 * 3600 + 1)
        .stop()
    )
    central("accept-key", "--db", plant.url, "--", "plant1", key_of(later))
    collect(plant.url, later)
    assert plant.correct("operating", 24, 48, "--share", 0)["favours_operator"]
    result = plant.result()
    assert steps(result)[1:] == [("correction", 0, True)]
    assert "would give 0.720 t" in result["reconciliation"][1]["description"]


def pass_receipts(plant):
    with CentralStore(str(plant.url)) as store:
        receipts = Collector(store, True).receipts(plant.rig.true_seconds)
    for _, payload in receipts:
        plant.rig.gateway.outbox.take_receipt(payload, 0, plant.rig.true_seconds)


def test_a_wiped_corrections_log_contradicts_the_hash_that_the_gateway_signed(python, tmp_path):
    plant = Audited(tmp_path, settings('[mqtt]\nhost = "127.0.0.1"\n')).run(24).collect()
    plant.correct("rescale", 0, 24, "--channel", "n2o", "--factor", 2)
    for _ in range(3):
        pass_receipts(plant.run(1))
    assert len(plant.collect().rig.events("corrections_log")) == 1
    assert "ledger_rewritten" not in found(plant.result())
    with sqlite3.connect(plant.url) as db:
        db.executescript("DELETE FROM ledger; DELETE FROM ledger_heads")
    assert "ledger_rewritten" in found(plant.result(), "error")
    assert "wiped or rewritten" in check(python, pack(tmp_path, plant.url), [key_of(plant.rig)], expect=1)
    plant.correct("explain", 24, 28, "--channel", "corrections_log")
    assert "ledger_rewritten" in found(plant.result(), "warning")


def test_receipts_with_ever_new_hashes_cannot_fill_the_journal(tmp_path):
    text = settings('[mqtt]\nhost = "127.0.0.1"\n').replace("sample_seconds = 600", "sample_seconds = 60")
    rig = Rig(tmp_path, text).run(60)
    journal = rig.records()[0]["journal"]
    for number in range(60):
        receipt = {"journal": journal, "have": 1, "corrections_hash": f"{number:064}"}
        rig.gateway.outbox.take_receipt(json.dumps(receipt).encode(), 0, rig.true_seconds)
        rig.run(60)
    events = rig.run(660).events("corrections_log")
    assert (len(events), events[-1]["hash"]) == (7, f"{59:064}")
