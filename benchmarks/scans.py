"""The scans that the benchmarks share: their options, and a cache of what has been simulated."""

import argparse
import getpass
import hashlib
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import psstream.lab
from psstream import mrd
from psstream.lab import ScanPlan, Simulation, simulate

TUNING = ("scd-1", "scd-3", "animal-sax")
HELD_OUT = ("scd-4", "scd-5")
"""No constant of psstream, and no setting of a rival, is chosen on these."""
CROP = 220


def groups_of(cines: Collection[str]) -> dict[str, list[str]]:
    """Set the cines that are kept out of tuning apart from the others."""
    groups = {
        "tuning": [name for name in cines if name not in HELD_OUT],
        "held out": [name for name in cines if name in HELD_OUT],
    }
    return {group: names for group, names in groups.items() if names}


@dataclass
class Recorded:
    """A simulated scan that is ready to be sent, so that the client takes little from the server's cores."""

    scan: Simulation
    readouts: list[mrd.Acquisition]
    truth_file: Path

    @cached_property
    def truth(self) -> np.ndarray:
        """True magnitudes (frame, row, column), in half precision: good to 70 dB."""
        return np.load(self.truth_file, mmap_mode="r")

    def between(self, start: float, stop: float) -> slice:
        """The frames between two times in seconds."""
        return slice(*(round(seconds / self.scan.plan.frame_seconds) for seconds in (start, stop)))

    def to_and_fro(self, seconds: float) -> Iterator[mrd.Acquisition]:
        """Make a scan of any length by playing the frames forwards and backwards, so that nothing jumps.

        Only the first pass has the opening seconds, in which the signal falls to its steady state.
        """
        scan, size = self.scan, self.scan.plan.readouts_per_frame
        n_ahead = scan.n_readouts - scan.n_frames * size
        settled = min(self.between(0, 6 * scan.plan.steady_state_seconds).stop, scan.n_frames // 2)
        span = scan.n_frames - settled
        yield from self.readouts[:n_ahead]
        for frame in range(self.between(0, seconds).stop):
            place = (frame - settled) % (2 * span)
            first = n_ahead + size * (
                frame if frame < settled else settled + min(place, 2 * span - 1 - place)
            )
            for number, readout in enumerate(self.readouts[first : first + size], frame * size):
                stamp, counter = scan.time_stamp(number), n_ahead + number
                header = replace(readout.header, acquisition_time_stamp=stamp, scan_counter=counter)
                if not scan.plan.n_navigators:
                    header.idx = replace(header.idx, repetition=frame % 65536)
                yield replace(readout, header=header)


@dataclass
class Bench:
    """A benchmark's options."""

    cines: dict[str, np.ndarray]
    pythons: dict[str, str]
    """The interpreter of each version to run, the earlier release first."""
    seconds: float
    size: float
    cache: Path
    arguments: argparse.Namespace

    def plan(self, rows: int, columns: int, realistic: bool = True, **options: Any) -> ScanPlan:
        """Plan a scan of a cine. `--size` scales its matrix, and a frame without a navigator with it."""
        if self.size != 1:
            acceleration = rows // options["lines_per_frame"] if "lines_per_frame" in options else 2
            rows = acceleration * max(2, round(self.size * rows / acceleration))
            columns = round(self.size * columns)
            if "lines_per_frame" in options:
                options["lines_per_frame"] = rows // acceleration
        make = ScanPlan.realistic if realistic else ScanPlan
        return make(rows=rows, columns=columns, crop=CROP, **options)

    def record(self, cine: str, plan: ScanPlan) -> Recorded:
        """Simulate a scan, unless the cache has it from the same cine, plan and simulator."""
        scan, digest = simulate(plan, self.cines[cine]), hashlib.sha256(repr(plan).encode())
        digest.update(self.cines[cine].tobytes())
        for source in sorted(Path(psstream.lab.__file__).parent.glob("*.py")):
            digest.update(source.read_bytes())
        stream, truth = (self.cache / (digest.hexdigest()[:20] + suffix) for suffix in (".mrd", ".npy"))
        if not (stream.exists() and truth.exists()):
            _write(scan, stream, truth)
        decoder, readouts = mrd.Decoder(), []
        for message in (mrd.ConfigName("psstream"), mrd.HeaderText(scan.header.xml)):
            list(decoder.feed(mrd.encode(message)))
        with stream.open("rb") as file:
            while chunk := file.read(1 << 20):
                readouts.extend(decoder.feed(chunk))
        return Recorded(scan, readouts, truth)


def _write(scan: Simulation, stream: Path, truth: Path) -> None:
    """Samples and truth are made side by side, so that each image of the subject is computed once."""
    size, true_frames, frames = scan.plan.readouts_per_frame, scan.truth_frames(), []
    stream.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with mrd.atomic_output(stream, overwrite=True) as temporary, open(temporary, "wb") as file:
        for number, readout in enumerate(scan.messages(), scan.n_frames * size - scan.n_readouts):
            file.write(mrd.encode(readout))
            if number >= 0 and number % size == 0:
                frames.append(next(true_frames).astype(np.float16))
    with mrd.atomic_output(truth, overwrite=True) as temporary, open(temporary, "wb") as file:
        np.save(file, frames)


def run_sections(
    parser: argparse.ArgumentParser, sections: Mapping[str, Callable[[Bench], None]], cines: Sequence[str]
) -> None:
    """Add the shared options to a benchmark's own, and run the sections that are asked for."""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "sections:\n" + "\n".join(
        f"  {name:9} {(section.__doc__ or '').splitlines()[0]}" for name, section in sections.items()
    )
    data = Path(__file__).resolve().parents[2] / "shared" / "data"
    cache = Path(tempfile.gettempdir(), f"psstream-benchmarks-{getpass.getuser()}")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help="default: all")
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter that has the earlier release")
    parser.add_argument("--data", type=Path, default=data, metavar="FOLDER", help="cines, as NAME.npy")
    parser.add_argument("--cines", default=",".join(cines), metavar="A,B", help="default: %(default)s")
    parser.add_argument(
        "--seconds", type=float, default=24, help="of a long scan; the others are shares of it"
    )
    parser.add_argument("--size", type=float, default=1, help="scale every matrix by this, for a quick look")
    parser.add_argument("--cache", type=Path, default=cache, metavar="FOLDER", help="default: %(default)s")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {min(unknown)}; there are: {', '.join(sections)}")
    if not (arguments.seconds > 0 and arguments.size > 0):
        parser.error("--seconds and --size must be above 0")
    paths = {name: arguments.data / f"{name}.npy" for name in arguments.cines.split(",")}
    if missing := [str(path) for path in paths.values() if not path.exists()]:
        parser.error(f"there is no {missing[0]}; see --data and --cines")
    pythons = {"new": sys.executable}
    if arguments.release:
        if not (found := shutil.which(arguments.release)):
            parser.error(f"--release must be a Python interpreter, and {arguments.release} cannot be run")
        pythons = {"release": str(Path(found).absolute())} | pythons
    loaded = {name: np.load(path) for name, path in paths.items()}
    bench = Bench(loaded, pythons, arguments.seconds, arguments.size, arguments.cache, arguments)
    for name in arguments.sections or sections:
        print(f"\n### {name}", flush=True)
        sections[name](bench)
