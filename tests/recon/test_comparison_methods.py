"""What a user may expect of every comparison method at its defaults."""

from functools import cache

import numpy as np
import pytest

from psstream.lab import ScanPlan, score, simulate
from psstream.recon import get_method, prepare

PENALISED = ["xfl1", "llr", "sidwt", "lps", "tnn"]
ALL = ["zf", "lsqr", *PENALISED]


@cache
def prepared(**plan):
    scan = simulate(ScanPlan(**plan))
    return prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows, scan.noise), scan.truth


@cache
def small_scan_scores(name):
    problem, truth = prepared(rows=48, columns=48, frames=96, coils=8)
    return score(get_method(name).run(problem).frames(), truth)


@pytest.mark.parametrize("name", PENALISED)
def test_a_penalty_beats_zero_filling_least_squares_and_a_frozen_heart(name):
    _, truth = prepared(rows=48, columns=48, frames=96, coils=8)
    frozen = score(np.broadcast_to(truth.mean(0), truth.shape), truth)
    for other in small_scan_scores("zf"), small_scan_scores("lsqr"), frozen:
        assert small_scan_scores(name).psnr > other.psnr + 1
        assert small_scan_scores(name).moving_psnr > other.moving_psnr + 1


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("n_frames", [1, 2, 7])
def test_fully_sampled_frames_of_odd_size_come_back_as_they_are(name, n_frames):
    problem, truth = prepared(rows=11, columns=9, frames=n_frames, lines_per_frame=11, coils=3, noise=0)
    frames = get_method(name).run(problem).frames()
    assert (frames.shape, frames.dtype) == (truth.shape, np.complex64)
    assert score(frames, truth).psnr > 30


@pytest.mark.parametrize("name", PENALISED)
@pytest.mark.parametrize("regularisation", [0, None, 1000])
def test_one_coil_and_too_few_lines_give_bounded_images_at_any_weight(name, regularisation):
    problem, _ = prepared(rows=9, columns=8, frames=5, lines_per_frame=1, coils=1)
    assert np.abs(get_method(name).run(problem, regularisation).frames()).max() < 10


@pytest.mark.parametrize("name", ALL)
def test_progress_counts_every_step_and_can_cancel(name):
    problem, _ = prepared(rows=9, columns=8, frames=5, lines_per_frame=1, coils=1)
    calls = []
    get_method(name).run(problem, progress=lambda *call: calls.append(call))
    total = calls[0][1]
    assert (calls[0], calls[-1]) == ((0, total), (total, total))
    assert name not in PENALISED or len(calls) == total + 1

    def cancel(done, total):
        if done:
            raise InterruptedError

    with pytest.raises(InterruptedError):
        get_method(name).run(problem, progress=cancel)


def test_the_random_shifts_of_llr_are_seeded():
    problem, _ = prepared(rows=17, columns=19, frames=30, coils=2)
    first, second = (get_method("llr").run(problem).images for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_the_default_weight_follows_the_noise():
    problem, truth = prepared(rows=48, columns=48, frames=96, coils=8, noise=0.04)
    method = get_method("xfl1")
    default, for_low_noise = (
        score(method.run(problem, share * method.default_regularisation(problem)).frames(), truth)
        for share in (1, 0.25)
    )
    assert default.psnr > for_low_noise.psnr + 3
