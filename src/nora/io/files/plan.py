"""The plan file, which lies beside its schedule and says how the lines were to be scanned."""

import hashlib
import json
import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from nora.core.arrays import Array
from nora.core.blur import Blur
from nora.core.checks import check_count, check_flag, check_number
from nora.core.errors import NoraError, warn
from nora.io.access.reading import AnyPath, reading
from nora.io.files.blur import read_blur
from nora.io.files.record import write_json
from nora.io.text import read_text

_FORMAT = "nora-plan"
_FORMAT_VERSION = 1
# Only the first frames are hashed, so that a schedule cut to its recording's length still matches.
_DIGESTED_FRAMES = 16


def plan_path(schedule: AnyPath) -> Path:
    return Path(schedule).with_suffix(".plan.json")


def write_plan(
    record: dict[str, Any], rows: Array, blur: Blur | None, path: AnyPath, *, overwrite: bool
) -> None:
    """Write a plan's figures and settings, with its blur and a digest of its schedule."""
    frames = min(len(rows), _DIGESTED_FRAMES)
    own = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "schedule_start": {"frames": frames, "digest": _digest(rows[:frames])},
        "blur": blur and (blur.kernel.tolist() if blur.fwhm_px is None else blur.fwhm_px),
    }
    write_json(own | record, path, overwrite=overwrite)


def read_plan(schedule: AnyPath, rows: Array) -> dict[str, Any]:
    """Return what the plan beside `schedule` says of its scan, by the names that `Scan` uses.

    That is nothing if there is no plan, or if it was not made with these `rows`.
    """
    path = plan_path(schedule)
    if not os.path.isfile(path):  # noqa: PTH113  (Path.is_file raises on an overlong name)
        return {}
    try:
        with reading(path, "a plan file"):
            stored = json.loads(read_text(path))
            if check_count("Its version", stored.get("format_version", 1)) > _FORMAT_VERSION:
                raise NoraError("It was written by a newer NORA; upgrade nora-microscopy.")
            if _matches(stored, rows):
                return _settings(stored, path)
        reason = f"It was made for another schedule than {schedule}."
    except NoraError as error:
        reason = str(error)
    warn(f"{path} is ignored, so give the scan's height, tilt, fields and blur yourself. {reason}")
    return {}


def _digest(rows: Array) -> str:
    """Hash rows to the three decimals that a plan gives them, so that any file format agrees."""
    thousandths = np.rint(1000 * np.asarray(rows, np.float64)).astype("<i8")
    return hashlib.sha256(thousandths.tobytes()).hexdigest()[:16]


def _matches(stored: dict[str, Any], rows: Array) -> bool:
    """Whether a stored plan was made with this schedule."""
    if rows.shape[1] != stored["lines_per_frame"]:
        return False
    if start := stored.get("schedule_start"):
        return bool(_digest(rows[: start["frames"]]) == start["digest"])
    # The first release's plans hold no digest.
    lengths = stored["frames"] * stored["fields"], stored["period"] * stored["fields"]
    is_level = bool(np.array_equal(rows, np.rint(rows)))
    fits_mirror = is_level == (stored["mirror"] == "staircase")
    spacing = stored["height"] / rows.shape[1]
    return len(rows) in lengths and fits_mirror and 0 < stored["height"] - rows.max() <= spacing + 1


def _settings(stored: dict[str, Any], path: Path) -> dict[str, Any]:
    settings = {
        "height": check_count("Its height", stored["height"]),
        "fields": check_count("Its number of fields", stored["fields"]),
        "tilt": check_number("Its tilt", stored["tilt"]),
        "bidirectional": check_flag("bidirectional", stored["bidirectional"]),
        "frame_rate_hz": check_number("Its frame rate", stored["frame_rate"], above=0),
    }
    blur = _blur(stored, path)
    return settings if blur is None else settings | {"blur": blur}


def _blur(stored: dict[str, Any], path: Path) -> Blur | None:
    if "blur" in stored:
        return None if stored["blur"] is None else Blur(stored["blur"])
    # The first release kept what was typed: a number, or a file that is sought beside the plan.
    if (typed := stored["settings"]["blur"]) is None:
        return None
    try:
        return Blur(float(typed))
    except ValueError:
        beside = path.parent / PureWindowsPath(typed).name
        return read_blur(beside) if beside.is_file() else None
