"""Arrays quantised to small integers, for storage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nora.core.arrays import Array

BLOCK_FRAMES = 128
"""Layers are stored in blocks of this many frames, and reading a frame touches only its own.

The value is part of the file format.
"""


@dataclass(frozen=True)
class Packed:
    """The array `counts * step[..., None]`, with one float32 step for each run along the last axis.

    Here and in the layers, an array may be anything that slices like one, such as an HDF5 dataset.
    """

    counts: Array
    step: Array

    @classmethod
    def of(cls, values: Array, dtype: type[np.signedinteger[Any]] = np.int8) -> "Packed":
        """Quantise `values`. With 8 bits, Gaussian ones are off by about 0.7% of their RMS."""
        largest = np.abs(values).max(axis=-1, initial=0)
        step = (largest / np.iinfo(dtype).max).astype(np.float32)
        counts = values / np.maximum(step, np.finfo(np.float32).tiny)[..., None]
        return cls(np.rint(counts, out=counts).astype(dtype, order="C"), step)

    @classmethod
    def joined(cls, parts: "list[Packed]", axis: int = 0) -> "Packed":
        """Concatenate along any axis but the last."""
        counts = np.concatenate([part.counts for part in parts], axis)
        return cls(counts, np.concatenate([part.step for part in parts], axis))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.counts.shape)

    def loaded(self, key: Any = Ellipsis) -> "Packed":
        """Return some or all of it in memory, still packed."""
        return Packed(self.counts[key], self.step[key])

    def __getitem__(self, key: Any) -> Array:
        """Return float32 values, for an index that leaves the last axis whole."""
        values = self.counts[key].astype(np.float32)
        values *= self.step[key][..., None]
        return np.asarray(values)
