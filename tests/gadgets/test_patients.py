"""Real coils and patients: images that are right, or that say that they are not."""

import re
from functools import cache

import numpy as np
import pytest

import psstream
from psstream.lab import ScanPlan, score, score_heart, simulate
from psstream.recon.flicker import period_of
from psstream.recon.frames import Lines
from psstream.recon.preparation import maps
from psstream.recon.subspace.block import Correction
from tests.gadgets.helpers import pixels, run, small_scan

WARNING = r"frames (\d+) to (\d+) .* do not fit their readouts"


@cache
def realistic(**changes):
    return simulate(ScanPlan.realistic(**{"rows": 48, "columns": 48, "coils": 8, "frames": 300} | changes))


def trusted(images):
    return np.array([image.meta["psstream_trusted"] == ["1"] for image in images])


def test_wrap_leaves_no_stripes_across_the_heart(monkeypatch):
    scan = realistic()
    mended = score_heart(pixels(run(scan, rank="auto")[0][0]), scan.truth)
    monkeypatch.setattr(maps, "_STANDING_OUT", 1e6)
    smooth = score_heart(pixels(run(scan, rank="auto")[0][0]), scan.truth)
    assert mended.psnr > smooth.psnr + 4
    assert mended.moving_psnr > smooth.moving_psnr + 3


def test_even_shading_is_close_to_the_picture_from_distant_coils():
    scan, flat = small_scan(coil_layout="loops", coils=8), small_scan(coils=8)
    kept, even = (score(pixels(run(scan, shading=how)[0][0]), flat.truth) for how in ("keep", "even"))
    assert even.psnr > kept.psnr + 3


@pytest.mark.parametrize("changes", [{}, {"sampling": "comb", "lines_per_frame": 8, "frames": 120}], ids=str)
def test_calm_breathing_gets_no_warning(changes):
    series, status = run(realistic(**changes), rank="auto", output="window,live,final")
    assert (status.warnings, status.untrusted_frames) == ([], 0)
    assert all(trusted(images).all() for images in series)
    assert 0.2 < status.misfit < 2


def test_a_deep_breath_is_told_by_its_frames():
    scan = small_scan(frames=500, deep_breath_at=4.0)
    (images,), status = run(scan, rank="auto")
    doubted = np.flatnonzero(~trusted(images))
    assert status.untrusted_frames == len(doubted) > 0
    assert np.abs(doubted * scan.plan.frame_seconds - 4.0).max() < 1.5
    told = [found for text in status.warnings if (found := re.search(WARNING, text))]
    assert (int(told[0][1]), int(told[-1][2])) == (doubted[0], doubted[-1])
    assert all("NOT TRUSTED" in images[frame].meta["ImageComments"][0] for frame in doubted)


def test_mislabelled_lines_are_not_trusted():
    scan = small_scan(frames=150)
    messages = list(scan.messages())
    late = [one.header.idx for one in messages[32 + 4 * 90 :] if not one.header.flags]
    for counters, line in zip(late, np.roll([one.kspace_encode_step_1 for one in late], 1), strict=True):
        counters.kspace_encode_step_1 = int(line)
    (images,), _ = run(scan, messages)
    assert trusted(images)[:80].all()
    assert not trusted(images)[100:].any()


def test_the_history_grows_until_the_patient_moves_and_then_starts_again():
    still, moved = small_scan(frames=700), small_scan(frames=700, shift_at=7.0)
    (images,), status = run(still, rank="auto")
    assert status.history_s == pytest.approx(still.plan.duration, abs=0.2)
    assert status.rank > int(re.search(r"rank=(\d+)", images[0].meta["psstream_used"][0])[1])
    (shortened,), status = run(moved, rank="auto")
    assert status.history_s == pytest.approx(moved.plan.duration - 7.0, abs=0.3)
    (fixed,), _ = run(moved, rank="auto", history=6)
    shortened, fixed = (score(pixels(one)[-70:], moved.truth[-70:]).psnr for one in (shortened, fixed))
    assert shortened > max(fixed + 0.5, 43)


@pytest.mark.parametrize("output", ["window", "final"])
def test_the_residual_step_shows_flow_that_the_subspace_cannot_hold(monkeypatch, output):
    scan = small_scan(frames=250, flow=0.3, sampling="centre-heavy")
    corrected = score(pixels(run(scan, output=output)[0][0]), scan.truth)
    monkeypatch.setattr(Correction, "__call__", lambda self, frames, numbers: None)
    plain = score(pixels(run(scan, output=output)[0][0]), scan.truth)
    assert corrected.moving_psnr > plain.moving_psnr + 1


@pytest.mark.parametrize("output", ["window", "live", "final"])
def test_the_period_of_interleaved_lines_does_not_flicker(output):
    scan = realistic(sampling="interleaved", lines_per_frame=12, frames=120)
    images, truth = pixels(run(scan, rank="auto", output=output)[0][0])[-60:], scan.truth[-60:]
    errors = images * (truth.mean() / images.mean()) - truth
    power = (np.abs(np.fft.rfft(errors[:, 12:36, 12:36], axis=0)) ** 2).mean((1, 2))
    # Four frames make the period, so its lines are at 15 and 30 cycles.
    flicker = (2 * power[15] + power[30]) ** 0.5 / len(errors)
    assert flicker < 0.01 * truth[:, 12:36, 12:36].max()


def test_a_scan_without_navigators_survives_the_fall_to_the_steady_state():
    options = {"sampling": "comb", "lines_per_frame": 6, "frames": 120}
    falling, steady = (
        score_heart(pixels(run(scan, rank="auto", output="final")[0][0])[30:], scan.truth[30:])
        for scan in (realistic(**options), realistic(**options, steady_state_seconds=0))
    )
    assert falling.moving_psnr > steady.moving_psnr - 1.5


@pytest.mark.parametrize("changes", [{}, {"sampling": "comb", "lines_per_frame": 8}], ids=str)
def test_a_movement_does_not_spoil_the_final_frames_before_it(changes):
    still, moved = (realistic(frames=None, seconds=4, shift_at=at, **changes) for at in (None, 2.5))
    before = slice(int(2.4 / still.plan.frame_seconds))
    results = [run(scan, rank="auto", output="final") for scan in (still, moved)]
    assert [status.solves for _, status in results] == [1, 2]
    usual, got = (score_heart(pixels(series[0])[before], still.truth[before]) for series, _ in results)
    assert len(results[1][0][0]) == moved.n_frames
    assert got.moving_psnr > usual.moving_psnr - 1.5


def test_live_frames_without_a_navigator_follow_the_heart_just_after_the_warm_up():
    scan, early = realistic(sampling="interleaved", lines_per_frame=12, frames=120), slice(12, 36)
    series, _ = run(scan, list(scan.messages())[: 32 + 12 * early.stop], rank="auto", output="window,live")
    window, live = (score_heart(pixels(images)[early], scan.truth[early]).moving_psnr for images in series)
    assert live > window - 5


@pytest.mark.parametrize("changes", [{}, {"sampling": "comb", "lines_per_frame": 8}], ids=str)
def test_each_output_marks_and_names_its_own_wrong_frames(changes):
    scan = realistic(frames=None, seconds=5, shift_at=3, shift=3, **changes)
    series, status = run(scan, rank="auto", output="window,live")
    moved = round(3 / scan.plan.frame_seconds)
    for kind, images in zip(("window", "live"), series, strict=True):
        doubted = np.flatnonzero(~trusted(images))
        told = [found for text in status.warnings if (found := re.match(f"{kind} {WARNING}", text))]
        assert (int(told[0][1]), int(told[-1][2])) == (doubted[0], doubted[-1])
        assert -8 <= doubted[0] - moved <= 3


@pytest.mark.parametrize("step", [1, 3])
def test_frames_that_have_the_centre_keep_their_own_contrast_however_unlike_their_neighbours(step):
    scan, random = small_scan(rows=32, columns=32, coils=6, frames=24), np.random.default_rng(0)
    truth = (scan.truth / scan.truth.max()) ** random.uniform(0.5, 2, (24, 1, 1))
    y, x = np.mgrid[-1:1:32j, -1:1:32j]
    coils = np.array([np.exp(1j * a - ((y - np.sin(a)) ** 2 + (x - np.cos(a)) ** 2) / 2) for a in range(6)])
    coil_images = np.fft.ifftshift(truth[:, None] * coils / np.linalg.norm(coils, axis=0), (2, 3))
    kspace = np.fft.fftshift(np.fft.fft2(coil_images, norm="ortho"), (2, 3)).swapaxes(1, 2)
    kspace += 0.002 * random.normal(size=(*kspace.shape, 2)) @ [1, 1j]
    frames, rows = np.mgrid[:24, :32]
    kept = (rows % step == frames % step) | (np.abs(rows - 16) < 4)
    images = psstream.reconstruct(kspace[kept], rows[kept], None, 32, frames=frames[kept]).frames()
    gains = (images * truth).sum((1, 2)) / (truth**2).sum((1, 2))
    assert gains.max() / gains.min() < 1.06


@pytest.mark.parametrize(
    ("n_in_a_beat", "wait", "period"), [(48, 0.0, 4), (9, 0.0, 1), (8, 0.06, 1), (4, 0.3, 1)]
)
def test_a_period_that_the_trigger_sets_is_the_hearts_and_no_flicker(n_in_a_beat, wait, period):
    beats, phases = np.divmod(np.arange(48), n_in_a_beat)
    readouts = [Lines(np.zeros((8, 1, 1)), np.arange(phase % 4, 32, 4)) for phase in phases]
    assert period_of(readouts, 0.09 * np.arange(48) + wait * beats) == period


def test_a_body_that_lies_across_the_images_edge_is_told_of():
    y, x = np.mgrid[-1:1:40j, -1:1:40j]
    cine = np.array([np.hypot(y, x) < radius for radius in (0.4, 0.45, 0.5, 0.45)], np.float32)
    scan = simulate(ScanPlan(rows=40, columns=40, coils=4, frames=150, noise=0.002), cine)
    messages = list(scan.messages())
    assert run(scan, messages, output="final")[1].warnings == []
    for one in messages:
        one.data = one.data * np.float32(-1) ** one.header.idx.kspace_encode_step_1
    assert "RF chop" in run(scan, messages, output="final")[1].warnings[0]
