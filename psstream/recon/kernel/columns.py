"""The kernels that Python calls, each on the block of columns that starts at `column`.

Images are C-contiguous complex64 (component or coil, row, column). Nothing here checks a shape.
"""

import numpy as np

from psstream.recon.kernel.block import (
    Space,
    add_coil,
    add_normal,
    encode_coil,
    line,
    own_block,
    pack_block,
    pack_row,
    precondition,
    space_in,
    unpack_block,
    unpack_row,
    weigh,
)
from psstream.recon.kernel.fft import Plan
from psstream.recon.kernel.jit import entry, inlined, internal
from psstream.recon.kernel.simd import (
    LANES,
    Pack,
    Pointer,
    address,
    conjugate,
    imaginaries,
    load,
    prefetch,
    reals,
    shifted,
    store,
    zero,
)

MOST_BLOCKS = 5
# Keeps 0/0 out of columns that are empty or solved exactly.
_TINY = 1e-30


@inlined
def _clear(block: Pointer, space: Space) -> None:
    for at in range(space.rank * space.pitch):
        store(block, at, zero())


@internal
def _dot(left: Pointer, right: Pointer, space: Space) -> Pack:
    """Take the real inner product of each column."""
    total = zero()
    for component in range(space.rank):
        # Summing in two levels loses fewer digits.
        part = zero()
        for at in range(component * space.pitch, component * space.pitch + space.n_rows):
            part = part + load(left, at) * load(right, at)
        total = total + part
    return reals(total) + imaginaries(total)


@internal
def _combine(target: Pointer, base: Pointer, step: Pointer, factor: Pack, space: Space) -> None:
    for component in range(space.rank):
        for at in range(component * space.pitch, component * space.pitch + space.n_rows):
            store(target, at, load(base, at) + load(step, at) * factor)


@inlined
def _energy(block: Pointer, space: Space) -> float:
    store(space.spare, 0, _dot(block, block, space))
    total = 0.0
    for lane in range(LANES):
        total += space.spare[lane]
    return total


@inlined
def _place_in(kspace: np.ndarray, row: int, component: int, coil: int, column: int) -> Pointer:
    _, n_components, n_coils, n_columns = kspace.shape
    return shifted(
        address(kspace), 2 * (((row * n_components + component) * n_coils + coil) * n_columns + column)
    )


@entry
def forward(
    kspace: np.ndarray, images: np.ndarray, maps: np.ndarray, plan: Plan, scratch: np.ndarray, column: int
) -> None:
    """Set `kspace`, (row, component, coil, column), to FS·images, times √n_rows."""
    space = space_in(scratch, len(images), len(maps), images.shape[1])
    width, source = min(LANES, images.shape[2] - column), own_block(space, 0)
    pack_block(space.maps, space, maps, column, plan)
    pack_block(source, space, images, column, plan)
    for component in range(space.rank):
        for coil in range(space.n_coils):
            encode_coil(
                space.work, line(source, space, component), line(space.maps, space, coil), space, plan
            )
            for place in range(space.n_rows):
                target = _place_in(kspace, plan.kspace_rows[place], component, coil, column)
                prefetch(shifted(target, 2 * kspace.shape[3]))
                unpack_row(space.work, place, target, width)


@entry
def adjoint(
    result: np.ndarray, kspace: np.ndarray, maps: np.ndarray, plan: Plan, scratch: np.ndarray, column: int
) -> None:
    """Apply the adjoint of `forward`. `kspace` may have more components than `result`."""
    space = space_in(scratch, len(result), len(maps), result.shape[1])
    width, total = min(LANES, result.shape[2] - column), own_block(space, 0)
    pack_block(space.maps, space, maps, column, plan)
    _clear(total, space)
    for component in range(space.rank):
        for coil in range(space.n_coils):
            for place in range(space.n_rows):
                source = _place_in(kspace, plan.kspace_rows[place], component, coil, column)
                prefetch(shifted(source, 2 * kspace.shape[3]))
                pack_row(space.work, place, source, width)
                store(space.work, place, conjugate(load(space.work, place)))
            add_coil(line(total, space, component), space.work, line(space.maps, space, coil), space, plan)
    unpack_block(total, space, result, column, plan)


@entry
def normal(
    result: np.ndarray,
    images: np.ndarray,
    phi: np.ndarray,
    maps: np.ndarray,
    plan: Plan,
    scratch: np.ndarray,
    column: int,
) -> None:
    """Set `result` to SᴴFᴴΦFS·images."""
    space = space_in(scratch, len(images), len(maps), images.shape[1])
    source, total = own_block(space, 0), own_block(space, 1)
    pack_block(space.maps, space, maps, column, plan)
    pack_block(source, space, images, column, plan)
    _clear(total, space)
    add_normal(total, source, address(phi), space, plan)
    unpack_block(total, space, result, column, plan)


@entry
def conjugate_gradients(
    solution: np.ndarray,
    right_side: np.ndarray,
    phi: np.ndarray,
    inverse: np.ndarray,
    prior: np.ndarray,
    enough: float,
    most_iterations: int,
    maps: np.ndarray,
    plan: Plan,
    scratch: np.ndarray,
    column: int,
) -> tuple[int, float]:
    """Improve `solution` in place until the block's squared residual is at most `enough`.

    Every column has its own step lengths, since it is its own problem. The real parts of `prior` are added
    to the operator's diagonal; its imaginary parts scale the preconditioner on both sides.
    Returns the iterations done and the squared residual.
    """
    space = space_in(scratch, len(solution), len(maps), solution.shape[1])
    estimate, residual, direction = own_block(space, 0), own_block(space, 1), own_block(space, 2)
    product, weights = own_block(space, 3), own_block(space, 4)
    pack_block(space.maps, space, maps, column, plan)
    pack_block(weights, space, prior, column, plan)
    pack_block(estimate, space, solution, column, plan)
    pack_block(residual, space, right_side, column, plan)
    _clear(direction, space)
    if _energy(estimate, space) > 0:
        weigh(product, estimate, weights, space)
        add_normal(product, estimate, address(phi), space, plan)
        _combine(residual, residual, product, zero() - 1.0, space)
    energy, previous, iterations = _energy(residual, space), zero() + 1.0, 0
    while energy > enough and iterations < most_iterations:
        precondition(product, residual, address(inverse), weights, space, plan)
        current = _dot(residual, product, space)
        _combine(direction, product, direction, current / (previous + _TINY), space)
        weigh(product, direction, weights, space)
        add_normal(product, direction, address(phi), space, plan)
        step = current / (_dot(direction, product, space) + _TINY)
        _combine(estimate, estimate, direction, step, space)
        _combine(residual, residual, product, zero() - step, space)
        energy, previous, iterations = _energy(residual, space), current, iterations + 1
    unpack_block(estimate, space, solution, column, plan)
    return iterations, energy
