"""Modbus devices that share no code with the driver: pymodbus, and scripted misbehaviour."""

import asyncio
import contextlib
import os
import select
import socket
import threading
import tty

from pymodbus import FramerType
from pymodbus.framer import FramerRTU
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


def device(address, holding=(0,), inputs=(0,), coils=(False,), discretes=(False,)):
    bits = [[SimData(0, values=list(values), datatype=DataType.BITS)] for values in (coils, discretes)]
    words = [[SimData(0, values=list(values), datatype=DataType.REGISTERS)] for values in (holding, inputs)]
    return SimDevice(address, simdata=(*bits, *words))


def with_crc(frame):
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")


@contextlib.contextmanager
def _until_done(work):
    """Runs `work(stop)` in a thread; `stop` is a descriptor that turns readable."""
    stop, signal = os.pipe()
    thread = threading.Thread(target=work, args=(stop,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        os.write(signal, b"x")
        thread.join()
        os.close(stop)
        os.close(signal)


@contextlib.contextmanager
def terminal():
    master, slave = os.openpty()
    tty.setraw(slave)
    try:
        yield master, os.ttyname(slave)
    finally:
        os.close(master)
        os.close(slave)


@contextlib.contextmanager
def _serving(make_server):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    async def start():
        server = make_server()
        await server.serve_forever(background=True)
        return server

    server = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextlib.contextmanager
def null_modem():
    """Yields the paths of two pseudo-terminals that are wired to each other."""
    with terminal() as (ours, our_path), terminal() as (theirs, their_path):

        def wire(stop):
            while stop not in (ready := select.select([ours, theirs, stop], [], [])[0]):
                for end in ready:
                    os.write(theirs if end == ours else ours, os.read(end, 512))

        with _until_done(wire):
            yield our_path, their_path


@contextlib.contextmanager
def pymodbus_rtu(*devices, framer=FramerType.RTU):
    """Yields the path of a pseudo-terminal that is wired to the server's."""
    with (
        null_modem() as (ours, theirs),
        _serving(lambda: ModbusSerialServer(list(devices), port=theirs, framer=framer)),
    ):
        yield ours


def pymodbus_tcp(port, *devices, rtu_frames=False, framer=FramerType.SOCKET):
    framer = FramerType.RTU if rtu_frames else framer
    return _serving(lambda: ModbusTcpServer(list(devices), address=("127.0.0.1", port), framer=framer))


@contextlib.contextmanager
def scripted_rtu(respond):
    """Calls `respond(request, send)` for each 8-byte request. Yields the terminal's path."""
    with terminal() as (master, path):

        def serve(stop):
            while stop not in select.select([master, stop], [], [])[0]:
                respond(os.read(master, 8), lambda data: os.write(master, data))

        with _until_done(serve):
            yield path


def registers_reply(request, word):
    """A right answer to a read, with `word` in every register."""
    count = int.from_bytes(request[4:6])
    return with_crc(request[:2] + bytes([2 * count]) + word.to_bytes(2) * count)


def telling_value(address, register):
    """The two registers that `telling_reply` gives there."""
    return bytes([address, register, address, register + 1])


def telling_reply(request):
    """To a read, both without CRC. Each register holds its device's address and its own number."""
    address, start, count = request[0], int.from_bytes(request[2:4]), int.from_bytes(request[4:6])
    return request[:2] + bytes(
        [2 * count, *(byte for n in range(count) for byte in (address, (start + n) % 256))]
    )


@contextlib.contextmanager
def scripted_tcp(serve):
    """Calls `serve(connection)` in a thread for each connection, and then closes that. Yields the port."""

    def run(connection):
        with connection, contextlib.suppress(OSError):
            serve(connection)

    with socket.create_server(("127.0.0.1", 0)) as listener:

        def accept(stop):
            while stop not in select.select([listener, stop], [], [])[0]:
                threading.Thread(target=run, args=(listener.accept()[0],), daemon=True).start()

        with _until_done(accept):
            yield listener.getsockname()[1]


def with_tcp_header(transaction, body):
    return transaction + b"\0\0" + len(body).to_bytes(2) + body
