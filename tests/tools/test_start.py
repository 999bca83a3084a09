import sys
from pathlib import Path

import pytest

from central.collecting.certificates import issue_certificates
from tests.support.plant import FAST, simulated, snapshot
from tests.support.processes import free_port, mosquitto, n2ogw, running, wait_for
from tests.support.rig import site_text, write_site


@pytest.mark.slow
def test_the_daemon_loads_openssl_only_once_tls_is_set(tmp_path):
    def is_connected():
        return ((snapshot(site_file) or {}).get("uplink") or {}).get("connected")

    def has_openssl():
        return "/_ssl." in Path(f"/proc/{daemon.pid}/maps").read_text()

    plain, secure, ca = free_port(), free_port(), tmp_path / "ca"
    issue_certificates(ca, ["127.0.0.1"], [], days=1, renew=False)
    mqtt = '[mqtt]\nhost = "127.0.0.1"\nport = '
    site_file = write_site(tmp_path, site_text(f"{mqtt}{plain}", FAST))
    command = [sys.executable, "-c", "from tools.start import main; main()", "run", "-c", site_file]
    with (
        simulated(site_file),
        mosquitto(tmp_path, plain),
        mosquitto(
            tmp_path, secure, f"allow_anonymous true\ncertfile {ca}/broker.pem\nkeyfile {ca}/broker.key"
        ),
        running(command) as daemon,
    ):
        wait_for(is_connected)
        assert not has_openssl()
        write_site(tmp_path, site_text(f'{mqtt}{secure}\nca_file = "ca/ca.pem"', FAST))
        n2ogw("reload", "-c", site_file)
        wait_for(lambda: " as n2ogw-" in (tmp_path / f"mosquitto-{secure}.log").read_text())
        wait_for(is_connected)
    assert daemon.returncode == 0
    n2ogw("verify", "-c", site_file)
