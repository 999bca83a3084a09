"""Accumulates the samples of one averaging period, and builds its hourly record.

Each frame is evaluated when it arrives and added to running sums, which are kept separately for a running
and a stopped plant. Totalisers need more, because a wrong reading can be recognised only from later ones. At
a site with a totaliser the frames are therefore stored too. If screening finds suspect readings, the period
is averaged again in a second pass that knows them.
"""

import copy
import math
from array import array
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args

import msgspec

from buffer.frames import Flag, Frame, FrameSettings
from config.identity import meanings
from config.site import Permitted, SignalName
from config.times import iso_utc
from drivers.quality import FIRST_EXCLUDED, LABELS, Quality
from gateway.averaging.channel_sums import ChannelSums, add_sample
from gateway.averaging.derived import SuspectReadings, TotaliserReadings
from gateway.averaging.samples import RULES, Calibration, SampleEvaluator

_SIGNALS: tuple[str, ...] = get_args(SignalName)
RECORD_FLAGS = (
    *(str(flag.name).lower() for flag in Flag),
    *("maintenance_required", "settings_changed", "no_samples"),
    *_SIGNALS,
)
_DECLARED_SHUTDOWN = Flag.DECLARED_SHUTDOWN.value
_CAPPED = {Quality.CAPPED_LOW: "under_range", Quality.CAPPED_HIGH: "over_range"}
# The relative allowance for rounding: 3 × 0.1 must be within a limit of 0.3, and 0.28 × 25 samples must be 7.
_ROUNDING = 1e-12


def within(value: float, low: float | None, high: float | None) -> bool:
    """Return whether a value is within the limits, including the limits themselves. None means no limit."""
    slack = abs(value) * _ROUNDING
    return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def in_permitted(value: float | None, permitted: Permitted | None) -> bool | None:
    """Return whether a value is in its permitted range, or None if there is no value or no range."""
    if value is None or permitted is None:
        return None
    return within(value, permitted.min, permitted.max)


class Shortfall(NamedTuple):
    """Why a channel cannot have a valid mean."""

    lost: int  # the number of samples that are excluded or missing
    reasons: dict[int | None, int]  # how many of them have each quality; None is for the slots with no frame


class PeriodAccumulator:
    """Averages the frames of the period [start_ms, end_ms). A slot is a time at which a frame is due.

    Frames from before the period (the lead) only give a totaliser its previous reading. Any other frame that
    is outside the period or out of order raises ValueError.

    `calibrations` are keyed by channel identity. `already_scaled` means that the values are in the channels'
    units, as in a logged file. `rules` is the version of the averaging rules, and is 1 unless stated, as in
    a record.
    """

    def __init__(
        self,
        start_ms: int,
        end_ms: int,
        settings: FrameSettings,
        calibrations: Mapping[str, Calibration] | None = None,
        already_scaled: bool = False,
        rules: int = 1,
    ) -> None:
        if rules not in range(1, RULES + 1):
            raise ValueError(
                f"it was sealed by averaging rules {rules}; upgrade n2ogw, which knows 1 to {RULES}"
            )
        self.start_ms, self.end_ms = start_ms, end_ms
        self.calibrations = dict(calibrations or {})
        self.last_ms = -1  # the time of the latest frame in the period
        self._already_scaled = already_scaled
        self._rules = rules
        # For each channel, its sums while the plant ran and while it was stopped. See `_use_settings`.
        self._sums_by_key: dict[object, tuple[ChannelSums, ChannelSums]] = {}
        self._frame_count = 0
        self._stopped_count = 0  # of the frames in which the plant was stopped
        self._flag_bits = 0  # of all frames together
        self._earlier_slots = 0  # before the latest change of settings
        self._settings_changed = False
        self._frames_with_signal: Counter[str] = Counter()
        # For the totalisers: their readings under each version of the settings, a copy of this accumulator
        # from when the first totaliser appeared, and all the frames since then.
        self._totaliser_readings: list[dict[str, TotaliserReadings]] = []
        self._snapshot: PeriodAccumulator | None = None
        self._frames_since_snapshot: list[tuple[FrameSettings, int, Sequence[float], bytes, int]] = []
        self._suspect_readings: SuspectReadings | None = None  # set only in the second pass
        self._use_settings(settings, start_ms)

    def add_frame(self, frame: Frame, settings: FrameSettings) -> None:
        """Add a stored frame. `settings` are those under which it was taken."""
        if settings.digest != self.settings.digest:
            self._change_settings(settings, frame.time_ms)
        self.add(frame.time_ms, *settings.unpack(frame))

    def add(
        self, time_ms: int, raw_values: Sequence[float], raw_qualities: Sequence[int], flags: int
    ) -> None:
        """Add the unpacked values of one frame that was taken under the current settings."""
        if time_ms >= self.end_ms or (self._frame_count and time_ms <= self.last_ms):
            raise ValueError(f"a frame at {iso_utc(time_ms / 1000)} is outside its period or out of order")
        sample = self._evaluator.evaluate(time_ms, raw_values, raw_qualities, flags)
        if self._snapshot:
            self._frames_since_snapshot.append(
                (self.settings, time_ms, array("d", raw_values), bytes(raw_qualities), flags)
            )
        if time_ms < self.start_ms:
            return
        self.last_ms = time_ms
        self._frame_count += 1
        self._flag_bits |= flags
        if sample.stopped:
            self._stopped_count += 1
            add_sample(self._stopped_sums, sample)
        else:
            add_sample(self._running_sums, sample)
        if sample.signals:
            self._frames_with_signal.update(sample.signals)
        if flags & _DECLARED_SHUTDOWN:
            self._frames_with_signal["declared_shutdown"] += 1

    def suspect_readings(self) -> SuspectReadings:
        """Return the totaliser readings that do not plausibly follow the readings before them."""
        return self._screen_totalisers()[0]

    def lead_ms(self) -> set[int]:
        """Return the times of the frames that the next period's block needs as its lead."""
        return self._screen_totalisers()[1]

    def coverage_so_far(self) -> dict[str, float | None]:
        """Return each channel's share of the samples expected so far. It is None while none are expected."""
        expected = self._slots_until(self.last_ms + 1) - self._stopped_count if self._frame_count else 0
        names = self._evaluator.names
        if not expected:
            return dict.fromkeys(names)
        return {name: sums.count / expected for name, sums in zip(names, self._running_sums, strict=True)}

    @property
    def was_only_seen_stopped(self) -> bool:
        """Whether every frame shows a stopped plant. Only the slots with no frame then count as operating."""
        return self._frame_count == self._stopped_count

    def missing_so_far(self) -> int:
        """Return how many slots have passed without a frame."""
        if not self._frame_count:
            return 0
        return self._slots_until(self.last_ms + 1) - self._frame_count

    def shortfalls(self, is_over: bool = False) -> dict[str, Shortfall]:
        """Return the channels that cannot reach their coverage, even if every sample still to come is good.

        `is_over` means that the period has ended, so that no more samples will come.
        """
        if is_over:
            suspect_readings = self.suspect_readings()
            if suspect_readings:
                return self._second_pass(suspect_readings).shortfalls(is_over)
        slots = self._slots_until(self.end_ms)
        slots_passed = slots if is_over else self._slots_until(self.last_ms + 1)
        shortfalls = {}
        for name, sums in zip(self._evaluator.names, self._running_sums, strict=True):
            unusable = slots_passed - self._stopped_count - sums.count
            best_count = sums.count + slots - slots_passed
            if unusable and not self._is_valid(name, best_count, slots - self._stopped_count):
                reasons: dict[int | None, int] = {
                    quality: count for quality, count in sums.others.items() if quality >= FIRST_EXCLUDED
                }
                reasons[None] = slots_passed - self._frame_count
                shortfalls[name] = Shortfall(unusable, reasons)
        return shortfalls

    def record(self) -> dict[str, Any]:
        """Return the members of the hourly record, from `start` to `config`, in their signed order."""
        if suspect_readings := self.suspect_readings():
            return self._second_pass(suspect_readings).record()
        slots = self._slots_until(self.end_ms)
        expected = slots - self._stopped_count
        channels = {}
        for name, running, stopped in zip(
            self._evaluator.names, self._running_sums, self._stopped_sums, strict=True
        ):
            channels[name] = self._channel_members(name, running, expected)
            channels[name] |= self._members_added_by_rules_2(name, running, stopped)
        body = {
            "start": iso_utc(self.start_ms / 1000),
            "end": iso_utc(self.end_ms / 1000),
            "operating": expected / slots if slots else 1.0,
            "in_range": self._all_in_permitted_range(channels),
            "flags": self._flag_names(),
            "channels": channels,
        }
        if self._rules > 1:
            body["rules"] = self._rules
        if self._frames_with_signal:
            whole = max(slots, self._frame_count)
            body["shares"] = {name: count / whole for name, count in self._frames_with_signal.items()}
        if calibrations := self._evaluator.calibrations:
            body["calibrations"] = msgspec.json.decode(msgspec.json.encode(calibrations))
        return body | {"config": self.settings.digest}

    def _change_settings(self, settings: FrameSettings, time_ms: int) -> None:
        changed_ms = max(time_ms, self.start_ms) if self._frame_count else self.start_ms
        self._earlier_slots = self._slots_until(changed_ms)
        self._settings_changed = self._frame_count > 0
        self._use_settings(settings, changed_ms)

    def _use_settings(self, settings: FrameSettings, from_ms: int) -> None:
        """Evaluate the frames from `from_ms` on under these settings.

        A channel keeps its sums if its key is the same as before. Otherwise it starts again, and the earlier
        frames count as excluded for it.
        """
        self.settings = settings
        self._settings_from_ms = from_ms
        site = settings.site
        self._evaluator = SampleEvaluator(
            site, self.calibrations, self._already_scaled, self._rules, self._suspect_readings or {}
        )
        pairs = [
            self._sums_by_key.setdefault(key, (ChannelSums(), ChannelSums())) for key in self._channel_keys()
        ]
        self._running_sums = [running for running, _ in pairs]
        self._stopped_sums = [stopped for _, stopped in pairs]
        for sums in self._running_sums:
            excluded = sum(count for quality, count in sums.others.items() if quality >= FIRST_EXCLUDED)
            if unseen := self._frame_count - self._stopped_count - sums.count - excluded:
                sums.others[Quality.SETTINGS_CHANGED] += unseen
        is_first_pass = self._suspect_readings is None
        if self._rules > 1 and is_first_pass:
            if not self._snapshot and site.has_totaliser:
                self._snapshot = self._copy()
            self._totaliser_readings.append(self._evaluator.collect_totals())

    def _channel_keys(self) -> list[tuple[str, str, str | None]]:
        """Return for each channel the key that must stay equal for its sums to survive new settings."""
        site, evaluator = self.settings.site, self._evaluator
        if self._rules == 1:
            return [(name, evaluator.units[name], evaluator.bases[name]) for name in evaluator.names]
        meaning = meanings(site)
        return [
            (site.id_of(name), _sorted_json(meaning[name]), evaluator.bases[name]) for name in evaluator.names
        ]

    def _copy(self) -> "PeriodAccumulator":
        """Return a copy that has its own sums and no totaliser readings."""
        duplicate = copy.copy(self)
        duplicate._sums_by_key = copy.deepcopy(self._sums_by_key)
        duplicate._frames_with_signal = self._frames_with_signal.copy()
        duplicate._totaliser_readings = []
        return duplicate

    def _screen_totalisers(self) -> tuple[SuspectReadings, set[int]]:
        """Return the suspect readings of all totalisers, and the times of the next block's lead frames."""
        suspect_readings: dict[str, dict[int, Quality]] = {}
        lead_ms: set[int] = set()
        for readings_by_name in self._totaliser_readings:
            lead_ms = set()  # only the frames under the last settings can serve as a lead
            for name, readings in readings_by_name.items():
                from gateway.averaging.totalisers import screen_readings

                screening = screen_readings(*readings, self.start_ms)
                lead_ms |= screening.lead_ms
                if screening.doubts:
                    suspect_readings.setdefault(name, {}).update(screening.doubts)
        return suspect_readings, lead_ms

    def _second_pass(self, suspect_readings: SuspectReadings) -> "PeriodAccumulator":
        """Average the stored frames again with the suspect readings marked, and return the accumulator."""
        second = (self._snapshot or self)._copy()
        second._suspect_readings = suspect_readings
        second._use_settings(second.settings, second._settings_from_ms)
        for settings, time_ms, values, qualities, flags in self._frames_since_snapshot:
            if settings.digest != second.settings.digest:
                second._change_settings(settings, time_ms)
            second.add(time_ms, values, qualities, flags)
        return second

    def _slots_until(self, until_ms: int) -> int:
        """Return the number of slots from the period's start to just before `until_ms`."""
        sample_ms = self.settings.site.gateway.sample_ms
        return self._earlier_slots + (until_ms - 1) // sample_ms - (self._settings_from_ms - 1) // sample_ms

    def _flag_names(self) -> list[str]:
        names = [str(flag.name).lower() for flag in Flag if flag & self._flag_bits]
        if any(sums.others[Quality.MAINTENANCE_REQUIRED] for sums in self._running_sums):
            names.append("maintenance_required")
        if self._settings_changed:
            names.append("settings_changed")
        if not self._frame_count:
            names.append("no_samples")
        return names + [name for name in _SIGNALS if name in self._frames_with_signal]

    def _all_in_permitted_range(self, channels: dict[str, dict[str, Any]]) -> bool | None:
        """Return whether every channel that has a permitted range is within it. None means unknown."""
        all_channels = self.settings.site.all_channels
        results = [channels[name]["in_range"] for name, channel in all_channels.items() if channel.permitted]
        if False in results:
            return False
        if None in results or not results:
            return None
        return True

    def _is_valid(self, name: str, count: int, expected: int) -> bool:
        """Return whether `count` of `expected` samples reach the channel's minimum coverage."""
        return count > 0 and count >= self.settings.site.min_coverage_of(name) * expected * (1 - _ROUNDING)

    def _channel_members(self, name: str, sums: ChannelSums, expected: int) -> dict[str, Any]:
        """Return the members of one channel that records have under every version of the rules."""
        site = self.settings.site
        count = sums.count
        valid = self._is_valid(name, count, expected)
        mean = minimum = maximum = standard_deviation = None
        if count:
            mean, minimum, maximum = sums.mean, sums.low, sums.high
        if count > 1:
            standard_deviation = math.sqrt(sums.squares / (count - 1))
        valid_mean = mean if valid else None
        excluded = {
            LABELS.get(quality, "unknown"): sample_count
            for quality, sample_count in sorted(sums.others.items())
            if quality >= FIRST_EXCLUDED
        }
        if missing := expected - count - sum(excluded.values()):
            excluded["missing"] = excluded.get("missing", 0) + missing
        permitted = (site.channel.get(name) or site.derived[name]).permitted
        members: dict[str, Any] = {
            "unit": self._evaluator.units[name],
            "mean": mean,
            "min": minimum,
            "max": maximum,
            "sd": standard_deviation,
            "count": count,
            "expected": expected,
            "valid": valid,
            "in_range": in_permitted(valid_mean, permitted),
            "excluded": excluded,
        }
        if basis := self._evaluator.bases[name]:
            members["basis"] = basis
        capped = {label: sums.others[quality] for quality, label in _CAPPED.items() if sums.others[quality]}
        if capped:
            members["capped"] = capped
        if name in self._evaluator.calibrated_names:
            members |= self._calibration_members(name, sums, valid)
        return members

    def _calibration_members(self, name: str, sums: ChannelSums, valid: bool) -> dict[str, Any]:
        """Return the calibrated mean, and whether it is in the valid range of the channel's own function."""
        mean = sums.calibrated_mean()
        members: dict[str, Any] = {"calibrated_mean": mean}
        if function := self._evaluator.calibrations.get(name):
            members["in_calibration_range"] = None
            if valid and mean is not None:
                members["in_calibration_range"] = within(mean, *function.valid_range)
        return members

    def _members_added_by_rules_2(
        self, name: str, running: ChannelSums, stopped: ChannelSums
    ) -> dict[str, Any]:
        """Return a channel's lower bound, identity, high-range mean, and mean while the plant stopped."""
        if self._rules == 1:
            return {}
        members = running.lower_bound_members()
        identity = self.settings.site.id_of(name)
        if identity != name:
            members["id"] = identity
        if running.high_count:
            members["high_range"] = {
                "count": running.high_count,
                "mean": running.high_sum / running.high_count,
            }
        if stopped.count or stopped.bounded:
            stopped_mean = stopped.mean if stopped.count else None
            members["stopped"] = {
                "mean": stopped_mean,
                "count": stopped.count,
            } | stopped.lower_bound_members()
            if name in self._evaluator.calibrated_names:
                members["stopped"]["calibrated_mean"] = stopped.calibrated_mean()
        return members


def _sorted_json(value: object) -> str:
    return msgspec.json.encode(value, order="sorted").decode()
