"""The Φ operator on one block of `LANES` image columns, which stays in cache throughout.

A block is packs laid out as (component or coil, row), with `pitch` packs from one component to the next.
Images may have more rows than the FFT. Those are a second layer, with maps of its own, over the band of rows
around the edge of the field of view; in the FFT's order that band is the middle.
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
    interleaved,
    load,
    multiply,
    multiply_add,
    prefetch,
    shifted,
    store,
    zero,
)

# Components that are summed at once: enough independent sums to keep both multipliers busy.
GROUP = 4
# A block's rows lie too far apart for the processor to foresee them.
_ROWS_AHEAD = 12


class Space(NamedTuple):
    """A block's sizes, and its operator's scratch memory. Row r ≥ `n_rows` lies over place r + `band`."""

    rank: int
    n_coils: int
    n_rows: int
    height: int
    band: int
    pitch: int
    maps: Pointer
    work: Pointer
    spare: Pointer


def scratch_floats(rank: int, n_coils: int, height: int, n_blocks: int) -> int:
    """Count the floats that `space_in` needs, with room for `n_blocks` blocks of the caller's."""
    return PACK_FLOATS * (height + 1) * (n_coils + 1 + GROUP + rank * (n_blocks + 2))


@inlined
def space_in(scratch: np.ndarray, rank: int, coil_maps: np.ndarray, plan: Plan) -> Space:
    """Lay out scratch memory."""
    n_coils, height, n_rows = coil_maps.shape[0], coil_maps.shape[1], len(plan.roots)
    band = -(n_rows // 2) - (height - n_rows) // 2
    # With an even pitch, one row of all components can fall into the same few cache sets.
    pitch = height | 1
    maps = address(scratch)
    spare = shifted(maps, PACK_FLOATS * pitch * n_coils)
    work = shifted(spare, PACK_FLOATS * pitch * (rank + 1))
    return Space(rank, n_coils, n_rows, height, band, pitch, maps, work, spare)


@inlined
def own_block(space: Space, number: int) -> Pointer:
    """Point at one of the caller's blocks."""
    # `work` has room for the last group's spare components.
    return shifted(space.work, PACK_FLOATS * space.pitch * (GROUP + space.rank * (number + 1)))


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
    n_images, height, n_columns = images.shape
    width = min(LANES, n_columns - column)
    for image in range(n_images):
        for place in range(height):
            row = plan.image_rows[place] if place < space.n_rows else place
            start = (image * height + row) * n_columns + column
            source = shifted(address(images), 2 * start)
            prefetch(shifted(source, 2 * _ROWS_AHEAD * n_columns))
            pack_row(line(block, space, image), place, source, width)


@internal
def unpack_block(block: Pointer, space: Space, images: np.ndarray, column: int, plan: Plan) -> None:
    """Undo `pack_block`."""
    n_images, height, n_columns = images.shape
    width = min(LANES, n_columns - column)
    for image in range(n_images):
        for place in range(height):
            row = plan.image_rows[place] if place < space.n_rows else place
            start = (image * height + row) * n_columns + column
            target = shifted(address(images), 2 * start)
            prefetch(shifted(target, 2 * _ROWS_AHEAD * n_columns))
            unpack_row(line(block, space, image), place, target, width)


def grouped(matrices: np.ndarray) -> np.ndarray:
    """Put (row, output, input) in the order that `_mix` reads: float32 (row, group, input, output in it).

    The last axis is twice as long for complex matrices, which is how the kernels tell them from real ones.
    """
    n_rows, n_outputs, n_inputs = matrices.shape
    n_groups = -(-n_outputs // GROUP)
    kind = np.complex64 if np.iscomplexobj(matrices) else np.float32
    if n_outputs % GROUP:
        matrices = np.concatenate([matrices, np.zeros((n_rows, -n_outputs % GROUP, n_inputs), kind)], axis=1)
    ordered = matrices.reshape(n_rows, n_groups, GROUP, n_inputs).swapaxes(-1, -2)
    return ordered.astype(kind, order="C").view(np.float32)


@internal
def _mix(space: Space, matrices: np.ndarray) -> None:
    """Multiply each k-space row's components in `work` by that row's matrix, and conjugate them."""
    matrix, is_real = address(matrices), matrices.shape[3] == GROUP
    for place in range(space.n_rows):
        # Side by side, a row's components stay in the first-level cache while the groups go over them.
        components = shifted(space.work, PACK_FLOATS * place)
        for component in range(space.rank):
            store(space.spare, component, load(components, component * space.pitch))
        for output in range(0, space.rank, GROUP):
            first = second = third = fourth = zero()
            if is_real:
                for component in range(space.rank):
                    value = load(space.spare, component)
                    first = first + value * matrix[0]
                    second = second + value * matrix[1]
                    third = third + value * matrix[2]
                    fourth = fourth + value * matrix[3]
                    matrix = shifted(matrix, GROUP)
            else:
                for component in range(space.rank):
                    value = load(space.spare, component)
                    first = multiply_add(first, value, matrix, 0)
                    second = multiply_add(second, value, matrix, 1)
                    third = multiply_add(third, value, matrix, 2)
                    fourth = multiply_add(fourth, value, matrix, 3)
                    matrix = shifted(matrix, 2 * GROUP)
            store(components, output * space.pitch, conjugate(first))
            store(components, (output + 1) * space.pitch, conjugate(second))
            store(components, (output + 2) * space.pitch, conjugate(third))
            store(components, (output + 3) * space.pitch, conjugate(fourth))


@inlined
def encode_coil(kspace: Pointer, image: Pointer, coil_map: Pointer, space: Space, plan: Plan) -> None:
    """Weight an image by one coil's map, and transform it."""
    for row in range(space.n_rows):
        store(kspace, row, multiply(load(image, row), load(coil_map, row)))
    for row in range(space.n_rows, space.height):
        place = row + space.band
        store(kspace, place, load(kspace, place) + multiply(load(image, row), load(coil_map, row)))
    to_kspace(kspace, space.spare, plan)


@inlined
def add_coil(target: Pointer, kspace: Pointer, coil_map: Pointer, space: Space, plan: Plan) -> None:
    """Add the adjoint of one coil's encoding, given the conjugate of its k-space, which is used up."""
    from_kspace(kspace, space.spare, plan)
    for row in range(space.n_rows):
        store(target, row, load(target, row) + conjugate(multiply(load(kspace, row), load(coil_map, row))))
    for row in range(space.n_rows, space.height):
        value = multiply(load(kspace, row + space.band), load(coil_map, row))
        store(target, row, load(target, row) + conjugate(value))


@internal
def add_normal(target: Pointer, source: Pointer, phi: np.ndarray, space: Space, plan: Plan) -> None:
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
def weigh(target: Pointer, source: Pointer, weights: Pointer, space: Space) -> None:
    """Set `target` to `source` times `weights`: real part times real part, imaginary times imaginary."""
    for component in range(space.rank):
        for at in range(component * space.pitch, component * space.pitch + space.height):
            store(target, at, load(source, at) * load(weights, at))


@internal
def precondition(
    target: Pointer,
    source: Pointer,
    inverse: np.ndarray,
    plain: np.ndarray,
    scales: Pointer,
    space: Space,
    plan: Plan,
) -> None:
    """Set `target` to D·FᴴPF·D·source, where D multiplies by `scales` as `weigh` does, and P is `inverse`.

    In the second layer, each component's factor in `plain` stands for FᴴPF.
    """
    for component in range(space.rank):
        image, factors = line(source, space, component), line(scales, space, component)
        work = line(space.work, space, component)
        for row in range(space.n_rows):
            store(work, row, load(image, row) * load(factors, row))
        to_kspace(work, space.spare, plan)
    _mix(space, inverse)
    for component in range(space.rank):
        image, factors = line(target, space, component), line(scales, space, component)
        work = line(space.work, space, component)
        from_kspace(work, space.spare, plan)
        for row in range(space.n_rows):
            store(image, row, conjugate(load(work, row)) * load(factors, row))
        for row in range(space.n_rows, space.height):
            value = load(line(source, space, component), row) * plain[component]
            store(image, row, value * load(factors, row) * load(factors, row))
