"""What every reader shares: files that fail to read give one sentence."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from nora.core.errors import NoraError, NoraWarning

AnyPath: TypeAlias = str | os.PathLike[str]


class OpenChoice(NoraError):
    """A file can be read in several ways, and the user has not said which.

    Attributes:
        option: What settles it: `dataset`, `axes`, or another `path`.
        choices: The values that it could take, with the likeliest first.
    """

    def __init__(self, message: str, option: str = "", choices: Iterable[object] = ()) -> None:
        super().__init__(message)
        self.option, self.choices = option, [str(choice) for choice in choices]


def existing_path(path: AnyPath) -> Path:
    """Return `path`, or say that nothing is there."""
    with reading(path, "a file"):
        Path(path).stat()
    return Path(path)


@contextmanager
def reading(path: AnyPath, kind: str) -> Iterator[None]:
    """Turn a failure to read `path` as `kind` (such as "a TIFF file") into a `NoraError`.

    Parsers meet damaged bytes with almost any exception, so no list of them would be whole.
    Some even raise a `UserWarning`.
    """
    try:
        yield
    except (NoraError, MemoryError, NoraWarning):
        raise
    except FileNotFoundError as error:
        raise NoraError(f"{error.filename or path} does not exist; check the path.") from error
    except Exception as error:
        if isinstance(error, IsADirectoryError | PermissionError) and os.path.isdir(path):  # noqa: PTH112
            raise NoraError(f"{path} is a folder that cannot be read as {kind}.") from error
        if isinstance(error, PermissionError):
            raise NoraError(
                f"Cannot read {path} (permission denied); check its permissions, and that no "
                "other program has it open."
            ) from error
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise NoraError(
            f"Cannot read {path} as {kind} ({cause}); check that it is whole and of that format."
        ) from error


def positive(value: Any) -> float | None:
    """Return a header's value as a number if it is finite and above zero, and otherwise None."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def first_bytes(path: Path) -> bytes:
    """Return the start of a file, where formats put their signatures."""
    with reading(path, "a file"), path.open("rb") as file:
        return file.read(16)


def is_zarr_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))
