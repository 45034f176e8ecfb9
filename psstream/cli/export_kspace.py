"""Raw data as BART's k-space: sorted into frames and whitened, as the reconstruction would take them."""

import argparse
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from psstream.acquisition.timing import frame_seconds
from psstream.arrays import cfl
from psstream.cli.common import outputs_for, overrides, warn
from psstream.cli.gathering import Seen, gather_frames
from psstream.gadgets.grid import Grid
from psstream.gadgets.items import Gathered, Moved
from psstream.mrd import open_recording
from psstream.mrd.atomic import warn_of_leftovers
from psstream.pipeline import NoiseStore, Notice, Scan, ScanReport, SeriesKey, find_chains
from psstream.recon.fourier import to_kspace
from psstream.recon.frames import Lines


class _Pair(NamedTuple):
    data: Path
    header: Path


@dataclass
class _Series:
    """One slice, contrast and set. Its frames wait in `spool`, since the longest sets the array's size."""

    spool: IO[bytes]
    grid: Grid
    starts: list[float] = field(default_factory=list)
    shape: tuple[int, ...] = (0, 0, 0)

    def add(self, item: Gathered) -> None:
        parts = item.frame.imaging, item.frame.navigator, item.frame.reference
        lines = Lines.joined([part for part in parts if len(part)] or parts[:1])
        # A navigator may lie off the grid, or follow a path that is not known.
        lines = lines[lines.rows >= 0]
        places = lines.rows if lines.positions is None else lines.positions
        np.save(self.spool, lines.data)
        np.save(self.spool, places)
        self.starts.append(item.stamp.seconds)
        self.shape = max(self.shape, lines.data.shape)

    def frames(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give each frame's readouts, and their rows or positions."""
        self.spool.seek(0)
        for _ in self.starts:
            yield np.load(self.spool), np.load(self.spool)


def export_kspace(arguments: argparse.Namespace) -> None:
    """Write each series of a scan, with its trajectory if it has one, and print where."""
    chain, report, output = find_chains(arguments.chain).default, ScanReport("local"), arguments.output
    grids: list[Grid] = []
    series: dict[tuple[SeriesKey, int], _Series] = {}
    moves: Counter[SeriesKey] = Counter()

    def take(item: Seen) -> None:
        if isinstance(item, Grid):
            grids[:] = [item]
        elif isinstance(item, Moved):
            moves[item.key] += 1
        elif isinstance(item, Gathered):
            key = item.stamp.key, moves[item.stamp.key]
            if key not in series:
                series[key] = _Series(stack.enter_context(tempfile.TemporaryFile()), grids[-1])  # noqa: SIM115
            series[key].add(item)

    def tell(notice: Notice) -> None:
        if notice.level == "warning":
            warn(notice.text)

    cfl.pair_of(output)
    with ExitStack() as stack:
        recording = stack.enter_context(open_recording(arguments.file, arguments.group, warn=warn))
        header, fixed = recording.header, {"output": "final"}
        settings = chain.resolve(overrides(arguments), header, recording.parameters, warn, fixed)
        scan = Scan(header, settings, report, NoiseStore(), sequence_dir=arguments.sequence_dir)
        gather_frames(recording, chain, scan, take, tell)
        if not series:
            raise ValueError(f"{arguments.file} has no frames")
        paths = _paths(output, list(series))
        trajectories = [
            _trajectory_path(path)
            for path, own in zip(paths, series.values(), strict=True)
            if not own.grid.is_cartesian
        ]
        with outputs_for(arguments) as outputs:
            pairs = {path: _Pair(*map(outputs.file, cfl.pair_of(path))) for path in paths + trajectories}
            for path, own in zip(paths, series.values(), strict=True):
                if own.grid.is_cartesian:
                    _write_grid(pairs[path], own, own.grid)
                else:
                    _write_along_trajectory(pairs[path], pairs[_trajectory_path(path)], own, own.grid)
    for path, own in zip(paths, series.values(), strict=True):
        period_ms = 1000 * frame_seconds(header, own.starts, own.shape[0])
        print(f"{path}: the k-space of {len(own.starts)} frames, {period_ms:.4g} ms apart")
        if not own.grid.is_cartesian:
            print(f"{_trajectory_path(path)}: its trajectory")
    ours = re.compile(rf"{re.escape(output.stem)}(-({'|'.join(SeriesKey._fields)}|position)\d+)*(-traj)?")
    warn_of_leftovers(
        (path for path in output.parent.glob("*.cfl") if ours.fullmatch(path.stem)), pairs, warn
    )


def _paths(output: Path, keys: list[tuple[SeriesKey, int]]) -> list[Path]:
    """Name each series by the counters in which they differ."""
    counters = [key._asdict() | {"position": n_moves} for key, n_moves in keys]
    varying = [name for name in counters[0] if len({own[name] for own in counters}) > 1]
    return [
        output.with_stem(output.stem + "".join(f"-{name}{own[name]}" for name in varying)) for own in counters
    ]


def _trajectory_path(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-traj")


def _write_grid(kspace_files: _Pair, series: _Series, grid: Grid) -> None:
    n_rows, (_, n_coils, n_columns) = grid.rows.solved, series.shape
    sampled = np.zeros(n_columns, bool)
    sampled[grid.sampled_columns] = True

    def frames() -> Iterator[np.ndarray]:
        for data, rows in series.frames():
            kspace = np.zeros((n_rows, n_coils, n_columns), np.complex64)
            # A line that was acquired twice gives its mean.
            np.add.at(kspace, rows, to_kspace(data, -1) * sampled / np.bincount(rows)[rows, None, None])
            if grid.reversed:
                kspace = kspace[_mirrored(n_rows)][..., _mirrored(n_columns)]
            yield kspace.swapaxes(0, 1)

    sizes = {cfl.READ: n_columns, cfl.PHASE: n_rows, cfl.COIL: n_coils, cfl.TIME: len(series.starts)}
    cfl.write_cfl(*kspace_files, sizes, frames())


def _mirrored(size: int) -> np.ndarray:
    return (2 * (size // 2) - np.arange(size)) % size


def _write_along_trajectory(
    kspace_files: _Pair, trajectory_files: _Pair, series: _Series, grid: Grid
) -> None:
    """Pad short frames with zeros, which BART takes for samples that were not acquired."""
    n_readouts, n_coils, n_samples = series.shape
    scale = np.array([grid.columns.solved, grid.rows.solved]) * (-1 if grid.reversed else 1)

    def padded(array: np.ndarray, width: int) -> np.ndarray:
        return np.pad(array, ((0, n_readouts - len(array)), (0, 0), (0, width - array.shape[2])))

    sizes = {cfl.PHASE: n_samples, cfl.PARTITION: n_readouts, cfl.TIME: len(series.starts)}
    samples = (padded(data, n_samples).swapaxes(0, 1) for data, _ in series.frames())
    cfl.write_cfl(*kspace_files, sizes | {cfl.COIL: n_coils}, samples)
    points = (padded(positions * scale, 3) for _, positions in series.frames())
    cfl.write_cfl(*trajectory_files, sizes | {cfl.READ: 3}, points)
