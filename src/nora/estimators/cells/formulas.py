"""Formulas that offline and live tracing share.

The plain functions take arrays or scalars, and a kernel compiles one with `inner_kernel`.
"""

from typing import Any, TypeAlias

import numpy as np

from nora.core.compute.kernels import inner_kernel

Moments: TypeAlias = tuple[Any, Any, Any, Any, Any]
"""A Gaussian over `(fast, slow)`: both means, then var(fast), cov(fast, slow) and var(slow)."""

# A cell rests at this quantile of its trace. The median would lie within a busy cell's transients.
QUIET_QUANTILE = 0.2

# The standard deviation of a resting trace, in standard errors of one innovation. At 0 a small
# change could be fitted only by a spike, and near 1 the trace would follow the noise.
_QUIET_STD = 0.15
# A trace that dips far below its mean must not make its own samples seem free of noise.
_LEAST_SHOT_FACTOR = np.float32(0.7)
# Over a dark cell, ΔF/F would divide by noise. So its denominator is at least the first share of
# the cell's mean light, which in turn counts as at least the second share of the field's.
_LEAST_RESTING_SHARE, _LEAST_FIELD_SHARE = 0.05, 0.1


def light_of(level: Any, gain: Any, scale: Any, trace: Any) -> Any:
    """Return the light above darkness under a cell's profile, on the model's scale.

    Args:
        level: That light in the mean image.
        gain: The field's brightness over that of the mean image, which bleaching lowers.
        scale: The light that one unit of the `trace` adds, negative for a dimming indicator.
    """
    return level * gain + scale * trace


def dff_of(scale: Any, fast: Any, resting: Any, least: Any) -> Any:
    """Return ΔF/F: the light of the `fast` part of a trace over the `resting` light, or `least`."""
    return scale * fast / np.maximum(resting, least)


def least_resting_light(cell_light: Any, field_light: float) -> Any:
    """Return the least denominator of ΔF/F, from the mean light of a cell and of the field."""
    least = _LEAST_RESTING_SHARE * np.maximum(cell_light, _LEAST_FIELD_SHARE * field_light)
    return np.maximum(least, 1e-20)


def quiet_variance(renewal: Any) -> Any:
    """Return the variance of a resting cell's innovations, in squared standard errors of one.

    `renewal` is `1 - a²` for the AR coefficient `a`: innovation variance over stationary variance.
    """
    return _QUIET_STD * _QUIET_STD * renewal


def noise_factor(inflation: Any, shot: Any, trace: Any) -> Any:
    """Return the inverse of `shot_noise_weight`, for arrays."""
    return inflation * np.maximum(1 + shot * trace, _LEAST_SHOT_FACTOR)


@inner_kernel
def shot_noise_weight(inflation: Any, shot: Any, trace: Any) -> Any:
    """Return a frame's weight, when the noise variance is `inflation * (1 + shot * trace)`."""
    return np.float32(1) / (inflation * max(np.float32(1) + shot * trace, _LEAST_SHOT_FACTOR))


@inner_kernel
def kalman_update(prior: Moments, precision: Any, rhs: Any) -> tuple[Moments, Any, Any]:
    """Observe `fast + slow` as `rhs / precision`, where `precision` may be 0. Takes lanes too.

    Returns the posterior, the inverse variance of the prediction error, and that error times it.
    """
    fast, slow, ff, fs, ss = prior
    to_fast, to_slow = ff + fs, fs + ss
    shrink = 1 / (1 + precision * (to_fast + to_slow))
    weight, error = precision * shrink, (rhs - precision * (fast + slow)) * shrink
    posterior = (
        fast + to_fast * error,
        slow + to_slow * error,
        ff - to_fast * to_fast * weight,
        fs - to_fast * to_slow * weight,
        ss - to_slow * to_slow * weight,
    )
    return posterior, weight, error
