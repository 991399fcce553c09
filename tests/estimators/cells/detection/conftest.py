"""Any shapes with any courses, in a neuropil that they displace, with photon noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage, signal

SIDE, DECAY, PHOTONS = 80, 20.0, 3.0
Y, X = np.indices((SIDE, SIDE))


def disc(centre, radius, nucleus=0.0):
    distance = np.hypot(Y - centre[0], X - centre[1])
    return ndimage.gaussian_filter((distance < radius) - nucleus * (distance < radius / 2), 0.7)


def somata(rng):
    """Sixteen, on a jittered grid."""
    centres = 11.5 + 19 * np.indices((4, 4)).reshape(2, -1).T + rng.uniform(-2, 2, (16, 2))
    return np.array([disc(centre, 5, 0.4) for centre in centres])


def calcium(spikes):
    return signal.lfilter([1], [1, -np.exp(-1 / DECAY)], spikes)


def firing(rng, cells, frames, rate=0.007):
    return calcium(2.0 * (rng.random((cells, frames)) < rate))


def record(rng, shapes, activity, response=0.0, displaced=0.3):
    """`activity` is each shape's ΔF/F, and `response` that of the neuropil."""

    def smooth(shape, sigma):
        values = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
        return values / values.std()

    frames = activity.shape[1]
    bodies = np.max([ndimage.grey_closing(shape, 7) for shape in shapes], axis=0)
    neuropil = 1.5 * PHOTONS * np.exp(0.12 * smooth(Y.shape, 1.5)) * (1 - displaced * bodies)
    light = neuropil * (1 + 0.04 * smooth(frames, 12) + response)[:, None, None]
    light += np.tensordot(1 + activity.T, PHOTONS * shapes, 1)
    return np.float32(rng.poisson(np.maximum(light, 0)))


def cosines(cells, shapes):
    """`(shapes, accepted cells)`."""
    found, true = cells.profiles.toarray()[cells.accepted], shapes.reshape(len(shapes), -1)
    return true @ found.T / np.outer(*(np.linalg.norm(each, axis=1) for each in (true, found)))


@pytest.fixture(scope="session")
def tissue():
    return SimpleNamespace(**globals())
