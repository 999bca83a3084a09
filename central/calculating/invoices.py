"""Compares each month's production with the acid that the imported invoices account for.

Stocks move from month to month, so a single month may differ. A warning is given for a calendar year whose
invoiced months differ in total. No value is changed.
"""

from collections.abc import Iterator
from itertools import groupby

import msgspec

from central.findings import Finding
from central.hours.prepared import PreparedHours
from central.plant.model import Plant
from central.plant.names import HOUR_S
from config.numbers import format_number
from config.text import counted
from config.times import local_text


class InvoicedMonth(msgspec.Struct, frozen=True):
    """One month's tonnes of 100 % HNO3, as invoiced and as produced."""

    month: str  # in the plant's time zone: "2009-03"
    invoiced_t: float  # including own use and the increase of stock, where they were imported
    produced_t: float | None  # None if the hours do not cover the whole month
    gateway: str = ""


def invoiced_months(timeline: PreparedHours) -> list[InvoicedMonth]:
    """Return each invoiced month that overlaps the reported period, with its production."""
    months = []
    for total in timeline.hours.invoices:
        if total.end_s <= timeline.period[0] or total.start_s >= timeline.period[1]:
            continue
        span = timeline.between(total.start_s, total.end_s)
        produced_t = None
        if (span.stop - span.start + 1) * HOUR_S > total.end_s - total.start_s:
            produced_t = float(timeline.acid_t[span].sum())
        month = local_text((total.start_s + total.end_s) / 2, timeline.zone)[:7]
        months.append(InvoicedMonth(month, total.value, produced_t, timeline.hours.gateway))
    return months


def invoice_findings(plant: Plant, months: list[InvoicedMonth]) -> Iterator[Finding]:
    """Yield a warning for each year that differs from its invoices, or else a note on its months that do."""
    tolerance = plant.general.invoice_tolerance_percent / 100

    def differ(produced_t: float, invoiced_t: float) -> bool:
        return abs(produced_t - invoiced_t) > tolerance * max(produced_t, invoiced_t)

    comparable = [month for month in months if month.produced_t is not None]
    for year, group in groupby(comparable, lambda month: month.month[:4]):
        of_year = list(group)
        produced_t = sum(month.produced_t or 0 for month in of_year)
        invoiced_t = sum(month.invoiced_t for month in of_year)
        differing = ", ".join(
            month.month for month in of_year if differ(month.produced_t or 0, month.invoiced_t)
        )
        if differ(produced_t, invoiced_t):
            message = (
                f"{year}: {format_number(produced_t, 0)} t of acid were produced in {counted(len(of_year), 'month')}, "
                f"but the invoices account for {format_number(invoiced_t, 0)} t (see {differing})."
            )
            action = "Check the acid meter, or import the invoices again with own_use and stock_change."
            yield Finding("warning", "invoices_differ", message, instrument="acid_production").advising(
                action
            )
        elif differing:
            message = f"{year}: production agrees with the invoices in total, but not in {differing}."
            yield Finding("note", "invoices_differ", message, instrument="acid_production")
