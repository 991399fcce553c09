"""Planning a scan: its speedup, its schedule and its timing."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from nora.acquisition.plan import Mirror, Plan, make_plan
from nora.acquisition.schedules import Pattern
from nora.acquisition.timing import Scanner
from nora.acquisition.waveform import Drive, make_waveform
from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.checks import check_count
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.io.access.atomic import check_outputs
from nora.io.access.reading import AnyPath
from nora.io.files.plan import plan_path, write_plan
from nora.io.files.schedule import check_schedule_name, write_schedule
from nora.io.movies import open_movie
from nora.pipeline.inputs.opening import as_blur
from nora.report.rig.plan_text import describe_pilot

# The paper's focus is 3.35 µm long, and a conventional one about 1 µm. This is their difference in
# quadrature, at 1 µm a pixel.
_PAPERS_BLUR_PX = 3.2


@dataclass(frozen=True, eq=False, repr=False)
class ScanPlan:
    """What `plan` returns.

    Attributes:
        figures: What `nora plan --json` prints, such as `frame_rate`, `tilt` and `pilot`.
    """

    layout: Plan
    blur: Blur | None
    figures: dict[str, Any]
    settings: dict[str, Any]

    @property
    def rows(self) -> Array:
        """The schedule: each frame of each field as acquired, or one period if it repeats."""
        return self.layout.schedule()

    def waveform(self, volts_per_row: float, sample_rate_hz: float = 200e3, **limits: Any) -> Array:
        """Return one period of the slow mirror's drive as `(frames, samples)` volts.

        Args:
            limits: `offset_volts` (one value, or one for each field), `settle_us`,
                `max_volts_per_ms`, `max_volts` and `max_samples`. Breaking one is an error.
        """
        offsets = limits.pop("offset_volts", 0.0)
        offsets = tuple(offsets) if hasattr(offsets, "__len__") else (offsets,)
        drive = Drive(volts_per_row, sample_rate_hz, offsets, **limits)
        return make_waveform(self.layout, drive).volts

    def save(self, path: AnyPath, *, overwrite: bool = False) -> None:
        """Write the schedule, and beside it the plan file that `open_scan` reads."""
        rows, beside = self.rows, plan_path(check_schedule_name(path))
        check_outputs([Path(path), beside], inputs=[], overwrite=overwrite)
        write_schedule(rows, path, overwrite=overwrite)
        record = self.figures | {"settings": self.settings}
        write_plan(record, rows, self.blur, beside, overwrite=overwrite)

    def __repr__(self) -> str:
        return (
            "<Plan of {frames} frames, {lines_per_frame} of {height} rows, at {frame_rate:.4g} Hz>"
        ).format(**self.figures)


def plan(
    height: int | None = None,
    speedup: float | None = None,
    frames: int = 1000,
    *,
    pattern: Pattern = "comb",
    mirror: Mirror = "staircase",
    period: int | None = None,
    fields: int = 1,
    blur: AnyPath | Blur | ArrayLike | None = None,
    seed: int = 0,
    pilot: AnyPath | Movie | ArrayLike | None = None,
    speedups: Sequence[float] = (5, 10, 15, 20, 30),
    quality: float = 0.8,
    pilot_frames: int = 600,
    pilot_size: int = 256,
    progress: Progress = silent,
    **scanner: Any,
) -> ScanPlan:
    """Plan a scan, as `nora plan` does.

    Args:
        height: Rows in the whole image. By default the pilot's.
        speedup: The height over the lines in a frame. By default the one that the pilot
            recommends, or the one that gives all `fields` the conventional frame rate.
        frames: Frames to record, of each field.
        pattern: `comb` for evenly spaced lines, or `random` as in the paper.
        mirror: `staircase` for level lines, or `ramp` for a steady sweep that tilts them.
        period: Repeat the schedule after this many frames.
        fields: Fields or planes that take turns.
        blur: Is kept in the plan file, and used by the pilot, which otherwise takes 3.2.
        pilot: An ordinary recording, on which `speedups` are tried.
        quality: The least mean correlation of the reconstructed traces with the pilot's own.
        pilot_frames, pilot_size: The most frames of the pilot to use, and the side of the square.
        scanner: `line_rate_hz` (15840), `flyback_ms` (1), `fly_to_ms` (the flyback),
            `dead_time_us` (29% of a sweep) and `bidirectional` (True).
    """
    timing = Scanner(**scanner)
    known_blur = None if blur is None else as_blur(blur)
    found: dict[str, Any] = {}
    if pilot is not None:
        from nora.evaluation.pilot import crop_middle, run_pilot

        is_path = isinstance(pilot, str | os.PathLike)
        movie = open_movie(pilot) if is_path else as_movie(pilot, "The pilot")  # type: ignore[arg-type]
        movie = movie.window(0, min(len(movie), check_count("The pilot's frames", pilot_frames)))
        found["pilot"] = run_pilot(
            crop_middle(movie, pilot_size),
            speedups,
            quality=quality,
            blur=known_blur or Blur(_PAPERS_BLUR_PX),
            pattern=pattern,
            seed=seed,
            progress=progress,
        )
        height = movie.shape[1] if height is None else height
        speedup = _recommended(found["pilot"]) if speedup is None else speedup
    if height is None:
        raise NoraError("A plan needs the rows in the whole image; give --height.")
    if speedup is None:
        if fields == 1:
            raise NoraError("A plan needs a speedup; give --speedup, --fields or --pilot.")
        speedup = height / timing.lines_at_conventional_rate(height, fields)
    choices: dict[str, Any] = {"pattern": pattern, "mirror": mirror, "period": period}
    choices |= {"fields": fields, "seed": seed}
    layout = make_plan(timing, height, speedup, frames, **choices)
    return ScanPlan(layout, known_blur, layout.summary() | found, choices | asdict(timing))


def _recommended(pilot: dict[str, Any]) -> float:
    if pilot["recommended_speedup"] is None:
        raise NoraError(
            "No speedup that was tried keeps the traces well enough; try lower --speedups, accept "
            f"a lower --quality, or record a brighter pilot.\n{describe_pilot(pilot)}"
        )
    return float(pilot["recommended_speedup"])
