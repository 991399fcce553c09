"""A warp, and what it does to images and to sparse profiles."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from nora.core.arrays import Array

_INVERTING_STEPS = (
    4  # each leaves at most a quarter of the error, at the largest turn that is sought
)


@dataclass(frozen=True, eq=False)
class Warp:
    """Lays a *source* image on a *target*.

    Attributes:
        places: `(2, height, width)`, the source's row and column under each pixel of the target.
    """

    places: Array
    source_shape: tuple[int, ...]

    @classmethod
    def shift(cls, shape: tuple[int, ...], offset: Array | tuple[float, float] = (0, 0)) -> "Warp":
        """Return the warp that moves an image by `offset`, as (rows, columns)."""
        return cls(np.indices(shape) - np.reshape(offset, (2, 1, 1)).astype(float), shape)

    @property
    def displacement(self) -> Array:
        """`(2, height, width)`, how far what each pixel shows has moved."""
        return np.asarray(np.indices(self.places.shape[1:]) - self.places)

    @property
    def offset(self) -> Array:
        """The mean displacement."""
        return np.asarray(self.displacement.mean(axis=(1, 2)))

    @property
    def deformation_px(self) -> float:
        """The displacement that no shift explains, at its 95th percentile over the field."""
        return float(np.quantile(np.hypot(*(self.displacement - self.offset[:, None, None])), 0.95))

    @property
    def inside(self) -> Array:
        """`(height, width)`, the pixels that the source reaches."""
        ends = np.reshape(self.source_shape, (2, 1, 1)) - 0.5
        return np.asarray(((self.places >= -0.5) & (self.places <= ends)).all(axis=0))

    def turn_and_zoom(self) -> tuple[float, float]:
        """Return the mean anticlockwise turn of the source in degrees, and its magnification."""
        (yy, yx), (xy, xx) = np.mean(np.gradient(self.places, axis=(1, 2)), axis=(2, 3)).T
        return float(np.degrees(np.arctan2(yx - xy, yy + xx))), abs(yy * xx - yx * xy) ** -0.5

    def inverse(self) -> "Warp":
        """Return the warp that lays the target on the source, by fixed-point iteration."""
        places = grid = np.indices(self.source_shape).astype(float)
        displacement = self.displacement
        for _ in range(_INVERTING_STEPS):
            step = Warp(places, displacement.shape[1:])
            places = grid + [step.apply(each, 1) for each in displacement]
        return Warp(places, displacement.shape[1:])

    def apply(self, source: Array, order: int = 3) -> Array:
        """Return the warped image. Beyond the source, its edge is repeated."""
        return np.asarray(
            ndimage.map_coordinates(source, self.places, np.float32, order, mode="nearest")
        )

    def apply_to_rows(self, images: Any) -> Any:
        """Warp the rows of a sparse `(images, pixels)` matrix, by bilinear interpolation."""
        places = self.places.reshape(2, -1)
        corner = np.floor(places).astype(np.intp)
        entries = []
        for step in np.ndindex(2, 2):
            neighbour = corner + np.reshape(step, (2, 1))
            weights = np.prod(1 - np.abs(places - neighbour), axis=0)
            is_inside = (neighbour >= 0) & (neighbour < np.reshape(self.source_shape, (2, 1)))
            targets = np.flatnonzero(is_inside.all(axis=0) & (weights > 0))
            sources = np.ravel_multi_index(tuple(neighbour[:, targets]), self.source_shape)
            entries.append((weights[targets], sources, targets))
        weights, sources, targets = map(np.concatenate, zip(*entries, strict=True))
        shape = images.shape[1], places.shape[1]
        return images @ sparse.csr_array((weights.astype(np.float32), (sources, targets)), shape)
