"""The systemd units, and `make install` for a gateway and for central."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import need

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "systemd/n2ogw.service"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def test_the_unit_is_hardened_and_does_not_wait_for_the_network():
    report = run(need("systemd-analyze"), "security", "--offline=true", UNIT)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5
    assert not re.search(r"^\w+=.*network", UNIT.read_text(), re.MULTILINE)


@pytest.mark.soak  # it downloads packages, which the ordinary tests must not
def test_install_upgrade_and_uninstall_in_a_staging_root(tmp_path):
    def make(target):
        run("make", "-C", ROOT, target, f"DESTDIR={tmp_path}", f"PYTHON={os.path.realpath(sys.executable)}")

    make("install")
    python, site_file = tmp_path / "opt/n2ogw/venv/bin/python", tmp_path / "etc/n2ogw/site.toml"
    assert "is valid" in run(python, "-I", "-m", "tools", "config", "check", "-c", site_file)
    assert 'data_dir = "/var/lib/n2ogw"' in site_file.read_text()
    assert not list((tmp_path / "opt").rglob("numpy"))
    staged = tmp_path / "n2ogw.service"
    staged.write_text(
        (tmp_path / "etc/systemd/system/n2ogw.service").read_text().replace("=/opt", f"={tmp_path}/opt")
    )
    assert run(need("systemd-analyze"), "verify", staged) == ""

    site_file.write_text(settings := site_file.read_text().replace("plant1", "mine"))
    (tmp_path / "var/lib/n2ogw/buffer.db").write_text("years of data")
    make("install")
    make("uninstall")
    assert (site_file.read_text(), (tmp_path / "var/lib/n2ogw/buffer.db").read_text()) == (
        settings,
        "years of data",
    )
    assert not (tmp_path / "opt/n2ogw").exists()
    assert not (tmp_path / "usr/local/bin/n2ogw").is_symlink()


def test_the_unit_is_valid(tmp_path):
    unit = tmp_path / "n2ogw.service"
    unit.write_text(UNIT.read_text().replace("/opt/n2ogw/venv", sys.prefix))
    assert run(need("systemd-analyze"), "verify", unit) == ""


@pytest.mark.soak
@pytest.mark.parametrize("python_version", ["3.11", "3.13"])  # Raspberry Pi OS 12 and 13
def test_every_base_dependency_has_an_arm64_wheel_or_is_pure_python(tmp_path, python_version):
    platforms = [
        f"--platform=manylinux{glibc}_aarch64" for glibc in ("2014", "_2_17", "_2_26", "_2_28", "_2_34")
    ]
    options = [
        "--only-binary=:all:",
        "--python-version",
        python_version,
        *platforms,
        "-c",
        ROOT / "constraints.txt",
    ]
    base = re.search(
        r"^dependencies = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.DOTALL | re.MULTILINE
    )[1]
    run(sys.executable, "-m", "pip", "download", "-q", "-d", tmp_path, *options, *re.findall(r'"(.+)"', base))
    assert any("aarch64" in wheel.name for wheel in tmp_path.glob("*.whl"))


def test_no_unit_keeps_paho_from_binding_or_libpq_from_its_home():
    """`make guest` shows what each line does."""
    for unit in (ROOT / "systemd").glob("*.service"):
        lines = unit.read_text().splitlines()
        assert not [line for line in lines if line.startswith("SocketBindDeny")]
        assert unit == UNIT or "ProtectHome=tmpfs" in lines


def test_the_installer_names_a_32_bit_system(tmp_path):
    (tmp_path / "getconf").write_text("#!/bin/sh\necho 32")
    (tmp_path / "getconf").chmod(0o755)
    command = ["make", "-C", ROOT, "install", f"DESTDIR={tmp_path}", "PYTHON=false"]
    for path, is_named in ((os.environ["PATH"], False), (f"{tmp_path}:{os.environ['PATH']}", True)):
        stderr = subprocess.run(command, env={"PATH": path}, capture_output=True, text=True).stderr
        assert ("32-bit" in stderr) == is_named


@pytest.mark.soak
def test_central_is_staged_alone_and_outlasts_a_gateway_beside_it(tmp_path):
    def make(target):
        run("make", "-C", ROOT, target, f"DESTDIR={tmp_path}", f"PYTHON={os.path.realpath(sys.executable)}")

    def units():
        return sorted(path.stem for path in (tmp_path / "etc/systemd/system").iterdir())

    make("install-central")
    assert units() == ["n2ogw-alarms", "n2ogw-central", "n2ogw-web"]
    assert '"/var/lib/n2ogw-central/central.db"' in (tmp_path / "etc/n2ogw-central/central.toml").read_text()
    make("install")
    make("uninstall")
    assert "collect" in run(tmp_path / "opt/n2ogw/venv/bin/python", "-I", "-m", "tools", "central", "--help")
    make("uninstall-central")
    assert (units(), (tmp_path / "opt/n2ogw").exists()) == ([], False)
    assert (tmp_path / "etc/n2ogw-central/central.toml").exists()
