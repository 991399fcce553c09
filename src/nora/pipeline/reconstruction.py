"""From a scan to its movie."""

import importlib

from nora.core.errors import warn
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.pipeline.result import Result
from nora.recovery.method import Method, check_enough_frames


def reconstruct(scan: Scan, method: Method | None = None, *, progress: Progress = silent) -> Result:
    """Recover the whole movie from a scan."""
    method = method or importlib.import_module("nora.recovery.local").Local()
    check_enough_frames(scan)
    fit = method.fit(scan, progress=progress)
    for message in fit.warnings:
        warn(message)
    fit.movie.frame_rate_hz, fit.movie.pixel_size_um = scan.frame_rate_hz, scan.pixel_size_um
    return Result(fit.movie, fit.shifts, fit.check, fit.details, fit.warnings, method, scan)
