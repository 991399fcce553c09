"""How strong, how wide and how lasting the activity is, measured from pairs of lines.

Two different lines share activity but no noise. Their products, sorted by the time and distance
between them, are fitted with a non-negative sum of Gaussian blobs that decay exponentially.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, optimize

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.kernels import bare_kernel, thread_map
from nora.core.compute.lanes import LANES, lane_array, lanes
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import PlacedLines
from nora.preprocess.statistics.spectra import (
    frequencies,
    gaussian_power,
    line_gain,
    row_covariance,
)

_LAGS = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 28, 36, 48, 64, 90, 128, 200, 320])
_DISTANCES = 24
_DECAYS = np.array([0.2, 0.6, 1.3, 2.8, 6.0, 13.0, 30.0, 70.0, 160.0, 400.0])
_SIZES = np.array([0.8, 1.3, 2.0, 3.2, 5.0, 8.0, 20.0])
_IS_LOCAL = _SIZES < 10
# Brief specks a pixel wide are the noise of bright edges, or what is left of motion.
_IS_NOISE = np.outer(_DECAYS < 2, _SIZES < 1)
_ENOUGH_SAMPLES = 4_000_000
_DECISIVE = 200.0  # standard errors
_MAX_BANDS = 96
_WINDOW_TILT_ROWS = 4.0


@dataclass(frozen=True)
class Term:
    """Activity of one time constant, with its variance over the noise's."""

    decay_frames: float
    variance: float

    @property
    def persistence(self) -> float:
        """The correlation from one frame to the next."""
        return float(np.exp(-1 / self.decay_frames))


@dataclass(frozen=True)
class Scales:
    """What the pairs of lines show.

    Attributes:
        size_px: The standard deviation of the blob that best describes local activity.
        terms: Local activity, as at most a fast and a slow term, strongest first.
        noise_level: The variance of the whitened lines that is not activity; about 1.
        significance: The strength of the activity over its standard error.
    """

    size_px: float
    terms: tuple[Term, ...]
    noise_level: float
    significance: float


def measure_scales(residual: PlacedLines, blur: Blur, noise: NoiseModel) -> Scales:
    """Measure the activity in whitened lines. Some of the pairs will do if they are decisive."""
    if (stride := residual.values.size // _ENOUGH_SAMPLES) > 1:
        scales = _measure(residual, blur, noise, stride)
        if scales.significance > _DECISIVE:
            return scales
    return _measure(residual, blur, noise, 1)


def _measure(residual: PlacedLines, blur: Blur, noise: NoiseModel, stride: int) -> Scales:
    width, products, pairs, power = _pair_products(residual, stride)
    bands = _band_matrix(width)
    gain = line_gain(blur, noise, width) ** 2
    across = np.array([gaussian_power(size, frequencies(width)) * gain for size in _SIZES])
    down = np.array([row_covariance(size, blur, _DISTANCES) for size in _SIZES])
    weight = np.sqrt(bands.sum(axis=1)) / (bands @ power + 1e-6 * bands.sum(axis=1))
    in_bands = across @ bands.T * weight
    persistence = np.exp(-_LAGS / _DECAYS[:, None])
    # Each blob is a product of a time, a row and a column factor, and so is their Gram matrix.
    by_pair = (persistence[:, None, :, None] * down[:, None, :]).reshape(-1, pairs.size)
    by_band = np.tile(in_bands, (len(_DECAYS), 1))
    gram = (by_pair * pairs.ravel()) @ by_pair.T * (by_band @ by_band.T)
    target = np.sum(by_pair @ (products.reshape(pairs.size, -1) @ bands.T * weight) * by_band, 1)
    # A line with itself adds noise, which is allowed its own level and neighbour correlation.
    own = np.tile(down[:, :1] * in_bands, (len(_DECAYS), 1))
    noise_shapes = np.array([np.ones(width), np.cos(frequencies(width))]) @ bands.T * weight
    own_power, as_noise = bands @ power * weight, np.linalg.pinv(noise_shapes)
    unlike_noise = own - own @ as_noise @ noise_shapes
    gram += unlike_noise @ unlike_noise.T * len(residual) / stride / 2
    target += unlike_noise @ own_power * len(residual) / stride / 2
    variances = _non_negative_fit(gram, target).reshape(len(_DECAYS), -1) * ~_IS_NOISE
    local = variances[:, _IS_LOCAL] + 1e-12
    return Scales(
        size_px=_typical(_SIZES[_IS_LOCAL], local.sum(axis=0)),
        terms=_terms(local.sum(axis=1)),
        noise_level=float((own_power - variances.ravel() @ own) @ as_noise[:, 0]),
        significance=float(np.sqrt(max(variances.ravel() @ gram @ variances.ravel(), 0))),
    )


def _pair_products(residual: PlacedLines, stride: int) -> tuple[int, Array, Array, Array]:
    """Return the window width, and by (lag, distance) the summed products and number of pairs.

    Each lag is taken from one frame in `stride`. The last value is each cosine's power. Tilted
    lines are cut into windows that are nearly level.
    """
    tilt = np.abs(residual.slope).max() * residual.width
    windows = int(np.clip(np.ceil(tilt / _WINDOW_TILT_ROWS), 1, max(residual.width // 32, 1)))
    width = residual.width // windows
    vectors = -(-width // LANES)
    products, cosines = (
        lane_array(len(_LAGS), _DISTANCES, vectors),
        lane_array(len(residual), vectors, fill=0 if width % LANES else None),
    )
    pairs, power = np.zeros((len(_LAGS), _DISTANCES)), np.zeros(width)
    starts = np.searchsorted(residual.frame, np.arange(residual.frames + 1))

    def transform(left: int, span: slice) -> Array:
        some = fft.dct(residual.values[span, left : left + width], norm="ortho")
        cosines.reshape(len(residual), -1)[span, :width] = some
        return np.asarray(np.einsum("ij,ij->j", some, some), np.float64)

    for left in range(0, windows * width, width):
        powers = thread_map(partial(transform, left), residual.spans())
        power += np.sum(powers, axis=0) / (len(residual) * windows)
        rows = residual.row_at(left + (width - 1) / 2)
        thread_map(
            partial(_add_pairs, cosines, rows, starts, stride, products, pairs), range(len(_LAGS))
        )
    return width, products.reshape(*pairs.shape, -1)[..., :width].astype(float), pairs, power


@bare_kernel
def _add_pairs(
    cosines: Array,
    rows: Array,
    starts: Array,
    stride: int,
    all_products: Array,
    all_pairs: Array,
    index: int,
) -> None:
    lag, pairs = _LAGS[index], all_pairs[index]
    cosine, product = lanes(cosines), lanes(all_products)
    for frame in range(len(starts) - 1 - lag):
        # The golden ratio picks frames that are in step with no schedule.
        if (frame + index) * 0.6180339887 % 1 * stride >= 1:
            continue
        for line in range(starts[frame], starts[frame + 1]):
            for other in range(max(starts[frame + lag], line + 1), starts[frame + lag + 1]):
                distance = int(abs(rows[line] - rows[other]) + 0.5)
                if distance < len(pairs):
                    pairs[distance] += 1
                    for part in range(cosines.shape[1]):
                        product[index, distance, part] += cosine[line, part] * cosine[other, part]


def _band_matrix(width: int) -> Array:
    """Return the 0/1 matrix that sums cosines into bands, narrowest at the low frequencies."""
    band = (np.sqrt(np.arange(width) / width) * _MAX_BANDS).astype(np.intp)
    return np.asarray(np.unique(band)[:, None] == band, np.float64)


def _non_negative_fit(gram: Array, target: Array) -> Array:
    norms = np.sqrt(np.diag(gram)) + 1e-30
    factor = np.linalg.cholesky(gram / np.outer(norms, norms) + 1e-4 * np.eye(len(gram)))
    return np.asarray(optimize.nnls(factor.T, np.linalg.solve(factor, target / norms))[0] / norms)


def _typical(values: Array, weights: Array) -> float:
    return float(np.exp(np.average(np.log(values), weights=weights)))


def _terms(variances: Array) -> tuple[Term, ...]:
    """Merge the time constants into one term, or two where they lie far apart."""

    def merge(part: slice) -> Term:
        return Term(_typical(_DECAYS[part], variances[part]), float(variances[part].sum()))

    def separation(pair: tuple[Term, Term]) -> float:
        fast, slow = pair
        balance = fast.variance * slow.variance / variances.sum() ** 2
        return float(balance * np.log(slow.decay_frames / fast.decay_frames) ** 2)

    splits = [(merge(slice(cut)), merge(slice(cut, None))) for cut in range(1, len(_DECAYS))]
    best = max(splits, key=separation)
    if separation(best) < 0.5:
        return (merge(slice(None)),)
    return tuple(sorted(best, key=lambda term: -term.variance))
