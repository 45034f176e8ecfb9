import numpy as np
import pytest

from psstream.lab import ScanPlan, simulate
from psstream.recon import get_method, machine, prepare
from psstream.recon.fourier import readout_to_image, resample, to_image, to_kspace
from psstream.recon.frames import Lines, RowAverage
from psstream.recon.partial_fourier import filled, missing_samples
from psstream.recon.preparation.coils import compress, compression_matrices, noise_covariance, whitener
from psstream.recon.preparation.maps import estimate_maps
from tests.recon.plain import error, fourier_matrix, random_complex


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("size", [7, 10])
def test_the_fourier_convention(random, size):
    values = random_complex(random, size)
    assert error(to_kspace(values, 0), fourier_matrix(size) @ values) < 1e-12
    assert error(to_image(values, 0), fourier_matrix(size).conj().T @ values) < 1e-12
    assert error(resample(values, 3 * size, 0)[(3 * size // 2) % 3 :: 3], values) < 1e-12


@pytest.mark.parametrize(
    ("n_samples", "centre", "n_encoded", "n_columns"),
    [(20, 10, 20, 20), (21, 10, 21, 9), (15, 5, 20, 10), (15, 10, 21, 21), (22, 12, 20, 7)],
)
def test_a_readout_is_placed_by_its_centre_sample(random, n_samples, centre, n_encoded, n_columns):
    samples = random_complex(random, 2, n_samples)
    frequencies = np.arange(n_samples) - centre
    on_grid = (frequencies >= -(n_encoded // 2)) & (frequencies < n_encoded - n_encoded // 2)
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(n_columns) - n_columns // 2) / n_encoded)
    expected = (samples * on_grid) @ waves / np.sqrt(n_encoded)
    assert error(readout_to_image(samples, centre, n_encoded, n_columns), expected) < 1e-6


def test_whitening_leaves_independent_unit_noise_and_ignores_a_dead_channel(random):
    mixing = random_complex(random, 5, 5) * np.array([1, 30, 0, 0.2, 4])[:, None]
    noise = mixing @ random_complex(random, 5, 20000)
    matrix = whitener(noise_covariance(noise), noise.shape[1])
    assert np.allclose(noise_covariance(matrix @ noise), np.diag([1, 1, 0, 1, 1]), atol=0.02)


def test_noise_that_is_white_but_for_chance_is_hardly_mixed(random):
    covariance = noise_covariance(random_complex(random, 16, 500) / np.sqrt(2))
    assert error(whitener(covariance, 500), np.eye(16)) < 0.3 * error(whitener(covariance), np.eye(16))


def test_compression_keeps_the_signal_and_is_aligned_along_the_readout(random):
    # The coils' span turns slowly with the column, so one matrix for all columns would lose much.
    ends = np.linalg.qr(random_complex(random, 9, 4))[0]
    angles = np.linspace(0, 1.5, 61)[:, None, None]
    spans = np.cos(angles) * ends[:, :2] + np.sin(angles) * ends[:, 2:]
    readouts = np.einsum("xcv,nvx->ncx", spans, random_complex(random, 50, 2, 61))
    matrices = compression_matrices(readouts, 2)
    assert np.linalg.norm(compress(readouts, matrices)) > 0.999 * np.linalg.norm(readouts)
    assert error(compress(readouts, matrices), np.einsum("vcx,ncx->nvx", matrices, readouts)) < 1e-6
    matrices = matrices.transpose(2, 0, 1)
    assert np.allclose(matrices @ matrices.conj().swapaxes(1, 2), np.eye(2), atol=1e-6)
    assert np.abs(np.diff(matrices, axis=0)).max() < 0.05


@pytest.mark.parametrize("gaps", [(), (19, 26, 33), (*range(1, 15, 2), *range(31, 44, 2))])
def test_maps_match_the_true_ones_even_with_gaps_in_kspace(random, gaps):
    y, x = np.mgrid[-1:1:45j, -1:1:38j]
    places = np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None]
    true = np.exp(-(np.abs(x + 1j * y - places) ** 2) / 2 + 1j * (x * places.imag + y * places.real))
    true /= np.linalg.norm(true, axis=0)
    body = (x**2 + y**2 < 0.7) * (1 + 0.3 * random.random(x.shape))
    rows = np.setdiff1d(np.arange(45), gaps)
    kspace = to_kspace(true * body, 1).swapaxes(0, 1)
    maps = estimate_maps(RowAverage.of([Lines(kspace[rows], rows)], 45)).first
    assert np.allclose(np.linalg.norm(maps, axis=0), 1, atol=1e-5)
    assert np.abs((maps.conj() * true).sum(0))[body > 0].min() > 0.99


@pytest.mark.parametrize("shape", [(9, 12), (12, 9)])
def test_partial_fourier_restores_a_real_image(random, shape):
    image = random.random(shape)
    missing = missing_samples(shape, slice(3, None), slice(None))
    kspace = to_kspace(image, (0, 1))
    kspace[:3] = 0
    restored = to_kspace(filled(to_image(kspace, (0, 1)), missing), (0, 1))
    # The first row of an even size is its own mirror image, so nothing can stand in for it.
    first = 1 - shape[0] % 2
    assert error(restored[first:], to_kspace(image, (0, 1))[first:]) < 1e-12
    assert not missing_samples(shape, slice(None), slice(None)).any()


@pytest.mark.parametrize("noise", [0.005, 0.04])
def test_the_noise_level_is_found_without_a_noise_scan(noise):
    scan = simulate(ScanPlan(rows=51, columns=64, coils=6, noise=noise))
    levels = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows).levels
    assert not levels.noise_measured
    assert levels.noise / levels.gain == pytest.approx(scan.noise.std(), rel=0.15)


def test_container_limits_are_read_in_both_cgroup_versions(tmp_path):
    membership = tmp_path / "membership"
    membership.write_text("0::/site/service\n")
    assert machine.cpu_quota(tmp_path, membership) == np.inf
    (tmp_path / "site" / "service").mkdir(parents=True)
    (tmp_path / "site" / "service" / "cpu.max").write_text("max 100000\n")
    (tmp_path / "site" / "cpu.max").write_text("150000 100000\n")
    assert machine.cpu_quota(tmp_path, membership) == 1.5
    (tmp_path / "cpu").mkdir()
    (tmp_path / "cpu" / "cpu.cfs_quota_us").write_text("50000\n")
    (tmp_path / "cpu" / "cpu.cfs_period_us").write_text("100000\n")
    assert machine.cpu_quota(tmp_path, membership) == 0.5
    (tmp_path / "site" / "memory.max").write_text("5000\n")
    (tmp_path / "site" / "memory.stat").write_text("anon 1200\nfile 3000\n")
    assert machine.available_memory(tmp_path, membership) == 3800


def test_threads_follow_affinity_unless_set(monkeypatch):
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: {3}, raising=False)
    assert machine.thread_count() == 1
    monkeypatch.setenv("PSSTREAM_THREADS", "5")
    assert machine.thread_count() == 5
    monkeypatch.setenv("PSSTREAM_THREADS", "many")
    with pytest.raises(ValueError, match="PSSTREAM_THREADS"):
        machine.thread_count()


def test_a_method_that_will_not_fit_is_refused_before_it_starts(monkeypatch):
    scan = simulate(ScanPlan(rows=16, columns=16, coils=2))
    problem = prepare(scan.kspace, scan.rows, scan.is_navigator, scan.n_rows)
    monkeypatch.setattr(machine, "available_memory", lambda: 1000)
    with pytest.raises(ValueError, match=r"'tikhonov' on 32 frames of 16 x 16 needs about .* GB"):
        get_method("tikhonov").run(problem)
