"""The real daemon as a process, on the simulator's pseudo-terminal, and a real subscriber."""

import contextlib
import csv
import io
import json
import subprocess

from config.errors import InputError
from config.loader import load_site
from gateway.control.socket import ask
from tests.support.processes import N2OGW, n2ogw, need, running, wait_for
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine

FAST = "sample_seconds = 0.2\nperiod_seconds = 2"
FAST_VALIDATION = """
[validation.n2o]
s_ams = 2.0
also = []
settle_seconds = 0.6
measure_seconds = 1.2
purge_seconds = 1.0
zero = { coil = 0, reference = 0.0 }
span = { coil = 1, reference = 320.0 }
"""


@contextlib.contextmanager
def simulated(site_file, source=lambda name, channel: {"n2o": 150.0}.get(name, 45_000.0)):
    """Yields the devices, and the line of the bus `rs485`."""
    site = load_site(site_file)
    devices = SimulatedDevices(site, source)
    with contextlib.closing(
        SimulatedLine(devices, "rs485", site_file.parent / "port", wire_timing=False)
    ) as line:
        yield devices, line


def snapshot(site_file):
    with contextlib.suppress(InputError):
        return ask(load_site(site_file), "status")


@contextlib.contextmanager
def daemon(site_file, **options):
    """Yields once it has taken a sample. Its log goes to run.log."""
    log_file = site_file.parent / "run.log"
    with (
        log_file.open("a") as log,
        running([*N2OGW, "run", "-c", site_file], stderr=log, **options) as process,
    ):

        def sampling():
            assert process.poll() is None, log_file.read_text()
            return (snapshot(site_file) or {}).get("channels")

        wait_for(sampling)
        yield process
    assert "Traceback" not in log_file.read_text()


def problem_texts(site_file):
    return " | ".join(problem["text"] for problem in snapshot(site_file)["problems"])


def raw_rows(site_file):
    return list(csv.DictReader(io.StringIO(n2ogw("export", "raw", "-c", site_file).stdout)))


def exported_records(site_file):
    return [json.loads(line) for line in n2ogw("export", "records", "-c", site_file).stdout.splitlines()]


@contextlib.contextmanager
def subscriber(folder, port, *options):
    """mosquitto_sub. Yields a function from a topic's last part to the payloads so far."""
    path = folder / "subscriber.txt"

    def payloads(name):
        lines = [line.partition(b" ") for line in path.read_bytes().split(b"\n")[:-1]]
        return [payload for topic, _, payload in lines if topic.endswith(b"/" + name.encode())]

    address = ["-h", "127.0.0.1", "-p", str(port), *map(str, options)]
    with (
        path.open("wb") as file,
        running([need("mosquitto_sub"), *address, "-t", "n2o/#", "-q", "1", "-v"], stdout=file),
    ):
        hello = [need("mosquitto_pub"), *address, "-t", "n2o/test/hello", "-m", "x"]
        wait_for(lambda: subprocess.run(hello, check=False).returncode or payloads("hello"))
        yield payloads
