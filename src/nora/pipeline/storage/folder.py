"""The folder in which a run keeps its checkpoints: claiming it, and clearing it afterwards."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from nora.core.errors import NoraError, warn
from nora.diagnostics.rules import Product
from nora.io.access.atomic import SCRATCH_PREFIX, long_path
from nora.pipeline.execution.runners import Runner
from nora.pipeline.storage.locks import locked
from nora.pipeline.storage.store import STORED, finished_digests

_SMALLER: dict[Product, str] = {
    "movie": "choose another disk, output fewer frames or binned ones, or write a .nora file",
    "cells": "choose another disk, or trace fewer frames or fewer cells",
}


class RunFolder(os.PathLike[str]):
    """A folder that stays claimed, with its workers, from its first use to the end of `held`.

    It can be given as `checkpoints`, so that outputs are written before it is let go.

    Attributes:
        is_optional: Whether it only serves to resume. A run of one batch then does without it,
            and its files are deleted on success.
        spare_bytes: What must still be free there once the batches are stored.
        runner: Runs its tasks. None until it is claimed.
    """

    def __init__(self, path: Path, *, is_optional: bool = False) -> None:
        self.path, self.is_optional, self.spare_bytes = long_path(path.absolute()), is_optional, 0
        self.runner: Runner | None = None
        self._stack = ExitStack()

    def __fspath__(self) -> str:
        return str(self.path)

    def open(self, start_runner: Callable[[Path], Runner]) -> Runner:
        """Claim the folder and start a runner, once."""
        if self.runner is None:
            self._stack.enter_context(claim(self.path))
            if self.is_optional:
                self._stack.enter_context(_kept_until_success(self.path))
            self.runner = self._stack.enter_context(closing(start_runner(self.path)))
        return self.runner

    @contextmanager
    def held(self) -> Iterator["RunFolder"]:
        with self._stack:
            yield self


def partial_folder(output: Path) -> Path:
    """Return the folder beside an output in which a run that is cut short leaves its work."""
    return long_path(f"{output.absolute()}.partial")


@contextmanager
def resumable(output: Path) -> Iterator[RunFolder]:
    """Yield checkpoints beside `output`, which are deleted if the block succeeds."""
    with RunFolder(partial_folder(output), is_optional=True).held() as folder:
        yield folder


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Lock `folder`, and clear away the scratch files of this run and of any that was killed.

    Where the file system has no locks, the digests still keep the batches of two runs apart.
    """
    with locked(folder):
        try:
            _remove(folder.glob(f"{SCRATCH_PREFIX}*"))
            yield
        finally:
            _remove(folder.glob(f"{SCRATCH_PREFIX}*"))


def check_free_space(
    folder: Path, needed_bytes: int, product: Product = "movie", cure: str = "free some space"
) -> None:
    """Refuse work whose files will not fit on the disk that holds `folder`."""
    free = shutil.disk_usage(folder).free
    if needed_bytes > free:
        raise NoraError(
            f"This needs {needed_bytes / 1e9:.3g} GB in {folder}, but {free / 1e9:.3g} GB is free; "
            f"{cure}, {_SMALLER[product]}."
        )


@contextmanager
def _kept_until_success(folder: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        if finished_digests(folder):
            warn(f"The finished batches are kept in {folder}; the same command carries on.")
        elif finished_digests(folder, "model"):
            warn(f"The learned model is kept in {folder}; the same command carries on.")
        else:
            _discard(folder)
        raise
    _discard(folder)


def _discard(folder: Path) -> None:
    """Delete the files that runs have stored in `folder`, and no others."""
    for pattern in STORED:
        _remove(folder.glob(pattern))


def _remove(paths: Iterable[Path]) -> None:
    for path in list(paths):
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
