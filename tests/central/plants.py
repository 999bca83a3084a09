"""Small plants for the calculations' tests. Hours are counted from the start of 2009."""

import random
from datetime import UTC, datetime, timedelta

import numpy as np
from msgspec.structs import replace

from central.calculating.calculate import calculate
from central.calculating.hour_status import status_keys
from central.hours.values import Hours
from central.plant.file import plant_from_table
from central.plant.model import ColumnSource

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


def during(count, start, end, value=True, otherwise=None):
    """A column with a value in the hours [start, end): a flag, a bound or a name."""
    otherwise = {bool: False, str: ""}.get(type(value), NAN) if otherwise is None else otherwise
    column = [value if start <= n < end else otherwise for n in range(count)]
    return np.array(column, dtype={bool: bool, str: object}.get(type(value), float))


def only(result, code):
    (finding,) = (finding for finding in result.findings if finding.code == code)
    return finding


def codes(result, severity=None):
    return {finding.code for finding in result.findings if severity in (None, finding.severity)}


def message(result, code):
    return "\n".join(finding.message for finding in result.findings if finding.code == code)


def fates(calculation):
    """Return each hour's status, as its key."""
    return status_keys(calculation.fates)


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


def eventful(method, period_s=(-np.inf, np.inf), **settings):
    """The troubled hours with all that a store can add: bounds, false stops, imports and shorter periods."""
    base = troubled(method, **settings)
    given, count = base.timeline.hours, len(base.timeline.hours)
    columns = {name: column.copy() for name, column in given.columns.items()}
    columns["h2o"] = during(count, 460, 463, NAN, 2.0)
    at_least, flags, systems = {}, {"abatement_bypass": during(count, 640, 650)}, {}
    for n, name in enumerate(("n2o", "stack_flow", "air_primary", "air_secondary", "o2")):
        first = 410 + 12 * n
        at_least[name] = during(count, first, first + 5, 1.0) * np.nanmax(columns[name]) * 1.2
        at_least[name][first + 1] /= 20
        columns[name][first : first + 4] = NAN
        flags[f"imported:{name}"] = during(count, first + 6, first + 10)
        systems[name] = during(count, first + 6, first + 8, "spare")
        columns[name][first + 7 : first + 9] /= 2
    columns["air_secondary"][520:540] = columns["n2o"][642:646] = NAN
    columns["ammonia_flow"][530:534] = NAN
    while_stopped = {
        name: during(count, 380, 390, 1.0) * column for name, column in columns.items() if name != "operating"
    }
    while_stopped["ammonia_flow"] *= 0
    columns["operating"][380:390] = [0.5] + [0] * 9
    for name in while_stopped:
        columns[name][381:390] = NAN
    columns["operating"][360:366], columns["ammonia_flow"][360:363] = NAN, 0.003
    general = replace(base.plant.general, acid_outside_data_t={"2008": 100.0, "2009": 500.0})
    described = replace(base.plant, general=general, columns={"n2o": ColumnSource(basis="wet")})
    ratio = during(count, 300, 600, 1.02)
    more = {
        "at_least": at_least,
        "while_stopped": while_stopped,
        "systems": systems,
        "short_period_ratio": ratio,
    }
    return calculate(method, described, Hours(given.starts, columns, flags=flags, **more), period_s)
