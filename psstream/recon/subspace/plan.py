"""What a stream is asked for, and what follows from the kind of scan. No clock has a say in it."""

import math
from dataclasses import dataclass

from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.method import Method
from psstream.recon.preparation.average import Layout
from psstream.recon.preparation.calibration import Levels
from psstream.recon.subspace.rules import Rules
from psstream.recon.subspace.sources import BasisSource
from psstream.recon.subspace.system import Sampling

# What two cores can afford on a trajectory, where Φ grows with the square of the rank: the rank, that for
# larger images, and the pixels whose update takes a second of the scan.
_RANK, _LARGE_RANK, _LARGE_PIXELS, _PIXELS_A_SECOND = 24, 16, 128 * 128, 12_000
# The older a scan is, the less a second of it teaches. Updates are a second apart at this age, and never
# more than the longest; tuned.
_SETTLED_SECONDS, _LONGEST_SECONDS = 4, 4


@dataclass(frozen=True)
class Plan:
    """One series' stream.

    Attributes
    ----------
    hop, warm_up, history
        In frames. The history is the most that is kept, and is never cut to less than the warm-up.
    rank, regularisation
        None to let them follow the data.
    shortening
        Whether the history is cut when the scan has changed for good.
    """

    method: Method
    layout: Layout
    levels: Levels
    source: BasisSource
    frame_seconds: float
    hop: int
    warm_up: int
    history: int
    rank: int | None = None
    regularisation: float | None = None
    shortening: bool = False

    @property
    def rules(self) -> Rules:
        return self.method.rules or Rules()

    @property
    def recursive(self) -> bool:
        """Whether window frames come from the recursive filter. A block would need a Φ of its own."""
        return self.rules.adaptive and self._coupled_pixels > 0

    @property
    def recursive_live(self) -> bool:
        """Whether live frames do. A few lines beside a navigator tell too little for it."""
        return self.recursive or (self.rules.adaptive and self.source.needs_images)

    @property
    def most_rank(self) -> int:
        affordable = _LARGE_RANK if self._coupled_pixels > _LARGE_PIXELS else _RANK
        return self.rank or min(self.rules.most_rank, affordable if self._coupled_pixels else 1 << 30)

    def rank_for(self, sampling: Sampling) -> int:
        """Give L."""
        return self.rank or min(self.rules.rank_for(sampling, not self.source.needs_images), self.most_rank)

    def weight(self, sampling: Sampling) -> float:
        """Give λ."""
        if self.regularisation is not None:
            return self.regularisation
        return self.method.stream_factor * self.method.regularisation(sampling)

    def period(self, age_seconds: float) -> float:
        """Give the frames from one model update to the next."""
        seconds = min((age_seconds / _SETTLED_SECONDS) ** 1.5, _LONGEST_SECONDS)
        return max(seconds, self._coupled_pixels / _PIXELS_A_SECOND) / self.frame_seconds

    @property
    def _coupled_pixels(self) -> int:
        return math.prod(self.layout.shape) if isinstance(self.layout, ExtendedField) else 0
