"""Gradient delays as psstream and `bart estdelay -R` measure them, on the first 64 spokes of simulated scans.

python benchmarks/delays.py [CINE.npy]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from bart import write_array
from tables import head, row

from psstream.lab import ScanPlan, simulate
from psstream.noncartesian.gradient_delays import measure_delays
from psstream.recon.threads import limit_blas

MATRIX, N_SPOKES = 96, 64
COMMAND = "bart estdelay -R -r 6 points data"
"""Its default region is too small for crossings of delays beyond half a sample."""
DELAYS = ((0.0, 0.0, 0.0), (0.9, -0.4, 0.0), (0.3, 0.5, 0.15), (-1.6, 1.2, -0.3))
SCANS = {
    "tiny golden, 16 coils": {},
    "golden, five times the noise": {"angle": 111.246, "noise": 0.05},
    "5 turns, bright arms": {"turns": 5, "bright_arms": 2.0},
    "tiny golden, 2 coils": {"coils": 2},
}


def by_bart(data: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Give xx, yy and xy in samples, for spokes whose k = 0 is at sample n // 2."""
    n_spokes, n_coils, n_samples = data.shape
    with tempfile.TemporaryDirectory() as name:
        points = np.pad(n_samples * positions, ((0, 0), (0, 0), (0, 1)))
        write_array(Path(name, "points"), points, (3, n_samples, n_spokes))
        write_array(Path(name, "data"), data.swapaxes(0, 1), (1, n_samples, n_spokes, n_coils))
        said = subprocess.check_output(COMMAND.split(), cwd=name, text=True, stderr=subprocess.DEVNULL)
    # BART's first figure is for its second axis.
    return np.array(said.split(":"), float)[[1, 0, 2]]


def main() -> None:
    """Print the largest error of any entry over the delays, in samples."""
    limit_blas()
    cine = np.load(sys.argv[1]) if sys.argv[1:] else None
    head("scan", "psstream", "BART")
    for name, changes in SCANS.items():
        errors = []
        for true in DELAYS:
            options = dict(zip(("delay_x", "delay_y", "delay_xy"), true, strict=True)) | changes
            plan = ScanPlan.realistic(
                rows=MATRIX,
                columns=MATRIX,
                trajectory="radial",
                navigator_lines=0,
                lines_per_frame=13,
                poses_per_frame=13,
                frames=5,
                **options,
            )
            scan = simulate(plan, cine)
            spokes = scan.kspace[:N_SPOKES], scan.trajectory[:N_SPOKES]
            ours = measure_delays(*spokes).matrix[[0, 1, 0], [0, 1, 1]]
            errors.append(np.abs(np.array([ours, by_bart(*spokes)]) - true).max(axis=1))
        row(name, *(f"{error:.3f}" for error in np.max(errors, axis=0)))


if __name__ == "__main__":
    main()
