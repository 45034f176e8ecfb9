"""Reconstruct whole scans without a server: output=final, unless --set says otherwise."""

import argparse
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from psstream.api import reconstruct_stream
from psstream.arrays.opening import open_scan
from psstream.cli.common import (
    add_output,
    add_sequence_dir,
    add_settings,
    add_source,
    add_workers,
    inputs_of,
    overrides,
    progress_bar,
)
from psstream.cli.expectation import WatchedScan
from psstream.cli.image_output import MRD, Destination, add_format, format_of, saving
from psstream.export.formats import suffix_of
from psstream.mrd.atomic import Outputs
from psstream.pipeline import NoiseStore, Notice, find_chains

Update = Callable[[int, int | None], None]


@dataclass(frozen=True)
class _Job:
    """One file's work. It holds only paths and text, so that it can travel to another machine."""

    source: Path
    destination: Destination
    group: str | None
    trajectory: Path | None
    frame_ms: float | None
    settings: dict[str, str]
    chain_files: list[Path]
    noise_dir: Path | None
    sequence_dir: Path | None


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument(
        "files", nargs="+", type=Path, metavar="FILE", help="raw data: MRD (HDF5 or stream), or BART's .cfl"
    )
    add_output(
        parser,
        "the images: NAME.h5, or any name that `export` takes; with several FILEs, a folder for them all",
    )
    add_format(parser)
    add_source(parser)
    parser.add_argument("--noise-dir", type=Path, metavar="DIR", help="where noise measurements are kept")
    add_sequence_dir(parser)
    add_settings(parser)
    add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    """Reconstruct each file; a failure in one does not stop the others."""
    settings, output = overrides(arguments), arguments.output
    find_chains(arguments.chain).default.resolve({"output": "final"} | settings)
    several = len(arguments.files) > 1
    into_folder = several or (output.is_dir() and arguments.format != "dicom")
    if several and not output.is_dir() and format_of(output, None) != MRD:
        raise ValueError("with several recordings the output is a folder; choose their format with --format")
    format = (arguments.format or MRD) if into_folder else format_of(output, arguments.format)
    suffix = ".h5" if format == MRD else suffix_of(format)
    jobs: list[_Job] = []
    inputs = inputs_of(arguments)
    for source in arguments.files:
        target = (output / f"{source.stem}-images{suffix}" if into_folder else output).absolute()
        if any(target == job.destination.path for job in jobs):
            raise ValueError(f"two recordings are named {source.stem}, so their images would share a file")
        jobs.append(
            _Job(
                source=source.absolute(),
                destination=Destination(target, format, arguments.force, inputs, source.absolute()),
                group=arguments.group,
                trajectory=arguments.trajectory and arguments.trajectory.absolute(),
                frame_ms=arguments.frame_ms,
                settings=settings,
                chain_files=[path.resolve() for path in arguments.chain],
                noise_dir=arguments.noise_dir and arguments.noise_dir.resolve(),
                sequence_dir=arguments.sequence_dir,
            )
        )
    if into_folder:
        output.mkdir(parents=True, exist_ok=True)
    if len(jobs) > 1 or arguments.scheduler:
        return _run_many(jobs, arguments)
    with progress_bar(f"reconstructing {jobs[0].source.name}") as update:
        print(_reconstruct(jobs[0], update))
    return 0


def _run_many(jobs: list[_Job], arguments: argparse.Namespace) -> int:
    from psstream.lab.runner import run_cases

    for job in jobs:
        Outputs(arguments.force).check_free(job.destination.path)
    n_failed = 0
    with progress_bar("reconstructing") as update:
        outcomes = run_cases(_reconstruct, jobs, workers=arguments.workers, scheduler=arguments.scheduler)
        for done, outcome in enumerate(outcomes, start=1):
            update(done, len(jobs))
            if outcome.error:
                n_failed += 1
                print(f"psstream: error: {outcome.case.source}: {outcome.error}", file=sys.stderr)
            else:
                print(outcome.result)
    return 1 if n_failed else 0


def _reconstruct(job: _Job, update: Update = lambda done, total: None) -> str:
    """Do one job, and say what came of it."""
    began, lines = time.perf_counter(), []

    def note(notice: Notice) -> None:
        lines.append(f"  {notice.level}: {notice.text}")

    def warn(text: str) -> None:
        note(Notice("warning", text))

    try:
        with open_scan(job.source, job.group, job.trajectory, job.frame_ms, warn) as recording:
            scan = WatchedScan(recording)
            with saving(job.destination, scan, warn) as saved:
                reconstruct_stream(
                    recording.header,
                    _counted(scan.messages(), recording.n_readouts, update),
                    saved.append,
                    job.settings,
                    parameters=recording.parameters,
                    chain=find_chains(job.chain_files).default,
                    noise_store=NoiseStore(job.noise_dir),
                    on_notice=note,
                    on_progress=update,
                    sequence_dir=job.sequence_dir,
                )
    except BaseException:
        # A warning often holds the cause of the error that follows it.
        for line in lines:
            print(f"psstream: {line.strip()}", file=sys.stderr)
        raise
    seconds = time.perf_counter() - began
    done = [f"{path}: {count} images in {seconds:.1f} s" for path, count in saved.written]
    return "\n".join([*(done or [f"{job.source} makes no images, so nothing was written"]), *lines])


def _counted(messages: Iterable[object], total: int | None, update: Update) -> Iterator[object]:
    for done, message in enumerate(messages):
        if done % 64 == 0:
            update(done, total)
        yield message
