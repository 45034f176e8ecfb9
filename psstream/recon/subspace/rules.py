"""How a method follows a scan as it arrives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psstream.recon.subspace.solver import Penalty
from psstream.recon.subspace.sources import Frames, Navigators
from psstream.recon.subspace.system import Sampling, System

PAPERS_RANK = 20
MOST_RANK = 32


@dataclass(frozen=True)
class Rules:
    """What a method gives the tracker.

    Attributes
    ----------
    penalty
        Its prior, given λ, the last solution and the model error. With one, each hop iterates on equations
        that grow. Without, each hop solves the equations of its own history afresh, as the paper would.
    adaptive
        Whether it has a long memory, the further `terms` of the model, and data consistency.
    """

    penalty: Callable[[System, float, np.ndarray, np.ndarray | float], Penalty] | None = None
    adaptive: bool = False

    @property
    def hop_seconds(self) -> float:
        """The default hop."""
        return 0.135 if self.adaptive else 0.25

    @property
    def history_seconds(self) -> float:
        """The most history that is kept by default."""
        return 30.0 if self.adaptive else 6.0

    @property
    def most_rank(self) -> int:
        """The highest L that `rank_for` gives."""
        return MOST_RANK if self.adaptive else PAPERS_RANK

    def rank_for(self, sampling: Sampling, navigated: bool) -> int:
        """Choose L, which grows by one for every two k-spaces. The kernel takes components in fours."""
        least = Navigators.least_rank if navigated else Frames.least_rank
        return min(MOST_RANK, 4 * round((least + sampling.nkspc / 2) / 4)) if self.adaptive else PAPERS_RANK
