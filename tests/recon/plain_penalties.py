"""The comparison methods' shrinkage written plainly, with full SVDs of matrices and tensors written out."""

import itertools

import numpy as np


def shrink_singular_values(matrix, threshold):
    left, values, right = np.linalg.svd(matrix.astype(complex), full_matrices=False)
    return left * np.maximum(values - threshold, 0) @ right


def shrink_hankel(spectra, window, threshold):
    """From (column, frequency, row) to k-t space, to the tensor, through its shrunk HOSVD, and back."""
    signal = np.fft.ifft(
        np.fft.fft2(spectra.astype(complex), axes=(0, 2), norm="ortho"), axis=1, norm="ortho"
    )
    offsets = [(x, t, y) for x, y, t in itertools.product(*(range(window[axis]) for axis in (0, 2, 1)))]
    tensor = np.array([np.roll(signal, offset, (0, 1, 2)) for offset in offsets]) / len(offsets) ** 0.5
    core = tensor = tensor.reshape(-1, window[1], signal.size)
    factors = []
    for mode in range(3):
        unfolding = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
        vectors, values, _ = np.linalg.svd(unfolding, full_matrices=False)
        core = np.tensordot(core, vectors.conj(), (0, 0))
        factors.append(vectors * np.maximum(1 - threshold / values, 0))
    copies = np.einsum("abc,ia,jb,kc->ijk", core, *factors, optimize=True).reshape(-1, *signal.shape)
    pairs = zip(copies, offsets, strict=True)
    signal = (
        sum(np.roll(copy, np.negative(offset), (0, 1, 2)) for copy, offset in pairs) / len(offsets) ** 0.5
    )
    return np.fft.fft(np.fft.ifft2(signal, axes=(0, 2), norm="ortho"), axis=1, norm="ortho")
