"""One period's accumulator, and the hourly record that it gives."""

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
from gateway.averaging.derived import Doubts, TotaliserReadings
from gateway.averaging.samples import RULES, Calibration, SampleEvaluator

_SIGNALS: tuple[str, ...] = get_args(SignalName)
RECORD_FLAGS = (
    *(str(flag.name).lower() for flag in Flag),
    *("maintenance_required", "settings_changed", "no_samples"),
    *_SIGNALS,
)
_DECLARED_SHUTDOWN = Flag.DECLARED_SHUTDOWN.value
_CAPPED = {Quality.CAPPED_LOW: "under_range", Quality.CAPPED_HIGH: "over_range"}
_ROUNDING = 1e-12  # 3 × 0.1 is on the bound 0.3, and 0.28 × 25 samples are 7


def within(value: float, low: float | None, high: float | None) -> bool:
    """Bounds are inside."""
    slack = abs(value) * _ROUNDING
    return (low is None or value >= low - slack) and (high is None or value <= high + slack)


def in_permitted(value: float | None, permitted: Permitted | None) -> bool | None:
    return None if value is None or permitted is None else within(value, permitted.min, permitted.max)


class Shortfall(NamedTuple):
    """Why a channel cannot have a valid mean."""

    lost: int  # samples
    reasons: dict[int | None, int]  # how many of them have each quality; None where the gateway took none


class PeriodAccumulator:
    """Owns `[start_ms, end_ms)`. Earlier frames only prime a totaliser; others out of order are an error.

    `calibrations` go by a channel's identity. As in a record, `rules` are the first unless stated.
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
        self.last_ms = -1
        self._already_scaled, self._rules = already_scaled, rules
        self._doubts: Doubts | None = None  # set for the second pass, which follows a totaliser's jump
        self._tallies: dict[object, tuple[ChannelSums, ChannelSums]] = {}
        self._frames = self._stopped = self._flags = self._earlier_slots = 0
        self._settings_changed = False
        self._shares: Counter[str] = Counter()
        self._rows: list[tuple[FrameSettings, int, Sequence[float], bytes, int]] = []
        self._totals: list[dict[str, TotaliserReadings]] = []  # for each run of frames with the same settings
        self._before_rows: PeriodAccumulator | None = (
            None  # this period as it stood when a totaliser first appeared
        )
        self._use(settings, start_ms)

    def add_frame(self, frame: Frame, settings: FrameSettings) -> None:
        if settings.digest != self.settings.digest:
            self._change(settings, frame.time_ms)
        self.add(frame.time_ms, *settings.unpack(frame))

    def add(
        self, time_ms: int, raw_values: Sequence[float], raw_qualities: Sequence[int], flags: int
    ) -> None:
        if time_ms >= self.end_ms or (self._frames and time_ms <= self.last_ms):
            raise ValueError(f"a frame at {iso_utc(time_ms / 1000)} is outside its period or out of order")
        sample = self._evaluator.evaluate(time_ms, raw_values, raw_qualities, flags)
        if self._before_rows:
            self._rows.append((self.settings, time_ms, array("d", raw_values), bytes(raw_qualities), flags))
        if time_ms < self.start_ms:
            return
        self.last_ms = time_ms
        self._frames += 1
        self._flags |= flags
        self._stopped += sample.stopped
        add_sample(self._while_stopped if sample.stopped else self._current, sample)
        if sample.signals:
            self._shares.update(sample.signals)
        if flags & _DECLARED_SHUTDOWN:
            self._shares["declared_shutdown"] += 1

    def doubts(self) -> Doubts:
        """The totaliser readings that do not follow on those before them."""
        return self._judge()[0]

    def lead_ms(self) -> set[int]:
        """The times of the frames with which the next period's block is to begin."""
        return self._judge()[1]

    def coverage_so_far(self) -> dict[str, float | None]:
        """None while nothing is expected."""
        expected = self._slots(self.last_ms + 1) - self._stopped if self._frames else 0
        names = self._evaluator.names
        return {
            n: t.count / expected if expected else None for n, t in zip(names, self._current, strict=True)
        }

    @property
    def was_only_seen_stopped(self) -> bool:
        """Whether all that counts as operating is the time in which the gateway took no samples."""
        return self._frames == self._stopped

    def missing_so_far(self) -> int:
        """Return how many slots have passed without a frame."""
        return self._slots(self.last_ms + 1) - self._frames if self._frames else 0

    def shortfalls(self, is_over: bool = False) -> dict[str, Shortfall]:
        """Return the channels that cannot reach their coverage, even if every sample still to come is good."""
        if is_over and (doubts := self.doubts()):
            return self._second_pass(doubts).shortfalls(is_over)
        slots = self._slots(self.end_ms)
        passed = slots if is_over else self._slots(self.last_ms + 1)
        found = {}
        for name, tally in zip(self._evaluator.names, self._current, strict=True):
            lost = passed - self._stopped - tally.count
            if lost and not self._is_valid(name, tally.count + slots - passed, slots - self._stopped):
                reasons: dict[int | None, int] = {
                    q: n for q, n in tally.others.items() if q >= FIRST_EXCLUDED
                }
                reasons[None] = passed - self._frames
                found[name] = Shortfall(lost, reasons)
        return found

    def record(self) -> dict[str, Any]:
        """The hourly record's members, from `start` to `config`."""
        if doubts := self.doubts():
            return self._second_pass(doubts).record()
        slots = self._slots(self.end_ms)
        site = self.settings.site
        channels = {
            name: self._channel(name, tally, slots - self._stopped)
            | self._since_rules_2(name, tally, stopped)
            for name, tally, stopped in zip(
                self._evaluator.names, self._current, self._while_stopped, strict=True
            )
        }
        answers = [channels[name]["in_range"] for name, c in site.all_channels.items() if c.permitted]
        body = {
            "start": iso_utc(self.start_ms / 1000),
            "end": iso_utc(self.end_ms / 1000),
            "operating": (slots - self._stopped) / slots if slots else 1.0,
            "in_range": False if False in answers else None if None in answers or not answers else True,
            "flags": self._flag_names(),
            "channels": channels,
        }
        if self._rules > 1:
            body["rules"] = self._rules
        if self._shares:
            body["shares"] = {name: count / max(slots, self._frames) for name, count in self._shares.items()}
        if calibrations := self._evaluator.calibrations:
            body["calibrations"] = msgspec.json.decode(msgspec.json.encode(calibrations))
        return body | {"config": self.settings.digest}

    def _change(self, settings: FrameSettings, time_ms: int) -> None:
        changed_ms = max(time_ms, self.start_ms) if self._frames else self.start_ms
        self._earlier_slots = self._slots(changed_ms)
        self._settings_changed = self._frames > 0
        self._use(settings, changed_ms)

    def _use(self, settings: FrameSettings, from_ms: int) -> None:
        """A channel goes on through a change of settings only while it means the same."""
        self.settings, self._grid_from_ms, site = settings, from_ms, settings.site
        evaluator = SampleEvaluator(
            site, self.calibrations, self._already_scaled, self._rules, self._doubts or {}
        )
        self._evaluator = evaluator
        if self._rules > 1:
            meaning = meanings(site)
            keys = [(site.id_of(n), _sorted_json(meaning[n]), evaluator.bases[n]) for n in evaluator.names]
        else:
            keys = [(name, evaluator.units[name], evaluator.bases[name]) for name in evaluator.names]
        pairs = [self._tallies.setdefault(key, (ChannelSums(), ChannelSums())) for key in keys]
        self._current, self._while_stopped = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
        for tally in self._current:
            left_out = sum(n for quality, n in tally.others.items() if quality >= FIRST_EXCLUDED)
            if unseen := self._frames - self._stopped - tally.count - left_out:
                tally.others[Quality.SETTINGS_CHANGED] += unseen
        if self._rules > 1 and self._doubts is None:
            if not self._before_rows and site.has_totaliser:
                self._before_rows = self._copy()
            self._totals.append(evaluator.collect_totals())

    def _copy(self) -> "PeriodAccumulator":
        twin = copy.copy(self)
        twin._tallies, twin._shares, twin._totals = copy.deepcopy(self._tallies), self._shares.copy(), []
        return twin

    def _judge(self) -> tuple[Doubts, set[int]]:
        doubts: dict[str, dict[int, Quality]] = {}
        lead_ms: set[int] = set()
        for run in self._totals:
            lead_ms = set()
            for name, totals in run.items():
                from gateway.averaging.totalisers import judge

                judgement = judge(*totals, self.start_ms)
                lead_ms |= judgement.lead_ms
                if judgement.doubts:
                    doubts.setdefault(name, {}).update(judgement.doubts)
        return doubts, lead_ms

    def _second_pass(self, doubts: Doubts) -> "PeriodAccumulator":
        again = (self._before_rows or self)._copy()
        again._doubts = doubts
        again._use(again.settings, again._grid_from_ms)
        for settings, time_ms, values, qualities, flags in self._rows:
            if settings.digest != again.settings.digest:
                again._change(settings, time_ms)
            again.add(time_ms, values, qualities, flags)
        return again

    def _slots(self, until_ms: int) -> int:
        sample_ms = self.settings.site.gateway.sample_ms
        return self._earlier_slots + (until_ms - 1) // sample_ms - (self._grid_from_ms - 1) // sample_ms

    def _flag_names(self) -> list[str]:
        names = [str(flag.name).lower() for flag in Flag if flag & self._flags]
        if any(tally.others[Quality.MAINTENANCE_REQUIRED] for tally in self._current):
            names.append("maintenance_required")
        if self._settings_changed:
            names.append("settings_changed")
        if not self._frames:
            names.append("no_samples")
        return names + [name for name in _SIGNALS if name in self._shares]

    def _is_valid(self, name: str, count: int, expected: int) -> bool:
        return count > 0 and count >= self.settings.site.min_coverage_of(name) * expected * (1 - _ROUNDING)

    def _channel(self, name: str, tally: ChannelSums, expected: int) -> dict[str, Any]:
        site, count = self.settings.site, tally.count
        valid = self._is_valid(name, count, expected)
        excluded = {
            LABELS.get(q, "unknown"): n for q, n in sorted(tally.others.items()) if q >= FIRST_EXCLUDED
        }
        if missing := expected - count - sum(excluded.values()):
            excluded["missing"] = excluded.get("missing", 0) + missing
        permitted = (site.channel.get(name) or site.derived[name]).permitted
        members: dict[str, Any] = {
            "unit": self._evaluator.units[name],
            "mean": tally.mean if count else None,
            "min": tally.low if count else None,
            "max": tally.high if count else None,
            "sd": math.sqrt(tally.squares / (count - 1)) if count > 1 else None,
            "count": count,
            "expected": expected,
            "valid": valid,
            "in_range": in_permitted(tally.mean if valid else None, permitted),
            "excluded": excluded,
        }
        if basis := self._evaluator.bases[name]:
            members["basis"] = basis
        if capped := {
            label: tally.others[quality] for quality, label in _CAPPED.items() if tally.others[quality]
        }:
            members["capped"] = capped
        if name in self._evaluator.calibrated_names:
            mean = members["calibrated_mean"] = tally.calibrated_mean()
            if function := self._evaluator.calibrations.get(name):
                members["in_calibration_range"] = (
                    within(mean, *function.valid_range) if mean is not None and valid else None
                )
        return members

    def _since_rules_2(self, name: str, tally: ChannelSums, stopped: ChannelSums) -> dict[str, Any]:
        if self._rules == 1:
            return {}
        members = tally.bound()
        if (identity := self.settings.site.id_of(name)) != name:
            members["id"] = identity
        if tally.high_count:
            members["high_range"] = {"count": tally.high_count, "mean": tally.high_sum / tally.high_count}
        if stopped.count or stopped.bounded:
            members["stopped"] = {"mean": stopped.mean if stopped.count else None, "count": stopped.count}
            members["stopped"] |= stopped.bound()
            if name in self._evaluator.calibrated_names:
                members["stopped"]["calibrated_mean"] = stopped.calibrated_mean()
        return members


def _sorted_json(value: object) -> str:
    return msgspec.json.encode(value, order="sorted").decode()
