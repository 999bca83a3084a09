"""Reads a gateway's samples from the stored raw blocks for export, with no calibration or correction."""

import math
from collections.abc import Iterator

import numpy as np
from sqlalchemy import Connection

from buffer.records import sha256_hex
from central.collecting.gateways import chosen_gateways
from central.collecting.journal_reading import settings_tables, stored_block
from central.findings import Finding
from central.hours.stored.columns import finding_about_hours
from central.hours.stored.export import Row
from central.hours.stored.records import RecordReader, StoredRecord
from central.plant.names import HOUR_S
from central.recalculation.samples import QUALITIES, Samples, samples_of
from central.recalculation.site import SiteCache
from config.errors import InputError, suggest
from config.times import iso_utc


class SampleReader:
    """Reads a gateway's samples within [start, end) as a table. With no `channels`, it reads them all."""

    def __init__(
        self, db: Connection, gateway: str, start_s: float, end_s: float, channels: tuple[str, ...] = ()
    ) -> None:
        self._db = db
        self._known = chosen_gateways(db, gateway)[gateway]
        self._span_s = start_s, end_s
        # The reader selects hours by their start, so this includes the hour in which `start_s` lies.
        self._reader = RecordReader(db, gateway, self._known, start_s - HOUR_S + 1e-3, end_s)
        self._sites = SiteCache(settings_tables(db, self._known, self._reader.altered))
        periods = (period for _, hour_periods in self._reader.hours() for period in hour_periods)
        self._periods = [
            period for period in periods if start_s * 1000 < period.end_ms and period.start_ms < end_s * 1000
        ]
        if not self._periods:
            raise InputError(
                f"{gateway} has no record from {iso_utc(start_s)} to {iso_utc(end_s)}; check the times"
            )
        present = dict.fromkeys(name for period in self._periods for name in period.record.channels)
        for name in channels:
            if name not in present:
                advice = suggest(name, present)
                raise InputError(f'--channel: {gateway} has no channel "{name}" then; {advice}')
        self._names = list(dict.fromkeys(channels) or present)
        self._hours_without_block: list[int] = []

    def rows(self) -> Iterator[Row]:
        """Yield the header and then the samples, in the columns of `n2ogw export raw` plus `stopped`."""
        headings = (heading for name in self._names for heading in (name, f"{name}_quality"))
        yield ["time", *headings, "stopped"]
        for period in self._periods:
            samples = self._decode_block(period)
            if samples is None:
                self._hours_without_block.append(period.start_ms // 1000 // HOUR_S * HOUR_S)
            else:
                yield from map(list, zip(*self._table_columns(samples), strict=True))

    def findings(self) -> Iterator[Finding]:
        """Yield what was wrong with the records and blocks. Call it after reading all of `rows`."""
        yield from self._reader.findings()
        if self._hours_without_block:
            message = "The raw blocks of {} are not here, or were altered; see `n2ogw central verify`."
            yield finding_about_hours("error", "no_raw_block", message, self._hours_without_block)

    def _table_columns(self, samples: Samples) -> list[Row]:
        """Return one period's samples as columns: time, each channel's value and quality, and `stopped`."""
        rows = slice(*np.searchsorted(samples.times_ms, np.array(self._span_s) * 1000))
        columns: list[Row] = [[iso_utc(time_ms / 1000) for time_ms in samples.times_ms[rows].tolist()]]
        for name in self._names:
            if trace := samples.plain.get(name):
                columns.append(
                    [None if math.isnan(value) else value for value in trace.values[rows].tolist()]
                )
                columns.append([QUALITIES.get(code, "unknown") for code in trace.qualities[rows].tolist()])
            else:
                columns += [[None] * len(columns[0])] * 2
        columns.append(samples.stopped[rows].astype(int).tolist())
        return columns

    def _decode_block(self, period: StoredRecord) -> Samples | None:
        """Return a record's samples; None if its raw block is missing, altered or unreadable."""
        record = period.record
        block = stored_block(self._db, self._known.journals[period.journal], period.seq)
        if block is None or sha256_hex(block) != record.raw:
            return None
        try:
            return samples_of(record.block_context, block, self._sites, record.rules)
        except (ValueError, KeyError):
            return None
