"""Noise measurements, kept on disk for the scans that depend on them."""

import hashlib
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from psstream.mrd import atomic_output

_FORMAT_VERSION = 1
_MOST_FILES = 4096


@dataclass(frozen=True)
class Noise:
    """A noise measurement.

    Attributes
    ----------
    covariance
        complex128 (coil, coil), the mean of n·nᴴ.
    n_samples
        The samples of each channel that it was estimated from.
    dwell_us
        The dwell time at which it was measured; 0 if unknown.
    coil_labels
        In channel order; empty if the header had none.
    """

    covariance: np.ndarray
    n_samples: int
    dwell_us: float
    coil_labels: tuple[str, ...] = ()


class NoiseStore:
    """A folder of noise measurements by measurement id. Several servers may share one."""

    def __init__(self, directory: str | os.PathLike[str] | None = None) -> None:
        if directory is None:
            state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
            directory = Path(state, "psstream", "noise")
        self.directory = Path(directory)

    def save(self, measurement_id: str, noise: Noise) -> None:
        """Keep a measurement, and forget the oldest ones past the bound."""
        self.directory.mkdir(parents=True, exist_ok=True)
        with atomic_output(self._path(measurement_id), overwrite=True) as path, open(path, "wb") as file:
            np.savez(
                file,
                version=_FORMAT_VERSION,
                covariance=noise.covariance,
                n_samples=noise.n_samples,
                dwell_us=noise.dwell_us,
                coil_labels=np.array(noise.coil_labels, dtype=str),
            )
        files = list(self.directory.glob("noise-*.npz"))
        if len(files) > _MOST_FILES:
            for old in sorted(files, key=os.path.getmtime)[:-_MOST_FILES]:
                old.unlink(missing_ok=True)

    def load(self, measurement_id: str) -> Noise | None:
        """Find a measurement; None if there is none, `ValueError` if its file is damaged."""
        path = self._path(measurement_id)
        try:
            with open(path, "rb") as file, np.load(file) as stored:
                if stored["version"] != _FORMAT_VERSION:
                    raise ValueError(f"its format version is {stored['version']}")
                labels = tuple(map(str, stored["coil_labels"]))
                return Noise(
                    stored["covariance"], int(stored["n_samples"]), float(stored["dwell_us"]), labels
                )
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"the stored noise file {path.name} cannot be read: {error}") from error

    def _path(self, measurement_id: str) -> Path:
        # The id comes from the wire and holds the patient's id, so only its hash reaches the disk.
        digest = hashlib.sha256(measurement_id.encode(errors="replace")).hexdigest()
        return self.directory / f"noise-{digest[:32]}.npz"
