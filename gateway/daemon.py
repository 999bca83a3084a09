"""The process around the gateway: its loop, signals, control socket, lamps and systemd."""

import contextlib
import logging
import pwd
import queue
import signal
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buffer.data_folder import FolderLock
from config.errors import InputError
from config.site import Leds, Site
from config.times import iso_utc
from drivers.clock import SystemClock
from drivers.gpio import GpioError
from drivers.leds import LedPanel
from drivers.memory import release_unused_memory
from drivers.modbus.links import is_held_by_another
from drivers.notify import Notifier
from gateway.control.commands import HANDLERS
from gateway.control.socket import ControlServer, Reply, socket_path
from gateway.core import Gateway
from gateway.health.problems import Level, Problem
from gateway.recording.last_settings import last_good_site
from gateway.sampling.settings_check import load_runnable_site, site_warnings

if TYPE_CHECKING:
    from gateway.output.service import OutputService

log = logging.getLogger(__name__)
Request = tuple[dict[str, Any], Reply]

_WATCHDOG_SECONDS = 5.0
_QUICK_COMMANDS = ("status", "settings", "alarms", "check_progress", "lamp_test")
_QUICK_SECONDS = 0.01
_SLOW_SECONDS = 0.7  # a bus time-out, twice


class Daemon:
    def __init__(self, site_file: Path) -> None:
        self._site_file = site_file
        self._clock, self._notifier = SystemClock(), Notifier()
        self._inbox: queue.SimpleQueue[Request | None] = queue.SimpleQueue()
        self._deferred: deque[Request] = deque()
        self._control: ControlServer | None = None
        self._panel: LedPanel | None = None
        self._output: OutputService | None = None
        self._panel_for: tuple[Leds | None, float] | None = None
        self._stopping = False
        self._fed_at = 0.0

    def run(self) -> None:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, self._on_signal)
        site, mistake = self._site_to_start_on()
        with contextlib.closing(FolderLock(Path(site.gateway.data_dir))):
            for name, bus in site.bus.items():
                if bus.is_serial and is_held_by_another(bus):
                    raise InputError(f"bus.{name}: {bus.port} is in use by another program; stop that first")
            for warning in site_warnings(site):
                log.warning("%s", warning)
            self._gateway = Gateway(site, self._clock)
            self._gateway.settings.remarks = {"who": _last_editor(self._site_file), "why": "found at a start"}
            if mistake:
                text = f"measuring on the last good settings, since {mistake}; then run `n2ogw reload`"
                self._note("settings", text, "failure")
            self._gateway.start()
            crash = None
            try:
                self._set_up_surroundings()
                self._notifier.send("READY=1")
                log.info("%s is sampling %d channels", site.gateway.id, len(site.channel))
                release_unused_memory()
                self._loop()
            except Exception as error:
                crash = repr(error)[:500]
                raise
            finally:
                self._notifier.send("STOPPING=1")
                self._gateway.stop(crash)
                for part in (self._control, self._panel, self._output):
                    if part:
                        part.close()

    def _site_to_start_on(self) -> tuple[Site, str | None]:
        """With the file's first mistake, if it has one: a typing error must not cost the hours after a power cut."""
        try:
            return load_runnable_site(self._site_file), None
        except InputError as error:
            if site := last_good_site(self._site_file):
                return site, error.lines[0]
            raise

    def _on_signal(self, number: int, frame: object) -> None:
        self._stopping |= number != signal.SIGHUP
        self._inbox.put(
            None if self._stopping else ({"command": "reload", "who": "SIGHUP"}, lambda reply: None)
        )

    def _loop(self) -> None:
        gateway = self._gateway
        while not self._stopping:
            wait_seconds = max(gateway.seconds_until_due(), gateway.sampler.listening_seconds_left())
            if wait_seconds > 0:
                try:
                    if request := self._inbox.get(timeout=wait_seconds):
                        self._take(request)
                    continue
                except queue.Empty:
                    pass
            if gateway.step():
                self._show_progress()
                # Now is when a command has the most time, so one runs even on a crowded bus.
                if self._deferred:
                    self._answer(*self._deferred.popleft())
                elif not self._inbox.empty() and (request := self._inbox.get()):
                    self._answer(*request)

    def _take(self, request: Request) -> None:
        needed_seconds = _QUICK_SECONDS if request[0].get("command") in _QUICK_COMMANDS else _SLOW_SECONDS
        if self._gateway.seconds_until_due() > needed_seconds:
            self._answer(*request)
        else:
            self._deferred.append(request)

    def _answer(self, arguments: dict[str, Any], reply: Reply) -> None:
        command = str(arguments.pop("command", ""))
        try:
            own: dict[str, Callable[..., object]] = {"reload": self._reload, "lamp_test": self._test_lamps}
            handler = own.get(command) or partial(HANDLERS[command], self._gateway)
            reply({"result": handler(**arguments)})
        except InputError as error:
            reply({"error": error.lines})
        except Exception as error:  # no request may stop the measuring
            reply(
                {"error": [f"the gateway cannot do {command!r} ({error!r}); if it was upgraded, restart it"]}
            )

    def _show_progress(self) -> None:
        """The watchdog and the run lamp are fed here alone, after a sample."""
        now = self._clock.monotonic()
        if now - self._fed_at >= _WATCHDOG_SECONDS:
            self._fed_at = now
            self._notifier.send("WATCHDOG=1")
            self._set_up_surroundings()
        if self._panel:
            self._panel.show(self._gateway.lamps(), healthy=not self._gateway.health.alarms.has_failure)
        if self._output or self._gateway.site.modbus_output:
            self._feed_output(self._gateway)

    def _feed_output(self, gateway: Gateway) -> None:
        from gateway.output.service import OutputService

        self._output, problems = self._output or OutputService(), gateway.health.alarms
        live = gateway.site, gateway.slot_ms, gateway.evaluator.names, gateway.sample
        fault = self._output.show(
            *live, problems.raised.values(), gateway.keeper.store, relay_ok=not problems.has_failure
        )
        self._note("output", fault, "warning")

    def _set_up_surroundings(self) -> None:
        site = self._gateway.site
        if self._control is None:
            # It fails on a full or read-only disk, which has its own alarm; tried again shortly.
            with contextlib.suppress(OSError):
                self._control = ControlServer(socket_path(site), lambda *request: self._inbox.put(request))
        self._note("key_switch", self._gateway.cabinet.maintenance.key_fault)
        if self._panel_for == (site.leds, site.gateway.sample_seconds):
            return
        self._panel_for = site.leds, site.gateway.sample_seconds
        # The unit's watchdog time must outlast a cycle, however long the settings make it.
        self._notifier.send(f"WATCHDOG_USEC={round(max(60, 5 * site.gateway.sample_seconds) * 1e6)}")
        if self._panel:
            self._panel.close()
        self._panel, fault = None, None
        try:
            if site.leds:
                self._panel = LedPanel(site.leds, stale_seconds=1 + 3 * site.gateway.sample_seconds)
        except GpioError as error:
            fault = f"running without LEDs and alarm relay: {error}"
        self._note("leds", fault)

    def _note(self, key: str, text: str | None, level: Level = "notice") -> None:
        notices = self._gateway.notices
        if text is None:
            notices.pop(key, None)
        elif key not in notices or notices[key].text != text:
            notices[key] = Problem(key, level, text)
            log.warning("%s", text)

    def _reload(self, who: str | None = None, why: str | None = None) -> dict[str, Any]:
        try:
            site = load_runnable_site(self._site_file)
            in_force = self._gateway.reconfigure(site, who, why)
        except InputError as error:
            text = f"new settings were refused, and the old stay in force: {error.lines[0]}"
            earlier = self._gateway.notices.get("settings")
            self._note("settings", text, earlier.level if earlier else "warning")
            raise InputError(*error.lines, "The old settings stay in force.") from None
        self._note("settings", None)
        self._set_up_surroundings()
        return {"in_force": in_force, "warnings": list(site_warnings(site))}

    def _test_lamps(self) -> None:
        if self._panel is None:
            raise InputError("the gateway has no LEDs; add [leds] to the settings, and see `n2ogw status`")
        self._panel.test_lamps()


def _last_editor(site_file: Path) -> str:
    """All that a file tells of who changed it."""
    try:
        stats = site_file.stat()
        return f"a file of {pwd.getpwuid(stats.st_uid).pw_name}'s, saved {iso_utc(int(stats.st_mtime))}"
    except (OSError, KeyError):
        return "the site file"
