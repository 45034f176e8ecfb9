"""Noise whitening and geometric coil compression."""

from dataclasses import replace

import numpy as np

from psstream.recon.frames import Frame
from psstream.recon.kernel.jit import as_single
from psstream.recon.kernel.mix_coils import mix_coils
from psstream.recon.threads import in_parallel, spans

# A channel with under this share of the median channel's noise power is taken for dead.
_DEAD = 1e-6
_NEIGHBOURS = 2


def noise_covariance(noise: np.ndarray) -> np.ndarray:
    """Estimate the (coil, coil) covariance from zero-mean samples, (coil, sample)."""
    noise = noise.astype(np.complex128)
    return noise @ noise.conj().T / noise.shape[1]


def dead_channels(covariance: np.ndarray) -> np.ndarray:
    """Mark the channels that pick up no noise, and so no signal either."""
    power = covariance.diagonal().real
    return power <= _DEAD * np.median(power)


def whitener(covariance: np.ndarray, n_samples: float = np.inf) -> np.ndarray:
    """Find the (coil, coil) matrix that leaves independent noise of variance 1.

    Dead channels, and combinations of channels that cancel, become zero instead of being amplified.
    Differences between channels that `n_samples` could show by chance are shrunk away (James-Stein),
    since whitening by them would only shade the image.
    """
    alive = np.flatnonzero(~dead_channels(covariance))
    power = covariance.diagonal().real[alive]
    correlation = covariance[np.ix_(alive, alive)] / np.sqrt(np.outer(power, power))
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _DEAD * values[-1]
    values = 1 + _shrunk(values - 1, len(alive) * (len(alive) - 1) / n_samples)
    logarithms = np.log(power)
    logarithms = logarithms.mean() + _shrunk(logarithms - logarithms.mean(), (len(alive) - 1) / n_samples)
    matrix = np.zeros(covariance.shape, complex)
    decorrelate = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].conj().T
    matrix[np.ix_(alive, alive)] = decorrelate * np.exp(-logarithms / 2)
    return matrix


def _shrunk(departures: np.ndarray, energy_by_chance: float) -> np.ndarray:
    energy = float(np.sum(departures**2))
    return departures * max(0.0, 1 - energy_by_chance / energy) if energy else departures


def pool_columns(products: np.ndarray) -> np.ndarray:
    """Sum (column, ...) over each column's neighbourhood, across which the coils hardly change."""
    starts = np.arange(len(products)) - _NEIGHBOURS
    return np.stack([products[max(start, 0) : start + 2 * _NEIGHBOURS + 1].sum(0) for start in starts])


def compression_matrices(readouts: np.ndarray, n_virtual: int) -> np.ndarray:
    """Find aligned geometric coil compression (Zhang et al., 2013).

    Parameters
    ----------
    readouts
        (readout, coil, column), in image space along the readout.

    Returns
    -------
    (virtual coil, coil, column). Each column's has orthonormal rows, as close as can be to its neighbour's.
    """
    _, n_coils, n_columns = readouts.shape
    if n_virtual >= n_coils:
        return np.repeat(np.eye(n_coils, dtype=np.complex64)[..., None], n_columns, axis=2)
    by_column = np.ascontiguousarray(readouts.transpose(2, 1, 0))
    pooled = pool_columns(by_column @ by_column.conj().swapaxes(1, 2))
    vectors = in_parallel(lambda columns: np.linalg.eigh(pooled[columns])[1], spans(n_columns, 40))
    strongest = np.concatenate(vectors)[:, :, : -n_virtual - 1 : -1]
    matrices = strongest.conj().swapaxes(1, 2).copy()
    left, _, right = np.linalg.svd(matrices[:-1] @ strongest[1:])
    rotation = np.eye(n_virtual)
    for column, step in enumerate(left @ right, start=1):
        rotation = rotation @ step
        matrices[column] = rotation @ matrices[column]
    return as_single(matrices.transpose(1, 2, 0))


def remixed(frame: Frame, matrices: np.ndarray) -> Frame:
    """Apply `compress` to all readouts of a frame."""
    parts = (frame.navigator, frame.imaging, frame.reference)
    return Frame(*(replace(lines, data=compress(lines.data, matrices)) for lines in parts))


def compress(readouts: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Turn (readout, coil, column) into (readout, virtual coil, column). One matrix may serve all columns."""
    if matrices.shape[1:] == (readouts.shape[1], 1):
        return matrices[..., 0] @ readouts
    if readouts.shape[1:] != matrices.shape[1:]:
        raise ValueError(f"readouts of shape {readouts.shape} do not fit matrices of shape {matrices.shape}")
    return mix_coils(as_single(readouts), as_single(matrices))
