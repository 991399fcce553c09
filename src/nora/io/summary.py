"""What `nora info` says of a path."""

from typing import Any

import numpy as np

from nora.io.detect import open_recording
from nora.io.files.scan import is_scan_file, open_scan, read_scan_provenance
from nora.io.movies import Frames, frame_range
from nora.io.reading import AnyPath
from nora.io.recording import Request


def summarise(
    path: AnyPath,
    request: Request,
    *,
    channel: int | None = None,
    plane: int | None = None,
    frames: Frames = None,
) -> dict[str, Any]:
    """Describe a recording or scan file in values that JSON can hold, reading only headers."""
    if request == Request() and is_scan_file(path):
        return _summarise_scan(path, frames)
    recording = open_recording(path, request)
    movie = recording.movie(str(path), channel=channel or 0, plane=plane or 0)
    start, stop = frame_range(frames, len(movie))
    metadata, sizes = recording.metadata, recording.source.sizes
    optional = {
        "channel_names": list(recording.channel_names),
        **recording.details,
        **({"scale": metadata.scale, "offset": metadata.offset} if metadata.is_scaled else {}),
        "provenance": metadata.provenance,
    }
    return {
        "kind": "movie",
        "format": recording.format,
        "frames": stop - start,
        "height": movie.shape[1],
        "width": movie.shape[2],
        "channels": sizes.channels,
        "planes": sizes.planes,
        "dtype": recording.source.dtype.name,
        "frame_rate": metadata.frame_rate_hz,
        "pixel_size_um": metadata.pixel_size_um,
        **{name: value for name, value in optional.items() if value not in ([], {})},
    }


def _summarise_scan(path: AnyPath, frames: Frames) -> dict[str, Any]:
    scan = open_scan(path)
    scan = scan.window(*frame_range(frames, scan.frames))
    nearest_rows = np.clip(np.rint(scan.rows), 0, scan.height - 1).astype(np.int32)
    return {
        "kind": "scan",
        "format": "NORA scan",
        "frames": scan.frames,
        "height": scan.height,
        "width": scan.width,
        "channels": 1,
        "planes": 1,
        "dtype": scan.lines.dtype.name,
        "frame_rate": scan.frame_rate_hz,
        "pixel_size_um": scan.pixel_size_um,
        "lines_per_frame": scan.lines_per_frame,
        "speedup": scan.speedup,
        "rows_never_scanned": scan.height - len(np.unique(nearest_rows)),
        **(
            {"blur_kernel_shape": list(scan.blur.kernel.shape)}
            if scan.blur.fwhm_px is None
            else {"blur_fwhm_px": scan.blur.fwhm_px}
        ),
        "tilt": scan.tilt,
        "bidirectional": scan.bidirectional,
        "provenance": read_scan_provenance(path),
    }
