"""From a scan of any length to its cells."""

import os
import shutil
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nora.cells.result import Cells
from nora.core.checks import check_flag
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.io.files.scan import is_scan_file, open_scan
from nora.io.movies import open_movie
from nora.io.profiles import Profiles, as_profiles, read_reference
from nora.io.reading import AnyPath
from nora.pipeline.cells.batched import Job, find_at_once, find_in_batches
from nora.pipeline.reconstruction import RunSettings


def find_cells(
    scan: Scan | Movie | ArrayLike | AnyPath,
    profiles: Any = None,
    *,
    reference: ArrayLike | AnyPath | None = None,
    motion: bool = True,
    dimming: bool | None = None,
    batch_frames: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    checkpoints: AnyPath | None = None,
    progress: Progress = silent,
) -> Cells:
    """Find the cells in a scan, and their activity, straight from its lines.

    Args:
        scan: A scan, an ordinary recording as `(frames, height, width)`, or the path of either.
        profiles: Cells that are known already: a label image, a binary mask, a stack, other cells,
            or the path of any of these or of ImageJ's, Cellpose's, Suite2p's or CaImAn's results.
            They alone are returned, in their order and with their ids.
        reference: The image that `profiles` were drawn on, by which they are laid on the scan. By
            default the one that their source carries.
        motion: Whether to track and undo motion.
        dimming: Whether activity dims the indicator. By default the lines decide.
        batch_frames: The most frames to fit at once. By default as many as make 16 million
            samples, between 300 and 6000.
        workers, scheduler, checkpoints, progress: As in `reconstruct`.
    """
    source = as_scan(scan)
    settings = RunSettings(batch_frames=batch_frames, workers=workers, scheduler=scheduler)
    given = given_profiles(profiles, reference, source)
    dimming = None if dimming is None else check_flag("dimming", dimming)
    job = Job.plan(source, given, check_flag("motion", motion), batch_frames, dimming)
    if checkpoints is None and scheduler is None and len(job.batches) == 1:
        return find_at_once(job, progress)
    with settings.working_in(checkpoints) as (runner, folder):
        cells = find_in_batches(job, runner, folder, progress)
    if checkpoints is None:
        weakref.finalize(cells.series["traces"].store, shutil.rmtree, folder, ignore_errors=True)  # type: ignore[attr-defined]
    return cells


def as_scan(source: Any) -> Scan:
    """Return a scan as it is, and an ordinary recording as a scan of every line."""
    if isinstance(source, str | os.PathLike):
        source = open_scan(source) if is_scan_file(Path(source)) else open_movie(source)
    source = getattr(source, "scan", source)  # a simulation's, or a reconstruction's
    if isinstance(source, Scan):
        return source
    movie = as_movie(source, "The recording")
    frames, height, _ = movie.shape
    return Scan(movie, np.broadcast_to(np.arange(height, dtype=np.int32), (frames, height)), height)


def given_profiles(profiles: Any, reference: Any, scan: Scan) -> Profiles | None:
    """Read the user's cells, and the image that they were drawn on."""
    if profiles is None:
        if reference is not None:
            raise NoraError(
                "A reference is the image that given cells were drawn on; give their profiles "
                "too, or leave it out."
            )
        return None
    given = as_profiles(profiles, scan.movie_shape[1:])
    if reference is None:
        return given
    return replace(given, reference=read_reference(reference, scan.movie_shape[1:]))
