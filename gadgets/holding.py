"""A bound on what a gadget holds back while it waits for more."""

from psstream.recon.machine import require_memory

_MOST_BYTES = 4 << 30
_STEP_BYTES = 128 << 20
_OVERHEAD_BYTES = 2048


class Holding:
    """Counts bytes held, and raises before they outgrow the bound or the machine."""

    def __init__(self, purpose: str, remedy: str) -> None:
        self._purpose, self._remedy = purpose, remedy
        self._bytes = 0

    def add(self, n_bytes: int) -> None:
        """Count one more item."""
        before, self._bytes = self._bytes, self._bytes + n_bytes + _OVERHEAD_BYTES
        if self._bytes > _MOST_BYTES:
            raise ValueError(f"{self._purpose} takes more than {_MOST_BYTES >> 30} GiB; {self._remedy}")
        if self._bytes // _STEP_BYTES > before // _STEP_BYTES:
            require_memory(2 * _STEP_BYTES, f"going on with {self._purpose}", self._remedy)

    def release(self, n_bytes: int) -> None:
        """Count one item out."""
        self._bytes -= n_bytes + _OVERHEAD_BYTES
