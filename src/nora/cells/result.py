"""What `find_cells` returns."""

from dataclasses import dataclass, fields, replace

from nora.core.cells import CellRecord
from nora.core.progress import Progress, silent
from nora.core.session import Session
from nora.io.cells import read_cells, save_cells
from nora.io.provenance import Provenance
from nora.io.reading import AnyPath
from nora.recovery.method import HeldOutCheck
from nora.recovery.trust.record import stored_check


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cells(CellRecord):
    """Cells and their activity.

    `traces`, `raw`, `errors`, `neuropil`, `dff` and `events` are `(cells, frames)` arrays, loaded
    on first use; `series[name][cells, frames]` reads a part of one. `ids`, `accepted`,
    `probability`, `kinds`, `snr` and `decay_frames` are `(cells,)`. `profiles` is sparse,
    `(cells, height * width)`, and lies on `mean_image`.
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

    def __repr__(self) -> str:
        return f"<Cells {self.accepted.sum()} accepted of {len(self)}, {self.frames} frames>"


def open_cells(path: AnyPath) -> Cells:
    """Open a cells file. Its series are read when they are used."""
    return Cells.of(read_cells(path))
