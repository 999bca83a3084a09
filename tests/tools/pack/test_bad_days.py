"""`check.py` recalculates the hours by itself, so it must agree with central on any bad day."""

import json
import random
import shutil
from pathlib import Path

import pytest

from config.times import iso_utc
from gateway.validation.entries import PointResult
from tests.central.hours.works import n2ogw as run_command
from tests.central.imports.office import Office, central
from tests.support.desk import desk_at
from tests.support.processes import n2ogw
from tests.support.rig import Rig, site_text
from tests.tools.pack.packing import PLANT, calibrate, check, collect, contents, key_of, log, pack
from tools.pack.verification import verify_pack

pytestmark = pytest.mark.slow
HOURS = 36
MEASURED = {
    "high": 'unit = "ppm"\nmeasuring_range = [0, 2000]\nbasis = "wet"',
    "h2o": 'unit = "%"',
    "ammonia_flow": 'unit = "kg/h"\nmeasuring_range = [0, 6000]',
    "total": 'unit = "t"',
    "air_primary": 'unit = "Nm3/h"',
    "o2": 'unit = "%"',
}
DERIVED = """
[derived]
both = { formula = "dual_range", inputs = { low = "n2o", high = "high" } }
mass = { formula = "ppm_to_mg_nm3", inputs = { concentration = "both" } }
acid_production = { formula = "totaliser_rate", inputs = { total = "total" } }
[operating]
channel = "ammonia_flow"
above = 500
"""


def eventful_site(chance):
    more = "".join(
        f'[channel.{name}]\ndevice = "dcs"\ntable = "input"\nregister = {2 * n}\n'
        f'type = "float32"\norder = "ABCD"\n{settings}\n'
        for n, (name, settings) in enumerate(MEASURED.items())
    )
    n2o = f'measuring_range = [0, 400]\nbasis = "wet"\nbeyond_range = "{chance.choice(["cap", "exclude"])}"'
    gateway = f"sample_seconds = 60\nperiod_seconds = {chance.choice([3600, 3600, 900])}"
    return site_text(more + DERIVED, gateway=gateway, n2o=n2o)


def eventful_rig(folder, chance):
    text, levels = eventful_site(chance), {}
    usual = {"n2o": 300, "flow": 50_000, "h2o": 2, "ammonia_flow": 4000, "air_primary": 60_000, "o2": 3}

    def reading(name):
        return lambda seconds: levels.get(name, usual[name]) * chance.uniform(0.95, 1.05)

    values = {name: reading(name) for name in usual}
    rig = Rig(
        folder,
        text,
        **values,
        high=values["n2o"],
        total=lambda s: levels.get("total", 14 * (s % 10**6) / 3600),
    )
    start_s, entries = rig.run(60).true_seconds, []
    while rig.true_seconds < start_s + HOURS * 3600:
        levels.clear()
        rig.silent.clear()
        now, event = rig.true_seconds, chance.randrange(14)
        if event < 4:
            levels.update(
                chance.choice([{"n2o": 410}, {"n2o": 900}, {"n2o": 2100}, {"n2o": -30}, {"total": 0}, {}])
            )
            levels.update(chance.choice([{}, {}, {"ammonia_flow": 0}, {"ammonia_flow": -9999}]))
        elif event == 4:
            rig.silent.add(chance.choice(["analyser", "dcs"]))
        elif event == 5:
            channel = chance.choice(["n2o", "high", "flow", "mass"])
            entries.append(
                calibrate(rig, chance.uniform(start_s, now), 3.0, chance.uniform(0.8, 1.2), channel=channel)
            )
        elif event == 6 and entries:
            log(rig, now, type="correction", corrects=entries.pop().entry)
        elif event in (7, 8):
            span = PointResult(reference=320, measured=chance.choice([160, 320, 321]), s_ams=2)
            log(rig, now, type="check", outcome="steady", span=span)
        elif event == 9:
            rig.stop().clock.sleep(chance.uniform(0, 7200))
        elif event == 10:
            changes = [
                ('unit = "%"', 'unit = "%"\nscale = 1.5'),
                ("\nmass =", "\nrenamed ="),
                ("[0, 400]", "[0, 350]"),
            ]
            old, new = chance.choice([change for change in changes if change[1] not in text] or [("", "")])
            rig.gateway.reconfigure(rig.rewrite(text := text.replace(old, new)))
        elif event == 11:
            log(rig, now, type="replacement", part="analyser")
        elif event in (12, 13):
            set_mode(rig, "maintenance" if event == 12 else "shutdown", chance)
        rig.run(chance.choice([60, 600, 2500, 5000]))
    return rig.stop(), start_s - 60


def set_mode(rig, mode, chance):
    """Maintenance with the plant running, or a shutdown that is declared once the instruments are silent."""
    if mode == "shutdown":
        rig.silent.update(["analyser", "dcs"])
    with desk_at(rig.run(900)) as n2ogw:
        n2ogw.result(mode, "on", "--why", "a test", expect=None)
        rig.run(chance.choice([600, 5000]))
        n2ogw.result(mode, "off", expect=None)


def import_at_random(office, chance, start_s):
    for number in range(1, chance.randrange(5)):
        first_h = chance.randrange(-3, HOURS - 8)
        if chance.random() < 0.6:
            name, usual = chance.choice([("n2o", 500), ("stack_flow", 40_000), ("o2", 4)])
            rows = [
                f"{iso_utc(start_s + 3600 * (first_h + n))},{usual * chance.uniform(0.2, 2)}"
                for n in range(8)
            ]
            system = chance.choice([(), ("--system", "portable")])
            office.send("hours", "\n".join([f"time,{name}", *rows]), "--replace", *system)
        else:
            text = (
                f"time,acid,operating_hours\n{iso_utc(start_s + 3600 * first_h)},90,{chance.choice([3, 8])}"
            )
            office.send("production", text, "--replace", "--period-hours", 8)
        if chance.random() < 0.3:
            central("imports", "--db", office.url, "--withdraw", number)


def plant_at_random(chance, start_s):
    def some(*lines):
        return "".join(f"{line}\n" for line in lines if chance.random() < 0.4)

    def period(first_h, end_h):
        return f"start = {iso_utc(start_s + 3600 * first_h)}, end = {iso_utc(start_s + 3600 * end_h)}"

    general = some("gwp = 298", "idle_ammonia_t_per_h = 0.3", 'invalidating_flags = ["maintenance"]')
    settings = some(
        f"abatement_out = [{{ {period(5, 12)} }}]",
        f"agreed_period = [{{ year = 2026, {period(20, 30)} }}]",
        "substitute_flow_nm3_per_h = 45000",
        "unabated_n2o_mg_nm3 = 2500",
        'substitute_from = "like_conditions"',
        "short_periods = true",
        f"air_estimates_nm3_per_h = {{ air_seal = {chance.choice([500, 5000])} }}",
        'flow = "stack"',
    )
    columns = f'[column.n2o]\nname = "mass"\nbasis = "{chance.choice(["wet", "dry"])}"\n'
    return f'[plant]\nname = "Plant 1"\n{general}[eu_ets]\n{settings}[column.stack_flow]\nname = "flow"\n{columns}'


def correct_at_random(url, chance, start_s):
    for number in range(1, chance.randrange(7)):
        channel = "--channel", chance.choice(["n2o", "high", "flow", "h2o", "total", "both"])
        kind, *more = chance.choice(
            [
                ("rescale", *channel, "--factor", 1.3, "--offset", chance.choice([0, 1])),
                ("invalidate", *channel),
                ("operating", "--share", chance.choice([0, 0.5, 1])),
                ("rename", "--channel", "mass", "--was", "high"),
            ]
        )
        step_s = 3600 if kind in ("operating", "rename") else 900
        since_s = start_s + step_s * chance.randrange(HOURS * 3000 // step_s)
        period = "--from", iso_utc(since_s), "--to", iso_utc(since_s + step_s * chance.randint(1, 12))
        central("correct", kind, "--db", url, "--gateway", "plant1", *period, *more, "--why", "a test")
        if number == 1 and chance.random() < 0.3:
            central("corrections", "--db", url, "--withdraw", 1, "--why", "a mistake")


@pytest.mark.parametrize(
    "seed", [0, 1, 21, *(pytest.param(n, marks=pytest.mark.soak) for n in range(22, 80))]
)
def test_whatever_an_operator_does_is_in_the_reconciliation(python, tmp_path, seed):
    """The script calculates both ends of the reconciliation by itself, and fails unless the steps join them."""
    chance, url = random.Random(seed), tmp_path / "central.db"
    rig, start_s = eventful_rig(tmp_path / "site", chance)
    block_share = chance.choice([1, 1, 0.7])
    collect(url, rig, keep=lambda topic, _: "raw" not in topic or chance.random() < block_share)
    plant = plant_at_random(chance, start_s)
    (tmp_path / "plant.toml").write_text(plant)
    store = "--plant", tmp_path / "plant.toml", "--db", url, "--gateway", "plant1"
    untouched = json.loads(run_command("calc", "eu-ets", *store, "--json").stdout)["reconciliation"]
    correct_at_random(url, chance, start_s)
    import_at_random(Office(tmp_path, url, None), chance, start_s)

    folder = pack(tmp_path, url, plant)
    assert check(python, folder, [key_of(rig)]).startswith("OK:")
    verdict = verify_pack(folder, [key_of(rig)])
    assert (verdict.faults, verdict.differences) == ([], [])
    steps = json.loads((folder / "result.json").read_text())["reconciliation"]
    assert steps[0]["n2o_t"] == pytest.approx(untouched[0]["n2o_t"])
    assert all(step["favours_operator"] for step in steps[1:] if step["tco2e"] < -0.001)
    assert "other_periods" not in [step["step"] for step in steps]


def test_a_store_of_the_first_release(python, tmp_path):
    url = shutil.copy(Path(__file__).parents[2] / "fixtures/ca5eb0f/central.db", tmp_path)
    folder = pack(tmp_path, url)
    assert "3 signed hours" in check(
        python, folder, [contents(folder)["sources"][0]["journals"][0]["public_key"]]
    )


def test_inputs_that_no_signature_proves_are_listed(python, tmp_path):
    rig, url = (
        Rig(tmp_path / "site", site_text(gateway="sample_seconds = 60")).run(3600),
        tmp_path / "central.db",
    )
    rig.silent.add("analyser")
    collect(
        url,
        rig.run(7260).stop(),
        keep=lambda topic, payload: json.loads(payload)["seq"] > 4 or "raw" not in topic,
    )
    office = Office(tmp_path, url, None)
    office.send(
        "hours", "time,n2o,operating\n2026-03-01 08:00,500,1\n2026-03-01 11:00,700,1\n", name="lab.csv"
    )
    office.send("production", "time,acid\n2026-03-01 10:00,42\n", "--period-hours", 3)
    folder = pack(tmp_path, url)
    said = check(python, folder, [key_of(rig)])
    assert "n2o imported from lab.csv: 2 h, from 2026-03-01T08:00:00Z to 2026-03-01T12:00:00Z" in said
    assert "acid_production imported from production.csv: 3 h" in said
    assert "signed means with no raw block: 1 h" in said
    imports = folder / "gateways/plant1/imports.csv"
    imports.write_text(imports.read_text().replace("700.0", "900.0"))
    assert "11:00:00Z: n2o is 700 in the workbook" in check(python, folder, [key_of(rig)], expect=1)


def test_two_gateways_of_one_installation(python, tmp_path):
    url = tmp_path / "central.db"
    rigs = [
        Rig(tmp_path / name, site_text(gateway="sample_seconds = 60", name=name)) for name in ("one", "two")
    ]
    for rig in rigs:
        collect(url, rig.run(7260).stop())
    folder, keys = pack(tmp_path, url, gateways=("one", "two")), [key_of(rig) for rig in rigs]
    said = check(python, folder, keys)
    assert ("one: 2 signed hours" in said, "two: 2 signed hours" in said) == (True, True)
    assert check(python, folder, keys, "--samples", "2026-03-01T10:30Z", "--gateway", "two").count("\n") == 61


def test_two_journals_that_hold_the_same_hour(python, tmp_path):
    url, text = tmp_path / "central.db", site_text(gateway="sample_seconds = 60")
    old, new = (
        Rig(tmp_path / "old", text).run(7260),
        Rig(tmp_path / "new", text, start="2026-03-01T11:30:00Z"),
    )
    collect(url, old.stop())
    central("accept-key", "--db", url, "--", "plant1", key_of(new.run(5460).stop()))
    collect(url, new)
    assert "between two journals that hold the same period: 1 h" in check(
        python, pack(tmp_path, url), map(key_of, (old, new))
    )


def test_a_pack_from_hours_files_says_that_nothing_is_signed(python, tmp_path):
    (tmp_path / "plant.toml").write_text(PLANT)
    words = ["pack", "eu-ets", "--plant", tmp_path / "plant.toml", "--output", tmp_path / "pack"]
    for day in (1, 2):
        (tmp_path / f"{day}.csv").write_text(f"time,n2o,flow,operating\n2026-03-0{day} 10:00,500,50000,1\n")
        words += ["--hours", tmp_path / f"{day}.csv"]
    assert "no signed record: 25 h" in n2ogw(*words).stdout
    assert "nothing in this pack is signed" in check(python, tmp_path / "pack", ["any"], expect=1)
    assert "is not empty" in n2ogw(*words, expect=2).stderr
