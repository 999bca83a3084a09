"""Runs the Modbus output in its own thread.

The sampling thread only passes references to its latest values, and never waits for a client.
"""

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
from gateway.output.registers import OutputValues, answer, register_image
from gateway.output.servers import serve_rtu, serve_tcp

_RETRY_SECONDS = 2.0


class OutputService:
    """Starts, restarts and stops the Modbus output as the settings require, and holds the values to serve."""

    def __init__(self) -> None:
        self._settings: ModbusOutput | None = None
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None
        self._fault: str | None = None
        self._values: OutputValues | None = None
        self._stale_at = 0.0
        self._cached_registers: tuple[OutputValues | None, bytes] = None, b""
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
        """Publish the latest values, and restart the server if its settings have changed.

        Call it after each sample. Return the output's fault, or None if it works or is not configured.
        """
        period_ms = site.gateway.period_ms
        if store and self._record_end_ms != now_ms - now_ms % period_ms:
            self._fetch_record(store)
        # While the disk fails no period is sealed, and an older mean must not be served as the latest.
        record = self._record if now_ms - period_ms < self._record_end_ms <= now_ms else {}
        heartbeat = self._values.heartbeat + 1 if self._values else 0
        self._values = OutputValues(
            heartbeat, now_ms, names, sample, list(problems), relay_ok, record, self._record_end_ms
        )
        self._stale_at = time.monotonic() + 1 + 3 * site.gateway.sample_seconds
        if site.modbus_output != self._settings:
            self._restart(site.modbus_output)
        return self._fault if self._settings else None

    def close(self) -> None:
        self._restart(None)

    def _fetch_record(self, store: Store) -> None:
        """Load the latest hourly record. Errors are ignored here, because each has its own alarm."""
        with contextlib.suppress(DamageError, RecordError, sqlite3.OperationalError):
            for row in store.latest("hourly", 1):
                self._record = parse_record(row.payload).members
                self._record_end_ms = round(epoch_seconds(self._record["end"]) * 1000)

    def _restart(self, settings: ModbusOutput | None) -> None:
        """Signal the running thread to stop, and start a new one unless `settings` is None."""
        self._stopping.set()
        self._settings = settings
        self._stopping = threading.Event()
        if settings:
            arguments = settings, self._stopping, self._thread
            self._thread = threading.Thread(target=self._run, args=arguments, name="output", daemon=True)
            self._thread.start()

    def _run(
        self, settings: ModbusOutput, stopping: threading.Event, previous_thread: threading.Thread | None
    ) -> None:
        if previous_thread:
            previous_thread.join()  # it may hold the same port
        self._cached_registers = None, b""
        serve = serve_tcp if settings.listen else serve_rtu
        while not stopping.is_set():
            try:
                serve(
                    settings,
                    lambda request: answer(request, self._register_data(settings)),
                    stopping,
                    self._clear_fault,
                )
            except BusError as error:
                self._fault = f"the Modbus output is down: {error}"
            except Exception as error:  # this thread must survive any fault
                self._fault = f"the Modbus output failed ({error!r}); it will start again"
            stopping.wait(_RETRY_SECONDS)

    def _clear_fault(self) -> None:
        self._fault = None

    def _register_data(self, settings: ModbusOutput) -> bytes | None:
        """Return the registers' contents, which are built only when a client asks for them.

        Return None if the last sample is too old, so that a hung sampler's values do not look live.
        """
        values = self._values
        if values is None or time.monotonic() > self._stale_at:
            return None
        if self._cached_registers[0] is not values:
            self._cached_registers = values, register_image(settings, values)
        return self._cached_registers[1]
