"""The demo's script: five hours at the example site.

The first three hours have everyday trouble, which the gateway handles by itself. The last two have instrument
faults that would give wrong tonnes if central did not warn of them.
"""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from buffer.records import parse_record
from central.collecting.gateways import load_gateways
from central.collecting.journal_reading import oldest_first, payloads
from central.collecting.service import CollectorService
from central.store.database import CentralStore
from config.loader import load_site
from config.mqtt import Mqtt
from config.profiles import SHIPPED
from config.site import Site
from config.times import iso_utc
from drivers.clock import VirtualClock
from gateway.core import Gateway
from tools.demo.broker import EmbeddedBroker
from tools.simulator.devices import SimulatedDevices
from tools.simulator.line import SimulatedLine
from tools.simulator.sources import SimulatedPlant

MINUTES = 300
ORDINARY_HOURS = 3
_CHECK_MINUTE = 20
_DELIVERY_SECONDS = 120


def _demo_site(folder: Path, port: int, start_seconds: float) -> Site:
    """Write and load the site file of `n2ogw init`, changed to suit the simulator and the fast clock."""
    text = (SHIPPED.with_name("examples") / "site.toml").read_text(encoding="utf-8")
    for key, value in {
        "port": '"simulator.pty"',
        "baudrate": "115200\ntimeout_seconds = 2",
        "sample_seconds": "5",
        "at": f'"{iso_utc(start_seconds + 60 * _CHECK_MINUTE)[11:16]}"',
        "host": f'"127.0.0.1"\nport = {port}\nprotocol = "3.1.1"\nlive_seconds = 60\nresend_after_seconds = 1',
    }.items():
        text = re.sub(rf"^{key} = .*", f"{key} = {value}", text, flags=re.MULTILINE)
    (folder / "site.toml").write_text(text, encoding="utf-8")
    (folder / "data").mkdir()
    return load_site(folder / "site.toml")


class _Scene(NamedTuple):
    minute: int
    act: Callable[[], None]
    text: str | None = None  # None: the scene is not narrated


class Story:
    """The real gateway and collector, joined by a real broker. Only the plant and the clock are simulated."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self.database = str(folder / "central.db")
        self.clock = VirtualClock(time.time() // 3600 * 3600 - 60 * MINUTES)
        self._broker = stack.enter_context(contextlib.closing(EmbeddedBroker()))
        self._broker.start()
        self.site = _demo_site(folder, self._broker.port, self.clock.wall())
        self._plant = SimulatedPlant(self.clock.monotonic)
        line = SimulatedLine(
            SimulatedDevices(self.site, self._plant), "rs485", folder / "simulator.pty", wire_timing=False
        )
        stack.enter_context(contextlib.closing(line))
        self._central = stack.enter_context(CentralStore(self.database))
        mqtt = Mqtt(host="127.0.0.1", port=self._broker.port, protocol="3.1.1")
        stack.enter_context(CollectorService(self.database, mqtt, True, receipt_seconds=2)).listening.wait(20)
        self.gateway = Gateway(self.site, self.clock)
        self.gateway.start()
        stack.callback(self.gateway.stop)

    def play(self, real_seconds: float) -> Iterator[str | None]:
        """Run the five hours in `real_seconds`. After each sample, yield the text of a new scene or None."""
        scenes = self._scenes()
        began = time.monotonic()
        while self.clock.monotonic() < 60 * MINUTES:
            self.clock.sleep(max(self.gateway.seconds_until_due(), 0))
            share_played = self.clock.monotonic() / 60 / MINUTES
            time.sleep(max(began + real_seconds * share_played - time.monotonic(), 0))
            self.gateway.step()
            if scenes and self.clock.monotonic() >= 60 * scenes[0].minute:
                scene = scenes.pop(0)
                scene.act()
                yield scene.text
            else:
                yield None

    def _scenes(self) -> list[_Scene]:
        def set_plant(condition: str, holds: bool) -> Callable[[], None]:
            return lambda: setattr(self._plant, condition, holds)

        return [
            _Scene(_CHECK_MINUTE, lambda: None, "The daily check begins: zero gas, then the span cell."),
            _Scene(65, set_plant("is_too_hot", True), "The gauzes run 30 K too hot for 50 minutes."),
            _Scene(105, self._broker.stop, "The MQTT broker goes away. The gateway keeps measuring."),
            _Scene(115, set_plant("is_too_hot", False)),
            _Scene(135, self._broker.start, "The broker is back, and the buffered record is sent."),
            _Scene(180, self._sample_slowly),  # on the hour, because a mean weighs all its samples alike
            _Scene(
                190,
                set_plant("is_unabated", True),
                "N2O abatement fails for 40 minutes: 1,500 ppm.",
            ),
            _Scene(230, set_plant("is_unabated", False)),
            _Scene(
                240,
                set_plant("is_clogged", True),
                "The pitot tube clogs. Its signal stays in range: no alarm.",
            ),
        ]

    def _sample_slowly(self) -> None:
        """Sample every 30 s, which saves most of the processor time of the last two hours."""
        self.gateway.reconfigure(replace(self.site, gateway=replace(self.site.gateway, sample_seconds=30)))

    def received(self, kind: str) -> list[dict[str, Any]]:
        """Return the records of one kind that central has stored, oldest first."""
        with self._central.reading() as db:
            journals = [state for known in load_gateways(db).values() for state in oldest_first(known)]
            return [
                parse_record(payload).members for state in journals for payload in payloads(db, state, kind)
            ]

    def wait_for_delivery(self) -> bool:
        """Wait until central's receipt covers every record. Return False after a timeout."""
        outbox, deadline = self.gateway.outbox, time.monotonic() + _DELIVERY_SECONDS
        while outbox and time.monotonic() < deadline:
            if outbox.receipt and outbox.receipt["have"] == outbox.store.last_position():
                return True
            time.sleep(0.1)
        return False
