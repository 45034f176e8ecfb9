"""Keeps a fault in one slice, contrast or set from costing the others."""

from collections.abc import Iterable, Iterator

from numpy.linalg import LinAlgError

from psstream.pipeline import Notice, SeriesKey

_UNSOLVABLE = (
    "the readouts do not determine an image, as when they hold no signal or keep to a few lines; "
    "check the coils, and the labels with psstream inspect"
)


class Isolation:
    """One gadget's work on each series. A series that fails gets a warning, and no further work.

    Parameters
    ----------
    loss
        What such a series goes without, such as "final images".
    """

    def __init__(self, loss: str = "further images") -> None:
        self._loss = loss
        self._causes: dict[SeriesKey, str | None] = {}

    def has_failed(self, key: SeriesKey) -> bool:
        return self._causes.get(key) is not None

    def guarded(self, key: SeriesKey, work: Iterator[object]) -> Iterator[object]:
        """Do work that has not begun yet, unless its series has failed."""
        if self._causes.setdefault(key, None) is not None:
            return
        try:
            yield from work
        except ValueError as error:
            cause = self._causes[key] = _UNSOLVABLE if isinstance(error, LinAlgError) else str(error)
            yield Notice("warning", f"{named(key, self._causes)} gives no {self._loss}: {cause}")

    def forgive(self, key: SeriesKey) -> None:
        """Let a slice that has moved start afresh."""
        self._causes.pop(key, None)

    def conclude(self) -> None:
        """Fail the scan if every series has failed."""
        if self._causes and all(self._causes.values()):
            key, cause = next(iter(self._causes.items()))
            raise ValueError(f"{named(key, self._causes)}: {cause}" if len(self._causes) > 1 else cause)


def named(key: SeriesKey, among: Iterable[SeriesKey]) -> str:
    """Name a series in a message by the counters that the scan uses, such as "slice 2, set 0"."""
    used = {"slice"} | {name for one in (key, *among) for name, value in one._asdict().items() if value}
    return ", ".join(f"{name} {value}" for name, value in key._asdict().items() if name in used)
