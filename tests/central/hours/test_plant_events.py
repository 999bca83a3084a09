"""Ordinary events at a plant, from the real gateway to the hours and the tonnes."""

import math

import numpy as np
import pytest

from central.collecting.keys import accept_key
from central.hours.values import BEFORE_FAILED_CHECK, IMPORTED, OUT_OF_CONTROL, OVER_RANGE
from gateway.control.commands import shutdown
from tests.central.collecting.senders import NOW, at
from tests.central.hours.works import (
    FROM_PPM,
    KG_AN_HOUR,
    MG,
    PLANT,
    during,
    found,
    measured,
    site,
    validation,
)
from tests.central.imports.office import central, codes, column

CAP = 'beyond_range = "cap"'
DUAL = f"""
{measured("n2o_high", 16, "ppm", "measuring_range = [0, 2000]")}
[derived.either]
formula = "dual_range"
inputs = {{ low = "n2o_ppm", high = "n2o_high" }}
{FROM_PPM.replace("n2o_ppm", "either")}
"""
TOTALISER = f"""
{measured("total", 16, "t")}
[derived.made]
formula = "totaliser_rate"
inputs = {{ total = "total" }}
{FROM_PPM}
"""


def ppm(values):
    return [None if math.isnan(value) else round(value / MG, 6) for value in values]


def rows(mask):
    return np.flatnonzero(mask).tolist()


def round_trip(works):
    """Return the result by way of `central export`, after checking that it equals the store's."""
    path = works.office.folder / "exported.csv"
    path.write_text(central("export", *works.store, "--method", "eu-ets", "--plant", works.plant_file).stdout)
    direct, by_file = works.calc(), works.calc("--hours", path)
    assert (by_file["years"], by_file["fates"]) == (direct["years"], direct["fates"])
    return by_file


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [True, False])
@pytest.mark.parametrize("setting", ["", CAP])
def test_a_failed_abatement_is_missing_data_with_a_lower_bound(works, rules, setting, blocks):
    hours = (
        works.build(site(n2o=setting, sample_s=900), n2o_ppm=during(12, 24, 1500, 100))
        .run(24)
        .collect(blocks)
        .hours()
    )
    assert ppm(hours.columns["n2o"]) == [100] * 12 + [None] * 12
    proved = 412.5 if (rules, setting, blocks) == (1, CAP, False) else 400  # where it was capped
    if blocks:
        proved = 1500  # only the raw samples have the readings
    assert ppm(hours.at_least["n2o"]) == [None] * 12 + [proved] * 12
    assert rows(hours.flagged(OVER_RANGE, "n2o")) == list(range(12, 24))
    assert ("no_raw_block" in codes(hours)) == (rules == 1 and not blocks)
    assert works.kg() == round(12 * KG_AN_HOUR * (1 + proved / 100))
    assert found(round_trip(works), "warning")


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["", CAP])
@pytest.mark.parametrize(("reading", "at_least"), [(1500, 2 * 240 + 5), (9999, 2 * 130 + 5), (-50, None)])
def test_a_few_samples_beyond_the_range_leave_the_mean(works, rules, setting, reading, at_least):
    works.build(site(n2o=setting), n2o_ppm=during(1.5, 1.6 - 1e-6, reading, 100)).function(0, b=2, a=5)
    hours = works.run(2).collect().hours()
    assert ppm(hours.columns["n2o"]) == [205, 205]
    # 6 of 60 samples count with their reading, or with 400 if that is a code.
    assert ppm(hours.at_least.get("n2o", [math.nan] * 2)) == [None, at_least]


@pytest.mark.slow
def test_what_was_measured_while_the_plant_was_thought_stopped_is_kept(works, rules):
    hours = works.build(site(sample_s=900), ammonia_flow=during(11.5, 24, 0, 4)).run(24).collect().hours()
    assert column(hours, "operating") == [1] * 11 + [0.5] + [0] * 12
    assert ppm(hours.while_stopped["n2o"]) == [None] * 11 + [100] * 13
    assert hours.while_stopped["stack_flow"][11:].tolist() == [50_000] * 13
    assert works.kg() == 236
    assert found(round_trip(works), "warning")


@pytest.mark.parametrize("rules", [1], indirect=True)
@pytest.mark.parametrize(("raw", "severity"), [("true", "warning"), ("false", "note")])
def test_an_old_stop_without_its_blocks_is_named(works, rules, raw, severity):
    works.build(site(f'{FROM_PPM}[mqtt]\nhost = "127.0.0.1"\nraw = {raw}'), ammonia_flow=during(1, 2, 0, 4))
    [finding] = works.run(3).collect(blocks=False).hours().findings
    assert (finding.severity, finding.start, finding.end) == (severity, at(1), at(2))


@pytest.mark.slow
def test_a_true_stop_raises_nothing(works, rules):
    idle = {name: during(2, 4, 0, usual) for name, usual in [("ammonia_flow", 4), ("stack_flow", 50_000)]}
    works.build(n2o_ppm=during(2, 4, 0, 100), acid_production=during(2, 4, 0, 14), **idle).run(6).collect()
    assert (works.hours().findings, works.kg()) == ((), round(4 * KG_AN_HOUR))


@pytest.mark.slow
@pytest.mark.parametrize("rules", [1], indirect=True)
def test_the_first_rules_wrong_means_are_recalculated(works, rules):
    def total(seconds):
        return 0 if round(seconds - NOW) == 1800 else 40_000 + 14 * (seconds - NOW) / 3600

    wrong = {"ammonia_flow": during(1, 2, -9999, 4), "stack_flow": during(2.5, 2.55, -32768, 50_000)}
    works.build(site(TOTALISER), total=total, **wrong).run(3).collect()
    works.plant_file.write_text(works.plant_file.read_text() + '[column.acid_production]\nname = "made"')
    sealed, hours = works.rig.records("hourly"), works.hours()
    assert (sealed[0]["channels"]["made"]["mean"] > 40_000, sealed[1]["operating"]) == (True, 0)
    assert hours.columns["acid_production"] == pytest.approx([14] * 3)
    assert (column(hours, "operating"), column(hours, "stack_flow")) == ([1] * 3, [50_000] * 3)
    assert set(codes(hours)) == {"averaged_again"}


@pytest.mark.slow
def test_a_withdrawn_function_gives_way_to_the_one_that_held(works, rules):
    wrong = works.build(site(sample_s=900)).function(0, b=0.098)
    works.run(10).log("correction", 10, corrects=wrong, why="a slip")
    works.function(0, b=0.98)
    hours = works.run(1).collect().hours()
    assert (ppm(hours.columns["n2o"]), works.kg()) == ([98] * 11, 106)
    assert [
        (function.channel, function.b, function.start, function.end) for function in hours.evidence.functions
    ] == [("n2o_ppm", 0.98, at(0), None)]
    [note] = hours.findings
    assert (note.severity, note.code, note.hours) == ("note", "recalibrated", 9)  # the tenth was still open


def test_a_function_that_is_only_withdrawn_leaves_the_plain_values(works):
    wrong = works.build().function(0, b=0.5)
    works.run(2).log("correction", 2, corrects=wrong, why="another analyser's")
    hours = works.collect(blocks=False).hours()
    assert (ppm(hours.columns["n2o"]), hours.origins["n2o"][0]) == ([100, 100], "gateway")


@pytest.mark.slow
def test_a_function_holds_when_entered_late_and_after_a_new_card(works, rules):
    works.build().run(3).function(1, b=1.1, a=2)
    works.collect().build(start_h=4, card="new card")
    accept_key(works.office.store, "plant1", works.rig.events("journal_started")[0]["public_key"], NOW)
    assert ppm(works.run(2).collect().hours().columns["n2o"]) == [100, 112, 112, 112, 112]


@pytest.mark.parametrize("blocks", [True, False])
def test_a_late_function_passes_through_a_formula_that_is_not_linear(works, blocks):
    pitot = """
[derived.actual]
formula = "pitot_flow"
inputs = { dp = "dp", temperature = 0, pressure = 101325, molar_mass_g_mol = 28, k = 1, area_m2 = 1 }
[derived.stack_flow]
formula = "standard_flow"
inputs = { flow = "actual", temperature = 0, pressure = 101325 }
"""
    text = site(FROM_PPM + measured("dp", 16, "Pa") + pitot, 'basis = "wet"', flow_name="spare")
    works.build(text, spare=0, dp=during(0, 0.5, 11, 171)).run(2).function(0, b=1, a=25, channel="dp")
    hours = works.collect(blocks).hours()
    per_root_pa = 3600 * math.sqrt(2 / (101_325 * 0.028 / 8.314462618 / 273.15))
    estimate = (math.sqrt(11) + math.sqrt(171)) / 2 * math.sqrt(116 / 91)
    assert hours.columns["stack_flow"][0] == pytest.approx(
        per_root_pa * ((6 + 14) / 2 if blocks else estimate)
    )
    assert ("no_raw_block" in codes(hours)) != blocks


@pytest.mark.parametrize("blocks", [True, False])
def test_each_range_of_two_has_its_own_function(works, blocks):
    level = during(1.5, 3, 1500, 100)
    works.build(site(DUAL), n2o_ppm=level, n2o_high=level).run(3)
    works.function(0, b=1.1, valid_range=(0, 300))
    works.function(0, b=0.9, a=10, channel="n2o_high", valid_range=(500, 2000))
    hours = works.collect(blocks).hours()
    assert ppm(hours.columns["n2o"]) == [110, (110 + 1360) / 2, 1360]
    assert (
        "outside_calibration_range" not in hours.flags
    )  # the high range reads 100 only while it is not used


@pytest.mark.slow
@pytest.mark.parametrize("late", [False, True])
def test_leaving_the_calibrated_range_shows_on_a_derived_channel(works, rules, late):
    works.build(n2o_ppm=during(1, 2, 350, 100)).run(3 * late).function(0, b=1, valid_range=(0, 300))
    assert rows(works.run(3 * (not late)).collect().hours().flags["outside_calibration_range"]) == [1]


@pytest.mark.slow
def test_hours_after_a_failed_check_are_invalid(works, rules):
    works.build(site(FROM_PPM + validation("n2o_ppm")), n2o_ppm=during(4, 12, 50, 100))
    hours = works.run(1).check(0).run(3).check(-160).run(8).collect().hours()
    assert ppm(hours.columns["n2o"]) == [100] * 4 + [None] * 8
    assert set(hours.missing_reasons["n2o"][4:]) == {"out of control"}
    assert rows(hours.flagged(OUT_OF_CONTROL, "n2o")) == list(range(4, 12))
    assert rows(hours.flagged(BEFORE_FAILED_CHECK, "n2o")) == [1, 2, 3, 4]
    assert (column(hours, "stack_flow"), works.kg()) == ([50_000] * 12, 118)
    assert found(round_trip(works), "warning")


@pytest.mark.slow
def test_only_a_passing_check_ends_it_and_the_rest_of_that_hour_counts(works, rules):
    works.build(site(FROM_PPM + validation("n2o_ppm")), n2o_ppm=during(0, 3.03, 50, 100))
    works.check(-160).run(2).log("adjustment", 2, why="span")
    hours = works.run(1.02).check(0).run(1.98).collect().hours()
    assert ppm(hours.columns["n2o"]) == [None, None, None, 100, 100]


@pytest.mark.slow
def test_a_withdrawn_check_and_a_mere_chart_signal_invalidate_nothing(works):
    works.build(site(FROM_PPM + validation("n2o_ppm"))).check(-160).run(2)
    works.log("correction", 2, corrects=1, why="the bottle was empty")
    for _ in range(3):
        works.check(4.5).run(1)
    hours = works.collect().hours()
    assert ppm(hours.columns["n2o"]) == [100] * 5
    assert rows(hours.flags.get("qal3_out_of_control", [])) == rows(hours.flags.get("chart_signal", []))


@pytest.mark.slow
def test_a_low_range_out_of_control_gives_way_to_the_high_one(works):
    works.build(site(DUAL + validation("n2o_ppm")), n2o_ppm=50, n2o_high=104).check(-160).run(2)
    assert ppm(works.collect().hours().columns["n2o"])[1] == 104


@pytest.mark.slow
def test_a_renamed_channel_is_followed_with_its_function(works):
    works.build(site("", n2o_name="nox"), nox=100, n2o=100).function(0, b=2, channel="nox")
    works.run(1.5).rig.gateway.reconfigure(works.rig.rewrite(site("", 'id = "nox"', n2o_name="n2o")))
    hours = works.run(1.5).collect().hours()
    assert (ppm(hours.columns["n2o"]), codes(hours)) == ([200] * 3, ["channel_renamed"])


@pytest.mark.slow
def test_a_function_lost_with_a_new_card_and_a_new_name_gives_a_warning(works):
    works.build(site("", n2o_name="nox"), nox=100).function(0, b=2, channel="nox")
    works.run(1).collect().build(site("", n2o_name="n2o"), start_h=2, card="new card", n2o=100)
    accept_key(works.office.store, "plant1", works.rig.events("journal_started")[0]["public_key"], NOW)
    [warning] = works.run(2).collect().hours().findings
    assert (warning.code, warning.start, warning.end) == ("function_lost", at(2), at(4))


def test_a_new_analyser_has_no_function_until_it_gets_its_own(works):
    works.build().function(0, b=2)
    works.run(2).log("replacement", 2, part="analyser", serial="B")
    works.run(2).function(3, b=3)
    hours = works.collect().hours()
    assert ppm(hours.columns["n2o"]) == [200, 200, 100, 300]
    assert [(function.b, function.start, function.end) for function in hours.functions] == [
        (2, at(0), at(2)),
        (3, at(3), None),
    ]


@pytest.mark.slow
def test_a_function_never_reaches_back_to_an_earlier_meaning(works):
    works.build().function(0, b=2)
    works.run(2.1).rig.gateway.reconfigure(works.rig.rewrite(site(n2o="scale = 0.1")))
    works.run(1.9).function(0, b=3)
    hours = works.collect().hours()
    assert ppm(hours.columns["n2o"]) == [200, 200, 300, 300]
    assert [(function.b, function.start[11:16]) for function in hours.functions] == [
        (2, "10:00"),
        (3, "12:06"),
    ]


@pytest.mark.slow
def test_a_declared_shutdown_with_unpowered_instruments_is_no_gap(works):
    works.build().run(2).rig.silent.add("analyser")
    works.run(0.25)
    shutdown(works.rig.gateway, True, "Ada", "new gauzes")
    hours = works.run(1.75).collect().hours()
    assert (column(hours, "operating"), rows(hours.flags["declared_shutdown"])) == ([1, 1, 0.25, 0], [2, 3])
    assert (hours.findings, works.calc()["years"][0]["operating_hours"]) == ((), 2.25)


def test_a_plant_signal_reaches_the_hours(works):
    bypass = measured("valve", 16, "-") + '[signals.abatement_bypass]\nchannel = "valve"\n'
    hours = works.build(site(FROM_PPM + bypass), valve=during(1.5, 2.5, 1, 0)).run(4).collect().hours()
    assert rows(hours.flags["abatement_bypass"]) == [1, 2]


def test_a_day_with_the_gateway_off_and_no_production_is_a_stop(works):
    works.build().run(2).rig.run(1).stop().clock.sleep(6 * 3600 - 1)
    works.run(2).collect()
    totals = "".join(f"{at(2 * n)},{tonnes}\n" for n, tonnes in enumerate([28, 0, 0, 28, 0]))
    works.office.send("production", "time,acid\n" + totals, "--period-hours", 2)
    hours = works.hours()
    # Hour 2 has one sample of a running plant, and the last two hours have them all.
    assert column(hours, "operating") == [1, 1, 1, 0, 0, 0, 1, 1, 1, 1]
    assert "stopped_by_import" in codes(hours)


@pytest.mark.slow
def test_imports_in_a_gap_are_marked_and_history_is_not(works):
    works.build(n2o_ppm=during(2, 4, math.nan, 100)).run(6).collect()
    works.office.send("hours", f"time,n2o,operating\n{at(-1)},200,1\n{at(2)},1,1\n")
    works.office.send("hours", f"time,n2o\n{at(3)},190\n", "--system", "spare NDIR 7", name="spare.csv")
    hours = works.hours()
    assert rows(hours.flagged(IMPORTED, "n2o")) == [3, 4]
    assert hours.systems["n2o"].tolist() == ["", "", "", "", "spare NDIR 7", "", ""]
    assert found(round_trip(works), "error")


@pytest.mark.slow
def test_short_periods_give_their_own_sum(works):
    load = {"n2o_ppm": during(0, 0.5, 300, 100), "stack_flow": during(0, 0.5, 60_000, 20_000)}
    hours = works.build(site(gateway="period_seconds = 900"), **load).run(2).collect().hours()
    assert hours.short_period_ratio == pytest.approx([(300 * 60 + 100 * 20) / 2 / (200 * 40), 1])
    assert (ppm(hours.lowest["n2o"]), ppm(hours.highest["n2o"])) == ([100, 100], [300, 100])
    assert ppm(hours.spread["n2o"]) == [round(np.std([300] * 30 + [100] * 30, ddof=1), 6), 0]
    round_trip(works)


@pytest.mark.parametrize("flow", ["stack", "air"])
def test_with_the_setting_the_sum_is_that_of_the_samples(works, flow):
    air = measured("air_primary", 16, "Nm3/h") + measured("o2", 20, "%")
    flows = dict.fromkeys(("stack_flow", "air_primary"), during(0, 0.5, 60_000, 20_000))
    works.build(site(FROM_PPM + air), n2o_ppm=during(0, 0.5, 300, 100), o2=during(0, 0.5, 2, 4), **flows)
    assert works.run(1).collect().hours().short_period_ratio is None
    works.plant_file.write_text(PLANT.replace("stack", flow) + "short_periods = true")
    shares = (1, 1) if flow == "stack" else (0.7905 / 0.98, 0.7905 / 0.96)
    assert works.kg() == round(MG * (300 * 60_000 * shares[0] + 100 * 20_000 * shares[1]) / 2e6)


@pytest.mark.slow
def test_a_window_has_the_same_hours_as_the_whole(works):
    works.build(n2o_ppm=lambda seconds: 100 + (seconds - NOW) / 600, ammonia_flow=during(1, 2, 0, 4))
    works.run(8).function(1, b=2)
    works.collect().office.send("production", f"time,acid\n{at(0)},100\n{at(4)},60\n", "--period-hours", 4)
    works.correct("invalidate", 0, 8, "--channel", "acid_production")
    whole, window = works.hours().between(NOW + 7000, NOW + 6 * 3600), works.hours(NOW + 7000, NOW + 6 * 3600)
    assert column(window, "acid_production") == [round(100 / 3, 9)] * 2 + [15, 15]
    assert {name: column(window, name) for name in window.columns} == {
        name: column(whole, name) for name in whole.columns
    }
    assert (window.evidence, window.corrections) == (whole.evidence, whole.corrections)
    assert (window.evidence.journals[0].hourly_records, window.evidence.journals[0].first_hour) == (4, at(2))
