"""What `--blur` accepts: a width, the file that `nora calibrate` writes, or a kernel."""

import json
import os
from pathlib import Path
from typing import Any

from nora.core.blur import Blur
from nora.core.checks import check_count, check_number
from nora.core.errors import NoraError, warn
from nora.io.access.reading import AnyPath, reading
from nora.io.files.record import write_json
from nora.io.text import read_text

_FORMAT = "nora-blur"
_FORMAT_VERSION = 1


def read_blur(source: AnyPath | float) -> Blur:
    """Return the blur given as a FWHM in pixels, a `.json` calibration, or a table of weights.

    A table with one row or one column is a kernel along the slow axis.
    """
    try:
        return Blur(float(source))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        path = Path(str(source))
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on an overlong name)
        raise NoraError(
            f"The blur {str(source)!r} is neither a number nor a file; give a FWHM in pixels such "
            "as 3.2, the file from nora calibrate, or a kernel as CSV, npy or MAT."
        )
    return _read_calibration(path) if path.suffix.lower() == ".json" else _read_kernel(path)


def write_blur(
    fwhm_px: float, path: AnyPath, *, record: dict[str, Any], overwrite: bool = False
) -> None:
    """Write a Gaussian blur as JSON, with a `record` of how it was measured."""
    header = {"format": _FORMAT, "format_version": _FORMAT_VERSION, "fwhm_px": fwhm_px}
    write_json(header | record, path, overwrite=overwrite)


def _read_calibration(path: Path) -> Blur:
    with reading(path, "a blur file"):
        stored = json.loads(read_text(path))
    # A file that was typed by hand needs only the width.
    is_typed = isinstance(stored, dict) and "fwhm_px" in stored
    stored = {"format": _FORMAT, "format_version": 1} | stored if is_typed else stored
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise NoraError(
            f"{path} is no blur file; give the one that nora calibrate -o wrote, or one such as "
            '{"fwhm_px": 3.2}.'
        )
    if check_count(f"format_version in {path}", stored.get("format_version")) > _FORMAT_VERSION:
        raise NoraError(f"{path} was written by a newer NORA; upgrade nora-microscopy to read it.")
    return Blur(check_number(f"fwhm_px in {path}", stored.get("fwhm_px"), at_least=0))


def _read_kernel(path: Path) -> Blur:
    from nora.io.tables import read_table

    weights = read_table(path)
    try:
        blur = Blur(weights.ravel() if 1 in weights.shape else weights)
    except NoraError as error:
        raise NoraError(f"In {path}: {error}") from error
    if abs(weights.sum() - 1) > 0.01:
        warn(
            f"The kernel in {path} sums to {weights.sum():.4g}, so the movie comes out divided by "
            "that; scale the kernel to sum to 1 to keep the recording's units."
        )
    return blur
