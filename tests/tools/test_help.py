"""The help of every command: its place in its group's list, its options and its examples."""

import re
import shlex
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from tools.cli import COMMANDS, main
from tools.cli.help import DocumentedCommand, DocumentedGroup, first_sentence


def subcommands(group):
    context = click.Context(group)
    return {name: group.get_command(context, name) for name in group.list_commands(context)}


def walk(command, path):
    yield path, command
    if isinstance(command, click.Group):
        for name, subcommand in subcommands(command).items():
            yield from walk(subcommand, f"{path} {name}")


ALL_COMMANDS = dict(walk(main, "n2ogw"))
GROUPS = [path for path, command in ALL_COMMANDS.items() if isinstance(command, click.Group)]


def help_text(path, width=80):
    result = CliRunner().invoke(main, [*path.split()[1:], "--help"], terminal_width=width)
    assert result.exit_code == 0, result.output
    return result.stdout


def printed_examples(path):
    """Return the examples as a shell would read them from the help of a narrow terminal."""
    _, heading, text = help_text(path, width=40).partition("\nExample:\n")
    assert heading, "add cls=DocumentedCommand and examples=[...]"
    assert all(len(line) <= 80 for line in text.splitlines())
    return [shlex.split(line) for line in text.replace("\\\n", "").splitlines()]


def parse(words):
    """Parse a command line as `n2ogw` would, without running it. Return the path of its command."""
    if ">" in words:
        words = words[: words.index(">")]
    name, *arguments = words
    command, context = main, None
    while True:
        context = command.make_context(name, list(arguments), parent=context)
        if not isinstance(command, click.Group):
            return context.command_path
        _, remaining, _ = command.make_parser(context).parse_args(list(arguments))
        if not remaining:
            return context.command_path
        name, command, arguments = command.resolve_command(context, remaining)


def without_spaces(text):
    return "".join(text.split())


@pytest.mark.parametrize("path", GROUPS)
def test_each_command_is_in_exactly_one_section(path):
    group = ALL_COMMANDS[path]
    assert isinstance(group, DocumentedGroup)
    if group.sections:
        listed = [name for names in group.sections.values() for name in names]
        assert sorted(listed) == sorted(subcommands(group))
    for heading in group.sections or ["Commands"]:
        assert f"\n{heading}:\n" in help_text(path)


@pytest.mark.parametrize("name", COMMANDS)
def test_the_line_in_the_table_is_the_commands_first_sentence(name):
    _, _, description = COMMANDS[name]
    assert description == first_sentence(ALL_COMMANDS[f"n2ogw {name}"].help)


@pytest.mark.parametrize("width", [40, 80, 200])
@pytest.mark.parametrize("path", GROUPS)
def test_no_description_is_cut_short(path, width):
    text = without_spaces(help_text(path, width))
    for name, command in subcommands(ALL_COMMANDS[path]).items():
        first_paragraph = command.help.split("\n\n")[0]
        assert first_paragraph.endswith(".")
        assert text.count(without_spaces(name + first_paragraph)) == 1


@pytest.mark.parametrize("path", ALL_COMMANDS)
def test_every_option_has_a_help_text(path):
    options = [parameter for parameter in ALL_COMMANDS[path].params if isinstance(parameter, click.Option)]
    assert [option.opts for option in options if not option.help or option.help.startswith("[")] == []


@pytest.mark.parametrize("path", ALL_COMMANDS)
def test_the_help_ends_with_examples_that_the_command_accepts(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command, examples = ALL_COMMANDS[path], printed_examples(path)
    assert isinstance(command, DocumentedCommand)
    assert 1 <= len(examples) <= 3
    assert examples == [shlex.split(example) for example in command.examples]
    for words in examples:
        # A group's example may run one of its subcommands.
        assert f"{parse(words)} ".startswith(f"{path} ")


@pytest.mark.parametrize(
    "example",
    ["n2ogw status --everything", "n2ogw qal3 note", "n2ogw central import nothing", "n2ogw calc am1"],
)
def test_a_wrong_example_would_be_noticed(example):
    with pytest.raises(click.UsageError):
        parse(shlex.split(example))


def test_the_main_help_imports_no_command():
    script = (
        "import sys; from tools.cli import main; main(['--help'], standalone_mode=False); "
        "print(*sys.modules, file=sys.stderr)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    command_modules = {f"tools.cli.{module}" for module, _, _ in COMMANDS.values()}
    assert "data acquisition and handling system" in result.stdout
    assert command_modules & set(result.stderr.split()) == set()


def test_limits_of_options_are_written_in_words():
    helps = {path: CliRunner().invoke(main, [*path.split()[1:], "--help"]).output for path in ALL_COMMANDS}
    assert [path for path, text in helps.items() if re.search(r"x[<>]|[<>]=?x|e\+0| RANGE", text)] == []
    assert "[default: 247; 1 to 247]" in " ".join(helps["n2ogw scan"].split())
    assert "[1 or more]" in " ".join(helps["n2ogw resend"].split())
