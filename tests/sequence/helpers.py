"""Small sequences: psstream's own, and others that share none of its code."""

from dataclasses import replace

import numpy as np
import pypulseq as pp

import psstream
from psstream.acquisition.facts import Remark
from psstream.lab import score
from psstream.mrd import Acquisition, Counters
from psstream.sequence.read.labelling import Arrival
from psstream.sequence.read.reader import SequenceReader

SIZE, FOV = 32, 0.256
SYSTEM = pp.Opts(max_grad=40, grad_unit="mT/m", max_slew=180, slew_unit="T/m/s")
SMALL = {"rows": SIZE, "columns": SIZE, "fov": 256.0, "seconds": 1.0, "run_up": 0.2}
SUBJECT = {"coils": 4, "noise": 0.002, "heartbeat_seconds": 0.5}


def excitation(offset_hz=0.0):
    return pp.make_sinc_pulse(
        0.2,
        duration=4e-4,
        slice_thickness=0.008,
        time_bw_product=2,
        freq_offset=offset_hz,
        return_gz=True,
        system=SYSTEM,
        use="excitation",
    )


def lobe(axis, area):
    return pp.make_trapezoid(axis, area=area, duration=8e-4, system=SYSTEM)


def save(sequence, path, fov=(FOV, FOV, 0.008), old=False, **definitions):
    for name, value in definitions.items():
        sequence.set_definition(name, value)
    if fov:
        sequence.set_definition("FOV", list(fov))
    sequence.write(str(path), check_timing=False, v141_compat=old)
    return path


def lines_file(
    path,
    trains,
    *,
    n_samples=SIZE,
    before=SIZE / 2,
    slices=(0,),
    kz=0,
    label=None,
    axes="xy",
    last=(),
    degrees=0,
    receiver=None,
    **saving,
):
    """Gradient echoes with k = 0 between two samples. Each train is the lines after one pulse."""
    sequence = pp.Sequence(SYSTEM)
    read = pp.make_trapezoid(axes[0], flat_area=n_samples / FOV, flat_time=n_samples * 2e-5, system=SYSTEM)
    adc = pp.make_adc(n_samples, dwell=2e-5, delay=read.rise_time)
    pulses = [excitation(offset) for offset in slices]
    to_start, spoiler = lobe(axes[0], -(read.area - read.flat_area) / 2 - before / FOV), lobe("z", 500)

    def turned(*events):
        return pp.rotate(*events, angle=np.radians(degrees), axis="z", system=SYSTEM) if degrees else events

    for number, train in enumerate(trains):
        if receiver:
            adc.freq_offset, adc.phase_offset = receiver(train[0])
        for pulse, select, rephase in pulses:
            if label and label(number):
                sequence.add_block(pp.make_delay(1e-5), *label(number))
            sequence.add_block(pulse, select)
            rephase = lobe("z", rephase.area + kz * (number % 2))
            sequence.add_block(*turned(to_start, lobe(axes[1], train[0] / FOV)), rephase)
            for echo, line in enumerate(train):
                if echo:
                    sequence.add_block(lobe(axes[1], (line - train[echo - 1]) / FOV))
                sequence.add_block(*turned(pp.scale_grad(read, (-1) ** echo)), adc)
            sequence.add_block(spoiler)
            for event in last:
                sequence.add_block(event)
    return save(sequence, path, **saving)


def navigated_lines(n_frames=60, seed=0):
    lines = (
        np.concatenate([np.random.default_rng([seed, n]).permutation(SIZE) for n in range(n_frames)])
        - SIZE // 2
    )
    return [[line] for frame in lines[: 3 * n_frames].reshape(-1, 3).tolist() for line in (0, *frame)]


def spiral_file(path, n_arms=160, degrees=137.508, **saving):
    """Arms of two turns, with no labels and no noise readouts."""
    sequence, (pulse, select, rephase) = pp.Sequence(SYSTEM), excitation()
    along = np.sin(np.linspace(0, np.pi / 2, 161)) ** 2
    arm = SIZE / 2 / FOV * along * np.exp(4j * np.pi * along)
    adc, spoiler = pp.make_adc(160, dwell=1e-5), lobe("z", 500)
    for number in range(n_arms):
        steps = np.diff(arm * np.exp(1j * np.radians(degrees * number))) / 1e-5
        shapes = (
            pp.make_arbitrary_grad(axis, part, first=0, last=0, max_slew=1e12, system=SYSTEM)
            for axis, part in (("x", steps.real), ("y", steps.imag))
        )
        sequence.add_block(pulse, select)
        sequence.add_block(rephase)
        sequence.add_block(*shapes, adc)
        sequence.add_block(spoiler)
    return save(sequence, path, **saving)


def edited(readouts, **changes):
    return [Acquisition(replace(one.header, **changes), one.data) for one in readouts]


def unlabelled(readouts):
    return edited(readouts, idx=Counters(), flags=0, center_sample=0)


def read(header, readouts, folder=None, key=None):
    """The readouts as the sorting gets them, and the warnings."""
    reader = SequenceReader(header, folder, key)
    events = [*(event for one in readouts for event in reader.add(one, 0.0)), *reader.finish()]
    warnings = [one.text for one in events if isinstance(one, Remark) and one.level == "warning"]
    return [one.acquisition for one in events if isinstance(one, Arrival)], warnings


def reconstructed(header, readouts, folder=None, **settings):
    """The frames, the status, and the first image."""
    images = []
    status = psstream.reconstruct_stream(
        header,
        edited(readouts),
        images.append,
        {"pixels": "float", **settings},
        sequence_dir=folder,
        on_notice=lambda notice: None,
    )
    return np.stack([image.data[0, 0] for image in images]), status, images[0]


def assert_beats(frames, truth, by=2):
    """The heart is where it should be, and moves: the frames beat the true mean image, held still."""
    still = score(np.broadcast_to(truth.mean(axis=0), truth.shape), truth)
    assert score(frames, truth).moving_psnr > still.moving_psnr + by
