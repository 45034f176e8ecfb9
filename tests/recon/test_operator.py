import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import scipy.ndimage

from benchmarks.bart import pics_command, read_array, write_case
from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.operator import PhiOperator
from psstream.recon.frames import Lines
from psstream.recon.kernel.blur import blur
from psstream.recon.methods import tikhonov
from psstream.recon.subspace import prior
from psstream.recon.subspace.basis import Basis
from psstream.recon.subspace.solver import Penalty, Solver
from psstream.recon.subspace.system import Sampling, System
from psstream.recon.terms.second_maps import TwoSets
from tests.recon.plain import PlainModel, error, random_complex


def system_of(model, readouts):
    rank, n_rows, _ = model.shape
    sampling = Sampling(np.bincount(model.rows, minlength=n_rows), 10 * len(model.vectors))
    basis = Basis(model.vectors, np.ones(rank), np.eye(rank))
    return System.of(basis, model.by_frame(readouts), Cartesian(model.maps), 0.3, sampling)


def random_readouts(model):
    return random_complex(model.random, len(model.rows), len(model.maps), model.shape[2])


# Every radix alone and mixed, primes, and sizes that scanners use; columns below, at and over a block.
@pytest.mark.parametrize(
    ("n_rows", "n_columns", "n_coils", "rank"),
    [
        (1, 3, 1, 1),
        (2, 16, 2, 2),
        (9, 17, 3, 3),
        (15, 33, 1, 4),
        (28, 7, 2, 5),
        (37, 21, 3, 7),
        (77, 5, 2, 6),
        (138, 3, 2, 2),
        (150, 19, 2, 5),
        (151, 4, 1, 3),
        (208, 2, 2, 2),
        (256, 9, 2, 3),
    ],
)
@pytest.mark.parametrize("real", [False, True])
def test_phi_operator_and_adjoint_equal_the_frame_by_frame_ones(n_rows, n_columns, n_coils, rank, real):
    model = PlainModel(n_rows, n_columns, n_coils, rank, n_frames=9, real=real)
    coefficients, readouts = random_complex(model.random, *model.shape), random_readouts(model)
    system = system_of(model, readouts)
    assert error(system.operator()(coefficients), model.adjoint(model.forward(coefficients))) < 1e-5
    assert error(system.right_side, model.adjoint(readouts)) < 1e-5
    residuals = Lines.joined(system.encoding.residuals(model.vectors, coefficients, model.by_frame(readouts)))
    assert error(residuals.data, readouts - model.forward(coefficients)) < 1e-5


@pytest.mark.parametrize(("n_rows", "depth"), [(12, 2), (13, 3), (13, 6), (12, 6)])
def test_a_second_set_of_maps_adds_to_the_first_at_the_edges(n_rows, depth):
    model = PlainModel(n_rows, 11, 3, 2, n_frames=7)
    other = PlainModel(n_rows, 11, 3, 2, n_frames=7)
    other.maps, band = random_complex(model.random, 3, n_rows, 11), np.arange(-depth, depth)
    encoding = TwoSets(np.hstack([model.maps, other.maps[:, band]]), n_rows, slice(None))
    coefficients = random_complex(model.random, 2, *encoding.shape)
    under = np.zeros(model.shape, complex)
    under[:, band] = coefficients[:, n_rows:]
    readouts = model.forward(coefficients[:, :n_rows]) + other.forward(under)
    expected = np.concatenate([model.adjoint(readouts), other.adjoint(readouts)[:, band]], axis=1)
    frames = model.by_frame(readouts)
    assert np.abs(Lines.joined(encoding.residuals(model.vectors, coefficients, frames)).data).max() < 1e-4
    assert error((encoding.right_side(frames, model.vectors)), expected) < 1e-5
    operator = encoding.operator(encoding.phi(frames, model.vectors))
    assert error(operator(coefficients), expected) < 1e-5
    solution, _ = operator.solve(expected, weights=0.5, tolerance=1e-6, most_iterations=200)
    assert error(operator(solution) + 0.5 * solution, expected) < 1e-4


def test_frames_added_to_a_solver_give_the_dense_solution_of_them_all():
    model = PlainModel(11, 5, 3, 3, n_frames=14, real=True)
    readouts = random_readouts(model)
    frames, encoding = model.by_frame(readouts), Cartesian(model.maps)
    first = Basis(model.vectors[:8], np.ones(3), np.eye(3))
    system = System.of(first, frames[:8], encoding, 0.3, Sampling(np.ones(11, int), 8))
    solver = Solver(system, Penalty(0.03, 1e-6, weights=0.01), None)
    for part in (slice(8, 9), slice(9, 14)):
        solver.improve(2)
        residuals = encoding.residuals(model.vectors[part], solver.coefficients, frames[part])
        solver.add(residuals, model.vectors[part], model.vectors[part.start - 1])
    solver.improve(200)
    dense, differences = model.dense(model.forward), model.dense(model.differences)
    normal = dense.conj().T @ dense + 0.03 * differences.T @ differences + 0.01 * np.eye(dense.shape[1])
    assert (
        error(solver.coefficients.ravel(), np.linalg.solve(normal, dense.conj().T @ readouts.ravel())) < 1e-4
    )


@pytest.mark.parametrize("seed", range(4))
def test_adjoints(seed):
    model = PlainModel(13, 22, 3, 4, n_frames=11, seed=seed)
    left, right = random_complex(model.random, 2, *model.shape)
    readouts = random_readouts(model)
    system = system_of(model, readouts)
    assert np.vdot(system.right_side, left) == pytest.approx(np.vdot(readouts, model.forward(left)), rel=1e-4)
    operator = system.operator(0.3)
    assert np.vdot(left, operator(right)) == pytest.approx(np.vdot(operator(left), right), rel=1e-4)


@pytest.fixture(scope="module")
def dense_case():
    model = PlainModel(11, 5, 3, 3, n_frames=14)
    readouts = random_readouts(model)
    encoding, differences = model.dense(model.forward), model.dense(model.differences)
    normal = encoding.conj().T @ encoding + 0.03 * differences.conj().T @ differences
    return system_of(model, readouts), normal, encoding.conj().T @ readouts.ravel()


def test_conjugate_gradients_equal_a_dense_solve(dense_case):
    system, normal, right_side = dense_case
    movie = tikhonov.refine(system, 0.03, None, tolerance=1e-6)
    assert error(movie.images.ravel(), np.linalg.solve(normal, right_side)) < 1e-4


def test_the_reported_residual_is_the_true_one_and_meets_the_tolerance(dense_case):
    system, normal, right_side = dense_case
    movie = tikhonov.refine(system, 0.03, None, tolerance=1e-2)
    assert movie.convergence.residual == pytest.approx(
        error(normal @ movie.images.ravel(), right_side), rel=1e-2
    )
    assert 1e-4 < movie.convergence.residual <= 1e-2


def test_starting_at_the_answer_takes_no_iteration(dense_case):
    system, normal, right_side = dense_case
    answer = np.linalg.solve(normal, right_side).reshape(system.right_side.shape)
    movie = tikhonov.refine(system, 0.03, answer)
    assert movie.convergence.iterations == 0
    assert error(movie.images, answer) < 1e-6


def test_the_adaptive_prior_solves_its_stated_objective(dense_case):
    system, normal, right_side = dense_case
    weights, pull = prior.prior(tikhonov.refine(system, 0.03, None).images, variance=0.5, most=2.0)
    assert 0 < weights.min() < weights.max() <= 4.0 + 1e-5
    solution, _ = system.operator(0.03).solve(
        system.right_side + pull,
        weights=weights,
        scales=(1 + weights) ** -0.5,
        tolerance=1e-6,
        most_iterations=99,
    )
    assert (
        error(solution.ravel(), np.linalg.solve(normal + np.diag(weights.ravel()), right_side + pull.ravel()))
        < 1e-4
    )


def test_empty_columns_and_empty_data_stay_zero(dense_case):
    system = dense_case[0]
    right_side = system.right_side.copy()
    right_side[..., 2] = 0
    solution, _ = system.operator(0.03).solve(right_side, tolerance=1e-5, most_iterations=99)
    assert np.isfinite(solution).all()
    assert not solution[..., 2].any()
    assert not system.operator().solve(0 * right_side, tolerance=1e-5, most_iterations=9)[0].any()


def test_wrong_shapes_never_reach_the_kernel():
    operator = PhiOperator(np.ones((2, 5, 4)), np.ones((5, 3, 3)))
    with pytest.raises(ValueError, match=r"shape \(3, 4, 5\)"):
        operator(np.ones((3, 4, 5)))
    with pytest.raises(ValueError, match="do not fit maps"):
        Cartesian(np.ones((2, 5, 4))).adjoint([Lines(np.ones((1, 3, 4)), np.zeros(1, int))])
    with pytest.raises(ValueError, match="matrices"):
        PhiOperator(np.ones((2, 5, 4)), np.ones((6, 3, 3)))


@pytest.mark.parametrize("shape", [(2, 13, 9), (1, 2, 1)])
def test_blur_equals_scipys(shape):
    images = random_complex(np.random.default_rng(0), *shape)
    expected = scipy.ndimage.gaussian_filter(images, 1.5, mode=("wrap", "nearest"), radius=4, axes=(1, 2))
    assert error(blur(images, 1.5), expected) < 1e-6
    assert error(blur(images.real, 1.5), expected.real) < 1e-6


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_solution_equals_barts_subspace_reconstruction(tmp_path):
    # At sizes that 4 does not divide, BART's centred FFT differs from ours by a constant phase.
    model = PlainModel(12, 8, 3, 3, n_frames=9)
    pairs = np.unique(np.stack([model.frame_of, model.rows]), axis=1)
    model.frame_of, model.rows = pairs
    readouts = random_readouts(model)
    system = system_of(model, readouts)
    ours, _ = system.operator().solve(system.right_side, weights=0.1, tolerance=1e-6, most_iterations=200)

    write_case(tmp_path, model.maps, model.vectors, Lines(readouts, model.rows), model.frame_of)
    subprocess.run(pics_command(0.1, 100), cwd=tmp_path, check=True, capture_output=True)
    assert error(read_array(tmp_path / "out", model.shape), ours) < 1e-4


def test_narrow_vectors_and_an_unwritable_cache_give_the_same_result(tmp_path):
    """A processor without AVX-512, and an install where Numba finds no folder to write to."""
    program = (
        "import numpy as np\n"
        "from psstream.recon.kernel.simd import LANES\n"
        "from psstream.recon.encoding.operator import PhiOperator\n"
        "images = np.arange(2 * 15 * 11).reshape(2, 15, 11) * (1 + 2j)\n"
        "result = PhiOperator(np.ones((1, 15, 11)), np.tile(3 * np.eye(2), (15, 1, 1)))(images)\n"
        "print(LANES, np.allclose(result, 3 * images, atol=1e-2))"
    )
    (tmp_path / "file").touch()
    variables = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache"),
        "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator",
    }
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.stdout.split() == ["8", "True"], done.stderr
    assert "NUMBA_CACHE_DIR" in done.stderr
