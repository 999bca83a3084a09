"""Drives `n2ogw central` in this process, and reads the hours back."""

import json
import math

from click.testing import CliRunner

from central.hours.from_store import load_stored_hours
from central.plant.file import plant_from_table
from tools.cli import main


def central(*arguments, expect=0):
    result = CliRunner().invoke(main, ["central", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


def plant(**tables):
    return plant_from_table({"plant": {"name": "Plant 1"}} | tables)


def column(hours, name):
    """With None for a missing value, so that lists can be compared."""
    return [None if math.isnan(value) else round(value, 9) for value in hours.columns[name].tolist()]


def codes(hours):
    return sorted(finding.code for finding in hours.findings)


class Office:
    def __init__(self, folder, url, store):
        self.folder, self.url, self.store = folder, url, store

    def send(self, kind, text, *options, name=None, expect=0):
        """The report, or the refusal's text."""
        path = self.folder / (name or f"{kind}.csv")
        if text is not None:
            path.write_text(text)
        place = ("--db", self.url, "--gateway", "plant1", "--json")
        result = central("import", kind, path, *place, *options, expect=expect)
        return result.stderr if expect else json.loads(result.stdout)

    def hours(self, method="eu-ets", **tables):
        return load_stored_hours(self.url, "plant1", plant(**tables), method)
