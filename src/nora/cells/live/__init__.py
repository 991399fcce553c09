"""The cells' activity frame by frame, with no later frame."""

from nora.cells.live.live import Live, Reading

__all__ = ["Live", "Reading"]
