"""What the sessions of one process share: chains, noise, room for scans, and the order to stop."""

import importlib
import logging
import threading
from collections.abc import Callable, Mapping
from pathlib import Path

from psstream.pipeline import Chain, Chains, NoiseStore, ScanReport, find_chains
from psstream.service.monitor import Monitor
from psstream.service.options import ServiceOptions
from psstream.service.recorder import make_folder

Loader = Callable[[], tuple[Chains, Mapping[str, object]]]

_log = logging.getLogger(__name__)


class Engine:
    """Usable at once; `prepare` does the slow part, while sessions may already be reading.

    Attributes
    ----------
    loaded, warm
        Set when the chains have been read, and when their kernels are compiled; or when either has failed.
    """

    def __init__(self, options: ServiceOptions, load: Loader | None = None) -> None:
        self.options = options
        self.monitor = Monitor(options.max_scans, options.max_connections)
        self.noise_store = NoiseStore(options.noise_dir)
        self.sequence_dir = Path(options.sequence_dir) if options.sequence_dir else None
        self.loaded, self.warm, self.stopping = threading.Event(), threading.Event(), threading.Event()
        self._load = load or (lambda: (find_chains(options.chain_files), options.settings))
        self._failure: Exception | None = None
        self._admission = threading.Lock()
        for folder in filter(None, (options.record, options.noise_dir)):
            make_folder(folder)

    def prepare(self, warm_up: bool = True) -> None:
        """Load and check the chains and settings, and compile the kernels. `check` tells of a failure."""
        try:
            self._chains, self._settings = self._load()
            # A name that no chain knows is left to the default chain to reject.
            elsewhere = {name for chain in self._chains for name in chain.declared}
            unknown = {name: value for name, value in self._settings.items() if name not in elsewhere}
            self._chains.default.resolve(unknown | self.settings_for(self._chains.default))
            for chain in self._chains:
                chain.resolve(self.settings_for(chain))
            self.loaded.set()
            if warm_up:
                self._warm_up()
            with self._admission:
                self.monitor.set_ready(not self.stopping.is_set())
        except Exception as error:
            if not isinstance(error, ValueError | OSError):
                _log.exception("Start-up failed")
            self._failure = error
        finally:
            self.loaded.set()
            self.warm.set()

    def _warm_up(self) -> None:
        for chain in self._chains:
            chain.warm_up()
        if self.options.record:
            # Otherwise the first scan's frames would wait for this import.
            importlib.import_module("psstream.mrd.hdf5_writer")

    def check(self) -> None:
        """Raise what made `prepare` fail, if anything has."""
        if isinstance(self._failure, ValueError | OSError):
            raise self._failure
        if self._failure:
            raise RuntimeError(f"start-up failed: {self._failure!r}") from self._failure

    def select(self, config_name: str) -> Chain:
        """Find a chain, once they are `loaded`."""
        self.check()
        return self._chains.select(config_name)

    def settings_for(self, chain: Chain) -> dict[str, object]:
        """Give those of the server's own settings that a chain declares."""
        return {name: value for name, value in self._settings.items() if name in chain.declared}

    @property
    def full(self) -> bool:
        """Whether as many scans are running as may."""
        return len(self.monitor.running) >= self.options.max_scans

    def admit(self, report: ScanReport) -> bool:
        """Count a scan as running, if there is room; `monitor.scan_ended` gives the room back."""
        with self._admission:
            if self.full:
                return False
            self.monitor.scan_started(report)
            return True

    def stop(self) -> None:
        """Tell every session to finish with what has arrived."""
        with self._admission:
            self.stopping.set()
            self.monitor.set_ready(False)
