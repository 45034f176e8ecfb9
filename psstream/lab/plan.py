"""What a simulated scan is to be: protocol, receiver and subject. The defaults are the paper's case."""

import math
from dataclasses import dataclass, field, fields
from enum import IntEnum
from typing import Any

import numpy as np


class Stream(IntEnum):
    """Independent random streams, so that changing one option leaves the other draws as they were."""

    ORDER = 0
    NOISE = 1
    NOISE_SCAN = 2
    RHYTHM = 3
    BREATH = 4
    COILS = 5
    FORM = 6


def _option(default: Any, help: str, minimum: float = 0, maximum: float = math.inf) -> Any:
    return field(default=default, metadata={"help": help, "range": (minimum, maximum)})


@dataclass(frozen=True, kw_only=True)
class ScanPlan:
    """The options of `simulate`; `psstream simulate --help` lists the same ones."""

    rows: int = _option(150, "phase-encoding lines", 8, 1024)
    columns: int = _option(150, "samples in a readout", 8, 1024)
    coils: int = _option(16, "receiver channels", 1, 128)
    nkspc: float = _option(6.0, "length, in full k-spaces of imaging readouts", 0.01, 1e6)
    seconds: float | None = _option(None, "length in seconds, in place of nkspc", 0.001, 86_400)
    frames: int | None = _option(None, "length in frames, in place of nkspc", 1, 10**7)
    lines_per_frame: int = _option(3, "imaging readouts in a frame", 1, 1024)
    navigator_lines: int = _option(1, "central lines in a navigator", 1, 64)
    repetition_time_ms: float = _option(3.4, "time from one readout to the next", 0.1, 1000)
    pixel_mm: float = _option(2.0, "pixel size", 0.01, 100)
    crop: int | None = _option(
        None, "keep only this many central pixels of a given cine, on the longer side", 4
    )
    noise: float = _option(0.01, "standard deviation of a complex sample's noise, over the image peak", 0, 10)
    noise_correlation: float = _option(0.0, "correlation of the noise in neighbouring coils", 0, 0.99)
    noise_readouts: int = _option(32, "noise readouts ahead of the scan", 0, 4096)
    phase: float = _option(1.0, "size of the smooth image phase, in radians", 0, 100)
    heartbeat_seconds: float = _option(0.9, "mean RR interval", 0.05, 10)
    heartbeat_variation: float = _option(0.08, "standard deviation of the RR interval, over its mean", 0, 0.3)
    breathing: float = _option(
        0.0, "travel of the heart in a breath, in pixels; 3 is quiet breathing", 0, 100
    )
    breath_seconds: float = _option(4.0, "mean length of a breath", 0.2, 60)
    premature_beat: float | None = _option(None, "one premature beat starts near this time, in seconds")
    feature: float = _option(
        0.0, "contrast of a moving 3-pixel feature, over the image peak; 0.1 is faint", 0, 1
    )
    shift_at: float | None = _option(None, "the patient suddenly moves at this time, in seconds")
    shift: float = _option(5.0, "how far the patient moves, in pixels", 0, 100)
    seed: int = _option(0, "seed of everything random")

    def __post_init__(self) -> None:
        for option in fields(self):
            value, (minimum, maximum) = getattr(self, option.name), option.metadata["range"]
            if value is None and option.default is None:
                continue
            if option.type in (int, int | None) and not isinstance(value, int | np.integer):
                raise ValueError(f"{option.name} must be a whole number, not {value!r}")
            if not (math.isfinite(value) and minimum <= value <= maximum):
                allowed = (
                    f"from {minimum:g} to {maximum:g}" if maximum < math.inf else f"at least {minimum:g}"
                )
                raise ValueError(f"{option.name} must be {allowed}, not {value}")
        if self.seconds is not None and self.frames is not None:
            raise ValueError("give the scan's length in seconds or in frames, not both")
        if self.navigator_lines > self.rows:
            raise ValueError(f"{self.navigator_lines} navigator lines do not fit in {self.rows} rows")
        for name in ("premature_beat", "shift_at"):
            if (getattr(self, name) or 0) >= self.duration:
                raise ValueError(
                    f"{name} is at {getattr(self, name)} s, but the scan lasts {self.duration:.2f} s"
                )

    @property
    def readouts_per_frame(self) -> int:
        return self.navigator_lines + self.lines_per_frame

    @property
    def frame_seconds(self) -> float:
        return self.readouts_per_frame * self.repetition_time_ms / 1000

    @property
    def n_frames(self) -> int:
        if self.frames is not None:
            return self.frames
        if self.seconds is not None:
            return max(1, round(self.seconds / self.frame_seconds))
        return max(1, round(self.nkspc * self.rows / self.lines_per_frame))

    @property
    def duration(self) -> float:
        """The scan's length in seconds."""
        return self.n_frames * self.frame_seconds

    def random(self, stream: Stream, index: int = 0) -> np.random.Generator:
        """The generator for one part of one stream, whatever was drawn before it."""
        return np.random.default_rng([self.seed, stream, index])
