"""Reconstruct an MRD stream from standard input; write its header, images and CLOSE to standard output."""

import argparse
import math
import os
from dataclasses import replace

from psstream.cli import serving
from psstream.cli.common import from_environment
from psstream.service import logs
from psstream.service.engine import Engine
from psstream.service.links import PipeLink
from psstream.service.session import Session

_INPUT, _OUTPUT, _ERRORS = 0, 1, 2


def configure(parser: argparse.ArgumentParser) -> None:
    """Declare the options."""
    parser.epilog = "Example: psstream pipe --set output=final < scan.mrd > images.mrd"
    serving.add_session_options(parser, log_level="warning")
    from_environment(parser)


def run(arguments: argparse.Namespace) -> int:
    """Serve the one scan."""
    if os.isatty(_INPUT) or os.isatty(_OUTPUT):
        raise ValueError("pipe reads and writes binary MRD streams; redirect both its input and its output")
    logs.configure(arguments.log_level, arguments.log_json)
    # Whatever a gadget or a library prints must not land among the images.
    output = os.dup(_OUTPUT)
    os.dup2(_ERRORS, _OUTPUT)
    engine = Engine(
        replace(serving.session_options(arguments), idle_timeout=math.inf), serving.loader(arguments)
    )
    engine.prepare(warm_up=False)
    engine.check()
    serving.stop_on_signal(engine.stopping.set)
    session = Session(engine, PipeLink(_INPUT, output), piped=True)
    session.run()
    if session.problem:
        raise RuntimeError(session.problem)
    return 0
