"""The update of the projected data at a hop, in place and in one pass over them."""

import numpy as np

from psstream.recon.kernel.block import GROUP, pack_row, product, unpack_row
from psstream.recon.kernel.jit import entry
from psstream.recon.kernel.simd import (
    LANES,
    PACK_FLOATS,
    address,
    load,
    multiply_add,
    prefetch,
    shifted,
    store,
)


@entry
def rotate_and_add(
    projected: np.ndarray,
    matrix: np.ndarray,
    n_new: int,
    lines: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    first_row: int,
    stop_row: int,
) -> None:
    """Set each row's leading components to `matrix` times its old ones, plus its lines times their weights.

    `projected` is (row, component, sample), `lines` (line, sample), `weights` (line, new component), and
    `matrix` as `grouped` gives it. The lines are sorted by row; `starts` has each row's first.
    """
    _, n_components, n_samples = projected.shape
    n_old = matrix.shape[1]
    old = address(scratch)
    new = shifted(old, PACK_FLOATS * n_old)
    single = shifted(new, PACK_FLOATS * (n_new + GROUP))
    for row in range(first_row, stop_row):
        for sample in range(0, n_samples, LANES):
            width = min(LANES, n_samples - sample)
            place = shifted(address(projected), 2 * (row * n_components * n_samples + sample))
            for component in range(n_old):
                prefetch(shifted(place, 2 * component * n_samples + 2 * PACK_FLOATS))
                pack_row(old, component, shifted(place, 2 * component * n_samples), width)
            product(new, address(matrix), old, 1, n_new, n_old)
            for line in range(starts[row], starts[row + 1]):
                pack_row(single, 0, shifted(address(lines), 2 * (line * n_samples + sample)), width)
                value, factors = load(single, 0), shifted(address(weights), 2 * line * n_new)
                for component in range(n_new):
                    store(new, component, multiply_add(load(new, component), value, factors, component))
            for component in range(n_new):
                unpack_row(new, component, shifted(place, 2 * component * n_samples), width)
