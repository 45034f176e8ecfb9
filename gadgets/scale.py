"""Turns reconstructed frames into MRD images, on one steady intensity scale."""

import math
import shlex
from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np

import psstream
from psstream.gadgets import settings
from psstream.gadgets.gather import MOST_SERIES
from psstream.mrd import Image, ImageHeader, ImageType
from psstream.mrd.messages import Meta
from psstream.pipeline import Gadget, Notice, Output, Pictures, Scan, Stamp

_FULL_SCALE = 4095
# Where the brightest pixel of the first frames goes, which leaves room for later ones to be brighter.
_FIRST_PEAK = 2400
# Slices, contrasts and sets share a scale unless the first frames' peak would fall outside this range.
_SHARED_PEAKS = (0.1 * _FULL_SCALE, 0.8 * _FULL_SCALE)
# The widths that a whole number of 32 bits gives to within a tenth.
_WHOLE_WINDOWS = (10, 2**31 - 2)
_UNSOUND = "NOT TRUSTED: the receiver failed in this frame"
_UNTRUSTED = "NOT TRUSTED: this frame does not fit its data"
_MOST_IMAGE_INDEX = 65535
_SERIES_BLOCK = 1000
_MOST_SERIES_INDEX = 65535


class Scale(Gadget):
    """Emits an `Output` for each frame."""

    accepts = (Pictures,)
    settings = (settings.PIXELS, settings.OUTPUT)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._pixels = scan.settings["pixels"]
        self._scales: dict[tuple[int, bool], float] = {}
        self._provenance: Meta = {
            "psstream_version": [psstream.__version__],
            "psstream_method": [scan.settings["method"]] if "method" in scan.settings else [],
            "psstream_settings": [_spelled(scan.settings)],
        }
        # Of each output, the attributes that its last frames shared, and what they were made from.
        self._shared: dict[str, tuple[tuple, Meta]] = {}

    def process(self, item: Pictures) -> Iterator[object]:
        if not self._scales and (sequence := self.scan.report.snapshot().description.get("sequence")):
            self._provenance["psstream_sequence"] = [str(sequence["value"])]
        # A preview's peak may be far out, so its series need not keep its scale.
        if (name := (item.ordinal, "psstream_preview" in (item.meta or {}))) not in self._scales:
            self._scales[name] = self._choose_scale(float(np.abs(item.data).max()))
        scale = self._scales[name]
        shared = self._shared_meta(item, scale)
        for place, (stamp, data) in enumerate(zip(item.stamps, item.data, strict=True)):
            magnitude = np.abs(data)
            peak = float(magnitude.max())
            if not math.isfinite(peak):
                raise ValueError(f"frame {stamp.index} is not finite: the data's range is too wide")
            pixels = data if self._pixels == "complex" else magnitude
            if self._pixels == "uint16":
                magnitude *= scale
                magnitude += 0.5
                if peak * scale > _FULL_SCALE:
                    np.minimum(magnitude, _FULL_SCALE, out=magnitude)
                if peak * scale > _FULL_SCALE + 0.5:
                    yield Notice(
                        "warning", "some pixels outgrew the 12-bit scale and are clipped; set pixels=float"
                    )
                pixels = magnitude.astype(np.uint16)
            image = Image(self._header(item, stamp), pixels[None, None], _frame_meta(shared, item, place))
            yield Output(image, item.kind, stamp.arrived, item.warming_up)

    def _choose_scale(self, peak: float) -> float:
        for scale in self._scales.values():
            if _SHARED_PEAKS[0] <= peak * scale <= _SHARED_PEAKS[1]:
                return scale
        return _FIRST_PEAK / peak if peak > 0 else 1.0

    def _header(self, item: Pictures, stamp: Stamp) -> ImageHeader:
        source, outputs = stamp.header, self.scan.settings["output"]
        # The index has 16 bits, so a very long scan goes on in a further series.
        block, index = divmod(stamp.index, _MOST_IMAGE_INDEX)
        size = _SERIES_BLOCK * (1 + MOST_SERIES * len(outputs) // _SERIES_BLOCK)
        series = 1 + item.ordinal * len(outputs) + outputs.index(item.kind)
        series += size * (block % (_MOST_SERIES_INDEX // size))
        return ImageHeader(
            measurement_uid=source.measurement_uid,
            field_of_view=item.field_of_view_mm,
            position=source.position,
            read_dir=source.read_dir,
            phase_dir=source.phase_dir,
            slice_dir=source.slice_dir,
            patient_table_position=source.patient_table_position,
            average=source.idx.average,
            slice=stamp.key.slice,
            contrast=stamp.key.contrast,
            phase=source.idx.phase,
            repetition=stamp.repetition % 65536,
            set=stamp.key.set,
            acquisition_time_stamp=source.acquisition_time_stamp,
            physiology_time_stamp=source.physiology_time_stamp,
            image_type=ImageType.COMPLEX if self._pixels == "complex" else ImageType.MAGNITUDE,
            image_index=index + 1,
            image_series_index=series,
        )

    def _shared_meta(self, item: Pictures, scale: float) -> Meta:
        used = dict(item.used or {})
        sources = scale, item.frame_seconds, used
        last = self._shared.get(item.kind)
        if last and last[0] == sources:
            return last[1]
        meta: Meta = {
            "DataRole": ["Image"],
            "ImageProcessingHistory": ["PSSTREAM"],
            "SeriesDescription": [f"psstream {item.kind}"],
            # The second spelling is the one that scanners are sent by python-ismrmrd-server.
            "SeriesDescriptionAdditional": [f"_{item.kind}"],
            "SequenceDescriptionAdditional": [f"_{item.kind}"],
            **_window(_FIRST_PEAK if self._pixels == "uint16" else _FIRST_PEAK / scale),
            "Keep_image_geometry": ["1"],
            "psstream_output": [item.kind],
            "psstream_frame_ms": [f"{1000 * item.frame_seconds:.3f}"],
            **{name: values for name, values in self._provenance.items() if values},
        }
        if used:
            meta["psstream_used"] = [_spelled(used, digits=6)]
        if self._pixels == "uint16":
            meta["psstream_scale"] = [f"{scale:.8g}"]
        self._shared[item.kind] = sources, meta
        return meta


def _frame_meta(shared: Meta, item: Pictures, place: int) -> Meta:
    stamp = item.stamps[place]
    # A later gadget may add to an image's lists.
    meta = {name: values.copy() for name, values in shared.items()}
    meta["ImageRowDir"] = list(_direction(*stamp.header.read_dir))
    meta["ImageColumnDir"] = list(_direction(*stamp.header.phase_dir))
    meta["psstream_frame"] = [str(stamp.index)]
    meta["psstream_time_ms"] = [f"{1000 * stamp.seconds:.3f}"]
    if item.meta:
        meta |= {name: [value] for name, value in item.meta.items()}
    if item.misfits is not None and math.isfinite(item.misfits[place]):
        meta["psstream_misfit"] = [f"{item.misfits[place]:.3f}"]
    if not stamp.is_sound:
        meta["psstream_trusted"], meta["ImageComments"] = ["0"], [_UNSOUND]
    elif item.trusted is not None:
        meta["psstream_trusted"] = ["1" if item.trusted[place] else "0"]
        if not item.trusted[place]:
            meta.setdefault("ImageComments", [_UNTRUSTED])
    return meta


@lru_cache(maxsize=64)
def _direction(*vector: float) -> tuple[str, ...]:
    return tuple(f"{value + 0.0:.8f}" for value in vector)


def _window(white: float) -> Meta:
    """Show 0 as black and `white` as white, in whole numbers.

    A window applies to rescaled values. So where whole numbers are too coarse or too short for the pixels, a
    slope brings those into range. It is named a second time, to tell `export` that it is for display alone.
    """
    meta: Meta = {}
    if not _WHOLE_WINDOWS[0] <= white <= _WHOLE_WINDOWS[1]:
        slope = f"{10.0 ** (3 - math.floor(math.log10(white))):g}"
        meta = {"RescaleSlope": [slope], "RescaleIntercept": ["0"], "psstream_display_slope": [slope]}
        white *= float(slope)
    centre = round(white / 2)
    return meta | {"WindowCenter": [str(centre)], "WindowWidth": [str(2 * centre)]}


def _spelled(values: Mapping[str, object], digits: int = 12) -> str:
    """Write settings as `--set` takes them, with spaces between."""

    def spell(value: object) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(spell, value))
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, float | np.floating):
            return f"{value:.{digits}g}"
        return "auto" if value is None else str(value)

    return " ".join(f"{name}={shlex.quote(spell(value))}" for name, value in sorted(values.items()))
