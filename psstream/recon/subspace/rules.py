"""How a method follows a scan as it arrives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from psstream.recon.steps import Steps
from psstream.recon.subspace.solver import Penalty
from psstream.recon.subspace.system import Sampling, System

PAPERS_RANK = 20
MOST_RANK = 32
_RANK_BASE, _LEARNED_RANK_BASE, _RANK_SLOPE = 14.0, 22.0, 0.5


@dataclass(frozen=True)
class Rules:
    """What a method gives the tracker.

    Attributes
    ----------
    penalty
        Works out its part of the equations, given λ, the last solution, which it may scale in place, and
        the power that lately was left over of the readouts beyond their noise.
    most_iterations
        For one solve of renewed equations.
    adaptive
        Whether it has a real basis of smoothed navigators, a long memory, two rates and the residual step.
        If not, every hop solves the equations of its own history, as the paper would.
    """

    penalty: Callable[[System, float, np.ndarray, np.ndarray | float], Steps[Penalty]] | None = None
    most_iterations: int = 0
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
        """Choose L, which grows with the data. The kernel takes components in fours."""
        if not self.adaptive:
            return PAPERS_RANK
        # A learned basis holds little noise, and its frames have many readouts each.
        base = _RANK_BASE if navigated else _LEARNED_RANK_BASE
        return min(MOST_RANK, 4 * round((base + _RANK_SLOPE * sampling.nkspc) / 4))
