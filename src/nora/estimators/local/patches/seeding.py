"""Seeds for new components: transients that the patches leave unexplained.

EM prunes a cell that fires briefly and seldom before its trace's prior has adapted to it, and
footprints that were learned on other frames lack the cells that were silent there. A matched filter
on the residual finds both. Its template is a Gaussian blob times an exponential decay.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import LANES, everywhere, lane_array, lanes, larger, smaller
from nora.estimators.local.patches.samples import FRAME, ROW, PatchSamples

# Blob positions along each side. They lie about 1.5 standard deviations apart, so a cell between
# two of them still matches well.
_POSITIONS = 5
# The blob's standard deviation over the patch's side. A patch is about one and a half cells wide.
_BLOB_PER_SIDE = 0.13
# The templates' decay times over that of the scan's activity. All are shorter, since it is the
# brief transients that EM loses.
_DECAY_FRACTIONS = np.array([0.4, 0.15, 0.06])
# Each line's projection is clipped to this many sigmas, so that one line cannot seed a component.
_MAX_LINE_SIGMAS = 2.5


@dataclass(frozen=True)
class PatchSeeds:
    """The strongest unexplained transient in each patch.

    Attributes:
        z_squared: `(LANES,)`, the square of the matched filter's z-score.
        blobs: `(LANES, height, width)`, the template's image, of unit norm.
        ar_coefficient: `(LANES,)`, the template's decay from one frame to the next.
    """

    z_squared: Array
    blobs: Array
    ar_coefficient: Array


def find_seeds(
    samples: PatchSamples, footprints: Array, traces: Array, decay_frames: float
) -> PatchSeeds:
    """Run the matched filter on the components' residual, whose noise has unit variance."""
    centres = (np.arange(_POSITIONS)[:, None] + 0.5) / _POSITIONS
    down, across = (
        np.exp(-0.5 * (((np.arange(n) + 0.5) / n - centres) / _BLOB_PER_SIDE) ** 2)
        for n in samples.shape
    )
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    down, across = down.astype(np.float32), across.astype(np.float32)
    projection = samples.workspace.take("blobs", samples.frames, _POSITIONS, _POSITIONS)
    precision = samples.workspace.take("rows", samples.frames, _POSITIONS)
    residual = samples.residual(footprints, traces, across)
    _match_blobs(samples.visits, samples.weights, residual, down, projection, precision)
    ar_coefficient = np.exp(-1 / (decay_frames * _DECAY_FRACTIONS)).astype(np.float32)
    scores = lane_array(len(ar_coefficient), _POSITIONS, _POSITIONS)
    _match_decays(projection, precision, ar_coefficient, scores, lane_array(_POSITIONS))
    flat = scores.reshape(-1, LANES)
    decay, y, x = np.unravel_index(flat.argmax(axis=0), scores.shape[:-1])
    down /= np.linalg.norm(down, axis=1, keepdims=True)
    return PatchSeeds(flat.max(axis=0), down[y, :, None] * across[x, None], ar_coefficient[decay])


@bare_kernel
def _match_blobs(
    visits: Array,
    weights: Array,
    values: Array,
    down: Array,
    projections: Array,
    precisions: Array,
) -> None:
    """Sum the residual's projection on each blob, and the blob's sampled energy, by frame."""
    weight = lanes(weights)
    value = lanes(values)
    projection = lanes(projections)
    precision = lanes(precisions)
    for visit in range(len(visits)):
        frame, row = visits[visit, FRAME], visits[visit, ROW]
        for j in range(_POSITIONS):
            total = smaller(larger(value[visit, j], -_MAX_LINE_SIGMAS), _MAX_LINE_SIGMAS)
            total *= weight[visit]
            for i in range(_POSITIONS):
                projection[frame, i, j] += down[i, row] * total
        for i in range(_POSITIONS):
            precision[frame, i] += down[i, row] * down[i, row] * weight[visit]


@bare_kernel
def _match_decays(
    projections: Array, precisions: Array, ar_coefficient: Array, scores: Array, work: Array
) -> None:
    """Set `scores` to the largest z² over onset frames, by filtering backward in time."""
    projection = lanes(projections)
    precision = lanes(precisions)
    score = lanes(scores)
    filtered = lanes(work)
    for decay in range(len(ar_coefficient)):
        a = ar_coefficient[decay]
        for i in range(_POSITIONS):
            energy = everywhere(0)
            for j in range(_POSITIONS):
                filtered[j] = 0
            for t in range(len(projections) - 1, -1, -1):
                energy = a * a * energy + precision[t, i] + 1e-9  # avoids slow denormals
                per_energy = 1 / (energy + 0.1)
                for j in range(_POSITIONS):
                    filtered[j] = a * filtered[j] + projection[t, i, j] + 1e-9
                    rise = larger(filtered[j], 0)
                    score[decay, i, j] = larger(rise * rise * per_energy, score[decay, i, j])
