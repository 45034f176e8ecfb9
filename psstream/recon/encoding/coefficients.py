"""Arithmetic on spatial coefficients, complex64 (component, row, column)."""

import numpy as np

from psstream.recon.kernel import sums
from psstream.recon.kernel.jit import as_single

NEIGHBOURHOOD = 1.15
"""The Gaussian's width in pixels over which a local power or mean is taken: about 16 pixels, so that a
power is known to a quarter, and still less than the myocardium is thick."""


def energy_of(array: np.ndarray) -> float:
    """Sum the squared magnitudes."""
    return float(np.vdot(array, array).real)


def by_parts(factors: np.ndarray | float, shape: tuple[int, ...]) -> np.ndarray:
    """Give factors for real and imaginary parts as one complex64 array. A real factor serves for both."""
    if isinstance(factors, np.ndarray) and np.iscomplexobj(factors) and factors.shape == shape:
        return as_single(factors)
    paired = np.empty(shape, np.complex64)
    if np.iscomplexobj(factors):
        paired[:] = factors
    else:
        paired.real = paired.imag = factors
    return paired


def quantile(values: np.ndarray, share: float) -> float:
    """Give the value with this share of the others below it, in a tenth of the time that NumPy's takes."""
    place = round(share * (values.size - 1))
    return float(np.partition(values, place, axis=None)[place])


def weighed(coefficients: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply real parts by real parts, and imaginary by imaginary."""
    return (coefficients.view(np.float32) * factors.view(np.float32)).view(np.complex64)


def combine(weights: np.ndarray, images: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
    """Form weighted sums, (sum, image), of complex images, (image, ...), in single precision.

    They are added to `onto`, contiguous complex64, if that is given.
    """
    # The first layer of taller images is read where it lies.
    flat = np.asarray(images, np.complex64).reshape(len(images), -1)
    if flat.strides[1] != flat.itemsize or not flat.flags.writeable:
        flat = as_single(flat)
    shape = (len(weights), *images.shape[1:])
    if np.iscomplexobj(weights):
        result = (weights.astype(np.complex64) @ flat).reshape(shape)
        return result if onto is None else np.add(onto, result, out=onto)
    result = np.empty(shape, np.complex64) if onto is None else onto
    if weights.shape[1:] != flat.shape[:1] or result.shape != shape or as_single(result) is not result:
        raise ValueError(f"weights of shape {weights.shape} do not fit images of shape {images.shape}")
    floats = result.reshape(len(weights), flat.shape[1]).view(np.float32)
    factors = np.array(weights, np.float32, order="C")
    sums.mix_images(floats, factors, flat[0], flat.strides[0] // 4, onto is not None)
    return result
