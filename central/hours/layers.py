"""A gateway's hours with every correction applied, and what they would be without some."""

from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from central.corrections.entries import CORRECTING, Correction
from central.hours.mending.mender import Mender
from central.hours.stored.measured import Measured
from central.hours.stored.periods import Period
from central.methodologies import Method
from central.plant.model import Plant
from central.plant.names import HOUR_S, UNITS
from config.site import Site


class Layers:
    """Only the hours that corrections touch are worked out more than once."""

    def __init__(
        self,
        gateway: str,
        plant: Plant,
        method: Method,
        sites: dict[str, Site],
        mender: Mender,
        entries: list[Correction],
    ) -> None:
        self.corrected = Measured(gateway, plant, method, sites)
        self._uncorrected = Measured(gateway, plant, method, sites, lenient=True)
        # By a correction's number: the hours that it shares with others, with just those applied.
        self._others: defaultdict[int, Measured] = defaultdict(
            lambda: Measured(gateway, plant, method, sites, True)
        )
        self._touched: defaultdict[int, list[int]] = defaultdict(list)
        self._spans = [(entry.start_s, entry.end_s, entry) for entry in entries]
        self._following: dict[tuple[int, str], set[str]] = {}
        self._plant, self._mender = plant, mender

    def add_hour(self, start_s: int, periods: list[Period]) -> None:
        near = [
            entry for first_s, end_s, entry in self._spans if first_s < start_s + HOUR_S and start_s < end_s
        ]
        touching = [entry for entry in near if entry.kind in CORRECTING]
        self._add(self.corrected, start_s, periods, touching)
        if touching:
            self._add(self._uncorrected, start_s, periods, [])
        for entry in touching:
            self._touched[entry.number].append(start_s)
            if others := [own for own in touching if own is not entry]:
                self._add(self._others[entry.number], start_s, periods, others)
        for entry, record in ((entry, period.record) for entry in near for period in periods):
            if (entry.number, record.config) not in self._following:
                self._following[entry.number, record.config] = self._mender.following(entry, record, touching)

    def patches(self, numbers: set[int]) -> list[tuple[Measured, list[int]]]:
        """What to lay over `corrected`, and on which hours, to leave out one correction or all."""
        found = [(self._uncorrected, [hour for number in numbers for hour in self._touched[number]])]
        if len(numbers) == 1 and (others := self._others.get(min(numbers))):
            found.append((others, others.ratios.starts))
        return found

    def entries(self) -> tuple[Correction, ...]:
        """Each with central's names that it bears on."""
        return tuple(replace(entry, names=self._names(entry)) for _, _, entry in self._spans)

    def _names(self, entry: Correction) -> tuple[str, ...]:
        channels = {
            own for (number, _), found in self._following.items() if number == entry.number for own in found
        }
        names = {name for name in UNITS if self._plant.source_name(name) in channels}
        if entry.kind == "explain":
            names.add(entry.channel or "")
        elif entry.kind == "operating":
            names |= {"operating", "ammonia_flow"} if entry.share else {"operating"}
        return tuple(name for name in UNITS if name in names)

    def _add(
        self, layer: Measured, start_s: int, periods: list[Period], entries: Sequence[Correction]
    ) -> None:
        if not entries:
            layer.add_hour(start_s, [self._mender.mend(period) for period in periods])
            return
        spans = [(own.start_s * 1000, own.end_s * 1000, own) for own in entries if own.share is None]
        mended = [
            self._mender.mend(
                p, [own for first_ms, end_ms, own in spans if first_ms < p.end_ms and p.start_ms < end_ms]
            )
            for p in periods
        ]
        layer.add_hour(
            start_s, mended, next((own.share for own in reversed(entries) if own.share is not None), None)
        )
