"""Kinds of value, from a device's bytes on a pseudo-terminal to the value in its unit."""

import contextlib
import math

import pytest

from buffer.frames import FrameSettings
from config.errors import InputError
from config.loader import load_site
from drivers.clock import SystemClock
from drivers.modbus.plan import plan_requests
from drivers.modbus.poller import connect
from drivers.quality import Quality
from gateway.averaging.samples import SampleEvaluator
from gateway.sampling.sampler import Sampler
from tests.support.modbus_peers import scripted_rtu, with_crc
from tests.support.rig import write_site
from tools.bus.access import channel_value


def site_of(tmp_path, channels, device="", port="p"):
    text = f'[gateway]\nid = "g"\ndata_dir = "d"\n[bus.b]\nport = "{port}"\ntimeout_seconds = 5\n'
    text += f'[device.d]\nbus = "b"\naddress = 1\n{device}\n[channel]\n'
    text += "".join(
        f'c{n} = {{ device = "d", table = "input", unit = "", {k} }}\n' for n, k in enumerate(channels)
    )
    return load_site(write_site(tmp_path, text))


def sampled(tmp_path, registers, channels, device=""):
    """Each channel's value, or else its quality. `registers` is hex, with a space between registers."""
    message = [bytes.fromhex(word) for word in registers.split()]

    def data_of(start, count):
        return b"".join(message[start : start + count])

    def respond(request, send):
        data = data_of(request[3], request[5])
        send(with_crc(request[:2] + bytes([len(data)]) + data))

    with scripted_rtu(respond) as port:
        site = site_of(tmp_path, channels, device, port)
        settings = FrameSettings.of(site)
        with contextlib.closing(Sampler(settings, SystemClock(), connect)) as sampler:
            reading = sampler.read(0, math.inf)
    raw, qualities, _ = settings.unpack(settings.pack(0, reading.values, reading.qualities, 0))
    sample = SampleEvaluator(site).evaluate(0, raw, qualities)
    results = [
        Quality(quality) or value for value, quality in zip(sample.values, sample.qualities, strict=True)
    ]
    for channel, result in zip(site.channel.values(), results, strict=True):  # as `read` and `doctor` see it
        request = next(request for request in plan_requests(site, "b") if request.covers("d", channel))
        shown = channel_value(channel, request, data_of(request.start, request.size))
        assert result == Quality.DEVICE_FAILURE or (shown.quality or shown.value) == result
    return results


def test_a_value_follows_its_exponent(tmp_path):
    channels = [f'register = {n}, type = "int16", exponent_register = {n + 1}' for n in (0, 2, 4, 6)]
    channels.append('register = 8, type = "uint16", exponent_register = 1, scale = 2, offset = 1')
    registers = "0BB8 FFFF  012C 0000  0003 0002  012C 8000  0064"
    assert sampled(tmp_path, registers, channels) == [300, 300, 300, Quality.NOT_A_NUMBER, 21]


def test_the_exponent_is_read_in_the_same_request_however_the_others_fall(tmp_path):
    channels = [f'register = {n}, type = "int16"' for n in range(4)]
    channels += [
        'register = 3, type = "int16", exponent_register = 6',
        'register = 20, type = "int16", exponent_register = 17',
    ]
    requests = plan_requests(site_of(tmp_path, channels, "max_registers = 4"), "b")
    assert [(request.start, request.size) for request in requests] == [(0, 4), (3, 4), (17, 4)]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('type = "int16", exponent_register = 125', "must be read in the same request"),
        ('type = "int32", order = "ABCD", exponent_register = 1', "part of the value itself"),
        ('type = "bit", bit = 0, exponent_register = 1', "no power of ten"),
    ],
)
def test_an_exponent_that_cannot_work_is_refused(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        site_of(tmp_path, [f"register = 0, {keys}"])


def test_64_bit_integers_and_bcd(tmp_path):
    channels = [
        'register = 0, type = "uint64", order = "ABCD"',
        'register = 4, type = "int64", order = "CDAB"',
        'register = 8, type = "bcd16"',
        'register = 8, type = "bcd32", order = "CDAB", scale = 0.5',
        'register = 10, type = "bcd16"',
    ]
    registers = "0000 0001 0000 0002  FFFE FFFF FFFF FFFF  1234 0099  12A4"
    assert sampled(tmp_path, registers, channels) == [2**32 + 2, -2, 1234, 991_234 / 2, Quality.NOT_A_NUMBER]


@pytest.mark.slow
def test_32_bit_registers_also_beside_16_bit_ones(tmp_path):
    channels = [
        'register = 0, type = "float32", order = "ABCD"',
        'register = 1, type = "float32", order = "CDAB"',
        'register = 2, type = "float64", order = "ABCD"',
        'register = 4, type = "int16", exponent_register = 5',
        'register = 4, type = "bit", bit = 1',
        'register = 6, type = "uint16", register_bits = 16',
    ]
    registers = "47F12000 200047F1  3FF80000 00000000  FFFFFFFE 00000002  0007"
    assert sampled(tmp_path, registers, channels, "register_bits = 32") == [123_456, 123_456, 1.5, -200, 1, 7]
    status = 'register_bits = 32\nstatus.failure = { table = "input", register = 5, bit = 1 }'
    assert sampled(tmp_path, registers, channels[:1], status) == [Quality.DEVICE_FAILURE]


def test_a_request_for_32_bit_registers_fits_a_frame(tmp_path):
    channels = [f'register = {n}, type = "int32", order = "ABCD"' for n in range(70)]
    assert [
        request.size for request in plan_requests(site_of(tmp_path, channels, "register_bits = 32"), "b")
    ] == [62, 8]
