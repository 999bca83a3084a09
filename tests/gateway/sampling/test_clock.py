import pytest

from config.times import epoch_seconds
from tests.support.rig import Rig, site_text

YEAR = 365 * 86_400


def rig_at(tmp_path, synchronised=True, **options):
    """`n2o` tells the true hour of the day, so a sample in the wrong period shows."""
    rig = Rig(
        tmp_path,
        site_text(gateway="sample_seconds = 10"),
        n2o=lambda seconds: seconds // 3600 % 24,
        **options,
    )
    rig.clock.is_synchronised = synchronised
    return rig


def hours_of(rig):
    hours = rig.records("hourly")
    assert len({hour["start"] for hour in hours}) == len(hours)
    assert rig.faults() == []
    return [(hour["start"][:13], hour["channels"]["n2o"]["count"], hour["flags"]) for hour in hours]


@pytest.mark.slow
def test_a_clock_that_is_never_synchronised_is_flagged_and_then_warned_of(tmp_path):
    rig = rig_at(tmp_path, synchronised=False).run(3610)
    assert hours_of(rig) == [("2026-03-01T10", 360, ["clock_unsynced"])]
    assert rig.events("problem") == []
    assert [event["key"] for event in rig.run(86_400).events("problem")] == ["clock.unsynced"]


@pytest.mark.parametrize(("step", "count"), [(30, 357), (-30, 360)])
def test_a_step_of_seconds_is_followed_and_overwrites_nothing(tmp_path, step, count):
    rig = rig_at(tmp_path).run(1000)
    before = rig.samples("flow")
    rig.values["flow"] = 1
    rig.clock.offset_seconds += step
    rig.run(2700)
    assert rig.samples("flow")[: len(before)] == before
    assert [(start, counted) for start, counted, _ in hours_of(rig)] == [("2026-03-01T10", count)]
    assert "clock_step" in hours_of(rig)[0][2]
    assert [(event["seconds"], event["followed"]) for event in rig.events("clock_step")] == [(step, True)]


def test_a_small_step_back_at_the_very_start_does_not_seal_the_hour(tmp_path):
    rig = rig_at(tmp_path).run(20)
    rig.clock.offset_seconds -= 50
    assert hours_of(rig.run(3700))[0][:2] == ("2026-03-01T10", 360)


@pytest.mark.parametrize("step", [7200, -7200, 10 * YEAR, -3 * YEAR, -56 * YEAR])
@pytest.mark.parametrize("synchronised", [True, False])
def test_a_wild_date_that_passes_costs_nothing(tmp_path, step, synchronised):
    rig = rig_at(tmp_path, synchronised).run(3500)
    rig.clock.offset_seconds += step
    assert "is not accepted" in rig.run(300).problems()["clock.doubtful"]
    rig.clock.offset_seconds -= step
    hours = hours_of(rig.run(3410))
    assert [hour[:2] for hour in hours] == [("2026-03-01T10", 360), ("2026-03-01T11", 360)]
    assert all("clock_doubtful" in flags for _, _, flags in hours)
    assert [hour["channels"]["n2o"]["mean"] for hour in rig.records("hourly")] == [10, 11]


@pytest.mark.slow
@pytest.mark.parametrize("step", [10 * YEAR, YEAR, -3 * YEAR])
def test_a_wild_date_that_lasts_neither_floods_nor_blocks(tmp_path, step):
    rig = rig_at(tmp_path).run(3610)
    rig.clock.offset_seconds += step
    rig.run(3 * 3600).clock.offset_seconds -= step
    hours = hours_of(rig.run(3 * 3600))
    assert len(rig.records()) < 30
    assert [start[11:] for start, _, _ in hours if start.startswith("2026")] == [
        str(hour) for hour in range(10, 17)
    ]
    assert hours[-1] == ("2026-03-01T16", 360, [])


def test_a_start_with_a_wild_date_does_not_block_the_next_start(tmp_path):
    rig = rig_at(tmp_path, synchronised=False).run(3610).stop()
    rig.clock.offset_seconds += 10 * YEAR
    rig.run(3700).stop().clock.offset_seconds -= 10 * YEAR
    hours = hours_of(rig.run(7200))
    assert len(hours) < 8
    assert hours[-1][:2] == ("2026-03-01T13", 360)


@pytest.mark.slow
def test_two_starts_with_the_same_wrong_clock_use_up_no_hours_between_them(tmp_path):
    """As with a real-time clock that is a year ahead, and a time server that corrects it after each start."""
    rig = rig_at(tmp_path).run(3610)
    for _ in range(2):
        rig.stop().clock.offset_seconds += YEAR
        rig.clock.is_synchronised = False
        rig.run(120).clock.offset_seconds -= YEAR
        rig.clock.is_synchronised = True
        rig.run(10 * 3600)
    assert [start for start, _, _ in hours_of(rig) if start > "2027"] == ["2027-03-01T11", "2027-03-01T21"]


def test_hours_left_for_a_date_in_the_past_get_their_records_once_the_clock_is_accepted(tmp_path):
    rig = rig_at(tmp_path, synchronised=False).run(3610)
    for step in (-3 * YEAR, 3 * YEAR):
        rig.clock.offset_seconds += step
        rig.run(3 * 3600)
    rig.gateway.accept_clock()
    starts = [start[11:] for start, _, _ in hours_of(rig.run(20)) if start > "2026"]
    assert sorted(starts) == [str(hour) for hour in range(10, 17)]


@pytest.mark.parametrize("behind", [8 * 3600, 56 * YEAR])
def test_booting_in_the_past_puts_no_sample_into_a_wrong_hour(tmp_path, behind):
    rig = rig_at(tmp_path).run(5400).kill()
    rig.clock.sleep(3 * 3600)
    rig.clock.offset_seconds -= behind
    rig.clock.is_synchronised = False
    assert "the clock is in the past" in rig.run(300).problems()["clock.wrong"]
    rig.clock.offset_seconds += behind
    rig.clock.is_synchronised = True
    hours = rig.run(1510).records("hourly")
    assert [hour["channels"]["n2o"]["mean"] for hour in hours] == [10, 11, None, None, 14]
    assert hours[1]["channels"]["n2o"]["excluded"]["clock"] >= 29
    assert "clock_doubtful" in hours_of(rig)[1][2]


@pytest.mark.slow
def test_a_first_boot_in_1970_floods_nothing(tmp_path):
    rig = rig_at(tmp_path, synchronised=False, start="1970-01-01T00:00:10Z").run(100)
    rig.clock.offset_seconds += epoch_seconds("2026-03-01T10:00:00Z") - rig.clock.wall()
    rig.clock.is_synchronised = True
    hours = hours_of(rig.run(2 * 86_400))
    assert [hour[:2] for hour in hours[:2]] == [("1970-01-01T00", 0), ("2026-03-01T10", 360)]
    assert len(hours) == 48


@pytest.mark.slow
def test_a_very_long_outage_gets_its_records_once_the_clock_has_proved_itself(tmp_path):
    rig = rig_at(tmp_path).run(3600).stop()
    rig.clock.sleep(101 * 86_400)
    assert len(hours_of(rig.run(3610))) == 2
    assert len(rig.events("periods_skipped")) == 1
    starts = sorted(epoch_seconds(start + ":00Z") for start, _, _ in hours_of(rig.run(26 * 3600)))
    assert starts == [starts[0] + 3600 * n for n in range(102 * 24 + 4)]


def test_the_operator_can_accept_a_suspect_clock(tmp_path):
    rig = rig_at(tmp_path).run(600)
    rig.clock.offset_seconds += 7200
    rig.clock.is_synchronised = False
    assert hours_of(rig.run(1200)) == []
    rig.gateway.accept_clock()
    assert [count for _, count, _ in hours_of(rig.run(20))] == [180, 0]
