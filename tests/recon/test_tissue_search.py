"""The search for tissue beyond the field of view, on exact samples of discs."""

import numpy as np
import pytest
from scipy.special import j1

from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.frames import Lines
from psstream.recon.preparation.coil_images import holding_tissue, overview

SIZE = 64
BODY, ARM = [(0, 0, 24, 0.4), (5, -4, 7, 0.6)], [(42, 0, 6, 0.3)]


def lattice(degrees, jitter=0.0):
    k = np.arange(-SIZE, SIZE) / 2 + 1j * np.arange(-SIZE // 2, SIZE // 2)[:, None]
    k += 1j * np.random.default_rng(0).uniform(-jitter, jitter, (SIZE, 1))
    return k / SIZE * np.exp(1j * np.radians(degrees))


def spiral(n_arms, turns):
    along = np.linspace(0, 1, 400 * turns) ** 0.5
    return along / 2 * np.exp(2j * np.pi * (turns * along + np.arange(n_arms)[:, None] / n_arms))


def spokes(n_spokes):
    return np.arange(-SIZE, SIZE) / (2 * SIZE) * np.exp(1.9416j * np.arange(n_spokes)[:, None])


def searched(k, discs):
    radii = np.abs(k) + 1e-9
    data = sum(
        height * size * j1(2 * np.pi * size * radii) / radii * np.exp(-2j * np.pi * (k.real * x + k.imag * y))
        for x, y, size, height in discs
    )
    positions = np.stack([k.real, k.imag], axis=-1).astype(np.float32)
    extended = ExtendedField.of(positions, (SIZE, SIZE))
    lines = Lines(data[:, None].astype(np.complex64), np.zeros(len(k), int), positions)
    images, is_alias = overview(lines, extended)
    return holding_tissue(extended, np.abs(images[0]) / np.abs(images).max(), is_alias).shape


@pytest.mark.parametrize(
    "k",
    [
        *map(lattice, (0, 10, 45)),
        lattice(0, 0.4),
        spiral(1, 32),
        spiral(1, 40),
        spiral(8, 4),
        spokes(21),
        spokes(100),
    ],
)
def test_what_the_sampling_repeats_is_no_tissue(k):
    assert searched(k, BODY) == (SIZE, SIZE)


@pytest.mark.parametrize("k", [lattice(0), spiral(16, 4), spokes(34), spokes(100)])
def test_an_arm_that_the_sampling_shows_is_held(k):
    rows, columns = searched(k, BODY + ARM)
    assert (rows, 90 <= columns <= 108) == (SIZE, True)
