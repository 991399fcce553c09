"""Taking out of a recording the large changes that its whole field shares.

A wave, or a step in the laser's power, is easy to reconstruct and can outweigh all that the cells
do themselves. Left in, it makes any trace correlate with the truth and hides what was lost.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import spans
from nora.core.movie import Movie
from nora.core.views import View, shrink

# The shared change is a median over 44 pixels, which rejects anything narrower than 22, such as a
# soma.
_BLOCK_PX = 4
_WINDOW_BLOCKS = 11
_SAMPLE_PIXELS = 2**24
_RUNS = 64
# The variance of broad changes over that of local ones is 0.1 to 0.35 in recordings of cortex.
_LARGE_SHARE = 0.6
# A floor on the gains that are divided by, so that noise grows at most fivefold.
_LEAST_GAIN = 0.2
# A step in the shared change is a front if it is this many standard deviations of local activity.
_FRONT_SIGMAS = 8.0


@dataclass(frozen=True)
class SharedChange:
    """The model `frame = mean + change * image + (1 + gain * change) * residual`.

    `change` is estimated in each frame, and is smooth in space apart from the fronts of waves. The
    `residual` is the cells' own activity.

    Attributes:
        mean: The mean image.
        image: Each pixel's response to the change: an additive part, and a part in proportion to
            its brightness.
        gain: The slope of that response against brightness.
        max_gradient: Where `change` steps by more across a cell, the cell's activity cannot be
            separated from it, and the residual is set to 0.
    """

    mean: Array
    image: Array
    gain: float
    max_gradient: float

    def remove(self, frames: Array) -> Array:
        """Return `mean + residual` for `(frames, height, width)`."""
        coarse = _median_smooth(
            shrink(frames - self.mean, _BLOCK_PX) / shrink(self.image, _BLOCK_PX)
        )
        down, across = (
            _upsampling_matrix(*sizes)
            for sizes in zip(frames.shape[1:], coarse.shape[1:], strict=True)
        )
        change = down @ coarse @ across.T
        residual = frames - self.mean - change * self.image
        residual /= np.maximum(1 + self.gain * change, _LEAST_GAIN)
        steep = ndimage.morphological_gradient(coarse, (1, 3, 3)) > self.max_gradient
        # The median also clips the crest behind a front, so the mask is widened to cover that.
        residual *= 1 - down @ ndimage.maximum_filter(steep, (1, 7, 7)) @ across.T
        return np.asarray(self.mean + residual, np.float32)


class SharedChangeRemoved(View):
    """A movie from which the shared change is estimated and removed, frame by frame."""

    def __init__(self, source: Movie, shared: SharedChange) -> None:
        super().__init__(source)
        self._shared = shared

    def read(self, start: int, stop: int) -> Array:
        return self._shared.remove(np.asarray(self.source.read(start, stop), np.float32))


def find_shared_change(movie: Movie, mean: Array) -> SharedChange | None:
    """Return the change that broad parts of a still movie share, if it outweighs local ones."""
    frames, height, width = movie.shape
    if min(height, width) < _BLOCK_PX * _WINDOW_BLOCKS:
        return None
    runs = spans(frames, max(1, _SAMPLE_PIXELS // (_RUNS * height * width)))
    chosen = np.unique(np.linspace(0, len(runs) - 1, _RUNS).astype(int))
    level = shrink(mean, _BLOCK_PX)
    changes = np.concatenate([shrink(movie[runs[run]], _BLOCK_PX) for run in chosen]) - level
    broad = _median_smooth(changes)
    local = ndimage.uniform_filter(changes - broad, (1, 2, 2))
    if np.mean(broad**2) <= _LARGE_SHARE * np.mean(local**2):
        return None
    response = np.sum(changes * broad, axis=0) / (np.sum(broad**2, axis=0) + 1e-30)
    contrast = level - _median_smooth(level[None])[0]
    gain = max(float(np.sum((response - 1) * contrast) / (np.sum(contrast**2) + 1e-30)), 0.0)
    image = np.maximum(1 + gain * (mean - np.median(level)), _LEAST_GAIN).astype(np.float32)
    local_std = float(np.sqrt(np.median(np.mean(local**2, axis=(1, 2)))))
    return SharedChange(mean.astype(np.float32), image, gain, _FRONT_SIGMAS * local_std)


def _median_smooth(blocks: Array) -> Array:
    """Apply a separable median filter, which keeps a sharp front but removes cells."""
    for axis in (1, 2):
        blocks = ndimage.median_filter(blocks, _WINDOW_BLOCKS, axes=(axis,), mode="nearest")
    return blocks


def _upsampling_matrix(pixels: int, blocks: int) -> Array:
    """Return the `(pixels, blocks)` matrix of linear interpolation between the blocks' middles."""
    place = np.clip((np.arange(pixels) + 0.5) / _BLOCK_PX - 0.5, 0, blocks - 1)
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(blocks)), 0), np.float32)
