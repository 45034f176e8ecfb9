"""The coils' smooth shading, read off a time-averaged image."""

import numpy as np

from psstream.recon.kernel.blur import blur

# Too stiff to follow the heart's own contrast, and supple enough for a row of loops.
_DEGREES = (4, 3)
_ROUNDS = 8
# Lung and air are dark in themselves: a pixel this far below the fit, as a logarithm, hardly counts.
_DARKER = 0.7
_ABOVE_NOISE = 3.0
_LEAST_FACTOR, _MOST_FACTOR = 0.05, 3.0
_SAMPLES_A_SIDE = 64


def correction_factors(brightness: np.ndarray, noise: float) -> np.ndarray:
    """Give float32 factors, (row, column), that make tissue everywhere about as bright as in the middle.

    Without a body coil, shading cannot be told from anatomy but by its smoothness. So this fits a
    polynomial to the logarithm of the tissue's brightness.
    """
    axes = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree)
        for size, degree in zip(brightness.shape, _DEGREES, strict=True)
    )
    terms = np.einsum("ya,xb->yxab", *axes).reshape(*brightness.shape, -1)
    some = np.s_[:: -(-len(brightness) // _SAMPLES_A_SIDE), :: -(-brightness.shape[1] // _SAMPLES_A_SIDE)]
    sampled, design = blur(brightness, 1.0)[some].ravel(), terms[some].reshape(-1, terms.shape[-1])
    logarithm = np.log(np.maximum(sampled, 1e-6))
    weights = tissue = (sampled > max(_ABOVE_NOISE * noise, 0.02)) + 1e-3
    for _ in range(_ROUNDS):
        fit = np.linalg.lstsq(design * weights[:, None], logarithm * weights)[0]
        weights = tissue / (1 + np.maximum((design @ fit - logarithm) / _DARKER, 0) ** 2)
    field = terms @ fit
    middle = field[len(field) // 2, field.shape[1] // 2]
    return np.exp(np.clip(middle - field, np.log(_LEAST_FACTOR), np.log(_MOST_FACTOR))).astype(np.float32)
