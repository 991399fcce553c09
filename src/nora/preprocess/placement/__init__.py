"""Scanned lines placed in the tissue's frame, and sampling between them and an image."""

from nora.preprocess.placement.fine import (
    OVERSAMPLING,
    LinePaths,
    fine_rows,
    fine_run,
    upsampling_matrix,
)
from nora.preprocess.placement.lines import CLIPPED, MISSING, PlacedLines
from nora.preprocess.placement.means import fill_mean, plain_mean

__all__ = [
    "CLIPPED",
    "MISSING",
    "OVERSAMPLING",
    "LinePaths",
    "PlacedLines",
    "fill_mean",
    "fine_rows",
    "fine_run",
    "plain_mean",
    "upsampling_matrix",
]
