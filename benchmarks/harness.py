"""A server in a process of its own, and playing a scan through it."""

import gc
import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import psutil

from psstream import mrd
from psstream.lab import Simulation
from psstream.service import send_scan

HOST = "127.0.0.1"
ALLOWED_GROWTH = 1.10
PATIENCE_SECONDS = 600
COUNTED_FROM = {"live": 1.5, "window": 3.5}


@dataclass(frozen=True)
class Usage:
    """What the server holds at one moment."""

    mebibytes: float
    threads: int
    descriptors: int

    def __str__(self) -> str:
        return f"{self.mebibytes:.0f} MiB, {self.threads} threads, {self.descriptors} descriptors"

    def grew_from(self, earlier: "Usage") -> bool:
        """Whether anything is higher than before, allowing a tenth in memory."""
        counts_grew = self.threads > earlier.threads or self.descriptors > earlier.descriptors
        return counts_grew or self.mebibytes > ALLOWED_GROWTH * earlier.mebibytes


@dataclass
class Server:
    """A `psstream serve` process."""

    process: psutil.Process
    port: int
    url: str

    def usage(self) -> Usage:
        """Measure now."""
        process = self.process
        return Usage(process.memory_info().rss / 2**20, process.num_threads(), process.num_fds())

    def wait_until(self, condition: Callable[[dict], bool]) -> dict:
        """Wait for a condition on /status."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        while time.monotonic() < deadline:
            with opener.open(f"{self.url}/status", timeout=PATIENCE_SECONDS) as response:
                status = json.load(response)
            if condition(status):
                return status
            time.sleep(0.05)
        raise TimeoutError(f"the server is stuck: {status['current']}")

    def usage_at_rest(self) -> Usage:
        """Measure once the last connection has been wound up."""
        self.wait_until(lambda status: not status["current"])
        time.sleep(2)
        return self.usage()


@contextmanager
def serve(
    *options: str, python: str = sys.executable, cores: Collection[int] | None = None
) -> Iterator[Server]:
    """Start the server that `python` has installed, on free ports; it must exit cleanly on SIGTERM."""
    ports = [f"--{name}=0" for name in ("port", "http-port", "zmq-port")]
    # From a folder of its own, or an earlier release would import the source tree that we stand in.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    with tempfile.TemporaryDirectory() as folder, open(os.path.join(folder, "log"), "w+") as log:
        with pinned(cores):
            process = subprocess.Popen(
                [python, "-m", "psstream", "serve", *ports, *options, "--noise-dir", folder],
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                cwd=folder,
                env=os.environ if python == sys.executable else environment,
            )
        try:
            assert process.stdout
            address, url = (process.stdout.readline().split()[1] for _ in range(2))
            server = Server(psutil.Process(process.pid), int(address.rpartition(":")[2]), url)
            server.wait_until(lambda status: status["ready"])
            yield server
        finally:
            process.terminate()
            process.communicate(timeout=PATIENCE_SECONDS)
            log.seek(0)
            text = log.read()
            if process.returncode or "Traceback" in text:
                raise RuntimeError(
                    f"the server exited with {process.returncode}; its log ends:\n{text[-4000:]}"
                )


@contextmanager
def pinned(cores: Collection[int] | None) -> Iterator[None]:
    """Keep this thread to some cores, and with it the threads and processes that it starts."""
    if not cores:
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


@dataclass
class Series:
    """What came of one output. `arrivals` are on `time.monotonic`."""

    arrivals: list[float] = field(default_factory=list)
    images: list[mrd.Image] = field(default_factory=list)

    def frames(self, part: slice = slice(None)) -> np.ndarray:
        """The pixels (frame, row, column)."""
        return np.stack([image.data[0, 0] for image in self.images[part]])


@dataclass
class Played:
    """A scan as its client saw it, and the server's last status of it.

    `due` is when each frame was acquired, by the scan's clock: its navigator, or if it has none, its last
    readout. `began` is when the first readout was.
    """

    outputs: dict[str, Series]
    due: np.ndarray
    began: float
    seconds: float
    texts: list[str]
    status: dict

    def latencies_ms(self, output: str) -> np.ndarray:
        """The delay of every frame from 1.5 s into the scan on, or for window frames from 3.5 s."""
        counted = self.due - self.began >= min(COUNTED_FROM[output], (self.due[-1] - self.began) / 2)
        return 1000 * (np.array(self.outputs[output].arrivals) - self.due)[counted]

    def first_image_seconds(self, output: str) -> float:
        """The time from the scan's start to its first image."""
        return self.outputs[output].arrivals[0] - self.began


def play(
    server: Server,
    scan: Simulation,
    readouts: Iterable[mrd.Acquisition],
    *,
    paced: bool = False,
    keep: bool = False,
    on_frame: Callable[[int], object] | None = None,
    **settings: object,
) -> Played:
    """Send a scan, and raise unless each frame came once and in order. `keep` keeps the images.

    Unless `paced`, it goes as fast as the server reads and with `catchup=false`, so that no work is skipped.
    """
    plan, sent = scan.plan, []
    outputs: dict[str, Series] = {}

    def receive(image: mrd.Image, moment: float) -> None:
        output, frame = image.meta["psstream_output"][0], int(image.meta["psstream_frame"][0])
        series = outputs.setdefault(output, Series())
        if frame != len(series.arrivals):
            raise RuntimeError(f"{output} frame {frame} came in the place of {len(series.arrivals)}")
        series.arrivals.append(moment)
        if keep:
            series.images.append(image)
        if on_frame:
            on_frame(frame)

    defaults = ({} if paced else {"catchup": False}) | ({"pixels": "float"} if keep else {})
    # This process holds a whole scan, and a pass of the collector over it would count as latency.
    gc.freeze()
    reply = send_scan(
        HOST,
        server.port,
        scan.header,
        readouts,
        parameters=json.dumps({"parameters": defaults | settings}),
        speed=float(paced),
        on_image=receive,
        on_sent=lambda _, moment: sent.append(moment),
    )
    gc.unfreeze()
    size = plan.readouts_per_frame
    acquired = np.array(sent[scan.n_readouts - scan.n_frames * size :])
    if paced:
        # A readout that a full socket held up was acquired on time all the same.
        clock = plan.repetition_time_ms / 1000 * np.arange(len(acquired))
        acquired = clock + np.median((acquired - clock)[: len(acquired) // 20 + 1])
    due = acquired.reshape(-1, size)[:, plan.n_navigators - 1]
    counts = {output: len(series.arrivals) for output, series in outputs.items()}
    if set(counts.values()) != {len(due)}:
        raise RuntimeError(f"of {len(due)} frames, these came: {counts}")
    seconds = max(series.arrivals[-1] for series in outputs.values()) - sent[0]
    status = server.wait_until(lambda status: not status["current"])["recent"][0]
    return Played(outputs, due, acquired[0], seconds, reply.texts, status)
