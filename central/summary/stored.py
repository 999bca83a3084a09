"""One gateway in the store: its settings, its plant, the time that it covers, and its assessment."""

import contextlib
from dataclasses import dataclass

import msgspec
from sqlalchemy import Connection, func, select

from central.calculating.assessment import Assessment, assess
from central.collecting.contents import HourlyContent
from central.collecting.gateways import KnownGateway, load_gateways
from central.collecting.journal_reading import journalled_sites, latest_site
from central.hours.assumed_plant import with_usable_flow
from central.hours.from_store import prepare_stored_hours
from central.hours.values import Hours
from central.methodologies import DAILY_METHOD, methodology
from central.plant.model import Plant
from central.plant.names import HOUR_S, LIKELY_YEARS_S, UNITS
from central.store.database import CentralStore
from central.store.schema import imported_values, imports, records
from central.summary.calendar import year_span
from central.summary.plants import STACK_FLOW_ASSUMED, PlantFiles
from config.errors import InputError
from config.site import Site

EARLIEST_S = LIKELY_YEARS_S[0]
_AHEAD_S = 2 * 86_400  # a record from further in the future comes from a wrong clock
_NO_PLANT_FILE = (
    "No plant file is set, so the zone is the gateway's own, channels are found by central's names, "
    "and tonnes follow the EU ETS rules with the scheme's GWP."
)


@dataclass(frozen=True)
class StoredGateway:
    """What `central status`, the alarms and the web view start from. `stored_gateway` makes it."""

    store: CentralStore
    name: str
    known: KnownGateway
    sites: dict[str, Site]
    plant: Plant
    plant_fault: str | None  # its plant file cannot be read now, so `plant` is only assumed
    assumed: list[str]  # in words, for the pages
    imported: list[str]  # central's names
    last_record: HourlyContent | None
    span_s: tuple[float, float] | None  # of its records and imports
    # Given a list, `assessment` keeps its results there, each with the period whose signatures were checked.
    read: list[tuple[float, float, Assessment]] | None = None

    @property
    def site(self) -> Site:
        return latest_site(self.sites)

    @property
    def journal_numbers(self) -> list[int]:
        return [state.number for state in self.known.journals.values()]

    def assessment(self, start_s: float, end_s: float, method: str = DAILY_METHOD) -> Assessment:
        """Return the assessment of the whole history, for a report on [start, end)."""
        if self.plant_fault:
            raise InputError(self.plant_fault)
        kept = self.read if method == DAILY_METHOD else None
        for first_s, last_s, assessment in kept or ():
            if first_s <= start_s and end_s <= last_s:
                return assessment
        try:
            table = prepare_stored_hours(self.store, self.name, self.plant, method, (start_s, end_s))
        except msgspec.DecodeError:
            raise InputError("a stored record is damaged; `n2ogw central verify` names it") from None
        assessment = assess(self.plant, table)
        if kept is not None:
            kept.append((start_s, end_s, assessment))
        return assessment

    @property
    def present_s(self) -> float:
        """The end of its last record, or with none of its imports. Records from the future do not count."""
        if self.last_record:
            return self.last_record.end.timestamp()
        return self.span_s[1] if self.span_s else EARLIEST_S

    def present_assessment(self) -> Assessment:
        """Return the assessment for a report on the latest hour."""
        return self.assessment(self.present_s - HOUR_S, self.present_s)

    def hours(self, start_s: float, end_s: float, method: str = DAILY_METHOD) -> Hours:
        """Return the hours that start within [start, end), as they were read."""
        return self.assessment(start_s, end_s, method).table.hours.between(start_s, end_s)

    def reach_of_year(self, year: int) -> tuple[float, float]:
        """Return the time whose hours a year's emissions rest on."""
        return methodology(DAILY_METHOD).rests_on(self.plant, year_span(year, self.plant.zone))


def stored_gateway(store: CentralStore, plants: PlantFiles, name: str, now_s: float) -> StoredGateway:
    """Read what a few cheap queries show of a gateway, and find its plant."""
    with store.reading() as db:
        known = load_gateways(db, [name])[name]
        sites, ends = journalled_sites(db, known), _end_records(db, known, now_s)
        imported_spans = _imported_spans(db, name)
    last = max(ends, key=lambda record: record.end, default=None)
    units = {channel: figures.unit for channel, figures in last.channels.items()} if last else {}
    site, fault = latest_site(sites), None
    try:
        plant = plants.of(name, site, units)
    except InputError as error:
        plant, fault = PlantFiles({}).of(name, site, units), str(error)

    channels = {channel for record in ends for channel in record.channels}
    channels.update(*(settings.all_channels for settings in sites.values()))
    imported = [quantity for quantity in UNITS if quantity in imported_spans]
    fitted = with_usable_flow(plant, [*imported, *(n for n in UNITS if plant.source_name(n) in channels)])
    assumed = [] if plants.file_of(name) else [_NO_PLANT_FILE]
    if fitted is not plant:
        assumed.append(STACK_FLOW_ASSUMED)
    spans = [
        *((record.start.timestamp(), record.end.timestamp()) for record in ends),
        *imported_spans.values(),
    ]
    span_s = (min(start for start, _ in spans), max(end for _, end in spans)) if spans else None
    return StoredGateway(store, name, known, sites, fitted, fault, assumed, imported, last, span_s)


def _imported_spans(db: Connection, gateway: str) -> dict[str, tuple[float, float]]:
    """Return the time that the imports in force cover, by name."""
    extent = func.min(imported_values.c.start_s), func.max(imported_values.c.end_s)
    in_force = select(imports.c.number).where(imports.c.gateway == gateway, imports.c.withdrawn_s.is_(None))
    query = select(imported_values.c.name, *extent).where(imported_values.c.source.in_(in_force))
    spans: dict[str, tuple[float, float]] = {}
    # Grouped in the order of the table's key, which needs no sorting.
    for name, start_s, end_s in db.execute(query.group_by(imported_values.c.source, imported_values.c.name)):
        earliest_s, latest_s = spans.get(name, (start_s, end_s))
        spans[name] = min(earliest_s, start_s), max(latest_s, end_s)
    return spans


def _end_records(db: Connection, known: KnownGateway, now_s: float) -> list[HourlyContent]:
    """Return each journal's earliest and latest hourly record."""
    likely = records.c.time_ms.between(EARLIEST_S * 1000, int(now_s + _AHEAD_S) * 1000)
    found = []
    for state in known.journals.values():
        hourly = select(records.c.payload).where(
            records.c.journal == state.number, records.c.kind == "hourly"
        )
        for order in (records.c.time_ms, records.c.time_ms.desc()):
            if payload := db.scalar(hourly.where(likely).order_by(order).limit(1)):
                with contextlib.suppress(msgspec.DecodeError):  # `assessment` reports it
                    found.append(HourlyContent.of(payload))
    return found
