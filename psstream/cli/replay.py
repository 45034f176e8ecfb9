"""Send a recording to an MRD server at its own pace, and save the images that come back."""

import argparse
import json
import sys
import time
from pathlib import Path

from psstream import mrd
from psstream.cli.common import (
    add_output,
    add_settings,
    add_source,
    inputs_of,
    open_source,
    overrides,
    progress_bar,
    warn,
)
from psstream.cli.expectation import WatchedScan
from psstream.cli.image_output import Destination, add_format, format_of, saving
from psstream.cli.serving import DEFAULTS, add_limit, bounded
from psstream.mrd.signals import Terminated
from psstream.pipeline import find_chains, json_parameters
from psstream.service import logs, send_scan

# Enough for a server that was started a moment ago to bind its port.
_RETRY_SECONDS = 3.0


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.add_argument(
        "file", type=Path, metavar="FILE", help="raw data: MRD (HDF5 or stream), or BART's .cfl"
    )
    add_output(
        parser,
        "the images: NAME.h5, or any name that `export` takes; without it they are only counted",
        required=False,
    )
    add_format(parser)
    parser.add_argument("--host", default=DEFAULTS.host, help="the server's address (default: %(default)s)")
    parser.add_argument(
        "--port",
        type=bounded(int, 1, 65535),
        default=DEFAULTS.port,
        help="its MRD port (default: %(default)s)",
    )
    parser.add_argument(
        "--speed",
        type=bounded(float, 0, 1e6),
        default=1.0,
        help="a multiple of the scan's own pace; 0 is unpaced (default: 1)",
    )
    parser.add_argument("--config", help="the chain to ask for (default: the recorded one, else psstream)")
    parser.add_argument(
        "--json", type=Path, metavar="FILE", help="JSON settings to send in place of the recorded ones"
    )
    add_source(parser)
    add_limit(parser, "--timeout", 3600.0, "SECONDS", "time that the server may neither read nor answer")
    add_settings(parser)


def run(arguments: argparse.Namespace) -> int:
    """Replay, and fail if the server does."""
    logs.configure("warning")
    try:
        with open_source(arguments.file, arguments) as recording:
            _replay(recording, arguments)
    except Terminated:
        # Either way of stopping a replay gives the same status.
        raise KeyboardInterrupt from None
    return 0


def _replay(recording: mrd.Recording, arguments: argparse.Namespace) -> None:
    output, parameters = arguments.output, _parameters(arguments, recording.parameters)
    destination = output and Destination(
        output, format_of(output, arguments.format), arguments.force, inputs_of(arguments), arguments.file
    )
    config = (recording.config or "psstream") if arguments.config is None else arguments.config
    scan, n_readouts, began = WatchedScan(recording, config), 0, time.monotonic()
    with saving(destination, scan, warn) as saved, progress_bar("Readouts sent") as update:

        def on_sent(message: object, _: float) -> None:
            nonlocal n_readouts
            n_readouts += isinstance(message, mrd.Acquisition)
            update(n_readouts, recording.n_readouts)

        send_scan(
            arguments.host,
            arguments.port,
            recording.header,
            scan.messages(),
            config=config,
            parameters=parameters,
            speed=arguments.speed,
            on_image=lambda image, _: saved.append(image),
            on_text=lambda text: print(f"server: {logs.printable(text)}", file=sys.stderr),
            on_sent=on_sent,
            timeout=arguments.timeout,
            retry_seconds=_RETRY_SECONDS,
        )
    n_images = saved.n_images
    received = f"{n_images.total()} images in {len(n_images)} series" if n_images else "no images"
    print(f"Sent {n_readouts} readouts and received {received} in {time.monotonic() - began:.1f} s")
    for path, _ in saved.written:
        print(f"Wrote {path}")


def _parameters(arguments: argparse.Namespace, recorded: str | None) -> str | None:
    """Give the JSON to send: the recorded text as it was, unless the command line adds to it."""
    text = mrd.decode_text(arguments.json.read_bytes()) if arguments.json else recorded
    settings: dict[str, object] = dict(overrides(arguments))
    if not (settings or arguments.chain or arguments.json or arguments.config is not None):
        return text
    parameters = json_parameters(text) if text is not None else {}
    if settings or arguments.chain:
        # The server would only warn of an unknown name in JSON; on a command line it is an error.
        chain = find_chains(arguments.chain).default
        chain.resolve(settings)
        parameters = dict(chain.values if arguments.chain else {}) | parameters | settings
    if arguments.config is not None:
        parameters = {name: value for name, value in parameters.items() if name not in mrd.CHAIN_PARAMETERS}
    return json.dumps({"parameters": parameters}) if parameters else None
