"""How a stream spends its time, which depends on what its encoding costs."""

import math
from dataclasses import dataclass

from psstream.recon.encoding.interface import Encoding
from psstream.recon.subspace.rules import MOST_RANK

# Of a costly encoding: the rank, that for images of more pixels than this, and the pixels that are worth a
# second between renewals.
_RANK, _LARGE_RANK, _LARGE_PIXELS, _PIXELS_A_SECOND = 24, 16, 128 * 128, 12_000
_MORE_ITERATIONS = 3


@dataclass(frozen=True)
class Budget:
    """What a tracker can afford.

    Attributes
    ----------
    frame_by_frame
        Whether hops only follow their frames, and leave Φ and CG to the renewals.
    starts_from_sketch
        Whether the first frames of a scan without navigators are only followed too.
    shortest_seconds
        From one renewal to the next.
    iterations, pressing_iterations
        Of a renewal, and of one whose new components must at once show frames that only navigators saw.
    """

    frame_by_frame: bool = False
    starts_from_sketch: bool = False
    most_rank: int = MOST_RANK
    shortest_seconds: float = 0.0
    iterations: int = 1
    pressing_iterations: int = 5

    @classmethod
    def of(cls, encoding: Encoding, navigated: bool) -> "Budget":
        """Choose by the encoding's kind and size, never by a clock, so that results can be repeated."""
        if not encoding.costly:
            # A learned basis changes much from one renewal to the next.
            return cls() if navigated else cls(iterations=_MORE_ITERATIONS)
        n_pixels = math.prod(encoding.shape)
        is_large = n_pixels > _LARGE_PIXELS
        return cls(
            True,
            is_large,
            _LARGE_RANK if is_large else _RANK,
            n_pixels / _PIXELS_A_SECOND,
            iterations=_MORE_ITERATIONS,
        )
