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
from nora.core.views import View

# The template is built from short runs of frames, spaced evenly over the movie.
_SAMPLE_RUNS = 16
_SAMPLE_PIXELS = 2**25
_RUN_FRAMES = 8
# The template is tapered over 12 pixels from each edge, which would leave nothing of a smaller one.
_SMALLEST_SIDE = 24
# The first template is blurred by the motion, and each round of registration sharpens it.
_TEMPLATE_ROUNDS = 4
# A difference of Gaussians, which rejects both pixel noise and the broad changes of activity.
_BAND_SIGMAS_PX = 1.2, 4.0
_CLEAR_SHIFT_PX = 1.5  # whole pixels cannot improve on less
# A movie moves if more of its sampled frames than this are clearly shifted. A few may be by chance.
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
    """Return `(frames, 2)` shifts in pixels from the median position, or None for a still movie.

    Noise and activity also perturb a frame's best shift, so a movie counts as moving only if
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
    """Return `(frames, 2)`: the peak of each cross-correlation with the band-passed template."""
    height, width = template.shape
    frequency_squared = fft.fftfreq(height)[:, None] ** 2 + fft.rfftfreq(width) ** 2
    fine, coarse = (
        np.exp(-2 * np.pi**2 * sigma**2 * frequency_squared) for sigma in _BAND_SIGMAS_PX
    )
    detail = fft.irfft2(fft.rfft2(template) * (fine - coarse), template.shape)
    tapers = [
        np.clip(np.minimum(n, n[::-1]) / 8 - 0.5, 0, 1) for n in map(np.arange, (height, width))
    ]
    matched_filter = fft.rfft2(detail * np.outer(*tapers)) * (1 - coarse)
    matched_filter = matched_filter.conj().astype(np.complex64)
    max_shift = max(min(height, width) // 8, min(8, min(height, width) // 3))
    lags = np.array(sorted(range(-max_shift, max_shift + 1), key=abs))

    def best_shift(frame: Array) -> Array:
        surface = fft.irfft2(fft.rfft2(frame.astype(np.float32)) * matched_filter, template.shape)
        near = surface[np.ix_(lags, lags)]
        return np.asarray(lags[list(np.unravel_index(near.argmax(), near.shape))])

    return np.array(thread_map(best_shift, frames))
