"""The merged operator SᴴFᴴΦFS of any trajectory and its solver, on all cores.

Φ is a real matrix at each point of a doubled grid: Φ(k) = Σₜ wₜ(k)·vₜᵀvₜ, with the wₜ of `point_spread`.
"""

import copy
import weakref
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from psstream.recon.encoding.blocks import recycled, scratch
from psstream.recon.encoding.coefficients import by_parts, combine, weighed
from psstream.recon.encoding.conjugate_gradients import conjugate_gradients
from psstream.recon.encoding.interface import Convergence, Operator
from psstream.recon.encoding.nufft import packed, ramp
from psstream.recon.encoding.point_spread import squared_frequencies
from psstream.recon.kernel import plane, toeplitz
from psstream.recon.kernel.fft import plan_for
from psstream.recon.kernel.plane import COILS
from psstream.recon.kernel.simd import PACK_FLOATS
from psstream.recon.threads import in_parallel, spans

# A task's part of the table, and of this many frames' weights, stays in the second-level cache.
_POINTS_A_TASK, _FRAMES_AT_ONCE = 1000, 64
_LINES_A_TASK, _LEAST_WORK = 8, 40
_NOTHING = np.empty((0, 0), np.float32)


class ToeplitzPhi:
    """Φ for images of one shape, which must have an even number of pixels.

    Attributes
    ----------
    constant
        A matrix that is added everywhere in k-space.
    gram, total, n_frames
        Σ vₜᵀvₜ and Σ wₜ over that many frames, which tell Φ's diagonal well enough for a preconditioner.
    roughness
        The weight of the penalty on squared frequency that the table holds.
    """

    def __init__(self, shape: tuple[int, ...], rank: int) -> None:
        if shape[0] * shape[1] % 2:
            raise ValueError(f"a grid of {shape[0]} x {shape[1]} has an odd number of pixels")
        self._table, self._sharers = _NOTHING, weakref.WeakSet([self])
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self.constant, self.gram = np.zeros((2, rank, rank))
        self.total, self.n_frames = np.zeros((shape[1], 2, shape[0], 2), np.float32), 0
        self.roughness = 0.0

    def __add__(self, matrix: np.ndarray) -> "ToeplitzPhi":
        """Give Φ plus a matrix. The two share the table until one of them changes it."""
        self._sum_up()
        result = copy.copy(self)
        result._waiting = []
        self._sharers.add(result)
        result.constant = self.constant + matrix
        return result

    def __iadd__(self, matrix: np.ndarray) -> "ToeplitzPhi":
        self.constant = self.constant + matrix
        return self

    def add_frames(self, weights: Sequence[np.ndarray], vectors: np.ndarray) -> None:
        """Add frames, given their wₜ and real rows of V."""
        if np.iscomplexobj(vectors):
            raise ValueError("spokes and spiral arms need a real temporal basis")
        self.add_terms(weights, vectors[:, :, None] * vectors[:, None])
        self.total = self.total.copy()
        for frame in weights:
            self.total += frame
        self.gram, self.n_frames = self.gram + vectors.T @ vectors, self.n_frames + len(vectors)

    def add_terms(self, weights: Sequence[np.ndarray], matrices: np.ndarray) -> None:
        """Add Σ weights·matrix to the table alone. A few wait for others, as each sum rewrites the table."""
        self._waiting += zip(weights, matrices, strict=True)
        if len(self._waiting) >= _FRAMES_AT_ONCE:
            self._sum_up()

    @property
    def table(self) -> np.ndarray:
        """The sum of all terms, float32 (point, float); see `kernel.toeplitz`."""
        self._sum_up()
        return self._table

    def _sum_up(self) -> None:
        if not self._waiting:
            return
        (weights, matrices), self._waiting = zip(*self._waiting, strict=True), []
        parts = [
            ([w.reshape(-1, 2) for w in weights[part]], toeplitz.tiled(np.array(matrices[part])))
            for part in spans(len(weights), _FRAMES_AT_ONCE)
        ]
        old, n_points = self._table, self.total.size // 2
        if len(self._sharers) > 1 or not len(old):
            self._sharers.discard(self)
            self._sharers = weakref.WeakSet([self])
            self._table = recycled(n_points * PACK_FLOATS * len(parts[0][1])).reshape(n_points, -1)

        def add(points: slice) -> None:
            before, after = old[points], self._table[points]
            for some, tiles in parts:
                toeplitz.accumulate(after, before, np.array([w[points] for w in some]), tiles)
                before = after

        in_parallel(add, spans(n_points, _POINTS_A_TASK))

    def along(self, direction: np.ndarray) -> "ToeplitzPhi":
        """Give the Φ of one combination of the components, (component, 1)."""
        width, _, height, _ = self.total.shape
        result, both_sides = ToeplitzPhi((height, width), 1), 2 * direction @ direction.T
        tile = np.arange(len(direction)) // toeplitz.TILE
        picks = toeplitz.tiled(np.where(tile[:, None] == tile, both_sides / 2, both_sides)[None]).reshape(
            -1, 2
        )
        weights = self.table @ (picks[:, :, None] * np.eye(2, dtype=np.float32)).reshape(-1, 2)
        result.add_frames([weights.reshape(self.total.shape)], np.ones((1, 1)))
        result.constant = direction.T @ self.constant @ direction
        return result


class ToeplitzOperator(Operator):
    """SᴴFᴴΦFS on complex64 (component, row, column).

    Parameters
    ----------
    maps
        From `nufft.packed`, times E's scale.
    """

    def __init__(self, maps: np.ndarray, phi: ToeplitzPhi) -> None:
        self._maps, self._phi = maps, phi
        self.shape = (len(phi.gram), *maps.shape[1:3])

    def __call__(self, coefficients: np.ndarray) -> np.ndarray:
        """Apply the operator."""
        coefficients = self._checked(coefficients)
        result = convolved(coefficients[:, None], self._maps[0], self._phi)[:, 0]
        for maps in self._maps[1:]:
            result += convolved(coefficients[:, None], maps, self._phi)[:, 0]
        if self._phi.constant.any():
            combine(self._phi.constant, coefficients, onto=result)
        return result

    def improve(
        self,
        solution: np.ndarray,
        residual: np.ndarray,
        energy: float,
        tolerance: float,
        most_iterations: int,
        inverse: "Inverse | None",
        weights: np.ndarray | float,
        scales: np.ndarray | float,
        share: float = 1.0,
    ) -> Convergence:
        """Iterate on the whole image, whatever the `share`."""
        weights, scales = by_parts(weights, self.shape), by_parts(scales, self.shape)
        iterations, left = conjugate_gradients(
            lambda images: self(images) + weighed(images, weights),
            solution,
            residual,
            most_iterations,
            partial(inverse, scales=scales) if inverse else np.copy,
            tolerance**2 * energy,
        )
        return Convergence.of(iterations, left, energy)


class Inverse:
    """A preconditioner that divides each component's k-space by strength·density + roughness·k² + floor.

    It works on the doubled grid. On the image's own, opposite edges would meet, and CG take twice as long.
    Components lie in the lanes that the operator has for coils, `COILS` for the cost of one.

    Parameters
    ----------
    density
        Laid out like w.
    strengths, floors
        (component,).
    """

    def __init__(
        self, density: np.ndarray, strengths: np.ndarray, roughness: float, floors: np.ndarray
    ) -> None:
        self._shape = (density.shape[2], density.shape[0])
        self._diagonal = np.array([density, squared_frequencies(self._shape)], np.float32)
        terms = np.ones((3, -(-len(floors) // COILS) * COILS), np.float32)
        terms[:, : len(floors)] = strengths, np.full_like(floors, roughness), floors
        by_group = (terms * density.size).reshape(3, -1, COILS).swapaxes(0, 1)
        self._lanes = np.ascontiguousarray(np.tile(np.repeat(by_group, 2, axis=2), 2))

    def __call__(self, images: np.ndarray, scales: np.ndarray | None = None) -> np.ndarray:
        """Apply it to (component, row, column), between two multiplications by `scales`."""
        result, plan = np.empty_like(images), plan_for(self._shape[0])
        for lanes, part in zip(self._lanes, spans(len(images), COILS), strict=True):
            some = images[part] if scales is None else weighed(images[part], scales[part])
            arguments = (self._diagonal, lanes, ramp(self._shape[0]), plan)
            _sandwich(
                result[None, part], some[None], _ones(self._shape, len(some)), toeplitz.deconvolve, *arguments
            )
        return result if scales is None else weighed(result, scales)


@lru_cache(maxsize=8)
def _ones(shape: tuple[int, int], n_images: int) -> np.ndarray:
    return packed(np.ones((n_images, *shape), np.complex64))[0]


def _sandwich(
    result: np.ndarray, images: np.ndarray, maps: np.ndarray, kernel: Callable[..., None], *arguments: object
) -> None:
    """Call a kernel on the columns, between the two passes along x; see `plane.rows_forward` for the rest."""
    rank, _, height, width = images.shape
    plan, pitch = plan_for(width), height | 1
    size, floats = width * rank * pitch * PACK_FLOATS, PACK_FLOATS * (2 * rank + 12) * max(pitch, width)
    middle = scratch(size, "middle")[:size].reshape(width, rank, pitch, PACK_FLOATS)

    def on_all(length: int, work: Callable[..., None], *given: object) -> None:
        parts = spans(length, max(_LINES_A_TASK, _LEAST_WORK // rank))
        in_parallel(lambda part: work(middle, *given, scratch(floats), part.start, part.stop), parts)

    on_all(height, plane.rows_forward, images, maps, plan)
    on_all(width, kernel, *arguments)
    on_all(height, plane.rows_adjoint, result, maps, plan)


def convolved(images: np.ndarray, maps: np.ndarray, phi: ToeplitzPhi) -> np.ndarray:
    """Apply Φ's table with one group of coils, to (component, 1 or coil, row, column)."""
    result, (height, width) = np.empty_like(images), images.shape[2:]
    _sandwich(
        result, images, maps, toeplitz.convolve, phi.table.reshape(width, -1), ramp(height), plan_for(height)
    )
    return result
