"""One fit's movie, put together from its layers when frames are read."""

from itertools import pairwise

import numpy as np

from nora.core.arrays import Array
from nora.core.model.layers import Factors, Frames, Layer
from nora.core.model.packed import BLOCK_FRAMES
from nora.core.movie import FactoredMovie, Movie

_LEAST_PIXELS_PER_THREAD = 2**21


class Model(Movie):
    """`mean_image + spread * Σ layers`, where the first two are `(height, width)` images.

    `dark` is `(frames,)`: the level at which a frame that showed no tissue is filled, else NaN.
    """

    def __init__(
        self, mean_image: Array, spread: Array, layers: tuple[Layer, ...], dark: Array
    ) -> None:
        super().__init__((dark.shape[0], *mean_image.shape))
        self.mean_image = mean_image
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
        mean, spread = self.mean_image[...], self.spread[...]

        def render(ends: tuple[int, int]) -> None:
            some = frames[ends[0] - start : ends[1] - start]
            for layer in self.layers:
                layer.add_to(some, ends[0])
            some *= spread
            some += mean

        cuts = {*range(start - start % BLOCK_FRAMES + BLOCK_FRAMES, stop, BLOCK_FRAMES)}
        if frames.size < 2 * _LEAST_PIXELS_PER_THREAD:
            for ends in pairwise(sorted({start, *cuts, stop})):
                render(ends)
        else:
            from nora.core.compute.kernels import thread_count, thread_map

            threads = min(thread_count(), frames.size // _LEAST_PIXELS_PER_THREAD)
            if len(cuts) < 2 * threads:
                cuts |= {start + len(frames) * index // threads for index in range(threads)}
            thread_map(render, pairwise(sorted({start, *cuts, stop})))
        levels = self.dark[start:stop]
        frames[~np.isnan(levels)] = levels[~np.isnan(levels), None, None]
        return frames
