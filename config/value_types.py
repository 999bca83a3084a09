"""The value types of the settings, with their limits, and two helpers for messages about mistakes."""

from collections.abc import Collection, Iterator
from typing import Annotated

from msgspec import Meta

from config.errors import suggest

Positive = Annotated[float, Meta(gt=0)]
Seconds = Annotated[float, Meta(ge=0, le=86_400)]  # may be zero
Duration = Annotated[float, Meta(gt=0, le=86_400)]  # in seconds, and above zero
Share = Annotated[float, Meta(ge=0, le=1)]  # a fraction
Word = Annotated[int, Meta(ge=0, le=65_535)]  # a Modbus register's address or value
BitNumber = Annotated[int, Meta(ge=0, le=15)]
Pin = Annotated[int, Meta(ge=0, le=27)]  # a GPIO pin's BCM number
Text = Annotated[str, Meta(min_length=1, max_length=1024)]
Unit = Annotated[str, Meta(max_length=32)]

Mistakes = Iterator[str]  # one message for each mistake in the settings


def at(where: str, mistakes: Mistakes) -> Mistakes:
    """Put the name of a table or key before each message."""
    return (f"{where}: {mistake}" for mistake in mistakes)


def unknown(kind: str, name: str, known: Collection[str]) -> Mistakes:
    """Yield a message with a suggestion if `name` is not among the `known` names of this kind."""
    if name not in known:
        yield f'unknown {kind} "{name}"; {suggest(name, known)}'
