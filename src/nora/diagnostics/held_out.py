"""The held-out check, and the diagnostics that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.compute.quantiles import row_quantiles
from nora.core.records.diagnostic import Diagnostic
from nora.core.records.held_out import HeldOutCheck
from nora.diagnostics import limits
from nora.diagnostics.rules import diagnose
from nora.preprocess.noise import NoiseModel
from nora.preprocess.placement import OVERSAMPLING, PlacedLines
from nora.preprocess.statistics.scales import Scales, measure_scales

_HELD_OUT_SHARE = 0.05  # enough for a precise mean square, at little cost to the fit
_ACTIVITY_CV = 0.2  # how far the activity in the held-out lines may differ from that in all lines
_LEAST_SIGNIFICANCE = 6.0  # standard errors of the activity's variance, which noise never reaches
# Whitened lines with less variance than this hold neither noise nor activity.
_NOISE_FREE = 0.2
_MOST_UNSEEN = 0.02  # of the pixels; motion leaves a rim of about this much unseen
# Faint activity and waves both measure as wider than any cell is.
_WIDEST_CELL_PX = 4.0
# A wave is a run of outliers in the field's level, and its margin covers its rise and its tail.
_WAVE_SIGMAS, _WAVE_MARGIN_FRAMES = 5.0, 5
# Waves are left out if they hold most of the level's variance, and most of the lines then remain.
_LEAST_WAVE_SHARE, _LEAST_CALM = 0.5, 0.5
_LEVEL_COLUMNS = 48
# The level's variance counts as a change of gain if it is this many times the local activity's,
# which responding neuropil is not, and at least this share of the noise's.
_SHARED_OVER_LOCAL, _LEAST_SHARED = 6.0, 0.2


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


def assess(
    trial: HeldOut, scales: Scales, blur: Blur, noise: NoiseModel, variance: float
) -> tuple[HeldOutCheck | None, dict[str, float], list[Diagnostic]]:
    """Return the check in units in which the noise has `variance`, details, and diagnostics."""
    lines = trial.residual
    speedup = lines.frames * lines.height / len(lines)
    if (calm := _without_waves(trial)) is not None:
        trial, scales = calm, measure_scales(calm.residual, blur, noise)
    if (steady := _without_steps(trial, scales)) is not None:
        trial, scales = steady, measure_scales(steady.residual, blur, noise)
    check = score_held_out(trial, scales, variance)
    return check, describe_activity(scales, speedup), _diagnose_fit(trial, lines, scales, check)


def _field_levels(lines: PlacedLines, *, by_median: bool = True) -> Array:
    """Return for each line its frame's level. Medians keep a bright cell from setting it."""
    some = lines.values[:, :: 1 + lines.width // _LEVEL_COLUMNS]
    levels = row_quantiles(some, [0.5])[0] if by_median else some.mean(axis=1)
    sums, counts = np.bincount(lines.frame, levels), np.bincount(lines.frame)
    return np.asarray(sums[lines.frame] / counts[lines.frame])


def _without_steps(trial: HeldOut, scales: Scales) -> HeldOut | None:
    """Take out what follows the whole field's level, if that dwarfs the local activity.

    A change of gain lights up the tissue's texture, which would count as activity.
    """
    lines = trial.residual
    levels = _field_levels(lines)
    levels = (levels - levels.mean()).astype(np.float32)[:, None]
    local = sum(term.variance for term in scales.terms)
    if levels.var() <= max(_SHARED_OVER_LOCAL * local, _LEAST_SHARED):
        return None
    products = lines.with_values(lines.values * levels).splat(1)[0]
    squares = lines.with_values(np.broadcast_to(levels**2, lines.values.shape)).splat(1)[0]
    # The fit takes some noise out of every line, which pairs of lines would show as negative
    # activity. As much independent noise in the fitted image cancels that.
    chance = np.random.default_rng(0).standard_normal(squares.shape) * np.sqrt(squares)
    image = (products + chance) / np.maximum(squares, 1e-3 * levels.var())
    shared = levels * lines.sample(np.repeat(image, OVERSAMPLING, axis=0))
    predicted = trial.predicted - shared[~trial.used]
    return HeldOut(lines.with_values(lines.values - shared), trial.used, predicted)


def _without_waves(trial: HeldOut) -> HeldOut | None:
    """Leave out brief changes of the whole field if they outweigh the rest, and would be judged."""
    lines = trial.residual
    wild = np.zeros(lines.frames, bool)
    # A front that has crossed under half the field shows in the means alone.
    for levels in (_field_levels(lines, by_median=False), _field_levels(lines)):
        away = np.abs(levels - np.median(levels))
        wild[lines.frame[away > _WAVE_SIGMAS * 1.48 * np.median(away)]] = True
    calm = ~ndimage.maximum_filter1d(wild, 2 * _WAVE_MARGIN_FRAMES + 1)[lines.frame]
    outweighs = np.sum(away[~calm] ** 2) > _LEAST_WAVE_SHARE * np.sum(away**2)
    if not outweighs or calm.mean() < _LEAST_CALM or trial.used[calm].all():
        return None
    lines, used = lines.select(calm), trial.used[calm]
    # The mean image holds some of the wave, and what it leaves would pass for slow activity.
    still = lines.sample(np.repeat(lines.select(used).mean_image(), OVERSAMPLING, axis=0))
    predicted = trial.predicted[calm[~trial.used]] - still[~used]
    return HeldOut(lines.with_values(lines.values - still), used, predicted)


def score_held_out(trial: HeldOut, scales: Scales, variance: float) -> HeldOutCheck | None:
    """Score the prediction, in units in which the noise has `variance`."""
    residual, held_out = trial.residual, trial.residual.select(~trial.used)
    seen = held_out.seen()
    if not seen.any():
        return None
    actual = held_out.values[seen].astype(np.float64)
    mean_image_error = np.mean(actual**2)
    error = np.mean((actual - trial.predicted[seen]) ** 2)
    power, share_seen = _seen_power(residual)
    level = scales.noise_level / share_seen  # unseen samples were counted as zeros
    # The activity in a few lines is their excess over the noise when it is strong. When it is
    # faint, their own noise hides that, and the excess in all lines is the better guess.
    overall = max(power - level, 0)
    unevenness = (_ACTIVITY_CV * overall) ** 2
    weight = unevenness / (unevenness + 2 * level**2 / len(actual) + 1e-30)
    activity = weight * (mean_image_error - level) + (1 - weight) * overall
    floor = np.clip(mean_image_error - activity, 0, min(error, mean_image_error))
    errors = (float(value * variance) for value in (error, mean_image_error, floor))
    return HeldOutCheck(len(held_out), *errors)


def _seen_power(lines: PlacedLines) -> tuple[float, float]:
    """Return the mean square of the samples that were seen, and their share of all."""
    _, count, squares = lines.moments().sum(axis=(1, 2), dtype=np.float64)
    return float(squares / count), float(count / lines.values.size)


def describe_activity(scales: Scales, speedup: float) -> dict[str, float]:
    """Return the details that the verdict reads.

    `transient_evidence` is the variance of local activity over the noise's, times the samples that
    the scan takes of one blob in one time constant. A held-out line is predicted well even where
    that is low, since what can be predicted is the slow and the strong part of the activity.
    """
    lasting = sum(term.variance * term.decay_frames for term in scales.terms)
    return {
        "transient_evidence": lasting * min(scales.size_px, _WIDEST_CELL_PX) ** 2 / speedup,
        "activity_decay_frames": scales.terms[0].decay_frames,
    }


def _diagnose_fit(
    trial: HeldOut, lines: PlacedLines, scales: Scales, check: HeldOutCheck | None
) -> list[Diagnostic]:
    """Report each way in which the scan cannot support the fit."""
    found = []
    if (visits := len(lines) / lines.height) < limits.VISITS.bad:
        found.append(diagnose("few_visits", visits=visits))
    is_tilted_comb = lines.slope.any() and not lines.spacing
    if is_tilted_comb and (unseen := np.mean(_coverage(lines) == 0)) > _MOST_UNSEEN:
        found.append(diagnose("unscanned_pixels", share=unseen))
    brief = scales.terms[0].decay_frames < limits.BRIEF_FRAMES
    least_explained = limits.LEAST_HELD_OUT_IF_BRIEF if brief else limits.HELD_OUT.bad
    strength = sum(term.variance for term in scales.terms)
    values = trial.residual.values
    power = np.einsum("ij,ij->i", values, values).mean() / lines.width
    if scales.significance < _LEAST_SIGNIFICANCE or power < _NOISE_FREE:
        found.append(diagnose("no_activity"))
    elif check is not None and max(check.explained, _best_case(trial, strength)) < least_explained:
        found.append(diagnose("poor_prediction", explained=check.explained))
    return found


def _best_case(trial: HeldOut, strength: float) -> float:
    """Return the most activity that may be predicted, given how few lines were held out."""
    actual = trial.residual.values[~trial.used]
    gains = np.mean(actual**2 - (actual - trial.predicted) ** 2, axis=1)
    return float((gains.mean() + gains.std() / np.sqrt(len(gains))) / strength)


def _coverage(lines: PlacedLines) -> Array:
    """Leave out the first and last spacing, two corners of which no zigzag can reach."""
    near = ndimage.maximum_filter1d(lines.splat(1)[1], 3, axis=0)
    edge = min(int(np.abs(lines.slope).max() * lines.width), lines.height // 4)
    return np.asarray(near[edge : lines.height - edge, near.any(axis=0)])
