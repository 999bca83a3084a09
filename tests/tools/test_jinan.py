"""`n2ogw example --jinan` gives the design document's figures (its section B.6.3)."""

import json

import pytest

from central.collecting.collector import Collector
from central.store.database import CentralStore
from config.loader import load_site
from drivers.tables import ReadOptions, read_table
from tests.central.collecting.senders import gateway_messages
from tests.central.hours.works import n2ogw
from tests.support.rig import Rig
from tools.simulator.devices import SimulatedDevices
from tools.simulator.sources import LoggedFile

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path):
    n2ogw("example", "--jinan", tmp_path)
    return tmp_path


def calc(folder, *source):
    return json.loads(n2ogw("calc", "am0034", "--plant", folder / "plant.toml", *source, "--json").stdout)


def assert_the_documents_figures(result):
    baseline = result["baseline"]
    assert (baseline["n2o_t"], round(baseline["ef"], 5)) == (pytest.approx(572.79, abs=0.02), 0.00936)
    assert [(round(campaign["n2o_t"], 2), campaign["ef_applied"]) for campaign in result["campaigns"]] == [
        (114.56, 0.00191)
    ] * 3
    years = {year["year"]: year for year in result["years"]}
    assert [round(years[2009][f"{key}_tco2e"]) for key in ("baseline", "project", "reductions")] == [
        319_176,
        65_131,
        254_045,
    ]
    assert years[2008]["reductions_tco2e"] == pytest.approx(127_022.5, abs=0.1)
    assert baseline["valid"]


def test_from_its_hours_file(folder):
    result = calc(folder, "--hours", folder / "hours.csv")
    assert_the_documents_figures(result)
    assert result["findings"] == []
    assert "PLACEHOLDER" in (folder / "site.toml").read_text()
    n2ogw("config", "check", "-c", folder / "site.toml")


@pytest.mark.timeout(600)
def test_from_the_simulator_through_gateway_and_central(folder):
    """The site file is the example's, but with one sample an hour, and so without the daily check."""
    text = (folder / "site.toml").read_text().replace("sample_seconds = 2 ", "sample_seconds = 3600 ")
    text = text[: text.index("[validation.")] + text[text.index("# ---- Stack transmitters") :]
    stack = read_table(folder / "stack.csv", ReadOptions())
    rig = Rig(folder / "gateway", text, "2008-01-01T00:00:00+08:00")

    def run(hours):
        playback = LoggedFile(stack, load_site(rig.path), lambda: rig.clock.elapsed_seconds + 1)
        rig.devices = SimulatedDevices(rig.site, playback)
        rig.run(3600 * hours)

    run(4368)
    rig.stop().rewrite(text.replace("[0, 3000]", "[0, 400]"))
    run(len(stack) - 4368 + 1)
    with CentralStore(str(folder / "central.db")) as store:
        Collector(store, True).take(gateway_messages(rig.stop()), rig.true_seconds)

    store = "--db", folder / "central.db", "--gateway", "jinan1"
    n2ogw("central", "import", "hours", folder / "process.csv", *store)
    n2ogw("central", "import", "production", folder / "shifts.csv", "--period-hours", 8, *store)
    result = calc(folder, *store)
    assert_the_documents_figures(result)
    warnings = {finding["code"] for finding in result["findings"] if finding["severity"] != "note"}
    assert warnings == {"calibration_overdue"}  # none was logged
