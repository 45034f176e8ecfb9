"""The two-dimensional transform onto a grid of twice the image's size, for `COILS` coils at once.

The transform of an image padded to twice its width is two transforms of its own width: of the image, for the
even frequencies, and of the image times a phase ramp, for the odd ones. Along x, the ramp is in the maps, so
that lane 2c + p of a pack has coil c's frequencies of parity p. Along y, the parities follow one another.
No padding is ever transformed, and nothing is transposed. A plan may be shorter than the image, down to half:
the image is then folded onto its length, which gives a grid of twice that length.

Between the two passes, packs lie in a `middle` array as (place along kx, component, place along y), with
`pitch` packs from one component to the next. Maps are packs too, as (place along y, place along x).
"""

import numpy as np

from psstream.recon.kernel.fft import Plan, from_kspace, to_kspace
from psstream.recon.kernel.jit import entry, inlined, internal
from psstream.recon.kernel.simd import (
    LANES,
    PACK_FLOATS,
    Pointer,
    address,
    conjugate,
    load,
    load_twice,
    multiply,
    multiply_add,
    prefetch,
    shifted,
    store,
    store_pair_sums,
    store_sum,
    zero,
)

COILS = LANES // 2


@inlined
def packs(pointer: Pointer, count: int) -> Pointer:
    """Point `count` packs further on."""
    return shifted(pointer, PACK_FLOATS * count)


@inlined
def _copy(target: Pointer, source: Pointer) -> None:
    real, imaginary = source[0], source[1]
    target[0], target[1] = real, imaginary


@inlined
def _pixel(place: int, length: int) -> int:
    """Give the row or column of a centred image that belongs at a place."""
    return place + length // 2 if place + length // 2 < length else place + length // 2 - length


@inlined
def _folded(place: int, length: int, plan: Plan) -> int:
    """Give the place in a plan's transform that a place of the image falls on."""
    return place if place + length // 2 < length else place - length + len(plan.roots)


@entry
def rows_forward(
    middle: np.ndarray,
    images: np.ndarray,
    maps: np.ndarray,
    across: Plan,
    scratch: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Weight `images` by the maps and transform them along x, for the places along y from `first` to `stop`.

    `images` is complex64 (component, 1, row, column), or has an image for each of up to `COILS` coils,
    which cannot be folded.
    """
    rank, depth, height, width = images.shape
    period, n_first = len(across.roots), width - width // 2
    pitch, stride, line = middle.shape[2], middle.shape[1] * middle.shape[2], address(scratch)
    side_by_side = packs(line, width)
    for component in range(rank):
        for place in range(first, stop):
            row = shifted(address(images), 2 * width * (component * depth * height + _pixel(place, height)))
            weights = packs(address(maps), place * width)
            target = packs(address(middle), component * pitch + place)
            if depth == 1:
                for at in range(n_first):
                    store(line, at, multiply_add(zero(), load(weights, at), row, at + width // 2))
                for at in range(n_first, period):
                    store(line, at, zero())
                for at in range(n_first, width):
                    folded = at - width + period
                    store(
                        line, folded, multiply_add(load(line, folded), load(weights, at), row, at - n_first)
                    )
            else:
                for at in range(LANES * width):
                    side_by_side[at] = 0
                for coil in range(depth):
                    for at in range(width):
                        _copy(
                            shifted(side_by_side, LANES * at + 2 * coil),
                            shifted(row, 2 * (coil * height * width + at)),
                        )
                for at in range(width):
                    value = load_twice(shifted(side_by_side, LANES * across.image_rows[at]))
                    store(line, at, multiply(value, load(weights, at)))
            to_kspace(line, packs(line, width), across)
            for at in range(period):
                prefetch(packs(target, at * stride + 1))
                store(target, at * stride, load(line, at))


@entry
def rows_adjoint(
    middle: np.ndarray,
    images: np.ndarray,
    maps: np.ndarray,
    across: Plan,
    scratch: np.ndarray,
    first: int,
    stop: int,
) -> None:
    """Set `images` to the adjoint of `rows_forward`, given the conjugate of `middle`."""
    rank, depth, height, width = images.shape
    pitch, stride, line = middle.shape[2], middle.shape[1] * middle.shape[2], address(scratch)
    side_by_side = packs(line, width)
    for component in range(rank):
        for place in range(first, stop):
            row = shifted(address(images), 2 * width * (component * depth * height + _pixel(place, height)))
            weights = packs(address(maps), place * width)
            source = packs(address(middle), component * pitch + place)
            for at in range(len(across.roots)):
                prefetch(packs(source, at * stride + 1))
                store(line, at, load(source, at * stride))
            from_kspace(line, packs(line, width), across)
            for at in range(width):
                value = conjugate(multiply(load(line, _folded(at, width, across)), load(weights, at)))
                if depth == 1:
                    store_sum(shifted(row, 2 * _pixel(at, width)), value)
                else:
                    store_pair_sums(shifted(side_by_side, LANES * _pixel(at, width)), value)
            for coil in range(depth if depth > 1 else 0):
                for at in range(width):
                    _copy(
                        shifted(row, 2 * (coil * height * width + at)),
                        shifted(side_by_side, LANES * at + 2 * coil),
                    )


@internal
def column_forward(target: Pointer, source: Pointer, ramp: np.ndarray, down: Plan, spare: Pointer) -> None:
    """Finish the transform of one column of a `middle` array: its even ky, and after them its odd ones.

    `ramp` is complex64, the phase of each of the image's places along y.
    """
    height, period, n_first = len(ramp), len(down.roots), len(ramp) - len(ramp) // 2
    odd = packs(target, period)
    for at in range(n_first):
        value = load(source, at)
        store(target, at, value)
        store(odd, at, multiply_add(zero(), value, address(ramp), at))
    for at in range(n_first, period):
        store(target, at, zero())
        store(odd, at, zero())
    for at in range(n_first, height):
        folded, value = at - height + period, load(source, at)
        store(target, folded, load(target, folded) + value)
        store(odd, folded, multiply_add(load(odd, folded), value, address(ramp), at))
    to_kspace(target, spare, down)
    to_kspace(odd, spare, down)


@internal
def column_adjoint(
    target: Pointer, source: Pointer, adding: bool, ramp: np.ndarray, down: Plan, spare: Pointer
) -> None:
    """Apply the transpose of `column_forward`, its adjoint between conjugates. This uses up `source`."""
    odd = packs(source, len(down.roots))
    from_kspace(source, spare, down)
    from_kspace(odd, spare, down)
    for at in range(len(ramp)):
        folded = _folded(at, len(ramp), down)
        value = multiply_add(load(source, folded), load(odd, folded), address(ramp), at)
        store(target, at, value + load(target, at) if adding else value)
