"""Write a free-running real-time sequence as a Pulseq file.

No scanner has run it. The site's own safety checks come first.
"""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from psstream.cli.common import add_output, matrix_size, outputs_for, progress_bar, warn
from psstream.sequence.read.lookup import open_sequence
from psstream.sequence.write.acoustics import MOST_SHARE, PRISMA, parse_bands
from psstream.sequence.write.converter import extended_map, extended_stylesheet
from psstream.sequence.write.hardware import Hardware, read_hardware
from psstream.sequence.write.protocol import Protocol, Scanner

if TYPE_CHECKING:
    from psstream.sequence.write.building import Built

_PICTURES = (".png", ".pdf", ".svg")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add_output(parser, "the Pulseq file to write, such as heart.seq")
    parser.add_argument(
        "--plot", type=Path, metavar="PICTURE", help="draw timing and sampling: PNG, PDF or SVG"
    )
    parser.add_argument(
        "--hardware",
        type=Path,
        metavar="ASC",
        help="Siemens' gradient hardware file, to check nerve stimulation and acoustic resonances",
    )
    parser.add_argument(
        "--bands",
        metavar="LOW-HIGH,...",
        help="the site's forbidden acoustic bands in Hz, or none; a sequence that breaks them is refused "
        f"(default: the hardware file's; else on Siemens a Prisma's, {','.join(map(str, PRISMA))}, "
        "which only warn)",
    )
    parser.add_argument(
        "--converter",
        type=Path,
        nargs=2,
        metavar=("MAP", "STYLESHEET"),
        help="write no sequence, but copies of siemens_to_ismrmrd's two files that export the hash: "
        "OUT.xml and OUT.xsl",
    )
    scan = parser.add_argument_group("the scan")
    scan.add_argument(
        "--matrix",
        type=matrix_size,
        default=(Protocol.rows, Protocol.columns),
        metavar="ROWS[xCOLUMNS]",
        help=f"phase-encoding lines, and pixels along the readout (default {Protocol.rows})",
    )
    limits = parser.add_argument_group(
        "the scanner", "Gradient limits hold for all axes together, so in any plane."
    )
    for group, options in ((scan, fields(Protocol)), (limits, fields(Scanner))):
        for option in options:
            if option.name in ("rows", "columns"):
                continue
            kind: dict[str, Any] = {"type": int if option.type == int | None else float, "metavar": "N"}
            if "choices" in option.metadata:
                kind = {"choices": option.metadata["choices"]}
            help = option.metadata["help"] + ("" if option.default is None else " (default %(default)s)")
            group.add_argument(
                "--" + option.name.replace("_", "-"), default=option.default, help=help, **kind
            )


def run(arguments: argparse.Namespace) -> int:
    """Write the file and describe it, or refuse and name the limit."""
    if arguments.converter:
        return _extend_converter(arguments)
    given = vars(arguments) | dict(zip(("rows", "columns"), arguments.matrix, strict=True))
    protocol = Protocol(**{option.name: given[option.name] for option in fields(Protocol)})
    scanner = Scanner(**{option.name: given[option.name] for option in fields(Scanner)})
    if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must end in one of {', '.join(_PICTURES)}")
    hardware = arguments.hardware and read_hardware(arguments.hardware)
    bands = None if arguments.bands is None else parse_bands(arguments.bands)
    if hardware and hardware.bands:
        bands = tuple(sorted({*hardware.bands, *(bands or ())}))
    elif hardware and bands is None:
        warn(f"{arguments.hardware.name} lists no acoustic bands, so the default ones apply; give --bands")
    # pypulseq takes seconds to load, which --help and a mistyped option need not wait for.
    from psstream.sequence.write import building, drawing

    with outputs_for(arguments) as outputs:
        output = outputs.file(arguments.output)
        picture = arguments.plot and outputs.file(arguments.plot)
        with progress_bar("building") as update:
            built = building.build(protocol, scanner, update, bands)
        safety = _check_hardware(built, hardware) if hardware else "not checked; give --hardware"
        signature = built.write(output)
        if picture:
            drawing.draw(built, open_sequence(output), picture)
    print(f"{arguments.output}: {protocol.trajectory} {protocol.contrast}, Pulseq {protocol.format}")
    for name, text in (*_facts(built).items(), ("stimulation", safety), ("hash", signature)):
        print(f"  {name:<13}{text}")
    print("No scanner has run this sequence. The site's own safety checks come first.")
    if built.acoustic_share > MOST_SHARE:
        warn(
            f"{built.acoustic_share:.0%} of the gradients' energy lies in a Prisma's forbidden acoustic "
            "bands; change --tr, or give your own with --bands"
        )
    if arguments.output.suffix != ".seq":
        warn("interpreters and --sequence-dir take only files whose names end in .seq; rename it")
    return 0


def _facts(built: "Built") -> dict[str, str]:
    protocol, repetition = built.protocol, built.repetition
    gamma, pixel, adc = repetition.system.gamma, protocol.fov / protocol.columns, repetition.adc
    field = 1e6 * np.abs(repetition.pulse.signal) / gamma
    power = np.mean(field**2) * repetition.pulse.shape_dur / repetition.seconds
    readouts = (
        f"{protocol.n_lines} spokes" if protocol.is_radial else f"a navigator and {protocol.n_lines} lines"
    )
    bands = ", ".join(map(str, built.bands))
    facts = {
        "image": f"{protocol.rows} × {protocol.columns} pixels of {pixel:.3g} mm, "
        f"slice {protocol.slice:g} mm",
        "TR": f"{1000 * repetition.seconds:.2f} ms, TE {1000 * repetition.echo_seconds:.2f} ms, "
        f"flip {protocol.flip_degrees:g}°, {1 / (adc.num_samples * adc.dwell):.0f} Hz a pixel",
        "frame rate": f"{1 / built.frame_seconds:.1f} frames/s, each of {readouts}",
        "length": f"{built.n_frames} frames; {built.duration:.2f} s with noise readouts and run-up",
        "gradients": f"up to {1000 * repetition.peak_gradient / gamma:.1f} mT/m and "
        f"{repetition.peak_slew / gamma:.0f} T/m/s, all axes together",
        "RF": f"{field.max():.1f} µT at its peak, {math.sqrt(power):.2f} µT rms; SAR is not computed",
        "timing": "passes pypulseq's check",
        "acoustics": f"{built.acoustic_share:.1%} of the gradients' energy lies in {bands} Hz"
        if bands
        else "not checked; give --bands",
    }
    if repetition.gap:
        facts["GE"] = (
            f"TR includes the interpreter's {1e6 * repetition.gap:.0f} µs; "
            "keep pislquant at 1, since noise follows the first readout"
        )
    return facts


def _check_hardware(built: "Built", hardware: Hardware) -> str:
    from psstream.sequence.write.stimulation import peak_stimulation

    with progress_bar("predicting nerve stimulation") as update:
        peak = peak_stimulation(built.sequence, hardware, update)
    if not peak < 1:
        raise ValueError(
            f"the predicted nerve stimulation is {peak:.0%} of the hardware file's limit; lower --max-slew"
        )
    return f"{peak:.0%} of the limit, in the worst slice plane that is not oblique"


def _extend_converter(arguments: argparse.Namespace) -> int:
    targets = [arguments.output.with_suffix(suffix) for suffix in (".xml", ".xsl")]
    with outputs_for(arguments) as outputs:
        for source, target, extend in zip(
            arguments.converter, targets, (extended_map, extended_stylesheet), strict=True
        ):
            # Latin-1 passes every byte through, whatever the file's encoding.
            text = extend(source.read_bytes().decode("latin-1"))
            outputs.file(target).write_bytes(text.encode("latin-1"))
    print(f"Convert with: siemens_to_ismrmrd -m {targets[0]} -x {targets[1]} -f SCAN.dat -o SCAN.h5")
    return 0
