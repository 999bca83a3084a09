"""Collects frames into averaging periods, and seals each period exactly once.

Each frame is stored and added to the open period. The first frame of a later period seals the open one: its
record is signed and its frames become a raw block. Periods that passed without any frame get empty records. A
very long gap is skipped at first, because it is more likely to come from a wrong clock.

The recorder keeps these states in the store: "lead" (see `lead_frames`), "skipped" (the long gaps that may
still need empty records), and "fill_from_ms" (the time before which gaps are not filled).
"""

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

_EMPTY_PERIODS_PER_BATCH = 100  # in one transaction, so that sampling continues in between
_MAX_GAP_PERIODS = 100_000
_SMALL_STEP_MS = 120_000  # a time up to this far before the open period does not seal it


def lead_frames(store: Store, start_ms: int) -> list[Frame]:
    """Return the lead frames of the period that begins at `start_ms`.

    These are frames from before the period. The first totaliser readings in the period are compared with
    them.
    """
    lead = store.state("lead")
    if not lead or lead["for_ms"] > start_ms or lead["journal"] != store.journals()[-1].id:
        return []
    frames = lead.get("frames", [lead])  # version 1 of the averaging rules kept a single frame
    return [Frame(frame["time_ms"], frame["config"], base64.b64decode(frame["data"])) for frame in frames]


class Recorder:
    """Holds the open period, and writes frames and sealed periods to the journal.

    After any error the recorder is discarded, and a new one continues from the contents of the store.
    """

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
        self._settings_in_force = self.store.settings(self.store.state("settings"))

    @property
    def last_ms(self) -> int | None:
        """The latest time that has been recorded, or None if nothing has been recorded."""
        if self.period:
            return self.period.last_ms
        return next((row.end_ms for row in self.store.latest("hourly", 1)), None)

    def is_free(self, time_ms: int) -> bool:
        """Return whether this time lies outside every sealed period."""
        row = self.store.period_at_or_before(time_ms)
        return row is None or (row.end_ms or 0) <= time_ms

    def resume(self) -> None:
        """Recalculate the open period from its frames, after a restart or a new calibration function."""
        frames = self.store.open_frames()
        if frames and not self.is_free(frames[0].time_ms):  # a salvage brought back frames of a sealed period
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
        """Return whether a sample at this time seals the open period."""
        if self.period is None:
            return False
        went_back = time_ms < self.period.start_ms - _SMALL_STEP_MS and self.is_free(time_ms)
        return time_ms >= self.period.end_ms or went_back

    def empty_ms_before(self, time_ms: int) -> int:
        """Return the total length of the empty periods between the last frame and a sample at this time."""
        ends_ms = []
        if self.period and self.period.start_ms <= time_ms:
            ends_ms.append(self.period.end_ms)
        if last_sealed := self.store.period_at_or_before(time_ms):
            ends_ms.append(last_sealed.end_ms or 0)
        if not ends_ms:
            return 0
        from_ms: int = max(*ends_ms, self.store.state("fill_from_ms", 0))
        return max(time_ms - time_ms % self._settings_in_force.site.gateway.period_ms - from_ms, 0)

    def prepare(self, time_ms: int, settings: FrameSettings, synchronised: bool) -> bool:
        """Seal every period that has passed, and open the period for a frame at this time.

        Return False if there are more empty periods to seal; the caller must then call it again.
        """
        if self.period and self.closes_period(time_ms):
            self._seal(self.period, time_ms)
        if self.period is None and self.is_free(time_ms):
            if not self._fill_gap(time_ms, settings, synchronised):
                return False
            self.period = self._open(time_ms, settings)
        self.put_in_force(settings, time_ms)
        return True

    def put_in_force(self, settings: FrameSettings, time_ms: int) -> None:
        """Record the settings and their changes in the journal, unless they are in force already."""
        if settings.digest != self._settings_in_force.digest:
            with self.store.transaction():
                self.journal.put_in_force(
                    settings, time_ms, settings_changes(self._settings_in_force.site, settings.site)
                )
            self._settings_in_force = settings

    def add(self, frame: Frame, settings: FrameSettings) -> None:
        """Store a frame and add it to the open period, unless its time is already recorded.

        Call `prepare` first.
        """
        period = self.period
        if period and frame.time_ms >= period.start_ms and frame.time_ms > period.last_ms:
            self.journal.add_frame(frame)
            period.add_frame(frame, settings)

    def fill_skipped(self, now_ms: int) -> bool:
        """Seal one batch of empty periods in the skipped gaps. Call it once the clock is known to be right.

        Return True if nothing was left to do, and False if it should be called again.
        """
        gaps = self.store.state("skipped", [])  # each is [from_ms, to_ms]
        open_ms = self.period.start_ms if self.period else now_ms
        due_gap = next((gap for gap in gaps if gap[1] <= open_ms), None)
        if due_gap:
            with self.store.transaction():
                due_gap[0] = self._seal_empty(*due_gap)
                self.store.set_state("skipped", [gap for gap in gaps if gap[0] < gap[1]])
        return due_gap is None

    def _start_chain(self, settings: FrameSettings, time_ms: int, reason: str) -> None:
        """Begin a new journal with its own hash chain, and record the settings in it."""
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
        """Return a new period that contains this time and overlaps no sealed period."""
        period_ms = settings.site.gateway.period_ms
        start_ms = time_ms - time_ms % period_ms
        end_ms = min(start_ms + period_ms, self.store.next_period_start_ms(time_ms))
        if last_sealed := self.store.period_at_or_before(time_ms):
            start_ms = max(start_ms, last_sealed.end_ms or 0)  # differs only after a change of period_seconds
        period = PeriodAccumulator(start_ms, end_ms, settings, self._calibrations_at(start_ms), rules=RULES)
        for lead in lead_frames(self.store, start_ms):
            period.add_frame(lead, self.store.settings(lead.config))
        return period

    def _seal(self, period: PeriodAccumulator, now_ms: int) -> None:
        """Write the period's record and raw block, keep the next lead frames, and apply retention."""
        period_frames = [frame for frame in self.store.open_frames() if frame.time_ms < period.end_ms]
        frames = lead_frames(self.store, period.start_ms) + period_frames
        with self.store.transaction():
            self.journal.seal(period.start_ms, period.end_ms, self._record(period), encode_block(frames))
            self.journal.clear_frames()
            lead_ms = period.lead_ms()
            if lead_ms or self.store.state("lead"):
                lead = [frame._asdict() for frame in frames if frame.time_ms in lead_ms]
                state = None
                if lead:
                    state = {"for_ms": period.end_ms, "journal": self.journal.head.id, "frames": lead}
                self.store.set_state("lead", state)
            gateway = period.settings.site.gateway
            self.journal.apply_retention(
                now_ms, gateway.retention_days * 86_400_000, gateway.retention_mib * 2**20
            )
        self.period = None

    def _record(self, period: PeriodAccumulator) -> dict[str, Any]:
        """Return the period's record, with the alarms that the journal has now, even if sealing is late."""
        return period.record() | {"alarms": self.store.state("alarm_statement", [])}

    def _fill_gap(self, time_ms: int, settings: FrameSettings, synchronised: bool) -> bool:
        """Seal the empty periods before this time, or skip the gap if the clock is probably wrong.

        Return False if there are more empty periods to seal.
        """
        gateway = settings.site.gateway
        last_sealed = self.store.period_at_or_before(time_ms)
        if last_sealed is None:
            return True
        fill_from_ms = self.store.state("fill_from_ms", 0)
        from_ms = max(last_sealed.end_ms or 0, fill_from_ms - fill_from_ms % gateway.period_ms)
        to_ms = time_ms - time_ms % gateway.period_ms
        if from_ms >= to_ms:
            return True
        limit_ms = min(gateway.max_gap_days * 86_400_000, _MAX_GAP_PERIODS * gateway.period_ms)
        # A wrong real-time clock returns, at each start, to a later date that the journal has already left.
        is_same_wrong_date = (
            gateway.expect_time_sync and not synchronised and (self.last_ms or 0) < (last_sealed.end_ms or 0)
        )
        with self.store.transaction():
            if to_ms - from_ms <= limit_ms and not is_same_wrong_date:
                return self._seal_empty(from_ms, to_ms) >= to_ms
            # A wrong date is more likely than such a long outage. Filling the gap would seal future periods.
            span = {"from": iso_utc(from_ms / 1000), "to": iso_utc(to_ms / 1000)}
            self.journal.event(time_ms, "periods_skipped", span)
            began_trusted = b"clock_unsynced" not in last_sealed.payload or not gateway.expect_time_sync
            may_be_real = began_trusted or to_ms - from_ms <= limit_ms
            if may_be_real and parse_record(last_sealed.payload).envelope.journal == self.journal.head.id:
                self.store.set_state("skipped", [*self.store.state("skipped", [])[-9:], [from_ms, to_ms]])
        return True

    def _seal_empty(self, start_ms: int, to_ms: int) -> int:
        """Seal one batch of empty periods between these times, and return the time that was reached."""
        settings = self._settings_in_force
        block = encode_block([])
        period_ms = settings.site.gateway.period_ms
        for _ in range(_EMPTY_PERIODS_PER_BATCH):
            if start_ms >= to_ms:
                break
            sealed = self.store.period_at_or_before(start_ms)
            if sealed and (sealed.end_ms or 0) > start_ms:
                start_ms = sealed.end_ms or 0
                continue
            end_ms = min(
                start_ms - start_ms % period_ms + period_ms, to_ms, self.store.next_period_start_ms(start_ms)
            )
            empty_period = PeriodAccumulator(
                start_ms, end_ms, settings, self._calibrations_at(start_ms), rules=RULES
            )
            self.journal.seal(start_ms, end_ms, self._record(empty_period), block)
            start_ms = end_ms
        return start_ms
