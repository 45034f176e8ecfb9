"""The recursive filter as the live thread and the solver's share it.

Both would take the same step for a frame, from the same model. Whichever comes first takes it, and leaves
the result with the frame. So neither depends on the other, and no frame is filtered twice.
"""

from collections import deque

from psstream.gadgets.items import Streamed
from psstream.gadgets.render import Solution
from psstream.recon.subspace.recursion import FilterState


class Filtering:
    """One thread's way through one series."""

    state: FilterState

    def __init__(self) -> None:
        self._solutions: deque[Solution] = deque()

    def add(self, solution: Solution) -> None:
        """Take a newer solution. One from nothing starts the filter afresh."""
        if solution.start:
            self.state = solution.start.state
            self._solutions.clear()
        self._solutions.append(solution)

    def has(self, needs: int) -> bool:
        """Say whether a solution that holds this frame has come."""
        return bool(self._solutions) and self._solutions[-1].last.index >= needs

    def solution(self, needs: float) -> Solution:
        """Give the first solution that holds this frame, or else the newest."""
        while len(self._solutions) > 1 and self._solutions[0].last.index < needs:
            self._solutions.popleft()
        return self._solutions[0]

    def step(self, frame: Streamed, solution: Solution, effort: float) -> FilterState:
        """Filter the next frame."""
        with frame.lock:
            self.state = frame.filtered or self.state.on(solution.model).next(frame.frame, effort)
            frame.filtered = self.state if solution.plan.recursive else None
        return self.state
