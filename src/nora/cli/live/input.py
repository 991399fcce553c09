"""The options that say what `nora live` is about to read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from cyclopts import Parameter

from nora.cli.console import say
from nora.cli.reconstruct.input import ScanOptions
from nora.core.checks import check_count
from nora.core.errors import NoraError

if TYPE_CHECKING:
    from nora.estimators.cells.result import Cells
    from nora.io.live.sources import FrameSource
    from nora.pipeline.inputs.frames import KnownField
    from nora.pipeline.live.setup import Setup

_WITH_HEADERS = (".tif", ".tiff", ".h5", ".hdf5", ".npy", ".nwb", ".mat")
_SETTINGS = "height", "blur", "tilt", "bidirectional", "frame_rate_hz", "pixel_size_um"


@Parameter(name="*", group="Reading the frames")
@dataclass(frozen=True, kw_only=True)
class FrameOptions:
    """What raw frames do not say for themselves.

    Args:
        width: Samples in a line. By default that of the cells.
        lines: Lines in a frame of fixed rows, which need no schedule. By default that of the cells,
            if they come from fixed rows.
        dtype: The type of a sample, little-endian.
        channels: How many channels take turns in the file, frame by frame.
        channel: The channel to read, counted from 0.
        field: The field to follow, counted from 0. Needed if several take turns.
    """

    width: int | None = None
    lines: int | None = None
    dtype: Literal["int16", "uint16", "float32"] = "int16"
    channels: int = 1
    channel: int = 0
    field: int | None = None

    def open(self, source: str, setup: "Setup", announce: Callable[[str], None]) -> "FrameSource":
        import numpy as np

        from nora.io.live.sockets import is_address
        from nora.io.live.sources import GrowingFile, Receiver

        dtype, path = np.dtype(self.dtype).newbyteorder("<"), Path(source)
        check_count("--channels", self.channels)
        check_count("--channel", self.channel, at_least=0, at_most=self.channels - 1)
        if is_address(source):
            if self.channels > 1:
                raise NoraError("--channels describes a file; send one channel to a socket.")
            receiver = Receiver(source, setup.frame_shape, dtype)
            announce(f"Listening on {receiver.address}")
            return receiver
        if path.suffix.lower() in _WITH_HEADERS:
            raise NoraError(
                f"{path} is no raw file; play it into one with nora replay, or use nora cells."
            )
        if not path.exists():
            announce(f"Waiting for {path} to appear.")
        return GrowingFile(path, setup.frame_shape, dtype, self.channel, self.channels)


def describe_frames(
    describing: ScanOptions, reading: FrameOptions, cells: "Cells | None", field: "KnownField"
) -> "Setup":
    """Take each fact from the options, or else the schedule's plan, or else the cells."""
    from nora.io.files.scan import is_scan_file
    from nora.pipeline.inputs.opening import change_scan_file, describe_lines
    from nora.pipeline.live.setup import Setup

    given, width, schedule = describing.given(), reading.width, describing.schedule
    if schedule is None:
        return _describe_fixed_rows(given, reading, cells, field)
    if reading.lines is not None:
        raise NoraError("A --schedule says how many lines a frame has; leave out --lines.")
    known: dict[str, Any] = {}
    if cells is not None:
        scanned = cells.provenance.get("scan", {})
        known = {name: scanned[name] for name in ("tilt", "bidirectional") if name in scanned}
        known["frame_rate_hz"] = cells.frame_rate_hz
    if is_scan_file(schedule):
        scan = change_scan_file(schedule, given)
        rows, settings = scan.rows, {name: getattr(scan, name) for name in _SETTINGS}
        width = scan.width if width is None else width
    else:
        if cells is not None and given["height"] is None and not _is_planned(schedule):
            given["height"] = cells.mean_image.shape[0]
        rows, settings = describe_lines(
            schedule, given, one_based=describing.one_based, announce=say
        )
    settings = known | {name: value for name, value in settings.items() if value is not None}
    if width is None:
        if cells is None:
            raise NoraError("Raw frames do not say how long a line is; give --width.")
        width = cells.mean_image.shape[1]
    fields = check_count("--fields", settings.pop("fields", 1))
    if fields > 1 and reading.field is None:
        raise NoraError(f"{fields} fields take turns in this scan; choose one with --field.")
    setup = Setup(rows, width, settings, fields, reading.field or 0)
    _check_field(cells, setup.shape)
    return setup


def _describe_fixed_rows(
    given: dict[str, Any], reading: FrameOptions, cells: "Cells | None", field: "KnownField"
) -> "Setup":
    import numpy as np

    from nora.core.limits import MAX_SIDE
    from nora.core.movie import ArrayMovie
    from nora.pipeline.inputs.frames import KnownField
    from nora.pipeline.inputs.opening import scans_of_lines
    from nora.pipeline.live.setup import Setup

    lines, width = reading.lines, reading.width
    if cells is not None:
        scanned, field = cells.provenance.get("scan", {}), KnownField(image=cells.mean_image)
        if "row_spacing" in scanned and lines in (None, scanned["lines_per_frame"]):
            lines = scanned["lines_per_frame"]
            earlier = {name: scanned[name] for name in ("tilt", "bidirectional")}
            earlier["frame_rate_hz"] = cells.frame_rate_hz
            given = earlier | {name: value for name, value in given.items() if value is not None}
    if lines is None:
        raise NoraError(
            "Raw frames need the row of each line; give --schedule, or --lines for fixed rows."
        )
    if width is None:
        if field.image is None:
            raise NoraError("Raw frames do not say how long a line is; give --width.")
        width = field.image.shape[1]
    sides = {"--lines": lines, "--width": width}
    shape = [check_count(flag, side, at_most=MAX_SIDE) for flag, side in sides.items()]
    if given.get("height") and not given.get("pixel_aspect"):
        given["pixel_aspect"] = given["height"] / lines
    blank = ArrayMovie(np.broadcast_to(np.int16(0), (1, *shape)))
    (scan,) = scans_of_lines(blank, None, given, known=field, name="The stream", announce=say)
    _check_field(cells, scan.movie_shape[1:])
    return Setup(scan.rows, scan.width, {name: getattr(scan, name) for name in _SETTINGS})


def _check_field(cells: "Cells | None", shape: tuple[int, int]) -> None:
    if cells is not None and cells.mean_image.shape != shape:
        raise NoraError(
            f"The cells lie in a field of shape {cells.mean_image.shape}, but the scan's is "
            f"{shape}; give the cells of this field, or leave out --cells to learn them."
        )


def _is_planned(schedule: Path) -> bool:
    from nora.io.files.plan import plan_path

    return plan_path(schedule).exists()
