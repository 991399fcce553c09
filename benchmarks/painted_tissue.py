"""Painted recordings of tissue that the simulator does not make, for the cell classifier."""

import numpy as np
from scipy import ndimage, signal

SIDE, FRAMES = 96, 1200
ROWS, COLUMNS = np.indices((SIDE, SIDE))


def _field(rng, shape, sigma):
    values = ndimage.gaussian_filter(rng.normal(size=shape), sigma)
    return values / values.std()


def _blob(rng, centre, radius, nucleus):
    """An ellipse with a soft edge, and a middle that lacks the share `nucleus` of the light."""
    angle, stretch = rng.uniform(0, np.pi), rng.uniform(1, 1.3)
    down, across = ROWS - centre[0], COLUMNS - centre[1]
    along = down * np.sin(angle) + across * np.cos(angle)
    aside = down * np.cos(angle) - across * np.sin(angle)
    distance = np.hypot(along / stretch**0.5, aside * stretch**0.5)
    return ndimage.gaussian_filter((distance < radius) - nucleus * (distance < 0.55 * radius), 0.7)


def _blobs(rng, count, radii, gap, nucleus, taken):
    found = []
    for _ in range(50 * count):
        centre, radius = rng.uniform(3, SIDE - 4, 2), rng.uniform(*radii)
        if len(found) < count and all(
            np.hypot(*(centre - c)) > gap * (radius + r) for c, r in taken
        ):
            taken.append((centre, radius))
            found.append(_blob(rng, centre, radius, nucleus * rng.uniform(0, 1)))
    return found


def _process(rng, heading):
    """A bending line of 25 to 90 pixels."""
    steps = rng.integers(25, 90)
    angles = heading + np.cumsum(rng.normal(0, 0.04, steps))
    path = np.cumsum([np.sin(angles), np.cos(angles)], axis=1).T
    path += rng.uniform(15, SIDE - 15, 2) - path.mean(axis=0)
    squares = (ROWS[..., None] - path[:, 0]) ** 2 + (COLUMNS[..., None] - path[:, 1]) ** 2
    return np.exp(-squares.min(axis=2) / (2 * rng.uniform(0.8, 1.6) ** 2))


def _shapes(rng, kind):
    taken, heading = [], rng.uniform(0, np.pi)
    if kind == "sparse":
        radius = rng.uniform(4, 7)
        return _blobs(rng, 16, (0.85 * radius, 1.15 * radius), 1.2, 0.7, taken)
    if kind == "packed":
        return _blobs(rng, 70, (4, 5), 0.95, 0.7, taken)
    if kind == "dendrites":
        return [_process(rng, heading + rng.normal(0, 0.3)) for _ in range(9)]
    if kind == "zoomed":
        large = _blobs(rng, 3, (11, 17), 1.1, 0.6, taken)
        return large + _blobs(rng, 18, (1.8, 3.2), 1.3, 0, taken)
    somata = _blobs(rng, 9, (4.5, 6.5), 1.2, 0.7, taken)
    boutons = _blobs(rng, 10, (1.5, 2.5), 1.5, 0, taken)
    return somata + boutons + [_process(rng, rng.uniform(0, np.pi)) for _ in range(3)]


def paint(kind, seed):
    """Return photon counts and the true profiles: sparse, packed, dendrites, zoomed or mixed."""
    rng = np.random.default_rng(seed)
    shapes = np.array(_shapes(rng, kind), np.float32)
    count, decay, photons = len(shapes), rng.uniform(6, 30), rng.uniform(2, 8)
    is_silent = (rng.random(count) < 0.25) & (kind in ("sparse", "packed"))
    rates = rng.lognormal(np.log(0.008), 0.8, count) * ~is_silent
    spikes = (rng.random((count, FRAMES)) < rates[:, None]) * rng.lognormal(0.3, 0.4, (count, 1))
    traces = 1 + signal.lfilter([1], [1, -np.exp(-1 / decay)], spikes)
    traces *= photons * rng.lognormal(-0.3, 0.4, (count, 1))
    texture = rng.uniform(0.06, 0.2) * _field(rng, ROWS.shape, rng.uniform(1, 2.5))
    neuropil = photons * np.exp(texture + 0.15 * _field(rng, ROWS.shape, 15))
    neuropil *= 1 - rng.uniform(0, 0.5) * np.minimum(2 * shapes.max(axis=0), 1)
    local = ndimage.zoom(_field(rng, (FRAMES, 8, 8), (decay / 2, 0.6, 0.6)), (1, 12, 12), order=1)
    gain = 1 + 0.06 * _field(rng, FRAMES, decay / 2)[:, None, None] + 0.03 * local
    light = neuropil * gain + np.tensordot(traces.T, shapes, 1)
    return np.float32(rng.poisson(np.maximum(light, 0))), shapes
