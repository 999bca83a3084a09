"""One gateway in the store: its settings, its plant, the time that it covers, and its hours."""

import contextlib
from dataclasses import dataclass

import msgspec
from sqlalchemy import Connection, func, select

from central.collecting.contents import Hourly
from central.collecting.gateways import KnownGateway, load_gateways
from central.collecting.journal_reading import journalled_sites, latest_site
from central.hours.from_store import stored_hours
from central.hours.values import Hours
from central.methods.eu_ets.definition import eu_settings
from central.plant.model import Plant
from central.plant.names import UNITS
from central.store.database import CentralStore
from central.store.schema import imported_values, imports, records
from central.summary.calendar import year_span
from central.summary.plants import DAILY_METHOD, STACK_FLOW_ASSUMED, Plants, with_usable_flow
from config.errors import InputError
from config.site import Site

EARLIEST_S = 631_152_000  # 1990, as for a calculation
_AHEAD_S = 2 * 86_400  # a record from further in the future comes from a wrong clock


@dataclass(frozen=True)
class StoredGateway:
    store: CentralStore
    name: str
    known: KnownGateway
    sites: dict[str, Site]
    plant: Plant
    plant_fault: str | None  # its plant file cannot be read now, so `plant` is only assumed
    assumed: list[str]
    imported: list[str]  # central's names
    last_record: Hourly | None
    span_s: tuple[float, float] | None  # of its records and imports
    # Given a list, `hours` keeps there what it has read, and cuts a shorter time from that.
    read: list[tuple[float, float, Hours]] | None = None

    @property
    def site(self) -> Site:
        return latest_site(self.sites)

    @property
    def journal_numbers(self) -> list[int]:
        return [state.number for state in self.known.journals.values()]

    def hours(self, start_s: float, end_s: float, method: str = DAILY_METHOD) -> Hours:
        if self.plant_fault:
            raise InputError(self.plant_fault)
        for first_s, last_s, hours in self.read or ():
            if first_s <= start_s and end_s <= last_s:
                return hours.between(start_s, end_s)
        try:
            hours = stored_hours(self.store, self.name, self.plant, method, start_s, end_s)
        except msgspec.DecodeError:
            raise InputError("a stored record is damaged; `n2ogw central verify` names it") from None
        if self.read is not None:
            self.read.append((start_s, end_s, hours))
        return hours

    def reach_of_year(self, year: int) -> tuple[float, float]:
        """The year, widened to the agreed period that its substitutes are drawn from."""
        start_s, end_s = year_span(year, self.plant.zone)
        agreed = [own for own in eu_settings(self.plant).agreed_periods if own.year == year]
        return min([start_s, *(own.start_s for own in agreed)]), max([end_s, *(own.end_s for own in agreed)])


def stored_gateway(store: CentralStore, plants: Plants, name: str, now_s: float) -> StoredGateway:
    with store.reading() as db:
        known = load_gateways(db, [name])[name]
        sites, ends = journalled_sites(db, known), _end_records(db, known, now_s)
        in_force = (imports.c.gateway == name, imports.c.withdrawn_s.is_(None))
        extent = func.min(imported_values.c.start_s), func.max(imported_values.c.end_s)
        by_name = select(imported_values.c.name, *extent).join(imports).where(*in_force)
        imported = db.execute(by_name.group_by(imported_values.c.name)).all()
    site, fault, assumed = latest_site(sites), None, []
    try:
        plant = plants.of(name, site)
    except InputError as error:
        plant, fault = Plants({}).of(name, site), str(error)
    if not plants.file_of(name):
        assumed.append(
            "No plant file is set, so the zone is the gateway's own, channels are found by central's names, "
            "and tonnes follow the EU ETS rules with the scheme's GWP."
        )
    channels = {channel for record in ends for channel in record.channels}
    channels.update(*(own.all_channels for own in sites.values()))
    imported_names = [own for own in UNITS if own in {row[0] for row in imported}]
    names = {own for own in UNITS if plant.source_name(own) in channels}.union(imported_names)
    if (fitted := with_usable_flow(plant, names)) is not plant:
        assumed.append(STACK_FLOW_ASSUMED)
    spans = [(r.start.timestamp(), r.end.timestamp()) for r in ends] + [(row[1], row[2]) for row in imported]
    span_s = (min(own[0] for own in spans), max(own[1] for own in spans)) if spans else None
    last = max(ends, key=lambda record: record.end, default=None)
    return StoredGateway(store, name, known, sites, fitted, fault, assumed, imported_names, last, span_s)


def _end_records(db: Connection, known: KnownGateway, now_s: float) -> list[Hourly]:
    """Each journal's earliest and latest hourly record."""
    likely = records.c.time_ms.between(EARLIEST_S * 1000, int(now_s + _AHEAD_S) * 1000)
    found = []
    for state in known.journals.values():
        own = select(records.c.payload).where(records.c.journal == state.number, records.c.kind == "hourly")
        for order in (records.c.time_ms, records.c.time_ms.desc()):
            if payload := db.scalar(own.where(likely).order_by(order).limit(1)):
                with contextlib.suppress(msgspec.DecodeError):  # `hours` tells of it
                    found.append(Hourly.of(payload))
    return found
