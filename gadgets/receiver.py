"""Deciding what a fault of the receiver costs a series, and telling the user."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from psstream.pipeline import Notice, Stamp
from psstream.recon.frames import Frame
from psstream.recon.preparation.channel_watch import ChannelWatch

# A channel is left out after these seconds `_at_fault`. Sound time makes up for this share of its length.
_PATIENCE_SECONDS, _FORGIVEN = 0.5, 0.1
# A fault spoils its neighbours. In those a plug brings this share of the power back, unlike magnetisation.
_SPOILT_FRAMES, _BACK = 2, 0.5
# A step in brightness is at least this large, in the log, and this many times the unrest on either side.
_LEAST_STEP, _STANDING_OUT = 0.15, 6
# One that is soon over must be larger, to stand out from the beat.
_LEAST_EXCURSION = 0.5
# The scan's other warnings must still find room.
_MOST_OF_A_KIND = 4
_MARKED = "frames are marked as not trusted; check the coils and their plugs"


class Receiver:
    """Follows the channels of the series called `name`. `told` has the scan's warnings by first words."""

    def __init__(self, watch: ChannelWatch, name: Callable[[], str], told: dict[str, list[str]]) -> None:
        self.watch, self._name, self._told = watch, name, told
        self._is_empty, self._was_dark, self._n_sound = False, False, _SPOILT_FRAMES + 1
        self._stamps, self._at_fault = deque[Stamp](maxlen=_SPOILT_FRAMES + 1), np.zeros(len(watch.watched))
        self._onsets: dict[int, Stamp] = {}
        self._brightness: deque[tuple[Stamp, float, float]] = deque(maxlen=1024)

    @property
    def is_sound(self) -> bool:
        """Whether the last frame can be trusted, as far as the receiver goes."""
        return not self._is_empty and self._n_sound > _SPOILT_FRAMES

    def check_start(self, stamps: list[Stamp], known: list[int]) -> Iterator[Notice]:
        """Leave out channels without signal in the warm-up, but for the `known`. If none had any, mark it."""
        empty = self.watch.empty()
        self._is_empty = bool((empty == self.watch.watched).all())
        if self._is_empty:
            for stamp in stamps:
                stamp.is_sound = False
            yield from self._warn(f"no signal stands out of the noise in {self._name()}; its {_MARKED}")
        elif channels := sorted(set(np.flatnonzero(empty).tolist()) - set(known)):
            self.watch.watched[channels] = False
            yield from self._warn(f"channels give only noise, {counted(channels)}; they are left out")

    def take(self, stamp: Stamp, frame: Frame) -> Iterator[Notice]:
        """Judge the next frame. Channels that are too long at fault leave `watch.watched`."""
        if self._is_empty:
            return
        # A pause is no time at fault.
        passed = min(abs(stamp.seconds - (self._stamps or [stamp])[-1].seconds), _PATIENCE_SECONDS / 2)
        (watch := self.watch).take(frame, stamp.seconds, passed)
        self._stamps.append(stamp)
        self._n_sound = 0 if watch.faulty.any() else self._n_sound + 1
        for recent in self._stamps:
            recent.is_sound &= self._n_sound > 0
        self._was_dark = watch.is_dark or (self._was_dark and not self.is_sound)
        self._onsets = dict.fromkeys(np.flatnonzero(watch.faulty).tolist(), stamp) | self._onsets
        self._at_fault = (self._at_fault + passed * (watch.faulty * (not watch.is_dark) - _FORGIVEN)).clip(0)
        dark = watch.is_dark and abs(stamp.seconds - max(one.seconds for one in self._onsets.values()))
        is_back = self._n_sound == _SPOILT_FRAMES and (watch.shares[list(self._onsets)] > _BACK).any()
        if self._at_fault.max() >= _PATIENCE_SECONDS:
            # Channels that fail together are told of together.
            failed = np.flatnonzero(self._at_fault >= _PATIENCE_SECONDS / 2).tolist()
            watch.watched[failed], self._at_fault[failed] = False, 0
            yield from self._warn(
                f"channels that fail or change their gain at {self._when(map(self._onsets.pop, failed))} are "
                f"left out, {counted(failed)}; the images are darker near those coils; check their plugs"
            )
        elif is_back or dark > 2 * _PATIENCE_SECONDS:
            yield from self.finish()
        elif self.is_sound:
            self._onsets = {n: onset for n, onset in self._onsets.items() if self._at_fault[n]}
            yield from self._follow_brightness(stamp)

    def finish(self) -> Iterator[Notice]:
        """Tell of a fault that goes on, or has only just ended."""
        if self._onsets and self._n_sound <= _SPOILT_FRAMES:
            what = f"some channels ({counted(sorted(self._onsets))}) lose their signal or change their gain"
            what = "all channels lose their signal" if self._was_dark else what
            yield from self._warn(f"{what} at {self._when(self._onsets.values())}; those {_MARKED}")

    def _follow_brightness(self, stamp: Stamp) -> Iterator[Notice]:
        """Tell of a step between two steady levels, in the middle third of the last three patiences."""
        (past := self._brightness).append((stamp, self.watch.brightness, self.watch.doubt))
        if len(past) < 12 or abs(stamp.seconds - past[0][0].seconds) < 3 * _PATIENCE_SECONDS:
            return
        stamps, brightness, doubts = zip(*past, strict=True)
        levels, third = np.log(np.maximum(brightness, 1e-9)), len(past) // 3
        at = third + int(np.abs(np.diff(levels[third - 1 : -third])).argmax())
        before, after = levels[: at - 1], levels[at + 1 :]
        step, unrest = after.mean() - before.mean(), max(before.std(), after.std())
        if is_step := abs(step) > max(_LEAST_STEP, _STANDING_OUT * unrest, np.median(doubts[at:])):
            yield from self._warn(
                f"all channels change their gain at {self._when([stamps[at]])}, and the images are "
                f"{np.exp(step):.1f} times as bright from there; check the receiver and the sequence"
            )
        else:
            off = levels - np.median(levels)
            yield from self._mark_excursion(stamps, off, abs(off) > np.maximum(_LEAST_EXCURSION, doubts))
        self._brightness = deque(list(past)[at if is_step else third :], past.maxlen)

    def _mark_excursion(self, stamps: Sequence[Stamp], off: np.ndarray, out: np.ndarray) -> Iterator[Notice]:
        """Tell of frames that are `out` of a steady level, which the scan has both before and after them."""
        if out.any() and not (out[0] or out[-1]) and _STANDING_OUT * off[~out].std() < abs(off[out]).mean():
            for place in np.flatnonzero(out).tolist():
                stamps[place].is_sound = False
            when = self._when([stamps[int(out.argmax())]])
            yield from self._warn(f"for a moment all channels change their gain at {when}; check the plugs")

    def _when(self, stamps: Iterable[Stamp]) -> str:
        first = min(stamps, key=lambda stamp: stamp.index)
        return f"frame {first.index} of {self._name()} ({first.seconds:.1f} s)"

    def _warn(self, text: str) -> Iterator[Notice]:
        told = self._told.setdefault(" ".join(text.split()[:3]), [])
        if text not in told and len(told) < _MOST_OF_A_KIND:
            told.append(text)
            yield Notice("warning", text)


def counted(channels: Iterable[int]) -> str:
    """List channels in a message."""
    return f"counted from 0: {', '.join(map(str, channels))}"
