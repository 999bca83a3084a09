"""Reads the composition of a gauze alloy from free text, and compares two compositions.

Certificates write an alloy in many ways: "Pt: 93±0.2%, Rh: 7±0.2%", "Pt/Rh 93/7", "Pt 92.8-93.2, Rh 6.8-7.2",
"Pt-7Rh" or "Rh 7, Pt balance". Each gives a share by mass for every metal, and perhaps a tolerance.
"""

import re
import unicodedata
from typing import NamedTuple

_SPELLINGS = {
    "pt": ("platinum", "platin", "platine", "铂"),
    "rh": ("rhodium", "铑"),
    "pd": ("palladium", "钯"),
    "ru": ("ruthenium",),
    "ir": ("iridium",),
    "au": ("gold",),
    "ag": ("silver",),
    "ni": ("nickel",),
    "co": ("cobalt",),
    "w": ("tungsten",),
}
_SYMBOLS = {word: symbol for symbol, words in _SPELLINGS.items() for word in (symbol, *words)}
# These give no metal's share: "w/w", upper limits of traces such as "Pd <0.02", and "impurities 0.02".
_REMARKS = re.compile(
    r"\b[wm]\s*/\s*[wm]\b|[^\W\d_]+\s*:?\s*[<≤]=?\s*0[.,]\d+|(?:impurities|others?|traces?)\D{0,8}0[.,]\d+"
)
_BALANCE_WORDS = {"bal", "balance", "rest", "remainder", "余量"}
_NUMBER = r"\d+(?:[.,]\d+)?"
_TOKEN = re.compile(
    rf"(?:±|士|\+\s*(?:{_NUMBER}\s*%?\s*)?/?\s*-)\s*(?P<tolerance>{_NUMBER})"
    rf"|(?P<low>{_NUMBER})\s*%?\s*(?:-|~|\.\.|to)\s*(?P<high>{_NUMBER})"
    rf"|(?P<share>{_NUMBER})"
    r"|(?P<word>余量|[铂铑钯]|[^\W\d_]+)"
)
# In percentage points. Two numbers further apart are two metals' shares, as in "Pt-Rh 93-7".
_WIDEST_RANGE = 10.0
_LEAST_BALANCE_PERCENT = 30
_ROUNDING = 1e-9


class MetalShare(NamedTuple):
    """One metal's share of an alloy by mass, in per cent, and its tolerance in percentage points."""

    percent: float
    tolerance: float = 0.0


def metal_shares(composition: str) -> dict[str, MetalShare] | None:
    """Return each metal's share by its symbol, or None if the text does not give one share for each metal."""
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", composition)).casefold()
    metals: list[str] = []
    shares: list[MetalShare | None] = []  # None is the balance
    for token in _TOKEN.finditer(_REMARKS.sub(" ", text)):
        word = token["word"]
        if word in _BALANCE_WORDS:
            shares.append(None)
        elif word:
            metals += _metals_in(word)
        elif token["share"]:
            shares.append(MetalShare(_number(token["share"])))
        elif token["low"]:
            shares += _range_or_pair(_number(token["low"]), _number(token["high"]))
        elif token["tolerance"] and shares and shares[-1]:
            shares[-1] = MetalShare(shares[-1].percent, _number(token["tolerance"]))
    if len(metals) == len(shares) + 1 > 1:  # in "Pt-7Rh" and "PtRh7", the first metal is the balance
        shares.insert(0, None)
    if not metals or not len(set(metals)) == len(metals) == len(shares) or shares.count(None) > 1:
        return None
    stated = [share for share in shares if share]
    # A tolerance that is written once, at the end, is meant for every metal: "Pt 93, Rh 7 (±0.2 %)".
    common_tolerance = stated[-1].tolerance if stated else 0.0
    if not any(share.tolerance for share in stated[:-1]):
        shares = [share and share._replace(tolerance=common_tolerance) for share in shares]
    balance = MetalShare(
        round(100 - sum(share.percent for share in stated), 9), sum(share.tolerance for share in stated)
    )
    if None in shares and balance.percent < _LEAST_BALANCE_PERCENT:
        return None
    return {metal: share or balance for metal, share in zip(metals, shares, strict=True)}


def difference_within_tolerance(one: str, other: str, least_tolerance: float = 0.0) -> float | None:
    """Return the largest difference in a metal's share, in percentage points; None for different alloys.

    Two shares agree within the wider of their tolerances, and always within `least_tolerance`. Texts that
    give no shares, such as trade names, must be equal.
    """
    shares, other_shares = metal_shares(one), metal_shares(other)
    if shares is None or other_shares is None:
        return 0.0 if "".join(one.casefold().split()) == "".join(other.casefold().split()) else None
    largest = 0.0
    for metal in shares | other_shares:
        share, other_share = shares.get(metal, MetalShare(0)), other_shares.get(metal, MetalShare(0))
        difference = abs(share.percent - other_share.percent)
        if difference > max(share.tolerance, other_share.tolerance, least_tolerance) + _ROUNDING:
            return None
        largest = max(largest, round(difference, 9))
    return largest


def _metals_in(word: str) -> list[str]:
    """Return the metals that a word names: one, several as in "ptrh", or none as in "knitted"."""
    if word in _SYMBOLS:
        return [_SYMBOLS[word]]
    pairs = [word[index : index + 2] for index in range(0, len(word), 2)]
    return pairs if all(pair in _SPELLINGS for pair in pairs) else []


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _range_or_pair(first: float, second: float) -> list[MetalShare]:
    """Interpret two numbers joined by a dash: as one metal's range, or else as the shares of two metals."""
    if 0 < second - first <= _WIDEST_RANGE:
        return [MetalShare((first + second) / 2, (second - first) / 2)]
    return [MetalShare(first), MetalShare(second)]
