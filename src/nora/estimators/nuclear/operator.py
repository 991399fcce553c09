"""Blurring a factored movie and reading its lines, without ever forming the movie.

Spatial factors are `(height, rank, width)`, so that each image row is one matrix product.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nora.core.arrays import Array
from nora.core.blur import Blur, convolution_matrix
from nora.core.compute.kernels import spans, thread_map

_BLOCK = 24


class LineOperator:
    """The operator `A`, which blurs a movie and samples it at lines that are sorted by row.

    Attributes:
        frame, row: `(lines,)`, where each line lies.
        visits: For each image row, the slice of the lines that scanned it.
        terms: The blur as a sum of separable terms, each a pair of sparse matrices.
        gain: An upper bound on the blur's gain.
        coverage: The fraction of the movie's rows that was scanned.
    """

    def __init__(self, frame: Array, row: Array, shape: tuple[int, int, int], blur: Blur) -> None:
        self.frame, self.row, self.shape, self.blur = frame, row, shape, blur
        self.frames, self.height, self.width = shape
        self.starts = np.searchsorted(row, np.arange(self.height + 1))
        self.visits = [slice(*self.starts[h : h + 2]) for h in range(self.height)]
        self.terms = [
            (convolution_matrix(slow, self.height), convolution_matrix(fast, self.width))
            for slow, fast in blur.separable_terms
        ]
        self.gain = float(np.abs(blur.kernel).sum())
        self.coverage = len(row) / (self.frames * self.height)

    def subset(self, chosen: Array) -> "LineOperator":
        """Return the operator that reads only the lines marked in `chosen`."""
        return LineOperator(self.frame[chosen], self.row[chosen], self.shape, self.blur)

    def forward(self, spatial: Array, temporal: Array) -> Array:
        """Return the `(lines, width)` lines of a movie, given `(frames, rank)` temporal factors."""
        return self.sample(self.apply_blur(spatial), temporal)

    def sample(self, blurred: Array, temporal: Array) -> Array:
        """Like `forward`, for spatial factors that are blurred already."""
        lines = np.empty((len(self.row), self.width), temporal.dtype)

        def read(rows: slice) -> None:
            for image_row, visits in zip(blurred[rows], self.visits[rows], strict=True):
                np.matmul(temporal[self.frame[visits]], image_row, out=lines[visits])

        thread_map(read, spans(self.height, _BLOCK))
        return lines

    def adjoint(self, lines: Array, temporal: Array) -> Array:
        """Return `Aᵀ(lines) @ temporal` as spatial factors."""
        temporal = temporal.astype(lines.dtype)
        back_projected = np.empty((self.height, temporal.shape[1], self.width), lines.dtype)

        def write(rows: slice) -> None:
            for image_row, visits in zip(back_projected[rows], self.visits[rows], strict=True):
                np.matmul(temporal[self.frame[visits]].T, lines[visits], out=image_row)

        thread_map(write, spans(self.height, _BLOCK))
        return self.apply_blur(back_projected, transposed=True)

    def apply_blur(self, spatial: Array, *, transposed: bool = False) -> Array:
        """Blur spatial factors, or apply the blur's transpose."""
        if self.blur.is_identity or spatial.size == 0:
            return spatial
        blurred = np.zeros(spatial.shape, spatial.dtype)
        flat = spatial.reshape(self.height, -1)
        for slow_blocks, fast_blocks in self._blocks[transposed]:

            def blur_rows(block: Any, fast_blocks: Any = fast_blocks) -> None:
                rows, sources, weights = block
                weights = weights.astype(spatial.dtype)
                target = blurred[rows].reshape(-1, self.width)
                if self.blur.kernel.shape[1] == 1:
                    np.matmul(weights, flat[sources], out=target.reshape(len(weights), -1))
                    return
                partly = (weights @ flat[sources]).reshape(-1, self.width)
                for columns, inputs, taps in fast_blocks:
                    target[:, columns] += partly[:, inputs] @ taps.T.astype(spatial.dtype)

            thread_map(blur_rows, slow_blocks)
        return blurred

    def gram(self, lines: Array) -> Array:
        """Return the `(frames, frames)` matrix `GᵀG` for `G = Aᵀ(lines)`, a few rows at a time."""
        filtered = np.vstack([lines @ fast.astype(lines.dtype) for _, fast in self.terms])
        filtered = np.ascontiguousarray(filtered)  # or each product below would copy it

        def of_rows(rows: slice) -> Array:
            total = np.zeros((self.frames, self.frames))
            for back_projection in self._back_projections[rows]:
                image_row = back_projection.astype(lines.dtype) @ filtered
                total += image_row @ image_row.T
            return total

        return np.asarray(sum(thread_map(of_rows, spans(self.height, -(-self.height // 8)))))

    def row_means(self, lines: Array) -> Array:
        """Return `(height, width)`, the mean of each row's lines, or zero if it has none."""
        means = np.zeros((self.height, self.width), lines.dtype)
        for mean, visits in zip(means, self.visits, strict=True):
            if visits.stop > visits.start:
                mean[:] = lines[visits].mean(axis=0, dtype=np.float64)
        return means

    @cached_property
    def _blocks(self) -> dict[bool, list[tuple[Any, Any]]]:
        return {
            False: [(_dense_blocks(slow), _dense_blocks(fast)) for slow, fast in self.terms],
            True: [(_dense_blocks(slow.T), _dense_blocks(fast.T)) for slow, fast in self.terms],
        }

    @cached_property
    def _back_projections(self) -> list[Any]:
        """For each image row, the sparse map from every term's lines to that row's frames."""
        weights = sparse.vstack([slow[self.row] for slow, _ in self.terms]).tocoo()
        frame = self.frame[weights.row % len(self.row)]
        whole = sparse.csr_array(
            (weights.data, (weights.col.astype(np.intp) * self.frames + frame, weights.row)),
            shape=(self.height * self.frames, weights.shape[0]),
        )
        return [whole[rows] for rows in spans(whole.shape[0], self.frames)]


def inner(first: Array, second: Array) -> float:
    """Return the inner product of two arrays, accumulated in float64 over all but the last axis."""
    return float(np.vecdot(first, second).sum(dtype=np.float64))


def _dense_blocks(matrix: Any) -> list[tuple[slice, slice, Array]]:
    """Cut a banded matrix into `(outputs, inputs, weights)`, which multiply at BLAS speed."""
    matrix = matrix.tocsr()
    blocks = []
    for outputs in spans(matrix.shape[0], _BLOCK):
        part = matrix[outputs]
        inputs = slice(part.indices.min(), part.indices.max() + 1)
        blocks.append((outputs, inputs, part[:, inputs].toarray()))
    return blocks
