"""Running sums that compare a movie with the truth pixel by pixel, in flat memory."""

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import kernel
from nora.evaluation.metrics import psnr, ssim
from nora.evaluation.truth.alignment import inner_region

# SSIM is costly, so it is averaged over this many evenly spaced frames.
_SSIM_FRAMES = 16
# The covariance of adjacent rows counts as signal above this many standard errors. Below that it is
# too uncertain to divide by.
_SIGNAL_SIGMAS = 10.0


class PixelSums:
    """Sums over time for one movie. The image `origin` is subtracted, to avoid cancellation.

    Each pixel has three pairs of a sum and a sum of squares: of all its values, of the compared
    ones, and of their errors against the truth.
    """

    def __init__(self, origin: Array, frames: int) -> None:
        self._origin = np.ascontiguousarray(origin, np.float32)
        self._frames = frames
        self._region = inner_region(origin.shape)
        self._sums = np.zeros((origin.shape[0], 6, origin.shape[1]))
        self._compared = np.zeros(len(origin))
        self._sampled = np.unique(((np.arange(_SSIM_FRAMES) + 0.5) / _SSIM_FRAMES * frames) // 1)
        self.samples: list[Array] = []

    def add(self, start: int, frames: Array, truth: Array, usable: Array | None) -> None:
        """Take in frames from `start` on, comparing the rows that are `usable`."""
        usable = np.ones(frames.shape[:2], bool) if usable is None else usable
        frames, truth = (np.require(both, np.float32, ["C", "W"]) for both in (frames, truth))
        _accumulate(frames, truth, self._origin, np.ascontiguousarray(usable), self._sums)
        self._compared += usable.sum(axis=0)
        here = self._sampled[(self._sampled >= start) & (self._sampled < start + len(frames))]
        self.samples += [frames[int(frame) - start][self._region].copy() for frame in here]

    @property
    def mean(self) -> Array:
        return np.asarray(self._origin + self._sums[:, 0] / self._frames)

    @property
    def deviation(self) -> Array:
        """The standard deviation over time."""
        mean, square = self._sums[:, 0] / self._frames, self._sums[:, 1] / self._frames
        return np.asarray(np.sqrt(np.maximum(square - mean**2, 0)))

    def variance(self) -> float:
        """The variance over time of the compared samples."""
        return self._pooled_variance(2)

    def error_variance(self) -> float:
        """The variance over time of their difference from the truth."""
        return self._pooled_variance(4)

    def mean_square_error(self) -> float:
        return self._per_sample(self._sums[:, 5], self._compared)

    def _pooled_variance(self, plane: int) -> float:
        of_the_mean = self._sums[:, plane] ** 2 / np.maximum(self._compared, 1)[:, None]
        degrees_of_freedom = np.maximum(self._compared - 1, 0)
        return self._per_sample(self._sums[:, plane + 1] - of_the_mean, degrees_of_freedom)

    def _per_sample(self, sums: Array, counts: Array) -> float:
        inner = sums[self._region]
        return float(inner.sum() / max(counts[self._region[0]].sum() * inner.shape[1], 1))


@kernel
def _accumulate(frames: Array, truth: Array, origin: Array, usable: Array, sums: Array) -> None:
    count, height, width = frames.shape
    for y in range(height):
        row, level = sums[y], origin[y]
        for t in range(count):
            values, true_values, weight = frames[t, y], truth[t, y], 1.0 if usable[t, y] else 0.0
            for x in range(width):
                value = np.float64(values[x] - level[x])
                row[0, x] += value
                row[1, x] += value * value
            for x in range(width):
                value = weight * (values[x] - level[x])
                row[2, x] += value
                row[3, x] += value * value
            for x in range(width):
                error = weight * (values[x] - true_values[x])
                row[4, x] += error
                row[5, x] += error * error


class TruthSums(PixelSums):
    """The truth's own sums, with its range and, if it is `noisy`, the variance of its signal."""

    def __init__(self, origin: Array, frames: int, noisy: bool) -> None:
        super().__init__(origin, frames)
        self._noisy = noisy
        self._lowest, self._highest = np.inf, -np.inf
        self._products, self._pairs = np.zeros((2, 3))

    def add(self, start: int, frames: Array, truth: Array, usable: Array | None) -> None:
        super().add(start, frames, truth, usable)
        inner = frames[:, *self._region]
        self._lowest = min(self._lowest, float(inner.min()))
        self._highest = max(self._highest, float(inner.max()))
        if self._noisy:
            activity = inner - self._origin[self._region]
            pairs = [(activity[:, :-lag], activity[:, lag:]) for lag in (1, 2)]
            for index, pair in enumerate([*pairs, (activity[:-1], activity[1:])]):
                self._products[index] += np.einsum("tyx,tyx->ty", *pair).sum(dtype=float)
                self._pairs[index] += pair[0].size

    def signal_variance(self) -> float:
        """The variance over time without the noise, or 0 if none stands out of the noise.

        Noise is independent between rows and between frames, so their covariance is signal. One
        estimate extrapolates the covariances at row lags 1 and 2 to lag 0 by a parabola, and misses
        thin processes. The other is the covariance of successive frames, and misses brief events.
        The larger is returned.
        """
        if not self._noisy:
            return self.variance()
        near, far, next_frame = self._products / np.maximum(self._pairs, 1)
        if near * np.sqrt(self._pairs[0]) <= _SIGNAL_SIGMAS * self.variance():
            return 0.0
        return min(float(max(near + max(near - far, 0) / 3, next_frame)), self.variance())

    def compare(self, movie: PixelSums) -> dict[str, float | None]:
        """Return the figures that come from pixels."""
        data_range, signal = self._highest - self._lowest, self.signal_variance()
        true_mean = self.mean[self._region]
        error, contrast = (movie.mean[self._region] - true_mean).std(), true_mean.std()
        explained = self.variance() - movie.error_variance()
        pairs = zip(movie.samples, self.samples, strict=True)
        similarities = [ssim(*pair, data_range) for pair in pairs if data_range > 0]
        return {
            "activity_r2": min(explained / signal, 1.0) if signal > 0 else None,
            "image_error": float(error / contrast) if contrast > 0 else None,
            "psnr_db": psnr(movie.mean_square_error(), data_range),
            "ssim": float(np.mean(similarities)) if similarities else None,
        }
