"""Small scans drawn at random from what scanners and converters send, each with its true images.

It takes no decision from the code that reads scans: it knows MRD's messages, and nothing else of psstream.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from psstream.mrd import Acquisition, AcquisitionHeader, Counters, Encoding, Limit, ScanHeader, Space

NOISE, REFERENCE, BOTH, REVERSE, NAVIGATOR, PHASE_CORRECTION, DUMMY, FEEDBACK, SURFACE = (
    1 << number - 1 for number in (19, 20, 21, 22, 23, 24, 27, 28, 29)
)
LINE_KINDS = ("navigated", "interleaved", "fixed lines", "segmented", "binned lines", "single", "one a beat")
PATH_KINDS = ("radial", "spiral", "binned spokes", "segmented spokes", "single radial")
PIXEL_MM, BEAT = 6.0, 0.8


class Shot(NamedTuple):
    """One excitation: its line or angle in degrees, the share of the beat that it sees, and its labels."""

    where: float
    share: float
    frame: int = 0
    flags: int = 0
    wait: float = 0.0
    is_trigger: bool = False
    repetition: int = 0
    phase: int = 0
    average: int = 0
    gain: float = 1.0


@dataclass
class Drawn:
    """A scan. `ordinary` ones must not be refused; `choices` is what was drawn."""

    choices: dict[str, Any]
    header: ScanHeader
    messages: list[Acquisition]
    ordinary: bool
    truths: list[Any] = field(default_factory=list)
    """For each series, a function from the number of its images to their true magnitudes, or to None."""


class _Draw:
    def __init__(self, seed: int, given: dict[str, Any]) -> None:
        self.random, self.choices, self._given = np.random.default_rng(seed), {}, given

    def __call__(self, name: str, *options: Any) -> Any:
        """Draw one of the options; repeating one makes it likelier."""
        self.choices[name] = self._given.get(name, options[self.random.integers(len(options))])
        return self.choices[name]

    def rarely(self, name: str, *options: Any, share: float = 0.12) -> Any:
        is_drawn = name in self._given if self._given else self.random.random() < share
        return self(name, *options) if is_drawn else None


def _body(ny: int, nx: int, variant: int) -> np.ndarray:
    """Give a still image with no symmetry, and what changes with the beat's cosine and sine."""
    y, x = np.meshgrid(*((np.arange(n) - n // 2) / n * 2 for n in (ny, nx)), indexing="ij")

    def blob(cy: float, cx: float, ry: float, rx: float) -> np.ndarray:
        return 1 / (
            1 + np.exp(np.minimum(50, (np.hypot((y - cy) / ry, (x - cx) / rx) - 1) * min(ry, rx) * 30))
        )

    heart, mark = blob(-0.15, 0.2, 0.25, 0.25), blob(0.4 - 0.35 * variant, -0.4, 0.16, 0.16)
    still = 0.35 * blob(0, 0, 0.8, 0.85) + 0.35 * heart + 0.6 * mark - 0.25 * blob(0.4, 0.3, 0.15, 0.25)
    return np.array([still, 0.3 * heart, 0.25 * blob(0.15, -0.05, 0.17, 0.2)]) * np.exp(0.6j * x + 0.4j * y)


def _coils(ny: int, nx: int, count: int) -> np.ndarray:
    y, x = np.meshgrid(*((np.arange(n) - n // 2) / n * 2 for n in (ny, nx)), indexing="ij")
    at = (2 * np.pi * (np.arange(count) + 0.3) / count)[:, None, None]
    dy, dx = y - 1.3 * np.sin(at), x - 1.3 * np.cos(at)
    maps = np.exp(1j * (np.arctan2(dy, dx) + at)) / (dy**2 + dx**2 + 0.2)
    return maps / np.linalg.norm(maps, axis=0)


def _weights(shot: Shot) -> np.ndarray:
    return shot.gain * np.array([1, np.cos(2 * np.pi * shot.share), np.sin(2 * np.pi * shot.share)])


def _gated(draw: _Draw, segments: list[list[tuple[float, int]]], tr: float) -> Iterator[Shot]:
    """Repeat each segment through a beat: to its end, or for a set number of phases."""
    is_retrospective, labelled = draw("gating", "prospective", "retrospective") == "retrospective", True
    if draw.choices["ecg"] and draw.choices["tick"]:
        labelled = not draw.rarely("no phase counter", True)
    rejected, wait = draw.rarely("rejected beat", 1, 2, share=0.3), 0.0
    for average, (number, segment) in product(range(draw("averages", 1, 1, 1, 2)), enumerate(segments)):
        usual = BEAT * (1 + 0.04 * is_retrospective * draw.random.standard_normal())
        for length in [0.55 * BEAT] * (number == rejected) + [usual]:
            step = len(segments[0]) * tr
            n_phases = int((length if is_retrospective else min(length, 0.9 * BEAT)) / step)
            for phase, (place, (where, flags)) in product(range(n_phases), enumerate(segment)):
                share = (phase * step + place * tr) / length
                gap = wait if not phase + place else step - len(segment) * tr if not place else 0.0
                yield Shot(where, share, phase, flags, gap, not phase + place, 0, phase * labelled, average)
            wait = length - n_phases * step + step - len(segment) * tr


def _binned(draw: _Draw, places: list[float], tr: float) -> list[Shot]:
    """Label a free-running scan with its cardiac phases afterwards."""
    n_phases, ends = draw("bins", 6, 8, 10), np.cumsum(BEAT * (1 + 0.06 * draw.random.standard_normal(99)))
    beats = np.interp(np.arange(len(places)) * tr + BEAT + draw.random.random(), ends, np.arange(99))
    phases, triggers = (
        (beats % 1 * n_phases).astype(int).tolist(),
        np.diff(beats // 1, prepend=beats[0] // 1) > 0,
    )
    return [
        Shot(where, (phase + 0.5) / n_phases, phase, is_trigger=bool(is_trigger), phase=phase)
        for where, phase, is_trigger in zip(places, phases, triggers, strict=True)
    ]


def _frames(
    draw: _Draw, frames: list[list[tuple[float, int]]], tr: float, counters: tuple[str, ...]
) -> Iterator[Shot]:
    """Take real-time frames, without a break or in a window after each trigger."""
    counter, seconds = draw("counter", *counters), len(frames[0]) * tr
    first, n_in_window = (
        draw("first count", 0, 0, 0, 1, 65530) if counter == "repetition" else 0,
        int(0.8 * BEAT / seconds),
    )
    for number, frame in enumerate(frames):
        beat, phase = divmod(number, n_in_window) if counter == "triggered" else (0, number)
        share, labels = phase * seconds / BEAT, {"repetition": beat, "phase": phase}
        if counter != "triggered":
            labels = {counter: (first + number) % 65536} if counter else {}
        wait = BEAT - n_in_window * seconds if counter == "triggered" and beat and not phase else 0.0
        for place, (where, flags) in enumerate(frame):
            is_trigger = not place and share % 1 < seconds / BEAT
            yield Shot(where, share, number, flags, wait * (not place), is_trigger, **labels)


def _line_shots(draw: _Draw, kind: str, rows: list[int], centre: int, tr: float) -> list[Shot]:
    random = draw.random
    order = draw("order", "upwards", "upwards", "downwards", "centric")
    rank = {
        "upwards": lambda row: row,
        "downwards": lambda row: -row,
        "centric": lambda row: abs(row - centre),
    }[order]
    if kind == "navigated":
        flags, count = (
            draw("navigator", NAVIGATOR, NAVIGATOR, NAVIGATOR | FEEDBACK, PHASE_CORRECTION, 0),
            draw("lines", 3, 4, 5),
        )
        lines = np.concatenate([random.permutation(rows) for _ in range(12)]).tolist()
        frames = [
            [(centre, flags), *((row, 0) for row in lines[n * count :][:count])]
            for n in range(len(lines) // count)
        ]
        return list(_frames(draw, frames, tr, (None, None, "repetition")))
    if kind == "binned lines":
        return _binned(draw, np.concatenate([random.permutation(rows) for _ in range(30)]).tolist(), tr)
    moves = kind == "interleaved" or (kind == "one a beat" and draw("interleaved", True, False))
    step = draw("acceleration", *((2, 3) if moves or kind == "fixed lines" else (1, 2, 2)))
    styles = (
        (None, None, "20, 21")
        if moves
        else ("20, 21", "20, 20+21", "20 alone", "separate", "from 0", "own space")
    )
    style = draw("reference", *styles) if step > 1 else None
    central = [row for row in rows if -8 <= row - centre < 8]

    def frame(number: int) -> list[tuple[float, int]]:
        own = dict.fromkeys((row for row in rows if (row - centre - number * moves) % step == 0), 0)
        if style in ("20, 21", "20, 20+21", "20 alone"):
            both = {"20, 21": BOTH, "20, 20+21": BOTH | REFERENCE, "20 alone": REFERENCE}[style]
            own |= {row: both if row in own else REFERENCE for row in central}
        return sorted(own.items(), key=lambda item: rank(item[0]))

    shots = [Shot(row, 0.0, -1, REFERENCE) for row in central if style in ("separate", "from 0", "own space")]
    if kind == "single":
        return shots + [
            Shot(row, 0.3, 0, flags, average=n)
            for n in range(draw("averages", 1, 1, 2))
            for row, flags in frame(0)
        ]
    if kind == "segmented":
        lines, size = frame(0), draw("segment", 5, 6, 8)
        count = -(-len(lines) // size)
        spread = draw("spread", True, False)
        return shots + list(
            _gated(draw, [lines[n::count] if spread else lines[n * size :][:size] for n in range(count)], tr)
        )
    if kind == "one a beat":
        for number in range(draw("beats", 8, 18, 36)):
            share, gain = random.random(), 0.6 + 0.4 * np.sin(number / 3) ** 2
            shots += [
                Shot(row, share, number, flags, 0.6 * (not place), not place, number, gain=gain)
                for place, (row, flags) in enumerate(frame(number))
            ]
        return shots
    counters = ("repetition", "repetition", "phase", "triggered", *[None] * (not style))
    return shots + list(
        _frames(draw, [frame(number) for number in range(draw("frames", 24, 40))], tr, counters)
    )


def _path_shots(draw: _Draw, kind: str, n: int, tr: float) -> list[Shot]:
    if kind == "single radial":
        count, step = 2 * round(0.8 * n) + 1, draw("angles", 180, 360, None)
        return [Shot(number * (step / count if step else 111.246), 0.3) for number in range(count)]
    if kind == "binned spokes":
        return _binned(draw, (np.arange(900) * draw("angles", 111.246, 23.628, 360 / 61)).tolist(), tr)
    if kind == "segmented spokes":
        return list(_gated(draw, [[(180 * (k + 6 * j) / 48, 0) for j in range(8)] for k in range(6)], tr))
    count, step = (
        (draw("spokes", 9, 13), draw("angles", 111.246, 23.628)) if kind == "radial" else (4, 137.508)
    )
    frames = [[((number * count + place) * step, 0) for place in range(count)] for number in range(30)]
    return list(_frames(draw, frames, tr, ("repetition", "phase", "triggered")))


def draw_scan(seed: int, given: dict[str, Any] | None = None) -> Drawn:
    """Draw a scan. If some choices are `given`, it has no rarity but those."""
    draw = _Draw(seed, given or {})
    random, choices = draw.random, draw.choices
    kind = draw("kind", *LINE_KINDS, *LINE_KINDS, "segmented", "segmented", *PATH_KINDS)
    is_lines, tr = kind in LINE_KINDS, draw("TR", 0.0028, 0.0034, 0.0045)
    nx = draw("columns", 32, 36, 40, 45) if is_lines else draw("columns", 32, 36)
    ny, n_coils = draw("rows", 32, 36, 39, 48) if is_lines else nx, draw("coils", 6, 8, 12)
    vendor = draw("vendor", "SIEMENS", "SIEMENS", "GE MEDICAL SYSTEMS", "Philips", None)
    tick = draw("tick", *{"SIEMENS": (2.5,), "Philips": (0,), None: (2.5, 1, 0.001)}.get(vendor, (1000,)))
    has_ecg = draw("ecg", True, False) and 0 < tick < 1000
    choices["ecg"] = has_ecg
    n_rows = ny + 2 * ((is_lines and draw.rarely("phase oversampling", 3, 4)) or 0)
    rows = list(
        range(
            round(n_rows * ((is_lines and draw.rarely("partial Fourier", 0.125, 0.25, share=0.25)) or 0)),
            n_rows,
        )
    )
    shots = _line_shots(draw, kind, rows, n_rows // 2, tr) if is_lines else _path_shots(draw, kind, nx, tr)
    factor, numbered = draw("oversampling", 1, 2, 2), -rows[0] if draw("lines from 0", True, False) else 0
    stated_factor = factor
    if is_lines and (lie := draw.rarely("header's oversampling", "already removed", "left out", share=0.08)):
        factor, stated_factor = (1, 2) if lie == "already removed" else (2, 1)
    carried = (
        draw.rarely("lines' trajectory", "plain", "ramps", "descending", "ky descends") if is_lines else None
    )
    carried = (
        "plain" if carried and (factor != stated_factor or (carried == "ramps" and factor == 1)) else carried
    )
    cut = round(
        factor
        * nx
        * ((is_lines and carried != "ramps" and draw.rarely("asymmetric echo", 0.15, 0.25, share=0.25)) or 0)
    )
    k = (np.arange(cut, factor * nx) - factor * nx // 2) / (factor * nx)
    if carried == "ramps":
        k = 0.5 * (0.7 * 2 * k + 0.3 * np.sin(np.pi * k))
    counter = draw.rarely("series", "slice", "contrast", "set", "user", share=0.4)
    is_inner = (
        counter and draw("series take turns", True, False) and kind not in ("binned lines", "binned spokes")
    )
    bipolar = (
        is_lines
        and counter == "contrast"
        and not carried
        and not cut
        and draw.rarely("bipolar", "flagged", "unflagged", share=0.5)
    )
    bipolar = bipolar if is_inner else None
    is_shared = (
        counter in ("contrast", "set")
        and choices.get("reference") in ("separate", "from 0")
        and draw("one reference", True, False)
    )
    units = draw("units", 1, nx, 2 * np.pi, 1000 / PIXEL_MM) if carried or not is_lines else 1
    discards, has_dummies = draw.rarely("discards", (2, 2), (4, 0)) or (0, 0), draw.rarely("dummies", 8, 20)
    is_surface, has_beam = (
        is_lines and draw.rarely("flag 29", True, share=0.04),
        draw.rarely("breathing navigator", True, share=0.08),
    )
    unsupported = is_lines and draw.rarely("unsupported", "multiband", "3-D", "echo-planar", share=0.04)
    sign, maps = -1 if vendor == "SIEMENS" else 1, _coils(ny, nx, n_coils)
    bodies = [_body(ny, nx, variant) for variant in range(2 if counter else 1)]

    @cache
    def signal(variant: int, where: float) -> tuple[np.ndarray, np.ndarray]:
        """Give (component, coil, sample), and the path in cycles a pixel."""
        if is_lines:
            path = k * (-1 if carried == "descending" else 1) + 1j * (where - n_rows // 2) / n_rows
        elif kind == "spiral":
            along = np.linspace(0, 1, 5 * nx)
            path = 0.5 * along * np.exp(1j * (np.radians(where) + np.pi * nx / 12 * along))
        else:
            path = k * np.exp(1j * np.radians(where))
        down, across = (
            np.exp(-2j * np.pi * sign * np.outer(part, np.arange(n) - n // 2))
            for part, n in ((path.imag, ny), (path.real, nx))
        )
        images = bodies[variant][:, None] * maps
        data = (down[0] @ images) @ across.T if is_lines else ((down @ images) * across).sum(-1)
        return data / (ny * nx) ** 0.5, path

    def noise(n_samples: int) -> np.ndarray:
        return (0.003 * random.standard_normal((n_coils, n_samples, 2)) @ [1, 1j]).astype(np.complex64)

    messages = [Acquisition(AcquisitionHeader(flags=NOISE), noise(64)) for _ in range(draw("noise", 0, 8, 8))]
    shots = [Shot(shots[-1].where, 0, -1, DUMMY)] * (has_dummies or 0) + shots
    variants = range(len(bodies))
    pairs = product(shots, variants) if is_inner else ((shot, one) for one in variants for shot in shots)
    now = trigger = 0.0
    played = []
    for number, (shot, variant) in enumerate(pairs):
        if is_shared and variant and shot.frame < 0:
            continue
        is_first = not (is_inner and variant)
        now += (tr / len(bodies) if is_inner else tr) + shot.wait * is_first
        trigger = now if shot.is_trigger and is_first else trigger
        parts, path = signal(variant, shot.where)
        data = np.tensordot(_weights(shot), parts, 1) + noise(len(path))
        line, flags = round(shot.where) + numbered if is_lines else number % 65536, shot.flags
        is_apart = (
            shot.frame < 0 and flags == REFERENCE and choices.get("reference") in ("from 0", "own space")
        )
        line = round(shot.where) - (n_rows // 2 - 8) if is_apart else line
        if carried == "ky descends" and not is_apart:
            line = rows[0] + rows[-1] - round(shot.where) + numbered
        if (bipolar and variant) or (unsupported == "echo-planar" and number // (1 + bool(is_inner)) % 2):
            data, flags = data[:, ::-1], flags | REVERSE * (bipolar != "unflagged")
        idx = Counters(
            line,
            number % 4 * (unsupported == "3-D"),
            shot.average,
            phase=shot.phase,
            repetition=shot.repetition,
        )
        if counter:
            setattr(idx, counter, (variant, *[0] * 7) if counter == "user" else variant)
        pre, post = discards[:: -1 if flags & REVERSE else 1]
        header = AcquisitionHeader(
            flags | SURFACE * bool(is_surface and not flags and abs(shot.where - n_rows // 2) < 3),
            scan_counter=number,
            acquisition_time_stamp=int((now + 40) * 1000 / tick) if tick else 0,
            physiology_time_stamp=(int((now - trigger) * 1000 / tick) if has_ecg else 0, 0, 0),
            discard_pre=pre,
            discard_post=post,
            center_sample=int(np.abs(k if is_lines else path).argmin()) + discards[0],
            encoding_space_ref=int(is_apart and choices["reference"] == "own space"),
            sample_time_us=5.0,
            position=(0, 0, 10.0 * idx.slice),
            read_dir=(1, 0, 0),
            phase_dir=(0, 1, 0),
            slice_dir=(0, 0, 1),
            idx=idx,
        )
        readout = Acquisition(
            header, np.pad(data, ((0, 0), (pre, post)), constant_values=9).astype(np.complex64)
        )
        if carried or not is_lines:
            readout.trajectory = np.pad(
                units * np.c_[path.real, path.imag], ((pre, post), (0, 0)), "edge"
            ).astype(np.float32)
        if has_beam and shot.is_trigger and is_first:
            beam = replace(
                header,
                flags=NAVIGATOR | FEEDBACK,
                position=(50, 0, -60),
                idx=replace(idx, kspace_encode_step_1=0),
            )
            played.append(Acquisition(beam, 1 + 30 * noise(readout.data.shape[1])))
        played.append(readout)
    if kind.startswith("binned") and draw("sorted by bin", True, False):
        played.sort(key=lambda one: (one.header.idx.slice, one.header.idx.phase))
    if unsupported == "echo-planar":
        played[:0] = [
            replace(played[-1], header=replace(played[-1].header, flags=PHASE_CORRECTION | REVERSE * (n % 2)))
            for n in range(3)
        ]

    wanted = Space((nx, ny, 1), (nx * PIXEL_MM, ny * PIXEL_MM, 8.0))
    encoded = Space((stated_factor * nx, n_rows, 1), (stated_factor * nx * PIXEL_MM, n_rows * PIXEL_MM, 8.0))
    middle = rows[0] + rows[-1] - n_rows // 2 if carried == "ky descends" else n_rows // 2
    limits = {"kspace_encoding_step_1": Limit(rows[0] + numbered, rows[-1] + numbered, middle + numbered)}
    mode = {None: None, "separate": "separate", "from 0": "separate", "own space": "separate"}.get(
        choices.get("reference"), "embedded"
    )
    shape = "cartesian" if is_lines else "spiral" if kind == "spiral" else "radial"
    encoding = Encoding(
        encoded, wanted, limits if is_lines else {}, shape, choices.get("acceleration", 1), mode
    )
    encodings = [replace(encoding, multiband=1 + (unsupported == "multiband"))]
    if choices.get("reference") == "own space":
        small = replace(encoded, matrix=(encoded.matrix[0], 16, 1))
        encodings.append(replace(encoding, encoded=small, limits={"kspace_encoding_step_1": Limit(0, 15, 8)}))
    # Echoes and slices share a TR, while each set has an excitation of its own.
    excitation = tr / 2 if is_inner and counter in ("set", "user") else tr
    is_frames = vendor == "SIEMENS" and draw("TR of a frame", True, False)
    header = ScanHeader(
        tuple(encodings),
        receiver_channels=n_coils,
        repetition_time_ms=1000 * excitation * (8 if is_frames else 1),
        system_vendor=vendor,
        echo_spacing_ms=1000 * tr / (1 + bool(is_inner)) if is_frames else None,
    )
    draw(
        "output",
        *("final", "final", "window") if not kind.startswith("binned") else ("final",),
        *["cine"] * (kind == "segmented"),
    )
    frames = {shot.frame: shot for shot in shots if shot.frame >= 0}

    def truth(variant: int) -> Any:
        def images(times: list[float]) -> np.ndarray | None:
            own = [frames[number] for number in sorted(frames)]
            if kind.startswith("segmented"):
                middle = (
                    0 if choices["output"] == "cine" else (times[-1] - times[0]) / max(1, len(times) - 1) / 2
                )
                own = [
                    Shot(0, (time + middle) / BEAT)
                    for time in times
                    if len(times) >= 10 and times[-1] > 0.7 * BEAT
                ]
            return (
                np.abs(np.tensordot([_weights(one) for one in own], bodies[variant], 1))
                if len(own) == len(times)
                else None
            )

        return images

    return Drawn(
        choices,
        header,
        messages + played,
        not unsupported,
        [] if unsupported else [truth(one) for one in variants],
    )
