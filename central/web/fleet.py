"""A cache of every gateway's results, for the pages and for `/metrics`.

Calculating a year is slow, so each result is kept with a "stamp": a value that changes whenever the gateway's
data do. A background thread compares the stamps and recalculates the gateways that changed.
"""

import contextlib
import dataclasses
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from central.alarms.episodes import Episode, silence_episodes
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
from central.web.morning import YearOutlook, year_outlook
from central.web.years import YearView, calculate_year_view
from config.errors import InputError
from config.times import epoch_seconds
from gateway.validation.qa_state import ChannelQaState, qa_state_of

log = logging.getLogger(__name__)
_REFRESH_INTERVAL_S = 15
_MAX_CACHED_YEARS = 128  # about 1 MB each
_MAX_UPDATES_IN_REQUEST = 3  # if more gateways have changed, they are left to the background thread
_RECENT_DAYS = 30
_OVERDUE_AFTER_S = 2 * HOUR_S  # a record is sent at the end of its hour


@dataclass(frozen=True)
class GatewaySummary:
    """One gateway's cached results. `day`, `month` and `year` are the periods that contain its last hour."""

    gateway: StoredGateway
    stamp: object  # identifies the data from which this was calculated
    lasting: list[Episode]  # the alarms that are still active
    qal3: dict[str, ChannelQaState]  # for the channels that have had a check
    fault: str | None  # why there are no totals
    days: list[PeriodTotals]  # the most recent days of the year
    month: PeriodTotals | None
    year: PeriodTotals | None

    @property
    def day(self) -> PeriodTotals | None:
        return _last(self.days)


@dataclass(frozen=True)
class OverviewRow:
    """One gateway's row in the overview: its connection, its cached results and its active alarms."""

    name: str
    pulse: Heartbeat  # the connection state
    glance: GatewaySummary | None  # the cached results; None until they have been calculated
    is_current: bool  # the cached results include everything in the store
    alarms: list[Episode]
    now_s: float = 0.0

    @property
    def is_silent(self) -> bool:
        return any(alarm.kind == "silent" for alarm in self.alarms)

    @property
    def is_stale(self) -> bool:
        """Whether records are overdue, so that nothing is known of the present. A silent alarm can be switched off."""
        return self.is_silent or self._overdue_since_s is not None

    @property
    def _overdue_since_s(self) -> float | None:
        if not self.glance or not self.glance.gateway.span_s:
            return None
        present_s = self.glance.gateway.present_s
        return present_s if self.now_s - present_s > _OVERDUE_AFTER_S else None

    @property
    def month_to_now(self) -> PeriodTotals | None:
        """The last month with a record, in which the hours since that record count as missing."""
        month, since_s = self.glance and self.glance.month, self._overdue_since_s
        if not month or since_s is None:
            return month or None
        overdue_hours = max(int((self.now_s - since_s) // HOUR_S), 0)
        recorded_hours = month.operating_hours + month.unaccounted_hours
        recorded_share = recorded_hours / (recorded_hours + overdue_hours)
        availability = {name: (share or 0) * recorded_share for name, share in month.availability.items()}
        return replace(
            month, availability=availability, unaccounted_hours=month.unaccounted_hours + overdue_hours
        )


def period_contains(period: PeriodTotals | None, seconds: float) -> bool:
    """Return whether a period contains a time in UTC seconds. False if there is no period."""
    return period is not None and epoch_seconds(period.start) <= seconds < epoch_seconds(period.end)


def _last(periods: list[PeriodTotals]) -> PeriodTotals | None:
    return periods[-1] if periods else None


class Fleet:
    """The cached results of all gateways in a store. It is shared by the server's threads."""

    def __init__(
        self,
        store: CentralStore,
        plants: PlantFiles,
        alarms: AlarmSettings,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.store = store
        self.clock = clock
        self._plants = plants
        self._alarm_settings = alarms
        self.is_warm = threading.Event()  # set after the background thread's first pass
        self._summaries: dict[str, GatewaySummary] = {}
        self._failed_stamps: dict[str, object] = {}  # a failed update is retried when the stamp changes
        # (gateway, year) -> (stamp, results), with the least recently used first.
        self._years: OrderedDict[tuple[str, int], tuple[object, YearView]] = OrderedDict()
        self._outlooks: dict[
            str, tuple[YearView, YearOutlook | None]
        ] = {}  # by gateway, with the year it is of
        self._years_lock = threading.Lock()
        self._update_lock = threading.Lock()

    def rows(self) -> list[OverviewRow]:
        """Return a row for every gateway. If many have changed, some rows may be out of date."""
        by_gateway = heartbeats(self.store, self._plants)
        if len(self._out_of_date(by_gateway)) <= _MAX_UPDATES_IN_REQUEST and self._update_lock.acquire(
            timeout=2
        ):
            try:
                self._update_all(by_gateway)
            finally:
                self._update_lock.release()
        return [self._row(name, heartbeat) for name, heartbeat in by_gateway.items()]

    def row(self, name: str) -> OverviewRow | None:
        """Return a gateway's row, up to date however long that takes. None if there is no such gateway."""
        if (heartbeat := heartbeats(self.store, self._plants).get(name)) is None:
            return None
        self._update(name, heartbeat)
        return self._row(name, heartbeat)

    def keep_up_to_date(self, stop: threading.Event) -> None:
        """Keep the cache up to date until `stop` is set. This runs in the background thread."""
        while not stop.is_set():
            try:
                with self._update_lock:
                    self._update_all(heartbeats(self.store, self._plants), stop)
            except StoreError as error:
                log.warning("%s", error)
            except Exception:  # without this thread, a large store's results would never be updated
                log.exception("the results cannot be updated from the store")
            self.is_warm.set()
            stop.wait(_REFRESH_INTERVAL_S)

    def year(self, gateway: StoredGateway, revision: object, number: int) -> YearView:
        """Return a gateway's results for one calendar year. See `years`."""
        return self.years(gateway, revision, [number])[0]

    def years(self, gateway: StoredGateway, revision: object, numbers: list[int]) -> list[YearView]:
        """Return a gateway's results for these calendar years. `revision` is from its `Heartbeat`.

        A new record may change what the cross-checks find in earlier years, so it invalidates every year.
        """
        progress = [(state.have, state.raw_have, state.last_seq) for state in gateway.known.journals.values()]
        stamp = revision, progress, gateway.plant
        views = {}
        for number in numbers:
            cached_stamp, cached_view = self._years.get((gateway.name, number), (None, None))
            if cached_view and cached_stamp == stamp:
                views[number] = cached_view
        missing = [number for number in numbers if number not in views]
        if len(missing) > 1:
            # Assess the history once, for all these years together.
            gateway = dataclasses.replace(gateway, read=[])
            starts_s, ends_s = zip(*map(gateway.span_needed_for_year, missing), strict=True)
            with contextlib.suppress(InputError):  # each year then reports its own error
                gateway.assessment(min(starts_s), max(ends_s))
        views |= {number: calculate_year_view(gateway, number) for number in missing}
        with self._years_lock:
            for number, view in views.items():
                self._years[gateway.name, number] = stamp, view
                self._years.move_to_end((gateway.name, number))
            while len(self._years) > _MAX_CACHED_YEARS:
                self._years.popitem(last=False)
        return [views[number] for number in numbers]

    def outlook(self, gateway: StoredGateway, year: YearView) -> YearOutlook | None:
        """Return the outlook of a gateway's calculated year. It is kept for as long as that result is."""
        cached_year, outlook = self._outlooks.get(gateway.name, (None, None))
        if cached_year is not year:
            outlook = year_outlook(gateway, year)
            self._outlooks[gateway.name] = year, outlook
        return outlook

    def alarm_limit_mg_nm3(self, name: str) -> float | None:
        """Return the N2O concentration above which a gateway raises an alarm; None if none is set."""
        return self._alarm_settings.limits_of(name).n2o_above_mg_nm3

    def _stamp(self, heartbeat: Heartbeat) -> object:
        # The stamp also changes every six hours, because a silent gateway's outage grows without any record.
        return heartbeat.stamp, self.clock() // (6 * HOUR_S)

    def _is_current(self, name: str, heartbeat: Heartbeat) -> bool:
        return name in self._summaries and self._summaries[name].stamp == self._stamp(heartbeat)

    def _out_of_date(self, by_gateway: dict[str, Heartbeat]) -> list[str]:
        """Return the gateways that need an update, except those that failed with the same data."""
        changed = [name for name, heartbeat in by_gateway.items() if not self._is_current(name, heartbeat)]
        return [name for name in changed if self._failed_stamps.get(name) != self._stamp(by_gateway[name])]

    def _update_all(self, by_gateway: dict[str, Heartbeat], stop: threading.Event | None = None) -> None:
        for name in self._out_of_date(by_gateway):
            if stop and stop.is_set():
                return
            try:
                self._update(name, by_gateway[name])
            except StoreError:
                raise
            except Exception:  # one gateway's bad records must not remove the others from the page
                log.exception("the results of %s cannot be calculated", name)
                self._failed_stamps[name] = self._stamp(by_gateway[name])

    def _update(self, name: str, heartbeat: Heartbeat) -> None:
        """Recalculate a gateway's summary, unless it is up to date."""
        if self._is_current(name, heartbeat):
            return
        stamp = self._stamp(heartbeat)
        now_s = self.clock()
        gateway = stored_gateway(self.store, self._plants, name, now_s)
        with self.store.reading() as db:
            qa_state = qa_state_of(logbook(db, gateway.known), gateway.site)
        caching_gateway = dataclasses.replace(gateway, read=[])  # the year and the alarms share an assessment
        year = YearView(0)
        if gateway.span_s:
            last_year = year_of(gateway.span_s[1] - 1, gateway.plant.zone)
            year = self.year(caching_gateway, heartbeat.revision, last_year)
            self.outlook(caching_gateway, year)  # while the assessment is at hand
        episodes = stored_episodes(caching_gateway, self._alarm_settings.limits_of(name), now_s)
        days = year.days.periods if year.days else []
        months, years = [], []
        if year.months:
            months, years = year.months.periods, year.months.years
        self._summaries[name] = GatewaySummary(
            gateway,
            stamp,
            lasting=[
                episode for episode in episodes if episode.end_s is None and episode.state != "suppressed"
            ],
            qal3={channel: state for channel, state in qa_state.channels.items() if state.checks},
            fault=year.fault,
            days=days[-_RECENT_DAYS:],
            month=_last(months),
            year=_last(years),
        )

    def _row(self, name: str, heartbeat: Heartbeat) -> OverviewRow:
        alarms = []
        if summary := self._summaries.get(name):
            limits = self._alarm_settings.limits_of(name)
            alarms = [
                *silence_episodes(summary.gateway, heartbeat.offline_since_s, limits, self.clock()),
                *summary.lasting,
            ]
        return OverviewRow(name, heartbeat, summary, self._is_current(name, heartbeat), alarms, self.clock())
