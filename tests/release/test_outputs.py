"""A program that reads the web view, /metrics or the JSON of release aed56c5 still finds what it reads."""

import json
import shutil
from pathlib import Path

import pytest

from tests.release import outputs

FIXTURE = Path(__file__).parents[1] / "fixtures" / "aed56c5"
RELEASED = json.loads((FIXTURE / "outputs.json").read_text())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in ("central.db", "plant.toml"):
        shutil.copy(FIXTURE / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_every_route_answers_with_the_same_kind_of_content(folder):
    with outputs.web_view(folder) as client:
        today = {address: outputs.answer_to(client, address) for address in RELEASED["routes"]}
    assert today == RELEASED["routes"]


def test_every_metric_keeps_its_name_and_labels(folder):
    with outputs.web_view(folder) as client:
        today = outputs.metrics(client)
    for name, labels in RELEASED["metrics"].items():
        assert name in today
        assert set(labels) <= set(today[name]), name


@pytest.mark.parametrize("command", RELEASED["json_keys"], ids=lambda command: command.split(" --")[0])
def test_every_json_key_is_still_given(folder, command):
    lost = set(RELEASED["json_keys"][command].split()) - set(outputs.json_keys(command))
    assert lost == set()


def test_every_code_of_a_finding_is_still_in_the_source():
    assert set(RELEASED["finding_codes"].split()) - outputs.source_strings() == set()
