"""All that is learned of a recording once, and then serves every frame of it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nora.cells import neuropil
from nora.cells.fitting.courses import DYNAMICS
from nora.cells.footprint import Footprint, from_matrix, to_matrix
from nora.core.arrays import Array
from nora.core.errors import NoraError

_SPARSE_PARTS = ("data", "indices", "indptr")


@dataclass(frozen=True, eq=False, kw_only=True)
class CellModel:
    """The sources of light in a field, and which of them are shown to the user as cells.

    Images are `(height, width)` and *scaled*: a recorded value is `origin + unit * value`. Lines
    read `mean + polarity * Σ footprint * course + noise`, over the `bumps` and then the `sources`.

    Attributes:
        dark: What a sample with no light reads.
        mean, sharp_mean: The mean image as lines see it, and without their blur.
        template: The image in which motion is tracked, in the tracked channel's recorded units.
        blind: The scanner's pixels that never show tissue.
        spread: The noise's standard deviation, as it counts for a smooth footprint.
        shot: By what share the noise's variance grows for each unit of added light.
        neuropil: The image that is cut into `bumps`.
        sources: Footprints as lines see them, each scaled so that its course is its brightness.
        dynamics: How each bump and then each source behaves, as `DYNAMICS` records.
        shown: `(cells,)`, the source behind each cell.
        profiles: Sparse `(cells, height * width)`, the cells' profiles for the user.
        brightness: `(cells,)`, the change of the mean under a profile for one unit of its course.
        own_light, all_light: `(cells,)`, the mean under each profile, above `dark`, while every
            course is zero: of the cell alone, and of everything.
        blur, line_offset_px: The scan's blur kernel, and the offset of its backward lines.
    """

    origin: float
    unit: float
    dark: float
    polarity: int
    diameter_px: float
    line_offset_px: float
    blur: Array
    mean: Array
    sharp_mean: Array
    template: Array
    blind: Array
    spread: Array
    shot: Array
    neuropil: Array
    sources: list[Footprint]
    dynamics: Array
    shown: Array
    profiles: Any
    ids: Array
    probability: Array
    accepted: Array
    is_soma: Array
    brightness: Array
    own_light: Array
    all_light: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.mean.shape[0], self.mean.shape[1]

    @cached_property
    def bumps(self) -> list[Footprint]:
        return neuropil.bumps(self.neuropil, self.diameter_px)

    @property
    def footprints(self) -> list[Footprint]:
        return [*self.bumps, *self.sources]

    @property
    def cell_courses(self) -> Array:
        """`(cells,)`, each cell's place among the `footprints`."""
        return np.asarray(len(self.bumps) + self.shown)

    @cached_property
    def overlaps(self) -> Any:
        """Sparse `(cells, footprints)`: the mean of every other footprint under each profile."""
        weights = sparse.diags_array(1 / np.maximum(self.profiles.sum(axis=1), 1e-30))
        means = sparse.coo_array(weights @ self.profiles @ to_matrix(self.footprints, self.shape).T)
        means.data[means.col == self.cell_courses[means.row]] = 0
        return means.tocsr().astype(np.float32)

    def to_arrays(self) -> dict[str, Array]:
        """Return the model as plain numeric arrays, for a file."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays["sources"] = to_matrix(self.sources, self.shape)
        for name in ("sources", "profiles"):
            matrix = arrays.pop(name)
            arrays |= {f"{name}_{part}": getattr(matrix, part) for part in _SPARSE_PARTS}
        dynamics = arrays.pop("dynamics")
        arrays |= {f"dynamics_{name}": dynamics[name] for name in DYNAMICS.names or ()}
        return {name: np.array(value) for name, value in arrays.items()}

    @classmethod
    def from_arrays(cls, stored: Mapping[str, Array]) -> "CellModel":
        """Undo `to_arrays`."""
        try:
            arrays: dict[str, Any] = {name: np.asarray(value) for name, value in stored.items()}
            shape = arrays["mean"].shape
            for name in ("sources", "profiles"):
                parts = tuple(arrays[f"{name}_{part}"] for part in _SPARSE_PARTS)
                arrays[name] = sparse.csr_array(parts, (len(parts[2]) - 1, shape[0] * shape[1]))
                arrays[name].check_format()
            arrays["sources"] = from_matrix(arrays["sources"], shape)
            arrays["dynamics"] = np.zeros(len(arrays["dynamics_decay"]), DYNAMICS)
            for name in DYNAMICS.names or ():
                arrays["dynamics"][name] = arrays[f"dynamics_{name}"]
            values = {field.name: arrays[field.name] for field in fields(cls)}
            numbers = {n: v.item() for n, v in values.items() if getattr(v, "ndim", None) == 0}
            model = cls(**(values | numbers))
            if len(model.dynamics) != len(model.footprints):
                raise ValueError("its sources and their dynamics differ in number")
        except (KeyError, ValueError) as error:
            raise NoraError(
                f"The cells carry no whole model ({error}); make them again with nora cells."
            ) from error
        return model
