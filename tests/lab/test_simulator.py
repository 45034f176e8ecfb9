import tracemalloc
from dataclasses import replace
from itertools import islice
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from psstream.lab import Cine, ScanPlan, moving_region, score, simulate, torso_phantom
from psstream.mrd import Flag

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent")
SMALL = ScanPlan(rows=33, columns=40, coils=3, frames=40)


def test_the_default_is_the_papers_case():
    assert (ScanPlan().n_frames, ScanPlan().duration) == (300, pytest.approx(4.08))


@pytest.mark.parametrize(("rows", "columns"), [(33, 40), (32, 37)])
def test_lines_are_those_of_a_full_two_dimensional_transform(rows, columns):
    scan = simulate(replace(SMALL, rows=rows, columns=columns, noise=0, breathing=2, navigator_lines=2))
    images = np.stack([scan.subject.image(frame) for frame in range(scan.n_frames)])
    coil_images = np.fft.ifftshift(images[:, None] * scan.receiver.maps, (2, 3))
    kspace = np.fft.fftshift(np.fft.fft2(coil_images, norm="ortho"), (2, 3))
    np.testing.assert_allclose(scan.kspace, kspace[np.arange(200) // 5, :, scan.rows], atol=1e-5)
    np.testing.assert_array_equal(scan.truth, np.abs(images))
    assert scan.noise is None


def test_messages_are_the_arrays_and_each_pass_covers_kspace():
    scan = simulate(SMALL)
    messages = list(scan.messages())
    noise, readouts = messages[:32], messages[32:]
    assert len(messages) == scan.n_readouts
    np.testing.assert_array_equal(np.hstack([one.data for one in noise]), scan.noise)
    np.testing.assert_array_equal([one.data for one in readouts], scan.kspace)
    assert [one.header.idx.kspace_encode_step_1 for one in readouts] == scan.rows.tolist()
    assert [one.header.flags == Flag.NAVIGATION for one in readouts] == scan.is_navigator.tolist()
    passes = scan.rows[~scan.is_navigator][:99].reshape(3, 33)
    assert (np.sort(passes) == np.arange(33)).all()
    assert (passes[0] != passes[1]).any()
    assert ismrmrd.xsd.CreateFromDocument(scan.header.xml).encoding[0].encodedSpace.matrixSize.y == 33


def test_a_longer_scan_extends_a_shorter_and_another_seed_differs():
    plan = replace(SMALL, breathing=2)
    short = simulate(plan).kspace
    np.testing.assert_array_equal(simulate(replace(plan, frames=400)).kspace[:160], short)
    assert not np.allclose(simulate(replace(plan, seed=1)).kspace, short)


def test_noise_has_its_level_and_correlation_in_the_data_and_in_the_noise_scan():
    plan = replace(SMALL, noise=0.02, noise_correlation=0.5, noise_readouts=160)
    scan = simulate(plan)
    added = np.hstack(list(scan.kspace - simulate(replace(plan, noise=0)).kspace))
    for noise in (added, scan.noise):
        np.testing.assert_allclose(np.abs(np.cov(noise))[0] / 0.02**2, [1, 0.5, 0.25], atol=0.05)


def test_a_long_scan_is_made_as_it_is_read():
    tracemalloc.start()
    scan = simulate(replace(SMALL, frames=None, seconds=1800, breathing=2))
    assert sum(1 for _ in islice(scan.messages(), 500)) == 500
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert scan.n_frames > 130_000
    assert peak < 10e6


def _spot_path(**options):
    y, x = np.indices((48, 48))
    spot = np.exp(-((y - 24) ** 2 + (x - 24) ** 2) / 8)[None]
    scan = simulate(ScanPlan(rows=48, columns=48, coils=1, seconds=4, **options), spot)
    weights = scan.truth / scan.truth.sum((1, 2), keepdims=True)
    return scan, np.stack([(weights * y).sum((1, 2)), (weights * x).sum((1, 2))], axis=1) - 24


def test_breathing_moves_the_heart_a_few_pixels_along_both_axes():
    _, path = _spot_path(breathing=3)
    np.testing.assert_allclose(np.ptp(path, axis=0), [2.4, 1.8], rtol=0.2)
    assert 1.4 < path[:, 0].argmax() * 0.0136 < 2.6


def test_a_shift_is_sudden():
    scan, path = _spot_path(shift_at=2.0, shift=5)
    np.testing.assert_allclose(path[: scan.shifted_frames.start], 0, atol=0.01)
    np.testing.assert_allclose(path[scan.shifted_frames] - (3, 4), 0, atol=0.01)


def test_a_premature_beat_comes_early_and_the_rhythm_resumes():
    plan = replace(SMALL, frames=300)
    regular, ectopic = simulate(plan), simulate(replace(plan, premature_beat=1.5))
    beat = ectopic.premature_frames
    assert beat.start * plan.frame_seconds == pytest.approx(1.5, abs=0.45)
    assert ectopic.subject.rhythm.phase(beat.start * plan.frame_seconds) < 0.02
    changed = np.abs(regular.truth - ectopic.truth).max((1, 2)) > 1e-4
    assert changed[beat].all()
    assert not changed[:60].any()
    assert not changed[250:].any()


def test_the_feature_is_three_pixels_wide_and_moves():
    plain, marked = simulate(SMALL), simulate(replace(SMALL, feature=0.1))
    np.testing.assert_allclose(marked.truth - plain.truth, marked.feature, atol=1e-6)
    np.testing.assert_allclose(marked.feature.sum((1, 2)), 0.9, rtol=1e-4)
    assert marked.feature_mask.any((1, 2)).all()
    assert not marked.feature_mask.all(0).any()


def test_only_the_phantoms_heart_beats_and_variants_differ():
    phantom = torso_phantom(64, 64)
    assert 0.02 < moving_region(phantom).mean() < 0.15
    assert score(torso_phantom(64, 64, variant=1), phantom).psnr < 30


def test_fitting_keeps_a_circle_round():
    y, x = np.indices((30, 90))
    disc = np.hypot(2 * (y - 14.5), x - 44.5) < 20
    fitted = Cine(disc[None] * 1.0, pixel_aspect=2).fitted(40, 46, crop=92).phases[0] > 0.5
    assert fitted.any(0).sum() == fitted.any(1).sum() == 20


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coils": 0}, "coils must be from 1 to 128"),
        ({"rows": 64.5}, "whole number"),
        ({"noise": np.nan}, "noise must be"),
        ({"seconds": 1, "frames": 5}, "not both"),
        ({"shift_at": 9}, "the scan lasts 4.08 s"),
    ],
)
def test_a_bad_plan_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ScanPlan(**options)


@needs_data
def test_headers_follow_the_independent_sample():
    with h5py.File(DATA / "sample-scan.h5") as file:
        theirs = file["dataset/data"].fields("head")[:]
    ours = [one.header for one in simulate(ScanPlan(rows=80, columns=96, coils=8, frames=200)).messages()]
    for name in ("flags", "scan_counter", "acquisition_time_stamp", "center_sample", "read_dir", "phase_dir"):
        np.testing.assert_array_equal([getattr(header, name) for header in ours], theirs[name], name)


@needs_data
def test_a_frozen_heart_scores_as_in_the_independent_table():
    truth = simulate(ScanPlan(crop=220), np.load(DATA / "scd-1.npy")).truth
    scores = score(np.broadcast_to(truth.mean(0), truth.shape), truth)
    assert (scores.psnr, scores.moving_psnr) == pytest.approx((33.3, 18.2), abs=0.5)
