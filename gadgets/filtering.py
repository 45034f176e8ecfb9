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

    def solution(self, needs: int, can_wait: bool) -> Solution | None:
        """Give the first solution that holds frame `needs`, once it has come; or else the newest."""
        solutions = self._solutions
        while len(solutions) > 1 and not (can_wait and solutions[0].last.index >= needs):
            solutions.popleft()
        return solutions[0] if solutions and not (can_wait and solutions[0].last.index < needs) else None

    def step(self, frame: Streamed, solution: Solution, effort: float) -> FilterState:
        """Filter the next frame."""
        with frame.lock:
            self.state = frame.filtered or self.state.on(solution.model).next(frame.frame, effort)
            frame.filtered = self.state if solution.plan.recursive else None
        return self.state
