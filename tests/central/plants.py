"""Small plants for the calculations' tests. Hours are counted from the start of 2009."""

import random
from datetime import UTC, datetime, timedelta

import numpy as np

from central.calculating.calculate import calculate
from central.calculating.fates import fate_keys
from central.hours.values import Hours
from central.plant.file import plant_from_table

NAN = float("nan")
START = datetime(2009, 1, 1, tzinfo=UTC)
GAUZE = {"supplier": "A", "composition": "Pt 93, Rh 7"}
NEW_GAUZE = {"supplier": "A", "composition": "Pt 60, Rh 4, Pd 36"}
STEADY = {
    "operating": 1,
    "oxidation_temperature": 880,
    "oxidation_pressure": 400_000,
    "ammonia_flow": 4,
    "ammonia_air_ratio": 10,
}


def at(hour):
    return START + timedelta(hours=hour)


def period(start, end, **more):
    return {"start": at(start), "end": at(end), **more}


def campaign(name, start, end, **more):
    """The role follows from the name's first letter."""
    role = {"H": "historical", "B": "baseline", "P": "project"}[name[0]]
    return period(start, end, name=name, role=role, **({"gauze": GAUZE} | more))


def plant(general=(), **tables):
    usual = {"name": "Test", "gwp": 310, "design_capacity_t": 127_750} | dict(general)
    return plant_from_table({"plant": {k: v for k, v in usual.items() if v is not None}, **tables})


def rows(count, usual, **columns):
    """A column is one value for all rows, or a list."""
    values = usual | columns
    return [{name: v[n] if isinstance(v, list) else v for name, v in values.items()} for n in range(count)]


def hours(records, first=0, **more):
    """None stands for an hour with no record."""
    kept = [(n, record) for n, record in enumerate(records, first) if record is not None]
    names = dict.fromkeys(name for _, record in kept for name in record)
    starts = np.array([at(n).timestamp() for n, _ in kept], dtype=np.int64)
    columns = {name: np.array([record.get(name, NAN) for _, record in kept], dtype=float) for name in names}
    return Hours(starts, columns, **more)


def codes(result, severity=None):
    return {finding.code for finding in result.findings if severity in (None, finding.severity)}


def message(result, code):
    return "\n".join(finding.message for finding in result.findings if finding.code == code)


def fates(calculation):
    return fate_keys(calculation.fates)


def troubled(method, seed=1, **settings):
    """A calculation on noisy hours across a new year, with stops, gaps, excursions and regulations."""
    noise = random.Random(seed)
    usual = STEADY | {
        "n2o": 2900, "n2o_primary": 3000, "stack_flow": 45_000, "reactor_gas_flow": 52_000, "o2": 3,
        "air_primary": 46_000, "air_secondary": 8000, "acid_production": 14,
    }  # fmt: skip
    records = []
    for hour in range(-400, 300):
        record = {name: value * noise.gauss(1, 0.02) for name, value in usual.items()}
        record["n2o"] *= 0.15 if -100 <= hour < 100 or hour >= 160 else 1
        record["operating"] = noise.choice([1] * 30 + [0, 0.4])
        record |= {name: NAN for name in usual if noise.random() < 0.01}
        record |= {"n2o": NAN} if 200 <= hour < 230 else {}
        records.append(None if hour in (-330, -120, 50, 51) else record)
    campaigns = [campaign(f"H{n + 1}", 50 * n - 400, 50 * n - 350, abnormal=n == 1) for n in range(4)]
    campaigns += [campaign("B1", -200, -130), campaign("B2", -130, -100), campaign("P0", -100, 20)]
    campaigns += [campaign(f"P{n}", 20 * n, 20 * n + 20) for n in range(1, 13)]
    campaigns += [campaign("P13", 260, 290, gauze=NEW_GAUZE), campaign("P14", 400, 500)]
    tables = {
        "am0034": {"edition": "5.1.1", "uncertainty_percent": 2},
        "am0051": {"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3, "start_up_hours": 1},
        "eu_ets": {"air_estimates_nm3_per_h": {"air_seal": 500}, "abatement_out": [period(100, 160)]},
        "campaign": campaigns,
        "secondary_campaign": [
            period(-100, 100, name="S1", ndf=0.95),
            period(160, 300, name="S2", ndf=period(100, 160, n2o_uncertainty_mg_nm3=50)),
        ],
        "regulation": [
            {"start": at(10), "limit_t_per_t": 0.0088},
            {"start": at(70), "limit_mg_nm3": 2000},
            {"start": at(170), "limit_t_per_year": 18},
        ],
        "permitted": {"oxidation_pressure": {"min": 385_000}},
    }
    tables[method.replace("-", "_")] |= settings
    return calculate(method, plant({"design_capacity_t": 3500}, **tables), hours(records, -400))
