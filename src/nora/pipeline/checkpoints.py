"""The folder in which finished batches wait until the output is whole.

Each file is named by a digest of all that went into it. One that was made from other input or
settings therefore has another name, and cannot be mixed in.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from weakref import WeakValueDictionary
from zipfile import BadZipFile, ZipFile

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.io.atomic import SCRATCH_PREFIX, atomic_output
from nora.io.files.model import StoredBatch, write_batch
from nora.io.formats.npy import npy_bytes
from nora.io.hdf5 import create_hdf5
from nora.pipeline.findings import Findings
from nora.pipeline.locks import locked
from nora.recovery.learning import Lesson

_SCRATCH = f"{SCRATCH_PREFIX}*"
_GROUP = "batch"
_STORED = ("batch-*.json", "batch-*.h5", "batch-*.float32", "reference-*.npy", "lesson-*.npz")
_arrays_in_use: WeakValueDictionary[tuple[Path, str], Array] = WeakValueDictionary()


@dataclass(frozen=True)
class Checkpoint:
    """One batch's model, whose movie has this `shape`, and its findings."""

    folder: Path
    digest: str
    shape: tuple[int, int, int]

    @property
    def _model_path(self) -> Path:
        return self.folder / f"batch-{self.digest}.h5"

    @property
    def _findings_path(self) -> Path:
        return self._model_path.with_suffix(".json")

    def load_findings(self) -> Findings | None:
        """Return the findings if the batch is finished and whole."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(self._findings_path.read_bytes())
            if self._model_path.stat().st_size == record["model_bytes"]:
                return Findings.from_record(record["findings"])
        return None

    def save(self, movie: Movie, findings: Findings) -> None:
        """Store the batch. Its findings come last, and mark it as finished."""
        with atomic_output(self._model_path, overwrite=True) as draft:
            with create_hdf5(draft, checksums=True) as file:
                write_batch(movie, file, _GROUP)
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            size = draft.stat().st_size
        with durable_file(self._findings_path) as file:
            file.write(
                f'{{"model_bytes": {size}, "findings": {findings.to_json()}}}'.encode("ascii")
            )

    def movie(self) -> Movie:
        return StoredBatch(self._model_path, _GROUP, self.shape)


def load_reference(folder: Path, digest: str) -> Array | None:
    """Return the stored reference image for the lines with this digest, if there is one."""
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(folder / f"reference-{digest}.npy"))
    return None


def save_reference(folder: Path, digest: str, reference: Array) -> None:
    with durable_file(folder / f"reference-{digest}.npy") as file:
        file.write(npy_bytes(reference))


def load_lesson(folder: Path, digest: str) -> Lesson | None:
    """Return the stored lesson with this digest, if there is one and it is whole.

    Batches that are under way together share its arrays, which are large.
    """
    path = folder / f"lesson-{digest}.npz"
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file:
        stored = np.load(file)
        return {name: _shared((path, name), stored) for name in stored}
    return None


def _shared(key: tuple[Path, str], stored: Mapping[str, Array]) -> Array:
    if (array := _arrays_in_use.get(key)) is None:
        array = _arrays_in_use[key] = stored[key[1]]
    return array


def save_lesson(folder: Path, digest: str, lesson: Lesson) -> None:
    with durable_file(folder / f"lesson-{digest}.npz") as file, ZipFile(file, "w") as archive:
        for name, values in lesson.items():
            archive.writestr(f"{name}.npy", npy_bytes(values))


def finished_digests(folder: Path) -> set[str]:
    """Return the digests of all the batches in `folder`, whichever run made them."""
    return {path.stem.removeprefix("batch-") for path in folder.glob("batch-*.json")}


def check_free_space(folder: Path, needed_bytes: int, cure: str = "free some space") -> None:
    """Refuse work whose files will not fit on the disk that holds `folder`."""
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise NoraError(
            f"This needs {needed_bytes / 1e9:.3g} GB in {folder}, but {free / 1e9:.3g} GB is free; "
            f"{cure}, choose another disk, output fewer frames or binned ones, or write a "
            ".nora file."
        )


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Lock `folder`, and clear away the scratch files of this run and of any that was killed.

    Where the file system has no locks, the digests still keep the batches of two runs apart.
    """
    with locked(folder):
        try:
            _remove(folder.glob(_SCRATCH))
            yield
        finally:
            _remove(folder.glob(_SCRATCH))


def discard_batches(folder: Path) -> None:
    """Delete the files that runs have stored in `folder`, and no others."""
    for pattern in _STORED:
        _remove(folder.glob(pattern))


def _remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


@contextmanager
def durable_file(path: Path) -> Iterator[IO[bytes]]:
    """Yield a file that gets its name only once its bytes would outlast a power cut."""
    with atomic_output(path, overwrite=True) as draft, draft.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())
