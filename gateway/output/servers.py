"""The Modbus output's RTU server and TCP server.

Each server calls `opened` once its port is open, and gets the reply to each request from `answer`. It runs
until `stopping` is set, or raises BusError if its port fails.
"""

import contextlib
import select
import socket
import struct
import threading
from collections.abc import Callable

from config.output import ModbusOutput
from drivers.modbus.links import SerialLink
from drivers.modbus.protocol import BusError, with_crc
from drivers.quality import Quality
from gateway.output.rtu_requests import RequestFinder

Answer = Callable[[bytes], bytes]  # from a request to its reply, both without address and checksum

MAX_CLIENTS = 8
_POLL_SECONDS = 0.2  # the longest wait for data before `stopping` is checked again
_REST_SECONDS = 0.002  # after each request, so that a fast client cannot take the CPU from sampling
_LONGEST_FRAME_BYTES = 256
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes to follow, unit


def serve_rtu(
    output: ModbusOutput, answer: Answer, stopping: threading.Event, opened: Callable[[], None]
) -> None:
    """Act as a Modbus RTU slave on a serial line, which other slaves may share."""
    with contextlib.closing(SerialLink(output.line)) as link:
        link.ensure_open(0)
        opened()
        finder = RequestFinder(output.address)
        while not stopping.is_set():
            if not (data := link.receive(_POLL_SECONDS)):
                finder.note_silence()
            request = None
            while data and not stopping.is_set():
                request = finder.hear(data)
                data = link.receive(link.bus.silence_seconds)
            if request:
                reply = with_crc(request[:1] + answer(request[1:-2]))
                finder.expect_echo(reply)
                link.send(reply)


def serve_tcp(
    output: ModbusOutput, answer: Answer, stopping: threading.Event, opened: Callable[[], None]
) -> None:
    """Act as a Modbus TCP server for up to `MAX_CLIENTS` clients."""
    clients: dict[socket.socket, bytes] = {}  # each client's incomplete request; the longest idle first
    try:
        family = socket.AF_INET6 if ":" in str(output.listen) else socket.AF_INET
        with socket.create_server((output.listen, output.port), family=family) as listener:
            listener.setblocking(False)
            opened()
            while not stopping.is_set():
                for ready in select.select([listener, *clients], [], [], _POLL_SECONDS)[0]:
                    if ready is listener:
                        _accept(listener, clients)
                    elif ready in clients:
                        _serve_client(ready, clients, answer, stopping)
                    stopping.wait(_REST_SECONDS)
    except OSError as error:
        advice = "the service has no permission to use a port below 1024; use 5020"
        if not isinstance(error, PermissionError):
            advice = "check that the address is this machine's, and the port free"
        reason = str(error.strerror).partition(" (")[0]
        raise BusError(
            Quality.NO_PORT, f"cannot listen on {output.line.endpoint} ({reason}); {advice}"
        ) from None
    finally:
        for client in clients:
            client.close()


def _accept(listener: socket.socket, clients: dict[socket.socket, bytes]) -> None:
    """Accept a connection. If there are now too many, close the one that has been idle longest.

    A control system that restarts leaves dead connections behind, and these must not lock it out.
    """
    with contextlib.suppress(OSError):
        client = listener.accept()[0]
        client.setblocking(False)
        clients[client] = b""
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if len(clients) > MAX_CLIENTS:
        longest_idle = next(iter(clients))
        del clients[longest_idle]
        longest_idle.close()


def _serve_client(
    client: socket.socket, clients: dict[socket.socket, bytes], answer: Answer, stopping: threading.Event
) -> None:
    """Answer a client's complete requests.

    The connection is closed if the client disconnects, does not speak Modbus TCP, or does not read its
    replies.
    """
    received = clients.pop(client)
    with contextlib.suppress(OSError):
        data = client.recv(_LONGEST_FRAME_BYTES)
        received += data
        while data and len(received) >= _HEADER.size:
            transaction, protocol, length, unit = _HEADER.unpack_from(received)
            if protocol or not 2 <= length <= 254:
                raise ConnectionAbortedError
            if len(received) < 6 + length:
                break
            reply = answer(received[_HEADER.size : 6 + length])
            received = received[6 + length :]
            client.sendall(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
            if received:
                stopping.wait(_REST_SECONDS)
        if data:
            clients[client] = received
            return
    client.close()
