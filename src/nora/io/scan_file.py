"""The scan file: HDF5 with a format version. docs/files.md describes it."""

from pathlib import Path
from typing import Any

import h5py

from nora.core.errors import NoraError
from nora.core.movie import ArrayMovie
from nora.core.progress import Progress, silent
from nora.core.scan import Scan
from nora.io.atomic import atomic_output
from nora.io.hdf5 import Hdf5Array, open_hdf5
from nora.io.provenance import Provenance, encode_provenance
from nora.io.reading import AnyPath

FORMAT = "nora-scan"
FORMAT_VERSION = 1


def is_scan_file(path: AnyPath) -> bool:
    """Whether `path` is a scan file, of any version."""
    if not Path(path).is_file() or not h5py.is_hdf5(path):
        return False
    with open_hdf5(path) as file:
        return bool(file.attrs.get("format") == FORMAT)


def open_scan(path: AnyPath) -> Scan:
    """Open a scan file. Its lines stay on disk until they are sliced."""
    with open_hdf5(path, "a scan file") as file:
        attrs = file.attrs
        if attrs.get("format") != FORMAT:
            raise NoraError(f"{path} is no scan file.")
        return Scan(
            ArrayMovie(Hdf5Array(file["lines"])),
            file["rows"][()],
            attrs["height"],
            attrs["blur_fwhm_px"] if "blur_fwhm_px" in attrs else file["blur_kernel"][()],
            tilt=attrs["tilt"],
            bidirectional=attrs["bidirectional"],
            frame_rate_hz=attrs.get("frame_rate_hz"),
            pixel_size_um=attrs.get("pixel_size_um"),
        )


def save_scan(
    scan: Scan,
    path: AnyPath,
    *,
    overwrite: bool = False,
    provenance: Provenance | None = None,
    progress: Progress = silent,
) -> None:
    """Write a scan file, a few frames at a time."""
    with atomic_output(path, overwrite=overwrite) as draft, h5py.File(draft, "w") as file:
        write_scan(file, scan, provenance, progress=progress)


def write_scan(
    group: Any, scan: Scan, provenance: Provenance | None = None, *, progress: Progress = silent
) -> None:
    """Write a scan into an open `h5py` file or group."""
    attrs = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "height": scan.height,
        "blur_fwhm_px": scan.blur.fwhm_px,
        "tilt": scan.tilt,
        "bidirectional": int(scan.bidirectional),
        "frame_rate_hz": scan.frame_rate_hz,
        "pixel_size_um": scan.pixel_size_um,
        "provenance": encode_provenance(provenance),
    }
    group.attrs.update({name: value for name, value in attrs.items() if value is not None})
    if scan.blur.fwhm_px is None:
        group["blur_kernel"] = scan.blur.kernel
    group["rows"] = scan.rows
    lines = group.create_dataset("lines", scan.lines.shape, scan.lines.dtype)
    for start, frames in scan.lines.chunks():
        lines[start : start + len(frames)] = frames
        progress("Writing", start + len(frames), scan.frames)
