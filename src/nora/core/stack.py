"""A z-stack of the scanned field, against which motion in depth is measured."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError


@dataclass(frozen=True, eq=False)
class ZStack:
    """Evenly spaced planes of one field.

    Attributes:
        planes: `(planes, height, width)` float32.
        step_um: From each plane to the next.
        pixel_size_um: Where known.
        home: Once the stack is registered to a scan, the plane from which depth counts. Its planes
            are then denoised, and have the scan's pixels and blur, and a mean near 1.
        seen: `(height, width)`, the scan's pixels that a registered stack reaches.
    """

    planes: Array
    step_um: float
    pixel_size_um: float | None = None
    home: int | None = None
    seen: Array | None = None

    @property
    def range_um(self) -> tuple[float, float]:
        """The depths of the first and the last plane."""
        home = self.home or 0
        return -home * self.step_um, (len(self.planes) - 1 - home) * self.step_um

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256(repr((self.planes.shape, self.step_um, self.home)).encode())
        digest.update(np.ascontiguousarray(self.planes).data)
        return digest.hexdigest()

    def to_arrays(self) -> dict[str, Array]:
        """Return a registered stack as the entries that it adds to the model in a cells file."""
        return {
            "stack_planes": self.planes.astype(np.float16),
            "stack_step_um": np.array(self.step_um),
            "stack_home": np.array(self.home),
            "stack_seen": np.array(self.seen),
        }

    @classmethod
    def from_arrays(
        cls, stored: Mapping[str, Array], pixel_size_um: float | None
    ) -> "ZStack | None":
        """Undo `to_arrays`. Return None if there is no stack among the arrays."""
        if "stack_planes" not in stored:
            return None
        try:
            planes, seen = np.asarray(stored["stack_planes"], np.float32), stored["stack_seen"]
            step, home = float(stored["stack_step_um"]), int(stored["stack_home"])
            if planes.shape[1:] != seen.shape or not 0 <= home < len(planes) or not step > 0:
                raise ValueError("its parts do not fit together")
        except (KeyError, TypeError, ValueError) as error:
            raise NoraError(
                f"The cells' stack is damaged ({error}); make them again with nora cells."
            ) from error
        return cls(planes, step, pixel_size_um, home, seen.astype(bool))
