"""What both ways of reading a scan by its sequence give: a true header, and readouts with true labels."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psstream.mrd import Acquisition, Counters, Encoding, Flag, ScanHeader
from psstream.mrd.messages import NO_TRAJECTORY

# An interpreter's other flags follow its labels or the console's loops, and the sequence knows better.
_KEPT_FLAGS = Flag.LAST_IN_MEASUREMENT


class Arrival(NamedTuple):
    """An acquisition, and when it came."""

    acquisition: Acquisition
    arrived: float


@dataclass(frozen=True)
class Described:
    """The header to go by. It comes once, ahead of every readout; `name` is None if no sequence was found."""

    header: ScanHeader
    name: str | None = None
    evidence: tuple[str, ...] = ()


class Doubt(NamedTuple):
    """A warning for the user."""

    text: str


def describe(
    header: ScanHeader, name: str, source: str, encoding: Encoding, repetition_ms: float, spacing_ms: float
) -> Described:
    """Put a sequence's geometry and timing in the place of the console's, and say what they were."""
    stated = header.encodings[0].recon
    if not encoding.recon.field_of_view_mm[2]:
        encoded, recon = (
            replace(space, field_of_view_mm=(*space.field_of_view_mm[:2], stated.field_of_view_mm[2]))
            for space in (encoding.encoded, encoding.recon)
        )
        encoding = replace(encoding, encoded=encoded, recon=recon)
    (columns, rows, _), (width, height, _) = encoding.recon.matrix, encoding.recon.field_of_view_mm
    evidence = (
        source,
        f"its trajectory is {encoding.trajectory}, for {rows} x {columns} pixels "
        f"in {height:g} x {width:g} mm, with a TR of {repetition_ms:g} ms",
        f"the header's {stated.matrix[1]} x {stated.matrix[0]} pixels, field of view and TR are set aside",
    )
    true = replace(
        header, encodings=(encoding,), repetition_time_ms=repetition_ms, echo_spacing_ms=spacing_ms
    )
    return Described(true, name, evidence)


def relabelled(
    arrival: Arrival, flags: int, counters: Counters, centre: int = 0, trajectory: np.ndarray = NO_TRAJECTORY
) -> Arrival:
    """Give a readout other labels. `trajectory` is (sample, 2), in cycles a pixel."""
    old = arrival.acquisition
    flags |= old.header.flags & _KEPT_FLAGS
    header = replace(old.header, flags=flags, idx=counters, center_sample=centre, encoding_space_ref=0)
    return Arrival(Acquisition(header, old.data, trajectory), arrival.arrived)
