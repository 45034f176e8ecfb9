"""Speed, latency and memory on a real cine with the realistic mix, through a real server. Linux only.

It prints Markdown tables, and needs the `benchmark` extra. Settings are the server's defaults. Unpaced speed
is seconds of scan for each second taken, with `catchup=false`. Latency is at scanner pace, from a frame's
navigator, or else its last readout, being acquired by the scan's clock to its image being received. It
counts live frames from 1.5 s on and window frames from 3.5 s on, and is given as median / 99% / worst.
"""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from harness import Server, pinned, play, serve
from scans import TUNING, Bench, Recorded, run_sections
from tables import head, row

from psstream import mrd
from psstream.lab import simulate

PAPERS_MATRIX, TURNS = (150, 150), 3
COLUMNS = (
    "unpaced speed",
    "window latency, ms",
    "live latency, ms",
    "first live image",
    "hops merged",
    "peak memory",
)
Readouts = Callable[[], Iterable[mrd.Acquisition]]


def peak_mebibytes(server: Server) -> float:
    """Read the most memory that the server has held."""
    words = Path(f"/proc/{server.process.pid}/status").read_text().split()
    return int(words[words.index("VmHWM:") + 1]) / 1024


def timed(
    python: str,
    n_cores: int,
    recorded: Recorded,
    readouts: Readouts,
    unpaced: bool = True,
    paced: bool = True,
) -> list[object]:
    """Give the `COLUMNS` of a new server on this many cores. The client takes a core that is left, if any."""
    scan, cores = recorded.scan, sorted(os.sched_getaffinity(0))
    cells: list[object] = [""] * 5
    with serve(python=python, cores=cores[:n_cores]) as server, pinned(cores[n_cores:]):
        if unpaced:
            played = play(server, scan, readouts())
            cells[0] = f"{len(played.due) * scan.plan.frame_seconds / played.seconds:.2f} ×"
        if paced:
            played = play(server, scan, readouts(), paced=True, output="window,live")
            cells[1:] = (
                *(spread(played.latencies_ms(kind)) for kind in ("window", "live")),
                f"{played.first_image_seconds('live'):.2f} s",
                played.status["merged_hops"],
            )
        return [*cells, f"{peak_mebibytes(server):.0f} MiB"]


def spread(delays: Sequence[float] | np.ndarray) -> str:
    """Write the median, the 99th percentile and the worst."""
    if not len(delays):
        return "no image came during the scan"
    return "{:.1f} / {:.1f} / {:.0f}".format(*np.percentile(delays, [50, 99, 100]))


def stream(bench: Bench) -> None:
    """The paper's case, at scanner pace, on two cores and on one."""
    head("cine", "version", "cores", *COLUMNS[1:])
    for cine in bench.cines:
        recorded = bench.record(cine, bench.plan(*PAPERS_MATRIX, seconds=bench.seconds))
        for n_cores in (2, 1):
            for version, python in bench.pythons.items():
                cells = timed(python, n_cores, recorded, recorded.readouts.copy, unpaced=False)
                row(cine, version, n_cores, *cells[1:])


def radial(bench: Bench) -> None:
    """160 × 160 with 16 coils, 13 spokes a frame at a TR of 2.5 ms, at scanner pace on two cores."""
    options = {"trajectory": "radial", "navigator_lines": 0, "lines_per_frame": 13, "phase_field_of_view": 1}
    head("cine", "version", *COLUMNS[1:])
    for cine in bench.cines:
        plan = bench.plan(160, 160, seconds=bench.seconds, repetition_time_ms=2.5, **options)
        recorded = bench.record(cine, plan)
        for version, python in bench.pythons.items():
            row(cine, version, *timed(python, 2, recorded, recorded.readouts.copy, unpaced=False)[1:])


def final(bench: Bench) -> None:
    """Peak memory with `window,final`, for two minutes of the paper's case, unpaced."""
    recorded = bench.record(next(iter(bench.cines)), bench.plan(*PAPERS_MATRIX, seconds=bench.seconds))
    head("version", "peak memory")
    for version, python in bench.pythons.items():
        with serve(python=python) as server:
            play(server, recorded.scan, recorded.to_and_fro(5 * bench.seconds), output="window,final")
            row(version, f"{peak_mebibytes(server):.0f} MiB")


def unpaced(bench: Bench) -> None:
    """The same as fast as it goes. The versions take turns, since a shared machine's speed drifts."""
    head("cine", "cores", *(f"{version}, each run" for version in bench.pythons), "ratio of medians")
    for cine in bench.cines:
        recorded = bench.record(cine, bench.plan(*PAPERS_MATRIX, seconds=bench.seconds))
        cores = sorted(os.sched_getaffinity(0))
        for n_cores in (2, 1):
            with ExitStack() as stack:
                servers = [
                    stack.enter_context(serve(python=python, cores=cores[:n_cores]))
                    for python in bench.pythons.values()
                ]
                stack.enter_context(pinned(cores[n_cores:]))
                seconds = [
                    [play(server, recorded.scan, recorded.readouts).seconds for server in servers]
                    for _ in range(TURNS)
                ]
            speeds = bench.seconds / np.transpose(seconds)
            runs = (", ".join(f"{speed:.2f}" for speed in version) for version in speeds)
            row(cine, n_cores, *runs, f"{np.median(speeds[-1]) / np.median(speeds[0]):.2f}")


def large(bench: Bench) -> None:
    """256 × 256 with 34 coils, on two cores; the second half of the scan is the first, backwards."""
    head("cine", "version", *COLUMNS)
    for cine in bench.cines:
        recorded = bench.record(cine, bench.plan(256, 256, coils=34, seconds=bench.seconds / 2))
        readouts = list(recorded.to_and_fro(bench.seconds))
        for version, python in bench.pythons.items():
            row(cine, version, *timed(python, 2, recorded, readouts.copy, paced=version == "new"))


def comb(bench: Bench) -> None:
    """No navigator: 192 × 144 with 30 coils, 12 lines and 36 ms a frame, on two cores."""
    options = {"coils": 30, "sampling": "comb", "lines_per_frame": 12, "repetition_time_ms": 3.0}
    head("cine", *COLUMNS)
    for cine in bench.cines:
        recorded = bench.record(cine, bench.plan(144, 192, seconds=bench.seconds, **options))
        row(cine, *timed(bench.pythons["new"], 2, recorded, recorded.readouts.copy))


def memory(bench: Bench) -> None:
    """Memory along one unpaced scan of the paper's case, which goes to and fro through a shorter one."""
    recorded = bench.record(next(iter(bench.cines)), bench.plan(*PAPERS_MATRIX, seconds=bench.seconds))
    memory_along(recorded, 60 * bench.arguments.minutes)


def memory_along(recorded: Recorded, seconds: float) -> None:
    """Print the peak memory at some points of an unpaced scan that goes to and fro through a recorded one."""
    marks = {recorded.between(0, share * seconds).stop - 1: share * seconds for share in (0.1, 0.2, 0.5, 1)}
    peaks = {}
    with serve() as server:

        def note(frame: int) -> None:
            if frame in marks:
                peaks[frame] = peak_mebibytes(server)

        arrivals = (
            play(server, recorded.scan, recorded.to_and_fro(seconds), on_frame=note)
            .outputs["window"]
            .arrivals
        )
    head("after", "peak memory", "over the first", "unpaced speed since the row above")
    for before, frame in zip([0, *marks], marks, strict=False):
        speed = (frame - before) * recorded.scan.plan.frame_seconds / (arrivals[frame] - arrivals[before])
        growth = peaks[frame] / peaks[min(marks)]
        row(f"{marks[frame]:g} s", f"{peaks[frame]:.0f} MiB", f"{growth:.2f}", f"{speed:.2f} ×")


def rivals(bench: Bench) -> None:
    """A 300-frame scan against SigPy with Φ and against BART, in this process."""
    from rivals import compare

    # The rivals have one set of maps, so nothing wraps.
    plan = bench.plan(*PAPERS_MATRIX, phase_field_of_view=1)
    compare(simulate(plan, next(iter(bench.cines.values()))), with_bart=not bench.arguments.no_bart)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=10, help="of the memory section's scan (default: 10)"
    )
    parser.add_argument("--no-bart", action="store_true", help="leave BART out of rivals; it takes a minute")
    every = (stream, radial, unpaced, large, comb, memory, final, rivals)
    sections = {section.__name__: section for section in every}
    run_sections(parser, sections, TUNING[:1])
