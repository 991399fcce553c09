"""Files that hold named arrays, and finding the movie among them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nora.core.errors import NoraError
from nora.core.wording import listed
from nora.io.access.reading import OpenChoice
from nora.io.axes import ArraySource, Sliceable, resolve_axes
from nora.io.recording import Metadata, Recording, Request, check_sizes

# Beside a movie, a smaller 3-D array is metadata: a colour map, a transform for each frame.
_SMALLEST_SIDE = 5


@dataclass(frozen=True)
class StoredArray:
    """An array of real numbers in a file.

    Attributes:
        axes: The file's own labels for its axes, if it has them.
        usual_axes: What the format's users mean by three axes that have no labels.
        axes_warning: A warning that rows and columns may be swapped, as the end of a sentence.
    """

    name: str
    array: Sliceable
    axes: str | None = None
    usual_axes: str = "tyx"
    metadata: Metadata = field(default_factory=Metadata)
    axes_warning: str | None = None

    def __str__(self) -> str:
        return f"{self.name} {self.array.shape}"


def choose_array(
    path: Path, arrays: Sequence[StoredArray], dataset: str | None = None
) -> StoredArray:
    """Return the array named `dataset`, or else the only one that could be a movie."""
    images = [stored for stored in arrays if len(stored.array.shape) >= 2]
    if dataset is not None:
        wanted = dataset.strip("/")
        found = [stored for stored in images if stored.name == wanted] or [
            stored for stored in images if f"/{wanted}/" in f"/{stored.name}/"
        ]
        if len(found) > 1:
            raise _several(path, found)
        if not found:
            cure = f"choose --dataset from {listed(images)}" if images else "it has none"
            raise NoraError(f"{path} has no array of images named {dataset}; {cure}.")
        return found[0]
    found = [stored for stored in images if _could_be_movie(stored)]
    if not found and len(arrays) == 1:
        found = images
    if not found:
        seen = f", only {listed(images, 4)}" if images else ""
        raise NoraError(f"{path} holds no movie{seen}; give a file with a stack of frames.")
    if len(found) > 1:
        raise _several(path, found)
    return found[0]


def _several(path: Path, found: Sequence[StoredArray]) -> OpenChoice:
    message = f"{path} holds several movies; choose --dataset from {listed(found)}."
    return OpenChoice(message, "dataset", (stored.name for stored in found))


def array_recording(
    format_name: str, path: Path, arrays: Sequence[StoredArray], request: Request
) -> Recording:
    """Return the recording in a file of arrays."""
    stored = choose_array(path, arrays, request.dataset)
    name = f"{stored.name} in {path}" if stored.name else str(path)
    if stored.axes_warning and request.axes is None:
        either = [f"t{frame}z"[: len(stored.array.shape)] for frame in ("yx", "xy")]
        raise OpenChoice(f"{name} {stored.axes_warning}.", "axes", either)
    axes = resolve_axes(
        name, stored.array.shape, request, labelled=stored.axes, usual=stored.usual_axes
    )
    source = ArraySource(stored.array, axes)
    check_sizes(source.sizes, name)
    details = {"dataset": stored.name, "axes": axes} if stored.name else {"axes": axes}
    if request.axes is None and stored.axes is None:
        details["axes_assumed"] = "yes; give --axes if they are wrong"
    return Recording(format_name, source, stored.metadata, details=details)


def no_pixels(path: Path) -> NoraError:
    """Return the error for an array that was declared and never written."""
    return NoraError(f"{path} claims a movie but holds none of its pixels; write or copy it again.")


def _could_be_movie(stored: StoredArray) -> bool:
    lengths = sorted(stored.array.shape)
    if len(lengths) < 3:
        return False
    return stored.axes is not None or (lengths[-3] > 1 and lengths[-2] >= _SMALLEST_SIDE)
