"""The same events under the two methodologies that credit reductions, from the store and from its export."""

import pytest

from tests.central.collecting.senders import Sender, at, channel, deliver
from tests.central.hours.works import FROM_PPM, MG, during, found, measured, site, validation
from tests.central.imports.office import central

pytestmark = pytest.mark.slow

REACTOR = {
    "n2o_primary": ("mg/Nm3", 3000),
    "reactor_gas_flow": ("Nm3/h", 52_000),
    "oxidation_temperature": ("°C", 880),
    "oxidation_pressure": ("Pa", 400_000),
    "ammonia_air_ratio": ("%", 10),
}
PLANT = """
[plant]
name = "Plant 1"
gwp = 310
design_capacity_t = 127750
[am0034]
edition = "5.1.1"
uncertainty_percent = 0
[am0051]
flow_uncertainty_percent = 0
n2o_uncertainty_percent = 0
[permitted]
oxidation_temperature = { min = 800, max = 900 }
oxidation_pressure = { min = 300000, max = 500000 }
ammonia_flow = { max = 5 }
ammonia_air_ratio = { max = 11 }
"""


def build(works, campaigns, more="", n2o="", sample_s=900, **values):
    tables = (
        f'[[campaign]]\nname = "{r}"\nrole = "{r}"\nstart = {at(a)}\nend = {at(b)}\n' for r, a, b in campaigns
    )
    catalyst = f'[[secondary_campaign]]\nname = "S1"\nstart = {at(0)}\nend = {at(99)}\nndf = 1\n'
    works.plant_file.write_text(PLANT + "".join(tables) + catalyst)
    channels = "".join(
        measured(name, 16 + 4 * n, unit) for n, (name, (unit, _)) in enumerate(REACTOR.items())
    )
    text = site(FROM_PPM + channels + more, n2o, sample_s=sample_s)
    return works.build(text, **{name: value for name, (_, value) in REACTOR.items()} | values)


def both_ways(works, method, key):
    path = works.office.folder / "exported.csv"
    path.write_text(central("export", *works.store, "--method", method).stdout)
    direct, by_file = works.calc(method=method), works.calc("--hours", path, method=method)
    assert (by_file[key], by_file["fates"]) == (direct[key], direct["fates"])
    return direct


@pytest.mark.parametrize("setting", ["", 'beyond_range = "cap"'])
def test_am0051_credits_no_hour_of_a_failed_abatement(works, rules, setting):
    build(works, [("project", 0, 24)], n2o=setting, n2o_ppm=during(6, 18, 1500, 100)).run(24).collect()
    result = both_ways(works, "am0051", "years")
    assert result["years"][0]["reductions_tco2e"] == pytest.approx(12 * 52_000 * (3000 - 100 * MG) * 310e-9)
    assert found(result, "warning")


def test_am0034_does_not_run_a_baseline_through_a_day_off_that_made_nothing(works, rules):
    build(works, [("baseline", 0, 12), ("project", 12, 24)], n2o_ppm=during(0, 12, 400, 100))
    works.run(4).rig.stop().clock.sleep(4 * 3600)
    works.run(16).collect().office.send("production", f"time,acid\n{at(4)},0\n", "--period-hours", 4)
    assert both_ways(works, "am0034", "campaigns")["baseline"]["ef"] == pytest.approx(
        400 * MG * 50_000e-9 / 14
    )


def test_am0034_gains_nothing_from_an_analyser_that_failed_its_check(works):
    levels = during(0, 4, 400, 100)
    build(works, [("baseline", 0, 4), ("project", 4, 12)], validation("n2o_ppm"), sample_s=60, n2o_ppm=levels)
    works.run(8).check(-160).rig.values["n2o_ppm"] = 50
    works.run(4).collect()
    assert both_ways(works, "am0034", "campaigns")["campaigns"][0]["ef"] >= 100 * MG * 50_000e-9 / 14 * (
        1 - 1e-9
    )


def test_bounds_and_stopped_values_are_dried_as_the_mean_is(office):
    sender, stopped = Sender(), {"mean": 90.0, "count": 900}
    wet = channel(
        None, count=0, expected=900, basis="wet", at_least=800.0, at_least_count=900, stopped=stopped
    )
    water = channel(20.0, "%", count=900, expected=900, stopped={"mean": 10.0, "count": 900})
    sender.hour(0, operating=0.5, n2o=wet, h2o=water)
    deliver(office.store, sender)
    hours = office.hours()
    assert (hours.at_least["n2o"][0], hours.while_stopped["n2o"][0]) == pytest.approx((1000, 100))
