"""A comb from one added voltage a frame, and the volts that move the beam by a row."""

import numpy as np
from scipy import ndimage, signal

from nora.acquisition.plan import Plan
from nora.core.arrays import Array
from nora.core.checks import check_number
from nora.core.errors import NoraError

# The band of detail that is matched: above the shot noise, and below the vignetting, which stays
# with the optics when the tissue moves.
_DETAIL_PX = 1.0, 8.0
# Unrelated images of tissue stay far below this correlation, at any shift that leaves half.
_LEAST_MATCH = 0.4
# A shift is found to about a tenth of a row, so a shorter one gives the scale to worse than 2%.
_FEWEST_ROWS = 5.0
# A mirror that is mounted a little askew moves the image sideways by far less than this share.
_MOST_SIDEWAYS = 0.25
_SMALLEST_SIDE = 32


def make_offsets(plan: Plan, volts_per_row: float, max_volts: float | None = None) -> Array:
    """Return the volts to add to the ramp in each frame of each field, over one period.

    The ramp is centred on the image when nothing is added.
    """
    if check_number("--volts-per-row", volts_per_row, at_least=-1e3, at_most=1e3) == 0:
        raise NoraError("--volts-per-row is 0; measure it with nora calibrate --shifted.")
    volts = (plan.rows.mean(axis=1) - (plan.height - 1) / 2) * volts_per_row
    if max_volts is not None and (peak := np.abs(volts).max()) > max_volts:
        raise NoraError(
            f"The offsets reach {peak:.4g} V, over the limit of {max_volts:g}; lower --speedup, or "
            "raise the summing amplifier's gain and measure --volts-per-row again."
        )
    return np.asarray(volts.repeat(plan.fields))


def measure_volts_per_row(still: Array, shifted: Array, step_volts: float) -> dict[str, float]:
    """Return `volts_per_row`, and the shift and the correlation from which it comes.

    Args:
        still, shifted: Images of every row, without and with `step_volts` added to the command.
    """
    if check_number("--step-volts", step_volts, at_least=-1e3, at_most=1e3) == 0:
        raise NoraError("--step-volts is 0; give the volts that were added for the second image.")
    if still.shape != shifted.shape or min(still.shape) < _SMALLEST_SIDE:
        raise NoraError(
            f"The images have shapes {still.shape} and {shifted.shape}; record both with the "
            f"settings of the ordinary scan, and at least {_SMALLEST_SIDE} pixels a side."
        )
    (rows, columns), match = _register(still, shifted)
    if match < _LEAST_MATCH:
        raise NoraError(
            f"The images do not show the same tissue (they correlate {match:.2f} at best); average "
            "more frames of a still sample, and take a step that moves it by under a quarter."
        )
    if abs(columns) > max(_MOST_SIDEWAYS * abs(rows), 1):
        raise NoraError(
            f"The image moved by {abs(columns):.1f} columns and {abs(rows):.1f} rows; check that "
            "the voltage reaches the slow mirror, and that the sample is still."
        )
    if abs(rows) < _FEWEST_ROWS:
        raise NoraError(
            f"The image moved by only {abs(rows):.1f} rows; check the wiring, or take a larger "
            "step, which moves it by about a tenth of its height."
        )
    found = {"volts_per_row": step_volts / rows, "shift_rows": rows, "shift_columns": columns}
    return found | {"correlation": match}


def _register(still: Array, shifted: Array) -> tuple[list[float], float]:
    """Return `d` such that `shifted[p] = still[p + d]`, and the correlation over their overlap."""
    first, second = (
        ndimage.gaussian_filter(image, _DETAIL_PX[0])
        - ndimage.gaussian_filter(image, _DETAIL_PX[1])
        for image in (np.nan_to_num(each.astype(np.float64)) for each in (still, shifted))
    )
    ones = np.ones(first.shape)
    product, first_power, second_power = (
        signal.correlate(a, b, "same", "fft")
        for a, b in ((first, second), (first**2, ones), (ones, second**2))
    )
    match = product / np.sqrt(np.maximum(first_power * second_power, 1e-30))
    inner = match[1:-1, 1:-1]
    row, column = np.add(np.unravel_index(inner.argmax(), inner.shape), 1)
    shift = []
    for at, cut in ((row, match[:, column]), (column, match[row])):
        before, peak, after = cut[at - 1 : at + 2]
        vertex = (before - after) / min(2 * (before - 2 * peak + after), -1e-12)
        shift.append(float(at - len(cut) // 2 + np.clip(vertex, -1, 1)))
    return shift, float(match[row, column])
