"""The demo's scanner. It has a process of its own, so that it takes no turns at the server's interpreter."""

import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe

from psstream import mrd
from psstream.lab import ScanPlan, simulate
from psstream.service import Reply, memory, send_scan

POLL_SECONDS = 0.05
_FRAMES_PER_REPORT = 25
# The sending thread must not hold up the one that notes when images come.
_SWITCH_SECONDS = 0.0005


class Scanner:
    """The server's end of the line to the client's process."""

    def __init__(self, line: Connection, stopping: threading.Event) -> None:
        self._line, self._stopping = line, stopping

    def play(
        self, host: str, port: int, keep_images: bool, on_frames: Callable[[int], object] = lambda count: None
    ) -> tuple[Reply, list[float]] | None:
        """Send the scan, and give the reply and when each frame left; or None, if told to stop."""
        try:
            self._line.send((host, port, keep_images))
            while not self._stopping.is_set():
                if self._line.poll(POLL_SECONDS):
                    news = self._line.recv()
                    if not isinstance(news, int):
                        return news
                    on_frames(news)
        except (EOFError, ConnectionError):
            if not self._stopping.is_set():
                raise RuntimeError("the process that plays the scan has ended") from None
        return None


@contextmanager
def scanner(plan: ScanPlan, stopping: threading.Event) -> Iterator[Scanner]:
    """Start the client, which simulates the scan while the server warms up."""
    ours, theirs = Pipe()
    command = [sys.executable, "-P", "-m", __name__, str(theirs.fileno())]
    # In its own session it does not get the terminal's Ctrl-C, which is the server's to handle.
    with ours, subprocess.Popen(command, pass_fds=[theirs.fileno()], start_new_session=True) as process:
        theirs.close()
        try:
            ours.send(plan)
            yield Scanner(ours, stopping)
        finally:
            process.kill()


def _obey(line: Connection) -> None:
    sys.setswitchinterval(_SWITCH_SECONDS)
    scan = simulate(line.recv())
    readouts = list(scan.messages())
    memory.spare_the_collector()
    sent: list[float] = []
    # A live frame can be made from its navigator, or else once its last readout is in.
    plan = scan.plan
    cue = plan.noise_readouts + (0 if plan.n_navigators else plan.readouts_per_frame - 1)
    cues = set(map(id, readouts[cue :: plan.readouts_per_frame]))

    def note(readout: mrd.Acquisition | mrd.Waveform, time: float) -> None:
        if id(readout) in cues:
            sent.append(time)
            if len(sent) % _FRAMES_PER_REPORT == 0:
                line.send(len(sent))

    while True:
        host, port, keep_images = line.recv()
        sent.clear()
        on_image = None if keep_images else lambda *_: None
        reply = send_scan(host, port, scan.header, readouts, on_image=on_image, on_sent=note, check=False)
        line.send((reply, sent))


if __name__ == "__main__":
    # Either means that the demo has gone.
    with suppress(EOFError, BrokenPipeError):
        _obey(Connection(int(sys.argv[1])))
