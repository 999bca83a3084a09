"""The result of one check of `n2ogw doctor`."""

from typing import Literal

from msgspec import Struct


class CheckResult(Struct):
    """What was checked (`subject`), the verdict, and a text that says what was found and what to do."""

    subject: str
    verdict: Literal["ok", "warning", "failed"]
    text: str
