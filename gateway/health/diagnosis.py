"""Looks the running gateway over: what is wrong, what to do about it, and what the lamps show."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from buffer.data_folder import free_bytes
from config.mqtt import Mqtt
from config.site import Reminders, Site
from config.text import counted
from config.times import iso_utc, local_text, time_zone
from drivers.leds import Pattern
from drivers.quality import FIRST_WITHOUT_VALUE, LABELS, Quality
from gateway.health.areas import area_of
from gateway.health.condition import ClockState, Condition, ObservedGateway, UplinkState
from gateway.health.plausibility import low_ranges
from gateway.health.problems import Level, Problem
from gateway.validation.entries import POINTS
from gateway.validation.qa_state import ChannelQaState, QaState
from gateway.validation.reminders import DAY_SECONDS, due_dates

LOW_DISK_BYTES = 200 << 20
UNSYNCED_HOURS = 24
RECEIPT_HOURS = 1
# In a stopped plant it is normal for values to stand still or lie off the scale.
_NORMAL_WHILE_STOPPED = [
    LABELS[quality] for quality in Quality if Quality.CAPPED_LOW <= quality <= Quality.FROZEN
]
_CHANNEL_FAULTS: dict[int, tuple[Level, str]] = {
    Quality.NOT_A_NUMBER: ("failure", "is not a number; check the instrument, and type and order"),
    Quality.NO_VALUE: ("failure", "gives its code for no value; check the instrument"),
    Quality.LOOP_FAILURE: ("failure", "has a broken or failed 4-20 mA loop; check wiring and transmitter"),
    Quality.DEVICE_FAILURE: ("failure", "has an instrument that reports a failure; look at its display"),
    Quality.FROZEN: ("failure", "does not change at all; check the instrument and its sample line"),
    Quality.OVER_RANGE: ("warning", "is above its measuring range; check the process, then the range"),
    Quality.UNDER_RANGE: ("warning", "is below its measuring range; check the instrument's zero"),
    Quality.CAPPED_HIGH: ("warning", "is above its measuring range and capped; check the process"),
    Quality.DEVICE_MAINTENANCE: ("warning", "has an instrument in maintenance mode; end it there"),
    Quality.MAINTENANCE_REQUIRED: ("warning", "has an instrument that asks for maintenance; see its display"),
}


class Disk(NamedTuple):
    free_bytes: int = 0
    damaged_files: tuple[str, ...] = ()

    @classmethod
    def of(cls, folder: Path) -> "Disk":
        try:
            folder = next(path for path in (folder, *folder.parents) if path.exists())
            free = free_bytes(folder)
            damaged = sorted(path.name for path in folder.iterdir() if ".damaged-" in path.name)
        except OSError:
            return cls()
        return cls(free, tuple(n for n in damaged if not n.endswith("-wal")))

    def problems(self) -> Iterator[Problem]:
        if self.free_bytes < LOW_DISK_BYTES:
            text = f"only {self.free_bytes >> 20} MiB of disk are free; make room, or lower retention_mib"
            yield Problem("disk.low", "warning", text)
        if self.damaged_files:
            advice = "run `n2ogw verify`, move the file to a safe place, and think of a new card"
            yield Problem(
                "disk.damaged", "failure", f"{', '.join(self.damaged_files)} was set aside; {advice}"
            )


def standing_problems(name: str, standing: ChannelQaState, is_validated: bool = True) -> Iterator[Problem]:
    last_check = iso_utc(standing.checks[-1][0]) if standing.checks else None
    if standing.signals:
        advice = (
            "see `n2ogw qal3`, service or adjust the analyser, log `n2ogw qal3 adjustment`, run `n2ogw check`"
        )
        if not any(chart.signals for chart in standing.charts.values()):
            advice = "only a check that passes ends this, so run `n2ogw check`"
        text = f"{name} is out of control ({', '.join(standing.signals)}); {advice}"
        yield Problem(f"qal3.{name}", "failure", text, last_check)
    if standing.unrepeated:
        text = f"the last check of {name} failed; `n2ogw events` says why, and `n2ogw check` repeats it"
        last_failure = next((iso_utc(when) for when, steady in reversed(standing.checks) if not steady), None)
        yield Problem(f"check.{name}", "warning", text, last_failure)
    elif standing.unproven and is_validated and not standing.failed:
        text = f"{name} was adjusted or changed, and its {' and '.join(standing.unproven)} not checked since"
        yield Problem(f"check.{name}", "warning", f"{text}; run `n2ogw check`")
    if entry := standing.left_uncalibrated_by:
        text = f"{name} has had no QAL2 function since its analyser was replaced; order a QAL2 (see `n2ogw qal2`)"
        if entry.type == "redefinition":
            text = (
                f"{name} has had no QAL2 function since its settings changed ({entry.why}); enter one, "
                f"or if the old one still holds run `n2ogw qal3 correct {entry.entry}`"
            )
        yield Problem(f"qal2.{name}", "warning", text, f"entry {entry.entry}")
    elif standing.qal2_due:
        text = f"{name} was outside its calibration range too often; order a new QAL2 (see `n2ogw qal2`)"
        yield Problem(f"qal2.{name}", "warning", text)


def logbook_problems(standing: QaState, site: Site, time_seconds: float) -> Iterator[Problem]:
    """They change only with an entry, the settings or the date."""
    for name, own in standing.channels.items():
        if name in site.channel or name in site.derived:
            yield from standing_problems(name, own, name in site.validation)
        elif own.failed:  # it may be the same analyser, under a new name and in a new place
            for heir in (heir for heir in site.validation if not standing.of(heir).checks):
                text = f"{name} had failed its check when it was removed, and {heir} has had none; run `n2ogw check`"
                yield Problem(f"qal3.{heir}", "failure", text)
    for due in due_dates(standing, site):
        days = (due.seconds - time_seconds) / DAY_SECONDS
        if days <= (site.reminders or Reminders()).notice_days:
            text = (
                f"{due.what} {'is' if days > 0 else 'was'} due on {iso_utc(due.seconds)[:10]}; {due.advice}"
            )
            yield Problem(f"due.{due.kind}.{due.channel}", "notice" if days > 0 else "warning", text)


def certificate_problems(
    mqtt: Mqtt, broker_certificate: bytes | None, time_seconds: float
) -> Iterator[Problem]:
    """Remind of the uplink's certificates. One that cannot be read stops the uplink, which has its own alarm."""
    from gateway.uplink.certificates import RENEW_DAYS, expiry_seconds, file_expiry_seconds

    ends: dict[tuple[str, str], float] = {}
    for name, path in (("ca", mqtt.ca_file), ("client", mqtt.cert_file)):
        with contextlib.suppress(OSError, ValueError):
            if path:
                ends[name, f"the certificate {path}"] = file_expiry_seconds(Path(path), name == "ca")
    with contextlib.suppress(ValueError):
        if broker_certificate:
            ends["broker", f"the certificate of the broker {mqtt.host}"] = expiry_seconds(broker_certificate)
    for (name, what), end_seconds in ends.items():
        if end_seconds - time_seconds < RENEW_DAYS * DAY_SECONDS:
            verb = "expires" if end_seconds > time_seconds else "expired"
            text = f"{what} {verb} on {iso_utc(end_seconds)[:10]}; renew it, or no record can be sent"
            yield Problem(f"certificate.{name}", "warning", text, verb)


def find_problems(gateway: ObservedGateway) -> list[Problem]:
    return problems_in(gateway.condition())


def lamp_patterns(gateway: ObservedGateway) -> dict[str, Pattern]:
    return lamps_for(gateway.condition(), gateway.problems)


def problems_in(now: Condition) -> list[Problem]:
    """Return the faults of this moment, without those that are normal while the plant is down."""
    return [problem for problem in faults_in(now) if not is_excused(problem, now)]


def faults_in(now: Condition) -> list[Problem]:
    found = [
        *_storage(now),
        *_instruments(now),
        *_gas_path(now),
        *_clock(now.clock, now.site.gateway.expect_time_sync),
        *(_uplink(now.uplink) if now.uplink else ()),
        *now.found_elsewhere,
    ]
    # Of two with one key, the later knows more.
    return list({problem.key: problem for problem in found}.values()) if found else found


def is_excused(problem: Problem, now: Condition) -> bool:
    """Whether a fault is normal because the plant is shut down or stopped."""
    if now.gas_path.shutdown and area_of(problem.key).is_instrument:
        return True
    is_off_scale = problem.key.startswith("channel.") and problem.cause in _NORMAL_WHILE_STOPPED
    return (is_off_scale or problem.key == "plant.air") and now.sample is not None and now.sample.stopped


def lamps_for(now: Condition, problems: list[Problem]) -> dict[str, Pattern]:
    keys = [problem.key for problem in problems if problem.is_alarm]
    areas, leds = {key.partition(".")[0] for key in keys}, {area_of(key).led for key in keys}
    site = now.site
    measured = now.sample.qualities[: len(site.channel)] if now.sample else []
    rules: dict[str, list[tuple[object, Pattern]]] = {
        "run": [
            ("run" in leds, Pattern.FAST),
            (now.gas_path.maintenance, Pattern.SLOW),
            (True, Pattern.PULSE),
        ],
        "bus": [
            ("device" in areas and min(measured, default=0) > FIRST_WITHOUT_VALUE, Pattern.FAST),
            ("bus" in leds, Pattern.SLOW),
            (True, Pattern.ON),
        ],
        "uplink": [
            (not site.mqtt, Pattern.OFF),
            ("uplink" in leds, Pattern.SLOW),
            (now.uplink and now.uplink.backlog > 3, Pattern.DOUBLE),
            (True, Pattern.ON),
        ],
        "qal3": [
            (areas & {"qal3", "valve", "step"}, Pattern.FAST),
            (now.gas_path.is_checking, Pattern.DOUBLE),
            ("qal3" in leds, Pattern.SLOW),
            (site.validation, Pattern.ON),
            (True, Pattern.OFF),
        ],
    }
    return {lamp: next(pattern for holds, pattern in choices if holds) for lamp, choices in rules.items()}


def _storage(now: Condition) -> Iterator[Problem]:
    if now.write_fault:
        fate = (
            "memory is full, so new samples are being lost"
            if now.memory_is_full
            else "samples wait in memory"
        )
        advice = "make room or mend the card, and do not restart"
        yield Problem("disk.write", "failure", f"{now.write_fault}; {fate}; {advice}")


def _instruments(now: Condition) -> Iterator[Problem]:
    for name, text in now.device_faults.items():
        yield Problem(f"device.{name}", "failure", text)
    for name, text in now.bus_faults.items():
        yield Problem(f"bus.{name}", "warning", text)
    if (sample := now.sample) and any(sample.qualities):
        for name, quality in zip(now.site.channel, sample.qualities, strict=False):
            level, text = _CHANNEL_FAULTS.get(quality, ("notice", ""))
            if not text:
                continue
            if quality not in (Quality.OVER_RANGE, Quality.CAPPED_HIGH) or name not in low_ranges(now.site):
                yield Problem(f"channel.{name}", level, f"{name} {text}", LABELS[quality])


def _gas_path(now: Condition) -> Iterator[Problem]:
    path = now.gas_path
    for name, fault in path.valve_faults.items():
        text = (
            f"the check gas or cell of {name} cannot be confirmed out, so its samples do not count: {fault}"
        )
        yield Problem(f"valve.{name}", "failure", text)
    for name in path.overdue:
        points = " and ".join(path.overdue_points.get(name, POINTS))
        text = f"a {points} check of {name} is overdue; run `n2ogw check`"
        yield Problem(f"overdue.{name}", "warning", text)
    for name in path.stuck:
        advice = "look at the analyser, and at the `follow` bits in the settings"
        text = f"the analyser's own check of {name} does not end, so its samples do not count; {advice}"
        yield Problem(f"step.{name}", "failure", text)
    for name, fault in path.rotation_faults.items():
        yield Problem(
            f"valve.rotation.{name}", "failure", f"the streams of {name} cannot be switched: {fault}"
        )
    if state := path.maintenance:
        hours = (now.time_seconds - state.since_seconds) / 3600
        level: Level = "warning" if hours > now.site.maintenance.warn_after_hours else "notice"
        channels = ", ".join(state.channels) or "all channels"
        text = f"maintenance has been on for {max(hours, 0):.1f} h ({state.who}: {state.why})"
        advice = "end it with the key or `n2ogw maintenance off`"
        yield Problem("maintenance", level, f"{text}, so samples of {channels} do not count; {advice}")
    if shutdown := path.shutdown:
        days = max(now.time_seconds - shutdown.since_seconds, 0) / DAY_SECONDS
        text = f"a shutdown was declared {days:.1f} days ago ({shutdown.who}: {shutdown.why})"
        if now.device_faults:
            text += f", and {', '.join(now.device_faults)} may be silent"
        end = "it has no stated end; it ends"
        if shutdown.until_seconds:
            end = f"it ends at {local_text(shutdown.until_seconds, time_zone(now.site.gateway.timezone))},"
        if shutdown.is_overdue(now.time_seconds):
            advice = (
                "if the plant is still down, declare it again with --until; if not, run `n2ogw shutdown off`"
            )
            yield Problem("shutdown", "warning", f"{text}; {advice}")
        else:
            advice = "when the plant is seen running, or with `n2ogw shutdown off`"
            yield Problem("shutdown", "notice", f"{text}; {end} {advice}")


def _clock(clock: ClockState, expect_sync: bool) -> Iterator[Problem]:
    advice = "set the clock, or if it is right run `n2ogw clock accept`"
    if clock.is_guess:
        yield Problem(
            "clock.wrong", "failure", f"the clock is in the past, so samples do not count; {advice}"
        )
    elif clock.doubt_seconds:
        text = f"the system clock jumped by {clock.doubt_seconds:+.0f} s and is not believed yet; {advice}"
        yield Problem("clock.doubtful", "warning", text)
    elif clock.is_behind:
        text = "the clock went back to a time that is recorded already; recording goes on once it has passed"
        yield Problem("clock.behind", "failure", text)
    if clock.unsynced_seconds is not None and expect_sync:
        long_ago = clock.unsynced_seconds > UNSYNCED_HOURS * 3600
        text = "the clock is not synchronised, so records are flagged; check `timedatectl`"
        yield Problem("clock.unsynced", "warning" if long_ago else "notice", text)


def _uplink(uplink: UplinkState) -> Iterator[Problem]:
    if uplink.fault:
        yield Problem("uplink.broker", "warning", f"{uplink.fault}; records are kept")
    if uplink.set_aside:
        text = f"the broker refuses {counted(uplink.set_aside, 'record')}, now set aside; look at its log"
        yield Problem("uplink.aside", "warning", f"{text}. One sent in parts waits for central's receipt")
    if uplink.central_is_ahead:
        text = "central has records that this card lacks; if it is an old image, use `n2ogw backup` and `restore`"
        yield Problem("uplink.central_ahead", "warning", text)
    if uplink.silent_seconds > RECEIPT_HOURS * 3600:
        yield Problem(
            "uplink.receipts", "warning", "central has stopped sending receipts; check the collector"
        )
