"""The model order: the expected error of a rank-L model against L, at seven noise levels."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from psstream.lab.studies.report import Findings, Plate, Row
from psstream.lab.studies.study import Case, Heart, Setup, Study

NOISE_LEVELS = (0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
"""Noise variances, as multiples of the cine's own."""
_LARGEST_ORDER = 100
_EMPTY_SHARE = 0.05


def model_order_study(
    setup: Setup, hearts: Sequence[Heart], nkspc: float = 6, measure_noise: bool = False
) -> Study:
    """With `measure_noise`, σ₀ comes from each cine's empty region and not from the plan."""
    if not measure_noise and not setup.plan.noise:
        raise ValueError("without noise there is no best model order: give --noise or --measure-noise")
    cases = [Case(_measure, setup, heart, nkspc, {"measure_noise": measure_noise}) for heart in hearts]
    return Study("order", setup, cases, _present)


def expected_errors(series: np.ndarray, variances: Sequence[float]) -> np.ndarray:
    """E_pix (noise level, L - 1) for a series (frame, row, column), relative to the series' own size.

    For X of N pixels by T frames, and V its first L right singular vectors, E_pix² is
    ‖X·Vᴴ·V − X‖² / N + L·σ². It is returned over ‖X‖² / N, and as its root.
    """
    matrix = series.reshape(len(series), -1).astype(np.result_type(series, np.float64))
    energies = np.maximum(np.linalg.eigvalsh(matrix @ matrix.conj().T), 0) / matrix.shape[1]
    left_out = np.append(np.cumsum(energies)[-2::-1], 0)[:_LARGEST_ORDER]
    orders = np.arange(1, len(left_out) + 1)
    return np.sqrt((left_out + np.outer(variances, orders)) / energies.sum())


def background_variance(phases: np.ndarray) -> float:
    """The complex noise variance, from how a cine's darkest pixels vary. Masked-out pixels do not count."""
    brightness = np.abs(phases).mean(axis=0)
    measured = brightness > 1e-3 * brightness.max()
    empty = measured & (brightness <= np.quantile(brightness[measured], _EMPTY_SHARE))
    variance = float(phases[:, empty].var(axis=0, ddof=1).mean()) if len(phases) > 1 else 0.0
    if variance < 1e-12:
        raise ValueError("the cine's empty region holds no noise to measure; give --noise instead")
    # The magnitude of complex noise is Rayleigh distributed, and varies less than the noise does.
    return variance if np.iscomplexobj(phases) else variance / (1 - np.pi / 4)


def _measure(case: Case, measure_noise: bool) -> Row:
    scan = case.scan
    variance = background_variance(case.heart.cine.phases) if measure_noise else scan.plan.noise**2
    series = np.stack([scan.subject.image(frame) for frame in range(scan.n_frames)])
    return {"sigma": variance**0.5, "errors": expected_errors(series, variance * np.array(NOISE_LEVELS))}


def _present(rows: list[Row]) -> Findings:
    curves = np.mean([row["errors"] for row in rows], axis=0)
    excess = curves / curves.min(axis=1, keepdims=True) - 1
    best, chosen = curves.argmin(axis=1), int(excess.max(axis=0).argmin())
    figure = Figure((8, 5), layout="constrained")
    axes = figure.subplots()
    for index, (level, curve) in enumerate(zip(NOISE_LEVELS, curves, strict=True)):
        colour = colormaps["viridis"](0.9 * index / (len(NOISE_LEVELS) - 1))
        axes.plot(np.arange(1, len(curve) + 1), curve, color=colour, label=f"{level:g} σ₀²")
        axes.plot(best[index] + 1, curve[best[index]], "o", color=colour)
    axes.axvline(chosen + 1, color="firebrick", linestyle="--", label=f"L = {chosen + 1}")
    axes.set(xlabel="model order L", ylabel="relative error $E_{pix}$", xlim=(0, None), ylim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return Findings(
        title="Model order",
        explanation=(
            "A rank-L model leaves out some of the motion, and takes in the noise of L components: "
            "E_pix² = ‖X·Vᴴ·V − X‖² / N + L·σ², for N pixels, shown relative to the series' own size. "
            "A cine with no breathing added has no more components than cardiac phases. The formula assumes "
            "full sampling and an ideal basis; `psstream study rank` reconstructs at each L instead."
        ),
        records=[
            {"cine": row["cine"], "sigma": row["sigma"], "noise_level": level, "order": order, "error": error}
            for row in rows
            for level, curve in zip(NOISE_LEVELS, row["errors"], strict=True)
            for order, error in enumerate(curve, start=1)
        ],
        table=[
            {
                "noise variance": f"{level:g} σ₀²",
                "best L": str(best[index] + 1),
                "its E_pix": f"{curves[index].min():.4f}",
                f"E_pix at L = {chosen + 1}": f"{curves[index, chosen]:.4f}",
            }
            for index, level in enumerate(NOISE_LEVELS)
        ],
        plates=[Plate("model-order", figure, "The mean over the cines. Dots mark each curve's minimum.")],
        conclusions=[
            f"Recommended: L = {chosen + 1}, whose error is within {excess[:, chosen].max():.0%} of the best "
            f"at every noise level. σ₀ is {np.mean([row['sigma'] for row in rows]):.2%} of the image peak."
        ],
    )
