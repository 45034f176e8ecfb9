"""Plays a Pulseq file on the moving subject, and sends the scan as an interpreter and converter would.

Samples are exact Fourier sums at the positions that the file's gradients give. Each readout sees the
magnetisation of its echo, so off-resonance neither shifts nor blurs anything within a readout.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from psstream.lab.cine import Cine
from psstream.lab.interpreter import Interpreter, Reading
from psstream.lab.plan import ScanPlan, Stream
from psstream.lab.played_image import PlayedImage, frames_of, survey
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
from psstream.sequence.interpreters import GE_GAIN_DEFINITION, GE_GAP_SECONDS, HASH_PARAMETER
from psstream.sequence.read.parsing import Tables, file_hashes, parse

_SET_BY_THE_FILE = {
    *("rows", "columns", "pixel_mm", "nkspc", "seconds", "frames", "repetition_time_ms", "sampling"),
    *("navigator_lines", "noise_readouts", "calibration_lines", "calibration", "steady_state_seconds"),
    *("trajectory", "angle", "turns", "readout_oversampling"),
}
"""The options of a `ScanPlan` that a sequence leaves no room for."""
_CONSOLE = Encoding(
    Space((128, 64, 2), (500.0, 250.0, 10.0)),
    Space((64, 64, 2), (250.0, 250.0, 10.0)),
    {"kspace_encoding_step_1": Limit(0, 63, 32), "kspace_encoding_step_2": Limit(0, 0, 0)},
)
_CONSOLE_TR_MS = 50.0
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
# siemens_to_ismrmrd writes these, whatever the file's.
_CONSOLE_DWELL_US, _NOISE_DWELL_US = 10.0, 5.0
_LONGEST_READOUT = 8192


def play(
    path: Path | str,
    cine: Cine | np.ndarray | None = None,
    field: Field | None = None,
    *,
    realistic: bool = False,
    runs: int = 1,
    **options: Any,
) -> "Playing":
    """Set up a scan by a Pulseq file. `options` are those of a `ScanPlan` that the file leaves open.

    `lines_per_frame` cuts the truth's frames where the file marks none.
    The console plays the file `runs` times.
    """
    # Products this small are far slower on several threads.
    limit_blas()
    if fixed := sorted(options.keys() & _SET_BY_THE_FILE):
        raise ValueError(f"{fixed[0]} is set by the sequence, and cannot be given with it")
    if lacking := sorted(options.keys() & {"delay_x", "delay_y", "delay_xy", "bright_arms"}):
        raise ValueError(f"{lacking[0]} cannot be given with a sequence: the player does not model it")
    path, length = Path(path), options.pop("lines_per_frame", None)
    try:
        tables = parse(path)
        played = Interpreter(tables, runs, GE_GAP_SECONDS * (GE_GAIN_DEFINITION in tables.definitions))
        image = survey(played, tables.definitions)
    except ValueError as error:
        raise ValueError(f"the sequence {path.name} cannot be played: {error}") from None
    first, last = (played.readings[number] for number in image.own[[0, -1]])
    plan = (ScanPlan.realistic if realistic else ScanPlan)(
        rows=image.matrix[1],
        columns=image.matrix[0],
        seconds=(last.seconds - first.seconds) * (1 + 1 / len(image.own)) + last.n_samples * last.dwell,
        steady_state_seconds=0.0,
        # All that the plan's trajectory decides here is that the truth lacks the corners of k-space.
        trajectory="cartesian" if image.is_cartesian else "radial",
        **options,
    )
    cine = cine if cine is None or isinstance(cine, Cine) else Cine(np.asarray(cine))
    frames, subject = frames_of(played, image, length), fitted_subject(plan, cine)
    return Playing(file_hashes(path)[0], tables, played, image, frames, plan, subject, field or Field())


class Playing:
    """A scan by a sequence, and its truth. `messages` and `truth_frames` compute as they go.

    The truth has the contrast and bands that the sequence gives, without eddy currents or noise.
    """

    def __init__(
        self,
        signature: str,
        tables: Tables,
        played: Interpreter,
        image: PlayedImage,
        frames: list[np.ndarray],
        plan: ScanPlan,
        cine: Cine,
        field: Field,
    ) -> None:
        self.hash, self._played, self._encoded, self._field = signature, played, image, field
        self._is_ge = GE_GAIN_DEFINITION in tables.definitions
        stated = "".join(tables.definitions.get("MaxAdcSegmentLength", ()))
        self._longest = (stated.isdecimal() and int(stated)) or _LONGEST_READOUT
        self._has_labels = any(reading.labels.keys() - {"TRID", "ONCE"} for reading in played.readings)
        self.plan = plan if cine.maps is None else replace(plan, coils=len(cine.maps))
        self._subject, self._receiver = Subject(self.plan, cine.phases), Receiver(self.plan, cine.maps)
        width, height, depth = (round(1000 * size, 2) for size in image.field_of_view_m)
        self.space = Space((*image.matrix, 1), (width, height, depth))
        self._voxel_m = np.array([*np.divide(image.field_of_view_m[:2], image.matrix), depth / 1000 or 0.008])
        self._frames, self.n_frames = frames, len(frames)
        self.n_readouts = sum(self._n_pieces(reading.n_samples) for reading in played.readings)
        self._times = image.echoes - image.echoes[frames[0][0]]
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
        step = np.linalg.norm(
            np.diff(played.path(played.readings[image.own[0]])[:, :2], axis=0), axis=1
        ).max()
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
            user_parameters={HASH_PARAMETER: self.hash},
            system_vendor="GE MEDICAL SYSTEMS" if self._is_ge else "SIEMENS",
        )
        return replace(header, xml=header_xml(header))

    def messages(self) -> Iterator[Acquisition]:
        """The file's ADC events, with no trajectory. A long one comes as several readouts of one length."""
        played, random, n_sent = self._played, self.plan.random(Stream.NOISE), 0
        poses = np.maximum(self._times, 0)
        for frame in self._frames:
            for part in np.array_split(frame, min(self.plan.poses_per_frame, len(frame))):
                poses[part] = self._times[part].mean()
        for reading, pose, signal in zip(played.readings, poses, self._signals(self._field), strict=True):
            samples = self._receiver.noise(random, 1, reading.n_samples)[0]
            if reading.tip >= 0:
                samples += self._sample(self._image(pose, signal), played.path(reading))
            for place, piece in enumerate(np.split(samples, self._n_pieces(reading.n_samples), axis=1)):
                header = self._readout_header(reading, n_sent, place * piece.shape[1], piece.shape[1])
                yield Acquisition(header, np.ascontiguousarray(piece))
                n_sent += 1

    def frame_header(self, frame: int) -> AcquisitionHeader:
        """The header of a frame's first readout, with the directions of the truth's columns and rows."""
        number = int(self._frames[frame][0])
        reading = self._played.readings[number]
        header = self._readout_header(reading, number, 0, reading.n_samples)
        read, phase = ((header.read_dir, header.phase_dir)[axis] for axis in self._encoded.axes)
        return replace(header, read_dir=read, phase_dir=phase)

    def truth_frames(self) -> Iterator[np.ndarray]:
        """Each frame's true magnitudes (row, column), in the middle of its time and at its first echo."""
        tips, times = np.array([reading.tip for reading in self._played.readings]), {}
        for frame in self._frames:
            first = frame[np.diff(tips[frame], prepend=-1) != 0]
            times[int(first[len(first) // 2])] = self._times[frame].mean()
        for number, signal in enumerate(self._signals(replace(self._field, eddy=0.0))):
            if number in times:
                image = self._image(times[number], signal)
                if self._encoded.is_oversampled:
                    yield np.abs(resize(image, self.plan.rows, 0)) * self._receiver.shading
                else:
                    yield self._receiver.magnitudes(image)

    @cached_property
    def truth(self) -> np.ndarray:
        """True magnitudes, float32 (frame, row, column)."""
        return np.stack(list(self.truth_frames()))

    def _n_pieces(self, n_samples: int) -> int:
        return next(n for n in range(-(-n_samples // self._longest), n_samples + 1) if not n_samples % n)

    def _readout_header(self, reading: Reading, n_sent: int, start: int, n_samples: int) -> AcquisitionHeader:
        """What the scanner says of a readout: the file's labels, and the console's dwell and centre line."""
        labels = reading.labels if self._has_labels else Counter(LIN=n_sent)
        counters: dict[str, Any] = {
            counter: labels[name] % (1 << 16) for name, counter in _LABEL_COUNTERS.items()
        }
        seconds = reading.seconds + start * reading.dwell
        return AcquisitionHeader(
            flags=sum(flag for name, flag in _LABEL_FLAGS.items() if labels[name]),
            measurement_uid=1,
            scan_counter=n_sent + 1,
            acquisition_time_stamp=FIRST_STAMP + int(1000 * seconds / TICK_MS),
            center_sample=n_samples // 2,
            sample_time_us=_NOISE_DWELL_US if labels["NOISE"] else _CONSOLE_DWELL_US,
            read_dir=(1.0, 0.0, 0.0),
            phase_dir=(0.0, 1.0, 0.0),
            slice_dir=(0.0, 0.0, 1.0),
            idx=Counters(**counters, user=(0, 0, 0, 0, 0, _CONSOLE.encoded.matrix[1] // 2, 0, 0)),
        )

    def _signals(self, field: Field) -> Iterator[np.ndarray]:
        played, image = self._played, self._encoded
        voxel_m = self._voxel_m[[*image.axes, 2]]
        return follow(played, image.echoes, self._hertz, voxel_m, eddy_phases(played, image.ends, field))

    def _make_densities(self, seconds: float) -> np.ndarray:
        tissues = self._subject.tissues(seconds / self.plan.frame_seconds)
        return tissues / balanced_signal(_CINE_FLIP, _CINE_TR).astype(np.float32)[:, None, None]

    def _image(self, seconds: float, signal: np.ndarray) -> np.ndarray:
        """The transverse magnetisation (subject row, column)."""
        return (self._densities(seconds) * signal.take(self._off_resonance, axis=1)).sum(axis=0)

    def _sample(self, image: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Sum an image through each coil at positions (sample, 3) in 1/m, and give (coil, sample)."""
        kx, ky = (positions[:, self._encoded.axes] * self._voxel_m[:2]).T.astype(np.float32)
        maps, along_x = self._receiver.maps, self._along_x(kx.round(7).tobytes())
        if np.ptp(ky) < 1e-6:
            weighted = np.ascontiguousarray((image * _waves(ky[:1], len(image))).T)[:, None]
            return self._gain * (weighted @ self._by_column)[:, 0].T @ along_x
        by_row = ((maps * image).reshape(-1, image.shape[1]) @ along_x).reshape(len(maps), len(image), -1)
        return self._gain * np.einsum("cys,ys->cs", by_row, _waves(ky, len(image)))

    def _make_along_x(self, kx: bytes) -> np.ndarray:
        return _waves(np.frombuffer(kx, np.float32), self.plan.columns)


def _waves(cycles: np.ndarray, length: int) -> np.ndarray:
    """The Fourier kernel (pixel, sample), exp(−2πi·k·x), along the directions that the readouts state."""
    angles = np.outer(np.arange(length, dtype=np.float32) - length // 2, np.float32(2 * np.pi) * cycles)
    return np.cos(angles) - 1j * np.sin(angles)


def _field_map(shape: tuple[int, ...]) -> np.ndarray:
    """Each pixel's index among the off-resonances: a slope and a saddle, as a cardiac shim leaves."""
    y, x = np.linspace(-1, 1, shape[0])[:, None], np.linspace(-1, 1, shape[1])
    share = np.tanh(0.6 * x - 0.5 * y + 0.4 * (x**2 - y**2))
    return np.round((share + 1) / 2 * (_N_OFF_RESONANCES - 1)).astype(np.intp)
