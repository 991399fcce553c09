"""Bleaching: a slow change of the whole field's brightness, which is no activity."""

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint
from nora.estimators.cells.tracing.projection import PackedFootprints
from nora.estimators.cells.tracing.regression import subtract_image
from nora.estimators.cells.tracing.samples import Samples

# A parabola follows an exponential fall over one batch, and is too stiff to follow activity.
_DEGREE = 2
# The fall must be this many times the field's fluctuation, or slow activity would pass for it.
_CLEAR_SIGMAS = 4.0


def remove_bleaching(samples: Samples, light: Array) -> tuple[Array, Array]:
    """Subtract each frame's relative change of the mean `light` in place.

    Returns that `(frames,)` change, which is constant unless a steady fall stands out from the
    fluctuation, and each frame's own brightness over that of `light`, or NaN if it has no lines.
    """
    whole = Footprint(0, 0, light.astype(np.float32))
    equations = PackedFootprints([whole], samples.shape, samples.steepest).project(samples)
    rhs, precision = equations.rhs[0], equations.gram[0]
    seen = np.flatnonzero(precision > 0.1 * precision.mean())
    gains, times = rhs[seen] / precision[seen], np.linspace(-1, 1, samples.frames)
    brightness = np.full(samples.frames, np.nan, np.float32)
    brightness[seen] = 1 + gains
    if len(seen) < 4 * _DEGREE:
        return np.zeros(samples.frames, np.float32), brightness
    gain_change = np.polyval(np.polyfit(times[seen], gains, _DEGREE), times)
    fluctuation = np.convolve(gains - gain_change[seen], np.ones(5) / 5, "valid").std()
    if gain_change[0] - gain_change[-1] < _CLEAR_SIGMAS * fluctuation:
        gain_change[:] = rhs.sum() / precision.sum()
    subtract_image(samples, light, samples.values, gain_change[samples.frame])
    return np.asarray(gain_change, np.float32), brightness
