"""The interface of one stage of a chain, and what a stage knows about its scan."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from psstream.mrd import ScanHeader
from psstream.pipeline.errors import ScanAbortedError
from psstream.pipeline.noise import NoiseStore
from psstream.pipeline.report import ScanReport
from psstream.pipeline.settings import Setting, Settings


@dataclass
class Scan:
    """What the gadgets of one scan share.

    Attributes
    ----------
    noise_store
        Where noise measurements are kept between scans, if anywhere.
    on_progress
        Called with the steps done and the steps in all during long work.
    sequence_dir
        The folder of Pulseq files that scans may be read by, if any.
    clock
        What the gadgets read the time from, in seconds. Readouts' times of arrival are on it.
    """

    header: ScanHeader
    settings: Settings
    report: ScanReport
    noise_store: NoiseStore | None = None
    on_progress: Callable[[int, int], None] | None = None
    sequence_dir: Path | None = None
    aborted: threading.Event = field(default_factory=threading.Event, init=False)
    clock: Callable[[], float] = field(default_factory=lambda: time.monotonic, init=False)

    def progress(self, done: int, total: int) -> None:
        """Report on long work; raises if the scan has been abandoned meanwhile."""
        if self.aborted.is_set():
            raise ScanAbortedError("the scan was abandoned")
        if self.on_progress:
            self.on_progress(done, total)


class Gadget:
    """One stage of a chain. Each scan gets a new instance, which is called from one thread only.

    Attributes
    ----------
    accepts
        The item types that it handles. All others go past it, without waiting in its queue.
    settings
        The settings that it reads from `scan.settings`.
    """

    accepts: ClassVar[tuple[type, ...]] = ()
    settings: ClassVar[tuple[Setting, ...]] = ()

    def __init__(self, scan: Scan) -> None:
        self.scan = scan

    @classmethod
    def check(cls, settings: Settings) -> None:
        """Raise `ConfigError` for settings that are valid alone but not together."""

    @classmethod
    def warm_up(cls) -> None:
        """Do slow, once-a-process preparation, such as compiling."""

    def process(self, item: Any) -> Iterable[object]:
        """Handle one item, and yield what goes on. An item that is not yielded is used up."""
        raise NotImplementedError

    def process_batch(self, items: list[Any]) -> Iterable[object]:
        """Handle several items of one type that were waiting; a batch never waits to be filled.

        Only a gadget that overrides this gets batches. What it yields goes on once it has returned.
        """
        for item in items:
            yield from self.process(item) or ()

    def idle(self) -> Iterable[object]:
        """Yield what was held back only because more was waiting; the queue is empty now."""
        return ()

    def finish(self) -> Iterable[object]:
        """Yield what is left; no more items will come."""
        return ()

    def close(self) -> None:
        """Release what it holds, however the scan ended."""
