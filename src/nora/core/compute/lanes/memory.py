"""Arrays whose last axis is the lanes."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from nora.core.arrays import Array

LANES = 16
_CACHE_LINE_BYTES = 64


def lane_array(
    *shape: int, fill: float | Array | None = 0.0, dtype: DTypeLike = np.float32
) -> Array:
    """Return a `(*shape, LANES)` array that starts on a cache line."""
    size = math.prod(shape) * LANES
    is_zero = np.isscalar(fill) and fill == 0
    room = (np.zeros if is_zero else np.empty)(size + LANES, dtype)
    first = -room.ctypes.data % _CACHE_LINE_BYTES // room.itemsize
    array = room[first : first + size].reshape(*shape, LANES)
    if fill is not None and not is_zero:
        array[...] = fill
    return array


class Workspace(threading.local):
    """Arrays that each thread uses again and again, since fresh memory costs more than the work."""

    def __init__(self) -> None:
        self._kept: dict[str, Array] = {}

    def take(
        self,
        name: str,
        *shape: int,
        fill: float | Array | None = 0.0,
        dtype: DTypeLike = np.float32,
    ) -> Array:
        """Like `lane_array`, but in the memory of this thread's last array of that `name`."""
        size = math.prod(shape)
        if name not in self._kept or len(self._kept[name]) < size:
            self._kept.pop(name, None)
            # Memory costs nothing until it is touched, and the next array may be a little larger.
            self._kept[name] = lane_array(size + size // 4, fill=None, dtype=dtype)
        array = self._kept[name][:size].reshape(*shape, LANES)
        if fill is not None:
            array[...] = fill
        return array

    def like(self, name: str, model: Array) -> Array:
        """Like `take`, but unfilled, and of the shape and type of any `model`."""
        room = self.take(name, -(-model.size // LANES), fill=None, dtype=model.dtype)
        return room.reshape(-1)[: model.size].reshape(model.shape)
