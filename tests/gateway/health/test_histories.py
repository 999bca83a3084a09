import pytest

from tests.support.alarm_model import try_histories


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_alarms_and_modes_are_true_after_any_history(seed):
    try_histories(120, seed)
