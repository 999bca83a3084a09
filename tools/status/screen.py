"""Formats a status snapshot as lines that fit a terminal of 80 × 24 characters.

The screen has a heading, a row for each channel, some lines on checks, uplink, disk and clock, and then the
problems. When space is short, the channels go into two columns and the problem texts are cut.
"""

import math
from datetime import tzinfo
from typing import Any, NamedTuple

import click

from config.text import counted, hanging_lines, printable
from config.times import epoch_seconds, local_text, time_zone

WIDTH, HEIGHT = 80, 23  # the prompt takes the 24th line
GLYPHS = {"off": "○", "on": "●", "pulse": "●···", "double": "●·●·", "slow": "●●··", "fast": "●·●·●"}
_COLOURS = {
    "off": "white",
    "slow": "yellow",
    "fast": "red",
    "notice": "cyan",
    "warning": "yellow",
    "failure": "red",
}
_MIN_CHANNEL_ROWS = 5
_NARROW_HEADER = f"{'channel':<24}{'value':>8} {'unit':<6}"
_MAINTENANCE = "maintenance"
_PLANT_STATES = {
    "running": "plant running",
    "stopped": "plant stopped",
    "shut_down": "plant shut down",
    "unknown": "plant unknown",
}
Snapshot = dict[str, Any]


def format_value(value: float | None) -> str:
    """Format a value with five significant digits, or as a whole number from 10,000 to 10⁹. None is "-"."""
    if value is None:
        return "-"
    if 10_000 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:#.5g}".rstrip(".")


def leds_line(leds: dict[str, str]) -> str:
    """Return one line that shows the LEDs. `leds` maps each LED's name to the name of its pattern."""
    return "   ".join(
        f"{led.upper()} " + click.style(f"{GLYPHS[pattern]} {pattern}", fg=_COLOURS.get(pattern, "green"))
        for led, pattern in leds.items()
    )


class _ChannelRow(NamedTuple):
    """One channel, formatted for both the one-column and the two-column layout."""

    is_fine: bool  # it needs no attention
    wide: str
    narrow: str  # two fit on a line


def status_lines(
    snapshot: Snapshot, everything: bool = False, height: int = HEIGHT, page: int | None = None
) -> list[str]:
    """Return the status screen in `height` lines, or at full length with `everything`.

    Channels that do not fit are put in two columns. If they still do not fit, `page` selects which of them
    are shown. Without `page` the list is cut, and the channels that need attention come first.
    """
    zone = time_zone(snapshot["timezone"])
    top, bottom = _heading_lines(snapshot, zone), _summary_lines(snapshot, zone)
    rows = _live_rows(snapshot) if snapshot["running"] else _stored_rows(snapshot)
    if everything:
        problems = problem_lines(snapshot["problems"], zone)
        return [*top, *(row.wide for row in rows), *bottom, *problems]
    free_lines = height - len(top) - len(bottom)
    problems = problem_lines(snapshot["problems"], zone, free_lines - min(len(rows), _MIN_CHANNEL_ROWS))
    free_lines = max(free_lines - len(problems), 2)
    if len(rows) <= free_lines:
        return [*top, *(row.wide for row in rows), *bottom, *problems]
    top[-1] = click.style(f"{_NARROW_HEADER}  {_NARROW_HEADER}", underline=True)
    return [*top, *_narrow_lines(rows, free_lines, page), *bottom, *problems]


def _narrow_lines(rows: list[_ChannelRow], free_lines: int, page: int | None) -> list[str]:
    """Return the channels in two columns. If some do not fit, the last line says so."""
    if len(rows) <= 2 * free_lines:
        return _two_columns(rows, math.ceil(len(rows) / 2))
    per_page = 2 * (free_lines - 1)
    if page is None:
        shown = sorted(rows, key=lambda row: row.is_fine)[:per_page]
        footer = f"… {len(rows) - per_page} more channels: n2ogw status --all"
    else:
        first = page % math.ceil(len(rows) / per_page) * per_page
        shown = rows[first : first + per_page]
        footer = f"… channels {first + 1} to {first + len(shown)} of {len(rows)}; the others follow"
    return [*_two_columns(shown, free_lines - 1), footer]


def _two_columns(rows: list[_ChannelRow], line_count: int) -> list[str]:
    cells = [row.narrow for row in rows] + [""] * (2 * line_count - len(rows))
    return [f"{cells[line]}  {cells[line_count + line]}".rstrip() for line in range(line_count)]


def _local_time(iso: str | None, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M") -> str:
    return local_text(epoch_seconds(iso), zone, pattern) if iso else "none"


def _fit(text: str, width: int) -> str:
    """Pad or cut a text to exactly `width` characters."""
    text = printable(text)
    if len(text) > width:
        text = text[: width - 1] + "…"
    return text.ljust(width)


def _wide_row(name: str, value: str, unit: str, quality: str, permitted: str, coverage: str) -> str:
    reading = f"{_fit(name, 22)} {value:>10} {_fit(unit, 6)}"
    return f"{reading} {_fit(quality, 14)} {_fit(permitted, 18)} {coverage:>4}"


def _narrow_row(name: str, value: float | None, unit: str, remark: str) -> str:
    """Format a channel for half a line. A remark replaces the unit, and a long one also the value."""
    if remark == _MAINTENANCE:  # this is when the analyser is adjusted, so its value is wanted
        tail = f" {format_value(value):>8} {_fit(unit, 6)} M"
        return _fit(name, 38 - len(tail)) + tail
    if len(remark) > 6:
        return _fit(name, 38 - len(remark)) + " " + remark
    return f"{_fit(name, 38 - 7 - max(len(format_value(value)), 8))} {format_value(value):>8} {_fit(remark or unit, 6)}"


def _heading_lines(snapshot: Snapshot, zone: tzinfo) -> list[str]:
    name = click.style(_fit(snapshot["gateway"], 24).rstrip(), bold=True)
    if not snapshot["running"]:
        lines = [f"{name}   " + click.style("NOT RUNNING", fg="red", bold=True)]
        if period := snapshot["last_period"]:
            start = _local_time(period["start"], zone, "%Y-%m-%d %H:%M %Z")
            header = _wide_row("channel", "mean", "unit", "validity", "range", "cov.")
            lines += [f"Last record: the period from {start}", click.style(header, underline=True)]
        return lines
    time = _local_time(snapshot["time"], zone, "%Y-%m-%d %H:%M:%S %Z")
    return [
        f"{name}   {time}   {_plant_label(snapshot)}   {_health_label(snapshot)}",
        leds_line(snapshot["leds"]),
        click.style(_wide_row("channel", "value", "unit", "quality", "permitted", "cov."), underline=True),
    ]


def _plant_label(snapshot: Snapshot) -> str:
    state = snapshot.get("plant")
    if not state:  # a daemon that has not been restarted since an upgrade does not send "plant"
        state = "running" if snapshot["operating"] else "stopped"
    return _PLANT_STATES[state]


def _health_label(snapshot: Snapshot) -> str:
    faults = [problem for problem in snapshot["problems"] if problem["level"] != "notice"]
    if faults and all("known" in problem for problem in faults):
        return click.style("known faults", fg="yellow")
    if snapshot["healthy"]:
        return click.style("all is well", fg="green")
    return click.style("ATTENTION", fg="red")


def _live_rows(snapshot: Snapshot) -> list[_ChannelRow]:
    """Return a row for each channel of a running gateway, from its latest sample."""
    rows = []
    for name, channel in snapshot["channels"].items():
        value, unit, quality = channel["value"], channel["unit"], channel["quality"]
        coverage = "-" if channel["coverage"] is None else f"{int(channel['coverage'] * 100)}%"
        remark = ""
        if quality != "good":
            remark = quality.replace("device_maintenance", _MAINTENANCE)
        elif channel["in_range"] is False:
            remark = "OUT"
        wide = _wide_row(name, format_value(value), unit, quality, _permitted_text(channel), coverage)
        narrow = _narrow_row(name, value, unit, remark)
        if remark:
            wide, narrow = click.style(wide, fg="yellow"), click.style(narrow, fg="yellow")
        rows.append(_ChannelRow(not remark, wide, narrow))
    return rows


def _permitted_text(channel: dict[str, Any]) -> str:
    """Return the channel's permitted range, after a word that says whether its value is within it."""
    if not channel["permitted"]:
        return ""
    low, high = channel["permitted"]["min"], channel["permitted"]["max"]
    if low is not None and high is not None:
        limits = f"{low:g}..{high:g}"
    elif low is not None:
        limits = f"≥ {low:g}"
    elif high is not None:
        limits = f"≤ {high:g}"
    else:
        limits = ""
    return f"{_range_label(channel['in_range']):<4}{limits}"


def _range_label(in_range: bool | None) -> str:
    if in_range is None:
        return ""
    return "in" if in_range else "OUT"


def _stored_rows(snapshot: Snapshot) -> list[_ChannelRow]:
    """Return a row for each channel of a stopped gateway, from its last record."""
    rows = []
    for name, channel in (snapshot["last_period"] or {}).get("channels", {}).items():
        coverage = f"{100 * channel['count'] // channel['expected']}%" if channel["expected"] else "-"
        in_range = _range_label(channel["in_range"])
        validity = "valid" if channel["valid"] else "invalid"
        remark = "" if channel["valid"] else validity
        wide = _wide_row(name, format_value(channel["mean"]), channel["unit"], validity, in_range, coverage)
        narrow = _narrow_row(name, channel["mean"], channel["unit"], remark)
        rows.append(_ChannelRow(channel["valid"], wide, narrow))
    return rows


def _summary_lines(snapshot: Snapshot, zone: tzinfo) -> list[str]:
    """Return the lines below the channels: checks, uplink, disk and clock."""
    lines = []
    for name, check in snapshot.get("checks", {}).items():
        result = _check_result(check)
        upcoming = f"now: {check['step']}" if check["step"] else f"next {_local_time(check['next'], zone)}"
        lines.append(f"Check   {name}: last {_local_time(check['last'], zone)}{result}, {upcoming}")
    if any(channel["quality"].endswith(_MAINTENANCE) for channel in snapshot.get("channels", {}).values()):
        lines.append("Values  marked maintenance or M are live, but are not averaged")
    if signals := snapshot.get("signals"):
        lines.append(f"Plant   signals {', '.join(signals)}".replace("_", " "))
    lines.append(_uplink_line(snapshot["uplink"], zone))
    disk = snapshot["disk"]
    records = (snapshot["journal"] or {}).get("records", 0)
    lines.append(
        f"Disk    {counted(records, 'record')}, {disk['used_bytes'] / 2**20:,.1f} MiB used, "
        f"{disk['free_bytes'] / 2**30:,.1f} GiB free"
    )
    if snapshot["running"]:
        period_start = _local_time(snapshot["period_start"], zone, "%H:%M")
        lines.append(f"Clock   {snapshot['clock']}; coverage counts from {period_start}")
    else:
        last_sample = _local_time(snapshot["last_sample"], zone, "%Y-%m-%d %H:%M:%S %Z")
        lines.append(f"Sample  last stored: {last_sample}")
    return ["", *(_fit(line, WIDTH).rstrip() for line in lines)]


def _uplink_line(uplink: dict[str, Any] | None, zone: tzinfo) -> str:
    if not uplink:
        return "Uplink  none"
    connection = "connected" if uplink["connected"] else "offline"
    receipt_text = "no receipt yet"
    if receipt := uplink["last_receipt"]:
        receipt_text = f"last receipt {_local_time(receipt['time'], zone)} (record {receipt['have']})"
    return f"Uplink  {connection}, {uplink['backlog']} waiting, {receipt_text}"


def _check_result(check: dict[str, Any]) -> str:
    if check["signals"]:
        return " OUT OF CONTROL"
    if check.get("unproven"):
        return " NEEDS A CHECK"
    if check["last"] is None:
        return ""
    return " passed" if check["last_steady"] else " FAILED"


def describe_handling(known: dict[str, Any], zone: tzinfo) -> str:
    """Describe an alarm's acknowledgement or shelving (`known`), with who did it and why."""
    state = f"shelved until {_local_time(known['until'], zone)}" if known["until"] else "acknowledged"
    return f"{state} ({known['who']}: {known['why']})"


def problem_lines(problems: list[dict[str, Any]], zone: tzinfo, most_lines: int | None = None) -> list[str]:
    """Return the problems as lines, the most urgent first.

    To fit in `most_lines`, texts are cut to one line before any problem is left out.
    """
    problems = sorted(problems, key=_urgency)
    texts = [_wrapped_problem(problem, zone) for problem in problems]
    if most_lines is None or sum(map(len, texts)) <= most_lines:
        return [line for text in texts for line in text]
    listed = texts[: max(most_lines - 1, 1)]
    spare_lines = most_lines - 1 - len(listed)
    lines = []
    for first, *rest in listed:
        if len(rest) <= max(spare_lines, 0):
            lines += [first, *rest]
        else:
            lines.append(_cut_short(first))
        spare_lines -= len(rest)
    left_out = len(texts) - len(listed)
    more = counted(left_out, "more problem") if left_out else "the whole texts"
    return [*lines, f"… {more}: n2ogw status --all"]


def _cut_short(line: str) -> str:
    if len(click.unstyle(line)) < WIDTH:
        return f"{line}…"
    return f"{line[:-1]}…"


def _urgency(problem: dict[str, Any]) -> tuple[bool, bool, bool, int, bool]:
    """Return a problem's sort key.

    Faults come before notices, new faults before acknowledged or shelved ones, present faults before unseen
    ones, and failures before warnings. Then a silent device comes first, because it hides other faults.
    """
    return (
        problem["level"] == "notice",
        "known" in problem,
        problem.get("unseen", False),
        ("failure", "warning", "notice").index(problem["level"]),
        not problem.get("key", "").startswith("device."),
    )


def _wrapped_problem(problem: dict[str, Any], zone: tzinfo) -> list[str]:
    label, colour = problem["level"].upper(), _COLOURS[problem["level"]]
    text = problem["text"]
    if problem["level"] != "notice" and "key" in problem:
        text = f"{problem['key']}: {text}"
    if handling := problem.get("known"):
        label, colour = "KNOWN", "cyan"
        text = f"{text}. It is {describe_handling(handling, zone)}"
    first, *rest = hanging_lines(f"{label:<8}", text, WIDTH)
    return [click.style(first[:8], fg=colour, bold=True) + first[8:], *rest]
