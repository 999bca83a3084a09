import gzip
import json
import subprocess
import sys

import pytest
from click.testing import CliRunner

from tests.central.collecting.senders import reasons, rows, stored_payloads
from tests.central.imports.office import central
from tests.support.rig import Rig, site_text
from tools.cli import main
from tools.cli.bundle import bundle


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    """Four hours, of which the last is in a second journal."""
    rig = Rig(tmp_path_factory.mktemp("site"), site_text(gateway="sample_seconds = 60")).run(3 * 3600 + 90)
    rig.gateway.store_writer.set_state("new_chain", "a test")
    return rig.stop().run(3600).stop()


def write(rig, path, *options, expect=0):
    result = CliRunner().invoke(bundle, [str(path), "-c", str(rig.path), *options], catch_exceptions=False)
    assert result.exit_code == expect, result.output
    return path


def written(rig):
    return rig.read(lambda buffer: [row.payload for row in buffer.stream()])


@pytest.mark.slow
def test_bundles_by_time_add_up_to_the_whole_in_any_order(rig, store, database_url, tmp_path):
    late = write(rig, tmp_path / "late", "--from", "2026-03-01T12:00")
    early = write(rig, tmp_path / "early", "--to", "2026-03-01T12:00")
    central("import-bundle", late, "--db", database_url, "--pin")
    assert "lacks records 2 to" in central("status", "--db", database_url, expect=1).stdout
    for path in (early, late):
        report = json.loads(central("import-bundle", path, "--db", database_url, "--json").stdout)
    assert list(report["messages"]) == ["duplicate"]
    assert sorted(stored_payloads(store)) == sorted(written(rig))
    assert "Recalculated 4 periods from the raw samples" in central("verify", "--db", database_url).stdout


def test_the_import_says_where_the_next_bundle_starts(rig, lite, url, tmp_path):
    first = write(rig, tmp_path / "first", "--to", "2026-03-01T11:00")
    advice = central("import-bundle", first, "--db", url, "--pin").stdout.split(" with ")[-1].split()
    report = central("import-bundle", write(rig, tmp_path / "next", *advice), "--db", url, "--json").stdout
    assert json.loads(report)["messages"]["duplicate"] == 1  # the journal's first record
    assert stored_payloads(lite) == written(rig)


def test_a_bundle_gets_the_same_checks_as_the_broker(rig, lite, url, tmp_path):
    path = write(rig, tmp_path / "all", "--no-raw")
    central("import-bundle", path, "--db", url, expect=1)
    assert stored_payloads(lite) == []
    central("rejected", "--db", url, "--clear")
    path.write_bytes(
        gzip.compress(gzip.decompress(path.read_bytes()).replace(b'"mean":300', b'"mean":100', 1))
    )
    central("import-bundle", path, "--db", url, "--pin", expect=1)
    assert (reasons(lite), len(stored_payloads(lite))) == (["forged"], len(written(rig)) - 1)
    assert rows(lite, "SELECT * FROM blocks") == []


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-9], "not a whole bundle"),
        (lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:], "not a whole bundle"),
        (lambda data: b"time,n2o\n", "not a whole bundle"),
        (lambda data: b"", "is not a bundle"),
        (lambda data: gzip.compress(b"n2ogw bundle 2\n"), "newer n2ogw"),
        (lambda data: data + gzip.compress(bytes(40 << 20), 1), "a line has no end"),
    ],
)
def test_a_damaged_bundle_changes_nothing(rig, lite, url, tmp_path, spoil, message):
    path = write(rig, tmp_path / "all")
    path.write_bytes(spoil(path.read_bytes()))
    assert message in central("import-bundle", path, "--db", url, "--pin", expect=2).stderr
    assert stored_payloads(lite) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--from", "2030-01-01"], "no record in that range"),
        (["--from-seq", "999"], "no record in that range"),
        (["--journal", "zz"], "no one journal"),
        (["--from-seq", "1", "--to", "2030-01-01"], "give either"),
    ],
)
def test_a_range_with_nothing_in_it_writes_no_file(rig, tmp_path, options, message):
    group = type(main)()
    group.get_command = lambda context, name: bundle
    result = CliRunner().invoke(group, ["bundle", str(tmp_path / "x"), "-c", str(rig.path), *options])
    assert (result.exit_code, message in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


def test_writing_a_bundle_needs_only_the_base_install():
    code = (
        "import sys, tools.cli.bundle; print(sorted({'numpy', 'sqlalchemy', 'central'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
