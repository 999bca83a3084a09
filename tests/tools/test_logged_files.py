"""`replay`, and logs served by the simulator through the gateway and Mosquitto."""

import csv
import json
import statistics
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path

import pytest

from config.loader import load_site
from drivers.clock import VirtualClock
from drivers.tables import read_table
from gateway.core import Gateway
from tests.support.plant import simulated, subscriber
from tests.support.processes import free_port, mosquitto, n2ogw, wait_for
from tests.support.rig import site_text, write_site
from tools.simulator.sources import LoggedFile

# Public logs, which may not be copied into the project: COMPASS-DOE/fluxfinder and waico/SKAB.
DATA = Path(__file__).parents[3] / "shared/data"
LOGS = {"li7820_n2o.data": ("N2O", "H2O"), "skab_anomaly_free.csv": ("Volume Flow RateRMS", "Temperature")}


def replay(site_file, path, *options):
    return [json.loads(line) for line in n2ogw("replay", "-c", site_file, path, *options).stdout.splitlines()]


def rows_of(name):
    """(UTC seconds, first column, second column), read without the product's reader."""
    if not (DATA / name).exists():
        pytest.skip("the public logs are not at hand")
    lines = (DATA / name).read_text().splitlines()
    rows = (
        csv.DictReader(lines[5:6] + lines[7:], delimiter="\t")
        if name.endswith(".data")
        else csv.DictReader(lines, delimiter=";")
    )

    def time_of(row):
        return datetime.fromisoformat(row.get("datetime") or f"{row['DATE']} {row['TIME']}")

    return [
        (time_of(row).replace(tzinfo=UTC).timestamp(), *(float(row[column]) for column in LOGS[name]))
        for row in rows
    ]


def site_for(folder, name, more=""):
    text = site_text(
        f'column = "{LOGS[name][1]}"\n{more}',
        n2o=f'column = "{LOGS[name][0]}"',
        bus="baudrate = 115200\ntimeout_seconds = 1",
    )
    if name.endswith(".data"):  # in the log's own units, which replay would otherwise convert
        text = text.replace('"ppm"', '"ppb"').replace('"Nm3/h"', '"ppm"')
    return write_site(folder, text.replace("float32", "float64"))


def assert_means(records, samples):
    hours = defaultdict(list)
    for slot, values in samples.items():
        hours[slot // 3600].append(values)
    expected = [
        (
            len(rows),
            *(pytest.approx(statistics.fmean(column), rel=1e-12) for column in zip(*rows, strict=True)),
        )
        for rows in hours.values()
    ]
    channels = [record["channels"] for record in records]
    assert [(c["n2o"]["count"], c["n2o"]["mean"], c["flow"]["mean"]) for c in channels] == expected


@pytest.mark.parametrize("name", LOGS)
def test_replay_reads_the_real_logs_as_they_are(tmp_path, name):
    first_in_slot = {}
    for seconds, *values in rows_of(name):
        first_in_slot.setdefault(seconds // 2 * 2, values)
    assert_means(replay(site_for(tmp_path, name), DATA / name), first_in_slot)
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", LOGS)
def test_the_real_logs_go_over_the_wire_through_mosquitto(tmp_path, name):
    rows, port = rows_of(name), free_port()
    site_file = site_for(tmp_path, name, f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nlive_seconds = 0')
    site, clock = load_site(site_file), VirtualClock(rows[0][0])
    (tmp_path / "data").mkdir()
    source = LoggedFile(read_table(DATA / name), site, clock.monotonic)
    with simulated(site_file, source), mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
        gateway = Gateway(site, clock)
        gateway.start()
        while clock.wall() < rows[-1][0] // 3600 * 3600 + 3600:
            clock.sleep(
                3600 - clock.wall() % 3600
                if clock.wall() + 2 > rows[-1][0]
                else max(gateway.seconds_until_due(), 0)
            )
            gateway.step()
        wait_for(lambda: len(payloads("hourly")) == rows[-1][0] // 3600 - rows[0][0] // 3600 + 1)
        gateway.stop()
    by_second, shown = {seconds: values for seconds, *values in rows}, {}
    for second in range(int(rows[0][0]), int(rows[-1][0]) + 1):
        shown[second] = by_second.get(second) or shown[second - 1]
    first = rows[0][0]
    slots = {second: values for second, values in shown.items() if second % 2 == 0}
    assert_means(
        map(json.loads, payloads("hourly")), {first - 1: shown[first]} | slots if first % 2 else slots
    )


@pytest.mark.slow
def test_replay_takes_the_first_row_of_a_slot_and_fills_empty_hours(tmp_path):
    site_file = write_site(
        tmp_path,
        site_text(gateway='timezone = "Europe/Berlin"', n2o="scale = 10\nmeasuring_range = [0, 400]"),
    )
    rows = [
        "12:00:00;7;1",
        "10:00:01;1,5;1",
        "10:00:00;99;1",
        "10:00:02;Bad;1",
        "10:00:04;2,5;1",
        "10:00:06;999;1",
    ]
    (tmp_path / "log.csv").write_text("Zeit;N2O;Flow\n" + "".join(f"25.07.2026 {row}\n" for row in rows))
    records = replay(site_file, tmp_path / "log.csv")
    assert [(record["start"], record["channels"]["n2o"]["mean"]) for record in records] == [
        ("2026-07-25T08:00:00Z", 2),
        ("2026-07-25T09:00:00Z", None),
        ("2026-07-25T10:00:00Z", 7),
    ]
    assert records[0]["channels"]["n2o"]["excluded"] == {"over_range": 1, "missing": 1797}


@pytest.mark.parametrize(
    ("content", "status", "message"),
    [
        ("time,n2o,flow\n01/02/2026 10:00,1,1\n", 2, "--date-order"),
        ("time,n2o,flow\n2026-02-01 10:00,1,1\n2062-02-01 10:01,1,1\n", 2, "nothing lies between row 2"),
        ("time,a,b\n2026-02-01 10:00,1,1\n", 2, "no column is named like a channel"),
        ("time,n2o [ppb],flow\n2026-02-01 10:00,1,1\n", 0, "is in ppb, but channel.n2o is in ppm"),
        ("time,n2o\n2026-02-01 10:00,1\n", 0, 'has no column "flow"'),
    ],
)
def test_replay_reports_problems_in_the_file(tmp_path, content, status, message):
    (tmp_path / "log.csv").write_text(content)
    assert (
        message
        in n2ogw(
            "replay", "-c", write_site(tmp_path, site_text()), tmp_path / "log.csv", expect=status
        ).stderr
    )
