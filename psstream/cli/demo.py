"""Serve, and play a simulated scan of a beating, breathing phantom through a real socket at scanner pace.

The images and a GIF go in a new folder, ./psstream-demo. Nothing here comes from a scanner.
"""

import argparse
import itertools
import logging
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from psstream import mrd
from psstream.cli import serving
from psstream.cli.common import add_settings, overrides, progress_bar
from psstream.cli.demo_report import by_output, describe, find_faults
from psstream.export import find_movies, write_gif
from psstream.lab import ScanPlan, Simulation, simulate
from psstream.pipeline import find_chains
from psstream.service import Service, ServiceOptions, logs, send_scan

_FOLDER = "psstream-demo"
_SECONDS, _WATCH_SECONDS = 8, 20
_BREATHING_PIXELS = 3
_GIF_PIXELS = 300
_POLL_SECONDS = 0.05


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "--watch", action="store_true", help="repeat the scan for the web page until Ctrl-C; writes no files"
    )
    parser.add_argument(
        "--seconds",
        type=serving.bounded(float, 0.1, 60),
        help=f"length of the scan (default: {_SECONDS}, or {_WATCH_SECONDS} with --watch)",
    )
    parser.add_argument(
        "--matrix",
        type=serving.bounded(int, 16, 256),
        default=ScanPlan.rows,
        metavar="N",
        help="rows and columns of the images (default: %(default)s)",
    )
    parser.add_argument(
        "--http-port",
        type=serving.bounded(int, 0, 65535),
        default=0,
        metavar="PORT",
        help="the page's port (default: a free one)",
    )
    add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    """Play the scan once and report on it, or over and over."""
    logs.configure("warning")
    # Only ever polled, since setting an event that this thread waits on is unsafe in a signal handler.
    stopping = threading.Event()
    serving.stop_on_signal(stopping.set)
    plan = ScanPlan(
        rows=arguments.matrix,
        columns=arguments.matrix,
        seconds=arguments.seconds or (_WATCH_SECONDS if arguments.watch else _SECONDS),
        breathing=_BREATHING_PIXELS * arguments.matrix / ScanPlan.rows,
    )
    chains = find_chains(arguments.chain)
    settings = {"output": "window,live"} if "output" in chains.default.declared else {}
    settings |= overrides(arguments)
    outputs = chains.default.resolve(settings).get("output", ())
    options = ServiceOptions(port=0, http_port=arguments.http_port, zmq_port=0)
    with serving.running(options, lambda: (chains, settings)) as service:
        serving.print_ports(service)
        print(
            f"\nSimulating {plan.duration:.1f} s of a breathing phantom: {plan.columns} x {plan.rows}, "
            f"{plan.coils} coils, {1 / plan.frame_seconds:.1f} frames/s",
            flush=True,
        )
        scan = simulate(plan)
        readouts = list(_until(stopping, scan.messages()))
        if not service.wait_ready(0):
            print("Warming up the kernels; the first run compiles them, and later ones are quick", flush=True)
        while not stopping.is_set() and not service.wait_ready(_POLL_SECONDS):
            pass
        if arguments.watch:
            _repeat(service, scan, readouts, stopping)
        else:
            _play_once(service, scan, readouts, outputs, stopping)
    return 0


def _until(stopping: threading.Event, readouts: Iterable[mrd.Acquisition]) -> Iterator[mrd.Acquisition]:
    for readout in readouts:
        if stopping.is_set():
            logging.disable()  # The server's complaints about a scan that the user cut short are only noise.
            return
        yield readout


def _repeat(
    service: Service, scan: Simulation, readouts: list[mrd.Acquisition], stopping: threading.Event
) -> None:
    host = service.options.host
    if not stopping.is_set():
        print(f"\nOpen http://{host}:{service.http_port}/ to watch. Ctrl-C stops.", flush=True)
    while not stopping.is_set():
        messages = _until(stopping, readouts)
        # A scan that is cut short before its first frame fails, which is no fault of the server's.
        reply = send_scan(host, service.port, scan.header, messages, on_image=lambda *_: None, check=False)
        if reply.errors and not stopping.is_set():
            raise RuntimeError("; ".join(reply.errors))


def _play_once(
    service: Service,
    scan: Simulation,
    readouts: list[mrd.Acquisition],
    outputs: Iterable[str],
    stopping: threading.Event,
) -> None:
    if stopping.is_set():
        raise KeyboardInterrupt
    sent: list[float] = []
    with progress_bar("Frames sent") as update:

        def note(readout: mrd.Acquisition | mrd.Waveform, time: float) -> None:
            if readout.header.flags & mrd.Flag.NAVIGATION:
                sent.append(time)
                update(len(sent), scan.n_frames)

        messages = _until(stopping, readouts)
        reply = send_scan(
            service.options.host, service.port, scan.header, messages, on_sent=note, check=False
        )
    if stopping.is_set():
        raise KeyboardInterrupt
    series = by_output(reply)
    faults = reply.errors or find_faults(series, outputs, scan.n_frames)
    if not faults:
        print("\n" + describe(series, sent, scan.truth, service.monitor.status().recent[0]) + "\n")
    if series:
        preferred = min(series, key=("window", "final", "live").index)
        _save(reply.images, series[preferred].images, scan.header)
    if faults:
        raise RuntimeError("; ".join(faults))


def _save(images: list[mrd.Image], for_gif: list[mrd.Image], header: mrd.ScanHeader) -> None:
    folder = _new_folder()
    with mrd.ImageWriter(folder / "images.h5", header.xml) as writer:
        for image in images:
            writer.append(image)
    write_gif(find_movies(for_gif)[0], folder / "heart.gif", size=_GIF_PIXELS)
    print(f"Wrote {folder / 'heart.gif'} and {folder / 'images.h5'}")
    print("To watch a scan in a browser: psstream demo --watch")


def _new_folder() -> Path:
    folder, numbers = Path(_FOLDER), itertools.count(2)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = Path(f"{_FOLDER}-{next(numbers)}")
        else:
            return folder
