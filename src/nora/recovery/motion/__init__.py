"""Motion estimated from the scanned lines."""

from nora.core.arrays import Array
from nora.core.scan import Scan
from nora.recovery.motion.tracking import track_motion

__all__ = ["build_reference", "track_motion"]


def build_reference(scan: Scan, earlier: Array | None = None) -> Array:
    from nora.recovery import preparation

    return preparation.build_reference(scan, earlier)
