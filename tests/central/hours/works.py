"""A small plant from the real gateway through the collector to the commands.

100 ppm of N2O in 50,000 Nm3/h, a range of 0 to 400 ppm, 4 t/h of ammonia and 14 t/h of acid.
"""

import json

from click.testing import CliRunner

from central.collecting.collector import Collector
from central.hours.from_store import load_stored_hours
from central.plant.file import load_plant
from gateway.validation.entries import LogbookEntry
from tests.central.collecting.senders import NOW, at, gateway_messages
from tests.central.imports.office import central
from tests.support.rig import Rig
from tools.cli import main

MG = 44 / 22.4  # for each ppm
KG_AN_HOUR = 100 * MG * 50_000 / 1e6
HEALTHY = {"n2o_ppm": 100.0, "stack_flow": 50_000.0, "ammonia_flow": 4.0, "acid_production": 14.0}
PLANT = '[plant]\nname = "Plant 1"\n[eu_ets]\nflow = "stack"\n'
FROM_PPM = '[derived.n2o]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "n2o_ppm" }\n'


def measured(name, register, unit, more=""):
    source = f'device = "analyser"\ntable = "input"\nregister = {register}\ntype = "float64"\norder = "ABCD"'
    return f'[channel.{name}]\n{source}\nunit = "{unit}"\n{more}\n'


def validation(name, coil=0, span=320.0):
    return f"""
[validation.{name}]
s_ams = 2.0
also = []
measure_seconds = 120
retries = 0
overdue_hours = 1000
zero = {{ coil = {coil}, reference = 0.0 }}
span = {{ coil = {coil + 1}, reference = {span} }}
"""


def site(more=FROM_PPM, n2o="", gateway="", n2o_name="n2o_ppm", flow_name="stack_flow", sample_s=60):
    return f"""
[gateway]
id = "plant1"
data_dir = "data"
sample_seconds = {sample_s}
{gateway}
[bus.rs485]
port = "port"
[device.analyser]
bus = "rs485"
address = 1
{measured(n2o_name, 0, "ppm", "measuring_range = [0, 400]" + chr(10) + n2o)}
{measured(flow_name, 4, "Nm3/h")}
{measured("ammonia_flow", 8, "t/h")}
{measured("acid_production", 12, "t/h")}
[operating]
channel = "ammonia_flow"
above = 0.5
{more}
"""


def during(first_h, end_h, value, otherwise):
    """A channel's value in time. Hours count from the rig's start."""
    return lambda seconds: value if first_h <= (seconds - NOW) / 3600 < end_h else otherwise


def n2ogw(*arguments, expect=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


class Works:
    def __init__(self, office):
        self.office, self.rig, self.plant_file = office, None, office.folder / "plant.toml"
        self.plant_file.write_text(PLANT)
        self.store = ("--db", office.url, "--gateway", "plant1")

    def build(self, text=None, start_h=0, card="card", **values):
        self.rig = Rig(self.office.folder / card, text or site(), at(start_h), **HEALTHY | values).start()
        return self

    def run(self, hours):
        self.rig.run(3600 * hours)
        return self

    def log(self, kind, hour, channel="n2o_ppm", **members):
        entry = LogbookEntry(time=at(hour), type=kind, channel=channel, **members)
        return self.rig.gateway.store_writer.add_entry(entry).entry

    def function(self, hour, b, a=0.0, channel="n2o_ppm", valid_range=(0.0, 5000.0)):
        return self.log("calibration", hour, channel, a=a, b=b, valid_range=valid_range)

    def check(self, span_error, channel="n2o_ppm"):
        self.rig.devices.drift["span"] = span_error
        self.rig.gateway.gas_path.request_check(channel)
        return self

    def collect(self, blocks=True):
        """Seals the last hour first."""
        self.rig.run(self.rig.site.gateway.sample_seconds + 1).stop()
        messages = [
            message for message in gateway_messages(self.rig) if blocks or not message[0].endswith("/raw")
        ]
        Collector(self.office.store, True).take(messages, NOW)
        return self

    def hours(self, *window, method="eu-ets"):
        return load_stored_hours(self.office.url, "plant1", load_plant(self.plant_file), method, *window)

    def calc(self, *source, method="eu-ets"):
        return json.loads(
            n2ogw("calc", method, "--plant", self.plant_file, *(source or self.store), "--json").stdout
        )

    def kg(self):
        return round(1000 * self.calc()["years"][0]["n2o_t"])

    def correct(self, kind, first_h, end_h, *options, expect=0):
        period = "--from", at(first_h), "--to", at(end_h)
        result = central(
            "correct", kind, *self.store, *period, "--why", "a test", "--json", *options, expect=expect
        )
        return result.stderr if expect else json.loads(result.stdout)


def found(result, severity=None):
    """Return the sorted codes of a result's findings, of one severity or of all."""
    return sorted(
        {finding["code"] for finding in result["findings"] if severity in (None, finding["severity"])}
    )
