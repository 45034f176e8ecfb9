"""What can go wrong in setting up or running a chain."""


class ConfigError(ValueError):
    """A chain file, config name or setting that cannot be used."""


class GadgetError(RuntimeError):
    """A gadget raised while a scan ran; the original exception is the cause."""

    def __init__(self, gadget: str, reason: str) -> None:
        super().__init__(gadget, reason)
        self.gadget = gadget
        self.reason = reason

    def __str__(self) -> str:
        return f"gadget '{self.gadget}': {self.reason}"


class ScanAbortedError(RuntimeError):
    """The scan was abandoned, so the work in hand is of no use."""
