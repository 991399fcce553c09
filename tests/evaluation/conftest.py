from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal


@pytest.fixture(scope="session")
def tissue():
    """Nine round cells on a textured background, with slow transients and white noise."""
    rng = np.random.default_rng(0)
    frames, side = 300, 72
    y, x = np.indices((side, side))
    centres = [(row, column) for row in (16, 36, 56) for column in (16, 36, 56)]
    masks = np.array([np.hypot(y - row, x - column) <= 5 for row, column in centres])
    spikes = np.zeros((len(masks), frames))
    for train in spikes:
        train[rng.choice(np.arange(10, frames - 10, 35), 4, replace=False) + rng.integers(20)] = 1
    traces = 20 * signal.lfilter([1], [1, -0.85], spikes)
    texture = 100 + 80 * ndimage.gaussian_filter(rng.normal(size=(side, side)), 1.5)
    clean = (texture + np.tensordot(traces.T, masks, 1)).astype(np.float32)
    noisy = clean + 5 * rng.standard_normal(clean.shape, np.float32)
    return SimpleNamespace(masks=masks, spikes=spikes, traces=traces, clean=clean, noisy=noisy)
