"""Between the grid of `plane` and samples anywhere in k-space.

The grid is never whole: it would not fit in cache. Its columns are made one at a time from `middle`,
in order of kx, and each sample is dealt with while the three that it touches are at hand.

`positions` is float32 (sample, 2), kx then ky in cycles a pixel.
"""

import math
from typing import NamedTuple

import numpy as np

from psstream.recon.kernel.fft import Plan
from psstream.recon.kernel.jit import entry, inlined, internal
from psstream.recon.kernel.plane import column_adjoint, column_forward, packs
from psstream.recon.kernel.simd import (
    LANES,
    Pack,
    Pointer,
    address,
    alternating,
    conjugate,
    load,
    load_twice,
    prefetch,
    shifted,
    store,
    store_pair_sums,
    zero,
)

WIDTH = 5
# A pack holds two neighbours along kx, so the taps there take three packs.
SPAN = 6
STEPS = 4096
# Columns of the grid that are at hand.
RING = 4


class Layout(NamedTuple):
    """How samples lie on a grid.

    Attributes
    ----------
    taps
        The interpolation kernel, (offset, `SPAN`), at `STEPS` offsets for each of two cells.
    columns, rows
        The place of each pair of kx, and of each ky within a column, with k = 0 in their middle.
    cells
        The grid's number along kx and along ky.
    """

    taps: np.ndarray
    columns: np.ndarray
    rows: np.ndarray
    cells: np.ndarray


@inlined
def _first_pair(positions: np.ndarray, sample: int, layout: Layout) -> int:
    left = np.float64(positions[sample, 0]) * layout.cells[0] - WIDTH / 2
    return (math.ceil(left) >> 1) + len(layout.columns) // 2


@inlined
def _reach(positions: np.ndarray, sample: int, layout: Layout) -> tuple[Pointer, int, Pointer]:
    """Give a sample's taps along kx, and the first ky that it touches with the taps there."""
    left = np.float64(positions[sample, 0]) * layout.cells[0] - WIDTH / 2
    top = np.float64(positions[sample, 1]) * layout.cells[1] - WIDTH / 2
    pair, row = math.ceil(left) >> 1, math.ceil(top)
    across = shifted(address(layout.taps), SPAN * int((2 * pair - left + 1) * STEPS + 0.5))
    down = shifted(address(layout.taps), SPAN * int((row - top + 1) * STEPS + 0.5))
    return across, row + len(layout.rows) // 2, down


@internal
def _by_pair(positions: np.ndarray, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """Sort samples by the first pair that they touch: those of pair p are `order[ends[p]:ends[p + 1]]`."""
    order, ends = np.empty(len(positions), np.int32), np.zeros(len(layout.columns) + 2, np.int32)
    for sample in range(len(positions)):
        ends[_first_pair(positions, sample, layout) + 2] += 1
    for pair in range(2, len(ends)):
        ends[pair] += ends[pair - 1]
    for sample in range(len(positions)):
        pair = _first_pair(positions, sample, layout) + 1
        order[ends[pair]] = sample
        ends[pair] += 1
    return order, ends


@inlined
def _interpolated(
    left: Pointer, middle: Pointer, right: Pointer, across: Pointer, row: int, down: Pointer, rows: np.ndarray
) -> Pack:
    first = second = third = zero()
    for tap in range(WIDTH):
        first = first + load(left, rows[row + tap]) * down[tap]
        second = second + load(middle, rows[row + tap]) * down[tap]
        third = third + load(right, rows[row + tap]) * down[tap]
    return first * alternating(across, 0) + second * alternating(across, 1) + third * alternating(across, 2)


@inlined
def _in_ring(scratch: np.ndarray, pair: int, down: Plan) -> Pointer:
    return packs(address(scratch), pair % RING * 2 * len(down.roots))


@inlined
def _column(middle: np.ndarray, place: int) -> Pointer:
    return packs(address(middle), place * middle.shape[2])


@entry
def sample_columns(
    samples: np.ndarray,
    middle: np.ndarray,
    positions: np.ndarray,
    layout: Layout,
    ramp: np.ndarray,
    down: Plan,
    scratch: np.ndarray,
) -> None:
    """Finish one image's transform, and set `samples`, complex64 (sample, `COILS`), from it."""
    (order, ends), spare = _by_pair(positions, layout), packs(address(scratch), RING * 2 * len(down.roots))
    for pair in range(len(layout.columns)):
        start = max(pair - 2, 0)
        if ends[start] == ends[pair + 1]:
            continue
        right = _in_ring(scratch, pair, down)
        column_forward(right, _column(middle, layout.columns[pair]), ramp, down, spare)
        left, between = _in_ring(scratch, start, down), _in_ring(scratch, start + 1, down)
        ahead = _column(middle, layout.columns[min(pair + 1, len(layout.columns) - 1)])
        for at in range(len(ramp)):
            prefetch(packs(ahead, at))
        for at in range(ends[start], ends[start + 1] if pair >= 2 else 0):
            across, row, taps = _reach(positions, order[at], layout)
            value = _interpolated(left, between, right, across, row, taps, layout.rows)
            store_pair_sums(shifted(address(samples), LANES * order[at]), value)


@entry
def spread_columns(
    samples: np.ndarray,
    middle: np.ndarray,
    positions: np.ndarray,
    layout: Layout,
    ramp: np.ndarray,
    down: Plan,
    scratch: np.ndarray,
) -> None:
    """Set `middle` to the conjugate of the adjoint of `sample_columns`."""
    (order, ends), length, rows = _by_pair(positions, layout), 2 * len(down.roots), layout.rows
    spare, is_set = packs(address(scratch), RING * length), np.zeros(len(middle), np.bool_)
    for at in range(RING * length):
        store(address(scratch), at, zero())
    for pair in range(len(layout.columns)):
        if ends[max(pair - 2, 0)] == ends[pair + 1]:
            continue
        # Beyond half a cycle, a pair comes round to a place that another has had.
        place, done = layout.columns[pair], _in_ring(scratch, pair, down)
        for at in range(len(ramp)):
            prefetch(packs(_column(middle, place), at))
        for at in range(ends[pair], ends[pair + 1]):
            across, row, taps = _reach(positions, order[at], layout)
            value = conjugate(load_twice(shifted(address(samples), LANES * order[at])))
            for step in range(SPAN // 2):
                line, share = _in_ring(scratch, pair + step, down), value * alternating(across, step)
                for tap in range(WIDTH):
                    store(line, rows[row + tap], load(line, rows[row + tap]) + share * taps[tap])
        column_adjoint(_column(middle, place), done, is_set[place], ramp, down, spare)
        is_set[place] = True
        for at in range(length):
            store(done, at, zero())
    for place in range(len(middle)):
        for at in range(0 if is_set[place] else len(ramp)):
            store(_column(middle, place), at, zero())


@entry
def keep_columns(
    kept: np.ndarray,
    image: int,
    middle: np.ndarray,
    layout: Layout,
    ramp: np.ndarray,
    down: Plan,
    scratch: np.ndarray,
) -> None:
    """Finish a transform, and copy what a layout covers to `kept`, packs as (pair of kx, ky, image)."""
    line, rows = address(scratch), layout.rows
    for pair in range(len(layout.columns)):
        column_forward(
            line, _column(middle, layout.columns[pair]), ramp, down, packs(line, 2 * len(down.roots))
        )
        for row in range(len(rows)):
            store(address(kept), (pair * len(rows) + row) * kept.shape[2] + image, load(line, rows[row]))


@entry
def interpolate(samples: np.ndarray, kept: np.ndarray, positions: np.ndarray, layout: Layout) -> None:
    """Set `samples`, complex64 (image, sample, `COILS`), from what `keep_columns` kept."""
    (n_images, n_samples, _), stride = samples.shape, kept.shape[1] * kept.shape[2]
    for sample in range(n_samples):
        across, row, taps = _reach(positions, sample, layout)
        for image in range(n_images):
            left = packs(address(kept), _first_pair(positions, sample, layout) * stride + image)
            value = _interpolated(
                left, packs(left, stride), packs(left, 2 * stride), across, row, taps, layout.rows
            )
            store_pair_sums(shifted(address(samples), LANES * (image * n_samples + sample)), value)


@entry
def count(
    counts: np.ndarray, positions: np.ndarray, weights: np.ndarray, taps: np.ndarray, cells: np.ndarray
) -> None:
    """Spread each sample's weight over `counts`, float32 (kx, ky), which has k = 0 in its middle.

    Here `taps` is (offset, tap), for offsets across one cell.
    """
    steps, width = len(taps) - 1, taps.shape[1]
    for sample in range(len(positions)):
        left = np.float64(positions[sample, 0]) * cells[0] - width / 2
        top = np.float64(positions[sample, 1]) * cells[1] - width / 2
        column, row = math.ceil(left), math.ceil(top)
        across, down = taps[int((column - left) * steps + 0.5)], taps[int((row - top) * steps + 0.5)]
        column, row = column + counts.shape[0] // 2, row + counts.shape[1] // 2
        for step in range(width):
            line, share = counts[column + step, row : row + width], across[step] * weights[sample]
            for tap in range(width):
                line[tap] += share * down[tap]
