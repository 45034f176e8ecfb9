"""Coil compression of a few readouts, for which one small BLAS call a column would be mostly overhead."""

import numpy as np

from psstream.recon.kernel.jit import entry


@entry
def mix_coils(readouts: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Apply (virtual coil, coil, column) to (readout, coil, column)."""
    n_virtual, n_coils, n_columns = matrices.shape
    result = np.zeros((len(readouts), n_virtual, n_columns), np.complex64)
    for readout in range(len(readouts)):
        for virtual in range(n_virtual):
            total = result[readout, virtual]
            for coil in range(n_coils):
                weights, samples = matrices[virtual, coil], readouts[readout, coil]
                for column in range(n_columns):
                    total[column] += weights[column] * samples[column]
    return result
