"""Everything in a scan that could change what a sample means, and what psstream does with it.

The world is closed: a test holds this table to ISMRMRD's schema, readout header and flags. `inspect` and the
manual are made from it, and so is the text of each refusal.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from psstream.mrd import Encoding, ScanHeader
from psstream.mrd.layout import UNKNOWN_COMPRESSION

Place = Literal["header", "readout", "counter", "flag", "Pulseq"]


class Entry(NamedTuple):
    """Fields that are treated alike.

    Attributes
    ----------
    names
        Separated by spaces: paths in the XML header, each with all that is under it; fields of a readout's
        header or its `idx`; flags' numbers; or features of a Pulseq file.
    note
        How they are used, why they are harmless, or what is refused and the way forward.
    """

    place: Place
    names: str
    treatment: Literal["used", "refused", "harmless"]
    note: str


def _under(parent: str, names: str) -> str:
    return " ".join(f"{parent}/{name}" for name in names.split())


_LIMITS, _PARALLEL = "encoding/encodingLimits", "encoding/parallelImaging"
_SYSTEM, _MEASUREMENT, _SEQUENCE = (
    "acquisitionSystemInformation",
    "measurementInformation",
    "sequenceParameters",
)
_COUNTERS = "average slice contrast phase repetition set segment"
_USERS = " ".join(f"user_{number}" for number in range(8))

# fmt: off
TABLE: dict[str, Entry] = {
    "spaces": Entry("header", "encoding/encodedSpace encoding/reconSpace", "used",
        "The grid and the image. Oversampling is the ratio of their fields of view"),
    "lines": Entry("header", f"{_LIMITS}/kspace_encoding_step_1", "used",
        "The centre line and partial Fourier, unless the data's peak proves them wrong"),
    "3-D": Entry("header",
        f"{_LIMITS}/kspace_encoding_step_2 {_PARALLEL}/accelerationFactor/kspace_encoding_step_2", "refused",
        "3-D scans are not supported; transform along kz, and send each partition as a slice"),
    "other limits": Entry("header",
        _under(_LIMITS, f"kspace_encoding_step_0 {_COUNTERS} {_USERS}"),
        "harmless", "Each readout's own counters and centre sample say the same"),
    "trajectory type": Entry("header", "encoding/trajectory", "used",
        "Lines, spokes or arms, where the readouts carry no trajectory"),
    "echo-planar": Entry("header", "encoding/trajectoryDescription", "refused",
        "echo-planar scans are not supported; correct their ghosts first, and send all lines forwards as "
        "a cartesian scan"),
    "acceleration": Entry("header", f"{_PARALLEL}/accelerationFactor/kspace_encoding_step_1", "used",
        "Tells a whole frame from one segment of it"),
    "calibration mode": Entry("header", f"{_PARALLEL}/calibrationMode", "used",
        "A separate reference scan is no image data, and may number its lines from 0"),
    "order": Entry("header", f"{_PARALLEL}/interleavingDimension encoding/echoTrainLength", "harmless",
        "The lines are taken as they come"),
    "multiband": Entry("header", f"{_PARALLEL}/multiband", "refused",
        "multiband (simultaneous multi-slice) scans are not supported; acquire one slice at a time"),
    "timing": Entry("header", _under(_SEQUENCE, "TR echo_spacing"), "used",
        "The unit of the time stamps, or the clock where there are none"),
    "contrast": Entry("header",
        _under(_SEQUENCE, "TE TI flipAngle_deg sequence_type diffusion diffusionScheme"), "harmless",
        "They change an image's contrast, not where its samples lie"),
    "diffusion": Entry("header", f"{_SEQUENCE}/diffusionDimension", "refused",
        "diffusion directions counted as averages or segments would be averaged; count them as sets"),
    "vendor": Entry("header", f"{_SYSTEM}/systemVendor", "used",
        "Which way k-space runs, the time stamps' unit, and the slice's thickness"),
    "receiver": Entry("header",
        _under(_SYSTEM, "relativeReceiverNoiseBandwidth receiverChannels coilLabel") + " "
        + _under(_MEASUREMENT, "measurementID measurementDependency"), "used",
        "Finding, matching and scaling the noise measurement"),
    "user parameters": Entry("header", "userParameters", "used",
        "Settings, `PilotTone`, and a Pulseq file's hash. MRD gives the others no meaning"),
    "records": Entry("header",
        "version subjectInformation studyInformation experimentalConditions waveformInformation "
        + _under(_SYSTEM, "systemModel systemFieldStrength_T institutionName stationName deviceID "
                 "deviceSerialNumber") + " "
        + _under(_MEASUREMENT, "seriesDate seriesTime patientPosition relativeTablePosition protocolName "
                 "initialSeriesNumber sequenceName seriesDescription seriesInstanceUIDRoot "
                 "frameOfReferenceUID referencedImageSequence"), "harmless",
        "They say who, where and when, and bear on exported files alone"),

    "shape": Entry("readout", "number_of_samples active_channels discard_pre discard_post flags idx", "used",
        "Discards are removed. A readout of another shape than its series' is dropped, with a warning"),
    "channel mask": Entry("readout", "channel_mask", "used",
        "A readout from other coils than its series' first is dropped, with a warning"),
    "centre sample": Entry("readout", "center_sample", "used",
        "k = 0, unless the data's peak proves it wrong; 0 means the middle"),
    "encoding space": Entry("readout", "encoding_space_ref", "used",
        "Imaging lines of a further space make a series of their own, on its grid"),
    "trajectory": Entry("readout", "trajectory_dimensions", "used",
        "The trajectory places every sample, those of lines too. A kz that changes is refused as 3-D"),
    "clocks": Entry("readout", "acquisition_time_stamp physiology_time_stamp sample_time_us", "used",
        "The time since the scan began, the time since the R wave, and the noise's bandwidth"),
    "plane": Entry("readout", "position read_dir phase_dir slice_dir patient_table_position", "used",
        "The image's place. A slice that moves starts a new series"),
    "bookkeeping": Entry("readout",
        "version measurement_uid scan_counter available_channels user_int user_float", "harmless",
        "MRD gives them no bearing on the samples"),

    "line": Entry("counter", "kspace_encode_step_1", "used", "The row of k-space, or a spoke's number"),
    "partition": Entry("counter", "kspace_encode_step_2", "refused",
        "3-D scans are not supported; transform along kz, and send each partition as a slice"),
    "series": Entry("counter", "slice contrast set", "used", "Each combination is a series"),
    "frames": Entry("counter", "repetition phase", "used", "Frames, or the phases of a gated scan"),
    "average": Entry("counter", "average", "used", "Repeats of a line within a frame are fitted together"),
    "segment": Entry("counter", "segment", "harmless", "A line lies where it does, whichever shot took it"),
    "user counters": Entry("counter", "user", "used",
        "If the scan starts again when 0 to 4 or 7 change, each value is a series. 5 is Siemens' centre "
        "line, and 6 its centre partition"),

    "loop flags": Entry("flag", "1 2 3 4 5 6 7 9 10 11 13 15 16 17 18 25", "harmless",
        "First and last in a loop, which the counters say too"),
    "closing flags": Entry("flag", "8 12 14", "used", "Last in slice, phase or repetition: may end a frame"),
    "noise": Entry("flag", "19", "used", "Noise, for whitening"),
    "calibration": Entry("flag", "20 21", "used",
        "Reference lines, which serve all of a slice's series. Embedded ones are image data too"),
    "reverse": Entry("flag", "22", "used", "A backward line is turned"),
    "navigation": Entry("flag", "23", "used",
        "A navigator. One that comes far less often than the frames follows the breath, and is skipped"),
    "hints": Entry("flag", "24 26 28", "used",
        "Phase correction and feedback are skipped, unless they recur as navigators do. Flag 24 on lines "
        "in both directions is refused as echo-planar"),
    "not image data": Entry("flag", "27 30 31", "used", "Dummy and phase-stabilisation readouts are skipped"),
    "surface coil": Entry("flag", "29", "used",
        "Skipped, unless they fill a gap in k-space: Siemens' converter sets it on image lines too"),
    "compression": Entry("flag", "53 54", "used", "ZFP and NHLBI compression are undone"),
    "other compression": Entry("flag", "55 56", "refused", UNKNOWN_COMPRESSION),
    "user flags": Entry("flag", "57 58 59 60 61 62 63 64", "harmless",
        "MRD gives them, and 32 to 52, no meaning"),

    "gradients": Entry("Pulseq", "ROTATIONS BlockDurationRaster GradientRasterTime RadiofrequencyRasterTime",
        "used", "With the blocks, they give each sample's time and place in k-space"),
    "kz": Entry("Pulseq", "kz", "refused",
        "only 2-D scans in the plane of x and y are supported, not 3-D scans or slices that the file tilts"),
    "spin echoes": Entry("Pulseq", "refocusing", "refused",
        "spin echoes and stimulated echoes are not supported; use a gradient echo or bSSFP"),
    "SMS": Entry("Pulseq", "SMS", "refused", "as multiband, and so is a pulse with several bands"),
    "extent": Entry("Pulseq", "FOV SliceThickness", "used",
        "The field of view and the slice. The z of `FOV` counts only where the pulse bears it out"),
    "labels": Entry("Pulseq", "LABELSET LABELINC LIN", "used",
        "Labels are followed from block to block. `LIN` only confirms which readout has come"),
    "labelled series": Entry("Pulseq", "SET ECO AVG REP PHS", "used",
        "Sets, averages, frames and heart phases; and echoes, where the gradients do not tell"),
    "labelled roles": Entry("Pulseq", "NOISE NAV REF IMA", "used",
        "Noise, navigators that recur, and reference lines"),
    "set aside": Entry("Pulseq", "OFF NOROT NOPOS NOSCL", "used",
        "Readouts with one are skipped, unless all have it. Then the last three bring a warning"),
    "repeats": Entry("Pulseq", "ONCE", "used", "Which readouts come again when the console repeats the file"),
    "pieces": Entry("Pulseq", "MaxAdcSegmentLength", "used", "The pieces of a longer ADC event are joined"),
    "pauses": Entry("Pulseq", "TRIGGERS DELAYS", "used",
        "The file's timing is not held against the stamps across them. Triggers mark a cine's beats"),
    "segments": Entry("Pulseq", "TRID pislquant", "used",
        "On GE, each segment takes 117 µs longer. `pislquant` marks a file for GE"),
    "required": Entry("Pulseq", "RequiredExtensions", "used",
        "An unknown extension is refused if it is required, and brings a warning if not"),
    "encoded otherwise": Entry("Pulseq",
        "SLC PAR SEG ACQ REV SlicePositions SliceGap kSpaceCenterLine kSpaceCenterSample PhaseResolution "
        "ReadoutOversamplingFactor TargetGriddedSamples TrapezoidGriddingParameters TR TE TotalDuration "
        "AdcRasterTime", "harmless", "The pulses, gradients and ADC events say the same"),
    "transmit and gain": Entry("Pulseq", "PMC RF_SHIMS ReceiverGainHigh Name", "harmless",
        "They move no sample in k-space. Pulseq gives other labels and definitions no meaning"),
}
# fmt: on


def refusal(entry: str, seen: str) -> ValueError:
    """Make the error for an entry of the table, given what showed it."""
    return ValueError(f"{seen}: {TABLE[entry].note}")


def check_supported(header: ScanHeader, encoding: Encoding) -> None:
    """Refuse, by name, what the header declares and would be reconstructed wrongly."""
    depth, partitions = encoding.encoded.matrix[2], encoding.limits.get("kspace_encoding_step_2")
    # Some 2-D sequences declare a depth of 2.
    if partitions.maximum > partitions.minimum and depth > 1 if partitions else depth > 2:
        raise refusal("3-D", f"the scan is 3-D, with {depth} partitions")
    if encoding.multiband > 1:
        raise refusal("multiband", f"the header has {encoding.multiband} slices excited at once")
    if encoding.trajectory == "epi" or (encoding.description or "").lower().endswith("epi"):
        raise refusal("echo-planar", "the trajectory is 'epi'")
    if header.diffusion_dimension in ("average", "segment"):
        raise refusal("diffusion", f"the header's diffusionDimension is {header.diffusion_dimension}")


def is_supported(header: ScanHeader) -> bool:
    """Say whether the first encoding could be an image's. An adjustment scan's is not."""
    try:
        for encoding in header.encodings[:1]:
            check_supported(header, encoding)
    except ValueError:
        return False
    return True


def entries_for(place: Place, names: Iterable[str]) -> dict[Entry, list[str]]:
    """Sort the names that a scan has into their entries."""
    found: dict[Entry, list[str]] = {}
    for name in names:
        for entry in TABLE.values():
            if entry.place == place and any(f"{name}/".startswith(f"{own}/") for own in entry.names.split()):
                found.setdefault(entry, []).append(name)
    return found


def as_markdown() -> str:
    """Give the manual's table."""
    rows = ["| in | field | is | |", "|---|---|---|---|"]
    for place, names, treatment, note in TABLE.values():
        short = ", ".join(dict.fromkeys(name.rpartition("/")[2] for name in names.split()))
        rows.append(f"| {place} | {short} | {treatment} | {note[0].upper()}{note[1:]} |")
    return "\n".join(rows)
