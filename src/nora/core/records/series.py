"""The table of series: the quantities that each cell has in each frame.

To add a series, add a row with the next format version, and compute it. The attributes of `Cells`,
the writers, `nora info` and the viewer follow the table.
"""

from abc import ABC, abstractmethod
from collections.abc import Container
from dataclasses import dataclass
from itertools import product
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.wording import listed

Mark: TypeAlias = Literal["line", "points", "band", "ticks", "below"]
Suite2pFile: TypeAlias = Literal["F", "Fneu", "spks"]

# A read opens a file, which costs more than reading through this many unwanted frames.
_LONGEST_SKIPPED_FRAMES = 1024
_BLOCK_VALUES = 2**22


@dataclass(frozen=True, kw_only=True)
class Series:
    """The description of one `(cells, frames)` float32 quantity.

    Attributes:
        name: Its attribute of `Cells`, and its key in every file.
        label: Its name in a plot.
        unit: `a.u.` for the units of the lines, or empty for a pure number.
        meaning: The description that files store.
        join: How overlapping batches are joined. `blend` takes their weighted mean, and `nearest`
            takes each frame whole from the batch that has the larger weight. None for a series that
            is computed from the joined ones, over the whole recording.
        since_version: The format version of the cells file that introduced it.
        sparse: Whether most values are 0, which makes compression worth its time.
        nwb_container: The NWB interface that holds it.
        suite2p_file: The file of a Suite2p folder that it fills.
        mark: How the plot of a cell's trace draws it: as the line, as points, as the standard error
            that sets the band, as ticks where it is not 0, or in the viewer's lower panel.

    Where several series name one Suite2p file or one mark, the last that the cells hold takes it.
    """

    name: str
    label: str
    unit: str
    meaning: str
    join: Literal["blend", "nearest"] | None
    since_version: int
    sparse: bool = False
    nwb_container: Literal["Fluorescence", "DfOverF"] = "Fluorescence"
    suite2p_file: Suite2pFile | None = None
    mark: Mark | None = None


_ROWS = (
    Series(
        name="traces",
        label="Trace",
        unit="a.u.",
        meaning="Each cell's own light, denoised and without neuropil",
        join="blend",
        since_version=1,
        mark="line",
    ),
    Series(
        name="raw",
        label="Raw",
        unit="a.u.",
        meaning=(
            "The same light as each frame's lines alone measure it; NaN where none crossed the cell"
        ),
        join="nearest",
        since_version=1,
        suite2p_file="F",
        mark="points",
    ),
    Series(
        name="errors",
        label="Errors",
        unit="a.u.",
        meaning="The standard error of the traces",
        join="blend",
        since_version=1,
        mark="band",
    ),
    Series(
        name="neuropil",
        label="Neuropil",
        unit="a.u.",
        meaning="All other light under the cell's profile, which was taken out of the traces",
        join="blend",
        since_version=1,
        suite2p_file="Fneu",
        mark="below",
    ),
    Series(
        name="dff",
        label="ΔF/F",
        unit="",
        meaning=(
            "The traces less their slow baseline, over the baseline of all light under the cell"
        ),
        join=None,
        since_version=1,
        nwb_container="DfOverF",
    ),
    Series(
        name="events",
        label="Event",
        unit="a.u.",
        meaning="The size of each rise that stands out of the noise, and else 0",
        join="nearest",
        since_version=1,
        sparse=True,
        suite2p_file="spks",
        mark="ticks",
    ),
    Series(
        name="baseline",
        label="Baseline",
        unit="a.u.",
        meaning="The level of the traces and of raw while the cell rests",
        join=None,
        since_version=2,
    ),
    Series(
        name="raw_dff",
        label="Raw ΔF/F",
        unit="",
        meaning=(
            "Raw less the baseline, over the baseline of all light under the cell; not shrunk, and "
            "NaN where raw is"
        ),
        join=None,
        since_version=2,
        nwb_container="DfOverF",
    ),
    Series(
        name="spikes",
        label="Spikes",
        unit="a.u.",
        meaning=(
            "Deconvolved activity, with no threshold: the height of the transient that starts in "
            "each frame"
        ),
        join=None,
        since_version=2,
        suite2p_file="spks",
    ),
)
SERIES: dict[str, Series] = {series.name: series for series in _ROWS}


def version_of(names: Container[str]) -> int:
    """Return the earliest format version that has all of the named series."""
    return max((each.since_version for each in SERIES.values() if each.name in names), default=1)


def series_of_version(version: int) -> list[Series]:
    """Return the series that a cells file of this format version must hold."""
    return [each for each in SERIES.values() if each.since_version <= version]


def series_of(names: Container[str]) -> list[Series]:
    """Return the series of the earliest format version that has all of the named ones."""
    return series_of_version(version_of(names))


def drawn_as(mark: Mark, names: Container[str]) -> Series:
    """Return the series that a plot draws with `mark`, for cells that hold the named series."""
    return [each for each in series_of(names) if each.mark == mark][-1]


class MissingSeries(NoraError, KeyError, AttributeError):
    """Cells lack a series. The built-in bases keep `hasattr` and `except KeyError` working."""

    __str__ = NoraError.__str__  # KeyError would put the sentence in quotes

    @classmethod
    def named(cls, name: object, held: Container[str]) -> "MissingSeries":
        if name in SERIES:
            return cls(
                f"These cells have no series {name!r}, since an earlier NORA found them; find "
                "them again, with these as --profiles to keep their ids."
            )
        choices = [known for known in SERIES if known in held]
        return cls(f"Cells have no series {name!r}; choose one of {listed(choices)}.")


class LazyTable(ABC):
    """A `(cells, frames)` float32 array that takes any NumPy index, and reads only what it names.

    A subclass supplies `shape` and `read`. Only the cells that an index names are read, in the
    frames that it names and the short gaps between those.
    """

    ndim = 2
    dtype = np.dtype(np.float32)

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def read(self, cells: slice, frames: slice) -> Array:
        """Return a block. Both slices have step 1, lie within bounds and are not empty."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("A series that lies on disk cannot become an array without a copy.")
        return np.asarray(self[:, :], dtype)

    def __getitem__(self, key: Any, /) -> Any:
        # NumPy itself judges the index, on a stand-in that takes no memory.
        trial = np.broadcast_to(False, self.shape)[key]
        if not trial.size:
            return np.empty(trial.shape, self.dtype)
        (cells, frames), within = _split_index(key, self.shape)
        return self._gather(cells, frames)[within]

    def _gather(self, cells: range | Array, frames: range | Array) -> Array:
        """Return the values at all pairs of some cells and frames, which are both sorted."""
        if _span(cells) == len(cells) and _span(frames) == len(frames):
            return np.asarray(self.read(_bounds(cells), _bounds(frames)), self.dtype)
        cells, frames = np.asarray(cells), np.asarray(frames)
        cell_runs = _runs(cells, 0, _span(cells))
        widest = max(1, _BLOCK_VALUES // max(run.stop - run.start for run in cell_runs))
        values = np.empty((len(cells), len(frames)), self.dtype)
        for rows, columns in product(cell_runs, _runs(frames, _LONGEST_SKIPPED_FRAMES, widest)):
            wanted = frames[columns]
            block = self.read(_bounds(cells[rows]), _bounds(wanted))
            values[rows, columns] = block[:, wanted - wanted[0]]
        return values


def _split_index(key: Any, shape: tuple[int, int]) -> tuple[list[range | Array], tuple[Any, ...]]:
    """Split a valid index into each axis' sorted positions, and an index into those alone."""
    parts: list[Any] = []
    for part in key if isinstance(key, tuple) else (key,):
        if part is None or part is Ellipsis or isinstance(part, slice):
            parts.append(part)
        elif (array := np.asarray(part)).dtype != bool:
            parts.append(array)
        else:
            parts += array.nonzero() if array.ndim else [bool(array)]
    positions: list[range | Array] = [range(length) for length in shape]
    unnamed = len(shape) - sum(isinstance(part, slice | np.ndarray) for part in parts)
    axis = 0
    for place, part in enumerate(parts):
        if isinstance(part, slice):
            wanted = range(shape[axis])[part]
            parts[place] = slice(None, None, 1 if wanted.step > 0 else -1)
            positions[axis] = wanted[parts[place]]
            axis += 1
        elif isinstance(part, np.ndarray):
            indices = part.astype(np.intp) % shape[axis]
            positions[axis] = np.unique(indices)
            found = np.searchsorted(positions[axis], indices)
            parts[place] = found if part.ndim else int(found)
            axis += 1
        elif part is Ellipsis:
            axis += unnamed
    return positions, tuple(parts)


def _runs(positions: Array, longest_gap: int, longest_span: int) -> list[slice]:
    """Cut sorted positions where more than `longest_gap` are skipped, or a run spans too many."""
    stops = np.flatnonzero(np.diff(positions) > longest_gap + 1) + 1
    runs, start = [], 0
    for stop in (*stops.tolist(), len(positions)):
        while start < stop:
            fitting = np.searchsorted(positions[start:stop], positions[start] + longest_span)
            runs.append(slice(start, start + int(fitting)))
            start += int(fitting)
    return runs


def _bounds(positions: range | Array) -> slice:
    return slice(int(positions[0]), int(positions[-1]) + 1)


def _span(positions: range | Array) -> int:
    return int(positions[-1] - positions[0]) + 1
