"""Letting workers read a scan's lines for themselves, so that none travel in a message."""

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nora.core.scan import Scan
from nora.core.stack import ZStack
from nora.io.access.atomic import make_scratch, writing
from nora.io.files.scan import open_scan, save_scan

_SMALL_MESSAGE_BYTES = 2**16


def readable_by_workers(scan: Scan, folder: Path) -> Scan:
    """Return a scan whose lines a worker reads for itself, saving them if no file holds them."""
    if (stack := scan.stack) is not None:
        with writing(folder):
            np.save(path := make_scratch(folder) / "stack.npy", stack.planes)
        shared = _SharedStack(
            stack.planes, stack.step_um, stack.pixel_size_um, stack.home, stack.seen, path
        )
        rest = readable_by_workers(scan.replace(stack=None), folder)
        return scan.replace(lines=rest.lines, guide=rest.guide, stack=shared)
    if scan.guide is not None:
        lines, guide = (
            readable_by_workers(scan.replace(lines=channel, guide=None), folder).lines
            for channel in (scan.lines, scan.guide)
        )
        return scan.replace(lines=lines, guide=guide)
    lines_bytes = scan.rows.size * scan.width * scan.lines.dtype.itemsize
    if _pickles_within(scan.lines, max(lines_bytes // 8, _SMALL_MESSAGE_BYTES)):
        return scan
    with writing(folder):
        path = make_scratch(folder) / "scan.h5"
    save_scan(scan, path)
    return open_scan(path)


@dataclass(frozen=True, eq=False)
class _SharedStack(ZStack):
    """A pickle of it names the file that holds its planes."""

    path: Path | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _load_stack, (self.path, self.step_um, self.pixel_size_um, self.home, self.seen)


def _load_stack(path: Path, *others: Any) -> ZStack:
    return ZStack(np.load(path), *others)


def _pickles_within(value: object, limit_bytes: int) -> bool:
    class Counter:
        size = 0

        def write(self, data: Any) -> None:
            self.size += memoryview(data).nbytes
            if self.size > limit_bytes:
                raise OverflowError

    try:
        pickle.dump(value, Counter(), protocol=5)
    except (OverflowError, TypeError, AttributeError, pickle.PicklingError):
        return False
    return True
