"""Say how a raw file will be read and why, with any doubts, and draw its sampling."""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import get_args
from xml.etree.ElementTree import Element

import numpy as np

from psstream.acquisition.coverage import check_coverage
from psstream.acquisition.facts import Source
from psstream.acquisition.fields import Place, entries_for
from psstream.cli.common import (
    add_output,
    add_sequence_dir,
    add_settings,
    add_source,
    open_source,
    outputs_for,
    overrides,
)
from psstream.cli.gathering import Seen, gather_frames
from psstream.cli.sampling_picture import draw_sampling
from psstream.gadgets.grid import Grid
from psstream.gadgets.items import Gathered
from psstream.mrd import Acquisition, Recording, ScanHeader, Waveform, decode_text
from psstream.mrd.text import parse_xml
from psstream.pipeline import (
    Chain,
    GadgetError,
    NoiseReadout,
    Notice,
    Scan,
    ScanReport,
    ScanStatus,
    SeriesKey,
    find_chains,
)
from psstream.recon.frames import Frame

_MOST_FRAMES_KEPT = 400


@dataclass
class _Seen:
    """What came out of `gather`. `kept` has the first series' first frames, without their samples."""

    grid: Grid | None = None
    n_noise: int = 0
    frames: Counter[SeriesKey] = field(default_factory=Counter)
    kept: list[Frame] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    refusal: str | None = None
    flags: int = 0
    counters: set[str] = field(default_factory=set)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="raw data: MRD (HDF5 or stream), or BART's .cfl"
    )
    add_output(parser, "a picture of the sampling to write: PNG, PDF or SVG", required=False)
    add_source(parser)
    add_sequence_dir(parser)
    add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    """Print the description. The status is 1 if the scan would be refused."""
    chain, report = find_chains(arguments.chain).default, ScanReport("local")
    with open_source(arguments.file, arguments) as recording:
        given, fixed = overrides(arguments), {"output": "final"}
        settings = chain.resolve(given, recording.header, recording.parameters, report.warn, fixed)
        scan = Scan(recording.header, settings, report, sequence_dir=arguments.sequence_dir)
        seen = _read(recording, chain, scan)
    print("\n".join(_lines(report.snapshot(), seen, recording.header)))
    if arguments.output and seen.grid and seen.frames:
        with outputs_for(arguments) as outputs:
            draw_sampling(seen.grid, seen.kept, outputs.file(arguments.output))
    if seen.refusal:
        raise ValueError(f"the scan would be refused: {seen.refusal}")
    if arguments.output and not seen.frames:
        raise ValueError("the scan has no frames to draw")
    return 0


def _read(recording: Recording, chain: Chain, scan: Scan) -> _Seen:
    """Run the chain as far as `gather`. Whitening decides nothing here, and would store the noise."""
    seen, report = _Seen(), scan.report

    def note(notice: Notice) -> None:
        if notice.level == "info" and notice not in seen.notices:
            seen.notices.append(notice)

    def messages() -> Iterator[Acquisition | Waveform]:
        for message in recording.messages():
            if isinstance(message, Acquisition):
                idx = message.header.idx
                seen.flags |= message.header.flags
                seen.counters.update(one.name for one in fields(idx) if getattr(idx, one.name) != one.default)
            yield message

    try:
        gather_frames(
            Recording(recording.header, messages),
            chain,
            scan,
            partial(_note, seen),
            note,
            without=("whiten",),
        )
        if (grid := seen.grid) and seen.frames and grid.is_cartesian:
            rows = [frame.imaging.rows for frame in seen.kept], [frame.reference.rows for frame in seen.kept]
            if text := check_coverage(*rows, grid.n_lines, grid.rows.solved):
                report.warn(text)
    except (GadgetError, ValueError) as error:
        seen.refusal = error.reason if isinstance(error, GadgetError) else str(error)
    return seen


def _note(seen: _Seen, item: Seen) -> None:
    if isinstance(item, Grid):
        # A further encoding space brings a grid of its own; the first series' is drawn.
        seen.grid = seen.grid if seen.frames else item
    elif isinstance(item, NoiseReadout):
        seen.n_noise += 1
    elif isinstance(item, Gathered):
        key = item.stamp.key
        seen.frames[key] += 1
        if key == next(iter(seen.frames)) and seen.frames[key] <= _MOST_FRAMES_KEPT:
            parts = item.frame.navigator, item.frame.imaging, item.frame.reference
            seen.kept.append(Frame(*(replace(part, data=np.empty((len(part), 0, 0))) for part in parts)))


def _lines(status: ScanStatus, seen: _Seen, header: ScanHeader) -> Iterator[str]:
    for topic, finding in status.description.items():
        yield f"{topic}: {finding['value']}"
        yield from (f"    {evidence}" for evidence in finding["evidence"])
    for source in get_args(Source):
        if topics := [topic for topic, fact in status.description.items() if fact["source"] == source]:
            yield f"{'only assumed' if source == 'assumed' else f'from the {source}'}: {', '.join(topics)}"
    yield "fields:"
    yield from _fields(seen, header)
    yield f"readouts: {status.readouts}"
    yield f"    {seen.n_noise} noise"
    for kind, counts in (("skipped", status.skipped), ("dropped", status.dropped)):
        yield from (f"    {count} {kind}: {reason}" for reason, count in counts.items())
    yield f"series: {status.series}"
    for key, count in seen.frames.items():
        yield f"    slice {key.slice}, contrast {key.contrast}, set {key.set}: {count} frames"
    yield from (f"info: {notice.text}" for notice in seen.notices)
    yield from (f"warning: {text}" for text in status.warnings)


def _fields(seen: _Seen, header: ScanHeader) -> Iterator[str]:
    """Say what becomes of the fields that the scan has. Those that would be refused speak in the error."""
    present: dict[Place, list[str]] = {
        "header": list(_paths(parse_xml(decode_text(header.xml), "the header"))) if header.xml else [],
        "counter": sorted(seen.counters),
        "flag": [str(bit + 1) for bit in range(64) if seen.flags >> bit & 1],
    }
    for place, names in present.items():
        for entry, own in entries_for(place, names).items():
            listed = [
                name for name in entry.names.split() if any(f"{one}/".startswith(f"{name}/") for one in own)
            ]
            if entry.treatment != "refused":
                short = ", ".join(name.rpartition("/")[2] for name in listed)
                yield f"    {place} {short}: {entry.treatment}. {entry.note}"


def _paths(element: Element, path: str = "") -> Iterator[str]:
    for child in element:
        yield from _paths(child, f"{path}{child.tag}/") if len(child) else [path + child.tag]
