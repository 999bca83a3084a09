"""What the logbook adds up to: each channel's charts, last checks, references and calibration functions."""

from collections.abc import Iterator

from msgspec import Struct

from config.site import ChartConstants, Site
from gateway.averaging.samples import Calibration
from gateway.validation.charts import ChartPoint, next_point
from gateway.validation.entries import POINTS, LogbookEntry, in_order_made

STANDING_RULES = 2  # raise it when a stored Standing would now come out differently
_RECENT_CHECKS = 16
_RECENT_WEEKS = 16
# EN 14181: shares of a week's valid hours outside the calibration range
_WEEK_SHARE, _WEEKS_ALLOWED, _SINGLE_WEEK_SHARE = 0.05, 5, 0.40


class ChannelQaState(Struct):
    charts: dict[str, ChartPoint] = {}
    checks: list[tuple[float, bool]] = []  # the latest: when, and whether steady
    last_steady_seconds: float | None = None
    references: dict[str, tuple[float, float | None]] = {}  # value, and the setting it stands in for
    calibrations: list[tuple[float, Calibration]] = []  # from when; none that has been ended
    counted_until_seconds: float | None = None
    weeks_over: int = 0
    had_bad_week: bool = False
    id: str | None = None
    failed: list[str] = []  # points beyond the alarm limit; only a check that passes takes one off
    unproven: list[str] = []  # points whose charts began again after a signal, and have no check yet
    left_uncalibrated_by: LogbookEntry | None = None
    annual_test_seconds: float | None = None
    equipment: dict[str, LogbookEntry] = {}  # by part
    steady_seconds: dict[str, list[float]] = {}  # by point: when its latest steady checks were made
    unrepeated: list[str] = []  # points with no steady check since one that was unsteady or interrupted
    counted_weeks: list[float] = []  # the ends of the latest

    @property
    def signals(self) -> list[str]:
        found = [f"{point} {signal}" for point, chart in self.charts.items() for signal in chart.signals]
        return found + [text for point in self.failed if (text := f"{point} shewhart") not in found]

    @property
    def qal2_due(self) -> bool:
        return self.had_bad_week or self.weeks_over > _WEEKS_ALLOWED or self.left_uncalibrated_by is not None

    def reference(self, point: str, setting: float) -> float:
        """The logbook's value holds until the site file's is changed."""
        value, replaced = self.references.get(point, (setting, setting))
        return value if replaced == setting else setting


class QaState(Struct):
    last_entry: int = 0
    channels: dict[str, ChannelQaState] = {}  # by today's name

    def of(self, channel: str) -> ChannelQaState:
        return self.channels.get(channel) or ChannelQaState()


def charted(entries: list[LogbookEntry], site: Site) -> Iterator[tuple[LogbookEntry, dict[str, ChartPoint]]]:
    """Each entry in effect, with its channel's charts after it. Only steady checks are charted."""
    charts: dict[str | None, dict[str, ChartPoint]] = {}
    constants = {site.id_of(name): validation.charts for name, validation in site.validation.items()}
    for entry in in_order_made(entries):
        restarted = entry.restarted_points
        own = {
            point: chart for point, chart in charts.get(entry.identity, {}).items() if point not in restarted
        }
        if entry.outcome == "steady":
            own_constants = constants.get(entry.identity or "") or ChartConstants()
            for point, result in entry.results.items():
                difference = result.measured - result.reference
                own[point] = next_point(own.get(point, ChartPoint()), difference, result.s_ams, own_constants)
        charts[entry.identity] = own
        yield entry, own


def standing_of(entries: list[LogbookEntry], site: Site) -> QaState:
    by_identity: dict[str, ChannelQaState] = {}
    turning_points: list[LogbookEntry] = []
    for entry, charts in charted(entries, site):
        if identity := entry.identity:
            if identity not in by_identity:
                by_identity[identity] = ChannelQaState(id=identity)
            _take_up(by_identity[identity], entry)
            by_identity[identity].charts = {point: charts[point] for point in POINTS if point in charts}
            if entry.begins_anew or entry.type == "calibration":
                turning_points.append(entry)
    for identity, channel in by_identity.items():
        _end_calibrations(channel, [entry for entry in turning_points if entry.identity == identity])
    names = {site.id_of(name): name for name in site.all_channels}
    # A channel that the settings no longer have goes by its identity, unless that now names another.
    channels = {
        names.get(identity, identity): channel
        for identity, channel in by_identity.items()
        if identity in names or identity not in names.values()
    }
    return QaState(max((entry.entry for entry in entries), default=0), channels)


def _take_up(channel: ChannelQaState, entry: LogbookEntry) -> None:
    for point in entry.restarted_points:
        was_in_doubt = entry.type != "adjustment" or channel.charts.get(point, ChartPoint()).signals
        if was_in_doubt and point not in channel.unproven:
            channel.unproven.append(point)
    if entry.type == "redefinition":
        channel.references = {}
    if entry.part:
        channel.equipment[entry.part] = entry
    if entry.type == "check":
        _take_up_check(channel, entry)
    elif entry.type in ("reference", "replacement") and entry.point and entry.value is not None:
        channel.references[entry.point] = (entry.value, entry.setting)
    elif entry.type == "calibration" and entry.a is not None and entry.b and entry.valid_range:
        channel.calibrations.append(
            (entry.seconds, Calibration(entry.entry, entry.a, entry.b, entry.valid_range))
        )
        channel.weeks_over, channel.had_bad_week = 0, False
    elif entry.type == "annual_test":
        channel.had_bad_week |= channel.weeks_over > _WEEKS_ALLOWED  # only a new function ends that alarm
        channel.weeks_over, channel.annual_test_seconds = 0, entry.seconds
    elif entry.type == "qal2_week":
        _take_up_week(channel, entry)


def _take_up_check(channel: ChannelQaState, entry: LogbookEntry) -> None:
    seconds, is_steady, checked = entry.seconds, entry.outcome == "steady", entry.results
    channel.checks = [*channel.checks[1 - _RECENT_CHECKS :], (seconds, is_steady)]
    if not is_steady:
        channel.unrepeated = list(POINTS)
        return
    channel.last_steady_seconds = seconds
    channel.failed = [point for point in channel.failed if point not in checked] + entry.failed_points
    channel.unproven = [point for point in channel.unproven if point not in checked]
    channel.unrepeated = [point for point in channel.unrepeated if point not in checked]
    for point in checked:
        channel.steady_seconds[point] = [
            *channel.steady_seconds.get(point, [])[1 - _RECENT_CHECKS :],
            seconds,
        ]


def _take_up_week(channel: ChannelQaState, week: LogbookEntry) -> None:
    """A week says something only about the function that it was counted under."""
    channel.counted_until_seconds = week.seconds
    channel.counted_weeks = [*channel.counted_weeks[1 - _RECENT_WEEKS :], week.seconds]
    if channel.calibrations:
        function = channel.calibrations[-1][1]
        if week.entry < function.entry or (week.a, week.b) not in ((None, None), (function.a, function.b)):
            return
    elif week.b is not None:
        return  # its function was withdrawn
    share = (week.outside_hours or 0) / week.valid_hours if week.valid_hours else 0
    channel.weeks_over += share > _WEEK_SHARE
    channel.had_bad_week |= share > _SINGLE_WEEK_SHARE


def _end_calibrations(channel: ChannelQaState, entries: list[LogbookEntry]) -> None:
    functions = [entry for entry in entries if entry.type == "calibration"]
    for entry in entries:
        ended = {function.entry for function in functions if entry.ends(function)}
        had_one = bool(channel.calibrations)
        channel.calibrations = [held for held in channel.calibrations if held[1].entry not in ended]
        if entry.begins_anew and not channel.calibrations and (had_one or entry.type == "replacement"):
            channel.left_uncalibrated_by = entry
