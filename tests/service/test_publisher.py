import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import zmq

from psstream.service import publisher as publisher_module
from psstream.service.monitor import Monitor
from psstream.service.publisher import Publisher
from tests.service.web.helpers import PlayedScan, flat


@pytest.fixture
def publishing(monkeypatch):
    monkeypatch.setattr(publisher_module, "QUEUE_IMAGES", 16)
    monitor = Monitor(1)
    publisher = Publisher(monitor, "localhost", 0)
    publisher.start()
    yield PlayedScan(monitor, "7f"), publisher.port
    publisher.stop()


@pytest.fixture
def subscriber(publishing):
    """A subscriber to live frames whose subscription has reached the publisher."""
    scan, port = publishing
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        socket.rcvhwm, socket.rcvtimeo, socket.linger = 4, 30_000, 0
        socket.connect(f"tcp://127.0.0.1:{port}")
        socket.subscribe(b"live")
        while not socket.poll(10):
            scan.send(flat(0), "live")
        yield socket


def test_a_message_is_the_topic_and_the_whole_mrd_image(publishing, subscriber):
    scan, _ = publishing
    scan.send(flat(1), "window")
    encoded = scan.send(flat(2), "live")
    while (parts := subscriber.recv_multipart())[-1] != encoded:
        assert parts[0].startswith(b"live")
    assert parts == [b"live/7f/1", encoded]
    assert encoded[:2] == (1022).to_bytes(2, "little")


def test_a_stalled_subscriber_loses_images_and_holds_nobody_up(publishing, subscriber):
    scan, _ = publishing
    for _ in range(200):
        scan.send(flat(1, (512, 512)), "live")
    n_received = 0
    while subscriber.poll(200):
        n_received += len(subscriber.recv_multipart()[-1]) > 512 * 512
    assert n_received < 150


def test_the_subscriber_in_the_docs_prints_frames(publishing, tmp_path):
    scan, port = publishing
    page = (Path(__file__).parents[2] / "docs/monitoring.md").read_text(encoding="utf-8")
    (program,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len([line for line in program.splitlines() if line]) <= 10
    printed = tmp_path / "printed"
    with printed.open("w") as output:
        process = subprocess.Popen([sys.executable, "-uc", program.replace("9003", str(port))], stdout=output)
    try:
        while "\n" not in printed.read_text() and process.poll() is None:
            scan.send(flat(1234))
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    assert re.match(r"window/7f/1 \d+ \(6, 8\) 1234\n", printed.read_text())


def test_a_taken_port_names_the_option(publishing):
    with pytest.raises(OSError, match="--zmq-port"):
        Publisher(Monitor(1), "127.0.0.1", publishing[1])


def test_exposure_is_warned_of(monkeypatch, caplog):
    bind = zmq.Socket.bind
    monkeypatch.setattr(zmq.Socket, "bind", lambda socket, _: bind(socket, "tcp://127.0.0.1:0"))
    Publisher(Monitor(1), "127.0.0.1", 0).stop()
    assert not caplog.text
    Publisher(Monitor(1), "0.0.0.0", 0).stop()
    assert "has no token" in caplog.text
