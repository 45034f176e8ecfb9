"""Chooses a command and reports its failure."""

import argparse
import importlib
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import psstream
from psstream.mrd.signals import Terminated, notes_of, termination_as_interrupt

# Listed here, not read from the modules, so that only the chosen command's imports are paid for.
_COMMANDS = {
    "demo": "play a phantom scan through the service and save the movie",
    "serve": "run the service",
    "replay": "send a recording to a server and save what comes back",
    "recon": "reconstruct whole scans, without a server",
    "inspect": "say how a raw file will be read, and why",
    "sequence": "write a Pulseq sequence for the scanner",
    "simulate": "make an interleaved scan and its truth",
    "pipe": "reconstruct an MRD stream from standard input to standard output",
    "status": "show a running server's scans",
    "compare": "score one image file against another",
    "study": "run the paper's experiments on a phantom or your own cines",
    "export": "turn images into DICOM, NIfTI, a video or an array, and raw data into BART's k-space",
    "label": "print the Open Recon label",
}


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show a `ScanWarning` as one line for the user, without the source line that issued it."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *others: Any, **named: Any) -> None:
        if issubclass(category, psstream.ScanWarning):
            print(f"psstream: warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *others, **named)

    warnings.showwarning = show
    try:
        yield
    finally:
        warnings.showwarning = usual


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(
        prog="psstream",
        description="Streaming reconstruction of free-running cardiac MRI. Research software.",
    )
    parser.add_argument("--version", action="version", version=f"psstream {psstream.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    try:
        for name, summary in _COMMANDS.items():
            command = commands.add_parser(name, help=summary)
            if words[:1] == [name]:
                module = importlib.import_module(f"psstream.cli.{name}")
                command.description = module.__doc__
                command.set_defaults(run=module.run)
                module.configure(command)
        arguments = parser.parse_args(words)
        with _plain_warnings(), termination_as_interrupt():
            return arguments.run(arguments)
    except (ValueError, OSError, RuntimeError) as error:
        _report(f"error: {error}", error)
        return 1
    except KeyboardInterrupt as interrupt:
        _report("interrupted", interrupt)
        if not isinstance(interrupt, Terminated):
            return 130
        # Whoever sent the signal expects the process to have ended by it.
        signal.raise_signal(interrupt.number)
        return 128 + interrupt.number


def _report(text: str, error: BaseException) -> None:
    # After SIGHUP there may be no terminal.
    with suppress(OSError):
        print(f"psstream: {text}", *notes_of(error), sep="\n", file=sys.stderr)
        sys.stdout.flush()
