"""The click classes that give every `n2ogw` command the same form of help.

A command's help is its docstring, then its options, then its `examples`. A group also lists its commands,
each with the whole first sentence of its docstring; click alone would cut that sentence short with "...".
`tests/tools/test_help.py` passes every example through its command's parser.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import click

_EXAMPLE_WIDTH = 76  # with its indent and a final backslash, a line fits 80 columns


class DocumentedCommand(click.Command):
    """A command whose help ends with `examples`, which are whole command lines."""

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
