"""The driver against pymodbus, and the simulator against mbpoll."""

import contextlib
import re
import subprocess
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus.client import ModbusTcpClient

from buffer.frames import FrameSettings
from config.bus import REGISTER_COUNT, Bus
from config.loader import load_site
from drivers.clock import SystemClock
from drivers.modbus.poller import connect
from drivers.modbus.registers import decode
from gateway.sampling.sampler import Sampler
from tests.support.modbus_peers import device, pymodbus_rtu, pymodbus_tcp
from tests.support.plant import simulated
from tests.support.processes import free_port, need
from tests.support.rig import VALIDATION, site_text, write_site

ORDERS = ("ABCD", "CDAB", "BADC", "DCBA")
VALUES = {
    "int16": -12_345,
    "uint16": 54_321,
    "int32": -123_456_789,
    "uint32": 3_123_456_789,
    "float32": -301.2265625,
    "float64": 1234.5678901234567,
}


def to_registers(value, kind, order):
    word_order = "little" if order in ("CDAB", "DCBA") else "big"
    words = ModbusTcpClient.convert_to_registers(value, ModbusTcpClient.DATATYPE[kind.upper()], word_order)
    return [(word >> 8 | word << 8) & 0xFFFF for word in words] if order in ("BADC", "DCBA") else words


@contextlib.contextmanager
def served(kind, server):
    if kind == "rtu":
        with pymodbus_rtu(server) as path:
            yield f'port = "{path}"'
    else:
        port = free_port()
        with pymodbus_tcp(port, server, rtu_frames=kind != "tcp"):
            yield f'kind = "{kind}"\nhost = "127.0.0.1"\nport = {port}'


@pytest.mark.parametrize("kind", ["rtu", "tcp", "rtu-over-tcp"])
def test_every_table_type_and_order_is_read_from_pymodbus(tmp_path, kind):
    words, channels, expected = [], [], []
    for value_type, value in VALUES.items():
        for order in ORDERS:
            for table in ("holding", "input"):
                channels.append(
                    f'table = "{table}", register = {len(words)}, type = "{value_type}", order = "{order}"'
                )
                expected.append(value)
            words += to_registers(value, value_type, order)
    bits = [True, False, False, True, True, False, True, False, False, True]
    for table, table_bits in (("coil", bits), ("discrete", bits[::-1])):
        channels += [f'table = "{table}", register = {n}, type = "bit"' for n in range(len(table_bits))]
        expected += table_bits
    channels += [
        f'table = "holding", register = {len(words)}, type = "bit", bit = {n}' for n in (0, 1, 9, 15)
    ]
    expected += [1, 0, 1, 0]
    with served(kind, device(7, [*words, 0x0201], words, bits, bits[::-1])) as bus:
        text = f'[gateway]\nid = "g"\ndata_dir = "d"\n[bus.b]\n{bus}\ntimeout_seconds = 5\n'
        text += '[device.d]\nbus = "b"\naddress = 7\n[channel]\n'
        text += "".join(f'c{n} = {{ device = "d", unit = "", {keys} }}\n' for n, keys in enumerate(channels))
        settings = FrameSettings.of(load_site(write_site(tmp_path, text)))
        with contextlib.closing(Sampler(settings, SystemClock(), connect)) as sampler:
            reading = sampler.read(0, float("inf"))
    assert reading.qualities == [0] * len(expected)
    assert list(settings.raw_values(reading.values)) == expected


@pytest.mark.parametrize("kind", ["rtu", "tcp", "rtu-over-tcp"])
def test_writes_reach_pymodbus(kind):
    with served(kind, device(7, [0, 0], coils=[False] * 3)) as bus:
        client = connect(Bus(**tomllib.loads(bus)))
        client.write(7, "coil", 1, 1, 5)
        client.write(7, "holding", 1, 513, 5)
        assert (client.read(7, "coil", 0, 3, 5), client.read(7, "holding", 0, 2, 5)) == (
            b"\0\1\0",
            b"\0\0\2\1",
        )
        client.close()


def test_the_textbook_float():
    for order, wire in zip(ORDERS, ("47F12000", "200047F1", "F1470020", "0020F147"), strict=True):
        assert decode(bytes.fromhex(wire), "float32", order) == 123_456.0


@given(st.sampled_from(list(VALUES)), st.sampled_from(ORDERS), st.data())
def test_decoding_agrees_with_pymodbus(kind, order, data):
    bits = 16 * REGISTER_COUNT[kind]
    low = -(2 ** (bits - 1)) if kind.startswith("int") else 0
    value = data.draw(
        st.floats(width=bits, allow_nan=False) if "float" in kind else st.integers(low, low + 2**bits - 1)
    )
    assert (
        decode(b"".join(word.to_bytes(2) for word in to_registers(value, kind, order)), kind, order) == value
    )


def test_mbpoll_reads_and_switches_the_simulator(tmp_path):
    def mbpoll(*arguments, values=()):
        command = [
            need("mbpoll"),
            "-1",
            "-0",
            "-b",
            "9600",
            "-P",
            "none",
            "-o",
            "5",
            "-m",
            "rtu",
            *arguments,
            line.path,
            *values,
        ]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        return re.findall(r"^\[\d+\]:\s+(\S+)", result.stdout, re.MULTILINE), result.stderr

    with simulated(write_site(tmp_path, site_text(VALIDATION))) as (devices, line):
        assert mbpoll("-a", "1", "-r", "0", "-t", "3:float", "-B")[0] == ["150"]
        assert mbpoll("-a", "2", "-r", "0", "-t", "4:float")[0] == ["45000"]
        assert "Illegal data address" in mbpoll("-a", "2", "-r", "50", "-t", "4")[1]
        mbpoll("-a", "1", "-r", "1", "-t", "0", values=["1"])
        assert devices.gas_in("n2o") == "span"
