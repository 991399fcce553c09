"""The spatial footprints of a group of patches, as `(rank, height, width, patches)` arrays.

A footprint is an envelope times a smooth Gaussian field, and the blur acts on their product, so
fitting it also deblurs it. The field's spectrum is a fitted sum of blob sizes; a footprint whose
weights all fall to zero is pruned. The fitted envelope confines a footprint to its own cell.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur, convolution_matrix
from nora.core.kernels import kernel
from nora.recovery.local.spectra import (
    blur_taps,
    conjugate_gradients,
    cosine_matrix,
    frequencies,
    gaussian_power,
    whitened_gain,
)
from nora.recovery.noise import NoiseModel

# Sizes are shares of the patch's side.
_SIZES = (0.02, 0.055, 0.11, 0.22, 0.5)
_ENVELOPE_SIZE = 0.1
_SEED_SIZE = 0.18
_ENVELOPE_FLOOR = 0.1
_LEAST_WEIGHT = 1e-9
_SOLVER_STEPS = 3


class PatchBasis:
    """The matrices that all patches of one shape share."""

    def __init__(self, shape: tuple[int, int], side: int, blur: Blur, noise: NoiseModel) -> None:
        self.shape = shape
        self.waves = [cosine_matrix(size) for size in shape]
        self.gain = whitened_gain(blur, noise, *shape).astype(np.float32)[:, :, None] ** 2
        down, across = (
            convolution_matrix(taps, size).toarray()
            for taps, size in zip(blur_taps(blur), shape, strict=True)
        )
        whitening = self.waves[1].T / np.sqrt(noise.spectrum(shape[1])) @ self.waves[1]
        self.blur = [down.astype(np.float32), (whitening @ across).astype(np.float32)]
        axes = [frequencies(size) for size in shape]
        spectra = np.array(
            [np.outer(*(gaussian_power(share * side, axis) for axis in axes)) for share in _SIZES]
        ).reshape(len(_SIZES), -1)
        self.spectra = (spectra / spectra.mean(axis=1, keepdims=True) + 1e-7).astype(np.float32)
        self.smoothing = [
            (waves.T * np.exp(-0.5 * (_ENVELOPE_SIZE * side * axis) ** 2) @ waves).astype(
                np.float32
            )
            for waves, axis in zip(self.waves, axes, strict=True)
        ]


class Footprints:
    """The posterior over the footprints, and their fitted prior."""

    def __init__(self, basis: PatchBasis, rank: int, patches: int, strength: float) -> None:
        self._basis = basis
        self.sharp = np.repeat(_seeds(basis.shape, rank)[..., None] * strength**0.5, patches, -1)
        self.blurred = _transform(self.sharp, basis.blur)
        self._variance = np.zeros_like(self.sharp)
        self._envelope = np.ones_like(self.sharp)
        self._weights = np.repeat(np.mean(self.sharp**2, (1, 2))[:, None], len(_SIZES), axis=1)
        self._weights /= len(_SIZES)

    def grams(self) -> Array:
        """Return each row's `(height, rank, rank, patches)` expected Gram matrix."""
        grams = np.einsum("kyxp,jyxp->ykjp", self.blurred, self.blurred, order="C")
        np.einsum("ykkp->kyp", grams)[:] += self._variance.sum(axis=2)
        return np.asarray(grams)

    def rescale(self, factor: Array) -> None:
        """Multiply the footprints by `(rank, patches)` factors."""
        self.sharp *= factor[:, None, None]
        self._weights *= factor[:, None] ** 2

    def update(self, moments: Array, pull: Array, *, confine: bool) -> None:
        """Find the posterior from the sums of `PatchSamples.sum_by_row`, and refit the prior."""
        basis, envelope = self._basis, self._envelope
        spectrum = (basis.spectra.T @ self._weights).reshape(pull.shape)
        spread, confined = np.sqrt(spectrum), envelope**2
        from_waves, unblur = [m.T for m in basis.waves], [m.T for m in basis.blur]
        # The posterior's variance is approximated by that of an evenly observed field.
        visits = np.einsum("ykkp->kyp", moments)
        area = _total(confined)
        squared = np.einsum("kyxp,kyxp->kyp", confined, confined)
        evenly = (np.sum(visits * squared, axis=1) / area)[:, None, None]
        seen_spectrum = spectrum * basis.gain
        unexplained = 1 / (1 + evenly * seen_spectrum)

        def sharpen(cosines: Array) -> Array:
            return np.asarray(envelope * _transform(spread * cosines, from_waves))

        def pull_back(image: Array) -> Array:
            return np.asarray(
                spread * _transform(envelope * _transform(image, unblur), basis.waves)
            )

        def multiply(cosines: Array) -> Array:
            mixed = np.zeros_like(cosines)
            _mix(moments, _transform(sharpen(cosines), basis.blur), mixed)
            return np.asarray(cosines + pull_back(mixed))

        cosines = conjugate_gradients(
            multiply,
            pull_back(pull),
            _transform(self.sharp / envelope, basis.waves) / spread,
            unexplained,
            inner=lambda a, b: np.einsum("kyxp,kyxp->p", a, b),
            steps=_SOLVER_STEPS,
        )
        self.sharp = sharpen(cosines)
        self.sharp *= (_total(cosines**2) > 1e-6)[:, None, None]  # spares the processor denormals
        self.blurred = _transform(self.sharp, basis.blur)

        # MacKay's update: the power found in each blob size, over what noise alone would put there.
        flat = (len(pull), -1, pull.shape[-1])
        pixels = basis.gain.size
        occupied = (area**2 / (pixels * squared.sum(axis=1)))[:, None]
        found = basis.spectra @ (cosines**2 / spectrum).reshape(flat)
        chance = (
            occupied * evenly[:, 0] * (basis.spectra @ (basis.gain * unexplained).reshape(flat))
        )
        self._weights *= np.clip(found / (chance + 1e-20), 0.1, 10)
        np.maximum(self._weights, _LEAST_WEIGHT, out=self._weights)

        prior = _total(seen_spectrum)[:, None, None] / pixels
        left = _total(seen_spectrum * unexplained)[:, None, None] / pixels
        nearby_visits = (basis.smoothing[0] @ visits)[:, :, None].clip(0)
        removed = np.maximum(prior / left - 1, 0) / (evenly + 1e-20) * nearby_visits * confined
        self._variance = prior * confined / (1 + removed)
        if confine:
            self._confine(confined, self._variance * removed)

    def _confine(self, confined: Array, expected_power: Array) -> None:
        """Raise the envelope where the footprint outgrew its prior, and lower it elsewhere."""
        smoothing = self._basis.smoothing
        found = _transform(self.blurred**2, smoothing).clip(0)
        expected = _transform(expected_power, smoothing).clip(1e-14)
        confined = _transform(confined * found / expected, smoothing).clip(1e-12)
        confined *= (self._basis.gain.size / _total(confined))[:, None, None]
        self._envelope = np.sqrt(
            (confined + np.float32(_ENVELOPE_FLOOR)) / np.float32(1 + _ENVELOPE_FLOOR)
        )


def _seeds(shape: tuple[int, int], rank: int) -> Array:
    """Return starting footprints: one flat, one central, and the rest around the centre."""
    down, across = np.meshgrid(*((np.arange(n) + 0.5) / n - 0.5 for n in shape), indexing="ij")
    angles = 2 * np.pi * (np.arange(max(rank - 2, 0)) + 0.5) / max(rank - 2, 1)
    centres = [(0.0, 0.0), *zip(0.37 * np.sin(angles), 0.37 * np.cos(angles), strict=True)]
    blobs = [
        np.exp(-((down - y) ** 2 + (across - x) ** 2) / (2 * _SEED_SIZE**2)) for y, x in centres
    ]
    return np.array([np.full(shape, 0.5), *blobs][:rank], np.float32)


def _transform(images: Array, matrices: list[Array]) -> Array:
    """Multiply by one matrix along the rows and another along the columns."""
    across = matrices[1] @ images
    return np.asarray(matrices[0] @ across.reshape(*images.shape[:2], -1)).reshape(images.shape)


def _total(images: Array) -> Array:
    return np.asarray(np.einsum("kyxp->kp", images))


@kernel
def _mix(moments: Array, images: Array, out: Array) -> None:
    rank, height, width, patches = images.shape
    for y in range(height):
        for k in range(rank):
            for j in range(rank):
                for x in range(width):
                    for p in range(patches):
                        out[k, y, x, p] += moments[y, k, j, p] * images[j, y, x, p]
