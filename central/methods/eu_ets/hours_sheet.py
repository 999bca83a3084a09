"""The hourly rows of the EU ETS workbook. An hour with an import or a bound has formulas of its own."""

from collections.abc import Callable
from functools import cache

import numpy as np

from central.methods.eu_ets.air import AIR_STREAMS
from central.methods.eu_ets.calculation import EuEtsCalculation
from central.methods.eu_ets.columns import IntermediateValues
from central.methods.eu_ets.definition import eu_settings
from central.plant.names import Mask
from central.reports import common_sheets as common
from central.reports.common_sheets import FINE, SMALL
from central.reports.sheets import Sheet, SheetColumn


def measured_key(calculation: EuEtsCalculation, name: str) -> str:
    """Of the column with the instrument's own values."""
    return f"{name}_measured" if calculation.timeline.imported(name).any() else name


def _highest(*references: str) -> str:
    """MAX passes over text and empty cells that it is given by reference."""
    listed = ",".join(references)
    return f'IF(COUNT({listed})>0,MAX({listed}),"")' if listed else '""'


class _Formulas:
    def __init__(self, calculation: EuEtsCalculation, workings: IntermediateValues) -> None:
        self.timeline, self.workings = calculation.timeline, workings
        self.settings = eu_settings(calculation.plant)
        self.by_air = self.settings.flow == "air"
        self.names = ["n2o", *([*AIR_STREAMS, "o2"] if self.by_air else ["stack_flow"])]
        self.measured = {name: f"[{measured_key(calculation, name)}]" for name in self.names}
        self.basis = np.full(len(self.timeline), -1)  # each hour's row on the sheet Substitutes
        for row, basis in enumerate(workings.bases):
            self.basis[basis.serves] = row

    def by_kind(self, formula: Callable[..., str], *kinds: Mask) -> list[str]:
        """`formula` is given an hour's row of substitutes, and whether the hour is of each kind."""
        return list(map(cache(formula), self.basis.tolist(), *(kind.tolist() for kind in kinds)))

    def bound(self, name: str) -> list[str]:
        return [f"[{name}_bound]"] * (name in self.timeline.at_least)

    def floors(self, name: str) -> list[str]:
        return [f"[{name}]"] * (self.measured[name] != f"[{name}]") + self.bound(name)

    def concentration(self, name: str) -> list[str]:
        def formula(row: int, named: bool, over: bool) -> str:
            floors = self.floors(name)
            usual, unabated = (
                [f"[Substitutes.{key}_value@{row}]"] * (row >= 0) for key in (name, "unabated")
            )
            stand_in = _highest(*usual, *floors)
            if over and name == "n2o" and usual:
                failed = _highest(*usual, *unabated, *floors)
                proved_less = f"AND(COUNT([n2o_bound],{usual[0]})=2,[n2o_bound]<={usual[0]})"
                stand_in = f"IF({proved_less},{stand_in},{failed})" if self.bound(name) else failed
            if name == "n2o" and unabated:
                out = f"AND([abatement_out]=1,ISNUMBER({unabated[0]}))"
                stand_in = f"IF({out},{_highest(*unabated, *floors)},{stand_in})"
            own, stand_in = self.measured[name], _highest(*floors) if named else stand_in
            return f'=IF(N([operating])>0,IF(ISNUMBER({own}),{own},{stand_in}),"")'

        timeline = self.timeline
        return self.by_kind(
            formula, timeline.imported(name) & ~timeline.unnamed(name), timeline.over_range(name)
        )

    def stream(self, name: str) -> str:
        estimate = [f"{name}_estimate"] * (name in self.workings.air.estimates)
        stand_in = _highest(*estimate, *self.bound(name)) if self.bound(name) or not estimate else estimate[0]
        if self.measured[name] != f"[{name}]":
            stand_in = f"IF(ISNUMBER([{name}]),{_highest(*self.floors(name))},{stand_in})"
        return f"IF(ISNUMBER({self.measured[name]}),{self.measured[name]},{stand_in})"

    def air_complete(self) -> list[str]:
        def formula(_: int, *small: bool) -> str:
            tests = [
                f"OR(ISNUMBER({self.measured[name]}),COUNT({','.join([f'[{name}]', *self.bound(name)])})=0)"
                if is_small
                else f"ISNUMBER({self.measured[name]})"
                for name, is_small in zip(AIR_STREAMS, small, strict=True)
            ]
            return f"=IF(AND(N([operating])>0,{','.join(tests)}),1,0)"

        small = np.zeros((len(AIR_STREAMS), len(self.timeline)), dtype=bool)
        for name, allowed in self.workings.air.allowed.items():
            for span in self.timeline.years.values():
                small[AIR_STREAMS.index(name), span] = (allowed & self.timeline.running)[span].any()
        return self.by_kind(formula, *small)

    def flow(self) -> list[str]:
        def formula(row: int, named: bool, at_least: bool) -> str:
            stand_in = _highest(
                "[offer]", *["substitute_flow"] * bool(self.settings.substitute_flow_nm3_per_h)
            )
            if row >= 0:
                ratio = f"[Substitutes.per_ammonia@{row}]"
                balance = f"MAX([ammonia_flow]*{ratio},[offer])" if at_least else f"[ammonia_flow]*{ratio}"
                stand_in = f"IF(AND(N([ammonia_flow])>0,ISNUMBER({ratio})),{balance},{stand_in})"
            stands = "TRUE" if named else "[air_complete]=1" if self.by_air else "ISNUMBER([measured_flow])"
            return f'=IF(N([operating])>0,IF(AND({stands},ISNUMBER([offer])),[offer],{stand_in}),"")'

        offer = self.workings.offer
        imported = np.any([self.timeline.imported(name) for name in offer.names], axis=0)
        return self.by_kind(formula, imported & ~offer.unnamed, offer.at_least)


def eu_ets_hours_sheet(calculation: EuEtsCalculation, workings: IntermediateValues) -> Sheet:
    timeline, hourly, formulas = calculation.timeline, calculation.hourly, _Formulas(calculation, workings)
    derived = [SheetColumn("abatement_out", "Abatement out", hourly.abatement_out)]
    for name in formulas.names:
        if (imported := timeline.imported(name)).any():
            formula = f'=IF(ISNUMBER([{name}]),[{name}],"")'
            values = timeline.measured(name)
            derived.append(
                SheetColumn(f"{name}_measured", f"{name} less imports", values, formula, FINE, only=~imported)
            )
    if formulas.by_air:
        air = f'=IFERROR({"+".join(map(formulas.stream, AIR_STREAMS))},"")'
        offer = '=IF(COUNT([air],[o2_used])=2,[air]*(1-oxygen_in_air)/(1-[o2_used]/100),"")'
        whole = f"[air_complete]=1,ISNUMBER({formulas.measured['o2']})"
        complete = workings.air.complete & timeline.running
        derived += [
            SheetColumn("air", "Air (Nm3/h)", hourly.air_nm3_per_h, air, FINE),
            SheetColumn(
                "air_complete", "All air is measured, or may be estimated", complete, formulas.air_complete()
            ),
            SheetColumn(
                "o2_used", "O2, or its substitute (%)", workings.o2.used, formulas.concentration("o2"), FINE
            ),
        ]
    else:
        offer, whole = (
            "=" + formulas.stream("stack_flow"),
            f"N([operating])>0,ISNUMBER({formulas.measured['stack_flow']})",
        )
    emitted = "[n2o_used]*[flow_used]*[operating]*1E-9"
    derived += [
        SheetColumn("offer", "Flue gas from these (Nm3/h)", workings.offer.nm3_per_h, offer, FINE),
        SheetColumn(
            "measured_flow",
            "Of it measured in full",
            hourly.measured_flow_nm3_per_h,
            f'=IF(AND({whole}),[offer],"")',
            FINE,
        ),
        SheetColumn("flow_used", "Flue gas, or its substitute", hourly.flow_nm3_per_h, formulas.flow(), FINE),
        SheetColumn(
            "n2o_used",
            "N2O, or its substitute (mg/Nm3)",
            hourly.n2o_mg_nm3,
            formulas.concentration("n2o"),
            FINE,
        ),
    ]
    as_measured = f"{formulas.measured['n2o']},[measured_flow]"
    if timeline.hours.short_period_ratio is not None:
        added = f'=IF(COUNT({as_measured},[short_ratio])=3,{emitted}*([short_ratio]-1),"")'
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
        emitted += "+N([short_t])" * formulas.settings.short_periods
    emitted = f'=IF(COUNT([n2o_used],[flow_used])=2,{emitted},"")'
    derived.append(SheetColumn("n2o_t", "N2O (t)", hourly.n2o_t, emitted, SMALL, only=timeline.reported))
    fate = common.fate_formula(
        [
            ("AND(ISNUMBER([operating]),[operating]=0)", "stopped"),
            ("NOT(ISNUMBER([n2o_t]))", "missing"),
            (f"COUNT({as_measured})<2", "substituted"),
        ]
    )
    fates = [fate if reported else None for reported in timeline.reported]
    return common.hours_sheet(
        calculation, [*formulas.names, "ammonia_flow", "acid_production"], derived, fates
    )
