"""What one of the doctor's checks found."""

from typing import Literal

from msgspec import Struct


class CheckResult(Struct):
    subject: str
    verdict: Literal["ok", "warning", "failed"]
    text: str
