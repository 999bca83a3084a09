"""Lists what programs read from a checkout: `python outputs.py FIXTURE > FIXTURE/outputs.json`.

These are the web view's routes, the names in /metrics, the keys of each JSON answer, and the codes of findings.
Run it once for each release, with that checkout on PYTHONPATH. A list that has been committed is never written again.
"""

import ast
import contextlib
import json
import re
import shutil
import sys
import tempfile
from itertools import pairwise
from pathlib import Path

from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

import central
from central.store.database import CentralStore
from config.times import epoch_seconds
from tests.central.web.viewing import client_of
from tools.cli import main

_NOW_S = epoch_seconds("2026-03-01T18:30:00Z")
_STORE = "--db central.db --gateway plant1"
_COMMANDS = (
    f"calc eu-ets {_STORE} --plant plant.toml",
    f"summary --by day {_STORE} --plant plant.toml",
    f"central status {_STORE}",
    f"central verify {_STORE}",
    f"central imports {_STORE}",
    f"central corrections {_STORE}",
    f"central correct invalidate {_STORE} --channel n2o --from 2026-03-01T17:00 --to 2026-03-01T18:00 "
    "--who technician --why trial --dry-run",
    "calc am0034 --example",
    "calc am0051 --example",
    "ranges --example",
)
_PLACEHOLDERS = {"/assets/<name>": "/assets/view.css", "<name>": "plant1", "<start>": "2026-03-01T11:00:00Z"}
# The keys of these objects are data, such as the names of files and hour statuses that happen to occur.
_KEYED_BY_DATA = ("inputs", "understood", "fates")


@contextlib.contextmanager
def web_view(folder):
    """Yield a client of the web view of the folder's store."""
    with CentralStore(str(folder / "central.db")) as store:
        yield client_of(store, _NOW_S, {"plant1": folder / "plant.toml"})


def addresses(client):
    """Yield one address for each route, and for each kind of file that a route offers."""
    for rule in map(str, client.application.url_map.iter_rules()):
        for placeholder, value in _PLACEHOLDERS.items():
            rule = rule.replace(placeholder, value)
        if kinds := re.fullmatch(r"(.*)<any\((.*)\):kind>", rule):
            yield from (kinds[1] + kind for kind in kinds[2].split(", "))
        else:
            yield rule


def answer_to(client, address):
    response = client.get(address)
    return f"{response.status_code} {response.mimetype}"


def metrics(client):
    """Return the labels of each metric. One that has no value now has none."""
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {
        family.name: sorted({label for sample in family.samples for label in sample.labels})
        for family in families
    }


def json_keys(command):
    """Return the path of every key in a command's JSON. Run it in a copy of the fixture."""
    result = CliRunner().invoke(main, [*command.split(), "--json"], catch_exceptions=False)
    assert result.exit_code in (0, 1), result.output
    return sorted(set(_key_paths(json.loads(result.stdout))))


def _key_paths(value):
    if isinstance(value, list):
        for item in value:
            yield from _key_paths(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield key
            if key not in _KEYED_BY_DATA:
                yield from (f"{key}.{path}" for path in _key_paths(item))


def _source_nodes():
    for path in Path(central.__file__).parent.rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text()))


def source_strings():
    """Return every string that central's source holds."""
    return {node.value for node in _source_nodes() if isinstance(node, ast.Constant)}


def _finding_codes():
    """Yield the codes that the source gives right after a severity, in a call."""
    calls = (node for node in _source_nodes() if isinstance(node, ast.Call))
    for severity, code in (pair for call in calls for pair in pairwise(call.args)):
        if re.search("severity|'(error|warning|note)'", ast.unparse(severity)):
            choices = (code.body, code.orelse) if isinstance(code, ast.IfExp) else (code,)
            words = [choice.value for choice in choices if isinstance(choice, ast.Constant)]
            yield from (word for word in words if re.fullmatch("[a-z0-9_]+", str(word)))


def _outputs(fixture):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in ("central.db", "plant.toml"):
            shutil.copyfile(fixture / name, name)
        with web_view(Path()) as client:
            routes = {address: answer_to(client, address) for address in addresses(client)}
            metric_labels = metrics(client)
        return {
            "routes": routes,
            "metrics": metric_labels,
            "json_keys": {command: " ".join(json_keys(command)) for command in _COMMANDS},
            "finding_codes": " ".join(sorted(set(_finding_codes()))),
        }


if __name__ == "__main__":
    print(json.dumps(_outputs(Path(sys.argv[1]).absolute()), indent=1))
