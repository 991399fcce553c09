"""The folder in which finished batches wait until the output is whole.

Each file is named by a digest of all that went into it. One that was made from other input or
settings therefore has another name, and cannot be mixed in.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.io.atomic import SCRATCH_PREFIX, atomic_output
from nora.io.formats.npy import npy_bytes
from nora.io.reading import reading
from nora.pipeline.findings import Findings
from nora.pipeline.locks import locked

_SCRATCH = f"{SCRATCH_PREFIX}*"
_STORED = np.dtype("<f4")


@dataclass(frozen=True)
class Checkpoint:
    """One batch's share of the output, of this `shape`, and its findings."""

    folder: Path
    digest: str
    shape: tuple[int, int, int]

    @property
    def size_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2] * _STORED.itemsize

    @property
    def _frames_path(self) -> Path:
        return self.folder / f"batch-{self.digest}.float32"

    @property
    def _findings_path(self) -> Path:
        return self._frames_path.with_suffix(".json")

    def load_findings(self) -> Findings | None:
        """Return the findings if the batch is finished and whole."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            if self._frames_path.stat().st_size == self.size_bytes:
                return Findings.from_record(json.loads(self._findings_path.read_bytes()))
        return None

    def save(self, share: Movie, findings: Findings) -> None:
        """Store the batch. Its findings come last, and mark it as finished."""
        with durable_file(self._frames_path) as file:
            for _, frames in share.chunks():
                file.write(np.ascontiguousarray(frames, _STORED).data)
        with durable_file(self._findings_path) as file:
            file.write(findings.to_json().encode("ascii"))

    def share(self) -> Movie:
        return _StoredFrames(self._frames_path, self.shape)


class _StoredFrames(Movie):
    """Read, not mapped, since mapped pages count against a cluster job's memory."""

    def __init__(self, path: Path, shape: tuple[int, int, int]) -> None:
        super().__init__(shape)
        self._path = path

    def read(self, start: int, stop: int) -> Array:
        pixels = self.shape[1] * self.shape[2]
        offset = start * pixels * _STORED.itemsize
        with reading(self._path, "a finished batch"):
            values = np.fromfile(self._path, _STORED, (stop - start) * pixels, offset=offset)
            return values.reshape(stop - start, *self.shape[1:])


def load_reference(folder: Path, digest: str) -> Array | None:
    """Return the stored reference image for the lines with this digest, if there is one."""
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(folder / f"reference-{digest}.npy"))
    return None


def save_reference(folder: Path, digest: str, reference: Array) -> None:
    with durable_file(folder / f"reference-{digest}.npy") as file:
        file.write(npy_bytes(reference))


def finished_digests(folder: Path) -> set[str]:
    """Return the digests of all the batches in `folder`, whichever run made them."""
    return {path.stem.removeprefix("batch-") for path in folder.glob("batch-*.json")}


def check_free_space(folder: Path, needed_bytes: int, cure: str = "free some space") -> None:
    """Refuse work whose files will not fit on the disk that holds `folder`."""
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise NoraError(
            f"This needs {needed_bytes / 1e9:.3g} GB in {folder}, but {free / 1e9:.3g} GB is free; "
            f"{cure}, choose another disk, or output fewer frames or binned ones."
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
    for pattern in ("batch-*.json", "batch-*.float32", "reference-*.npy"):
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
