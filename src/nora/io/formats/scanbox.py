"""Scanbox: inverted 16-bit samples as (t, z, y, x, c), described by the MAT file beside them."""

from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from scipy import io as scipy_io

from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.io.access.reading import positive, reading
from nora.io.axes import ArraySource
from nora.io.formats.mat import mat_arrays
from nora.io.formats.raw import RawArray
from nora.io.recording import Metadata, Recording, Sizes, check_sizes

_DTYPE = np.dtype("<u2")
# Before version 3, `channels` is a code for the detectors that were saved.
_DETECTORS = {1: [0, 1], 2: [0], 3: [1]}
# The first version has no `sz`.
_FIRST_WIDTH = 796


class _Info:
    """The numbers in the struct `info`, with nested ones named as `config/lines`."""

    def __init__(self, path: Path) -> None:
        self._arrays = {stored.name: stored.array for stored in mat_arrays(path)}

    def array(self, name: str) -> Array:
        array = self._arrays.get(f"info/{name}")
        return np.empty(0) if array is None else np.asarray(array[:])

    def number(self, name: str, default: float = 0) -> float:
        return float(next(self.array(name).flat, default))


class _InvertedSource(ArraySource):
    def read(self, start: int, stop: int, plane: int, channel: int) -> Array:
        return np.invert(super().read(start, stop, plane, channel))


def open_scanbox(path: Path) -> Recording:
    settings = path.with_suffix(".mat")
    if not settings.is_file():
        raise NoraError(f"{path} has no {settings.name} beside it to give its size; copy that too.")
    with reading(settings, "Scanbox settings"):
        info = _Info(settings)
        detectors, planes = _detectors(info, settings), _planes(info)
        lines_per_period = 1 if info.number("scanmode", 1) else 2
        size = info.array("sz").ravel()
        if not size.size:
            size = np.array([info.number("recordsPerBuffer") * lines_per_period, _FIRST_WIDTH])
        scanned, width = map(int, size)
        # With folding, the slow mirror covers a short frame several times in each stored one.
        height = int(info.number("fold_lines")) or scanned
        check_sizes(Sizes(1, planes, len(detectors), height, width), settings)
        if scanned % height:
            raise NoraError(
                f"{settings} folds {scanned} lines into frames of {height}, which leaves some "
                "over; check that it belongs to this recording."
            )
        lines = (info.number("config/lines") or scanned) * height / scanned
        rate = info.number("resfreq") * lines_per_period / lines / planes
        metadata = Metadata(positive(rate), _pixel_size(info, settings))
    volume = (planes, height, width, len(detectors))
    frames, spare = divmod(path.stat().st_size, int(np.prod(volume)) * _DTYPE.itemsize)
    if not frames:
        raise NoraError(f"{path} is cut off before its first whole frame; copy it again.")
    if spare:
        warn(f"{path} is cut off, or ends inside a volume: reading its {frames} whole frames.")
    source = _InvertedSource(RawArray(path.absolute(), (frames, *volume), _DTYPE), "tzyxc")
    return Recording("Scanbox", source, metadata, [f"PMT{number}" for number in detectors])


def _detectors(info: _Info, settings: Path) -> list[int]:
    if 0 < (count := int(info.number("chan/nchan"))) <= 64:
        sampled = np.flatnonzero(info.array("chan/sample")).tolist()
        return sampled if len(sampled) == count else list(range(count))
    if detectors := _DETECTORS.get(int(info.number("channels"))):
        return detectors
    raise NoraError(
        f"{settings} does not say which channels were saved; give the file that Scanbox wrote."
    )


def _planes(info: _Info) -> int:
    """Return the number of planes. The tunable lens's table can be stale, so `volscan` decides."""
    if not info.number("volscan", 1):
        return 1
    table, parameters = info.array("etl_table"), info.array("otparam").ravel()
    from_parameters = int(parameters[2]) if len(parameters) > 2 and info.number("volscan") else 0
    return (table.size and len(table)) or info.array("otwave").size or from_parameters or 1


def _pixel_size(info: _Info, settings: Path) -> float | None:
    if size := positive(info.number("dxcal")):
        return size
    zoom = int(info.number("config/magnification"))
    if zoom > 0 and not h5py.is_hdf5(settings):
        with suppress(LookupError, TypeError):
            stored = scipy_io.loadmat(settings, variable_names=["info"], simplify_cells=True)
            return positive(np.atleast_1d(stored["info"]["calibration"])[zoom - 1]["x"])
    return None
