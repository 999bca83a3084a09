"""Refuses an option that is given twice where only one can count. Click alone would keep the last."""

import copy

import click


def refuse_repeats(
    parent: click.Context, name: str | None, command: click.Command | None, words: list[str]
) -> None:
    """Looks at the words that follow a command's name, down through its subcommands."""
    if command is None:
        return
    single = [
        p for p in command.params if isinstance(p, click.Option) and not (p.multiple or p.is_flag or p.count)
    ]
    probe = copy.copy(command)
    probe.params = [_gathering(p) if p in single else p for p in command.params]
    context = click.Context(probe, parent, name, resilient_parsing=True)
    given, rest, _ = probe.make_parser(context).parse_args(list(words))
    for option in single:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(set(values)) > 1:
            raise click.UsageError(
                f"{max(option.opts, key=len)} is given {len(values)} times, and only one can count; give it once",
                click.Context(command, parent, name),
            )
    if isinstance(command, click.Group) and rest:
        refuse_repeats(context, rest[0], command.get_command(context, rest[0]), rest[1:])


def _gathering(option: click.Parameter) -> click.Parameter:
    twin = copy.copy(option)
    twin.multiple = True
    return twin
