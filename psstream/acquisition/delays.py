"""Corrects the spokes of one series for gradient delays, which depend on how the slice lies."""

from collections.abc import Iterable, Iterator

import numpy as np

from psstream.acquisition.facts import Fact, Remark
from psstream.acquisition.plane import Move, Stray
from psstream.acquisition.readouts import Placed, is_flagged
from psstream.noncartesian.gradient_delays import Delays, go_round, measure_delays

# The delays are measured on the first figure's spokes, and again on as many after each of the second.
_SPOKES, _EVERY = 64, 2048
_MOST_HELD = 1024
# In samples: a delay must be this large, and so many standard errors, to be corrected; a change likewise.
_LEAST, _LEAST_CHANGE, _STANDARD_ERRORS = 0.03, 0.05, 4
# The stated trajectory stands unless delays leave under this share of the spokes' disagreement.
_EXPLAINED = 1 / 3

Item = Placed | Move | Stray


class DelayCorrector:
    """Holds the first spokes, measures on them, and from then on moves each spoke's trajectory in place."""

    _held: list[Placed] | None

    def __init__(self) -> None:
        self._start()

    def through(self, items: Iterable[Item]) -> Iterator[Item | Fact]:
        """Take what comes next, and yield what can go on."""
        for item in items:
            if isinstance(item, Stray):
                yield item
            elif isinstance(item, Move):
                yield from self.release()
                self._start()
                yield item
            else:
                yield from self._add(item)

    def release(self) -> Iterator[Item | Fact]:
        """Measure on what is held, however little, and let it go."""
        if held := self._held:
            self._held = None
            yield from self._measure(is_first=True)
            yield from map(self._corrected, held)

    def _start(self) -> None:
        self._held = []
        self._matrix: np.ndarray | None = None
        self._spokes: list[tuple[np.ndarray, np.ndarray]] = []
        self._n_to_pass = 0

    def _add(self, readout: Placed) -> Iterator[Item | Fact]:
        if readout.usable and readout.trajectory is not None and not is_flagged(readout):
            self._n_to_pass -= 1
            if self._n_to_pass < 0:
                self._spokes.append((readout.data, readout.trajectory))
        # Spokes from a few directions fit a matrix that is wrong for the others.
        n_spokes = len(self._spokes)
        is_due = n_spokes >= _MOST_HELD or (
            n_spokes >= _SPOKES
            and n_spokes % 16 == 0
            and go_round(np.array([one[1] for one in self._spokes]))
        )
        if self._held is None:
            if is_due:
                yield from self._measure(is_first=False)
            yield self._corrected(readout)
            return
        self._held.append(readout)
        if is_due or len(self._held) >= _MOST_HELD:
            yield from self.release()

    def _measure(self, is_first: bool) -> Iterator[Fact]:
        spokes, self._spokes, self._n_to_pass = self._spokes, [], _EVERY
        spokes = spokes[:: 1 + (len(spokes) - 1) // (2 * _SPOKES) or 1]
        data, positions = (np.array([spoke[part] for spoke in spokes]) for part in (0, 1))
        delays = measure_delays(data, positions, self._matrix) if spokes else None
        if delays is None:
            if is_first:
                why = "the spokes are too few, begin at k = 0, or do not agree where they cross"
                yield Fact("gradient delays", "not measured", "assumed", (why,))
            return
        change = np.abs(delays.matrix - (0 if self._matrix is None else self._matrix)).max()
        least = max(_LEAST if is_first else _LEAST_CHANGE, _STANDARD_ERRORS * delays.error)
        if change > least and delays.after < _EXPLAINED * delays.before:
            self._matrix = delays.matrix.astype(np.float32)
            value = f"{_entries(delays)} samples"
            remark = Remark("info", f"gradient delays of {value} are corrected; set delays=none to keep them")
            yield Fact("gradient delays", value, "data", _evidence(delays, len(spokes)), remark)
        elif is_first:
            yield Fact("gradient delays", "none", "header", _evidence(delays, len(spokes)))

    def _corrected(self, readout: Placed) -> Placed:
        positions = readout.trajectory
        if self._matrix is not None and positions is not None and readout.row >= 0:
            # The middle of a spoke is on the gradient's flat top, even where its ends are on the ramps.
            middle = len(positions) // 2
            readout.trajectory = (
                positions + self._matrix @ (positions[middle + 1] - positions[middle - 1]) / 2
            )
        return readout


def _entries(delays: Delays) -> str:
    (xx, xy), (_, yy) = (np.round(delays.matrix, 2) + 0.0).tolist()
    return f"x {xx:.2f}, y {yy:.2f}, xy {xy:.2f}"


def _evidence(delays: Delays, n_spokes: int) -> tuple[str, ...]:
    return (
        f"{n_spokes} crossing spokes give {_entries(delays)} samples, ± {max(delays.error, 0.001):.3f}",
        f"they differ there by {delays.after:.2%} of their energy, and by {delays.before:.2%} uncorrected",
    )
