"""What both ways of reading a scan by its sequence give: its facts, and readouts with true labels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from psstream.acquisition.facts import Remark
from psstream.acquisition.geometry import is_ge, is_siemens
from psstream.mrd import Acquisition, Counters, Encoding, Flag, ScanHeader, Space
from psstream.mrd.messages import NO_TRAJECTORY
from psstream.sequence.interpreters import GE_GAP_SECONDS

# An interpreter's other flags follow its labels or the console's loops, and the sequence knows better.
_KEPT_FLAGS = Flag.LAST_IN_MEASUREMENT
_RELEASED_PLAYERS_CONSOLE = (Space((128, 64, 2), (500.0, 250.0, 10.0)), 100.0, ("coil0",))


class Arrival(NamedTuple):
    """An acquisition, and when it came."""

    acquisition: Acquisition
    arrived: float


@dataclass(frozen=True)
class Described:
    """What to go by. It comes once, ahead of every readout.

    Attributes
    ----------
    facts
        What the sequence states, by the names of `Stated`.
    name
        None if no sequence was found.
    """

    header: ScanHeader
    facts: Mapping[str, Any] = field(default_factory=dict)
    name: str | None = None
    evidence: tuple[str, ...] = ()


Event = Described | Arrival | Remark


def orientation_of(header: ScanHeader) -> str:
    """Say which way a Pulseq scan's k-space runs.

    Siemens' interpreter negates all three axes, which undoes the reversal of that vendor's k-space. The
    player of 071d71b did not, and its stored scans are known by the console that it made up.
    """
    console = (header.encodings[0].encoded, header.repetition_time_ms, header.coil_labels[:1])
    return "reversed" if console == _RELEASED_PLAYERS_CONSOLE else "plain"


def segment_gap(header: ScanHeader, is_written_for_ge: bool = False) -> float:
    """Give the seconds that the scan's interpreter adds to each segment."""
    vendor = header.system_vendor
    return GE_GAP_SECONDS * (is_ge(vendor) or (is_written_for_ge and not is_siemens(vendor)))


def describe(
    header: ScanHeader,
    name: str,
    source: str,
    encoding: Encoding,
    timing_ms: tuple[float, float] | None,
    **facts: Any,
) -> Described:
    """Put a sequence's geometry and timing in the place of the console's, and say what they were.

    `timing_ms` has the times from pulse to pulse and from readout to readout, if the sequence fixes them.
    """
    stated = header.encodings[0].recon
    if not encoding.recon.field_of_view_mm[2]:
        encoded, recon = (
            replace(space, field_of_view_mm=(*space.field_of_view_mm[:2], stated.field_of_view_mm[2]))
            for space in (encoding.encoded, encoding.recon)
        )
        encoding = replace(encoding, encoded=encoded, recon=recon)
    (columns, rows, _), (width, height, _) = encoding.recon.matrix, encoding.recon.field_of_view_mm
    repetition, spacing = (round(value, 6) for value in timing_ms) if timing_ms else (None, None)
    evidence = (
        source,
        f"its trajectory is {encoding.trajectory}, for {rows} x {columns} pixels "
        f"in {height:g} x {width:g} mm, with "
        + (f"a TR of {repetition:g} ms" if repetition else "delays that the console has changed"),
        f"the header's {stated.matrix[1]} x {stated.matrix[0]} pixels, field of view and TR are set aside, "
        "and so are the readouts' dwell times",
    )
    if encoding.trajectory == "cartesian":
        facts["centreline"] = encoding.encoded.matrix[1] // 2
    true = replace(header, encodings=(encoding,), repetition_time_ms=repetition, echo_spacing_ms=spacing)
    facts |= {"orientation": orientation_of(header), "readout_ms": spacing, "trajectoryunits": "half"}
    return Described(true, facts, name, evidence)


def relabelled(
    arrival: Arrival,
    flags: int,
    counters: Counters,
    trajectory: np.ndarray = NO_TRAJECTORY,
    **fields: Any,
) -> Arrival:
    """Give a readout other labels and header fields. `trajectory` is (sample, 2), in cycles a pixel."""
    old = arrival.acquisition
    fields.setdefault("center_sample", 0)
    flags |= old.header.flags & _KEPT_FLAGS
    header = replace(old.header, flags=flags, idx=counters, encoding_space_ref=0, **fields)
    return Arrival(Acquisition(header, old.data, trajectory), arrival.arrived)
