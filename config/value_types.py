"""The kinds of value that settings are made of, and their limits."""

from collections.abc import Collection, Iterator
from typing import Annotated

from msgspec import Meta

from config.errors import suggest

Positive = Annotated[float, Meta(gt=0)]
Seconds = Annotated[float, Meta(ge=0, le=86_400)]
Duration = Annotated[float, Meta(gt=0, le=86_400)]
Share = Annotated[float, Meta(ge=0, le=1)]
Word = Annotated[int, Meta(ge=0, le=65_535)]
BitNumber = Annotated[int, Meta(ge=0, le=15)]
Pin = Annotated[int, Meta(ge=0, le=27)]
Text = Annotated[str, Meta(min_length=1, max_length=1024)]
Unit = Annotated[str, Meta(max_length=32)]

Mistakes = Iterator[str]


def at(where: str, mistakes: Mistakes) -> Mistakes:
    return (f"{where}: {mistake}" for mistake in mistakes)


def unknown(kind: str, name: str, known: Collection[str]) -> Mistakes:
    if name not in known:
        yield f'unknown {kind} "{name}"; {suggest(name, known)}'
