"""The encoding of spokes and spiral arms, against the exact transform and against BART."""

import shutil
import subprocess
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytest

from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.nufft import Transform, packed
from psstream.recon.encoding.point_spread import weights_of
from psstream.recon.encoding.toeplitz import ToeplitzPhi, convolved
from psstream.recon.encoding.trajectory import Trajectory
from psstream.recon.frames import Lines


def error(got, wanted):
    return np.linalg.norm(got - wanted) / np.linalg.norm(wanted)


class Exact:
    """Random maps, paths, basis and readouts, with the model's sums written out."""

    def __init__(self, shape, n_coils, rank, n_frames=7):
        self.random = np.random.default_rng(0)
        maps = self.complex(n_coils, *shape)
        self.maps, self.shape = maps / np.linalg.norm(maps, axis=0), shape
        self.positions = self.random.uniform(-0.52, 0.52, (n_frames, 3, 40, 2)).astype(np.float32)
        self.vectors = self.random.standard_normal((n_frames, rank))
        self.data = self.complex(n_frames, 3, n_coils, 40)
        self.readouts = [
            Lines(y, np.zeros(3, int), k) for y, k in zip(self.data, self.positions, strict=True)
        ]
        # So large a radius leaves no corner of k-space to be held at rest.
        self.canvas = replace(
            ExtendedField.of(self.positions.reshape(-1, 40, 2), shape), shape=shape, radius=0.75
        )
        self.encoding = Trajectory(self.maps, self.canvas)

    def complex(self, *shape):
        return self.random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]

    @cached_property
    def waves(self):
        y, x = (np.arange(n) - n // 2 for n in self.shape)
        kx, ky = np.moveaxis(self.positions[..., None, None].astype(float), 3, 0)
        return np.exp(-2j * np.pi * (kx * x + ky * y[:, None]))

    def forward(self, coefficients):
        frames = np.tensordot(self.vectors, coefficients, 1)
        return self.canvas.scale * np.einsum("trsyx,tcyx->trcs", self.waves, self.maps * frames[:, None])

    def adjoint(self, data):
        weighted = data * self.canvas.emphasis_of(self.positions)[:, :, None]
        frames = (np.einsum("trsyx,trcs->tcyx", self.waves.conj(), weighted) * self.maps.conj()).sum(1)
        return self.canvas.scale * np.tensordot(self.vectors.T, frames, 1)


# Odd and prime sides, more coils than a vector has lanes, and ranks that do not fill their last tile.
CASES = [((12, 20), 3, 1), ((14, 9), 11, 6), ((11, 16), 8, 9)]


@pytest.mark.parametrize("case", CASES)
def test_readouts_their_adjoint_and_the_merged_operator_are_the_exact_sums(case):
    model = Exact(*case)
    encoding, images = model.encoding, model.complex(case[2], *case[0])
    residuals = encoding.residuals(model.vectors, images, model.readouts)
    assert error(model.data - [lines.data for lines in residuals], model.forward(images)) < 3e-4
    right_side = encoding.right_side(model.readouts, model.vectors)
    assert error(right_side, model.adjoint(model.data)) < 3e-4
    operator = encoding.operator(encoding.phi(model.readouts, model.vectors))
    assert error(operator(images), model.adjoint(model.forward(images))) < 1e-4


def test_the_adjoint_is_the_transforms_own():
    model = Exact(*CASES[1])
    transform, image = Transform(model.maps), model.complex(*model.shape)
    there = np.vdot(model.data[0], transform.forward(image, model.positions[0]))
    assert there == pytest.approx(np.vdot(transform.adjoint(model.data[0], model.positions[0]), image), 1e-5)


def test_phi_takes_further_frames_and_a_matrix_without_changing_its_source():
    model = Exact(*CASES[1])
    encoding, images, matrix = model.encoding, model.complex(6, *model.shape), np.diag(np.arange(6.0))
    first = encoding.phi(model.readouts[:3], model.vectors[:3])
    before, grown = encoding.operator(first)(images), first + matrix
    encoding.add(grown, model.readouts[3:], model.vectors[3:])
    wanted = model.adjoint(model.forward(images)) + np.tensordot(matrix, images, 1)
    assert error(encoding.operator(grown)(images), wanted) < 1e-4
    assert np.array_equal(encoding.operator(first)(images), before)
    direction = model.random.standard_normal((6, 1))
    wanted = np.tensordot(direction.T, encoding.operator(grown)(direction[..., None] * images[0]), 1)
    assert error(encoding.operator(encoding.along(grown, direction))(images[:1]), wanted) < 1e-4


def test_the_solver_reaches_the_dense_solution():
    model = Exact((8, 6), 4, 2)
    encoding, weights = model.encoding, model.random.uniform(0.1, 1, (2, 8, 6)).astype(np.float32)
    columns = [model.adjoint(model.forward(unit)).ravel() for unit in np.eye(96).reshape(96, 2, 8, 6)]
    right_side = model.adjoint(model.data)
    wanted = np.linalg.solve(np.transpose(columns) + np.diag(weights.ravel()), right_side.ravel())
    phi = encoding.phi(model.readouts, model.vectors)
    inverse = encoding.preconditioner(phi, 0.5 * np.eye(2))
    got, convergence = encoding.operator(phi).solve(
        right_side, inverse=inverse, weights=weights, tolerance=1e-5, most_iterations=60
    )
    assert convergence.residual < 1e-5
    assert error(got.ravel(), wanted) < 3e-4


def test_a_row_of_v_is_found_from_its_own_readouts():
    model = Exact(*CASES[1])
    images = model.complex(6, *model.shape)
    lines = replace(model.readouts[0], data=model.forward(images)[0].astype(np.complex64))
    assert error(np.linalg.solve(*model.encoding.encoded(images, True).fit(lines)), model.vectors[0]) < 1e-3


@pytest.mark.parametrize("case", CASES)
def test_the_rough_transform_is_near_the_exact_sum_and_has_its_own_adjoint(case):
    model = Exact(case[0], case[1], 1)
    image, model.vectors = model.complex(*model.shape), np.ones((7, 1))
    assert error(model.encoding.predicted(image, model.readouts[0]), model.forward(image[None])[0]) < 3e-3
    transform = Transform(model.maps, rough=True)
    there = np.vdot(model.data[0], transform.forward(image, model.positions[0]))
    assert there == pytest.approx(np.vdot(transform.adjoint(model.data[0], model.positions[0]), image), 1e-5)


@pytest.mark.parametrize("value", [np.nan, 40.0])
def test_a_trajectory_out_of_range_is_refused(value):
    model = Exact(*CASES[0])
    model.positions[0, 1, 5, 0] = value
    with pytest.raises(ValueError, match="should stay within"):
        model.encoding.adjoint(model.readouts)
    with pytest.raises(ValueError, match="should stay within"):
        model.encoding.phi(model.readouts, model.vectors)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_barts_nufft_agrees(tmp_path):
    model = Exact((24, 24), 1, 1)
    positions, image = 0.9 * model.positions[0], model.complex(24, 24)
    path = np.concatenate([24 * positions, np.zeros((3, 40, 1))], axis=-1)
    for name, array in (("path", path), ("image", image)):
        (tmp_path / f"{name}.hdr").write_text("# Dimensions\n" + " ".join(map(str, array.shape[::-1])) + "\n")
        array.astype(np.complex64).tofile(tmp_path / f"{name}.cfl")
    for command in ("nufft path image samples", "nufft -a -d 24:24:1 path samples back"):
        subprocess.run(["bart", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    samples, back = (np.fromfile(tmp_path / f"{name}.cfl", np.complex64) for name in ("samples", "back"))
    ones, phi = np.ones((1, 24, 24), np.complex64), ToeplitzPhi((24, 24), 1)
    assert error(Transform(ones).forward(image, positions).ravel() / 24, samples) < 0.01
    phi.add_frames([weights_of(positions, np.ones((3, 40)), (24, 24))], np.ones((1, 1)))
    assert error(convolved(image[None, None], packed(ones)[0], phi).ravel() / 24**2, back) < 0.02
