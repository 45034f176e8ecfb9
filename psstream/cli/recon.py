"""Reconstruct whole scans without a server: output=final, unless --set says otherwise."""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from psstream.api import reconstruct_stream
from psstream.cli.common import add_output, add_settings, add_workers, overrides, progress_bar
from psstream.mrd import ImageWriter, Recording, open_recording
from psstream.pipeline import NoiseStore, Notice, find_chains

Update = Callable[[int, int | None], None]


@dataclass(frozen=True)
class _Job:
    """One file's work. It holds only paths and text, so that it can travel to another machine."""

    source: Path
    target: Path
    group: str | None
    overwrite: bool
    settings: dict[str, str]
    chain_files: list[Path]
    noise_dir: Path | None


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's options."""
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="MRD recordings, HDF5 or stream")
    add_output(parser, "the MRD image file to write; with several FILEs, a folder for one image file each")
    parser.add_argument("--group", help="the HDF5 group to read, if the file has several")
    parser.add_argument("--noise-dir", type=Path, metavar="DIR", help="where noise measurements are kept")
    add_settings(parser)
    add_workers(parser)


def run(arguments: argparse.Namespace) -> int:
    """Reconstruct each file; a failure in one does not stop the others."""
    settings, output = overrides(arguments), arguments.output
    find_chains(arguments.chain).default.resolve({"output": "final"} | settings)
    into_folder = len(arguments.files) > 1 or output.is_dir()
    chain_files = [path.resolve() for path in arguments.chain]
    noise_dir = arguments.noise_dir and arguments.noise_dir.resolve()
    jobs: list[_Job] = []
    for source in arguments.files:
        target = (output / f"{source.stem}-images.h5" if into_folder else output).absolute()
        if any(target.resolve() == path.resolve() for path in arguments.files):
            raise ValueError(f"{target} is one of the recordings; choose another output")
        if any(target == job.target for job in jobs):
            raise ValueError(f"two recordings are named {source.stem}, so their images would share a file")
        jobs.append(
            _Job(
                source.absolute(), target, arguments.group, arguments.force, settings, chain_files, noise_dir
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

    # Checked once, here: a job that is run again after its worker died may find its own finished file.
    for job in jobs:
        if job.target.exists() and not job.overwrite:
            raise FileExistsError(f"{job.target} exists; use --force to replace it")
    jobs, n_failed = [replace(job, overwrite=True) for job in jobs], 0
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

    with (
        open_recording(job.source, job.group) as recording,
        ImageWriter(job.target, recording.header.xml, job.overwrite) as writer,
    ):
        reconstruct_stream(
            recording.header,
            _counted(recording, update),
            writer.append,
            job.settings,
            parameters=recording.parameters,
            chain=find_chains(job.chain_files).default,
            noise_store=NoiseStore(job.noise_dir),
            on_notice=note,
            on_progress=update,
        )
    return "\n".join(
        [f"{job.target}: {writer.n_images} images in {time.perf_counter() - began:.1f} s", *lines]
    )


def _counted(recording: Recording, update: Update) -> Iterator[object]:
    for done, message in enumerate(recording.messages()):
        if done % 64 == 0:
            update(done, recording.n_readouts)
        yield message
