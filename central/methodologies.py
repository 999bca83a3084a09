"""The one table of methodologies. Shared code asks it, and names none of them."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

# The name on the command line: its folder in central/methods, and its table in the plant file.
FOLDERS = {
    "am0034": "am0034",
    "am0051": "am0051",
    "eu-ets": "eu_ets",
}
# It alone gives tonnes for every hour and needs no campaigns, so daily results and alarms follow it.
DAILY_METHOD = "eu-ets"
# What each folder offers. A part is imported only when it is asked for, since some need large libraries.
_PARTS = {
    "calculate": "calculation.calculate_{}",
    "summarise": "summary.summarise_{}",
    "account": "page.{}_account",
    "sheets": "sheets.{}_sheets",
    # Only where it reports emissions, and so adds up the sources of an installation.
    "add_up": "installation.add_up_{}",
    "combined_sheets": "sheets.{}_combined_sheets",
}
Part = Literal["calculate", "summarise", "account", "sheets", "add_up", "combined_sheets"]

if TYPE_CHECKING:
    Method = str
else:
    Method = Literal[tuple(FOLDERS)]


@dataclass(frozen=True, kw_only=True)
class Methodology:
    """What shared code must know before a calculation. Each folder's `definition.py` has one."""

    settings: type  # of its table in the plant file
    credits: bool  # it credits reductions against historical campaigns; else it reports calendar years
    # From the plant: the names that it needs and those that it may use; and the ones that it multiplies.
    columns: Callable[[Any], tuple[list[str], list[str]]]
    multiplied: Callable[[Any], tuple[str, ...]]
    # A needed name -> the names from which it can be worked out instead; or what else the user can do.
    stand_ins: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    advice: Mapping[str, str] = field(default_factory=dict)
    # The share of samples that makes an hour, where the text has a rule.
    least_coverage: Mapping[str, float] = field(default_factory=dict)
    # Permitted ranges: conditions that are capped at their maximum and not trimmed at both ends.
    capped_conditions: Collection[str] = ()
    history_needs_ammonia: bool = False
    # From the plant and the period reported on: the time whose hours the result rests on. By default, all.
    rests_on: Callable[[Any, tuple[float, float]], tuple[float, float]] = lambda plant, period: (
        -math.inf,
        math.inf,
    )


@cache
def methodology(method: Method) -> Methodology:
    found: Methodology = import_module(f"central.methods.{FOLDERS[method]}.definition").METHODOLOGY
    return found


def part_of(method: Method, part: Part) -> Callable[..., Any]:
    folder = FOLDERS[method]
    module, function = _PARTS[part].format(folder).split(".")
    found: Callable[..., Any] = getattr(import_module(f"central.methods.{folder}.{module}"), function)
    return found


def crediting_methods() -> list[Method]:
    return [method for method in FOLDERS if methodology(method).credits]
