"""The crediting methods on a bad day, from the real gateway's records and from their export alike."""

import pytest
from pytest import approx

from tests.central.collecting.senders import at
from tests.central.hours.works import FROM_PPM, KG_AN_HOUR, during, found, measured, site
from tests.central.imports.office import central

pytestmark = pytest.mark.slow

PLANT = f"""
campaign = [
    {{ name = "B1", role = "baseline", start = {at(0)}, end = {at(4)} }},
    {{ name = "P1", role = "project", start = {at(4)}, end = {at(12)} }},
]
secondary_campaign = [{{ name = "S1", start = {at(4)}, end = {at(12)}, ndf = 1.0 }}]
plant = {{ name = "Plant 1", gwp = 310, design_capacity_t = 200000 }}
am0034 = {{ edition = "5.1.1", uncertainty_percent = 0 }}
am0051 = {{ flow_uncertainty_percent = 0, n2o_uncertainty_percent = 0 }}
"""
SITE = site(FROM_PPM + measured("n2o_primary", 16, "ppm") + measured("reactor_gas_flow", 20, "Nm3/h"))
HOUR_TCO2E = 2 * KG_AN_HOUR * 0.31  # from 300 ppm down to 100


def both_ways(works, method, **values):
    usual = {"n2o_ppm": during(0, 4, 300, 100), "n2o_primary": 300.0, "reactor_gas_flow": 50_000.0}
    works.build(SITE, **usual | values).run(12).collect().plant_file.write_text(PLANT)
    path = works.office.folder / "exported.csv"
    path.write_text(central("export", *works.store, "--method", method, "--plant", works.plant_file).stdout)
    direct, by_file = works.calc(method=method), works.calc("--hours", path, method=method)
    assert (by_file["years"], found(by_file, "warning")) == (direct["years"], found(direct, "warning"))
    return direct


def failing(seconds):
    return during(6, 10, 1500, during(0, 4, 300, 100)(seconds))(seconds)


def test_am0051_credits_no_hour_of_failed_abatement(works):
    result = both_ways(works, "am0051", n2o_ppm=failing)
    assert result["reductions_tco2e"] == approx(4 * HOUR_TCO2E)
    assert "over_range" in found(result, "warning")


def test_am0034_names_the_hours_of_failed_abatement(works):
    findings = both_ways(works, "am0034", n2o_ppm=failing)["findings"]
    (finding,) = (entry for entry in findings if entry["code"] == "catalyst_out")
    assert (finding["start"], finding["n2o_t_at_stake"] * 310) == (at(6), approx(4 * HOUR_TCO2E))


@pytest.mark.parametrize("method", ["am0034", "am0051"])
def test_an_ammonia_meter_at_zero_loses_no_hour(works, method):
    result = both_ways(works, method, ammonia_flow=during(6.5, 10, 0, 4))
    assert result["reductions_tco2e"] == approx(8 * HOUR_TCO2E)
    assert "stop_overruled" in found(result, "warning")
