"""A unit has one size: in a heading, the settings, the plant file, a gateway's record and the verifier's check."""

import random

import pytest
from pytest import approx

from central.recalculation import units as recalculation
from config import unit_spellings
from config.units import canonical_unit, conversion, is_known, share_factor
from drivers.tables.heading_parser import parse_heading
from drivers.tables.targets import Target, match_unit

POUND_KG, CUBIC_FOOT_M3 = 0.45359237, 0.028316846592
# A unit, one to convert it to, and the factor by their definitions.
SIZES = [
    ("kg/d", "kg/h", 1 / 24),
    ("lb/h", "kg/h", POUND_KG),
    ("g/h", "t/h", 1e-6),
    ("tonnes per day", "t/h", 1 / 24),
    ("MTPD", "t/h", 1 / 24),
    ("t HNO3/Tag", "t/h", 1 / 24),
    ("吨/小时", "kg/h", 1000),
    ("吨", "kg", 1000),
    ("t/h", "lb/d", 24_000 / POUND_KG),
    ("Nm3/d", "Nm3/h", 1 / 24),
    ("1000 Nm3/h", "Nm3/h", 1000),
    ("10³ Nm³/d", "kNm3/h", 1 / 24),
    ("Tsd. m³(N)/h", "Nm3/h", 1000),
    ("m³/h i.N. tr.", "Nm3/h", 1),
    ("标干 万m3/h", "Nm3/h", 10_000),
    ("Sm3/h @ 15 °C", "Nm3/h", 273.15 / 288.15),
    ("scfm at 68°F", "Nm3/h", 60 * CUBIC_FOOT_M3 * 273.15 / 293.15),
    ("acfm", "m3/h", 60 * CUBIC_FOOT_M3),
    ("Bm³/h", "m3/s", 1 / 3600),
    ("l/min", "m3/h", 0.06),
    ("kg/l", "kg/m3", 1000),
    ("atm abs", "Pa", 101_325),
    ("vpm", "ppm", 1),
    ("µmol/mol", "ppm", 1),
    ("nmol mol-1", "ppm", 1e-3),
    ("ml/m³", "mg/Nm3", 44 / 22.4),
    ("ppmvd", "ppb", 1000),
    ("Vol.-%", "%", 1),
    ("µg/Nm³", "mg/Nm3", 1e-3),
    ("mg/m³ i.N.", "mg/Nm3", 1),
    ("毫克/标立方米", "ppm", 22.4 / 44),
    ("g/m3", "kg/m3", 1e-3),
    ("mmWS", "Pa", 9.80665),
    ("bara", "kPa", 100),
    ("兆帕", "bar", 10),
]


def in_a_heading(unit, target):
    return match_unit(parse_heading(f"x [{unit}]"), Target("x", "x", target)).conversion


@pytest.mark.parametrize(("unit", "target", "factor"), SIZES)
def test_a_unit_has_the_same_size_everywhere(unit, target, factor):
    result = conversion(unit, target)
    assert is_known(unit)
    assert result == approx((factor, 0), rel=1e-12)
    assert in_a_heading(unit, target) == approx(result, rel=1e-15)
    assert recalculation.factor_and_offset(unit, target) == result


@pytest.mark.parametrize(("unit", "reading"), [("Grad Celsius", 100), ("Kelvin", 373.15), ("deg_F", 212)])
def test_spellings_of_a_temperature(unit, reading):
    assert conversion(unit, "°C").apply(reading) == approx(100)


@pytest.mark.parametrize(
    ("unit", "target", "cause"),
    [
        ("mg/m3", "mg/Nm3", "does not say whether it is at normal or at actual conditions"),
        ("m3/d", "Nm3/h", "does not say whether it is at normal or at actual conditions"),
        ("Am3/h", "Nm3/h", "is at actual conditions"),
        ("scfm", "Nm3/h", "does not say its reference temperature"),
        ("Sm3/h", "m3/h", "does not say its reference temperature"),
        ("mg/Nm3 feucht", "mg/Nm3", 'basis = "wet"'),
        ("barg", "Pa", 'basis = "gauge"'),
        ("Gew.-%", "%", "by mass"),
        ("m3/h i.N.", "m3/h", "normal or at actual"),
        ("l/h i.N.", "m3/h", "use one of"),
        ("lb/h", "Nm3/h", "use one of Nm3/h"),
        ("100 Nm3/h", "Nm3/h", "use one of"),
        ("ppm x10", "ppm", "use one of"),
        ("mg/Nm3 @ 3% O2", "mg/Nm3", "use one of"),
        ("ppm/d", "ppm", "use one of"),
        ("Mg/h", "t/h", "use one of"),
        ("gph", "kg/h", "use one of"),
        ("mPa", "Pa", "use one of"),
        ("", "ppm", "use one of"),
    ],
)
def test_what_takes_more_than_a_factor_is_refused_by_name(unit, target, cause):
    with pytest.raises(ValueError) as refusal:
        conversion(unit, target)
    assert f'unit "{unit}" cannot be converted to {target}' in str(refusal.value)
    assert cause in str(refusal.value)
    with pytest.raises(ValueError, match="cannot be converted"):
        recalculation.factor_and_offset(unit, target)


@pytest.mark.parametrize(
    ("unit", "factor"), [("", 1), ("-", 1), ("0/1", 1), ("Prozent", 0.01), ("ppm", None)]
)
def test_a_share_of_the_time(unit, factor):
    assert share_factor(unit) == factor


@pytest.mark.parametrize(
    "unit", ["vpm", "µmol/mol", "tonnes per day", "1000 Nm3/h", "吨/小时", "Celsius", "bara"]
)
def test_a_spelling_that_records_took_as_written_keeps_its_meaning(unit):
    assert canonical_unit(unit) == recalculation.standard_spelling(unit) == unit


def random_unit(generator):
    """Return a unit that is put together from every kind of part, whether it makes sense or not."""
    mass = generator.choice([*unit_spellings.KILOGRAMS, "KG", "Mg", "吨", "毫克"])
    volume = generator.choice(["", "k"]) + generator.choice([*unit_spellings.GAS_STATES, "N", "N"])
    volume += generator.choice([*unit_spellings.CUBIC_METRES, "m³"])
    time = generator.choice([*unit_spellings.HOURS, "小时", "h-1"])
    per = generator.choice(["/", "/", "/", " per ", " pro ", " "])
    number = generator.choice(["", "", "", "1000 ", "10^4 ", "Tsd. ", "万"])
    whole = generator.choice(
        [*recalculation.SPELLINGS.values(), *(unit for unit, _, _ in SIZES), "mpa", "mPa", "Kelvin", "psia"]
    )
    unit = generator.choice(
        [number + mass + per + time, number + volume + per + time, mass + per + volume, whole]
    )
    return unit + generator.choice(
        ["", "", "", "", " i.N.", " i.B.", " dry", " wet", " (g)", " @ 20 °C, 1 bar"]
    )


def or_none(function, *arguments):
    try:
        return function(*arguments)
    except ValueError:
        return None


def test_the_verifiers_table_gives_the_same_bits_and_the_same_refusals():
    assert recalculation.UNIT_PATTERNS == unit_spellings.UNIT_PATTERNS
    assert recalculation.QUALIFIER_PATTERNS == unit_spellings.QUALIFIER_PATTERNS
    generator, converted = random.Random(1), 0
    for unit in (random_unit(generator) for _ in range(800)):
        for other in ("ppm", "Nm3/h", "l/min", "t/h", "Pa", "K", "kg/m3", "t", random_unit(generator)):
            for pair in ((unit, other), (other, unit)):
                result = or_none(conversion, *pair)
                assert or_none(recalculation.factor_and_offset, *pair) == result, pair
                converted += result is not None
    assert converted > 800


def test_whatever_a_heading_converts_the_settings_convert_alike_or_refuse_for_its_basis():
    generator, converted = random.Random(2), 0
    for unit in (random_unit(generator) for _ in range(1500)):
        for target in ("mg/Nm3", "Nm3/h", "t/h", "Pa", "°C"):
            in_heading = or_none(in_a_heading, unit, target)
            if in_heading is None:
                continue
            try:
                assert conversion(unit, target) == approx(in_heading, rel=1e-15), unit
                converted += 1
            except ValueError as refusal:
                assert "basis" in str(refusal), unit
    assert converted > 400
