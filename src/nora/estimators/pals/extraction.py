"""Cells' traces from a movie."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from nora.core.arrays import Array
from nora.core.errors import NoraError
from nora.core.movie import Movie, as_movie
from nora.core.progress import Progress, silent
from nora.core.views import mean_image
from nora.estimators.pals.median import MedianFiltered
from nora.io.profiles import Profiles, as_profiles

TraceMethod: TypeAlias = Literal["pals", "mean"]

MAX_PALS_CELLS = 20_000  # the Gram matrix is dense
# The regressors have unit norm, so this shrinks a lone cell by 0.01%, yet keeps the Gram matrix
# invertible when two profiles are the same.
_RIDGE = 1e-4


class MaskMeans:
    """Maps frames to the weighted mean under each profile."""

    def __init__(self, profiles: Profiles) -> None:
        totals = profiles.totals()
        self._weights = sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ profiles.weights
        self.needed = np.zeros(profiles.shape, bool)
        self.needed.flat[self._weights.indices] = True

    def __call__(self, frames: Array) -> Array:
        """Map `(frames, height, width)` to `(cells, frames)`."""
        return np.array([self._weights @ frame.ravel() for frame in frames], np.float32).T


class Pals:
    """Profile-assisted least squares: maps frames to each cell's brightness.

    Each frame `y` gives `argmin ‖y - A c‖² + 1e-4 ‖c‖²` over the pixels in `region`. The columns of
    `A` are the profiles, a background image and a constant, each scaled to unit norm. A trace
    is the cell's brightness in the background image plus the change that its coefficient means,
    both as a mean weighted by the profile.
    """

    def __init__(self, profiles: Profiles, background: Array, region: Array | None = None) -> None:
        if len(profiles) > MAX_PALS_CELLS:
            raise NoraError(
                f"There are {len(profiles):,} profiles, but PALS takes at most "
                f"{MAX_PALS_CELLS:,}; check the labels, or take mask means."
            )
        self.needed = np.ones(profiles.shape, bool) if region is None else region
        profiles = profiles.within(self.needed)
        weights = profiles.weights.astype(np.float64)
        norms = np.sqrt(weights.power(2).sum(axis=1)) + 1e-12
        self._cells = sparse.diags_array(1 / norms) @ weights
        shared = np.array([background * self.needed, self.needed], float).reshape(2, -1)
        self._shared = shared / (np.linalg.norm(shared, axis=1, keepdims=True) + 1e-12)
        cross = self._cells @ self._shared.T
        gram = np.block(
            [
                [(self._cells @ self._cells.T).toarray(), cross],
                [cross.T, self._shared @ self._shared.T],
            ]
        )
        gram[np.diag_indices_from(gram)] += _RIDGE
        self._factor = linalg.cho_factor(gram, overwrite_a=True)
        totals = profiles.totals()
        self._to_brightness = (norms / np.where(totals > 0, totals, np.inf))[:, None]
        self._offset = MaskMeans(profiles)(background[None]) - self._fit(background[None])

    def __call__(self, frames: Array) -> Array:
        """Map `(frames, height, width)` to `(cells, frames)`."""
        return np.asarray(self._fit(frames) + self._offset, np.float32)

    def _fit(self, frames: Array) -> Array:
        overlaps = np.empty((len(frames), len(self._to_brightness) + 2))
        for overlap, frame in zip(overlaps, frames, strict=True):
            pixels = frame.astype(np.float64).ravel()
            overlap[:-2], overlap[-2:] = self._cells @ pixels, self._shared @ pixels
        coefficients = linalg.cho_solve(self._factor, overlaps.T, check_finite=False)
        return np.asarray(coefficients[:-2] * self._to_brightness)


def extract_traces(
    movie: Movie | ArrayLike,
    profiles: Any,
    *,
    method: TraceMethod = "pals",
    median: bool = False,
    progress: Progress = silent,
) -> Array:
    """Return each cell's brightness as `(cells, frames)` float32, in the movie's units.

    Args:
        movie: `(frames, height, width)`, registered. It is read twice, a few frames at a time.
        profiles: A simulation, a label image (0 is background; cells come in the order of their
            labels), a `(cells, height, width)` stack of masks or weights, or the path of any of
            these or of a Suite2p folder.
        method: `pals` regresses each frame on all the profiles, the mean image and a constant,
            which separates overlapping cells and removes what the whole field shares. `mean` is
            the weighted mean under each profile.
        median: First apply the paper's 9 × 9 × 9 median filter. It erases events that are shorter
            than five frames.
    """
    source = as_movie(movie)
    cells = as_profiles(profiles, source.shape[1:])
    return np.hstack(list(stream_traces(source, cells, method, median, progress)))


def stream_traces(
    movie: Movie, profiles: Profiles, method: TraceMethod, median: bool, progress: Progress
) -> Iterator[Array]:
    """Yield the traces of `extract_traces` as consecutive `(cells, some frames)` blocks."""
    if method not in ("pals", "mean"):
        raise NoraError(f"There is no method {method!r} for traces; choose pals or mean.")
    background = mean_image(movie, progress)
    extract = Pals(profiles, background) if method == "pals" else MaskMeans(profiles)
    for start, frames in (MedianFiltered(movie, extract.needed) if median else movie).chunks():
        yield extract(frames)
        progress("Extracting traces", start + len(frames), len(movie))
