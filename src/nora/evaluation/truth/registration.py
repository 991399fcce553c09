"""Rigid registration of whole frames, independent of what a reconstruction tracked.

Shifts are whole pixels, so that noise stays independent from row to row.
"""

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.core.blur import reflect_indices
from nora.core.compute.kernels import spans, thread_map
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.estimators.views import View

_SAMPLE_RUNS = 16
_SAMPLE_PIXELS = 2**25
_RUN_FRAMES = 8
_SMALLEST_SIDE = 24
_TEMPLATE_ROUNDS = 4
_BAND_SIGMAS_PX = 1.2, 4.0
_CLEAR_SHIFT_PX = 1.5  # whole pixels cannot improve on less
_MOVING_SHARE = 0.03


class Registered(View):
    """A movie with `(frames, 2)` whole-pixel `shifts` undone."""

    def __init__(self, source: Movie, shifts: Array) -> None:
        super().__init__(source)
        self.shifts = shifts

    def read(self, start: int, stop: int) -> Array:
        return undo_shifts(self.source.read(start, stop), self.shifts[start:stop])


def undo_shifts(frames: Array, shifts: Array) -> Array:
    """Move each frame back by its shift, reflecting at the edges."""
    moved = np.empty(frames.shape, np.float32)
    for index, shift in enumerate(shifts):
        rows, columns = (
            reflect_indices(np.arange(size) + part, size)
            for size, part in zip(frames.shape[1:], shift, strict=True)
        )
        moved[index] = frames[index].take(rows, axis=0).take(columns, axis=1)
    return moved


def track_frames(movie: Movie, progress: Progress = silent) -> Array | None:
    """Return how far each frame lies from the movie's usual place, or None if it keeps still.

    Noise and activity also pull a frame's best shift about, so a movie counts as moving only if
    the left and right halves of several frames agree on a clear shift.
    """
    if min(movie.shape[1:]) < _SMALLEST_SIDE:
        return None
    sample = _sample(movie)
    if not _halves_agree(sample):
        return None
    template = _build_template(sample)
    shifts = np.empty((len(movie), 2), np.int64)
    for start, frames in movie.chunks():
        shifts[start : start + len(frames)] = _find_shifts(frames, template)
        progress("Registering frames", start + len(frames), len(movie))
    return np.asarray(shifts - np.rint(np.median(shifts, axis=0)).astype(np.int64))


def _sample(movie: Movie) -> Array:
    frames, height, width = movie.shape
    length = int(np.clip(_SAMPLE_PIXELS // (_SAMPLE_RUNS * height * width), 1, _RUN_FRAMES))
    runs = spans(frames, length)
    chosen = np.unique(np.linspace(0, len(runs) - 1, _SAMPLE_RUNS).astype(int))
    return np.concatenate([movie[runs[run]] for run in chosen], dtype=np.float32)


def _halves_agree(sample: Array) -> bool:
    halves = np.array_split(sample, 2, axis=2)
    left, right = (_find_shifts(half, _build_template(half)) for half in halves)
    left, right = left - np.median(left, axis=0), right - np.median(right, axis=0)
    far = np.abs(left + right).max(axis=1) >= 2 * _CLEAR_SHIFT_PX
    return bool(np.mean(far & (np.abs(left - right).max(axis=1) <= 1)) > _MOVING_SHARE)


def _build_template(sample: Array) -> Array:
    template = sample.mean(axis=0)
    for _ in range(_TEMPLATE_ROUNDS):
        shifts = _find_shifts(sample, template)
        template = undo_shifts(sample, shifts).mean(axis=0)
    return np.asarray(template)


def _find_shifts(frames: Array, template: Array) -> Array:
    height, width = template.shape
    radii = fft.fftfreq(height)[:, None] ** 2 + fft.rfftfreq(width) ** 2
    fine, coarse = (np.exp(-2 * np.pi**2 * sigma**2 * radii) for sigma in _BAND_SIGMAS_PX)
    detail = fft.irfft2(fft.rfft2(template) * (fine - coarse), template.shape)
    fades = [
        np.clip(np.minimum(n, n[::-1]) / 8 - 0.5, 0, 1) for n in map(np.arange, (height, width))
    ]
    pattern = fft.rfft2(detail * np.outer(*fades)) * (1 - coarse)
    pattern = pattern.conj().astype(np.complex64)
    reach = max(min(height, width) // 8, min(8, min(height, width) // 3))
    lags = np.array(sorted(range(-reach, reach + 1), key=abs))

    def best_shift(frame: Array) -> Array:
        surface = fft.irfft2(fft.rfft2(frame.astype(np.float32)) * pattern, template.shape)
        near = surface[np.ix_(lags, lags)]
        return np.asarray(lags[list(np.unravel_index(near.argmax(), near.shape))])

    return np.array(thread_map(best_shift, frames))
