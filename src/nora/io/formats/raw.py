"""Arrays that lie uncompressed in a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from nora.core.arrays import Array
from nora.io.access.reading import reading


@dataclass(frozen=True)
class RawArray:
    """An array that maps its file only while it is being sliced."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0
    order: Literal["C", "F"] = "C"

    def __getitem__(self, key: Any) -> Array:
        with reading(self.path, "raw pixels"):
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
            return np.array(mapped[key], self.dtype.newbyteorder("="))
