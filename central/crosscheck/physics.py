"""The values and limits that hold at any nitric acid plant, and so do not have to be fitted to its data."""

from typing import NamedTuple


class InstrumentModel(NamedTuple):
    """What is known of an instrument before any of its readings are seen. Values are in central's units."""

    usual: float  # the reading at a plant that burns 4 t/h of ammonia; used only if nothing can be fitted
    floor: float  # a reading at or below this counts as no signal
    # The reading is proportional to load ** exponent. These are the default exponent, and the lowest and
    # highest that may be fitted from only a few changes of load.
    exponent: tuple[float, float, float]
    tight: bool = False  # its limit is the setting `flow_percent`, not `other_percent`
    leeway: float = 0.5  # how much further than a step it may drift, as a multiple of its tolerance


INSTRUMENTS = {
    "ammonia_flow": InstrumentModel(4.0, 0.02, (1, 1, 1), tight=True),
    "acid_production": InstrumentModel(14.0, 0.07, (1, 0.8, 1.2), tight=True),
    "air_primary": InstrumentModel(46_000.0, 200.0, (1, 0.3, 1.3), tight=True),
    "reactor_gas_flow": InstrumentModel(52_000.0, 200.0, (1, 0.3, 1.3), tight=True),
    "stack_flow": InstrumentModel(46_000.0, 200.0, (1, 0.3, 1.3), tight=True),
    "oxidation_temperature": InstrumentModel(885.0, 400.0, (0, -0.1, 0.3), tight=True),
    "oxidation_pressure": InstrumentModel(400_000.0, 0.0, (0, -0.3, 2)),
    "ammonia_air_ratio": InstrumentModel(10.5, 0.0, (0, -0.3, 1)),
    "air_secondary": InstrumentModel(8_000.0, 50.0, (1, -1, 2)),
    "air_seal": InstrumentModel(400.0, 20.0, (0, -1, 2)),
    "h2o": InstrumentModel(0.6, 0.0, (0, -1, 1)),
    # A few per cent more air in winter give a fifth more O2.
    "o2": InstrumentModel(3.0, 0.05, (0, -4, 1), leeway=2.0),
    "n2o": InstrumentModel(1_400.0, 1.0, (0, -1.5, 1.5)),
    "n2o_primary": InstrumentModel(2_800.0, 1.0, (0, -1, 1)),
}
# The flows that show the load, and the possible range of each per tonne of ammonia. A tonne can make
# 3.70 t of acid at best, and burning it takes 12,600 Nm3 of air, of which four fifths reach the stack.
PER_TONNE_OF_AMMONIA = {
    "ammonia_flow": (1.0, 1.0),
    "acid_production": (2.8, 4.0),
    "air_primary": (6_000.0, 28_000.0),
    "reactor_gas_flow": (6_000.0, 28_000.0),
    "stack_flow": (6_000.0, 28_000.0),
}
AIR_O2_PERCENT = 20.95  # Regulation 2018/2066, Annex IV 16 B.3
FLOWS = tuple(PER_TONNE_OF_AMMONIA)
N2O = ("n2o", "n2o_primary")
ANALYSERS = (*N2O, "o2")  # no controller holds these at a set point
# A plant may lack these or define them differently, so they are checked only for changes.
OPTIONAL = ("oxidation_pressure", "ammonia_air_ratio", "air_secondary", "air_seal", "h2o")

# Offsets that are added before ratios are taken, since an analyser's noise does not shrink with its reading.
NOISE_OFFSETS = {"n2o": 2.0, "n2o_primary": 2.0, "o2": 0.2, "h2o": 1.0}
# Below this, an N2O analyser's noise and zero drift matter more than errors in proportion to the reading.
NEAR_ZERO_MG_NM3 = 30.0
ZERO_ERROR_MG_NM3 = (2.0, 5.0)  # how far a quiet and a noisy N2O analyser's zero may move without a fault


def noise_offset(name: str) -> float:
    """Return what must be added to a reading so that its noise is in proportion to the sum."""
    if name in N2O:
        return NEAR_ZERO_MG_NM3
    return NOISE_OFFSETS.get(name, 1e-6)
