"""Whether samples look as a file says they should, where neither labels nor header can be believed.

Each test compares the file's word with what the data offer instead, so that noise and motion fail none.
"""

from collections.abc import Sequence

import numpy as np

# Distances are in cycles over the field of view. Nearer than the ring, all readouts look alike.
_RING = (2.0, 6.0)
_SAME_PLACE, _NEARBY = 0.5, 1.5
_ALIKE, _FAR_LESS_ALIKE = 0.8, 0.7
_FEWEST, _MOST_STRAYS = 5, 0.4
_FAR_STRONGER = 20


def has_echo(data: Sequence[np.ndarray]) -> bool:
    """Say whether readouts (coil, sample) peak somewhere together, as noise does not."""
    alike = [one for one in data if one.shape == data[0].shape and one.shape[1] >= _FEWEST]
    if not alike:
        return False
    power = np.nan_to_num(np.abs(alike).astype(float) ** 2, posinf=0).mean(axis=0)
    usual = np.median(power, axis=1, keepdims=True)
    profile = np.sort(np.divide(power, usual, out=np.zeros_like(power), where=usual > 0).mean(axis=0))
    # A spike is one sample wide. The fewer values are averaged, the higher noise alone can reach.
    return bool(profile[-2] > np.median(profile) * (2 + 15 / (len(alike) * len(power)) ** 0.5))


def disagreement(
    data: Sequence[np.ndarray], paths: Sequence[np.ndarray], is_navigator: np.ndarray
) -> str | None:
    """Name what contradicts the paths (sample, 2), in cycles, of one image's readouts (coil, sample)."""
    if len(data) < 2 * _FEWEST:
        return None
    places = np.array(paths)
    radii = np.hypot(places[..., 0], places[..., 1])
    central = int(radii.min(axis=1).argmin())
    parts = [one.view(np.float32) for one in map(np.ascontiguousarray, data)]
    by_channel = np.nan_to_num([np.einsum("cs,cs->c", part, part, dtype=float) for part in parts], posinf=0)
    # A loud channel must not speak for the rest.
    usual = np.median(by_channel, axis=0)
    weights = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0)
    energies, nearest = (by_channel @ weights)[~is_navigator], radii.min(axis=1)[~is_navigator].argsort()
    if len(energies) >= 2 * _FEWEST and np.ptp(radii.min(axis=1)) > _RING[1]:
        strongest = np.sort(energies)[-_FEWEST:]
        if np.median(strongest) > _FAR_STRONGER * np.median(energies[nearest[:_FEWEST]]):
            return "the readouts that it puts nearest the centre of k-space are not the strong ones"
    crossing = np.flatnonzero(radii.min(axis=1) < _RING[0])[: 3 * _FEWEST]
    if len(crossing) >= _FEWEST:
        profiles = np.nan_to_num(
            [weights @ np.abs(data[one]).astype(float) ** 2 for one in crossing], posinf=0
        )
        inside = np.where(radii[crossing] < _RING[1], profiles, 0).max(axis=1)
        if np.mean(profiles.max(axis=1) > _FAR_STRONGER * inside) > 0.5:
            return "the echoes do not peak where it crosses the centre of k-space"
    ring = np.flatnonzero((radii[central] >= _RING[0]) & (radii[central] <= _RING[1]))
    if len(ring) < _FEWEST:
        return None
    samples = np.nan_to_num(np.array([one[:, ring] for one in data], complex), posinf=0, neginf=0)
    strays, voters = _unlike_their_twins(samples * np.sqrt(weights)[:, None], places[:, ring[[0, -1]]])
    n_strays, n_voters = (np.count_nonzero(some & ~is_navigator) for some in (strays, voters))
    if n_strays >= _FEWEST and n_strays > _MOST_STRAYS * n_voters:
        return "readouts that it puts in the same place differ, and are like others instead"
    return None


def _unlike_their_twins(samples: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the readouts that are far less like their twin than a distant one, and those tested."""
    vectors = samples.reshape(len(samples), -1)
    vectors = (vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)).astype(
        np.complex64
    )
    likeness = np.abs(vectors @ vectors.conj().T)
    points = ends @ np.array([1, 1j])
    distance = np.abs(points[:, None] - points).max(axis=2)
    np.fill_diagonal(likeness, 0)
    np.fill_diagonal(distance, np.inf)
    each, partners = np.arange(len(ends)), likeness.argmax(axis=1)
    best, twin = likeness[each, partners], likeness[each, distance.argmin(axis=1)]
    voters = (distance.min(axis=1) < _SAME_PLACE) & (best > _ALIKE)
    # After a movement, the next line as it is now can be more alike than the same line as it was.
    return voters & (twin < _FAR_LESS_ALIKE * best) & (distance[each, partners] > _NEARBY), voters
