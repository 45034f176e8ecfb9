"""Compiling the kernels ahead of the first scan."""

import numpy as np

from psstream.recon.encoding.cartesian import Cartesian
from psstream.recon.encoding.extended_field import ExtendedField
from psstream.recon.encoding.trajectory import Trajectory
from psstream.recon.frames import Frame, Lines, RowAverage
from psstream.recon.kernel.blur import blur
from psstream.recon.preparation.channel_watch import ChannelWatch
from psstream.recon.preparation.coils import compress


def warm_up() -> None:
    """Call each kernel that a stream uses, which compiles it or loads it from the cache."""
    _rows()
    _trajectory()
    lines = Lines(np.ones((1, 3, 2), np.complex64), np.zeros(1, int))
    ChannelWatch(1, frame := Frame(lines, lines, lines), None).take(frame, 0.0, 0.0)


def _trajectory() -> None:
    positions = np.array([[[-0.4, 0], [0, 0], [0.4, 0]]], np.float32)
    encoding = Trajectory(np.ones((1, 4, 4)), ExtendedField.of(positions, (4, 4)))
    readouts, vectors = (
        [Lines(np.ones((1, 1, 3), np.complex64), np.zeros(1, int), positions)],
        np.ones((1, 1)),
    )
    images, phi = encoding.adjoint(readouts), encoding.phi(readouts, vectors)
    encoding.encoded(images, real=True).fit(encoding.residuals(vectors, images, readouts)[0])
    encoding.operator(phi).solve(
        images, inverse=encoding.preconditioner(phi, vectors), tolerance=0, most_iterations=1
    )


def _rows() -> None:
    encoding = Cartesian(np.ones((1, 2, 2)))
    readouts = [Lines(compress(np.ones((2, 2, 2)), np.ones((1, 2, 2))), np.arange(2))]
    images = blur(encoding.adjoint(readouts), 1)
    encoding.residuals(np.ones((1, 1)), images, readouts)
    encoding.right_side(readouts, np.ones((1, 1)))
    RowAverage.of(readouts, 2)
    for kind in (float, complex):
        phi = encoding.phi(readouts, np.ones((1, 1), kind))
    encoding.operator(phi).solve(images, start=2 * images, tolerance=0, most_iterations=1)
