"""Image quality by method: against the amount of data, and against λ."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from psstream.lab.metrics import Scores, score
from psstream.lab.studies.report import Findings, Plate, Row, deviation, grouped, mean, spread
from psstream.lab.studies.study import Case, Heart, Setup, Study
from psstream.recon import get_method
from psstream.recon.operator import warm_up

NKSPC = (18.0, 9.0, 6.0, 3.0)
SEARCH_NKSPC = (9.0, 6.0, 3.0)
FACTORS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
UNREGULARISED = ("zf", "lsqr")

_METRICS = {
    "nrmse": ("nRMSE", 4),
    "psnr": ("PSNR (dB)", 2),
    "moving_psnr": ("moving PSNR (dB)", 2),
    "ssim": ("SSIM", 4),
    "seconds": ("time (s)", 2),
}
_SCORING = (
    "Scores are on magnitudes after one scale for the series, as mean ± deviation over the cines. Time is "
    "from raw readouts to images, in a process that shares its machine's cores with the other workers."
)


class Choice(NamedTuple):
    """A method, at a given λ or else at its default."""

    method: str
    regularisation: float | None = None

    @classmethod
    def parse(cls, text: str) -> "Choice":
        """Read ``name`` or ``name=λ``."""
        name, equals, value = text.partition("=")
        get_method(name)
        if equals and name in UNREGULARISED:
            raise ValueError(f"the method {name} has no λ")
        try:
            regularisation = float(value) if equals else None
        except ValueError:
            regularisation = np.nan
        if not 0 <= (regularisation or 0) < np.inf:
            raise ValueError(f"the λ of {name} must be a number from 0, not {value!r}")
        return cls(name, regularisation)

    def __str__(self) -> str:
        return self.method if self.regularisation is None else f"{self.method}={self.regularisation:g}"


def reconstruct(case: Case, method: str, factor: float = 1.0) -> tuple[np.ndarray, Scores, Row]:
    """Give magnitudes (frame, row, column), scores and a row of results; `method` is a `Choice` as text."""
    choice = Choice.parse(method)
    solver = get_method(choice.method)
    truth, _ = case.scan.truth, case.scan.kspace  # neither simulating nor compiling is to be timed
    warm_up()
    start = time.perf_counter()
    problem = case.problem()
    given = choice.regularisation
    regularisation = factor * (solver.default_regularisation(problem) if given is None else given)
    frames = solver.run(problem, regularisation).frames()
    seconds = time.perf_counter() - start
    scores = score(frames, truth, ssim=True)
    measured = {name: getattr(scores, name) for name in _METRICS if name != "seconds"}
    return np.abs(frames), scores, {"lambda": regularisation, **measured, "seconds": seconds}


def _measure(case: Case, method: str, factor: float = 1.0) -> Row:
    return reconstruct(case, method, factor)[2]


def summary(rows: list[Row]) -> dict[str, str]:
    """The table row for one method at one Nkspc."""
    method = Choice.parse(rows[0]["method"]).method
    return {
        "Nkspc": f"{rows[0]['nkspc']:g}",
        "method": method,
        "λ": "" if method in UNREGULARISED else f"{mean(rows, 'lambda'):.3g}",
        "cines": str(len(rows)),
        **{title: spread(rows, name, digits) for name, (title, digits) in _METRICS.items()},
    }


def nkspc_study(
    setup: Setup, hearts: Sequence[Heart], methods: Sequence[Choice], nkspc: Sequence[float] = NKSPC
) -> Study:
    """Every method on every cine at every Nkspc."""
    cases = [
        Case(_measure, setup, heart, amount, {"method": str(choice)})
        for amount in nkspc
        for heart in hearts
        for choice in methods
    ]
    return Study("nkspc", setup, cases, _present_nkspc)


def _present_nkspc(rows: list[Row]) -> Findings:
    amounts, methods = [key[0] for key in grouped(rows, "nkspc")], grouped(rows, "method")
    figure = Figure((12, 6.5), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    width = 0.8 / len(methods)
    for axes, (name, (title, _)) in zip(panels, _METRICS.items(), strict=True):
        for index, ((method,), own) in enumerate(methods.items()):
            groups = grouped(own, "nkspc")
            axes.bar(
                [amounts.index(amount) + (index + 0.5) * width - 0.4 for (amount,) in groups],
                [mean(group, name) for group in groups.values()],
                width,
                yerr=[deviation(group, name) for group in groups.values()],
                error_kw={"linewidth": 0.8},
                label=method,
            )
        axes.set_xticks(range(len(amounts)), [f"{amount:g}" for amount in amounts])
        axes.set(xlabel="Nkspc", title=title, yscale="log" if name in ("seconds", "nrmse") else "linear")
    spare.axis("off")
    spare.legend(*panels[0].get_legend_handles_labels(), loc="center", frameon=False)
    return Findings(
        title="Methods by amount of data",
        explanation=f"Nkspc is the number of full k-spaces that the imaging readouts add up to. {_SCORING}",
        records=rows,
        table=[summary(group) for group in grouped(rows, "nkspc", "method").values()],
        plates=[
            Plate("nkspc", figure, "Bars are means over the cines, and sticks their standard deviations.")
        ],
    )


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
    cases = [
        Case(_measure, setup, heart, amount, {"method": str(choice), "factor": float(factor)})
        for amount in nkspc
        for heart in hearts
        for choice in methods
        for factor in ([1] if choice.method in UNREGULARISED else sorted(factors))
    ]
    return Study("lambda", setup, cases, _present_lambda)


def _present_lambda(rows: list[Row]) -> Findings:
    amounts = [key[0] for key in grouped(rows, "nkspc")]
    figure = Figure((14, 0.7 + 2.6 * len(amounts)), layout="constrained")
    panels = figure.subplots(len(amounts), len(_METRICS), squeeze=False, sharex=True)
    colours = {method: f"C{index}" for index, (method,) in enumerate(grouped(rows, "method"))}
    table, conclusions, lines = [], [], {}
    for (amount, method), own in grouped(rows, "nkspc", "method").items():
        trials = sorted(grouped(own, "factor").values(), key=lambda trial: trial[0]["factor"])
        # A mean over fewer cines, where one failed, cannot be ranked against the others.
        trials = [trial for trial in trials if len(trial) == max(map(len, trials))]
        best, moving = (max(trials, key=lambda trial: mean(trial, name)) for name in ("psnr", "moving_psnr"))
        searched = method not in UNREGULARISED
        table.append(
            summary(best)
            | {
                "factor": f"{best[0]['factor']:g}" if searched else "",
                "best λ for moving": f"{mean(moving, 'lambda'):.3g}" if searched else "",
            }
        )
        if searched and (best is trials[0] or best is trials[-1]):
            conclusions.append(
                f"The best λ of {method} at Nkspc {amount:g} is at an end of the range: widen it."
            )
        for axes, (name, (title, _)) in zip(panels[amounts.index(amount)], _METRICS.items(), strict=True):
            if searched:
                points = [trial[0]["factor"] for trial in trials], [mean(trial, name) for trial in trials]
                (lines[method],) = axes.plot(*points, ".-", color=colours[method])
                axes.plot(best[0]["factor"], mean(best, name), "o", color=colours[method])
            else:
                lines[method] = axes.axhline(mean(best, name), linestyle=":", color=colours[method])
            axes.set(title=f"{title}, Nkspc {amount:g}", xscale="log")
            axes.grid(True, alpha=0.3)
    figure.supxlabel("λ over the method's default, or over the λ given with its name", fontsize="medium")
    figure.legend(lines.values(), lines.keys(), loc="outside upper center", ncols=len(lines), frameon=False)
    return Findings(
        title="The search for λ",
        explanation=f"The table has each method at the λ with the best mean PSNR. {_SCORING}",
        records=rows,
        table=table,
        plates=[Plate("lambda", figure, "Means over the cines. Large dots mark the best PSNR.")],
        conclusions=conclusions,
    )
