"""Drives the commands that read tables, in this process."""

import json
from pathlib import Path

from click.testing import CliRunner

from tests.support.rig import site_text, write_site
from tools.cli import main

SHEETS = Path(__file__).parent / "sheets"


def n2ogw(*arguments, expect=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return result


def hours(heading="n2o,stack_flow", cells="200,100000", above="", below="", count=6):
    """Six running hours. By default they emit 0.120 t. `cells` may be a list, one for each hour."""
    cells = cells if isinstance(cells, list) else [cells] * count
    rows = "".join(f"2025-03-13 {hour:02}:00,1,{row_cells}\n" for hour, row_cells in enumerate(cells))
    return f"{above}time,operating,{heading}\n{below}{rows}"


class Desk:
    """Writes tables into a folder, and runs commands on them."""

    def __init__(self, folder):
        self.folder = folder

    def file(self, content, name="table.csv"):
        """Write text or bytes to a file, and return its path. A path is returned unchanged."""
        if isinstance(content, Path):
            return content
        (self.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return self.folder / name

    def plant(self, more=""):
        return self.file(f'[eu_ets]\nflow = "stack"\n[plant]\nname = "P"\n{more}', "plant.toml")

    def calc(self, content, *options, plant="", expect=0):
        """Run `calc eu-ets`, and return its JSON result, or its error message if it is expected to fail."""
        arguments = ("--plant", self.plant(plant), "--hours", self.file(content), "--json", *options)
        result = n2ogw("calc", "eu-ets", *arguments, expect=expect)
        return result.stderr if expect else json.loads(result.stdout)

    def tonnes(self, content, *options, plant=""):
        return round(sum(year["n2o_t"] for year in self.calc(content, *options, plant=plant)["years"]), 3)

    def replay(self, content, *options, expect=0, **site):
        """Run `replay`, and return its records and its messages."""
        site_file = write_site(self.folder, site_text(**site))
        result = n2ogw("replay", "-c", site_file, self.file(content), *options, expect=expect)
        return [json.loads(line) for line in result.stdout.splitlines()], result.stderr

    def means(self, content, *options, channel="n2o", **site):
        """Return the replayed means of a channel, by day and start time, such as "13T10:00"."""
        records, _ = self.replay(content, *options, **site)
        return {record["start"][8:16]: record["channels"][channel]["mean"] for record in records}

    def checks(self, content, *options):
        return json.loads(
            n2ogw("qal3", "evaluate", self.file(content), "--s-ams", 2, "--json", *options).stdout
        )


def table_warnings(result):
    return " ".join(finding["message"] for finding in result["findings"] if finding["code"] == "table_doubt")
