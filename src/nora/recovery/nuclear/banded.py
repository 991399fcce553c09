"""The ridge regression solved exactly, at a cost that does not depend on the rank.

With a blur along the slow axis only, every image column poses the same problem. The covariance of
two lines is `(B Bᵀ)[row, row'] × prior[frame, frame']`, which is banded once the lines are sorted
by row. One Cholesky factorisation then serves all the columns.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from nora.core.arrays import Array
from nora.core.kernels import spans, thread_map
from nora.recovery.nuclear.operator import LineOperator

_PANEL_LINES = 64
_COLUMNS_PER_TASK = 256
_GRAM_TASKS = 4
# Beyond either of these, conjugate gradients take less memory or less time.
_MAX_ENTRIES = 100_000_000
_MAX_FLOPS_PER_SAMPLE = 60_000


@dataclass(frozen=True)
class _Panel:
    """Lines `start:stop`, which are whole rows, and share light with the lines up to `reach`."""

    start: int
    stop: int
    reach: int


class BandedRidge:
    """Solves `(A prior Aᵀ + weight) dual = lines` by a banded Cholesky factorisation."""

    def __init__(self, operator: LineOperator, dtype: DTypeLike) -> None:
        self._operator = operator
        self._dtype = np.dtype(dtype)
        slow = operator.terms[0][0]
        self._overlap = (slow @ slow.T).tocsr()
        self._panels = self._cut_panels()
        self._weights: list[Array] = []

    @property
    def is_affordable(self) -> bool:
        sizes = np.array([(p.stop - p.start, p.reach - p.start) for p in self._panels], float)
        lines, bands = sizes.T
        width = self._operator.width
        flops = lines @ (bands * (bands + 4 * width))
        return bool(
            self._operator.blur.kernel.shape[1] == 1
            and lines @ bands * self._dtype.itemsize <= 4 * _MAX_ENTRIES
            and flops <= _MAX_FLOPS_PER_SAMPLE * lines.sum() * width
        )

    def solve(self, lines: Array, prior: Array, weight: float) -> Array:
        """Return the `(lines, width)` dual, for a `(frames, frames)` prior covariance."""
        factors = self._factorise((prior / weight).astype(self._dtype))
        dual = np.empty(lines.shape, self._dtype)

        def substitute(columns: slice) -> None:
            part = dual[:, columns]
            np.divide(lines[:, columns], weight, out=part, dtype=self._dtype)
            for panel, (inverse, below) in zip(self._panels, factors, strict=True):
                own = part[panel.start : panel.stop]
                own[:] = inverse @ own
                part[panel.stop : panel.reach] -= below @ own
            for panel, (inverse, below) in zip(self._panels[::-1], factors[::-1], strict=True):
                own = part[panel.start : panel.stop]
                np.matmul(inverse.T, own - below.T @ part[panel.stop : panel.reach], out=own)

        width = lines.shape[1]
        tasks = -(-width // _COLUMNS_PER_TASK)
        thread_map(substitute, spans(width, -(-width // tasks)))
        return dual

    def gram(self, dual: Array) -> Array:
        """Return the `(frames, frames)` matrix `GᵀG` for `G = Aᵀ(dual)`."""
        frame, frames = self._operator.frame, self._operator.frames
        weights = self._panel_weights()

        def of_panels(which: slice) -> Array:
            half = np.zeros(frames * frames)
            for panel, overlap in zip(self._panels[which], weights[which], strict=True):
                own, near = slice(panel.start, panel.stop), slice(panel.start, panel.reach)
                products = np.multiply(dual[near] @ dual[own].T, overlap, dtype=np.float64)
                products[: panel.stop - panel.start] /= 2
                np.add.at(half, (frame[near, None] * frames + frame[own]).ravel(), products.ravel())
            return half

        count = len(self._panels)
        half = np.sum(thread_map(of_panels, spans(count, -(-count // _GRAM_TASKS))), axis=0)
        half = half.reshape(frames, frames)
        return np.asarray(half + half.T)

    def _factorise(self, prior: Array) -> list[tuple[Array, Array]]:
        """Return each panel's inverted diagonal block of the factor, and the block below it."""
        frame, panels = self._operator.frame, self._panels
        weights = self._panel_weights()
        factorise, invert = linalg.get_lapack_funcs(("potrf", "trtri"), dtype=self._dtype)
        pending: dict[int, Array] = {}

        def block(index: int) -> Array:
            if index not in pending:
                panel = panels[index]
                own = prior.take(frame[panel.start : panel.stop], axis=1)
                pending[index] = own.take(frame[panel.start : panel.reach], axis=0)
                pending[index] *= weights[index]
            return pending[index]

        factors = []
        for index, panel in enumerate(panels):
            size = panel.stop - panel.start
            column = block(index)
            del pending[index]
            diagonal, failed = factorise(column[:size] + np.eye(size, dtype=self._dtype), lower=1)
            if failed:
                raise np.linalg.LinAlgError("The lines' covariance is not positive definite.")
            inverse = invert(diagonal, lower=1)[0]
            below = column[size:] @ inverse.T
            factors.append((inverse, below))
            for later in range(index + 1, len(panels)):
                if panels[later].start >= panel.reach:
                    break
                rest = below[panels[later].start - panel.stop :]
                update = rest @ rest[: panels[later].stop - panels[later].start].T
                block(later)[: len(update), : update.shape[1]] -= update
        return factors

    def _cut_panels(self) -> list[_Panel]:
        overlap = self._overlap.tocoo()
        visible = np.abs(overlap.data) > np.finfo(self._dtype).eps * overlap.data.max()
        distance = int((overlap.row - overlap.col)[visible].max())
        starts, height = self._operator.starts.tolist(), self._operator.height
        panels: list[_Panel] = []
        start = 0
        for row in range(1, height + 1):
            if starts[row] - start >= _PANEL_LINES or starts[row] == starts[-1] > start:
                panels.append(_Panel(start, starts[row], starts[min(row + distance, height)]))
                start = starts[row]
        return panels

    def _panel_weights(self) -> list[Array]:
        """Return `(B Bᵀ)[row, row']` for the pairs of lines in each panel."""
        if not self._weights:
            for panel in self._panels:
                near = self._operator.row[panel.start : panel.reach]
                rows = slice(near[0], near[-1] + 1)
                overlap = self._overlap[rows, rows].toarray().astype(self._dtype)
                own = near[: panel.stop - panel.start]
                self._weights.append(overlap.take(own - near[0], axis=1)[near - near[0]])
        return self._weights
