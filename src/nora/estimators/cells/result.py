"""What `find_cells` returns."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from nora.core import hooks
from nora.core.arrays import Array
from nora.core.errors import NoraError, import_extra
from nora.core.progress import Progress, silent
from nora.core.records.cells import CellRecord, measures_of
from nora.core.records.held_out import HeldOutCheck
from nora.core.records.series import MissingSeries
from nora.core.records.session import Session
from nora.diagnostics.record import stored_check
from nora.io.access.reading import AnyPath
from nora.io.cells import read_cells, save_cells
from nora.io.provenance import Provenance

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cells(CellRecord):
    """Cells and their activity.

    Each series, such as `traces`, `dff` or `events`, is a `(cells, frames)` attribute that is
    loaded on first use. `series` has them all by name, and `series[name][cells, frames]` reads a
    part of one. `ids`, `accepted`, `probability`, `kinds`, `snr` and `decay_frames` are `(cells,)`.
    `profiles` is sparse, `(cells, height * width)`, and lies on `mean_image`.
    """

    @classmethod
    def of(cls, record: CellRecord) -> "Cells":
        return cls(**{field.name: getattr(record, field.name) for field in fields(CellRecord)})

    @property
    def check(self) -> HeldOutCheck | None:
        """How well lines that the fit did not see are predicted."""
        return stored_check(self.provenance)

    def save(
        self,
        path: AnyPath,
        *,
        overwrite: bool = False,
        session: Session | None = None,
        provenance: Provenance | None = None,
        progress: Progress = silent,
    ) -> None:
        """Write the cells in the format that the extension names; with none, as a Suite2p folder.

        Whatever `provenance` holds is recorded beside the cells' own.
        """
        record = replace(self, provenance={**self.provenance, **(provenance or {})})
        save_cells(record, path, overwrite=overwrite, session=session, progress=progress)

    def to_pandas(self, series: str = "dff", *, rejected: bool = False) -> Any:
        """Return a `DataFrame` with a row for each frame, and a column for each cell's id.

        The index is `time_s`, or `frame` if the frame rate is unknown.

        Args:
            series: The name of a series, such as `dff`, `traces` or `events`.
            rejected: Whether to give the rejected sources too.
        """
        pandas = import_extra("pandas", "tables")
        chosen, values = self._columns(series, rejected)
        times = pandas.Index(self.times, name="time_s")
        if not self.frame_rate_hz:
            times = pandas.Index(self.times.astype(np.int64), name="frame")
        return pandas.DataFrame(values, times, pandas.Index(self.ids[chosen], name="cell"))

    def to_pynapple(self, series: str = "dff", *, rejected: bool = False) -> Any:
        """Return what `to_pandas` does as a `TsdFrame`, with the cells' measures as metadata."""
        if not self.frame_rate_hz:
            raise NoraError(
                "pynapple counts in seconds, but these cells have no frame rate; find them in a "
                "scan that has one, or use to_pandas()."
            )
        pynapple = import_extra("pynapple", "tables")
        chosen, values = self._columns(series, rejected)
        columns = {"accepted": self.accepted, **measures_of(self), "kind": self.kinds}
        measures = {name: values[chosen] for name, values in columns.items()}
        return pynapple.TsdFrame(self.times, values, columns=self.ids[chosen], metadata=measures)

    def plot(self) -> "Figure":
        """Draw the cells on the mean image, all their ΔF/F, and a few traces with their errors."""
        figure: Figure = hooks.plot(self)
        return figure

    def _columns(self, series: str, rejected: bool) -> tuple[Array, Array]:
        """Return the indices of the cells, and a copy of their series as `(frames, cells)`."""
        if series not in self.series:
            raise MissingSeries.named(series, self.series)
        chosen = np.flatnonzero(self.accepted | bool(rejected))
        values = np.empty((self.frames, len(chosen)), np.float32)
        for frames, block in self.blocks(series):
            values[frames] = block[chosen].T
        return chosen, values

    def _repr_html_(self) -> str:
        return hooks.to_html(self)

    def __repr__(self) -> str:
        return f"<Cells {self.accepted.sum()} accepted of {len(self)}, {self.frames} frames>"


def open_cells(path: AnyPath) -> Cells:
    """Open a cells file. Its series are read when they are used."""
    return Cells.of(read_cells(path))
