"""Brain motion: rigid, line by line, shear and axial."""

import math
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.simulation.settings import MotionSettings

_REFERENCE_RATE_HZ = 30.0
_RIGID_STEP_UM = 1.5
_RIGID_BOUND_UM = 5.0
_JITTER_UM = 0.27
_LINE_JITTER_UM = 0.19
_SHEAR_SHARE = 0.005
_AXIAL_STEP_UM = 0.5
_AXIAL_LEVELS = 3
_AXIAL_CHANCE = 2 / 7


@dataclass(frozen=True)
class Motion:
    """How far the tissue lies from its place, in µm.

    Attributes:
        rigid_um: `(frames, 2)`, along the slow and the fast axis; zero on average.
        line_um: `(frames, lines)`, further along the fast axis, by shear and jitter; zero on
            average in each frame.
        axial_um: `(frames,)`, downwards.
    """

    rigid_um: Array
    line_um: Array
    axial_um: Array


def draw_motion(
    settings: MotionSettings,
    frames: int,
    lines: int,
    frame_rate_hz: float,
    field_um: float,
    rng: np.random.Generator,
) -> Motion:
    """Return motion whose rigid and axial parts and shear do not depend on the number of lines."""
    # A faster scan sees the same diffusion in smaller steps.
    duration = min(_REFERENCE_RATE_HZ / frame_rate_hz, 10.0)
    within_frame = math.sqrt(min(duration, 1.0))
    steps = rng.uniform(-_RIGID_STEP_UM, _RIGID_STEP_UM, (frames, 2)) * math.sqrt(duration)
    start = rng.uniform(-_RIGID_BOUND_UM, _RIGID_BOUND_UM, 2)
    rigid = _fold(start + steps.cumsum(axis=0), _RIGID_BOUND_UM)
    rigid += rng.normal(0, _JITTER_UM * within_frame, (frames, 2))
    rigid -= rigid.mean(axis=0)

    hops = rng.choice([-1, 1], frames) * (rng.random(frames) < _AXIAL_CHANCE * duration)
    level = np.rint(_fold(hops.cumsum(), _AXIAL_LEVELS + 0.5))

    onset, length = rng.uniform(0, 0.4, (frames, 1)), rng.uniform(0.05, 0.6, (frames, 1))
    height = rng.uniform(-1, 1, (frames, 1)) * _SHEAR_SHARE * field_um
    shear = height * np.clip(((np.arange(lines) + 0.5) / lines - onset) / length, 0, 1)
    jitter = rng.normal(0, _LINE_JITTER_UM, (frames, lines))
    line = within_frame * (settings.shear_motion * shear + settings.line_motion * jitter)
    return Motion(
        settings.motion * settings.rigid_motion * rigid,
        settings.motion * (line - line.mean(axis=1, keepdims=True)),
        settings.motion * settings.axial_motion * _AXIAL_STEP_UM * level,
    )


def _fold(walk: Array, bound: float) -> Array:
    """Reflect a free walk into `[-bound, bound]`."""
    return np.asarray(bound - np.abs((walk + bound) % (4 * bound) - 2 * bound))
