import pytest
from pytest import approx

from central.calculating.calculate import calculate_sources
from config.errors import InputError
from tests.central.plants import NAN, hours, message, plant, rows

LINE = {"operating": 1, "n2o": 28, "stack_flow": 50_000}  # 1.4 kg an hour


def run(sources, **tables):
    return calculate_sources("eu-ets", plant(eu_ets={"flow": "stack"}, **tables), sources)


def test_sources_are_added_before_rounding():
    combined = run({"a": hours(rows(1, LINE)), "b": hours(rows(1, LINE))})
    assert [(year.source, year.n2o_t) for year in combined.result.sources] == [("a", 0.001), ("b", 0.001)]
    assert (combined.result.years[0].n2o_t, combined.tonnes.totals().n2o_t) == (0.003, approx(0.0028))


def test_each_source_has_its_own_substitutes_settings_gaps_and_findings():
    by_air = {"operating": 1, "n2o": 600, "air_primary": 54_500, "air_secondary": 0, "air_seal": 0, "o2": 3}
    sources = {"a": hours(rows(3, LINE, n2o=[28, 28, NAN])), "b": hours(rows(3, by_air))}
    result = run(sources, source={"b": {"eu_ets": {"flow": "air"}}}).result
    assert result.years[0].n2o_t == round(3 * (0.0014 + 0.026649), 3)
    assert [(gap.source, gap.substituted_n2o_t) for gap in result.gaps if gap.missing == "n2o"] == [
        ("a", approx(0.0014))
    ]
    assert message(result, "substituted").startswith("a: 2009")


@pytest.mark.slow
def test_a_year_that_lacks_a_source_is_incomplete():
    result = run({"a": hours(rows(8760, LINE)), "b": hours(rows(1, LINE), 8760)}).result
    assert not result.years[0].complete
    assert "2009 is incomplete: b has no hours" in message(result, "year_incomplete")


def test_reductions_are_not_added_up_and_a_source_has_no_gwp_of_its_own():
    with pytest.raises(InputError, match="one gateway"):
        calculate_sources("am0034", plant(), {"a": hours([]), "b": hours([])})
    with pytest.raises(InputError, match=r"source\.b: gwp and time_zone"):
        plant(source={"b": {"plant": {"gwp": 265}}})
    with pytest.raises(InputError, match=r"source\.b: eu_ets: unknown key"):
        plant(source={"b": {"eu_ets": {"flo": "air"}}})
