"""The firmware's logic on a virtual clock."""

import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.drivers.loop_node.frames import frame
from tests.support.loop_node import SimulatedNode

ZERO_ON, SPAN_ON = frame("0a 05 0000 ff00"), frame("0a 05 0001 ff00")
UNCALIBRATED = ((4, 4), (20, 20))


def started(currents_ma=(4, 8, 12, 20), **settings):
    node = SimulatedNode(currents_ma, **settings)
    node.run(1000)
    return node


def ask(node, request):
    return node.step(request) + node.run(10)


def readings(node):
    values = struct.unpack(">4f4H", ask(node, frame("0a 04 0000 000c"))[3:-2])
    return [None if math.isnan(value) else value for value in values[:4]], list(values[4:])


NOTHING = ([None] * 4, [5] * 4)
HEALTHY = ([4, 8, 12, 20], [0] * 4)


@pytest.mark.parametrize(
    ("current_ma", "state"),
    [(-0.01, 3), (0, 3), (3.6, 3), (3.61, 1), (3.79, 1), (3.8, 0), (20.5, 0), (20.51, 2), (21, 4), (24, 4)],
)
def test_currents_come_with_their_ne43_state(current_ma, state):
    currents, states = readings(started([12, current_ma, 12, 12]))
    assert currents == pytest.approx([12, current_ma, 12, 12], abs=0.001)
    assert states == [0, state, 0, 0]


def test_two_point_calibration_and_another_shunt():
    calibration = (((4.1, 4), (20.3, 20)), UNCALIBRATED, UNCALIBRATED, UNCALIBRATED)
    currents, _ = readings(started([12.2, 12.2, 4, 20], calibration=calibration, shunt_ohms=120))
    assert currents == pytest.approx([12, 12.2, 4, 20], abs=0.001)


def test_there_is_no_reading_before_the_first_conversion():
    assert readings(SimulatedNode()) == NOTHING


@pytest.mark.parametrize("fault", ["absent", "never finishes", "never starts", "reads zeros", "reads ones"])
def test_a_failed_converter_is_a_failure_and_recovers(fault):
    node = started()
    node.converter.fault = fault
    node.run(300)
    for _ in range(100):
        assert readings(node) == NOTHING
    node.converter.fault = None
    node.run(1000)
    assert readings(node) == HEALTHY


@pytest.mark.parametrize(
    "upset",
    [
        lambda converter: converter.power_cycle(),
        lambda converter: converter.writeto_mem(0x48, 1, b"\x72\x03"),  # continuous, on the last input
        lambda converter: setattr(converter, "fault", "never finishes"),
    ],
)
@pytest.mark.parametrize("lasting_ms", [0, 130, 290])
def test_an_upset_converter_never_gives_a_wrong_current(upset, lasting_ms):
    node = started()
    upset(node.converter)
    node.run(lasting_ms)
    node.converter.fault = None
    for _ in range(150):
        assert all(shown in (None, true) for shown, true in zip(readings(node)[0], HEALTHY[0], strict=True))
    assert readings(node) == HEALTHY


def test_values_from_before_a_stall_are_not_given_out():
    node = started()
    node.step(elapsed_ms=1600)
    assert readings(node) == NOTHING


def test_any_part_of_the_map_can_be_read():
    node = started([4, 8, 12, 22])
    registers = bytes.fromhex("40800000 41000000 41400000 41b00000 0000 0000 0000 0004")
    for first in range(14):
        for count in range(1, 14):
            data = registers[2 * first : 2 * (first + count)]
            expected = f"0a 04 {2 * count:02x} {data.hex()}" if first + count <= 12 else "0a 84 02"
            assert ask(node, frame(f"0a 04 {first:04x} {count:04x}")) == frame(expected)


@pytest.mark.parametrize(
    ("asked", "answered"),
    [
        ("03 0000 0001", "83 01"),
        ("02 0000 0001", "82 01"),
        ("10 0000 0001 02 0000", "90 01"),
        ("11", "91 01"),
        ("04 0000 0000", "84 03"),
        ("04 0000 007e", "84 03"),
        ("04 ffff 0002", "84 02"),
        ("04 0000", "84 03"),
        ("01 0001 0002", "81 02"),
        ("01 0000 07d1", "81 03"),
        ("05 0002 ff00", "85 02"),
        ("05 0000 0001", "85 03"),
    ],
)
def test_exception_replies(asked, answered):
    node = started()
    assert ask(node, frame("0a" + asked)) == frame("0a" + answered)
    assert node.relays == (False, False)


def test_a_relay_drops_after_30_seconds_unless_it_is_written_again():
    node = started()
    ask(node, ZERO_ON)
    for _ in range(5):
        ask(node, SPAN_ON)
        assert ask(node, frame("0a 01 0000 0002")) == frame("0a 01 01 03")  # reading keeps nothing on
        node.run(5000)
    node.run(4800)
    assert node.relays == (True, True)
    node.run(200)
    assert node.relays == (False, True)
    assert ask(node, frame("0a 01 0001 0001")) == frame("0a 01 01 01")
    ask(node, frame("0a 05 0001 0000"))
    assert node.relays == (False, False)


@pytest.mark.parametrize(
    "traffic",
    [
        frame("01 05 0000 ff00"),
        frame("00 05 0000 ff00"),
        frame("01 03 08" + ZERO_ON.hex()),
        frame("0a 85 02"),
        ZERO_ON[:-1],
        ZERO_ON[:-1] + b"\x55",
        bytes(1000),
    ],
    ids=["another's", "broadcast", "inside a reply", "exception", "cut", "bad CRC", "break"],
)
def test_other_traffic_gets_no_answer(traffic):
    node = started()
    assert ask(node, traffic) == b""
    assert node.relays == (False, False)
    assert readings(node) == HEALTHY


@pytest.mark.parametrize("heard", [b"\0" + ZERO_ON, ZERO_ON + b"\0", frame("01 04 02 1234") + ZERO_ON])
def test_a_request_is_found_beside_noise_or_another_frame(heard):
    assert ask(started(), heard) == ZERO_ON


def test_a_request_may_trickle_in_and_is_answered_only_after_the_gap():
    node = started(baudrate=1200)  # 9.2 ms a character, 32 ms for the gap
    assert b"".join(node.step(bytes([byte])) + node.run(10) for byte in ZERO_ON) + node.run(20) == b""
    assert node.run(10) == ZERO_ON


@pytest.mark.slow
@settings(max_examples=60)
@given(noise=st.lists(st.binary(max_size=300), max_size=4), request=st.binary(min_size=1, max_size=6))
def test_after_any_noise_any_request_gets_an_intact_reply(noise, request):
    node = SimulatedNode()
    for burst in noise:
        ask(node, burst)
    function = request[0] & 0x7F
    reply = ask(node, frame(f"0a {function:02x} {request[1:].hex()}"))
    assert reply == frame(reply[:-2].hex())
    assert (reply[0], reply[1] & 0x7F) == (10, function)


@pytest.mark.parametrize(
    "mistake",
    [
        {"address": 0},
        {"baudrate": 96},
        {"shunt_ohms": 250},
        {"relay_timeout_seconds": 0},
        {"calibration": (UNCALIBRATED,) * 3},
        {"calibration": (((4, 20), (4, 20)),) * 4},
    ],
)
def test_a_mistake_in_the_settings_is_named(mistake):
    with pytest.raises(ValueError, match=next(iter(mistake)).upper()):
        SimulatedNode(**mistake)
