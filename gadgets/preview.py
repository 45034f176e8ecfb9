"""A rough model from a series' very first frames, which shows the heart until the warm-up has been solved."""

from dataclasses import replace

import numpy as np

from psstream.gadgets.items import Hop
from psstream.gadgets.planning import plan_for
from psstream.gadgets.render import Renderer, Solution
from psstream.pipeline import Settings
from psstream.recon.methods import tikhonov
from psstream.recon.subspace.recursion import Filtered, FilterState
from psstream.recon.subspace.system import Movie, System
from psstream.recon.subspace.tracker import Start
from psstream.recon.subspace.update import first_solution

# Less than a beat, and about one k-space, determine no more.
_RANK, _ITERATIONS = 4, 6


def _refine(system: System, regularisation: float, start: np.ndarray | None) -> Movie:
    return tikhonov.refine(system, system.sampling.paper_lambda(), start, most_iterations=_ITERATIONS)


def preview(chosen: Settings, hop: Hop) -> Solution:
    """Solve the frames once, with as little work as gives a picture."""
    frames = [item.frame for item in hop.frames]
    plan = plan_for(chosen, hop.series, frames[0])
    plan = replace(plan, rank=_RANK, method=replace(plan.method, refine=_refine))
    history, (model, _) = first_solution(plan, frames, hop.following, iterations=0)
    movie = Movie(model.encoding.shown(model.coefficients), model.vectors)
    start = Start(movie, FilterState(model.rows.after(frames), Filtered(model, model.coefficients[0])), None)
    renderer, misfits = Renderer(hop.series, model.sampling), np.full(len(frames), np.nan)
    return Solution(renderer, plan, model, hop.frames[-1].stamp, misfits, {}, history.basis, start)
