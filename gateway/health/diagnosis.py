"""Finds the faults in the gateway's current state, and chooses the patterns of the LEDs.

Each fault is a `Problem` whose text says what is wrong and what to do. The functions keep no state: a fault
is reported for as long as it shows, and `gateway.health.alarms` adds the delays.
"""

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
from gateway.gas_path.shutdown import Declaration
from gateway.health.areas import area_of
from gateway.health.condition import ClockState, Condition, ObservedGateway, UplinkState
from gateway.health.plausibility import low_ranges
from gateway.health.problems import Level, Problem
from gateway.validation.entries import POINTS
from gateway.validation.qa_state import ChannelQaState, QaState
from gateway.validation.reminders import DAY_SECONDS, due_date_text, due_dates

LOW_DISK_BYTES = 200 << 20
UNSYNCED_HOURS = 24  # after this long, an unsynchronised clock is a warning instead of a notice
RECEIPT_HOURS = 1  # after this long without a receipt from central, there is a warning
# In a stopped plant it is normal for values to be constant or outside the measuring range.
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
    """The free space on the data folder's disk, and the damaged files that are kept in the folder."""

    free_bytes: int = 0
    damaged_files: tuple[str, ...] = ()

    @classmethod
    def of(cls, folder: Path) -> "Disk":
        """Inspect `folder`, or its nearest existing parent. If that fails, no space counts as free."""
        try:
            folder = next(path for path in (folder, *folder.parents) if path.exists())
            free = free_bytes(folder)
            damaged = sorted(path.name for path in folder.iterdir() if ".damaged-" in path.name)
        except OSError:
            return cls()
        return cls(free, tuple(name for name in damaged if not name.endswith("-wal")))

    def problems(self) -> Iterator[Problem]:
        """Yield a problem for low disk space, and one for damaged files."""
        if self.free_bytes < LOW_DISK_BYTES:
            text = (
                f"only {self.free_bytes >> 20} MiB of disk are free; free some space, or lower retention_mib"
            )
            yield Problem("disk.low", "warning", text)
        if self.damaged_files:
            advice = "run `n2ogw verify`, move them to a safe place, and consider a new SD card"
            text = f"damaged files were found and renamed: {', '.join(self.damaged_files)}; {advice}"
            yield Problem("disk.damaged", "failure", text)


def channel_qa_problems(name: str, standing: ChannelQaState, is_validated: bool = True) -> Iterator[Problem]:
    """Yield the QAL3, check and QAL2 problems in `standing`, the QA state of the channel `name`.

    `is_validated` is true if the channel has a [validation] table.
    """
    yield from _qal3_problems(name, standing)
    yield from _check_problems(name, standing, is_validated)
    yield from _qal2_problems(name, standing)


def _qal3_problems(name: str, qa_state: ChannelQaState) -> Iterator[Problem]:
    if not qa_state.signals:
        return
    if any(chart.signals for chart in qa_state.charts.values()):
        advice = (
            "see `n2ogw qal3`, service or adjust the analyser, log `n2ogw qal3 adjustment`, run `n2ogw check`"
        )
    else:
        advice = "only a check that passes ends this, so run `n2ogw check`"
    text = f"{name} is out of control ({', '.join(qa_state.signals)}); {advice}"
    last_check = iso_utc(qa_state.checks[-1][0]) if qa_state.checks else None
    yield Problem(f"qal3.{name}", "failure", text, last_check)


def _check_problems(name: str, qa_state: ChannelQaState, is_validated: bool) -> Iterator[Problem]:
    if qa_state.unrepeated:
        text = f"the last check of {name} failed; `n2ogw events` says why, and `n2ogw check` repeats it"
        failures = (iso_utc(seconds) for seconds, was_steady in reversed(qa_state.checks) if not was_steady)
        yield Problem(f"check.{name}", "warning", text, next(failures, None))
    elif qa_state.unproven and is_validated and not qa_state.failed:
        text = f"{name} needs a {' and '.join(qa_state.unproven)} check, because it was adjusted or changed"
        yield Problem(f"check.{name}", "warning", f"{text}; run `n2ogw check`")


def _qal2_problems(name: str, qa_state: ChannelQaState) -> Iterator[Problem]:
    if entry := qa_state.left_uncalibrated_by:
        if entry.type == "redefinition":
            text = (
                f"{name} has had no QAL2 function since its settings changed ({entry.why}); enter one, "
                f"or if the old one still holds run `n2ogw qal3 correct {entry.entry}`"
            )
        else:
            text = (
                f"{name} has had no QAL2 function since its analyser was replaced; "
                "order a QAL2 (see `n2ogw qal2`)"
            )
        yield Problem(f"qal2.{name}", "warning", text, f"entry {entry.entry}")
    elif qa_state.qal2_due:
        text = f"{name} was outside its calibration range too often; order a new QAL2 (see `n2ogw qal2`)"
        yield Problem(f"qal2.{name}", "warning", text)


def logbook_problems(standing: QaState, site: Site, time_seconds: float) -> Iterator[Problem]:
    """Yield the problems and reminders that follow from `standing`, the QA state of all channels.

    They change only with a logbook entry, the settings or the date, so the caller may cache them.
    """
    for name, qa_state in standing.channels.items():
        if name in site.channel or name in site.derived:
            yield from channel_qa_problems(name, qa_state, name in site.validation)
        elif qa_state.failed:
            # Any channel that has never been checked may be the same analyser, with a new name and address.
            for unchecked in site.validation:
                if not standing.of(unchecked).checks:
                    text = (
                        f"{name} had failed its check when it was removed, and {unchecked} has had none; "
                        "run `n2ogw check`"
                    )
                    yield Problem(f"qal3.{unchecked}", "failure", text)
    yield from _reminder_problems(standing, site, time_seconds)


def _reminder_problems(qa_state: QaState, site: Site, time_seconds: float) -> Iterator[Problem]:
    """Yield a notice for each task that is due soon, and a warning for each that is overdue."""
    for reminder in due_dates(qa_state, site):
        days_left = (reminder.seconds - time_seconds) / DAY_SECONDS
        if days_left <= min((site.reminders or Reminders()).notice_days, reminder.longest_notice_days):
            key = f"due.{reminder.kind}.{reminder.channel}"
            date = due_date_text(reminder, site)
            if not reminder.seconds:
                yield Problem(key, "warning", f"{reminder.what} has never been logged; {reminder.advice}")
            elif days_left > 0:
                yield Problem(key, "notice", f"{reminder.what} is due on {date}; {reminder.advice}")
            else:
                yield Problem(key, "warning", f"{reminder.what} was due on {date}; {reminder.advice}")


def certificate_problems(
    mqtt: Mqtt, broker_certificate: bytes | None, time_seconds: float
) -> Iterator[Problem]:
    """Yield a warning for each certificate of the uplink that has expired or expires soon.

    An unreadable certificate is skipped, because it stops the uplink, which has a separate alarm.
    """
    from gateway.uplink.certificates import RENEW_DAYS, expiry_seconds, file_expiry_seconds

    expiries: dict[tuple[str, str], float] = {}
    for name, path in (("ca", mqtt.ca_file), ("client", mqtt.cert_file)):
        with contextlib.suppress(OSError, ValueError):
            if path:
                expiries[name, f"the certificate {path}"] = file_expiry_seconds(Path(path), name == "ca")
    with contextlib.suppress(ValueError):
        if broker_certificate:
            expiries["broker", f"the certificate of the broker {mqtt.host}"] = expiry_seconds(
                broker_certificate
            )
    for (name, description), end_seconds in expiries.items():
        if end_seconds - time_seconds < RENEW_DAYS * DAY_SECONDS:
            verb = "expires" if end_seconds > time_seconds else "expired"
            text = f"{description} {verb} on {iso_utc(end_seconds)[:10]}; renew it, or no record can be sent"
            yield Problem(f"certificate.{name}", "warning", text, verb)


def find_problems(gateway: ObservedGateway) -> list[Problem]:
    """Return a running gateway's current faults, as `problems_in` does."""
    return problems_in(gateway.condition())


def led_patterns(gateway: ObservedGateway) -> dict[str, Pattern]:
    """Return the blink pattern of each LED of a running gateway."""
    return led_patterns_for(gateway.condition(), gateway.problems)


def problems_in(now: Condition) -> list[Problem]:
    """Return the faults of this moment, without those that are normal while the plant is down."""
    return [problem for problem in faults_in(now) if not is_excused(problem, now)]


def faults_in(now: Condition) -> list[Problem]:
    """Return every fault in the gateway's state `now`, with at most one for each key."""
    faults = [
        *_storage_problems(now),
        *_instrument_problems(now),
        *_gas_path_problems(now),
        *_clock_problems(now.clock, now.site.gateway.expect_time_sync),
    ]
    if now.uplink:
        faults += _uplink_problems(now.uplink)
    faults += now.found_elsewhere
    if not faults:
        return faults
    # If two faults have the same key, the later one is kept, because it is more specific.
    return list({problem.key: problem for problem in faults}.values())


def is_excused(problem: Problem, now: Condition) -> bool:
    """Whether a fault is normal because the plant is shut down or stopped."""
    if now.gas_path.shutdown and area_of(problem.key).is_instrument:
        return True
    is_off_scale = problem.key.startswith("channel.") and problem.cause in _NORMAL_WHILE_STOPPED
    return (is_off_scale or problem.key == "plant.air") and now.sample is not None and now.sample.stopped


def led_patterns_for(now: Condition, problems: list[Problem]) -> dict[str, Pattern]:
    """Return the blink pattern of each LED. `gateway.health.problems.LEGEND` gives their meanings."""
    keys = [problem.key for problem in problems if problem.is_alarm]
    areas = {key.partition(".")[0] for key in keys}
    alarmed_leds = {area_of(key).led for key in keys}
    site = now.site
    measured_qualities = now.sample.qualities[: len(site.channel)] if now.sample else []
    # For each LED, the first rule whose condition is true gives the pattern.
    rules: dict[str, list[tuple[object, Pattern]]] = {
        "run": [
            ("run" in alarmed_leds, Pattern.FAST),
            (now.gas_path.maintenance, Pattern.SLOW),
            (True, Pattern.PULSE),
        ],
        "bus": [
            ("device" in areas and min(measured_qualities, default=0) > FIRST_WITHOUT_VALUE, Pattern.FAST),
            ("bus" in alarmed_leds, Pattern.SLOW),
            (True, Pattern.ON),
        ],
        "uplink": [
            (not site.mqtt, Pattern.OFF),
            ("uplink" in alarmed_leds, Pattern.SLOW),
            (now.uplink and now.uplink.backlog > 3, Pattern.DOUBLE),
            (True, Pattern.ON),
        ],
        "qal3": [
            (areas & {"qal3", "valve", "step"}, Pattern.FAST),
            (now.gas_path.is_checking, Pattern.DOUBLE),
            ("qal3" in alarmed_leds, Pattern.SLOW),
            (site.validation, Pattern.ON),
            (True, Pattern.OFF),
        ],
    }
    return {led: next(pattern for applies, pattern in choices if applies) for led, choices in rules.items()}


def _storage_problems(condition: Condition) -> Iterator[Problem]:
    if not condition.write_fault:
        return
    if condition.memory_is_full:
        consequence = "memory is full, so new samples are being lost"
    else:
        consequence = "samples wait in memory"
    advice = "free some space or repair the card, and do not restart"
    yield Problem("disk.write", "failure", f"{condition.write_fault}; {consequence}; {advice}")


def _instrument_problems(condition: Condition) -> Iterator[Problem]:
    for name, text in condition.device_faults.items():
        yield Problem(f"device.{name}", "failure", text)
    for name, text in condition.bus_faults.items():
        yield Problem(f"bus.{name}", "warning", text)
    sample = condition.sample
    if sample and any(sample.qualities):
        for name, quality in zip(condition.site.channel, sample.qualities, strict=False):
            level, text = _CHANNEL_FAULTS.get(quality, ("notice", ""))
            if not text:
                continue
            if quality not in (Quality.OVER_RANGE, Quality.CAPPED_HIGH) or name not in low_ranges(
                condition.site
            ):
                yield Problem(f"channel.{name}", level, f"{name} {text}", LABELS[quality])


def _gas_path_problems(condition: Condition) -> Iterator[Problem]:
    gas_path = condition.gas_path
    for name, fault in gas_path.valve_faults.items():
        text = (
            f"the check gas or cell of {name} cannot be confirmed out, so its samples do not count: {fault}"
        )
        yield Problem(f"valve.{name}", "failure", text)
    for name in gas_path.overdue:
        points = " and ".join(gas_path.overdue_points.get(name, POINTS))
        text = f"a {points} check of {name} is overdue; run `n2ogw check`"
        yield Problem(f"overdue.{name}", "warning", text)
    for name in gas_path.stuck:
        advice = "look at the analyser, and at the `follow` bits in the settings"
        text = f"the analyser's own check of {name} does not end, so its samples do not count; {advice}"
        yield Problem(f"step.{name}", "failure", text)
    for name, fault in gas_path.rotation_faults.items():
        yield Problem(
            f"valve.rotation.{name}", "failure", f"the streams of {name} cannot be switched: {fault}"
        )
    if maintenance := gas_path.maintenance:
        hours = (condition.time_seconds - maintenance.since_seconds) / 3600
        level: Level = "warning" if hours > condition.site.maintenance.warn_after_hours else "notice"
        channels = ", ".join(maintenance.channels) or "all channels"
        text = f"maintenance has been on for {max(hours, 0):.1f} h ({maintenance.who}: {maintenance.why})"
        advice = "end it with the key or `n2ogw maintenance off`"
        yield Problem("maintenance", level, f"{text}, so samples of {channels} do not count; {advice}")
    if gas_path.shutdown:
        yield _shutdown_problem(gas_path.shutdown, condition)


def _shutdown_problem(shutdown: Declaration, condition: Condition) -> Problem:
    """Return the notice of a declared shutdown, or a warning if it is time to confirm it."""
    days = max(condition.time_seconds - shutdown.since_seconds, 0) / DAY_SECONDS
    text = f"a shutdown was declared {days:.1f} days ago ({shutdown.who}: {shutdown.why})"
    if condition.device_faults:
        text += f", and {', '.join(condition.device_faults)} may be silent"
    if shutdown.is_overdue(condition.time_seconds):
        advice = "if the plant is still down, declare it again with --until; if not, run `n2ogw shutdown off`"
        return Problem("shutdown", "warning", f"{text}; {advice}")
    end = "it has no stated end; it ends"
    if shutdown.until_seconds:
        end = f"it ends at {local_text(shutdown.until_seconds, time_zone(condition.site.gateway.timezone))},"
    advice = "when the plant is seen running, or with `n2ogw shutdown off`"
    return Problem("shutdown", "notice", f"{text}; {end} {advice}")


def _clock_problems(clock: ClockState, expect_sync: bool) -> Iterator[Problem]:
    advice = "set the clock, or if it is right run `n2ogw clock accept`"
    if clock.is_guess:
        yield Problem(
            "clock.wrong", "failure", f"the clock is in the past, so samples do not count; {advice}"
        )
    elif clock.doubt_seconds:
        text = f"the system clock jumped by {clock.doubt_seconds:+.0f} s and is not accepted yet; {advice}"
        yield Problem("clock.doubtful", "warning", text)
    elif clock.is_behind:
        text = "the clock went back to a time that is recorded already; recording goes on once it has passed"
        yield Problem("clock.behind", "failure", text)
    if clock.unsynced_seconds is not None and expect_sync:
        level: Level = "warning" if clock.unsynced_seconds > UNSYNCED_HOURS * 3600 else "notice"
        text = "the clock is not synchronised, so records are flagged; check `timedatectl`"
        yield Problem("clock.unsynced", level, text)


def _uplink_problems(uplink: UplinkState) -> Iterator[Problem]:
    if uplink.fault:
        yield Problem("uplink.broker", "warning", f"{uplink.fault}; records are buffered")
    if uplink.set_aside:
        text = f"the broker refuses {counted(uplink.set_aside, 'record')}, now quarantined; look at its log"
        remark = "A record that is sent in parts stays quarantined until central's receipt arrives"
        yield Problem("uplink.aside", "warning", f"{text}. {remark}")
    if uplink.central_is_ahead:
        text = (
            "central has records that this card lacks; "
            "if it is an old image, use `n2ogw backup` and `restore`"
        )
        yield Problem("uplink.central_ahead", "warning", text)
    if uplink.silent_seconds > RECEIPT_HOURS * 3600:
        yield Problem(
            "uplink.receipts", "warning", "central has stopped sending receipts; check the collector"
        )
