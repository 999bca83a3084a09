"""`doctor`, `status`, `read` and `scan` on lines and brokers that misbehave, through the real commands."""

import json
import os
import random
import struct
import termios
import time

import pytest

from config.loader import load_site
from config.site import Channel
from drivers.modbus.plan import Request
from drivers.modbus.registers import encode
from tests.support.modbus_peers import registers_reply, scripted_rtu, with_crc
from tests.support.plant import FAST, daemon, problem_texts, simulated, snapshot
from tests.support.processes import free_port, mosquitto, n2ogw, wait_for
from tests.support.rig import site_text, write_site
from tools.bus.access import channel_value
from tools.bus.byte_order import better_orders
from tools.doctor.field import examine_field

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
LOOP = """
[channel.dp]
device = "dcs"
table = "holding"
register = 7
type = "uint16"
scale = 0.001
loop_range = [0, 500]
unit = "Pa"
"""


def doctor(site_file):
    results = json.loads(n2ogw("doctor", "-c", site_file, "--json", expect=None).stdout)
    return {result["subject"]: (result["verdict"], result["text"]) for result in results}


def suggested(values, kind, sent_as, set_as, **keys):
    channel = Channel(device="d", table="input", register=0, type=kind, order=set_as, unit="", **keys)
    replies = [encode(value, kind, sent_as) for value in values]
    request = Request("d", "input", 0, len(replies[0]) // 2)
    return better_orders(
        channel, lambda order: [channel_value(channel, request, data, order) for data in replies]
    )


@pytest.mark.parametrize("kind", ["float32", "float64"])
def test_wrong_orders_of_noisy_floats_are_caught_and_right_ones_never_blamed(kind):
    chance, caught = random.Random(1), 0
    for _ in range(300):
        level = 10 ** chance.uniform(-2, 6)
        values, (right, wrong) = (
            [chance.gauss(level, level / 100) for _ in range(2)],
            chance.sample(ORDERS, 2),
        )
        assert suggested(values, kind, right, right) == []
        caught += right in suggested(values, kind, right, wrong)
    assert caught >= 280


@pytest.mark.parametrize(
    ("value", "kind", "keys"),
    [
        (150.0, "float32", {}),
        (301.3, "float32", {}),
        (300, "int32", {}),
        (70_000, "uint32", {"measuring_range": (0, 1e5)}),
    ],
)
def test_swapped_words_of_a_steady_value_are_caught(value, kind, keys):
    assert "ABCD" in suggested([value] * 2, kind, "ABCD", "CDAB", **keys)


@pytest.mark.parametrize(
    ("values", "keys"),
    [
        ([0, 0], {}),
        ([0.002, -0.4], {}),
        ([1500, 1500], {"measuring_range": (0, 400)}),
        ([3e-7] * 2, {"scale": 1e6}),
    ],
)
def test_zero_noise_over_range_and_scaled_values_are_not_blamed(values, keys):
    assert suggested(values, "float32", "ABCD", "ABCD", **keys) == []


@pytest.mark.slow
def test_doctor_fails_a_wrong_order_and_read_shows_a_loop_in_its_unit(tmp_path):
    site_file = write_site(tmp_path, site_text(LOOP, bus="timeout_seconds = 5"))
    with simulated(site_file, lambda name, channel: {"n2o": 301.3, "dp": 160.9}.get(name, 45_000.0)):
        assert n2ogw("read", "dp", "-c", site_file).stdout.startswith(
            "dp = 160.9063 Pa (raw 9149, 9.149 mA, good)"
        )
        [row] = json.loads(n2ogw("read", "dp", "-c", site_file, "--json").stdout)
        assert (row["uint16"], row["channels"][0]["value"]) == (9149, pytest.approx(160.90625))
        site_file.write_text(site_file.read_text().replace('"ABCD"', '"CDAB"'))
        results = doctor(site_file)
    assert results["channel n2o"][0] == "failed"
    assert 'order = "ABCD" gives 301.3 ppm' in results["channel n2o"][1]
    assert not {"channel flow", "channel dp"} & set(results)


@pytest.mark.slow
def test_status_and_doctor_name_a_second_master(tmp_path):
    theirs = with_crc(bytes([1, 4, 0, 100, 0, 2]))

    def respond(request, send):
        send(registers_reply(request, 0))
        time.sleep(0.03)
        send(theirs + registers_reply(theirs, 0))

    with scripted_rtu(respond) as port:
        site_file = write_site(tmp_path, site_text(port=port))
        assert "second master (it reads input 100 of address 1)" in doctor(site_file)["bus rs485"][1]
        with daemon(site_file):
            wait_for(lambda: "rs485 has a second master" in problem_texts(site_file))
            assert "second master" in n2ogw("status", "-c", site_file, expect=1).stdout
            assert doctor(site_file)["bus rs485"][0] == "warning"


@pytest.mark.slow
def test_doctor_leaves_a_running_gateway_its_connection(tmp_path):
    port = free_port()
    mqtt = f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\nusername = "plant1"'
    site_file = write_site(tmp_path, site_text(mqtt, gateway=FAST))
    limits = "allow_anonymous true\nuse_username_as_clientid true\nmax_packet_size 20000"
    with mosquitto(tmp_path, port, limits), simulated(site_file), daemon(site_file):
        wait_for(lambda: (snapshot(site_file)["uplink"] or {}).get("connected"))
        verdict, text = doctor(site_file)["broker"]
    assert verdict == "ok"
    assert "what exceeds 20,000 bytes goes in parts" in text
    assert (tmp_path / f"mosquitto-{port}.log").read_text().count("New client connected") == 1


@pytest.mark.slow
def test_read_and_scan_with_two_stop_bits_and_32_bit_registers():
    def respond(request, send):
        descriptor = os.open(port, os.O_RDONLY | os.O_NOCTTY)
        has_two = termios.tcgetattr(descriptor)[2] & termios.CSTOPB
        os.close(descriptor)
        if has_two and request[0] == 3:
            send(with_crc(request[:2] + bytes([4 * request[5]]) + struct.pack(">f", 1.5) * request[5]))

    with scripted_rtu(respond) as port:
        read = ["read", "--port", port, "--address", 3, "--count", 1, "--json"]
        assert "no reply" in n2ogw(*read, expect=1).stderr
        assert "set register_bits = 32" in n2ogw(*read, "--stopbits", 2, expect=1).stderr
        [row] = json.loads(n2ogw(*read, "--stopbits", 2, "--register-bits", 32).stdout)
        output = n2ogw(
            "scan", "--port", port, "--baudrate", 9600, "--first", 3, "--last", 3, "--wait", 1
        ).stdout
    assert row["float32"]["ABCD"] == 1.5
    assert output == "address 3, baudrate 9600, parity N, stopbits 2\n"


@pytest.mark.slow
def test_doctor_names_a_unit_that_needs_more_quiet(tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.modbus.poller.TRIAL_QUIET_SECONDS", 0.6)
    monkeypatch.setattr("tools.doctor.field._LISTEN_SECONDS", 0)
    replied_at = [0.0]

    def respond(request, send):
        if request[0] == 1 or time.monotonic() - replied_at[0] > 0.5:
            replied_at[0] = time.monotonic()
            send(registers_reply(request, 0))

    with scripted_rtu(respond) as port:
        site = load_site(write_site(tmp_path, site_text(port=port, bus="timeout_seconds = 0.5")))
        results = {result.subject: result for result in examine_field(site, running=False)}
    assert (results["device analyser"].verdict, results["device dcs"].verdict) == ("ok", "warning")
    assert "gap_seconds" in results["device dcs"].text


def test_read_points_from_a_derived_channel_to_its_inputs(tmp_path):
    derived = '[derived.n2o_mass]\nformula = "ppm_to_mg_nm3"\ninputs = { concentration = "n2o" }'
    result = n2ogw("read", "n2o_mass", "-c", write_site(tmp_path, site_text(derived)), expect=2)
    assert "read its inputs: n2o" in result.stderr
