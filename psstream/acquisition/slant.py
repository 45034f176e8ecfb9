"""Parallel lines at a slant are read in axes that are turned to follow them, where they are Cartesian."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psstream.acquisition.facts import Fact, Remark
from psstream.acquisition.readouts import Raw
from psstream.acquisition.relabelling import Correction
from psstream.acquisition.trajectories import carry_paths, paths_of
from psstream.mrd import Encoding

# In steps between samples: how far a line may stray from its row, and its middle from its column.
_ON_A_ROW, _IN_A_COLUMN = 0.1, 1.1
_MOST_JUDGED = 256


def find_slant(imaging: Sequence[Raw], encoding: Encoding) -> Correction | None:
    """Turn trajectories and directions by up to 45°, if lines of one length then lie abreast on an axis."""
    if not carry_paths(imaging):
        return None
    paths = paths_of(imaging[-_MOST_JUDGED:])[..., :2]
    matrix, extent = np.array(encoding.recon.matrix[:2]), np.array(encoding.recon.field_of_view_mm[:2])
    # Angles are true only where kx and ky have one unit. They may be cycles a length, a pixel or a field.
    scales = [np.ones(2), *((matrix / extent, 1 / extent) if extent.all() and matrix.all() else ())]
    misfit, angle, scale = min(
        ((*_fit(paths * scale), scale) for scale in scales), key=lambda found: round(found[0], 2)
    )
    if misfit > _IN_A_COLUMN or abs(angle) * paths.shape[1] < _ON_A_ROW:
        return None
    axes = _axes(angle)
    turn = (scale[:, None] * axes.T / scale).astype(np.float32)

    def correct(readout: Raw) -> Raw:
        header, path = readout.header, readout.trajectory
        if path.shape[1] >= 2:
            path = np.c_[path[:, :2] @ turn, path[:, 2:]]
        read, phase = (axes @ (header.read_dir, header.phase_dir)).tolist()
        header = replace(header, read_dir=tuple(read), phase_dir=tuple(phase))
        return readout._replace(header=header, trajectory=path)

    value = f"{np.degrees(angle):.4g}°"
    remark = Remark(
        "info", f"the lines run at a slant, so the image and its directions are turned by {value}"
    )
    return correct, Fact("slant", value, "header", ("the readouts' trajectories are parallel lines",), remark)


def _axes(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _fit(paths: np.ndarray) -> tuple[float, float]:
    """Give the steps by which parallel lines (readout, sample, 2) are staggered, and their slant."""
    # The fourth power is the same for lines along either axis, in either direction.
    angle = float(np.angle((((paths[:, -1] - paths[:, 0]) @ np.array([1, 1j])) ** 4).sum())) / 4
    turned = paths @ _axes(angle).T
    spans, middles = np.ptp(turned, axis=1).max(axis=0), np.ptp(turned.mean(axis=1), axis=0)
    along = int(spans.argmax())
    step = spans[along] / paths.shape[1]
    if not spans[1 - along] < _ON_A_ROW * step < middles[1 - along]:
        return np.inf, angle
    return float(middles[along] / step), angle
