"""Trials of drifting gratings, and the bursts that they evoke.

Evoked bursts are an inhomogeneous Poisson process on top of the spontaneous ones. They trigger no
bursts in other neurons, so a neuron without tuning is exactly independent of the stimulus.
"""

import math

import numpy as np

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.records.experiment import Stimulus
from nora.simulation.settings import ActivitySettings, StimulusSettings
from nora.simulation.spikes import Bursts, draw_evoked_rates, poisson_bursts

# Assumed. A suppressed cell fires this many more bursts a second whenever the screen is blank,
# since a cell that is nearly silent at rest could show no suppression.
_TONIC_RATE_HZ = 1.5
# Assumed. All neurons share a log-normal gain on each trial, which gives them noise correlations.
_TRIAL_GAIN_LOG_STD = 0.25


def count_trials(settings: StimulusSettings, activity: ActivitySettings) -> tuple[int, int, int]:
    """Return the number of trials, and the frames of a blank and of a grating."""
    blank, shown = (
        max(1, round(seconds * activity.frame_rate_hz))
        for seconds in (settings.blank_s, settings.stimulus_s)
    )
    needed = settings.directions * (blank + shown)
    if activity.frames < needed:
        raise NoraError(
            f"One trial of each of {settings.directions} directions takes {needed:,} frames, but "
            f"there are {activity.frames:,}; raise frames, or lower directions, stimulus_s or "
            "blank_s."
        )
    return activity.frames // (blank + shown), blank, shown


def draw_gratings(
    settings: StimulusSettings,
    activity: ActivitySettings,
    has_soma: Array,
    start_s: float,
    rng: np.random.Generator,
) -> tuple[Stimulus, list[Bursts]]:
    """Return the stimulus, with a row of tuning for each neuron, and the bursts that it adds.

    Args:
        has_soma: `(neurons,)`, whether the soma lies in the block. The others are only neuropil.
        start_s: When activity starts, before the recording does.
    """
    directions_deg = np.arange(settings.directions) * 360 / settings.directions
    tuning_hz = _draw_tuning(settings, directions_deg, has_soma, rng)

    trials, blank, shown = count_trials(settings, activity)
    onsets = blank + (blank + shown) * np.arange(trials)
    trial_frames = np.stack([onsets, onsets + shown], axis=1)
    # Each block of trials shows every direction once, in an order of its own.
    blocks = range(math.ceil(trials / settings.directions))
    order = np.concatenate([rng.permutation(settings.directions) for _ in blocks])[:trials]

    shown_s = trial_frames / activity.frame_rate_hz
    blank_s = np.r_[start_s, shown_s.ravel(), activity.frames / activity.frame_rate_hz]
    gain = rng.lognormal(-(_TRIAL_GAIN_LOG_STD**2) / 2, _TRIAL_GAIN_LOG_STD, trials)
    evoked = poisson_bursts(np.maximum(tuning_hz, 0)[:, order] * gain, shown_s, rng)
    tonic = poisson_bursts(np.maximum(-tuning_hz[:, :1], 0), blank_s.reshape(-1, 2), rng)
    return Stimulus(directions_deg, trial_frames, order, tuning_hz), [evoked, tonic]


def _draw_tuning(
    settings: StimulusSettings, directions_deg: Array, has_soma: Array, rng: np.random.Generator
) -> Array:
    """Return `(neurons, directions)`, the change in the rate of bursts during each grating.

    A tuned neuron has two von Mises lobes, at its preferred direction and opposite it. Preferences
    are independent of position, as in mouse V1.
    """
    count = len(has_soma)
    kind = rng.random(count)
    tuned, suppressed = kind < settings.tuned_share, 1 - kind <= settings.suppressed_share
    concentration = math.log(2) / (1 - math.cos(math.radians(settings.tuning_width_deg)))
    cosine = np.cos(np.radians(directions_deg - rng.uniform(0, 360, (count, 1))))
    lobes = np.exp(concentration * (cosine - 1))
    lobes += rng.random((count, 1)) * np.exp(concentration * (-cosine - 1))
    tuning_hz = lobes * (tuned * draw_evoked_rates(settings.evoked_rate_hz, count, rng))[:, None]
    tuning_hz[~has_soma] += settings.neuropil_rate_hz
    tuning_hz[suppressed] = -_TONIC_RATE_HZ
    return np.asarray(tuning_hz)
