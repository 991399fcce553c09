"""The options that turn the input of `nora reconstruct` into scans."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cyclopts import Parameter

from nora.cli.options import MovieOptions
from nora.core.errors import NoraError

if TYPE_CHECKING:
    from nora.core.scan import Scan


@Parameter(name="*", group="Describing the scan")
@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """What a file of lines does not say for itself.

    Args:
        schedule: The image row of each line, one frame per line, as CSV, TSV, npy or MAT. A short
            one is repeated. Needed unless the input is a scan file.
        height: Rows in the whole image. Needed with --schedule.
        one_based: The schedule counts rows from 1, as MATLAB does, and not from 0.
        blur: What the oblong PSF adds: a FWHM in pixels along the slow axis, the file from nora
            calibrate, or a kernel as CSV, npy or MAT. By default the scan file's, or 0.
        tilt: Rows that a line crosses from its start to its end, if the slow mirror ramps. By
            default the scan file's, or 0.
        unidirectional: Every line was scanned in the same direction.
        fields: How many fields or planes take turns in the recording. Each gets a movie:
            movie_field0.tif, movie_field1.tif and so on.
        frame_rate: In Hz, for one field. By default the input's, if it has one.
        pixel_size: In micrometres. By default the input's, if it has one.
    """

    schedule: Path | None = None
    height: int | None = None
    one_based: bool = False
    blur: str | None = None
    tilt: float | None = None
    unidirectional: bool = False
    fields: int = 1
    frame_rate: float | None = None
    pixel_size: float | None = None

    def open(self, path: Path, reading: MovieOptions) -> "list[Scan]":
        """Return one scan for each field, without loading any lines."""
        from nora.io.files.scan import is_scan_file
        from nora.io.movies import frame_range

        # The frame range comes last, since the schedule starts at the recording's first frame.
        whole = replace(reading, frames=None)
        opener = self._open_scan_file if is_scan_file(path) else self._open_lines
        scans = opener(path, whole)
        return [scan.window(*frame_range(reading.frames, scan.frames)) for scan in scans]

    def _open_scan_file(self, path: Path, reading: MovieOptions) -> "list[Scan]":
        from nora.io.files.scan import open_scan

        scan = open_scan(path)
        needless = {
            "schedule": self.schedule is not None,
            "height": self.height not in (None, scan.height),
            "one-based": self.one_based,
            "fields": self.fields != 1,
            **{name: value is not None for name, value in vars(reading).items()},
        }
        if flag := next((name for name, given in needless.items() if given), None):
            raise NoraError(
                f"{path} is a scan file, which holds one field with its own schedule and height; "
                f"leave out --{flag}."
            )
        return [scan.replace(**self._changes())]

    def _open_lines(self, path: Path, reading: MovieOptions) -> "list[Scan]":
        from nora.acquisition.fields import split_fields
        from nora.core.scan import Scan
        from nora.io.files.schedule import read_schedule

        lines = reading.open(path, lines=True)
        if self.schedule is None or self.height is None:
            raise NoraError(
                f"{path} is no scan file; give --schedule and --height if it holds scanned lines, "
                "or run nora subsample on it if it is an ordinary movie."
            )
        rows = read_schedule(self.schedule, one_based=self.one_based, height=self.height)
        changes = self._changes()
        return [
            Scan(field_lines, field_rows, self.height, **changes)
            for field_lines, field_rows in split_fields(lines, rows, self.fields)
        ]

    def _changes(self) -> dict[str, Any]:
        from nora.io.files.blur import read_blur

        given = {
            "blur": None if self.blur is None else read_blur(self.blur),
            "tilt": self.tilt,
            "bidirectional": False if self.unidirectional else None,
            "frame_rate_hz": self.frame_rate,
            "pixel_size_um": self.pixel_size,
        }
        return {name: value for name, value in given.items() if value is not None}
