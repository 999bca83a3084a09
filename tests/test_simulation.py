import pytest

from drivers.modbus.poller import Poller
from gateway.gas_path.check_runner import CheckRunner
from gateway.uplink.outbox import Outbox
from tests.support.simulation import simulate


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_days_of_faults(tmp_path, seed):
    tally = simulate(tmp_path, seed, days=2)
    assert min(tally["kills"], tally["lost"], tally["doubled"]) > 0
    assert tally["good samples"] > 4000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("owner", "defence", "nothing"),
    [(Poller, "_get_in_step", None), (Outbox, "take_receipt", None), (CheckRunner, "mask", 0)],
    ids=["late replies", "receipts", "purge"],
)
def test_it_notices_when_a_defence_is_taken_away(tmp_path, monkeypatch, owner, defence, nothing):
    monkeypatch.setattr(owner, defence, lambda *arguments: nothing)
    with pytest.raises(AssertionError) as caught:
        simulate(tmp_path, 0, days=2)
    assert "seed=0" in caught.value.__notes__[0]


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(100, 125))
def test_a_year_of_faults_in_all(tmp_path, seed):
    print(simulate(tmp_path, seed, days=15))
