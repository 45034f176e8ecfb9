"""The ways in which radial sequences turn their spokes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

_GOLDEN_RATIO = (1 + 5**0.5) / 2
SPANS = (180, 360)
GOLDEN_KINDS = [(span, order) for span in SPANS for order in range(1, 17)]
# RAGA's sets of spokes; beyond the largest, a scan is over before it parts from the golden angle.
_RAGA_SIZES = range(30, 5000)


class Numbers(NamedTuple):
    """What may count a spoke; each is a number, or an array for many spokes.

    Attributes
    ----------
    running, label
        The line counter, carried on where it starts again; and as it is.
    order, shared
        The spokes before it in its own series, and in all series.
    flagged
        1 if it has the flag for a reversed readout.
    """

    running: Any
    label: Any
    order: Any
    shared: Any
    flagged: Any


COUNTED = {
    "running": "the line counter, carried on where it starts again",
    "label": "the line counter as it is",
    "order": "their order in the slice",
    "shared": "their order over all slices",
}


@dataclass(frozen=True)
class Scheme:
    """The angle of each spoke, in degrees from the readout axis towards the phase axis.

    Attributes
    ----------
    length, turns, stride
        If `length` is not 0, the angle starts again after so many spokes, moved on by `stride / turns` steps.
    counter
        The field of `Numbers` that counts the spokes.
    direction
        Which spokes run backwards: "none", those "flagged", "every other", "every other of a frame", or
        those "beyond 180°".
    start
        The angle of spoke 0.
    """

    name: str
    step: float
    length: int = 0
    turns: int = 1
    stride: int = 1
    counter: str = "running"
    direction: str = "none"
    start: float = 0.0

    def degrees(self, numbers: Numbers) -> Any:
        """Give the direction in which a spoke runs, or an array for many."""
        number = place = getattr(numbers, self.counter)
        degrees = self.start + self.step * number
        if self.length:
            frame, place = divmod(number, self.length)
            degrees = self.step * (place + frame * self.stride % self.turns / self.turns)
        if self.direction == "beyond 180°":
            return (degrees + 1e-7) % 180 - 1e-7
        backwards = {"flagged": numbers.flagged, "every other": number, "every other of a frame": place}
        return (degrees + 180 * backwards.get(self.direction, 0)) % 360

    def __str__(self) -> str:
        if not self.length:
            return f"{self.step:.7g}° a spoke, {self.name}"
        order = f", in steps of {self.stride}" * (self.stride > 1)
        turns = f"{self.turns} turn{'s' * (self.turns > 1)}"
        return f"{turns} of {self.length} spokes over {self.step * self.length:.4g}°{order}"

    def evidence(self) -> Iterator[str]:
        """Say how spokes are counted and which way they run."""
        yield f"the spokes are counted by {COUNTED[self.counter]}"
        if self.direction != "none":
            yield f"spokes that run backwards: {self.direction}"
        if self.start:
            yield f"which of them do shows that spoke 0 lies at {self.start:.1f}°"
        else:
            yield "spoke 0 is taken to run along the readout axis"
        yield "the angle is taken to grow from the readout axis towards the phase axis"


def apart(one: np.ndarray, other: np.ndarray) -> float:
    """Give the largest difference between two sets of angles, in degrees."""
    return float(np.abs((one - other + 180) % 360 - 180).max())


def golden(span: int, order: int) -> Scheme:
    """Give the golden angle of 180° or 360°, or from order 3 a tiny one."""
    return Scheme("golden" if order <= 2 else "tiny golden", span / (_GOLDEN_RATIO + order - 1))


def relatives_of(step: float) -> Iterator[Scheme]:
    """Give the golden angle near a step, if there is one, and then RAGA's ratios that approach it."""
    span, order = min(GOLDEN_KINDS, key=lambda kind: abs(golden(*kind).step - abs(step)))
    exact, sign = golden(span, order), math.copysign(1, step)
    if abs(exact.step - abs(step)) > 0.06:
        return
    yield replace(exact, step=sign * exact.step)
    shares, sizes = (0, 1), (1, order)
    while sizes[1] < _RAGA_SIZES.stop:
        if sizes[1] in _RAGA_SIZES:
            yield Scheme(f"RAGA of {sizes[1]}", sign * span * shares[1] / sizes[1])
        shares, sizes = (shares[1], sum(shares)), (sizes[1], sum(sizes))
