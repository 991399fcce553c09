"""Outputs that appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from nora.core.errors import NoraError
from nora.io.reading import AnyPath, is_zarr_store


def check_output(path: AnyPath, *, overwrite: bool = False) -> Path:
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


def check_outputs(
    outputs: Iterable[Path], *, inputs: Iterable[AnyPath | None], overwrite: bool
) -> None:
    """Refuse outputs that cannot be written, or would replace an input or each other."""
    taken = {_identity(path): "an input" for path in inputs if path is not None}
    for output in outputs:
        if clash := taken.get(_identity(output)):
            raise NoraError(f"The output {output} is also {clash}; give it a name of its own.")
        taken[_identity(output)] = "another output"
        check_output(output, overwrite=overwrite)


def _identity(path: AnyPath) -> str:
    return os.path.normcase(os.path.realpath(path))


@contextmanager
def atomic_output(path: AnyPath, *, overwrite: bool = False) -> Iterator[Path]:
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
