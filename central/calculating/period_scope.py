"""Keeps the findings and corrections of a monitoring report to its period, and to the instruments that it uses."""

from datetime import datetime

from central.corrections.entries import Correction
from central.findings import Finding
from central.methodologies import Method, methodology
from central.plant.model import NdfMeasurement, Plant
from central.plant.names import ALWAYS, UNITS, Span
from config.times import epoch_seconds

_ALWAYS_USED = ("operating", "h2o")


class PeriodScope:
    """The times and the instruments on which one period's reductions directly depend.

    For a methodology that reports emissions, it takes in everything: its hours are cut to the year already.
    """

    def __init__(self, method: Method, plant: Plant, period: Span) -> None:
        rules = methodology(method)
        self.spans_s: tuple[Span, ...] = (ALWAYS,)
        self._names = set(UNITS)
        self._plant, self._period, self._averages_campaigns = plant, period, rules.averages_campaigns
        if not rules.credits:
            return
        self._names = {*names_used(method, plant), *_ALWAYS_USED}
        if rules.averages_campaigns:  # a factor comes from the whole of a campaign
            in_period = [one for one in plant.campaigns if one.start_s < period[1] and period[0] < one.end_s]
            others = [(one.start_s, one.end_s) for one in (*plant.campaigns_as("baseline"), *in_period)]
        else:
            windows = [one.ndf for one in plant.secondary_campaigns if one.start_s < period[1]]
            others = [(one.start_s, one.end_s) for one in windows if isinstance(one, NdfMeasurement)]
        self.spans_s = (period, *others)

    def has_finding(self, finding: Finding) -> bool:
        """Return whether a finding concerns the period."""
        if finding.instrument in UNITS.keys() - self._names and not finding.n2o_t_at_stake:
            return False
        if not (finding.start and finding.end):
            return True
        return self._overlaps(epoch_seconds(finding.start), epoch_seconds(finding.end))

    def acts_from_outside(self, finding: Finding) -> bool:
        """Return whether a finding about other hours can change the period's result.

        Earlier campaigns enter the moving average of the factors, and a year's production uses up its capacity.
        """
        if (
            self.has_finding(finding)
            or finding.instrument not in self._names
            or not (finding.start and finding.end)
        ):
            return False
        start_s, end_s = epoch_seconds(finding.start), epoch_seconds(finding.end)
        if self._averages_campaigns:
            projects = self._plant.campaigns_as("project")
            return start_s < self._period[1] and any(one.start_s < end_s for one in projects)
        years = {datetime.fromtimestamp(time_s, self._plant.zone).year for time_s in (start_s, end_s - 1)}
        return finding.instrument == "acid_production" and any(
            self._plant.new_year_s(year) < self._period[1]
            and self._period[0] < self._plant.new_year_s(year + 1)
            for year in years
        )

    def has_correction(self, entry: Correction) -> bool:
        """Return whether an entry of the corrections log concerns the period, or has changed its result."""
        if entry.effect and abs(entry.effect.tco2e) > 1e-6:
            return True
        is_of_other_instrument = bool(entry.names) and self._names.isdisjoint(entry.names)
        return not is_of_other_instrument and self._overlaps(entry.start_s, entry.end_s)

    def _overlaps(self, start_s: float, end_s: float) -> bool:
        return any(start_s < span_s[1] and span_s[0] < end_s for span_s in self.spans_s)


def names_used(method: Method, plant: Plant) -> list[str]:
    """Return the quantities that a methodology calculates from, the required ones first."""
    rules = methodology(method)
    required, optional = rules.columns(plant)
    substitutes = [name for names in rules.stand_ins.values() for name in names]
    return list(dict.fromkeys([*required, *optional, *substitutes]))
