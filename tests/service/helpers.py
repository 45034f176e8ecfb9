"""A toy chain, a service around it, and a bare socket client, for testing sessions apart from the maths."""

import socket
import threading
import time
from contextlib import contextmanager

import numpy as np

from psstream import mrd
from psstream.pipeline import Chain, Chains, Gadget, Link, Notice, Output, Received, Setting
from psstream.service import Service, ServiceOptions

SPACE = mrd.Space((8, 6, 1), (80.0, 60.0, 8.0))
HEADER = mrd.ScanHeader((mrd.Encoding(SPACE, SPACE),), measurement_id="../patient42", repetition_time_ms=4.0)
HEADER_MESSAGE = mrd.HeaderText(mrd.header_xml(HEADER))
OPENING = (mrd.ConfigName("psstream"), HEADER_MESSAGE)
PATIENCE = 30


class Paint(Gadget):
    """Makes an image of each readout, filled with its first sample times `gain`."""

    accepts = (Received,)
    settings = (
        Setting("gain", float, 1.0, "multiplies the pixels", minimum=0),
        Setting("side", int, 2, "rows and columns"),
        Setting("hold", bool, False, "keep the images until the end"),
        Setting("fail", int, -1, "raise at this readout"),
        Setting("chatty", bool, False, "send a warning"),
    )

    def __init__(self, scan):
        super().__init__(scan)
        self.held = []

    def process(self, item):
        settings, number = self.scan.settings, item.acquisition.header.scan_counter
        if number == settings["fail"]:
            raise ValueError("as asked")
        if settings["chatty"]:
            yield Notice("warning", "mind the gap")
        value = item.acquisition.data[0, 0].real * settings["gain"]
        pixels = np.full((1, 1, settings["side"], settings["side"]), value, np.float32)
        self.held.append(
            Output(mrd.Image(mrd.ImageHeader(image_index=number), pixels), "window", item.arrived)
        )
        if not settings["hold"]:
            yield self.held.pop()

    def finish(self):
        return self.held


def toy_chains(gadget=Paint):
    links = (Link("paint", gadget),)
    default = Chain("psstream", links)
    return Chains({"double": Chain("double", links, {"gain": 2})}, default)


@contextmanager
def toy_service(gadget=Paint, wait=True, **options):
    options = ServiceOptions(port=0, http_port=0, zmq_port=0, **options)
    with Service(options, lambda: (toy_chains(gadget), options.settings)) as service:
        if wait:
            service.wait_ready()
        yield service


def readouts(count, start=0, flags=0, samples=8):
    """Readouts 5 ms apart whose samples all hold their own number."""
    return [
        mrd.Acquisition(
            mrd.AcquisitionHeader(flags=flags, scan_counter=number, acquisition_time_stamp=1000 + 2 * number),
            np.full((2, samples), number, np.complex64),
        )
        for number in range(start, start + count)
    ]


def as_bytes(*messages):
    return b"".join(message if isinstance(message, bytes) else mrd.encode(message) for message in messages)


def values(messages):
    return [float(message.data.flat[0].real) for message in messages if isinstance(message, mrd.Image)]


def texts(messages):
    return "".join(message.text for message in messages if isinstance(message, mrd.Text))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return result


def last_scan(service, count=1):
    wait_for(lambda: service.monitor.status().scans_ended >= count)
    return service.monitor.status().recent[0]


def scan_threads():
    names = ("psstream-session", "psstream-send", "psstream-save", "chain-")
    return [thread for thread in threading.enumerate() if thread.name.startswith(names)]


class Peer:
    """A client that sends whatever it is told to."""

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._incoming = self._receive()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, *messages):
        self.socket.sendall(as_bytes(*messages))

    def take(self, count):
        return [next(self._incoming) for _ in range(count)]

    def rest(self):
        """Everything up to the end of the connection."""
        return list(self._incoming)

    def _receive(self):
        decoder = mrd.Decoder()
        while data := self.socket.recv(1 << 18):
            yield from decoder.feed(data)
        assert decoder.n_pending_bytes == 0


def converse(port, *messages):
    with Peer(port) as peer:
        peer.send(*messages)
        return peer.rest()
