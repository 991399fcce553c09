"""The constant offset between a registered movie and its truth."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import kernel, thread_map
from nora.core.movie import Movie
from nora.core.views import View
from nora.evaluation.metrics import correlate_rows

BORDER = 6  # pixels that motion can carry out of the field
# Fewer lobes would smooth the noise, and so flatter a movie that lies between pixels.
_LANCZOS_LOBES = 4
# Steps of 0.05 pixels. They go beyond ±0.5, since the integer peak can be on the wrong side.
_SUBPIXEL_GRID = np.linspace(-0.7, 0.7, 29)
# An offset this near to a whole number is rounded, which spares the movie an interpolation.
_NEGLIGIBLE_PX = 0.125


def inner_region(shape: tuple[int, ...]) -> tuple[slice, slice]:
    """Return the part of a frame that is scored: all but a border, thinner on a small frame."""
    down, across = (min(BORDER, size // 8) for size in shape[-2:])
    return slice(down, shape[-2] - down), slice(across, shape[-1] - across)


def find_offset(image: Array, target: Array, *, subpixel: bool = True) -> Array:
    """Return how far `image` lies from `target`, as (rows, columns) in pixels."""
    if np.ptp(image) == 0 or np.ptp(target) == 0:
        return np.zeros(2)
    offset = _integer_offset(image, target).astype(np.float64)
    if not subpixel:
        return offset
    # Smoothing both keeps the interpolation's own blur from favouring half-pixel offsets.
    image, target = (ndimage.gaussian_filter(both - both.mean(), 1.0) for both in (image, target))
    whole = offset.copy()
    for axis in (0, 1, 0):
        trials = np.tile(offset, (len(_SUBPIXEL_GRID), 1))
        trials[:, axis] = whole[axis] + _SUBPIXEL_GRID
        matches = [match(undo_offset(image[None], trial)[0], target) for trial in trials]
        offset = trials[int(np.argmax(matches))]
    return np.where(np.abs(offset - np.rint(offset)) < _NEGLIGIBLE_PX, np.rint(offset), offset) + 0


def match(image: Array, target: Array) -> float:
    """Return the correlation of two images within the scored region."""
    region = inner_region(image.shape)
    return float(correlate_rows(image[region].reshape(1, -1), target[region].reshape(1, -1))[0])


def _integer_offset(image: Array, target: Array) -> Array:
    """Return the whole-pixel offset with the highest normalised cross-correlation."""
    rows, columns = inner_region(image.shape)
    max_shift = np.maximum([rows.start, columns.start], np.array(image.shape) // 12)
    padded = np.pad(image - image.mean(), [(side, side) for side in max_shift], mode="edge")
    template, inside = np.zeros((2, *image.shape))
    template[rows, columns] = target[rows, columns] - target[rows, columns].mean()
    inside[rows, columns] = 1

    def correlate(values: Array, window: Array) -> Array:
        spectrum = fft.rfft2(values) * fft.rfft2(window, values.shape).conj()
        return np.asarray(
            fft.irfft2(spectrum, values.shape)[: 2 * max_shift[0] + 1, : 2 * max_shift[1] + 1]
        )

    local_energy = correlate(padded**2, inside) - correlate(padded, inside) ** 2 / inside.sum()
    surface = correlate(padded, template) / np.sqrt(
        np.maximum(local_energy, 1e-9 * local_energy.max() + 1e-300)
    )
    # Stripes match equally well all along themselves, and then the nearest offset should win.
    distance = np.abs(np.indices(surface.shape) - max_shift[:, None, None]).sum(axis=0)
    best = np.argmax(surface - 1e-9 * np.abs(surface).max() * distance)
    return np.asarray(np.array(np.unravel_index(best, surface.shape)) - max_shift)


def undo_offset(frames: Array, offset: Array) -> Array:
    """Move `(frames, height, width)` back by `offset`, repeating the edges.

    A fraction of a pixel takes a wide Lanczos kernel, which smooths the noise very little.
    """
    frames = np.asarray(frames, np.float32)
    if not offset.any():
        return frames
    _, height, width = frames.shape
    slow, fast = _shift_filter(float(offset[0]), height), _shift_filter(float(offset[1]), width)
    moved = np.zeros(frames.shape, np.float32)

    def move(index: int) -> None:
        frame = np.require(frames[index], requirements=["C", "W"])
        line, padded = np.empty(width, np.float32), np.empty(len(fast.indices), np.float32)
        _resample(frame, slow, fast, line, padded, moved[index])

    thread_map(move, range(len(frames)))
    return moved


class _ShiftFilter(NamedTuple):
    """A filter along one axis: `output[i] = sum(taps[k] * input[indices[i + k]])`."""

    indices: Array
    taps: Array


def _shift_filter(offset: float, size: int) -> _ShiftFilter:
    first, taps = _taps(offset)
    return _ShiftFilter(np.clip(first + np.arange(size + len(taps) - 1), 0, size - 1), taps)


def _taps(offset: float) -> tuple[int, Array]:
    """Return the position of the first tap, and the taps that interpolate at `offset`."""
    if offset.is_integer():
        return int(offset), np.ones(1, np.float32)
    first = int(np.floor(offset)) - _LANCZOS_LOBES + 1
    distance = first + np.arange(2 * _LANCZOS_LOBES) - offset
    taps = np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES)
    return first, (taps / taps.sum()).astype(np.float32)


@kernel
def _resample(
    frame: Array, slow: _ShiftFilter, fast: _ShiftFilter, line: Array, padded: Array, moved: Array
) -> None:
    """Add the separably filtered `frame` to `moved`. `line` and `padded` are workspace."""
    rows, down = slow
    columns, across = fast
    height, width = frame.shape
    for y in range(height):
        for x in range(width):
            line[x] = 0
        for tap in range(len(down)):
            source, weight = frame[rows[y + tap]], down[tap]
            for x in range(width):
                line[x] += weight * source[x]
        for x in range(len(columns)):
            padded[x] = line[np.uint64(columns[x])]
        target = moved[y]
        for tap in range(len(across)):
            source, weight = padded[tap:], across[tap]
            for x in range(width):
                target[x] += weight * source[x]


class Aligned(View):
    """A movie with a constant offset undone."""

    def __init__(self, source: Movie, offset: Array) -> None:
        super().__init__(source)
        self.offset = offset

    def read(self, start: int, stop: int) -> Array:
        return undo_offset(self.source.read(start, stop), self.offset)
