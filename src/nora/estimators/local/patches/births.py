"""Transients that the patches leave unexplained, as seeds for new components.

EM prunes a cell that fires briefly and seldom before its course has learned to be that brief, and
footprints that were learned on other frames lack the cells that were silent there. A matched filter
finds both: a blob in space, times a decay in time.
"""

from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.core.compute.kernels import bare_kernel
from nora.core.compute.lanes import LANES, everywhere, lane_array, lanes, larger, smaller
from nora.estimators.local.patches.samples import FRAME, ROW, PatchSamples

_PLACES = 5
_BLOB_PER_SIDE = 0.13
_DECAY_SHARES = np.array([0.4, 0.15, 0.06])
# One line counts for at most this many sigmas, so that it takes several to make a cell.
_MOST_FROM_A_LINE = 2.5


@dataclass(frozen=True)
class Births:
    """Each patch's clearest transient.

    Attributes:
        evidence: `(LANES,)`, the square of its z-score.
        blobs: `(LANES, height, width)`, of unit norm.
        persistence: `(LANES,)`, how much of it lasts from one frame to the next.
    """

    evidence: Array
    blobs: Array
    persistence: Array


def find_births(
    samples: PatchSamples, footprints: Array, courses: Array, decay_frames: float
) -> Births:
    """Search what the components leave of the samples, which has unit noise."""
    centres = (np.arange(_PLACES)[:, None] + 0.5) / _PLACES
    down, across = (
        np.exp(-0.5 * (((np.arange(n) + 0.5) / n - centres) / _BLOB_PER_SIDE) ** 2)
        for n in samples.shape
    )
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    down, across = down.astype(np.float32), across.astype(np.float32)
    pull = samples.room.take("blobs", samples.frames, _PLACES, _PLACES)
    precision = samples.room.take("rows", samples.frames, _PLACES)
    unexplained = samples.unexplained(footprints, courses, across)
    _match_blobs(samples.visits, samples.weights, unexplained, down, pull, precision)
    persistence = np.exp(-1 / (decay_frames * _DECAY_SHARES)).astype(np.float32)
    scores = lane_array(len(persistence), _PLACES, _PLACES)
    _match_decays(pull, precision, persistence, scores, lane_array(_PLACES))
    flat = scores.reshape(-1, LANES)
    decay, y, x = np.unravel_index(flat.argmax(axis=0), scores.shape[:-1])
    down /= np.linalg.norm(down, axis=1, keepdims=True)
    return Births(flat.max(axis=0), down[y, :, None] * across[x, None], persistence[decay])


@bare_kernel
def _match_blobs(
    visits: Array,
    weights: Array,
    values: Array,
    down: Array,
    pulls: Array,
    precisions: Array,
) -> None:
    weight, value, pull, precision = lanes(weights), lanes(values), lanes(pulls), lanes(precisions)
    for visit in range(len(visits)):
        frame, row = visits[visit, FRAME], visits[visit, ROW]
        for j in range(_PLACES):
            total = smaller(larger(value[visit, j], -_MOST_FROM_A_LINE), _MOST_FROM_A_LINE)
            total *= weight[visit]
            for i in range(_PLACES):
                pull[frame, i, j] += down[i, row] * total
        for i in range(_PLACES):
            precision[frame, i] += down[i, row] * down[i, row] * weight[visit]


@bare_kernel
def _match_decays(
    pulls: Array, precisions: Array, persistence: Array, scores: Array, work: Array
) -> None:
    pull, precision, score, later = lanes(pulls), lanes(precisions), lanes(scores), lanes(work)
    for decay in range(len(persistence)):
        a = persistence[decay]
        for i in range(_PLACES):
            seen = everywhere(0)
            for j in range(_PLACES):
                later[j] = 0
            for t in range(len(pulls) - 1, -1, -1):
                seen = a * a * seen + precision[t, i] + 1e-9  # spares the processor denormals
                per_seen = 1 / (seen + 0.1)
                for j in range(_PLACES):
                    later[j] = a * later[j] + pull[t, i, j] + 1e-9
                    rise = larger(later[j], 0)
                    score[decay, i, j] = larger(rise * rise * per_seen, score[decay, i, j])
