"""Telling the user which frames do not fit their readouts."""

from collections.abc import Iterator, Sequence

import numpy as np

from psstream.pipeline import Notice, ScanReport, Stamp
from psstream.recon.subspace.misfit import DISTRUSTED

# Stretches nearer than this are told as one, and one that lasts is told before it is over.
_GAP_SECONDS, _PATIENCE_SECONDS = 0.5, 2.0
# The scan's other warnings must still find room.
_MOST_STRETCHES = 8
_CAUSES = "the patient may have moved or breathed deeply; if it lasts, check the labels with psstream inspect"


class MisfitWarnings:
    """Follows the misfits of one series, and warns of each stretch of frames that cannot be trusted.

    Parameters
    ----------
    which
        The images in question, such as "live frames".
    counting
        Whether its frames add to the status; those of a second pass over the scan would count twice.
    """

    def __init__(self, report: ScanReport, which: str, counting: bool = True) -> None:
        self._report, self._which, self._counting = report, which, counting
        self._stretch: tuple[Stamp, Stamp] | None = None
        self._n_told = 0
        self._foretold = False

    def add(self, stamps: Sequence[Stamp], misfits: np.ndarray) -> Iterator[Notice]:
        """Take the next frames."""
        if self._counting:
            self._report.update(misfit=float(misfits[-1]))
            untrusted = (misfits >= DISTRUSTED) | [not stamp.is_sound for stamp in stamps]
            self._report.count("untrusted_frames", int(untrusted.sum()))
        for stamp, misfit in zip(stamps, misfits.tolist(), strict=True):
            if (
                self._stretch
                and stamp.seconds - self._stretch[1].seconds > _GAP_SECONDS
                and misfit < DISTRUSTED
            ):
                yield from self.finish()
            if misfit >= DISTRUSTED:
                first = self._stretch[0] if self._stretch else stamp
                self._stretch = (first, stamp)
                if not self._foretold and stamp.seconds - first.seconds > _PATIENCE_SECONDS:
                    self._foretold = True
                    yield self._warning(f"from {first.index} ({first.seconds:.1f} s) on", first)

    def finish(self) -> Iterator[Notice]:
        """Tell of the stretch that is open."""
        if self._stretch:
            (first, last), self._stretch = self._stretch, None
            self._n_told += 1
            if self._n_told < _MOST_STRETCHES:
                seconds = f"{first.seconds:.1f} to {last.seconds:.1f} s"
                yield self._warning(f"{first.index} to {last.index} ({seconds})", first)
            elif self._n_told == _MOST_STRETCHES:
                yield self._warning(f"from {first.index} on that have psstream_trusted=0", first)

    def _warning(self, frames: str, stamp: Stamp) -> Notice:
        facts = self._report.snapshot().description.items()
        doubted = ", ".join(topic for topic, fact in facts if fact["doubt"])
        cause = f"the likely cause is in the warning about the scan's {doubted}" if doubted else _CAUSES
        which = f"{self._which} {frames}{stamp.key.spelled}"
        return Notice("warning", f"{which} do not fit their readouts and cannot be trusted: {cause}")
