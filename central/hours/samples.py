"""A gateway's samples from the stored blocks, as the instruments gave them."""

from collections.abc import Iterator

import numpy as np
from sqlalchemy import Connection

from buffer.records import sha256_hex
from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import settings_tables, stored_block
from central.findings import Finding
from central.hours.stored.columns import about_hours
from central.hours.stored.export import Row
from central.hours.stored.records import RecordReader, StoredRecord
from central.plant.names import HOUR_S
from central.recount.samples import QUALITIES, Samples, samples_of
from central.recount.site import Sites
from config.errors import InputError, suggest
from config.times import iso_utc


class SampleReader:
    def __init__(
        self, db: Connection, gateway: str, start_s: float, end_s: float, channels: tuple[str, ...] = ()
    ) -> None:
        self._db, self._known, self._span_s = db, chosen_gateways(db, gateway)[gateway], (start_s, end_s)
        self._reader = RecordReader(db, gateway, self._known, start_s - HOUR_S + 1e-3, end_s)
        self._sites = Sites(settings_tables(db, self._known, self._reader.altered))
        periods = (period for _, own in self._reader.hours() for period in own)
        self._periods = [
            own for own in periods if start_s * 1000 < own.end_ms and own.start_ms < end_s * 1000
        ]
        if not self._periods:
            raise InputError(
                f"{gateway} has no record from {iso_utc(start_s)} to {iso_utc(end_s)}; check the times"
            )
        present = dict.fromkeys(name for period in self._periods for name in period.record.channels)
        for name in (name for name in channels if name not in present):
            raise InputError(f'--channel: {gateway} has no channel "{name}" then; {suggest(name, present)}')
        self._names = list(dict.fromkeys(channels) or present)
        self._without: list[int] = []

    def rows(self) -> Iterator[Row]:
        """The header first. The columns are those of `n2ogw export raw`, and then whether it counted as stopped."""
        yield ["time", *(own for name in self._names for own in (name, f"{name}_quality")), "stopped"]
        for period in self._periods:
            if (samples := self._samples(period)) is None:
                self._without.append(period.start_ms // 1000 // HOUR_S * HOUR_S)
                continue
            rows = slice(*np.searchsorted(samples.times_ms, np.array(self._span_s) * 1000))
            columns: list[Row] = [[iso_utc(time_ms / 1000) for time_ms in samples.times_ms[rows].tolist()]]
            for name in self._names:
                if trace := samples.plain.get(name):
                    columns.append(
                        [value if value == value else None for value in trace.values[rows].tolist()]
                    )
                    columns.append([QUALITIES.get(own, "unknown") for own in trace.qualities[rows].tolist()])
                else:
                    columns += [[None] * len(columns[0])] * 2
            columns.append(samples.stopped[rows].astype(int).tolist())
            yield from map(list, zip(*columns, strict=True))

    def findings(self) -> Iterator[Finding]:
        """Once `rows` has run out."""
        yield from self._reader.findings()
        if self._without:
            message = "The raw blocks of {} are not here, or were altered; see `n2ogw central verify`."
            yield about_hours("error", "no_raw_block", message, self._without)

    def _samples(self, period: StoredRecord) -> Samples | None:
        record, block = (
            period.record,
            stored_block(self._db, self._known.journals[period.journal], period.seq),
        )
        if block is None or sha256_hex(block) != record.raw:
            return None
        try:
            return samples_of(record.place, block, self._sites, record.rules)
        except (ValueError, KeyError):
            return None
