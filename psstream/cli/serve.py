"""Run the service: MRD readouts in over TCP, frames back, with a web page and a ZeroMQ feed."""

import argparse
import logging
import queue
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from psstream.cli import serving
from psstream.cli.common import from_environment
from psstream.cli.serving import DEFAULTS, add_limit
from psstream.pipeline import Chains
from psstream.service import logs, memory

_WATCH_SECONDS = 0.05

_log = logging.getLogger(__name__)


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = (
        "Each option is also read from the environment: --http-port from PSSTREAM_HTTP_PORT, the setting "
        "rank from PSSTREAM_RANK. SIGTERM or Ctrl-C finishes running scans with what has arrived; a second "
        "one does not wait."
    )
    parser.add_argument("--host", default=DEFAULTS.host, help="address to listen on (default: %(default)s)")
    for option, default, what in (
        ("--port", DEFAULTS.port, "the scanner's MRD port"),
        ("--http-port", DEFAULTS.http_port, "the port of the page, status and metrics"),
        ("--zmq-port", DEFAULTS.zmq_port, "the port on which frames are published"),
    ):
        help = f"{what}; 0 picks a free one (default: %(default)s)"
        parser.add_argument(
            option, type=serving.bounded(int, 0, 65535), default=default, metavar="PORT", help=help
        )
    parser.add_argument("--http-host", metavar="HOST", help="address for HTTP (default: that of --host)")
    parser.add_argument("--zmq-host", metavar="HOST", help="address for ZeroMQ (default: that of --host)")
    parser.add_argument(
        "--token", help="required over HTTP for all but /healthz and /readyz; best given as PSSTREAM_TOKEN"
    )
    parser.add_argument(
        "--allowed-host",
        action="append",
        default=[],
        metavar="NAME",
        help="a further name by which browsers may address the server; may be repeated",
    )
    parser.add_argument(
        "--drop-on-error", action="store_true", help="after an error text, end the connection without CLOSE"
    )
    limits = serving.add_session_options(parser, log_level="info")
    add_limit(limits, "--max-unsent", DEFAULTS.unsent_bytes, "MIB", "images that a client has yet to read")
    limits.add_argument(
        "--max-kept",
        type=serving.bounded(int, 0, 1 << 20),
        default=DEFAULTS.kept_bytes >> 20,
        metavar="MIB",
        help="images of recent scans kept in memory for the page; 0 keeps none (default: %(default)s)",
    )
    add_limit(limits, "--max-scans", DEFAULTS.max_scans, "N", "scans at once; more are refused")
    add_limit(limits, "--max-connections", DEFAULTS.max_connections, "N", "connections of any kind")
    add_limit(
        limits, "--idle-timeout", DEFAULTS.idle_timeout, "SECONDS", "time that a client may send nothing"
    )
    add_limit(
        limits, "--send-timeout", DEFAULTS.send_timeout, "SECONDS", "time that a client may hold up its scan"
    )
    from_environment(parser)


def run(arguments: argparse.Namespace) -> int:
    """Serve until a signal comes."""
    logs.configure(arguments.log_level, arguments.log_json)
    same_name = ["host", "port", "http_host", "http_port", "zmq_host", "zmq_port", "token", "drop_on_error"]
    same_name += ["max_scans", "max_connections", "idle_timeout", "send_timeout"]
    options = replace(
        serving.session_options(arguments),
        allowed_hosts=arguments.allowed_host,
        unsent_bytes=arguments.max_unsent,
        kept_bytes=arguments.max_kept << 20,
        **{name: getattr(arguments, name) for name in same_name},
    )
    # Unlike an event, this queue is safe to use from a signal handler.
    signals: queue.SimpleQueue[None] = queue.SimpleQueue()
    serving.stop_on_signal(lambda: signals.put(None))
    with serving.running(options, partial(_load, arguments)) as service:
        serving.print_ports(service)
        while signals.empty() and not service.wait_ready(_WATCH_SECONDS):
            pass
        if signals.empty():
            memory.spare_the_collector()
            _log.info("Ready")
        # With a timeout, a signal that lands on another thread is still handled.
        while signals.empty():
            with suppress(queue.Empty):
                signals.put(signals.get(timeout=10 * _WATCH_SECONDS))
        _log.info("Stopping")
    return 0


def _load(arguments: argparse.Namespace) -> tuple[Chains, Mapping[str, object]]:
    """Read chains and settings, and tell of spoilt sequences before any scan needs one."""
    # Imported here, so that the ports need not wait for it.
    from psstream.sequence.read.lookup import passed_over

    if arguments.sequence_dir and (faults := passed_over(arguments.sequence_dir)):
        _log.warning("Not every file of --sequence-dir can be used: %s", faults)
    return serving.loader(arguments)()
