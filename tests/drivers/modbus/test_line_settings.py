"""Quiet between frames, Modbus ASCII, and who switches the RS-485 driver."""

import contextlib
import fcntl
import struct
import termios
import time
from unittest import mock

import pytest
import serial
from pymodbus import FramerType

from config.bus import Bus
from config.errors import InputError
from config.loader import load_site
from drivers.modbus.ascii import to_frames, to_line
from drivers.modbus.links import SerialLink
from drivers.modbus.plan import cycle_seconds
from drivers.modbus.poller import connect
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from tests.support.modbus_peers import (
    device,
    pymodbus_rtu,
    pymodbus_tcp,
    registers_reply,
    scripted_rtu,
    telling_reply,
    telling_value,
    terminal,
    with_crc,
    with_tcp_header,
)
from tests.support.processes import free_port
from tests.support.rig import site_text, write_site


def deaf_after_a_reply(link, seconds, first_refuses=False):
    """Unit 2 hears nothing for so long after any reply. Returns the quiet before each request."""
    replied_at, quiets = [-1.0], []

    def reply(data):
        replied_at[0] = link.now
        link.deliver(data)

    def take(packet):
        quiets.append(link.now - replied_at[0])
        request = packet[6:] if link.bus.kind == "tcp" else packet
        body = b"\1\x84\2" if first_refuses and request[0] == 1 else telling_reply(request)
        if request[0] == 1 or quiets[-1] >= seconds - 1e-6:
            link.at(
                link.now + 0.02,
                reply,
                with_tcp_header(packet[:2], body) if link.bus.kind == "tcp" else with_crc(body),
            )

    link.on_request = take
    return quiets


@pytest.mark.parametrize("baudrate", [1200, 9600, 115_200])
def test_the_standards_silence_follows_an_exception_too(tmp_path, link, baudrate):
    least_seconds = max(3.5 * 11 / baudrate, 0.00175)
    deaf_after_a_reply(link, least_seconds, first_refuses=True)
    link.start(tmp_path, f'port = "p"\nbaudrate = {baudrate}', [(1, 0), (2, 0)])
    assert link.cycles(21) == [{(1, 0): Quality.REFUSED, (2, 0): telling_value(2, 0)}] * 21


@pytest.mark.parametrize(
    "bus", ['port = "p"', 'kind = "tcp"\nhost = "h"', 'kind = "rtu-over-tcp"\nhost = "h"']
)
def test_gap_seconds_lies_between_any_reply_and_the_next_request(tmp_path, link, bus):
    quiets = deaf_after_a_reply(link, 0.08, first_refuses=True)
    link.start(tmp_path, f"{bus}\ngap_seconds = 0.08", [(1, 0), (2, 0), (2, 10)])
    assert all(cycle[2, 0] == telling_value(2, 0) for cycle in link.cycles(10))
    assert min(quiets) == pytest.approx(0.08, abs=1e-5)


def test_a_little_more_quiet_is_found_unaided(tmp_path, link):
    deaf_after_a_reply(link, 0.01)
    link.start(tmp_path, 'port = "p"', [(1, 0), (2, 0)])
    assert [cycle[2, 0] for cycle in link.cycles(30)].count(Quality.TIMEOUT) == 2
    assert link.poller.needs_quiet("d2")


def test_the_gap_counts_towards_the_cycle(tmp_path):
    plain, gapped = (load_site(write_site(tmp_path, site_text(bus=bus))) for bus in ("", "gap_seconds = 0.5"))
    assert cycle_seconds(gapped, "rs485") - cycle_seconds(plain, "rs485") == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize("kind", ["ascii", "ascii-over-tcp"])
def test_modbus_ascii_against_pymodbus(kind):
    server, port = device(7, [258, 0], coils=[True, False, True]), free_port()
    peer = (
        pymodbus_rtu(server, framer=FramerType.ASCII)
        if kind == "ascii"
        else pymodbus_tcp(port, server, framer=FramerType.ASCII)
    )
    with (
        peer as path,
        contextlib.closing(
            connect(Bus(kind=kind, port=path or port, host=None if path else "127.0.0.1"))
        ) as client,
    ):
        client.write(7, "holding", 1, 0xABCD, 5)
        assert client.read(7, "holding", 0, 2, 5) == b"\1\2\xab\xcd"
        assert client.read(7, "coil", 0, 3, 5) == b"\1\0\1"
        with pytest.raises(BusError, match="exception 2"):
            client.read(7, "holding", 50, 1, 5)


def test_an_ascii_line_is_accepted_only_whole_and_undamaged():
    line, frame = b":1103006B00037E\r\n", with_crc(bytes.fromhex("1103006B0003"))
    assert to_line(frame) == line
    assert to_frames(line.lower() + line[:5]) == (frame, line[:5])
    for position in range(1, 15):
        damaged = line[:position] + b"9" + line[position + 1 :]
        assert to_frames(damaged) == (damaged, b"")


@pytest.fixture
def driver(monkeypatch):
    """A pseudo-terminal has no RTS, no RS-485 mode and only 8 bits, so this records the kernel calls."""
    calls, real_ioctl, real_drain = [], fcntl.ioctl, termios.tcdrain

    def ioctl(descriptor, request, *arguments):
        if request in (termios.TIOCMBIS, termios.TIOCMBIC):
            if struct.unpack("I", arguments[0]) == (termios.TIOCM_RTS,):
                calls.append("high" if request == termios.TIOCMBIS else "low")
        elif request == serial.serialposix.TIOCSRS485:
            calls.append(arguments[0][0])
        elif request != serial.serialposix.TIOCGRS485:
            real_ioctl(descriptor, request, *arguments)

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    monkeypatch.setattr(termios, "tcdrain", lambda descriptor: calls.append("sent") or real_drain(descriptor))
    return calls


@pytest.mark.parametrize(
    ("direction", "calls"),
    [
        ("rts", ["low", "high", "sent", "low"]),
        ("rts-inverted", ["high", "low", "sent", "high"]),
        ("kernel", [0b011]),  # SER_RS485_ENABLED and RTS_ON_SEND
        ("kernel-inverted", [0b101]),  # and RTS_AFTER_SEND instead
    ],
)
def test_the_driver_is_on_just_while_sending(driver, direction, calls):
    with scripted_rtu(lambda request, send: send(registers_reply(request, 5))) as port:
        assert connect(Bus(port=port, direction=direction)).read(1, "input", 0, 1, 5) == b"\0\5"
    assert driver[1:] == calls  # pyserial raises RTS as it opens


def test_rts_is_held_for_the_wire_time_although_the_driver_does_not_wait(driver):
    """A pseudo-terminal returns at once, as a CH340 does. Eight characters take 67 ms at 1,200 baud."""
    with (
        terminal() as (_, port),
        contextlib.closing(SerialLink(Bus(port=port, direction="rts", baudrate=1200))) as link,
    ):
        link.ensure_open(0)
        began = time.monotonic()
        with mock.patch.object(
            time, "sleep", lambda seconds: driver.append(time.monotonic() + seconds - began)
        ):
            link.send(bytes(8))
    assert (driver[-3], driver[-2] >= 8 * 10 / 1200, driver[-1]) == ("sent", True, "low")


@pytest.mark.parametrize(
    ("direction", "at_first", "modes"),
    [("kernel", 0, [3, 0]), ("rts", 3, [0, 0]), ("auto", 3, [3, 3]), ("kernel", 3, [3, 3])],
)
def test_the_kernels_mode_is_ended_where_it_is_ours_or_in_the_way(
    driver, monkeypatch, direction, at_first, modes
):
    """While the port is open, and after. A HAT's overlay may have set the mode, and then it stays."""
    flags, other_ioctl = [at_first], fcntl.ioctl

    def ioctl(descriptor, request, *arguments):
        if request == serial.serialposix.TIOCGRS485:
            arguments[0][0] = flags[-1]
        elif request == serial.serialposix.TIOCSRS485:
            flags.append(arguments[0][0])
        else:
            other_ioctl(descriptor, request, *arguments)

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    with terminal() as (_, port), contextlib.closing(SerialLink(Bus(port=port, direction=direction))) as link:
        link.ensure_open(0)
        while_open = flags[-1]
    assert [while_open, flags[-1]] == modes


@pytest.mark.parametrize("direction", ["rts", "kernel"])
def test_a_port_that_cannot_switch_says_so(direction):
    with (
        scripted_rtu(lambda request, send: None) as port,
        pytest.raises(BusError, match="cannot do direction"),
    ):
        connect(Bus(port=port, direction=direction)).read(1, "input", 0, 1, 5)


def test_seven_data_bits_and_two_stop_bits_reach_the_kernel(monkeypatch):
    asked = []
    monkeypatch.setattr(
        termios, "tcsetattr", lambda descriptor, when, attributes: asked.append(attributes[2])
    )
    with scripted_rtu(lambda request, send: None) as port, pytest.raises(BusError, match="no reply"):
        connect(Bus(kind="ascii", port=port, databits=7, stopbits=2)).read(1, "input", 0, 1, 0.01)
    assert asked[-1] & (termios.CSIZE | termios.CSTOPB) == termios.CS7 | termios.CSTOPB


def test_seven_data_bits_are_refused_for_rtu(tmp_path):
    with pytest.raises(InputError, match="only Modbus ASCII fits"):
        load_site(write_site(tmp_path, site_text(bus="databits = 7")))
