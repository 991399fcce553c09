"""Cheap summaries of an HDF5 file's data, which tell whether it is still the data that was opened.

A fingerprint is a function of the open file. It depends on the data and not on the file's times or
inode, so it survives a touch, a copy and a move to another machine. Large data is only sampled.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import h5py
import numpy as np

Fingerprint: TypeAlias = Callable[[Any], object]
Item = TypeVar("Item")

# These bound the cost of opening a file, which takes a fingerprint of each dataset.
_LARGEST_WHOLE_BYTES = 2**18
_LARGEST_SAMPLED_CHUNK_BYTES = 2**24
_BOXES, _BOX_SIDE = 5, 16
_FLETCHER_BYTES = 4


def value_fingerprint(dataset: Any) -> Fingerprint:
    """Return a fingerprint of any dataset's present values, which ignores later growth."""
    chunks = dataset.chunks or ()
    is_costly = math.prod(chunks) * dataset.dtype.itemsize > _LARGEST_SAMPLED_CHUNK_BYTES
    if is_costly or dataset.is_virtual or dataset.external:
        return _size_and_time
    return partial(_sampled_values, dataset.name, dataset.shape, _boxes(dataset))


def checksum_fingerprint(names: Sequence[str], most_chunks: int) -> Fingerprint:
    """Return a fingerprint of the named datasets and groups, from their chunks' stored checksums.

    It covers every value of a dataset of up to `most_chunks` chunks, at four bytes for each.
    """
    return partial(_stored_checksums, names, most_chunks)


def evenly_sampled(items: Sequence[Item], most: int) -> list[Item]:
    """Return all items, or `most` evenly spaced ones that include the first and the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most)).round().astype(int)
    return [items[place] for place in places]


def _size_and_time(file: Any) -> object:
    status = Path(file.filename).stat()
    return status.st_size, status.st_mtime_ns


def _boxes(dataset: Any) -> list[tuple[slice, ...]]:
    """Return all of a small dataset, or boxes along its diagonal that each lie within a chunk."""
    if dataset.nbytes <= _LARGEST_WHOLE_BYTES:
        return [tuple(slice(length) for length in dataset.shape)]
    boxes = []
    for place in range(_BOXES):
        box = []
        for length, chunk in zip(dataset.shape, dataset.chunks or dataset.shape, strict=True):
            middle = (length - 1) * place // (_BOXES - 1)
            first = middle - middle % chunk
            start = max(first, middle - _BOX_SIDE // 2)
            box.append(slice(start, min(start + _BOX_SIDE, first + chunk, length)))
        boxes.append(tuple(box))
    return boxes


def _sampled_values(
    name: str, shape: tuple[int, ...], boxes: Iterable[tuple[slice, ...]], file: Any
) -> object:
    dataset = file[name]
    now = getattr(dataset, "shape", None) or ()
    if len(now) != len(shape) or any(map(int.__lt__, now, shape)):
        return None
    try:
        return dataset.dtype.str, [zlib.crc32(dataset[box].tobytes()) for box in boxes]
    except OSError:  # a damaged chunk must not keep the other frames from being read
        return _size_and_time(file)


def _stored_checksums(names: Sequence[str], most_chunks: int, file: Any) -> object:
    datasets, digest = [], 0
    for item in (file[name] for name in names):
        members: list[str] = []
        if isinstance(item, h5py.Group):
            item.visit(members.append)
        datasets += [item[member] for member in members] or [item]
    with Path(file.filename).open("rb", buffering=0) as raw:
        for dataset in (item for item in datasets if isinstance(item, h5py.Dataset)):
            summary: list[object] = [dataset.name, dataset.shape]
            if dataset.fletcher32:
                chunks: list[Any] = []
                dataset.id.chunk_iter(chunks.append)
                for chunk in evenly_sampled(chunks, most_chunks):
                    raw.seek(chunk.byte_offset + chunk.size - _FLETCHER_BYTES)
                    summary.append(raw.read(_FLETCHER_BYTES))
            else:
                summary.append(value_fingerprint(dataset)(file))
            digest = zlib.crc32(repr(summary).encode(), digest)
    return digest
