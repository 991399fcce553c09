"""An exhaustive search for the turn, zoom and shift that lay one of some images on another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from nora.core.arrays import Array
from nora.preprocess.warping.detail import Detail
from nora.preprocess.warping.warp import Warp

# Images are sampled at this many times their finest scale, and only the middle of the target is
# used. So the cost, and the steps of turn and zoom, are the same for any size of field.
_STRIDE, _SIDE = 2.0, 80
# The best step then misplaces the edge of that middle by less than one sample.
_TURN_STEP_DEG, _ZOOM_STEP = 2.0, 0.04
_LEAST_OVERLAP = 0.4  # of the largest that the two images can have

MOST_TURN_DEG, ZOOMS = 12.0, (0.89, 1 / 0.89)
"""What a field may have undergone: twice what remounting an animal usually brings."""

CERTAIN = 7.5
"""The significance of a true match. Unrelated fields reached 6.3 at their best pose."""


@dataclass(frozen=True)
class Pose:
    """How a source lies under the target.

    Attributes:
        source: Which of the sources it is.
        turn_deg, zoom: The turn and the magnification that lay it on the target.
        centre: Its row and column under the middle of the target.
        significance: The match, in standard deviations of the matches at all other poses.
    """

    source: int
    turn_deg: float
    zoom: float
    centre: tuple[float, float]
    significance: float

    def warp(self, shape: tuple[int, ...], source_shape: tuple[int, ...]) -> Warp:
        places = _turned(_centred_grid(shape), self.turn_deg) / self.zoom
        return Warp(places + np.reshape(self.centre, (2, 1, 1)), source_shape)


def search_pose(
    target: Detail,
    sources: Sequence[Detail],
    *,
    most_turn_deg: float,
    zooms: tuple[float, float],
    most_shift_px: float = np.inf,
) -> Pose:
    """Return the pose at which any of the `sources`, which have one shape, matches best."""
    stride = _STRIDE * target.scale_px
    side = min(int(max(target.shape) / stride) + 1, _SIDE)
    turns = _steps(-most_turn_deg, most_turn_deg, _TURN_STEP_DEG)
    middle, grid = _middle(target.shape), stride * _centred_grid((side, side))
    patches = [target.at(_turned(grid, -turn) + middle) for turn in turns]
    source_middle = _middle(sources[0].shape)
    best, powers = (-np.inf, 0, 0.0, 1.0, source_middle.ravel()), []
    for zoom in np.exp(_steps(np.log(zooms[0]), np.log(zooms[1]), _ZOOM_STEP)):
        shape = tuple(int(size * zoom / stride) + 1 for size in sources[0].shape)
        places = _centred_grid(shape) * stride / zoom + source_middle
        values, known = zip(*(source.at(places) for source in sources), strict=True)
        padded = tuple(fft.next_fast_len(size + side, real=True) for size in shape)
        spectra = fft.rfft2(np.array([known[0], *values], np.float32), padded)
        # Flipping the patch makes a convolution of the correlation, with no wrapping around.
        shifts = np.indices(padded) - _middle((side, side)) - _middle(shape)
        is_near = np.hypot(*shifts) * stride <= most_shift_px + stride
        for turn, patch in zip(turns, patches, strict=True):
            seen, image = fft.rfft2(np.array(patch[::-1], np.float32)[:, ::-1, ::-1], padded)
            overlap = fft.irfft2(spectra[0] * seen, padded)
            allowed = overlap >= max(_LEAST_OVERLAP * overlap.max(), 1)
            if not (allowed & is_near).any():
                continue
            scores = fft.irfft2(spectra[1:] * image, padded)[:, allowed] / np.sqrt(overlap[allowed])
            powers.append(np.mean(scores**2))
            scores[:, ~is_near[allowed]] = -np.inf
            source, place = np.unravel_index(scores.argmax(), scores.shape)
            if scores[source, place] > best[0]:
                centre = shifts[:, allowed][:, place] * stride / zoom + source_middle.ravel()
                best = scores[source, place], int(source), float(turn), float(zoom), centre
    score, found, turn, zoom, (row, column) = best
    significance = float(score / np.sqrt(np.median(powers) + 1e-12)) if powers else 0.0
    return Pose(found, turn, zoom, (float(row), float(column)), significance)


def _steps(first: float, last: float, step: float) -> Array:
    """Return an odd number of steps, so that the middle is one of them."""
    return np.linspace(first, last, 2 * int(np.ceil((last - first) / (2 * step) - 1e-6)) + 1)


def _middle(shape: tuple[int, ...]) -> Array:
    return np.asarray((np.reshape(shape, (2, 1, 1)) - 1) / 2)


def _centred_grid(shape: tuple[int, ...]) -> Array:
    return np.asarray(np.indices(shape) - _middle(shape))


def _turned(places: Array, turn_deg: float) -> Array:
    cosine, sine = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    return np.asarray(np.tensordot([[cosine, sine], [-sine, cosine]], places, 1))
