"""Where central takes a short cut from a record's means, it must get what the samples give."""

import random

import numpy as np
import pytest

from central.corrections.entries import Correction
from central.corrections.log import append
from central.hours.reprocessing import reprocessor
from tests.central.collecting.senders import NOW, at
from tests.central.hours.works import PLANT, measured, site

CHAIN = f"""
{measured("n2o_high", 16, "%", "measuring_range = [0, 0.2]")}
{measured("h2o", 20, "%")}
{measured("total", 24, "kg")}
{measured("gauge", 28, "kPa")}
{measured("actual", 32, "m3/s")}
[derived.either]
formula = "dual_range"
inputs = {{ low = "n2o_ppm", high = "n2o_high" }}
[derived.dried]
formula = "dry_concentration"
inputs = {{ concentration = "either", h2o = "h2o" }}
[derived.n2o]
formula = "ppm_to_mg_nm3"
inputs = {{ concentration = "dried" }}
unit = "g/Nm3"
[derived.n2o_primary]
formula = "ppm_to_mg_nm3"
inputs = {{ concentration = "n2o_ppm" }}
[derived.stack_pressure]
formula = "absolute_pressure"
inputs = {{ gauge = "gauge" }}
[derived.air_primary]
formula = "standard_flow"
inputs = {{ flow = "actual", temperature = 20, pressure = "stack_pressure" }}
[derived.made]
formula = "totaliser_rate"
inputs = {{ total = "total" }}
"""
CHANNELS = ["n2o_ppm", "n2o_high", "h2o", "total", "gauge", "actual", "either", "dried", "n2o"]
CHANNELS += ["stack_pressure", "made", "ammonia_flow"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_means_and_samples_agree(works, monkeypatch, seed):
    dice = random.Random(seed)
    levels = [dice.choice([100, 100, 390, 900, 1990]) for _ in range(49)]
    stops = [dice.random() < 0.2 for _ in range(98)]

    def level(seconds):
        return levels[int(seconds - NOW) // 3600] * (1 + 0.1 * np.sin(seconds))

    def around(mean):
        return lambda seconds: mean * dice.uniform(0.8, 1.2)

    values = {"n2o_ppm": level, "n2o_high": lambda seconds: level(seconds) / 1e4, "h2o": around(5)}
    values |= {"total": lambda seconds: 4 * (seconds - NOW), "gauge": around(3), "actual": around(12)}
    values["ammonia_flow"] = lambda seconds: 0.0 if stops[int(seconds - NOW) // 1800] else 4.0
    works.build(site(CHAIN, 'beyond_range = "cap"' * (seed % 2), sample_s=300), **values)
    works.plant_file.write_text(PLANT + '[column.acid_production]\nname = "made"')
    for channel in dice.sample(CHANNELS, 3):
        works.run(16).function(dice.randrange(48), dice.uniform(0.8, 1.2), dice.choice([0, 0.01]), channel)
    works.collect()
    with works.office.store.writing() as db:
        for _ in range(24):
            first_h, factor = dice.randrange(96) / 2, dice.choice([None, 0.5, 1.1, 1.3])
            period = {"start": at(first_h), "end": at(first_h + dice.choice([1, 2, 3.5])), "time": at(50)}
            target = {"kind": "rescale" if factor else "invalidate", "channel": dice.choice(CHANNELS)}
            amounts = {"factor": factor, "offset": factor and dice.choice([0, 0, 0.02])}
            append(
                db, Correction(number=0, gateway="plant1", who="a", why="b", **period, **target, **amounts)
            )

    recalculated, recalculate = set(), reprocessor.recalculate_from_samples
    monkeypatch.setattr(
        reprocessor,
        "recalculate_from_samples",
        lambda record, *more: recalculated.add(record.start) or recalculate(record, *more),
    )
    quick = works.hours()
    assert len(recalculated) < len(quick)
    monkeypatch.setattr(reprocessor, "_is_outdated", lambda record: True)
    slow = works.hours()
    assert len(recalculated) == len(quick)
    for key in ("columns", "at_least", "while_stopped"):
        assert getattr(quick, key).keys() == getattr(slow, key).keys()
        for name, values in getattr(slow, key).items():
            assert getattr(quick, key)[name] == pytest.approx(values, rel=1e-9, nan_ok=True), (key, name)
