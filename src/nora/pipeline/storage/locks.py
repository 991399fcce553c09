"""Keeping two runs out of one folder, in a way that no dead run can block."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nora.core.errors import NoraError
from nora.io.access.atomic import long_path
from nora.io.access.hdf5 import NO_LOCKS

LOCK_NAME = "nora.lock"

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Create `folder` and keep other runs out of it. It is removed if it is left empty.

    The lock is the operating system's, so it ends with the process however that ends. Where the
    file system has no locks, as on some clusters, this yields False and the run goes on unguarded.
    The filelock package would leave a marker there instead, which outlives a job that is killed.
    """
    path = long_path(folder) / LOCK_NAME
    try:
        descriptor, is_held = _acquire(path, folder)
    except OSError as error:
        raise NoraError(
            f"Cannot use the folder {folder} ({error.strerror}); choose another place."
        ) from error
    try:
        yield is_held
    finally:
        _release(descriptor, path)


def _acquire(path: Path, folder: Path) -> tuple[int, bool]:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
        except (BlockingIOError, PermissionError) as error:
            os.close(descriptor)
            raise NoraError(
                f"Another run is working in {folder}; wait for it to end, or choose another output."
            ) from error
        except OSError as error:
            # Windows reports a share without locks as an invalid argument.
            if error.errno in NO_LOCKS or sys.platform == "win32":
                return descriptor, False
            _release(descriptor, path)
            raise
        # A run that was just ending may have removed the file between the opening and the locking.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor, True
        os.close(descriptor)


def _release(descriptor: int, path: Path) -> None:
    # POSIX must unlink before releasing, lest it unlink the next run's lock. Windows can only
    # unlink afterwards, and refuses if the next run has the file open.
    try:
        path.unlink(missing_ok=True)
    except OSError:
        os.close(descriptor)
        with suppress(OSError):
            path.unlink()
    else:
        os.close(descriptor)
    with suppress(OSError):
        path.parent.rmdir()
