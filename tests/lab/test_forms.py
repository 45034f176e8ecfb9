"""Each form is undone here by the rules of the format, which must lead back to the clean samples."""

import numpy as np
import pytest

from psstream.lab import FORMS, ScanPlan, simulate, with_forms
from psstream.mrd import Acquisition, Flag, Waveform, encode, parse_header

CLEAN = simulate(ScanPlan(rows=32, columns=27, coils=3, frames=30, noise_readouts=4))
IMAGING = Flag.NAVIGATION | Flag.REVERSE | Flag.LAST_IN_MEASUREMENT | Flag.LAST_IN_REPETITION


def readouts(scan):
    return [one for one in scan.messages() if isinstance(one, Acquisition) and one.header.flags != Flag.NOISE]


def along_readout(samples):
    return np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(samples, -1), norm="ortho"), -1)


def undone(scan):
    """Rows and samples (readout, coil, column), in image space along the readout."""
    encoding = scan.encoding
    (width, height, _), limit = encoding.encoded.matrix, encoding.limits["kspace_encoding_step_1"]
    rows, lines = [], []
    for one in readouts(scan):
        header, data = one.header, one.data
        row = header.idx.kspace_encode_step_1 + height // 2 - limit.center
        if (header.flags & ~IMAGING) or not data.size or not np.isfinite(data).all() or row >= height:
            continue
        kept = np.arange(header.discard_pre, data.shape[1] - header.discard_post)
        places = data.shape[1] - 1 - kept if header.flags & Flag.REVERSE else kept
        line = np.zeros((len(data), width), complex)
        line[:, places - header.center_sample + width // 2] = data[:, kept]
        rows.append(row - height // 2 + 16)
        lines.append(along_readout(line)[:, width // 2 - 13 : width // 2 + 14])
    return np.array(rows), np.array(lines)


@pytest.mark.parametrize("name", FORMS)
def test_a_form_changes_the_stream_repeatably_and_can_be_sent(name):
    def wire(scan):
        return [scan.header.xml, *map(encode, scan.messages())]

    before = wire(CLEAN)
    scan = with_forms(CLEAN, name)
    assert wire(scan) == wire(scan) != before
    assert wire(CLEAN) == before
    assert parse_header(scan.header.xml) == scan.header
    assert scan.truth.shape == (scan.n_frames, *scan.encoding.recon.matrix[1::-1])


LOSSLESS = [
    *("oversampling=1.5", "discard", "reversed", "line-offset", "phase-oversampling", "oblique", "dummy"),
    *("phase-correction", "feedback", "phase-stabilisation", "surface-coil", "empty", "non-finite"),
    *("off-grid", "early-last-flag", "waveforms", "midnight", "unflagged"),
]


@pytest.mark.parametrize("forms", [*([name] for name in LOSSLESS), LOSSLESS], ids=" ".join)
def test_lossless_forms_hold_the_clean_samples(forms):
    scan = with_forms(CLEAN, *forms)
    rows, lines = undone(scan)
    assert scan.outcome == "same"
    np.testing.assert_array_equal(rows, CLEAN.rows)
    np.testing.assert_allclose(lines, along_readout(CLEAN.kspace), atol=1e-5)


@pytest.mark.parametrize(("form", "first", "last"), [("partial-fourier", 8, 31), ("phase-resolution", 4, 27)])
def test_missing_lines_leave_the_others_in_place(form, first, last):
    rows, lines = undone(with_forms(CLEAN, form))
    kept = (CLEAN.rows >= first) & (CLEAN.rows <= last)
    counters = [one.header.scan_counter - 4 for one in readouts(with_forms(CLEAN, form))]
    np.testing.assert_array_equal(rows[kept[counters]], CLEAN.rows[kept])
    np.testing.assert_allclose(lines[kept[counters]], along_readout(CLEAN.kspace[kept]), atol=1e-5)


@pytest.mark.parametrize("forms", [["uneven-frames"], ["phase-resolution=0.5", "partial-fourier=0.6"]])
def test_no_frame_is_left_without_a_true_imaging_line(forms):
    scan = with_forms(CLEAN, *forms)
    frames = np.array([one.header.scan_counter // 4 - 1 for one in readouts(scan)])
    assert min(np.bincount(frames, minlength=30)) == 2
    for frame, row, line in zip(frames, *undone(scan), strict=True):
        signal = CLEAN.receiver.sample(CLEAN.subject.image(frame), [row])[0]
        assert np.std(line - along_readout(signal)) == pytest.approx(0.01, rel=0.3)


def test_an_asymmetric_echo_loses_only_its_start():
    expected = along_readout(CLEAN.kspace * (np.arange(27) >= 7))
    np.testing.assert_allclose(undone(with_forms(CLEAN, "asymmetric-echo"))[1], expected, atol=1e-5)


def test_each_series_holds_the_samples_of_what_is_expected_of_it():
    scan = with_forms(CLEAN, "interleaved-slices=3", "sets")
    assert [one.header.idx.slice for one in readouts(scan)[:4]] == [0, 1, 2, 0]
    clean, lines = along_readout(CLEAN.kspace), undone(scan)[1]
    assert len({scan.expected(clean, index).tobytes() for index in range(6)}) == 6
    for index, series in enumerate(scan.series):
        own = [
            {"slice": one.header.idx.slice, "set": one.header.idx.set} == series.counters
            for one in readouts(scan)
        ]
        np.testing.assert_allclose(lines[own][:30], scan.expected(clean, index), atol=1e-5)


def test_counters_number_the_frames_and_wrap():
    sent = readouts(with_forms(CLEAN, "repetition-frames=65530"))
    assert [one.header.idx.repetition for one in sent] == [(65530 + n // 4) % 65536 for n in range(120)]
    assert not any(one.header.flags for one in sent)


def test_earlier_noise_keeps_its_own_coil_order():
    scan = with_forms(CLEAN, "reordered-coils", "earlier-noise", "waveforms")
    assert scan.header.noise_dependency == scan.earlier.header.measurement_id
    np.testing.assert_array_equal(np.hstack([one.data for one in scan.earlier.messages()]), CLEAN.noise)
    order = [scan.earlier.header.coil_labels.index(label) for label in scan.header.coil_labels]
    assert all(place != coil for place, coil in enumerate(order))
    sent = [one.data for one in scan.messages() if not isinstance(one, Waveform)]
    np.testing.assert_array_equal(sent, CLEAN.kspace[:, order])


def test_noise_scaled_by_dwell_and_bandwidth_gives_the_datas_level():
    scan = with_forms(CLEAN, "noise-dwell", "noise-bandwidth")
    noise, data = next(scan.messages()), readouts(scan)[0]
    ratio = data.header.sample_time_us / noise.header.sample_time_us * scan.header.relative_noise_bandwidth
    np.testing.assert_allclose(noise.data / ratio**0.5, CLEAN.noise[:, :27], rtol=1e-5)


@pytest.mark.parametrize(
    ("form", "message"),
    [("spiral", "there are: one-frame"), ("reversed=1", "no value"), ("discard=1.5", "whole number from 0")],
)
def test_a_bad_form_is_named(form, message):
    with pytest.raises(ValueError, match=message):
        with_forms(CLEAN, form)
