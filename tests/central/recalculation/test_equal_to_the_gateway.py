"""The two implementations of the averaging rules agree, on any block and under each version of the rules."""

import math
import random
import struct
import tomllib

import msgspec
import pytest

from buffer.blocks import encode_block
from buffer.frames import FrameSettings
from central.recalculation import formulas, samples, units
from central.recalculation.record_values import difference_from_block
from central.recalculation.site import Site
from config import formulas as gateways_formulas
from config import units as gateways_units
from config.loader import site_from_table
from drivers.modbus.registers import STRUCT_CODE
from drivers.quality import LABELS
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES, Calibration

START_MS, END_MS = 1_772_359_200_000, 1_772_359_320_000
# name: type, further settings, a usual raw value
MEASURED = {
    "low": (
        "float32",
        'unit = "ppm"\nmeasuring_range = [0, 400]\nbasis = "wet"\npermitted = { max = 350 }',
        330,
    ),
    "high": ("int16", 'unit = "vol%"\nscale = 1e-4\nmeasuring_range = [0, 0.2]\nbasis = "wet"', 1500),
    "dp": ("uint16", 'unit = "mbar"\nscale = 0.001\nloop_range = [0, 5]', 12_000),
    "hot": ("float64", 'unit = "K"\npermitted = { min = 380, max = 400 }\nmin_coverage = 0.3', 393),
    "gauge": ("int32", 'unit = "Pa"\nbasis = "gauge"\noffset = -5', 120),
    "h2o": ("bcd16", 'unit = "%"\nscale = 0.01\nno_value = [9999, 0]', 300),
    "ammonia": ("float32", 'unit = "Nm3/h"', 5000),
    "air": ("uint32", 'unit = "kNm3/h"\nexponent_register = 99\nmeasuring_range = [0, 60]', 450),
    "bypass": ("bit", 'unit = ""\nbit = 1', 0),
    "total": ("float64", 'unit = "kg"', None),
}
DERIVED = """
wet = { formula = "dual_range", inputs = { low = "low", high = "high" } }
n2o = { formula = "ppm_to_mg_nm3", inputs = { concentration = "dry" }, unit = "g/Nm3" }
dry = { formula = "dry_concentration", inputs = { concentration = "wet", h2o = "h2o" } }
pressure = { formula = "absolute_pressure", inputs = { gauge = "gauge" }, unit = "kPa" }
actual = { formula = "pitot_flow", inputs = { dp = "dp", temperature = "hot", pressure = "pressure", molar_mass_g_mol = 28, k = 0.8, area_m2 = 1.2 } }
standard = { formula = "standard_flow", inputs = { flow = "actual", temperature = "hot", pressure = "pressure" } }
flow = { formula = "dry_flow", inputs = { flow = "standard", h2o = "h2o" } }
ratio = { formula = "ammonia_air_ratio", inputs = { ammonia = "ammonia", air = "air" } }
reactor = { formula = "reactor_gas_flow", inputs = { ammonia = "ammonia", air = "air" } }
flue = { formula = "flue_gas_flow", inputs = { air_primary = "air", air_secondary = 900, air_seal = 40, o2 = "h2o" } }
mass = { formula = "n2o_mass_flow", inputs = { concentration = "n2o", flow = "flow" } }
acid = { formula = "acid_100_percent", inputs = { flow = "actual", density = 1360, strength = 60 } }
both = { formula = "mean", inputs = { low = "low", high = "high", dual = "wet" }, unit = "ppb" }
made = { formula = "totaliser_rate", inputs = { total = "total", rollover = 1000 }, unit = "t/h" }
"""  # noqa: E501
CHANGES = [
    ("sample_seconds = 2", "sample_seconds = 3"),
    ("scale = 1e-4", "scale = 2e-4"),
    ('unit = "K"', 'unit = "degF"'),
    ('unit = "ppm"', 'unit = "ppmv"'),
    ("k = 0.8", "k = 0.9"),
    ("[0, 400]", "[0, 300]"),
    ("made = { ", 'renamed = { id = "made", '),
]


def site_text(chance, rules):
    text = '[gateway]\nid = "g"\ndata_dir = "."\nsample_seconds = 2\n[device.d]\nbus = "b"\naddress = 1\n'
    for register, (name, (kind, more, _)) in enumerate(MEASURED.items()):
        text += f'[channel.{name}]\ndevice = "d"\ntable = "input"\nregister = {register}\ntype = "{kind}"\n{more}\n'
        text += f'beyond_range = "{chance.choice(["exclude", "cap"])}"\n'
    operating_signal = chance.choice(['"ammonia"\nabove = 3000', '"low"\nabove = 250', '"ratio"\nabove = 5'])
    if chance.random() < 0.8:
        text += f"[operating]\nchannel = {operating_signal}\n" + "also = { air = 44 }\n" * chance.randrange(
            rules
        )
    if rules > 1:
        text += (
            f'[signals]\nstart_up = {{ channel = "bypass", invert = {chance.choice(["true", "false"])} }}\n'
        )
    return f"{text}[derived]{DERIVED}"


def totals(chance):
    """Fine, coarse or constant; with roll-overs, resets, presets and sequences of wrong readings."""
    total, rise, every = chance.uniform(0, 1000), chance.choice([0, 8, 8]), chance.choice([1, 1, 7, 50])
    mishaps = chance.choice([0, 0.03, 0.2])
    for step in range(10**6):
        total = (total + rise * chance.uniform(0.5, 1) * (step % every == 0)) % 1000
        if chance.random() < mishaps:
            wrong = chance.choice([0, 999, chance.uniform(0, 1000)])
            if chance.random() < 0.3:
                total = wrong
            yield from [wrong] * chance.randint(1, 4)
        if chance.random() < mishaps / 3:  # it holds, and catches up
            yield from [total] * 15
            total = (total + 15 * rise) % 1000
        yield total


def raw_value(chance, kind, usual, wildness):
    value = usual * chance.uniform(0.5, 1.4) if wildness else usual
    if chance.random() < wildness:
        value = chance.choice([0, -9999, -usual, 3 * usual, 9999, 400, math.nan, math.inf, 1e30])
    if kind == "bit":
        return chance.random() < 0.1
    return value if kind.startswith("float") else int(min(30_000, value if kind[0] == "i" else abs(value)))


def random_period(seed, rules):
    chance = random.Random(seed)
    text, counter = site_text(chance, rules), totals(chance)
    wildness, faults = chance.choice([0, 0.01, 0.2]), chance.choice([0, 0.05, 0.5])
    settings = FrameSettings.of(site_from_table(tomllib.loads(text)))
    calibrated = chance.sample(["low", "high", "dry", "flow", "air"], chance.randrange(3))
    functions = {name: Calibration(1, 0.01, 1.1, (0.0, 380.0)) for name in calibrated}
    period, frames, known = (
        PeriodAccumulator(START_MS, END_MS, settings, functions, rules=rules),
        [],
        [settings],
    )
    time_ms = chance.choice([START_MS - 6000, START_MS, START_MS + 30_000, END_MS][: 3 + (seed % 10 == 0)])
    while time_ms < END_MS:
        if chance.random() < 0.01:
            text = text.replace(*chance.choice(CHANGES[: None if rules > 1 else -1]))
            known.append(settings := FrameSettings.of(site_from_table(tomllib.loads(text))))
        values = [
            next(counter) if n == "total" else raw_value(chance, k, u, wildness)
            for n, (k, _, u) in MEASURED.items()
        ]
        layout = ">" + "".join(STRUCT_CODE[kind] for kind, _, _ in MEASURED.values()) + "h"
        data = struct.pack(layout, *values, chance.choice([-1, -1, -1, -2, 0]) if wildness else -1)
        qualities = [chance.choice([4, 40, 76, 148]) * (chance.random() < faults) for _ in MEASURED]
        flags = chance.randrange(128 * min(rules, 2)) * (chance.random() < 0.03)
        frames.append(settings.pack(time_ms, data, qualities, flags))
        period.add_frame(frames[-1], settings)
        time_ms += settings.site.gateway.sample_ms * chance.choice([1] * 20 + [3])
    record = msgspec.json.decode(msgspec.json.encode(period.record()))
    return record, encode_block(frames), {version.digest: Site(version.table) for version in known}


@pytest.mark.parametrize("rules", range(1, RULES + 1))
@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(range(100), marks=pytest.mark.slow),
        pytest.param(range(100, 3000), marks=pytest.mark.soak),
    ],
    ids=len,
)
def test_both_give_the_same_record(rules, seeds):
    differences = {seed: difference_from_block(*random_period(seed, rules)) for seed in seeds}
    assert {seed: text for seed, text in differences.items() if text} == {}


def test_any_value_that_is_changed_is_named():
    record, block, sites = random_period(1, RULES)
    for name, channel in ((name, record["channels"][name]) for name in ("low", "air", "mass")):
        for key in ("mean", "min", "max", "count", "expected"):
            if was := channel[key]:
                channel[key] = was + max(abs(channel["min"] or 1), abs(channel["max"] or 1)) / 1e6
                assert difference_from_block(record, block, sites).startswith(f"channels.{name}.{key} is")
                channel[key] = was
    record["flags"].append("made_up")
    assert difference_from_block(record, block, sites).startswith("flags is")


def test_both_know_the_same_rules_formulas_qualities_and_units():
    assert (samples.NEWEST_RULES, samples.QUALITIES) == (RULES, LABELS)
    used = {table["formula"] for table in tomllib.loads(DERIVED).values()}
    assert set(formulas.FORMULAS) == set(gateways_formulas.FORMULAS) == used
    assert units.SPELLINGS == gateways_units._BY_FOLDED
    for quantity in units.QUANTITIES:
        for source, target in ((source, target) for source in quantity for target in quantity):
            assert units.factor_and_offset(source, target) == gateways_units.conversion(source, target)
