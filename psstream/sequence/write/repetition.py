"""The events of one TR: pulse, encoding, readout and rewinding, in four blocks."""

import math
from collections.abc import Iterator
from copy import copy
from types import SimpleNamespace

import numpy as np
import pypulseq as pp

from psstream.sequence.read.protocol_labels import OVERSAMPLING
from psstream.sequence.write.protocol import Protocol, Scanner

HZ_PER_TESLA = 42.576e6
PAPER_TR = 3.4e-3
_LONGEST_TR, _LONGEST_PULSE = 50e-3, 5e-3
# Beyond this, the dark bands of bSSFP lie under 100 Hz apart and cross any heart.
_LONGEST_BALANCED_TR = 10e-3
_SHORTEST_PULSE = 0.4e-3
_TIME_BANDWIDTH, _APODISATION = 2.0, 0.25
_SPOILER_CYCLES = 3
# The file rounds amplitudes to six digits, which must not take one over a limit.
_MARGIN = 0.9999
# GE's interpreter needs the same events in every TR, and its tools may not keep a gradient of exactly 0.
_LEAST_HZ_PER_M = 1e-3

Event = SimpleNamespace


class Repetition:
    """Times a TR within a scanner's limits, or raises `ValueError` with the limit that forbids it.

    Attributes
    ----------
    seconds, echo_seconds
        TR and TE as they are played. The file's TR is shorter by the interpreter's `gap`.
    shortest, longest
        The range of TRs to choose from.
    peak_gradient, peak_slew
        The largest over all axes together, in Hz/m and Hz/m/s.
    """

    def __init__(self, protocol: Protocol, scanner: Scanner) -> None:
        self._protocol, self._scanner = protocol, scanner
        self._most_gradient = _MARGIN * scanner.max_gradient * 1e-3 * HZ_PER_TESLA
        self._most_slew = _MARGIN * scanner.max_slew * HZ_PER_TESLA
        self.gap = scanner.gap
        gradient_raster, rf_raster, adc_raster = scanner.rasters
        # Files hold whole microseconds.
        rasters_ns = (round(1000 * value) for value in (gradient_raster, rf_raster, 1))
        self._tick = math.lcm(*rasters_ns) * 1e-9
        if self._tick > 200e-6:
            raise ValueError("gradient-raster and rf-raster have no common multiple under 200 µs")
        self.system = pp.Opts(
            max_grad=scanner.max_gradient,
            grad_unit="mT/m",
            max_slew=scanner.max_slew,
            slew_unit="T/m/s",
            rf_dead_time=scanner.rf_dead_time * 1e-6,
            rf_ringdown_time=scanner.rf_ringdown * 1e-6,
            adc_dead_time=scanner.adc_dead_time * 1e-6,
            grad_raster_time=gradient_raster * 1e-6,
            block_duration_raster=gradient_raster * 1e-6,
            rf_raster_time=rf_raster * 1e-6,
            adc_raster_time=adc_raster * 1e-6,
            gamma=HZ_PER_TESLA,
        )
        self.peak_gradient = self.peak_slew = 0.0
        self._design_pulse()
        self._design_readout()
        self._design_lobes()

    def corners(self, direction: np.ndarray, line: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the times (corner,) and values (corner, 3) of a TR's gradients."""
        steps, values = [], []
        for block in ([self.select], *self.blocks(direction, line)):
            amplitudes = {gradient.channel: gradient.amplitude for gradient in block}
            steps += [0, block[0].rise_time, block[0].flat_time, block[0].fall_time]
            values += [[share * amplitudes.get(axis, 0) for axis in "xyz"] for share in (0, 1, 1, 0)]
        return np.cumsum(steps), np.array(values)

    def spoiler(self) -> list[Event]:
        """Give a block that twists the magnetisation through the slice, as gently as the rewinder can."""
        ramp, flat = self._after
        return self._lobes((0, 0, self._rewound), ramp, flat)

    def blocks(self, direction: np.ndarray, line: float) -> Iterator[list[Event]]:
        """Yield the gradients of the last three blocks, for a readout along a unit vector, `line` along y."""
        ky = np.array([0, line * 1000 / (self._protocol.fov * self._protocol.rows / self._protocol.columns)])
        before, after = direction * self._to_start + ky, direction * self._from_end - ky
        yield self._lobes((*before, self._slice_before), *self._before)
        axes = "xy" if self._protocol.is_radial else "x"
        yield [self._reading(axis, share) for axis, share in zip(axes, direction, strict=False)]
        yield self._lobes((*after, self._slice_after), *self._after)

    def on_raster(self, seconds: float) -> float:
        """Round a time up to one that gradients, pulses and the file can all hold."""
        return math.ceil(seconds / self._tick - 1e-6) * self._tick

    def _plateau(self, axis: str, amplitude: float, flat: float, least_ramp: float) -> Event:
        """Make a trapezoid whose ramps last through the dead times, which costs no time and slews less."""
        ramp = self.on_raster(max(amplitude / self._most_slew, least_ramp))
        self._note(amplitude, ramp)
        return pp.make_trapezoid(
            axis, amplitude=amplitude, flat_time=flat, rise_time=ramp, fall_time=ramp, system=self.system
        )

    def _note(self, amplitude: float, ramp: float) -> None:
        self.peak_gradient = max(self.peak_gradient, amplitude)
        self.peak_slew = max(self.peak_slew, amplitude / ramp)

    def _design_pulse(self) -> None:
        protocol, scanner, thickness = self._protocol, self._scanner, self._protocol.slice / 1000

        def pulse(seconds: float, delay: float) -> Event:
            return pp.make_sinc_pulse(
                math.radians(protocol.flip_degrees),
                apodization=_APODISATION,
                delay=delay,
                duration=seconds,
                time_bw_product=_TIME_BANDWIDTH,
                system=self.system,
                use="excitation",
            )

        trial, dead = self.on_raster(1e-3), self.system.rf_dead_time
        peak = np.abs(pulse(trial, dead).signal).max()
        needs = {
            f"max-b1 of {scanner.max_b1:g} µT": trial
            * peak
            / (_MARGIN * scanner.max_b1 * 1e-6 * HZ_PER_TESLA),
            f"max-gradient of {scanner.max_gradient:g} mT/m": _TIME_BANDWIDTH
            / thickness
            / self._most_gradient,
        }
        limit, seconds = max(needs.items(), key=lambda need: need[1])
        if seconds > _LONGEST_PULSE:
            raise ValueError(
                f"under {limit}, {protocol.flip_degrees:g}° in a slice of {protocol.slice:g} mm takes "
                f"a pulse of {1000 * seconds:.1f} ms, over the longest of {1000 * _LONGEST_PULSE:g} ms"
            )
        seconds = self.on_raster(max(seconds, _SHORTEST_PULSE))
        amplitude = _TIME_BANDWIDTH / seconds / thickness
        self.select = self._plateau("z", amplitude, seconds, max(dead, self.system.rf_ringdown_time))
        self.pulse = pulse(seconds, max(self.select.rise_time, dead))
        self._slice_before = -self.select.area / 2
        self._slice_after = self._slice_before + (not protocol.is_balanced) * _SPOILER_CYCLES / thickness

    def _design_readout(self) -> None:
        protocol, system = self._protocol, self.system
        n_samples, raster = OVERSAMPLING * protocol.columns, system.adc_raster_time
        dwell = raster * max(1, round(1 / (protocol.bandwidth * n_samples * raster)))
        amplitude = 1000 / (OVERSAMPLING * protocol.fov * dwell)
        if amplitude > self._most_gradient:
            raise ValueError(
                f"pixels of {protocol.fov / protocol.columns:.3g} mm at {1 / (dwell * n_samples):.0f} Hz "
                f"need {1000 * amplitude / HZ_PER_TESLA:.1f} mT/m, over max-gradient of "
                f"{self._scanner.max_gradient:g} mT/m; lower bandwidth or matrix, or enlarge fov"
            )
        self._read = self._plateau("x", amplitude, self.on_raster(n_samples * dwell), system.adc_dead_time)
        ramp = self._read.rise_time
        self.adc = pp.make_adc(n_samples, dwell=dwell, delay=max(ramp, system.adc_dead_time), system=system)
        self.read_seconds = 2 * ramp + self._read.flat_time
        # Sample n // 2 lies at k = 0 exactly.
        self._to_echo = ramp + (n_samples // 2 + 0.5) * dwell
        self._to_start = -amplitude * (self._to_echo - ramp / 2)
        self._from_end = -self._read.area - self._to_start

    def _design_lobes(self) -> None:
        """Give the lobes on either side of the readout all the time that the TR leaves."""
        protocol, scanner = self._protocol, self._scanner
        edge = 0 if protocol.is_radial else 500 * protocol.columns / protocol.fov
        areas = (
            math.hypot(self._to_start, edge, self._slice_before),
            math.hypot(self._from_end, edge, self._slice_after),
        )
        if protocol.is_balanced:
            areas = (max(areas), max(areas))
        before, after = (self._shortest(area) for area in areas)
        excitation = pp.calc_duration(self.select)
        # In bSSFP the echo lies midway between the pulses, so the gap after a TR needs its match before it.
        before += self._tick * round(self.gap / self._tick) * protocol.is_balanced
        self.shortest = shortest = excitation + before + self.read_seconds + after + self.gap
        self.longest = _LONGEST_BALANCED_TR if protocol.is_balanced else _LONGEST_TR
        limits = f"max-gradient of {scanner.max_gradient:g} mT/m and max-slew of {scanner.max_slew:g} T/m/s"
        needs = (
            f"under {limits}, and bandwidth {protocol.bandwidth:g}, TR is at least {1000 * shortest:.2f} ms"
        )
        wanted = protocol.tr / 1000 if protocol.tr else max(PAPER_TR, shortest)
        self.seconds = self.on_raster(wanted - self.gap) + self.gap
        if self.seconds < shortest - 1e-9:
            raise ValueError(f"a TR of {protocol.tr:g} ms cannot be met: {needs}")
        if not protocol.tr and shortest > self.longest:
            raise ValueError(
                f"{needs}, over the {1000 * self.longest:g} ms that {protocol.contrast} is given "
                "unless tr says so"
            )
        before += self._tick * (round((self.seconds - shortest) / self._tick) // 2)
        after = self.seconds - excitation - before - self.read_seconds - self.gap
        self._rewound = areas[1]
        self._before, self._after = self._gentlest(areas[0], before), self._gentlest(areas[1], after)
        self.echo_seconds = excitation / 2 + before + self._to_echo

    def _shortest(self, area: float) -> float:
        ramp = self.on_raster(min(math.sqrt(area / self._most_slew), self._most_gradient / self._most_slew))
        return ramp + max(ramp, self.on_raster(area / min(self._most_gradient, self._most_slew * ramp)))

    def _gentlest(self, area: float, seconds: float) -> tuple[float, float]:
        """Give the ramp and plateau of the lobe of this length that slews least."""
        longest = min(seconds / 2, seconds - area / self._most_gradient)
        ramp = math.floor(longest / self._tick + 1e-6) * self._tick
        self._note(area / (seconds - ramp), ramp)
        return ramp, max(0.0, seconds - 2 * ramp)

    def _lobes(self, areas: tuple[float, ...], ramp: float, flat: float) -> list[Event]:
        return [
            pp.make_trapezoid(
                axis,
                amplitude=self._kept(area / (ramp + flat)),
                flat_time=flat,
                rise_time=ramp,
                fall_time=ramp,
                system=self.system,
            )
            for axis, area in zip("xyz", areas, strict=True)
        ]

    def _reading(self, axis: str, share: float) -> Event:
        amplitude = self._read.amplitude
        scaled = copy(pp.scale_grad(self._read, self._kept(share * amplitude) / amplitude))
        scaled.channel = axis
        return scaled

    def _kept(self, amplitude: float) -> float:
        is_lost = self._scanner.is_ge and abs(amplitude) < _LEAST_HZ_PER_M
        return _LEAST_HZ_PER_M if is_lost else float(amplitude)
