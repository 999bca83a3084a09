"""The output's two ways of listening. Each serves until `stopping` is set, or raises BusError."""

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

Answer = Callable[[bytes], bytes]

MAX_CLIENTS = 8
_TURN_SECONDS = 0.2
_REST_SECONDS = 0.002  # after each request, so that an eager client leaves the processor to the sampling
_LONGEST_FRAME_BYTES = 256
_HEADER = struct.Struct(">HHHB")  # transaction, protocol, bytes to follow, unit


def serve_rtu(
    output: ModbusOutput, answer: Answer, stopping: threading.Event, opened: Callable[[], None]
) -> None:
    with contextlib.closing(SerialLink(output.line)) as link:
        link.ensure_open(0)
        opened()
        finder = RequestFinder(output.address)
        while not stopping.is_set():
            if not (data := link.receive(_TURN_SECONDS)):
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
    clients: dict[socket.socket, bytes] = {}  # with what each has sent, the longest idle first
    try:
        family = socket.AF_INET6 if ":" in str(output.listen) else socket.AF_INET
        with socket.create_server((output.listen, output.port), family=family) as listener:
            listener.setblocking(False)
            opened()
            while not stopping.is_set():
                for ready in select.select([listener, *clients], [], [], _TURN_SECONDS)[0]:
                    if ready is listener:
                        _accept(listener, clients)
                    elif ready in clients:
                        _serve_client(ready, clients, answer, stopping)
                    stopping.wait(_REST_SECONDS)
    except OSError as error:
        advice = "a port below 1024 needs a right that the service lacks; use 5020"
        if not isinstance(error, PermissionError):
            advice = "check that the address is this machine's, and the port free"
        why = str(error.strerror).partition(" (")[0]
        raise BusError(
            Quality.NO_PORT, f"cannot listen on {output.line.endpoint} ({why}); {advice}"
        ) from None
    finally:
        for client in clients:
            client.close()


def _accept(listener: socket.socket, clients: dict[socket.socket, bytes]) -> None:
    """A control system that restarts leaves dead connections, which must not lock it out."""
    with contextlib.suppress(OSError):
        client = listener.accept()[0]
        client.setblocking(False)
        clients[client] = b""
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if len(clients) > MAX_CLIENTS:
        del clients[idlest := next(iter(clients))]
        idlest.close()


def _serve_client(
    client: socket.socket, clients: dict[socket.socket, bytes], answer: Answer, stopping: threading.Event
) -> None:
    """Drops a client that hangs up, speaks something else, or does not take its replies."""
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
            reply, received = answer(received[_HEADER.size : 6 + length]), received[6 + length :]
            client.sendall(_HEADER.pack(transaction, 0, len(reply) + 1, unit) + reply)
            stopping.wait(_REST_SECONDS * bool(received))
        if data:
            clients[client] = received
            return
    client.close()
