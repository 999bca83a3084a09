import pytest

from tests.support.alarm_model import try_histories

pytestmark = pytest.mark.soak


@pytest.mark.parametrize("seed", [11, 12, 13, 14])
def test_alarms_and_modes_are_true_after_thousands_of_histories(seed):
    try_histories(1000, seed)
