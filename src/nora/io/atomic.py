"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nora.core.errors import NoraError
from nora.io.reading import is_zarr_store


def check_output(path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Refuse an output that exists or cannot be written. Call it before long work starts."""
    target = Path(path)
    try:
        if target.is_dir() and not is_zarr_store(target):
            raise NoraError(f"{target} is a folder; give the output a file name.")
        if target.exists() and not overwrite:
            raise NoraError(
                f"{target} already exists; choose another name, or replace it with --overwrite."
            )
        if not target.parent.is_dir():
            raise NoraError(f"The folder {target.parent} does not exist; create it first.")
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise _cannot_write(target, error) from error
    return target


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the output's name, and move it into place on success."""
    target = check_output(path, overwrite=overwrite)
    try:
        with tempfile.TemporaryDirectory(
            prefix=".nora-", dir=target.parent, ignore_cleanup_errors=True
        ) as scratch:
            draft = Path(scratch) / target.name
            yield draft
            check_output(target, overwrite=overwrite)
            if target.is_dir() or (draft.is_dir() and target.exists()):
                shutil.move(target, Path(scratch) / f"replaced-{target.name}")
            draft.replace(target)
    except OSError as error:
        raise _cannot_write(target, error) from error


def _cannot_write(target: Path, error: OSError) -> NoraError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return NoraError(f"Cannot write {target} ({cause}); free some space or choose another place.")
