"""The status screen: a snapshot as lines that fit 80 × 24."""

import textwrap
from datetime import tzinfo
from typing import Any

import click

from config.times import epoch_seconds, local_text, time_zone
from config.words import counted
from tools.text import printable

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


def status_lines(snapshot: Snapshot, everything: bool = False) -> list[str]:
    zone = time_zone(snapshot["timezone"])
    top, bottom = _heading(snapshot, zone), _services(snapshot, zone)
    rows = _live_rows(snapshot) if snapshot["running"] else _stored_rows(snapshot)
    problems = _problem_lines(snapshot["problems"])
    if not everything:
        room = HEIGHT - len(top) - len(bottom)
        problems = _cut(problems, room - min(len(rows), _LEAST_CHANNEL_ROWS), "more lines")
        if len(rows) > room - len(problems):  # what needs attention stays in view
            rows.sort(key=lambda row: row[0])
        return [
            *top,
            *_cut([text for _, text in rows], room - len(problems), "more channels"),
            *bottom,
            *problems,
        ]
    return [*top, *(text for _, text in rows), *bottom, *problems]


def _cut(lines: list[str], room: int, what: str) -> list[str]:
    room = max(room, 1)
    if len(lines) <= room:
        return lines
    return [*lines[: room - 1], f"… {len(lines) - room + 1} {what}: n2ogw status --all"]


def _clock_time(iso: str | None, zone: tzinfo, pattern: str = "%Y-%m-%d %H:%M") -> str:
    return local_text(epoch_seconds(iso), zone, pattern) if iso else "none"


def _fit(text: str, width: int) -> str:
    text = printable(text)
    return (text if len(text) <= width else text[: width - 1] + "…").ljust(width)


def _columns(name: str, value: str, unit: str, quality: str, permitted: str, share: str) -> str:
    return (
        f"{_fit(name, 22)} {value:>10} {_fit(unit, 6)} {_fit(quality, 14)} {_fit(permitted, 18)} {share:>4}"
    )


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
    plant = "plant running" if snapshot["operating"] else "plant stopped"
    return [
        f"{name}   {_clock_time(snapshot['time'], zone, '%Y-%m-%d %H:%M:%S %Z')}   {plant}   {verdict}",
        lamps_line(snapshot["leds"]),
        click.style(_columns("channel", "value", "unit", "quality", "permitted", "cov."), underline=True),
    ]


def _live_rows(snapshot: Snapshot) -> list[tuple[bool, str]]:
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
        rows.append((fine, text if fine else click.style(text, fg="yellow")))
    return rows


def _stored_rows(snapshot: Snapshot) -> list[tuple[bool, str]]:
    rows = []
    for name, channel in (snapshot["last_period"] or {}).get("channels", {}).items():
        share = f"{100 * channel['count'] // channel['expected']}%" if channel["expected"] else "-"
        in_range = {True: "in", False: "OUT", None: ""}[channel["in_range"]]
        validity = "valid" if channel["valid"] else "invalid"
        rows.append(
            (
                channel["valid"],
                _columns(name, figure(channel["mean"]), channel["unit"], validity, in_range, share),
            )
        )
    return rows


def _services(snapshot: Snapshot, zone: tzinfo) -> list[str]:
    lines = []
    for name, check in snapshot.get("checks", {}).items():
        result = "" if check["last"] is None else " failed" if not check["last_steady"] else " ok"
        result = " OUT OF CONTROL" if check["signals"] else result
        upcoming = f"now: {check['step']}" if check["step"] else f"next {_clock_time(check['next'], zone)}"
        lines.append(f"Check   {name}: last {_clock_time(check['last'], zone)}{result}, {upcoming}")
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


def _problem_lines(problems: list[dict[str, str]]) -> list[str]:
    lines = []
    for problem in sorted(
        problems, key=lambda problem: ("failure", "warning", "notice").index(problem["level"])
    ):
        first, *rest = textwrap.wrap(printable(problem["text"]), WIDTH - 8, break_on_hyphens=False)
        label = click.style(f"{problem['level'].upper():<8}", fg=_COLOURS[problem["level"]], bold=True)
        lines += [label + first, *(" " * 8 + line for line in rest)]
    return lines
