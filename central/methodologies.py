"""The one table of methodologies. Shared code looks a methodology up here, and never names one itself.

The table is written as `match` statements with an import in each case. A methodology's modules import the
shared code, and some of them need large libraries, so each is imported only when it is used.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

# A methodology's name on the command line -> its folder in central/methods and its table in the plant file.
FOLDERS = {
    "am0034": "am0034",
    "am0051": "am0051",
    "eu-ets": "eu_ets",
}
# Daily results and alarms use EU ETS, because it alone gives tonnes for every hour and needs no campaigns.
DAILY_METHOD = "eu-ets"
# The functions of a methodology. The last two exist only where the sources of an installation are added up.
Part = Literal["calculate", "summarise", "account", "sheets", "add_up", "combined_sheets"]

if TYPE_CHECKING:
    Method = str
else:
    Method = Literal[tuple(FOLDERS)]


@dataclass(frozen=True, kw_only=True)
class Methodology:
    """What shared code must know about a methodology before it calculates. See each `definition.py`."""

    settings: type  # the type of its table in the plant file
    credits: (
        bool  # True: it credits reductions against historical campaigns. False: it reports calendar years
    )
    # Given the plant, returns the columns that the methodology requires, and the optional ones.
    columns: Callable[[Any], tuple[list[str], list[str]]]
    # Given the plant, returns the columns whose product is the mass of N2O.
    multiplied: Callable[[Any], tuple[str, ...]]
    # A required column -> the columns from which it can be calculated when it is missing.
    stand_ins: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    # A required column -> what else the user can do when it is missing.
    advice: Mapping[str, str] = field(default_factory=dict)
    # A column -> the share of an hour's samples that must be valid, where the methodology's text sets one.
    least_coverage: Mapping[str, float] = field(default_factory=dict)
    # Operating conditions whose permitted range ends at their historical maximum, with no trimming.
    capped_conditions: Collection[str] = ()
    history_needs_ammonia: bool = False
    # True: N2O is a campaign's averages times its operating hours. False: it is a sum over hours.
    averages_campaigns: bool = False
    # The concentrations that may be sampled for only part of each hour. Their coverage is kept and shown.
    part_time: Collection[str] = ()
    # The optional keys of its table that "as measured" already uses. Every other is a step of the reconciliation.
    premises: Collection[str] = ()
    # Given the plant and the reporting period, returns the time that the result depends on. Default: all.
    rests_on: Callable[[Any, tuple[float, float]], tuple[float, float]] = lambda plant, period: (
        -math.inf,
        math.inf,
    )


@cache
def methodology(method: Method) -> Methodology:
    """Return the description of a methodology, given its name on the command line."""
    match method:
        case "am0034":
            from central.methods.am0034.definition import METHODOLOGY
        case "am0051":
            from central.methods.am0051.definition import METHODOLOGY
        case "eu-ets":
            from central.methods.eu_ets.definition import METHODOLOGY
        case _:
            raise KeyError(method)
    return METHODOLOGY


def part_of(method: Method, part: Part) -> Callable[..., Any]:
    """Return the function that does one job for a methodology: its calculation, or a part of its reports."""
    match method, part:
        case "am0034", "calculate":
            from central.methods.am0034.calculation import calculate_am0034

            return calculate_am0034
        case "am0034", "summarise":
            from central.methods.am0034.summary import summarise_am0034

            return summarise_am0034
        case "am0034", "account":
            from central.methods.am0034.page import am0034_section

            return am0034_section
        case "am0034", "sheets":
            from central.methods.am0034.sheets import am0034_sheets

            return am0034_sheets
        case "am0051", "calculate":
            from central.methods.am0051.calculation import calculate_am0051

            return calculate_am0051
        case "am0051", "summarise":
            from central.methods.am0051.summary import summarise_am0051

            return summarise_am0051
        case "am0051", "account":
            from central.methods.am0051.page import am0051_section

            return am0051_section
        case "am0051", "sheets":
            from central.methods.am0051.sheets import am0051_sheets

            return am0051_sheets
        case "eu-ets", "calculate":
            from central.methods.eu_ets.calculation import calculate_eu_ets

            return calculate_eu_ets
        case "eu-ets", "summarise":
            from central.methods.eu_ets.summary import summarise_eu_ets

            return summarise_eu_ets
        case "eu-ets", "account":
            from central.methods.eu_ets.page import eu_ets_section

            return eu_ets_section
        case "eu-ets", "sheets":
            from central.methods.eu_ets.sheets import eu_ets_sheets

            return eu_ets_sheets
        case "eu-ets", "add_up":
            from central.methods.eu_ets.installation import add_up_eu_ets

            return add_up_eu_ets
        case "eu-ets", "combined_sheets":
            from central.methods.eu_ets.sheets import eu_ets_combined_sheets

            return eu_ets_combined_sheets
    raise KeyError((method, part))


def crediting_methods() -> list[Method]:
    """Return the methodologies that credit reductions against a baseline."""
    return [method for method in FOLDERS if methodology(method).credits]
