"""The forward operator `S B`, from a movie to its scanned lines, and its adjoint."""

import numpy as np

from nora.core.arrays import Array
from nora.core.scan import Scan


class ScanOperator:
    """Blur each frame (`B`), then sample it along the scanned lines (`S`).

    A fractional or tilted line reads the blurred frame by linear interpolation between rows, and
    reads the edge row where it leaves the image.
    """

    def __init__(self, scan: Scan) -> None:
        self._blur = scan.blur
        self._shape = scan.movie_shape
        position = np.clip(scan.rows[:, :, None] + scan.tilt_offsets(), 0, scan.height - 1)
        self._above = position.astype(np.intp)
        self._below = np.minimum(self._above + 1, scan.height - 1)
        self._fraction = position - self._above

    def forward(self, movie: Array) -> Array:
        """Map `(frames, height, width)` to `(frames, lines_per_frame, width)`."""
        blurred = self._blur.apply(movie)
        above = np.take_along_axis(blurred, self._above, axis=1)
        below = np.take_along_axis(blurred, self._below, axis=1)
        return np.asarray(above + self._fraction * (below - above), blurred.dtype)

    def adjoint(self, lines: Array) -> Array:
        """Map `(frames, lines_per_frame, width)` to `(frames, height, width)`."""
        frames = np.zeros(self._shape, np.result_type(lines, np.float32))
        frame, column = np.arange(len(lines))[:, None, None], np.arange(lines.shape[2])
        np.add.at(frames, (frame, self._above, column), lines * (1 - self._fraction))
        np.add.at(frames, (frame, self._below, column), lines * self._fraction)
        return self._blur.adjoint(frames)
