"""What darkness reads. ΔF/F divides by the light above it, so a wrong level scales every response.

The level comes from the first of these that has one: the user, dark frames, the microscope's header
and a floor on which samples pile up. Otherwise the fit takes zero, or estimates it from the noise.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.errors import NoraError
from nora.core.records.diagnostic import Diagnostic
from nora.core.scan import Scan, present_lines
from nora.diagnostics.rules import diagnose
from nora.estimators.cells.model import CellModel
from nora.pipeline.joining import Finished
from nora.preprocess.screening.screen import screen_scan

# Frames are sampled all through the recording, and at both ends, where a shutter is often closed.
_SPREAD_FRAMES, _END_FRAMES = 64, 8
# Only a sample with a frame this many standard deviations too dim is screened for dark frames.
_DIM_SIGMAS = 6.0
# Samples pile up on a floor if this share reads the lowest value. Noise alone gives far fewer.
_PILED_SHARE = 0.002
# A pile further below the mean than this many standard deviations is a marker or an overflow.
_FARTHEST_FLOOR = 4.0
# The lowest samples, short of a few faulty ones.
_LOWEST_QUANTILE = 1e-4
# A level that may be off by this share of the field's light is doubtful. An error of a tenth is
# within what the neuropil's share leaves open anyway, and the noise says no more than a fifth.
_MATERIAL_SHARE, _DOUBTFUL_SHARE = 0.1, 0.2
_LARGEST = 1e30


@dataclass(frozen=True)
class Darkness:
    """What is known of darkness before the fit, in recorded units.

    Attributes:
        level: None leaves it to the fit.
        lowest: What the lowest samples read.
    """

    level: float | None
    source: Literal["given", "dark frames", "header", "floor", "fit"]
    lowest: float


def survey_darkness(scan: Scan, given: float | None) -> Darkness:
    """Look at some frames of a scan, whatever its batches will be, and refuse an absurd level."""
    if given is not None:
        given = check_number("The dark level", given, at_least=-_LARGEST, at_most=_LARGEST)
    sample = _sampled(scan)
    recorded = np.asarray(sample.lines)
    lines = recorded[present_lines(recorded) & np.isfinite(recorded).all(axis=2)].astype(np.float32)
    if not lines.size or not np.ptp(lines):
        return Darkness(given, "fit" if given is None else "given", 0.0)
    means, lowest = lines.mean(axis=1), float(np.quantile(lines, _LOWEST_QUANTILE, method="lower"))
    if given is not None:
        if given >= means.mean():
            raise NoraError(
                f"The dark level of {given:g} is not below the lines' mean of {means.mean():.4g}; "
                "give what a pixel reads with the shutter closed, in the recording's own units."
            )
        return Darkness(given, "given", lowest)
    if (level := _dark_frames_level(sample, recorded)) is not None:
        return Darkness(level, "dark frames", lowest)
    # A header's offset may be out of date, which shows if lines are darker than it.
    dimmest = float(np.quantile(means, 0.05))
    if scan.dark_level is not None and scan.dark_level < dimmest:
        return Darkness(scan.dark_level, "header", lowest)
    is_piled = np.mean(lines == lowest) >= _PILED_SHARE and np.mean(lines < lowest) == 0
    is_near = means.mean() - lowest < _FARTHEST_FLOOR * lines.std()
    # An even background without noise piles up too, but it shows in whole stretches of the lines.
    stretches = ndimage.maximum_filter1d(lines, 16, axis=1) == lowest
    if lowest and is_piled and is_near and not stretches.any():
        return Darkness(lowest, "floor", lowest)
    return Darkness(None, "fit", lowest)


def check_darkness(darkness: Darkness, model: CellModel, batches: Finished) -> list[Diagnostic]:
    """Say so if the level that the `model` has is contradicted, or only a guess that matters."""
    level, mean = model.dark_level, model.origin + model.unit * model.mean[~model.blind]
    if not mean.size or (light := float(mean.mean()) - level) <= 0:
        return []
    read = np.array([found.details.get("dark_frames_level", np.nan) for _, found in batches])
    if np.isfinite(read).any() and abs(np.nanmedian(read) - level) > _MATERIAL_SHARE * light:
        return [diagnose("dark_frames_differ", level=level, read=np.nanmedian(read))]
    if darkness.source in ("given", "dark frames"):
        dim = float(np.quantile(mean, 0.05))
        is_above = level - dim > _MATERIAL_SHARE * light
        return [diagnose("dark_level_too_high", level=level, dim=dim)] if is_above else []
    if darkness.source != "header" and abs(level) > _MATERIAL_SHARE * light:
        return [diagnose("dark_level_estimated", level=level)]
    # With little light some samples read darkness. With much, the noise's growth points to it.
    shot = model.shot[~model.blind]
    growth = float(np.median(shot))
    noiseless = np.median(mean - model.unit / shot) if growth > 0 and shot.all() else -np.inf
    if min(darkness.lowest - level, abs(noiseless - level)) > _DOUBTFUL_SHARE * light:
        return [diagnose("dark_level_doubtful", level=level, lowest=darkness.lowest)]
    return []


def _sampled(scan: Scan) -> Scan:
    ends = np.arange(min(_END_FRAMES, scan.frames))
    spread = np.linspace(0, scan.frames - 1, _SPREAD_FRAMES).astype(int)
    frames = np.unique(np.r_[ends, spread, scan.frames - 1 - ends])
    return scan.replace(lines=scan.lines[frames], rows=scan.rows[frames], guide=None)


def _dark_frames_level(sample: Scan, recorded: Array) -> float | None:
    with np.errstate(invalid="ignore", over="ignore"):
        means = recorded.mean(axis=(1, 2), dtype=np.float64)
    if len(means := means[np.isfinite(means) & (means != 0)]):
        usual = np.median(means)
        if usual - means.min() > _DIM_SIGMAS * 1.4826 * np.median(np.abs(means - usual)):
            return screen_scan(sample).dark_level
    return None
