"""Image quality on real cines with simulated coils, phase, noise and timing.

Usage: python benchmarks/quality.py [SECTION ...] [--data FOLDER]. It prints Markdown tables of PSNR in dB,
whole image / moving region.
"""

import argparse
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tables

import psstream
from psstream.lab import ScanPlan, Simulation, moving_region, retained_contrast, score, simulate
from psstream.recon import Problem, get_method, prepare
from psstream.recon.methods import tikhonov

CROP = 220
LAMBDA_FACTORS = (0.25, 0.5, 1, 2, 4, 8, 16)
Cines = dict[str, np.ndarray]


def scores(images: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Score the whole image and the moving region."""
    result = score(images, truth)
    return np.array([result.psnr, result.moving_psnr])


def row(*cells: object, signed: bool = False) -> None:
    """Print a table row; arrays become `whole / moving`."""
    form = "{:+.2f}" if signed else "{:.2f}"
    tables.row(
        *(" / ".join(map(form.format, cell)) if isinstance(cell, np.ndarray) else cell for cell in cells)
    )


def through_chain(scan: Simulation, **settings: object) -> list[np.ndarray]:
    """Reconstruct as the server does; one array for each output."""
    arrays = (scan.kspace, scan.rows, scan.is_navigator, scan.n_rows)
    result = psstream.reconstruct(*arrays, settings, noise=scan.noise)
    return [result.frames(series) for series in result.series]


def problem_of(scan: Simulation, first: int = 0, stop: int | None = None) -> Problem:
    """Prepare a range of frames from scratch."""
    size = scan.plan.readouts_per_frame
    part = slice(first * size, stop and stop * size)
    return prepare(scan.kspace[part], scan.rows[part], scan.is_navigator[part], scan.n_rows, scan.noise)


def whole(cines: Cines, data: Path) -> None:
    """Score `psstream recon` on the sample scan and on each cine, without breathing."""
    tables.head("scan", "tikhonov", "adaptive")
    if (data / "sample-scan.h5").exists():
        truth = np.load(data / "sample-truth.npz")["truth"]
        variants = ({"method": "tikhonov", "lambda": 0.03}, {"method": "adaptive"})
        results = (psstream.reconstruct_file(data / "sample-scan.h5", settings) for settings in variants)
        row("sample scan", *(scores(result.frames(), truth) for result in results))
    for (name, cine), nkspc in itertools.product(cines.items(), (9, 6, 3)):
        scan = simulate(ScanPlan(nkspc=nkspc, crop=CROP), cine)
        movies = (through_chain(scan, method=method)[0] for method in ("tikhonov", "adaptive"))
        row(f"{name}, Nkspc {nkspc}", *(scores(movie, scan.truth) for movie in movies))


def converged_stream(scan: Simulation) -> np.ndarray:
    """Solve each hop's history from nothing: batch SVD, new compression and maps, CG to 1e-5."""
    plan = scan.plan
    hop, history = round(0.25 / plan.frame_seconds), round(6 / plan.frame_seconds)
    stops = [*range(3 * plan.rows // plan.lines_per_frame, plan.n_frames, hop), plan.n_frames]
    parts = []
    for start, stop in itertools.pairwise([0, *stops]):
        system = problem_of(scan, max(0, stop - history), stop).system()
        movie = tikhonov.refine(system, system.sampling.paper_lambda(), None, tolerance=1e-5)
        parts.append(movie.frames(slice(start - stop, None)))
    return np.concatenate(parts)


def stream(cines: Cines, data: Path) -> None:
    """Score 8 s of streaming with breathing against converged `tikhonov` on the same histories."""
    tables.head(
        "cine", "converged tikhonov", "tikhonov window", "adaptive window", "adaptive live", "adaptive final"
    )
    for name, cine in cines.items():
        scan = simulate(ScanPlan(seconds=8, breathing=3, crop=CROP, seed=1), cine)
        reference = converged_stream(scan)
        movies = through_chain(scan, method="tikhonov", output="window")
        movies += through_chain(scan, method="adaptive", output="window,live,final")
        # Live frames of the warm-up are made afterwards, which would flatter them.
        later = slice(3 * scan.plan.rows // scan.plan.lines_per_frame, None)
        base = scores(reference[later], scan.truth[later])
        gains = (scores(movie[later], scan.truth[later]) - base for movie in movies)
        row(name, " / ".join(f"{value:.2f}" for value in base), *gains, signed=True)


def best_tikhonov(problem: Problem, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Give each score at the λ that is best for it, which only the truth can tell."""
    method, best = get_method("tikhonov"), []
    for factor in LAMBDA_FACTORS:
        best.append(measure(method.run(problem, factor * method.default_regularisation(problem)).frames()))
        if len(best) > 1 and (best[-1] < best[-2]).all():
            break
    return np.max(best, axis=0)


def grid(cines: Cines, data: Path) -> None:
    """Score `adaptive` over `tikhonov` at its best λ, by noise level, Nkspc and breathing."""
    factors: dict[str, Iterable[Any]] = {
        "cine": cines,
        "noise": (0.005, 0.01, 0.02, 0.04),
        "Nkspc": (3, 6, 9),
        "breathing": (0, 3),
    }
    gains = {}
    for seed, case in enumerate(itertools.product(*factors.values()), start=100):
        name, noise, nkspc, breathing = case
        scan = simulate(
            ScanPlan(nkspc=nkspc, noise=noise, breathing=breathing, crop=CROP, seed=seed), cines[name]
        )
        problem = problem_of(scan)
        rival = best_tikhonov(problem, lambda movie, truth=scan.truth: scores(movie, truth))
        gains[case] = scores(get_method("adaptive").run(problem).frames(), scan.truth) - rival
    tables.head("cases", "mean gain", "least gain")
    groups = {f"all {len(gains)}": list(gains.values())}
    for place, (factor, levels) in enumerate(factors.items()):
        groups |= {
            f"{factor} {level}": [gains[case] for case in gains if case[place] == level] for level in levels
        }
    for label, values in groups.items():
        row(label, np.mean(values, axis=0), np.min(values, axis=0), signed=True)


def extremes(cines: Cines, data: Path) -> None:
    """Score `adaptive` over `tikhonov` in 6 s of window frames, at both ends of the range of noise."""
    tables.head("noise", "breathing", "mean gain", "least gain")
    for noise, breathing in itertools.product((0.005, 0.04), (0, 3)):
        gains = []
        for cine in cines.values():
            scan = simulate(ScanPlan(seconds=6, noise=noise, breathing=breathing, crop=CROP, seed=3), cine)
            paper, ours = (
                through_chain(scan, method=name, output="window")[0] for name in ("tikhonov", "adaptive")
            )
            gains.append(scores(ours, scan.truth) - scores(paper, scan.truth))
        row(noise, breathing, np.mean(gains, axis=0), np.min(gains, axis=0), signed=True)


def honesty(cines: Cines, data: Path) -> None:
    """Score what a learned prior might suppress: a premature beat, and a faint, small, moving feature."""
    tables.head("cine", "output", "premature beat, PSNR", "feature, PSNR", "feature, contrast kept")
    for name, cine in cines.items():
        common = {"seconds": 6, "breathing": 3, "crop": CROP, "seed": 2}
        beat = simulate(ScanPlan(premature_beat=4.0, **common), cine)
        spot = simulate(ScanPlan(feature=0.1, **common), cine)
        during = np.zeros(beat.truth.shape, bool)
        during[beat.premature_frames] = moving_region(beat.truth)
        results = []
        for method in ("tikhonov", "adaptive"):
            beats, spots = (
                through_chain(scan, method=method, output="window,final") for scan in (beat, spot)
            )
            results.append(
                [
                    (
                        score(with_beat, beat.truth, region=during).region_psnr,
                        score(with_spot, spot.truth, region=spot.feature_mask).region_psnr,
                        retained_contrast(with_spot, spot.truth, spot.feature),
                    )
                    for with_beat, with_spot in zip(beats, spots, strict=True)
                ]
            )
        for output, before, after in zip(("window", "final"), *results, strict=True):
            row(name, output, *(f"{old:.2f} → {new:.2f}" for old, new in zip(before, after, strict=True)))


def main() -> None:
    """Run the chosen sections."""
    sections = {section.__name__: section for section in (whole, stream, grid, extremes, honesty)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(sections)}")
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    arguments = parser.parse_args()
    cines = {path.stem: np.load(path) for path in sorted(arguments.data.glob("*.npy"))}
    if not cines or not set(arguments.sections) <= set(sections):
        parser.error(f"give --data a folder of cines (.npy), and sections from {', '.join(sections)}")
    for name in arguments.sections or sections:
        sections[name](cines, arguments.data)


if __name__ == "__main__":
    main()
