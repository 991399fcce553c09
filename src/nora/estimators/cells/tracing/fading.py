"""Bleaching: a slow change of the whole field's brightness, which is no activity."""

import numpy as np

from nora.core.arrays import Array
from nora.estimators.cells.footprint import Footprint
from nora.estimators.cells.tracing.projection import Layout
from nora.estimators.cells.tracing.regression import subtract_image
from nora.estimators.cells.tracing.samples import Samples

_DEGREE = 2
_CLEAR_SIGMAS = 4.0


def take_fading(samples: Samples, light: Array) -> Array:
    """Take from `samples`, in place, the share of `light` that each frame has gained; return it.

    The share is constant, unless a steady fall stands out from the field's own ups and downs.
    """
    whole = Footprint(0, 0, light.astype(np.float32))
    evidence = Layout([whole], samples.shape, samples.steepest).project(samples)
    pull, precision = evidence.pull[0], evidence.coupling[0]
    seen = np.flatnonzero(precision > 0.1 * precision.mean())
    if len(seen) < 4 * _DEGREE:
        return np.zeros(samples.frames, np.float32)
    gains, times = pull[seen] / precision[seen], np.linspace(-1, 1, samples.frames)
    gained = np.polyval(np.polyfit(times[seen], gains, _DEGREE), times)
    wobble = np.convolve(gains - gained[seen], np.ones(5) / 5, "valid").std()
    if gained[0] - gained[-1] < _CLEAR_SIGMAS * wobble:
        gained[:] = pull.sum() / precision.sum()
    subtract_image(samples, light, samples.values, gained[samples.frame])
    return np.asarray(gained, np.float32)
