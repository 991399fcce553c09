"""The chance that a source is a cell, and whether it is a soma.

A cell is a soma, or a dendrite that crosses the focus as a compact spot. The rest are pieces of
neuropil, and traces of motion. The weights are a logistic regression on simulated tissue, which
`benchmarks/cells_classifier.py` fits.
"""

import numpy as np
from scipy import ndimage, special

from nora.cells.finding.shapes import smoothed
from nora.cells.finding.somata import Rings
from nora.cells.finding.source import Source
from nora.cells.footprint import Footprint
from nora.core.arrays import Array

WEIGHTS = {
    "constant": -2.15,
    "signal": 0.18,
    "strong_and_free": 0.34,
    "skew": 0.25,
    "size": -0.98,
    "size_squared": 0.09,
    "elongation": -1.28,
    "raggedness": -0.82,
    "ring": 0.09,
    "contrast": 1.32,
    "darkness": 1.72,
    "outlined": 1.00,
    "size_if_free": 1.65,
    "covered": -0.77,
}
# A lost cell costs more than a kept piece of dendrite, whose trace is still real.
ACCEPTED_FROM = 0.25

_SMALLEST_SOMA = 0.42  # across its narrow side, over the typical diameter
_LONGEST_SOMA = 2.2
_SMOOTHING = 0.1
_ACTIVE = -1.0  # noise alone stays below this signal
_CLEAR_RING = 1.25


def describe(
    sources: list[Source], profiles: list[Footprint], light: Array, rings: Rings, diameter_px: float
) -> Array:
    """Return `(sources, features)`, in the order of `WEIGHTS`. `profiles` have no blur."""
    root = np.sqrt(np.maximum(light, 0))
    detail = ndimage.gaussian_filter(root, 0.07 * diameter_px)
    detail -= ndimage.gaussian_filter(root, 0.5 * diameter_px)
    detail /= 1.4826 * np.median(np.abs(detail)) + 0.02 * detail.max() + 1e-30
    ring = ndimage.maximum_filter(rings.score, 3)
    power = np.zeros(light.shape, np.float32)
    shares = [_power(source, profile) for source, profile in zip(sources, profiles, strict=True)]
    for profile, share in zip(profiles, shares, strict=True):
        power[profile.box] += share
    features = np.zeros((len(sources), len(WEIGHTS)))
    for row, source, profile, share in zip(features, sources, profiles, shares, strict=True):
        if not profile.values.any():
            continue
        narrow, long, _ = _shape(profile.values)
        roundness = _shape(smoothed(np.pad(profile.values, 3), _SMOOTHING * diameter_px))[2]
        contrast, is_free = np.arcsinh(profile.mean_of(detail)), source.outline is None
        signal = np.log(min(max(source.all_signal, 10), 1e4) / 100)
        size = np.log(np.sqrt(narrow * long) / diameter_px)
        row[:] = (
            1.0,
            signal,
            is_free * max(signal - 1, 0),
            np.clip(source.all_skew, 0, 3),
            size,
            size**2,
            np.log(long / narrow),
            np.log(1.005 - roundness) + 3,
            np.clip(ring[tuple(round(at) for at in profile.centre)], -0.5, 2),
            contrast,
            max(-contrast, 0),
            not is_free,
            is_free * size,
            1 - np.vdot(share, profile.values) / np.vdot(power[profile.box], profile.values),
        )
    return features


def probability(features: Array) -> Array:
    """In the simulator every still blob is a cell, so one with no activity must also be clear."""
    named = dict(zip(WEIGHTS, features.T, strict=True))
    clarity = np.maximum(4 * (named["signal"] - _ACTIVE), 12 * (named["ring"] - _CLEAR_RING))
    chance = special.expit(features @ np.array(list(WEIGHTS.values())))
    return np.asarray(chance * special.expit(clarity))


def is_soma(profile: Footprint, diameter_px: float) -> bool:
    narrow, long, _ = _shape(profile.values)
    return narrow >= _SMALLEST_SOMA * diameter_px and long <= _LONGEST_SOMA * narrow


def _power(source: Source, profile: Footprint) -> Array:
    squares = profile.values**2
    return np.asarray(squares * (1 + source.all_signal) / (squares.sum() + 1e-30))


def _shape(image: Array) -> tuple[float, float, float]:
    """Return the axes of the ellipse with the same moments, and its cosine with the profile."""
    values = np.pad(image, 2).astype(np.float64)
    if not values.any():
        return 1.0, 1.0, 0.0
    places, weights = np.indices(values.shape).reshape(2, -1), values.ravel() / values.sum()
    places = places - (places @ weights)[:, None]
    variances, axes = np.linalg.eigh(places * weights @ places.T + np.eye(2) / 12)
    distance = np.sum((axes.T @ places) ** 2 / variances[:, None], axis=0)
    ellipse = np.exp(-((distance / 3.6) ** 2))
    cosine = ellipse @ weights / (np.linalg.norm(ellipse) * np.linalg.norm(weights))
    return 4 * variances[0] ** 0.5, 4 * variances[1] ** 0.5, float(cosine)
