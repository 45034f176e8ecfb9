"""One heartbeat from many: which frames go into each phase of a cine, and with what weight."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from psstream.recon.gating.beats import Cycle
from psstream.recon.gating.rhythm import Gating
from psstream.recon.gating.signals import cubic_weights

# A beat may lack frames for this share of its length, as between a triggered sequence's windows.
_LONGEST_GAP = 0.15
# A beat that would add less than this share of the best beat's weight is not worth its frames.
_LEAST_WEIGHT = 0.1
# Of a beat: how far the data may move a phase from its place in proportion.
_MOST_SHIFT = 0.15
# A triggered window has so many frames, and begins and ends alike in each beat to within this.
_FEWEST_IN_A_WINDOW, _ALIKE_SECONDS = 4, 0.02


@dataclass(frozen=True)
class Recipe:
    """How to make a cine.

    Attributes
    ----------
    frames, weights
        (phase, term): each phase is the sum of these frames, by these weights.
    lengths
        Of the beats that it uses, in seconds. A gated scan's phases are one beat.
    times
        Of its phases, in seconds after the trigger.
    """

    frames: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray
    times: np.ndarray

    @classmethod
    def of_phases(cls, seconds: np.ndarray, beat: float, n_phases: int) -> "Recipe":
        """Resample frames that are a beat's phases already, at these times after the trigger."""
        numbers = np.flatnonzero(seconds < seconds[0] + beat - np.diff(seconds).min() / 2)
        seconds = seconds[numbers]
        if seconds[0] + beat - seconds[-1] > max(_LONGEST_GAP * beat, 1.5 * np.diff(seconds).max(initial=0)):
            times = np.linspace(seconds[0], seconds[-1], n_phases)
        else:
            # The beat is closed: its last phase leads on to its first.
            times, numbers = beat * np.arange(n_phases) / n_phases, np.tile(numbers, 3)
            seconds = np.r_[seconds - beat, seconds, seconds + beat]
        frames, weights = cubic_weights(seconds, times)
        return cls(numbers[frames], weights, np.array([beat]), times)

    @classmethod
    def of(
        cls, gating: Gating, seconds: np.ndarray, usable: np.ndarray, n_phases: int, most_beats: int
    ) -> "Recipe | None":
        """Choose among the regular beats whose frames, at these times, are all `usable`; if there are any."""
        rhythm, breathing = gating.rhythm, gating.breathing
        assert rhythm is not None
        starts, lengths = rhythm.triggers[:-1][rhythm.regular], rhythm.lengths[rhythm.regular]
        times = starts[:, None] + lengths[:, None] * np.arange(n_phases) / n_phases
        whole = np.array([_is_covered(seconds, *beat) for beat in zip(starts, lengths, strict=True)], bool)
        window = None if 2 * whole.sum() > len(whole) else _triggered_window(seconds, starts, lengths)
        if window:
            times = starts[:, None] + np.linspace(*window, n_phases)
            whole = np.array(
                [_is_covered(seconds, start + window[0], window[1] - window[0]) for start in starts]
            )
        times, lengths = times[whole], lengths[whole]
        if gating.cycle and len(times) and not window:
            times = _aligned(gating.cycle, times, _MOST_SHIFT * rhythm.usual)
        frames, shares = (part.reshape(*times.shape, 4) for part in cubic_weights(seconds, times.ravel()))
        kept = usable[frames].all((1, 2))
        if not kept.any():
            return None
        times, lengths, frames, shares = times[kept], lengths[kept], frames[kept], shares[kept]
        # Each phase has weights of its own, since a slow beat is longer than the rest between two breaths.
        misplaced = np.interp(times, breathing.seconds, breathing.distances) ** 2
        totals = _normalised(misplaced).sum(1)
        best = np.argsort(-totals)[:most_beats]
        best = np.sort(best[totals[best] >= _LEAST_WEIGHT * totals.max()])
        weights = _normalised(misplaced[best])[..., None] * shares[best]
        offsets = (
            np.linspace(*window, n_phases)
            if window
            else lengths[best].mean() * np.arange(n_phases) / n_phases
        )
        return cls(np.hstack(list(frames[best])), np.hstack(list(weights)), lengths[best], offsets)

    def cine(self, frames: Mapping[int, np.ndarray]) -> np.ndarray:
        """Give complex64 (phase, row, column).

        Magnitudes are averaged, under the phase of the complex mean: breathing, flow and the field's drift
        turn a pixel's phase from beat to beat, and a complex mean would darken it.
        """
        phases = []
        for numbers, weights in zip(self.frames.tolist(), self.weights.astype(np.float32), strict=True):
            terms = np.array([frames[number] for number in numbers])
            magnitude, mean = np.tensordot(weights, np.abs(terms), 1), np.tensordot(weights, terms, 1)
            phases.append(np.maximum(magnitude, 0) * np.exp(1j * np.angle(mean)))
        return np.array(phases, np.complex64)


def _triggered_window(
    seconds: np.ndarray, starts: np.ndarray, lengths: np.ndarray
) -> tuple[float, float] | None:
    """Find the times after the trigger between which frames come, if the sequence waits for each beat."""
    beats = [
        seconds[(start <= seconds) & (seconds < start + length)] - start
        for start, length in zip(starts, lengths, strict=True)
    ]
    ends = np.array([(own[0], own[-1]) for own in beats if len(own) >= _FEWEST_IN_A_WINDOW])
    if not len(ends) or 2 * len(ends) < len(beats):
        return None
    first, last = np.median(ends, axis=0)
    return (first, last) if np.median(np.abs(ends - (first, last))) < _ALIKE_SECONDS else None


def _is_covered(seconds: np.ndarray, start: float, length: float) -> bool:
    first, last = np.searchsorted(seconds, [start, start + length])
    usual = np.median(np.diff(seconds[max(first - 1, 0) : last + 1])) if last - first > 1 else 0.0
    gaps = np.diff(np.r_[start, seconds[first:last], start + length])
    return bool(gaps.max() <= max(_LONGEST_GAP * length, min(1.5 * usual, length / 2.5)))


def _aligned(cycle: Cycle, times: np.ndarray, most_seconds: float) -> np.ndarray:
    """Move (beat, phase) to where each beat looks as the others do: a long beat is long in diastole alone."""
    phases = np.interp(times, cycle.seconds, cycle.phases)
    beats = np.round((phases - phases[0]).mean(1, keepdims=True))
    moved = cycle.time_of(beats + np.median(phases - beats, axis=0))
    return times + np.clip(moved - times, -most_seconds, most_seconds)


def _normalised(misplaced: np.ndarray) -> np.ndarray:
    weights = np.exp(misplaced.min(0) - misplaced)
    return weights / weights.sum(0)
