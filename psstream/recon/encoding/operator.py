"""The merged operator SᴴFᴴΦFS of Cartesian rows and its solver, on all cores. F acts along the rows only."""

import math

import numpy as np

from psstream.recon.encoding.blocks import on_blocks
from psstream.recon.encoding.coefficients import by_parts
from psstream.recon.encoding.interface import Convergence, Operator
from psstream.recon.kernel import columns
from psstream.recon.kernel.block import grouped
from psstream.recon.kernel.fft import plan_for
from psstream.recon.kernel.jit import as_single
from psstream.recon.kernel.simd import LANES


class PhiOperator(Operator):
    """SᴴFᴴΦFS on spatial coefficients, complex64 (component, row, column).

    Parameters
    ----------
    maps
        Coil sensitivities, (coil, row, column). Rows beyond Φ's number are a second set; see `terms`.
    phi
        A Hermitian matrix for each k-space row, (row, component, component). Real ones take half the time.
    """

    def __init__(self, maps: np.ndarray, phi: np.ndarray) -> None:
        self.maps = as_single(maps)
        self.shape = (phi.shape[-1], *maps.shape[1:])
        self._n_rows = len(phi)
        extra = self.shape[1] - len(phi)
        if not 0 <= extra <= len(phi) or extra % 2:
            raise ValueError(
                f"the matrices have shape {phi.shape}, which does not fit maps of shape {maps.shape}"
            )
        self._phi = self._interleave(phi)

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the operator."""
        result = np.empty(self.shape, np.complex64)
        on_blocks(
            columns.normal,
            len(result),
            self.maps,
            self._n_rows,
            result,
            self._checked(coefficients),
            self._phi,
        )
        return result

    def improve(
        self,
        solution: np.ndarray,
        residual: np.ndarray,
        energy: float,
        tolerance: float,
        most_iterations: int,
        inverse: np.ndarray | None,
        weights: np.ndarray | float,
        scales: np.ndarray | float,
        share: float = 1.0,
    ) -> Convergence:
        """Iterate. Each block of columns is held to its share of the tolerance.

        With a `share` below 1, only that share of the blocks is worked on: those with the most residual.
        """
        (rank, _, n_columns), n_rows = self.shape, self._n_rows
        if self._checked(solution) is not solution or self._checked(residual) is not residual:
            raise ValueError("the solution and its residual must be contiguous complex64")
        floats = residual.view(np.float32).reshape(-1, 2 * n_columns)
        energies = np.add.reduceat(
            np.einsum("nx,nx->x", floats, floats), np.arange(0, 2 * n_columns, 2 * LANES)
        ).astype(float)
        enough, iterations = tolerance**2 * energy / len(energies), (0,)
        # The worst blocks take longest; starting with them lets the threads finish together.
        worst = np.argsort(-energies)[: math.ceil(share * len(energies))]
        worst = worst[energies[worst] > enough]
        if most_iterations and len(worst):
            if inverse is None:
                inverse = np.broadcast_to(np.eye(rank), (n_rows, rank, rank))
            plain = 1 / (1 / np.einsum("kll->kl", inverse).real).mean(0).astype(np.float32)
            diagonals = (by_parts(weights, self.shape), by_parts(scales, self.shape))
            arrays = (solution, residual, self._phi, self._interleave(inverse), plain, *diagonals)
            limits = (float(enough), int(most_iterations))
            results = on_blocks(
                columns.conjugate_gradients, rank, self.maps, n_rows, *arrays, *limits, blocks=worst.tolist()
            )
            iterations, energies[worst] = zip(*results, strict=True)
        return Convergence.of(max(iterations), float(energies.sum()), energy)

    def _interleave(self, matrices: np.ndarray) -> np.ndarray:
        """Put matrices in the order in which the kernel reads them, with the two FFTs' scaling."""
        rank, n_rows = self.shape[0], self._n_rows
        if matrices.shape != (n_rows, rank, rank):
            raise ValueError(f"the matrices have shape {matrices.shape}, not {(n_rows, rank, rank)}")
        ordered = grouped(matrices[plan_for(n_rows).kspace_rows])
        ordered *= 1 / n_rows
        return ordered
