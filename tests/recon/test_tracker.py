import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from psstream.lab import ScanPlan, simulate
from psstream.recon import get_method, prepare
from psstream.recon.frames import smooth_in_time
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.plan import Plan
from psstream.recon.subspace.sources import Navigators
from psstream.recon.subspace.tracker import Effort, Tracker
from psstream.recon.subspace.update import update
from psstream.recon.terms.second_maps import TwoSets
from tests.recon.plain import LEVELS, error, frames_of, random_complex


def wandering_navigators(random, n_frames, n_coils, n_columns, noise):
    """A strong static part, harmonics of a drifting beat, and a patient who moves now and then."""
    phase = np.cumsum(0.2 + 0.02 * random.normal(size=n_frames))
    courses = np.exp(1j * np.outer(phase, np.arange(-4, 5))) * 0.3 ** np.abs(np.arange(-4, 5))
    patterns = random_complex(random, n_frames // 900 + 1, 9, n_coils, n_columns)
    signal = np.einsum("tl,tlcx->tcx", courses, patterns[np.arange(n_frames) // 900])
    return signal + noise * random_complex(random, *signal.shape)


class InLine:
    """A worker that has always finished."""

    def submit(self, work, *arguments):
        (future := Future()).set_result(work(*arguments))
        return future


def plan_of(method="adaptive", **changes):
    source = Navigators(real=method == "adaptive")
    return replace(Plan(get_method(method), 11, LEVELS, source, 0.0136, 3, 30, 61, 3, 0.01), **changes)


def follow(frames, hops, plan, worker=None, effort=Effort()):  # noqa: B008
    """Give the tracker after each hop, and the hop's pictures."""
    tracker, start = Tracker(plan, worker or InLine(), frames[:30], None, effort), 30
    for size in hops:
        (movie,) = tracker.advance(frames[start : start + size], None, effort)
        start += size
        yield tracker, movie


def assert_is_whole(tracker):
    vectors = tracker.history.basis.vectors
    assert len(vectors) == len(tracker.history) == len(tracker.model.vectors)
    assert error(vectors.conj().T @ vectors, np.eye(vectors.shape[1])) < 1e-4


def some_frames(seed, n_frames, noise=0.01):
    random = np.random.default_rng(seed)
    return frames_of(wandering_navigators(random, n_frames, 2, 9, noise), 11, random, 6)


def test_the_history_stays_bounded_and_its_basis_orthonormal_after_500_hops():
    *_, (tracker, _) = follow(some_frames(1, 30 + 3 * 500), [3] * 500, plan_of())
    assert len(tracker.history) == 61
    assert_is_whole(tracker)


@pytest.mark.parametrize("seed", range(4))
def test_hops_may_have_any_size(seed):
    hops = np.random.default_rng(seed).choice([1, 1, 2, 7, 24, 25, 40], 20).tolist()
    plan = plan_of("adaptive" if seed > 1 else "tikhonov", history=25)
    followed = follow(some_frames(seed, 900, 0.01 * (seed % 2)), hops, plan)
    for (tracker, movie), size in zip(followed, hops, strict=True):
        assert_is_whole(tracker)
        assert np.isfinite(movie.frames()).all()
        assert len(movie) == size


def test_a_spike_leaves_no_trace_once_it_has_left_the_history():
    frames, plan = some_frames(2, 300), plan_of("tikhonov", history=25)
    *_, (_, clean) = follow(frames, [3] * 90, plan)
    frames[35].imaging.data[0] *= 1e7
    *_, (_, spiked) = follow(frames, [3] * 90, plan)
    assert error(spiked.frames(), clean.frames()) < 0.05


def test_an_update_is_pure_and_a_published_model_never_changes():
    hops = follow(some_frames(3, 300), [3] * 90, plan_of())
    tracker, _ = next(hops)
    history, model, coefficients = tracker.history, tracker.model, tracker.model.coefficients.copy()
    first, _ = update(tracker.plan, history, model, 3)
    list(hops)
    again, _ = update(tracker.plan, history, model, 3)
    assert np.array_equal(model.coefficients, coefficients)
    assert np.array_equal(again.coefficients, first.coefficients)
    assert not np.array_equal(first.coefficients, coefficients)


def test_without_a_clock_a_slow_worker_changes_no_image():
    class Slow(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            return super().submit(lambda: time.sleep(0.01) or work(*arguments))

    frames, plan = some_frames(4, 300), plan_of(history=300, frame_seconds=0.05)
    with Slow(1) as worker:
        runs = (follow(frames, [3] * 90, plan, one) for one in (None, worker))
        for (_, quick), (_, slow) in zip(*runs, strict=True):
            assert np.array_equal(quick.frames(), slow.frames())


def test_under_a_clock_hops_go_on_while_the_worker_is_stuck():
    class Stuck(InLine):
        def submit(self, work, *arguments):
            return Future() if work is update else super().submit(work, *arguments)

    hops = list(follow(some_frames(5, 300), [3] * 40, plan_of(), Stuck(), Effort(slack=-1.0)))
    assert [len(movie) for _, movie in hops] == [3] * 40
    assert hops[-1][0].is_overdue


def test_the_tracked_basis_holds_the_moving_energy_that_a_batch_svd_does():
    scan = simulate(ScanPlan(rows=45, columns=52, coils=4, seconds=14, noise=0, breathing=2))
    navigators = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows).navigators.astype(complex)
    basis = Basis.empty(navigators.shape[1]).slide(0, navigators[:45], 32)
    for stop in range(45 + 18, len(navigators), 18):
        basis = basis.slide(max(0, len(basis.vectors) + 18 - 441), navigators[stop - 18 : stop], 32)
        history = navigators[max(0, stop - 441) : stop]
        batch = np.linalg.svd(history, compute_uv=False)[1:20]
        tracked = basis.vectors[:, 1:20].conj().T @ history
        assert np.linalg.norm(tracked) ** 2 >= 0.99 * np.sum(batch**2)


@pytest.mark.parametrize("shape", [(9, 31), (31, 9)])
def test_the_batch_basis_equals_numpys_svd(shape):
    navigators = random_complex(np.random.default_rng(3), *shape)
    basis, (left, values, right) = Basis.of(navigators, 5), np.linalg.svd(navigators)
    assert error(basis.vectors * basis.values @ basis.patterns, left[:, :5] * values[:5] @ right[:5]) < 1e-9
    assert error(basis.predict(navigators), basis.vectors) < 1e-9


def test_images_carried_into_other_maps_give_the_same_coil_images():
    random = np.random.default_rng(4)
    pair = np.linalg.qr(random_complex(random, 9, 7, 2, 2))[0].transpose(3, 2, 0, 1)
    band = np.arange(-4, 4)
    # The first maps turn within the plane of both, except in the one row that has no second layer.
    turn = np.where(np.arange(9) == 4, 0, 0.4)[:, None]
    old = TwoSets(np.hstack([pair[0], pair[1][:, band]]), 9, slice(None))
    first, second = (
        np.cos(turn) * pair[0] + np.sin(turn) * pair[1],
        np.cos(turn) * pair[1] - np.sin(turn) * pair[0],
    )
    new = TwoSets(np.hstack([1j * first, second[:, band]]), 9, slice(None))
    images = random_complex(random, 3, *old.shape)
    assert error(new.encode(new.carried(images, old)), old.encode(images)) < 1e-5


def test_smoothing_hop_by_hop_equals_smoothing_at_once():
    navigators = random_complex(np.random.default_rng(5), 12, 4)
    parts = [
        smooth_in_time(navigators[:5], 0.2, after=navigators[5]),
        smooth_in_time(navigators[5:], 0.2, before=navigators[4]),
    ]
    assert error(np.concatenate(parts), smooth_in_time(navigators, 0.2)) < 1e-12
    assert error(parts[1][1], 0.2 * navigators[5] + 0.6 * navigators[6] + 0.2 * navigators[7]) < 1e-12
