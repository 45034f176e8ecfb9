"""The Fourier convention: unitary, with the origin at index n // 2 in both domains."""

import numpy as np
import scipy.fft

Axes = int | tuple[int, ...]


def to_kspace(images: np.ndarray, axes: Axes) -> np.ndarray:
    """Transform from image space along `axes`."""
    shifted = scipy.fft.ifftshift(images, axes)
    return scipy.fft.fftshift(scipy.fft.fftn(shifted, axes=axes, norm="ortho", overwrite_x=True), axes)


def to_image(kspace: np.ndarray, axes: Axes) -> np.ndarray:
    """Transform from k-space along `axes`."""
    shifted = scipy.fft.ifftshift(kspace, axes)
    return scipy.fft.fftshift(scipy.fft.ifftn(shifted, axes=axes, norm="ortho", overwrite_x=True), axes)


def resize(array: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Crop or pad with zeros along an axis, about the origin."""
    change = length // 2 - array.shape[axis] // 2
    if length <= array.shape[axis]:
        return np.moveaxis(np.moveaxis(array, axis, 0)[-change : length - change], 0, axis)
    widths = [(0, 0)] * array.ndim
    widths[axis] = (change, length - array.shape[axis] - change)
    return np.pad(array, widths)


def resample(images: np.ndarray, length: int, axis: int) -> np.ndarray:
    """Give the same field of view `length` pixels along an axis, at the same brightness."""
    if length == images.shape[axis]:
        return images
    gain = (length / images.shape[axis]) ** 0.5
    return to_image(resize(to_kspace(images, axis), length, axis), axis) * gain
