"""Faults from the field, on real pseudo-terminals."""

import math
import time
from pathlib import Path

import pytest

from config.bus import Bus
from config.errors import InputError
from config.loader import load_site
from drivers.clock import SystemClock
from drivers.modbus.plan import plan_requests, timeout_seconds
from drivers.modbus.poller import Poller, connect
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from gateway.sampling.settings_check import load_runnable_site
from tests.support.modbus_peers import registers_reply, scripted_rtu, with_crc
from tests.support.processes import n2ogw
from tests.support.rig import site_text, write_site


def site_of(tmp_path, port, registers, bus="timeout_seconds = 0.1", device=""):
    text = f'[gateway]\nid = "g"\ndata_dir = "d"\n[bus.b]\nport = "{port}"\n{bus}\n'
    text += f'[device.d]\nbus = "b"\naddress = 1\n{device}\n[channel]\n'
    text += "".join(
        f'c{r} = {{ device = "d", table = "input", register = {r}, type = "uint16", unit = "" }}\n'
        for r in registers
    )
    return load_runnable_site(write_site(tmp_path, text))


def poller_of(site):
    return Poller(site, "b", connect(site.bus["b"]), SystemClock())


def failure(respond, timeout=5, **bus):
    with scripted_rtu(respond) as port, pytest.raises(BusError) as caught:
        connect(Bus(port=port, **bus)).read(1, "input", 0, 2, timeout)
    return caught.value


@pytest.mark.slow
@pytest.mark.parametrize("lag", [1, 2, 3, 5])
def test_a_late_reply_is_never_taken_for_another_registers(tmp_path, lag):
    """For a while the device answers each request only when `lag` more have come."""
    outstanding, seen = [], []

    def respond(request, send):
        seen.append(request)
        outstanding.append(registers_reply(request, int.from_bytes(request[2:4])))
        if not 3 <= len(seen) < 16:
            del outstanding[:-1]
        if len(outstanding) > lag or not 3 <= len(seen) < 16:
            send(outstanding.pop(0))

    with scripted_rtu(respond) as port:
        poller, good = poller_of(site_of(tmp_path, port, [100, 200], "timeout_seconds = 0.03")), []
        while len(seen) < 24:
            good += [
                (r.start, int.from_bytes(data))
                for r, data in poller.poll(math.inf).items()
                if isinstance(data, bytes)
            ]
    assert len(good) > 2
    assert all(register == value for register, value in good)


@pytest.mark.slow
def test_one_lost_reply_costs_one_cycle(tmp_path):
    seen = []

    def respond(request, send):
        seen.append(request)
        if len(seen) > 1:
            send(registers_reply(request, 7))

    with scripted_rtu(respond) as port:
        poller = poller_of(site_of(tmp_path, port, [0], "timeout_seconds = 0.5"))
        assert [list(poller.poll(math.inf).values()) for _ in range(2)] == [[Quality.TIMEOUT], [b"\0\7"]]


def test_another_devices_late_reply_is_stepped_over():
    def respond(request, send):
        send(registers_reply(b"\x09" + request[1:], 9) + registers_reply(request, 1))

    with scripted_rtu(respond) as port:
        assert connect(Bus(port=port)).read(1, "input", 0, 1, 5) == b"\0\1"


def test_an_unplugged_adapter_is_opened_again_and_no_descriptor_leaks(tmp_path):
    link = tmp_path / "adapter"
    client = connect(Bus(port=str(link)))
    descriptors = set()
    for _ in range(4):
        with scripted_rtu(lambda request, send: send(registers_reply(request, 5))) as port:
            link.symlink_to(port)
            assert client.read(1, "input", 0, 1, 5) == b"\0\5"
        link.unlink()
        for message in ("was lost", "does not exist"):
            with pytest.raises(BusError, match=message) as caught:
                client.read(1, "input", 0, 1, 5)
            assert caught.value.quality == Quality.NO_PORT
        descriptors.add(len(list(Path("/proc/self/fd").iterdir())))
    assert len(descriptors) == 1


@pytest.mark.parametrize(
    ("code", "message"), [(1, "illegal function"), (2, "data address"), (3, "data value"), (5, "acknowledge")]
)
def test_an_exception_is_named_and_does_not_cost_the_time_out(code, message):
    # Waiting for this time-out would run into the suite's limit for a hung test.
    error = failure(lambda request, send: send(with_crc(bytes([1, 0x84, code]))), timeout=3600)
    assert (error.quality, error.exception_code) == (Quality.REFUSED, code)
    assert message in str(error)


def test_a_refusal_names_the_register_and_spares_the_devices_other_requests(tmp_path):
    def respond(request, send):
        send(with_crc(b"\x01\x84\x02") if request[3] == 10 else registers_reply(request, 1))

    with scripted_rtu(respond) as port:
        poller = poller_of(site_of(tmp_path, port, [10, 20], "timeout_seconds = 5"))
        assert list(poller.poll(math.inf).values()) == [Quality.REFUSED, b"\0\1"]
        assert "d (address 1 on b), input 10: refused with exception 2" in poller.faults()["d"]


def test_the_port_is_held_exclusively_and_time_outs_follow_the_baudrate():
    with scripted_rtu(lambda request, send: send(registers_reply(request, 5))) as port:
        holder = connect(Bus(port=port))
        holder.read(1, "input", 0, 1, 5)
        with pytest.raises(BusError, match="held by another program"):
            connect(Bus(port=port)).read(1, "input", 0, 1, 5)
    assert timeout_seconds(Bus(baudrate=1200), "input", 125) > (8 + 255) * 10 / 1200


def test_an_echo_is_shown_with_its_setting_and_then_understood():
    def respond(request, send):
        send(request + registers_reply(request, 3))

    assert "set local_echo = true" in str(failure(respond))
    assert "got 01 04 00 00 00 02 71 CB" in str(failure(respond))
    with scripted_rtu(respond) as port:
        assert connect(Bus(port=port, local_echo=True)).read(1, "input", 0, 1, 5) == b"\0\3"
    assert "remove it" in str(
        failure(lambda request, send: send(registers_reply(request, 3)), local_echo=True)
    )


@pytest.mark.slow
def test_neither_an_echo_nor_a_stray_zero_is_blamed_on_a_second_master(tmp_path):
    for before in (lambda request: request, lambda request: b"\0"):
        with scripted_rtu(
            lambda ask, send, before=before: send(before(ask) + registers_reply(ask, 3))
        ) as port:
            poller = poller_of(
                site_of(tmp_path, port, [0], "timeout_seconds = 5\nlate_reply_seconds = 0.001")
            )
            assert [list(poller.poll(math.inf).values()) for _ in range(3)] == [[Quality.BAD_FRAME]] * 3
            assert poller.second_master() is None


def test_a_stray_zero_is_shown_with_its_cause():
    text = str(failure(lambda request, send: send(b"\0" + registers_reply(request, 3))))
    assert "biasing" in text
    assert "got 00 01 04" in text


@pytest.mark.parametrize("position", range(9))
def test_no_damaged_byte_gives_a_value(position):
    def respond(request, send):
        reply = bytearray(registers_reply(request, 3))
        reply[position] ^= 0x10
        send(reply)

    assert failure(respond, timeout=0.5).quality in (Quality.BAD_FRAME, Quality.TIMEOUT)


def test_only_adjacent_registers_are_merged_unless_gaps_are_allowed(tmp_path):
    def plan(registers, device=""):
        return [
            (r.start, r.size) for r in plan_requests(site_of(tmp_path, "p", registers, device=device), "b")
        ]

    assert plan([0, 1, 2, 4]) == [(0, 3), (4, 1)]
    assert plan([0, 1, 2, 4], "max_gap_registers = 1") == [(0, 5)]
    assert plan(range(130)) == [(0, 125), (125, 5)]


@pytest.mark.slow
def test_a_dead_device_is_asked_last_and_ever_more_rarely(tmp_path):
    asked = []

    def respond(request, send):
        asked.append(request[0])
        if request[0] == 2:
            send(registers_reply(request, 0))

    with scripted_rtu(respond) as port:
        site = load_site(write_site(tmp_path, site_text(port=port, bus="timeout_seconds = 0.3")))
        poller = Poller(site, "rs485", connect(site.bus["rs485"]), SystemClock())
        cycles = [
            {request.device: reply for request, reply in poller.poll(math.inf).items()} for _ in range(30)
        ]
    assert cycles == [{"analyser": Quality.TIMEOUT, "dcs": bytes(4)}] * 30
    assert asked[:4] == [1, 2, 2, 1]
    assert asked.count(1) <= 10


@pytest.mark.slow
def test_a_device_gets_its_pause(tmp_path):
    times = []

    def respond(request, send):
        times.append(time.monotonic())
        send(registers_reply(request, 0))

    with scripted_rtu(respond) as port:
        poller_of(site_of(tmp_path, port, [0, 5], "timeout_seconds = 5", "pause_seconds = 0.5")).poll(
            math.inf
        )
    assert times[1] - times[0] >= 0.5
    with pytest.raises(InputError, match="does not fit"):
        site_of(tmp_path, "p", [0, 5, 10, 15], device="pause_seconds = 0.5")


@pytest.mark.slow
def test_the_simulator_says_that_a_pseudo_terminal_has_no_parity(tmp_path):
    site_file = write_site(tmp_path, site_text(bus='parity = "E"'))
    assert 'set parity = "N"' in n2ogw("simulate", "-c", site_file, expect=2).stderr
