"""No run understates emissions, or overstates reductions, by over 0.5 % without a warning on those hours.

The soak's seeds, from 100,000 on, were not looked at while the cross-checks were made.
"""

from unittest import mock

import pytest

from tests.truth.faults import Fault
from tests.truth.judge import MOST_ERROR, false_warnings, faulty_run, is_caught
from tests.truth.plant import FEW, MANY, TRAITS

FRESH = 100_000
LOW_ANALYSER = [Fault("n2o", "scaled", 35, 10, 0.7)]


def broken(verdicts):
    return [verdict for verdict in verdicts if verdict.silent_error > MOST_ERROR]


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("seed", "names", "faults"),
    [
        (0, FEW, [Fault("ammonia_flow", "zero", 33, 2), Fault("n2o", "abatement_fails", 40, 0.5)]),
        (
            3,
            MANY,
            [Fault("n2o_primary", "spiking", 52, 7, 1.5), Fault("acid_production", "scaled", 31, 9, 0.7)],
        ),
        (5, MANY, [Fault("n2o", "drawing_air", 45, 12, 0.7), Fault("air_primary", "dead", 31, 3)]),
    ],
)
def test_through_the_gateway_and_the_collector(tmp_path, seed, names, faults):
    verdicts = faulty_run(seed, tmp_path, faults, names)
    assert not broken(verdicts)
    assert any(verdict.error > MOST_ERROR for verdict in verdicts), "these faults should need a warning"


@pytest.mark.slow
def test_random_faults_in_hourly_rows():
    verdicts = [verdict for seed in range(100) for verdict in faulty_run(seed)]
    assert not broken(verdicts)
    assert {verdict.method for verdict in verdicts if verdict.error > MOST_ERROR} == {
        "eu-ets",
        "am0034",
        "am0051",
    }


def test_fault_free_readings_give_the_true_tonnes():
    assert all(
        abs(verdict.error) < MOST_ERROR / 2 for seed in range(3) for verdict in faulty_run(seed, faults=[])
    )


@pytest.mark.parametrize("trait", TRAITS)
def test_each_trait_of_a_real_plant_keeps_the_promise(trait):
    verdicts = faulty_run(2, faults=LOW_ANALYSER, names=MANY, traits=(trait,))
    assert not broken(verdicts)
    assert verdicts[0].error > MOST_ERROR or trait == "tertiary"  # there the baseline has nearly all tonnes


@pytest.mark.slow
def test_the_promise_breaks_without_the_cross_checks():
    assert not broken(faulty_run(1, faults=LOW_ANALYSER, names=MANY, traits=()))
    with mock.patch("central.crosscheck.check._search", return_value=[]):
        assert len(broken(faulty_run(1, faults=LOW_ANALYSER, names=MANY, traits=()))) == 3


@pytest.mark.slow
def test_fault_free_years_raise_no_warning():
    assert not [finding for seed in range(10) for finding in false_warnings(seed)]


@pytest.mark.soak
@pytest.mark.parametrize(("runs", "is_real"), [(1000, False), (30, True)])
def test_many_faulty_months(tmp_path, runs, is_real):
    """Each run is a fault-free month and a faulty one."""
    seeds = range(FRESH, FRESH + runs)
    results = [faulty_run(seed, tmp_path / str(seed) if is_real else None) for seed in seeds]
    wrong = sum(any(verdict.error > MOST_ERROR for verdict in run) for run in results)
    silent = [verdict for run in results for verdict in broken(run)]
    worst = max(verdict.silent_error for run in results for verdict in run)
    way = "through the gateway" if is_real else "as hourly rows"
    print(
        f"\n{runs} runs {way}: {wrong} wrong on the unsafe side, {len(silent)} in silence; worst {worst:.2%}"
    )
    assert not silent


@pytest.mark.soak
def test_a_hundred_sound_years():
    raised = {seed: warnings for seed in range(FRESH, FRESH + 100) if (warnings := false_warnings(seed))}
    print(f"\n{len(raised)} of 100 fault-free years raised a warning")
    assert len(raised) <= 5, raised


@pytest.mark.soak
@pytest.mark.parametrize("name", ["n2o", "n2o_primary", "o2", "stack_flow", "acid_production"])
def test_the_smallest_fault_that_is_caught(name):
    def caught(percent, hours):
        """Of 50, half of them too high and half too low."""
        factors = 1 + percent / 100, 1 - percent / 100
        return sum(is_caught(FRESH + n, name, factors[n % 2], hours) for n in range(50))

    by_size = {percent: caught(percent, 72) for percent in (5, 10, 15, 20, 25, 30)}
    by_hours = {hours: caught(30, hours) for hours in (1, 2, 3, 6, 12)}
    print(f"\n{name}: of 50 faults of three days, by percent: {by_size}; of 30 %, by hours: {by_hours}")
    assert by_size[30] >= 47
