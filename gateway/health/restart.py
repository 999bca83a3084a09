"""Restores the modes and alarms of the previous run when the gateway starts.

Maintenance mode, a declared shutdown, and raised, acknowledged or shelved alarms all outlast a restart.
"""

import contextlib
import sqlite3
from pathlib import Path

from buffer.store import DamageError, Store
from config.errors import InputError
from config.identity import renamed_channels
from config.site import Site
from gateway.gas_path.controller import GasPathController
from gateway.health.monitor import HealthMonitor
from gateway.sampling.gateway_clock import GatewayClock


class StateRestorer:
    """Restores the stored modes and alarms once, as soon as the store can be read.

    `earlier_site` holds the settings of the previous run, or None if they are not known. It is needed because
    channels may have been renamed while the gateway was stopped.
    """

    def __init__(
        self,
        gas_path: GasPathController,
        health: HealthMonitor,
        clock: GatewayClock,
        earlier_site: Site | None,
    ) -> None:
        self._gas_path, self._health, self._clock = gas_path, health, clock
        self._earlier_site = earlier_site
        self._is_done = False

    def restore(self, store: Store, site: Site) -> None:
        """Restore the modes and alarms from `store`, unless that has been done. `site` is in force now."""
        if self._is_done:
            return
        time_seconds = self._clock.now()
        self._gas_path.resume_modes(store)
        self._health.resume(store, self._earlier_site)
        self._gas_path.maintenance.rename(renamed_channels(self._earlier_site or site, site), time_seconds)
        self._is_done = True
        self._health.alarm_store.save(time_seconds)

    def restore_read_only(self, folder: Path, site: Site) -> None:
        """Like `restore`, but open the store in `folder` only for reading, and ignore any error.

        A full or read-only card must not end maintenance mode or an acknowledgement.
        """
        if self._is_done:
            return
        with (
            contextlib.suppress(InputError, DamageError, sqlite3.Error, OSError),
            contextlib.closing(Store.for_reading(folder)) as store,
        ):
            self.restore(store, site)
