"""Simulate a real-time scan of a cine or of the built-in phantom, and write its truth beside it."""

import argparse
from collections.abc import Collection, Iterable, Iterator
from dataclasses import fields
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from psstream.cli.common import add_output, matrix_size, outputs_for, progress_bar, warn
from psstream.cli.image_output import MRD, format_of
from psstream.lab import FORMS, Cine, ScanPlan, simulate, with_forms
from psstream.lab.cine_files import read_cines
from psstream.lab.forms import PATH_FORMS
from psstream.lab.forms.scan import Form
from psstream.lab.image_files import played_truth_images, truth_images
from psstream.lab.plan import USUAL_PROTOCOLS
from psstream.lab.player import play
from psstream.lab.spins import Field
from psstream.mrd import header_bytes
from psstream.mrd.atomic import warn_of_leftovers
from psstream.mrd.writing import write_messages

Item = TypeVar("Item")

_OUTCOMES = {"same": "", "close": " [other data]", "refused": " [not reconstructible]"}


def _print_forms(forms: Iterable[Form]) -> None:
    for form in forms:
        name = form.name if form.default is None else f"{form.name}={form.default:g}"
        print(f"{name:<25}{form.help}{_OUTCOMES[form.outcome]}")


class _ListForms(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        own = [form for form in PATH_FORMS.values() if form is not FORMS.get(form.name)]
        _print_forms(FORMS.values())
        lacking = ", ".join(name for name in FORMS if name not in PATH_FORMS)
        print(f"\nRadial and spiral scans take those too, except {lacking}. They have these of their own:")
        _print_forms(own)
        parser.exit()


def add_plan(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """Add an option for each field of a `ScanPlan`."""
    group = parser.add_argument_group(
        "the simulated scan",
        "A radial scan starts from 13 spokes a frame, 2.5 ms apart, and a spiral one from 6 arms, "
        "5.5 ms apart; neither has a navigator unless --navigator-lines is given.",
    )
    group.add_argument(
        "--matrix",
        type=matrix_size,
        metavar="ROWS[xCOLUMNS]",
        help=f"phase-encoding lines and readout samples (default {ScanPlan.rows})",
    )
    group.add_argument(
        "--realistic",
        action="store_true",
        help="start from an ordinary free-breathing scan, with loop coils, wrap, flow and drift, "
        "in place of the defaults below",
    )
    for option in fields(ScanPlan):
        if option.name in ("rows", "columns", *without):
            continue
        kind: dict[str, Any]
        if "choices" in option.metadata:
            kind, default = {"choices": option.metadata["choices"]}, f" (default {option.default})"
        else:
            whole = option.type in (int, int | None)
            kind = {"type": int if whole else float, "metavar": "N" if whole else "X"}
            default = "" if option.default is None else f" (default {option.default:g})"
        flag = "--" + option.name.replace("_", "-")
        group.add_argument(flag, dest=f"plan_{option.name}", help=option.metadata["help"] + default, **kind)


def _given(arguments: argparse.Namespace, prefix: str) -> dict[str, Any]:
    return {
        name.removeprefix(prefix): value
        for name, value in vars(arguments).items()
        if name.startswith(prefix) and value is not None
    }


def plan_from(arguments: argparse.Namespace, **others: Any) -> ScanPlan:
    """Build the plan from the options that `add_plan` added."""
    given = _given(arguments, "plan_")
    if len(given.keys() & {"nkspc", "seconds", "frames"}) > 1:
        raise ValueError("give the scan's length by only one of --nkspc, --seconds and --frames")
    rows, columns = arguments.matrix or (ScanPlan.rows, ScanPlan.columns)
    make = ScanPlan.realistic if arguments.realistic else ScanPlan
    return make(
        rows=rows, columns=columns, **USUAL_PROTOCOLS[given.get("trajectory", "cartesian")] | others | given
    )


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    add_output(parser, "the scan to write (MRD HDF5); for scan.h5, the truth is scan-truth.h5")
    parser.add_argument(
        "--cine",
        type=Path,
        metavar="FILE",
        help="one heartbeat: NumPy (phase, row, column), NIfTI, .mat, .cfl, DICOM, or fully sampled MRD",
    )
    parser.add_argument("--slice", type=int, metavar="N", help="which of the cine's slices to use, from 0")
    parser.add_argument(
        "--form",
        action="append",
        default=[],
        metavar="NAME[=VALUE]",
        help="send the scan as a real scanner might, such as oversampling=2; may be repeated",
    )
    parser.add_argument("--list-forms", action=_ListForms, nargs=0, help="describe the forms and exit")
    add = parser.add_argument_group("playing a Pulseq file").add_argument
    add(
        "--sequence", type=Path, metavar="FILE", help="play this file, which sets matrix, timing and sampling"
    )
    add(
        "--off-resonance",
        dest="field_off_resonance",
        type=float,
        metavar="HZ",
        help=f"at the edge of the heart; twice that at the body's wall (default {Field.off_resonance:g})",
    )
    add(
        "--eddy",
        dest="field_eddy",
        type=float,
        metavar="DEGREES",
        help=f"eddy-current phase in a TR, after a step of 500 /m in k-space (default {Field.eddy:g})",
    )
    add(
        "--eddy-follows",
        dest="field_eddy_follows",
        choices=("step", "line"),
        help="the step from the last TR, or the line's own distance from the centre (default step)",
    )
    add_plan(parser)


def run(arguments: argparse.Namespace) -> int:
    """Write the scan, its truth and, if it has one, its earlier noise measurement."""
    if format_of(arguments.output, None) != MRD:
        raise ValueError("a scan is written as MRD, such as scan.h5; `psstream export` makes .cfl of that")
    if arguments.cine is None and (arguments.plan_crop is not None or arguments.slice is not None):
        raise ValueError("--crop and --slice apply to a cine, so they need --cine")
    if arguments.sequence:
        return _play(arguments)
    if _given(arguments, "field_"):
        raise ValueError("--off-resonance, --eddy and --eddy-follows need --sequence")
    plan = plan_from(arguments)
    clean = simulate(plan, arguments.cine and _one_slice(arguments.cine, arguments.slice))
    scan = with_forms(clean, *arguments.form)
    output: Path = arguments.output
    truth, noise = (output.with_stem(f"{output.stem}-{part}") for part in ("truth", "noise"))
    paths, n_series = [output, truth, *[noise] * bool(scan.earlier)], len(scan.series)
    with outputs_for(arguments) as outputs:
        files = {path: outputs.file(path) for path in paths}
        messages = _counted(scan.messages(), "readouts", n_series * clean.n_readouts)
        write_messages(files[output], header_bytes(scan.header), messages)
        images = _counted(truth_images(scan), "true frames", n_series * scan.n_frames)
        write_messages(files[truth], scan.header.xml, images)
        if scan.earlier:
            write_messages(files[noise], header_bytes(scan.earlier.header), scan.earlier.messages())
    print(
        f"{output}: {scan.n_frames} frames of {1000 * plan.frame_seconds:.1f} ms, "
        f"{plan.rows} × {plan.columns}, {scan.header.receiver_channels} coils"
    )
    print(f"{truth}: the truth")
    if scan.earlier:
        print(f"{noise}: the noise measurement, to be sent first")
    warn_of_leftovers(filter(Path.exists, [noise]), paths, warn)
    return 0


def _play(arguments: argparse.Namespace) -> int:
    if arguments.form or arguments.matrix:
        raise ValueError(
            "--form and --matrix cannot be given with --sequence, which says how the scan is sent"
        )
    output: Path = arguments.output
    truth = output.with_stem(f"{output.stem}-truth")
    with outputs_for(arguments) as outputs:
        scan_file, truth_file = outputs.file(output), outputs.file(truth)
        scan = play(
            arguments.sequence,
            arguments.cine and _one_slice(arguments.cine, arguments.slice),
            Field(**_given(arguments, "field_")),
            realistic=arguments.realistic,
            **_given(arguments, "plan_"),
        )
        messages = _counted(scan.messages(), "readouts", scan.n_readouts)
        write_messages(scan_file, header_bytes(scan.header), messages)
        images = _counted(played_truth_images(scan), "true frames", scan.n_frames)
        write_messages(truth_file, scan.header.xml, images)
    print(
        f"{output}: {scan.n_frames} frames of {1000 * scan.frame_seconds:.1f} ms, "
        f"{scan.plan.rows} × {scan.plan.columns}, {scan.plan.coils} coils, by {arguments.sequence}"
    )
    print(f"{truth}: the truth")
    return 0


def _one_slice(path: Path, index: int | None) -> Cine:
    if index is None:
        first, *more = islice(read_cines(path), 2)
        if more:
            raise ValueError(f"{path} holds several slices; choose one with --slice")
        return first
    for number, cine in enumerate(read_cines(path)):
        if number == index:
            return cine
    raise ValueError(f"{path} has no slice {index}: its last is {number}")


def _counted(items: Iterable[Item], description: str, about: int) -> Iterator[Item]:
    with progress_bar(description) as update:
        for done, item in enumerate(items):
            update(done, max(done, about))
            yield item
