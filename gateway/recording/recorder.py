"""Puts frames into periods and seals each period exactly once."""

import base64
from collections.abc import Callable, Mapping
from typing import Any

from buffer.blocks import encode_block
from buffer.frames import Frame, FrameSettings
from buffer.journal import Journal
from buffer.records import parse_record
from buffer.store import DamageError, Store
from config.changes import settings_changes
from config.times import iso_utc
from gateway.averaging.period import PeriodAccumulator
from gateway.averaging.samples import RULES, Calibration

_FILL_BATCH = 100  # empty periods in one transaction, so that sampling goes on meanwhile
_MAX_GAP_PERIODS = 100_000
_SMALL_STEP_MS = 120_000


def lead_frames(store: Store, start_ms: int) -> list[Frame]:
    """The frames from before the open period by which its totalisers are judged."""
    lead = store.state("lead")
    if not lead or lead["for_ms"] > start_ms or lead["journal"] != store.journals()[-1].id:
        return []
    frames = lead.get("frames", [lead])  # rules 1 kept a single frame
    return [Frame(frame["time_ms"], frame["config"], base64.b64decode(frame["data"])) for frame in frames]


class Recorder:
    """After any error it is thrown away, and a new one takes up what the store holds."""

    def __init__(
        self,
        journal: Journal,
        settings: FrameSettings,
        time_ms: int,
        calibrations_at: Callable[[int], Mapping[str, Calibration]],
    ) -> None:
        self.journal = journal
        self.store = journal.store
        self.period: PeriodAccumulator | None = None
        self._calibrations_at = calibrations_at
        if reason := journal.reason_for_new_chain(settings.site.gateway.id):
            self._start_chain(settings, time_ms, reason)
        self._in_force = self.store.settings(self.store.state("settings"))

    @property
    def last_ms(self) -> int | None:
        """The latest time that has been recorded."""
        if self.period:
            return self.period.last_ms
        return next((row.end_ms for row in self.store.latest("hourly", 1)), None)

    def is_free(self, time_ms: int) -> bool:
        """Whether a sample at this time would find its period unsealed."""
        row = self.store.period_at_or_before(time_ms)
        return row is None or (row.end_ms or 0) <= time_ms

    def resume(self) -> None:
        """Works the open period out from its stored frames: after a restart, or a new calibration."""
        frames = self.store.open_frames()
        if frames and not self.is_free(frames[0].time_ms):  # salvage found pages from before the seal
            self.store.query("DELETE FROM frames WHERE time_ms < ?", self.last_ms)
            frames = [frame for frame in frames if self.is_free(frame.time_ms)]
        self.period = None
        try:
            for frame in frames:
                settings = self.store.settings(frame.config)
                self.period = self.period or self._open(frame.time_ms, settings)
                if frame.time_ms < self.period.end_ms:
                    self.period.add_frame(frame, settings)
        except ValueError as error:
            raise DamageError(f"{self.store.path.name} is damaged: {error}") from None

    def closes_period(self, time_ms: int) -> bool:
        """Whether a sample at this time seals the open period."""
        if self.period is None:
            return False
        went_back = time_ms < self.period.start_ms - _SMALL_STEP_MS and self.is_free(time_ms)
        return time_ms >= self.period.end_ms or went_back

    def empty_ms_before(self, time_ms: int) -> int:
        """Return the length of the periods without a frame that a sample at this time would leave behind."""
        ends_ms = [self.period.end_ms] if self.period and self.period.start_ms <= time_ms else []
        if earlier := self.store.period_at_or_before(time_ms):
            ends_ms.append(earlier.end_ms or 0)
        if not ends_ms:
            return 0
        from_ms: int = max(*ends_ms, self.store.state("fill_from_ms", 0))
        return max(time_ms - time_ms % self._in_force.site.gateway.period_ms - from_ms, 0)

    def prepare(self, time_ms: int, settings: FrameSettings, synchronised: bool) -> bool:
        """Closes every period that has passed. False while there are more to close."""
        if self.period and self.closes_period(time_ms):
            self._seal(self.period, time_ms)
        if self.period is None and self.is_free(time_ms):
            if not self._fill_gap(time_ms, settings, synchronised):
                return False
            self.period = self._open(time_ms, settings)
        self.put_in_force(settings, time_ms)
        return True

    def put_in_force(self, settings: FrameSettings, time_ms: int) -> None:
        if settings.digest != self._in_force.digest:
            with self.store.transaction():
                self.journal.put_in_force(
                    settings, time_ms, settings_changes(self._in_force.site, settings.site)
                )
            self._in_force = settings

    def add(self, frame: Frame, settings: FrameSettings) -> None:
        """Follows `prepare`. A time that has been recorded is never recorded again."""
        period = self.period
        if period and frame.time_ms >= period.start_ms and frame.time_ms > period.last_ms:
            self.journal.add_frame(frame)
            period.add_frame(frame, settings)

    def fill_skipped(self, now_ms: int) -> bool:
        """Gives their records to long gaps, now that the clock is believed. False while there are more."""
        gaps = self.store.state("skipped", [])
        open_ms = self.period.start_ms if self.period else now_ms
        due = next((gap for gap in gaps if gap[1] <= open_ms), None)
        if due:
            with self.store.transaction():
                due[0] = self._seal_empty(*due)
                self.store.set_state("skipped", [gap for gap in gaps if gap[0] < gap[1]])
        return due is None

    def _start_chain(self, settings: FrameSettings, time_ms: int, reason: str) -> None:
        open_digests = dict.fromkeys(frame.config for frame in self.store.open_frames())
        with self.store.transaction():
            self.journal.start_chain(settings.site.gateway.id, time_ms, reason)
            # Each journal must hold the settings of every frame that it will seal.
            for digest in open_digests:
                if digest != settings.digest:
                    self.journal.put_in_force(self.store.settings(digest), time_ms)
            self.journal.put_in_force(settings, time_ms)
            if self.store.state("restored"):
                # The hours since the backup have their records in the old journal, at central.
                self.store.set_state("fill_from_ms", time_ms)
                self.store.set_state("restored", False)

    def _open(self, time_ms: int, settings: FrameSettings) -> PeriodAccumulator:
        period_ms = settings.site.gateway.period_ms
        start_ms = time_ms - time_ms % period_ms
        end_ms = min(start_ms + period_ms, self.store.next_period_start_ms(time_ms))
        if earlier := self.store.period_at_or_before(time_ms):
            start_ms = max(start_ms, earlier.end_ms or 0)  # differs only after a change of period_seconds
        period = PeriodAccumulator(start_ms, end_ms, settings, self._calibrations_at(start_ms), rules=RULES)
        for lead in lead_frames(self.store, start_ms):
            period.add_frame(lead, self.store.settings(lead.config))
        return period

    def _seal(self, period: PeriodAccumulator, now_ms: int) -> None:
        own = [frame for frame in self.store.open_frames() if frame.time_ms < period.end_ms]
        frames, site = lead_frames(self.store, period.start_ms) + own, period.settings.site
        with self.store.transaction():
            self.journal.seal(period.start_ms, period.end_ms, self._record(period), encode_block(frames))
            self.journal.clear_frames()
            if (lead_ms := period.lead_ms()) or self.store.state("lead"):
                lead = [frame._asdict() for frame in frames if frame.time_ms in lead_ms]
                state = {"for_ms": period.end_ms, "journal": self.journal.head.id, "frames": lead}
                self.store.set_state("lead", state if lead else None)
            keep = site.gateway
            self.journal.apply_retention(now_ms, keep.retention_days * 86_400_000, keep.retention_mib * 2**20)
        self.period = None

    def _record(self, period: PeriodAccumulator) -> dict[str, Any]:
        """The alarms are those that the journal has reached at this point, also when sealing comes late."""
        return period.record() | {"alarms": self.store.state("alarm_statement", [])}

    def _fill_gap(self, time_ms: int, settings: FrameSettings, synchronised: bool) -> bool:
        gateway = settings.site.gateway
        earlier = self.store.period_at_or_before(time_ms)
        if earlier is None:
            return True
        fill_from_ms = self.store.state("fill_from_ms", 0)
        from_ms = max(earlier.end_ms or 0, fill_from_ms - fill_from_ms % gateway.period_ms)
        to_ms = time_ms - time_ms % gateway.period_ms
        if from_ms >= to_ms:
            return True
        limit_ms = min(gateway.max_gap_days * 86_400_000, _MAX_GAP_PERIODS * gateway.period_ms)
        # Back near a date that the journal has since left, as a wrong real-time clock is at each start.
        is_relapse = (
            gateway.expect_time_sync and not synchronised and (self.last_ms or 0) < (earlier.end_ms or 0)
        )
        with self.store.transaction():
            if to_ms - from_ms <= limit_ms and not is_relapse:
                return self._seal_empty(from_ms, to_ms) >= to_ms
            # More likely a wild date than so long a rest. Filling it now would use up periods still to come.
            span = {"from": iso_utc(from_ms / 1000), "to": iso_utc(to_ms / 1000)}
            self.journal.event(time_ms, "periods_skipped", span)
            began_trusted = b"clock_unsynced" not in earlier.payload or not gateway.expect_time_sync
            may_be_real = began_trusted or to_ms - from_ms <= limit_ms
            if may_be_real and parse_record(earlier.payload).envelope.journal == self.journal.head.id:
                self.store.set_state("skipped", [*self.store.state("skipped", [])[-9:], [from_ms, to_ms]])
        return True

    def _seal_empty(self, start_ms: int, to_ms: int) -> int:
        """Returns how far it got."""
        settings, block = self._in_force, encode_block([])
        period_ms = settings.site.gateway.period_ms
        for _ in range(_FILL_BATCH):
            if start_ms >= to_ms:
                break
            sealed = self.store.period_at_or_before(start_ms)
            if sealed and (sealed.end_ms or 0) > start_ms:
                start_ms = sealed.end_ms or 0
                continue
            end_ms = min(
                start_ms - start_ms % period_ms + period_ms, to_ms, self.store.next_period_start_ms(start_ms)
            )
            empty = PeriodAccumulator(
                start_ms, end_ms, settings, self._calibrations_at(start_ms), rules=RULES
            )
            self.journal.seal(start_ms, end_ms, self._record(empty), block)
            start_ms = end_ms
        return start_ms
