import pytest

from tests.support.alarm_model import AlarmModel, try_histories


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_alarms_and_modes_are_true_after_any_history(seed):
    try_histories(120, seed)


def test_an_alarm_lasts_although_one_with_the_same_start_ended_before_a_restore():
    history = AlarmModel()
    try:
        history.plant_starts_or_stops(then=12)
        history.boot_with_the_clock_ahead_or_right_again(then=3)
        history.back_up_or_restore(off_seconds=0, then=3)
        history.clock_step(seconds=-45, then=3)
        history.back_up_or_restore(off_seconds=0, then=3)
        history.central_catches_up(loses_database=True, loses_events=True)
        assert "warning:data_gap" in {episode.key for episode in history.notified if episode.end_s is None}
    finally:
        history.teardown()
