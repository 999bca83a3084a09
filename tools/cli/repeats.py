"""Refuses an option that takes one value but is given with several. Click would silently keep the last.

The arguments are parsed in advance by a copy of the command in which every such option may be repeated.
"""

import copy

import click


def refuse_repeats(
    parent: click.Context, name: str | None, command: click.Command | None, words: list[str]
) -> None:
    """Raise a usage error if an option of the command, or of its subcommand, is given with different values.

    `words` are the arguments that follow the command's name.
    """
    if command is None:
        return
    single_valued = [
        parameter
        for parameter in command.params
        if isinstance(parameter, click.Option)
        and not (parameter.multiple or parameter.is_flag or parameter.count)
    ]
    probe = copy.copy(command)
    probe.params = []
    for parameter in command.params:
        if parameter in single_valued:
            parameter = _repeatable_copy(parameter)
        probe.params.append(parameter)
    context = click.Context(probe, parent, name, resilient_parsing=True)
    given, rest, _ = probe.make_parser(context).parse_args(list(words))
    for option in single_valued:
        values = given.get(option.name or "")
        if isinstance(values, list) and len(set(values)) > 1:
            long_name = max(option.opts, key=len)
            raise click.UsageError(
                f"{long_name} is given {len(values)} times, and only one can count; give it once",
                click.Context(command, parent, name),
            )
    if isinstance(command, click.Group) and rest:
        refuse_repeats(context, rest[0], command.get_command(context, rest[0]), rest[1:])


def _repeatable_copy(option: click.Parameter) -> click.Parameter:
    repeatable = copy.copy(option)
    repeatable.multiple = True
    return repeatable
