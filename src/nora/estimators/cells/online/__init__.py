"""The cells' activity frame by frame, with no later frame."""

from nora.estimators.cells.online.live import Live, Reading

__all__ = ["Live", "Reading"]
