"""Work for the runner's tests, in a module that worker processes can import."""

import os
import time


def describe(number):
    if number == 2:
        raise ValueError("two is refused")
    if number == 3:
        os._exit(1)
    return number**2, os.getpid(), os.environ["PSSTREAM_THREADS"]


def stall_once(case):
    """The first try at case 3 names its process and hangs, so that the test can kill it in mid-case."""
    number, marker = case
    if number == 3 and not marker.exists():
        marker.with_suffix(".part").write_text(str(os.getpid()))
        marker.with_suffix(".part").rename(marker)
        time.sleep(120)
    time.sleep(0.05)
    return number**2
