"""A control system polls the same line. Each register's value identifies it, so any mix-up shows."""

import pytest

from drivers.modbus.line_monitor import LineMonitor
from drivers.quality import Quality
from tests.support.modbus_peers import telling_reply, telling_value, with_crc

OURS = [(1, 10), (1, 20)]
THEIR_REQUEST = bytes([1, 4, 0, 100, 0, 2])


class SharedLine:
    """`when_busy`: what the device does with a request that comes while it works on another."""

    def __init__(
        self, link, when_busy="queue", audible=True, strict=False, every=0.93, request=THEIR_REQUEST
    ):
        self.link, self.when_busy, self.strict = link, when_busy, strict
        self.busy_until, self.latest = 0.0, None
        link.on_request = lambda request: self.ask(request[:6])

        def poll():
            link.deliver(with_crc(request) * audible)
            self.ask(request)
            link.at(link.now + every, poll)

        link.at(link.now + 0.5, poll)

    def ask(self, request):
        if self.link.now < self.busy_until and self.when_busy == "ignore":
            return
        start = max(self.link.now, self.busy_until) if self.when_busy == "queue" else self.link.now
        self.busy_until, self.latest = start + 0.1, object()
        self.link.at(self.busy_until, self.answer, request, self.latest)

    def answer(self, request, token):
        if self.when_busy == "restart" and token is not self.latest:
            return
        is_refused = request[3] == 200 or (self.strict and (request[5] != 2 or request[3] % 10))
        reply = request if request[1] == 6 else telling_reply(request)
        self.link.deliver(with_crc(bytes([request[0], request[1] | 0x80, 2]) if is_refused else reply))


def tally(cycles):
    """How many samples were right, and how many wrong."""
    is_correct = [
        reply == telling_value(*place)
        for c in cycles
        for place, reply in c.items()
        if isinstance(reply, bytes)
    ]
    return is_correct.count(True), is_correct.count(False)


@pytest.mark.parametrize("strict", [False, True], ids=["any registers", "only its own"])
@pytest.mark.parametrize("when_busy", ["queue", "ignore", "restart"])
@pytest.mark.parametrize("every", [0.93, 0.41])
def test_its_replies_are_never_taken_for_ours(tmp_path, link, every, when_busy, strict):
    SharedLine(link, when_busy, strict=strict, every=every)
    link.start(tmp_path, 'port = "p"', OURS)
    right, wrong = tally(link.cycles(80))
    assert wrong == 0
    assert right > (150 if when_busy != "restart" else 80)
    assert "second master (it reads input 100 of address 1)" in link.poller.second_master()


def test_they_would_be_without_listening(tmp_path, link, monkeypatch):
    monkeypatch.setattr(LineMonitor, "note", lambda *arguments: None)
    SharedLine(link)
    link.start(tmp_path, 'port = "p"', OURS)
    assert tally(link.cycles(80))[1] > 0


@pytest.mark.parametrize(
    "request_",
    [[1, 4, 0, 200, 0, 2], [1, 6, 0, 1, 0, 2], [7, 4, 0, 10, 0, 2]],
    ids=["refused", "write", "elsewhere"],
)
def test_other_kinds_of_its_traffic_cost_next_to_nothing(tmp_path, link, request_):
    SharedLine(link, request=bytes(request_))
    link.start(tmp_path, 'port = "p"', OURS)
    right, wrong = tally(link.cycles(80))
    assert (right >= 158, wrong) == (True, 0)
    assert link.poller.second_master()


@pytest.mark.parametrize("strict", [False, True])
def test_a_master_that_cannot_be_heard_shows_by_its_replies(tmp_path, link, strict):
    SharedLine(link, audible=False, strict=strict)
    link.start(tmp_path, 'kind = "rtu-over-tcp"\nhost = "converter"', OURS)
    cycles = link.cycles(100)[2:]
    assert tally(cycles) == (0 if strict else 196, 0)
    assert (Quality.SECOND_MASTER in cycles[-1].values()) == strict
    assert "address 1 sends replies that this gateway did not ask for" in link.poller.second_master()


def test_our_own_late_replies_are_no_second_master(tmp_path, link):
    delays = iter([0.02, 0.5, 0.02, 0.02, 0.02, 1.2, 0.02, 0.02] * 100)
    link.on_request = lambda ask: link.at(link.now + next(delays), link.deliver, with_crc(telling_reply(ask)))
    link.start(tmp_path, 'port = "p"', OURS)
    assert tally(link.cycles(100))[1] == 0
    assert link.poller.second_master() is None


def test_nor_is_a_reply_that_comes_twice(tmp_path, link):
    link.on_request = lambda ask: [
        link.at(link.now + s, link.deliver, with_crc(telling_reply(ask))) for s in (0.02, 0.5)
    ]
    link.start(tmp_path, 'port = "p"', OURS[:1])
    assert (tally(link.cycles(20)), link.poller.second_master()) == ((20, 0), None)


def test_it_is_forgotten_once_it_has_gone(tmp_path, link):
    SharedLine(link, every=1e9)
    link.start(tmp_path, 'port = "p"', OURS)
    link.cycles(3)
    assert link.poller.second_master()
    link.cycles(12, seconds=60)
    assert link.poller.second_master() is None
