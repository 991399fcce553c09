"""Each frame's depth, and the lines as they would have been at the stack's home plane.

A frame's high-passed lines are compared with every plane, and a hidden Markov model joins the
frames. The correction subtracts `gain · (stack(depth) − stack(home))`. It comes from the stack
alone: a regression of the lines on depth would also remove the response of cells that running
drives. Ryan and others (2020) correct traces from a stack in a like way.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map
from nora.core.stack import ZStack
from nora.preprocess.depth import path
from nora.preprocess.depth.planes import (
    SAMPLES_PER_FRAME,
    as_volume,
    correlate_planes,
    high_pass,
    high_pass_px,
    interpolation_weights,
    subtract_planes,
)
from nora.preprocess.depth.registration import change_with_depth, shifted_onto
from nora.preprocess.placement import PlacedLines

_FRAMES_PER_TASK = 64
_ROUNDS = 3
# A depth that is this close to the first or last plane may lie anywhere beyond it.
_EDGE_PLANES = 0.4
# Of the usual gain. Lines that hold less of their best plane's detail show another plane.
_LEAST_GAIN = 0.5

GAIN_EVIDENCE = 300.0
"""Frames are pooled up to this squared signal-to-noise ratio, which gives their gain to 6%."""


@dataclass(frozen=True)
class DepthTrack:
    """Where the focus lay in the stack.

    Attributes:
        depth_um: `(frames,)` from the home plane, toward the stack's last. NaN where no line showed
            tissue, or the focus was `outside`.
        outside: `(frames,)`, where the lines show tissue that the stack does not hold.
    """

    depth_um: Array
    outside: Array


def correct_depth(lines: PlacedLines, stack: ZStack) -> DepthTrack:
    """Track the depth of registered lines against a registered stack, and correct them in place."""
    lines = lines.including_clipped()
    has_lines = np.bincount(lines.frame, minlength=lines.frames) > 0
    mean, seen = lines.mean_and_seen()
    placed = shifted_onto(stack, mean, seen)
    if placed is None:
        return DepthTrack(np.full(lines.frames, np.nan), has_lines)
    planes, home = placed.planes, placed.home or 0
    places, gains = _track(lines.thinned(SAMPLES_PER_FRAME * lines.frames / lines.width), placed)
    # The upper quartile is still a frame within the stack if most of them are outside it.
    usual = max(float(np.quantile(gains[has_lines], 0.75)), 1e-20)
    outside = has_lines & is_outside(places, gains / usual, len(planes))
    inside = has_lines & ~outside
    mixtures = interpolation_weights(places, len(planes))
    shown = np.tensordot(mixtures[lines.frame].mean(axis=0), planes, 1)
    _subtract(lines, as_volume(change_with_depth(placed, shown, mean, seen)), mixtures)
    depths = np.where(inside, (places - home) * stack.step_um, np.nan)
    return DepthTrack(depths, outside)


def is_outside(places: Array, relative_gains: Array, planes: int) -> Array:
    """Whether the best places among so many `planes` are no true ones."""
    is_at_end = np.minimum(places, planes - 1 - places) < _EDGE_PLANES
    return np.asarray(is_at_end | (relative_gains < _LEAST_GAIN))


def _track(lines: PlacedLines, stack: ZStack) -> tuple[Array, Array]:
    """Return each frame's place among the planes, and the gain from the stack to its lines."""
    assert stack.seen is not None
    box, count = high_pass_px(stack.pixel_size_um), len(stack.planes)
    seen = lines.seen() & lines.read_pixels(stack.seen)
    # A sample whose box reaches a gap is filtered otherwise than the stack is.
    seen = ndimage.minimum_filter1d(seen, box // 2 | 1, mode="nearest")
    lines = lines.with_values(high_pass(lines.values, box))
    detail = high_pass(stack.planes, box)
    grid = path.depth_grid(count)
    on_grid = interpolation_weights(grid, count)
    mean = lines.mean_image()
    residual = lines.with_values(lines.values - lines.read_pixels(mean))
    volume, step = as_volume(detail), 0.0
    for number in range(_ROUNDS):
        sums = _correlate(lines, seen * _weights(residual), volume)
        scores = path.log_likelihoods(sums, on_grid)
        step = path.choose_step(scores) if number < 2 else step
        places = path.posterior(scores, step) @ grid
        mixtures = interpolation_weights(places, count)
        product, power = np.einsum("fkp,fp->kf", sums, mixtures)
        if number == _ROUNDS - 1:
            break
        gain = product.sum() / (power.sum() + 1e-20)
        residual = lines.with_values(lines.values.copy())
        _subtract(residual, as_volume(detail), gain * mixtures)
        # What the stack lacks at every depth, such as cells that were silent in it, is added to it.
        missing = residual.mean_image()
        residual.values[:] -= lines.read_pixels(missing)
        volume = as_volume(detail + missing / max(gain, 1e-6))
    evidence = float(np.median((product**2 / (power + 1e-20))[power > 0]))
    frames = int(np.clip(GAIN_EVIDENCE / (evidence + 1e-6), 1, lines.frames)) | 1
    product, power = ndimage.uniform_filter1d([product, power], frames, mode="nearest")
    return places, product / np.maximum(power, 1e-20)


def _weights(residual: PlacedLines) -> Array:
    """Return inverse variances, by which the pixels of active cells count for less."""
    squares = residual.with_values(residual.values**2).mean_image()
    variance = ndimage.gaussian_filter(squares, 1.5) + 0.05 * squares.mean() + 1e-20
    return residual.read_pixels(np.asarray(1 / variance, np.float32))


def _by_frames(lines: PlacedLines) -> list[slice]:
    """Return runs of lines that share no frame."""
    ends = [(run.start, run.stop) for run in spans(lines.frames, _FRAMES_PER_TASK)]
    return [slice(*pair) for pair in np.searchsorted(lines.frame, ends)]


def _correlate(lines: PlacedLines, weights: Array, volume: Array) -> Array:
    sums = np.zeros((lines.frames, 2, volume.shape[1]))

    def correlate(run: slice) -> None:
        some = lines.select(run)
        correlate_planes(some.values, weights[run], some.frame, some.row, some.slope, volume, sums)

    thread_map(correlate, _by_frames(lines))
    return sums


def _subtract(lines: PlacedLines, volume: Array, mixtures: Array) -> None:
    mixtures = mixtures.astype(np.float32)

    def subtract(run: slice) -> None:
        some = lines.select(run)
        subtract_planes(some.values, some.frame, some.row, some.slope, volume, mixtures)

    thread_map(subtract, _by_frames(lines))
