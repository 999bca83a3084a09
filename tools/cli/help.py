"""The click classes that give every `n2ogw` command the same form of help.

A command's help is its docstring, then its options, then its `examples`. A group also lists its commands,
each with the whole first sentence of its docstring; click alone would cut that sentence short with "...".
`tests/tools/test_help.py` passes every example through its command's parser.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

_EXAMPLE_WIDTH = 76  # with its indent and a final backslash, a line fits 80 columns
# Click shows an option's limits as "1<=x<=247" or "x>0".
_LIMITS = re.compile(r"(?P<low>[\d.]+)(?P<relation><=?)x<=(?P<high>[\d.]+)")
_NO_PRACTICAL_LIMIT = 10_000_000


class _PlainFormatter(click.HelpFormatter):
    """Writes the limits of an option in words."""

    def write_dl(self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2) -> None:
        plain_rows = [
            (term.removesuffix(" RANGE"), _LIMITS.sub(_describe_limits, text).replace("[x>0]", "[above 0]"))
            for term, text in rows
        ]
        super().write_dl(plain_rows, col_max, col_spacing)


class _PlainContext(click.Context):
    formatter_class = _PlainFormatter


class DocumentedCommand(click.Command):
    """A command whose help ends with `examples`, which are whole command lines."""

    context_class = _PlainContext

    def __init__(self, *arguments: Any, examples: Sequence[str] = (), **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.examples = examples

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the examples. Click must not wrap them, or they could not be pasted into a shell."""
        with formatter.section("Example"):
            for example in self.examples:
                formatter.write(" \\\n".join(_shell_lines(example)) + "\n")


class DocumentedGroup(DocumentedCommand, click.Group):
    """A group whose help lists its commands in `sections`, which maps each heading to names of commands.

    Without `sections`, all commands are listed under one heading.
    """

    command_class = DocumentedCommand

    def __init__(
        self, *arguments: Any, sections: Mapping[str, Sequence[str]] | None = None, **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self.sections = sections

    def describe_command(self, name: str) -> str:
        """Return the text that is listed beside a command's name."""
        return first_sentence(self.commands[name].help or "")

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write each section, with the descriptions of all sections in one column."""
        all_names = self.list_commands(ctx)
        name_width = max(map(len, all_names))
        sections = self.sections or {"Commands": all_names}
        for heading, names in sections.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(name_width), self.describe_command(name)) for name in names])


def first_sentence(text: str) -> str:
    """Return the first sentence of a help text, on one line."""
    sentence, full_stop, _ = " ".join(text.split()).partition(". ")
    return sentence + full_stop.rstrip()


def _describe_limits(limits: re.Match[str]) -> str:
    if limits["relation"] == "<":
        return f"above {limits['low']}, up to {limits['high']}"
    if float(limits["high"]) >= _NO_PRACTICAL_LIMIT:
        return f"{limits['low']} or more"
    return f"{limits['low']} to {limits['high']}"


def _shell_lines(example: str) -> list[str]:
    """Split a long command line into indented lines. It is split only before an option."""
    command, *options = re.split(r" (?=--)", example)
    lines = [f"  {command}"]
    for option in options:
        if len(lines[-1]) + len(option) <= _EXAMPLE_WIDTH:
            lines[-1] += f" {option}"
        else:
            lines.append(f"      {option}")
    return lines
