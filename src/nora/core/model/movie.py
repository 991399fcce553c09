"""One fit's movie, put together from its layers when frames are read."""

from itertools import pairwise

import numpy as np

from nora.core.arrays import Array
from nora.core.model.layers import Factors, Frames, Layer
from nora.core.model.packed import BLOCK_FRAMES
from nora.core.movie import FactoredMovie, Movie


class Model(Movie):
    """`mean + spread * Σ layers`, for `(height, width)` images `mean` and `spread`.

    `dark` is `(frames,)`: the level at which a frame that showed no tissue is filled, else NaN.
    """

    def __init__(self, mean: Array, spread: Array, layers: tuple[Layer, ...], dark: Array) -> None:
        super().__init__((dark.shape[0], *mean.shape))
        self.mean = mean
        self.spread = spread
        self.layers = layers
        self.dark = dark

    @classmethod
    def of(cls, movie: Movie) -> "Model":
        """Return any movie as a model, in the smallest form that it offers."""
        if isinstance(movie, Model):
            return movie
        layer = (
            Factors(movie.temporal, movie.spatial)
            if isinstance(movie, FactoredMovie)
            else Frames(np.asarray(movie, np.float32))
        )
        zero = np.zeros(movie.shape[1:], np.float32)
        return cls(zero, zero + 1, (layer,), np.full(len(movie), np.nan, np.float32))

    def read(self, start: int, stop: int) -> Array:
        frames = np.zeros((stop - start, *self.shape[1:]), np.float32)
        inner = range(start - start % BLOCK_FRAMES + BLOCK_FRAMES, stop, BLOCK_FRAMES)
        for first, last in pairwise([start, *inner, stop]):
            for layer in self.layers:
                layer.add_to(frames[first - start : last - start], first)
        frames *= self.spread[...]
        frames += self.mean[...]
        levels = self.dark[start:stop]
        frames[~np.isnan(levels)] = levels[~np.isnan(levels), None, None]
        return frames
