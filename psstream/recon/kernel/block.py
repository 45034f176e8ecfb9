"""The Φ operator on one block of `LANES` image columns, which stays in cache throughout.

A block is packs laid out as (component or coil, row), with `pitch` packs from one component to the next.
"""

from typing import NamedTuple

import numpy as np

from psstream.recon.kernel.fft import Plan, from_kspace, to_kspace
from psstream.recon.kernel.jit import inlined, internal
from psstream.recon.kernel.simd import (
    LANES,
    PACK_FLOATS,
    Pointer,
    address,
    conjugate,
    deinterleaved,
    imaginaries,
    interleaved,
    load,
    multiply,
    multiply_add,
    reals,
    shifted,
    store,
    zero,
)

# Components that are summed at once: enough independent sums to keep both multipliers busy.
GROUP = 4


class Space(NamedTuple):
    """A block's sizes, and the scratch memory that its operator uses."""

    rank: int
    n_coils: int
    n_rows: int
    pitch: int
    maps: Pointer
    work: Pointer
    spare: Pointer


def scratch_floats(rank: int, n_coils: int, n_rows: int, n_blocks: int) -> int:
    """Count the floats that `space_in` needs, with room for `n_blocks` blocks of the caller's."""
    return PACK_FLOATS * (n_rows + 1) * (n_coils + rank + GROUP + 1 + rank * (n_blocks + 1))


@inlined
def space_in(scratch: np.ndarray, rank: int, n_coils: int, n_rows: int) -> Space:
    """Lay out scratch memory."""
    # With an even pitch, one row of all components can fall into the same few cache sets.
    pitch = n_rows | 1
    maps = address(scratch)
    spare = shifted(maps, PACK_FLOATS * pitch * n_coils)
    work = shifted(spare, PACK_FLOATS * pitch * (rank + GROUP + 1))
    return Space(rank, n_coils, n_rows, pitch, maps, work, spare)


@inlined
def own_block(space: Space, number: int) -> Pointer:
    """Point at one of the caller's blocks."""
    return shifted(space.work, PACK_FLOATS * space.pitch * space.rank * (number + 1))


@inlined
def line(block: Pointer, space: Space, component: int) -> Pointer:
    """Point at one component or coil of a block."""
    return shifted(block, PACK_FLOATS * space.pitch * component)


@inlined
def pack_row(packs: Pointer, place: int, source: Pointer, width: int) -> None:
    """Copy up to `LANES` complex numbers into a pack, and zero its other lanes."""
    if width == LANES:
        store(packs, place, deinterleaved(load(source, 0)))
        return
    store(packs, place, zero())
    target = shifted(packs, PACK_FLOATS * place)
    for lane in range(width):
        target[lane] = source[2 * lane]
        target[LANES + lane] = source[2 * lane + 1]


@inlined
def unpack_row(packs: Pointer, place: int, target: Pointer, width: int) -> None:
    """Undo `pack_row`."""
    if width == LANES:
        store(target, 0, interleaved(load(packs, place)))
        return
    source = shifted(packs, PACK_FLOATS * place)
    for lane in range(width):
        target[2 * lane] = source[lane]
        target[2 * lane + 1] = source[LANES + lane]


@internal
def pack_block(block: Pointer, space: Space, images: np.ndarray, column: int, plan: Plan) -> None:
    """Copy a block out of complex64 (component or coil, row, column)."""
    n_images, n_rows, n_columns = images.shape
    width = min(LANES, n_columns - column)
    for image in range(n_images):
        for place in range(n_rows):
            start = (image * n_rows + plan.image_rows[place]) * n_columns + column
            pack_row(line(block, space, image), place, shifted(address(images), 2 * start), width)


@internal
def unpack_block(block: Pointer, space: Space, images: np.ndarray, column: int, plan: Plan) -> None:
    """Undo `pack_block`."""
    n_images, n_rows, n_columns = images.shape
    width = min(LANES, n_columns - column)
    for image in range(n_images):
        for place in range(n_rows):
            start = (image * n_rows + plan.image_rows[place]) * n_columns + column
            unpack_row(line(block, space, image), place, shifted(address(images), 2 * start), width)


def grouped(matrices: np.ndarray) -> np.ndarray:
    """Put (..., output, input) in the order that `product` reads: (..., group, input, output in it)."""
    *others, n_outputs, n_inputs = matrices.shape
    n_groups = -(-n_outputs // GROUP)
    padded = np.zeros((*others, n_groups * GROUP, n_inputs), np.complex64)
    padded[..., :n_outputs, :] = matrices
    return np.ascontiguousarray(padded.reshape(*others, n_groups, GROUP, n_inputs).swapaxes(-1, -2))


@inlined
def product(
    target: Pointer, matrix: Pointer, source: Pointer, stride: int, n_outputs: int, n_inputs: int
) -> Pointer:
    """Multiply packs that lie `stride` apart by a matrix, into whole groups; gives the matrix's end."""
    for group in range((n_outputs + GROUP - 1) // GROUP):
        first = second = third = fourth = zero()
        for component in range(n_inputs):
            value = load(source, component * stride)
            first = multiply_add(first, value, matrix, 0)
            second = multiply_add(second, value, matrix, 1)
            third = multiply_add(third, value, matrix, 2)
            fourth = multiply_add(fourth, value, matrix, 3)
            matrix = shifted(matrix, 2 * GROUP)
        store(target, GROUP * group, first)
        store(target, GROUP * group + 1, second)
        store(target, GROUP * group + 2, third)
        store(target, GROUP * group + 3, fourth)
    return matrix


@internal
def _mix(space: Space, matrices: Pointer) -> None:
    """Multiply each k-space row's components in `work` by that row's matrix, and conjugate them."""
    for place in range(space.n_rows):
        components = shifted(space.work, PACK_FLOATS * place)
        matrices = product(space.spare, matrices, components, space.pitch, space.rank, space.rank)
        for component in range(space.rank):
            store(components, component * space.pitch, conjugate(load(space.spare, component)))


@inlined
def encode_coil(kspace: Pointer, image: Pointer, coil_map: Pointer, space: Space, plan: Plan) -> None:
    """Weight an image by one coil's map, and transform it."""
    for row in range(space.n_rows):
        store(kspace, row, multiply(load(image, row), load(coil_map, row)))
    to_kspace(kspace, space.spare, plan)


@inlined
def add_coil(target: Pointer, kspace: Pointer, coil_map: Pointer, space: Space, plan: Plan) -> None:
    """Add the adjoint of one coil's encoding, given the conjugate of its k-space, which is used up."""
    from_kspace(kspace, space.spare, plan)
    for row in range(space.n_rows):
        store(target, row, load(target, row) + conjugate(multiply(load(kspace, row), load(coil_map, row))))


@internal
def add_normal(target: Pointer, source: Pointer, phi: Pointer, space: Space, plan: Plan) -> None:
    """Add SᴴFᴴΦFS·source to `target`."""
    for coil in range(space.n_coils):
        coil_map = line(space.maps, space, coil)
        for component in range(space.rank):
            encode_coil(
                line(space.work, space, component), line(source, space, component), coil_map, space, plan
            )
        _mix(space, phi)
        for component in range(space.rank):
            add_coil(
                line(target, space, component), line(space.work, space, component), coil_map, space, plan
            )


@internal
def weigh(target: Pointer, source: Pointer, prior: Pointer, space: Space) -> None:
    """Set `target` to `source` times the weights, which are the real parts of `prior`."""
    for component in range(space.rank):
        for at in range(component * space.pitch, component * space.pitch + space.n_rows):
            store(target, at, load(source, at) * reals(load(prior, at)))


@internal
def precondition(
    target: Pointer, source: Pointer, inverse: Pointer, prior: Pointer, space: Space, plan: Plan
) -> None:
    """Set `target` to D·FᴴPF·D·source, where D is the imaginary parts of `prior` and P is `inverse`."""
    for component in range(space.rank):
        image, scales = line(source, space, component), line(prior, space, component)
        work = line(space.work, space, component)
        for row in range(space.n_rows):
            store(work, row, load(image, row) * imaginaries(load(scales, row)))
        to_kspace(work, space.spare, plan)
    _mix(space, inverse)
    for component in range(space.rank):
        image, scales = line(target, space, component), line(prior, space, component)
        work = line(space.work, space, component)
        from_kspace(work, space.spare, plan)
        for row in range(space.n_rows):
            store(image, row, conjugate(load(work, row)) * imaginaries(load(scales, row)))
