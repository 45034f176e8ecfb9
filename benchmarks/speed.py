"""Speed, latency and memory on the paper's case, and what keeps pace on this machine.

    python benchmarks/speed.py [rivals] [stream] [length] [sweep] [--no-bart]

All four sections take about a quarter of an hour. It needs the `benchmark` extra, and prints Markdown tables.
"""

import argparse
import itertools
import json
import statistics
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from harness import HOST, Server, paced_scan, serve
from tables import head, row

from psstream import mrd
from psstream.lab import ScanPlan, Simulation, simulate
from psstream.service import send_scan

PAPERS_CASE = ScanPlan(breathing=3)
SWEEP = [
    ({}, {}),
    *(({"rows": size, "columns": size}, {}) for size in (192, 256)),
    *(({"coils": coils}, {}) for coils in (34, 64)),
    ({"rows": 256, "columns": 256, "coils": 64}, {}),
    *(({}, {"rank": rank}) for rank in (12, 32)),
    *(({}, {"history": history}) for history in (3, 12)),
    *(({"rows": rows}, {}) for rows in (154, 156, 151)),
]


@dataclass
class Unpaced:
    """Scan seconds for each second taken, and the median time between hops in the steady state."""

    speed: float
    hop_ms: float


def looped(scan: Simulation, readouts: list[mrd.Acquisition], turns: int) -> Iterator[mrd.Acquisition]:
    """Play a scan several times over as one, so that the client need not simulate while the server works."""
    n_noise = scan.plan.noise_readouts
    yield from readouts[:n_noise]
    for number, readout in enumerate(itertools.chain.from_iterable([readouts[n_noise:]] * turns)):
        header = replace(readout.header, acquisition_time_stamp=scan.time_stamp(number))
        yield mrd.Acquisition(header, readout.data)


def unpaced(server: Server, scan: Simulation, turns: int = 1, **settings: object) -> Unpaced:
    """Send as fast as the server reads. No hop may be merged, so every solve is done."""
    readouts, arrivals, sent = list(scan.messages()), [], deque(maxlen=1)

    def note(image: mrd.Image, moment: float) -> None:
        if image.meta["psstream_output"] == ["window"]:
            arrivals.append(moment)

    parameters, began = json.dumps({"parameters": {"catchup": False} | settings}), time.monotonic()
    messages = looped(scan, readouts, turns)
    callbacks = {"on_image": note, "on_sent": lambda _, moment: sent.append(moment)}
    send_scan(HOST, server.port, scan.header, messages, parameters=parameters, speed=0, **callbacks)
    assert len(arrivals) == turns * scan.n_frames
    hop, history = (round(seconds / scan.plan.frame_seconds) for seconds in (0.25, 6))
    # The last hops, which only drain the queues, have no readouts to take in and would flatter a short scan.
    busy = [moment for moment in arrivals[history::hop] if moment < sent[0]]
    hop_ms = 1000 * float(np.median(np.diff(busy)))
    return Unpaced(turns * scan.plan.duration / (arrivals[-1] - began), hop_ms)


def peak_mebibytes(server: Server) -> float:
    """Read the most memory that the server has held, from Linux."""
    words = Path(f"/proc/{server.process.pid}/status").read_text().split()
    return int(words[words.index("VmHWM:") + 1]) / 1024


def stream() -> None:
    """Measure the service over a real socket, in a process of its own."""
    scan = simulate(replace(PAPERS_CASE, seconds=20))
    readouts = list(scan.messages())
    head(
        "output",
        "unpaced speed",
        "window latency, median / 99%",
        "live latency, median / 99%",
        "hops merged",
        "peak memory",
    )
    for output in ("window", "window,live"):
        with serve([f"output={output}"]) as server:
            speed = statistics.median(unpaced(server, scan).speed for _ in range(3))
            scans = [paced_scan(server, scan.header, readouts) for _ in range(2)]
            merged = sum(ended["merged_hops"] for ended in server.wait_until(lambda _: True)["recent"])
            cells = [
                "{:.1f} / {:.1f} ms".format(
                    *np.percentile(np.concatenate([one[kind] for one in scans]), [50, 99])
                )
                if kind in output
                else ""
                for kind in ("window", "live")
            ]
            row(f"`{output}`", f"{speed:.2f} ×", *cells, merged, f"{peak_mebibytes(server):.0f} MiB")


def length() -> None:
    """Compare a scan with one ten times as long, each on a new server."""
    scan = simulate(replace(PAPERS_CASE, seconds=30))
    results: dict[int, list[tuple[float, float]]] = {1: [], 10: []}
    # Short scans before and after, so that the machine's drift falls on both alike.
    for turns in (1, 1, 1, 10, 1, 1, 1):
        with serve([]) as server:
            results[turns].append((unpaced(server, scan, turns).hop_ms, peak_mebibytes(server)))
    short, long = (np.median(results[turns], axis=0) for turns in (1, 10))
    head("scan", "time per hop", "peak memory")
    for turns, (hop_ms, mebibytes) in ((1, short), (10, long)):
        row(f"{turns * scan.plan.duration:.0f} s", f"{hop_ms:.1f} ms", f"{mebibytes:.0f} MiB")
    row("ratio", *(f"{ratio:.2f}" for ratio in long / short))
    print("\nTime per hop of each short scan:", ", ".join(f"{hop_ms:.0f}" for hop_ms, _ in results[1]))


def sweep() -> None:
    """Change one thing at a time from the paper's case."""
    head("change", "unpaced speed", "time per hop", "peak memory")
    for plan, settings in SWEEP:
        scan = simulate(replace(PAPERS_CASE, seconds=8, **plan))
        with serve([]) as server:
            result = unpaced(server, scan, turns=3, **settings)
            change = ", ".join(f"{name} {value}" for name, value in (plan | settings).items()) or "none"
            row(
                change,
                f"{result.speed:.2f} ×",
                f"{result.hop_ms:.0f} ms",
                f"{peak_mebibytes(server):.0f} MiB",
            )


def main() -> None:
    """Run the chosen sections."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--no-bart", action="store_true", help="leave out BART, which takes minutes")
    arguments = parser.parse_args()

    def rivals() -> None:
        from rivals import compare

        compare(simulate(PAPERS_CASE), with_bart=not arguments.no_bart)

    sections = {section.__name__: section for section in (rivals, stream, length, sweep)}
    if not set(arguments.sections) <= set(sections):
        parser.error(f"the sections are {', '.join(sections)}")
    for name in arguments.sections or sections:
        sections[name]()


if __name__ == "__main__":
    main()
