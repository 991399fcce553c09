"""Motion estimated from the scanned lines."""

from nora.recovery.motion.tracking import build_reference, register_scan, track_motion

__all__ = ["build_reference", "register_scan", "track_motion"]
