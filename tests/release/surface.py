"""Lists what a checkout offers to programs: `python surface.py > COMMIT.txt`, with it on PYTHONPATH.

Run it once for each release. No line of a committed list is ever changed or removed.
"""

import ast
import enum
import importlib
import inspect
import pkgutil

import click

PACKAGES = ("config", "drivers", "buffer", "gateway", "central", "tools")


def parameters(thing):
    """As in source, without types and with bare defaults: `a b= * c **more`. None where it is not known."""
    try:
        declared = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    words = []
    for parameter in declared:
        if parameter.kind == parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        words.append(stars + parameter.name + "=" * (parameter.default is not parameter.empty))
    return words


def options(command):
    """Every spelling of every option and choice. What must be given ends in `!`."""
    words = []
    for parameter in command.params:
        is_option = isinstance(parameter, click.Option)
        names = [*parameter.opts, *parameter.secondary_opts] if is_option else [f"<{parameter.name}>"]
        words += [name + "!" * parameter.required for name in names]
        words += [f"{names[0]}={choice}" for choice in getattr(parameter.type, "choices", ())]
    return words


def commands(group, path=("n2ogw",)):
    yield " ".join(path), group
    if isinstance(group, click.Group):
        context = click.Context(group)
        for name in group.list_commands(context):
            yield from commands(group.get_command(context, name), (*path, name))


def _line(name, thing):
    words = parameters(thing) if inspect.isroutine(thing) or inspect.isclass(thing) else None
    return name if words is None or isinstance(thing, enum.EnumType) else f"{name}({' '.join(words)})"


def _assigned_names(module):
    statements = ast.parse(inspect.getsource(module)).body
    assignments = [node for node in statements if isinstance(node, ast.Assign | ast.AnnAssign)]
    names = (
        node for assignment in assignments for node in ast.walk(assignment) if isinstance(node, ast.Name)
    )
    return {node.id for node in names if isinstance(node.ctx, ast.Store)}


def _members(module):
    assigned = _assigned_names(module)
    for name, thing in vars(module).items():
        is_code = inspect.isroutine(thing) or inspect.isclass(thing)
        is_defined_here = getattr(thing, "__module__", None) == module.__name__ if is_code else False
        if name[0] != "_" and (is_defined_here or name in assigned):
            yield (
                _line(f"{module.__name__}:{name}", thing) if is_defined_here else f"{module.__name__}:{name}"
            )
            for member in vars(thing) if is_defined_here and inspect.isclass(thing) else ():
                if member[0] != "_":
                    yield _line(f"{module.__name__}:{name}.{member}", getattr(thing, member))


def lines():
    for package in PACKAGES:
        for found in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not found.name.endswith("__main__"):
                yield found.name
                yield from _members(importlib.import_module(found.name))
    for name, command in commands(importlib.import_module("tools.cli").main):
        yield f"{name}({' '.join(options(command))})"


if __name__ == "__main__":
    print("\n".join(lines()))
