"""Reading the record that results and their files carry. Any part may be absent or damaged."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nora.recovery.method import HeldOutCheck

Record = Mapping[str, Any]


def section(record: Record, name: str) -> dict[str, Any]:
    found = record.get(name)
    return found if isinstance(found, dict) else {}


def stored_check(record: Record) -> HeldOutCheck | None:
    try:
        stored = record["check"]
        errors = [float(stored[name]) for name in ("error", "mean_image_error", "noise_floor")]
        check = HeldOutCheck(int(stored["lines"]), *errors)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return check if check.lines > 0 and np.isfinite(errors).all() else None


def stored_warnings(record: Record) -> list[str]:
    warnings = record.get("warnings")
    return [str(warning) for warning in warnings] if isinstance(warnings, list | tuple) else []


def stored_detail(record: Record, name: str) -> float | None:
    """Return a number from the details, as the median over the batches if there were several."""
    details = section(record, "details")
    batches = details.get("batches")
    fits = batches if isinstance(batches, list) else [details]
    values = [fit.get(name) for fit in fits if isinstance(fit, dict)]
    known = [value for value in values if isinstance(value, int | float)]
    return float(np.median(known)) if known else None
