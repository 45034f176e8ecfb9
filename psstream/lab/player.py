"""Plays a Pulseq file on the moving subject, and sends the scan as Siemens' interpreter and converter would.

Samples are exact Fourier sums at the positions that the file's gradients give. Each readout sees the
magnetisation of its echo, so off-resonance neither shifts nor blurs anything within a readout.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from psstream.lab.cine import Cine
from psstream.lab.plan import ScanPlan, Stream
from psstream.lab.receiver import Receiver
from psstream.lab.simulator import FIRST_STAMP, TICK_MS, fitted_subject
from psstream.lab.spins import Field, balanced_signal, eddy_phases, follow
from psstream.lab.subject import Subject
from psstream.mrd import (
    Acquisition,
    AcquisitionHeader,
    Counters,
    Encoding,
    Flag,
    Limit,
    ScanHeader,
    Space,
    header_xml,
)
from psstream.recon.fourier import resize
from psstream.recon.threads import limit_blas
from psstream.sequence.read.lookup import HASH_PARAMETER, SequenceFile, open_sequence

_SET_BY_THE_FILE = {
    *("rows", "columns", "pixel_mm", "nkspc", "seconds", "frames", "repetition_time_ms", "sampling"),
    *("navigator_lines", "noise_readouts", "calibration_lines", "calibration", "steady_state_seconds"),
    *("trajectory", "angle", "turns", "readout_oversampling"),
    *(
        "trajectory",
        "angle",
        "turns",
        "readout_oversampling",
        "delay_x",
        "delay_y",
        "delay_xy",
        "bright_arms",
    ),
}
"""The options of a `ScanPlan` that a sequence leaves no room for."""
_CONSOLE = Encoding(
    Space((128, 64, 2), (500.0, 250.0, 10.0)),
    Space((64, 64, 2), (250.0, 250.0, 10.0)),
    {"kspace_encoding_step_1": Limit(0, 63, 32), "kspace_encoding_step_2": Limit(0, 0, 0)},
)
_CONSOLE_TR_MS = 100.0
_LABEL_FLAGS = {
    "NOISE": Flag.NOISE,
    "NAV": Flag.PHASE_CORRECTION,
    "REF": Flag.CALIBRATION,
    "IMA": Flag.CALIBRATION_AND_IMAGING,
}
_LABEL_COUNTERS = {
    "LIN": "kspace_encode_step_1",
    "REP": "repetition",
    "PHS": "phase",
    "SET": "set",
    "ECO": "contrast",
    "AVG": "average",
}
_CINE_FLIP, _CINE_TR = np.radians(45), 3.4e-3
"""A cine is taken to show this bSSFP on resonance, which fixes each tissue's density."""
_N_OFF_RESONANCES = 129
_UNMARKED_FRAME_MS, _LONGEST_FRAME_MS, _MOST_COMPARED = 40.0, 300.0, 512


def play(
    path: Path | str,
    cine: Cine | np.ndarray | None = None,
    field: Field | None = None,
    *,
    realistic: bool = False,
    **options: Any,
) -> "Playing":
    """Set up a scan by a Pulseq file. `options` are those of a `ScanPlan` that the file leaves open.

    `lines_per_frame` cuts the truth's frames where the file marks none.
    """
    # Products this small are far slower on several threads.
    limit_blas()
    file = open_sequence(Path(path))
    timeline, layout = file.timeline, file.layout
    if fixed := sorted(options.keys() & _SET_BY_THE_FILE):
        raise ValueError(f"{fixed[0]} is set by the sequence, and cannot be given with it")
    if lacking := sorted(options.keys() & {"delay_x", "delay_y", "delay_xy", "bright_arms"}):
        raise ValueError(f"{lacking[0]} cannot be given with a sequence: the player does not model it")
    if layout.slices.any():
        raise ValueError(f"{file.name} excites several slices, and the player has one")
    length = options.pop("lines_per_frame", None)
    if length is not None and (layout.frames is not None or length < 1):
        raise ValueError(
            "lines_per_frame must be at least 1, and is only for a sequence that marks no frames"
        )
    frames = layout.frames
    if frames is None:
        length = length or _unmarked_frame_length(file)
        frames = np.maximum(np.cumsum(layout.has_signal) - 1, 0) // length
    columns, rows, _ = layout.encoding.recon.matrix
    plan = (ScanPlan.realistic if realistic else ScanPlan)(
        rows=rows,
        columns=columns,
        seconds=float(np.ptp(timeline.seconds[layout.has_signal])) + layout.repetition_ms / 1000,
        steady_state_seconds=0.0,
        # All that the plan's trajectory decides here is that the truth lacks the corners of k-space.
        trajectory="cartesian" if layout.encoding.trajectory == "cartesian" else "radial",
        **options,
    )
    cine = cine if cine is None or isinstance(cine, Cine) else Cine(np.asarray(cine))
    return Playing(file, frames, plan, fitted_subject(plan, cine), field or Field())


def _unmarked_frame_length(file: SequenceFile) -> int:
    """The readouts after which all paths recur, if that is soon; else a usual frame's worth."""
    paths, spacing = file.timeline.landmarks[file.layout.has_signal][:_MOST_COMPARED], file.layout.spacing_ms
    lags = range(1, min(len(paths) // 2, int(_LONGEST_FRAME_MS / spacing)) + 1)
    recurring = (lag for lag in lags if np.allclose(paths[lag:], paths[:-lag], atol=0.05))
    return next(recurring, max(1, round(_UNMARKED_FRAME_MS / spacing)))


class Playing:
    """A scan by a sequence, and its truth. `messages` and `truth_frames` compute as they go.

    The truth has the contrast and bands that the sequence gives, without eddy currents or noise.
    """

    def __init__(
        self, file: SequenceFile, frames: np.ndarray, plan: ScanPlan, cine: Cine, field: Field
    ) -> None:
        self.file, self._field = file, field
        self.plan = plan if cine.maps is None else replace(plan, coils=len(cine.maps))
        self._subject, self._receiver = Subject(self.plan, cine.phases), Receiver(self.plan, cine.maps)
        timeline, layout = file.timeline, file.layout
        self.space = layout.encoding.recon
        self._voxel_m = np.array(self.space.field_of_view_mm) / self.space.matrix / 1000
        self._voxel_m[2] = self._voxel_m[2] or 0.008
        own = np.flatnonzero(layout.has_signal)
        self._frames = np.split(own, np.flatnonzero(np.diff(frames[own])) + 1)
        self.n_readouts, self.n_frames = len(timeline), len(self._frames)
        turned = np.where(
            layout.flags & Flag.REVERSE, timeline.n_samples - 1 - layout.centres, layout.centres
        )
        self._echoes = timeline.seconds + turned * timeline.dwell
        self._times = self._echoes - self._echoes[own[0]]
        self.frame_starts = np.array([self._times[frame[0]] for frame in self._frames])
        """Seconds since the first frame's start."""
        self.frame_seconds = (
            float(np.median(np.diff(self.frame_starts))) if self.n_frames > 1 else plan.duration
        )
        self._hertz = 2 * field.off_resonance * np.linspace(-1, 1, _N_OFF_RESONANCES)
        self._off_resonance = _field_map(cine.phases.shape[1:])
        self._by_column = np.ascontiguousarray(self._receiver.maps.T)
        self._densities = lru_cache(maxsize=4)(self._make_densities)
        self._along_x = lru_cache(maxsize=4)(self._make_along_x)
        step = np.linalg.norm(np.diff(timeline.positions(own[0])[:, :2], axis=0), axis=1).max()
        # An oversampled readout has as much more noise in each sample as it has more samples.
        self._gain = (
            np.float32(min(1.0, step * self._voxel_m[0] * plan.columns) / (plan.rows * plan.columns)) ** 0.5
        )

    @cached_property
    def header(self) -> ScanHeader:
        """The console's protocol, which has nothing to do with the file but for its hash."""
        header = ScanHeader(
            encodings=(_CONSOLE,),
            coil_labels=tuple(f"coil{index}" for index in range(self.plan.coils)),
            receiver_channels=self.plan.coils,
            relative_noise_bandwidth=1.0,
            repetition_time_ms=_CONSOLE_TR_MS,
            user_parameters={HASH_PARAMETER: self.file.hash},
            system_vendor="SIEMENS",
        )
        return replace(header, xml=header_xml(header))

    def messages(self) -> Iterator[Acquisition]:
        """A readout for each of the file's ADC events, with no trajectory."""
        timeline, random = self.file.timeline, self.plan.random(Stream.NOISE)
        poses = np.maximum(self._times, 0)
        for frame in self._frames:
            for part in np.array_split(frame, min(self.plan.poses_per_frame, len(frame))):
                poses[part] = self._times[part].mean()
        for number, signal in enumerate(self._signals(self._field)):
            samples = self._receiver.noise(random, 1, timeline.n_samples[number])[0]
            if timeline.pulse[number] >= 0:
                samples += self._sample(self._image(poses[number], signal), timeline.positions(number))
            yield Acquisition(self.readout_header(number), samples)

    def readout_header(self, number: int) -> AcquisitionHeader:
        """What the scanner says of a readout: the file's labels, and the console's centre line."""
        timeline = self.file.timeline
        labels = {name: int(values[number]) for name, values in timeline.labels.items()}
        counters: dict[str, Any] = {
            counter: labels[name] % (1 << 16) for name, counter in _LABEL_COUNTERS.items()
        }
        return AcquisitionHeader(
            flags=sum(flag for name, flag in _LABEL_FLAGS.items() if labels[name]),
            measurement_uid=1,
            scan_counter=number + 1,
            acquisition_time_stamp=FIRST_STAMP + int(1000 * timeline.seconds[number] / TICK_MS),
            center_sample=int(timeline.n_samples[number]) // 2,
            sample_time_us=1e6 * float(timeline.dwell[number]),
            read_dir=(1.0, 0.0, 0.0),
            phase_dir=(0.0, 1.0, 0.0),
            slice_dir=(0.0, 0.0, 1.0),
            idx=Counters(**counters, user=(0, 0, 0, 0, 0, _CONSOLE.encoded.matrix[1] // 2, 0, 0)),
        )

    def frame_header(self, frame: int) -> AcquisitionHeader:
        """The header of a frame's first readout."""
        return self.readout_header(int(self._frames[frame][0]))

    def truth_frames(self) -> Iterator[np.ndarray]:
        """Each frame's true magnitudes (row, column), in the middle of its time and at its first echo."""
        layout = self.file.layout
        encoded_mm, wanted_mm = (space.field_of_view_mm[1] for space in (layout.encoding.encoded, self.space))
        times = {}
        for frame in self._frames:
            first = frame[layout.contrasts[frame] == layout.contrasts[frame[0]]]
            times[int(first[len(first) // 2])] = self._times[frame].mean()
        for number, signal in enumerate(self._signals(replace(self._field, eddy=0.0))):
            if number in times:
                image = self._image(times[number], signal)
                if encoded_mm == wanted_mm:
                    yield self._receiver.magnitudes(image)
                else:
                    # Phase oversampling keeps the rest of the subject from folding in.
                    yield np.abs(resize(image, self.plan.rows, 0)) * self._receiver.shading

    @cached_property
    def truth(self) -> np.ndarray:
        """True magnitudes, float32 (frame, row, column)."""
        return np.stack(list(self.truth_frames()))

    def _signals(self, field: Field) -> Iterator[np.ndarray]:
        timeline = self.file.timeline
        return follow(timeline, self._echoes, self._hertz, self._voxel_m, eddy_phases(timeline, field))

    def _make_densities(self, seconds: float) -> np.ndarray:
        tissues = self._subject.tissues(seconds / self.plan.frame_seconds)
        return tissues / balanced_signal(_CINE_FLIP, _CINE_TR).astype(np.float32)[:, None, None]

    def _image(self, seconds: float, signal: np.ndarray) -> np.ndarray:
        """The transverse magnetisation (subject row, column)."""
        return (self._densities(seconds) * signal.take(self._off_resonance, axis=1)).sum(axis=0)

    def _sample(self, image: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Sum an image through each coil at positions (sample, 3) in 1/m, and give (coil, sample)."""
        kx, ky = (positions[:, :2] * self._voxel_m[:2]).T.astype(np.float32)
        maps, along_x = self._receiver.maps, self._along_x(kx.round(7).tobytes())
        if np.ptp(ky) < 1e-6:
            weighted = np.ascontiguousarray((image * _waves(ky[:1], len(image))).T)[:, None]
            return self._gain * (weighted @ self._by_column)[:, 0].T @ along_x
        by_row = ((maps * image).reshape(-1, image.shape[1]) @ along_x).reshape(len(maps), len(image), -1)
        return self._gain * np.einsum("cys,ys->cs", by_row, _waves(ky, len(image)))

    def _make_along_x(self, kx: bytes) -> np.ndarray:
        return _waves(np.frombuffer(kx, np.float32), self.plan.columns)


def _waves(cycles: np.ndarray, length: int) -> np.ndarray:
    """The Fourier kernel (pixel, sample), with Siemens' sign: its k-space runs backwards along both axes."""
    angles = np.outer(np.arange(length, dtype=np.float32) - length // 2, np.float32(2 * np.pi) * cycles)
    return np.cos(angles) + 1j * np.sin(angles)


def _field_map(shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's index among the off-resonances: a slope and a saddle, as a cardiac shim leaves."""
    y, x = np.linspace(-1, 1, shape[0])[:, None], np.linspace(-1, 1, shape[1])
    share = np.tanh(0.6 * x - 0.5 * y + 0.4 * (x**2 - y**2))
    return np.round((share + 1) / 2 * (_N_OFF_RESONANCES - 1)).astype(np.intp)
