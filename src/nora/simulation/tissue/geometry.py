"""The block of tissue, and the points and paths from which its parts are made.

Positions are `(y, x, z)` in µm. `y` and `x` count from the block's corner, and `z` downwards from
the focal plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array

MARGIN_UM = 16.0
"""Tissue beyond each edge of the field, for motion to bring into view."""

FINE_DEPTH_UM = 12.0
"""Within this distance of the focal plane, tissue is sampled finely enough to be seen sharply."""

VOXEL_UM = (0.5, 0.5, 1.0)
STEP_UM = 3.0


@dataclass(frozen=True)
class Block:
    width_um: float
    thickness_um: float

    @property
    def volume_um3(self) -> float:
        return self.width_um**2 * self.thickness_um

    def scatter(self, count: int, rng: np.random.Generator) -> Array:
        """Return `(count, 3)` positions, uniform in the block."""
        sides = np.array([self.width_um, self.width_um, self.thickness_um])
        return np.asarray((rng.random((count, 3)) - [0, 0, 0.5]) * sides)

    def contains(self, position: Array) -> Array:
        y, x, z = position.T
        across = (np.minimum(y, x) >= 0) & (np.maximum(y, x) < self.width_um)
        return np.asarray(across & (np.abs(z) < self.thickness_um / 2))


@dataclass(frozen=True)
class Points:
    """Fluorescent matter: `(points, 3)` positions, their sources, and brightness times µm³."""

    position: Array
    source: Array
    amount: Array

    def where(self, chosen: Array) -> "Points":
        index = np.flatnonzero(chosen)
        return Points(self.position.take(index, axis=0), self.source[index], self.amount[index])

    @staticmethod
    def join(parts: Sequence["Points"]) -> "Points":
        return Points(
            np.concatenate([np.empty((0, 3)), *(p.position for p in parts)], dtype=np.float32),
            np.concatenate([np.empty(0, int), *(p.source for p in parts)], dtype=np.int32),
            np.concatenate([np.empty(0), *(p.amount for p in parts)], dtype=np.float32),
        )


class Occupancy:
    """Which voxels near the focal plane are taken by somata and vessels."""

    def __init__(self, block: Block) -> None:
        side = int(block.width_um / VOXEL_UM[0]) + 1
        self._taken = np.zeros((side, side, int(2 * FINE_DEPTH_UM / VOXEL_UM[2])), bool)

    def fill(self, position: Array) -> None:
        """Take the voxels at some positions within the fine depth."""
        self._taken.ravel()[self._index(position)] = True

    def is_free(self, position: Array) -> Array:
        return np.asarray(~self._taken.ravel()[self._index(position)])

    def free_share(self, y: int, x: int, z: int) -> Array:
        """Return the free share of each whole box of so many voxels."""
        boxes = [size // n for size, n in zip(self._taken.shape, (y, x, z), strict=True)]
        taken = np.zeros(boxes, np.uint8)
        for i, j, k in np.ndindex(y, x, z):
            taken += self._taken[i::y, j::x, k::z][: boxes[0], : boxes[1], : boxes[2]]
        return np.asarray(1 - taken / np.float32(y * x * z))

    def _index(self, position: Array) -> Array:
        return box_index(position, VOXEL_UM, self._taken.shape)


def box_index(position: Array, box_um: Sequence[float], shape: Sequence[int]) -> Array:
    """Return each position's flat index in a grid of boxes that covers the fine depth."""
    index = np.zeros(len(position), np.int32)
    for axis, origin in enumerate((0.0, 0.0, -FINE_DEPTH_UM)):
        along = ((position[:, axis] - origin) / box_um[axis]).astype(np.int32)
        index = index * shape[axis] + np.clip(along, 0, shape[axis] - 1)
    return index


def is_fine(position: Array) -> Array:
    return np.asarray(np.abs(position[:, 2]) < FINE_DEPTH_UM)


def voxels_around(centre: Array, reach_um: float, voxel_um: Sequence[float]) -> list[Array]:
    """Return the centres of the voxels near `centre`, along each of the three axes."""
    return [
        (
            (np.arange((middle - reach_um) // size, (middle + reach_um) // size + 1) + 0.5) * size
        ).astype(np.float32)
        for middle, size in zip(centre, voxel_um, strict=True)
    ]


def random_headings(count: int, rng: np.random.Generator, vertical: float = 1.0) -> Array:
    """Return `(count, 3)` unit vectors, flattened towards the focal plane if `vertical` < 1."""
    heading = rng.standard_normal((count, 3)) * [1, 1, vertical]
    return np.asarray(heading / np.linalg.norm(heading, axis=1, keepdims=True))


def wander(
    start: Array, heading: Array, steps: int, turn: float, pull: float, rng: np.random.Generator
) -> Array:
    """Return `(steps + 1, paths, 3)` nodes of random walks, `STEP_UM` apart.

    Each step turns by about `turn` radians, and by the share `pull` back to the first heading.
    """
    nodes = np.empty((steps + 1, len(start), 3), np.float32)
    nodes[0] = start
    first = heading = heading.astype(np.float32)
    for step in range(steps):
        heading = heading + pull * first + turn * rng.standard_normal(heading.shape, np.float32)
        heading /= np.sqrt(np.einsum("ij,ij->i", heading, heading))[:, None]
        nodes[step + 1] = nodes[step] + STEP_UM * heading
    return nodes
