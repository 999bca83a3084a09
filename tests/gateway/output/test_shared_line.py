"""On a shared RTU line the output answers each request that is for it, and nothing else."""

import random

import pytest

from gateway.output.rtu_requests import RequestFinder
from tests.support.modbus_peers import with_crc

REQUEST = with_crc(bytes([1, 4, 0, 10, 0, 2]))


def foreign_exchange(chance):
    """Its data hold a request for us, or its last bytes look like one together with the frame's CRC."""
    address, count = chance.randrange(2, 248), chance.randrange(5, 60)
    data = bytearray(chance.randbytes(2 * count))
    place = chance.randrange(len(data) - 7)
    data[place : place + 8] = REQUEST
    if chance.random() < 0.3:
        head = bytes([address, 16, 0, 0, 0, count])
        return [with_crc(head + bytes([2 * count]) + data), with_crc(head)], 7 + place + 8
    read = with_crc(bytes([address, 3, chance.randrange(256), 0, 0, count]))
    return [read, with_crc(bytes([address, 3, 2 * count]) + data)], 8 + 3 + place + 8


@pytest.mark.parametrize("cut", ["at the false frame's end", "anywhere", "nowhere"])
def test_bytes_inside_other_frames_are_never_answered(cut):
    chance, finder = random.Random(1), RequestFinder(1)
    for _ in range(3000):
        frames, false_end = foreign_exchange(chance)
        traffic = b"".join(frames)
        end = {"anywhere": chance.randrange(1, len(traffic)), "nowhere": len(traffic)}.get(cut, false_end)
        assert (finder.hear(traffic[:end]), finder.hear(traffic[end:])) == (None, None)
        assert finder.hear(REQUEST) == REQUEST


def test_a_reply_whose_tail_passes_for_a_request_is_not_answered():
    heads = (bytes([2, 3, 8]) + word.to_bytes(2) for word in range(65_536))
    reply = next(frame for head in heads if (frame := with_crc(head + REQUEST[:6])).endswith(REQUEST))
    assert RequestFinder(1).hear(reply) is None


def test_a_damaged_reply_is_passed_over_whole():
    reply = bytearray(with_crc(bytes([2, 3, 12]) + bytes(4) + REQUEST))
    reply[4] ^= 1
    finder = RequestFinder(1)
    assert [finder.hear(piece) for piece in (bytes(reply[:-2]), bytes(reply[-2:]), REQUEST)] == [
        None,
        None,
        REQUEST,
    ]


@pytest.mark.parametrize("address", [1, 3, 5, 16, 247])
def test_any_stray_byte_before_a_request_costs_nothing(address):
    request = with_crc(bytes([address]) + REQUEST[1:6])
    assert [
        stray for stray in range(256) if RequestFinder(address).hear(bytes([stray]) + request) != request
    ] == []
