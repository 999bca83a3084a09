"""Channels in units that are not listed, from the gateway through its formulas and central to check.py."""

import json

from pytest import approx

from tests.central.hours.works import measured, n2ogw
from tests.support.rig import Rig, site_text
from tests.tools.pack.packing import PLANT, check, collect, key_of, pack

MORE = """
[derived.mass_flow]
formula = "n2o_mass_flow"
inputs = { concentration = "n2o", flow = "flow" }
unit = "kg/d"
"""


def site(n2o_unit):
    text = site_text(measured("ammonia_flow", 4, "lb/h") + MORE, "sample_seconds = 60", 'basis = "dry"')
    return text.replace('"ppm"', f'"{n2o_unit}"').replace('"Nm3/h"', '"1000 Nm3/d"\nbasis = "dry"')


def new_rig(folder, n2o_unit):
    """440 mg/Nm3 in 50,000 Nm3/h, which is 22 kg/h, from 4 t/h of ammonia."""
    return Rig(folder / "card", site(n2o_unit), n2o=224.0, flow=1200.0, ammonia_flow=4000 / 0.45359237)


def test_the_tonnes_are_right_and_the_pack_checks(tmp_path, python):
    rig, database = new_rig(tmp_path, "µmol/mol").run(7261).stop(), tmp_path / "central.db"
    assert [hour["channels"]["mass_flow"]["mean"] for hour in rig.records("hourly")] == approx([24 * 22] * 2)
    assert rig.faults() == []

    collect(database, rig)
    n2ogw("central", "verify", "--db", database)
    folder = pack(tmp_path, database, PLANT)
    [year] = json.loads((folder / "result.json").read_text())["years"]
    assert (year["n2o_t"], year["flow_nm3_per_t_ammonia"]) == approx((0.044, 12_500))
    assert "is taken as" not in check(
        python, folder, [key_of(rig)]
    )  # it needed no factor from the plant file


def test_a_change_between_two_spellings_that_are_not_both_listed_still_parts_the_hour(tmp_path):
    """Release aed56c5 did not know vpm, and sealed such an hour without its first half."""
    rig = Rig(tmp_path / "card", site_text(gateway="sample_seconds = 60").replace('"ppm"', '"vpm"')).run(1800)
    rig.gateway.reconfigure(rig.rewrite(site_text(gateway="sample_seconds = 60")))
    [hour] = rig.run(1861).stop().records("hourly")
    assert (hour["channels"]["n2o"]["count"], hour["channels"]["n2o"]["excluded"]) == (
        30,
        {"settings_changed": 30},
    )

    collect(tmp_path / "central.db", rig)
    n2ogw("central", "verify", "--db", tmp_path / "central.db")
