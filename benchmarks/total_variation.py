"""BART's temporal total variation, at its best, on a scan without navigators."""

import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from bart import read_array, write_array, write_spokes
from scans import Recorded

from psstream.lab import score_heart
from psstream.recon import Problem, prepare
from psstream.recon.fourier import to_image, to_kspace
from psstream.recon.preparation.coil_images import coil_images

VIRTUAL_COILS = 8
FIRST_WEIGHT = 0.3
"""λ over the deviation of the noise, where the search starts."""
MOST_STEPS = 6
RHO_OVER_WEIGHT, INNER_ITERATIONS = 25, 3
ITERATIONS, MOST_ITERATIONS = 50, 800
CONVERGED_DB = 0.1


@dataclass
class Result:
    """Converged scores, and the shortest run that came within `CONVERGED_DB` of them."""

    scores: np.ndarray
    weight: float
    iterations: int
    seconds: float


def problem_of(recorded: Recorded, frames: slice = slice(None)) -> Problem:
    """Prepare some frames of a scan, with as many virtual coils as psstream would keep."""
    scan = recorded.scan
    chosen = np.flatnonzero(np.isin(scan.frames, np.arange(scan.n_frames)[frames]))
    readouts = [recorded.readouts[place - len(scan.frames)] for place in chosen]
    arrays = (
        np.stack([one.data for one in readouts]),
        scan.rows[chosen],
        scan.is_navigator[chosen],
        scan.n_rows,
    )
    path = None if scan.plan.trajectory == "cartesian" else np.stack([one.trajectory for one in readouts])
    return prepare(*arrays, scan.noise, VIRTUAL_COILS, frames=scan.frames[chosen], trajectory=path)


def best_result(recorded: Recorded) -> Result:
    """Find the weight with the best sum of both scores, then double the iterations until they stand still.

    BART is handed psstream's whitening, virtual coils and maps, and starts from shared views. None of that
    is charged to its time, and neither is the search, which only the truth makes possible.
    """
    problem = problem_of(recorded)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = write_for_pics(folder, problem)

        @cache
        def run(step: int, iterations: int) -> Result:
            weight = FIRST_WEIGHT * 2.0**step * problem.levels.noise
            command = (
                f"bart pics {options} -w 1 -W start -R T:1024:0:{weight} -u {RHO_OVER_WEIGHT * weight} "
                f"-C {INNER_ITERATIONS} -i {iterations} kspace maps out"
            )
            began = time.perf_counter()
            subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
            seconds = time.perf_counter() - began
            images = problem.encoding().shown(read_array(folder / "out", (-1, *problem.maps.shape[1:])))
            scores = score_heart(images, recorded.truth)
            return Result(np.array([scores.psnr, scores.moving_psnr]), weight, iterations, seconds)

        best = 0
        for direction in (1, -1):
            while run(best + direction, ITERATIONS).scores.sum() > run(best, ITERATIONS).scores.sum():
                best += direction
                if abs(best) > MOST_STEPS:
                    raise RuntimeError("BART's best weight is beyond the range that is searched")
        short, long = run(best, ITERATIONS // 2), run(best, ITERATIONS)
        while np.abs(long.scores - short.scores).max() > CONVERGED_DB:
            if long.iterations >= MOST_ITERATIONS:
                raise RuntimeError(f"BART has not converged in {long.iterations} iterations")
            short, long = long, run(best, 2 * long.iterations)
    return Result(long.scores, long.weight / problem.levels.noise, short.iterations, short.seconds)


def write_for_pics(folder: Path, problem: Problem) -> str:
    """Write a problem's k-space, maps and start, and give the options that go with them."""
    if (canvas := problem.canvas) is None:
        lines = to_kspace(problem.imaging.data, -1)
        _write_case(folder, problem.maps, lines, problem.imaging.rows, problem.frame_of)
        return ""
    if canvas.shape != canvas.matrix:
        raise ValueError("tissue reaches beyond the field of view, which BART is not set up for here")
    (n_frames, side, _), readouts = problem.shape, problem.readouts
    write_spokes(folder, [replace(one, data=one.data / canvas.amplitude) for one in readouts], side)
    reach, start = round(0.5 / problem.sampling.density), []
    for frame in range(n_frames):
        shared = readouts[max(0, frame - reach) : frame + reach + 1]
        images = coil_images(shared, canvas.compensation_of, canvas.shape, canvas.scale)
        start.append((problem.maps.conj() * images).sum(0))
    write_array(folder / "maps", problem.maps, (side, side, 1, len(problem.maps)))
    write_array(folder / "start", np.array(start), (side, side, *[1] * 8, n_frames))
    return "-t path"


def _write_case(
    folder: Path, maps: np.ndarray, lines: np.ndarray, rows: np.ndarray, frames: np.ndarray
) -> None:
    """Write maps, k-space from lines (readout, coil, sample), and shared views; time is BART's axis 10."""
    (n_coils, n_rows, n_columns), n_frames = maps.shape, frames[-1] + 1
    kspace, shared = np.zeros((2, n_frames, *maps.shape), np.complex64)
    kspace[frames, :, rows] = lines
    for row in np.unique(rows):
        times = frames[rows == row]
        shared[:, :, row] = kspace[times[np.abs(np.arange(n_frames)[:, None] - times).argmin(axis=1)], :, row]
    start, in_time = (maps.conj() * to_image(shared, (2, 3))).sum(axis=1), (*[1] * 6, n_frames)
    write_array(folder / "kspace", kspace, (n_columns, n_rows, 1, n_coils, *in_time))
    write_array(folder / "maps", maps, (n_columns, n_rows, 1, n_coils))
    write_array(folder / "start", start, (n_columns, n_rows, 1, 1, *in_time))
