"""The row of V for a frame that no solve has seen yet."""

from collections.abc import Sequence

import numpy as np

from psstream.recon.frames import Frame, navigators_of
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.solver import Fit
from psstream.recon.subspace.system import psi_of

FRAMES_REMEMBERED = 6
# What a frame's evidence is worth one frame later.
_FADING = 0.8
_MOST_LINES_A_FRAME = 8
# The correction is damped for noise, and for what the last solution gets wrong whatever the noise.
_DAMPING_BY_NOISE, _DAMPING = 15.0, 1e-3
# The same for a step from the frame before, against the steps that the basis's own frames took.
_STEP_DAMPING = 0.7


class Model:
    """What new frames are placed in a basis by. It does not change, so threads may share it.

    Parameters
    ----------
    fit
        It holds U; without it, navigators are projected onto the basis and no more.
    frames
        Some of the basis's own.

    Attributes
    ----------
    unexplained
        The share of a navigator's norm that the basis typically leaves over in those.
    """

    def __init__(self, basis: Basis, noise: float, fit: Fit | None, frames: Sequence[Frame]) -> None:
        self.basis = basis
        values, n_frames = self.basis.values, len(self.basis.vectors)
        self.real = not np.iscomplexobj(self.basis.vectors)
        self.encoded = fit and fit.encoding.encoded(fit.coefficients, self.real)
        strength = _DAMPING_BY_NOISE * noise**2 + _DAMPING
        self.unexplained = 0.0
        if len(frames[0].navigator):
            features = self.features(navigators_of(frames))
            self.unexplained = float(np.median(self.basis.unexplained(features)))
            # Strong components are the ones that the navigator has right already.
            self.damping = np.diag(n_frames * strength * values / values[-1])
        else:
            steps = psi_of(basis.vectors) + 1e-3 * np.eye(len(values))
            self.damping = _STEP_DAMPING * n_frames * strength * np.linalg.inv(steps)

    def features(self, navigators: np.ndarray) -> np.ndarray:
        """Lay a navigator, (line, coil, column), or several, (frame, sample), out as the basis has them."""
        samples = navigators if navigators.ndim == 2 else navigators.reshape(1, -1)
        return samples.view(np.float32) if self.real else samples


class Predictor:
    """Follows one series from frame to frame, with one model.

    A navigator is projected onto the basis, and that is corrected by the imaging lines of the frames just
    before. A central navigator barely sees motion along the phase-encoding axis, such as much of breathing.
    That motion is slow, so the correction that best explains the last frames' imaging lines still holds.

    A frame without a navigator is fitted to its own readouts, starting from the frame before.
    """

    def __init__(self, model: Model, recent: Sequence[Frame] = ()) -> None:
        self.model = model
        self._last = model.basis.vectors[-1]
        self._gram = np.zeros_like(model.damping)
        self._evidence = np.zeros_like(self._last)
        for frame in list(recent)[-(FRAMES_REMEMBERED if recent and len(recent[-1].navigator) else 2) :]:
            self.observe(frame)

    def observe(self, frame: Frame) -> None:
        """Learn from a frame's imaging lines."""
        model = self.model
        if len(frame.navigator):
            self._learn(frame, model.basis.predict(model.features(frame.navigator.data))[0])
        else:
            self._follow(frame)

    def predict(self, navigator: np.ndarray) -> np.ndarray:
        """Give the row of V, (1, component), of a navigator or, if that is empty, of the last frame."""
        if not navigator.size:
            return self._last[None]
        correction = np.linalg.solve(self._gram + self.model.damping, self._evidence)
        return self.model.basis.predict(self.model.features(navigator)) + correction

    def rows(self, frames: Sequence[Frame]) -> np.ndarray:
        """Give the rows of V of whole frames, each fitted to its own imaging lines too."""
        model = self.model
        if not len(frames[0].navigator):
            return np.array([self._follow(frame) for frame in frames])
        expected = model.basis.predict(model.features(navigators_of(frames)))
        grams, evidence = zip(*map(self._learn, frames, expected), strict=True)
        return (
            expected + np.linalg.solve(np.array(grams) + model.damping, np.array(evidence)[..., None])[..., 0]
        )

    def _learn(self, frame: Frame, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.model.encoded:
            gram, projection = self.model.encoded.fit(frame.imaging[:_MOST_LINES_A_FRAME])
            self._gram = _FADING * self._gram + gram
            self._evidence = _FADING * self._evidence + projection - gram @ expected
        return self._gram, self._evidence

    def _follow(self, frame: Frame) -> np.ndarray:
        if self.model.encoded:
            gram, projection = self.model.encoded.fit(frame.imaging)
            self._last = self._last + np.linalg.solve(
                gram + self.model.damping, projection - gram @ self._last
            )
        return self._last
