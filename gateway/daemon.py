"""The process around the gateway: its main loop, signals, control socket, LEDs and systemd watchdog.

The main thread runs the scan cycles. Commands from the control socket and from signals wait in a queue, and
the main thread answers them between cycles, so that they do not delay a sample.
"""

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
from config.text import counted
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
Request = tuple[dict[str, Any], Reply]  # a command with its arguments, and the function that sends the reply

_WATCHDOG_SECONDS = 5.0
_QUICK_COMMANDS = ("status", "settings", "alarms", "check_progress", "lamp_test")
# The time that a command needs. With less time left before the next scan cycle, it is deferred.
_QUICK_SECONDS = 0.01
_SLOW_SECONDS = 0.7  # two bus timeouts


class Daemon:
    """Runs a `Gateway` on the system clock, with the settings in `site_file`."""

    def __init__(self, site_file: Path) -> None:
        self._site_file = site_file
        self._clock, self._notifier = SystemClock(), Notifier()
        self._inbox: queue.SimpleQueue[Request | None] = queue.SimpleQueue()
        self._deferred: deque[Request] = deque()
        self._control: ControlServer | None = None
        self._panel: LedPanel | None = None
        self._output: OutputService | None = None
        self._panel_settings: tuple[Leds | None, float] | None = None
        self._stopping = False
        self._watchdog_fed_at = 0.0

    def run(self) -> None:
        """Run until SIGTERM or SIGINT. SIGHUP reloads the settings."""
        for signal_number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(signal_number, self._on_signal)
        site, settings_error = self._load_site_or_last_good()
        with contextlib.closing(FolderLock(Path(site.gateway.data_dir))):
            for name, bus in site.bus.items():
                if bus.is_serial and is_held_by_another(bus):
                    raise InputError(f"bus.{name}: {bus.port} is in use by another program; stop that first")
            for warning in site_warnings(site):
                log.warning("%s", warning)
            self._gateway = Gateway(site, self._clock)
            self._gateway.settings.remarks = {"who": _last_editor(self._site_file), "why": "found at a start"}
            if settings_error:
                text = f"measuring on the last good settings, since {settings_error}; then run `n2ogw reload`"
                self._set_notice("settings", text, "failure")
            self._gateway.start()
            crash = None
            try:
                self._set_up_socket_and_leds()
                self._notifier.send("READY=1")
                log.info("%s is sampling %s", site.gateway.id, counted(len(site.channel), "channel"))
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

    def _load_site_or_last_good(self) -> tuple[Site, str | None]:
        """Return the settings to start with, and the site file's first error if it has one.

        After an error the last good settings are used: a typing error must not stop the measuring after a
        power cut.
        """
        try:
            return load_runnable_site(self._site_file), None
        except InputError as error:
            if site := last_good_site(self._site_file):
                return site, error.lines[0]
            raise

    def _on_signal(self, signal_number: int, frame: object) -> None:
        if signal_number != signal.SIGHUP:
            self._stopping = True
        if self._stopping:
            self._inbox.put(None)  # wakes the loop
        else:
            self._inbox.put(({"command": "reload", "who": "SIGHUP"}, lambda reply: None))

    def _loop(self) -> None:
        gateway = self._gateway
        while not self._stopping:
            wait_seconds = max(gateway.seconds_until_due(), gateway.sampler.listening_seconds_left())
            if wait_seconds > 0:
                try:
                    if request := self._inbox.get(timeout=wait_seconds):
                        self._answer_or_defer(request)
                    continue
                except queue.Empty:
                    pass
            if gateway.step():
                self._update_outputs()
                # There is most time just after a sample, so one command runs now, even on a crowded bus.
                if self._deferred:
                    self._answer(*self._deferred.popleft())
                elif not self._inbox.empty() and (request := self._inbox.get()):
                    self._answer(*request)

    def _answer_or_defer(self, request: Request) -> None:
        needed_seconds = _QUICK_SECONDS if request[0].get("command") in _QUICK_COMMANDS else _SLOW_SECONDS
        if self._gateway.seconds_until_due() > needed_seconds:
            self._answer(*request)
        else:
            self._deferred.append(request)

    def _answer(self, arguments: dict[str, Any], reply: Reply) -> None:
        """Run one command, and reply with its result or its error."""
        command = str(arguments.pop("command", ""))
        try:
            daemon_handlers: dict[str, Callable[..., object]] = {
                "reload": self._reload,
                "lamp_test": self._test_leds,
            }
            handler = daemon_handlers.get(command) or partial(HANDLERS[command], self._gateway)
            reply({"result": handler(**arguments)})
        except InputError as error:
            reply({"error": error.lines})
        except Exception as error:  # no request may stop the measuring
            reply(
                {"error": [f"the gateway cannot do {command!r} ({error!r}); if it was upgraded, restart it"]}
            )

    def _update_outputs(self) -> None:
        """Feed the watchdog, and update the LEDs, the relay and the Modbus output.

        This is done only after a sample, so the watchdog and the run LED both show it if sampling hangs.
        """
        now = self._clock.monotonic()
        if now - self._watchdog_fed_at >= _WATCHDOG_SECONDS:
            self._watchdog_fed_at = now
            self._notifier.send("WATCHDOG=1")
            self._set_up_socket_and_leds()
        if self._panel:
            self._panel.show(
                self._gateway.led_patterns(), healthy=not self._gateway.health.alarms.has_failure
            )
        if self._output or self._gateway.site.modbus_output:
            self._update_modbus_output(self._gateway)

    def _update_modbus_output(self, gateway: Gateway) -> None:
        from gateway.output.service import OutputService

        self._output = self._output or OutputService()
        alarms = gateway.health.alarms
        live = gateway.site, gateway.slot_ms, gateway.evaluator.names, gateway.sample
        fault = self._output.show(
            *live, alarms.raised.values(), gateway.store_writer.store, relay_ok=not alarms.has_failure
        )
        self._set_notice("output", fault, "warning")

    def _set_up_socket_and_leds(self) -> None:
        """Open the control socket if it is not open yet, and set up the LEDs if their settings changed."""
        site = self._gateway.site
        if self._control is None:
            # This fails on a full or read-only disk, which has a separate alarm. The next call retries.
            with contextlib.suppress(OSError):
                self._control = ControlServer(socket_path(site), lambda *request: self._inbox.put(request))
        self._set_notice("key_switch", self._gateway.gas_path.maintenance.key_fault)
        if self._panel_settings == (site.leds, site.gateway.sample_seconds):
            return
        self._panel_settings = site.leds, site.gateway.sample_seconds
        # systemd's watchdog timeout must be longer than a scan cycle, whatever the settings are.
        self._notifier.send(f"WATCHDOG_USEC={round(max(60, 5 * site.gateway.sample_seconds) * 1e6)}")
        if self._panel:
            self._panel.close()
        self._panel, fault = None, None
        try:
            if site.leds:
                self._panel = LedPanel(site.leds, stale_seconds=1 + 3 * site.gateway.sample_seconds)
        except GpioError as error:
            fault = f"running without LEDs and alarm relay: {error}"
        self._set_notice("leds", fault)

    def _set_notice(self, key: str, text: str | None, level: Level = "notice") -> None:
        """Report a problem of the daemon under `key`, or withdraw it if `text` is None."""
        notices = self._gateway.notices
        if text is None:
            notices.pop(key, None)
        elif key not in notices or notices[key].text != text:
            notices[key] = Problem(key, level, text)
            log.warning("%s", text)

    def _reload(self, who: str | None = None, why: str | None = None) -> dict[str, Any]:
        """Load the site file again and apply it. If it is refused, the old settings stay in force."""
        try:
            site = load_runnable_site(self._site_file)
            in_force = self._gateway.reconfigure(site, who, why)
        except InputError as error:
            text = f"new settings were refused, and the old stay in force: {error.lines[0]}"
            earlier = self._gateway.notices.get("settings")
            level: Level = earlier.level if earlier else "warning"
            self._set_notice("settings", text, level)
            raise InputError(*error.lines, "The old settings stay in force.") from None
        self._set_notice("settings", None)
        self._set_up_socket_and_leds()
        return {"in_force": in_force, "warnings": list(site_warnings(site))}

    def _test_leds(self) -> None:
        if self._panel is None:
            raise InputError("the gateway has no LEDs; add [leds] to the settings, and see `n2ogw status`")
        self._panel.test_leds()


def _last_editor(site_file: Path) -> str:
    """Describe the file's owner and modification time, which is all that shows who changed it."""
    try:
        stats = site_file.stat()
        return f"a file of {pwd.getpwuid(stats.st_uid).pw_name}'s, saved {iso_utc(int(stats.st_mtime))}"
    except (OSError, KeyError):
        return "the site file"
