"""The Modbus output of the real daemon, read by mbpoll; and its servers under odd clients."""

import contextlib
import json
import os
import re
import select
import socket
import struct
import subprocess
import sys
import time

import pytest

from config.errors import InputError
from config.loader import load_site
from gateway.averaging.samples import Sample
from gateway.health.problems import Problem
from gateway.output.servers import MAX_CLIENTS
from gateway.output.service import OutputService
from tests.support.modbus_peers import null_modem, terminal, with_crc, with_tcp_header
from tests.support.plant import FAST, daemon, exported_records, simulated
from tests.support.processes import free_port, listening, n2ogw, need, wait_for
from tests.support.rig import Rig, site_text, write_site

CHANNELS = '[modbus_output]\nchannels = ["flow", "n2o"]\n'
TEST_VALUE, ITS_REPLY = bytes([1, 4, 0, 10, 0, 2]), bytes.fromhex("01 04 04 47f1 2000")


def on_tcp(port):
    return f'{CHANNELS}listen = "127.0.0.1"\nport = {port}\n'


@pytest.mark.slow
@pytest.mark.parametrize("way", ["tcp", "rtu"])
def test_mbpoll_reads_what_the_map_says_and_can_write_nothing(tmp_path, way):
    def mbpoll(register, kind, *values):
        options = (
            ["-m", "tcp", "-p", port, "127.0.0.1"]
            if way == "tcp"
            else ["-m", "rtu", "-b", 9600, "-P", "none", theirs]
        )
        command = [
            need("mbpoll"),
            "-1",
            "-0",
            "-o",
            5,
            "-a",
            5,
            "-r",
            register,
            "-t",
            kind,
            *options,
            *values,
        ]
        result = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
        return next(iter(re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE)), result.stderr)

    def read(name, channel=None):
        [entry] = [entry for entry in printed if (entry["channel"], entry["name"]) == (channel, name)]
        return mbpoll(
            entry["register"], {"float32": "3:float", "uint32": "4:int", "uint16": "4"}[entry["type"]]
        )

    port = free_port()
    with null_modem() as (ours, theirs):
        output = (
            on_tcp(port) if way == "tcp" else f'{CHANNELS}port = "{ours}"\n'
        ) + 'address = 5\norder = "CDAB"'
        site_file = write_site(
            tmp_path, site_text(output, gateway="sample_seconds = 0.5\nperiod_seconds = 2")
        )
        printed = json.loads(n2ogw("registers", "-c", site_file, "--json").stdout)
        with simulated(site_file) as (devices, _), daemon(site_file):
            wait_for(lambda: read("test_value") == "123456")
            wait_for(
                lambda: (
                    (read("value", "n2o"), read("usable", "n2o"), read("mean", "flow"))
                    == ("150", "1", "45000")
                )
            )
            end = time.strftime(
                "%Y-%m-%dT%H:%M:%SZ",
                time.gmtime(int(wait_for(lambda: (t := read("mean_end")).isdigit() and t))),
            )
            assert end in [record.get("end") for record in exported_records(site_file)]
            beat = read("heartbeat")
            wait_for(lambda: read("heartbeat") != beat)
            for kind, values in (("4", [7]), ("4", [7, 7]), ("0", [1]), ("0", [1, 1])):
                assert "Illegal function" in mbpoll(0, kind, *values)
            wait_for(lambda: read("map_version") == "1")
            wait_for(lambda: "Illegal data address" in mbpoll(40, "4"))
            devices.source = lambda name, channel: float("nan")
            wait_for(
                lambda: (
                    (read("value", "n2o"), read("quality", "n2o"), read("usable", "n2o"))
                    == ("nan", "128", "0")
                )
            )


@contextlib.contextmanager
def shown(tmp_path, settings, problems=()):
    """Yields a function that hands the output one sample, under these settings or others."""

    def show(text=settings):
        site = load_site(write_site(tmp_path, site_text(text)))
        sample = Sample([150.0, 1e60], [0, 0], [], False)
        return output.show(site, 0, ["n2o", "flow"], sample, problems, None, relay_ok=not problems)

    with contextlib.closing(OutputService()) as output:
        show()
        yield show


def connected(port):
    wait_for(lambda: listening(port))
    return socket.create_connection(("127.0.0.1", port), timeout=30)


def ask(client, request):
    client.sendall(with_tcp_header(b"id", request))
    return client.recv(300)[6:]


def test_alarms_show_by_level_and_area_and_too_large_a_value_is_none(tmp_path):
    port, problems = (
        free_port(),
        [Problem("device.a", "failure", ""), Problem("uplink.b", "warning", ""), Problem("x", "warning", "")],
    )
    with shown(tmp_path, on_tcp(port), problems), connected(port) as client:
        assert struct.unpack(">3H", ask(client, bytes([1, 3, 0, 2, 0, 3]))[3:]) == (0, 2, 0b1010_0001)
        assert ask(client, bytes([1, 3, 0, 20, 0, 2]))[3:] == bytes.fromhex("7fc00000")


def test_once_sampling_stands_still_nothing_passes_for_live(tmp_path, monkeypatch):
    port, now = free_port(), [0.0]
    monkeypatch.setattr("gateway.output.service.time", type("Time", (), {"monotonic": lambda: now[0]}))
    with shown(tmp_path, on_tcp(port)) as show, connected(port) as client:
        now[0] = 7.5
        assert ask(client, TEST_VALUE) == bytes([1, 0x84, 4])
        show()
        assert ask(client, TEST_VALUE) == ITS_REPLY


def test_a_mean_that_is_not_the_last_periods_is_not_valid(tmp_path):
    """As on a full card, where no period is sealed."""
    rig, port = Rig(tmp_path / "rig", site_text(gateway="sample_seconds = 600")).run(3601), free_port()
    site = load_site(write_site(tmp_path, site_text(on_tcp(port))))
    means = []
    with contextlib.closing(OutputService()) as output:
        for later_ms in (3_599_999, 3_600_000):
            gateway = rig.gateway
            output.show(
                site,
                gateway.slot_ms + later_ms,
                ["n2o", "flow"],
                gateway.sample,
                [],
                gateway.store_writer.store,
            )
            with connected(port) as client:
                means.append(ask(client, bytes([1, 3, 0, 34, 0, 3]))[3:])
    assert means == [struct.pack(">fH", 300, 1), bytes.fromhex("7fc00000 0000")]


def test_idle_garbled_and_slow_clients_lock_nobody_out(tmp_path):
    port = free_port()
    with shown(tmp_path, on_tcp(port)) as show, contextlib.ExitStack() as stack:
        idle = [stack.enter_context(connected(port)) for _ in range(MAX_CLIENTS + 1)]
        idle[-1].sendall(b"GET / HTTP/1.1\r\n\r\n")
        idle[-2].sendall(with_tcp_header(b"id", TEST_VALUE)[:9])
        idle[-3].sendall(with_tcp_header(b"id", bytes([1, 4, 0, 0, 0, 40])) * 50)  # and never reads
        assert (show(), idle[0].recv(1), idle[-1].recv(1)) == (None, b"", b"")
        with connected(port) as client:
            assert ask(client, TEST_VALUE) == ITS_REPLY
            assert ask(client, TEST_VALUE[:-1] + b"\0") == bytes([1, 0x84, 3])
        idle[-2].sendall(TEST_VALUE[3:])
        assert idle[-2].recv(300)[6:] == ITS_REPLY


def test_it_follows_the_settings_and_names_a_port_that_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr("gateway.output.service._RETRY_SECONDS", 0.05)
    first, second = free_port(), free_port()
    with shown(tmp_path, on_tcp(first)) as show:
        with socket.create_server(("127.0.0.1", second)):
            assert f"cannot listen on 127.0.0.1:{second}" in wait_for(lambda: show(on_tcp(second)))
        wait_for(lambda: show(on_tcp(second)) is None)
        assert (listening(first), listening(second)) == (False, True)
        show("")
        wait_for(lambda: not listening(second))


@pytest.mark.slow
def test_on_a_shared_line_it_answers_only_valid_requests_for_its_address(tmp_path):
    def reply_to(*pieces):
        for piece in pieces:
            os.write(master, piece)
            time.sleep(0.02)
        return select.select([master], [], [], 0.1)[0] and os.read(master, 300)

    request, reply = with_crc(TEST_VALUE), with_crc(ITS_REPLY)
    with terminal() as (master, path), shown(tmp_path, f'{CHANNELS}port = "{path}"') as show:
        wait_for(lambda: show() or reply_to(request) == reply)
        for other in (
            reply,
            with_crc(b"\2" + TEST_VALUE[1:]),
            with_crc(b"\0\6\0\0\0\1"),
            request[:-1] + b"x",
        ):
            assert not reply_to(other)  # its echo, another slave's, a broadcast, a damaged one
        for pieces in ([request[:3], request[3:]], [b"\1noise" + request], [request + b"\0"]):
            wait_for(lambda pieces=pieces: show() or reply_to(*pieces) == reply)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (CHANNELS + "port = 502", 'IP address as "listen"'),
        (CHANNELS + 'port = 502\nlisten = "eth0"', "not an IP address"),
        (CHANNELS + 'port = "port"', "needs a port of its own"),
        ('[modbus_output]\nport = "p"\nchannels = ["n20"]', 'did you mean "n2o"'),
        ('[modbus_output]\nport = "p"\nchannels = ["n2o", "n2o"]', "there twice"),
    ],
)
def test_mistakes_in_its_settings_are_named(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        load_site(write_site(tmp_path, site_text(settings)))


@pytest.mark.slow
def test_it_is_off_and_not_imported_unless_set(tmp_path):
    program = (
        "import sys, gateway.daemon; assert not [name for name in sys.modules if 'gateway.output' in name]"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert (
        "output is off"
        in n2ogw("registers", "-c", write_site(tmp_path, site_text(gateway=FAST)), expect=2).stderr
    )
