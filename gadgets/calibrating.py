"""What a series' first frames fix for all of it, and what they show to be amiss."""

from collections.abc import Iterator

import numpy as np

from psstream.acquisition.coverage import THIN, check_coverage
from psstream.acquisition.timing import frame_seconds
from psstream.gadgets.grid import Grid
from psstream.gadgets.items import Gathered, Series
from psstream.gadgets.receiver import counted
from psstream.pipeline import Notice, Scan
from psstream.recon.encoding.extended_field import ExtendedField, fast_length
from psstream.recon.frames import Frame
from psstream.recon.machine import require_memory
from psstream.recon.method import get_method, subspace_memory
from psstream.recon.preparation.calibration import Calibration, virtual_coils
from psstream.recon.subspace.rules import MOST_RANK, Rules

# Their frames are longer, and a hop of very few would be mostly overhead.
_HOP_WITHOUT_NAVIGATORS = 0.25
# Of the spokes or arms that would fill k-space. They cover its middle long before.
_THIN_SHARE = 0.5


def calibrated(
    scan: Scan,
    grid: Grid,
    gathered: list[Gathered],
    ordinal: int,
    whitened: bool,
    projector: np.ndarray | None,
) -> tuple[Series, Calibration]:
    """Describe a series; see `Calibration` for the last two arguments."""
    chosen, frames, first = scan.settings, [item.frame for item in gathered], gathered[0].frame
    n_coils = min(chosen["coils"] or virtual_coils(frames, grid.n_lines), first.imaging.data.shape[1])
    _check_memory(grid, n_coils, chosen["rank"])
    calibration = Calibration(frames, grid.rows.solved, n_coils, whitened, grid.columns.solved, projector)
    if isinstance(calibration.layout, ExtendedField):
        _check_memory(grid, n_coils, chosen["rank"], calibration.layout)
    seconds = frame_seconds(scan.header, [item.stamp.seconds for item in gathered], len(first.imaging))
    navigated, rules = len(first.navigator) > 0, get_method(chosen["method"]).rules or Rules()
    hop_seconds = chosen["hop"] or (rules.hop_seconds if navigated else _HOP_WITHOUT_NAVIGATORS)
    timing = seconds, len(frames), max(1, round(hop_seconds / seconds)), gathered[0].stamp
    factors = calibration.intensity_correction() if chosen["shading"] == "even" else None
    series = Series(
        ordinal, grid, calibration.layout, calibration.levels, *timing, navigated, n_coils, factors
    )
    return series, calibration


def coverage_notices(grid: Grid, frames: list[Frame]) -> Iterator[Notice]:
    """Warn if the frames leave too much of k-space empty."""
    rows = [frame.imaging.rows for frame in frames], [frame.reference.rows for frame in frames]
    if grid.is_cartesian:
        text = check_coverage(*rows, grid.n_lines, grid.rows.solved)
    else:
        text = THIN if sum(map(len, rows[0])) < _THIN_SHARE * grid.n_lines else None
    if text:
        yield Notice("warning", text)


def calibration_notices(calibration: Calibration, whitened: bool, failed: list[int]) -> Iterator[Notice]:
    """Tell of the field of view, the channels and the noise. The `failed` channels have been told of."""
    layout, channels = calibration.layout, calibration.channels
    if isinstance(layout, ExtendedField) and layout.shape != tuple(map(fast_length, layout.matrix)):
        size = f"{layout.shape[0]} x {layout.shape[1]}"
        yield Notice("info", f"tissue reaches beyond the field of view, so {size} pixels are solved for")
    if calibration.is_hollow:
        remedy = "if every other line is negated, as by GE's RF chop, undo that; or else move the slice"
        yield Notice("warning", f"the image's middle is empty, and the body lies across its edge; {remedy}")
    # So have those that a noise scan showed to be dead.
    if (dead := sorted(set(channels.dead) - set(failed))) and not whitened:
        yield Notice("warning", f"dead channels are left out, {counted(dead)}; check the coil's plugs")
    if channels.loud:
        remedy = "check the coil, and look for interference in the room"
        yield Notice("warning", f"loud channels are weighed down, {counted(channels.loud)}; {remedy}")
    elif channels.unequal:
        yield Notice("info", "the channels' noise differs, and was evened out as the readouts show it")
    if whitened and not calibration.levels.noise_measured:
        yield Notice(
            "warning",
            "the noise scan's level does not match the data's, so it is estimated instead; "
            "measure the noise again, with this scan's coils and gain",
        )


def _check_memory(grid: Grid, n_coils: int, rank: int | None, extended: ExtendedField | None = None) -> None:
    rows, columns = grid.rows, grid.columns
    solving = 2 * subspace_memory(rows.solved, columns.solved, n_coils, rank or MOST_RANK, extended)
    rendering = 256 * rows.interpolated * columns.interpolated
    purpose = f"a matrix of {rows.solved} x {columns.solved}"
    require_memory(solving + rendering, purpose, "lower rank or coils")
