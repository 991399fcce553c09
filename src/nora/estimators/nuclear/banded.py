"""The ridge regression solved exactly, at a cost that does not depend on the rank.

With a blur along the slow axis only, every image column poses the same problem. The covariance of
two lines is `(B Bᵀ)[row, row'] × prior[frame, frame']`, which is banded once the lines are sorted
by row. One Cholesky factorisation then serves all the columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias

import numpy as np
from scipy import linalg

from nora.core.arrays import Array
from nora.core.compute.kernels import spans, thread_map
from nora.estimators.nuclear.operator import LineOperator

_PANEL_LINES = 64
_COLUMNS_PER_TASK = 256
_GRAM_TASKS = 4
# Beyond either limit, conjugate gradients take less memory or less time. The first is 400 MB.
_MAX_ENTRIES = 100_000_000
_MAX_FLOPS_PER_SAMPLE = 60_000


@dataclass(frozen=True)
class _Panel:
    """A block column: lines `start:stop`, whose covariance is zero with lines from `reach` on.

    It holds all the lines of each of its image rows.
    """

    start: int
    stop: int
    reach: int


_Factor: TypeAlias = tuple[_Panel, Array, Array]


class BandedRidge:
    """Solves `(A prior Aᵀ + weight) dual = lines` by a banded Cholesky factorisation."""

    def __init__(self, operator: LineOperator, dtype: type[np.floating[Any]]) -> None:
        self._operator = operator
        self.dtype: np.dtype[np.floating[Any]] = np.dtype(dtype)
        slow = operator.terms[0][0]
        self._overlap = (slow @ slow.T).tocsr()
        pairs = self._overlap.tocoo()
        above_rounding = np.abs(pairs.data) > np.finfo(self.dtype).eps * pairs.data.max()
        self._span = int((pairs.row - pairs.col)[above_rounding].max())
        self._panels = self._cut_panels()
        self._weights: list[Array] = []

    @property
    def is_affordable(self) -> bool:
        """Whether the blur is along the slow axis only, and the band is narrow enough."""
        sizes = np.array([(p.stop - p.start, p.reach - p.start) for p in self._panels], float)
        lines, bands = sizes.T
        width = self._operator.width
        flops = lines @ (bands * (bands + 4 * width))
        return bool(
            self._operator.blur.kernel.shape[1] == 1
            and lines @ bands * self.dtype.itemsize <= 4 * _MAX_ENTRIES
            and flops <= _MAX_FLOPS_PER_SAMPLE * lines.sum() * width
        )

    def solve(self, lines: Array, prior: Array, weight: float) -> Array:
        """Return the `(lines, width)` dual, for a `(frames, frames)` prior covariance."""
        prior = (prior / weight).astype(self.dtype)
        dual = np.empty(lines.shape, self.dtype)
        factors: list[_Factor] = []
        ready: SimpleQueue[_Factor | None] = SimpleQueue()

        def factorise() -> None:
            try:
                for factor in self._factorise(prior):
                    ready.put(factor)
            finally:
                ready.put(None)

        def substitute_forward() -> None:
            np.divide(lines, weight, out=dual, dtype=self.dtype)
            for factor in iter(ready.get, None):
                panel, inverse, below = factor
                own = dual[panel.start : panel.stop]
                own[:] = inverse @ own
                dual[panel.stop : panel.reach] -= below @ own
                factors.append(factor)

        def substitute_back(columns: slice) -> None:
            part = dual[:, columns]
            for panel, inverse, below in reversed(factors):
                own = part[panel.start : panel.stop]
                np.matmul(inverse.T, own - below.T @ part[panel.stop : panel.reach], out=own)

        # The factorisation is serial, so a second thread follows it panel by panel.
        thread_map(lambda task: task(), [factorise, substitute_forward])
        width = lines.shape[1]
        tasks = -(-width // _COLUMNS_PER_TASK)
        thread_map(substitute_back, spans(width, -(-width // tasks)))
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

    def predict(self, dual: Array, prior: Array, others: LineOperator) -> Array:
        """Return the lines that `others` reads from the movie `Aᵀ(dual) prior`."""
        operator = self._operator
        lines = np.empty((len(others.row), others.width), dual.dtype)
        for row, visits in enumerate(others.visits):
            near = slice(*np.searchsorted(operator.row, [row - self._span, row + self._span + 1]))
            overlap = self._overlap[[row]].toarray()[0, operator.row[near]]
            covariance = prior[others.frame[visits]][:, operator.frame[near]] * overlap
            lines[visits] = covariance.astype(dual.dtype) @ dual[near]
        return lines

    def _factorise(self, prior: Array) -> Iterator[_Factor]:
        """Yield each panel's inverted diagonal block of the factor, and the block below it."""
        frame, panels = self._operator.frame, self._panels
        weights = self._panel_weights()
        factorise, invert = linalg.get_lapack_funcs(("potrf", "trtri"), dtype=self.dtype)
        pending: dict[int, Array] = {}

        def block(index: int) -> Array:
            if index not in pending:
                panel = panels[index]
                own = prior.take(frame[panel.start : panel.stop], axis=1)
                pending[index] = own.take(frame[panel.start : panel.reach], axis=0)
                pending[index] *= weights[index]
            return pending[index]

        for index, panel in enumerate(panels):
            size = panel.stop - panel.start
            column = block(index)
            del pending[index]
            diagonal, failed = factorise(column[:size] + np.eye(size, dtype=self.dtype), lower=1)
            if failed:
                raise np.linalg.LinAlgError("The lines' covariance is not positive definite.")
            inverse = invert(diagonal, lower=1)[0]
            below = column[size:] @ inverse.T
            yield panel, inverse, below
            for later in range(index + 1, len(panels)):
                if panels[later].start >= panel.reach:
                    break
                rest = below[panels[later].start - panel.stop :]
                update = rest @ rest[: panels[later].stop - panels[later].start].T
                block(later)[: len(update), : update.shape[1]] -= update

    def _cut_panels(self) -> list[_Panel]:
        starts, height = self._operator.starts.tolist(), self._operator.height
        panels: list[_Panel] = []
        start = 0
        for row in range(1, height + 1):
            if starts[row] - start >= _PANEL_LINES or starts[row] == starts[-1] > start:
                panels.append(_Panel(start, starts[row], starts[min(row + self._span, height)]))
                start = starts[row]
        return panels

    def _panel_weights(self) -> list[Array]:
        """Return `(B Bᵀ)[row, row']` for the pairs of lines in each panel."""
        if not self._weights:
            for panel in self._panels:
                near = self._operator.row[panel.start : panel.reach]
                rows = slice(near[0], near[-1] + 1)
                overlap = self._overlap[rows, rows].toarray().astype(self.dtype)
                own = near[: panel.stop - panel.start]
                self._weights.append(overlap.take(own - near[0], axis=1)[near - near[0]])
        return self._weights
