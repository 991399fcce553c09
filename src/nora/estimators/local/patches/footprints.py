"""The spatial footprints of a group of patches, as `(rank, height, width, LANES)` arrays.

A footprint is an envelope times a smooth Gaussian field, and the blur acts on their product, so
fitting it also deblurs it. The field's spectrum is a fitted sum of blob sizes; a footprint whose
weights all fall to zero is pruned. The fitted envelope confines a footprint to its own cell.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur, convolution_matrix
from nora.core.compute.lanes import Workspace, lane_array
from nora.estimators.local.patches.images import matrix_pair, scale_images, sum_grams, transform
from nora.estimators.local.patches.posterior import SCALES, expect_spectrum, refit_prior, solve
from nora.preprocess.noise import NoiseModel
from nora.preprocess.statistics.spectra import (
    blur_taps,
    cosine_matrix,
    frequencies,
    gaussian_power,
    whitened_gain,
)

# Sizes are shares of the patch's side.
_SIZES = (0.02, 0.055, 0.11, 0.22, 0.5)
_ENVELOPE_SIZE = 0.1
_SEED_SIZE = 0.18
_ENVELOPE_FLOOR = 0.1


class PatchBasis:
    """The matrices that all patches of one shape share."""

    def __init__(self, shape: tuple[int, int], side: int, blur: Blur, noise: NoiseModel) -> None:
        self.shape = shape
        waves = [cosine_matrix(size) for size in shape]
        self.waves = matrix_pair(*waves)
        self.gain = whitened_gain(blur, noise, *shape).astype(np.float32) ** 2
        down, across = (
            convolution_matrix(taps, size).toarray()
            for taps, size in zip(blur_taps(blur), shape, strict=True)
        )
        whitening = waves[1].T / np.sqrt(noise.spectrum(shape[1])) @ waves[1]
        self.blur = matrix_pair(down, whitening @ across)
        axes = [frequencies(size) for size in shape]
        spectra = np.array(
            [np.outer(*(gaussian_power(share * side, axis) for axis in axes)) for share in _SIZES]
        ).reshape(len(_SIZES), -1)
        spectra = spectra / spectra.mean(axis=1, keepdims=True) + 1e-7
        self.spectra = spectra.astype(np.float32).reshape(-1, *shape)
        smoothing = [
            matrix.T * np.exp(-0.5 * (_ENVELOPE_SIZE * side * axis) ** 2) @ matrix
            for matrix, axis in zip(waves, axes, strict=True)
        ]
        self.smoothing = matrix_pair(*smoothing)
        self.row_smoothing = smoothing[0].astype(np.float32)


class Footprints:
    """The posterior over the footprints, and their fitted prior."""

    def __init__(
        self,
        basis: PatchBasis,
        rank: int,
        strength: float,
        room: Workspace,
        learned: dict[str, Array] | None = None,
    ) -> None:
        """Start from seeds of this `strength`, or from what was `learned` on other frames."""
        self._basis, self._room = basis, room
        self.sharp = lane_array(rank, *basis.shape, fill=None)
        self._row_variance = lane_array(rank, basis.shape[0])
        self._envelope = lane_array(rank, *basis.shape, fill=1)
        self._weights = lane_array(rank, len(_SIZES))
        if learned is None:
            self.sharp[:] = _seeds(basis.shape, rank)[..., None] * strength**0.5
            self._weights[:] = self.power()[:, None] / len(_SIZES)
        else:
            for name, own in self.learned().items():
                own[:] = learned[name]
        self.blurred = transform(self.sharp, basis.blur)

    def grams(self) -> Array:
        """Return each row's expected Gram matrix, as a `(height, entries, LANES)` triangle."""
        rank, height = self.blurred.shape[:2]
        grams = lane_array(height, rank * (rank + 1) // 2, fill=None)
        sum_grams(self.blurred, self._row_variance, grams)
        return grams

    def level(self) -> Array:
        """Return each footprint's `(rank, LANES)` mean."""
        return _total(self.sharp) / self._basis.gain.size

    def power(self) -> Array:
        """Return each footprint's mean square."""
        return _total(self.sharp**2) / self._basis.gain.size

    def certainty(self) -> Array:
        """Return the share of each footprint's expected power that its mean holds."""
        found = _total(self.blurred**2)
        return np.asarray(found / (found + self._row_variance.sum(axis=1) + 1e-20))

    def learned(self) -> dict[str, Array]:
        """Return the posterior and the fitted prior, to start from on other frames."""
        return {
            "footprints": self.sharp,
            "row_variance": self._row_variance,
            "envelope": self._envelope,
            "weights": self._weights,
        }

    def reseed(self, component: Array, patch: Array, seeds: Array) -> None:
        """Start some components afresh, from `(components, height, width)` footprints."""
        self.sharp[component, :, :, patch] = seeds
        self.blurred = transform(self.sharp, self._basis.blur)
        self._row_variance[component, :, patch] = 0
        power = np.mean(seeds**2, axis=(1, 2), keepdims=True)
        confined = (seeds**2 / power + _ENVELOPE_FLOOR) / (1 + _ENVELOPE_FLOOR)
        self._envelope[component, :, :, patch] = np.sqrt(confined)
        self._weights[component, :, patch] = power[:, 0] / len(_SIZES)

    def rescale(self, factor: Array) -> None:
        """Multiply the footprints by `(rank, LANES)` factors."""
        scale_images(self.sharp, factor)
        self._weights *= factor[:, None] ** 2

    def update(self, moments: Array, pull: Array, *, confine: bool) -> None:
        """Find the posterior from the sums of `PatchSamples.sum_by_row`, and refit the prior."""
        basis, rank = self._basis, len(pull)
        work = self._room.take("solver", 8, *pull.shape[:-1], fill=None)
        cosines, spread, unexplained = work[5:]
        visits = np.ascontiguousarray(np.einsum("ykkp->kyp", moments))
        prior, scales = (basis.spectra, basis.gain, self._envelope), lane_array(SCALES, rank)
        expect_spectrum(*prior, self._weights, visits, spread, unexplained, scales)
        given = moments, pull, spread, self._envelope, unexplained, basis.waves, basis.blur
        solve(*given, self.sharp, cosines, work)
        nearby, expected = (basis.row_smoothing @ visits).clip(0), work[0]
        posterior = cosines, spread, unexplained, scales, nearby
        refit_prior(*prior, *posterior, self._weights, self.sharp, self._row_variance, expected)
        self.blurred = transform(self.sharp, basis.blur)
        if confine:
            self._confine(expected)

    def _confine(self, expected_power: Array) -> None:
        """Raise the envelope where the footprint outgrew its prior, and lower it elsewhere."""
        smoothing = self._basis.smoothing
        found = transform(self.blurred**2, smoothing)
        np.maximum(found, 0, out=found)
        found /= np.maximum(transform(expected_power, smoothing), 1e-14)
        found *= self._envelope**2
        confined = np.maximum(transform(found, smoothing), 1e-12)
        scale_images(confined, self._basis.gain.size / _total(confined) / (1 + _ENVELOPE_FLOOR))
        confined += np.float32(_ENVELOPE_FLOOR / (1 + _ENVELOPE_FLOOR))
        np.sqrt(confined, out=self._envelope)


def _seeds(shape: tuple[int, int], rank: int) -> Array:
    """Return starting footprints: one flat, one central, and the rest around the centre."""
    down, across = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in shape), indexing="ij")
    angles = 2 * np.pi * (np.arange(max(rank - 2, 0)) + 0.5) / max(rank - 2, 1)
    centres = [(0.0, 0.0), *zip(0.37 * np.sin(angles), 0.37 * np.cos(angles), strict=True)]
    blobs = [
        np.exp(-((down - y) ** 2 + (across - x) ** 2) / (2 * _SEED_SIZE**2)) for y, x in centres
    ]
    return np.array([np.full(shape, 0.5), *blobs][:rank], np.float32)


def _total(images: Array) -> Array:
    flat = images.reshape(len(images), -1, images.shape[-1])
    return np.asarray(np.ones(flat.shape[1], np.float32) @ flat)
