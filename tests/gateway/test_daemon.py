"""`n2ogw run` as a process, in real time, on a pseudo-terminal."""

import json
import os
import signal
import socket
import stat
import subprocess
from pathlib import Path

import pytest

from config.loader import load_site
from gateway.control.socket import ask
from tests.support.loop_node import loop_node
from tests.support.modbus_peers import device, pymodbus_rtu, pymodbus_tcp
from tests.support.plant import (
    FAST,
    FAST_VALIDATION,
    daemon,
    exported_records,
    problem_texts,
    raw_rows,
    simulated,
    snapshot,
    subscriber,
)
from tests.support.processes import N2OGW, free_port, mosquitto, n2ogw, running, wait_for
from tests.support.rig import site_text, write_site

pytestmark = pytest.mark.slow


def hourly(site_file):
    return [record for record in exported_records(site_file) if record["kind"] == "hourly"]


def wait_for_quality(site_file, channel, quality):
    wait_for(lambda: snapshot(site_file)["channels"][channel]["quality"] == quality)


def test_killed_in_mid_period_with_the_broker_away_nothing_is_lost(tmp_path):
    port, readings = free_port(), iter(range(10**6))
    site_file = write_site(tmp_path, site_text(f'[mqtt]\nhost = "127.0.0.1"\nport = {port}', FAST))
    with simulated(site_file, lambda name, channel: next(readings) if name == "n2o" else 1):
        with daemon(site_file) as process:
            wait_for(lambda: len(hourly(site_file)) >= 2)
            assert "the broker is unreachable" in problem_texts(site_file)
            process.kill()
        taken, stored = next(readings), raw_rows(site_file)
        assert len([row for row in stored if row["n2o"]]) >= taken - 2  # one in flight, and a probe's
        with mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
            with daemon(site_file) as process:
                wait_for(lambda: len(payloads("hourly")) >= 5)
            assert process.returncode == 0
            wait_for(lambda: [json.loads(payload) for payload in payloads("hourly")] == hourly(site_file))
    hours = hourly(site_file)
    assert [hour["start"] for hour in hours[1:]] == [hour["end"] for hour in hours[:-1]]
    assert raw_rows(site_file)[: len(stored)] == stored
    n2ogw("verify", "-c", site_file)


def test_the_last_will_says_offline_and_resend_repeats_records(tmp_path):
    port = free_port()
    site_file = write_site(tmp_path, site_text(f'[mqtt]\nhost = "127.0.0.1"\nport = {port}', FAST))
    with simulated(site_file), mosquitto(tmp_path, port), subscriber(tmp_path, port) as payloads:
        with daemon(site_file) as process:
            first = wait_for(lambda: payloads("hourly"))[0]
            n2ogw("resend", "-c", site_file, "--seq", json.loads(first)["seq"])
            wait_for(lambda: payloads("hourly").count(first) == 2)
            assert json.loads(payloads("status")[-1])["online"] is True
            process.kill()
        wait_for(lambda: json.loads(payloads("status")[-1])["online"] is False)
        assert "when the gateway starts" in n2ogw("resend", "-c", site_file).stdout
        with daemon(site_file):
            wait_for(lambda: payloads("hourly").count(first) == 3)


@pytest.mark.parametrize("step", ["zero settle", "zero measure", "span settle", "span measure", "purge"])
def test_killed_at_each_step_of_a_check(tmp_path, step):
    site_file = write_site(tmp_path, site_text(FAST_VALIDATION, FAST))
    with simulated(site_file) as (devices, _):
        with daemon(site_file) as process:
            wait_for_quality(site_file, "n2o", "good")
            site = load_site(site_file)
            ask(site, "check", channel="n2o")
            wait_for(lambda: ask(site, "status")["checks"]["n2o"]["step"] == step, pause=0.02)
            process.kill()
        with daemon(site_file):
            assert devices.gas_in("n2o") is None
            wait_for_quality(site_file, "n2o", "good")
    assert {row["n2o"] for row in raw_rows(site_file) if row["n2o_quality"] == "good"} == {"150.0"}
    assert {hour["channels"]["n2o"]["mean"] for hour in hourly(site_file)} <= {150, None}
    assert len([record for record in exported_records(site_file) if record["kind"] == "qal3"]) == 1


def test_a_second_daemon_on_the_same_data_or_port_is_refused(tmp_path):
    site_file = write_site(tmp_path, site_text(gateway=FAST))
    other = write_site(tmp_path / "other", site_text(port="../port"))
    with simulated(site_file), daemon(site_file):
        assert (
            "another n2ogw is using this data" in n2ogw("run", "-c", site_file, expect=2, timeout=60).stderr
        )
        assert "in use by another program" in n2ogw("run", "-c", other, expect=2, timeout=60).stderr
        wait_for_quality(site_file, "n2o", "good")


def test_readiness_and_the_watchdog_on_a_real_notify_socket(tmp_path):
    site_file = write_site(tmp_path, site_text(gateway=FAST))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, simulated(site_file):
        systemd.bind(f"\0n2ogw-test-{os.getpid()}")
        systemd.settimeout(60)
        with daemon(site_file, env=os.environ | {"NOTIFY_SOCKET": f"@n2ogw-test-{os.getpid()}"}):
            assert [systemd.recv(99) for _ in range(4)] == [
                b"WATCHDOG_USEC=60000000",
                b"READY=1",
                *[b"WATCHDOG=1"] * 2,
            ]
        wait_for(lambda: systemd.recv(99) == b"STOPPING=1")


def test_the_watchdog_is_not_fed_while_sampling_hangs(tmp_path):
    """The logbook is made a pipe that nobody writes to, so the sampling thread blocks on it."""
    site_file = write_site(tmp_path, site_text(gateway=FAST))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, simulated(site_file):
        systemd.bind(f"\0n2ogw-hang-{os.getpid()}")
        systemd.settimeout(60)
        with daemon(site_file, env=os.environ | {"NOTIFY_SOCKET": f"@n2ogw-hang-{os.getpid()}"}) as process:
            wait_for(lambda: systemd.recv(99) == b"WATCHDOG=1")
            os.mkfifo(tmp_path / "data/logbook.json")
            with running([*N2OGW, "qal3", "note", "--why", "x", "-c", site_file], stderr=subprocess.DEVNULL):
                systemd.settimeout(7)  # longer than the time between two feeds
                with pytest.raises(TimeoutError):
                    [systemd.recv(99) for _ in range(4)]
            process.kill()


def test_bad_settings_leave_the_old_in_force_and_good_ones_are_taken(tmp_path):
    site_file = write_site(tmp_path, site_text(gateway=FAST))
    with simulated(site_file), daemon(site_file) as process:
        site_file.write_text(site_text(gateway=FAST, n2o="scal = 2"))
        assert "The old settings stay in force" in n2ogw("reload", "-c", site_file, expect=2).stderr
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: "new settings were refused" in n2ogw("status", "-c", site_file, expect=None).stdout)
        site_file.write_text(site_text(gateway=FAST, n2o="scale = 2"))
        n2ogw("reload", "-c", site_file)
        wait_for(lambda: snapshot(site_file)["channels"].get("n2o", {}).get("value") == 300)
        assert "refused" not in problem_texts(site_file)
    n2ogw("verify", "-c", site_file)


def test_the_control_socket_is_private_and_no_client_can_disturb_sampling(tmp_path):
    site_file = write_site(tmp_path / ("long" * 30), site_text("[leds]\nrun = 17", FAST))
    with simulated(site_file), daemon(site_file) as process:
        assert stat.S_IMODE((site_file.parent / "data/control.sock").stat().st_mode) == 0o660
        folder = os.open(site_file.parent / "data", os.O_PATH)
        for request in (
            b"",
            b"\xff\n",
            b'{"command":"nothing"}\n',
            b'{"command":"read","bus":7}\n',
            b"[" * 65_536,
        ):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(f"/proc/self/fd/{folder}/control.sock")
                client.sendall(request)
                assert not request or b'"error"' in client.recv(999)
        os.close(folder)
        held = subprocess.run(
            ["ls", "-l", f"/proc/{process.pid}/fd"], capture_output=True, text=True, check=False
        ).stdout
        assert "socket:" in held
        assert not any(
            f"[{line.split()[9]}]" in held for line in Path("/proc/net/tcp").read_text().splitlines()
        )
        wait_for_quality(site_file, "n2o", "good")
    assert (site_file.parent / "run.log").read_text().count("running without LEDs") == 1


def test_one_site_with_an_rtu_bus_and_a_tcp_bus_gives_one_record(tmp_path):
    port = free_port()
    with (
        pymodbus_rtu(device(1, inputs=[0x4396, 0x8000])) as path,
        pymodbus_tcp(port, device(2, [0xC800, 0x472F])),
    ):
        text = site_text(
            gateway=FAST, port=path, more=f'[bus.lan]\nkind = "tcp"\nhost = "127.0.0.1"\nport = {port}'
        )
        site_file = write_site(
            tmp_path, text.replace('bus = "rs485"\naddress = 2', 'bus = "lan"\naddress = 2')
        )
        with daemon(site_file):
            whole = wait_for(
                lambda: [
                    h for h in hourly(site_file) if all(c["count"] == 10 for c in h["channels"].values())
                ]
            )
            assert (
                json.loads(n2ogw("read", "flow", "-c", site_file, "--json").stdout)[0]["float32"]["CDAB"]
                == 45_000
            )
            assert "device dcs: answers holding 0 to 1" in n2ogw("doctor", "-c", site_file).stdout
    assert {name: channel["mean"] for name, channel in whole[0]["channels"].items()} == {
        "n2o": 301,
        "flow": 45_000,
    }


NODE_SITE = """
gateway = {{ id = "plant1", data_dir = "data", sample_seconds = 0.5, period_seconds = 5 }}
bus.rs485.port = "{port}"
device.node = {{ bus = "rs485", address = {address}, profile = "loop-node" }}
channel.n2o = {{ device = "node", point = "loop1", loop_range = [0, 400], unit = "ppm" }}
channel.dp = {{ device = "node", point = "loop2", loop_range = [0, 500], unit = "Pa" }}

[validation.n2o]
s_ams = 2.0
also = []
settle_seconds = {settle}
measure_seconds = 1.5
purge_seconds = 2
zero = {{ coil = 0, reference = 0.0 }}
span = {{ coil = 1, reference = 320.0 }}
"""


def test_the_loop_node_is_read_switched_and_drops_its_relays_when_the_gateway_dies(tmp_path):
    with loop_node(currents_ma=[12.0, 8.0, 4.0, 4.0], relay_timeout_seconds=7) as node:
        # Each point lasts longer than the node's time-out, so the gateway must hold the relay.
        site_file = write_site(tmp_path, NODE_SITE.format(port=node.port, address=node.address, settle=7))
        with daemon(site_file) as process:
            wait_for_quality(site_file, "n2o", "good")
            assert snapshot(site_file)["channels"]["dp"]["value"] == pytest.approx(125, abs=0.2)
            with running([*N2OGW, "check", "-c", site_file, "--json"], stdout=subprocess.PIPE) as check:

                def analyser():
                    zero, span = node.relays
                    node.converter.currents_ma[0] = 4.0 if zero else 16.8 if span else 12.0
                    return check.poll() is not None

                wait_for(analyser, 60)
                result = json.loads(check.stdout.read())
            assert (
                check.returncode,
                result["zero"]["measured"],
                result["span"]["measured"],
            ) == pytest.approx((0, 0, 320), abs=0.2)
            node.converter.currents_ma[1] = 0.0
            wait_for(lambda: "dp has a broken or failed 4-20 mA loop" in problem_texts(site_file))
            node.converter.fault = "absent"
            wait_for_quality(site_file, "dp", "not_a_number")
            ask(load_site(site_file), "check", channel="n2o")
            wait_for(lambda: any(node.relays))
            process.kill()
        assert any(node.relays)
        wait_for(lambda: not any(node.relays))
