"""Split, late and mismatched replies: a real pymodbus server behind a relay that tampers."""

import contextlib
import socket
import threading
import time

import pytest

from config.bus import Bus
from drivers.modbus.poller import connect
from drivers.modbus.protocol import BusError
from drivers.quality import Quality
from tests.support.modbus_peers import device, pymodbus_tcp
from tests.support.processes import free_port

KINDS = ["tcp", "rtu-over-tcp"]


@contextlib.contextmanager
def client_through(tamper, kind="tcp"):
    """`tamper(reply, number)` gives the pieces to send in its place."""
    port = free_port()

    def relay(listener):
        number = 0
        with contextlib.suppress(OSError):
            while True:
                near = listener.accept()[0]
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with near, socket.create_connection(("127.0.0.1", port)) as far, contextlib.suppress(OSError):
                    while request := near.recv(300):
                        far.sendall(request)
                        number += 1
                        for piece in tamper(far.recv(300), number):
                            near.sendall(piece)
                            time.sleep(0.002)

    with (
        pymodbus_tcp(port, device(1, [10, 11, 12]), rtu_frames=kind != "tcp"),
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        threading.Thread(target=relay, args=(listener,), daemon=True).start()
        with contextlib.closing(
            connect(Bus(kind=kind, host="127.0.0.1", port=listener.getsockname()[1]))
        ) as client:
            yield client
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("kind", KINDS)
def test_a_reply_split_into_single_bytes(kind):
    with client_through(lambda reply, number: [bytes([byte]) for byte in reply], kind) as client:
        assert client.read(1, "holding", 1, 2, 5) == b"\0\x0b\0\x0c"


def test_a_late_reply_is_not_taken_for_the_next():
    held = []

    def tamper(reply, number):
        held.append(reply)
        return [] if number == 1 else [b"".join(held)]

    with client_through(tamper) as client:
        with pytest.raises(BusError, match="no reply in time"):
            client.read(1, "holding", 0, 1, 0.5)
        assert client.read(1, "holding", 2, 1, 5) == b"\0\x0c"


@pytest.mark.parametrize("position", range(9))
def test_a_mismatched_reply_gives_no_value_and_the_next_is_right(position):
    def tamper(reply, number):
        return [
            reply[:position] + bytes([reply[position] ^ 0x20]) + reply[position + 1 :]
            if number == 1
            else reply
        ]

    with client_through(tamper) as client:
        with pytest.raises(BusError) as caught:
            client.read(1, "holding", 0, 1, 0.5)
        assert caught.value.quality in (Quality.BAD_FRAME, Quality.TIMEOUT)
        assert client.read(1, "holding", 2, 1, 5) == b"\0\x0c"


@pytest.mark.parametrize("kind", KINDS)
def test_it_connects_again_when_the_server_is_back(kind):
    port = free_port()
    with contextlib.closing(connect(Bus(kind=kind, host="127.0.0.1", port=port))) as client:
        for value in (1, 2):
            with pytest.raises(BusError) as caught:
                client.read(1, "holding", 0, 1, 5)
            assert caught.value.quality == Quality.NO_PORT
            with pymodbus_tcp(port, device(1, [value]), rtu_frames=kind != "tcp"):
                assert client.read(1, "holding", 0, 1, 5) == bytes([0, value])
                with pytest.raises(BusError, match="exception 2"):
                    client.read(1, "holding", 50, 1, 5)
