"""Serve, and play a simulated scan of a beating, breathing phantom through a real socket at scanner pace.

The images and a GIF go in a new folder, ./psstream-demo. Nothing here comes from a scanner.
"""

import argparse
import itertools
import logging
import threading
from collections.abc import Iterable
from pathlib import Path

from psstream import mrd
from psstream.cli import serving
from psstream.cli.common import add_settings, overrides, progress_bar
from psstream.cli.demo_client import POLL_SECONDS, Scanner, scanner
from psstream.cli.demo_report import by_output, describe, find_faults
from psstream.export import find_movies, write_gif
from psstream.export.provenance import is_untrusted
from psstream.lab import ScanPlan, simulate
from psstream.lab.plan import USUAL_PROTOCOLS
from psstream.pipeline import find_chains
from psstream.service import Service, ServiceOptions, logs, memory

_FOLDER = "psstream-demo"
_SECONDS, _WATCH_SECONDS = 8, 20
_BREATHING_PIXELS = 3
_GIF_PIXELS = 300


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
        "--trajectory",
        choices=tuple(USUAL_PROTOCOLS),
        default="cartesian",
        help="lines with a navigator, or spokes or spiral arms without one (default: %(default)s)",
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
        trajectory=arguments.trajectory,
        **USUAL_PROTOCOLS[arguments.trajectory],
    )
    chains = find_chains(arguments.chain)
    settings = {"output": "window,live"} if "output" in chains.default.declared else {}
    settings |= overrides(arguments)
    outputs = chains.default.resolve(settings).get("output", ())
    options = ServiceOptions(port=0, http_port=arguments.http_port, zmq_port=0)
    with serving.running(options, lambda: (chains, settings)) as service, scanner(plan, stopping) as client:
        serving.print_ports(service)
        print(
            f"\nSimulating {plan.duration:.1f} s of a breathing phantom: {plan.columns} x {plan.rows}, "
            f"{plan.coils} coils, {1 / plan.frame_seconds:.1f} frames/s"
            + f", {plan.trajectory}"
            * (plan.trajectory != "cartesian"),
            flush=True,
        )
        if not service.wait_ready(0):
            print("Warming up the kernels; the first run compiles them, and later ones are quick", flush=True)
        while not stopping.is_set() and not service.wait_ready(POLL_SECONDS):
            pass
        memory.spare_the_collector()
        try:
            if arguments.watch:
                _repeat(service, client, stopping)
            else:
                _play_once(service, client, plan, outputs, stopping)
        finally:
            if stopping.is_set():
                # The server's complaints about a scan that the user cut short are only noise.
                logging.disable()
    return 0


def _repeat(service: Service, client: Scanner, stopping: threading.Event) -> None:
    host = service.options.host
    if not stopping.is_set():
        print(f"\nOpen http://{host}:{service.http_port}/ to watch. Ctrl-C stops.", flush=True)
    while not stopping.is_set() and (played := client.play(host, service.port, keep_images=False)):
        if played[0].errors:
            raise RuntimeError("; ".join(played[0].errors))


def _play_once(
    service: Service, client: Scanner, plan: ScanPlan, outputs: Iterable[str], stopping: threading.Event
) -> None:
    if stopping.is_set():
        raise KeyboardInterrupt
    scan = simulate(plan)
    with progress_bar("Frames sent") as update:
        played = client.play(service.options.host, service.port, True, lambda n: update(n, scan.n_frames))
    if played is None:
        raise KeyboardInterrupt
    reply, sent = played
    series = by_output(reply)
    faults = reply.errors or find_faults(series, outputs, scan.n_frames)
    if not faults:
        print("\n" + describe(series, sent, scan.truth, service.monitor.status().recent[0]) + "\n")
    if series:
        preferred = min(series, key=("window", "final", "live").index)
        _save(reply.images, _settled(series[preferred].images), scan.header)
    if faults:
        raise RuntimeError("; ".join(faults))


def _settled(images: list[mrd.Image]) -> list[mrd.Image]:
    """Give the scan's second half, from a trusted frame on: the first frames come from the fewest data."""
    late = images[len(images) // 2 :]
    return list(itertools.dropwhile(is_untrusted, late)) or late


def _save(images: list[mrd.Image], for_gif: list[mrd.Image], header: mrd.ScanHeader) -> None:
    folder = _new_folder()
    with mrd.ImageWriter(folder / "images.h5", header.xml) as writer:
        for image in images:
            writer.append(image)
    write_gif(find_movies(for_gif)[0], folder / "heart.gif", size=_GIF_PIXELS)
    print(f"Wrote {folder / 'heart.gif'} (the second half of the scan) and {folder / 'images.h5'}")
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
