"""A seeded nitric acid plant whose true emissions are known.

It is built from mass balances, and shares nothing with the cross-checks' powers of the load. The seed draws
the plant itself too: its size, abatement, behaviour at part load, noise, and which instruments it has.

Real plants have `TRAITS` that a plain one lacks. They are off unless asked for, and have their own random
numbers, because tests/release needs the plain plants unchanged.
"""

from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.signal import lfilter

START = datetime(2025, 1, 1, tzinfo=UTC)
PER_HOUR = 6  # samples
PER_DAY = 24 * PER_HOUR
FEW = ("n2o", "stack_flow", "ammonia_flow", "acid_production")
MANY = (
    *FEW, "n2o_primary", "reactor_gas_flow", "air_primary", "air_secondary", "o2",
    "oxidation_temperature", "oxidation_pressure", "ammonia_air_ratio",
)  # fmt: skip
# Of a sample, and of the slow wander with the weather, as shares of the reading.
NOISE = {
    "n2o": (0.02, 0.008), "n2o_primary": (0.015, 0.008), "acid_production": (0.03, 0.008),
    "o2": (0.02, 0.008), "oxidation_temperature": (0.002, 0.001),
}  # fmt: skip
TRAITS = ("set_points", "rounding", "weather", "tertiary", "air_only", "slow_starts")


def draw_traits(seed):
    """Give a plant each trait with a chance of one in two, and tertiary abatement with one in four."""
    chance = np.random.default_rng([seed, 2])
    return tuple(trait for trait in TRAITS if chance.random() < (0.25 if trait == "tertiary" else 0.5))


class Plant:
    """`true` and `readings` have a value per sample. `gauze_days` begin campaigns, the baseline first."""

    def __init__(self, seed, days, gauze_days, names=None, traits=()):
        self.traits, self._trait_chance = traits, np.random.default_rng([seed, 3])
        self.chance, self.days, self.gauze_days = np.random.default_rng(seed), days, gauze_days
        self.day = np.arange(days * PER_DAY) / PER_DAY
        self.names = names or (FEW if self.chance.random() < 0.35 else MANY)
        self.ammonia_t_per_h = self.chance.uniform(2, 16)
        self.true = self._process(self._load())
        self.readings = {name: self._read(name) for name in self.names}
        full = self.true["ammonia_flow"] > 0.8 * self.ammonia_t_per_h
        self.tops = {name: 1.6 * float(np.median(self.true[name][full])) for name in self.names}
        self.tops |= {"o2": 25.0, "ammonia_air_ratio": 20.0, "n2o": 1.3 * float(self.true["n2o"].max())}
        # When abatement goes in, the analyser gets a range that suits abated gas.
        self.abated_top = 1.3 * float(self.true["n2o"][gauze_days[1] * PER_DAY :].max())

    def true_n2o_t(self):
        running = self.true["ammonia_flow"] > 0
        return float((self.true["n2o"] * self.true["stack_flow"])[running].sum()) / PER_HOUR / 1e9

    def _wander(self, size, days):
        knots = np.arange(0, self.days + 2 * days, days)
        return 1 + np.interp(self.day, knots, self.chance.normal(0, size, len(knots)))

    def _weather(self, size, days):
        """A wander with a standard deviation of `size`, which forgets its past within about `days`."""
        memory = np.exp(-1 / (days * PER_DAY))
        shocks = self._trait_chance.normal(0, size * np.sqrt(1 - memory**2), len(self.day))
        return lfilter([1], [1, -memory], shocks, zi=[self._trait_chance.normal(0, size)])[0]

    def _seasons(self, size):
        return size * np.cos(2 * np.pi * (self.day / 365 + self._trait_chance.random()))

    def _load(self):
        chance, day = self.chance, self.day
        load = self._wander(0.015, 2) * (
            1 + 0.015 * np.cos(2 * np.pi * day / 365) + 0.01 * np.sin(2 * np.pi * day)
        )
        if "set_points" in self.traits:  # the operators choose a new load every week or so
            changes = np.cumsum(self._trait_chance.exponential(7, self.days))
            load = self._trait_chance.choice([0.94, 0.97, 1, 1, 1.03], self.days + 1)[
                np.searchsorted(changes, day)
            ]
        for _ in range(chance.poisson(self.days / 25)):
            start, lasts, ramp = (
                chance.uniform(0, self.days),
                chance.uniform(0.3, 12),
                chance.uniform(0.02, 0.5),
            )
            depth = 1 - chance.uniform(0.55, 0.92)
            edges = start + np.array([0, ramp, ramp + lasts, 2 * ramp + lasts])
            load = np.minimum(load, load * 0 + np.interp(day, edges, [1.2, 1 - depth, 1 - depth, 1.2]))
        trips = [
            (chance.uniform(0, self.days), np.exp(chance.uniform(np.log(0.03), np.log(4))))
            for _ in range(chance.poisson(self.days / 30))
        ]
        self.hours_since_start, self.blown = np.full(len(day), np.inf), np.zeros(len(day), dtype=bool)
        for start, lasts in sorted([*trips, *((edge - 0.5, 1.0) for edge in self.gauze_days[1:])], key=sum):
            since = 24 * (day - start - lasts)
            ramp_hours = chance.uniform(1, 8)
            if "slow_starts" in self.traits:
                ramp_hours = self._trait_chance.uniform(16, 30)
            load = np.where(since >= 0, load * np.interp(since, [0, ramp_hours], [0.45, 1]), load)
            load[(day >= start) & (since < 0)] = 0
            self.hours_since_start = np.where(since >= 0, since, self.hours_since_start)
            # The compressor purges after a trip and runs before a start, or is simply left on.
            self.blown |= (day >= start) & (since < 0) & ((day < start + 0.05) | (since > -3) | (lasts < 0.5))
        if "air_only" in self.traits:
            self.blown = load == 0
        return load

    def _process(self, load):
        chance, day, running = self.chance, self.day, load > 0
        campaign = np.searchsorted(self.gauze_days, day, side="right") - 1
        age = day - np.array(self.gauze_days)[campaign]
        ammonia = self.ammonia_t_per_h * load
        ammonia_nm3 = ammonia * 1000 / 17.031 * 22.4
        design_nm3 = self.ammonia_t_per_h * 1000 / 17.031 * 22.4
        turndown = np.where(running, load, 0.7 * self.blown)
        fixed_air = chance.uniform(0, 0.2)  # the compressor cannot be turned down as far as the ammonia
        primary = design_nm3 / 0.113 * (fixed_air * (turndown > 0) + (1 - fixed_air) * turndown)
        primary *= self._wander(0.003, 1)
        secondary = (
            design_nm3 * chance.uniform(1.5, 2) * turndown ** chance.uniform(0.4, 1) * self._wander(0.01, 3)
        )
        if "weather" in self.traits:  # cold air is denser
            density = 1 + self._seasons(0.015) + self._weather(0.005, 3)
            primary, secondary = primary * density, secondary * density
        # NH3 + 2 O2 -> HNO3 + H2O, less what burns to N2 and N2O.
        air = primary + secondary
        stack = air - 1.94 * ammonia_nm3
        o2 = np.where(running, 100 * (0.2095 * air - 1.94 * ammonia_nm3) / np.maximum(stack, 1), 20.9)
        made = ammonia * 3.70 * (chance.uniform(0.93, 0.97) - 0.0003 * age) * (1 + 0.03 * (1 - load))
        acid = np.convolve(
            np.pad(made, (PER_HOUR - 1, 0), "edge"), np.full(PER_HOUR, 1 / PER_HOUR), "valid"
        )  # it trails
        if "slow_starts" in self.traits:  # the absorber takes hours to make acid of full strength
            acid *= 1 - 0.6 * np.exp(-self.hours_since_start / 6)
        # Gauzes make more N2O as they age, and no two sets are alike.
        fresh = chance.uniform(4, 8) * chance.uniform(0.88, 1.12, len(self.gauze_days))[campaign]
        kg_per_t = fresh * (1 + chance.uniform(0.001, 0.006) * age) * (1 + 0.1 * np.exp(-age / 2))
        kg_per_t *= self._wander(0.02, 4) * (1 + chance.uniform(-0.3, 0.4) * (1 - load))
        if "weather" in self.traits:
            kg_per_t *= 1 + self._seasons(0.12) + self._weather(0.06, self._trait_chance.uniform(2, 6))
        formed_mg = kg_per_t * 3.5 * ammonia * 1e6
        slip = (
            chance.uniform(0.03, 0.2)
            * (1 + chance.uniform(0, 0.002) * day)
            * turndown ** chance.uniform(0, 0.7)
        )
        slip *= 1 + chance.uniform(0, 3) * np.exp(-self.hours_since_start / 1.5)  # a cold catalyst does less
        self.unabated = formed_mg / np.maximum(stack, 1)
        n2o = self.unabated * np.where(campaign > 0, np.minimum(slip, 1), 1)
        if "tertiary" in self.traits:
            abated = running & (campaign > 0)
            n2o[abated] *= self._trait_chance.uniform(5, 30) / np.median(n2o[abated])
            # An analyser's zero may drift this far and pass every check, so it counts as part of the truth.
            n2o[abated] = np.maximum(n2o + self._weather(1.5, 30), 0)[abated]
        return {
            "n2o": n2o,
            "n2o_primary": formed_mg / np.maximum(primary + ammonia_nm3, 1) * 1.18,
            "stack_flow": stack,
            "reactor_gas_flow": primary + ammonia_nm3,
            "air_primary": primary,
            "air_secondary": secondary,
            "o2": o2,
            "oxidation_temperature": np.where(
                running, 230 + 5800 * ammonia_nm3 / np.maximum(primary, 1), 120
            ),
            "oxidation_pressure": 100_000 + 330_000 * turndown,
            "ammonia_flow": ammonia,
            "ammonia_air_ratio": 100 * ammonia_nm3 / np.maximum(primary, 1),
            "acid_production": acid,
        }

    def _read(self, name):
        sample, slow = NOISE.get(name, (0.01, 0.003))
        noise = self.chance.normal(1, sample * self.chance.uniform(0.5, 2.5), len(self.day))
        idle = 0.0007 * self.ammonia_t_per_h if name == "ammonia_flow" else 0.0
        if name == "ammonia_flow" and "air_only" in self.traits:
            idle = 0.07 * self.ammonia_t_per_h
        # Wander of a few hours averages out over a run, so healthy instruments give the true tonnes.
        reading = np.maximum(self.true[name] * noise * self._wander(slow, 0.25), idle)
        if name == "ammonia_flow" and "set_points" in self.traits:  # its controller holds this very reading
            reading = np.maximum(self.true[name], idle)
        if name == "n2o" and "tertiary" in self.traits:
            reading += self._trait_chance.normal(0, 1.5, len(self.day))
        if "rounding" in self.traits:  # three digits, and N2O in whole numbers
            usual = np.median(self.true[name][self.true["ammonia_flow"] > 0])
            reading = reading.round(0 if name == "n2o" else 2 - int(np.log10(usual)))
        return reading

    def methods(self):
        """Return each methodology's table of the plant file. EU ETS uses the air balance if it can."""
        by_air = {"air_estimates_nm3_per_h": {"air_seal": 0}} if "o2" in self.names else {"flow": "stack"}
        tables = {"eu-ets": {"eu_ets": by_air | {"gwp_by_year": True}}}
        tables["am0034"] = {"am0034": {"edition": "5.1.1", "uncertainty_percent": 2}}
        if "n2o_primary" in self.names:
            uncertainties = {"flow_uncertainty_percent": 2, "n2o_uncertainty_percent": 3, "start_up_hours": 2}
            tables["am0051"] = {"am0051": uncertainties}
        return tables

    def file(self):
        """The plant file, as a table."""
        edges = [START + timedelta(days=day) for day in (*self.gauze_days, self.days)]
        gauze = {"supplier": "A", "composition": "Pt 93, Rh 7"}
        permitted = {
            "oxidation_temperature": {"min": 800, "max": 920},
            "oxidation_pressure": {"min": 250_000, "max": 470_000},
            "ammonia_flow": {"min": 0.5 * self.ammonia_t_per_h, "max": 1.12 * self.ammonia_t_per_h},
            "ammonia_air_ratio": {"min": 9, "max": 12},
        }
        return {
            "plant": {"name": "Simulated", "gwp": 265, "design_capacity_t": 35_000 * self.ammonia_t_per_h},
            "campaign": [
                {"name": f"C{n}", "role": "project" if n else "baseline", "start": edge, "end": edges[n + 1]}
                | {"gauze": gauze}
                for n, edge in enumerate(edges[:-1])
            ],
            "secondary_campaign": [{"name": "S", "start": edges[1], "end": edges[-1], "ndf": 0.97}],
            "permitted": {name: limits for name, limits in permitted.items() if name in self.names},
            **{key: table for tables in self.methods().values() for key, table in tables.items()},
        }
