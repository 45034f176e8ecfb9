"""Signals that end a program, made safe for the files that it is writing."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

_TERMINATING = (signal.SIGTERM, signal.SIGHUP)
# One request often comes twice, from the parent and through the process group.
_ECHO_SECONDS = 1.0


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP has come. It unwinds the program as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


@contextmanager
def termination_as_interrupt() -> Iterator[None]:
    """Raise `Terminated` at the signals that would otherwise end the process on the spot."""
    last = -math.inf

    def interrupt(number: int, _: object) -> None:
        nonlocal last
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            raise Terminated(number)

    # Under nohup, or in a program with handlers of its own, a signal is spoken for.
    with _handled(
        (number for number in _TERMINATING if signal.getsignal(number) is signal.SIG_DFL), interrupt
    ):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C, SIGTERM and SIGHUP until a short block has ended."""
    received: list[int] = []
    try:
        with _handled((signal.SIGINT, *_TERMINATING), lambda number, _: received.append(number)):
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)


def notes_of(error: BaseException | None) -> list[str]:
    """Give what writers noted on an error, and on any earlier one that it cut short."""
    return [*notes_of(error.__context__), *getattr(error, "__notes__", ())] if error else []


@contextmanager
def _handled(numbers: Iterable[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    with ExitStack() as stack:
        # Python runs handlers on the main thread alone, and cannot put back one that was set from C.
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not None:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield
