"""Which warnings become notes. In these 10,000 hours, each emits 0.01 t: the result is 100 t."""

import numpy as np
import pytest
from pytest import approx

from central.calculating.calculate import calculate
from central.hours.values import Hours
from tests.central.plants import START, plant

COUNT = 10_000
USUAL = {"n2o": 200, "stack_flow": 50_000, "ammonia_flow": 4, "acid_production": 14, "o2": 3}


def healthy():
    random = np.random.default_rng(0)
    return {name: usual * random.normal(1, 0.005, COUNT) for name, usual in USUAL.items()}


def findings(columns, **settings):
    described = plant({"gwp": None}, eu_ets={"flow": "stack"}, cross_checks=settings)
    hours = Hours(int(START.timestamp()) + 3600 * np.arange(COUNT), columns)
    return [finding for finding in calculate("eu-ets", described, hours).result.findings if finding.start]


def halved(*lengths):
    """Each period with N2O halved affects 0.005 t an hour."""
    columns = healthy()
    for number, hours in enumerate(lengths, 1):
        columns["n2o"][300 * number : 300 * number + hours] /= 2
    return columns


def severities(columns, **settings):
    return [(finding.severity, finding.hours) for finding in findings(columns, **settings)]


def test_a_finding_under_a_thousandth_of_the_result_is_a_note_and_findings_are_ranked_by_tonnes():
    columns = halved(10, 22, 18, 60)
    assert severities(columns) == [("warning", 60), ("warning", 22), ("note", 18), ("note", 10)]
    assert [severity for severity, _ in severities(columns, materiality_percent=0)] == ["warning"] * 4
    assert severities(columns, materiality_percent=0.2)[:2] == [("warning", 60), ("note", 22)]


def test_small_findings_are_notes_only_until_they_add_up_to_half_a_per_cent():
    assert severities(halved(*[18] * 7)) == [("warning", 18)] * 2 + [("note", 18)] * 5


def test_brief_warnings_that_keep_recurring_are_added_up():
    summary, *others = findings(halved(*[30] * 12))
    assert (summary.severity, summary.code, summary.hours) == ("warning", "recurring", 360)
    assert summary.n2o_t_at_stake == approx(1.8, rel=0.01)
    assert [(finding.severity, finding.code) for finding in others] == [("note", "cross_check")] * 12


def test_an_analyser_that_is_held_at_the_top_of_its_range_is_never_a_note():
    columns = healthy()
    columns["n2o"][500:510] *= 1.5
    assert severities(columns) == [("note", 10)]
    columns["n2o"][500:510] = 300
    assert severities(columns) == [("warning", 10)]


def test_an_instrument_that_the_result_does_not_use_affects_no_tonnes():
    columns = healthy() | {"oxidation_pressure": np.random.default_rng(1).normal(400_000, 2000, COUNT)}
    columns["oxidation_pressure"][500:2500] = 0
    assert [(finding.severity, finding.n2o_t_at_stake) for finding in findings(columns)] == [("note", 0)]


@pytest.mark.parametrize(
    ("readings", "code"),
    [
        ({"n2o": 0.3, "o2": 20.9}, "cross_check"),  # the analyser draws air
        (USUAL, "cross_check"),  # the control system holds every value
        ({"ammonia_flow": 0}, "stop_overruled"),
        ({"n2o": np.nan, "stack_flow": np.nan}, "notify_authority"),
        ({"n2o": -9999}, "notify_authority"),
    ],
)
def test_one_cause_gives_one_warning(readings, code):
    columns = healthy()
    for name, value in readings.items():
        columns[name][1000:1500] = value
    assert [finding.code for finding in findings(columns) if finding.severity != "note"] == [code]


def test_two_faults_in_the_same_hours_give_two_warnings():
    columns = healthy()
    for name in ("n2o", "stack_flow"):
        columns[name][1000:1500] *= 0.6
    assert severities(columns) == [("warning", 500)] * 2
