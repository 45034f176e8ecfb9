"""What every study shares: its cases, their results on disk, and running those that are missing."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

import psstream
from psstream.lab.cine import Cine
from psstream.lab.cine_files import read_cines
from psstream.lab.plan import ScanPlan
from psstream.lab.runner import run_cases
from psstream.lab.simulator import Simulation, fitted_subject
from psstream.lab.studies.report import Findings, Row, write_report
from psstream.mrd import atomic_output
from psstream.recon import Problem, prepare

_MANIFEST = "study.json"


@dataclass(frozen=True)
class Heart:
    """A named cine, fitted to the scan's matrix. It travels with its cases, so workers need no files."""

    name: str
    cine: Cine = field(compare=False, repr=False)
    digest: str

    @classmethod
    def of(cls, name: str, cine: Cine) -> "Heart":
        return cls(name, cine, hashlib.sha256(cine.phases.tobytes()).hexdigest()[:16])


def phantom_hearts(count: int, plan: ScanPlan) -> list[Heart]:
    """Variants of the built-in phantom."""
    cines = (fitted_subject(plan, None, variant) for variant in range(count))
    return [Heart.of(f"phantom-{variant}", cine) for variant, cine in enumerate(cines)]


def read_hearts(paths: Iterable[Path], plan: ScanPlan) -> list[Heart]:
    """Every slice of these cines, named after its file."""
    hearts: list[Heart] = []
    for path in paths:
        stem = path.resolve().name if path.is_dir() else path.stem
        slices = [fitted_subject(plan, cine) for cine in read_cines(path)]
        for index, cine in enumerate(slices):
            name = stem if len(slices) == 1 else f"{stem}-{index}"
            if any(heart.name == name for heart in hearts):
                raise ValueError(f"two cines are named {name}, so their results could not be told apart")
            hearts.append(Heart.of(name, cine))
    return hearts


@dataclass(frozen=True)
class Setup:
    """The options that all of a study's results share."""

    plan: ScanPlan = field(default_factory=ScanPlan)
    virtual_coils: int = 6
    rank: int = 20

    def options(self) -> dict[str, Any]:
        plan = {name: value for name, value in asdict(self.plan).items() if name != "nkspc"}
        return plan | {
            "virtual_coils": self.virtual_coils,
            "rank": self.rank,
            "version": psstream.__version__,
        }


@dataclass(frozen=True)
class Case:
    """One measurement: `measure(case, **choices)` gives named numbers and arrays."""

    measure: Callable[..., Row]
    setup: Setup
    heart: Heart
    nkspc: float
    choices: Row = field(default_factory=dict)

    @property
    def labels(self) -> Row:
        return {"cine": self.heart.name, "nkspc": float(self.nkspc), **self.choices}

    @cached_property
    def key(self) -> str:
        """Names the result's file. The cine's content is part of it, so a changed cine is measured anew."""
        text = json.dumps([self.labels, self.heart.digest], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @property
    def scan(self) -> Simulation:
        return _simulation(replace(self.setup.plan, nkspc=self.nkspc), self.heart)

    def problem(self) -> Problem:
        scan, setup = self.scan, self.setup
        arrays = scan.kspace, scan.rows, scan.is_navigator, scan.n_rows, scan.noise
        return prepare(
            *arrays,
            coils=setup.virtual_coils,
            rank=setup.rank,
            frames=scan.frames,
            trajectory=scan.trajectory,
        )

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.labels.items() if value is not None)


@lru_cache(maxsize=1)
def _simulation(plan: ScanPlan, heart: Heart) -> Simulation:
    return Simulation(plan, heart.cine)


def _measure(case: Case) -> Row:
    return case.measure(case, **case.choices)


@dataclass(frozen=True)
class Study:
    """Cases, and how to present their rows: each case's labels with what it measured."""

    name: str
    setup: Setup
    cases: Sequence[Case]
    present: Callable[[list[Row]], Findings]


@dataclass(frozen=True)
class Completion:
    """How a run of a study ended."""

    findings: Findings
    report: Path
    n_reused: int
    failures: list[str]


def run_study(
    study: Study,
    folder: Path,
    *,
    afresh: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Completion:
    """Measure the cases that `folder` has no result for, then write the CSV, figures and report.

    A result is saved as soon as it arrives. Results of other cases, from earlier runs with the same
    `Setup`, stay in the folder but not in the report. `afresh` deletes all earlier results,
    but an earlier report stays until the new one is whole.
    """
    _claim(folder, {"study": study.name, **study.setup.options()}, afresh)
    cases = {folder / "cases" / f"{case.key}.npz": case for case in study.cases}
    paths = {case.key: path for path, case in cases.items()}
    missing = [case for path, case in cases.items() if not path.exists()]
    n_reused, failures = len(cases) - len(missing), []
    progress(n_reused, len(cases))
    outcomes = run_cases(_measure, missing, workers=workers, scheduler=scheduler)
    for done, outcome in enumerate(outcomes, n_reused + 1):
        if outcome.result is None:
            failures.append(f"{outcome.case}: {outcome.error}")
        else:
            with atomic_output(paths[outcome.case.key], overwrite=True) as temporary:
                np.savez(temporary, **outcome.result)
        progress(done, len(cases))
    rows = [case.labels | _load(path) for path, case in cases.items() if path.exists()]
    if not rows:
        raise RuntimeError(
            f"every case failed; the first was {failures[0]}" if failures else "there are no cases"
        )
    findings = study.present(rows)
    options = {"cines": ", ".join(dict.fromkeys(row["cine"] for row in rows)), **study.setup.options()}
    return Completion(findings, write_report(folder, findings, options, failures), n_reused, failures)


def _claim(folder: Path, options: dict[str, Any], afresh: bool) -> None:
    """Make sure that the folder is this study's, with these options."""
    manifest = folder / _MANIFEST
    if not manifest.exists():
        if folder.exists() and any(folder.iterdir()):
            raise FileExistsError(f"{folder} is not empty and holds no study; choose another folder")
    elif afresh:
        for result in folder.glob("cases/*.npz"):
            result.unlink()
    elif any(folder.glob("cases/*.npz")):
        earlier = json.loads(manifest.read_text())
        changed = [name for name in options if earlier.get(name) != options[name]]
        if changed:
            differences = "; ".join(
                f"{name} was {earlier.get(name)}, not {options[name]}" for name in changed
            )
            raise ValueError(
                f"{folder} holds results of other options ({differences}); "
                "choose another folder, or discard them with --force"
            )
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_output(manifest, overwrite=True) as temporary:
        temporary.write_text(json.dumps(options, indent=2) + "\n")
    (folder / "cases").mkdir(exist_ok=True)


def _load(path: Path) -> Row:
    with np.load(path) as arrays:
        return {name: array if array.ndim else array.item() for name, array in arrays.items()}
