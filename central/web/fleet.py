"""What the pages know of every gateway. The slow part is worked out in the background, once for each change."""

import contextlib
import dataclasses
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from central.alarms.episodes import Episode, silence
from central.alarms.from_hours import stored_episodes
from central.alarms.settings import AlarmSettings
from central.collecting.journal_reading import logbook
from central.plant.names import HOUR_S
from central.store.database import CentralStore, StoreError
from central.summary.calendar import year_of
from central.summary.heartbeat import Heartbeat, heartbeats
from central.summary.periods import PeriodTotals
from central.summary.plants import PlantFiles
from central.summary.stored import StoredGateway, stored_gateway
from central.web.years import YearView, work_out_year
from config.errors import InputError
from config.times import epoch_seconds
from gateway.validation.qa_state import ChannelQaState, standing_of

log = logging.getLogger(__name__)
_LOOK_EVERY_S = 15
_MOST_YEARS = 128  # about 1 MB each
_WAIT_FOR_FEW = 3  # so many changed gateways are brought up to date while the request waits
_RECENT_DAYS = 30


@dataclass(frozen=True)
class GatewaySummary:
    """`day`, `month` and `year` are those of its last hour."""

    gateway: StoredGateway
    stamp: object
    lasting: list[Episode]
    qal3: dict[str, ChannelQaState]
    fault: str | None
    days: list[PeriodTotals]
    month: PeriodTotals | None
    year: PeriodTotals | None

    @property
    def day(self) -> PeriodTotals | None:
        return self.days[-1] if self.days else None


@dataclass(frozen=True)
class OverviewRow:
    name: str
    pulse: Heartbeat
    glance: GatewaySummary | None  # None until it has been worked out
    is_current: bool
    alarms: list[Episode]

    @property
    def is_silent(self) -> bool:
        return any(alarm.kind == "silent" for alarm in self.alarms)


def holds(period: PeriodTotals | None, seconds: float) -> bool:
    return period is not None and epoch_seconds(period.start) <= seconds < epoch_seconds(period.end)


class Fleet:
    def __init__(
        self,
        store: CentralStore,
        plants: PlantFiles,
        alarms: AlarmSettings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.store, self.clock, self._plants, self._alarms = store, clock, plants, alarms
        self.is_warm = threading.Event()
        self._glances: dict[str, GatewaySummary] = {}
        self._broken: dict[str, object] = {}
        self._years: OrderedDict[tuple[str, int], tuple[object, YearView]] = OrderedDict()
        self._years_lock, self._catching_up = threading.Lock(), threading.Lock()

    def rows(self) -> list[OverviewRow]:
        found = heartbeats(self.store, self._plants)
        if len(self._behind(found)) <= _WAIT_FOR_FEW and self._catching_up.acquire(timeout=2):
            try:
                self._catch_up(found)
            finally:
                self._catching_up.release()
        return [self._row(name, pulse) for name, pulse in found.items()]

    def row(self, name: str) -> OverviewRow | None:
        """Up to date, however long that takes."""
        if (pulse := heartbeats(self.store, self._plants).get(name)) is None:
            return None
        self._update(name, pulse)
        return self._row(name, pulse)

    def keep_warm(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with self._catching_up:
                    self._catch_up(heartbeats(self.store, self._plants), stop)
            except StoreError as error:
                log.warning("%s", error)
            except Exception:  # were this thread to end, a large store's figures would stand still
                log.exception("the store cannot be looked at")
            self.is_warm.set()
            stop.wait(_LOOK_EVERY_S)

    def year(self, gateway: StoredGateway, revision: object, number: int) -> YearView:
        return self.years(gateway, revision, [number])[0]

    def years(self, gateway: StoredGateway, revision: object, numbers: list[int]) -> list[YearView]:
        """Any new record may change what the cross-checks find in earlier years, so it renews them all."""
        progress = [(state.have, state.raw_have, state.last_seq) for state in gateway.known.journals.values()]
        stamp = revision, progress, gateway.plant
        kept = {number: self._years.get((gateway.name, number), (None, None)) for number in numbers}
        found = {number: year for number, (its_stamp, year) in kept.items() if year and its_stamp == stamp}
        if len(due := [number for number in numbers if number not in found]) > 1:
            gateway = dataclasses.replace(gateway, read=[])
            starts_s, ends_s = zip(*map(gateway.reach_of_year, due), strict=True)
            with contextlib.suppress(InputError):  # each year then names its own fault
                gateway.assessment(min(starts_s), max(ends_s))
        found |= {number: work_out_year(gateway, number) for number in due}
        with self._years_lock:
            for number, year in found.items():
                self._years[gateway.name, number] = stamp, year
                self._years.move_to_end((gateway.name, number))
            while len(self._years) > _MOST_YEARS:
                self._years.popitem(last=False)
        return [found[number] for number in numbers]

    def _stamp(self, pulse: Heartbeat) -> object:
        return pulse.stamp, self.clock() // (6 * HOUR_S)  # a silent gateway's outage grows with no record

    def _is_current(self, name: str, pulse: Heartbeat) -> bool:
        return name in self._glances and self._glances[name].stamp == self._stamp(pulse)

    def _behind(self, found: dict[str, Heartbeat]) -> list[str]:
        behind = [name for name, pulse in found.items() if not self._is_current(name, pulse)]
        return [name for name in behind if self._broken.get(name) != self._stamp(found[name])]

    def _catch_up(self, found: dict[str, Heartbeat], stop: threading.Event | None = None) -> None:
        for name in self._behind(found):
            if stop and stop.is_set():
                return
            try:
                self._update(name, found[name])
            except StoreError:
                raise
            except Exception:  # one gateway's odd records must not take the others off the page
                log.exception("%s cannot be worked out", name)
                self._broken[name] = self._stamp(found[name])

    def _update(self, name: str, pulse: Heartbeat) -> None:
        if self._is_current(name, pulse):
            return
        stamp, now_s = self._stamp(pulse), self.clock()
        gateway = stored_gateway(self.store, self._plants, name, now_s)
        with self.store.reading() as db:
            standing = standing_of(logbook(db, gateway.known), gateway.site)
        reader, year = dataclasses.replace(gateway, read=[]), YearView(0)
        if gateway.span_s:
            year = self.year(reader, pulse.revision, year_of(gateway.span_s[1] - 1, gateway.plant.zone))
        episodes = stored_episodes(reader, self._alarms.limits_of(name), now_s)
        self._glances[name] = GatewaySummary(
            gateway,
            stamp,
            lasting=[
                episode for episode in episodes if episode.end_s is None and episode.state != "suppressed"
            ],
            qal3={channel: own for channel, own in standing.channels.items() if own.checks},
            fault=year.fault,
            days=year.days.periods[-_RECENT_DAYS:] if year.days else [],
            month=year.months.periods[-1] if year.months and year.months.periods else None,
            year=year.months.years[-1] if year.months and year.months.years else None,
        )

    def _row(self, name: str, pulse: Heartbeat) -> OverviewRow:
        alarms = []
        if glance := self._glances.get(name):
            limits = self._alarms.limits_of(name)
            alarms = [*silence(glance.gateway, pulse.offline_since_s, limits, self.clock()), *glance.lasting]
        return OverviewRow(name, pulse, glance, self._is_current(name, pulse), alarms)
