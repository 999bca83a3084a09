"""Helpers that the benchmarks share: the standard site file, child processes, and the kernel's counters."""

import contextlib
import getpass
import re
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from config.errors import InputError

N2OGW = str(Path(sys.executable).with_name("n2ogw"))
FLOATS_A_DEVICE = 4
_CHANNEL_NAMES = (
    "n2o", "o2", "h2o", "n2o_primary", "stack_dp", "stack_temperature", "stack_pressure", "stack_flow",
    "oxidation_temperature", "oxidation_pressure", "ammonia_flow", "acid_production",
)  # fmt: skip


def write_job_site(
    folder: Path, buses: int = 1, devices_a_bus: int = 3, gateway: str = "", mqtt: str = ""
) -> Path:
    """Write the site file of the standard workload, and return its path.

    Each device has four floats, and is read at 9600 baud. The first twelve channels are those of the
    simulated plant. `gateway` and `mqtt` are further lines for those two tables.
    """
    mqtt_table = f"[mqtt]\n{mqtt}" if mqtt else ""
    lines = [f'[gateway]\nid = "{folder.name}"\ndata_dir = "data"\n{gateway}', mqtt_table]
    for bus in range(buses):
        lines.append(f'[bus.b{bus}]\nport = "b{bus}.pty"')
    for device in range(buses * devices_a_bus):
        lines.append(
            f'[device.d{device}]\nbus = "b{device // devices_a_bus}"\naddress = {device % devices_a_bus + 1}'
        )
        for index in range(FLOATS_A_DEVICE):
            number = FLOATS_A_DEVICE * device + index
            name = _CHANNEL_NAMES[number] if number < len(_CHANNEL_NAMES) else f"c{number}"
            lines.append(
                f'[channel.{name}]\ndevice = "d{device}"\n'
                f'table = "input"\nregister = {2 * index}\ntype = "float32"\norder = "ABCD"\nunit = "unit"'
            )
    (folder / "data").mkdir(parents=True, exist_ok=True)
    (folder / "site.toml").write_text("\n".join(lines))
    return folder / "site.toml"


def program(name: str) -> str:
    """Return the path of an installed program. Raise InputError if it is missing."""
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    raise InputError(f"{name} is not installed; `make bench` installs it where it may")


@contextlib.contextmanager
def child(command: Sequence[object], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Run a command for the duration of the `with` block, and then terminate it."""
    with subprocess.Popen(
        [str(argument) for argument in command], stderr=subprocess.DEVNULL, **options
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition: Callable[[], object], seconds: float = 120) -> None:
    """Poll until the condition is true. Raise TimeoutError after `seconds`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("a benchmark's process never became ready")
        time.sleep(0.05)


@contextlib.contextmanager
def broker(folder: Path, more_settings: str = "") -> Iterator[int]:
    """Run Mosquitto on a free loopback port, and yield that port."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    settings = (
        f"user {getpass.getuser()}\nlistener {port} 127.0.0.1\nallow_anonymous true\nmax_queued_messages 0\n"
    )
    (folder / "mosquitto.conf").write_text(f"{settings}{more_settings}\n")

    def listening() -> bool:
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with child([program("mosquitto"), "-c", folder / "mosquitto.conf"]):
        wait_until(listening)
        yield port


def cpu_seconds(pid: int) -> float:
    """Return the CPU time that the threads of a running process have used."""
    schedstat_files = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in schedstat_files) / 1e9


def counter(pid: int | str, file: str, name: str) -> int:
    """Return a named number from /proc/PID/FILE, such as "VmRSS" from "status"."""
    return int(re.findall(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/{file}").read_text(), re.MULTILINE)[0])
