"""Radial and spiral scans of a real cine with the realistic mix, against BART. Linux only.

It prints Markdown tables, and needs the `benchmark` extra and `bart`. Scores are PSNR in dB over the middle
of the image / over what moves there. Latency is as in speed.py. The body lies within the field of view.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from bart import read_array, write_spokes
from harness import play, serve
from scans import CROP, TUNING, Bench, Recorded, run_sections
from speed import memory_along, peak_mebibytes, spread
from tables import head, row
from total_variation import best_result, problem_of

from psstream.lab import ScanPlan, score_heart
from psstream.lab.plan import USUAL_PROTOCOLS

# rtnlinv starts from nothing, and is scored once it has settled.
SETTLING_FRAMES = 10
SIZES = (("radial", 96), ("radial", 128), ("radial", 192), ("spiral", 96), ("spiral", 128), ("spiral", 160))


def recorded_for(bench: Bench, cine: str, kind: str, side: int, **options: float) -> Recorded:
    """Simulate the usual protocol, with 16 coils."""
    side = 2 * round(bench.size * side / 2)
    chosen = USUAL_PROTOCOLS[kind] | {"coils": 16, "phase_field_of_view": 1} | options
    return bench.record(
        cine, ScanPlan.realistic(rows=side, columns=side, crop=CROP, trajectory=kind, **chosen)
    )


def scored(frames: np.ndarray, truth: np.ndarray) -> str:
    """Write both scores."""
    scores = score_heart(frames, truth)
    return f"{scores.psnr:.1f} / {scores.moving_psnr:.1f}"


def rtnlinv(recorded: Recorded, frames: slice) -> tuple[np.ndarray, float]:
    """Give its images of some frames, and its frames a second. It gets psstream's 8 virtual coils."""
    problem = problem_of(recorded, slice(frames.start - SETTLING_FRAMES, frames.stop))
    n_frames, side, _ = problem.shape
    with tempfile.TemporaryDirectory() as name:
        write_spokes(Path(name), problem.readouts, side)
        began = time.perf_counter()
        # It solves on a grid of twice the size, and crops.
        command = f"bart rtnlinv -S -x {2 * side}:{2 * side}:1 -t path kspace out"
        subprocess.run(command.split(), cwd=name, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        images = np.abs(read_array(Path(name, "out"), (n_frames, side, side)))
    return images[SETTLING_FRAMES:], n_frames / seconds


def stream(bench: Bench) -> None:
    """160 × 160 radial at scanner pace on two cores, against `bart rtnlinv` on the last frames."""
    head("cine", "from", "frames a second", "scores", "latency, ms", "hops merged", "peak memory")
    for cine in bench.cines:
        recorded = recorded_for(bench, cine, "radial", 160, seconds=bench.seconds)
        scan = recorded.scan
        last = slice(scan.n_frames - bench.arguments.frames, scan.n_frames)
        with serve() as server:
            played = play(server, scan, recorded.readouts, paced=True, keep=True, output="window,live")
            rest = played.status["merged_hops"], f"{peak_mebibytes(server):.0f} MiB"
        for kind, series in played.outputs.items():
            scores, delays = scored(series.frames(last), recorded.truth[last]), played.latencies_ms(kind)
            row(cine, kind, f"{scan.n_frames / played.seconds:.1f}", scores, spread(delays), *rest)
        images, rate = rtnlinv(recorded, last)
        row(cine, "rtnlinv", f"{rate:.2f}", scored(images, recorded.truth[last]), "", "", "")


def sizes(bench: Bench) -> None:
    """What keeps pace on two cores, and the memory half way through and at the end."""
    head("scan", "window latency, ms", "live latency, ms", "hops merged", "hops without CG", "peak memory")
    for kind, side in SIZES:
        recorded, peaks = recorded_for(bench, next(iter(bench.cines)), kind, side, seconds=bench.seconds), []
        with serve() as server:

            def note(frame: int, half: int = recorded.scan.n_frames // 2, peaks: list[float] = peaks) -> None:
                if frame == half:
                    peaks.append(peak_mebibytes(server))

            played = play(
                server, recorded.scan, recorded.readouts, paced=True, on_frame=note, output="window,live"
            )
            memory = f"{peaks[-1]:.0f}, {peak_mebibytes(server):.0f} MiB"
        delays = (spread(played.latencies_ms(output)) for output in ("window", "live"))
        spared = played.status["given_up"].get("iterations", 0)
        row(f"{kind} {recorded.scan.n_rows}", *delays, played.status["merged_hops"], spared, memory)


def memory(bench: Bench) -> None:
    """Memory along an unpaced 160 × 160 radial scan, which gives up nothing."""
    recorded = recorded_for(bench, next(iter(bench.cines)), "radial", 160, seconds=bench.seconds)
    memory_along(recorded, 60 * bench.arguments.minutes)


def final(bench: Bench) -> None:
    """96 × 96: `final` against BART's temporal total variation, converged and at its best weight."""
    head("cine", "scan", "psstream", "seconds", "BART", "weight", "iterations", "seconds", "times as long")
    for cine in bench.cines:
        for kind in ("radial", "spiral"):
            recorded = recorded_for(bench, cine, kind, 96, frames=bench.arguments.frames)
            with serve() as server:
                played = play(server, recorded.scan, recorded.readouts, keep=True, output="final")
            ours, rival = scored(played.outputs["final"].frames(), recorded.truth), best_result(recorded)
            theirs = "{:.1f} / {:.1f}".format(*rival.scores), f"{rival.weight:.2g}", rival.iterations
            row(
                cine,
                kind,
                ours,
                f"{played.seconds:.1f}",
                *theirs,
                f"{rival.seconds:.0f}",
                f"{rival.seconds / played.seconds:.0f}",
            )


if __name__ == "__main__":
    if len(cores := sorted(os.sched_getaffinity(0))) < 2:
        print("there is only one core; the figures are meant for two", file=sys.stderr)
    os.sched_setaffinity(0, cores[:2])
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=90, help="that BART is scored on (default: 90)")
    parser.add_argument("--minutes", type=float, default=2, help="of the memory section's scan (default: 2)")
    run_sections(
        parser, {section.__name__: section for section in (stream, sizes, memory, final)}, TUNING[:1]
    )
