"""Finding what `nora evaluate` needs, from its options and from the records in the files."""

from dataclasses import fields, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from nora.cli.options import MovieOptions
from nora.cli.reconstruct.input import ScanOptions
from nora.core.arrays import Array
from nora.core.errors import NoraError, warn
from nora.core.movie import Movie
from nora.core.scan import Scan
from nora.core.truth import Simulation
from nora.evaluation.comparison import Subject
from nora.io.detect import open_recording
from nora.io.files.scan import is_scan_file, open_scan, read_scan_provenance
from nora.io.files.simulation import is_simulation_file, open_simulation
from nora.io.movies import frame_range
from nora.io.reading import reading
from nora.io.recording import Request


def open_inputs(
    movie: Path, truth: Path, scan: Path | None, shifts: Path | None, options: MovieOptions
) -> tuple[Subject, Simulation | Movie]:
    """Return the reconstruction with all that is known of it, and its truth."""
    recording = open_recording(movie, Request())
    frames = recording.movie(str(movie), channel=None, plane=None)
    record = dict(recording.metadata.provenance)
    made_with = _section(record, "options")
    source = scan or _find(record.get("input"), movie)
    true: Simulation | Movie
    lines: Scan | None
    if is_simulation_file(truth):
        if replace(options, frames=None) != MovieOptions():
            raise NoraError(f"{truth} is a simulation, so only --frames applies to it.")
        true = open_simulation(truth)
        lines = open_scan(scan) if scan else true.scan
        shown = options.frames or made_with.get("frames")
    else:
        if is_scan_file(truth):
            raise NoraError(
                f"{truth} is a scan without a truth; give the full recording that it was cut "
                "from as --truth."
            )
        lines = open_scan(scan) if scan else _reopen_scan(source, made_with, movie)
        true = _as_subsampled(options, source, truth).open(truth)
        if lines is not None and lines.movie_shape != true.shape and not scan:
            warn(f"{source} is not of the size of {truth}, so there is no baseline; give --scan.")
            lines = None
        shown = made_with.get("frames") if len(true) != len(frames) else None
    total = len(true) if isinstance(true, Movie) else true.scan.frames
    record["details"] = _counted_in_truth(_section(record, "details"), shown, total)
    table = shifts or _find(record.get("shifts"), movie)
    return Subject(frames, lines, _read_shifts(table) if table else None, record), true


def _section(record: dict[str, Any], name: str) -> dict[str, Any]:
    section = record.get(name)
    return section if isinstance(section, dict) else {}


def _find(recorded: object, movie: Path) -> Path | None:
    """Return a file that the movie's record names, which may since have moved with the movie."""
    if not isinstance(recorded, str) or not recorded:
        return None
    places = [movie.parent / PureWindowsPath(recorded).name]
    # Even a look at a network path that a file names would contact that machine.
    if not PureWindowsPath(recorded).drive.startswith("\\\\"):
        places[:0] = Path(recorded), movie.parent / recorded
    for place in places:
        try:
            if place.exists():
                return place
        except OSError:
            continue
    return None


def _reopen_scan(source: Path | None, made_with: dict[str, Any], movie: Path) -> Scan | None:
    """Open the whole scan as `nora reconstruct` did, or return None if that cannot be done."""
    if source is None or made_with.get("fields") not in (None, 1):
        return None
    describing, picking = (
        {item.name: made_with[item.name] for item in fields(kind) if item.name in made_with}
        for kind in (ScanOptions, MovieOptions)
    )
    describing["schedule"] = _find(describing.get("schedule"), movie)
    blur = describing.get("blur")
    describing["blur"] = blur and str(_find(blur, movie) or PureWindowsPath(str(blur)).name)
    try:
        with reading(source, "the movie's scan"):
            whole = MovieOptions(**picking | {"frames": None})
            return ScanOptions(**describing).open(source, whole)[0]
    except NoraError as error:
        warn(f"The scan that {movie} names does not open, so there is no baseline. {error}")
        return None


def _as_subsampled(options: MovieOptions, scan: Path | None, truth: Path) -> MovieOptions:
    """Fill the options left open with those that `nora subsample` read the recording with."""
    record = read_scan_provenance(scan) if scan and is_scan_file(scan) else {}
    same_file = PureWindowsPath(str(record.get("input"))).name == truth.name
    if record.get("command") != "subsample" or not same_file:
        return options
    unset = [name for name, value in vars(options).items() if value is None]
    return replace(options, **{name: record.get(name) for name in unset})


def _counted_in_truth(details: dict[str, Any], shown: Any, total: int) -> dict[str, Any]:
    """Count the output frames from the start of the truth, and not from that of `--frames`."""
    if shown is None:
        return details
    first, last = frame_range(shown, total)
    start, stop = frame_range(details.get("output_frames"), last - first)
    return details | {"output_frames": [first + start, first + stop]}


def _read_shifts(path: Path) -> Array:
    with reading(path, "the shifts from nora reconstruct"):
        shifts = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2), ndmin=2)
    if not np.isfinite(shifts).all():
        raise NoraError(f"{path} holds shifts that are not finite; leave out --shifts.")
    return shifts
