"""`n2ogw central certificates`, with OpenSSL as an independent check."""

import json
import subprocess

import pytest
from click.testing import CliRunner

from tests.support.processes import need
from tools.cli import main


def certificates(folder, *arguments, expect=0):
    result = CliRunner().invoke(main, ["central", "certificates", str(folder), "--json", *arguments])
    assert result.exit_code == expect, result.output
    return (
        result.stderr
        if expect
        else {certificate["name"]: certificate["state"] for certificate in json.loads(result.stdout)}
    )


def is_accepted(folder, name, *options):
    command = [need("openssl"), "verify", "-x509_strict", "-CAfile", "ca.pem", *options, f"{name}.pem"]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_openssl_accepts_each_certificate_strictly_and_for_its_own_use_only(tmp_path):
    folder = tmp_path / "ca"
    certificates(folder, "--broker", "MQTT.example.org", "--broker", "192.0.2.7", "--gateway", "plant1")
    assert is_accepted(folder, "broker", "-purpose", "sslserver", "-verify_hostname", "mqtt.example.org")
    assert is_accepted(folder, "broker", "-verify_ip", "192.0.2.7")
    assert not is_accepted(folder, "broker", "-verify_hostname", "other.example.org")
    for name in ("plant1", "n2ogw-central"):
        assert is_accepted(folder, name, "-purpose", "sslclient")
        assert not is_accepted(folder, name, "-purpose", "sslserver")
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.glob("*.key"))} == {0}


def test_a_later_gateway_or_a_renewal_changes_nothing_else(tmp_path):
    certificates(tmp_path, "--broker", "localhost", "--gateway", "plant1")
    before = contents(tmp_path)
    made = certificates(tmp_path, "--gateway", "plant1", "--gateway", "plant2.b")
    assert made == {"ca": "kept", "plant1": "kept", "plant2.b": "made"}
    certificates(tmp_path, "--gateway", "plant1", "--renew")
    assert {name for name in before if contents(tmp_path)[name] != before[name]} == {
        "plant1.pem",
        "plant1.key",
    }
    assert is_accepted(tmp_path, "plant1") and is_accepted(tmp_path, "plant2.b")


@pytest.mark.parametrize(
    ("lost", "arguments", "message"),
    [
        (None, ["--gateway", "ca", "--renew"], "cannot be a gateway's id"),
        (None, ["--gateway", "plant2", "--gateway", "../plant3"], "cannot be a gateway's id"),
        (None, ["--broker", "localhost:8883"], "without a port"),
        (None, ["--broker", "other"], "is for other hosts"),
        ("ca.key", ["--gateway", "plant2"], "put the CA's two files back"),
        ("ca.pem", ["--gateway", "plant2"], "put the CA back"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, lost, arguments, message):
    certificates(tmp_path, "--broker", "localhost")
    if lost:
        (tmp_path / lost).unlink()
    before = contents(tmp_path)
    assert message in certificates(tmp_path, *arguments, expect=2)
    assert contents(tmp_path) == before
