"""The spatial footprints of a group of patches, as `(rank, height, width, LANES)` arrays.

A footprint is an envelope times a stationary Gaussian field. The blur acts on their product, so
fitting a footprint also deblurs it. The field's spectrum is a fitted, non-negative sum of Gaussian
spectra of several sizes, and a footprint whose weights all fall to zero is pruned. The fitted
envelope confines a footprint to its own cell.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur, convolution_matrix
from nora.core.compute.lanes import Workspace, lane_array
from nora.estimators.local.patches.images import matrix_pair, scale_images, sum_grams, transform
from nora.estimators.local.patches.posterior import (
    SUMMARIES,
    CosinePosterior,
    FootprintPrior,
    approximate_variances,
    refit_prior,
    solve,
)
from nora.preprocess.noise import NoiseModel
from nora.preprocess.statistics.spectra import (
    blur_taps,
    cosine_matrix,
    frequencies,
    gaussian_power,
    whitened_gain,
)

# Standard deviations of the prior's blobs, as fractions of the patch's side, like the two sizes
# below. They run from under a pixel to nearly flat, in steps of 2 to 3.
_SIZES = (0.02, 0.055, 0.11, 0.22, 0.5)
# The envelope is smoothed by this much, so that it follows a cell's outline and not its noise.
_ENVELOPE_SIZE = 0.1
# The initial blobs are wide enough that together they cover the patch.
_SEED_SIZE = 0.18
# The least squared envelope, relative to its mean. It lets a footprint grow where it is now zero.
_ENVELOPE_FLOOR = 0.1


class PatchBasis:
    """The matrices that all patches of one shape share.

    Attributes:
        waves, blur, smoothing: As `matrix_pair` gives them: the cosine transform, the blur followed
            by the whitening along the lines, and the envelope's smoothing.
        gain, spectra: As in `FootprintPrior`.
        row_smoothing: `(height, height)`, the envelope's smoothing across rows alone.
    """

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
            [
                np.outer(*(gaussian_power(fraction * side, axis) for axis in axes))
                for fraction in _SIZES
            ]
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
    """The posterior over the footprints, and their fitted prior.

    Attributes:
        sharp, blurred: The posterior mean, before and after the blur and whitening.
    """

    def __init__(
        self,
        basis: PatchBasis,
        rank: int,
        variance: float,
        workspace: Workspace,
        learned: dict[str, Array] | None = None,
    ) -> None:
        """Start from blobs of this peak `variance`, or from what was `learned` on other frames."""
        self._basis, self._workspace = basis, workspace
        self.sharp = lane_array(rank, *basis.shape, fill=None)
        self._row_variance = lane_array(rank, basis.shape[0])
        self._envelope = lane_array(rank, *basis.shape, fill=1)
        self._weights = lane_array(rank, len(_SIZES))
        if learned is None:
            self.sharp[:] = _initial_footprints(basis.shape, rank)[..., None] * variance**0.5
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

    def reliability(self) -> Array:
        """Return the posterior mean's power over the expected power, from 0 to 1."""
        found = _total(self.blurred**2)
        return np.asarray(found / (found + self._row_variance.sum(axis=1) + 1e-20))

    def learned(self) -> dict[str, Array]:
        """Return the state to start from on other frames. The keys are stored in checkpoints."""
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
        squared_envelope = (seeds**2 / power + _ENVELOPE_FLOOR) / (1 + _ENVELOPE_FLOOR)
        self._envelope[component, :, :, patch] = np.sqrt(squared_envelope)
        self._weights[component, :, patch] = power[:, 0] / len(_SIZES)

    def rescale(self, factor: Array) -> None:
        """Multiply the footprints by `(rank, LANES)` factors."""
        scale_images(self.sharp, factor)
        self._weights *= factor[:, None] ** 2

    def update(self, moments: Array, rhs: Array, *, fit_envelope: bool) -> None:
        """Find the posterior from the sums of `PatchSamples.sum_by_row`, and refit the prior."""
        basis, rank = self._basis, len(rhs)
        work = self._workspace.take("solver", 8, *rhs.shape[:-1], fill=None)
        posterior = CosinePosterior(work[5], work[6], work[7], lane_array(SUMMARIES, rank))
        visits = np.ascontiguousarray(np.einsum("ykkp->kyp", moments))
        prior = FootprintPrior(basis.spectra, basis.gain, self._envelope, self._weights)
        approximate_variances(prior, visits, posterior)
        solve(moments, rhs, prior, posterior, basis.waves, basis.blur, self.sharp, work)
        nearby, expected = (basis.row_smoothing @ visits).clip(0), work[0]
        refit_prior(prior, posterior, nearby, self.sharp, self._row_variance, expected)
        self.blurred = transform(self.sharp, basis.blur)
        if fit_envelope:
            self._fit_envelope(expected)

    def _fit_envelope(self, expected_power: Array) -> None:
        """Scale the squared envelope by the footprint's local power over the expected power."""
        smoothing = self._basis.smoothing
        found = transform(self.blurred**2, smoothing)
        np.maximum(found, 0, out=found)
        found /= np.maximum(transform(expected_power, smoothing), 1e-14)
        found *= self._envelope**2
        squared_envelope = np.maximum(transform(found, smoothing), 1e-12)
        scale_images(
            squared_envelope,
            self._basis.gain.size / _total(squared_envelope) / (1 + _ENVELOPE_FLOOR),
        )
        squared_envelope += np.float32(_ENVELOPE_FLOOR / (1 + _ENVELOPE_FLOOR))
        np.sqrt(squared_envelope, out=self._envelope)


def _initial_footprints(shape: tuple[int, int], rank: int) -> Array:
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
