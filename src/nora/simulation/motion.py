"""Brain motion: rigid, line by line, shear and axial."""

import math
from dataclasses import dataclass

import numpy as np

from nora.core.arrays import Array
from nora.simulation.settings import MotionSettings

# All sizes are NAOMi's, which are given per frame at this rate.
_REFERENCE_RATE_HZ = 30.0
# Rigid motion is a random walk with uniform steps, reflected at the bound.
_RIGID_STEP_UM = 1.5
_RIGID_BOUND_UM = 5.0
# Gaussian, with the variance of NAOMi's jumps of ±0.5 µm in 2/7 of frames. A line averages two of
# its voxel rows, which halves the variance.
_JITTER_STD_UM = 0.27
_LINE_JITTER_STD_UM = 0.19
# The largest shear along the fast axis, as a share of the field.
_SHEAR_SHARE = 0.005
# Axial motion is a random walk over levels -3 to 3, which steps in 2/7 of frames.
_AXIAL_STEP_UM = 0.5
_AXIAL_LEVELS = 3
_AXIAL_CHANCE = 2 / 7


@dataclass(frozen=True)
class Motion:
    """The tissue's displacement from its resting position, in µm.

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
    # Steps of a diffusion scale as the root of the frame period. At ten reference periods they
    # already reach the bound.
    relative_period = min(_REFERENCE_RATE_HZ / frame_rate_hz, 10.0)
    within_frame = math.sqrt(min(relative_period, 1.0))
    steps = rng.uniform(-_RIGID_STEP_UM, _RIGID_STEP_UM, (frames, 2)) * math.sqrt(relative_period)
    start = rng.uniform(-_RIGID_BOUND_UM, _RIGID_BOUND_UM, 2)
    rigid = _reflect(start + steps.cumsum(axis=0), _RIGID_BOUND_UM)
    rigid += rng.normal(0, _JITTER_STD_UM * within_frame, (frames, 2))
    rigid -= rigid.mean(axis=0)

    hops = rng.choice([-1, 1], frames) * (rng.random(frames) < _AXIAL_CHANCE * relative_period)
    level = np.rint(_reflect(hops.cumsum(), _AXIAL_LEVELS + 0.5))

    # As in NAOMi, the shear is a ramp that starts in the first 40% of a frame and lasts up to 60%.
    onset, length = rng.uniform(0, 0.4, (frames, 1)), rng.uniform(0.05, 0.6, (frames, 1))
    height = rng.uniform(-1, 1, (frames, 1)) * _SHEAR_SHARE * field_um
    shear = height * np.clip(((np.arange(lines) + 0.5) / lines - onset) / length, 0, 1)
    jitter = rng.normal(0, _LINE_JITTER_STD_UM, (frames, lines))
    line = within_frame * (settings.shear_motion * shear + settings.line_motion * jitter)
    return Motion(
        settings.motion * settings.rigid_motion * rigid,
        settings.motion * (line - line.mean(axis=1, keepdims=True)),
        settings.motion * settings.axial_motion * _AXIAL_STEP_UM * level,
    )


def _reflect(walk: Array, bound: float) -> Array:
    """Reflect a free walk into `[-bound, bound]`."""
    return np.asarray(bound - np.abs((walk + bound) % (4 * bound) - 2 * bound))
