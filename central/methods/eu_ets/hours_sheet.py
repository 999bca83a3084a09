"""Builds the sheet Hours of the EU ETS workbook: each hour's flow, concentration and tonnes of N2O.

The formulas repeat the rules of `air` and `substitutes`. To keep them short, an hour's formula has only the
cases that apply to it, such as an import or a value above the measuring range. The notation is explained in
`central.reports.sheets`.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from central.hours.prepared import PreparedHours
from central.methods.eu_ets.air import AIR_STREAMS
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.columns import EuEtsHours, IntermediateValues
from central.methods.eu_ets.definition import eu_settings
from central.plant.names import Mask
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, SMALL
from central.reports.sheets import Sheet, SheetColumn


def measured_key(calculation: EuEtsCalculation, name: str) -> str:
    """Return the key of the column that has an instrument's measured values, without imports."""
    return f"{name}_measured" if calculation.timeline.imported(name).any() else name


def _highest(*references: str) -> str:
    """Return an expression for the highest of some cells, which gives "" if none has a number.

    MAX ignores text and empty cells that it is given by reference.
    """
    if not references:
        return '""'
    listed = ",".join(references)
    return f'IF(COUNT({listed})>0,MAX({listed}),"")'


class _HourFormulas:
    """Writes the formulas that choose between a measured value and its substitutes."""

    def __init__(self, calculation: EuEtsCalculation, intermediate: IntermediateValues) -> None:
        self.timeline = calculation.timeline
        self.intermediate = intermediate
        self.settings = eu_settings(calculation.plant)
        self.by_air = self.settings.flow == "air"
        self.names = ["n2o", *AIR_STREAMS, "o2"] if self.by_air else ["n2o", "stack_flow"]
        self.measured = {name: f"[{measured_key(calculation, name)}]" for name in self.names}
        # Each hour's row on the sheet Substitutes; -1 if it has none.
        self.substitute_rows = np.full(len(self.timeline), -1)
        for row, substitutes in enumerate(intermediate.bases):
            self.substitute_rows[substitutes.serves] = row

    def _for_each_hour(self, formula: Callable[..., str], *masks: Mask) -> list[str]:
        """Call `formula` with each hour's row on the sheet Substitutes and its value in each mask."""
        return list(map(cache(formula), self.substitute_rows.tolist(), *(mask.tolist() for mask in masks)))

    def _has_imports(self, name: str) -> bool:
        return self.measured[name] != f"[{name}]"

    def _bound_cells(self, name: str) -> list[str]:
        """Return the cell with an instrument's lower bound, or no cell if the sheet has no such column."""
        return [f"[{name}_bound]"] if name in self.timeline.at_least else []

    def _minimum_cells(self, name: str) -> list[str]:
        """Return the cells that a substitute value must not be below: an import and a lower bound."""
        import_cells = [f"[{name}]"] if self._has_imports(name) else []
        return import_cells + self._bound_cells(name)

    def concentration(self, name: str) -> list[str]:
        """Return each hour's formula for the N2O or O2 concentration that is used."""

        def formula(row: int, is_named_import: bool, is_over_range: bool) -> str:
            if is_named_import or row < 0:
                substitute = _highest(*self._minimum_cells(name))
            elif name == "n2o":
                substitute = self._n2o_substitute(row, is_over_range)
            else:
                substitute = _highest(f"[Substitutes.{name}_value@{row}]", *self._minimum_cells(name))
            measured = self.measured[name]
            return f'=IF(N([operating])>0,IF(ISNUMBER({measured}),{measured},{substitute}),"")'

        named_import = self.timeline.imported(name) & ~self.timeline.imported_without_system(name)
        return self._for_each_hour(formula, named_import, self.timeline.over_range(name))

    def _n2o_substitute(self, row: int, is_over_range: bool) -> str:
        """Return the expression that chooses between the usual and the unabated substitute value."""
        minimums = self._minimum_cells("n2o")
        usual, unabated = f"[Substitutes.n2o_value@{row}]", f"[Substitutes.unabated_value@{row}]"
        substitute = _highest(usual, *minimums)
        if is_over_range:
            if_abatement_failed = _highest(usual, unabated, *minimums)
            if self._bound_cells("n2o"):
                bound_is_usual = f"AND(COUNT([n2o_bound],{usual})=2,[n2o_bound]<={usual})"
                substitute = f"IF({bound_is_usual},{substitute},{if_abatement_failed})"
            else:
                substitute = if_abatement_failed
        abatement_is_out = f"AND([abatement_out]=1,ISNUMBER({unabated}))"
        return f"IF({abatement_is_out},{_highest(unabated, *minimums)},{substitute})"

    def stream(self, name: str) -> str:
        """Return the expression for one meter's flow: measured, or else imported, estimated or bounded."""
        bounds = self._bound_cells(name)
        if name not in self.intermediate.air.estimates:
            substitute = _highest(*bounds)
        elif bounds:
            substitute = _highest(f"{name}_estimate", *bounds)
        else:
            substitute = f"{name}_estimate"
        if self._has_imports(name):
            substitute = f"IF(ISNUMBER([{name}]),{_highest(*self._minimum_cells(name))},{substitute})"
        return f"IF(ISNUMBER({self.measured[name]}),{self.measured[name]},{substitute})"

    def air_complete(self) -> list[str]:
        """Return each hour's formula for whether every air stream is measured or may be estimated."""

        def formula(_row: int, *streams_may_be_estimated: bool) -> str:
            tests = []
            for name, is_allowed in zip(AIR_STREAMS, streams_may_be_estimated, strict=True):
                test = f"ISNUMBER({self.measured[name]})"
                if is_allowed:
                    cells = ",".join([f"[{name}]", *self._bound_cells(name)])
                    test = f"OR({test},COUNT({cells})=0)"
                tests.append(test)
            return f"=IF(AND(N([operating])>0,{','.join(tests)}),1,0)"

        may_be_estimated = np.zeros((len(AIR_STREAMS), len(self.timeline)), dtype=bool)
        for name, allowed in self.intermediate.air.allowed.items():
            for span in self.timeline.years.values():
                may_be_estimated[AIR_STREAMS.index(name), span] = (allowed & self.timeline.running)[
                    span
                ].any()
        return self._for_each_hour(formula, *may_be_estimated)

    def flow(self) -> list[str]:
        """Return each hour's formula for the flue gas flow that is used. [offer] is the candidate flow."""

        def formula(row: int, is_named_import: bool, is_minimum: bool) -> str:
            if self.settings.substitute_flow_nm3_per_h:
                substitute = _highest("[offer]", "substitute_flow")
            else:
                substitute = _highest("[offer]")
            if row >= 0:
                ratio = f"[Substitutes.per_ammonia@{row}]"
                balance = f"[ammonia_flow]*{ratio}"
                if is_minimum:
                    balance = f"MAX({balance},[offer])"
                substitute = f"IF(AND(N([ammonia_flow])>0,ISNUMBER({ratio})),{balance},{substitute})"
            if is_named_import:
                is_valid = "TRUE"
            elif self.by_air:
                is_valid = "[air_complete]=1"
            else:
                is_valid = "ISNUMBER([measured_flow])"
            return f'=IF(N([operating])>0,IF(AND({is_valid},ISNUMBER([offer])),[offer],{substitute}),"")'

        candidate = self.intermediate.offer
        imported = np.any([self.timeline.imported(name) for name in candidate.names], axis=0)
        return self._for_each_hour(formula, imported & ~candidate.unnamed, candidate.at_least)


def eu_ets_hours_sheet(calculation: EuEtsCalculation, workings: IntermediateValues) -> Sheet:
    """Return the sheet Hours: each hour's inputs, the values used, its emissions and its status."""
    timeline, hourly = calculation.timeline, calculation.hourly
    formulas = _HourFormulas(calculation, workings)
    derived = [
        SheetColumn("abatement_out", "Abatement out", hourly.abatement_out),
        *_columns_without_imports(timeline, formulas.names),
        *_flow_columns(hourly, formulas),
        SheetColumn(
            "n2o_used",
            "N2O, or its substitute (mg/Nm3)",
            hourly.n2o_mg_nm3,
            formulas.concentration("n2o"),
            FINE,
        ),
    ]
    measured_cells = f"{formulas.measured['n2o']},[measured_flow]"
    emitted = "[n2o_used]*[flow_used]*[operating]*1E-9"
    if timeline.hours.short_period_ratio is not None:
        added = f'=IF(COUNT({measured_cells},[short_ratio])=3,{emitted}*([short_ratio]-1),"")'
        derived.append(
            SheetColumn(
                "short_t",
                "Shorter periods add (t)",
                workings.short_periods_t,
                added,
                SMALL,
                only=timeline.reported,
            )
        )
        if formulas.settings.short_periods:
            emitted += "+N([short_t])"
    emitted = f'=IF(COUNT([n2o_used],[flow_used])=2,{emitted},"")'
    derived.append(SheetColumn("n2o_t", "N2O (t)", hourly.n2o_t, emitted, SMALL, only=timeline.reported))
    status_formula = common.status_formula(
        [
            ("AND(ISNUMBER([operating]),[operating]=0)", "stopped"),
            ("NOT(ISNUMBER([n2o_t]))", "missing"),
            (f"COUNT({measured_cells})<2", "substituted"),
        ]
    )
    status_formulas = [status_formula if reported else None for reported in timeline.reported]
    inputs = [*formulas.names, "ammonia_flow", "acid_production"]
    return common.hours_sheet(calculation, inputs, derived, status_formulas)


def _columns_without_imports(timeline: PreparedHours, names: list[str]) -> Iterator[SheetColumn]:
    """Yield a column of measured values for each instrument whose gaps an import fills."""
    for name in names:
        imported = timeline.imported(name)
        if imported.any():
            formula = f'=IF(ISNUMBER([{name}]),[{name}],"")'
            values = timeline.measured(name)
            yield SheetColumn(
                f"{name}_measured", f"{name} less imports", values, formula, FINE, only=~imported
            )


def _flow_columns(hourly: EuEtsHours, formulas: _HourFormulas) -> list[SheetColumn]:
    """Return the columns that lead from the flow meters to the flue gas flow that is used."""
    intermediate = formulas.intermediate
    if formulas.by_air:
        air = f'=IFERROR({"+".join(map(formulas.stream, AIR_STREAMS))},"")'
        candidate = '=IF(COUNT([air],[o2_used])=2,[air]*(1-oxygen_in_air)/(1-[o2_used]/100),"")'
        fully_measured = f"[air_complete]=1,ISNUMBER({formulas.measured['o2']})"
        complete = intermediate.air.complete & formulas.timeline.running
        air_columns = [
            SheetColumn("air", "Air (Nm3/h)", hourly.air_nm3_per_h, air, FINE),
            SheetColumn(
                "air_complete", "All air is measured, or may be estimated", complete, formulas.air_complete()
            ),
            SheetColumn(
                "o2_used",
                "O2, or its substitute (%)",
                intermediate.o2.used,
                formulas.concentration("o2"),
                FINE,
            ),
        ]
    else:
        candidate = "=" + formulas.stream("stack_flow")
        fully_measured = f"N([operating])>0,ISNUMBER({formulas.measured['stack_flow']})"
        air_columns = []
    measured = f'=IF(AND({fully_measured}),[offer],"")'
    return [
        *air_columns,
        SheetColumn("offer", "Flue gas from these (Nm3/h)", intermediate.offer.nm3_per_h, candidate, FINE),
        SheetColumn(
            "measured_flow", "Of it measured in full", hourly.measured_flow_nm3_per_h, measured, FINE
        ),
        SheetColumn("flow_used", "Flue gas, or its substitute", hourly.flow_nm3_per_h, formulas.flow(), FINE),
    ]
