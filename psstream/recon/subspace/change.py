"""Telling a lasting change, as when the patient has moved or contrast has come, from a passing one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psstream.recon.frames import Frame
from psstream.recon.subspace.misfit import DISTRUSTED, Misfit
from psstream.recon.subspace.model import Model


@dataclass(frozen=True)
class Change:
    """The first frame that did not fit, and the model from before it."""

    frame: int
    before: Model

    def lasts(self, frames: Sequence[Frame], misfit: Misfit) -> bool:
        """Say whether the old model fails these later frames too. After a cough, it fits them again."""
        model, readouts = self.before, [frame.imaging for frame in frames]
        residuals = model.residuals(model.rows.after([]).rows(frames)[0], readouts)
        return bool(np.median(misfit.of(readouts, residuals)) >= DISTRUSTED)
