"""Corrections, explanations and closed periods, through the commands."""

import csv
import hashlib
import json

import pytest

from central.corrections.log import lines
from central.hours.values import CORRECTED
from central.store.database import CentralStore
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver, stored_payloads
from tests.central.hours.works import KG_AN_HOUR, MG, PLANT, during, found, site
from tests.central.imports.office import central, column

T_AN_HOUR = KG_AN_HOUR / 1000
COARSE = site(sample_s=900)
HALVE = ("--channel", "n2o_ppm", "--factor", 0.5)


@pytest.fixture
def day(works):
    return works.build(COARSE).run(10).collect()


def listed(works, *options, expect=0):
    return json.loads(
        central("corrections", "--db", works.office.url, "--json", *options, expect=expect).stdout
    )


def close(works, *options, expect=0):
    period = "--from", at(0), "--to", at(6)
    return central(
        "close", "eu-ets", *works.store, "--plant", works.plant_file, *period, *options, expect=expect
    )


def finding(result, code):
    [match] = [item for item in result["findings"] if item["code"] == code]
    return match


@pytest.mark.slow
def test_a_rescale_reaches_derived_channels_and_is_taken_back_by_a_new_entry(day):
    sealed = stored_payloads(day.office.store)
    tried = day.correct("rescale", 2, 6, *HALVE, "--dry-run")
    assert (tried["stored"], listed(day)["corrections"], day.kg()) == (False, [], 98)

    entry = day.correct("rescale", 2, 6, *HALVE, "--who", "Ada")
    assert (entry["number"], entry["favours_operator"], entry["effect"]) == (1, True, tried["effect"])
    assert entry["effect"]["n2o_t"] == pytest.approx(-2 * T_AN_HOUR)
    assert entry["effect"]["tco2e"] == pytest.approx(-2 * T_AN_HOUR * 265)
    hours, result = day.hours(), day.calc()
    assert hours.columns["n2o"] / MG == pytest.approx([100] * 2 + [50] * 4 + [100] * 4)
    assert hours.before_corrections.columns["n2o"] / MG == pytest.approx([100] * 10)
    assert hours.flagged(CORRECTED, "n2o").sum() == 4
    [used] = result["corrections"]
    assert (used["who"], used["why"], used["names"], day.kg()) == ("Ada", "a test", ["n2o"], 79)
    assert "correction_favours_operator" in found(result, "warning")

    back = listed(day, "--withdraw", 1, "--why", "the scale was right")
    assert (back["number"], back["favours_operator"]) == (2, False)
    assert back["effect"]["n2o_t"] == pytest.approx(2 * T_AN_HOUR)
    assert [(entry["kind"], entry["withdrawn_by"]) for entry in listed(day)["corrections"]] == [
        ("rescale", 2),
        ("withdraw", None),
    ]
    assert (day.kg(), day.calc()["corrections"], stored_payloads(day.office.store)) == (98, [], sealed)


@pytest.mark.slow
def test_overlapping_corrections_apply_in_order_and_each_adds_to_those_before(day):
    day.correct("rescale", 0, 4, "--channel", "n2o_ppm", "--factor", 3, "--offset", 20)
    assert "overlaps entry 1" in " ".join(day.correct("rescale", 2, 6, *HALVE)["remarks"])
    assert day.hours().columns["n2o"][:7] / MG == pytest.approx([320, 320, 160, 160, 50, 50, 100])
    effects = [
        (entry["effect"]["n2o_t"] / T_AN_HOUR, entry["favours_operator"])
        for entry in day.calc()["corrections"]
    ]
    assert effects == [(pytest.approx(4 * 2.2), False), (pytest.approx(-2 * 1.6 - 2 * 0.5), True)]


def test_a_correction_comes_before_the_function_and_may_start_within_an_hour(works):
    works.build(n2o_ppm=during(0.25, 2, 200, 100)).function(0, b=1, a=10)
    works.run(2).collect().correct("rescale", 0.25, 2, *HALVE)
    assert works.hours().columns["n2o"] / MG == pytest.approx([110, 110])


@pytest.mark.slow
def test_without_its_block_an_hour_corrected_in_part_is_missing(works):
    works.build().run(2).collect(blocks=False).correct("rescale", 0.5, 2, *HALVE)
    hours = works.hours()
    assert column(hours, "n2o") == [None, round(50 * MG, 9)]
    assert [(item.code, item.start, item.end) for item in hours.findings] == [("no_raw_block", at(0), at(1))]


@pytest.mark.slow
def test_invalid_hours_are_substituted(works):
    works.build(n2o_ppm=during(3, 5, 10, 100)).run(10).collect()
    assert works.correct("invalidate", 3, 5, "--channel", "n2o_ppm")["favours_operator"] is False
    assert works.hours().missing_reasons["n2o"].tolist() == [""] * 3 + ["invalidated"] * 2 + [""] * 5
    assert (works.kg(), works.calc()["years"][0]["substituted_hours"]) == (98, 2)


def test_a_rename_finds_a_channel_under_its_old_name_or_swaps_two(office, works):
    sender, flow = Sender(), channel(50_000.0, "Nm3/h")
    sender.hour(0, nox=channel(100.0), stack_flow=flow)
    sender.hour(1, n2o=channel(3000.0), n2o_primary=channel(200.0), stack_flow=flow)
    sender.hour(2, n2o=channel(300.0), stack_flow=flow)
    deliver(office.store, sender)
    works.correct("rename", 0, 1, "--channel", "n2o", "--was", "nox")
    works.correct("rename", 1, 2, "--channel", "n2o", "--was", "n2o_primary")
    works.correct("rename", 1, 2, "--channel", "n2o_primary", "--was", "n2o")
    works.correct("rescale", 0, 1, "--channel", "n2o", "--factor", 2)
    hours = works.hours()
    assert (column(hours, "n2o"), column(hours, "n2o_primary")) == ([200, 200, 300], [None, 3000, None])
    assert column(hours.before_corrections, "n2o") == [None, 3000, 300]


def test_a_channel_that_is_renamed_away_no_longer_serves_its_old_name(office, works):
    deliver(office.store, Sender().hours(2))
    works.correct("rename", 0, 1, "--channel", "n2o_primary", "--was", "n2o")
    works.correct("rename", 1, 2, "--channel", "spare", "--was", "n2o")
    hours = works.hours()
    assert (column(hours, "n2o_primary"), "n2o" in hours.columns) == ([600, None], False)


@pytest.mark.slow
def test_a_stated_share_takes_in_what_was_measured_while_stopped(works, rules):
    works.build(ammonia_flow=during(1.5, 4, 0, 4), n2o_ppm=during(1.5, 4, 200, 100)).run(6).collect()
    works.correct("operating", 1, 3, "--share", 1)
    works.correct("operating", 3, 4, "--share", 0.25)
    assert works.correct("operating", 5, 6, "--share", 0)["favours_operator"]
    hours = works.hours()
    assert column(hours, "operating") == [1, 1, 1, 0.25, 1, 0]
    assert column(hours, "n2o") == [*(round(ppm * MG, 9) for ppm in (100, 150, 200, 200, 100)), None]
    assert works.kg() == round((1 + 1.5 + 2 + 0.5 + 1) * KG_AN_HOUR)


def test_a_stated_share_covers_hours_with_no_record_but_not_beyond_the_data(office, works):
    sender = Sender().hours(1)
    sender.hour(3)
    deliver(office.store, sender)
    works.correct("operating", 1, 3, "--share", 0)
    works.correct("operating", 3, 9000, "--share", 0.5)
    assert column(works.hours(), "operating") == [1, 0, 0, 0.5]


def test_the_effect_is_known_without_a_plant_file_where_one_channel_can_be_the_flow(works):
    works.build(site(flow_name="FI204"), FI204=50_000).run(2).collect()
    assert works.correct("rescale", 0, 2, "--channel", "FI204", "--factor", 2)["effect"][
        "n2o_t"
    ] == pytest.approx(2 * T_AN_HOUR)


@pytest.mark.slow
def test_a_higher_baseline_favours_the_operator_under_am0034_alone(day):
    campaigns = "".join(
        f'[[campaign]]\nname = "{role}"\nrole = "{role}"\nstart = {at(first_h)}\nend = {at(first_h + 5)}\n'
        for role, first_h in (("baseline", 0), ("project", 5))
    )
    general = (
        "gwp = 310\ndesign_capacity_t = 127750\n[am0034]\nedition = '2'\nuncertainty_percent = 0\n[eu_ets]"
    )
    day.plant_file.write_text(PLANT.replace("[eu_ets]", general) + campaigns)
    assert day.correct("rescale", 0, 5, "--channel", "n2o", "--factor", 2)["favours_operator"] is False
    [used] = day.calc(method="am0034")["corrections"]
    assert (used["favours_operator"], used["effect"]["tco2e"]) == (True, pytest.approx(5 * T_AN_HOUR * 310))
    assert (
        listed(day, "--withdraw", 1, "--why", "no", "--plant", day.plant_file)["effect"]["method"] == "am0034"
    )


@pytest.mark.slow
def test_a_cross_checks_warning_shows_in_status_until_it_is_answered(works):
    def wobbling(value):
        return lambda seconds: value(seconds) * (1 + 0.003 * (seconds // 60 * 7919 % 13 - 6) / 6)

    values = {"stack_flow": wobbling(during(90, 96, 25_000, 50_000)), "n2o_ppm": wobbling(lambda _: 100)}
    works.build(site(sample_s=600), **values).run(96).collect()

    def status():
        return json.loads(central("status", *works.store, "--json", expect=1).stdout)["gateways"][0]

    [anomaly] = status()["spells"]
    assert (anomaly["instrument"], anomaly["start"], anomaly["end"]) == ("stack_flow", at(90), at(96))
    assert any("stack_flow reads low" in text for text in status()["problems"])
    assert "cross_check" in found(works.calc(), "warning")
    before = works.kg()
    works.correct("explain", 90, 93, "--channel", "stack_flow")
    assert status()["spells"][0]["answered_by"] == []
    works.correct("explain", 93, 96, "--channel", "stack_flow")
    assert status()["spells"][0]["answered_by"] == [1, 2]
    assert not any("stack_flow" in text for text in status()["problems"])
    result = works.calc()
    assert ("cross_check" in found(result, "warning"), works.kg()) == (False, before)
    assert "a test" in json.dumps(finding(result, "cross_check"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rescale", 0, 2, "--channel", "n2o_pmm", "--factor", 2), 'did you mean "n2o_ppm"'),
        (("rescale", 0, 2, "--channel", "n2o"), "rescale needs --factor"),
        (("rescale", 0, 2, "--channel", "n2o", "--factor", "nan"), "ordinary numbers"),
        (("rescale", 0, 2, "--channel", "n2o", "--factor", 0), "not 0"),
        (("rescale", 0, 2, "--channel", "n2o", "--factor", 1), "change nothing"),
        (("rescale", 2, 2, *HALVE), "--to must lie after"),
        (("rescale", 100, 102, *HALVE), "has no record from"),
        (("rescale", 0, 1, *HALVE), "entry 1 says so already"),
        (("invalidate", 0, 2, *HALVE), "invalidate takes no --factor"),
        (("rename", 0, 2, "--channel", "n2o", "--was", "nox"), 'no channel "nox"'),
        (("rename", 0, 2, "--channel", "n2o", "--was", "ammonia_flow"), "could not be read"),
        (("operating", 0, 2, "--share", 50), "from 0 to 1"),
        (("operating", 0.5, 2, "--share", 0), f"such as {at(0)} to {at(2)}"),
        (("explain", 0, 2, "--channel", "stack_flwo"), 'did you mean "stack_flow"'),
    ],
)
def test_a_mistake_is_refused_and_leaves_no_entry(works, arguments, message):
    works.build(COARSE).run(2).collect().correct("rescale", 0, 1, *HALVE)
    assert message in works.correct(*arguments, expect=2)
    assert len(listed(works)["corrections"]) == 1


@pytest.mark.slow
def test_an_entry_is_withdrawn_only_once_and_with_a_reason(day):
    def refusal(*options):
        return central("corrections", "--db", day.office.url, "--withdraw", *options, expect=2).stderr

    day.correct("rescale", 0, 1, *HALVE)
    assert "needs --why" in refusal(1)
    listed(day, "--withdraw", 1, "--why", "no")
    for number, message in ((1, "withdrawn already"), (2, "itself a withdrawal"), (3, "no entry 3")):
        assert message in refusal(number, "--why", "no")


@pytest.mark.slow
def test_a_closed_period_says_by_how_much_and_why_it_differs(works):
    works.build(COARSE).run(8).collect()
    assert "0.059 t" in close(works).stdout
    assert "says so already" in close(works, expect=2).stderr
    works.run(2).collect().correct("rescale", 7, 9, *HALVE)
    assert finding(works.calc(), "closed_period")["severity"] == "note"

    assert "entry 1 closed" in " ".join(works.correct("rescale", 0, 2, *HALVE)["remarks"])
    text = finding(works.calc(), "closed_period_differs")["message"]
    assert "N2O -0.010 t): correction 3 (n2o_ppm × 0.5: a test) was entered since." in text
    listed(works, "--withdraw", 3, "--why", "no")
    works.run(1).function(5, b=2)
    text = finding(works.collect().calc(), "closed_period_differs")["message"]
    assert "N2O +0.010 t): other QAL2 functions hold for it." in text


@pytest.mark.slow
def test_each_gateway_has_its_own_chain_on_either_database(works, database_url):
    works.office.url = database_url = database_url.replace("central.db", "other.db")
    with CentralStore(database_url) as store:
        deliver(store, Sender().hours(2), Sender("plant2", seed=2).hours(2))
        for gateway, first_h in (("plant1", 0), ("plant2", 0), ("plant1", 1)):
            works.store = "--db", database_url, "--gateway", gateway
            works.correct("invalidate", first_h, 2, "--channel", "n2o", "--who", "Jürgen 王")
        with store.reading() as db:
            first, second = lines(db, "plant1")
    assert ("prev" in json.loads(first), json.loads(first)["who"]) == (False, "Jürgen 王")
    assert (json.loads(second)["number"], json.loads(second)["prev"]) == (
        3,
        hashlib.sha256(first).hexdigest(),
    )
    assert works.hours().inputs["ledger of plant1"] == hashlib.sha256(second).hexdigest()


def change(works, sql):
    with works.office.store.writing() as db:
        assert db.exec_driver_sql(sql).rowcount


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sql", "fault"),
    [
        (
            "UPDATE ledger SET payload = replace(payload, '0.5', '0.1') WHERE number = 1",
            "entry 1 was altered",
        ),
        (
            "UPDATE ledger SET payload = replace(payload, 'a test', 'x') WHERE number = 3",
            "entry 3 was altered",
        ),
        ("DELETE FROM ledger WHERE number = 1", "before entry 2 was altered or removed"),
        ("DELETE FROM ledger WHERE number = 3", "entry 3, the last, was"),
        ("UPDATE ledger SET gateway = 'other' WHERE number = 2", "before entry 3 was altered or removed"),
    ],
)
def test_an_altered_corrections_log_is_an_error_that_a_new_entry_does_not_hide(works, sql, fault):
    works.build(COARSE).run(4).collect()
    for first_h in range(3):
        works.correct("rescale", first_h, first_h + 1, *HALVE)
    change(works, sql)
    assert fault in finding(works.calc(), "ledger_altered")["message"]
    assert fault in " ".join(listed(works, expect=1)["faults"])
    assert fault in central("verify", "--db", works.office.url, expect=1).stdout
    works.correct("rescale", 3, 4, *HALVE)
    assert finding(works.calc(), "ledger_altered")["severity"] == "error"


HOUR = f"kind = 'hourly' AND time_ms = {int(NOW + 3600) * 1000}"
LAST = "seq = (SELECT max(seq) FROM records WHERE kind = 'hourly')"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sql", "fault"),
    [
        (
            f"UPDATE records SET payload = replace(payload, ':100.0', ':10.0') WHERE {HOUR}",
            "signature is not valid",
        ),
        (
            f"UPDATE records SET payload = replace(payload, ':100.0', ':10.0') WHERE {LAST}",
            "signature is not valid",
        ),
        (f"UPDATE records SET payload = 'x' WHERE {HOUR}", "was altered"),
        (f"DELETE FROM records WHERE {HOUR}", "was removed"),
        (
            "DELETE FROM records WHERE seq >= (SELECT max(seq) FROM records WHERE kind = 'hourly')",
            "was removed",
        ),
        (f"UPDATE records SET kind = 'event' WHERE {HOUR}", "altered index entry"),
        (f"UPDATE records SET time_ms = NULL WHERE {HOUR}", "altered index entry"),
        (f"UPDATE records SET payload = (SELECT payload FROM records WHERE {LAST}) WHERE {HOUR}", "replaced"),
        (
            "UPDATE records SET payload = replace(payload, '\"b\":2', '\"b\":1') WHERE kind = 'qal3'",
            "signature",
        ),
        ("UPDATE records SET payload = replace(payload, '400', '40') WHERE event = 'settings'", "signature"),
    ],
)
def test_an_altered_record_is_an_error_and_is_not_used(works, sql, fault):
    works.build(COARSE).function(0, b=2)
    works.run(4).collect()
    assert found(works.calc(), "error") == []
    change(works, sql)
    assert fault in finding(works.calc(), "record_altered")["message"]
    assert set(column(works.hours(), "n2o")) == {round(200 * MG, 9)}
    central("status", *works.store, expect=1)


@pytest.mark.slow
def test_an_altered_block_is_an_error_where_it_is_needed(works):
    works.build().run(4).collect().correct("rescale", 0.5, 2, *HALVE)
    change(works, "UPDATE blocks SET data = data || 'x'")
    assert found(works.calc(), "error") == ["block_altered"]
    assert (
        "not here, or were altered"
        in central("samples", *works.store, "--from", at(0), "--to", at(1), expect=1).stderr
    )


def test_samples_are_exported_as_they_were_read(works, rules):
    works.build(n2o_ppm=during(1, 2, 1500, 100), ammonia_flow=during(1, 2, 0, 4)).run(2).collect()
    period = "--from", "2026-03-01T10:59", "--to", "2026-03-01T11:01"
    text = central("samples", *works.store, *period, "--channel", "n2o_ppm", "--channel", "stack_flow").stdout
    assert list(csv.reader(text.splitlines())) == [
        ["time", "n2o_ppm", "n2o_ppm_quality", "stack_flow", "stack_flow_quality", "stopped"],
        ["2026-03-01T10:59:00Z", "100.0", "good", "50000.0", "good", "0"],
        ["2026-03-01T11:00:00Z", "1500.0", "over_range", "50000.0", "good", "1"],
    ]
