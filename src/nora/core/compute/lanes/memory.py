"""Aligned arrays whose last axis is the lanes, and reusable scratch space."""

import math
import threading

import numpy as np
from numpy.typing import DTypeLike

from nora.core.arrays import Array

# Sixteen float32 values fill one cache line, and one AVX-512 register.
LANES = 16
_CACHE_LINE_BYTES = 64


def lane_array(
    *shape: int, fill: float | Array | None = 0.0, dtype: DTypeLike = np.float32
) -> Array:
    """Return a `(*shape, LANES)` array aligned to a cache line. With None, it is not filled."""
    size = math.prod(shape) * LANES
    is_zero = np.isscalar(fill) and fill == 0
    buffer = (np.zeros if is_zero else np.empty)(size + LANES, dtype)
    first = -buffer.ctypes.data % _CACHE_LINE_BYTES // buffer.itemsize
    array = buffer[first : first + size].reshape(*shape, LANES)
    if fill is not None and not is_zero:
        array[...] = fill
    return array


class Workspace(threading.local):
    """Named scratch arrays that each thread reuses, to avoid the page faults of fresh memory."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def take(
        self,
        name: str,
        *shape: int,
        fill: float | Array | None = 0.0,
        dtype: DTypeLike = np.float32,
    ) -> Array:
        """Like `lane_array`, but reuse the memory of this thread's last array of that `name`."""
        size = math.prod(shape)
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers.pop(name, None)
            # Memory costs nothing until it is touched, and the next array may be a little larger.
            self._buffers[name] = lane_array(size + size // 4, fill=None, dtype=dtype)
        array = self._buffers[name][:size].reshape(*shape, LANES)
        if fill is not None:
            array[...] = fill
        return array

    def like(self, name: str, model: Array) -> Array:
        """Like `take`, but uninitialised, and with the shape and type of the array `model`."""
        buffer = self.take(name, -(-model.size // LANES), fill=None, dtype=model.dtype)
        return buffer.reshape(-1)[: model.size].reshape(model.shape)
