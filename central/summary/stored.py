"""Reads one gateway from the store: its settings, its plant, the time that it covers, and its assessment."""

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
_MAX_AHEAD_S = 2 * 86_400  # a record from further in the future comes from a wrong clock
_NO_PLANT_FILE = (
    "No plant file is set, so the gateway's time zone is used, channels are found by their standard names, "
    "and tonnes follow the EU ETS rules with the scheme's GWP."
)


@dataclass(frozen=True)
class StoredGateway:
    """One gateway's data for `central status`, the alarms and the web view. Made by `stored_gateway`."""

    store: CentralStore
    name: str
    known: KnownGateway
    sites: dict[str, Site]  # every version of its settings, by digest
    plant: Plant
    plant_fault: str | None  # why its plant file cannot be read now; `plant` is then only assumed
    assumed: list[str]  # sentences for the web pages that say what was assumed
    imported: list[str]  # the quantities that have imports, by central's names
    last_record: HourlyContent | None
    span_s: tuple[float, float] | None  # the time that its records and imports cover, in UTC seconds
    # An optional cache for `assessment`. Each entry has the period whose signatures were checked.
    read: list[tuple[float, float, Assessment]] | None = None

    @property
    def site(self) -> Site:
        """The gateway's latest settings."""
        return latest_site(self.sites)

    @property
    def journal_numbers(self) -> list[int]:
        return [state.number for state in self.known.journals.values()]

    def assessment(self, start_s: float, end_s: float, method: str = DAILY_METHOD) -> Assessment:
        """Return the assessment of the whole history, for a report on [start, end)."""
        if self.plant_fault:
            raise InputError(self.plant_fault)
        cache = self.read if method == DAILY_METHOD else None
        for first_s, last_s, assessment in cache or ():
            if first_s <= start_s and end_s <= last_s:
                return assessment
        try:
            table = prepare_stored_hours(self.store, self.name, self.plant, method, (start_s, end_s))
        except msgspec.DecodeError:
            raise InputError("a stored record is damaged; `n2ogw central verify` names it") from None
        assessment = assess(self.plant, table)
        if cache is not None:
            cache.append((start_s, end_s, assessment))
        return assessment

    @property
    def present_s(self) -> float:
        """The end of the last record, or else of the imports. Records from the future do not count."""
        if self.last_record:
            return self.last_record.end.timestamp()
        return self.span_s[1] if self.span_s else EARLIEST_S

    def present_assessment(self) -> Assessment:
        """Return the assessment for a report on the latest hour."""
        return self.assessment(self.present_s - HOUR_S, self.present_s)

    def hours(self, start_s: float, end_s: float, method: str = DAILY_METHOD) -> Hours:
        """Return the hours that start within [start, end), as they were read."""
        return self.assessment(start_s, end_s, method).table.hours.between(start_s, end_s)

    def span_needed_for_year(self, year: int) -> tuple[float, float]:
        """Return the start and end, in UTC seconds, of the hours that a year's emissions depend on."""
        return methodology(DAILY_METHOD).rests_on(self.plant, year_span(year, self.plant.zone))


def stored_gateway(store: CentralStore, plants: PlantFiles, name: str, now_s: float) -> StoredGateway:
    """Read a gateway's settings and extent with a few cheap queries, and find its plant."""
    with store.reading() as db:
        known = load_gateways(db, [name])[name]
        sites = journalled_sites(db, known)
        end_records = _first_and_last_records(db, known, now_s)
        imported_spans = _imported_spans(db, name)
    last_record = max(end_records, key=lambda record: record.end, default=None)
    plant, plant_fault = _find_plant(plants, name, latest_site(sites), last_record)

    channels = {channel for record in end_records for channel in record.channels}
    channels.update(*(settings.all_channels for settings in sites.values()))
    imported = [quantity for quantity in UNITS if quantity in imported_spans]
    measured = [quantity for quantity in UNITS if plant.source_name(quantity) in channels]
    usable_plant = with_usable_flow(plant, [*imported, *measured])
    assumed = [] if plants.file_of(name) else [_NO_PLANT_FILE]
    if usable_plant is not plant:
        assumed.append(STACK_FLOW_ASSUMED)
    span_s = _overall_span_s(end_records, imported_spans)
    return StoredGateway(
        store, name, known, sites, usable_plant, plant_fault, assumed, imported, last_record, span_s
    )


def _find_plant(
    plants: PlantFiles, gateway: str, site: Site, last_record: HourlyContent | None
) -> tuple[Plant, str | None]:
    """Return (plant, None), or (an assumed plant, the error) if the plant file cannot be read."""
    units = {}
    if last_record:
        units = {name: channel.unit for name, channel in last_record.channels.items()}
    try:
        return plants.of(gateway, site, units), None
    except InputError as error:
        return PlantFiles({}).of(gateway, site, units), str(error)


def _overall_span_s(
    end_records: list[HourlyContent], imported_spans: dict[str, tuple[float, float]]
) -> tuple[float, float] | None:
    spans = [(record.start.timestamp(), record.end.timestamp()) for record in end_records]
    spans += imported_spans.values()
    if not spans:
        return None
    return min(start for start, _ in spans), max(end for _, end in spans)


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


def _first_and_last_records(db: Connection, known: KnownGateway, now_s: float) -> list[HourlyContent]:
    """Return each journal's earliest and latest hourly record."""
    has_plausible_time = records.c.time_ms.between(EARLIEST_S * 1000, int(now_s + _MAX_AHEAD_S) * 1000)
    end_records = []
    for state in known.journals.values():
        hourly = select(records.c.payload).where(
            records.c.journal == state.number, records.c.kind == "hourly"
        )
        for order in (records.c.time_ms, records.c.time_ms.desc()):
            if payload := db.scalar(hourly.where(has_plausible_time).order_by(order).limit(1)):
                with contextlib.suppress(msgspec.DecodeError):  # `assessment` reports it
                    end_records.append(HourlyContent.of(payload))
    return end_records
