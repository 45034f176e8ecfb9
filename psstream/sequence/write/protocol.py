"""What a sequence is to be, and what the scanner can do. The defaults follow the paper's scan."""

import math
from dataclasses import dataclass, fields

from psstream.sequence.interpreters import GE_GAP_SECONDS
from psstream.sequence.options import one_of, ranged

# Microseconds, for gradients, RF and ADC.
_RASTERS = {"siemens": (10.0, 1.0, 0.1), "ge": (4.0, 2.0, 2.0)}


def _check(options: "Protocol | Scanner") -> None:
    for option in fields(options):
        value, name = getattr(options, option.name), option.name.replace("_", "-")
        if choices := option.metadata.get("choices"):
            if value not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
        elif value is not None:
            least, most = option.metadata["range"]
            if not (math.isfinite(value) and least <= value <= most):
                raise ValueError(f"{name} must be from {least:g} to {most:g}, not {value:g}")


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """The scan; `psstream sequence --help` lists the same options."""

    trajectory: str = one_of("lines with a navigator, or tiny-golden-angle spokes", "cartesian", "radial")
    contrast: str = one_of("balanced steady state, or spoiled gradient echo", "bssfp", "gre")
    rows: int = ranged(150, "phase-encoding lines", 16, 512)
    columns: int = ranged(150, "pixels along the readout", 16, 512)
    fov: float = ranged(300.0, "field of view along the readout, in mm; pixels are square", 20, 1000)
    slice: float = ranged(8.0, "slice thickness, in mm", 0.5, 50)
    flip: float | None = ranged(None, "flip angle in degrees (default 45 for bssfp, 12 for gre)", 1, 120)
    seconds: float = ranged(20.0, "length of the imaging", 0.05, 600)
    tr: float | None = ranged(
        None, "TR in ms (default the nearest to 3.4 that the limits and bands allow)", 1, 50
    )
    bandwidth: float = ranged(830.0, "receiver bandwidth, in Hz a pixel", 50, 5000)
    lines_per_frame: int | None = ranged(
        None, "imaging readouts in a frame (default 3 after the navigator, or 13 spokes)", 1, 63
    )
    order: str = one_of("of Cartesian lines: psstream's, or the paper's random one", "designed", "paper")
    run_up: float = ranged(1.0, "seconds of pulses before the first readout, to reach steady state", 0.1, 30)
    format: str = one_of("Pulseq's file format; newer interpreters read both", "1.4", "1.5")

    def __post_init__(self) -> None:
        _check(self)
        if self.columns % 2:
            raise ValueError(
                f"the matrix must have an even number of columns, not {self.columns}: "
                "interpreters need a multiple of 4 samples"
            )
        if self.is_radial and self.rows != self.columns:
            raise ValueError(f"a radial matrix must be square, not {self.rows}x{self.columns}")
        if self.is_radial and self.order != "designed":
            raise ValueError("the paper's order is one of Cartesian lines, not of spokes")
        if self.is_radial and self.n_lines < 4:
            raise ValueError(f"lines-per-frame must be at least 4 for radial, not {self.n_lines}")

    @property
    def is_radial(self) -> bool:
        return self.trajectory == "radial"

    @property
    def is_balanced(self) -> bool:
        return self.contrast == "bssfp"

    @property
    def flip_degrees(self) -> float:
        return self.flip or (45 if self.is_balanced else 12)

    @property
    def n_lines(self) -> int:
        """Imaging readouts in a frame."""
        return self.lines_per_frame or (13 if self.is_radial else 3)

    @property
    def frame_length(self) -> int:
        """All readouts in a frame."""
        return self.n_lines + (not self.is_radial)


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """The hardware's limits. Those of the gradients hold for the sum of the axes, so in any slice plane."""

    vendor: str = one_of("whose interpreter plays the file", "siemens", "ge")
    max_gradient: float = ranged(25.0, "gradient strength, in mT/m", 1, 1000)
    max_slew: float = ranged(100.0, "slew rate, in T/m/s", 1, 10_000)
    max_b1: float = ranged(12.0, "peak RF field, in µT", 0.5, 200)
    rf_dead_time: float = ranged(100.0, "µs before a pulse", 0, 1000)
    rf_ringdown: float = ranged(60.0, "µs after a pulse", 0, 1000)
    adc_dead_time: float = ranged(40.0, "µs before and after a readout", 0, 1000)
    gradient_raster: float | None = ranged(None, "µs (default 10, or 4 for GE)", 1, 100)
    rf_raster: float | None = ranged(None, "µs (default 1, or 2 for GE)", 0.1, 10)
    adc_raster: float | None = ranged(None, "µs (default 0.1, or 2 for GE)", 0.001, 10)

    def __post_init__(self) -> None:
        _check(self)
        # GE's MAGNUS can sample on whole microseconds.
        for name, raster, step in zip(("gradient", "rf", "adc"), self.rasters, (4, 2, 1), strict=True):
            if self.is_ge and raster % step:
                raise ValueError(f"for GE, {name}-raster must be a multiple of {step} µs, not {raster:g}")

    @property
    def is_ge(self) -> bool:
        return self.vendor == "ge"

    @property
    def rasters(self) -> tuple[float, ...]:
        """Microseconds, for gradients, RF and ADC."""
        given = (self.gradient_raster, self.rf_raster, self.adc_raster)
        return tuple(own or usual for own, usual in zip(given, _RASTERS[self.vendor], strict=True))

    @property
    def gap(self) -> float:
        """The seconds that the interpreter adds after each TR."""
        return GE_GAP_SECONDS * self.is_ge
