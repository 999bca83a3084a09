"""The status screen: a snapshot as lines that fit 80 × 24."""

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
_LEAST_CHANNEL_ROWS = 5
_NARROW_HEAD = f"{'channel':<24}{'value':>8} {'unit':<6}"
_MAINTENANCE = "maintenance"
_PLANT_STATES = {
    "running": "plant running",
    "stopped": "plant stopped",
    "shut_down": "plant shut down",
    "unknown": "plant unknown",
}
Snapshot = dict[str, Any]


def figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 10_000 <= abs(value) < 1e9 else f"{value:#.5g}".rstrip(".")


def lamps_line(leds: dict[str, str]) -> str:
    return "   ".join(
        f"{lamp.upper()} " + click.style(f"{GLYPHS[pattern]} {pattern}", fg=_COLOURS.get(pattern, "green"))
        for lamp, pattern in leds.items()
    )


class _Row(NamedTuple):
    is_fine: bool
    wide: str
    narrow: str  # two fit on a line


def status_lines(
    snapshot: Snapshot, everything: bool = False, height: int = HEIGHT, page: int | None = None
) -> list[str]:
    """Channels that do not fit stand in two columns. Beyond that they take turns by `page`, or are cut."""
    zone = time_zone(snapshot["timezone"])
    top, bottom = _heading(snapshot, zone), _services(snapshot, zone)
    rows = _live_rows(snapshot) if snapshot["running"] else _stored_rows(snapshot)
    if everything:
        problems = problem_lines(snapshot["problems"], zone)
        return [*top, *(row.wide for row in rows), *bottom, *problems]
    room = height - len(top) - len(bottom)
    problems = problem_lines(snapshot["problems"], zone, room - min(len(rows), _LEAST_CHANNEL_ROWS))
    room = max(room - len(problems), 2)
    if len(rows) <= room:
        return [*top, *(row.wide for row in rows), *bottom, *problems]
    top[-1] = click.style(f"{_NARROW_HEAD}  {_NARROW_HEAD}", underline=True)
    more = []
    if len(rows) > 2 * room:
        each = 2 * (room - 1)
        if page is None:
            rows.sort(key=lambda row: row.is_fine)  # what needs attention stays in view
            first, more = 0, [f"… {len(rows) - each} more channels: n2ogw status --all"]
        else:
            first = page % math.ceil(len(rows) / each) * each
            more = [
                f"… channels {first + 1} to {min(first + each, len(rows))} of {len(rows)}; the others follow"
            ]
        rows = rows[first : first + each]
    half = room - 1 if more else math.ceil(len(rows) / 2)
    cells = [row.narrow for row in rows] + [""] * (2 * half - len(rows))
    return [
        *top,
        *(f"{cells[n]}  {cells[half + n]}".rstrip() for n in range(half)),
        *more,
        *bottom,
        *problems,
    ]


def _clock_time(iso: str | None, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M") -> str:
    return local_text(epoch_seconds(iso), zone, pattern) if iso else "none"


def _fit(text: str, width: int) -> str:
    text = printable(text)
    return (text if len(text) <= width else text[: width - 1] + "…").ljust(width)


def _columns(name: str, value: str, unit: str, quality: str, permitted: str, share: str) -> str:
    return (
        f"{_fit(name, 22)} {value:>10} {_fit(unit, 6)} {_fit(quality, 14)} {_fit(permitted, 18)} {share:>4}"
    )


def _narrow(name: str, value: float | None, unit: str, remark: str) -> str:
    """What is wrong takes the place of the unit, and if need be of the value."""
    if remark == _MAINTENANCE:  # this is when the analyser is adjusted, so its value is wanted
        tail = f" {figure(value):>8} {_fit(unit, 6)} M"
        return _fit(name, 38 - len(tail)) + tail
    if len(remark) > 6:
        return _fit(name, 38 - len(remark)) + " " + remark
    return f"{_fit(name, 38 - 7 - max(len(figure(value)), 8))} {figure(value):>8} {_fit(remark or unit, 6)}"


def _heading(snapshot: Snapshot, zone: tzinfo) -> list[str]:
    name = click.style(_fit(snapshot["gateway"], 24).rstrip(), bold=True)
    if not snapshot["running"]:
        lines = [f"{name}   " + click.style("NOT RUNNING", fg="red", bold=True)]
        if period := snapshot["last_period"]:
            lines.append(
                f"Last record: the period from {_clock_time(period['start'], zone, '%Y-%m-%d %H:%M %Z')}"
            )
            lines.append(
                click.style(_columns("channel", "mean", "unit", "validity", "range", "cov."), underline=True)
            )
        return lines
    verdict = (
        click.style("all is well", fg="green") if snapshot["healthy"] else click.style("ATTENTION", fg="red")
    )
    faults = [problem for problem in snapshot["problems"] if problem["level"] != "notice"]
    if faults and all("known" in problem for problem in faults):
        verdict = click.style("known faults", fg="yellow")
    # A daemon that has not been restarted since an upgrade does not state "plant".
    plant = _PLANT_STATES[snapshot.get("plant") or ("running" if snapshot["operating"] else "stopped")]
    return [
        f"{name}   {_clock_time(snapshot['time'], zone, '%Y-%m-%d %H:%M:%S %Z')}   {plant}   {verdict}",
        lamps_line(snapshot["leds"]),
        click.style(_columns("channel", "value", "unit", "quality", "permitted", "cov."), underline=True),
    ]


def _live_rows(snapshot: Snapshot) -> list[_Row]:
    rows = []
    for name, channel in snapshot["channels"].items():
        permitted = ""
        if bounds := channel["permitted"]:
            low, high = (None if bounds[key] is None else f"{bounds[key]:g}" for key in ("min", "max"))
            span = f"{low}..{high}" if low and high else f"≥ {low}" if low else f"≤ {high}"
            permitted = {True: "in  ", False: "OUT ", None: "    "}[channel["in_range"]] + span
        share = "-" if channel["coverage"] is None else f"{int(channel['coverage'] * 100)}%"
        text = _columns(name, figure(channel["value"]), channel["unit"], channel["quality"], permitted, share)
        fine = channel["quality"] == "good" and channel["in_range"] is not False
        remark = "" if fine else "OUT"
        if channel["quality"] != "good":
            remark = channel["quality"].replace("device_maintenance", _MAINTENANCE)
        texts = text, _narrow(name, channel["value"], channel["unit"], remark)
        rows.append(_Row(fine, *(text if fine else click.style(text, fg="yellow") for text in texts)))
    return rows


def _stored_rows(snapshot: Snapshot) -> list[_Row]:
    rows = []
    for name, channel in (snapshot["last_period"] or {}).get("channels", {}).items():
        share = f"{100 * channel['count'] // channel['expected']}%" if channel["expected"] else "-"
        in_range = {True: "in", False: "OUT", None: ""}[channel["in_range"]]
        validity = "valid" if channel["valid"] else "invalid"
        wide = _columns(name, figure(channel["mean"]), channel["unit"], validity, in_range, share)
        narrow = _narrow(name, channel["mean"], channel["unit"], "" if channel["valid"] else validity)
        rows.append(_Row(channel["valid"], wide, narrow))
    return rows


def _services(snapshot: Snapshot, zone: tzinfo) -> list[str]:
    lines = []
    for name, check in snapshot.get("checks", {}).items():
        result = _check_result(check)
        upcoming = f"now: {check['step']}" if check["step"] else f"next {_clock_time(check['next'], zone)}"
        lines.append(f"Check   {name}: last {_clock_time(check['last'], zone)}{result}, {upcoming}")
    if any(channel["quality"].endswith(_MAINTENANCE) for channel in snapshot.get("channels", {}).values()):
        lines.append("Values  marked maintenance or M are live, but enter no mean")
    if signals := snapshot.get("signals"):
        lines.append(f"Plant   signals {', '.join(signals)}".replace("_", " "))
    if uplink := snapshot["uplink"]:
        receipt = uplink["last_receipt"]
        answered = (
            f"last receipt {_clock_time(receipt['time'], zone)} (record {receipt['have']})"
            if receipt
            else "no receipt yet"
        )
        lines.append(
            f"Uplink  {'connected' if uplink['connected'] else 'offline'}, {uplink['backlog']} waiting, {answered}"
        )
    else:
        lines.append("Uplink  none")
    disk, records = snapshot["disk"], (snapshot["journal"] or {}).get("records", 0)
    lines.append(
        f"Disk    {counted(records, 'record')}, {disk['used_bytes'] / 2**20:,.1f} MiB used, "
        f"{disk['free_bytes'] / 2**30:,.1f} GiB free"
    )
    if snapshot["running"]:
        lines.append(
            f"Clock   {snapshot['clock']}; coverage counts from {_clock_time(snapshot['period_start'], zone, '%H:%M')}"
        )
    else:
        lines.append(
            f"Sample  last stored: {_clock_time(snapshot['last_sample'], zone, '%Y-%m-%d %H:%M:%S %Z')}"
        )
    return ["", *(_fit(line, WIDTH).rstrip() for line in lines)]


def _check_result(check: dict[str, Any]) -> str:
    if check["signals"]:
        return " OUT OF CONTROL"
    if check.get("unproven"):
        return " NEEDS A CHECK"
    if check["last"] is None:
        return ""
    return " passed" if check["last_steady"] else " FAILED"


def known_words(known: dict[str, Any], zone: tzinfo) -> str:
    state = f"shelved until {_clock_time(known['until'], zone)}" if known["until"] else "acknowledged"
    return f"{state} ({known['who']}: {known['why']})"


def problem_lines(problems: list[dict[str, Any]], zone: tzinfo, most_lines: int | None = None) -> list[str]:
    """Return the problems, the most urgent first. To fit `most_lines`, texts are cut before any problem is left out."""
    problems = sorted(problems, key=_urgency)
    texts = [_problem_text(problem, zone) for problem in problems]
    if most_lines is None or sum(map(len, texts)) <= most_lines:
        return [line for text in texts for line in text]
    listed = texts[: max(most_lines - 1, 1)]
    spare_lines, lines = most_lines - 1 - len(listed), []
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
    """New faults come before known ones, and present ones before those not seen now. A silent device hides others."""
    return (
        problem["level"] == "notice",
        "known" in problem,
        problem.get("unseen", False),
        ("failure", "warning", "notice").index(problem["level"]),
        not problem.get("key", "").startswith("device."),
    )


def _problem_text(problem: dict[str, Any], zone: tzinfo) -> list[str]:
    label, text, colour = problem["level"].upper(), problem["text"], _COLOURS[problem["level"]]
    if problem["level"] != "notice" and "key" in problem:
        text = f"{problem['key']}: {text}"
    if known := problem.get("known"):
        label, text, colour = "KNOWN", f"{text}. It is {known_words(known, zone)}", "cyan"
    first, *rest = hanging_lines(f"{label:<8}", text, WIDTH)
    return [click.style(first[:8], fg=colour, bold=True) + first[8:], *rest]
