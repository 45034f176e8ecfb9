"""A mixed-radix FFT of any length, in place, on packs.

The operator goes to k-space and straight back, so k-space may stay in the order that the butterflies
leave it in: `to_kspace` scrambles, `from_kspace` runs the same network backwards, and nothing is sorted.
Both use the forward sign and no scaling; conjugating before and after `from_kspace` makes it the inverse.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from psstream.recon.kernel.jit import inlined, internal
from psstream.recon.kernel.simd import Pack, Pointer, address, load, store, times_i, zero

_SIN_THIRD = math.sin(2 * math.pi / 3)
_COS_FIFTH, _SIN_FIFTH = math.cos(2 * math.pi / 5), math.sin(2 * math.pi / 5)
_COS_TWO_FIFTHS, _SIN_TWO_FIFTHS = math.cos(4 * math.pi / 5), math.sin(4 * math.pi / 5)


class Plan(NamedTuple):
    """Tables for one length n.

    Attributes
    ----------
    roots
        complex64 exp(-2πi·k/n).
    image_rows, kspace_rows
        The row of the centred image, and of centred k-space, that belongs at each place.
    """

    radices: np.ndarray
    roots: np.ndarray
    image_rows: np.ndarray
    kspace_rows: np.ndarray


@lru_cache(maxsize=32)
def plan_for(length: int) -> Plan:
    """Work out the tables for a length."""
    radices, rest = [], length
    for radix in (4, *range(2, length + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    # The last pass needs no twiddle factors, which saves most when its radix is the largest.
    radices.sort()
    frequencies = np.arange(length).reshape(radices[::-1]).T.ravel()
    return Plan(
        np.array(radices, np.int64),
        np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64),
        (np.arange(length) + length // 2) % length,
        (frequencies + length // 2) % length,
    )


@inlined
def _turn(pack: Pack, roots: Pointer, power: int) -> Pack:
    if power == 0:
        return pack
    return pack * roots[2 * power] + times_i(pack) * roots[2 * power + 1]


@inlined
def _pass(data: Pointer, spare: Pointer, plan: Plan, radix: int, span: int, backwards: bool) -> None:
    """Do all butterflies of one radix, within runs of `span` packs."""
    roots, length = address(plan.roots), len(plan.roots)
    step, runs = span // radix, length // span
    for offset in range(step):
        power = offset * runs
        before, after = (power, 0) if backwards else (0, power)
        for run in range(runs):
            at = run * span + offset
            first = load(data, at)
            second = _turn(load(data, at + step), roots, before)
            if radix == 2:
                store(data, at, first + second)
                store(data, at + step, _turn(first - second, roots, after))
                continue
            third = _turn(load(data, at + 2 * step), roots, 2 * before)
            if radix == 3:
                middle = first - (second + third) * 0.5
                side = times_i(second - third) * _SIN_THIRD
                store(data, at, first + (second + third))
                store(data, at + step, _turn(middle - side, roots, after))
                store(data, at + 2 * step, _turn(middle + side, roots, 2 * after))
                continue
            fourth = _turn(load(data, at + 3 * step), roots, 3 * before)
            if radix == 4:
                middle, side = first - third, times_i(second - fourth)
                store(data, at, (first + third) + (second + fourth))
                store(data, at + step, _turn(middle - side, roots, after))
                store(data, at + 2 * step, _turn((first + third) - (second + fourth), roots, 2 * after))
                store(data, at + 3 * step, _turn(middle + side, roots, 3 * after))
            elif radix == 5:
                fifth = _turn(load(data, at + 4 * step), roots, 4 * before)
                outer_sum, outer_difference = second + fifth, times_i(second - fifth)
                inner_sum, inner_difference = third + fourth, times_i(third - fourth)
                store(data, at, first + outer_sum + inner_sum)
                middle = first + outer_sum * _COS_FIFTH + inner_sum * _COS_TWO_FIFTHS
                side = outer_difference * _SIN_FIFTH + inner_difference * _SIN_TWO_FIFTHS
                store(data, at + step, _turn(middle - side, roots, after))
                store(data, at + 4 * step, _turn(middle + side, roots, 4 * after))
                middle = first + outer_sum * _COS_TWO_FIFTHS + inner_sum * _COS_FIFTH
                side = outer_difference * _SIN_TWO_FIFTHS - inner_difference * _SIN_FIFTH
                store(data, at + 2 * step, _turn(middle - side, roots, 2 * after))
                store(data, at + 3 * step, _turn(middle + side, roots, 3 * after))
            else:
                _odd_butterfly(data, spare, roots, length, radix, at, step, before, after)


@internal
def _odd_butterfly(
    data: Pointer,
    spare: Pointer,
    roots: Pointer,
    length: int,
    radix: int,
    at: int,
    step: int,
    before: int,
    after: int,
) -> None:
    """Transform an odd number of packs directly. Pairing k with radix - k leaves only real factors."""
    half, first = radix // 2, load(data, at)
    total = first
    for near in range(1, half + 1):
        low = _turn(load(data, at + near * step), roots, near * before)
        high = _turn(load(data, at + (radix - near) * step), roots, (radix - near) * before)
        store(spare, 2 * near - 2, low + high)
        store(spare, 2 * near - 1, times_i(low - high))
        total = total + (low + high)
    store(data, at, total)
    for near in range(1, half + 1):
        middle, side, power, stride = first, zero(), 0, near * (length // radix)
        for pair in range(half):
            power += stride
            power = power - length if power >= length else power
            middle = middle + load(spare, 2 * pair) * roots[2 * power]
            side = side + load(spare, 2 * pair + 1) * roots[2 * power + 1]
        store(data, at + near * step, _turn(middle + side, roots, near * after))
        store(data, at + (radix - near) * step, _turn(middle - side, roots, (radix - near) * after))


@internal
def to_kspace(data: Pointer, spare: Pointer, plan: Plan) -> None:
    """Transform packs in image order to k-space order. `spare` has room for as many again."""
    span = len(plan.roots)
    for radix in plan.radices:
        _pass(data, spare, plan, radix, span, False)
        span //= radix


@internal
def from_kspace(data: Pointer, spare: Pointer, plan: Plan) -> None:
    """Apply the transpose of `to_kspace`."""
    span = 1
    for stage in range(len(plan.radices) - 1, -1, -1):
        span *= plan.radices[stage]
        _pass(data, spare, plan, plan.radices[stage], span, True)
