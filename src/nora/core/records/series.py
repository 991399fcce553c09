"""The table of series: the quantities that each cell has in each frame.

To add a series, add a row with the next format version, and compute it. The attributes of `Cells`,
the writers, `nora info` and the viewer follow the table.
"""

from collections.abc import Container
from dataclasses import dataclass
from typing import Literal, TypeAlias

from nora.core.errors import NoraError
from nora.core.wording import listed

Mark: TypeAlias = Literal["line", "points", "band", "ticks", "below"]
Suite2pFile: TypeAlias = Literal["F", "Fneu", "spks"]


@dataclass(frozen=True, kw_only=True)
class Series:
    """The description of one `(cells, frames)` float32 quantity.

    Attributes:
        name: Its attribute of `Cells`, and its key in every file.
        label: Its name in a plot.
        unit: `a.u.` for the units of the lines, or empty for a pure number.
        meaning: The description that files store.
        join: How overlapping batches are joined. `blend` takes their weighted mean, and `nearest`
            takes each frame whole from the batch that has the larger weight.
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
    join: Literal["blend", "nearest"]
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
        suite2p_file="F",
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
        join="blend",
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
