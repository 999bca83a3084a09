import pytest

from central.collecting.collector import Collector
from central.collecting.keys import revoke_key
from central.hours.from_store import load_stored_hours
from central.store.database import CentralStore
from config.errors import InputError
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver, gateway_messages
from tests.central.imports.office import codes, column, plant
from tests.support.rig import VALIDATION, Rig, site_text

DRY = {"basis": "dry"}
WET = {"basis": "wet"}


@pytest.mark.parametrize(
    ("method", "n2o", "flow"),
    [
        ("eu-ets", [600, None, None, None], [9, None, None, None]),
        ("am0051", [600, 600, 600, None], [9, None, None, None]),
        ("am0034", [600, None, None, None], [9, None, None, None]),
    ],
)
def test_each_methodology_applies_its_own_coverage_rule(office, method, n2o, flow):
    sender = Sender()
    for start, count in enumerate((1440, 1439, 240, 239)):
        counts = {"count": count, "excluded": {"check": 10, "timeout": 1790 - count}}
        sender.hour(start, n2o=channel(600.0, **counts), stack_flow=channel(9.0, "Nm3/h", **counts))
    deliver(office.store, sender)
    hours = office.hours(method)
    assert (column(hours, "n2o"), column(hours, "stack_flow")) == (n2o, flow)
    assert hours.missing_reasons["n2o"].tolist()[::3] == ["", "too few samples (timeout)"]


@pytest.mark.slow
def test_a_real_gateway_gives_hours_checks_and_its_sites_own_coverage(office):
    text = site_text(VALIDATION, gateway="sample_seconds = 10\nperiod_seconds = 900\nmin_coverage = 0.4")
    rig = Rig(office.folder / "site", text, n2o=224.0).run(2 * 3600 - 5)
    rig.kill().clock.sleep(5405)
    rig.run(1810).stop()
    Collector(office.store, True).take(gateway_messages(rig), NOW)
    mapping = {"column": {"stack_flow": {"name": "flow"}}}
    hours = office.hours("am0034", **mapping)
    assert hours.starts.tolist() == [NOW + 3600 * n for n in range(4)]
    assert column(hours, "n2o") == [440, 440, None, 440]  # 224 ppm × 44 / 22.4
    assert column(office.hours("eu-ets", **mapping), "stack_flow") == [45_000, 45_000, None, None]
    assert column(hours, "operating") == [1, 1, 1, 1]
    assert hours.missing_reasons["n2o"][2] == "no samples (gateway off)"
    assert hours.flags["no_samples"].tolist() == [False, False, True, True]
    checks = [(check.channel, check.point, check.reference, check.verdict) for check in hours.qal3]
    assert checks == [("n2o", "zero", 0, "ok"), ("n2o", "span", 320, "ok")]


def test_short_periods_are_joined_by_their_samples(office):
    sender = Sender()
    sender.hour(0, 0.5, n2o=channel(100.0, count=900, expected=900))
    sender.hour(0.5, 0.25, operating=0.0, n2o=channel(None, count=0, expected=0))
    sender.hour(0.75, 0.25, n2o=channel(500.0, count=300, expected=450))
    sender.hour(1, 0.75, n2o=channel(100.0, count=1350, expected=1350))
    sender.hour(2, operating=0.0, n2o=channel(None, count=0, expected=0))
    deliver(office.store, sender)
    hours = office.hours()
    assert column(hours, "n2o") == [200, None, None]  # (900 × 100 + 300 × 500) / 1200
    assert column(hours, "operating") == [0.75, 1, 0]
    assert hours.missing_reasons["n2o"].tolist() == ["", "too few samples (no record)", "stopped"]
    assert hours.flags["periods_missing"].tolist() == [False, True, False]


def test_the_calibrated_mean_is_used_and_never_quietly_the_raw_one(office):
    sender = Sender()
    sender.hour(0, n2o=channel(600.0, calibrated_mean=630.0, in_calibration_range=False))
    sender.hour(1, n2o=channel(600.0, calibrated_mean=None))
    sender.hour(2)
    deliver(office.store, sender)
    hours = office.hours()
    assert column(hours, "n2o") == [630, None, 600]
    assert hours.origins["n2o"].tolist() == ["gateway, calibrated", "", "gateway"]
    assert hours.flags["outside_calibration_range"].tolist() == [True, False, False]


def test_units_are_converted_or_refused_by_name(office):
    sender = Sender()
    sender.hour(0, AI101=channel(112.0, "Teile"), oxidation_pressure=channel(4.0, "bar"))
    deliver(office.store, sender)
    assert codes(office.hours()) == ["channel_absent"]
    with pytest.raises(InputError, match=r'channel "AI101" at 2026-03-01T10:00:00Z: unit "Teile"'):
        office.hours(column={"n2o": {"name": "AI101"}})
    hours = office.hours(column={"n2o": {"name": "AI101", "unit": "ppm"}})
    assert (column(hours, "n2o"), column(hours, "oxidation_pressure")) == ([220], [400_000])
    with pytest.raises(InputError, match='its unit is "bar"'):
        office.hours(column={"oxidation_pressure": {"unit": "kPa"}})


def test_a_wet_flow_meets_a_dry_concentration_only_through_h2o(office):
    sender = Sender()
    for start, h2o in enumerate((channel(4.0, "%"), channel(None, "%", count=0))):
        sender.hour(start, n2o=channel(600.0, **DRY), stack_flow=channel(1000.0, "Nm3/h", **WET), h2o=h2o)
    deliver(office.store, sender)
    hours = office.hours("am0034")
    assert (column(hours, "n2o"), column(hours, "stack_flow")) == ([600, 600], [960, None])
    assert codes(hours) == ["basis_converted", "basis_differs"]
    declared_wet = office.hours("am0034", column={"stack_flow": WET})  # the calculation will dry it, once
    assert (column(declared_wet, "stack_flow"), codes(declared_wet)) == ([1000, 1000], [])


def test_wet_times_wet_needs_no_h2o_but_a_flow_from_air_is_dry(office):
    sender = Sender()
    sender.hour(0, n2o=channel(600.0, **WET), stack_flow=channel(1000.0, "Nm3/h", **WET))
    deliver(office.store, sender)
    assert (column(office.hours("am0034"), "n2o"), codes(office.hours("am0034"))) == ([600], ["wet_basis"])
    assert column(office.hours("eu-ets"), "n2o") == [None]


def test_of_two_journals_the_record_with_more_samples_wins(office):
    old = Sender()
    old.hour(0, n2o=channel(1.0, count=1700))
    old.hour(1, n2o=channel(1.0, count=1500))
    old.hour(2, operating=0.0, n2o=channel(None, count=0, expected=0))
    old.hour(3, 0.25, n2o=channel(1.0, count=450, expected=450))
    new = Sender(journal="second", follows=old)
    new.hour(0, n2o=channel(2.0, count=1600))
    new.hour(1, n2o=channel(2.0, count=1600))
    new.hour(2, flags=["no_samples"], n2o=channel(None, count=0))
    new.hour(3, n2o=channel(2.0, count=1700))
    deliver(office.store, old, new)
    hours = office.hours()
    assert (column(hours, "n2o"), column(hours, "operating")) == ([1, 2, None, 2], [1, 1, 0, 1])
    assert codes(hours) == ["period_twice"]
    assert "4 hours" in hours.findings[0].message


def test_suspect_records_get_their_findings(office):
    sender = Sender().hours(3)
    sender.hour(3, flags=["clock_unsynced"])
    sender.hour(-24 * 365 * 50)
    sender.add("hourly", start="never")
    Collector(office.store, True).take(sender.without(3), NOW)
    revoke_key(office.store, "plant1", sender.public_key, NOW)
    hours = office.hours()
    assert hours.starts.tolist() == [NOW, NOW + 7200, NOW + 10_800]
    assert codes(hours) == ["clock_flagged", "not_chained", "record_unusable", "revoked_key", "unlikely_time"]


def test_a_correction_withdraws_the_check_of_its_own_logbook(office):
    def check(sender, number, hour, measured):
        zero = {"reference": 0.0, "measured": measured, "s_ams": 2.0}
        sender.add(
            "qal3", entry=number, time=at(hour), type="check", channel="n2o", outcome="steady", zero=zero
        )

    old, new_card = Sender(journal="a"), Sender(journal="b")
    check(old, 1, 0, 0.5)
    check(new_card, 1, 1, 99.0)
    new_card.add("qal3", entry=2, time=at(2), type="correction", corrects=1)
    check(new_card, 3, 3, 7.0)  # 7 − 0.501 × 2 is over 2.85 × 2
    deliver(office.store, old, new_card)
    assert [(point.measured, point.verdict) for point in office.hours().qal3] == [
        (0.5, "ok"),
        (7, "drift_positive"),
    ]


@pytest.mark.slow
def test_the_hashes_follow_the_data_and_not_the_database_or_the_order(office, database_url):
    sender = Sender().hours(5)
    deliver(office.store, sender)
    database_url = database_url.replace("central.db", "other.db")
    with CentralStore(database_url) as other:
        Collector(other, True).take(sender.messages[::-1], NOW + 5)
        assert load_stored_hours(database_url, "plant1", plant(), "eu-ets").inputs == office.hours().inputs
        Collector(other, True).take(sender.hour(5), NOW)
        assert load_stored_hours(database_url, "plant1", plant(), "eu-ets").inputs != office.hours().inputs


def test_a_mistyped_gateway_or_store_is_an_error_and_no_empty_result(office):
    deliver(office.store, Sender())
    assert len(office.hours()) == 0
    with pytest.raises(InputError, match='did you mean "plant1"'):
        load_stored_hours(office.url, "plant", plant(), "eu-ets")
    with pytest.raises(InputError, match="no such store"):
        load_stored_hours(office.url + "x", "plant1", plant(), "eu-ets")
    assert not (office.folder / "central.dbx").exists()
