"""The photons in a pixel, from the noise of an ordinary recording."""

import numpy as np

from nora.core.detector import Detector
from nora.core.errors import NoraError
from nora.core.movie import Movie
from nora.core.scan import zero_missing_lines
from nora.evaluation.pilot import crop_middle

_FRAMES, _SIDE = 200, 256
_FEWEST_FRAMES = 20
# Pixels are summed along the line, over a length well beyond an amplifier's smoothing.
_BIN_PIXELS = 8
# Medians in this many groups of brightness keep active cells from biasing the fit.
_LEVELS = 20
# Shot noise makes variance rise linearly with the mean. Below this correlation it does not.
_LEAST_CORRELATION = 0.7


def measure_photons(movie: Movie) -> float:
    """Return the mean photons in a pixel that would make the simulated scan as noisy as `movie`.

    This is the photon transfer method. The slope of variance against mean is the gain, and the
    photons are `variance / gain**2` whatever the offset. Both come from bins of pixels, since a
    slow amplifier smooths single ones. Activity and motion count as noise, which understates a
    bright recording. Read noise counts as photons, which overstates a very dim one.
    """
    if len(movie) < _FEWEST_FRAMES or min(movie.shape[1:]) < 4 * _BIN_PIXELS:
        raise NoraError(
            "The pilot has {} frames of {} x {} pixels; give at least {} frames of {side} x "
            "{side}, and best hundreds.".format(*movie.shape, _FEWEST_FRAMES, side=4 * _BIN_PIXELS)
        )
    first = movie.window(0, min(len(movie), _FRAMES))
    lines, present = zero_missing_lines(crop_middle(first, _SIDE)[:])
    frames, height, width = lines.shape
    bins = (
        lines[..., : width // _BIN_PIXELS * _BIN_PIXELS]
        .reshape(frames, height, -1, _BIN_PIXELS)
        .sum(3, np.float64)
    )
    pairs = present[1:] & present[:-1]
    seen = pairs.sum(axis=0) >= _FEWEST_FRAMES // 2
    weights = pairs[:, seen] / pairs[:, seen].sum(axis=0)
    means = np.einsum("ty,tyx->yx", weights, bins[1:, seen]).ravel()
    variances = np.einsum("ty,tyx->yx", weights, np.diff(bins[:, seen], axis=0) ** 2).ravel() / 2
    means, variances = means[variances > 0], variances[variances > 0]
    if len(means) >= _LEVELS and np.ptp(means) > 0:
        groups = np.array_split(np.argsort(means), _LEVELS)
        level, noise = (np.array([np.median(of[g]) for g in groups]) for of in (means, variances))
        if np.ptp(noise) > 0 and np.corrcoef(level, noise)[0, 1] > _LEAST_CORRELATION:
            gain, floor = np.polyfit(level, noise, 1, w=1 / noise)
            ideal = (gain * means.mean() + floor) / gain**2 / _BIN_PIXELS
            # The simulated detector's excess noise factor asks for more photons than an ideal one.
            return float(ideal * (1 + Detector().gain_spread ** 2))
    raise NoraError(
        "The pilot's noise does not grow with its brightness, so its photons cannot be counted; "
        "give a raw recording of tissue, or give --photons."
    )
