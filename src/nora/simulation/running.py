"""Bouts of running, which drive some neurons and move the brain."""

import math

import numpy as np
from scipy import signal

from nora.core.arrays import Array
from nora.core.records.experiment import Running
from nora.simulation.motion import Motion
from nora.simulation.settings import ActivitySettings, MotionSettings, RunningSettings
from nora.simulation.spikes import Bursts, draw_evoked_rates

# All of these are assumed. Bouts and rests have gamma-distributed lengths, so that few are very
# short, and each bout has a speed of its own.
_LENGTH_SHAPE = 3.0
_SLOWEST_BOUT = 0.6
_ACCELERATION_S = 0.3
# The brain follows the body with this time constant.
_BRAIN_LAG_S = 0.2
_BREATHING_HZ = 3.1


def draw_running(
    settings: RunningSettings, activity: ActivitySettings, neurons: int, rng: np.random.Generator
) -> tuple[Running, Bursts]:
    """Return the running, with a drive for each neuron, and the bursts that it adds.

    The recording starts at rest. The added bursts trigger no others, so a neuron without drive is
    exactly independent of running.
    """
    frames, rate_hz = activity.frames, activity.frame_rate_hz
    driven = rng.random(neurons) < settings.driven_share
    drive_hz = driven * draw_evoked_rates(settings.running_rate_hz, neurons, rng)

    rest_s = settings.bout_s * (1 / settings.running_share - 1)
    target, now_s = np.zeros(frames), 0.0
    while now_s * rate_hz < frames:
        rest, bout = rng.gamma(_LENGTH_SHAPE, np.array([rest_s, settings.bout_s]) / _LENGTH_SHAPE)
        start, stop = (round(end_s * rate_hz) for end_s in (now_s + rest, now_s + rest + bout))
        target[start:stop] = rng.uniform(_SLOWEST_BOUT, 1)
        now_s += rest + bout
    speed = _low_pass(target, _ACCELERATION_S, rate_hz)

    # A burst is equally likely at each unit of the distance run.
    distance = np.r_[0, speed.cumsum()] / rate_hz
    neuron = np.repeat(np.arange(neurons), rng.poisson(drive_hz * distance[-1]))
    at = rng.uniform(0, distance[-1], len(neuron))
    onset_s = np.interp(at, distance, np.arange(frames + 1) / rate_hz)
    return Running(speed, drive_hz), Bursts(neuron, onset_s)


def add_running_motion(
    motion: Motion, speed: Array, settings: MotionSettings, frame_rate_hz: float
) -> Motion:
    """Return `motion` with the brain's displacement by running and by breathing."""
    push = settings.motion * _low_pass(speed, _BRAIN_LAG_S, frame_rate_hz)
    breath = np.sin(2 * np.pi * _BREATHING_HZ * np.arange(len(speed)) / frame_rate_hz)
    depth_um = settings.running_depth_um * push + settings.motion * settings.breathing_um * breath
    shift_um = np.outer(push - push.mean(), [settings.running_shift_um, 0])
    return Motion(motion.rigid_um + shift_um, motion.line_um, motion.axial_um + depth_um)


def _low_pass(values: Array, time_constant_s: float, frame_rate_hz: float) -> Array:
    kept = math.exp(-1 / (time_constant_s * frame_rate_hz))
    return np.asarray(signal.lfilter([1 - kept], [1, -kept], values))
