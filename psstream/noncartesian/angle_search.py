"""Finds the scheme of angles that the first spokes follow."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from psstream.noncartesian.angles import (
    COUNTED,
    GOLDEN_KINDS,
    SPANS,
    Numbers,
    Scheme,
    apart,
    golden,
    relatives_of,
)
from psstream.noncartesian.sinogram import FEWEST_SPOKES, Sinogram

_SET, _AS_SET = "numbered by the line counter", "as set"
_MOST_TURNS, _MOST_TURNS_OUT_OF_ORDER = 16, 9
_SPOKES_IN_A_TURN = range(3, 65)
_FAMILIES_REFINED = 2
# Angles that leave more than this share of the projections unexplained are nothing to go by.
_UNFIT = 0.25
_PRICE_OF_ROUGHNESS = 0.005
# A scheme that goes against a setting, or mirrors another, fits clearly better with this share of its cost.
_CLEARLY_BETTER = 0.7
# One that differs only in its start does with this share.
_BETTER = 0.85
# Degrees by which schemes part over the first spokes: too few to see, and too many to be one and the same.
_UNSEEN, _ALIKE = 1.8, 3.5
_ASK = "set angle to the degrees from one spoke to the next, or turns to their number, or send the trajectory"


class Account(NamedTuple):
    """What there is to tell of a scheme: the evidence, and any text for the user, which may be a doubt."""

    scheme: Scheme
    evidence: tuple[str, ...]
    text: str | None = None
    is_doubt: bool = False


class Settled(NamedTuple):
    """What a search found.

    Attributes
    ----------
    rivals
        The schemes that the first spokes cannot tell from it.
    cost
        The share of the projections that it leaves unexplained; if refused, that any steady step does.
    refusal
        Why it will not do, if so.
    """

    scheme: Scheme
    rivals: list[Scheme]
    cost: float
    account: Account
    refusal: str | None


class Search:
    """Weighs schemes against the first spokes of one series.

    Parameters
    ----------
    lengths
        The spokes in a frame, by each witness that has a view.
    sizes
        How many values the line counter may have, where it numbers a fixed set of angles.
    disagreement
        Gives the share by which the spokes differ where they cross, if they have some angles.
    """

    def __init__(
        self,
        sinogram: Sinogram,
        numbers: Numbers,
        lengths: Sequence[int],
        sizes: Sequence[int],
        disagreement: Callable[[np.ndarray], float],
    ) -> None:
        self._disagreement = disagreement
        self._sinogram, self._numbers, self._lengths, self._sizes = sinogram, numbers, lengths, sizes
        self._is_leaping = len(numbers.label) > 1 and np.median(np.diff(numbers.label)) not in (0, 1)
        self._weighed: dict[bytes, tuple[float, float]] = {}

    def settle(self, angle: float | None, turns: int | None) -> Settled:
        """Find the scheme, within what the settings `angle` and `turns` allow."""
        families = self._with_variants(self._families(angle, turns))
        n_spokes, is_given = len(self._numbers.label), angle is not None or turns is not None
        if n_spokes < FEWEST_SPOKES:
            if not is_given:
                raise ValueError(
                    f"the spokes carry no trajectory, and {n_spokes} are too few to show it; {_ASK}"
                )
            best = families[0]
            return Settled(best, [], 1.0, Account(best, tuple(best.evidence())), None)
        best, drift = self._or_doubled(self._best(families, turns), families, turns), 0.0
        if best.name == _AS_SET and self._cost(best) > _CLEARLY_BETTER * self._cost(families[0]):
            best = families[0]
        rivals = [best]
        if not best.length:
            best, rivals, drift = self._nearest(self._with_start(best), angle)
        cost, degrees = self._cost(best), best.degrees(self._numbers)
        recounted = [replace(best, counter=counter) for counter in COUNTED]
        rivals += [one for one in recounted if apart(one.degrees(self._numbers), degrees) < _ALIKE]
        settings = {"angle": angle, "turns": turns}
        evidence = (
            *(f"the setting {name} says {value:.7g}" for name, value in settings.items() if value),
            *best.evidence(),
            f"these angles explain {1 - cost:.0%} of how the projections of {n_spokes} spokes change",
        )
        told = (self._doubt(best, drift), True) if is_given else self._announcement(best, families)
        account = Account(best, evidence, *told)
        if is_given or not (cost > _UNFIT or drift > _ALIKE or self._is_outdone(best)):
            return Settled(best, rivals, cost, account, None)
        refusal = f"the spokes carry no trajectory, and follow none of the usual schemes{self._hint()}"
        return Settled(best, rivals, min(cost, self._cost(self._steady)), account, f"{refusal}; {_ASK}")

    def _is_outdone(self, scheme: Scheme) -> bool:
        """Say whether some steady step that is in no usual scheme fits better."""
        steady = self._steady
        return self._rank(steady) < _CLEARLY_BETTER * self._rank(scheme) or self._crosses_better(
            steady, scheme
        )

    def _or_doubled(self, best: Scheme, families: Sequence[Scheme], turns: int | None) -> Scheme:
        doubled = [one for one in families if math.isclose(one.step, 2 * best.step)]
        other = self._best(doubled, turns) if doubled else best
        return other if self._crosses_better(other, best) else best

    def _crosses_better(self, one: Scheme, other: Scheme) -> bool:
        """Delays set opposite spokes at odds, which half the true angles hide; but not where spokes cross."""
        if one == other or self._cost(one) > _UNFIT:
            return False
        first, second = (self._disagreement(own.degrees(self._numbers)) for own in (one, other))
        return first < second / 4

    def _weigh(self, scheme: Scheme) -> tuple[float, float]:
        degrees = scheme.degrees(self._numbers)
        key = np.round(degrees, 3).tobytes()
        if key not in self._weighed:
            self._weighed[key] = self._sinogram.weigh(degrees)
        return self._weighed[key]

    def _cost(self, scheme: Scheme) -> float:
        return self._weigh(scheme)[0]

    def _rank(self, scheme: Scheme) -> float:
        """Add a price for roughness: half the true angles fit as well, but with twice the harmonics."""
        unexplained, roughness = self._weigh(scheme)
        return round(unexplained + _PRICE_OF_ROUGHNESS * roughness, 7)

    def _best(self, families: Sequence[Scheme], turns: int | None) -> Scheme:
        """Give the best fit, with each number of turns for the likeliest of those; of equals, the first."""
        costs = {self._rank(one): one for one in reversed(families) if one.length}
        leading = [costs[cost] for cost in sorted(costs)[:_FAMILIES_REFINED]]
        steady = [one for one in families if not one.length]
        turning = [one if turns else self._with_best_turns(one) for one in leading]
        best = min([*turning, *steady], key=self._rank)
        # A line counter that leaps about is numbering the angles, which is more exact than any fit.
        if self._is_leaping:
            degrees = best.degrees(self._numbers)
            sets = (one for one in families if one.name == _SET and one.direction == best.direction)
            near = [one for one in sets if apart(one.degrees(self._numbers), degrees) < _ALIKE]
            return min(near, key=lambda one: apart(one.degrees(self._numbers), degrees), default=best)
        return best

    def _with_best_turns(self, family: Scheme) -> Scheme:
        members = (
            replace(family, turns=count, stride=stride)
            for count in range(1, _MOST_TURNS + 1)
            for stride in range(1, max(2, count) if count <= _MOST_TURNS_OUT_OF_ORDER else 2)
            if math.gcd(stride, count) == 1
        )
        return min(members, key=lambda one: self._sinogram.jaggedness(one.degrees(self._numbers)))

    def _families(self, angle: float | None, turns: int | None) -> Iterator[Scheme]:
        if angle is not None and turns is None:
            yield Scheme(_AS_SET, angle)
            return
        yield from (golden(*kind) for kind in GOLDEN_KINDS if turns is None)
        for length in self._lengths or _SPOKES_IN_A_TURN:
            for step in [angle] if angle is not None else [span / length for span in SPANS]:
                yield Scheme("turns", step, length, turns or 1)
        # A counter that goes through a frame's spokes one by one is a single turn, and among those already.
        sizes = [size for size in self._sizes if size not in self._lengths or self._is_leaping]
        for size in sizes if turns is None else ():
            yield from (Scheme(_SET, span / size, counter="label") for span in SPANS)

    def _with_variants(self, families: Iterable[Scheme]) -> list[Scheme]:
        """Vary how spokes are counted and which way they run, the most usual first."""
        counts = {getattr(self._numbers, name).tobytes(): name for name in reversed(COUNTED)}
        counters = [
            name for name in COUNTED if name in counts.values() and np.ptp(getattr(self._numbers, name))
        ]
        flagged = ["flagged"] * bool(np.any(self._numbers.flagged))
        families, variants = list(families), []
        for direction in (*flagged, "none", "every other", "beyond 180°", "every other of a frame"):
            for one in families:
                if direction == ("beyond 180°" if one.length else "every other of a frame"):
                    continue
                own = ["label"] if one.counter == "label" else counters or ["order"]
                variants += [replace(one, counter=counter, direction=direction) for counter in own]
        return variants

    def _with_start(self, scheme: Scheme) -> Scheme:
        """Try angles that are kept below 180°, but of which the first is not 0, as in a scan's later part."""
        folded = replace(scheme, direction="beyond 180°")
        degrees = folded.degrees(self._numbers)
        order = degrees.argsort()
        # Where the angle falls back by 180°, the projection is mirrored.
        odd = self._sinogram.parts[1][order]
        before, after = (sum(np.roll(odd, shift, axis=0) for shift in shifts) for shifts in ((1, 2), (0, -1)))
        place = int(np.linalg.norm(after - before, axis=1).argmax())
        least, gap = -degrees[order[place]] % 180, (degrees[order[place]] - degrees[order[place - 1]]) % 180
        # Any start within the gap fits alike; it is likely to be some spoke's angle.
        starts = [
            one for number in range(33) if ((one := number * scheme.step % 180) - least + 1e-6) % 180 < gap
        ]
        best = replace(folded, start=float(starts[0] if starts else least + gap / 2))
        return best if self._cost(best) < _BETTER * self._cost(scheme) else scheme

    def _nearest(self, scheme: Scheme, angle: float | None) -> tuple[Scheme, list[Scheme], float]:
        """Measure the step; give the nearest scheme, its relatives, and the degrees that it drifts."""
        counts = getattr(self._numbers, scheme.counter)
        measured = scheme.step + self._sinogram.drift(scheme.degrees(self._numbers), counts)

        def drift(one: Scheme) -> float:
            return float(abs(one.step - measured) * np.ptp(counts))

        relatives = [
            scheme,
            *(replace(scheme, name=one.name, step=one.step) for one in relatives_of(scheme.step)),
        ]
        allowed = relatives if angle is None else relatives[:1]
        if len(relatives) > 1 and any(angle == round(relatives[1].step, digits) for digits in range(1, 5)):
            # It is likely to have been rounded for the setting, though some sequences do use such a figure.
            allowed = relatives[1::-1]
        nearest = min(allowed, key=drift)
        is_seen = drift(allowed[0]) > max(_UNSEEN, 2 * drift(nearest))
        chosen = nearest if is_seen else allowed[0]
        return chosen, relatives if angle is None else relatives[:2], drift(chosen)

    def _doubt(self, best: Scheme, drift: float) -> str | None:
        """Hold what the settings say against the data."""
        hint = None
        if self._sinogram.contradicts(best.degrees(self._numbers)) or (
            drift > _ALIKE and self._cost(best) < _UNFIT
        ):
            hint = self._hint()
        elif best.length and self._cost(other := self._best([best], None)) < _CLEARLY_BETTER * self._cost(
            best
        ):
            hint = f" (the data suggest {other})"
        if hint is None:
            return None
        return (
            f"the spokes do not fit {best}{hint}; the setting is followed all the same, "
            "so correct it or leave it at auto"
        )

    def _announcement(self, best: Scheme, families: Sequence[Scheme]) -> tuple[str, bool]:
        text = f"the spokes carry no trajectory, and the data show {best}"
        mirrored = -best.degrees(self._numbers)
        for one in families:
            is_like = one.direction == best.direction and not one.length and one.name != _SET
            if is_like and apart(one.degrees(self._numbers), mirrored) < _ALIKE:
                return f"{text}; {one.step:.7g}° fits as well and mirrors the image, so set angle", True
        return f"{text}; set angle or turns to overrule that", False

    def _hint(self) -> str:
        steady = self._steady
        return f" (the data suggest about ±{steady.step:.2f}° a spoke)" if self._cost(steady) < _UNFIT else ""

    @cached_property
    def _steady(self) -> Scheme:
        """Look for any steady step, from the strongest rhythm in the part that turns once with the spoke."""
        odd, n_points = self._sinogram.parts[1], 1 << 15
        order = self._numbers.order
        series = np.zeros((order.max() + 1, odd.shape[1]))
        series[order] = odd
        power = (np.abs(np.fft.rfft(series, n_points, axis=0)) ** 2).sum(axis=1)
        rhythm = 360 * int(power.argmax()) / n_points
        steps = rhythm + np.linspace(-20, 20, 41) / len(series)
        return min((Scheme("steady", float(step), counter="order") for step in steps), key=self._cost)
