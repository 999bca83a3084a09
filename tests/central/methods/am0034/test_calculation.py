"""With 50,000 Nm3/h and 10 t/h, a factor is the concentration × 5e-6."""

import pytest
from pytest import approx

from central.calculating.calculate import calculate
from central.reports.summary import summary_lines
from config.errors import InputError
from tests.central.plants import (
    NAN,
    NEW_GAUZE,
    STEADY,
    at,
    campaign,
    codes,
    fates,
    hours,
    message,
    only,
    period,
    plant,
    rows,
)  # fmt: skip

USUAL = STEADY | {"n2o": 2000, "stack_flow": 50_000, "acid_production": 10}


def block(count=10, **columns):
    return rows(count, USUAL, **columns)


def run(*, settings=(), general=(), extras=(), first=0, tables=(), **blocks):
    """Each keyword is a campaign, in order of time."""
    blocks = {"H1": block(), "B1": block(), "P1": block(n2o=400)} | blocks
    campaigns, records = [], []
    for name in sorted(blocks, key=lambda name: ("HBP".index(name[0]), int(name[1:]))):
        start = first + len(records)
        records += blocks[name]
        campaigns.append(campaign(name, start, first + len(records), **dict(extras).get(name, {})))
    am0034 = {"edition": "5.1.1", "uncertainty_percent": 0} | dict(settings)
    described = plant(general, am0034=am0034, campaign=campaigns, **dict(tables))
    return calculate("am0034", described, hours(records, first))


@pytest.mark.parametrize("edition", ["2", "5.1.1"])
def test_jinan_results_from_4320_hours_a_campaign(edition):
    jinan = {"stack_flow": 45_000, "acid_production": 60_000 / 4320}
    history = {f"H{n}": block(4320, **jinan) for n in range(1, 6)}
    baseline, project = (block(4320, n2o=ppm * 44 / 22.4, **jinan) for ppm in (1500, 300))
    calculation = run(
        settings={"edition": edition, "uncertainty_percent": 2}, B1=baseline, P1=project, **history
    )
    result, (first,) = calculation.result, calculation.result.campaigns
    assert (round(result.baseline.n2o_t, 2), round(result.baseline.ef, 5)) == (572.79, 0.00936)
    assert (round(first.n2o_t, 2), round(first.ef, 5), result.baseline.valid) == (114.56, 0.00191, True)
    assert result.fates == {"history": 21_600, "used": 8640}
    assert first.reductions_tco2e == approx(253_916 * 60_000 / 110_000, abs=0.5)


def test_factors_can_be_rounded_as_a_design_document_does():
    result = run(settings={"factor_decimals": 5}, B1=block(n2o=1871.2), P1=block(n2o=381.8)).result
    assert result.reductions_tco2e == approx((0.00936 - 0.00191) * 100 * 310)


def test_device_uncertainties_are_added_up():
    result = run(settings={"uncertainty_percent": {"analyser": 3, "flow": 4}}).result
    assert result.baseline.ef == approx(0.01 * 0.93)


def test_screening_is_one_pass_and_treats_each_series_separately():
    # A second pass would drop the 420 too; the hour with the wild flow keeps its concentration in edition 2.
    project = block(n2o=[400] * 8 + [420, 4000], stack_flow=[50_000] * 8 + [5000, 50_000])
    second = run(settings={"edition": "2"}, P1=project)
    assert second.result.campaigns[0].ef == approx((8 * 400 + 420) / 9 * 5e-6)
    assert fates(second)[-3:] == ["used", "screened_out", "screened_out"]
    assert run(P1=project).result.campaigns[0].ef == approx(400 * 5e-6)


def test_edition_5_weights_by_flow_and_edition_2_does_not():
    project = block(2, n2o=[300, 500], stack_flow=[25_000, 75_000])
    assert run(P1=project).result.campaigns[0].ef == approx(450 * 5e-6)
    assert run(P1=project, settings={"edition": "2"}).result.campaigns[0].ef == approx(400 * 5e-6)


def test_the_flow_can_be_the_median():
    project = block(3, n2o=400, stack_flow=[40_000, 50_000, 90_000])
    assert run(P1=project).result.campaigns[0].n2o_t == approx(60_000 * 400 * 3e-9)
    result = run(P1=project, settings={"flow_average": "median"}).result
    assert result.campaigns[0].n2o_t == approx(50_000 * 400 * 3e-9)
    assert "flow_median" in [choice.key for choice in result.choices]


def test_hours_and_production_are_weighted_by_operating_and_stops_do_not_count():
    calculation = run(P1=block(3, n2o=[400, 400, 9000], operating=[1, 0.5, 0]))
    (project,) = calculation.result.campaigns
    assert (project.n2o_t, project.acid_t) == approx((50_000 * 400 * 1.5e-9, 15))
    assert fates(calculation)[-1] == "stopped"


def test_baseline_drops_hours_out_of_range_but_keeps_their_time_and_production():
    calculation = run(B1=block(n2o=[2000] * 7 + [2400] * 3, ammonia_flow=[4] * 7 + [4.1] * 3))
    assert calculation.result.baseline.n2o_t == approx(1.0)
    assert calculation.result.baseline.fates == {"used": 7, "out_of_range": 3}


def test_project_hours_out_of_range_stay_in_unless_the_setting_says_otherwise():
    project = block(4, n2o=[400, 400, 600, 600], oxidation_temperature=[880, 880, 900, 900])
    assert run(P1=project).result.campaigns[0].ef == approx(500 * 5e-6)
    assert run(P1=project, settings={"project_out_of_range": "drop"}).result.campaigns[0].ef == approx(
        400 * 5e-6
    )


def test_each_project_campaign_cuts_the_baseline_to_its_own_length():
    ageing = block(12, n2o=[1000 + 100 * n for n in range(12)])
    result = run(B1=ageing, P1=block(4, n2o=400), P2=block(30, n2o=400)).result
    assert result.baseline.fates == {"used": 10, "beyond_length": 2}
    assert result.baseline.n2o_t == approx(50_000 * 1450 * 12e-9)
    assert [c.ef_baseline for c in result.campaigns] == approx([1150 * 5e-6, 1450 * 5e-6])


def test_the_cut_comes_before_screening():
    # Among all 40 hours the first, at 1,000, would be an outlier. Among the first two it is not.
    result = run(H1=block(40), B1=block(40, n2o=[1000] + [2000] * 39), P1=block(2, n2o=400)).result
    assert result.campaigns[0].ef_baseline == approx(1500 * 5e-6)


@pytest.mark.parametrize(("outside", "valid"), [(4, True), (6, False)])
def test_more_than_half_out_of_range_makes_the_baseline_invalid_but_still_gives_results(outside, valid):
    temperatures = [870, 890] * (outside // 2) + [880] * (8 - outside)
    result = run(B1=block(8, oxidation_temperature=temperatures)).result
    assert result.baseline.valid is valid
    assert ("75.0%" in message(result, "baseline_invalid")) is not valid
    assert result.reductions_tco2e == approx(0.008 * 100 * 310)


def test_a_differing_mean_makes_the_baseline_invalid():
    result = run(H1=block(ammonia_flow=[3.9, 4.1] * 5), B1=block(ammonia_flow=[3.5, 3.7] * 5)).result
    assert not result.baseline.valid
    assert "ammonia_flow, 3.6 t/h, differs from the historical 4 " in result.findings[0].message


@pytest.mark.parametrize(
    "limit", [{"limit_t_per_t": 0.005}, {"limit_mg_nm3": 1000}, {"limit_t_per_year": 638.75}]
)
def test_a_regulation_caps_the_baseline_from_its_date(limit):
    (project,) = run(tables={"regulation": [{"start": at(26), **limit}]}).result.campaigns
    assert project.reductions_tco2e == approx((60 * 0.008 + 40 * 0.003) * 310)
    assert project.ef_baseline == approx(0.008)


@pytest.mark.parametrize(
    ("extras", "n2o", "expected"),
    [
        ({"P1": {"gauze": NEW_GAUZE}}, 2000, 0.0045),
        ({"P1": {"gauze": NEW_GAUZE}}, 800, 0.004),
        ({"H1": {"gauze": NEW_GAUZE}}, 2000, 0.0045),
        ({"H1": {"gauze": NEW_GAUZE}, "B1": {"gauze_justification": "common practice"}}, 2000, 0.01),
        ({"P1": {"gauze": {"supplier": "B", "composition": "7 % Rh / 93.0 % Pt"}}}, 2000, 0.01),
    ],
)
def test_an_unjustified_change_of_composition_brings_the_default_but_never_raises(extras, n2o, expected):
    assert run(extras=extras, B1=block(n2o=n2o)).result.campaigns[0].ef_baseline == approx(expected)


@pytest.mark.parametrize(("repeated", "expected"), [(1600, 0.008), (2400, 0.01)])
def test_a_repeated_baseline_gives_the_lower_factor(repeated, expected):
    extras = {
        "B2": {"gauze": NEW_GAUZE, "gauze_justification": "common practice"},
        "P1": {"gauze": NEW_GAUZE},
    }
    result = run(B2=block(n2o=repeated), extras=extras).result
    assert (result.baseline.ef, result.campaigns[0].ef_baseline) == approx((expected, expected))


def test_moving_average_and_the_floor_from_the_eleventh_campaign():
    levels = [600, 200] + [400] * 7 + [100, 20, 800]
    projects = run(**{f"P{n}": block(n2o=level) for n, level in enumerate(levels, 1)}).result.campaigns
    assert [p.ef_applied / 5e-6 for p in projects[:2]] == approx([600, 400])
    assert projects[9].ef_applied / 5e-6 == approx(370)
    assert (projects[10].ef / 5e-6, projects[10].ef_applied / 5e-6) == approx((20, 3800 / 11))
    assert projects[11].ef_applied / 5e-6 == approx(800)


def test_capacity_starts_afresh_at_the_plants_own_new_year():
    # 2009 starts at hour -8 in Shanghai, five hours into the project; the year before is used up by then.
    result = run(general={"design_capacity_t": 220, "time_zone": "Asia/Shanghai"}, first=-33).result
    assert result.campaigns[0].credited_acid_t == approx(20 + 50)
    assert "30.0 t" in message(result, "beyond_capacity")


def test_missing_production_never_raises_the_reductions():
    gappy = [10] * 8 + [NAN] * 2
    result = run(B1=block(acid_production=gappy), P1=block(n2o=400, acid_production=gappy)).result
    assert (result.baseline.ef, result.campaigns[0].ef) == approx((0.01, 0.0025))
    assert "acid_production is missing, with the plant running, in 2 hours" in message(
        result, "missing_values"
    )


@pytest.mark.parametrize("empty", [{"n2o": NAN}, {"stack_flow": 0}, {"acid_production": 0}, {"operating": 0}])
def test_a_campaign_too_thin_gives_a_finding_and_leaves_the_others_alone(empty):
    result = run(P1=block(**empty), P2=block(n2o=400)).result
    assert (result.campaigns[0].ef, result.campaigns[0].reductions_tco2e) == (None, None)
    assert "Campaign P1" in message(result, "no_result")
    assert result.campaigns[1].ef_applied == approx(0.002)


def test_a_baseline_with_no_hour_in_range_credits_nothing_and_says_so():
    result = run(B1=block(oxidation_pressure=NAN)).result
    assert (result.baseline.valid, result.baseline.ef, result.reductions_tco2e) == (False, None, None)
    assert "no_result" in codes(result, "error")


def test_hours_with_no_record_are_named():
    calculation = run(P1=[*block(4, n2o=400), None, *block(4, n2o=400)])
    assert "2009-01-02T00:00:00Z" in message(calculation.result, "missing_hours")
    assert fates(calculation)[24] == "missing"


def test_the_method_names_the_settings_it_lacks():
    with pytest.raises(InputError, match=r"needs the table \[am0034\]"):
        calculate("am0034", plant(), hours(block()))
    with pytest.raises(InputError, match='"gwp"'):
        run(general={"gwp": None})


def test_only_a_baseline_can_justify_new_gauzes():
    extras = {"P1": {"gauze": NEW_GAUZE, "gauze_justification": "common practice"}}
    result = run(extras=extras, P1=block(150, n2o=200)).result
    assert result.reductions_tco2e == approx(1627.5)


def test_stated_ranges_beside_history_show_both():
    result = run(tables={"permitted": {"oxidation_temperature": {"min": 800, "max": 950}}}).result
    assert (
        "stated from 800 to 950 °C, and history gives from 880 to 880 °C"
        in only(result, "ranges_stated").message
    )


def test_the_headline_of_an_invalid_baseline_says_that_nothing_can_be_claimed():
    result = run(H1=block(ammonia_flow=[3.9, 4.1] * 5), B1=block(ammonia_flow=[3.5, 3.7] * 5)).result
    assert "Reductions: cannot be claimed (248 tCO2e as calculated)" in summary_lines(result)
    assert "Reductions: 248 tCO2e" in summary_lines(run().result)


@pytest.mark.parametrize(
    ("n2o", "general"),
    [(2000, {}), (NAN, {"abatement_out": [period(520, 570)]}), (400, {"abatement_out": [period(520, 570)]})],
)
def test_credited_hours_with_the_catalyst_out_are_named(n2o, general):
    result = run(general=general, P1=block(1000, n2o=[400] * 500 + [n2o] * 50 + [400] * 450)).result
    finding = only(result, "catalyst_out")
    assert (finding.start, finding.hours, finding.n2o_t_at_stake) == ("2009-01-22T16:00:00Z", 50, approx(4))
    assert "Of them, with the catalyst out: 1,240 tCO2e, which cannot be claimed" in summary_lines(result)


def test_a_cold_catalyst_after_a_trip_is_no_failure():
    project = block(100, n2o=[400] * 50 + [NAN, 1500, 1000] + [400] * 47, operating=[1] * 50 + [0] + [1] * 49)
    assert "catalyst_out" not in codes(run(P1=project).result)


@pytest.mark.parametrize(("count", "named"), [(6, False), (7, True)])
def test_a_long_gap_in_a_baselines_conditions_is_named(count, named):
    baseline = block(100, oxidation_pressure=[NAN] * count + [400_000] * (100 - count))
    assert (
        "oxidation_pressure" in message(run(H1=block(100), B1=baseline).result, "missing_values")
    ) is named


def test_a_monitoring_period_takes_its_own_acid_with_the_campaigns_factors_and_is_split_by_year():
    whole = run(first=-24, P1=block(n2o=[300, 500] * 5))
    part = calculate(
        "am0034", whole.plant, whole.timeline.hours, (at(-1).timestamp(), at(3).timestamp())
    ).result
    assert [(year.year, year.reductions_tco2e) for year in part.years] == [
        (2008, approx(24.8)),
        (2009, approx(74.4)),
    ]
    assert (part.reductions_tco2e, part.campaigns[0].ef) == approx((99.2, 0.002))
    assert "beyond_capacity" not in codes(part)


def test_acid_made_before_the_data_uses_up_capacity():
    assert (
        only(run(first=8000, general={"design_capacity_t": 50_000}).result, "capacity_unknown").severity
        == "warning"
    )
    result = run(
        first=8000, general={"design_capacity_t": 50_000, "acid_outside_data_t": {"2009": 49_760}}
    ).result
    assert (result.campaigns[0].credited_acid_t, "capacity_unknown" in codes(result)) == (approx(40), False)
