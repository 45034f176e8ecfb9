"""Makes the channels' noise independent and of variance 1, from this scan's noise or a stored one."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from psstream.gadgets.items import Whitened
from psstream.pipeline import Gadget, Noise, NoiseReadout, Notice, Readout, Scan
from psstream.recon.preparation.coils import dead_channels, noise_covariance, whitener

# With fewer samples a channel, the inverse of the covariance is mostly estimation error.
_FEWEST_SAMPLES_PER_CHANNEL = 4
_MOST_SUMS = 8


@dataclass
class _Sum:
    """The sum of n·nᴴ over noise samples, at one dwell time."""

    products: np.ndarray
    dwell_us: float
    n_samples: int = 0
    n_readouts: int = 0


class Whiten(Gadget):
    """Gathers noise until the first readout, and from then on applies one fixed matrix."""

    accepts = (NoiseReadout, Readout)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        # Strays with other channels may come first, so each number of channels has its own sum.
        self._sums: dict[int, _Sum] = {}
        self._imaging = False
        self._matrix: np.ndarray | None = None

    def process(self, item: NoiseReadout | Readout) -> Iterator[object]:
        return self.process_batch([item])

    def process_batch(self, items: list[Any]) -> Iterator[object]:
        if isinstance(items[0], NoiseReadout):
            for item in items:
                self._add(item)
            return
        if not self._imaging:
            self._imaging = True
            yield from self._begin(items[0])
        if self._matrix is not None:
            for _, run in groupby(items, lambda one: one.data.shape):
                alike = list(run)
                for item, data in zip(
                    alike, self._matrix @ np.array([one.data for one in alike]), strict=True
                ):
                    item.data = data
        yield from items

    def finish(self) -> Iterator[Notice]:
        if self._imaging or not self._sums:
            return
        noise = yield from self._own_noise()
        if noise is None:
            raise ValueError("the measurement holds only noise readouts, and they cannot be used")
        if self._keep(noise):
            self.scan.report.update(noise="noise only: kept for later scans")
            yield Notice("info", f"the noise of {len(noise.covariance)} channels was kept for later scans")
        elif self.scan.report.snapshot().readouts <= sum(one.n_readouts for one in self._sums.values()):
            # With other readouts, it was not meant for keeping; the error says why they gave no image.
            self.scan.report.update(noise="noise only: not kept")
            yield Notice(
                "warning",
                "the noise was not kept, for lack of a measurementID or a noise folder; "
                "put one in the header, or give --noise-dir",
            )

    def _add(self, noise: NoiseReadout) -> None:
        n_channels, n_samples = noise.data.shape
        if self._imaging or (n_channels not in self._sums and len(self._sums) >= _MOST_SUMS):
            self.scan.report.tally("skipped", "late noise" if self._imaging else "noise of other channels")
            return
        total = self._sums.setdefault(
            n_channels, _Sum(np.zeros((n_channels, n_channels), complex), noise.dwell_us)
        )
        total.products += noise_covariance(noise.data) * n_samples * _ratio(noise.dwell_us, total.dwell_us)
        total.n_samples += n_samples
        total.n_readouts += 1

    def _begin(self, first: Readout) -> Iterator[object]:
        n_channels, source = len(first.data), "in the scan"
        noise = yield from self._own_noise(n_channels)
        if noise:
            try:
                self._keep(noise)
            except ValueError as error:
                yield Notice("warning", str(error))
        else:
            noise, source = (yield from self._stored_noise()), "stored from an earlier measurement"
        if noise and len(noise.covariance) != n_channels:
            text = (
                f"the noise has {len(noise.covariance)} channels and the scan {n_channels}, "
                "so it is not used; measure it again with this scan's coils"
            )
            yield Notice("warning", text)
            noise = None
        self.scan.report.update(noise=source if noise else "none: the level is estimated from the data")
        if noise is None:
            return
        if dead := np.flatnonzero(dead_channels(noise.covariance)).tolist():
            yield Notice(
                "warning",
                f"dead channels are left out, counted from 0: {', '.join(map(str, dead))}; "
                "check the coil's plugs",
            )
        # Noise power goes with bandwidth, and the receiver's filter takes some off a noise readout's edges.
        gain = _ratio(first.header.sample_time_us, noise.dwell_us) * (
            self.scan.header.relative_noise_bandwidth or 1
        )
        self._matrix = (whitener(noise.covariance, noise.n_samples) * gain**0.5).astype(np.complex64)
        yield Whitened(self._matrix)

    def _own_noise(self, n_channels: int = 0) -> Generator[Notice, None, Noise | None]:
        """Give the noise with the scan's number of channels, or else with the commonest."""
        if not self._sums:
            return None
        total = self._sums.get(n_channels) or max(self._sums.values(), key=lambda one: one.n_readouts)
        for other in self._sums.values():
            for _ in range(0 if other is total else other.n_readouts):
                self.scan.report.tally("skipped", "noise of other channels")
        if total.n_samples < _FEWEST_SAMPLES_PER_CHANNEL * len(total.products) or not total.products.any():
            yield Notice(
                "warning",
                f"the {total.n_samples} noise samples are too few or all zero, and are not used; "
                "acquire more noise readouts",
            )
            return None
        covariance = total.products / total.n_samples
        return Noise(covariance, total.n_samples, total.dwell_us, self.scan.header.coil_labels)

    def _keep(self, noise: Noise) -> bool:
        store, measurement_id = self.scan.noise_store, self.scan.header.measurement_id
        if store is None or measurement_id is None:
            return False
        try:
            store.save(measurement_id, noise)
        except OSError as error:
            raise ValueError(f"the noise cannot be stored: {error.strerror}; check --noise-dir") from error
        return True

    def _stored_noise(self) -> Generator[Notice, None, Noise | None]:
        header, store = self.scan.header, self.scan.noise_store
        if header.noise_dependency is None:
            return None
        try:
            noise = store.load(header.noise_dependency) if store else None
            if noise is None:
                raise ValueError("the noise measurement that the header names is not in the store")
            return _in_order(noise, header.coil_labels)
        except ValueError as error:
            yield Notice(
                "warning",
                f"{error}; the scan is reconstructed without whitening, so send its noise scan first, "
                "and keep that with --noise-dir",
            )
            return None


def _ratio(dwell_us: float, other_us: float) -> float:
    """Divide dwell times; 1 if either is unknown."""
    return dwell_us / other_us if 0 < dwell_us < np.inf and 0 < other_us < np.inf else 1.0


def _in_order(noise: Noise, labels: tuple[str, ...]) -> Noise:
    """Put a measurement's channels in the order of a scan's, where the labels tell them apart."""
    stored = noise.coil_labels
    if not labels or not len(set(stored)) == len(stored) == len(noise.covariance):
        return noise
    if not set(labels) <= set(stored):
        raise ValueError("the stored noise was measured with other coils")
    order = [stored.index(label) for label in labels]
    return Noise(noise.covariance[np.ix_(order, order)], noise.n_samples, noise.dwell_us, labels)
