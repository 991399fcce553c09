"""The model and the finished batches of a search for cells, in a folder of checkpoints.

As with a movie's batches, each file is named by a digest of all that went into it.
"""

import json
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nora.core.arrays import Array
from nora.core.cells import SERIES
from nora.io.reading import reading
from nora.pipeline.batches import Batch
from nora.pipeline.checkpoints import durable_file
from nora.pipeline.findings import Findings

_PATTERNS = ("cells-*.npz", "cells-*.npy")
_FINDINGS = "findings"


@dataclass(frozen=True)
class Stored:
    """Some small arrays with their findings, and for a batch its series too."""

    folder: Path
    digest: str

    @property
    def series_path(self) -> Path:
        return self.folder / f"cells-{self.digest}.npy"

    def save(self, arrays: Mapping[str, Array], findings: Findings, series: Array) -> None:
        """The findings come last, and mark the work as finished."""
        with durable_file(self.series_path) as file:
            np.save(file, series)
        text = np.frombuffer(findings.to_json().encode("ascii"), np.uint8)
        with durable_file(self.series_path.with_suffix(".npz")) as file:
            np.savez(file, allow_pickle=False, **{**arrays, _FINDINGS: text})

    def load(self) -> tuple[dict[str, Array], Findings] | None:
        """Return what was saved, if it is there and whole."""
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            np.load(self.series_path, mmap_mode="r")
            with np.load(self.series_path.with_suffix(".npz")) as file:
                arrays = dict(file)
            return arrays, Findings.from_record(json.loads(arrays.pop(_FINDINGS).tobytes()))
        return None


class Batches:
    """Finished batches, which are blended as they are read."""

    def __init__(self, parts: Sequence[tuple[Batch, Path]], shape: tuple[int, int]) -> None:
        self.parts, self.shape = parts, shape

    def read(self, name: str, cells: slice, frames: slice) -> Array:
        start, stop, step = frames.indices(self.shape[1])
        if step != 1:
            return self.read(name, cells, slice(None))[:, frames]
        values = np.zeros((len(range(self.shape[0])[cells]), max(stop - start, 0)), np.float32)
        handed_over = np.zeros(values.shape[1], np.float32)
        for batch, path in self.parts:
            if share := batch.share_of(range(start, stop)):
                first = share.start - batch.frames.start
                with reading(path, "a finished batch"):
                    table = np.load(path, mmap_mode="r")[SERIES.index(name)]
                place = slice(share.start - start, share.stop - start)
                weights: Array = batch.weights(share).astype(np.float32)
                if name in ("events", "raw"):  # each comes whole from one batch
                    weights = (handed_over[place] < 0.5) & (handed_over[place] + weights >= 0.5)
                    handed_over[place] += batch.weights(share)
                part = table[cells, first : first + len(share)]
                values[:, place] += np.where(weights > 0, part * weights, 0)
        return values


@dataclass(frozen=True)
class StoredSeries:
    """One series of finished batches, as a table."""

    store: Batches
    name: str

    @property
    def shape(self) -> tuple[int, int]:
        return self.store.shape

    def __getitem__(self, key: tuple[slice, slice], /) -> Array:
        return self.store.read(self.name, *key)


def has_cells(folder: Path) -> bool:
    return any(folder.glob(_PATTERNS[0]))


def discard_cells(folder: Path) -> None:
    """Delete the files that searches for cells have stored in `folder`, and no others."""
    for path in [path for pattern in _PATTERNS for path in folder.glob(pattern)]:
        with suppress(OSError):
            path.unlink()
