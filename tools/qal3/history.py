"""Writes the values of the QAL3 control charts as CSV."""

import csv
from typing import IO

from msgspec import structs

from config.text import spreadsheet_text
from gateway.validation.charts import ChartPoint
from gateway.validation.history import ChartHistory


def write_csv(histories: list[ChartHistory], file: IO[str]) -> None:
    """Write one row for each charted zero or span result, with the chart's sums after that check."""
    writer = csv.writer(file, lineterminator="\n")
    header = ["time", "entry", "channel", "point", "unit", "reference", "measured", "s_ams", "restarted"]
    writer.writerow([*header, *ChartPoint.__struct_fields__, "trigger", "who", "why"])
    for history in histories:
        for point, rows in history.rows.items():
            for row in rows:
                entry, result = row.entry, row.result
                identification = [
                    entry.time,
                    entry.entry,
                    history.channel,
                    point,
                    spreadsheet_text(history.unit),
                ]
                values = [
                    result.reference,
                    result.measured,
                    result.s_ams,
                    row.restarted,
                    *structs.astuple(row.chart),
                ]
                remarks = [spreadsheet_text(text or "") for text in (entry.trigger, entry.who, entry.why)]
                writer.writerow(identification + values + remarks)
