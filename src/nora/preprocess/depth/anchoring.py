"""Fixing the plane from which a recording's depth counts, before it is cut into batches."""

import numpy as np

from nora.core.compute.kernels import one_blas_thread
from nora.core.errors import NoraError
from nora.core.scan import Scan
from nora.core.stack import ZStack
from nora.preprocess.depth.registration import centred_on, register_stack, with_focus_of
from nora.preprocess.depth.tracking import correct_depth
from nora.preprocess.preparation import prepare_lines

# The opening stretch is as long as these samples allow, within bounds on the visits to each row.
_SAMPLES, _VISITS = 4_000_000, (30, 300)
_NEAR_HOME_UM = 1.0
_MOST_OUTSIDE = 0.6  # of its frames; with more, the stack lacks the plane at which the tissue rests


@one_blas_thread()
def anchor_stack(scan: Scan, stack: ZStack, *, motion: bool = True) -> ZStack:
    """Register a stack to the first stretch of a scan that shows tissue.

    Its home plane is then the one nearest to that stretch's median depth.
    """
    visits = np.clip(_SAMPLES / (scan.height * scan.width), *_VISITS)
    frames = round(visits * scan.speedup)
    for start in range(0, scan.frames, frames):
        stop = min(start + frames, scan.frames)
        prepared = prepare_lines(scan.window(max(stop - frames, 0), stop), motion=motion)
        if prepared and (prepared.flagged.mean() < 0.5 or stop == scan.frames):
            break
    else:
        raise NoraError("Every line is dark or constant, so no stack fits it; check the channel.")
    lines = prepared.lines.including_clipped()
    stack = register_stack(stack, *lines.mean_and_seen(), scan.pixel_size_um)
    depths = correct_depth(lines.with_values(lines.values.copy()), stack).depth_um
    if np.isnan(depths).mean() > _MOST_OUTSIDE:
        raise NoraError(
            "The scanned plane lies at an end of the stack or beyond it; give a stack that reaches "
            "several micrometres above and below that plane."
        )
    median = float(np.nanmedian(depths))
    apart = np.abs(depths - median)
    at_home = lines.keep((apart <= max(_NEAR_HOME_UM, np.nanmedian(apart)))[lines.frame])
    return with_focus_of(centred_on(stack, median), *at_home.mean_and_seen(), prepared.blur)
