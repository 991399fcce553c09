"""NumPy's npy. NORA's metadata follows the movie as a second array, which other readers skip."""

import io
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.movie import Movie
from nora.io.access.reading import reading
from nora.io.formats.raw import RawArray
from nora.io.recording import Metadata, Recording, Request
from nora.io.stored import StoredArray, array_recording

SIGNATURE = b"\x93NUMPY"
_MAX_METADATA_BYTES = 2**26


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the shape, whether the order is Fortran's, and the type. The data follow."""
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)


def npy_array(path: Path) -> tuple[StoredArray, int]:
    """Return the array as its header claims it, and how many of its values the file holds."""
    with reading(path, "an npy file"), path.open("rb") as file:
        shape, fortran, dtype = read_header(file)
        if dtype.kind not in "biuf":
            held = "pickled Python objects, which are unsafe to load" if dtype.hasobject else dtype
            raise NoraError(f"{path} holds {held}; save a plain array of real numbers.")
        if min(shape, default=0) < 0:
            raise ValueError("negative size")
        array = RawArray(path.absolute(), shape, dtype, file.tell(), "F" if fortran else "C")
        present = (path.stat().st_size - array.offset) // dtype.itemsize
        attributes = {}
        if present > math.prod(shape):
            file.seek(array.offset + math.prod(shape) * dtype.itemsize)
            attributes = _read_attributes(file)
    metadata = Metadata.from_attributes(attributes)
    return StoredArray("", array, attributes.get("axes"), metadata=metadata), present


def open_npy(path: Path, request: Request) -> Recording:
    stored, present = npy_array(path)
    recording = array_recording("npy", path, [stored], request)
    array, axes = stored.array, recording.details["axes"]
    if present >= math.prod(array.shape):
        return recording
    assert isinstance(array, RawArray)
    claimed = recording.source.sizes.frames
    whole = present // (math.prod(array.shape) // claimed)
    if whole == 0 or axes[0 if array.order == "C" else -1] != "t":
        raise NoraError(f"{path} is cut off, and has no whole frame; write or copy it again.")
    warn(f"{path} is cut off: reading the {whole} whole frames of the {claimed} that it claims.")
    shape = tuple(whole if axis == "t" else size for axis, size in zip(axes, array.shape))  # noqa: B905
    shortened = StoredArray("", replace(array, shape=shape), axes)
    return array_recording("npy", path, [shortened], request)


def write_npy(movie: Movie, path: Path, metadata: Metadata) -> None:
    header = {"descr": movie.dtype.str, "fortran_order": False, "shape": movie.shape}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        for _, frames in movie.chunks():
            file.write(frames.data)
        file.write(npy_bytes(np.array(json.dumps(metadata.to_attributes()).encode("ascii"))))


def npy_bytes(array: Array) -> bytes:
    """Return an npy file's bytes. `np.save` to a full disk can truncate without an error."""
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def _read_attributes(file: IO[bytes]) -> dict[str, Any]:
    try:
        shape, _, dtype = read_header(file)
        if shape != () or dtype.kind != "S" or dtype.itemsize > _MAX_METADATA_BYTES:
            return {}
        return dict(json.loads(file.read(dtype.itemsize)))
    except (ValueError, TypeError):
        return {}
