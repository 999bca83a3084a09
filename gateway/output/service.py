"""The output's thread. The sampling thread only hands it references, and never waits for a client."""

import contextlib
import sqlite3
import threading
import time
from collections.abc import Iterable, Sequence
from typing import Any

from buffer.records import RecordError, parse_record
from buffer.store import DamageError, Store
from config.output import ModbusOutput
from config.site import Site
from config.times import epoch_seconds
from drivers.modbus.protocol import BusError
from gateway.averaging.samples import Sample
from gateway.health.problems import Problem
from gateway.output.registers import OutputValues, answer, image
from gateway.output.servers import serve_rtu, serve_tcp

_RETRY_SECONDS = 2.0


class OutputService:
    def __init__(self) -> None:
        self._settings: ModbusOutput | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._fault: str | None = None
        self._state: OutputValues | None = None
        self._stale_at = 0.0
        self._image: tuple[OutputValues | None, bytes] = None, b""
        self._record: dict[str, Any] = {}
        self._record_end_ms = 0

    def show(
        self,
        site: Site,
        now_ms: int,
        names: Sequence[str],
        sample: Sample | None,
        problems: Iterable[Problem],
        store: Store | None,
        relay_ok: bool = True,
    ) -> str | None:
        """Call it after each sample. It follows the settings, and returns what is wrong with the output."""
        period_ms = site.gateway.period_ms
        if store and self._record_end_ms != now_ms - now_ms % period_ms:
            self._fetch_record(store)
        # While the disk fails no period is sealed, and an older mean must not pass for the last one.
        record = self._record if now_ms - period_ms < self._record_end_ms <= now_ms else {}
        heartbeat = self._state.heartbeat + 1 if self._state else 0
        self._state = OutputValues(
            heartbeat, now_ms, names, sample, list(problems), relay_ok, record, self._record_end_ms
        )
        self._stale_at = time.monotonic() + 1 + 3 * site.gateway.sample_seconds
        if site.modbus_output != self._settings:
            self._restart(site.modbus_output)
        return self._fault if self._settings else None

    def close(self) -> None:
        self._restart(None)

    def _fetch_record(self, store: Store) -> None:
        with contextlib.suppress(
            DamageError, RecordError, sqlite3.OperationalError
        ):  # each has its own alarm
            for row in store.latest("hourly", 1):
                self._record = parse_record(row.payload).members
                self._record_end_ms = round(epoch_seconds(self._record["end"]) * 1000)

    def _restart(self, settings: ModbusOutput | None) -> None:
        self._stopping.set()
        self._settings, self._stopping = settings, threading.Event()
        if settings:
            arguments = settings, self._stopping, self._thread
            self._thread = threading.Thread(target=self._run, args=arguments, name="output", daemon=True)
            self._thread.start()

    def _run(
        self, settings: ModbusOutput, stopping: threading.Event, earlier: threading.Thread | None
    ) -> None:
        if earlier:
            earlier.join()  # it may hold the same port
        self._image = None, b""
        serve = serve_tcp if settings.listen else serve_rtu
        while not stopping.is_set():
            try:
                serve(settings, lambda request: answer(request, self._data(settings)), stopping, self._opened)
            except BusError as error:
                self._fault = f"the Modbus output is down: {error}"
            except Exception as error:  # this thread must outlive any fault
                self._fault = f"the Modbus output failed ({error!r}); it will start again"
            stopping.wait(_RETRY_SECONDS)

    def _opened(self) -> None:
        self._fault = None

    def _data(self, settings: ModbusOutput) -> bytes | None:
        """Made only when asked for. If sampling hangs, its last values must not pass for live ones."""
        state = self._state
        if state is None or time.monotonic() > self._stale_at:
            return None
        if self._image[0] is not state:
            self._image = state, image(settings, state)
        return self._image[1]
