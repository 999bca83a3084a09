"""A program written against a release keeps working."""

import ast
import importlib
import inspect
from functools import reduce
from pathlib import Path
from unittest import mock

import pytest

from config.moved import MOVED
from tests.release.surface import PACKAGES, commands, options, parameters
from tools.cli import main

ROOT = Path(__file__).parents[2]
RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


def listed(release, is_command):
    for line in release.read_text().splitlines():
        if line.startswith("n2ogw") == is_command:
            name, bracket, words = line.removesuffix(")").partition("(")
            yield name, words.split() if bracket else None


def takes_the_same_calls(old, new):
    def positional(words):
        return [
            word.rstrip("=") for word in words[: next((i for i, w in enumerate(words) if w[0] == "*"), None)]
        ]

    kept = all(word in new or f"{word}=" in new for word in old if word != "*")
    nothing_more_needed = all(word in old or word[0] == "*" or word[-1] == "=" for word in new)
    return kept and nothing_more_needed and positional(new)[: len(positional(old))] == positional(old)


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a b= c=", True),
        ("a= b=", True),
        ("a b", False),
        ("b= a", False),
        ("a * b=", False),
        ("a b= * c", False),
    ],
)
def test_which_signatures_take_the_same_calls(new, fits):
    assert takes_the_same_calls(["a", "b="], new.split()) == fits


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_public_name_takes_the_same_calls(release):
    broken = []
    for name, old in listed(release, is_command=False):
        module, _, path = name.partition(":")
        try:
            thing = reduce(getattr, filter(None, path.split(".")), importlib.import_module(module))
        except (ImportError, AttributeError) as error:
            broken.append(f"{name}: {error}")
        else:
            if old is not None and not takes_the_same_calls(old, parameters(thing) or []):
                broken.append(f"{name}: took {old}, and takes {parameters(thing)}")
    assert broken == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_command_takes_the_same_options(release):
    today, broken = {name: options(command) for name, command in commands(main)}, []
    for name, old in listed(release, is_command=True):
        new = today[name]
        broken += [f"{name} lost {word}" for word in old if word not in new and word.rstrip("!") not in new]
        broken += [f"{name} now needs {word}" for word in new if word[-1] == "!" and word not in old]
    assert broken == []


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("gateway.keeper", "gateway.recording.store_writer"),
        ("central.recount.site", "central.recalculation.site"),  # the whole package was renamed
    ],
)
def test_an_old_path_gives_the_very_same_module(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)


def test_a_name_is_found_after_it_was_renamed_and_moved_twice(monkeypatch):
    monkeypatch.setitem(MOVED, "config.oldest", "config.older config.units First=Second")
    monkeypatch.setitem(MOVED, "config.older", "config.errors Second=InputError")
    oldest = importlib.import_module("config.oldest")
    assert oldest.First is importlib.import_module("config.errors").InputError
    assert not hasattr(oldest, "Third")


def test_a_renamed_attribute_is_read_and_set_under_its_old_name():
    sums = importlib.import_module("central.hours.stored.sums").Sums()
    sums.floors = [(2.0, 1.0)]
    assert sums.lower_bounds == [(2.0, 1.0)]
    sums.lower_bounds = []
    assert sums.floors == []


def test_a_constant_that_is_set_under_its_old_name_has_its_effect():
    leds = importlib.import_module("drivers.leds")
    usual_seconds = leds.LED_TEST_SECONDS
    with mock.patch("drivers.leds.LAMP_TEST_SECONDS", 0.25):
        assert leds.LED_TEST_SECONDS == 0.25
    assert leds.LED_TEST_SECONDS == leds.LAMP_TEST_SECONDS == usual_seconds


def test_deleting_an_old_name_undoes_its_setting_and_leaves_the_new_name():
    leds = importlib.import_module("drivers.leds")
    usual_seconds = leds.LED_TEST_SECONDS
    leds.LAMP_TEST_SECONDS = 1.5
    leds.LAMP_TEST_SECONDS = 0.25
    del leds.LAMP_TEST_SECONDS
    assert leds.LED_TEST_SECONDS == 1.5
    del leds.LAMP_TEST_SECONDS
    assert usual_seconds == leds.LED_TEST_SECONDS


def test_an_override_under_an_old_name_is_called():
    packet_limit = importlib.import_module("gateway.uplink.parts").PacketLimit
    sizes = []

    class Watched(packet_limit):
        def passed(self, size_bytes, now):
            sizes.append(size_bytes)
            super().passed(size_bytes, now)

    Watched().note_accepted(2000, 0)
    assert sizes == [2000]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_importing_everything_gives_the_old_names_too(release):
    imported, missing = {}, []
    for name, _ in listed(release, is_command=False):
        module, _, path = name.partition(":")
        if module not in imported:
            exec(f"from {module} import *", imported.setdefault(module, {}))
        if path and path.split(".")[0] not in imported[module]:
            missing.append(name)
    assert missing == []


def test_every_new_name_in_the_table_exists():
    missing = []
    for module_name, words in MOVED.items():
        module = importlib.import_module(module_name)
        for old, new in (word.split("=") for word in words.split() if "=" in word):
            class_name, _, _ = old.rpartition(".")
            if not class_name:
                exists = hasattr(module, old)
            else:
                cls = getattr(module, class_name)
                exists = hasattr(cls, new) or f"self.{new}" in inspect.getsource(cls)
            if not exists:
                missing.append(f"{module_name}: {old}={new}")
    assert missing == []


@pytest.mark.slow
def test_the_project_uses_no_old_path():
    used = []
    for path in (path for folder in (*PACKAGES, "tests") for path in (ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                for name in (alias.name for alias in node.names):
                    if is_gone(f"{node.module}.{name}") or has_left(node.module, name):
                        used.append(f"{path}: {node.module}.{name}")
    assert used == []


def is_gone(module):
    place = ROOT / module.replace(".", "/")
    return module in MOVED and not (place.with_suffix(".py").exists() or (place / "__init__.py").exists())


def has_left(module, name):
    if module not in MOVED or (ROOT / module.replace(".", "/") / f"{name}.py").exists():
        return False
    return is_gone(module) or name not in vars(importlib.import_module(module))
