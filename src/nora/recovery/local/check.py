"""The held-out check, and the warnings that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.recovery.local.scales import Scales
from nora.recovery.method import CANNOT_SUPPORT, HeldOutCheck
from nora.recovery.placement import PlacedLines

_HELD_OUT_SHARE = 0.05
_ACTIVITY_SPREAD = 0.2
_LEAST_VISITS = 4
_LEAST_SIGNIFICANCE = 6.0
# Whitened lines with less variance than this hold neither noise nor activity.
_NOISE_FREE = 0.2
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
    everywhere = residual.seen()
    level = scales.noise_level / everywhere.mean()  # unseen samples were counted as zeros
    # The activity in a few lines is their excess over the noise when it is strong. When it is
    # faint, their own noise hides that, and the excess in all lines is the better guess.
    overall = max(np.mean(residual.values[everywhere] ** 2, dtype=np.float64) - level, 0)
    unevenness = (_ACTIVITY_SPREAD * overall) ** 2
    trust = unevenness / (unevenness + 2 * level**2 / len(actual) + 1e-30)
    activity = trust * (mean_image_error - level) + (1 - trust) * overall
    floor = np.clip(mean_image_error - activity, 0, min(error, mean_image_error))
    errors = (float(value * variance) for value in (error, mean_image_error, floor))
    return HeldOutCheck(len(held_out), *errors)


def doubts(
    trial: HeldOut, lines: PlacedLines, scales: Scales, check: HeldOutCheck | None
) -> list[str]:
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
    strength = sum(term.variance for term in scales.terms)
    if scales.significance < _LEAST_SIGNIFICANCE or np.mean(trial.residual.values**2) < _NOISE_FREE:
        found.append(
            "No activity stands out from the noise, so the movie is little more than its mean "
            "image; collect more light or lower the speedup."
        )
    elif check is not None and max(check.explained, _best_case(trial, strength)) < least_explained:
        found.append(
            f"The scan {CANNOT_SUPPORT}: it predicts only {check.explained:.0%} "
            "of the activity on held-out lines; check the schedule, or lower the speedup."
        )
    return found


def _best_case(trial: HeldOut, strength: float) -> float:
    """Return the most activity that may be predicted, given how few lines were held out."""
    actual = trial.residual.values[~trial.used]
    gains = np.mean(actual**2 - (actual - trial.predicted) ** 2, axis=1)
    return float((gains.mean() + gains.std() / np.sqrt(len(gains))) / strength)


def _coverage(lines: PlacedLines) -> Array:
    return np.asarray(ndimage.maximum_filter1d(lines.splat(1)[1], 3, axis=0))
