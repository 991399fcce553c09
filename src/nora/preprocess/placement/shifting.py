"""Shifting each line along the fast axis."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map

# Shifts are rounded to 1/32 of a pixel, far under their error, so that lines can share phase ramps.
_SHIFT_STEPS = 32
_SAMPLES_PER_TASK = 2**17


def shift_left(values: Array, distance: Array, out: Array | None = None) -> Array:
    """Shift each line left by `distance` pixels, by a phase ramp, which keeps its noise."""
    if np.array_equal(distance, np.rint(distance)):
        return step_left(values, distance)
    width = values.shape[1]
    length = fft.next_fast_len(width + 16, real=True)
    steps = np.rint(distance * _SHIFT_STEPS).astype(np.int64)
    distinct, which = np.unique(steps, return_inverse=True)
    angles = np.outer(distinct / _SHIFT_STEPS, 2 * np.pi * fft.rfftfreq(length))
    phases = np.exp(1j * angles).astype(np.complex64)
    blend = np.linspace(0, 1, length - width, dtype=np.float32)
    shifted = np.empty_like(values) if out is None else out

    def shift(span: slice) -> None:
        lines = values[span]
        bridge = lines[:, -1:] * (1 - blend) + lines[:, :1] * blend  # makes the line periodic
        spectrum = fft.rfft(np.concatenate([lines, bridge], axis=1))
        spectrum *= phases[which[span]]
        shifted[span] = fft.irfft(spectrum, length, overwrite_x=True)[:, :width]

    thread_map(shift, spans(len(values), max(1, _SAMPLES_PER_TASK // width)))
    return shifted


def step_left(samples: Array, distance: Array) -> Array:
    """Shift each line by the nearest whole number of samples, repeating its end."""
    steps, width = np.rint(distance).astype(np.int64), samples.shape[1]
    reach = int(np.abs(steps).max(initial=0))
    if reach == 0:
        return samples
    windows = sliding_window_view(np.pad(samples, [(0, 0), (reach, reach)], "edge"), width, axis=1)
    return np.asarray(windows[np.arange(len(samples)), reach + steps])
