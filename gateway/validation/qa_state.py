"""Calculates each channel's QA state from the logbook: charts, latest checks, references and QAL2 functions.

The state is always calculated by applying all the entries in their true order. A withdrawn or backdated entry
therefore needs no special handling.
"""

from collections.abc import Iterator

from msgspec import Struct

from config.site import ChartConstants, Site
from gateway.averaging.samples import Calibration
from gateway.validation.charts import ChartPoint, next_chart_point
from gateway.validation.entries import POINTS, LogbookEntry, awaiting_sign_off, in_order_made

QA_STATE_VERSION = 3  # raise this whenever a change of the code makes a saved `QaState` out of date
_RECENT_CHECKS = 16  # the number of checks, and of weeks, that the state remembers
_RECENT_WEEKS = 16
# EN 14181: a new QAL2 is due if more than 5 % of a week's valid hours are outside the calibration range in
# more than five weeks between two annual tests, or more than 40 % in any one week.
_WEEK_SHARE, _WEEKS_ALLOWED, _SINGLE_WEEK_SHARE = 0.05, 5, 0.40


class ChannelQaState(Struct):
    """The QA state of one channel. A point is "zero" or "span", and times are seconds since 1970."""

    charts: dict[str, ChartPoint] = {}  # by point
    checks: list[tuple[float, bool]] = []  # the latest checks: their time, and whether they were steady
    last_steady_seconds: float | None = None
    # By point: the logged reference value, and the site file's value that it replaces.
    references: dict[str, tuple[float, float | None]] = {}
    calibrations: list[tuple[float, Calibration]] = []  # with their start times; ended functions are removed
    counted_until_seconds: float | None = None  # the end of the last week that `qal2` has counted
    weeks_over: int = 0  # the weeks with more than 5 % outside the calibration range
    had_bad_week: bool = False  # whether a week had more than 40 %, or too many had more than 5 %
    id: str | None = None  # the channel's identity
    failed: list[str] = []  # the points beyond the Shewhart alarm limit; only a passed check removes one
    # The points with no check since a replacement, a redefinition, or an adjustment that followed a signal.
    unproven: list[str] = []
    left_uncalibrated_by: LogbookEntry | None = None  # the entry since which the channel needs a new QAL2
    annual_test_seconds: float | None = None
    equipment: dict[str, LogbookEntry] = {}  # the latest entry for each part
    steady_seconds: dict[str, list[float]] = {}  # by point: the times of its latest steady checks
    unrepeated: list[str] = []  # the points with no steady check since one that was unsteady or interrupted
    counted_weeks: list[float] = []  # the ends of the latest weeks that `qal2` has counted

    @property
    def signals(self) -> list[str]:
        """The charts that are out of control, such as "span shewhart". Failed points are included."""
        signals = [f"{point} {signal}" for point, chart in self.charts.items() for signal in chart.signals]
        failures = [f"{point} shewhart" for point in self.failed]
        return signals + [failure for failure in failures if failure not in signals]

    @property
    def qal2_due(self) -> bool:
        """Whether the channel needs a new calibration function."""
        return self.had_bad_week or self.weeks_over > _WEEKS_ALLOWED or self.left_uncalibrated_by is not None

    def reference(self, point: str, setting: float) -> float:
        """Return a point's reference. The logged value applies until the site file's `setting` changes."""
        value, replaced = self.references.get(point, (setting, setting))
        return value if replaced == setting else setting


class QaState(Struct):
    """The QA state of all channels, instruments and inspections."""

    last_entry: int = 0  # the highest number in the logbook
    channels: dict[str, ChannelQaState] = {}  # by the channel's present name
    calibrated: dict[str, LogbookEntry] = {}  # the latest calibration of each `[instrument]`
    inspected: dict[str, LogbookEntry] = {}  # the latest entry of each `[inspection]`
    oldest_unsigned: LogbookEntry | None = None  # of the entries that wait for a sign-off

    def of(self, channel: str) -> ChannelQaState:
        """Return a channel's state, which is empty if the logbook has no entry for it."""
        return self.channels.get(channel) or ChannelQaState()


def entries_with_charts(
    entries: list[LogbookEntry], site: Site
) -> Iterator[tuple[LogbookEntry, dict[str, ChartPoint]]]:
    """Yield each entry in effect, with its channel's charts after it. Only steady checks are charted."""
    charts_by_identity: dict[str | None, dict[str, ChartPoint]] = {}
    constants_by_identity = {
        site.id_of(name): validation.charts for name, validation in site.validation.items()
    }
    for entry in in_order_made(entries):
        restarted = entry.restarted_points
        previous = charts_by_identity.get(entry.identity, {})
        charts = {point: chart for point, chart in previous.items() if point not in restarted}
        if entry.outcome == "steady":
            constants = constants_by_identity.get(entry.identity or "") or ChartConstants()
            for point, result in entry.results.items():
                difference = result.measured - result.reference
                charts[point] = next_chart_point(
                    charts.get(point, ChartPoint()), difference, result.s_ams, constants
                )
        charts_by_identity[entry.identity] = charts
        yield entry, charts


def qa_state_of(entries: list[LogbookEntry], site: Site) -> QaState:
    """Return the QA state that follows from all the logbook's entries."""
    by_identity: dict[str, ChannelQaState] = {}
    calibration_events: list[LogbookEntry] = []  # the entries that start or can end a calibration function
    calibrated: dict[str, LogbookEntry] = {}
    inspected: dict[str, LogbookEntry] = {}
    for entry, charts in entries_with_charts(entries, site):
        if entry.instrument:
            calibrated[entry.instrument] = entry
        elif entry.inspection:
            inspected[entry.inspection] = entry
        elif identity := entry.identity:
            if identity not in by_identity:
                by_identity[identity] = ChannelQaState(id=identity)
            _apply_entry(by_identity[identity], entry)
            by_identity[identity].charts = {point: charts[point] for point in POINTS if point in charts}
            if entry.restarts_channel or entry.type == "calibration":
                calibration_events.append(entry)
    for identity, channel in by_identity.items():
        _end_calibrations(channel, [entry for entry in calibration_events if entry.identity == identity])
    last_entry = max((entry.entry for entry in entries), default=0)
    oldest_unsigned = next(iter(awaiting_sign_off(entries)), None)
    return QaState(last_entry, _by_present_name(by_identity, site), calibrated, inspected, oldest_unsigned)


def _by_present_name(by_identity: dict[str, ChannelQaState], site: Site) -> dict[str, ChannelQaState]:
    """Key the states by name. A removed channel is keyed by its identity, unless another has that name."""
    names = {site.id_of(name): name for name in site.all_channels}
    return {
        names.get(identity, identity): channel
        for identity, channel in by_identity.items()
        if identity in names or identity not in names.values()
    }


def _apply_entry(channel: ChannelQaState, entry: LogbookEntry) -> None:
    """Update a channel's state with one entry. `channel.charts` are still those from before the entry."""
    for point in entry.restarted_points:
        needs_check = entry.type != "adjustment" or channel.charts.get(point, ChartPoint()).signals
        if needs_check and point not in channel.unproven:
            channel.unproven.append(point)
    if entry.type == "redefinition":
        channel.references = {}
    if entry.part:
        channel.equipment[entry.part] = entry
    if entry.type == "check":
        _apply_check(channel, entry)
    elif entry.type in ("reference", "replacement") and entry.point and entry.value is not None:
        channel.references[entry.point] = (entry.value, entry.setting)
    elif entry.type == "calibration" and entry.a is not None and entry.b and entry.valid_range:
        channel.calibrations.append(
            (entry.seconds, Calibration(entry.entry, entry.a, entry.b, entry.valid_range))
        )
        channel.weeks_over = 0
        channel.had_bad_week = False
    elif entry.type == "annual_test":
        # The count of weeks starts again, but a QAL2 that is already due stays due.
        channel.had_bad_week |= channel.weeks_over > _WEEKS_ALLOWED
        channel.weeks_over = 0
        channel.annual_test_seconds = entry.seconds
    elif entry.type == "qal2_week":
        _apply_week(channel, entry)


def _apply_check(channel: ChannelQaState, entry: LogbookEntry) -> None:
    seconds = entry.seconds
    is_steady = entry.outcome == "steady"
    checked = entry.results
    channel.checks = [*channel.checks[1 - _RECENT_CHECKS :], (seconds, is_steady)]
    if not is_steady:
        channel.unrepeated = list(POINTS)
        return
    channel.last_steady_seconds = seconds
    channel.failed = [point for point in channel.failed if point not in checked] + entry.failed_points
    channel.unproven = [point for point in channel.unproven if point not in checked]
    channel.unrepeated = [point for point in channel.unrepeated if point not in checked]
    for point in checked:
        earlier_seconds = channel.steady_seconds.get(point, [])
        channel.steady_seconds[point] = [*earlier_seconds[1 - _RECENT_CHECKS :], seconds]


def _apply_week(channel: ChannelQaState, week: LogbookEntry) -> None:
    """Count a week's hours outside the calibration range, unless they were counted under another function."""
    channel.counted_until_seconds = week.seconds
    channel.counted_weeks = [*channel.counted_weeks[1 - _RECENT_WEEKS :], week.seconds]
    if channel.calibrations:
        function = channel.calibrations[-1][1]
        if week.entry < function.entry or (week.a, week.b) not in ((None, None), (function.a, function.b)):
            return
    elif week.b is not None:
        return  # its function was withdrawn
    share = (week.outside_hours or 0) / week.valid_hours if week.valid_hours else 0
    if share > _WEEK_SHARE:
        channel.weeks_over += 1
    if share > _SINGLE_WEEK_SHARE:
        channel.had_bad_week = True


def _end_calibrations(channel: ChannelQaState, entries: list[LogbookEntry]) -> None:
    """Remove the functions that a new analyser or a redefinition has ended, and note if none is left."""
    functions = [entry for entry in entries if entry.type == "calibration"]
    for entry in entries:
        ended = {function.entry for function in functions if entry.ends(function)}
        had_function = bool(channel.calibrations)
        channel.calibrations = [
            (since, function) for since, function in channel.calibrations if function.entry not in ended
        ]
        if (
            entry.restarts_channel
            and not channel.calibrations
            and (had_function or entry.type == "replacement")
        ):
            channel.left_uncalibrated_by = entry
