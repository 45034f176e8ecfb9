"""Keeps checking the spokes' angles against the data, since schemes that begin alike part later."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from psstream.noncartesian.angle_search import Account, Settled
from psstream.noncartesian.angles import Numbers, Scheme, apart
from psstream.noncartesian.sinogram import Sinogram, misfit, rotation

_BLOCK, _BLOCKS_ON_END = 128, 2
# Degrees: a turn that motion cannot feign, one that spoils the image, and one that a single spoke shows.
_SEEN, _ADRIFT, _PLAIN = 1.2, 4.0, 10.0
_FAR_BETTER = 0.3
_TRUSTED = 0.4


class AngleWatch:
    """Compares the spokes of one series with its first ones, whose numbers are `first`.

    Attributes
    ----------
    scheme
        The one that fits best so far.
    """

    def __init__(self, settled: Settled, sinogram: Sinogram, first: Numbers) -> None:
        self.scheme, self._sinogram, self._first = settled.scheme, sinogram, first
        self._steps = {one.step: one.name for one in settled.rivals}
        self._counters = {one.counter for one in settled.rivals}
        self._fit = sinogram.fit(self.scheme.degrees(first))
        self._block: list[tuple[np.ndarray, Numbers]] = []
        self._n_turned = self._n_wrong = 0
        self._usual = 4 * settled.cost + 0.02
        self._is_on = settled.cost < _TRUSTED

    def add(self, data: np.ndarray, numbers: Numbers) -> Iterator[Account]:
        """Take a spoke's samples (coil, sample), and tell of any change of mind."""
        if not self._is_on or numbers.order <= self._first.order[-1]:
            return
        ours = getattr(numbers, self.scheme.counter)
        for counter in [one for one in self._counters if getattr(numbers, one) != ours]:
            yield from self._judge_counter(counter, data, numbers)
        self._block.append((data, numbers))
        if len(self._block) >= _BLOCK:
            block, self._block = self._block, []
            yield from self._judge_step(
                np.array([one for one, _ in block]), Numbers(*np.array([two for _, two in block]).T)
            )

    def stop(self) -> None:
        """Take note that the slice has moved, so that the first spokes say nothing any more."""
        self._is_on = False

    def _judge_counter(self, counter: str, data: np.ndarray, numbers: Numbers) -> Iterator[Account]:
        """Two ways to count part where the line counter starts again, or where a readout is lost."""
        rival = replace(self.scheme, counter=counter)
        angles = [np.array([one.degrees(numbers)]) for one in (self.scheme, rival)]
        if apart(*angles) < _PLAIN or not np.isfinite(data).all():
            return
        parts = self._sinogram.parts_of(data[None])
        ours, theirs = (misfit(self._fit, parts, degrees) for degrees in angles)
        if theirs < _FAR_BETTER * min(ours, 1):
            self._counters.discard(self.scheme.counter)
            yield self._change(rival, numbers.order)
        elif ours < _FAR_BETTER * min(theirs, 1):
            self._counters.discard(counter)

    def _judge_step(self, data: np.ndarray, numbers: Numbers) -> Iterator[Account]:
        if not np.isfinite(data).all():
            return
        parts, degrees, last = self._sinogram.parts_of(data), self.scheme.degrees(numbers), numbers.order[-1]
        turn = rotation(self._fit, parts, degrees)
        # Once the patient has moved, no turn makes the spokes fit as they did, and none is to be believed.
        is_turned = abs(turn) > _SEEN and misfit(self._fit, parts, degrees + turn) < self._usual
        self._n_turned = self._n_turned + 1 if is_turned else 0
        if self._n_turned >= _BLOCKS_ON_END and not self.scheme.length:
            since = (
                getattr(numbers, self.scheme.counter).mean()
                - getattr(self._first, self.scheme.counter).mean()
            )
            left = {step: abs(turn - (step - self.scheme.step) * since) for step in self._steps}
            # Of the steps that account for the turn, the most usual.
            step = next(step for step in left if left[step] <= min(left.values()) + _SEEN / 4)
            if left[step] < abs(turn) / 2:
                yield self._change(replace(self.scheme, name=self._steps[step], step=step), last)
                return
        is_wrong = (is_turned and abs(turn) > _ADRIFT) or misfit(self._fit, parts, degrees) > 1.2
        self._n_wrong = self._n_wrong + 1 if is_wrong else 0
        if self._n_wrong >= _BLOCKS_ON_END:
            self.stop()
            text = f"by spoke {last}, the spokes no longer fit {self.scheme}, so the image may turn"
            remedy = "set angle exactly, or send the trajectory"
            yield Account(self.scheme, tuple(self.scheme.evidence()), f"{text}; {remedy}", is_doubt=True)

    def _change(self, scheme: Scheme, order: int) -> Account:
        self.scheme, self._fit, self._n_turned = scheme, self._sinogram.fit(scheme.degrees(self._first)), 0
        since = f"from spoke {order} on, the data show {scheme}"
        return Account(scheme, (since, *scheme.evidence()), since)
