"""Live frames do not wait behind a burst of others, for the client or for the disk."""

import re
import socket
import threading

import numpy as np
import pytest

from psstream import mrd
from psstream.pipeline import Output
from psstream.service import links, recorder
from tests.service.helpers import (
    OPENING,
    PATIENCE,
    Paint,
    Peer,
    readouts,
    texts,
    toy_service,
    values,
    wait_for,
)

BURST, N_LIVE = 300, 5


def bursting(emitted):
    class Burst(Paint):
        def process(self, item):
            for series, (kind, count) in enumerate([("window", BURST), ("live", N_LIVE)]):
                for index in range(count):
                    header = mrd.ImageHeader(image_index=index, image_series_index=series)
                    yield Output(mrd.Image(header, np.zeros((1, 1, 150, 150), np.uint16)), kind, item.arrived)
            emitted.set()

    return Burst


def test_live_frames_overtake_a_burst_and_each_series_stays_in_order():
    emitted = threading.Event()
    with toy_service(bursting(emitted)) as service, Peer(service.port) as peer:
        peer.send(*OPENING, *readouts(1))
        assert emitted.wait(PATIENCE)
        headers = [image.header for image in peer.take(BURST + N_LIVE)]
        peer.send(mrd.Close())
        assert peer.rest() == [mrd.Close()]
    for series, count in enumerate([BURST, N_LIVE]):
        assert [one.image_index for one in headers if one.image_series_index == series] == list(range(count))
    assert sum(header.image_series_index for header in headers[: BURST // 2]) == N_LIVE


def test_a_burst_does_not_wait_for_a_slow_disk(tmp_path, monkeypatch):
    emitted, disk = threading.Event(), threading.Event()
    append = mrd.ImageWriter.append

    def append_late(writer, image):
        disk.wait(2 * PATIENCE)
        append(writer, image)

    monkeypatch.setattr(recorder.ImageWriter, "append", append_late)
    with toy_service(bursting(emitted), record=tmp_path) as service, Peer(service.port) as peer:
        peer.send(*OPENING, *readouts(1), mrd.Close())
        in_time = emitted.wait(PATIENCE)
        disk.set()
        peer.rest()
    assert in_time
    (path,) = wait_for(lambda: list(tmp_path.glob("*.images.h5")))
    assert [len(images) for images in mrd.read_images(path).values()] == [BURST, N_LIVE]


def test_readouts_that_came_with_a_bad_message_are_not_lost():
    with toy_service() as service, Peer(service.port) as peer:
        peer.send(*OPENING, *readouts(3), b"\xff\xff")
        reply = peer.rest()
    assert values(reply) == [0, 1, 2]
    assert "unknown message id" in texts(reply)


def test_a_burst_is_spaced_out_only_while_live_frames_flow(monkeypatch):
    monkeypatch.setattr(links, "_SPACING_SECONDS", 3600)
    monkeypatch.setattr(links, "_FLOWING_SECONDS", 3600)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        link = links.SocketLink(ours, 1 << 20, PATIENCE, threading.Event())
        link.send(b"L", urgent=True)
        for _ in range(30):
            link.send(b"w")
        link.send(b"L", urgent=True)
        early = theirs.recv(100)
        assert re.fullmatch(b"Lw{8,10}L", early)
        monkeypatch.setattr(links, "_FLOWING_SECONDS", 0)
        link.send(b"L", urgent=True)
        link.finish_sending()
        assert (early + theirs.makefile("rb").read()).count(b"w") == 30


def test_the_first_live_frames_leave_together_and_later_ones_are_never_held(monkeypatch):
    monkeypatch.setattr(links, "_HOLD_SECONDS", 3600)
    ours, theirs = socket.socketpair()
    with ours, theirs:
        link = links.SocketLink(ours, 1 << 20, PATIENCE, threading.Event())
        for _ in range(5):
            link.hold()
            link.send(b"o", urgent=True)
        with pytest.raises(BlockingIOError):
            theirs.recv(100, socket.MSG_DONTWAIT)
        link.send(b"L", urgent=True)
        link.hold()
        link.send(b"M", urgent=True)
        assert theirs.recv(100) == b"oooooLM"
