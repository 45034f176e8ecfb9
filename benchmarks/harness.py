"""A server in a process of its own, and timing a scan through it."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import psutil

from psstream import mrd
from psstream.cli.demo_report import by_output, find_faults
from psstream.service import send_scan

HOST = "127.0.0.1"
ALLOWED_GROWTH = 1.10
PATIENCE_SECONDS = 600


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
def serve(settings: list[str]) -> Iterator[Server]:
    """Start a server on free ports; it must exit cleanly on SIGTERM."""
    command = [
        sys.executable,
        "-m",
        "psstream",
        "serve",
        "--port",
        "0",
        "--http-port",
        "0",
        "--zmq-port",
        "0",
    ]
    command += ["--idle-timeout", "3", *(f"--set={setting}" for setting in settings)]
    with tempfile.TemporaryDirectory() as folder, open(os.path.join(folder, "log"), "w+") as log:
        process = subprocess.Popen(
            [*command, "--noise-dir", folder], stdout=subprocess.PIPE, stderr=log, text=True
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


def paced_scan(
    server: Server, header: mrd.ScanHeader, readouts: list[mrd.Acquisition]
) -> dict[str, np.ndarray]:
    """Play a scan at its own pace; give each output's milliseconds from navigator sent to image received."""
    sent: list[float] = []

    def note(readout: mrd.Acquisition | mrd.Waveform, moment: float) -> None:
        if readout.header.flags & mrd.Flag.NAVIGATION:
            sent.append(moment)

    outputs = by_output(send_scan(HOST, server.port, header, readouts, on_sent=note))
    if faults := find_faults(outputs, outputs, len(sent)):
        raise RuntimeError("; ".join(faults))
    return {kind: series.latencies_ms(sent) for kind, series in outputs.items()}
