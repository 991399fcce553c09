"""The units of length and time that headers use."""

from collections.abc import Sequence

import numpy as np

from nora.io.access.reading import positive

_MICROMETRES = {
    **dict.fromkeys(["nm", "nanometer"], 1e-3),
    # ImageJ escapes the micro sign; others use it or the Greek letter.
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "micron", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["mm", "millimeter"], 1e3),
    **dict.fromkeys(["cm", "centimeter"], 1e4),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
}
_SECONDS = {
    **dict.fromkeys(["us", "µs", "μs", "microsecond"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["min", "minute"], 60.0),
}


def length_um(length: object, unit: object) -> float | None:
    """Return a length in micrometres, or None if it or its unit is unknown."""
    return _converted(length, unit, _MICROMETRES)


def even_step_um(depths_um: Sequence[float]) -> float | None:
    """Return the step between some planes, or None if it is unknown or uneven by over a fifth."""
    steps = np.diff(depths_um)
    if not len(steps) or not np.all(np.abs(steps - steps.mean()) <= 0.2 * abs(steps.mean())):
        return None
    return positive(abs(steps.mean()))


def rate_hz(period: object, unit: object = "s") -> float | None:
    """Return the rate that goes with a period, or None if it or its unit is unknown."""
    seconds = _converted(period, unit, _SECONDS)
    return positive(seconds and 1 / seconds)


def _converted(value: object, unit: object, factors: dict[str, float]) -> float | None:
    name = str(unit).strip().lower()
    factor = factors.get(name) or factors.get(name.removesuffix("s"), 0.0)
    return positive((positive(value) or 0.0) * factor)
