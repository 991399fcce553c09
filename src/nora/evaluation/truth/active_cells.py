"""Finding active cells in a registered movie that comes with no masks.

The movie is binned in time, high-pass filtered in time and space, and scaled by its noise. Cells
are then extracted greedily. The pixel with the strongest activity is the seed, the pixels that
covary with it are the mask, and its trace is regressed out before the next seed is chosen.

Sizes in pixels hold after shrinking, when a pixel is about a micrometre.
"""

import numpy as np
from scipy import ndimage, sparse

from nora.core.arrays import Array
from nora.core.compute.kernels import spans
from nora.core.movie import Movie
from nora.core.progress import Progress, silent
from nora.core.views import binned, shrink
from nora.io.profiles import Profiles

_VALUES_IN_MEMORY = 2**25
# Each run of bins has its own baseline, which removes slow drift. A run is far longer than a
# transient.
_RUN_BINS = 100
# In frames. Binning gains signal over noise only while a transient lasts.
_LONGEST_BIN = 8
# Without a pixel size, a larger frame is taken to sample the usual field more finely.
_WIDEST_PX = 512
# Smoothing averages the noise of about 30 pixels, and stays well within a soma.
_SEED_SIGMA_PX = 1.5
# The local mean that is subtracted spans two somata or more, so that it takes little from a cell.
_NEUROPIL_PX = 31
# A mask grows within this distance of its seed, which may lie at the edge of a soma.
_HALF_WINDOW_PX = 14
# Gaussian noise exceeds this in about one bin of a thousand.
_ACTIVE_SIGMAS = 3.0
# A seed's `_strength` must pass both limits. The first rejects chance peaks in a short movie, and
# the second the strength that noise accumulates in a long one.
_LEAST_STRENGTH = 4.5
_OVER_MEDIAN_STRENGTH = 4.0
# A mask holds the pixels above this share of its peak. Lower levels take in neighbours, and higher
# ones break a ring of cytoplasm.
_MASK_LEVEL = 0.35
# A smaller mask is no larger than a smoothed speck of noise.
_FEWEST_PIXELS = 12
# The least minor axis of a soma, and the least share of its ellipse that it fills. Dendrites are
# thinner, or branch.
_SMALLEST_SOMA_PX = 7.5
_LEAST_FILL = 0.7
# With fewer somata the field probably shows processes, so every active patch is kept.
_FEWEST_SOMATA = 3
_POLARITY_BINS = 256
# Most indicators brighten, so downward outliers must clearly outweigh upward ones.
_DIMMING_ENERGY_RATIO = 2.0


def find_active_cells(movie: Movie, *, most: int = 300, progress: Progress = silent) -> Profiles:
    """Return masks for at most `most` active cells, strongest first. There may be none.

    Where there are somata, only they are kept; otherwise any small active patch counts.
    A long movie is sampled in runs of frames, so that memory stays flat.
    """
    _, height, width = movie.shape
    factor = min(_shrink_factor(movie), height, width)
    activity = _load_activity(movie, factor, progress)
    masks = []
    found = _extract_greedily(activity, 4 * most)
    somata = [mask for mask in found if _is_soma(mask)]
    for small in (somata if len(somata) >= _FEWEST_SOMATA else found)[:most]:
        mask = np.zeros((height, width), np.float32)
        enlarged = small.repeat(factor, axis=0).repeat(factor, axis=1)
        mask[: enlarged.shape[0], : enlarged.shape[1]] = enlarged
        masks.append(sparse.csr_array(mask.reshape(1, -1)))
    weights = sparse.vstack([sparse.csr_array((0, height * width)), *masks], format="csr")
    return Profiles(weights.astype(np.float32), (height, width), np.arange(len(masks)))


def _is_soma(mask: Array) -> bool:
    """Whether a mask is solid, round and thick enough, by the ellipse of its second moments."""
    minor, major = 4 * np.sqrt(np.abs(np.linalg.eigvalsh(np.cov(np.nonzero(mask)))))
    solid = mask.sum() >= _LEAST_FILL * np.pi / 4 * minor * major
    return bool(solid and minor >= _SMALLEST_SOMA_PX and major <= 2 * minor)


def _shrink_factor(movie: Movie) -> int:
    """Bring pixels near a micrometre, at which a soma is 10 to 20 across."""
    if movie.pixel_size_um:
        return int(np.clip(1.3 / movie.pixel_size_um, 1, 8))
    return -(-min(movie.shape[1:]) // _WIDEST_PX)


def _load_activity(movie: Movie, factor: int, progress: Progress) -> Array:
    """Return `(bins, height, width)`: local changes in brightness, as multiples of their noise."""
    coarse = binned(movie, _bin_length(movie, factor))
    pixels = (movie.shape[1] // factor) * (movie.shape[2] // factor)
    count = max(1, round(len(coarse) / _RUN_BINS))
    runs = spans(len(coarse), -(-len(coarse) // count))
    wanted = max(1, _VALUES_IN_MEMORY // (pixels * _RUN_BINS))
    chosen = np.unique(np.linspace(0, len(runs) - 1, min(wanted, len(runs))).astype(int))
    pieces = []
    for done, run in enumerate(chosen, 1):
        window = coarse.window(runs[run].start, runs[run].stop)
        piece = np.concatenate([shrink(frames, factor) for _, frames in window.chunks()])
        piece -= piece.mean(axis=0)
        piece -= ndimage.uniform_filter(piece, (1, _NEUROPIL_PX, _NEUROPIL_PX))
        # Photon noise is skewed, so a single pixel's median lies below its baseline.
        pieces.append(piece - np.median(_smooth(piece), axis=0))
        progress("Finding cells", done, len(chosen))
    activity = np.concatenate(pieces)
    pieces.clear()
    if _is_dimming(activity):
        np.negative(activity, out=activity)
    # Transients go up, so what lies below the baseline measures the noise.
    downward = sum(np.minimum(_smooth(frame), 0) ** 2 for frame in activity)
    noise = np.sqrt(ndimage.gaussian_filter(2 * downward / len(activity), 3.0))
    # The floor keeps dark or constant regions from being amplified.
    activity /= np.maximum(noise, 0.2 * np.median(noise) + 1e-3 * noise.max() + 1e-30)
    return activity


def _is_dimming(activity: Array) -> bool:
    """Whether the changes that stand out go down, as those of some voltage indicators do."""
    smoothed = _smooth(activity[:: -(-len(activity) // _POLARITY_BINS)])
    scale = ndimage.gaussian_filter(np.abs(smoothed).mean(axis=0), 3.0)
    # For Gaussian noise, the standard deviation is 1.25 times the mean absolute value.
    smoothed /= 1.25 * np.maximum(scale, 0.2 * np.median(scale) + 1e-30)
    up, down = (np.sum(_strength(sign * smoothed) ** 2) for sign in (1, -1))
    return bool(down > _DIMMING_ENERGY_RATIO * up)


def _bin_length(movie: Movie, factor: int) -> int:
    """Return the frames in a bin: the lags over which the autocovariance keeps 60% of lag 1's."""
    length = min(len(movie), 256, max(32, _VALUES_IN_MEMORY // (movie.shape[1] * movie.shape[2])))
    longest = min(_LONGEST_BIN, len(movie) // 100)
    if longest < 2:
        return 1
    start = (len(movie) - length) // 2
    blocks = shrink(movie[start : start + length], min(4 * factor, *movie.shape[1:]))
    blocks = blocks.reshape(length, -1) - blocks.mean(axis=(1, 2))[:, None]
    blocks -= blocks.mean(axis=0)
    covariance = np.array(
        [np.mean(blocks[lag:] * blocks[: length - lag]) for lag in range(longest)]
    )
    # Lag 0 includes the noise. If lag 1 has next to none of it, nothing outlasts a frame.
    if covariance[1] < 0.02 * covariance[0]:
        return 1
    return 1 + int(np.cumprod(covariance[1:] > 0.6 * covariance[1]).sum())


def _smooth(images: Array) -> Array:
    return np.asarray(ndimage.gaussian_filter(images, _SEED_SIGMA_PX, axes=(-2, -1), truncate=3))


def _strength(smoothed: Array) -> Array:
    """Return, for each pixel, the norm over time of its excess above `_ACTIVE_SIGMAS`."""
    total = np.zeros(smoothed.shape[1:])
    for span in spans(len(smoothed), 64):
        total += np.sum(np.maximum(smoothed[span] - _ACTIVE_SIGMAS, 0) ** 2, axis=0)
    return np.asarray(np.sqrt(total))


def _extract_greedily(activity: Array, most: int) -> list[Array]:
    """Return up to `most` masks, strongest first. Each trace is regressed out of `activity`."""
    smoothed = _smooth(activity)
    strength = _strength(smoothed)
    least = max(_LEAST_STRENGTH, _OVER_MEDIAN_STRENGTH * float(np.median(strength)))
    # Smoothing averages fewer independent pixels at an edge, where motion leaves its marks too.
    allowed = np.pad(np.ones(np.maximum(np.array(strength.shape) - 6, 0), bool), 3)
    allowed = allowed[: strength.shape[0], : strength.shape[1]]
    masks: list[Array] = []
    taken = np.zeros(strength.shape, bool)
    for _ in range(2 * most):
        seed = divmod(int(np.argmax(strength * allowed)), strength.shape[1])
        if len(masks) == most or not allowed[seed] or strength[seed] < least:
            break
        near = tuple(slice(max(at - _HALF_WINDOW_PX, 0), at + _HALF_WINDOW_PX + 1) for at in seed)
        centre = tuple(at - part.start for at, part in zip(seed, near, strict=True))
        patch = smoothed[:, *near]
        mask, transients = _grow_mask(activity[:, *near], patch[:, *centre], centre)
        patch -= transients[:, None, None] * (
            np.tensordot(transients, patch, 1) / (transients @ transients)
        )
        activity[:, *near] -= transients[:, None, None] * (
            np.tensordot(transients, activity[:, *near], 1) / (transients @ transients)
        )
        strength[near] = _strength(patch)
        allowed[seed] = False
        if mask.sum() >= _FEWEST_PIXELS and taken[near][mask].mean() < 0.5:
            masks.append(np.zeros(strength.shape, bool))
            masks[-1][near] = mask
            taken[near] |= mask
    return masks


def _grow_mask(patch: Array, trace: Array, centre: tuple[int, ...]) -> tuple[Array, Array]:
    """Estimate a mask and its thresholded trace in turn, starting from the seed's `trace`."""
    transients = np.where(trace > _ACTIVE_SIGMAS, trace, 0)
    mask = np.zeros(patch.shape[1:], bool)
    for _ in range(3):
        image = ndimage.gaussian_filter(np.tensordot(transients, patch, 1), 1.0)
        peak = ndimage.maximum_filter(image, 5)[centre]
        regions, _ = ndimage.label(image > _MASK_LEVEL * peak)
        if peak <= 0 or not regions[centre]:
            break
        mask = ndimage.binary_fill_holes(regions == regions[centre])
        trace = patch[:, mask] @ image[mask]
        noise = np.sqrt(2 * np.mean(np.minimum(trace, 0) ** 2))
        if trace.max() <= 2 * noise:
            break
        transients = np.where(trace > 2 * noise, trace / trace.max(), 0)
    return mask, transients
