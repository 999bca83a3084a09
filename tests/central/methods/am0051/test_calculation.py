import dataclasses
import math

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from tests.central.plants import (
    NAN,
    NEW_GAUZE,
    STEADY,
    at,
    campaign,
    codes,
    during,
    fates,
    hours,
    message,
    only,
    period,
    plant,
    rows,
)  # fmt: skip

USUAL = STEADY | {"n2o": 500, "n2o_primary": 3000, "reactor_gas_flow": 52_000, "acid_production": 14}
NDF = 1450 / 1530
# One usual hour in range, and one out of range beside it, in t N2O.
BASELINE_A, PROJECT_A, BASELINE_B, PROJECT_B = 0.140540, 0.026937, 0.063, 0.011046


def block(count, **columns):
    return rows(count, USUAL, **columns)


def run(records, *, settings=(), general=(), before=(), **tables):
    """The project starts at hour 0, after 50 hours of history and then the hours `before`."""
    first = -50 - len(before)
    tables = {
        "am0051": {"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3} | dict(settings),
        "campaign": [campaign("H1", first, first + 50), campaign("P1", 0, len(records))],
        "secondary_campaign": [period(0, len(records), name="S1", ndf=NDF)],
    } | tables
    return calculate(
        "am0051",
        plant(general, **tables),
        hours([*block(50, reactor_gas_flow=NAN), *before, *records], first),
    )


def tonnes(calculation):
    (year,) = calculation.result.years
    return approx((year.baseline_tco2e / 310, year.project_tco2e / 310), rel=4e-5)


def test_the_worked_hours_in_and_out_of_range():
    assert tonnes(run(block(1))) == (BASELINE_A, PROJECT_A)
    both = run(block(2, oxidation_temperature=[880, 900]))
    assert tonnes(both) == (BASELINE_A + BASELINE_B, PROJECT_A + PROJECT_B)
    assert fates(both)[-2:] == ["used", "out_of_range"]


def test_out_of_range_the_plants_own_factor_holds_where_it_is_below_the_default():
    calculation = run(block(2, n2o_primary=1000, ammonia_flow=[4, 3], acid_production=[14, 7]))
    assert calculation.result.years[0].baseline_tco2e == approx(310 * 1.5 * BASELINE_A / 3, rel=1e-5)


def test_the_sums_of_procedure_b_stay_within_one_gauze_and_one_secondary_campaign():
    records = block(6, n2o=[500, 0, 1000, 0, 250, 0], oxidation_temperature=[880, 900] * 3)
    calculation = run(
        records,
        campaign=[campaign("H1", -50, 0), campaign("P1", 0, 4), campaign("P2", 4, 6)],
        secondary_campaign=[period(0, 2, name="S1", ndf=NDF), period(2, 6, name="S2", ndf=NDF)],
    )
    assert calculation.hourly.project_n2o_t[51::2] / PROJECT_B == approx([1, 2, 0.5], rel=1e-4)


def test_part_of_an_hour_counts_in_part():
    assert tonnes(run(block(2, operating=[0.5, 0]))) == (BASELINE_A / 2, PROJECT_A / 2)


def test_without_a_meter_the_flow_comes_from_ammonia_and_air():
    calculation = run(block(1, reactor_gas_flow=NAN))
    assert calculation.hourly.flow_nm3_per_h[-1] == approx(4000 / 17.031 * 22.4 * 11)
    assert fates(calculation)[-1] == "used"


def test_ndf_is_measured_from_in_range_hours_and_the_lowest_stays():
    window = period(-26, 0, n2o_uncertainty_mg_nm3=30, n2o_primary_uncertainty_mg_nm3=30)
    before = block(24, n2o=1480, n2o_primary=1500) + block(2, n2o=9, oxidation_temperature=900)
    later = [period(1, 2, name="S2", ndf=0.99), period(2, 3, name="S3", ndf=0.9)]
    result = run(
        block(3), before=before, secondary_campaign=[period(0, 1, name="S1", ndf=window), *later]
    ).result
    assert [c.ndf_in_force for c in result.secondary_campaigns] == approx([0.94771, 0.94771, 0.9], abs=5e-6)
    assert result.years[0].baseline_tco2e == approx(310 * (2 * BASELINE_A + 0.148294 * 0.9), rel=1e-5)


@pytest.mark.parametrize(("count", "ndf"), [(24, approx(1480 * 0.97 / (1500 * 1.03))), (23, None)])
def test_ndf_takes_24_hours_and_by_default_the_analysers_uncertainty(count, ndf):
    secondary = [period(0, 1, name="S1", ndf=period(-count, 0))]
    result = run(
        block(1), before=block(count, n2o=1480, n2o_primary=1500), secondary_campaign=secondary
    ).result
    assert result.secondary_campaigns[0].ndf == ndf
    assert ("no_ndf" in codes(result)) == (result.reductions_tco2e is None) == (ndf is None)


@pytest.mark.parametrize(
    "limit", [{"limit_t_per_t": 0.0026}, {"limit_mg_nm3": 700}, {"limit_t_per_year": 0.0026 * 127_750}]
)
def test_a_regulation_lowers_the_baseline_from_its_date(limit):
    calculation = run(block(3, oxidation_temperature=[880, 880, 900]), regulation=[{"start": at(1), **limit}])
    assert tonnes(calculation) == (BASELINE_A + 2 * 0.0364, 2 * PROJECT_A + PROJECT_B)


def test_a_lax_regulation_changes_nothing():
    assert tonnes(run(block(1), regulation=[{"start": at(0), "limit_t_per_t": 0.02}])) == (
        BASELINE_A,
        PROJECT_A,
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("name", "poorer", "richer"),
    [("n2o", 600, 400), ("n2o_primary", 2800, 3200), ("oxidation_temperature", 900, 880)],
)
def test_a_gap_takes_the_side_that_earns_less(name, poorer, richer, order):
    values = [richer, *([poorer] * 12 + [NAN] * 24 + [richer] * 12)[::order], richer]
    calculation = run(block(50, **{name: values}))
    (gap,) = calculation.result.gaps
    assert (gap.name, gap.value, gap.filled_hours) == (name, poorer, 24)
    assert calculation.result.fates["substituted"] == 24


def test_the_side_is_chosen_by_its_effect_even_on_other_hours():
    # More acid in a filled in-range hour lowers the plant's factor, which the hour out of range uses.
    acid = [10] * 12 + [NAN] + [20] * 12 + [14]
    calculation = run(block(26, n2o_primary=1000, acid_production=acid, ammonia_flow=[4] * 25 + [5]))
    assert calculation.result.gaps[0].value == 20


def test_a_gap_in_ammonia_is_one_gap_though_the_flow_is_calculated_from_it():
    # Where the catalyst does nothing, more flow earns less.
    records = block(25, n2o=3000, reactor_gas_flow=NAN, ammonia_flow=[3.9] * 12 + [NAN] + [4.1] * 12)
    (gap,) = run(records, permitted={"ammonia_flow": {"max": 5}}).result.gaps
    assert (gap.name, gap.value) == ("ammonia_flow", approx(4.1))


def test_a_gap_over_24_hours_is_not_filled_at_all():
    calculation = run(block(27, n2o=[500] + [NAN] * 25 + [500]))
    assert tonnes(calculation) == (2 * BASELINE_A, 2 * PROJECT_A)
    assert "25 hours" in message(calculation.result, "gaps_unfilled")


def test_hours_that_lack_two_parameters_or_any_record_are_not_filled():
    records = block(5, n2o=[500, NAN, NAN, 500, 500], n2o_primary=[3000, 3000, NAN, 3000, 3000])
    records[3] = None
    assert fates(run(records))[50:] == ["used", "substituted", "missing", "missing", "used"]


def test_start_up_shut_down_and_stated_periods_can_be_excluded():
    settings = {"start_up_hours": 2, "shut_down_hours": 1, "exclude": [period(6, 7)]}
    calculation = run(block(7, operating=[1, 1, 0, 1, 1, 1, 1]), settings=settings)
    assert fates(calculation)[50:] == [
        "used",
        "excluded",
        "stopped",
        "excluded",
        "excluded",
        "used",
        "excluded",
    ]
    assert tonnes(calculation) == (2 * BASELINE_A, 2 * PROJECT_A)


def test_reductions_are_scaled_by_capacity():
    (year,) = run(block(10), general={"design_capacity_t": 70}).result.years
    assert year.reductions_tco2e == approx(5 * (BASELINE_A - PROJECT_A) * 310, rel=1e-5)
    assert year.baseline_tco2e == approx(10 * BASELINE_A * 310, rel=1e-5)


def test_other_gauzes_leave_no_hour_in_range_and_so_no_result():
    result = run(block(3), campaign=[campaign("H1", -50, 0), campaign("P1", 0, 3, gauze=NEW_GAUZE)]).result
    assert result.years[0].reductions_tco2e is None
    assert {"gauze_changed", "no_hours_in_range", "no_result"} == codes(result, "error")


def test_hours_with_no_secondary_catalyst_earn_nothing():
    calculation = run(block(3), secondary_campaign=[period(0, 1, name="S1", ndf=NDF)])
    assert tonnes(calculation) == (BASELINE_A, PROJECT_A)
    assert "2 hours" in message(calculation.result, "no_secondary_campaign")


def with_more(calculation, period_s=(-math.inf, math.inf), **more):
    """The arrays in `more` begin with the 50 hours of history."""
    return calculate(
        "am0051", calculation.plant, dataclasses.replace(calculation.timeline.hours, **more), period_s
    )


@pytest.mark.parametrize(
    "more",
    [
        {"at_least": {"n2o": during(74, 56, 68, 786)}},
        {"flags": {"over_range:n2o": during(74, 56, 57)}},
        {"flags": {"abatement_bypass": during(74, 56, 68)}},
    ],
)
def test_hours_of_failed_abatement_are_not_filled_from_healthy_ones(more):
    calculation = with_more(run(block(24, n2o=[500] * 6 + [NAN] * 12 + [500] * 6)), **more)
    assert tonnes(calculation) == (12 * BASELINE_A, 12 * PROJECT_A)
    assert only(calculation.result, "gaps_unfilled").hours == 12


def test_a_condition_above_its_meters_range_is_not_filled_into_the_permitted_one():
    gappy = run(block(3, oxidation_temperature=[880, NAN, 880]))
    assert (
        fates(with_more(gappy, at_least={"oxidation_temperature": during(53, 51, 52, 1000)}))[51] == "missing"
    )


def test_with_abatement_out_an_hour_earns_only_what_was_measured_in_full():
    records = block(4, n2o=[500, 2900, 2900, 500], oxidation_temperature=[880, 880, 900, 880])
    more = {"flags": {"abatement_bypass": during(54, 51, 53)}, "at_least": {"n2o": during(54, 53, 54, 700)}}
    calculation = with_more(run(records), **more)
    assert fates(calculation)[50:] == ["used", "used", "excluded", "excluded"]
    assert only(calculation.result, "catalyst_out").hours == 2


@pytest.mark.parametrize(
    ("operating", "excluded"),
    [
        ([1, 0.1, 0.1, 1, 1, 1], [2, 3, 4]),
        ([1, 0.5, 1, 1, 1, 1], [1, 2, 3]),
        ([0, 0.5, 1, 1, 1, 1], [1, 2, 3]),
        ([1, 0.999, 1, 1, 1, 1], []),
    ],
)
def test_a_start_up_is_excluded_however_the_trip_falls_on_the_clock(operating, excluded):
    statuses = fates(run(block(6, operating=operating), settings={"start_up_hours": 2}))[50:]
    assert [hour for hour, status in enumerate(statuses) if status == "excluded"] == excluded


def test_with_no_setting_the_plants_signals_exclude_or_a_finding_asks_for_one():
    calculation = run(block(5, operating=[1, 1, 0, 1, 1]))
    assert only(calculation.result, "start_ups_counted").start == "2009-01-01T03:00:00Z"
    signalled = with_more(
        calculation, flags={"shut_down": during(55, 51, 52), "start_up": during(55, 53, 54)}
    )
    assert fates(signalled)[50:] == ["used", "excluded", "stopped", "excluded", "used"]
    assert "start_ups_counted" not in codes(signalled.result)


def test_a_year_that_the_data_enter_late_needs_the_rest_of_its_production():
    def half_year(**general):
        described = plant(
            {"design_capacity_t": 100_000} | general,
            am0051={"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3},
            campaign=[campaign("P1", 4344, 8760)],
            secondary_campaign=[period(4344, 8760, name="S1", ndf=NDF)],
        )
        return calculate("am0051", described, hours(block(4416, acid_production=15), 4344)).result

    unstated, stated = half_year(), half_year(acid_outside_data_t={"2009": 65_160})
    finding = only(unstated, "capacity_unknown")
    assert finding.severity == "warning" and "131,400 t" in finding.message
    assert stated.reductions_tco2e == approx(unstated.reductions_tco2e * 100_000 / 131_400)
    assert finding.n2o_t_at_stake * 310 == approx(unstated.reductions_tco2e - stated.reductions_tco2e)
    assert "capacity_unknown" not in codes(stated)


def test_a_monitoring_period_is_scaled_by_its_whole_years_production():
    part = with_more(
        run(block(10), general={"design_capacity_t": 70}), (at(2).timestamp(), at(6).timestamp())
    )
    assert part.result.reductions_tco2e == approx(2 * (BASELINE_A - PROJECT_A) * 310, rel=1e-5)
    assert (part.result.years[0].start, part.result.years[0].acid_t) == ("2009-01-01T02:00:00Z", 140)
