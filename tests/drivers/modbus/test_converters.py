"""Serial-to-TCP converters, and connections that misbehave."""

import contextlib
import math
import socket
import time

import pytest

from config.loader import load_site
from drivers.clock import SystemClock
from drivers.modbus.poller import Poller, connect
from drivers.modbus.tcp import TcpClient
from tests.support.modbus_peers import scripted_tcp, telling_reply, telling_value, with_crc, with_tcp_header
from tests.support.rig import site_text, write_site

TCP = 'kind = "tcp"\nhost = "converter"'


class Converter:
    """Serves one request at a time. After `gives_up_seconds` on a dead unit it answers `code`, if any."""

    def __init__(self, link, gives_up_seconds=1.0, code=11, restamps=False):
        self.link, self.gives_up_seconds, self.code, self.restamps = link, gives_up_seconds, code, restamps
        self.dead, self.delays, self.busy_until, self.latest = set(), {}, 0.0, b""
        self.count = 0
        link.on_request = self.take

    def take(self, packet):
        self.latest, request = packet[:2], packet[6:]
        self.count += 1
        is_dead = request[0] in self.dead
        seconds = self.gives_up_seconds if is_dead else self.delays.get(self.count, 0.03)
        self.busy_until = max(self.busy_until, self.link.now) + seconds
        if self.code or not is_dead:
            reply = bytes([request[0], 0x84, self.code]) if is_dead else telling_reply(request)
            self.link.at(self.busy_until, self.answer, packet[:2], reply)

    def answer(self, transaction, reply):
        self.link.deliver(with_tcp_header(self.latest if self.restamps else transaction, reply))


def good(cycles, place):
    return sum(cycle[place] == telling_value(*place) for cycle in cycles)


def wrong(cycles):
    return sum(isinstance(r, bytes) and r != telling_value(*place) for c in cycles for place, r in c.items())


@pytest.mark.parametrize("late_seconds", [0.35, 1.0, 2.02, 2.1, 4.1, 8.1])
@pytest.mark.parametrize("places", [[(1, 0), (1, 10)], [(1, 0), (2, 0), (2, 10)]])
def test_a_late_reply_with_the_latest_transaction_id_swaps_nothing(tmp_path, link, places, late_seconds):
    Converter(link, restamps=True).delays = dict.fromkeys([5, 41, 90], late_seconds)
    link.start(tmp_path, TCP, places)
    cycles = link.cycles(80)
    assert wrong(cycles) == 0
    assert [good(cycles[-5:], place) for place in places] == [5] * len(places)


def test_it_would_if_transaction_ids_were_trusted(tmp_path, link, monkeypatch):
    monkeypatch.setattr(TcpClient, "matches_replies", True)
    Converter(link, restamps=True).delays = {5: 2.1}
    link.start(tmp_path, TCP, [(1, 0), (1, 10)])
    assert wrong(link.cycles(10)) > 0


@pytest.mark.parametrize(
    ("dead", "gives_up_seconds", "code", "cycle_seconds", "least_good"),
    [
        ({1}, 1.0, 11, 2, 100),
        ({2}, 1.0, 11, 2, 100),
        ({1}, 1.0, 11, 1, 98),
        ({1}, 1.0, 10, 2, 100),
        ({1}, 1.0, 0, 2, 100),
        ({1}, 0.2, 11, 2, 100),
        ({1}, 0.0, 0, 2, 100),
        ({1, 2}, 1.0, 11, 2, 97),
        ({1}, 3.0, 11, 2, 95),
        ({1}, 5.0, 11, 2, 90),
        ({1}, 1.0, 11, 0.5, 90),
    ],
)
@pytest.mark.parametrize("restamps", [False, True])
def test_a_dead_unit_leaves_the_others_their_samples(
    tmp_path, link, restamps, dead, gives_up_seconds, code, cycle_seconds, least_good
):
    converter, places = Converter(link, gives_up_seconds, code, restamps), [(1, 0), (1, 10), (2, 0), (3, 0)]
    link.start(tmp_path, TCP, places)
    link.cycles(3, cycle_seconds)
    link.sleep(cycle_seconds)
    converter.dead = dead
    cycles = link.cycles(100, cycle_seconds)
    assert wrong(cycles) == 0
    assert min(good(cycles, place) for place in places if place[0] not in dead) >= least_good
    assert {f"d{address}" for address in dead} <= set(link.poller.faults())
    assert ("converter" in link.poller.faults()[f"d{min(dead)}"]) == bool(code)
    converter.dead = set()
    assert good(link.cycles(40, cycle_seconds)[-1:], (min(dead), 0)) == 1


def test_a_short_outage_of_the_network_costs_no_more_than_its_time(tmp_path, link):
    converter, places = Converter(link, 0.0, 0), [(1, 0), (2, 0)]
    link.start(tmp_path, TCP, places)
    converter.dead = {1, 2}
    link.cycles(3)
    converter.dead = set()
    cycles = link.cycles(2)
    assert [good(cycles, place) for place in places] == [2, 2]


@contextlib.contextmanager
def polled(tmp_path, kind, serve, timeout_seconds):
    def answer(connection):
        if request := connection.recv(12):
            is_tcp = kind == "tcp"
            reply = telling_reply(request[6:] if is_tcp else request)
            connection.sendall(with_tcp_header(request[:2], reply) if is_tcp else with_crc(reply))
        return request

    with scripted_tcp(lambda connection: serve(connection, lambda: answer(connection))) as port:
        bus = f'kind = "{kind}"\nhost = "127.0.0.1"\ntimeout_seconds = {timeout_seconds}'
        text = site_text(bus=bus).replace('port = "port"', f"port = {port}")
        site = load_site(write_site(tmp_path, text))
        with contextlib.closing(connect(site.bus["rs485"])) as client:
            poller = Poller(site, "rs485", client, SystemClock())
            yield lambda: sorted(
                reply for reply in poller.poll(math.inf).values() if isinstance(reply, bytes)
            )


BOTH = [telling_value(1, 0), telling_value(2, 0)]


@pytest.mark.parametrize("kind", ["tcp", "rtu-over-tcp"])
@pytest.mark.parametrize("way", ["when idle", "after each reply", "on the next request"])
def test_a_device_that_closes_its_connections_loses_no_sample(tmp_path, kind, way):
    def serve(connection, answer):
        answer()
        if way == "when idle":
            connection.settimeout(0.02)
            while answer():
                pass
        elif way == "on the next request":  # as a firewall that has forgotten the connection
            connection.recv(1, socket.MSG_PEEK)

    with polled(tmp_path, kind, serve, 5) as cycle:
        for _ in range(4):
            assert cycle() == BOTH
            time.sleep(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["tcp", "rtu-over-tcp"])
def test_a_connection_that_goes_mute_is_made_anew(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("drivers.modbus.links._MUTE_SECONDS", 0.1)
    monkeypatch.setattr("drivers.modbus.poller._LONGEST_CONVERTER_SECONDS", 0.2)
    connections = []

    def serve(connection, answer):
        connections.append(connection)
        while connection.recv(12) if connection is connections[0] else answer():
            pass

    with polled(tmp_path, kind, serve, 0.2) as cycle:
        assert any(cycle() == BOTH for _ in range(20))
    assert len(connections) > 1
