"""Five hours at the example cabinet: three of ordinary trouble, and two that would give wrong tonnes."""

import contextlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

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
    """The file that `n2ogw init` writes, with a wire fast enough for the fast clock."""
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


class Story:
    """The real gateway, on a pseudo-terminal, publishing through a real broker to the real collector."""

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
        """Yields after each sample: what has happened, if anything."""
        scenes: list[tuple[int, str, Callable[[], None]]] = [
            (_CHECK_MINUTE, "the daily check begins: zero gas, then the span cell", lambda: None),
            (65, "the gauzes run 30 K too hot", lambda: setattr(self._plant, "is_too_hot", True)),
            (105, "the broker goes away; the gateway keeps measuring", self._broker.stop),
            (115, "the temperature is back in its range", lambda: setattr(self._plant, "is_too_hot", False)),
            (135, "the broker is back; the waiting record follows", self._broker.start),
            (182, "from here on, a sample every 30 s", self._sample_slowly),
            (
                190,
                "abatement fails: 1,500 ppm, on a range of 400",
                lambda: setattr(self._plant, "is_unabated", True),
            ),
            (230, "abatement works again", lambda: setattr(self._plant, "is_unabated", False)),
            (
                240,
                "the pitot tube clogs; its signal stays in range",
                lambda: setattr(self._plant, "is_clogged", True),
            ),
        ]
        began = time.monotonic()
        while self.clock.monotonic() < 60 * MINUTES:
            self.clock.sleep(max(self.gateway.seconds_until_due(), 0))
            time.sleep(
                max(began + real_seconds * self.clock.monotonic() / 60 / MINUTES - time.monotonic(), 0)
            )
            self.gateway.step()
            news = None
            if scenes and self.clock.monotonic() >= 60 * scenes[0][0]:
                _, news, act = scenes.pop(0)
                act()
            yield news

    def _sample_slowly(self) -> None:
        """The last two hours would otherwise take as much processor time again."""
        self.gateway.reconfigure(replace(self.site, gateway=replace(self.site.gateway, sample_seconds=30)))

    def received(self, kind: str) -> list[dict[str, Any]]:
        with self._central.reading() as db:
            journals = [state for known in load_gateways(db).values() for state in oldest_first(known)]
            return [
                parse_record(payload).members for state in journals for payload in payloads(db, state, kind)
            ]

    def wait_for_delivery(self) -> bool:
        """Until central's receipt covers every record."""
        outbox, deadline = self.gateway.outbox, time.monotonic() + _DELIVERY_SECONDS
        while outbox and time.monotonic() < deadline:
            if outbox.receipt and outbox.receipt["have"] == outbox.store.last_position():
                return True
            time.sleep(0.1)
        return False
