"""The movie `X₀` at the centre of the smoothing term `(μ/2)‖X − X₀‖²`."""

import numpy as np

from nora.core.arrays import Array
from nora.estimators.nuclear.operator import LineOperator


class Anchor:
    """`X₀`, as `(height, rank, width)` spatial and `(frames, rank)` temporal factors.

    Attributes:
        gram: `X₀ᵀX₀`, frames by frames.
    """

    def __init__(self, spatial: Array, temporal: Array, operator: LineOperator) -> None:
        self._spatial, self._temporal = spatial, temporal
        self._blurred = operator.apply_blur(spatial)
        gram = np.zeros((temporal.shape[1],) * 2)
        for image_row in spatial:
            precise = image_row.astype(np.float64)
            gram += precise @ precise.T
        self.gram: Array = temporal @ gram @ temporal.T

    def lines(self, operator: LineOperator, mixing: Array) -> Array:
        """Return `A(X₀ mixing)` for a symmetric `(frames, frames)` matrix."""
        return operator.sample(self._blurred, mixing @ self._temporal)

    def cross(self, operator: LineOperator, dual: Array) -> Array:
        """Return `GᵀX₀` for `G = Aᵀ(dual)`."""
        products = np.zeros(self._temporal.shape)
        for image_row, visits in zip(self._blurred, operator.visits, strict=True):
            np.add.at(products, operator.frame[visits], dual[visits] @ image_row.T)
        return np.asarray(products @ self._temporal.T)

    def times(self, temporal: Array) -> Array:
        """Return `X₀ @ temporal` as spatial factors."""
        return np.asarray((temporal.T @ self._temporal).astype(self._spatial.dtype) @ self._spatial)
