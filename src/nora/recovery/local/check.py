"""The held-out check, and the warnings that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.recovery.local.scales import Scales
from nora.recovery.method import HeldOutCheck
from nora.recovery.placement import PlacedLines

_HELD_OUT_SHARE = 0.05
_LEAST_VISITS = 4
_LEAST_SIGNIFICANCE = 6.0
_LEAST_EXPLAINED = 0.25
_LEAST_EXPLAINED_IF_BRIEF = 0.03
_BRIEF_FRAMES = 2.5
_MOST_UNSEEN = 0.02


@dataclass(frozen=True)
class HeldOut:
    """All the whitened lines, which of them a fit `used`, and its prediction of the others."""

    residual: PlacedLines
    used: Array
    predicted: Array


def choose_used(lines: int) -> Array:
    """Return a mask that leaves out a twentieth of the lines, the same ones on every run."""
    held_out = np.random.default_rng(0).choice(lines, int(lines * _HELD_OUT_SHARE), replace=False)
    used = np.ones(lines, bool)
    used[held_out] = False
    return used


def score_held_out(trial: HeldOut, scales: Scales, variance: float) -> HeldOutCheck | None:
    """Score the prediction, in units in which the noise has `variance`."""
    residual, held_out = trial.residual, trial.residual.select(~trial.used)
    seen = held_out.seen()
    if not seen.any():
        return None
    actual = held_out.values[seen].astype(np.float64)
    mean_image_error = np.mean(actual**2)
    error = np.mean((actual - trial.predicted[seen]) ** 2)
    level = scales.noise_level / residual.seen().mean()  # unseen samples were counted as zeros
    floor = np.clip(level, 0, min(error, mean_image_error))
    errors = (float(value * variance) for value in (error, mean_image_error, floor))
    return HeldOutCheck(len(held_out), *errors)


def doubts(lines: PlacedLines, scales: Scales, check: HeldOutCheck | None) -> list[str]:
    """Return a sentence for each way in which the scan cannot support the reconstruction."""
    found = []
    if (visits := len(lines) / lines.height) < _LEAST_VISITS:
        found.append(
            f"Each row was scanned only {visits:.1f} times on average, too few to tell activity "
            "from the mean image; record more frames or lower the speedup."
        )
    if lines.slope.any() and (unseen := np.mean(_coverage(lines) == 0)) > _MOST_UNSEEN:
        found.append(
            f"The tilted lines never come near {unseen:.0%} of the pixels, whose values are "
            "guesses; use a schedule from nora plan --mirror ramp."
        )
    # An event that lasts one frame is seen by one line, so holding that line out hides it.
    brief = scales.terms[0].decay_frames < _BRIEF_FRAMES
    least_explained = _LEAST_EXPLAINED_IF_BRIEF if brief else _LEAST_EXPLAINED
    if scales.significance < _LEAST_SIGNIFICANCE:
        found.append(
            "No activity stands out from the noise, so the movie is little more than its mean "
            "image; collect more light or lower the speedup."
        )
    elif check is not None and check.explained < least_explained:
        found.append(
            f"The scan cannot support this reconstruction: it predicts only {check.explained:.0%} "
            "of the activity on held-out lines; check the schedule, or lower the speedup."
        )
    return found


def _coverage(lines: PlacedLines) -> Array:
    return np.asarray(ndimage.maximum_filter1d(lines.splat(1)[1], 3, axis=0))
