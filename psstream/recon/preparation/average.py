"""The time average of some frames, and the encoding whose maps are made from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.interface import Encoding
from psstream.recon.encoding.trajectory import Trajectory
from psstream.recon.frames import Frame, Lines, RowAverage
from psstream.recon.preparation.coil_images import coil_images
from psstream.recon.preparation.maps import Maps, estimate_maps, maps_of
from psstream.recon.terms.second_maps import with_second_maps

Layout = int | ExtendedField
"""What a series is solved on: the number of rows of a Cartesian one, or else its extended field of view."""

TERMS: tuple[Callable[[Encoding, Maps], Encoding], ...] = (with_second_maps,)
"""What the adaptive method adds to the paper's model."""

# Nkspc. It bounds the cost of maps in a long scan; at 8, images lose over 1 dB.
_ENOUGH = 32


@dataclass(frozen=True)
class Average:
    """Each frame's imaging readouts, and the lines that serve the coil maps only."""

    layout: Layout
    readouts: Sequence[Lines]
    reference: Lines

    @classmethod
    def of(cls, layout: Layout, frames: Sequence[Frame]) -> "Average":
        """Take all of some frames."""
        return cls(
            layout, [frame.imaging for frame in frames], Lines.joined([one.reference for one in frames])
        )

    @cached_property
    def counts(self) -> np.ndarray:
        """The imaging lines at each k-space row, or as many as the readouts are worth."""
        rows, layout = np.concatenate([lines.rows for lines in self.readouts]), self.layout
        if not len(rows):
            raise ValueError(f"none of {len(self.readouts)} frames has a usable imaging readout")
        if isinstance(layout, ExtendedField):
            return np.full(layout.matrix[0], len(rows) * layout.lines_a_readout / layout.matrix[0])
        return np.bincount(rows, minlength=layout)

    def encoding(self, with_terms: bool, earlier: Encoding | None = None) -> Encoding:
        """Make the encoding. One from `earlier` in the series lends what does not depend on the maps."""
        encoding: Encoding
        if isinstance(self.layout, ExtendedField):
            encoding = Trajectory(self._maps.first, self.layout, getattr(earlier, "point_spreads", None))
        else:
            rows = np.flatnonzero(self.counts)
            encoding = Cartesian(self._maps.first, slice(rows[0], rows[-1] + 1))
        for term in TERMS if with_terms else ():
            encoding = term(encoding, self._maps)
        return encoding

    @cached_property
    def _maps(self) -> Maps:
        layout, readouts = self.layout, self.readouts
        if isinstance(layout, ExtendedField):
            # At random, since every n-th frame could repeat the same angles.
            chosen = np.random.default_rng(0).permutation(len(readouts))
            some = [
                readouts[frame] for frame in chosen[: int(np.ceil(len(chosen) * _ENOUGH / self.counts[0]))]
            ]
            return maps_of(coil_images(some, layout.compensation_of, layout.shape, layout.scale))
        return estimate_maps(RowAverage.of(readouts, layout), RowAverage.of([self.reference], layout))
