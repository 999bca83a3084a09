"""Shows a result's reconciliation: as the bars of a waterfall chart, as a sheet, and as tables."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from central.calculating.steps import CabinetAction, Closing, ReconciliationStep
from central.reports.tables import TableField, TextTable, cell_text, short_time, table

FAVOURS = "FAVOURS THE OPERATOR"  # page.html highlights a cell that starts with "FAVOURS"
_REPORTED = "As reported"


class WaterfallRow(NamedTuple):
    """One row of the reconciliation as it is shown. Its bar is placed in per cent of the chart's width."""

    description: str
    by: str
    n2o_t: str
    tco2e: str
    kind: str  # "total", "favours" or "change"
    left_percent: float
    width_percent: float


def waterfall(steps: Sequence[ReconciliationStep]) -> list[WaterfallRow]:
    """Return a row for each step, and a last one for the result as reported. The bars show the tCO2e."""
    if not steps:
        return []
    levels = list(accumulate((step.tco2e for step in steps), initial=0.0))
    lowest, width = min(levels), (max(levels) - min(levels)) or 1

    def row(step: ReconciliationStep, start: float, is_total: bool) -> WaterfallRow:
        kind = "favours" if step.favours_operator else "change"
        sign = "" if is_total else "+"
        return WaterfallRow(
            description=step.description,
            by=by_text(step),
            n2o_t=cell_text(step.n2o_t, f"{sign},.3f"),
            tco2e=cell_text(step.tco2e, f"{sign},.1f"),
            kind="total" if is_total else kind,
            left_percent=round(100 * (min(start, start + step.tco2e) - lowest) / width, 2),
            width_percent=round(100 * abs(step.tco2e) / width, 2),
        )

    reported = ReconciliationStep("measured", _REPORTED, sum(step.n2o_t for step in steps), levels[-1])
    changes = [row(step, start, False) for step, start in zip(steps[1:], levels[1:], strict=False)]
    return [row(steps[0], 0, True), *changes, row(reported, 0, True)]


def by_text(step: ReconciliationStep) -> str:
    """Return who made a step and on which day, as far as that is known."""
    return ", ".join(filter(None, (step.who, (step.time or "")[:10])))


def row_text(row: WaterfallRow) -> str:
    """Return a row's description, with who made the step and whether it favours the operator."""
    remarks = "; ".join(filter(None, (row.by, FAVOURS * (row.kind == "favours"))))
    return f"{row.description} ({remarks})".removesuffix(" ()")


def reconciliation_lines(steps: Sequence[ReconciliationStep]) -> list[str]:
    """Return the reconciliation for the terminal. It is empty if nothing changed the result as measured."""
    if len(steps) < 2:
        return []
    lines = [f"{'N2O (t)':>10}  {'tCO2e':>11}  Reconciliation"]
    for row in waterfall(steps):
        lines.append(f"{row.n2o_t:>10}  {row.tco2e:>11}  {row_text(row)}")
    return [*lines, ""]


def cabinet_table(actions: Sequence[CabinetAction]) -> TextTable:
    """Return the table of what was done at the gateways."""
    return table(
        actions,
        TableField("What", lambda action: f"{action.gateway}: {action.description}"),
        TableField("Period (UTC)", lambda action: f"{short_time(action.start)} to {short_time(action.end)}"),
        TableField("By", lambda action: ": ".join(filter(None, (action.who, action.why)))),
        TableField("Without it: N2O (t)", "n2o_t", "+,.3f"),
        TableField("tCO2e", "tco2e", "+,.1f"),
        TableField("Mark", lambda action: FAVOURS * action.favours_operator),
        caption="These are inside the result as measured. The tonnes are what the result would gain without them.",
    )


def closings_table(closings: Sequence[Closing]) -> TextTable:
    """Return the table of the closings, also the withdrawn ones."""

    def state_text(closing: Closing) -> str:
        return f"withdrawn by entry {closing.withdrawn_by}" if closing.withdrawn_by else "in force"

    return table(
        closings,
        TableField("Entry", "number", "d"),
        TableField("Gateway", "gateway"),
        TableField(
            "Period (UTC)", lambda closing: f"{short_time(closing.start)} to {short_time(closing.end)}"
        ),
        TableField("By", lambda closing: f"{closing.who}, {closing.time[:10]}: {closing.why}"),
        TableField("N2O (t)", "n2o_t", ",.3f"),
        TableField("tCO2e", "tco2e", ",.1f"),
        TableField("State", state_text),
    )
