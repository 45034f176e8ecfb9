"""Searches for the best value of one setting, by method and Nkspc: λ, or the model order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from psstream.lab.studies.quality import (
    METRICS,
    SCORING,
    UNREGULARISED,
    Choice,
    cases_by_method,
    measure_quality,
    summary,
)
from psstream.lab.studies.report import Findings, Plate, Row, grouped, mean
from psstream.lab.studies.study import Case, Heart, Setup, Study

SEARCH_NKSPC = (9.0, 6.0, 3.0)
FACTORS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
RANKS = (5, 10, 15, 20, 30, 40)

_MOST_TICKS = 7
Trials = list[list[Row]]
"""For each value tried, rising, a row for each cine."""


def lambda_study(
    setup: Setup,
    hearts: Sequence[Heart],
    methods: Sequence[Choice],
    nkspc: Sequence[float] = SEARCH_NKSPC,
    factors: Sequence[float] = FACTORS,
) -> Study:
    """Try each method at `factors` times its λ. A method without one runs once, as a line to compare with."""
    if not all(0 < factor < np.inf for factor in factors):
        raise ValueError("the factors of λ must be above 0")

    def variations(choice: Choice) -> list[Row]:
        return [{"factor": float(factor)} for factor in ([1] if choice.method in UNREGULARISED else factors)]

    cases = cases_by_method(measure_quality, setup, hearts, methods, nkspc, variations)
    label = "factor: λ over the method's default, or over the λ given with its name"
    return Study("lambda", setup, cases, partial(_present, "λ", "factor", label))


def rank_study(
    setup: Setup,
    hearts: Sequence[Heart],
    methods: Sequence[Choice],
    nkspc: Sequence[float] = (6,),
    ranks: Sequence[int] = RANKS,
) -> Study:
    """Reconstruct at each model order, which takes in the undersampling that E_pix leaves out."""
    if min(ranks) < 1:
        raise ValueError("a rank must be at least 1")
    variations = [{"rank": rank} for rank in ranks]
    cases = cases_by_method(_measure_at_rank, setup, hearts, methods, nkspc, lambda _: variations)
    return Study("rank", setup, cases, partial(_present, "the model order", "rank", "rank L"))


def _measure_at_rank(case: Case, method: str, rank: int) -> Row:
    return measure_quality(replace(case, setup=replace(case.setup, rank=rank)), method)


def _best(trials: Trials, metric: str) -> list[Row]:
    return max(trials, key=lambda trial: mean(trial, metric))


def _present(subject: str, column: str, label: str, rows: list[Row]) -> Findings:
    searches, table, unbounded = {}, [], []
    for (amount, method), own in grouped(rows, "nkspc", "method").items():
        every = [trial for _, trial in sorted(grouped(own, column).items())]
        # A mean over fewer cines, where one failed, cannot be ranked against the others.
        trials = searches[amount, method] = [trial for trial in every if len(trial) == max(map(len, every))]
        best, moving = _best(trials, "psnr"), _best(trials, "moving_psnr")
        chosen = {column: best, f"{column} for moving": moving}
        table.append(
            summary(best)
            | {name: f"{trial[0][column]:g}" if len(trials) > 1 else "" for name, trial in chosen.items()}
        )
        if len(trials) > 1 and (best is trials[0] or best is trials[-1]):
            unbounded.append(f"{method} at Nkspc {amount:g}")
    warning = f"The best value is at an end of the range, so a better may lie beyond: {', '.join(unbounded)}."
    return Findings(
        title=f"The search for {subject}",
        explanation=(
            f"The table has each method at the {column} with the best mean PSNR; its last column has the one "
            f"that is best in the moving region. {SCORING}"
        ),
        records=rows,
        table=table,
        plates=[
            Plate(
                column,
                _curves(searches, column, label),
                "Means over the cines. Large dots mark the best PSNR.",
            )
        ],
        conclusions=[warning] if unbounded else [],
    )


def _curves(searches: dict[tuple[float, str], Trials], column: str, label: str) -> Figure:
    amounts, methods = (list(dict.fromkeys(values)) for values in zip(*searches, strict=True))
    tried = sorted({trial[0][column] for trials in searches.values() for trial in trials})
    ticks = tried[:: -(-len(tried) // _MOST_TICKS)]
    figure = Figure((14, 0.7 + 2.6 * len(amounts)), layout="constrained")
    panels = figure.subplots(len(amounts), len(METRICS), squeeze=False)
    lines = {}
    for (amount, method), trials in searches.items():
        colour, best = f"C{methods.index(method)}", _best(trials, "psnr")
        for axes, (name, (title, _)) in zip(panels[amounts.index(amount)], METRICS.items(), strict=True):
            if len(trials) > 1:
                points = [trial[0][column] for trial in trials], [mean(trial, name) for trial in trials]
                (lines[method],) = axes.plot(*points, ".-", color=colour)
                axes.plot(best[0][column], mean(best, name), "o", color=colour)
            else:
                lines[method] = axes.axhline(mean(best, name), linestyle=":", color=colour)
            axes.set(title=f"{title}, Nkspc {amount:g}", xscale="log")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize="small")
            axes.set_xticks([], minor=True)
            axes.grid(True, alpha=0.3)
    figure.supxlabel(label, fontsize="medium")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=len(lines), frameon=False)
    return figure
