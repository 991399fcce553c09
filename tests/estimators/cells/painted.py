"""Round cells with known activity on a textured, changing neuropil, with photon noise."""

from types import SimpleNamespace

import numpy as np
from scipy import ndimage, signal

SIDE = 56
CENTRES = [(12, 13), (14, 40), (30, 27), (43, 12), (44, 42)]


def paint(frames=500, decay=12.0, size=1.5, rate=0.015, seed=0, centres=CENTRES, light=20.0):
    """`own` is each cell's mean light in photons, `size` the ΔF/F of a spike."""
    rng = np.random.default_rng(seed)
    y, x = np.indices((SIDE, SIDE))
    masks = np.array([np.hypot(y - row, x - column) <= 5.5 for row, column in centres])
    spikes = rng.random((len(masks), frames)) < rate
    spikes[:, :3] = spikes[:, -3:] = False
    activity = signal.lfilter([1], [1, -np.exp(-1 / decay)], spikes)
    own = light * np.maximum(1 + size * activity, 0.05)
    texture = light * (1 + 0.8 * ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1.5))
    shared = signal.lfilter([1], [1, -np.exp(-1 / decay)], rng.normal(0, 0.04 * abs(size), frames))
    clean = texture * (1 + shared[:, None, None]) + np.tensordot(own.T, masks, 1)
    return SimpleNamespace(masks=masks, spikes=spikes, own=own, clean=clean, rng=rng)


def record(painting, gain=1.0):
    return np.float32(painting.rng.poisson(np.maximum(painting.clean * gain, 0)))


def correlations(traces, truth):
    return np.array([np.corrcoef(a, b)[0, 1] for a, b in zip(traces, truth, strict=True)])
