"""Lag, on a clock that the tests set."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from psstream import mrd
from psstream.pipeline import Output
from psstream.service import inlet, session
from psstream.service.lag import Lag
from tests.service.helpers import (
    OPENING,
    PATIENCE,
    Paint,
    Peer,
    last_scan,
    readouts,
    texts,
    toy_service,
    wait_for,
)

STEP, START = 0.01, 500.0
IMAGE = mrd.Image(mrd.ImageHeader(), np.zeros((1, 1, 2, 2), np.float32))


class Server:
    """Reads a readout when it is there and the last is done with."""

    def __init__(self, streams=False):
        self.now, self.waited, self.n_read, self.n_late = START, 0.0, 0, 0
        self.lag = Lag(lambda: self.now, streams, self.warn)

    def warn(self):
        self.n_late += 1

    def read(self, sent, work=0.0005):
        """Take readouts that were sent so long after the start, and give their arrivals since then."""
        arrivals = []
        for moment, seconds in np.broadcast(sent, work):
            wait = max(0, START + moment - self.now)
            self.now, self.waited = self.now + wait, self.waited + wait
            arrivals.append(self.lag.arrival(self.n_read * STEP, self.now, self.waited) - START)
            self.now, self.n_read = self.now + seconds, self.n_read + 1
            self.lag.passed_on()
        return np.array(arrivals)

    def make(self, prompted, kind="window", warming_up=False):
        self.lag.made(Output(IMAGE, kind, START, warming_up, prompted and START + prompted))


def paced(seconds):
    return np.arange(round(seconds / STEP)) * STEP


def test_time_in_the_socket_counts():
    server = Server()
    np.testing.assert_allclose(server.read(paced(20), work=2 * STEP), paced(20), atol=1e-9)
    assert server.lag.figures() == pytest.approx((20 + STEP, 20 + STEP))
    assert server.n_late == pytest.approx(1900, abs=2)
    server.lag.passed_on(is_silent=True)
    assert server.lag.figures() == pytest.approx((0, 20 + STEP))


def test_a_socket_that_runs_dry_between_bursts_of_reading_hides_nothing():
    server = Server()
    for _ in range(20):
        # The sender has plenty in hand, but its network carries only twice the scan's rate.
        now, due = server.now - START, server.n_read * STEP + paced(0.5)
        server.read(np.maximum(due, now + paced(0.5) / 2), work=[0] * 49 + [1])
    assert server.lag.figures()[0] == pytest.approx(server.now - START - 10, abs=0.02)
    assert server.lag.figures()[0] > 14


@pytest.mark.parametrize(
    "sent",
    [paced(10), paced(10) * 4, paced(10) * 1.02, paced(10) + 30 * (paced(10) > 4), paced(10) / 3],
    ids=["paced", "slowed", "a little slowed", "paused", "fast"],
)
def test_a_sender_that_is_waited_for_is_never_lag(sent):
    server = Server()
    np.testing.assert_allclose(server.read(sent), sent, atol=1e-9)
    assert server.lag.figures()[1] == pytest.approx(0.0005)


@pytest.mark.parametrize("speed", [1, 0.95, 0.5])
def test_lag_ends_when_the_server_has_caught_up(speed):
    server, sent = Server(), paced(10) / speed
    arrivals = server.read(sent, work=np.where(np.arange(1000) == 100, 3, 0.0005))
    np.testing.assert_allclose(arrivals[600:], sent[600:], atol=1e-9)
    assert server.lag.figures() == pytest.approx((0.0005, 3))


def test_an_unpaced_replay_is_no_lag_even_where_the_server_is_slow():
    server = Server()
    arrivals = server.read(np.zeros(1000), work=[0.0005] * 200 + [3 * STEP] * 800)
    assert (server.lag.figures()[0], server.n_late) == (0, 0)
    assert arrivals[-1] == pytest.approx(server.now - START - 3 * STEP)


@pytest.mark.parametrize(
    "sent", [np.maximum(0, paced(12) - 3), np.where((paced(12) > 3) & (paced(12) < 6), 6, paced(12))]
)
def test_a_scanner_that_once_sent_in_a_rush_can_still_be_fallen_behind(sent):
    server = Server()
    server.read(sent, work=[0.0005] * 900 + [2 * STEP] * 300)
    assert server.lag.figures()[0] == pytest.approx(3, abs=0.02)


def test_the_rush_after_a_pause_may_take_its_own_time():
    server = Server(streams=True)
    server.read(np.where(paced(8) > 3, np.maximum(6, paced(8)), paced(8)))
    server.make(6)
    assert (server.lag.figures()[0], server.n_late) == (0, 0)


def test_a_sender_that_stalls_over_its_backlog_does_not_wipe_out_the_lag():
    server = Server()
    server.read(paced(10), work=2 * STEP)
    server.read([20.3], work=0)
    assert server.lag.figures()[0] == pytest.approx(10.3)


def test_a_reader_that_is_held_up_shows_it_meanwhile():
    server = Server()
    server.lag.arrival(0, server.now, 0)
    server.now += 7
    assert server.lag.figures()[0] == 7


def test_a_warm_up_is_shown_and_excused_but_not_what_follows():
    server = Server(streams=True)
    server.read(paced(2), work=[0] * 199 + [3 + STEP])
    server.make(1.5, warming_up=True)
    server.now += 0.4
    server.make(1.7)
    assert (*server.lag.figures(), server.n_late) == pytest.approx((3.7, 0.4, 0))
    server.now += 0.7
    server.make(1.9)
    assert (*server.lag.figures(), server.n_late) == pytest.approx((4.2, 4.2, 1))


def test_no_warm_up_excuses_many_seconds():
    server = Server(streams=True)
    server.read(paced(2), work=[0] * 199 + [8])
    assert (server.lag.figures()[1], server.n_late) == (pytest.approx(8), 1)


def test_images_that_wait_by_design_are_not_late():
    server = Server(streams=True)
    server.read(paced(5))
    server.make(4.99)
    server.now += 60
    server.make(None)
    server.make(4.99, "final")
    assert (server.lag.figures()[1], server.n_late) == (pytest.approx(0.0005), 0)


def test_a_late_scan_tells_its_client_the_status_and_the_metrics(monkeypatch):
    clock, release = SimpleNamespace(now=START, monotonic=lambda: clock.now), threading.Event()
    monkeypatch.setattr(session, "time", clock)
    monkeypatch.setattr(inlet, "time", clock)

    class Busy(Paint):
        def process(self, item):
            release.wait(PATIENCE)
            return super().process(item)

    with toy_service(Busy) as service, Peer(service.port) as peer:
        peer.send(*OPENING, *readouts(3))
        wait_for(lambda: sum(scan.backlog for scan in service.monitor.status().current) == 2)
        clock.now += 5
        release.set()
        peer.send(mrd.Close())
        told, scan = texts(peer.rest()), last_scan(service)
    assert told == f"WARNING  {scan.warnings[0]}\n"
    assert "over 1 s behind the scanner" in told
    assert (scan.lag_s, scan.worst_lag_s) == pytest.approx((0, 5 - 2 * 0.005))
    assert b"psstream_late_scans_total 1.0" in service.monitor.metrics.exposition()
