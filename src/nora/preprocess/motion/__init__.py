"""Motion estimated from the scanned lines."""

from nora.preprocess.motion.tracking import track_motion

__all__ = ["track_motion"]
