"""The detail by which two images are matched, whatever their brightness and shading."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array

# In units of the finest scale, which is about a fourteenth of a soma: the band that holds cells and
# vessels, and the neighbourhood whose contrast is evened out.
_COARSEST, _NEIGHBOURHOOD = 4.0, 8.0
# Of the whole image's variance. It keeps the noise of empty regions from being raised to detail.
_CONTRAST_FLOOR = 0.3
_SCALES_PER_SOMA, _FINEST_PX = 14.0, 0.8

REORIENTATIONS: dict[str, Callable[[Array], Array]] = {
    "transposed": np.transpose,
    "flipped top to bottom": np.flipud,
    "flipped left to right": np.fliplr,
    "turned by a quarter anticlockwise": np.rot90,
    "turned by half": partial(np.rot90, k=2),
    "turned by a quarter clockwise": partial(np.rot90, k=3),
    "transposed and turned by half": lambda image: np.rot90(image.T, 2),
}
"""The ways in which another program may have stored an image, by the words for undoing them."""


def detail_scale_px(diameter_px: float) -> float:
    """Return the finest scale at which to match images whose somata are this wide."""
    return max(diameter_px / _SCALES_PER_SOMA, _FINEST_PX)


@dataclass(frozen=True, eq=False)
class Detail:
    """A band-passed image of even contrast, so that a few bright cells cannot decide a match.

    Attributes:
        values: Of variance 1, and 0 where nothing is `known`.
        scale_px: The standard deviation of the Gaussian that removed the finest detail.
    """

    values: Array
    known: Array
    scale_px: float

    @classmethod
    def of(
        cls, image: Array, scale_px: float = 1.0, seen: Array | None = None, *, even: bool = True
    ) -> "Detail":
        """Filter the `seen` pixels of an image, and make their contrast `even` or leave it."""
        weights = np.ones(image.shape, np.float32) if seen is None else seen.astype(np.float32)
        centred = weights * (image - np.average(image, weights=weights + 1e-20))
        centred = (centred / (np.abs(centred).max() or 1)).astype(np.float32)

        def mean(values: Array, scales: float) -> Array:
            total = _smooth(values, scales * scale_px)
            return total if seen is None else total / (_smooth(weights, scales * scale_px) + 1e-6)

        known = _smooth(weights, scale_px) > 0.05
        values = known * (mean(centred, 1) - mean(centred, _COARSEST))
        if even:
            power = mean(weights * values**2, _NEIGHBOURHOOD)
            values = values / np.sqrt(power + _CONTRAST_FLOOR * power.mean() + 1e-20)
        return cls(
            values / (np.sqrt(np.sum(values**2) / max(known.sum(), 1)) or 1), known, scale_px
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    def reoriented(self, change: Callable[[Array], Array]) -> "Detail":
        return Detail(change(self.values), change(self.known), self.scale_px)

    def at(self, places: Array) -> tuple[Array, Array]:
        """Return the values at `(2, ...)` fractional places, and which of them are known."""
        values = ndimage.map_coordinates(self.values, places, order=1, mode="nearest")
        known = ndimage.map_coordinates(self.known, places, order=0, mode="grid-constant")
        return values * known, known


def _smooth(image: Array, sigma: float) -> Array:
    """Apply a Gaussian, or for a wide one two boxes, whose cost does not grow with their width."""
    if sigma < 3:
        return np.asarray(ndimage.gaussian_filter(image, sigma, truncate=3))
    side = round(sigma * 6**0.5) | 1
    return np.asarray(ndimage.uniform_filter(ndimage.uniform_filter(image, side), side))
