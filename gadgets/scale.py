"""Turns reconstructed frames into MRD images, on one steady intensity scale."""

from collections.abc import Iterator

import numpy as np

from psstream.gadgets import settings
from psstream.gadgets.gather import MOST_SERIES
from psstream.mrd import Image, ImageHeader, ImageType
from psstream.pipeline import OUTPUT_KINDS, Gadget, Notice, Output, Pictures, Scan, Stamp

_FULL_SCALE = 4095
# Where the brightest pixel of the first frames goes, which leaves room for later ones to be brighter.
_FIRST_PEAK = 2400
# Slices, contrasts and sets share a scale unless the first frames' peak would fall outside this range.
_SHARED_PEAKS = (0.1 * _FULL_SCALE, 0.8 * _FULL_SCALE)
_MOST_IMAGE_INDEX = 65535
_SERIES_BLOCK = 1000
assert MOST_SERIES * len(OUTPUT_KINDS) < _SERIES_BLOCK


class Scale(Gadget):
    """Emits an `Output` for each frame."""

    accepts = (Pictures,)
    settings = (settings.PIXELS, settings.OUTPUT)

    def __init__(self, scan: Scan) -> None:
        super().__init__(scan)
        self._pixels = scan.settings["pixels"]
        self._scales: dict[int, float] = {}

    def process(self, item: Pictures) -> Iterator[object]:
        if item.ordinal not in self._scales:
            self._scales[item.ordinal] = self._choose_scale(float(np.abs(item.data).max()))
        scale = self._scales[item.ordinal]
        for stamp, data in zip(item.stamps, item.data, strict=True):
            pixels = data if self._pixels == "complex" else np.abs(data)
            peak = float(np.abs(data).max() if self._pixels == "complex" else pixels.max())
            if not np.isfinite(peak):
                raise ValueError(f"frame {stamp.index} is not finite: the data's range is too wide")
            if self._pixels == "uint16":
                if peak * scale > _FULL_SCALE + 0.5:
                    yield Notice(
                        "warning", "some pixels outgrew the 12-bit scale and are clipped; pixels=float is not"
                    )
                pixels = np.minimum(pixels * scale + 0.5, _FULL_SCALE).astype(np.uint16)
            image = Image(self._header(item, stamp), pixels[None, None], self._meta(item, stamp, scale))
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
        series = 1 + item.ordinal * len(outputs) + outputs.index(item.kind) + _SERIES_BLOCK * (block % 65)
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

    def _meta(self, item: Pictures, stamp: Stamp, scale: float) -> dict[str, list[str]]:
        width = _FIRST_PEAK if self._pixels == "uint16" else _FIRST_PEAK / scale
        meta: dict[str, list[str]] = {
            "DataRole": ["Image"],
            "ImageProcessingHistory": ["PSSTREAM"],
            "SeriesDescription": [f"psstream {item.kind}"],
            # The second spelling is the one that scanners are sent by python-ismrmrd-server.
            "SeriesDescriptionAdditional": [f"_{item.kind}"],
            "SequenceDescriptionAdditional": [f"_{item.kind}"],
            "WindowCenter": [f"{width / 2:.6g}"],
            "WindowWidth": [f"{width:.6g}"],
            "Keep_image_geometry": ["1"],
            "ImageRowDir": [f"{value:.8f}" for value in stamp.header.read_dir],
            "ImageColumnDir": [f"{value:.8f}" for value in stamp.header.phase_dir],
            "psstream_output": [item.kind],
            "psstream_frame": [str(stamp.index)],
            "psstream_time_ms": [f"{1000 * stamp.seconds:.3f}"],
            "psstream_frame_ms": [f"{1000 * item.frame_seconds:.3f}"],
        }
        if self._pixels == "uint16":
            meta["psstream_scale"] = [f"{scale:.8g}"]
        return meta
