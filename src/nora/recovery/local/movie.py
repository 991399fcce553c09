"""The reconstructed movie, put together from its layers when frames are read."""

import numpy as np

from nora.core.arrays import Array
from nora.core.kernels import spans, thread_map
from nora.core.movie import Movie
from nora.recovery.local.flicker import Flicker
from nora.recovery.local.patches import PatchLayer
from nora.recovery.local.remainder import RemainderLayer

_PIXELS_PER_TASK = 2**20


class LocalMovie(Movie):
    """`mean + spread * (patches + remainder + flicker)`, the layers being in units of the noise."""

    def __init__(
        self,
        frames: int,
        mean: Array,
        spread: Array,
        layers: tuple[Flicker | PatchLayer | RemainderLayer, ...],
    ) -> None:
        super().__init__((frames, *mean.shape))
        self._mean = mean.astype(np.float32)
        self._spread = spread.astype(np.float32)
        self._layers = layers

    def read(self, start: int, stop: int) -> Array:
        frames = np.zeros((stop - start, *self.shape[1:]), np.float32)

        def render(span: slice) -> None:
            for layer in self._layers:
                layer.add_to(frames[span], start + span.start)
            frames[span] *= self._spread
            frames[span] += self._mean

        thread_map(render, spans(len(frames), max(1, _PIXELS_PER_TASK // self._mean.size)))
        return frames
