"""The spatial footprints of a group of patches, as `(rank, height, width, LANES)` arrays.

A footprint is an envelope times a smooth Gaussian field, and the blur acts on their product, so
fitting it also deblurs it. The field's spectrum is a fitted sum of blob sizes; a footprint whose
weights all fall to zero is pruned. The fitted envelope confines a footprint to its own cell.
"""

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur, convolution_matrix
from nora.core.kernels import kernel
from nora.recovery.local.lanes import LANES, Workspace, everywhere, lane_array, lanes, larger
from nora.recovery.local.spectra import (
    blur_taps,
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
_AT_ONCE = 4


class PatchBasis:
    """The matrices that all patches of one shape share."""

    def __init__(self, shape: tuple[int, int], side: int, blur: Blur, noise: NoiseModel) -> None:
        self.shape = shape
        waves = [cosine_matrix(size) for size in shape]
        self.waves = _pair(*waves)
        self.gain = whitened_gain(blur, noise, *shape).astype(np.float32)[:, :, None] ** 2
        down, across = (
            convolution_matrix(taps, size).toarray()
            for taps, size in zip(blur_taps(blur), shape, strict=True)
        )
        whitening = waves[1].T / np.sqrt(noise.spectrum(shape[1])) @ waves[1]
        self.blur = _pair(down, whitening @ across)
        axes = [frequencies(size) for size in shape]
        spectra = np.array(
            [np.outer(*(gaussian_power(share * side, axis) for axis in axes)) for share in _SIZES]
        ).reshape(len(_SIZES), -1)
        self.spectra = (spectra / spectra.mean(axis=1, keepdims=True) + 1e-7).astype(np.float32)
        smoothing = [
            matrix.T * np.exp(-0.5 * (_ENVELOPE_SIZE * side * axis) ** 2) @ matrix
            for matrix, axis in zip(waves, axes, strict=True)
        ]
        self.smoothing = _pair(*smoothing)
        self.row_smoothing = smoothing[0].astype(np.float32)


class Footprints:
    """The posterior over the footprints, and their fitted prior."""

    def __init__(self, basis: PatchBasis, rank: int, strength: float, room: Workspace) -> None:
        self._basis, self._room = basis, room
        seeds = _seeds(basis.shape, rank)[..., None] * strength**0.5
        self.sharp = lane_array(rank, *basis.shape, fill=seeds)
        self.blurred = _transform(self.sharp, basis.blur)
        self._row_variance = lane_array(rank, basis.shape[0])
        self._envelope = np.ones_like(self.sharp)
        self._weights = np.repeat(np.mean(self.sharp**2, (1, 2))[:, None], len(_SIZES), axis=1)
        self._weights /= len(_SIZES)

    def grams(self) -> Array:
        """Return each row's `(height, rank, rank, LANES)` expected Gram matrix."""
        rank, height = self.blurred.shape[:2]
        grams = lane_array(height, rank, rank)
        _grams(self.blurred, self._row_variance, grams)
        return grams

    def certainty(self) -> Array:
        """Return the share of each footprint's expected power that its mean holds."""
        found = _total(self.blurred**2)
        return np.asarray(found / (found + self._row_variance.sum(axis=1) + 1e-20))

    def learned(self) -> dict[str, Array]:
        """Return the posterior and the fitted prior, for `adopt`."""
        return {
            "footprints": self.sharp,
            "row_variance": self._row_variance,
            "envelope": self._envelope,
            "weights": self._weights,
        }

    def adopt(self, learned: dict[str, Array]) -> None:
        """Start from what was fitted to other frames."""
        for name, own in self.learned().items():
            own[:] = learned[name]
        self.blurred = _transform(self.sharp, self._basis.blur)

    def reseed(self, component: Array, patch: Array, seeds: Array) -> None:
        """Start some components afresh, from `(components, height, width)` footprints."""
        self.sharp[component, :, :, patch] = seeds
        self.blurred = _transform(self.sharp, self._basis.blur)
        self._row_variance[component, :, patch] = 0
        power = np.mean(seeds**2, axis=(1, 2), keepdims=True)
        confined = (seeds**2 / power + _ENVELOPE_FLOOR) / (1 + _ENVELOPE_FLOOR)
        self._envelope[component, :, :, patch] = np.sqrt(confined)
        self._weights[component, :, patch] = power[:, 0] / len(_SIZES)

    def rescale(self, factor: Array) -> None:
        """Multiply the footprints by `(rank, LANES)` factors."""
        self.sharp *= factor[:, None, None]
        self._weights *= factor[:, None] ** 2

    def update(self, moments: Array, pull: Array, *, confine: bool) -> None:
        """Find the posterior from the sums of `PatchSamples.sum_by_row`, and refit the prior."""
        basis, envelope = self._basis, self._envelope
        spectrum = (basis.spectra.T @ self._weights).reshape(pull.shape)
        spread, confined = np.sqrt(spectrum), envelope**2
        # The posterior's variance is approximated by that of an evenly observed field.
        visits = np.einsum("ykkp->kyp", moments)
        area = _total(confined)
        squared = np.einsum("kyxp,kyxp->kyp", confined, confined)
        evenly = (np.sum(visits * squared, axis=1) / area)[:, None, None]
        seen_spectrum = spectrum * basis.gain
        unexplained = 1 / (1 + evenly * seen_spectrum)

        work = self._room.take("solver", 6, *pull.shape[:-1], fill=None)
        cosines = work[5]
        _solve(
            moments,
            pull,
            spread,
            envelope,
            unexplained,
            basis.waves,
            basis.blur,
            self.sharp,
            cosines,
            work,
        )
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
        nearby_visits = (basis.row_smoothing @ visits)[:, :, None].clip(0)
        removed = np.maximum(prior / left - 1, 0) / (evenly + 1e-20) * nearby_visits * confined
        variance = prior * confined / (1 + removed)
        self._row_variance = np.einsum("kyxp->kyp", variance)
        if confine:
            self._confine(confined, variance * removed)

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


def _pair(down: Array, across: Array) -> Array:
    """Return a matrix for each axis as `_separable` takes them: both, and then both transposed."""
    size = -(-max(len(down), len(across)) // _AT_ONCE) * _AT_ONCE
    matrices = np.zeros((2, 2, size, size), np.float32)
    for axis, matrix in enumerate((down, across)):
        matrices[:, axis, : len(matrix), : len(matrix)] = matrix, matrix.T
    return matrices


def _transform(images: Array, pair: Array) -> Array:
    """Multiply by one matrix along the rows and another along the columns."""
    out = lane_array(*images.shape[:-1], fill=None)
    _separable(pair[0], images, out, lane_array(*images.shape[1:-1], fill=None))
    return out


def _total(images: Array) -> Array:
    return np.asarray(np.einsum("kyxp->kp", images))


@kernel
def _solve(
    moments: Array,
    pull: Array,
    spread: Array,
    envelope: Array,
    inverse_diagonal: Array,
    waves: Array,
    blur: Array,
    sharp: Array,
    cosines: Array,
    work: Array,
) -> None:
    """Improve `sharp` by conjugate gradients on its `cosines`, which have unit prior variance."""
    image, mixed, scratch = work[0], work[1], work[2, 0]
    count = pull.size // LANES
    solution, scale = lanes(cosines.reshape(count, LANES)), lanes(spread.reshape(count, LANES))
    weight, value = lanes(envelope.reshape(count, LANES)), lanes(image.reshape(count, LANES))
    residual, direction = lanes(work[3].reshape(count, LANES)), lanes(work[4].reshape(count, LANES))
    footprint, target = lanes(sharp.reshape(count, LANES)), lanes(pull.reshape(count, LANES))
    other, easing = (
        lanes(mixed.reshape(count, LANES)),
        lanes(inverse_diagonal.reshape(count, LANES)),
    )
    for i in range(count):
        value[i] = footprint[i] / weight[i]
        direction[i] = 0
    _separable(waves[0], image, cosines, scratch)
    for i in range(count):
        solution[i] /= scale[i]
        value[i] = footprint[i]
    size = everywhere(0)
    for step in range(_SOLVER_STEPS + 1):
        # `image` holds the footprint of the start, and later that of each direction.
        _separable(blur[0], image, mixed, scratch)
        _mix(moments, mixed, image)
        if step == 0:
            for i in range(count):
                value[i] -= target[i]
        _separable(blur[1], image, mixed, scratch)
        for i in range(count):
            other[i] *= weight[i]
        _separable(waves[0], mixed, image, scratch)
        if step == 0:
            for i in range(count):
                residual[i] = 0 - solution[i] - scale[i] * value[i]
        else:
            curvature = everywhere(0)
            for i in range(count):
                value[i] = direction[i] + scale[i] * value[i]
                curvature += direction[i] * value[i]
            length = size / larger(curvature, 1e-30)
            for i in range(count):
                solution[i] += length * direction[i]
                residual[i] -= length * value[i]
        previous, size = size, everywhere(0)
        for i in range(count):
            size += residual[i] * residual[i] * easing[i]
        turn = size / larger(previous, 1e-30) if step else everywhere(0)
        for i in range(count):
            direction[i] = residual[i] * easing[i] + turn * direction[i]
            other[i] = scale[i] * (direction[i] if step < _SOLVER_STEPS else solution[i])
        _separable(waves[1], mixed, image, scratch)
        for i in range(count):
            value[i] *= weight[i]
    for i in range(count):
        footprint[i] = value[i]


@kernel
def _separable(matrices: Array, images: Array, out: Array, scratch: Array) -> None:
    rank, height, width, _ = images.shape
    turned = scratch.reshape(width, height, LANES)
    for k in range(rank):
        _multiply_and_turn(matrices[1], images[k], turned)
        _multiply_and_turn(matrices[0], turned, out[k])


@kernel
def _multiply_and_turn(matrix: Array, image: Array, turned: Array) -> None:
    """Set `turned` to `matrix @ image.T`, with four sums under way at once."""
    source, target = lanes(image), lanes(turned)
    rows, size, _ = image.shape
    for row in range(rows):
        for first in range(0, size, _AT_ONCE):
            a = b = c = d = everywhere(0)
            for x in range(size):
                value = source[row, x]
                a += matrix[first, x] * value
                b += matrix[first + 1, x] * value
                c += matrix[first + 2, x] * value
                d += matrix[first + 3, x] * value
            # Sums beyond the end are zero, and are overwritten by the last real one.
            target[min(first + 3, size - 1), row] = d
            target[min(first + 2, size - 1), row] = c
            target[min(first + 1, size - 1), row] = b
            target[first, row] = a


@kernel
def _grams(footprints: Array, row_variances: Array, grams: Array) -> None:
    rank, height, width, _ = footprints.shape
    footprint, variance, gram = lanes(footprints), lanes(row_variances), lanes(grams)
    for y in range(height):
        for k in range(rank):
            for j in range(k + 1):
                total = variance[k, y] if j == k else everywhere(0)
                for x in range(width):
                    total += footprint[k, y, x] * footprint[j, y, x]
                gram[y, k, j] = gram[y, j, k] = total


@kernel
def _mix(moments: Array, images: Array, mixed: Array) -> None:
    rank, height, width, _ = images.shape
    moment, image, out = lanes(moments), lanes(images), lanes(mixed)
    for y in range(height):
        for k in range(rank):
            for x in range(width):
                total = everywhere(0)
                for j in range(rank):
                    total += moment[y, k, j] * image[j, y, x]
                out[k, y, x] = total
