"""The import hook that keeps the names of earlier releases working, by the table in `moved`.

A module that still exists gets its old names as it is loaded. A module whose file is gone is made out of the
modules that took its place.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from config.moved import MOVED


def old_names(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` for a module, which finds the names that were moved out of it or renamed."""

    def find(name: str) -> Any:
        if name == "__all__":  # asked for by `from module import *`
            return sorted(_public_names(module, set()))
        if not name.startswith("__"):
            for home, new_name in _candidates(module, name, set()):
                if new_name in (names := vars(import_module(home))):
                    return names[new_name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def _new_homes(module: str) -> list[str]:
    return [word for word in MOVED.get(module, "").split() if "=" not in word]


def _renames(module: str) -> dict[str, str]:
    return dict(word.split("=") for word in MOVED.get(module, "").split() if "=" in word)


def _candidates(module: str, name: str, visited: set[str]) -> Iterator[tuple[str, str]]:
    """Yield each module that may hold a name now, with its name there. A name may have moved twice."""
    visited.add(module)
    renames = _renames(module)
    while name in renames:
        name = renames.pop(name)
    yield module, name
    for home in _new_homes(module):
        if home not in visited:
            yield from _candidates(home, name, visited)


def _public_names(module: str, visited: set[str]) -> set[str]:
    """Return the public names of a module and of its new homes, the old names included."""
    visited.add(module)
    names = {*vars(import_module(module)), *_renames(module)}
    for home in _new_homes(module):
        if home not in visited:
            names |= _public_names(home, visited)
    return {name for name in names if not name.startswith("_") and "." not in name}


def _add_old_members(cls: type, renames: dict[str, str]) -> None:
    """Give a class its old member names. An override under an old name overrides the new name too."""
    for old, new in renames.items():
        setattr(cls, old, _member_alias(cls, new))

    def init_subclass(subclass: Any, /, **options: Any) -> None:
        super(cls, subclass).__init_subclass__(**options)  # type: ignore[arg-type]
        for old, new in renames.items():
            if old in vars(subclass) and new not in vars(subclass):
                setattr(subclass, new, vars(subclass)[old])

    cls.__init_subclass__ = classmethod(init_subclass)  # type: ignore[assignment]


def _member_alias(cls: type, new_name: str) -> object:
    """Return what an old member name stands for: the method itself, or a property for an attribute."""
    member = vars(cls).get(new_name)
    if callable(member) or isinstance(member, property | classmethod):
        return member
    return property(lambda self: getattr(self, new_name), lambda self, value: setattr(self, new_name, value))


class _ChangedModule(ModuleType):
    """A module in which setting an old name sets the new name, which the code uses.

    Deleting the old name undoes that, because this is how `mock` and pytest end a patch.
    """

    def __setattr__(self, name: str, value: object) -> None:
        names = vars(self)
        new_name = _renames(self.__name__).get(name)
        if name not in names and new_name in names:
            names.setdefault("_replaced_values", {}).setdefault(name, []).append(names[new_name])
            name = new_name
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if replaced := vars(self).get("_replaced_values", {}).get(name):
            super().__setattr__(_renames(self.__name__)[name], replaced.pop())
        else:
            super().__delattr__(name)


def _add_old_names(module: ModuleType) -> None:
    """Give a loaded module, and its classes, the old names from its line in the table."""
    module.__class__ = _ChangedModule
    vars(module)["__getattr__"] = old_names(module.__name__)
    renames_by_class: dict[str, dict[str, str]] = {}
    for old, new in _renames(module.__name__).items():
        if "." in old:
            class_name, member = old.split(".")
            renames_by_class.setdefault(class_name, {})[member] = new
    for class_name, renames in renames_by_class.items():
        _add_old_members(vars(module)[class_name], renames)


class _ChangedModuleLoader(SourceFileLoader):
    """Loads a module that still exists, and adds the old names from its line in the table."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _add_old_names(module)


class _RemovedModuleLoader:
    """Makes a module whose file is gone, out of the modules that took its place."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        find = old_names(module.__name__)
        homes = _new_homes(module.__name__)
        if len(homes) != 1:
            vars(module)["__getattr__"] = find
            return
        # The old path gives the very same module, so that setting a name in it has its effect.
        home = sys.modules[module.__name__] = import_module(homes[0])
        for old in _renames(module.__name__):
            vars(home).setdefault(old, find(old))


class _OldNameFinder:
    """The import hook. It handles the modules in the table, and leaves all others to Python."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        package = name.rpartition(".")[0]
        # A renamed package searches its new folder. Loading from there would make a second copy of the module.
        is_in_renamed_package = sys.modules[package].__name__ != package
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and not is_in_renamed_package:
            spec.loader = _ChangedModuleLoader(name, spec.origin)
            return spec
        is_package = any(old.startswith(f"{name}.") for old in MOVED)
        return ModuleSpec(name, _RemovedModuleLoader(), is_package=is_package)  # type: ignore[arg-type]


def keep_old_paths() -> None:
    """Install the import hook. Each top-level package calls this when it is imported."""
    if not any(isinstance(finder, _OldNameFinder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _OldNameFinder())
        _add_old_names(sys.modules["config.moved"])  # the table was loaded before the hook existed
