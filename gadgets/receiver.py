"""Deciding what a fault of the receiver costs a series, and telling the user."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from psstream.pipeline import Notice, Stamp
from psstream.recon.frames import Frame
from psstream.recon.preparation.channel_watch import ChannelWatch

# A shorter fault costs only its own frames. In this time, magnetisation that recovers changes by more than
# this share. In twice the time it has left its null, even in a noisy scan.
_PATIENCE_SECONDS, _STEADY = 0.5, 0.12
# Frames a beat apart differ by themselves, so a fault must also outlast several of them.
_FEWEST_FRAMES = 6
# The scan's other warnings must still find room.
_MOST_OF_A_KIND = 4
_MARKED = "are marked as not trusted; check the coils and their plugs"


class Receiver:
    """Follows the faults of one series' channels.

    `name` gives the series' name. `told` has the whole scan's warnings, by their first words.
    """

    def __init__(self, watch: ChannelWatch, name: Callable[[], str], told: dict[str, list[str]]) -> None:
        self.watch, self._name, self._told = watch, name, told
        self._is_empty = False
        # For each channel at fault: since when, its gain then, and whether all have shared the fault.
        self._faults: dict[int, tuple[Stamp, complex, bool]] = {}

    @property
    def is_sound(self) -> bool:
        """Whether the last frame can be trusted, as far as the receiver goes."""
        return not (self._is_empty or self.watch.lost.any())

    def check_start(self, stamps: list[Stamp], known: list[int]) -> Iterator[Notice]:
        """Name the channels that had no signal in the warm-up, but for the `known`. If none had, mark it."""
        empty = self.watch.empty()
        self._is_empty = bool((empty == self.watch.watched).all())
        if self._is_empty:
            for stamp in stamps:
                stamp.is_sound = False
            yield from self._warn(
                f"no signal stands out of the noise in {self._name()}; its frames {_MARKED}"
            )
        elif channels := sorted(set(np.flatnonzero(empty).tolist()) - set(known)):
            yield from self._warn(f"channels give only noise, {counted(channels)}; check the coils' plugs")

    def take(self, stamp: Stamp, frame: Frame) -> Iterator[Notice]:
        """Judge the next frame. Channels that stay at fault leave `watch.watched`."""
        if self._is_empty:
            return
        watch, were_lost, was_dark = self.watch, self.watch.lost, self.watch.is_dark
        watch.take(frame, stamp.seconds)
        if self._faults:
            # Magnetisation comes back from a null gradually, and a plug at once.
            yield from self._tell_of_loss(were_lost & watch.kept, was_dark)
        is_same = (watch.lost == were_lost) & (watch.is_dark == was_dark)
        before, self._faults = {n: fault for n, fault in self._faults.items() if is_same[n]}, {}
        for channel in np.flatnonzero(watch.faulty & watch.watched).tolist():
            onset, gain, is_shared = before.get(channel, (stamp, 1, False))
            # A fault may begin within a frame, so the next one tells its gain.
            gain = watch.gains[channel] if stamp.index <= onset.index + 1 else gain
            self._faults[channel] = onset, gain, is_shared or not (watch.kept & ~watch.faulty).any()
        patience = _PATIENCE_SECONDS * (1 + watch.is_dark)
        if lasting := [
            n
            for n, fault in self._faults.items()
            if abs(stamp.seconds - fault[0].seconds) >= patience
            and stamp.index - fault[0].index >= _FEWEST_FRAMES
        ]:
            yield from self.finish() if watch.is_dark else self._settle(lasting)

    def finish(self) -> Iterator[Notice]:
        """Tell of signal that has not come back."""
        return self._tell_of_loss(self.watch.lost & self.watch.watched, self.watch.is_dark)

    def _settle(self, lasting: list[int]) -> Iterator[Notice]:
        """Leave out the channels whose fault is their own. One that all share changes only the brightness."""
        watch = self.watch
        if own := [n for n in lasting if watch.lost[n] or not self._faults[n][2]]:
            own = sorted({*own, *np.flatnonzero(watch.lost).tolist()})
            watch.watched[own] = False
            yield from self._warn(
                f"channels that fail or change their gain at {self._onset(own)} are left out, "
                f"{counted(own)}; the images are darker near those coils; check them and their plugs"
            )
            return
        gain = np.mean([self._faults[n][1] for n in lasting])
        is_everywhere = not (watch.kept & ~watch.faulty).any()
        if is_everywhere and np.abs(watch.gains[lasting] / gain - 1).mean() < _STEADY < abs(abs(gain) - 1):
            yield from self._warn(
                f"all channels change their gain at {self._onset(lasting)}, and the images are "
                f"{abs(gain):.1f} times as bright from there; check the receiver and the sequence"
            )
        watch.faulty[lasting] = False

    def _tell_of_loss(self, which: np.ndarray, is_all: bool) -> Iterator[Notice]:
        if channels := [n for n in self._faults if which[n]]:
            whose = (
                "all channels lose their signal"
                if is_all
                else f"some channels ({counted(channels)}) lose their signal"
            )
            yield from self._warn(f"{whose} at {self._onset(channels)}; the frames without it {_MARKED}")

    def _onset(self, channels: list[int]) -> str:
        first = min((self._faults[n][0] for n in channels), key=lambda stamp: stamp.index)
        return f"frame {first.index} of {self._name()} ({first.seconds:.1f} s)"

    def _warn(self, text: str) -> Iterator[Notice]:
        told = self._told.setdefault(" ".join(text.split()[:3]), [])
        if text not in told and len(told) < _MOST_OF_A_KIND:
            told.append(text)
            yield Notice("warning", text)


def counted(channels: Iterable[int]) -> str:
    """List channels in a message."""
    return f"counted from 0: {', '.join(map(str, channels))}"
