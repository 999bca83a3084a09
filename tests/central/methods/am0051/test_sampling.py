"""How often the concentrations must be read: for the NDF, and with a shared analyser."""

import json
import random

import numpy as np
import pytest
from pytest import approx
from scipy.stats import ttest_rel

from central.imports.regular_readings import regular_share
from config.errors import InputError
from config.site import GatewaySettings, Rotation, Site, Stream
from config.times import iso_utc
from tests.central.collecting.senders import NOW, Sender, at, channel, deliver
from tests.central.hours.works import found, n2ogw
from tests.central.imports.office import central
from tests.central.methods.am0051.test_calculation import block, run
from tests.central.plants import NAN, codes, message, period

NDF = (1480 * 0.97) / (1500 * 1.03)
OTHERS = {
    "reactor_gas_flow": (52_000, "Nm3/h"), "acid_production": (14, "t/h"), "ammonia_flow": (4, "t/h"),
    "oxidation_temperature": (880, "°C"), "oxidation_pressure": (4e5, "Pa"), "ammonia_air_ratio": (10, "%"),
}  # fmt: skip
PLANT = f"""
[plant]
name = "Plant 1"
gwp = 310
design_capacity_t = 127750
[permitted]
oxidation_temperature = {{ max = 900 }}
oxidation_pressure = {{ max = 500000 }}
ammonia_flow = {{ max = 5 }}
ammonia_air_ratio = {{ max = 11 }}
[[campaign]]
name = "P1"
role = "project"
start = {at(24)}
end = {at(30)}
[[secondary_campaign]]
name = "S1"
start = {at(24)}
ndf = {{ start = {at(0)}, end = {at(24)} }}
[am0051]
flow_uncertainty_percent = 2
n2o_uncertainty_percent = 3
"""


def calc_by(route, office, is_read, more=""):
    """Calculate 24 hours for the NDF and 6 of the project. `is_read(hour, minute)` says when N2O is sampled."""
    (office.folder / "plant.toml").write_text(PLANT + more)
    source = store = ("--db", office.url, "--gateway", "plant1")
    path = office.folder / "hours.csv"
    if route in ("gateway", "export"):
        sender = Sender()
        for hour in range(30):
            count = 30 * sum(is_read(hour, minute) for minute in range(60))
            channels = {name: channel(*value) for name, value in OTHERS.items()}
            n2o = channel(1480 if hour < 24 else 300, count=count)
            sender.hour(hour, n2o=n2o, n2o_primary=channel(1500), **channels)
        deliver(office.store, sender)
        path.write_text(central("export", *store, "--method", "am0051").stdout)
    else:
        lines = [",".join(["time", "n2o", "n2o_primary", *OTHERS])]
        for hour, minute in (divmod(n, 60) for n in range(30 * 60)):
            n2o = (1480 if hour < 24 else 300) if is_read(hour, minute) else ""
            cells = [
                iso_utc(NOW + 3600 * hour + 60 * minute),
                n2o,
                1500,
                *(value for value, _ in OTHERS.values()),
            ]
            lines.append(",".join(map(str, cells)))
        path.write_text("\n".join(lines))
        if route == "import":
            office.send("hours", None)
    if route in ("file", "export"):
        source = ("--hours", path)
    return json.loads(
        n2ogw("calc", "am0051", "--plant", office.folder / "plant.toml", *source, "--json").stdout
    )


ROUTES = ["gateway", "export", "file", "import"]


@pytest.mark.parametrize("route", ROUTES)
def test_eight_minutes_an_hour_give_no_ndf(office, route):
    result = calc_by(route, office, lambda hour, minute: minute < 8)
    (error,) = (finding for finding in result["findings"] if finding["code"] == "no_ndf")
    assert (result["reductions_tco2e"], "lack a reading every two minutes" in error["message"]) == (
        None,
        True,
    )


@pytest.mark.parametrize("route", ["file", "import"])
def test_a_reading_every_two_minutes_is_enough(office, route):
    result = calc_by(route, office, lambda hour, minute: minute % 2 == 0)
    assert result["secondary_campaigns"][0]["ndf"] == approx(NDF)


@pytest.mark.parametrize(("dwell_s", "is_regular"), [(60, True), (600, False)])
def test_a_rotation_is_regular_if_it_returns_within_two_minutes(dwell_s, is_regular):
    rotation = Rotation(
        streams=[Stream(channel="n2o"), Stream(channel="other")], dwell_seconds=dwell_s, purge_seconds=20
    )
    site = Site(gateway=GatewaySettings(id="g", data_dir="."), rotation={"shared": rotation})
    assert (regular_share((dwell_s - 20) / (2 * dwell_s), "n2o", site) >= 0.8) is is_regular


@pytest.mark.parametrize("route", ROUTES)
def test_part_time_sampling_shows_its_coverage_and_asks_for_the_justification(office, route):
    result = calc_by(route, office, lambda hour, minute: hour < 24 or minute < 15)
    sampling = {entry["name"]: entry for entry in result["sampling"]}["n2o"]
    assert (sampling["coverage"], sampling["part_time_hours"]) == (approx(0.25), 6)
    assert "part_time_sampling" in found(result, "warning")
    assert result["secondary_campaigns"][0]["ndf"] == approx(NDF)


@pytest.mark.parametrize("route", ["file", "import"])
@pytest.mark.parametrize(("heading", "whole"), [("n2o_coverage", 1), ("n2o_coverage (%)", 100)])
def test_hourly_rows_can_state_their_coverage(office, route, heading, whole):
    def calc_with(window_share, project_share):
        (office.folder / "plant.toml").write_text(PLANT)
        lines = [",".join(["time", "n2o", heading, "n2o_primary", *OTHERS])]
        for hour in range(30):
            n2o, share = (1480, window_share) if hour < 24 else (300, project_share)
            cells = [at(hour), n2o, whole * share, 1500, *(value for value, _ in OTHERS.values())]
            lines.append(",".join(map(str, cells)))
        (office.folder / "hours.csv").write_text("\n".join(lines))
        source = ("--hours", office.folder / "hours.csv")
        if route == "import":
            office.send("hours", None, "--replace")
            source = ("--db", office.url, "--gateway", "plant1")
        arguments = ("--plant", office.folder / "plant.toml", *source, "--json")
        return json.loads(n2ogw("calc", "am0051", *arguments).stdout)

    assert "no_ndf" in found(calc_with(0.13, 1), "error")
    assert "coverage_too_low" in found(calc_with(1, 0.05), "warning")
    assert "coverage_too_low" not in found(calc_with(1, 0.13), "warning")


def campaign_file(folder, first_minutes_higher_by):
    chance = random.Random(1)
    values = [1500 + chance.gauss(0, 20) + first_minutes_higher_by * (n % 60 < 15) for n in range(24 * 60)]
    lines = (f"{iso_utc(NOW + 60 * n)},{value}" for n, value in enumerate(values))
    (folder / "raw.csv").write_text("\n".join(["time,n2o", *lines]))
    by_hour = np.reshape(values, (24, 60))
    return folder / "raw.csv", ttest_rel(by_hour[:, :15].mean(axis=1), by_hour.mean(axis=1)).pvalue


@pytest.mark.parametrize(("higher_by", "severity"), [(0, "note"), (10, "error")])
def test_the_test_of_the_reduced_share_goes_from_the_command_into_the_result(office, higher_by, severity):
    path, p_value = campaign_file(office.folder, higher_by)
    printed = n2ogw(
        "estimate", "sampling", path, "--column", "n2o", "--minutes", 15, expect=bool(higher_by)
    ).stdout
    table = printed[printed.index("[am0051") :].replace("NAME", "n2o")
    more = '[am0051.part_time.n2o]\njustification = "One analyser serves two lines."\n' + table
    result = calc_by("gateway", office, lambda hour, minute: hour < 24 or minute < 15, more)
    assert result["sampling"][1]["test"]["p_value"] == approx(p_value, rel=1e-3)
    assert [entry["severity"] for entry in result["findings"] if entry["code"].startswith("part_time")] == [
        severity
    ]


def test_a_test_of_a_greater_share_does_not_cover_a_smaller_one(office):
    test = "test = { coverage_percent = 50, cycles = 24, difference_percent = 0, p_value = 0.9 }"
    more = f'[am0051.part_time.n2o]\njustification = "Shared."\n{test}'
    assert "part_time_sampling" in found(
        calc_by("gateway", office, lambda h, m: h < 24 or m < 15, more), "warning"
    )


def test_each_filling_needs_a_measurement_of_its_own():
    window = period(-24, 0)
    fillings = [period(0, 5, name="S1", ndf=window), period(5, 10, name="S2", ndf=window)]
    result = run(block(10), before=block(24, n2o=1480, n2o_primary=1500), secondary_campaign=fillings).result
    assert [(ndf.ndf, ndf.ndf_in_force) for ndf in result.secondary_campaigns] == [
        approx((NDF, NDF)),
        (None, approx(NDF)),
    ]
    assert "each filling needs a new measurement" in message(result, "no_ndf")


def with_own_probe(*channels):
    fillings = [
        period(n, n + 1, name=f"S{n}", ndf=period(-24, 0, channel=name)) for n, name in enumerate(channels)
    ]
    before = block(24, n2o=[NAN, 1300] * 12, n2o_ndf=1480, n2o_primary=1500)
    return run(block(1), before=before, secondary_campaign=fillings)


def test_the_ndf_can_name_its_own_probe():
    calculation = with_own_probe("AT-205")
    assert calculation.plant.source_name("n2o_ndf") == "AT-205"
    assert calculation.result.secondary_campaigns[0].ndf == approx(NDF)
    assert "no_ndf" in codes(with_own_probe("n2o").result)
    with pytest.raises(InputError, match='already named "AT-205"'):
        with_own_probe("AT-205", "AT-206")
